"""The reduced equation by conjugate gradients, with the cheapest preconditioner that works."""

import math

from ..problem.protocol import KKTSolver
from ..problem.ranks import Array, Operator
from .conjugate_gradients import ConjugateGradients
from .reduced import Reduced, ReducedSolver

#: Limits on the iterations of one solve: plain, and with a KKT solver, by whether it factorises.
_MAX_ITERATIONS, _KKT_ITERATIONS = 1000, {True: 30, False: 6}
#: Economical factors get so many, before they are made with care.
_FEW = 12
#: The next step will need two or three times as many, so this part of its cost is enough.
_LABORIOUS = 0.25
#: An iterative KKT solver that leaves so many times the tolerance does not suit the problem.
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
        self._announced: KKTSolver | None = None

    def update(self, matrix: Reduced) -> None:
        self.matrix, self.oracle, point = matrix, matrix.here.oracle, matrix.here.point
        self._offer, self._impatient = matrix.hessian.kkt_solver(matrix.here), self._laborious
        self._kkt: KKTSolver | None = None
        self._plain: Operator | None = None
        ranks, sizes = self.oracle.geometry.ranks, (len(point.x), len(point.c))
        self._cg = ConjugateGradients(ranks, *sizes, self.oracle.barrier.ranks)

    def raise_shift(self, matrix: Reduced) -> None:
        """The iterations so far still count towards the cost of a KKT solver."""
        self._cg.forget()
        self._impatient |= self._kkt is not None
        self.matrix, self._kkt, self._plain = matrix, None, None

    def solve(self, rhs: Array, tolerance: float) -> tuple[Array, Array]:
        self._rhs = self.free * rhs
        self._tolerance = min(tolerance, _FORCING * self.oracle.geometry.dual_norm(self._rhs))
        self._residual, self._before = math.inf, 0.0
        while self._offer:
            kkt, cost = self._offer
            if self._kkt is None:
                budget = 0 if self._impatient else max(int(cost) - self._cg.iterations, 0)
                solution = self._iterate(self._by_plain, budget)
                self._laborious = self._cg.iterations > _LABORIOUS * cost
                if self._residual <= self._tolerance:
                    return solution
                self._prepare(kkt)
            if found := self._solution_with(kkt):
                return found
            self.oracle.log(f"Giving up the {kkt.name}, which has broken down.")
            self._kkt, self._offer = None, self.matrix.hessian.kkt_solver(self.matrix.here)
        return self._iterate(self._by_plain, _MAX_ITERATIONS)

    def _solution_with(self, kkt: KKTSolver) -> tuple[Array, Array] | None:
        """Unless it fails, even without its short cuts."""
        while not kkt.failed:
            doubtful, end = kkt.economical and kkt.factorises, self._cg.iterations + _FEW
            limit = _FEW if doubtful else _KKT_ITERATIONS[kkt.factorises]
            solution = self._iterate(self._by_kkt, limit)
            kkt.failed |= not kkt.factorises and self._residual > _USELESS * self._tolerance
            slow = doubtful and self._residual > self._tolerance and self._cg.iterations >= end
            if not (slow or kkt.failed):
                return solution
            if kkt.economical:
                self.oracle.log(f"Making the {kkt.name} without short cuts, which fail.")
                kkt.economical = False
                self._prepare(kkt)
        return None

    def _iterate(self, precondition: Operator, limit: int) -> tuple[Array, Array]:
        return self._cg.solve(self._action, self._rhs, self._is_small, precondition, limit)

    def _action(self, dx: Array) -> tuple[Array, Array]:
        self.oracle.counts["linear"] += 1
        image, dc = self.matrix.action(dx)
        return self.free * image, dc

    def _prepare(self, kkt: KKTSolver) -> None:
        if kkt is not self._announced:
            self.oracle.log(f"Preconditioning with the {kkt.name}, which now costs less.")
        kkt.failed = not self.matrix.here.problem.prepare(kkt, self.matrix.shifted, self.free)
        self.oracle.counts["factorisations"] += kkt.factorises and not kkt.failed
        self._kkt, self._announced, self._laborious = kkt, kkt, True

    def _by_plain(self, residual: Array) -> Array:
        self._plain = self._plain or self.matrix.preconditioner(0.0, self.free)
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
