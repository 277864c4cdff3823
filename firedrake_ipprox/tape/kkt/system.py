"""The linearised model that every preconditioner is built from."""

from __future__ import annotations

from firedrake_ipprox.core.problem.block_diagonal import BlockDiagonal

from ..evaluation.graph.node import MatrixNode
from ..evaluation.graph.variables import Variable
from ..evaluation.nodes.solve import SolveNode
from .block_matrix import Block, sigma_blocks
from .substitution import Maps, chained_maps, substituted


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
    ) -> None:
        self.nodes, self.controls, self.quantities = nodes, controls, quantities
        self.prefix, self.ranks = prefix, controls[0].ranks
        self.solves = [node for node in nodes if isinstance(node, SolveNode)]
        self.fields = [control for control in controls if not control.scalar]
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

    def condensed(self, sigma: BlockDiagonal) -> list[Block]:
        """What the curvature ``sigma`` of the quantities is on the controls, through ``direct``."""
        if not self.direct:
            return []
        maps: dict[Variable, Maps] = {control: {control: None} for control in self.fields}
        for node in self._to_direct:
            maps[node.output] = chained_maps(node, maps)
        own = (b for b in sigma_blocks(self.quantities, sigma) if b[0][0] in self.direct)
        return [each for block in own for each in substituted(block, maps)]
