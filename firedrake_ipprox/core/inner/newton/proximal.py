"""Primal-dual steps that meet R through its prox."""

from __future__ import annotations

import numpy as np

from ...options import Options
from ...problem.oracle import Oracle, Point
from ...problem.ranks import Array
from ...problem.scaling import Accuracy
from ..base import Iterate
from ..linear.curvature import Curvature
from .direction import Direction
from .line_search import line_search
from .primal_dual import PrimalDual
from .quadratic_model import QuadraticModel

#: The part of the residual that a step may leave; more for a rough quasi-Newton model.
_FORCING, _ROUGH_FORCING = 0.03, 0.2
#: A change of this part of a slack may be left out of its density's step.
_UNFELT = 0.01
#: The last nu aims at this part of the tolerance.
_LAST_LEVEL = 0.6
#: The norms' level falls no lower than this part of the residual times the control's size.
_LAG = 0.1


class ProximalNewton(PrimalDual):
    """Each step minimises a quadratic model plus R itself.

    A full step ends on an output of the prox. Its zeros and bounds are exact, and
    it comes with the subgradient that certifies it.
    """

    def __init__(
        self,
        oracle: Oracle,
        start: Iterate,
        accuracy: Accuracy,
        options: Options,
        gradient: Array,
        curvature: Curvature,
    ) -> None:
        super().__init__(oracle, start, accuracy, options, gradient, curvature)
        self._subgradient = np.zeros_like(gradient)
        self._target = start.point.x
        self._tolerance = 0.0
        self._turn = 1

    def direction(self, aim: Array) -> Direction:
        x, derivative = self.point.x, self.derivative_for(aim)
        model = QuadraticModel(self.curvature, self.stiffness(), self.shift, x, derivative)
        self._target, self._subgradient, dc = model.minimise(
            self._subgradient, self._tolerance, self._turn, self._excuse
        )
        self._turn = max(model.turn - 1, 1)
        return self.changes(aim, self._target - x, dc)

    def _excuse(self, dx: Array) -> tuple[Array, Array] | None:
        oracle, barrier = self.oracle, self.oracle.barrier
        if not barrier.mass:
            return None
        dc = oracle.tangent(dx)
        if barrier.ranks.any(np.abs(barrier.slack_change(dc)) > _UNFELT * self.point.slack):
            return None
        return oracle.pullback(self.stiffness() * dc), dc

    def destination(self, move: Direction) -> Array:
        whole = not self.oracle.geometry.ranks.any(move.dx != self._target - self.point.x)
        return self._target if whole else super().destination(move)

    def regularizer_merit(self, point: Point, move: Direction) -> float:
        return self.oracle.penalty.value(point.x)

    def regularizer_slope(self, direction: Direction) -> float:
        penalty = self.oracle.penalty
        return penalty.value(self.destination(direction)) - penalty.value(self.point.x)

    def choose_nu(self) -> float | None:
        """The schedule's, but no smaller than is needed: a stiff barrier slows the prox."""
        current = self.current
        needed = _LAST_LEVEL * self.accuracy.at(self.point).complementarity
        if (
            self.options.nu_decrease
            or not needed < current.complementarity < needed / self.nu_decrease
        ):
            return None
        return current.nu * needed / current.complementarity

    def step(self, nu: float, epsilon: float) -> Iterate:
        oracle = self.oracle
        aim = oracle.barrier.density(self.point.slack, nu)
        goal = self.accuracy.at(self.point).stationarity
        share = _ROUGH_FORCING if self.curvature.learns and oracle.constrained else _FORCING
        self._tolerance = max(share * self.current.stationarity, _ROUGH_FORCING * goal)
        lag = _LAG * self.current.stationarity * self.accuracy.length(self.point)
        for each in oracle.norms:
            level = each.level(self.point.values.c)
            each.head_for(max(min(lag, level), self.nu_decrease * level, self.last_level()))
        direction = self.convex_direction(aim)
        found = line_search(self, direction, aim, nu)
        self.take(found, nu)
        trial, certified = found.point, True
        if oracle.penalty.separable:
            residual = oracle.penalty.separable.residual(trial.x, self.gradient)
        else:
            residual = self.gradient + oracle.geometry.dual(self._subgradient)
            certified = trial.x is self._target
        return self.iterate(nu, oracle.geometry.dual_norm(residual), certified, found.length)
