"""Taking iterates from a method: the only place that counts steps and stops."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..problem.iterate import Iterate, Method, Stalled
from ..problem.oracle import Point
from ..problem.protocol import EvaluationError
from ..problem.sampled import Sampled
from .diagnosis import diagnose
from .run import ACCEPTABLE, Run
from .sampling import Sampling, is_estimate

#: An objective that falls by so many times its scale, as the control grows, has no minimum.
_UNBOUNDED, _GROWTH = 1e9, 10
#: Once the objective has vanished, the run may spend this part of its sweeps again, or so many.
_OVERTIME, _LEAST_OVERTIME = 0.25, 100


class Stopping:
    """Follows one attempt of ``run``."""

    def __init__(self, run: Run) -> None:
        self.run, self.oracle, self.accuracy = run, run.oracle, run.accuracy
        problem = run.oracle.problem
        self._sampling = Sampling(run, problem) if isinstance(problem, Sampled) else None
        self._sweeps, self._deadline = self._sweeps_so_far(), 0.0

    def follow(self, method: Method, first: Iterate) -> None:
        run, iterates, sampling = self.run, method.iterates(), self._sampling
        maxiter = method.maxiter if run.options.maxiter is None else run.options.maxiter
        run.record(best := (latest := first))
        self._converged(first)
        while run.status == "running" and run.inner < maxiter:
            try:
                previous, latest = latest, next(iterates)
            except (Stalled, EvaluationError) as stall:
                if not (point := sampling and sampling.after_stall(latest.point)):
                    cause = "a derivative could not be had: " * isinstance(stall, EvaluationError)
                    self._stalled(best, latest, f"{cause}{stall}")
                    return
            else:
                run.outer += previous is first or latest.nu != previous.nu
                run.inner += 1
                run.record(latest)
                self._review(first, latest)
                best = min(latest, best, key=lambda each: each.excess(run.tolerance))
                point = sampling and sampling.review(latest)
            if point:  # with more samples, of which the residuals so far say nothing
                unrated = replace(latest, stationarity=math.inf, certified=False, crossover=None)
                run.iterate = best = latest = replace(unrated, point=point)
                method.go_on_from(point)
                iterates = method.iterates()
        if run.status == "running":
            if best.point.objective < latest.point.objective and best.violation <= 1:
                run.iterate = best
            kinks = f" {found}." if (found := self.oracle.problem.kinks()) else ""
            run.end(
                "maxiter",
                f"The limit of {maxiter} iterations was reached. Raise "
                f"options['maxiter'], or continue with warm_start=result.{kinks}",
            )

    def _review(self, first: Iterate, latest: Iterate) -> None:
        run, problem = self.run, self.oracle.problem
        if run.method == "newton" and self.oracle.barrier.mass and (obstacle := problem.obstacle()):
            run.note(obstacle)
        self._watch_overtime(latest.point)
        self._converged(latest)
        if run.observe(run) and run.status == "running":
            run.end("stopped", "The callback stopped the run.")
        elif run.status == "running" and self._unbounded(first.point, latest.point):
            run.end(
                "unbounded",
                "The problem seems to be unbounded: the objective has "
                f"reached {latest.point.objective:.3e} and the control keeps growing. "
                "Check the objective's sign, or add bounds or a regularizer.",
            )

    def _rated(self, iterate: Iterate) -> Iterate:
        """By the equalities' present tolerance, which may have changed since."""
        return replace(iterate, violation=self.oracle.equalities.violation(iterate.point.c))

    def _converged(self, iterate: Iterate, last: bool = False) -> bool:
        run, accuracy, equalities = self.run, self.accuracy, self.oracle.equalities
        if is_estimate(run):
            run.tolerance = accuracy.at(iterate.point)
            return False
        if run.tol is None and (last or iterate.meets(accuracy.at(iterate.point))):
            accuracy.tighten(iterate.point)
        bound = equalities.ranks.max(equalities.tolerance, 0.0) if equalities else 0.0
        run.tolerance = accuracy.at(iterate.point).with_infeasibility(bound)
        if self._rated(iterate).meets(run.tolerance):
            run.end("converged", "The optimality conditions hold to the tolerance.")
        return run.status == "converged"

    def _sweeps_so_far(self) -> int:
        return self.oracle.counts["adjoint"] + self.oracle.counts["hessian"]

    def _watch_overtime(self, point: Point) -> None:
        """Settle for zero if further digits of an objective that has vanished come slowly."""
        before, self._sweeps = self._sweeps, self._sweeps_so_far()
        if self.run.tol or not self.accuracy.has_vanished(point):
            return
        overtime = max(_OVERTIME * self._sweeps, _LEAST_OVERTIME)
        self._deadline = self._deadline or self._sweeps + overtime
        if self._sweeps >= self._deadline or self._sweeps - before > _LEAST_OVERTIME:
            self.accuracy.settle_for_zero(point)
            self._deadline = 2 * self._sweeps

    def _unbounded(self, first: Point, point: Point) -> bool:
        """Whether the objective has fallen very far, as the control grew where it has no bound."""
        scales, box = self.accuracy.scales, self.oracle.regularization.entrywise
        fall = (first.objective - point.objective) / max(scales.energy, abs(first.objective))
        if not fall > _UNBOUNDED:
            return False
        limit = np.where(point.x > 0, box.upper, box.lower) if box else np.inf
        size = self.oracle.geometry.norm(np.where(np.isinf(limit), point.x, 0.0))
        return size > _GROWTH * scales.length

    def _stalled(self, best: Iterate, latest: Iterate, symptom: str) -> None:
        run, accuracy = self.run, self.accuracy
        candidates = [best] if latest is best else [best, latest]
        if accuracy.gtol and run.tol is None:
            run.note("The run ended short of gtol, as SciPy's do when the objective stops falling.")
            accuracy.gtol = None
            run.tolerance = accuracy.at(best.point)
        with suppress(EvaluationError):
            candidates += filter(None, [each.crossover() for each in candidates if each.crossover])

        def defects(each: Iterate) -> tuple[float, bool, float]:
            return max(each.violation, ACCEPTABLE), not each.certified, each.excess(run.tolerance)

        run.iterate = best = min(map(self._rated, candidates), key=defects)
        if run.tol is None and accuracy.has_vanished(best.point):
            accuracy.settle_for_zero(best.point)
        if self._converged(best, last=True):
            return
        run.iterate = best = self._rated(best)
        if not run.accept(best):
            text = f"{diagnose(self.oracle, best, accuracy.length(best.point))}."
            if failed := self.oracle.counts["failed"]:
                last = self.oracle.last_failure
                text += f" The model failed at {failed} trial points, last with: {last}"
            run.end(
                "stalled",
                f"Stopped at stationarity {best.stationarity:.1e} and complementarity "
                f"{best.complementarity:.1e}, because {symptom}. {text}",
            )
