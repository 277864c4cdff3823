"""Two models of the Lagrangian's Hessian: the exact one, and limited-memory BFGS."""

import math
from abc import ABC, abstractmethod
from collections import deque

import numpy as np

from ..problem.block_diagonal import BlockDiagonal
from ..problem.linearisation import Linearisation
from ..problem.oracle import Oracle, Point
from ..problem.protocol import KKTSolver, Sides, Sigma
from ..problem.ranks import TINY, Array, Operator

#: A scale below this part of the problem's curvature is round-off.
_FLAT = 1e-10
#: The same for the singular values of a small matrix.
_RANK = 1e-14
#: Powell's damping raises a pair's curvature from below the first part to the second.
_LEAST_CURVATURE, _DAMPED = 1e-6, 0.2
#: Curvature so many times the expected raises the caution by so much; else it falls.
_SURPRISE, _ALARM, _CALM = 3, 0.25, 0.02


class Hessian(ABC):
    """The operator ``L'' + c'^T sigma.c c'`` of a linearisation, and ways to invert it."""

    #: Whether its steps are Newton's own.
    is_exact = False

    def __init__(self, oracle: Oracle, curvature: float) -> None:
        """``curvature`` is that along the steepest descent, at the start."""
        self.oracle, self._curvature = oracle, curvature
        #: The curvature along rough directions, which is most of them.
        self.scale = curvature

    @property
    def typical(self) -> float:
        """The curvature that weighs an entry's distance from a bound against its pull."""
        flat = self.scale <= _FLAT * self._curvature
        return max(self._curvature if flat else math.sqrt(self.scale * self._curvature), TINY)

    @property
    def floor(self) -> Array:
        """An estimate of the diagonal of ``L''``."""
        return self.scale * self.oracle.geometry.weights

    def linearise(self, point: Point, multiplier: Array, last: Linearisation) -> Linearisation:
        """The linearisation that follows ``last``."""
        ranks = self.oracle.barrier.ranks
        same = point is last.point and not ranks.any(multiplier != last.multiplier)
        return last if same else Linearisation(self.oracle, point, multiplier)

    @abstractmethod
    def action(self, here: Linearisation, dx: Array, sigma: BlockDiagonal) -> tuple[Array, Array]:
        """See :meth:`Linearisation.hessian`."""

    @abstractmethod
    def preconditioner(self, here: Linearisation, sigma: Sigma, free: Array) -> Operator:
        """A cheap approximate inverse of ``action + sigma.x`` on the ``free`` entries."""

    def improve(self, inverse: Operator) -> Operator:
        """Add what is known of ``L''`` beyond its scale to an inverse that has only that."""
        return inverse

    def observe(self, directions: Array) -> None:  # noqa: B027
        """Hear of ``directions`` along which the last step's matrix had unit curvature."""

    def kkt_solver(self, here: Linearisation) -> tuple[KKTSolver, float] | None:
        """See :meth:`Problem.kkt_solver`."""
        return None

    def _diagonal_inverse(self, sigma: Sigma, free: Array) -> Operator:
        geometry = self.oracle.geometry
        if geometry.riesz:
            return lambda dual: free * geometry.primal(dual) / self.scale
        inverse = free / (self.floor + sigma.x.diagonal)
        return lambda dual: inverse * dual


class ExactHessian(Hessian):
    """Hessian actions of the problem, or differences of its gradient."""

    is_exact = True

    def __init__(self, start: Linearisation, curvature: float, free: Array) -> None:
        oracle = start.oracle
        super().__init__(oracle, curvature)
        rough = free * oracle.geometry.ranks.random(len(free)) / np.sqrt(oracle.geometry.weights)
        scale = abs(start.curvature_along(rough))
        # Steps through a prox take their length from the scale, and need one.
        least = _FLAT * curvature if oracle.regularization.entrywise else curvature
        self.scale = self._lowest = scale if scale > _FLAT * curvature else least

    def observe(self, directions: Array) -> None:
        """The low-rank model can only add curvature, so a field's preconditioner gets the least."""
        if longest := max(map(self.oracle.geometry.norm, directions), default=0.0):
            self._lowest = min(self.scale, longest**-2)

    def action(self, here: Linearisation, dx: Array, sigma: BlockDiagonal) -> tuple[Array, Array]:
        return here.hessian(dx, sigma)

    def preconditioner(self, here: Linearisation, sigma: Sigma, free: Array) -> Operator:
        geometry, lowest = self.oracle.geometry, self._lowest
        if geometry.riesz:
            return lambda dual: free * geometry.primal(dual) / lowest
        found = here.problem.preconditioner(sigma, lowest * geometry.weights, free)
        return found or self._diagonal_inverse(sigma, free)

    def kkt_solver(self, here: Linearisation) -> tuple[KKTSolver, float] | None:
        return here.problem.kkt_solver()


class Approximation(Hessian):
    """A positive model of ``L''``. The terms' part is known, and is applied exactly."""

    @abstractmethod
    def _model(self, dx: Array) -> Array: ...

    def action(self, here: Linearisation, dx: Array, sigma: BlockDiagonal) -> tuple[Array, Array]:
        dc = here.tangent(dx)
        return self._model(dx) + here.pullback(sigma * dc), dc


class LimitedMemoryHessian(Approximation):
    """Damped L-BFGS, built on the Hilbert metric, in compact form."""

    def __init__(self, oracle: Oracle, curvature: float, memory: int) -> None:
        super().__init__(oracle, curvature)
        self._caution = 0.0
        self._pairs: deque[tuple[Array, Array, Array]] = deque(maxlen=memory)
        self._basis = np.empty((0, len(oracle.geometry.weights)))
        self._middle: Array = np.empty((0, 0))
        self._middle_inverse = self._middle

    def linearise(self, point: Point, multiplier: Array, last: Linearisation) -> Linearisation:
        if point is last.point:
            return super().linearise(point, multiplier, last)
        before = last.gradient_with(multiplier)
        here = Linearisation(self.oracle, point, multiplier)
        self._update(point.x - last.point.x, here.gradient - before)
        return here

    def _model(self, dx: Array) -> Array:
        geometry = self.oracle.geometry
        weights = self._middle_inverse @ geometry.ranks.add(self._basis @ dx)
        return self.scale * geometry.dual(dx) - weights @ self._basis

    def preconditioner(self, here: Linearisation, sigma: Sigma, free: Array) -> Operator:
        geometry, found = self.oracle.geometry, None
        if self.oracle.norms and geometry.riesz is None:
            scaled = Sides(sigma.x + self.floor, sigma.c)
            found = here.problem.preconditioner(scaled, None, free)
        return self.improve(found or self._diagonal_inverse(sigma, free))

    def improve(self, base: Operator) -> Operator:
        ranks = self.oracle.geometry.ranks
        solved = np.reshape([base(row) for row in self._basis], self._basis.shape)
        capacitance = np.linalg.pinv(self._middle - ranks.add(solved @ self._basis.T), _RANK)
        return lambda dual: base(dual) + capacitance @ ranks.add(solved @ dual) @ solved

    def _update(self, step: Array, change: Array) -> None:
        """The primal ``step`` has moved the dual gradient by ``change``."""
        geometry, ranks = self.oracle.geometry, self.oracle.geometry.ranks
        predicted = self._model(step)
        expected, found = ranks.dot(step, predicted), ranks.dot(step, change)
        if not expected > 0:
            return
        if found < _LEAST_CURVATURE * expected:
            # Powell's damping keeps the model positive where the problem is not convex.
            share = (1 - _DAMPED) * expected / (expected - found)
            change, found = share * change + (1.0 - share) * predicted, _DAMPED * expected
        size = np.sqrt(found)
        self._pairs.append((step / size, geometry.dual(step) / size, change / size))
        steps, duals, changes = (np.array(each) for each in zip(*self._pairs, strict=True))
        # The smaller Barzilai-Borwein quotient suits a compact perturbation of the metric.
        # Steps that meet more curvature than expected move the scale towards the larger.
        alarm = _ALARM if found > _SURPRISE * expected else -_CALM
        self._caution = np.clip(self._caution + alarm, 0, 1)
        small, large = found / geometry.norm(step) ** 2, geometry.dual_norm(change) ** 2 / found
        self.scale = small * (large / small) ** self._caution
        products = ranks.add(steps @ changes.T)
        below = np.tril(products, -1)
        gram = self.scale * ranks.add(steps @ duals.T)
        self._basis = np.vstack([self.scale * duals, changes])
        self._middle = np.block([[gram, below], [below.T, -np.diag(np.diag(products))]])
        self._middle_inverse = np.linalg.pinv(self._middle, _RANK)
