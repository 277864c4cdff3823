"""One run from start to status: the only place that counts steps and stops."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..inner.base import InnerSolver, Iterate, Stalled
from ..inner.choice import Plan, WarmStart, examine_derivatives, pick_method
from ..options import Options
from ..problem.oracle import Oracle, Point
from ..problem.protocol import EvaluationError
from ..problem.ranks import Array
from ..problem.scaling import Tolerance
from ..start.feasible_point import pin_immovable, repair
from ..start.first_iterate import first_solver
from .interior_point import interior_point

#: Without ``tol``, a run that solver errors stop within this factor of its goal succeeds.
_ACCEPTABLE = 100.0
#: An objective that falls by so many times its scale, as the control grows, has no minimum.
_UNBOUNDED, _GROWTH = 1e9, 10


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

    def solve(self, x: Array, warm: WarmStart | None = None) -> None:
        """Run from ``x`` until ``status`` says why not."""
        self.end("running", "The run is in progress.")
        try:
            solver = self._start(x, warm)
        except EvaluationError as error:
            raise start_error(error) from error
        if solver is not None:
            self._iterate(solver)

    def end(self, status: str, message: str) -> None:
        self.status, self.message = status, message

    def _unrated(self, point: Point) -> Iterate:
        return Iterate(point, np.zeros_like(point.slack), 0.0, math.inf, math.inf, False)

    def _start(self, x: Array, warm: WarmStart | None) -> InnerSolver | None:
        oracle = self.oracle
        before = oracle.barrier
        point = oracle.point(oracle.values(oracle.penalty.project(x)))
        point, moved = pin_immovable(oracle, point)
        if warm and warm.density is not None:
            warm = WarmStart(oracle.barrier.restrict(before, warm.density))
        self.iterate = self._unrated(point)
        derivative = oracle.lagrangian(point, self.iterate.density)
        missing = examine_derivatives(oracle, point, derivative, self.method)
        if self.method == "auto":
            self.method = pick_method(oracle, point, derivative, self.tol)
        if missing:
            remedy = "differences of gradients" if self.method == "newton" else self.method
            self.note(f"Using {remedy}, as there is no working Hessian ({missing}).")
        if not point.feasible:
            self.note("The start is not strictly feasible; looking for a point that is.")
            point = repair(oracle, point, moved)
            self.iterate = self._unrated(point)
            if not point.feasible:
                self.end("infeasible", "No strictly feasible point was found.")
                return None
            derivative = oracle.lagrangian(point, self.iterate.density)
        elif not oracle.problem.trusted:
            derivative = oracle.lagrangian(point, self.iterate.density)
        plan = Plan(self.method, self.tol, self.options)
        solver, self.iterate = first_solver(oracle, point, derivative, plan, warm)
        return solver

    def _converged(self, solver: InnerSolver, iterate: Iterate, last: bool = False) -> bool:
        accuracy = solver.accuracy
        review = self.tol is None and (last or iterate.meets(accuracy.at(iterate.point)))
        if review:
            accuracy.tighten(iterate.point)
        self.tolerance = accuracy.at(iterate.point)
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
        maxiter = solver.maxiter if self.options.maxiter is None else self.options.maxiter
        earlier, iterates = self.outer, interior_point(solver)
        self._record(first)
        self._converged(solver, first)
        while self.status == "running":
            if self.inner >= maxiter:
                if best.point.objective < self.iterate.point.objective:
                    self.iterate = best
                self.end(
                    "maxiter",
                    f"The limit of {maxiter} iterations was reached. Raise "
                    "options['maxiter'], or continue with warm_start=result.",
                )
                return
            try:
                outer, iterate = next(iterates)
            except (Stalled, EvaluationError) as stall:
                self._stalled(solver, best, str(stall))
                return
            self.outer, self.inner = earlier + outer, self.inner + 1
            self._record(iterate)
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
        if self._converged(solver, best, last=True):
            return
        tolerance = self.tolerance
        cause = (
            "The accuracy is limited by errors in the functional and its derivative, from the "
            "state solver's tolerances or from round-off"
        )
        if self.tol is None and best.certified and best.excess(tolerance) <= _ACCEPTABLE:
            self.tolerance = Tolerance(
                max(tolerance.stationarity, best.stationarity),
                max(tolerance.complementarity, best.complementarity),
            )
            reached = "The optimality conditions hold to the tolerance that can be had."
            self.end("converged", f"{reached} {cause}.")
            return
        failures = ""
        if oracle.counts["failed"]:
            failures = (
                f" The model failed at {oracle.counts['failed']} trial points, last with: "
                f"{oracle.last_failure}"
            )
        self.end(
            "stalled",
            f"Stopped at stationarity {best.stationarity:.1e} and complementarity "
            f"{best.complementarity:.1e}, because {symptom}. {cause}. Tighten snes_rtol and "
            "ksp_rtol, check the derivative with taylor_test, try another method, or raise "
            f"tol.{failures}",
        )


def start_error(error: EvaluationError) -> StartError:
    return StartError(
        f"The model fails at the starting point (projected onto the bounds): {error}. Start "
        "from a control at which the state solve converges and the functional is finite."
    )
