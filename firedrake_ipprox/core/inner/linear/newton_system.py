"""The linear system of one primal-dual step."""

from __future__ import annotations

import math
from functools import cached_property

from ...problem.protocol import Inverse
from ...problem.ranks import Array, Operator
from ...problem.stiffness import Stiffness
from .conjugate_gradients import ConjugateGradients
from .curvature import Curvature

#: Limits on the iterations of one solve. With an inverse, more only chase round-off.
_MAX_ITERATIONS, _INVERSE_ITERATIONS = 1000, {True: 30, False: 6}
#: One that is hasty, or was prepared for a smaller shift, gets so many before it is made anew.
_FEW = 12
#: The next step will need two or three times as many, so this part of an inverse's cost is enough.
_LABORIOUS = 0.25
#: An iterative inverse that leaves so many times the tolerance does not suit the problem.
_USELESS = 100


class NewtonSystem:
    """``(L'' + c'^T stiffness c' + own + shift G) dx = rhs`` on the ``free`` entries.

    Conjugate gradients solve it. Once they have cost as much as an ``Inverse`` that the
    problem offers, or at once if ``laborious``, that becomes their preconditioner.
    """

    def __init__(
        self,
        curvature: Curvature,
        stiffness: Stiffness,
        own: Stiffness,
        shift: float,
        free: Array,
        laborious: bool,
    ) -> None:
        self.oracle, self.curvature, self.shift = curvature.oracle, curvature, shift
        geometry = self.oracle.geometry
        self._stiffness, self._free, self._impatient = stiffness, free, laborious
        self._own = own + shift * geometry.weights
        self._inverse: Inverse | None = None
        self._offer = curvature.inverse()

        def action(dx: Array) -> tuple[Array, Array]:
            self.oracle.counts["linear"] += 1
            image, dc = curvature.action(dx, stiffness)
            image = image + own * dx
            return free * (image + self.shift * geometry.dual(dx) if self.shift else image), dc

        self._cg = ConjugateGradients(
            geometry.ranks, action, len(free), len(stiffness), self.oracle.barrier.ranks
        )

    def raise_shift(self, shift: float) -> None:
        """Go on with a larger shift. The directions so far, and an inverse, stay in use."""
        geometry, rise = self.oracle.geometry, shift - self.shift
        self._cg.add(lambda dx: rise * self._free * geometry.dual(dx))
        self.shift, self._own = shift, self._own + rise * geometry.weights
        vars(self).pop("_plain", None)

    @property
    def factorised(self) -> bool:
        return self._inverse is not None and self._inverse.factorises

    @property
    def laborious(self) -> bool:
        """Whether the next step had better have an inverse from the start."""
        return self._inverse is not None or bool(
            self._offer and self._cg.iterations > _LABORIOUS * self._offer[1]
        )

    @cached_property
    def _plain(self) -> Operator:
        return self.curvature.preconditioner(self._own, self._stiffness, self._free)

    def solve(self, rhs: Array, tolerance: float) -> tuple[Array, Array]:
        """``dx`` and ``c' dx``, to a residual of ``tolerance`` in the dual norm."""
        oracle, rhs, size, before = self.oracle, self._free * rhs, math.inf, 0.0

        def small(residual: Array) -> bool:
            nonlocal size, before
            size = oracle.geometry.dual_norm(residual)
            if self._inverse and before:
                self._inverse.observe(size / before)
            before = 0.0
            return size <= tolerance or bool(self._inverse and self._inverse.failed)

        def inverted(residual: Array) -> Array:
            nonlocal before
            assert self._inverse is not None
            primal, before = self._inverse.solve(residual, tolerance / size), size
            oracle.counts["linear"] += self._inverse.iterations
            return primal

        while self._offer:
            inverse, cost = self._offer
            if self._inverse is None:
                budget = 0 if self._impatient else max(int(cost) - self._cg.iterations, 0)
                solution = self._cg.solve(rhs, lambda r: self._plain(r), small, budget)
                if size <= tolerance:
                    return solution
                stiffness = oracle.problem.stiffness_for(self._stiffness)
                inverse.failed = not inverse.prepare(self._own, stiffness, self._free)
                oracle.counts["factorisations"] += inverse.factorises and not inverse.failed
                self._inverse, self._prepared_for = inverse, self.shift
            if not inverse.failed:
                exact, count = self.shift == self._prepared_for, self._cg.iterations
                doubtful = not exact or inverse.hasty and inverse.factorises
                limit = _FEW if doubtful else _INVERSE_ITERATIONS[inverse.factorises]
                solution = self._cg.solve(rhs, inverted, small, limit)
                inverse.failed |= exact and not inverse.factorises and size > _USELESS * tolerance
                slow = doubtful and size > tolerance and self._cg.iterations >= count + limit
                if slow or inverse.failed and inverse.hasty:
                    inverse.hasty, inverse.failed = inverse.hasty and not exact, False
                    self._inverse, self._impatient = None, True
                    continue
                if not inverse.failed:
                    return solution
            self._inverse, self._offer = None, self.curvature.inverse()
        return self._cg.solve(rhs, self._plain, small, _MAX_ITERATIONS)
