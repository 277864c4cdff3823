"""The Newton system in controls, solved states and their adjoints alone.

An explicit node's output is a sparse map of those, and is replaced by it. Scalars couple
everything with everything, but are few: they are left to the conjugate gradients.
"""

from __future__ import annotations

from itertools import combinations_with_replacement, product

import numpy as np
from firedrake.petsc import PETSc

from firedrake_ipprox.core.problem.protocol import Sigma

from ..evaluation.graph.node import MatrixNode
from ..evaluation.graph.operators import Entries, Sparse, from_entries
from ..evaluation.graph.variables import Variable
from ..evaluation.nodes.solve import SolveNode
from .block_matrix import Block, Unknown, curvature_blocks, diagonal_block, sigma_blocks

#: A field's change from those of the unknowns that it depends on; ``None`` is the identity.
Maps = dict[Variable, PETSc.Mat | None]

#: A field that depends on more unknowns, or a control of more solves, makes the system dense.
_MOST_NEIGHBOURS = 6


def is_sparse(nodes: list[MatrixNode], controls: list[Variable]) -> bool:
    """Whether substitution, and then the elimination of the controls, leave a sparse system."""
    behind: dict[Variable, set[Variable]] = {v: {v} for v in controls if not v.scalar}
    uses = dict.fromkeys(behind, 0)
    for node in nodes:
        sources = set().union(*(behind.get(source, ()) for source in node.inputs))
        if isinstance(node, SolveNode):
            uses |= {source: uses[source] + 1 for source in sources if source in uses}
            sources = {node.output}
        if not node.output.scalar:
            behind[node.output] = sources
    widest = max([*map(len, behind.values()), *uses.values()], default=0)
    return any(uses.values()) and widest <= _MOST_NEIGHBOURS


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


def reduced_blocks(
    nodes: list[MatrixNode],
    controls: list[Variable],
    quantities: list[Variable],
    sigma: Sigma,
) -> list[Block]:
    """The blocks of the system. Those of ``sigma.x`` come first."""
    maps: dict[Variable, Maps] = {v: {v: None} for v in controls if not v.scalar}
    blocks = [block for block in sigma_blocks(quantities, sigma.c) if block[0][0].active]
    blocks += curvature_blocks(nodes)
    felt = {unknown[0] for block in blocks for unknown in block[:2]}
    for node in reversed(nodes):
        if isinstance(node, SolveNode) or node.output in felt and not node.output.scalar:
            felt.update(node.inputs)
    for node in nodes:
        state, adjoint = (node.output, False), (node.output, True)
        if isinstance(node, SolveNode):
            maps[node.output] = {node.output: None}
            blocks += [diagonal_block(u, np.zeros(node.output.size)) for u in (state, adjoint)]
            blocks.append((adjoint, state, node.pivot().entries()))
            for source, operator in node.jacobians:
                if not source.scalar:
                    rows, columns, values = operator.entries()
                    blocks.append((adjoint, (source, False), (rows, columns, -values)))
        elif node.output in felt and not node.output.scalar:
            maps[node.output] = chained_maps(node, maps)
    scalars = {(v, False) for v in controls if v.scalar}
    return [
        *sigma_blocks(controls, sigma.x),
        *(block for block in blocks if block[0] == block[1] and block[0] in scalars),
        *(each for block in blocks for each in substituted(block, maps)),
    ]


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
