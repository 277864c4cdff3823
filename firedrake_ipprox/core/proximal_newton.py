"""Primal-dual steps that meet R through its prox."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from .curvature import Curvature
from .geometry import EPSILON, Array, Operator
from .inner import Iterate
from .krylov import ConjugateGradients
from .options import Options
from .oracle import Oracle, Point
from .primal_dual import Direction, PrimalDual
from .scaling import Accuracy

Action = Callable[[Array], tuple[Array, Array]]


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
        oracle, x = self.oracle, self.point.x
        stiffness = oracle.barrier.stiffness(self.sensitivity)

        def action(dx: Array) -> tuple[Array, Array]:
            image, dc = self.curvature.action(dx, stiffness)
            return image + self.shift * oracle.geometry.dual(dx), dc

        model = _Model(self.curvature, action, self.shift, x, self.derivative_for(aim))
        self._target, self._subgradient, dc = model.minimise(
            self._subgradient, self._tolerance, self._turn
        )
        self._turn = max(model.turn - 1, 1)
        return Direction(self._target - x, *self.state_changes(aim, dc))

    def destination(self, move: Direction) -> Array:
        whole = not self.oracle.geometry.ranks.any(move.dx != self._target - self.point.x)
        return self._target if whole else super().destination(move)

    def regularizer_merit(self, point: Point, move: Direction) -> float:
        return point.objective - point.values.f

    def regularizer_slope(self, direction: Direction) -> float:
        penalty = self.oracle.penalty
        return penalty.value(self.destination(direction)) - penalty.value(self.point.x)

    def step(self, nu: float, epsilon: float) -> Iterate:
        oracle = self.oracle
        aim = oracle.barrier.density(self.point.slack, nu)
        goal = self.accuracy.at(self.point).stationarity
        # The model of a quasi-Newton step is too rough to deserve an accurate minimiser.
        share = 0.2 if self.curvature.learns and oracle.barrier.mass else 0.03
        self._tolerance = max(share * self.current.stationarity, 0.2 * goal)
        direction = self.convex_direction(aim)
        trial, _, direction, length = self.search(direction, aim, nu)
        self.accept(trial, self.density + self.dual_step(direction) * direction.density, nu, length)
        certified = True
        if oracle.penalty.separable:
            residual = oracle.penalty.separable.residual(trial.x, self.gradient)
        else:
            residual = self.gradient + oracle.geometry.dual(self._subgradient)
            certified = trial.x is self._target
        return self.iterate(nu, oracle.geometry.dual_norm(residual), certified, length)


class _Model:
    """``derivative . d + d . action(d) / 2 + R(x + d)``, with only the prox of R.

    The augmented Lagrangian of the split between both terms replaces R by its
    Moreau envelope. Semismooth Newton steps with exact line searches minimise
    that, from any start and however stiff the barrier makes the quadratic.
    """

    def __init__(
        self, curvature: Curvature, action: Action, shift: float, x: Array, derivative: Array
    ):
        self.curvature, self.action, self.shift = curvature, action, shift
        self.x, self.derivative = x, derivative
        self.geometry, self.penalty = curvature.oracle.geometry, curvature.oracle.penalty
        self.bulk = curvature.bulk + shift

    def minimise(
        self, subgradient: Array, tolerance: float, turn: int
    ) -> tuple[Array, Array, Array]:
        """The minimiser, a primal subgradient of R there, and ``c' d``.

        The envelope's step is ``0.1**turn`` over the curvature, and ``turn`` rises.
        """
        geometry, x = self.geometry, self.x
        d, image = np.zeros_like(x), np.zeros_like(x)
        start = self.penalty.value(x)
        tolerance = max(tolerance, 1e-14 * geometry.dual_norm(self.derivative))
        last, error = 9 if self.penalty.separable else 6, np.inf
        for count in range(12):
            self.turn = min(turn + count, last)
            step = 0.1**self.turn / self.bulk
            anchor = x + step * subgradient
            for _ in range(25):
                target, subgradient = self._envelope(anchor + d, step)
                residual = self.derivative + image + geometry.dual(subgradient)
                split = self.bulk * geometry.norm(target - x - d)
                enough = max(0.5 * tolerance, 0.1 * split)
                if geometry.dual_norm(residual) <= enough:
                    break
                move, moved = self._newton(anchor + d, target, step, residual, enough)
                length = self._length(anchor + d, step, self.derivative + image, move, moved)
                if not length:
                    break
                d, image = d + length * move, image + length * moved
                if length * geometry.norm(move) <= 4 * EPSILON * geometry.norm(x + d):
                    break
            target, subgradient = self._envelope(anchor + d, step)
            whole, dc = self.action(target - x)
            residual = self.derivative + whole + geometry.dual(subgradient)
            decrease = (
                start - self.penalty.value(target) - geometry.ranks.dot(self.derivative, target - x)
            )
            previous, error = error, geometry.dual_norm(residual)
            if error <= tolerance and decrease >= -1e-14 * abs(start):
                break
            if self.turn == last and error > 0.9 * previous:
                break
            tolerance *= 1.0 if error > tolerance else 0.1
        return target, subgradient, dc

    def _envelope(self, z: Array, step: float) -> tuple[Array, Array]:
        target = self.penalty.prox(z, step)
        return target, (z - target) / step

    def _prox_derivative(self, z: Array, target: Array, step: float) -> Operator:
        norm = self.geometry.norm
        reach = 1e-8 * (norm(z) or norm(self.geometry.primal(self.derivative)) / self.bulk)

        def derivative(dz: Array) -> Array:
            h = reach / (norm(dz) or 1.0)
            return (self.penalty.prox(z + h * dz, step) - target) / h

        return derivative

    def _newton(
        self, z: Array, target: Array, step: float, residual: Array, tolerance: float
    ) -> tuple[Array, Array]:
        """The semismooth Newton direction, and the quadratic's action on it."""
        geometry = self.geometry
        slope = self.penalty.prox_slope(target, step)
        if slope is None:
            near = self._prox_derivative(z, target, step)
            # With the step 1/bulk, the prox's derivative inverts bulk plus R's curvature.
            far = self._prox_derivative(
                target + (z - target) / (step * self.bulk), target, 1 / self.bulk
            )

            def roughly(dual: Array) -> Array:
                primal = geometry.primal(dual)
                return far(primal) / self.bulk + step * primal

            precondition = self.curvature.improve(roughly)
        else:
            diagonal = geometry.weights * (self.shift + (1.0 - slope) / step)
            precondition = self.curvature.preconditioner(diagonal, np.ones(len(z), bool))

            def near(dz: Array) -> Array:
                return slope * dz

        def action(dz: Array) -> tuple[Array, Array]:
            image = self.action(dz)[0]
            return image + geometry.dual(dz - near(dz)) / step, image

        tolerance = max(tolerance, 0.01 * geometry.dual_norm(residual))
        solver = ConjugateGradients(geometry.ranks, action, len(z), len(z))
        return solver.solve(
            -residual, precondition, lambda r: geometry.dual_norm(r) <= tolerance, 300
        )

    def _length(self, z: Array, step: float, derivative: Array, move: Array, moved: Array) -> float:
        """The step along ``move``, at most 1, that minimises the augmented Lagrangian."""
        geometry = self.geometry

        def slope(length: float) -> float:
            subgradient = self._envelope(z + length * move, step)[1]
            return geometry.ranks.dot(
                move, derivative + length * moved + geometry.dual(subgradient)
            )

        first = slope(0.0)
        if not first < 0:
            return 0.0
        return (
            1.0 if slope(1.0) <= -0.01 * first else brentq(slope, 0.0, 1.0, rtol=1e-3, xtol=1e-14)
        )
