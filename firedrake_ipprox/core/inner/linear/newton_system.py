"""The linear system of one primal-dual step."""

from __future__ import annotations

from ...problem.ranks import Array
from .conjugate_gradients import ConjugateGradients
from .curvature import Curvature

_MAX_ITERATIONS = 1000
#: With factors, more iterations than these only chase round-off.
_FACTORISED_ITERATIONS = 30
#: The next step will need more than this one, so this part of the cost is enough.
_LABORIOUS = 0.75


class NewtonSystem:
    """``(L'' + c'^T stiffness c' + diagonal + shift G) dx = rhs`` on the ``free`` entries.

    Conjugate gradients solve it. When they grow long and the problem offers a
    factorisation, that becomes their preconditioner; ``factorised`` says so, and
    the next step's system can start that way.
    """

    def __init__(
        self,
        curvature: Curvature,
        stiffness: Array,
        diagonal: Array,
        shift: float,
        free: Array,
        factorise_now: bool,
    ) -> None:
        self.oracle = curvature.oracle
        self.shift, self.factorised = shift, False
        geometry = self.oracle.geometry
        self._stiffness, self._free = stiffness, free
        self._diagonal = diagonal + shift * geometry.weights
        self._precondition = curvature.preconditioner(self._diagonal, free)
        self._patience = curvature.patience()
        if factorise_now and self._patience is not None:
            self._patience = 0

        def action(dx: Array) -> tuple[Array, Array]:
            image, dc = curvature.action(dx, stiffness)
            image = image + diagonal * dx
            return free * (image + shift * geometry.dual(dx) if shift else image), dc

        self._cg = ConjugateGradients(
            geometry.ranks, action, len(free), len(stiffness), self.oracle.barrier.ranks
        )

    @property
    def laborious(self) -> bool:
        """Whether the next step had better factorise from the start."""
        return self.factorised or (
            self._patience is not None and self._cg.iterations > _LABORIOUS * self._patience
        )

    def solve(self, rhs: Array, tolerance: float) -> tuple[Array, Array]:
        """``dx`` and ``c' dx``, to a residual of ``tolerance`` in the dual norm."""
        oracle, rhs = self.oracle, self._free * rhs
        enough = False

        def small(residual: Array) -> bool:
            nonlocal enough
            enough = oracle.geometry.dual_norm(residual) <= tolerance
            return enough

        if self._patience is not None:
            budget = max(self._patience - self._cg.iterations, 0)
            solution = self._cg.solve(rhs, self._precondition, small, budget)
            if enough:
                return solution
            self._patience = None
            inverse = oracle.problem.factorise(self._diagonal, self._stiffness, self._free)
            if inverse:
                oracle.counts["factorisations"] += 1
                self._precondition, self.factorised = inverse, True
        return self._cg.solve(
            rhs,
            self._precondition,
            small,
            _FACTORISED_ITERATIONS if self.factorised else _MAX_ITERATIONS,
        )
