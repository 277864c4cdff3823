"""The inverse of the objective's direct curvature in each control, such as a mass matrix."""

from __future__ import annotations

import numpy as np

from ...core.problem.ranks import Array, Operator
from ..graph.node import MatrixNode
from ..graph.operators import Sparse
from ..graph.problem import split
from ..graph.variables import Variable
from ..solvers.linear import Factorisation
from .block_matrix import BlockMatrix, diagonal_block

#: A few Jacobi-preconditioned conjugate gradients invert a mass matrix well enough.
_PARAMETERS = {
    "ksp_type": "cg",
    "pc_type": "jacobi",
    "ksp_norm_type": "natural",
    "ksp_rtol": 1e-3**0.5,
    "ksp_atol": 0.0,
    "ksp_max_it": 50,
}
#: Direct curvature below this part of the whole is not what holds an entry.
_WEAK = 0.01


class ControlBlock:
    """The block of the Newton system that is left without the states."""

    def __init__(self, nodes: list[MatrixNode], controls: list[Variable], prefix: str) -> None:
        self.nodes, self.controls, self.prefix = nodes, controls, prefix
        self._matrix = BlockMatrix(controls)

    def inverse(self, diagonal: Array, floor: Array, free: Array) -> Operator:
        """Roughly that of the block plus ``diagonal``; ``floor`` stands in where both are weak."""
        curves: dict[Variable, list[tuple[float, Sparse]]] = {v: [] for v in self.controls}
        for row, column, operator, factor in (c for node in self.nodes for c in node.curves):
            if row is column and row in curves and isinstance(operator, Sparse):
                curves[row].append((factor, operator))
        blocks, totals = [], []
        pieces = (split(self.controls, array) for array in (diagonal, floor))
        for (control, terms), extra, least in zip(curves.items(), *pieces, strict=True):
            own = sum((factor * matrix.diagonal() for factor, matrix in terms), 0 * extra)
            extra = extra + np.where(own + extra < _WEAK * least, least, 0.0)
            totals.append(np.abs(own) + extra)
            convex, unknown = not control.ranks.any(own < 0), (control, False)
            blocks.append(diagonal_block(unknown, extra if convex else totals[-1]))
            for factor, matrix in terms if convex else ():
                rows, columns, values = matrix.entries()
                blocks.append((unknown, unknown, (rows, columns, factor * values)))
        jacobi = free / np.concatenate(totals)
        if len(blocks) == len(self.controls):
            return lambda dual: jacobi * dual
        if self._matrix.fill(blocks, free):
            self._solver = Factorisation(self._matrix.mat, _PARAMETERS, self.prefix + "control_")
        self._solver.set_up()

        def inverse(dual: Array) -> Array:
            primal = self._solver.solve(free * dual)
            # An indefinite block ends the iteration, perhaps before it has moved.
            return primal if self._matrix.ranks.dot(primal, dual) > 0 else jacobi * dual

        return inverse

    def close(self) -> None:
        self._matrix.close()
