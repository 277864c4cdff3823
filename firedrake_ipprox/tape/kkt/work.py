"""What the ways of solving a Newton step cost, from sizes and iteration counts.

The unit is the use of one matrix entry. Clocks would give each rank, and each run, a
choice of its own. The factors were measured with MUMPS and CHOLMOD on linear elements.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..evaluation.graph.variables import Variable
from ..evaluation.nodes.solve import SolveNode

#: What Python adds to one node of a sweep.
_CALL = 4e4
#: One iteration of the user's solver, in products with the matrix.
_ITERATION = 8
#: The multigrid system's entries for each one of the state matrix.
_FILL = 10
#: Its set-up and each of its iterations, in products with that system.
_SET_UP, _CYCLE = 40, 5
#: A back-solve and the KKT factorisation, per n log n in 2-D; in 3-D, per n^(4/3) and n^2.
_BACK_SOLVE, _FACTORISATION = {2: 5, 3: 16}, {2: 800, 3: 10}
#: The bytes of the KKT factors, per n in 2-D and n^(4/3) in 3-D.
_FACTOR_BYTES = {2: 5e3, 3: 500}
#: More fields than these are the steps of a loop, whose time is another dimension.
_LOOP = 4


def _dimension(field: Variable) -> int:
    return max(part.mesh().topological_dimension for part in field.space)


def _entries(field: Variable) -> float:
    """Those of a matrix on a field's space: each dof meets those of the cells around it."""
    element = sum(
        part.finat_element.space_dimension() if part.finat_element else 1 for part in field.space
    )
    return field.space.dim() * element * (1.5, 1.5, 2.3, 3.7)[_dimension(field)]


def hessian_action(solves: Sequence[SolveNode], nodes: int) -> float:
    work = 2 * _CALL * nodes
    for node in solves:
        size, entries = node.output.space.dim(), _entries(node.output)
        if not node.equation.setting.setup.direct:
            solve = _ITERATION * node.iterations * entries
        elif _dimension(node.output) == 3:
            solve = _BACK_SOLVE[3] * size ** (4 / 3)
        else:
            solve = _BACK_SOLVE[2] * size * math.log2(size + 1)
        work += 2 * (solve + 2 * entries)
    return work


def multigrid_step(solves: Sequence[SolveNode], iterations: int) -> float:
    entries = _FILL * sum(_entries(node.output) for node in solves) + 10 * _CALL
    return entries * (_SET_UP + _CYCLE * iterations)


def feedback_step(system, passes, iterations: int) -> float:
    return hessian_action(system.solves, 1) * 0.3 * iterations


def factorisation(fields: Sequence[Variable]) -> tuple[float, float]:
    """The work and the bytes of the KKT factors."""
    size = sum(field.space.dim() for field in fields)
    dimension = max(map(_dimension, fields), default=0) + (len(fields) > _LOOP)
    if dimension <= 2:
        return _FACTORISATION[2] * size * math.log2(size + 1), _FACTOR_BYTES[2] * size
    separator = size ** (1 - 1 / dimension)
    return _FACTORISATION[3] * separator**3, _FACTOR_BYTES[3] * separator**2
