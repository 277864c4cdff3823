r"""How many of a mean's samples the steps use, for any method.

Far from the solution, a few samples give a gradient that is good enough. The sample grows when its
standard error :math:`\epsilon` exceeds a part of the iterate's KKT error, which falls with
:math:`\nu`. That is the test of Byrd, Chin, Nocedal and Wu (Math. Program. 134, 2012). For a share
:math:`s` of the samples, :math:`\epsilon^2` is proportional to :math:`(1 - s) / s`, which gives
the next share.

Hessian actions use a part of that sample. Their error costs further steps, so the part is never
so small that a step's actions are cheap beside its gradient. Once the gradient is exact, the part
grows in each step. Shares never shrink, so a run ends as one on the whole sum.
"""

import math
from dataclasses import replace

import numpy as np

from ..problem.iterate import Iterate
from ..problem.linearisation import Linearisation
from ..problem.oracle import Oracle, Point
from ..problem.sampled import Sampled
from ..start.first_barrier import known_residual
from .run import Run

#: The first sample has so many.
_FIRST = 16
#: A sample grows at least by this factor, and is the whole if that is no more than another growth.
_GROWTH = 2
#: The gradient's standard error may be this part of the KKT error.
_ERROR = 0.5
#: A state and its gradient, with their assemblies, cost about so many Hessian actions.
_ACTIONS = 10


def _share(wanted: float) -> float:
    return wanted if _GROWTH * wanted < 1 else 1.0


def with_sampling(oracle: Oracle) -> Oracle:
    """``oracle`` on a first sample, if it has many."""
    if (share := _share(_FIRST / max(oracle.problem.samples, 1))) == 1:
        return oracle
    return replace(oracle, problem=Sampled(oracle.problem, share, oracle.counts))


def _partial(run: Run) -> Sampled | None:
    """The run's problem, if that leaves samples out."""
    problem = run.oracle.problem
    return problem if isinstance(problem, Sampled) and problem.share < 1 else None


def is_estimate(run: Run) -> bool:
    """Whether the objective of the run's iterate is that of a subsample."""
    return _partial(run) is not None


def whole_point(run: Run) -> Point:
    """The run's iterate, with the objective of all samples."""
    assert run.iterate is not None
    point = run.iterate.point
    if problem := _partial(run):
        return run.oracle.point(problem.counted(problem.whole).evaluate(point.x))
    return point


def complete(run: Run) -> None:
    """Give a run that has ended on a subsample the objective and the residual of the whole."""
    if (problem := _partial(run)) and (iterate := run.iterate):
        point = whole_point(run)
        problem.use(1.0, problem.hessian_share)
        run.iterate = iterate = replace(iterate, point=point, certified=False, crossover=None)
        if math.isfinite(iterate.stationarity):
            here = Linearisation(run.oracle, point, iterate.multiplier)
            residual = known_residual(here, iterate.multiplier, run.accuracy.scales.curvature)
            run.iterate = replace(iterate, stationarity=residual)


class Sampling:
    """Enlarges the samples of one attempt of ``run``, whose problem is ``sampled``."""

    def __init__(self, run: Run, sampled: Sampled) -> None:
        self.run, self.oracle, self.sampled = run, run.oracle, sampled
        #: The KKT error and the number of steps at the last test.
        self._tested, self._steps = (math.inf, 0), 0
        self._actions = run.oracle.counts["hessian"]

    def review(self, latest: Iterate) -> Point | None:
        """Hear of a step. Returns its end with other values of F, if their sample has grown."""
        if self.run.status != "running":
            return None
        sampled, share = self.sampled, self._for_gradient(latest)
        before, self._actions = self._actions, self.oracle.counts["hessian"]
        least = share * min(_ACTIONS / max(self._actions - before, 1), 1)
        hessian = sampled.hessian_share
        if least > hessian or sampled.share == 1:
            hessian = _share(max(least, _GROWTH * hessian))
        return self._enlarged(latest.point, share, hessian, "the steps are not accurate enough")

    def _for_gradient(self, latest: Iterate) -> float:
        run, share, self._steps = self.run, self.sampled.share, self._steps + 1
        if share == 1 or latest.excess(run.tolerance) <= 1:
            return 1.0
        error = latest.stationarity + latest.complementarity / run.accuracy.length(latest.point)
        if not self._is_due(error):
            return share
        self._tested = error, self._steps
        estimates = self.sampled.estimates(latest.point.values, latest.multiplier)
        deviations = self.oracle.geometry.dual_norms(*(estimates - np.mean(estimates, axis=0)))
        variance = share * sum(each**2 for each in deviations) / math.perm(len(estimates), 2)
        needed = variance / (variance + (_ERROR * error) ** 2) if variance else 0.0
        return share if needed <= share else _share(max(needed, _GROWTH * share))

    def _is_due(self, error: float) -> bool:
        """Between two tests the error halves or the steps double, so cheap steps have few."""
        return 2 * error < self._tested[0] or self._steps >= 2 * self._tested[1]

    def after_stall(self, point: Point) -> Point | None:
        """``point`` with all samples, unless the steps have used those."""
        if self.sampled.hessian_share == 1:
            return None
        return self._enlarged(point, 1.0, 1.0, "the steps have stalled") or point

    def _enlarged(self, point: Point, share: float, hessian: float, reason: str) -> Point | None:
        sampled, before = self.sampled, (self.sampled.share, self.sampled.hessian_share)
        if (share, min(hessian, share)) == before:
            return None
        sampled.use(share, hessian)
        self.oracle.log(
            f"Using {sampled.for_values.samples} of {sampled.whole.samples} samples, and "
            f"{sampled.for_hessian.samples} for the Hessian, as with fewer {reason}."
        )
        if share == before[0]:
            return None
        try:
            return self.oracle.point(self.oracle.values(point.x))
        except BaseException:  # the run is left with the values of the smaller sample
            sampled.use(*before)
            raise
