"""Solves with a Jacobian by a factorisation of our own choice."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from firedrake_ipprox.core.problem.protocol import EvaluationError
from firedrake_ipprox.core.problem.ranks import Array

from ..forms.templates import Compiled
from ..graph.operators import Sparse
from ..graph.variables import dimension
from .linear import REFINED, Factorisation, JacobianSolver, SolverSetup, is_symmetric
from .packages import choices, is_lean, suits, worth

#: Old factors serve a new matrix if a solve with them leaves less than this part of a residual.
_NEAR = 0.01
#: Finding that out takes so many back-solves, and pays if the matrix has at least so many rows.
_PROBE, _LARGE = 2, 2000


class DirectSolver(JacobianSolver):
    """One factorisation for all solves at a point; Cholesky where the matrix allows.

    If it ``lags``, the factors of an earlier point stay while iterative refinement with them is
    cheaper than new ones. Near the solution, a nonlinear equation's Jacobian hardly changes.
    """

    def __init__(
        self, jacobian: Compiled, setup: SolverSetup, role: str = "state_", lags: bool = False
    ) -> None:
        super().__init__(jacobian, setup)
        self._prefix = setup.prefix + role
        self._factors: Factorisation | None = None
        space = jacobian.form.arguments()[0].function_space()
        self._lags, self._dimension = lags and space.dim() >= _LARGE, dimension(space)
        #: What a solve with the factors leaves of a residual; zero if they are the matrix's own.
        self._rate = 0.0
        #: The further back-solves that old factors have cost for this matrix, and may cost.
        self._spent = self._worth = 0
        self._symmetric = True
        self._choices = choices(setup, jacobian.slots.ranks, self._dimension)

    def _update(self, arrays: Sequence[Array]) -> None:
        matrix = self.jacobian.assemble(arrays, self.matrix)
        assert isinstance(matrix, Sparse)
        self.matrix = matrix
        if not np.isfinite(matrix.mat.norm(PETSc.NormType.FROBENIUS)):
            raise EvaluationError("the Jacobian of a state equation is NaN or infinite")
        if max(self._spent, _PROBE) >= self._worth or not self._old_factors_serve(matrix):
            self._factorise(matrix)

    def _old_factors_serve(self, matrix: Sparse) -> bool:
        """By the errors of two refinements, of which the second are those that persist."""
        assert self._factors is not None
        ranks = self.jacobian.slots.ranks
        if self._symmetric and not is_symmetric(ranks, matrix):
            return False
        first = np.abs(ranks.random(matrix.mat.getLocalSize()[0]))
        first -= self._factors.solve(matrix.apply(first))
        second = first - self._factors.solve(matrix.apply(first))
        before, after = ranks.dots((first, first), (second, second))
        self._rate, self._spent = np.sqrt(after / (before or 1.0)), _PROBE
        return bool(self._rate < _NEAR)

    def _factorise(self, matrix: Sparse) -> None:
        self._rate, self._spent, ranks = 0.0, 0, self.jacobian.slots.ranks
        self._symmetric = self._symmetric and is_symmetric(ranks, matrix)
        matrix.mat.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
        while True:
            choice = self._choices[0]
            if suits(choice, ranks, matrix, self._symmetric):
                self.is_lean = is_lean(choice)
                self._worth = worth(choice, self._dimension) if self._lags else 0
                if self._factors is None:
                    self._factors = Factorisation(matrix.mat, choice, self._prefix)
                if self._factors.set_up():
                    return
            self._release()
            if len(self._choices) == 1:
                raise EvaluationError("the Jacobian of a state equation is singular")
            del self._choices[0]

    def solve(
        self,
        rhs: Array,
        transpose: bool = False,
        accuracy: float | None = REFINED,
        guess: Array | None = None,
    ) -> Array:
        assert self.matrix is not None
        if self._spent > self._worth:
            self._factorise(self.matrix)
        solution = self.approximate(rhs, transpose)
        if self._rate <= (accuracy := accuracy or REFINED):
            return solution
        ranks, rate = self.jacobian.slots.ranks, self._rate
        size = last = np.sqrt(ranks.dot(solution, solution))
        while rate * last > accuracy * size:
            correction = self.approximate(rhs - self.apply(solution, transpose), transpose)
            change, self._spent = np.sqrt(ranks.dot(correction, correction)), self._spent + 1
            solution, rate, last = solution + correction, max(change / last, self._rate), change
            if not rate < np.sqrt(_NEAR):  # the probe has missed a mode
                self._factorise(self.matrix)
                return self.approximate(rhs, transpose)
        return solution

    def approximate(self, rhs: Array, transpose: bool) -> Array:
        assert self._factors is not None
        return self._factors.solve(rhs, transpose and not self._symmetric)

    def _release(self) -> None:
        if self._factors is not None:
            self._factors.close()
        self._factors, self._worth = None, 0

    def discard(self) -> None:
        super().discard()
        self._spent = self._worth + 1

    def close(self) -> None:
        self._release()
        self.arrays = None
