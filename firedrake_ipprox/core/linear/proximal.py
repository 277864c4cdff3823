"""The reduced equation for an R that is known only by its prox: a proximal Newton step."""

import numpy as np
from scipy.optimize import brentq

from ..problem.oracle import Oracle
from ..problem.protocol import Sides
from ..problem.ranks import EPSILON, Array, Operator
from ..terms.nonsmooth import Nonsmooth
from .conjugate_gradients import ConjugateGradients
from .reduced import ReducedSolver

#: A change of this part of a slack may be left out of its multiplier's step.
_UNFELT = 0.01
#: The limit on conjugate gradients before a dearer preconditioner.
_PLAIN_ITERATIONS = 10
#: Limits on multiplier updates, on Newton steps for each, and on their conjugate gradients.
_MAX_ROUNDS, _MAX_NEWTON, _MAX_CG = 12, 25, 300
#: The factor between the envelope's steps, and between tolerances that give no descent.
_SHRINK = 0.1
#: By whether R is separable: otherwise the prox is differenced, which costs digits.
_LAST_TURN = {True: 9, False: 6}
#: The relative error of a sum, and the relative step of a difference.
_ROUND_OFF, _DIFFERENCE = 1e-14, 1e-8
#: A round that leaves more than this part of the error is the last.
_STAGNANT = 0.9
#: The part of the split's error that a round may leave, and of the residual that a step may.
_SPLIT_SHARE, _FORCING = 0.1, 0.01
#: The relative accuracy of a line search.
_LENGTH_ERROR = 1e-3


class ProximalSolver(ReducedSolver):
    """Minimises ``d . action(d) / 2 - rhs . d + R(x + d)``, and tells ``term`` the subgradient.

    The augmented Lagrangian of the split between both terms replaces R by its
    Moreau envelope. Semismooth Newton steps with exact line searches minimise
    that, from any start and however stiff the barrier makes the quadratic.
    """

    def __init__(self, oracle: Oracle) -> None:
        self.oracle, self.geometry = oracle, oracle.geometry
        self.regularization = oracle.regularization
        self.term, self.turn = Nonsmooth(oracle.regularization), 1

    def solve(self, rhs: Sides[Array], tolerance: float, rough: bool = False) -> Sides[Array]:
        here, hessian, _, metric, shift = self.matrix
        self.x, self.derivative = here.point.x, -(rhs.x + here.pullback(rhs.c))
        self.scale = hessian.scale + shift * metric.volume / self.geometry.volume
        subgradient = self.geometry.primal(self.term.subgradient)
        target, subgradient, dc = self._minimise(subgradient, tolerance, max(self.turn - 1, 1))
        self.term.subgradient = self.geometry.dual(subgradient)
        return Sides(target - self.x, dc)

    def _excuse(self, dx: Array) -> tuple[Array, Array] | None:
        """The barrier's part of the action on ``dx``, and ``c' dx``, if slacks hardly feel it."""
        barrier, here = self.oracle.barrier, self.matrix.here
        if not barrier.mass:
            return None
        dc = here.tangent(dx)
        felt = barrier.ranks.any(np.abs(barrier.slack_change(dc)) > _UNFELT * here.point.slack)
        return None if felt else (here.pullback(self.matrix.sigma.c * dc), dc)

    def _minimise(
        self, subgradient: Array, tolerance: float, turn: int
    ) -> tuple[Array, Array, Array]:
        """The minimiser, a primal subgradient of R there, and ``c' d``.

        The envelope's step is ``_SHRINK**turn`` over the curvature, and ``turn`` rises.
        A stiff barrier magnifies what is left of the split, unless that can be excused.
        """
        geometry, x = self.geometry, self.x
        d, image, self.turn = np.zeros_like(x), np.zeros_like(x), turn
        tolerance = max(tolerance, _ROUND_OFF * geometry.dual_norm(self.derivative))
        last, error = _LAST_TURN[self.regularization.separable is not None], np.inf
        for count in range(_MAX_ROUNDS):
            self.turn = min(turn + count, last)
            step = _SHRINK**self.turn / self.scale
            anchor = x + step * subgradient
            d, image = self._relax(anchor, step, d, image, tolerance)
            target, subgradient = self._envelope(anchor + d, step)
            whole, dc = self.matrix.action(target - x)
            residual = self.derivative + whole + geometry.dual(subgradient)
            previous, error = error, geometry.dual_norm(residual)
            if error > tolerance and (excused := self._excuse(target - x - d)):
                error, dc = geometry.dual_norm(residual - excused[0]), dc - excused[1]
            if error <= tolerance and self._descends(target):
                break
            if self.turn == last and error > _STAGNANT * previous:
                break
            tolerance *= 1.0 if error > tolerance else _SHRINK
        return target, subgradient, dc

    def _descends(self, target: Array) -> bool:
        before, after = map(self.regularization.value, (self.x, target))
        change = after + self.geometry.ranks.dot(self.derivative, target - self.x)
        return change - before <= _ROUND_OFF * abs(before)

    def _envelope(self, z: Array, step: float) -> tuple[Array, Array]:
        target = self.regularization.prox(z, step)
        return target, (z - target) / step

    def _relax(
        self, anchor: Array, step: float, d: Array, image: Array, tolerance: float
    ) -> tuple[Array, Array]:
        """Minimise the augmented Lagrangian from ``d``; return the new one and its action."""
        geometry = self.geometry
        for _ in range(_MAX_NEWTON):
            target, subgradient = self._envelope(anchor + d, step)
            residual = self.derivative + image + geometry.dual(subgradient)
            split = self.scale * geometry.norm(target - self.x - d)
            enough = max(tolerance / 2, _SPLIT_SHARE * split)
            if (size := geometry.dual_norm(residual)) <= enough:
                break
            enough = max(enough, _FORCING * size)
            move, moved = self._newton(anchor + d, target, step, residual, enough)
            length = self._length(anchor + d, step, self.derivative + image, move, moved)
            d, image = d + length * move, image + length * moved
            distance, whole = geometry.norms(move, self.x + d)
            if length * distance <= 4 * EPSILON * whole:
                break
        return d, image

    def _prox_derivative(self, z: Array, target: Array, step: float) -> Operator:
        norm = self.geometry.norm
        reach = _DIFFERENCE * (norm(z) or norm(self.geometry.primal(self.derivative)) / self.scale)

        def derivative(dz: Array) -> Array:
            h = reach / (norm(dz) or 1.0)
            return (self.regularization.prox(z + h * dz, step) - target) / h

        return derivative

    def _newton(
        self, z: Array, target: Array, step: float, residual: Array, tolerance: float
    ) -> tuple[Array, Array]:
        """The semismooth Newton direction, and the quadratic's action on it."""
        geometry = self.geometry
        slope = self.regularization.prox_slope(target, step)
        near = self._prox_derivative(z, target, step) if slope is None else slope.__mul__

        def action(dz: Array) -> tuple[Array, Array]:
            image = self.matrix.action(dz)[0]
            return image + geometry.dual(dz - near(dz)) / step, image

        everyone, storage = self.oracle.barrier.ranks, self.oracle.problem.storage
        solver = ConjugateGradients(geometry.ranks, len(z), len(z), everyone, storage)

        def solve(precondition: Operator, limit: int) -> tuple[Array, Array]:
            return solver.solve(action, -residual, is_small, precondition, limit)

        def is_small(left: Array) -> bool:
            return geometry.dual_norm(left) <= tolerance

        if slope is None and self.oracle.norms:
            # Their curvature matters more than what the prox couples.
            probe = np.sign(geometry.ranks.random(len(z)))
            slope = np.clip(probe * near(probe), 0.0, 1.0)
        if slope is not None:
            own, free = geometry.weights * (1.0 - slope) / step, np.ones(len(z), bool)
            return solve(self.matrix.preconditioner(own, free), _MAX_CG)
        # With the step 1/scale, the prox's derivative inverts scale plus R's curvature.
        outside = target + (z - target) / (step * self.scale)
        far = self._prox_derivative(outside, target, 1 / self.scale)

        def roughly(dual: Array) -> Array:
            primal = geometry.primal(dual)
            return far(primal) / self.scale + step * primal

        # The better preconditioner costs a prox for each vector that the model stores.
        solution = solve(roughly, _PLAIN_ITERATIONS)
        if solver.iterations < _PLAIN_ITERATIONS:
            return solution
        return solve(self.matrix.hessian.improve(roughly), _MAX_CG)

    def _length(self, z: Array, step: float, derivative: Array, move: Array, moved: Array) -> float:
        """The step along ``move``, at most 1, that minimises the augmented Lagrangian."""
        geometry = self.geometry

        def slope(length: float) -> float:
            subgradient = geometry.dual(self._envelope(z + length * move, step)[1])
            return geometry.ranks.dot(move, derivative + length * moved + subgradient)

        first = slope(0.0)
        if not first < 0:
            return 0.0
        if slope(1.0) <= -_FORCING * first:
            return 1.0
        return brentq(slope, 0.0, 1.0, rtol=_LENGTH_ERROR, xtol=_ROUND_OFF)
