"""A symmetric PETSc matrix that is put together from blocks between variables."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import coo_array

from firedrake_ipprox.core.problem.block_diagonal import BlockDiagonal
from firedrake_ipprox.core.problem.ranks import Array, Ranks

from ..evaluation.graph.ensemble import Team
from ..evaluation.graph.node import MatrixNode
from ..evaluation.graph.operators import Entries, Stacking, joined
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


def of_all_members(team: Team, controls: list[Variable], blocks: list[Block]) -> list[Block]:
    """The sum of each member's ``blocks``, which are in their common ``controls``."""
    if not team.shares_control:
        return blocks
    own: dict[tuple[int, int], list[Entries]] = {}
    for (row, _), (column, _), entries in blocks:
        own.setdefault((controls.index(row), controls.index(column)), []).append(entries)
    total = team.merged(_added(own, {}), _added)
    return [((controls[i], False), (controls[j], False), e) for (i, j), (e,) in total.items()]


def _added(a: dict[Any, list[Entries]], b: dict[Any, list[Entries]]) -> dict[Any, list[Entries]]:
    """Each entry once, so that the sum does not grow with the number of members."""
    total = {}
    for key in sorted(a | b):
        rows, columns, values = joined(a.get(key, []) + b.get(key, []))
        shape = rows.max(initial=0) + 1, columns.max(initial=0) + 1
        (matrix := coo_array((values, (rows, columns)), shape)).sum_duplicates()
        total[key] = [(matrix.row, matrix.col, matrix.data)]
    return total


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
    With a ``team``, it is the sum of all members' blocks. The first member has the rows of the
    ``shared`` variables, and each has those of its others.
    """

    def __init__(
        self,
        controls: list[Variable],
        paired: Sequence[Variable] = (),
        team: Team | None = None,
        shared: Sequence[Variable] = (),
    ) -> None:
        self.controls, self.paired, self.shared = controls, paired, shared
        self.team = team or Team(controls[0].ranks)
        self.ranks = self.team.everyone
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
            held = self.mat.getOwnershipRange()[0] + self.control_rows[~self.held(free)]
            self.mat.zeroRowsColumns(held.astype(PETSc.IntType))
        self.mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return new

    def held(self, vector: Array) -> Array:
        """The entries of a ``vector`` like the control that this rank has rows for."""
        return vector[: len(self.control_rows)]

    def _allocate(self, blocks: list[Block]) -> None:
        self.close()
        used = dict.fromkeys(unknown for block in blocks for unknown in block[:2])
        # The shared ones come in the same places on all members.
        shared = [(v, adjoint) for v in self.shared for adjoint in (False, True)]
        unknowns = [(control, False) for control in self.controls]
        unknowns = list(dict.fromkeys([*unknowns, *filter(used.__contains__, shared), *used]))
        pairs = {variable: k for k, variable in enumerate(self.paired)}
        singles = {u: k for k, u in enumerate(u for u in unknowns if u[0] not in pairs)}

        def rows_of(variable: Variable) -> int:
            return 0 if self.team.member and variable in self.shared else variable.size

        sizes = [rows_of(variable) for variable, _ in singles] + [2 * rows_of(v) for v in pairs]
        stacking = Stacking(self.controls[0].ranks, sizes, self.ranks)
        first = self.team.of_first(stacking)
        self.size, self.single = sum(sizes), sum(sizes[: len(singles)])

        def number(unknown: Unknown, indices: Array) -> Array:
            numbers = first if unknown[0] in self.shared else stacking
            if unknown in singles:
                return numbers.of(singles[unknown], indices)
            return numbers.of(len(singles) + pairs[unknown[0]], 2 * indices + unknown[1])

        def own_rows(unknowns: Iterable[Unknown]) -> Array:
            numbers = (number(u, u[0].offset + np.arange(rows_of(u[0]))) for u in unknowns)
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
