"""The sparse all-at-once system of an assembled model, as an inverse reduced Hessian."""

from __future__ import annotations

from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..core.geometry import Array, Operator, Ranks
from .arrays import Variable
from .graph import MatrixNode
from .linear_solvers import Factorisation
from .operators import Entries, Selection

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

#: An unknown of the system: a variable, and whether its adjoint is meant.
Unknown = tuple[Variable, bool]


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
        self._pattern: Any = None
        self._factors: Factorisation | None = None

    def _blocks(self, diagonal: Array, stiffness: Array) -> list[tuple[Unknown, Unknown, Entries]]:
        """Each block once; those off the diagonal stand for their mirror images too."""
        blocks, kept = [], set(self.quantities)
        for variables, values in ((self.controls, diagonal), (self.quantities, stiffness)):
            pieces = np.split(values, np.cumsum([v.size for v in variables])[:-1])
            for variable, piece in zip(variables, pieces, strict=False):
                if variable.active:
                    rows, columns, _ = Selection.identity(self.ranks, variable.size).entries()
                    blocks.append(((variable, False), (variable, False), (rows, columns, piece)))
        for node in reversed(self.nodes):
            for row, column, operator, factor in node.curves:
                rows, columns, values = operator.entries()
                blocks.append(((row, False), (column, False), (rows, columns, factor * values)))
                kept.update((row, column))
            if node.output in kept:
                adjoint = (node.output, True)
                pivot = node.pivot() or Selection.identity(self.ranks, node.output.size)
                blocks.append((adjoint, (node.output, False), pivot.entries()))
                # In parallel, PETSc gives MUMPS nothing of a row without a diagonal entry.
                zeros = Selection.identity(self.ranks, node.output.size, 0.0).entries()
                blocks += [(unknown, unknown, zeros) for unknown in (adjoint, (node.output, False))]
                for source, operator in node.jacobians:
                    rows, columns, values = operator.entries()
                    blocks.append((adjoint, (source, False), (rows, columns, -values)))
                    kept.add(source)
        return blocks

    def _allocate(self, blocks: list[tuple[Unknown, Unknown, Entries]]) -> None:
        self.close()
        unknowns = [(control, False) for control in self.controls]
        unknowns = list(dict.fromkeys(unknowns + [u for block in blocks for u in block[:2]]))
        numbering = _Numbering(self.ranks, unknowns)
        rows, columns = [], []
        for row, column, (i, j, _) in blocks:
            i, j = numbering.of(row, i), numbering.of(column, j)
            rows += [i] if row == column else [i, j]
            columns += [j] if row == column else [j, i]
        self._size = numbering.size
        self._matrix = PETSc.Mat().create(comm=self.ranks.comm)
        self._matrix.setSizes([(self._size, None)] * 2)
        self._matrix.setType("aij")
        self._matrix.setPreallocationCOO(np.concatenate(rows), np.concatenate(columns))
        self._factors = Factorisation(self._matrix, _PARAMETERS, self.prefix + "kkt_")

    def factorise(self, diagonal: Array, stiffness: Array, free: Array) -> Operator | None:
        blocks = self._blocks(diagonal, stiffness)
        pattern = [(row, column, len(entries[2])) for row, column, entries in blocks]
        if self.ranks.any(pattern != self._pattern):
            self._allocate(blocks)
            self._pattern = pattern
        values = [e[2] for row, column, e in blocks for _ in range(1 if row == column else 2)]
        matrix, factors, size = self._matrix, self._factors, self._size
        matrix.setValuesCOO(np.concatenate(values), addv=PETSc.InsertMode.INSERT_VALUES)
        del blocks, values
        if self.ranks.any(~free):
            matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            held = matrix.getOwnershipRange()[0] + np.flatnonzero(~free)
            matrix.zeroRowsColumns(held.astype(PETSc.IntType))
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        assert factors is not None
        if not factors.set_up():
            self.close()
            return None

        def inverse(dual: Array) -> Array:
            return free * factors.solve(np.pad(free * dual, (0, size - len(dual))))[: len(dual)]

        return inverse

    def close(self) -> None:
        if self._factors is not None:
            self._factors.close()
            self._matrix.destroy()
        self._factors = self._pattern = None


class _Numbering:
    """Rows of the system: each rank holds its share of every unknown, in order."""

    def __init__(self, ranks: Ranks, unknowns: list[Unknown]) -> None:
        sizes = ranks.collect([variable.size for variable, _ in unknowns]).astype(PETSc.IntType)
        self.size = int(sizes[ranks.rank].sum())
        starts = (np.cumsum(sizes) - sizes.ravel()).reshape(sizes.shape)
        ends = np.cumsum(sizes, axis=0)
        self._tables = {
            u: (ends[:, k], starts[:, k] - ends[:, k] + sizes[:, k]) for k, u in enumerate(unknowns)
        }

    def of(self, unknown: Unknown, indices: Array) -> Array:
        ends, shifts = self._tables[unknown]
        return (indices + shifts[np.searchsorted(ends, indices, side="right")]).astype(
            PETSc.IntType
        )
