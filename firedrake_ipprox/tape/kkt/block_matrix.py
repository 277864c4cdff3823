"""A symmetric PETSc matrix that is put together from blocks between variables."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from firedrake_ipprox.core.problem.block_diagonal import BlockDiagonal
from firedrake_ipprox.core.problem.ranks import Array, Ranks

from ..evaluation.graph.node import MatrixNode
from ..evaluation.graph.operators import Entries, Stacking
from ..evaluation.graph.variables import Variable

#: An unknown of a system: a variable, and whether its adjoint is meant.
Unknown = tuple[Variable, bool]
#: A block off the diagonal stands for its mirror image too.
Block = tuple[Unknown, Unknown, Entries]

#: Lumping is sound if the row sums are at least this part of the absolute ones.
_LUMPABLE = 0.2


def diagonal_block(unknown: Unknown, values: Array) -> Block:
    rows = unknown[0].offset + np.arange(len(values))
    return unknown, unknown, (rows, rows, values)


def sigma_blocks(variables: Sequence[Variable], sigma: BlockDiagonal) -> list[Block]:
    """One for each of the ``variables``, on whose entries ``sigma`` acts."""
    blocks, start = list[Block](), 0
    for variable in variables:
        rows, columns, values = sigma.entries(start, variable.size)
        unknown, start, offset = (variable, False), start + variable.size, variable.offset
        blocks.append((unknown, unknown, (rows + offset, columns + offset, values)))
    return blocks


def curvature_blocks(nodes: Sequence[MatrixNode]) -> list[Block]:
    """The second derivatives of the Lagrangian."""
    blocks: list[Block] = []
    for row, column, operator, factor in (curve for node in nodes for curve in node.curves):
        rows, columns, values = operator.entries()
        blocks.append(((row, False), (column, False), (rows, columns, factor * values)))
    return blocks


def own_blocks(variables: Sequence[Variable], blocks: Iterable[Block]) -> list[list[Block]]:
    """For each variable, those of ``blocks`` that are in it alone."""
    found: dict[Unknown, list[Block]] = {(variable, False): [] for variable in variables}
    for block in blocks:
        if block[0] == block[1] and block[0] in found:
            found[block[0]].append(block)
    return list(found.values())


def not_lumpable(ranks: Ranks, sums: Sequence[Sequence[Block]]) -> Array:
    """For each sum of blocks, whether it is like a Laplacian and not like a mass matrix."""
    totals = np.zeros((len(sums), 2))
    for total, blocks in zip(totals, sums, strict=True):
        for *_, (rows, _, values) in blocks:
            row_sums = np.bincount(rows - rows.min(initial=rows.max(initial=0)), values)
            total += np.abs(row_sums).sum(), np.abs(values).sum()
    signed, absolute = ranks.add(totals).T
    return signed < _LUMPABLE * absolute


class BlockMatrix:
    """On each rank, ``mat`` has the ``controls`` first and the ``paired`` variables last.

    Those alternate with their adjoints, entry by entry. The storage is kept between fills.
    """

    def __init__(self, controls: list[Variable], paired: Sequence[Variable] = ()) -> None:
        self.controls, self.paired, self.ranks = controls, paired, controls[0].ranks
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
            held = self.mat.getOwnershipRange()[0] + self.control_rows[~free]
            self.mat.zeroRowsColumns(held.astype(PETSc.IntType))
        self.mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return new

    def _allocate(self, blocks: list[Block]) -> None:
        self.close()
        unknowns = [(control, False) for control in self.controls]
        unknowns = list(dict.fromkeys(unknowns + [u for block in blocks for u in block[:2]]))
        pairs = {variable: k for k, variable in enumerate(self.paired)}
        singles = {u: k for k, u in enumerate(u for u in unknowns if u[0] not in pairs)}
        sizes = [variable.size for variable, _ in singles] + [2 * v.size for v in pairs]
        stacking = Stacking(self.ranks, sizes)
        self.size, self.single = sum(sizes), sum(sizes[: len(singles)])

        def number(unknown: Unknown, indices: Array) -> Array:
            if unknown in singles:
                return stacking.of(singles[unknown], indices)
            return stacking.of(len(singles) + pairs[unknown[0]], 2 * indices + unknown[1])

        def own_rows(unknowns: Iterable[Unknown]) -> Array:
            numbers = (number(u, u[0].offset + np.arange(u[0].size)) for u in unknowns)
            return np.concatenate([np.empty(0, int), *numbers]) - stacking.start

        #: This rank's rows for the controls.
        self.control_rows = own_rows((control, False) for control in self.controls)
        states = [variable for variable in self.paired if variable not in self.controls]
        #: Those of the other paired variables, and then of their adjoints.
        self.paired_rows = own_rows((v, adjoint) for adjoint in (False, True) for v in states)
        rows, columns = [], []
        for row, column, (i, j, _) in blocks:
            i, j = number(row, i), number(column, j)
            rows += [i] if row == column else [i, j]
            columns += [j] if row == column else [j, i]
        self.mat = PETSc.Mat().create(comm=self.ranks.comm)
        self.mat.setSizes([(self.size, None)] * 2)
        self.mat.setType("aij")
        self.mat.setPreallocationCOO(np.concatenate(rows), np.concatenate(columns))

    def close(self) -> None:
        if self.mat is not None:
            self.mat.destroy()
        self.mat = self._pattern = None
