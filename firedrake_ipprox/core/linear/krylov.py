"""The reduced equation by conjugate gradients, or by a KKT solver if that costs less."""

from functools import cached_property

from ..problem.protocol import KKTFactorisation, KKTIteration, KKTSolver, Sides
from ..problem.ranks import Array, Operator
from .conjugate_gradients import ConjugateGradients
from .low_rank import LowRank
from .reduced import Reduced, ReducedSolver
from .whole_system import solve_whole

#: Limits on the iterations of one solve: plain, and with a KKT factorisation.
_MAX_ITERATIONS, _KKT_ITERATIONS = 1000, 30
#: Economical factors get so many, before they are made with care.
_FEW = 12
#: Iterations are expected to grow from step to step as they last did, by up to this factor.
_GROWTH = 2
#: A solve leaves at most this part of its right-hand side.
_FORCING = 0.1


class Krylov(ReducedSolver):
    """Only the ``free`` entries move.

    The iteration starts with the Hessian's cheap preconditioner. Once that has cost as much
    as a KKT solver would, that takes over, also for all later steps.
    """

    def __init__(self, free: Array) -> None:
        self.free, self._laborious, self._last = free, False, 0
        self._announced: KKTSolver | None = None
        self._kkt: KKTSolver | None = None
        self._low_rank: LowRank | None = None
        self._plain: Operator | None = None

    def update(self, matrix: Reduced) -> None:
        self.matrix, self.oracle = matrix, matrix.here.oracle
        self._offer, self._impatient = matrix.hessian.kkt_solver(matrix.here), self._laborious
        if self._low_rank and self._plain and not (self._offer and self._impatient):
            self._low_rank.learn(*self._cg.pairs)
            matrix.hessian.observe(self._cg.pairs[0])
        self._kkt = self._plain = None
        if cg := vars(self).pop("_cg", None):
            self._last = cg.iterations

    @cached_property
    def _cg(self) -> ConjugateGradients:
        oracle, point = self.oracle, self.matrix.here.point
        ranks, sizes = oracle.geometry.ranks, (len(point.x), len(point.c))
        return ConjugateGradients(ranks, *sizes, oracle.barrier.ranks, oracle.problem.storage)

    def raise_shift(self, matrix: Reduced) -> None:
        """The iterations so far still count towards the cost of a KKT solver."""
        if "_cg" in vars(self):
            self._cg.forget()
        self._impatient |= self._kkt is not None
        self.matrix, self._kkt, self._plain = matrix, None, None

    def solve(self, rhs: Sides[Array], tolerance: float, rough: bool = False) -> Sides[Array]:
        self._given, self._tolerance, self._rough = rhs, tolerance, rough
        self._rhs: Array | None = None
        self._residual: Array | None = None
        while self._offer:
            kkt, cost = self._offer
            if self._kkt is None:
                budget = 0 if self._impatient else int(cost) - self._cg.iterations
                if budget > 0:
                    solution = self._iterate(self._by_plain, budget)
                    taken = self._cg.iterations
                    self._laborious = taken * min(taken / max(self._last, 1), _GROWTH) > cost
                    if self._converged:
                        return solution
                self._prepare(kkt)
            if found := self._solution_with(kkt):
                return found
            self.oracle.log(f"Giving up the {kkt.name}, which has broken down.")
            self._kkt, self._offer = None, self.matrix.hessian.kkt_solver(self.matrix.here)
        return self._iterate(self._by_plain, _MAX_ITERATIONS)

    def image(self, dx: Array) -> Array:
        """The matrix times the last solution ``dx``, also in the entries that are not free.

        Conjugate gradients have that already, but an iteration on the whole system has not.
        """
        if self._rhs is None or self._residual is None:
            return self.matrix.action(dx)[0]
        return self._rhs - self._residual

    def _prepare(self, kkt: KKTSolver) -> None:
        if kkt is not self._announced:
            if self._announced:
                self._announced.close()
            self._low_rank = self._plain = None
            self.oracle.log(f"Preconditioning with the {kkt.name}, which now costs less.")
        matrix, floor = self.matrix, self.matrix.hessian.floor
        kkt.failed = not matrix.here.problem.prepare(kkt, matrix.shifted, floor, self.free)
        self.oracle.counts["factorisations"] += isinstance(kkt, KKTFactorisation) and not kkt.failed
        self._kkt, self._announced, self._laborious = kkt, kkt, True

    def _solution_with(self, kkt: KKTSolver) -> Sides[Array] | None:
        """Unless it fails, even without its short cuts."""
        while not kkt.failed:
            if isinstance(kkt, KKTIteration):
                request = self._given, self._tolerance, self._rough
                solution, self._residual = solve_whole(kkt, self.matrix, self.free, *request), None
            else:
                assert isinstance(kkt, KKTFactorisation)
                solution = self._factorised(kkt)
            if not kkt.failed:
                return solution
            if kkt.economical:
                self.oracle.log(f"Making the {kkt.name} without short cuts, which fail.")
                kkt.economical = False
                self._prepare(kkt)
        return None

    def _factorised(self, kkt: KKTFactorisation) -> Sides[Array]:
        end = self._cg.iterations + _FEW
        limit = _FEW if kkt.economical else _KKT_ITERATIONS
        solution = self._iterate(self._of_free(kkt.inverse), limit)
        kkt.failed = kkt.economical and not self._converged and self._cg.iterations >= end
        return solution

    def _iterate(self, precondition: Operator, limit: int) -> Sides[Array]:
        if self._rhs is None:
            self._rhs = self.free * (self._given.x + self.matrix.here.pullback(self._given.c))
            self._enough = min(
                self._tolerance, _FORCING * self.oracle.geometry.dual_norm(self._rhs)
            )
        return Sides(*self._cg.solve(self._action, self._rhs, self._is_small, precondition, limit))

    def _action(self, dx: Array) -> tuple[Array, Array]:
        self.oracle.counts["linear"] += 1
        return self.matrix.action(dx)

    def _of_free(self, inverse: Operator) -> Operator:
        """Images and residuals keep their other entries, which a preconditioner must not see."""
        free = self.free
        return lambda dual: inverse(free * dual)

    def _by_plain(self, residual: Array) -> Array:
        if self._plain is None:
            self._plain = self._of_free(self.matrix.preconditioner(0.0, self.free))
            if self.matrix.hessian.is_exact:
                ranks, budget = self.oracle.geometry.ranks, self.oracle.problem.storage.budget
                self._low_rank = self._low_rank or LowRank(ranks, len(residual), budget)
                self._plain = self._low_rank.inverse(self._plain)
        return self._plain(residual)

    def _is_small(self, residual: Array) -> bool:
        self._residual = residual
        self._converged = self.oracle.geometry.dual_norm(self.free * residual) <= self._enough
        return self._converged
