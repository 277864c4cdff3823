"""The linearised model that every preconditioner is built from."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from firedrake_ipprox.core.problem.protocol import EvaluationError, Sigma
from firedrake_ipprox.core.problem.ranks import T
from firedrake_ipprox.core.problem.storage import Storage

from ..evaluation.graph.ensemble import Team
from ..evaluation.graph.node import MatrixNode
from ..evaluation.graph.variables import Variable
from ..evaluation.nodes.measures import MeasureNode
from ..evaluation.nodes.solve import SolveNode
from .block_matrix import Block, curvature_blocks, diagonal_block, sigma_blocks
from .substitution import Maps, chained_maps, substituted

#: A field that depends on more unknowns, or a control of more solves, makes the system dense.
_MOST_NEIGHBOURS = 6


class System:
    """``nodes`` lead from ``controls`` to ``quantities``; ``prefix`` is for PETSc's options.

    The ``direct`` quantities follow from fields among the controls with no solve, as a gradient
    does. A curvature ``D`` on such a quantity ``L u`` is the sparse matrix ``L^T D L``.

    It is one member's part of the system of a ``team``. The members have the ``shared`` variables
    in common.
    """

    def __init__(
        self,
        nodes: list[MatrixNode],
        controls: list[Variable],
        quantities: list[Variable],
        prefix: str,
        storage: Storage,
        team: Team,
    ) -> None:
        self.team, self.everyone = team, team.everyone
        measures = [node.output for node in nodes if isinstance(node, MeasureNode) and node.team]
        self.shared = controls * team.shares_control + measures
        self.nodes, self.controls, self.quantities = nodes, controls, quantities
        self.prefix, self.ranks, self.storage = prefix, controls[0].ranks, storage
        self.solves = [node for node in nodes if isinstance(node, SolveNode)]
        self.fields = [control for control in controls if not control.scalar]
        self.moves_a_mesh = self.everyone.any(any(node.output.mesh for node in nodes))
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

    def agreed(self, action: Callable[[], T]) -> T:
        """As ``Team.agreed``. Whatever PETSc refuses in a preconditioner is a failure."""

        def attempt() -> T:
            try:
                return action()
            except PETSc.Error as error:
                raise EvaluationError(str(error)) from error

        return action() if self.team.alone else self.team.agreed(attempt)

    def control_blocks(self, sigma: Sigma) -> list[Block]:
        """This member's part of ``sigma.x``."""
        share, blocks = self.team.share, sigma_blocks(self.controls, sigma.x)
        return [(row, column, (i, j, share * values)) for row, column, (i, j, values) in blocks]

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
        counts = self.team.merged(np.array([*uses.values()]), np.add)
        widest = self.everyone.max([*map(len, behind.values()), *counts], 0)
        return self.everyone.any(counts) and widest <= _MOST_NEIGHBOURS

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
            *self.control_blocks(sigma),
            *(block for block in blocks if block[0] == block[1] and block[0] in scalars),
            *(each for block in blocks for each in substituted(block, maps)),
        ]
