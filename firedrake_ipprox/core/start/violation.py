"""The constraints' violation as a least-squares problem, and its reduction."""

import itertools
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..options import Options
from ..primal_dual.method import PrimalDual
from ..problem.barrier import Barrier
from ..problem.block_diagonal import BlockDiagonal
from ..problem.iterate import Stalled
from ..problem.linearisation import Linearisation
from ..problem.oracle import Oracle, Point
from ..problem.protocol import (
    EvaluationError,
    Excess,
    KKTIteration,
    KKTSolver,
    Problem,
    Sides,
    Sigma,
    Values,
)
from ..problem.ranks import Array, Ranks
from ..problem.scaling import Accuracy
from ..terms.equalities import Equalities
from .first_barrier import FirstBarrier

#: By method: the limit on steps, and so many of them must leave less than ``_PROGRESS``.
_STEPS = {"newton": (200, 15), "lbfgs": (300, 20)}
#: The part of the violation that is left by steps that are too slow.
_PROGRESS = 0.97
#: A risk gets a barrier with this part of its margin as nu, which rounds off its kinks.
_ROUNDING = 0.1


def _curvature(
    ranks: Ranks, spring: float, slope: Array, force: float, bend: BlockDiagonal, dc: Array
) -> Array:
    """That of a squared function of the quantities, which has this ``slope`` and ``bend``."""
    return spring * ranks.dot(slope, dc) * slope + force * (bend * dc)


@dataclass
class Violation(Problem):
    """Half the weighted squares of the slacks' shortfalls from ``margin``, and of the equalities'
    residuals. The Hessian is Gauss and Newton's."""

    oracle: Oracle
    margin: Array
    shortfall_weights: Array
    residual_weights: Array
    trusted = True

    def __post_init__(self) -> None:
        self.storage = self.oracle.problem.storage

    def _rounded(self, point: Point) -> tuple[Array, list[tuple[Array, Array, BlockDiagonal]]]:
        """The slacks with each risk made smooth, and its inequalities and derivatives."""
        barrier, slack, risks = self.oracle.barrier, point.slack, []
        for risk in self.oracle.risks:
            own = np.isin(barrier.index, risk.entry)
            if margin := barrier.ranks.max(self.margin[own], 0.0):
                value, slope, bend = risk.rounded(point.c, _ROUNDING * margin)
                slack = np.where(own, barrier.sign * barrier.bound - value, slack)
                risks.append((own, slope, bend))
        return slack, risks

    def _errors(self, point: Point, slack: Array) -> tuple[Array, Array]:
        return np.maximum(self.margin - slack, 0.0), self.oracle.equalities.residual(point.c)

    def wrap(self, point: Point) -> Values:
        barrier = self.oracle.barrier
        shortfall, residual = self._errors(point, self._rounded(point)[0])
        value = barrier.pair(self.shortfall_weights * shortfall, shortfall)
        value += barrier.ranks.dot(self.residual_weights * residual, residual)
        return Values(point.x, 0.5 * value, np.empty(0), point)

    def evaluate(self, x: Array) -> Values:
        return self.wrap(self.oracle.point(self.oracle.values(x)))

    def gradient(self, at: Values, weight: float, multiplier: Array) -> Array:
        barrier, equalities = self.oracle.barrier, self.oracle.equalities
        slack, risks = self._rounded(at.memento)
        shortfall, residual = self._errors(at.memento, slack)
        pull = self.shortfall_weights * shortfall
        stiffness = self.shortfall_weights * (shortfall > 0)
        multiplier = equalities.spread(self.residual_weights * residual)
        self._active = BlockDiagonal(equalities.spread(self.residual_weights))
        for own, slope, bend in risks:
            force, spring = barrier.pair(own, pull), barrier.pair(own, stiffness)
            pull, stiffness = ~own * pull, ~own * stiffness
            multiplier += force * slope
            curvature = partial(_curvature, barrier.ranks, spring, slope, force, bend)
            self._active += BlockDiagonal(0 * slope, rest=(curvature,))
        self._active += barrier.total(stiffness)
        pull = barrier.multiplier(pull) + multiplier
        self._here = Linearisation(self.oracle, at.memento, pull, 0.0)
        return self._here.gradient

    def pullback(self, multiplier: Array) -> Array:
        return np.zeros_like(self.oracle.geometry.weights)

    def tangent(self, dx: Array) -> Array:
        return np.empty(0)

    def hessian(self, dx: Array, sigma: BlockDiagonal) -> tuple[Array, Array]:
        return self._here.pullback(self._active * self._here.tangent(dx)), np.empty(0)

    def kkt_solver(self) -> tuple[KKTSolver, float] | None:
        return self._here.problem.kkt_solver()

    def prepare(self, solver: KKTSolver, sigma: Sigma, floor: Array, free: Array) -> bool:
        return solver.prepare(sigma._replace(c=self._active), floor, free)

    def solve(
        self, solver: KKTIteration, rhs: Sides[Array], tolerance: float, excess: Excess | None
    ) -> Sides[Array]:
        def own(sides: Sides[Array]) -> Sides[Array]:
            return sides._replace(c=rhs.c)

        judge = excess and (lambda step, errors: excess(own(step), own(errors)))
        return own(solver.solve(rhs._replace(c=0 * self._active.diagonal), tolerance, judge))

    def reduce(self, point: Point, method: str, enough: Callable[[Point], bool]) -> Point:
        """Minimise over the domain of R, until a point is good ``enough`` or progress dies."""
        oracle, ranks = self.oracle, self.oracle.barrier.ranks
        none = Barrier.between(ranks, oracle.barrier.kernel, []), Equalities.between(ranks, [])
        inner = Oracle(self, oracle.geometry, oracle.regularization.domain(), *none, log=oracle.log)
        limit, window = _STEPS[method]
        with suppress(Stalled, EvaluationError):
            start = Linearisation.of_objective(inner, inner.point(self.wrap(point)))
            accuracy, recent = Accuracy(start, method, None), deque[float](maxlen=window)
            solver = PrimalDual(start, accuracy, Options(), FirstBarrier(start, accuracy), method)
            for iterate in itertools.islice(solver.iterates(), limit):
                point = iterate.point.values.memento
                recent.append(iterate.point.objective)
                slow = len(recent) == window and recent[-1] > _PROGRESS * recent[0]
                if enough(point) or slow or iterate.meets(accuracy.at(iterate.point)):
                    break
        return point
