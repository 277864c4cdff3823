"""The reduced equation by conjugate gradients, with the cheapest preconditioner that works."""

from __future__ import annotations

import math
from functools import partial

from ..problem.geometry import Geometry
from ..problem.linearisation import Linearisation
from ..problem.protocol import KKTSolver, Sigma
from ..problem.ranks import Array, Operator
from .conjugate_gradients import ConjugateGradients
from .hessians import Hessian
from .reduced import ReducedSolver

#: Limits on the iterations of one solve. With a KKT solver, more only chase round-off.
_MAX_ITERATIONS, _KKT_ITERATIONS = 1000, {True: 30, False: 6}
#: One that is economical, or was prepared for a smaller shift, gets so many before it is made anew.
_FEW = 12
#: The next step will need two or three times as many, so this part of its cost is enough.
_LABORIOUS = 0.25
#: An iterative one that leaves so many times the tolerance does not suit the problem.
_USELESS = 100
#: A solve leaves at most this part of its right-hand side.
_FORCING = 0.1


class Krylov(ReducedSolver):
    """Only the ``free`` entries move.

    The iteration starts with the Hessian's cheap preconditioner. Once that has cost as much
    as a KKT solver would, that takes over, also for all later steps.
    """

    def __init__(self, free: Array) -> None:
        self.free, self._laborious = free, False
        self._kkt: KKTSolver | None = None
        self._announced: KKTSolver | None = None

    def update(self, here: Linearisation, hessian: Hessian, sigma: Sigma) -> None:
        super().update(here, hessian, sigma)
        self._offer, self._kkt, self._impatient = hessian.kkt_solver(here), None, self._laborious
        self._plain: Operator | None = None
        ranks, sizes = here.oracle.geometry.ranks, (len(here.point.x), len(here.point.c))
        self._cg = ConjugateGradients(ranks, *sizes, here.oracle.barrier.ranks)

    def raise_shift(self, shift: float, metric: Geometry) -> None:
        """The directions so far, and a KKT solver, stay in use."""
        rise = shift - self.shift
        self._cg.add(lambda dx: rise * self.free * metric.dual(dx))
        self.shift, self.metric, self._plain = shift, metric, None

    def action(self, dx: Array) -> tuple[Array, Array]:
        self.oracle.counts["linear"] += 1
        image, dc = super().action(dx)
        return self.free * image, dc

    def solve(self, rhs: Array, tolerance: float) -> tuple[Array, Array]:
        rhs = self.free * rhs
        self._tolerance = min(tolerance, _FORCING * self.oracle.geometry.dual_norm(rhs))
        self._residual, self._before = math.inf, 0.0
        iterate = partial(self._cg.solve, self.action, rhs, self._is_small)
        while self._offer:
            kkt, cost = self._offer
            if self._kkt is None:
                budget = 0 if self._impatient else max(int(cost) - self._cg.iterations, 0)
                solution = iterate(self._by_plain, budget)
                self._laborious = self._cg.iterations > _LABORIOUS * cost
                if self._residual <= self._tolerance:
                    return solution
                self._prepare(kkt)
            if not kkt.failed:
                stale, count = self.shift != self._prepared_for, self._cg.iterations
                doubtful = stale or kkt.economical and kkt.factorises
                limit = _FEW if doubtful else _KKT_ITERATIONS[kkt.factorises]
                solution = iterate(self._by_kkt, limit)
                excess = self._residual / self._tolerance if self._residual else 0.0
                kkt.failed |= not (stale or kkt.factorises) and excess > _USELESS
                slow = doubtful and excess > 1 and self._cg.iterations >= count + limit
                if slow or kkt.failed and kkt.economical:
                    if kkt.economical and not stale:
                        self.oracle.log(f"Making the {kkt.name} without short cuts, which fail.")
                    kkt.economical, kkt.failed = kkt.economical and stale, False
                    self._prepare(kkt)
                    continue
                if not kkt.failed:
                    return solution
            self.oracle.log(f"Giving up the {kkt.name}, which has broken down.")
            self._kkt, self._offer = None, self.hessian.kkt_solver(self.here)
        return iterate(self._by_plain, _MAX_ITERATIONS)

    def _shifted(self) -> Sigma:
        return self.sigma._replace(x=self.sigma.x + self.shift * self.metric.weights)

    def _prepare(self, kkt: KKTSolver) -> None:
        if kkt is not self._announced:
            self.oracle.log(f"Preconditioning with the {kkt.name}, which now costs less.")
        kkt.failed = not self.here.problem.prepare(kkt, self._shifted(), self.free)
        self.oracle.counts["factorisations"] += kkt.factorises and not kkt.failed
        self._kkt = self._announced = kkt
        self._prepared_for, self._laborious = self.shift, True

    def _by_plain(self, residual: Array) -> Array:
        if self._plain is None:
            self._plain = self.hessian.preconditioner(self.here, self._shifted(), self.free)
        return self._plain(residual)

    def _by_kkt(self, residual: Array) -> Array:
        assert self._kkt is not None
        primal = self._kkt.solve(residual, self._tolerance / self._residual)
        self.oracle.counts["linear"] += self._kkt.iterations
        self._before = self._residual
        return primal

    def _is_small(self, residual: Array) -> bool:
        self._residual = self.oracle.geometry.dual_norm(residual)
        if self._kkt and self._before:
            self._kkt.observe(self._residual / self._before)
        self._before = 0.0
        return self._residual <= self._tolerance or bool(self._kkt and self._kkt.failed)
