"""Replacing the output of an explicit node by its sparse map of the unknowns."""

from __future__ import annotations

from itertools import combinations_with_replacement, product

from firedrake.petsc import PETSc

from ..evaluation.graph.node import MatrixNode
from ..evaluation.graph.operators import Entries, Sparse, from_entries
from ..evaluation.graph.variables import Variable
from .block_matrix import Block, Unknown

#: A field's change from those of the unknowns that it depends on; ``None`` is the identity.
Maps = dict[Variable, PETSc.Mat | None]


def _matrix(row: Variable, column: Variable, entries: Entries) -> PETSc.Mat:
    return from_entries(row.ranks, (row.size, column.size), entries)


def _times(matrix: PETSc.Mat, right: PETSc.Mat | None) -> PETSc.Mat:
    return matrix if right is None else matrix.matMult(right)


def substituted(block: Block, maps: dict[Variable, Maps]) -> list[Block]:
    """What ``block`` is on the unknowns that its variables follow from."""
    row, column, entries = block
    left, right = ({u[0]: None} if u[1] else maps.get(u[0], {}) for u in (row, column))
    if row[0] in left and column[0] in right:
        return [block]
    blocks: list[Block] = []
    matrix = _matrix(row[0], column[0], entries) if left and right else None
    for a, b in combinations_with_replacement(left, 2) if row == column else product(left, right):
        image, factor = _times(matrix, right[b]), left[a]
        first: Unknown = (a, row[1])
        found = Sparse(image if factor is None else factor.transposeMatMult(image)).entries()
        blocks.append((first, (b, False), found))
        if row != column and first == (b, False):  # the mirror image falls on the same block
            blocks.append((first, first, (found[1], found[0], found[2])))
    return blocks


def chained_maps(node: MatrixNode, maps: dict[Variable, Maps]) -> Maps:
    """Those of the output of an explicit ``node``, from the ``maps`` of its inputs."""
    chained: Maps = {}
    for source, operator in node.jacobians:
        if maps.get(source):
            matrix = _matrix(node.output, source, operator.entries())
            for unknown, inner in maps[source].items():
                term = _times(matrix, inner)
                chained[unknown] = chained[unknown] + term if unknown in chained else term
    return chained
