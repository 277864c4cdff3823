"""A mean over many samples, for which a few of them stand in."""

from __future__ import annotations

from collections import Counter
from contextlib import AbstractContextManager

from .block_diagonal import BlockDiagonal
from .protocol import Excess, KKTIteration, KKTSolver, Problem, Sides, Sigma, Values
from .ranks import Array, Operator


class Sampled(Problem):
    """F and its gradient from one share of the samples of ``whole``, and L'' from a part of that.

    The quantities are exact. ``counts`` gains the samples that each sweep goes through.
    """

    def __init__(self, whole: Problem, share: float, counts: Counter[str]) -> None:
        self.whole, self.counts, self.storage = whole, counts, whole.storage
        self.trusted, self.loose = whole.trusted, whole.loose
        self._problems = {1.0: whole}
        #: The arguments of the last gradient, and the problem whose multipliers go with them.
        self._last: tuple[Values, float, Array] | None = None
        self._ready: Problem | None = None
        self.use(share, share)

    def use(self, share: float, hessian_share: float) -> None:
        """Values that were computed with another ``share`` may no longer be differentiated."""
        self.share, self.hessian_share = share, min(hessian_share, share)
        wanted = {self.share, self.hessian_share, 1.0}
        for unwanted in self._problems.keys() - wanted:
            self._problems.pop(unwanted).release()
        for missing in sorted(wanted - self._problems.keys()):
            self._problems[missing] = self.whole.subsample(missing)
        self.for_values, self.for_hessian = (self._problems[s] for s in (share, self.hessian_share))

    def counted(self, problem: Problem, sweeps: int = 1) -> Problem:
        self.counts["samples"] += sweeps * problem.samples
        return problem

    def _linearised(self) -> Problem:
        if self._ready is not self.for_hessian:
            assert self._last is not None
            self.counted(self.for_hessian).gradient(*self._last)
            self._ready = self.for_hessian
        return self.for_hessian

    def estimates(self, at: Values, multiplier: Array) -> list[Array]:
        """The gradient from each of a few parts of the sample."""
        self._ready, parts = None, self.whole.parts(self.share)
        return [self.counted(part).gradient(at, 1.0, multiplier) for part in parts]

    def evaluate(self, x: Array) -> Values:
        return self.counted(self.for_values).evaluate(x)

    def gradient(self, at: Values, weight: float, multiplier: Array) -> Array:
        self._last, self._ready = (at, weight, multiplier), self.for_values
        return self.counted(self.for_values).gradient(at, weight, multiplier)

    def pullback(self, multiplier: Array) -> Array:
        return (self._ready or self._linearised()).pullback(multiplier)

    def tangent(self, dx: Array) -> Array:
        return (self._ready or self._linearised()).tangent(dx)

    def hessian(self, dx: Array, sigma: BlockDiagonal) -> tuple[Array, Array]:
        return self.counted(self._linearised(), 2).hessian(dx, sigma)

    def loosely(self, accuracy: float) -> AbstractContextManager[None]:
        self._linearised()  # its adjoints are to be accurate
        return self.for_hessian.loosely(accuracy)

    def preconditioner(self, sigma: Sigma, floor: Array | None, free: Array) -> Operator | None:
        return self._linearised().preconditioner(sigma, floor, free)

    def kkt_solver(self) -> tuple[KKTSolver, float] | None:
        return self._linearised().kkt_solver()

    def prepare(self, solver: KKTSolver, sigma: Sigma, floor: Array, free: Array) -> bool:
        return self._linearised().prepare(solver, sigma, floor, free)

    def solve(
        self, solver: KKTIteration, rhs: Sides[Array], tolerance: float, excess: Excess | None
    ) -> Sides[Array]:
        return self._linearised().solve(solver, rhs, tolerance, excess)

    def obstacle(self) -> str:
        return self.for_hessian.obstacle()

    def kinks(self) -> str:
        return self.whole.kinks()
