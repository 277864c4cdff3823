"""From any control to a status: the attempts of a run, each from a strictly feasible point."""

import math

from ..problem.iterate import Iterate
from ..problem.linearisation import Linearisation
from ..problem.oracle import Point
from ..problem.protocol import EvaluationError, start_error
from ..problem.ranks import Array
from ..problem.scaling import Accuracy
from ..start.derivatives import examine_derivatives
from ..start.first_barrier import WarmStart
from ..start.first_iterate import start_method
from ..start.immovable import pin_immovable
from ..start.narrow_bands import at_their_middle, narrow_bands
from ..start.restoration import restore
from .run import ACCEPTABLE, Run
from .sampling import complete, is_estimate, with_sampling
from .stopping import Stopping

#: The equalities' first penalty in each new attempt, after one that has ended off them.
_RESTARTS = (1e2, 1e4, 1e6)


def advance(run: Run, x: Array, warm: WarmStart | None = None) -> None:
    """Go on from ``x``, until the status of ``run`` says why not."""
    try:
        if warm or not (run.options.sampling and _advance_by_samples(run, x)):
            _Attempts(run, x).make(warm)
    except EvaluationError as error:
        raise start_error(error) from error


def _advance_by_samples(run: Run, x: Array) -> bool:
    """The same from a subsample. False if there is none, or if it has led astray."""
    whole = run.oracle
    if (sampled := with_sampling(whole)) is whole:
        return False
    run.oracle, reason = sampled, "a part of them has no minimum"
    try:
        _Attempts(run, x).make(None)
        if not (run.status == "unbounded" and is_estimate(run)):
            complete(run)
            return True
    except EvaluationError as error:
        reason = f"the model has failed: {error}"
    run.note(f"Starting again with all samples, as {reason}.")
    run.oracle, run.iterate = whole, None
    return False


def _unrated(point: Point) -> Iterate:
    return Iterate(point, 0 * point.c, 0.0, math.inf, math.inf, math.inf, certified=False)


class _Attempts:
    def __init__(self, run: Run, x: Array) -> None:
        """Evaluate the start, and find out which inequalities and derivatives there are."""
        self.run, asked = run, run.options.method_for(run.method, bool(run.oracle.conic))
        run.resume()
        values = run.oracle.values(run.oracle.regularization.project(x))
        oracle, self._moved = pin_immovable(run.oracle, run.oracle.point(values))
        run.oracle, run.iterate = oracle, _unrated(oracle.point(values))
        self._whole = oracle.barrier
        self._start: Linearisation | None = Linearisation.of_objective(oracle, run.iterate.point)
        missing = examine_derivatives(self._start, asked)
        self._method = "lbfgs" if asked == "auto" and missing else asked
        oracle.has_hessian &= run.options.hessian != "differences"
        if missing and run.options.hessian != "differences":
            remedy = "differences of gradients" if asked == "newton" else self._method
            run.note(f"Using {remedy}, as there is no working Hessian ({missing}).")
        if oracle.regularization.entrywise is None and asked != "proxgrad" and oracle.constrained:
            run.note("Steps take many more solves, as a regularizer is known only by its prox.")

    @property
    def _last(self) -> Iterate:
        assert self.run.iterate is not None
        return self.run.iterate

    def make(self, warm: WarmStart | None) -> None:
        run = self.run
        if run.oracle.barrier.ranks.any(len(bands := narrow_bands(run.oracle, self._last.point))):
            warm = self._past_bands(bands, warm)
        if run.status == "running":
            self._attempt(warm)
        for penalty in _RESTARTS:
            if run.status in ("stalled", "unbounded") and self._last.violation > 1:
                run.oracle.log("Starting again, as the run has ended off its equalities.")
                self._attempt(None, penalty)

    def _past_bands(self, bands: Array, warm: WarmStart | None) -> WarmStart | None:
        """Go to the solution with each narrow band at its middle, if there is one."""
        run, oracle, first = self.run, self.run.oracle, self._last.point
        run.note("A two-sided bound is very narrow; solving first with an equality at its middle.")
        run.banded, run.oracle = oracle, at_their_middle(oracle, bands)
        run.iterate = _unrated(run.oracle.point(first.values))
        self._attempt(warm)
        last, run.oracle, run.banded = self._last, oracle, None
        reached = last.violation <= ACCEPTABLE
        run.iterate = _unrated(oracle.point(last.point.values) if reached else first)
        warm = WarmStart(last.multiplier) if run.succeeded else warm
        if run.status not in ("stopped", "maxiter"):
            run.resume()
        return warm

    def _attempt(self, warm: WarmStart | None, penalty: float | None = None) -> None:
        """Go on from the last iterate. With a ``penalty`` for the equalities, first meet those."""
        run, oracle, point = self.run, self.run.oracle, self._last.point
        run.resume()
        run.method = self._method.replace("auto", "newton")
        known = warm.multiplier if warm else None
        oracle.equalities.reset(0 * point.c if known is None else known, penalty)
        for each in oracle.conic:
            each.adopt(known)
        if not point.feasible:
            run.note("The start is not strictly feasible; looking for a point that is.")
        if not point.feasible or oracle.equalities:
            # First-order steps would take very long to show that equalities cannot be met.
            insist = bool(penalty) or run.method == "proxgrad"
            moved = oracle.barrier.restrict(self._whole, self._moved)
            point, found = restore(oracle, point, moved, insist)
            run.iterate = _unrated(point)
            if not found:
                met = " that meets the equalities" if oracle.equalities else ""
                run.end("infeasible", f"No strictly feasible point{met} was found.")
                return
        start, self._start = self._start, None
        if start is None or start.point is not point:
            start = Linearisation.of_objective(oracle, point)
        run.accuracy = Accuracy(start, run.method, run.tol, run.options.gtol)
        Stopping(run).follow(*start_method(start, run.accuracy, self._method, run.options, warm))
