"""The linearised model that every preconditioner is built from."""

from __future__ import annotations

import numpy as np

from firedrake_ipprox.core.problem.protocol import Sigma
from firedrake_ipprox.core.problem.storage import Storage

from ..evaluation.graph.node import MatrixNode
from ..evaluation.graph.variables import Variable
from ..evaluation.nodes.solve import SolveNode
from .block_matrix import Block, curvature_blocks, diagonal_block, sigma_blocks
from .substitution import Maps, chained_maps, substituted

#: A field that depends on more unknowns, or a control of more solves, makes the system dense.
_MOST_NEIGHBOURS = 6


class System:
    """``nodes`` lead from ``controls`` to ``quantities``; ``prefix`` is for PETSc's options.

    The ``direct`` quantities follow from fields among the controls with no solve, as a gradient
    does. A curvature ``D`` on such a quantity ``L u`` is the sparse matrix ``L^T D L``.
    """

    def __init__(
        self,
        nodes: list[MatrixNode],
        controls: list[Variable],
        quantities: list[Variable],
        prefix: str,
        storage: Storage,
    ) -> None:
        self.nodes, self.controls, self.quantities = nodes, controls, quantities
        self.prefix, self.ranks, self.storage = prefix, controls[0].ranks, storage
        self.solves = [node for node in nodes if isinstance(node, SolveNode)]
        self.fields = [control for control in controls if not control.scalar]
        self.moves_a_mesh = any(node.output.mesh for node in nodes)
        reached, explicit = set(self.fields), []
        for node in nodes:
            sources = {source for source in node.inputs if source.active}
            sparse = not (isinstance(node, SolveNode) or node.output.scalar)
            if sparse and sources and sources <= reached:
                reached.add(node.output)
                explicit.append(node)
        self.direct = reached.intersection(quantities)
        wanted, self._to_direct = set(self.direct), list[MatrixNode]()
        for node in reversed(explicit):
            if node.output in wanted:
                wanted.update(node.inputs)
                self._to_direct.insert(0, node)

    def condensed(self, blocks: list[Block]) -> list[Block]:
        """What those of the quantities' ``blocks`` that are ``direct`` are on the controls."""
        if not self.direct:
            return []
        maps: dict[Variable, Maps] = {control: {control: None} for control in self.fields}
        for node in self._to_direct:
            maps[node.output] = chained_maps(node, maps)
        own = (block for block in blocks if block[0][0] in self.direct)
        return [each for block in own for each in substituted(block, maps)]

    def is_sparse(self) -> bool:
        """Whether substitution, and then the elimination of the controls, leave a sparse system."""
        behind: dict[Variable, set[Variable]] = {v: {v} for v in self.fields}
        uses = dict.fromkeys(behind, 0)
        for node in self.nodes:
            sources = set().union(*(behind.get(source, ()) for source in node.inputs))
            if isinstance(node, SolveNode):
                uses |= {source: uses[source] + 1 for source in sources if source in uses}
                sources = {node.output}
            if not node.output.scalar:
                behind[node.output] = sources
        widest = max([*map(len, behind.values()), *uses.values()], default=0)
        return any(uses.values()) and widest <= _MOST_NEIGHBOURS

    def reduced_blocks(self, sigma: Sigma) -> list[Block]:
        """The blocks in controls, solved states and their adjoints. ``sigma.x`` comes first.

        Scalars couple everything with everything, but are few, and are left out.
        """
        nodes, controls, quantities = self.nodes, self.controls, self.quantities
        maps: dict[Variable, Maps] = {v: {v: None} for v in self.fields}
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
