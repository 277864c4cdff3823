"""What the ways of solving a Newton step cost, from sizes and iteration counts.

The unit is the use of one matrix entry, about a nanosecond. Clocks would give each rank, and each
run, a choice of its own. The factors were measured with MUMPS and CHOLMOD on linear elements.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..evaluation.graph.ensemble import Team
from ..evaluation.graph.variables import Variable, dimension
from ..evaluation.nodes.solve import SolveNode
from .system import System

#: What Python adds: to a node in a pair of sweeps, and to an assembly or an iterative solve.
_CALL, _FIREDRAKE_CALL = 1e4, 3e5
#: In products with a state's matrix: the rest of those sweeps, one pass of the user's
#: preconditioner, an assembly, and the set-up of the user's solver.
_SWEEPS, _PASS, _ASSEMBLY, _SET_UP = 7, 10, 100, 250
#: In products with the control's mass matrix: its block, the low-rank model and the directions.
_CONTROL = 10
#: The same three in back-solves with that block, if it has derivatives and so is factorised.
_SMOOTHED_CONTROL = 12
#: For each entry of a state's matrix: the KKT multigrid's set-up, its cycle, and its bytes.
_MULTIGRID_SET_UP, _CYCLE, _MULTIGRID_BYTES = 1000, 60, 900
#: A back-solve and the KKT factorisation, per n log n in 2-D; in 3-D, per n^(4/3) and n^2.
_BACK_SOLVE, _FACTORISATION = {2: 3.5, 3: 16}, {2: 1000, 3: 10}
#: What MUMPS adds to a back-solve for each row, and a state's share of the KKT factorisation.
_MUMPS_ROW, _STATE_SHARE = 300, 0.12
#: The bytes of the KKT factors, per n in 2-D and n^(4/3) in 3-D.
_FACTOR_BYTES = {2: 5e3, 3: 500}
#: More fields than these are the steps of a loop, whose time is another dimension.
_LOOP = 4


def _entries(field: Variable) -> float:
    """Those of a matrix on a field's space: each dof meets those of the cells around it."""
    element = sum(
        part.finat_element.space_dimension() if part.finat_element else 1 for part in field.space
    )
    return field.space.dim() * element * (1.5, 1.5, 2.3, 3.7)[dimension(field.space)]


def _back_solve(field: Variable) -> float:
    size, solid = field.space.dim(), dimension(field.space) == 3
    return _BACK_SOLVE[2 + solid] * size * (size ** (1 / 3) if solid else math.log2(size + 1))


def factorisation(fields: Sequence[Variable], team: Team | None = None) -> tuple[float, float]:
    """The work and the bytes of the KKT factors; with a ``team``, for all members' fields."""
    own = [(field.space.dim(), dimension(field.space)) for field in fields]
    every = [each for member in team.of_members(own) for each in member] if team else own
    size = sum(entries for entries, _ in every)
    axes = max((cells for _, cells in every), default=0) + (len(every) > _LOOP)
    if axes <= 2:
        return _FACTORISATION[2] * size * math.log2(size + 1), _FACTOR_BYTES[2] * size
    separator = size ** (1 - 1 / axes)
    return _FACTORISATION[3] * separator**3, _FACTOR_BYTES[3] * separator**2


class Work:
    """The estimates for a ``system``, over all members of its team."""

    def __init__(self, system: System) -> None:
        self._solves, self._total = system.solves, system.team.total
        sizes = {node.equation: _entries(node.output) for node in system.solves}
        self._entries = [sizes[node.equation] for node in system.solves]
        self._sweeps = _CALL * len(system.nodes) + _SWEEPS * sum(self._entries)
        self._control = _FIREDRAKE_CALL + _CONTROL * sum(map(_entries, system.fields))
        self._smoothed = _SMOOTHED_CONTROL * sum(map(_back_solve, system.fields))
        self.multigrid_bytes = _MULTIGRID_BYTES * self._total(sum(self._entries))

    def _solve(self, node: SolveNode, entries: float, passes: float) -> float:
        if not node.equation.setting.setup.direct:
            return _FIREDRAKE_CALL + _PASS * passes * entries
        return _back_solve(node.output) + _MUMPS_ROW * node.equation.rows * (not node.is_lean)

    def _pair_of_solves(self, passes: Sequence[float]) -> float:
        return 2 * sum(map(self._solve, self._solves, self._entries, passes))

    def hessian_action(self, smoothed: bool) -> float:
        """That of an iteration of conjugate gradients with a control block, ``smoothed`` or not."""
        solves = self._pair_of_solves([node.iterations for node in self._solves])
        return self._total(self._sweeps + solves + self._control + smoothed * self._smoothed)

    def feedback_step(self, passes: Sequence[float], iterations: int) -> float:
        """``passes`` are those of each solve's preconditioner, for a rough solution."""
        work = iterations * (2 * self._sweeps + self._pair_of_solves(passes) + self._control)
        for node, entries in zip(self._solves, self._entries, strict=True):
            work += _FIREDRAKE_CALL + _ASSEMBLY * entries
            if node.equation.setting.setup.direct:
                work += _STATE_SHARE * factorisation([node.output])[0]
            else:
                work += _SET_UP * entries
        return self._total(work)

    def multigrid_step(self, iterations: int) -> float:
        # The steps of a loop are coupled, which doubles the matrices that are multiplied.
        set_up = _MULTIGRID_SET_UP * (1 + (len(self._solves) > _LOOP))
        entries = sum(self._entries) + _CALL
        return self._total(entries * (set_up + _CYCLE * iterations) + self._sweeps * iterations)
