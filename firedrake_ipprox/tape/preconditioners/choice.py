"""What a model with assembled derivatives can do beyond sweeps: precondition."""

from __future__ import annotations

from ...core.options import Options
from ...core.problem.ranks import Array, Operator
from ..graph.memory import opened
from ..graph.node import MatrixNode
from ..graph.problem import GraphProblem
from ..nodes.solve import SolveNode
from ..solvers.linear import has_package
from .control_block import ControlBlock
from .kkt import KKTSystem

_KKT_BYTES = 4e9


class AssembledProblem(GraphProblem):
    """A graph whose solves keep their operators."""

    def configure(self, options: Options) -> None:
        self._matrices = [n for n in self.nodes if isinstance(n, MatrixNode) and n.keeps]
        self.solves = [node for node in self._matrices if isinstance(node, SolveNode)]
        read = all(isinstance(node, MatrixNode) for node in opened(self.nodes))
        self.trusted = not self.team.everyone.any(not read) and self.team.additive
        self._kkt = KKTSystem(
            self._matrices, self.controls, self.quantities, options.options_prefix
        )
        self._controls = ControlBlock(self._matrices, self.controls, options.options_prefix)
        self._cost = None
        whole = len(self._matrices) == len(self.nodes) and options.model != "tape"
        direct = all(node.equation.setting.setup.direct for node in self.solves)
        if whole and direct and self.team.alone and has_package("mumps"):
            cost, memory = self._estimate()
            affordable = options.kkt == "always" or memory < _KKT_BYTES * self.ranks.size
            self._cost = cost if affordable else None

    def _estimate(self) -> tuple[int, float]:
        """The KKT factors' cost in Hessian actions and in bytes, from the largest separator."""
        fields = [node.output for node in self.solves] or [v for v in self.controls if not v.scalar]
        if not fields:
            return 20, 0.0
        dimension = max(part.mesh().topological_dimension for v in fields for part in v.space)
        dimension = max(dimension + (len(fields) > 4), 1)
        size = sum(v.space.dim() for v in fields)
        separator = size ** (1 - 1 / dimension)
        if dimension <= 2:
            return int(30 + separator / 4), 5e3 * size
        return int(30 + separator), 500 * separator**2

    def factorisation_cost(self) -> int | None:
        return self._cost

    def factorise(self, diagonal: Array, stiffness: Array, free: Array) -> Operator | None:
        self._linearise()
        inverse = self._kkt.factorise(diagonal, stiffness, free)
        if inverse is None:  # it would fail as dearly at the next step
            self._cost = None
        return inverse

    def preconditioner(self, diagonal: Array, floor: Array, free: Array) -> Operator | None:
        """Inverts the objective's direct curvature in each control, such as a mass matrix."""
        if not self.team.alone:
            return None
        self._linearise()
        return self._controls.inverse(diagonal, floor, free)

    def close(self) -> None:
        super().close()
        self._kkt.close()
        self._controls.close()
