"""One run from start to status: the only place that counts steps and stops."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..constraints.barrier import Barrier
from ..inner.base import InnerSolver, Iterate, Stalled
from ..inner.choice import Plan, WarmStart, examine_derivatives, pick_method
from ..options import Options
from ..problem.oracle import Oracle, Point
from ..problem.protocol import EvaluationError
from ..problem.ranks import Array
from ..problem.scaling import Accuracy, Tolerance
from ..start.feasible_point import repair
from ..start.first_iterate import first_solver
from ..start.immovable import pin_immovable
from ..start.narrow_bands import at_their_middle, narrow_bands
from .diagnosis import diagnose
from .interior_point import interior_point
from .vanishing import Overtime

#: Without ``tol``, a run that stalls within this factor of its goal is acceptable.
_ACCEPTABLE = 100.0
#: An objective that falls by so many times its scale, as the control grows, has no minimum.
_UNBOUNDED, _GROWTH = 1e9, 10
#: A run that stalls off its equalities is repaired and started again, so many times.
_RESTARTS = 3
#: The rigidity that it then starts with grows by this factor.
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
    #: While narrow bands are equalities, the barrier that has them.
    _banded: Barrier | None = None
    #: The derivative at the start, while the oracle is still linearised there.
    _derivative: Array | None = None

    def solve(self, x: Array, warm: WarmStart | None = None) -> None:
        """Run from ``x`` until ``status`` says why not."""
        try:
            point, warm = self._past_bands(self._first_point(x, warm), warm)
            if self.status != "running":
                return
            # First-order steps would take very long to show that equalities cannot be met.
            self._attempt(point, warm, insist=self.method == "proxgrad")
            for count in range(1, _RESTARTS + 1):
                if not self._is_astray():
                    break
                assert self.iterate is not None
                self.oracle.equalities.reset(np.zeros(self.oracle.barrier.size), _FIRMER**count)
                self._attempt(self.iterate.point, None, insist=True)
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
        infeasibility = self.oracle.equalities.infeasibility(iterate.point.values.c)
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
        return self.status == "running" and self._banded.holds(self.iterate.point.values.c)

    def _past_bands(self, point: Point, warm: WarmStart | None) -> tuple[Point, WarmStart | None]:
        """The start, or the solution with each narrow band at its middle if there is one."""
        oracle, bands = self.oracle, narrow_bands(self.oracle, point)
        if not oracle.barrier.ranks.any(len(bands)):
            return point, warm
        self.note("A two-sided bound is very narrow; solving first with an equality at its middle.")
        self._banded, self._derivative = oracle.barrier, None
        with at_their_middle(oracle, bands):
            self._recall(warm)
            self._attempt(oracle.point(point.values), warm, insist=self.method == "proxgrad")
            assert self.iterate is not None
            last, multiplier = self.iterate, self.iterate.whole_multiplier(oracle)
        self._banded = None
        if self.succeeded:
            warm = WarmStart(self._whole.density_for(multiplier), math.inf, multiplier=multiplier)
        point = oracle.point(last.point.values) if last.violation <= _ACCEPTABLE else point
        self.iterate = self._unrated(point)
        if self.status not in ("stopped", "maxiter"):
            self.end("running", "The run is in progress.")
        self._recall(warm)
        return point, warm

    def _recall(self, warm: WarmStart | None) -> None:
        known = None if warm is None else warm.multiplier
        known = np.zeros(self.oracle.barrier.size) if known is None else known
        self.oracle.equalities.reset(known)
        for each in self.oracle.norms:
            each.adopt(known)

    def _is_astray(self) -> bool:
        lost = self.status in ("stalled", "unbounded")
        return lost and self.iterate is not None and self.iterate.violation > _ACCEPTABLE

    def _unrated(self, point: Point) -> Iterate:
        density, idle = np.zeros_like(point.slack), np.zeros(self.oracle.barrier.size)
        return Iterate(point, density, 0.0, math.inf, math.inf, False, 0.0, idle, math.inf)

    def _first_point(self, x: Array, warm: WarmStart | None) -> Point:
        """Evaluate the start, and find out which inequalities and derivatives there are."""
        oracle = self.oracle
        if oracle.norms and self.method == "proxgrad":
            raise ValueError(
                "method='proxgrad' needs a prox, which TotalVariation and a norm with of= do not "
                "have. Use 'newton' or 'lbfgs', or leave method out."
            )
        self.end("running", "The run is in progress.")
        self._whole = oracle.barrier
        self._recall(warm)
        point = oracle.point(oracle.values(oracle.penalty.project(x)))
        point, moved = pin_immovable(oracle, point)
        self._moved = self._whole.restrict(oracle.barrier, moved)
        self.iterate = self._unrated(point)
        self._derivative = oracle.derivative(point)
        missing = examine_derivatives(oracle, point, self._derivative, self.method)
        switches = self.method == "auto"
        if switches:
            self.method = pick_method(oracle, point, self._derivative, self.tol)
        if missing:
            remedy = "differences of gradients" if self.method == "newton" else self.method
            self.note(f"Using {remedy}, as there is no working Hessian ({missing}).")
        self._plan = Plan(self.method, self.tol, self.options, switches)
        return point

    def _attempt(self, point: Point, warm: WarmStart | None, insist: bool = False) -> None:
        """Run from ``point``. With ``insist``, that is first moved onto the equalities."""
        oracle, derivative, self._derivative = self.oracle, self._derivative, None
        self.end("running", "The run is in progress.")
        if not point.feasible:
            self.note("The start is not strictly feasible; looking for a point that is.")
        if not point.feasible or oracle.equalities:
            moved = oracle.barrier.restrict(self._whole, self._moved)
            (point, found), derivative = repair(oracle, point, moved, insist), None
            self.iterate = self._unrated(point)
            if not found:
                met = " that meets the equalities" if oracle.equalities else ""
                self.end("infeasible", f"No strictly feasible point{met} was found.")
                return
        if derivative is None or not oracle.problem.trusted:
            derivative = oracle.derivative(point)
        if warm and warm.density is not None:
            warm = WarmStart(oracle.barrier.restrict(self._whole, warm.density))
        solver, self.iterate = first_solver(oracle, point, derivative, self._plan, warm)
        self.accuracy = solver.accuracy
        self._iterate(solver)

    def _converged(self, solver: InnerSolver, iterate: Iterate, last: bool = False) -> bool:
        accuracy = solver.accuracy
        review = self.tol is None and (last or iterate.meets(accuracy.at(iterate.point)))
        if review:
            accuracy.tighten(iterate.point)
        bound = self.oracle.equalities.ranks.max(self.oracle.equalities.tolerance, 0.0)
        c = iterate.point.values.c  # the units may have changed since the iterate was rated
        iterate = replace(iterate, violation=self.oracle.equalities.violation(c))
        self.tolerance = accuracy.at(iterate.point).with_infeasibility(bound)
        if iterate.meets(self.tolerance):
            self.end("converged", "The optimality conditions hold to the tolerance.")
        elif review and not last:
            solver.relinearise()
        return self.status == "converged"

    def _record(self, iterate: Iterate) -> None:
        self.iterate = iterate
        residuals = (iterate.stationarity, iterate.complementarity, iterate.step)
        counts = (self.outer, self.inner, iterate.nu, iterate.point.objective)
        self.history.append(Record(*counts, *residuals, self.oracle.counts["state"]))

    def _iterate(self, solver: InnerSolver) -> None:
        assert self.iterate is not None
        first = best = self.iterate
        earlier, iterates, overtime = self.outer, interior_point(solver), Overtime(solver)
        self._record(first)
        self._converged(solver, first)
        while self.status == "running":
            maxiter = solver.maxiter if self.options.maxiter is None else self.options.maxiter
            if self.inner >= maxiter:
                if best.point.objective < self.iterate.point.objective and best.violation <= 1:
                    self.iterate = best
                kinks = f" {found}." if (found := self.oracle.problem.kinks()) else ""
                self.end(
                    "maxiter",
                    f"The limit of {maxiter} iterations was reached. Raise "
                    f"options['maxiter'], or continue with warm_start=result.{kinks}",
                )
                return
            try:
                outer, iterate = next(iterates)
            except (Stalled, EvaluationError) as stall:
                self._stalled(solver, best, str(stall))
                return
            self.outer, self.inner = earlier + outer, self.inner + 1
            self.method = solver.method
            self._record(iterate)
            overtime.watch(iterate)
            self._converged(solver, iterate)
            if iterate.excess(self.tolerance) <= best.excess(self.tolerance):
                best = iterate
            if self.observe(self) and self.status == "running":
                self.end("stopped", "The callback stopped the run.")
            elif self.status == "running" and self._unbounded(solver, first.point, iterate.point):
                self.end(
                    "unbounded",
                    "The problem seems to be unbounded: the objective has "
                    f"reached {iterate.point.objective:.3e} and the control keeps growing. "
                    "Check the objective's sign, or add bounds or a regularizer.",
                )

    def _unbounded(self, solver: InnerSolver, first: Point, point: Point) -> bool:
        scales = solver.accuracy.scales
        fallen = first.objective - point.objective > _UNBOUNDED * max(
            scales.energy, abs(first.objective)
        )
        return fallen and self.oracle.geometry.norm(point.x) > _GROWTH * scales.length

    def _stalled(self, solver: InnerSolver, best: Iterate, symptom: str) -> None:
        oracle = self.oracle
        if solver.accuracy.gtol and self.tol is None:
            self.note(
                "The run ended short of gtol, as SciPy's do when the objective stops falling."
            )
            solver.accuracy.gtol = None
            self.tolerance = solver.accuracy.at(best.point)
        candidates = [best, solver.current]
        with suppress(Stalled):
            candidates.append(solver.certify())
        tolerance = self.tolerance
        self.iterate = best = min(
            candidates, key=lambda it: (not it.certified, it.excess(tolerance))
        )
        if self.tol is None and solver.accuracy.has_vanished(best.point):
            solver.accuracy.settle_for_zero(best.point)
        if self._converged(solver, best, last=True) or self.accept(best):
            return
        failures = ""
        if oracle.counts["failed"]:
            failures = (
                f" The model failed at {oracle.counts['failed']} trial points, last with: "
                f"{oracle.last_failure}"
            )
        cause = diagnose(oracle, best, solver.accuracy.length(best.point))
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
