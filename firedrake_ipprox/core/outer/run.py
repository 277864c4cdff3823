"""One run from start to status: the only place that counts steps and stops."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..options import Options
from ..problem.iterate import Iterate, Method, Stalled
from ..problem.linearisation import Linearisation
from ..problem.oracle import Oracle, Point
from ..problem.protocol import EvaluationError
from ..problem.ranks import Array
from ..problem.scaling import Accuracy, Tolerance
from ..start.derivatives import examine_derivatives
from ..start.first_barrier import WarmStart
from ..start.first_iterate import start_method
from ..start.immovable import pin_immovable
from ..start.narrow_bands import at_their_middle, narrow_bands
from ..start.restoration import restore
from .diagnosis import diagnose
from .vanishing import Overtime

#: Without ``tol``, a run that stalls within this factor of its goal is acceptable.
_ACCEPTABLE = 100.0
#: An objective that falls by so many times its scale, as the control grows, has no minimum.
_UNBOUNDED, _GROWTH = 1e9, 10
#: A run that stalls off its equalities is restored and started again, so many times.
_RESTARTS = 3
#: The penalty that it then starts with grows by this factor.
_FIRMER = 1e2


class Record(NamedTuple):
    """One line of the history. ``state_solves`` counts from the start of the run."""

    outer: int
    inner: int
    nu: float
    objective: float
    stationarity: float
    complementarity: float
    step: float
    state_solves: int


class StartError(RuntimeError):
    """The model cannot be solved, or differentiated, at the starting point."""


@dataclass
class Run:
    """The state of a run, readable at any moment; ``solve`` advances it.

    ``observe`` is told of each new ``iterate``, and returns true to stop. ``note``
    receives what a user should know about the run.
    """

    oracle: Oracle
    method: str
    tol: float | None
    options: Options
    observe: Callable[[Run], bool]
    note: Callable[[str], None]
    status: str = "running"
    message: str = "The run is in progress."
    iterate: Iterate | None = None
    tolerance: Tolerance = Tolerance(math.nan, math.nan)
    outer: int = 0
    inner: int = 0
    history: list[Record] = field(default_factory=list)
    #: The problem's scales, once there is a first iterate.
    accuracy: Accuracy = field(init=False, repr=False)
    #: While narrow bands are equalities, the problem that has them as bands.
    _banded: Oracle | None = None
    #: What has been said of a missing preconditioner.
    _obstacle: str = ""

    def solve(self, x: Array, warm: WarmStart | None = None) -> None:
        """Run from ``x`` until ``status`` says why not."""
        try:
            first = self._first_point(x)
            start: Point | Linearisation = first
            if self.oracle.barrier.ranks.any(len(bands := narrow_bands(self.oracle, first.point))):
                start, warm = self._past_bands(first.point, bands, warm)
            if self.status == "running":
                self._attempt(start, warm)
            for count in range(1, _RESTARTS + 1):
                assert self.iterate is not None
                if self.status in ("stalled", "unbounded") and self.iterate.violation > 1:
                    self.oracle.log("Starting again, as the run has ended off its equalities.")
                    self._attempt(self.iterate.point, None, _FIRMER**count)
        except EvaluationError as error:
            raise start_error(error) from error

    def end(self, status: str, message: str) -> None:
        self.status, self.message = status, message

    @property
    def succeeded(self) -> bool:
        return self.status in ("converged", "acceptable")

    def accept(self, iterate: Iterate) -> bool:
        """End as acceptable at ``iterate``, if that is a near miss of a default tolerance."""
        tolerance, excess = self.tolerance, iterate.excess(self.tolerance)
        if self.tol is not None or not iterate.certified or not excess <= _ACCEPTABLE:
            return False
        infeasibility = self.oracle.equalities.largest_residual(iterate.point.values.c)
        self.iterate = iterate
        self.tolerance = Tolerance(
            max(tolerance.stationarity, iterate.stationarity),
            max(tolerance.complementarity, iterate.complementarity),
        ).with_infeasibility(max(tolerance.infeasibility, infeasibility))
        self.end(
            "acceptable",
            f"The result is acceptable: the run stalled at {excess:.3g} times the default "
            "tolerance, and result.tolerance has what was reached. On a badly conditioned "
            "problem such a point can be far from a minimum.",
        )
        return True

    @property
    def is_public(self) -> bool:
        """Whether a callback may see the iterate, which on the way to a narrow band it may not."""
        if self._banded is None or self.iterate is None:
            return True
        return self.status == "running" and self._banded.barrier.holds(self.iterate.point.c)

    def _unrated(self, point: Point) -> Iterate:
        return Iterate(point, 0 * point.c, 0.0, math.inf, math.inf, math.inf, certified=False)

    def _first_point(self, x: Array) -> Linearisation:
        """Evaluate the start, and find out which inequalities and derivatives there are."""
        asked = self.options.method_for(self.method, bool(self.oracle.norms))
        self.end("running", "The run is in progress.")
        values = self.oracle.values(self.oracle.regularization.project(x))
        self.oracle, self._moved = pin_immovable(self.oracle, self.oracle.point(values))
        self._pinned = self.oracle.barrier
        self.iterate = self._unrated(self.oracle.point(values))
        start = Linearisation.of_objective(self.oracle, self.iterate.point)
        missing = examine_derivatives(start, asked)
        self._asked = "lbfgs" if asked == "auto" and missing else asked
        self.oracle.has_hessian &= self.options.hessian != "differences"
        if missing and self.options.hessian != "differences":
            remedy = "differences of gradients" if asked == "newton" else self._asked
            self.note(f"Using {remedy}, as there is no working Hessian ({missing}).")
        by_prox = self.oracle.regularization.entrywise is None and asked != "proxgrad"
        if by_prox and self.oracle.constrained:
            self.note("Steps take many more solves, as a regularizer is known only by its prox.")
        return start

    def _past_bands(
        self, point: Point, bands: Array, warm: WarmStart | None
    ) -> tuple[Point, WarmStart | None]:
        """The solution with each narrow band at its middle, or else the start."""
        self.note("A two-sided bound is very narrow; solving first with an equality at its middle.")
        self._banded = oracle = self.oracle
        self.oracle = at_their_middle(oracle, bands)
        self._attempt(self.oracle.point(point.values), warm)
        last, self.oracle, self._banded = self.iterate, oracle, None
        assert last is not None
        point = oracle.point(last.point.values) if last.violation <= _ACCEPTABLE else point
        self.iterate = self._unrated(point)
        warm = WarmStart(last.multiplier) if self.succeeded else warm
        if self.status not in ("stopped", "maxiter"):
            self.end("running", "The run is in progress.")
        return point, warm

    def _attempt(
        self, start: Point | Linearisation, warm: WarmStart | None, penalty: float | None = None
    ) -> None:
        """Run from ``start``. With a ``penalty`` for the equalities, first move onto those."""
        oracle, point = self.oracle, start if isinstance(start, Point) else start.point
        self.end("running", "The run is in progress.")
        self.method = self._asked.replace("auto", "newton")
        known = warm.multiplier if warm else None
        oracle.equalities.reset(0 * point.c if known is None else known, penalty)
        for each in oracle.norms:
            each.adopt(known)
        if not point.feasible:
            self.note("The start is not strictly feasible; looking for a point that is.")
        if not point.feasible or oracle.equalities:
            # First-order steps would take very long to show that equalities cannot be met.
            insist = bool(penalty) or self.method == "proxgrad"
            moved = oracle.barrier.restrict(self._pinned, self._moved)
            point, found = restore(oracle, point, moved, insist)
            self.iterate = self._unrated(point)
            if not found:
                met = " that meets the equalities" if oracle.equalities else ""
                self.end("infeasible", f"No strictly feasible point{met} was found.")
                return
        if isinstance(start, Point) or start.point is not point:
            start = Linearisation.of_objective(oracle, point)
        self.accuracy = Accuracy(start, self.method, self.tol, self.options.gtol)
        self._iterate(*start_method(start, self.accuracy, self._asked, self.options, warm))

    def _converged(self, iterate: Iterate, last: bool = False) -> bool:
        accuracy, equalities = self.accuracy, self.oracle.equalities
        if self.tol is None and (last or iterate.meets(accuracy.at(iterate.point))):
            accuracy.tighten(iterate.point)
        # The equalities' units may have changed since the iterate was rated.
        iterate = replace(iterate, violation=equalities.violation(iterate.point.c))
        bound = equalities.ranks.max(equalities.tolerance, 0.0)
        self.tolerance = accuracy.at(iterate.point).with_infeasibility(bound)
        if iterate.meets(self.tolerance):
            self.end("converged", "The optimality conditions hold to the tolerance.")
        return self.status == "converged"

    def _record(self, iterate: Iterate) -> None:
        self.iterate = iterate
        residuals = (iterate.stationarity, iterate.complementarity, iterate.step)
        counts = (self.outer, self.inner, iterate.nu, iterate.point.objective)
        self.history.append(Record(*counts, *residuals, self.oracle.counts["state"]))

    def _iterate(self, method: Method, first: Iterate) -> None:
        best = latest = first
        iterates, overtime = method.iterates(), Overtime(self.accuracy)
        self._record(first)
        self._converged(first)
        while self.status == "running":
            maxiter = method.maxiter if self.options.maxiter is None else self.options.maxiter
            if self.inner >= maxiter:
                if best.point.objective < latest.point.objective and best.violation <= 1:
                    self.iterate = best
                kinks = f" {found}." if (found := self.oracle.problem.kinks()) else ""
                self.end(
                    "maxiter",
                    f"The limit of {maxiter} iterations was reached. Raise "
                    f"options['maxiter'], or continue with warm_start=result.{kinks}",
                )
                return
            try:
                previous, latest = latest, next(iterates)
            except (Stalled, EvaluationError) as stall:
                cause = "a derivative could not be had: " * isinstance(stall, EvaluationError)
                self._stalled(method, best, latest, f"{cause}{stall}")
                return
            self.outer += previous is first or latest.nu != previous.nu
            self.inner += 1
            self._record(latest)
            if not self._obstacle and self.method == "newton":
                self._obstacle = self.oracle.problem.obstacle()
                if self._obstacle:
                    self.note(self._obstacle)
            overtime.watch(latest.point)
            self._converged(latest)
            if latest.excess(self.tolerance) <= best.excess(self.tolerance):
                best = latest
            if self.observe(self) and self.status == "running":
                self.end("stopped", "The callback stopped the run.")
            elif self.status == "running" and self._unbounded(first.point, latest.point):
                self.end(
                    "unbounded",
                    "The problem seems to be unbounded: the objective has "
                    f"reached {latest.point.objective:.3e} and the control keeps growing. "
                    "Check the objective's sign, or add bounds or a regularizer.",
                )

    def _unbounded(self, first: Point, point: Point) -> bool:
        """Whether the objective has fallen very far, as the control grew where it has no bound."""
        scales, box = self.accuracy.scales, self.oracle.regularization.entrywise
        fall = (first.objective - point.objective) / max(scales.energy, abs(first.objective))
        limit = np.where(point.x > 0, box.upper, box.lower) if box else np.inf
        size = self.oracle.geometry.norm(np.where(np.isinf(limit), point.x, 0.0))
        return fall > _UNBOUNDED and size > _GROWTH * scales.length

    def _stalled(self, method: Method, best: Iterate, latest: Iterate, symptom: str) -> None:
        oracle, accuracy = self.oracle, self.accuracy
        if accuracy.gtol and self.tol is None:
            self.note(
                "The run ended short of gtol, as SciPy's do when the objective stops falling."
            )
            accuracy.gtol = None
            self.tolerance = accuracy.at(best.point)
        candidates, tolerance = [best, latest], self.tolerance
        with suppress(EvaluationError):
            candidates += filter(
                None,
                [
                    it.crossover()
                    for it in {id(best): best, id(latest): latest}.values()
                    if it.crossover
                ],
            )
        candidates = [
            replace(it, violation=oracle.equalities.violation(it.point.c)) for it in candidates
        ]
        best = min(
            candidates,
            key=lambda it: (max(it.violation, _ACCEPTABLE), not it.certified, it.excess(tolerance)),
        )
        self.iterate = best
        if self.tol is None and accuracy.has_vanished(best.point):
            accuracy.settle_for_zero(best.point)
        if self._converged(best, last=True) or self.accept(best):
            return
        failures = ""
        if oracle.counts["failed"]:
            failures = (
                f" The model failed at {oracle.counts['failed']} trial points, last with: "
                f"{oracle.last_failure}"
            )
        cause = diagnose(oracle, best, accuracy.length(best.point))
        self.end(
            "stalled",
            f"Stopped at stationarity {best.stationarity:.1e} and complementarity "
            f"{best.complementarity:.1e}, because {symptom}. {cause}.{failures}",
        )


def start_error(error: EvaluationError) -> StartError:
    return StartError(
        f"The model fails at the starting point (projected onto the bounds): {error}. Start "
        "from a control at which the state solve converges and the functional is finite."
    )
