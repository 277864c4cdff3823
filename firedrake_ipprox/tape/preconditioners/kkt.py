"""The sparse all-at-once system of an assembled model, as an inverse reduced Hessian."""

from __future__ import annotations

import numpy as np

from ...core.problem.ranks import Array, Operator
from ..graph.node import MatrixNode
from ..graph.operators import Selection
from ..graph.problem import split
from ..graph.variables import Variable
from ..solvers.linear import Factorisation
from .block_matrix import Block, BlockMatrix, diagonal_block

# The weighted matching that MUMPS would start with costs twenty factorisations here.
# Tiny pivots are replaced, not delayed: the zero blocks of a saddle-point state would
# otherwise multiply the fill, and the factors are only a preconditioner.
_PARAMETERS = {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_6": 0,
    "mat_mumps_icntl_7": 2,
    "mat_mumps_icntl_8": 8,
    "mat_mumps_icntl_12": 1,
    "mat_mumps_icntl_14": 100,
    "mat_mumps_cntl_1": 1e-3,
    "mat_mumps_cntl_4": 1e-11,
}


class KKTSystem:
    """``[[H + D, C^T], [C, 0]]`` in controls, states and adjoints; ``C`` holds the equations.

    Variables that no curvature and no constraint depends on are left out, such as
    the terms of an objective that is their plain sum.
    """

    def __init__(
        self,
        nodes: list[MatrixNode],
        controls: list[Variable],
        quantities: list[Variable],
        prefix: str,
    ) -> None:
        self.nodes, self.controls, self.quantities = nodes, controls, quantities
        self.prefix, self.ranks = prefix, controls[0].ranks
        self._matrix = BlockMatrix(controls)
        self._factors: Factorisation | None = None

    def _blocks(self, diagonal: Array, stiffness: Array) -> list[Block]:
        blocks, kept = [], set(self.quantities)
        for variables, values in ((self.controls, diagonal), (self.quantities, stiffness)):
            pieces = zip(variables, split(variables, values), strict=True)
            blocks += [diagonal_block((v, False), piece) for v, piece in pieces if v.active]
        for node in reversed(self.nodes):
            for row, column, operator, factor in node.curves:
                rows, columns, values = operator.entries()
                blocks.append(((row, False), (column, False), (rows, columns, factor * values)))
                kept.update((row, column))
            if node.output in kept:
                own, adjoint = (node.output, False), (node.output, True)
                pivot = node.pivot() or Selection.identity(self.ranks, node.output.size)
                blocks.append((adjoint, own, pivot.entries()))
                # In parallel, PETSc gives MUMPS nothing of a row without a diagonal entry.
                blocks += [diagonal_block(u, np.zeros(node.output.size)) for u in (adjoint, own)]
                for source, operator in node.jacobians:
                    rows, columns, values = operator.entries()
                    blocks.append((adjoint, (source, False), (rows, columns, -values)))
                    kept.add(source)
        return blocks

    def factorise(self, diagonal: Array, stiffness: Array, free: Array) -> Operator | None:
        if self._matrix.fill(self._blocks(diagonal, stiffness), free) or self._factors is None:
            if self._factors is not None:
                self._factors.close()
            self._factors = Factorisation(self._matrix.mat, _PARAMETERS, self.prefix + "kkt_")
        factors, size = self._factors, self._matrix.size
        if not factors.set_up():
            self.close()
            return None

        def inverse(dual: Array) -> Array:
            return free * factors.solve(np.pad(free * dual, (0, size - len(dual))))[: len(dual)]

        return inverse

    def close(self) -> None:
        if self._factors is not None:
            self._factors.close()
        self._factors = None
        self._matrix.close()
