"""The inverse of the objective's direct curvature in each control, such as a mass matrix."""

from __future__ import annotations

from functools import partial

import numpy as np
from firedrake.petsc import PETSc

from firedrake_ipprox.core.problem.protocol import Sigma
from firedrake_ipprox.core.problem.ranks import Array, Operator

from ..evaluation.graph.operators import Sparse
from ..evaluation.graph.problem import split
from ..evaluation.graph.variables import Variable
from ..evaluation.solvers.linear import Factorisation, cholesky
from .block_matrix import BlockMatrix, sigma_blocks
from .system import System
from .work import factorisation

#: A few Jacobi-preconditioned conjugate gradients invert a mass matrix well enough.
_PARAMETERS = {
    "ksp_type": "cg",
    "pc_type": "jacobi",
    "ksp_norm_type": "natural",
    "ksp_rtol": 1e-3**0.5,
    "ksp_atol": 0.0,
    "ksp_max_it": 50,
}
#: With a norm of a gradient it is factorised, or else they get algebraic multigrid.
_LARGE = _PARAMETERS | {"pc_type": "gamg", "ksp_rtol": 1e-3}
#: The limit on a rank, in bytes of the KKT factors, which are about five times larger.
_FACTOR_BYTES = 1e10
#: This part of the diagonal keeps a factorisation from meeting round-off as a pivot.
_ROUND_OFF = 1e-14
#: Direct curvature below this part of the whole is not what holds an entry.
_WEAK = 0.01


class ControlBlock:
    """The block of the Newton system that is left without the states."""

    def __init__(self, system: System) -> None:
        self.system, self.ranks = system, system.ranks
        self._matrix = BlockMatrix(system.controls)
        self._prefix, self._parameters = system.prefix + "control_", _PARAMETERS
        if system.direct.difference(system.controls):
            size = factorisation(system.fields)[1] / self.ranks.size
            self._parameters = cholesky(self.ranks) if size < _FACTOR_BYTES else _LARGE

    def _curvatures(self) -> dict[Variable, list[tuple[float, Sparse]]]:
        """The sparse second derivatives in each control alone, with their factors."""
        curves: dict[Variable, list[tuple[float, Sparse]]] = {v: [] for v in self.system.controls}
        for node in self.system.nodes:
            for row, column, operator, factor in node.curves:
                if row is column and row in curves and isinstance(operator, Sparse):
                    curves[row].append((factor, operator))
        return curves

    def inverse(self, sigma: Sigma, floor: Array | None, free: Array) -> Operator:
        """See :meth:`Problem.preconditioner`. ``floor`` stands in where all else is weak."""
        controls, blocks, extras = self.system.controls, [], []
        curves = {} if floor is None else self._curvatures()
        floors = split(controls, 0 * free if floor is None else floor)
        pieces = zip(controls, split(controls, sigma.x.diagonal), floors, strict=True)
        for control, given, least in pieces:
            terms = curves.get(control, [])
            direct = sum((factor * matrix.diagonal() for factor, matrix in terms), 0 * given)
            extra = np.where(direct + given < _WEAK * least, least, 0.0)
            convex, unknown = not control.ranks.any(direct < 0), (control, False)
            extras.append(extra if convex else extra + np.abs(direct))
            for factor, matrix in terms if convex else ():
                rows, columns, values = matrix.entries()
                blocks.append((unknown, unknown, (rows, columns, factor * values)))
        if self.system.direct:
            blocks += self.system.condensed(sigma_blocks(self.system.quantities, sigma.c))
        total = sigma.x + np.concatenate(extras)
        if not (blocks or total.blocks):
            return partial(np.multiply, free / total.diagonal)
        blocks += sigma_blocks(controls, total)
        if self._matrix.fill(blocks, free):
            self._solver = Factorisation(self._matrix.mat, self._parameters, self._prefix)
        diagonal = self._matrix.mat.getDiagonal()
        diagonal.scale(1 + _ROUND_OFF)
        self._matrix.mat.setDiagonal(diagonal)
        jacobi = free / np.abs(diagonal.array_r)
        if not self._solver.set_up():
            return lambda dual: jacobi * dual

        @PETSc.Log.EventDecorator("ipprox preconditioner solve")
        def inverse(dual: Array) -> Array:
            primal = self._solver.solve(free * dual)
            # An indefinite block ends the iteration, perhaps before it has moved.
            return primal if self.ranks.dot(primal, dual) > 0 else jacobi * dual

        return inverse

    def close(self) -> None:
        self._matrix.close()
