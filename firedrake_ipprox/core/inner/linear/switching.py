"""The curvature of ``"auto"``: exact, until the run shows that a learnt one is cheaper.

Where the problem is not convex, a Newton step costs many Hessian actions and must be
damped anyway. But the first such steps follow the negative curvature, which often decides
which minimum is found. After that opening, L-BFGS takes over for as long as it reduces the
residuals, or lowers the objective. Newton comes back with a share of the work so far, so a
wrong guess costs a bounded factor. Work is counted in sweeps, the same on all ranks and in
each run.
"""

from __future__ import annotations

import math

from ...options import Options
from ...problem.oracle import Oracle
from ...problem.protocol import Inverse
from ...problem.ranks import Array, Operator
from ...problem.scaling import Scales
from ...problem.stiffness import Stiffness
from .curvature import Curvature, ExactCurvature, LimitedMemoryCurvature

#: The cost of each count, in adjoint sweeps.
_COSTS = {"state": 3, "adjoint": 1, "tangent": 1, "hessian": 2}
#: The work of the opening, if Newton's steps have an inverse to keep them affordable.
_OPENING = 2500
#: Newton steps that cost less than this are not worth replacing.
_CHEAP = 20
#: Nor are those of a problem with no more unknowns than this.
_SMALL = 50
#: Steps between two reviews of L-BFGS.
_WINDOW = 40
#: It goes on if they cut the error to this part, or the objective by so many tolerances.
_CONTRACTION, _GAIN = 0.2, 50
#: Its steps must cost less than this part of Newton's, on the average of so many.
_ADVANTAGE, _TRIAL = 0.5, 5
#: Newton then gets this part of the work so far, whatever the curvature.
_SHARE = 0.2


class SwitchingCurvature(Curvature):
    """One of the two models at a time. ``review`` may change which."""

    def __init__(self, oracle: Oracle, scales: Scales, free: Array, options: Options) -> None:
        super().__init__(oracle)
        self._exact = ExactCurvature(oracle, scales, free)
        self._learnt = LimitedMemoryCurvature(oracle, scales, options)
        self._model: Curvature = self._exact
        self._factorising, self._factorised = 0.0, oracle.counts["factorisations"]
        self._mark = self._work()
        small = oracle.geometry.ranks.sum(free) <= _SMALL
        self._protected = math.inf if small else self._mark + _OPENING * bool(self._exact.inverse())
        self._newton_step, self._steps = 0.0, 0
        self._reviewed = self._best = (math.inf, math.inf)

    def _work(self) -> float:
        counts = self.oracle.counts
        if counts["factorisations"] > self._factorised and (offer := self._exact.inverse()):
            made, self._factorised = (
                counts["factorisations"] - self._factorised,
                counts["factorisations"],
            )
            self._factorising += made * offer[1] * _COSTS["hessian"]
        return self._factorising + sum(cost * counts[name] for name, cost in _COSTS.items())

    def _use(self, model: Curvature) -> None:
        self._model, self.learns = model, model.learns
        self._mark, self._steps = self._work(), 0

    def review(self, indefinite: bool, error: float, objective: float, tolerance: float) -> None:
        work = self._work()
        if not self.learns:
            self._newton_step, self._mark = work - self._mark, work
            if indefinite and self._newton_step > _CHEAP and work >= self._protected:
                self._use(self._learnt)
                self._reviewed = self._best = (error, objective)
            return
        self._steps += 1
        self._best = (min(self._best[0], error), min(self._best[1], objective))
        mean = (work - self._mark) / self._steps
        if self._steps >= _TRIAL and mean > max(_ADVANTAGE * self._newton_step, _CHEAP):
            self.retreat()
        elif self._steps % _WINDOW == 0:
            contracted = self._best[0] <= _CONTRACTION * self._reviewed[0]
            if not contracted and self._reviewed[1] - self._best[1] < _GAIN * tolerance:
                self.retreat()
            self._reviewed = self._best

    def retreat(self) -> bool:
        if not self.learns:
            return False
        self._use(self._exact)
        self._protected = (1 + _SHARE) * self._mark
        return True

    @property
    def bulk(self) -> float:  # type: ignore[override]
        return self._model.bulk

    def action(self, dx: Array, stiffness: Stiffness) -> tuple[Array, Array]:
        return self._model.action(dx, stiffness)

    def preconditioner(self, own: Stiffness, stiffness: Stiffness, free: Array) -> Operator:
        return self._model.preconditioner(own, stiffness, free)

    def improve(self, inverse: Operator) -> Operator:
        return self._model.improve(inverse)

    def inverse(self) -> tuple[Inverse, float] | None:
        return self._model.inverse()

    def update(self, step: Array, change: Array) -> None:
        self._learnt.update(step, change)
