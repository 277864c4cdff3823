"""Two models of the Lagrangian's Hessian: the exact one, and limited-memory BFGS."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import deque

import numpy as np

from ...options import Options
from ...problem.oracle import Oracle
from ...problem.protocol import Inverse
from ...problem.ranks import Array, Operator
from ...problem.scaling import Scales, curvature_along
from ...problem.stiffness import Stiffness

#: A bulk below this part of the problem's curvature is round-off.
_FLAT = 1e-10
#: The same for the singular values of a small matrix.
_RANK = 1e-14
#: Powell's damping raises a pair's curvature from below the first part to the second.
_LEAST_CURVATURE, _DAMPED = 1e-6, 0.2
#: Curvature so many times the expected raises the caution by so much; else it falls.
_SURPRISE, _ALARM, _CALM = 3, 0.25, 0.02


class Curvature(ABC):
    """The operator ``L'' + c'^T stiffness c'``, and ways to invert it roughly."""

    #: Whether ``update`` wants to hear how the gradient changed.
    learns: bool = False
    #: The curvature along rough directions, which is most of them.
    bulk: float

    def __init__(self, oracle: Oracle) -> None:
        self.oracle = oracle

    @abstractmethod
    def action(self, dx: Array, stiffness: Stiffness) -> tuple[Array, Array]:
        """See :meth:`Problem.hessian`."""

    @abstractmethod
    def preconditioner(self, own: Stiffness, stiffness: Stiffness, free: Array) -> Operator:
        """An approximate inverse of ``action + own`` on the ``free`` entries."""

    def improve(self, inverse: Operator) -> Operator:
        """Add what is known of ``L''`` beyond its bulk to an inverse that has only that."""
        return inverse

    def inverse(self) -> tuple[Inverse, float] | None:
        """See :meth:`Problem.inverse`."""
        return None

    def update(self, step: Array, change: Array) -> None:
        """Learn that the primal ``step`` moved the dual gradient by ``change``."""
        raise NotImplementedError

    def review(self, indefinite: bool, error: float, objective: float, tolerance: float) -> None:  # noqa: B027
        """Hear of a step: whether it met negative curvature, and where it ended."""

    def retreat(self) -> bool:
        """Turn from a learnt model to the exact one, if that is possible."""
        return False

    def _diagonal_inverse(self, diagonal: Array, free: Array) -> Operator:
        geometry = self.oracle.geometry
        if geometry.riesz:
            return lambda dual: free * geometry.primal(dual) / self.bulk
        inverse = free / (self.bulk * geometry.weights + diagonal)
        return lambda dual: inverse * dual


class ExactCurvature(Curvature):
    """Hessian actions of the problem."""

    def __init__(self, oracle: Oracle, scales: Scales, free: Array) -> None:
        super().__init__(oracle)
        rough = free * oracle.geometry.ranks.random(len(free)) / np.sqrt(oracle.geometry.weights)
        self.bulk = max(curvature_along(oracle, rough), _FLAT * scales.curvature)
        if oracle.penalty.entrywise is None and self.bulk <= _FLAT * scales.curvature:
            # Steps through a prox take their scale from the bulk, and need one.
            self.bulk = scales.curvature

    def action(self, dx: Array, stiffness: Stiffness) -> tuple[Array, Array]:
        return self.oracle.hessian(dx, stiffness)

    def preconditioner(self, own: Stiffness, stiffness: Stiffness, free: Array) -> Operator:
        geometry, found = self.oracle.geometry, None
        if geometry.riesz is None:
            floor = self.bulk * geometry.weights
            found = self.oracle.problem.preconditioner(own, stiffness, floor, free)
        return found or self._diagonal_inverse(own.diagonal, free)

    def inverse(self) -> tuple[Inverse, float] | None:
        return self.oracle.problem.inverse()


class LimitedMemoryCurvature(Curvature):
    """Damped L-BFGS for ``L''``, built on the Hilbert metric, in compact form.

    The barrier's part is known, and is applied by tangent and adjoint actions.
    """

    learns = True

    def __init__(self, oracle: Oracle, scales: Scales, options: Options) -> None:
        super().__init__(oracle)
        self.bulk = scales.curvature
        self._caution = 0.0
        self._pairs: deque[tuple[Array, Array, Array]] = deque(maxlen=options.lbfgs_memory)
        self._basis = np.empty((0, len(oracle.geometry.weights)))
        self._middle: Array = np.empty((0, 0))
        self._middle_inverse = self._middle

    def _model(self, dx: Array) -> Array:
        geometry = self.oracle.geometry
        weights = self._middle_inverse @ geometry.ranks.add(self._basis @ dx)
        return self.bulk * geometry.dual(dx) - weights @ self._basis

    def action(self, dx: Array, stiffness: Stiffness) -> tuple[Array, Array]:
        dc = self.oracle.tangent(dx)
        return self._model(dx) + self.oracle.pullback(stiffness * dc), dc

    def preconditioner(self, own: Stiffness, stiffness: Stiffness, free: Array) -> Operator:
        geometry, found = self.oracle.geometry, None
        if self.oracle.norms and geometry.riesz is None:
            bulk = own + self.bulk * geometry.weights
            found = self.oracle.problem.preconditioner(bulk, stiffness, None, free)
        return self.improve(found or self._diagonal_inverse(own.diagonal, free))

    def improve(self, base: Operator) -> Operator:
        ranks = self.oracle.geometry.ranks
        solved = np.reshape([base(row) for row in self._basis], self._basis.shape)
        capacitance = np.linalg.pinv(self._middle - ranks.add(solved @ self._basis.T), _RANK)
        return lambda dual: base(dual) + capacitance @ ranks.add(solved @ dual) @ solved

    def update(self, step: Array, change: Array) -> None:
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
        # Steps that meet more curvature than expected move the bulk towards the larger.
        self._caution = np.clip(
            self._caution + (_ALARM if found > _SURPRISE * expected else -_CALM), 0, 1
        )
        soft, stiff = found / geometry.norm(step) ** 2, geometry.dual_norm(change) ** 2 / found
        self.bulk = soft * (stiff / soft) ** self._caution
        products = ranks.add(steps @ changes.T)
        below = np.tril(products, -1)
        gram = self.bulk * ranks.add(steps @ duals.T)
        self._basis = np.vstack([self.bulk * duals, changes])
        self._middle = np.block([[gram, below], [below.T, -np.diag(np.diag(products))]])
        self._middle_inverse = np.linalg.pinv(self._middle, _RANK)
