"""A symmetric PETSc matrix that is put together from blocks between variables."""

from __future__ import annotations

from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ...core.problem.ranks import Array, Ranks
from ..graph.operators import Entries, Selection
from ..graph.variables import Variable

#: An unknown of a system: a variable, and whether its adjoint is meant.
Unknown = tuple[Variable, bool]
#: A block off the diagonal stands for its mirror image too.
Block = tuple[Unknown, Unknown, Entries]


def diagonal_block(unknown: Unknown, values: Array) -> Block:
    rows, columns, _ = Selection.identity(unknown[0].ranks, len(values)).entries()
    return unknown, unknown, (rows, columns, values)


class BlockMatrix:
    """``mat`` has the ``controls`` first among the rows of each rank, and keeps its storage."""

    def __init__(self, controls: list[Variable]) -> None:
        self.controls, self.ranks = controls, controls[0].ranks
        self.mat: PETSc.Mat = None
        self._pattern: list[Any] | None = None

    def fill(self, blocks: list[Block], free: Array) -> bool:
        """Set the entries, with identity rows for controls that are not ``free``.

        Returns whether ``mat`` is a new object.
        """
        pattern = [(row, column, len(entries[2])) for row, column, entries in blocks]
        new = self.ranks.any(pattern != self._pattern)
        if new:
            self._allocate(blocks)
            self._pattern = pattern
        values = [e[2] for row, column, e in blocks for _ in range(1 if row == column else 2)]
        self.mat.setValuesCOO(np.concatenate(values), addv=PETSc.InsertMode.INSERT_VALUES)
        if self.ranks.any(~free):
            self.mat.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            held = self.mat.getOwnershipRange()[0] + np.flatnonzero(~free)
            self.mat.zeroRowsColumns(held.astype(PETSc.IntType))
        self.mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return new

    def _allocate(self, blocks: list[Block]) -> None:
        self.close()
        unknowns = [(control, False) for control in self.controls]
        unknowns = list(dict.fromkeys(unknowns + [u for block in blocks for u in block[:2]]))
        numbering = _Numbering(self.ranks, unknowns)
        rows, columns = [], []
        for row, column, (i, j, _) in blocks:
            i, j = numbering.of(row, i), numbering.of(column, j)
            rows += [i] if row == column else [i, j]
            columns += [j] if row == column else [j, i]
        self.size = numbering.size
        self.mat = PETSc.Mat().create(comm=self.ranks.comm)
        self.mat.setSizes([(self.size, None)] * 2)
        self.mat.setType("aij")
        self.mat.setPreallocationCOO(np.concatenate(rows), np.concatenate(columns))

    def close(self) -> None:
        if self.mat is not None:
            self.mat.destroy()
        self.mat = self._pattern = None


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
