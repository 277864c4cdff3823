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
from .packages import choices, is_lean, suits


class DirectSolver(JacobianSolver):
    """One factorisation for all solves at a point; Cholesky where the matrix allows."""

    def __init__(self, jacobian: Compiled, setup: SolverSetup, role: str = "state_") -> None:
        super().__init__(jacobian, setup)
        self._prefix = setup.prefix + role
        self._factors: Factorisation | None = None
        space = jacobian.form.arguments()[0].function_space()
        self._symmetric = True
        self._choices = choices(setup, jacobian.slots.ranks, dimension(space))

    def _update(self, arrays: Sequence[Array]) -> None:
        matrix = self.jacobian.assemble(arrays, self.matrix)
        assert isinstance(matrix, Sparse)
        self.matrix = matrix
        self._factorise(matrix)

    def _factorise(self, matrix: Sparse) -> None:
        if not np.isfinite(matrix.mat.norm(PETSc.NormType.FROBENIUS)):
            raise EvaluationError("the Jacobian of a state equation is NaN or infinite")
        ranks = self.jacobian.slots.ranks
        self._symmetric = self._symmetric and is_symmetric(ranks, matrix)
        matrix.mat.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
        while True:
            choice = self._choices[0]
            if suits(choice, ranks, matrix, self._symmetric):
                self.is_lean = is_lean(choice)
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
        return self.approximate(rhs, transpose)

    def approximate(self, rhs: Array, transpose: bool) -> Array:
        assert self._factors is not None
        return self._factors.solve(rhs, transpose and not self._symmetric)

    def _release(self) -> None:
        if self._factors is not None:
            self._factors.close()
        self._factors = None

    def close(self) -> None:
        self._release()
        self.arrays = None
