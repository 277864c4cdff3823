r"""A ball :math:`\|u\| \le \rho`, followed along its logarithmic central path.

The slack :math:`s = (\rho^2 - \|u\|^2) / 2` and its dual :math:`\lambda` have the product
:math:`\ell`, the level. Newton's step for that adds :math:`\lambda W + (\lambda / s)\, W u u^T W`
to the system, where :math:`W` holds the nodal weights.
"""

from __future__ import annotations

import math

import numpy as np

from ..problem.coupling import Conic, Move, Taken
from ..problem.ranks import EPSILON, Array
from ..problem.stiffness import Stiffness
from .nodes import Nodes

#: A start keeps this part of the way to the centre between itself and the sphere.
_ROOM = 0.1
#: The first dual takes no slack for less than this part of that at the origin.
_LEAST_SLACK = 1e-3
#: Slacks are known to so many units in the last place of the squared radius.
_ULPS = 100


class Ball(Conic):
    """For the entries at ``index`` of a vector of ``size``. ``centre`` is well inside."""

    def __init__(self, nodes: Nodes, size: int, index: Array, radius: float, centre: Array) -> None:
        self.ranks, self.radius, self._index, self._centre = nodes.ranks, radius, index, centre
        self._weights = np.zeros(size)
        self._weights[index] = nodes.weights
        self.dual, self._normal = 0.0, self._weights

    def _dot(self, a: Array, b: Array) -> float:
        return self.ranks.dot(self._weights * a, b)

    def _slack(self, v: Array) -> float:
        return max(0.5 * (self.radius**2 - self._dot(v, v)), EPSILON * self.radius**2)

    def _product(self) -> float:
        return max(self.goal, self.dual * _ULPS * EPSILON * self.radius**2)

    def inside(self, v: Array, part: float) -> Array:
        start = math.sqrt(self.ranks.dot(self._weights[self._index] * self._centre, self._centre))
        share = (1 - part * _ROOM) * (self.radius - start)
        moved, norm = v.copy(), math.sqrt(self._dot(v, v))
        if norm - start > share:
            moved[self._index] += (1 - share / (norm - start)) * (self._centre - v[self._index])
        return moved

    def start(self, v: Array, level: float, keep: bool = False) -> None:
        self.head_for(level)
        self.dual = level / max(self._slack(v), _LEAST_SLACK * self._slack(0 * v))
        self._normal = self._weights * v

    def multiplier(self) -> Array:
        return self.dual * self._normal

    def aim(self, v: Array) -> Array:
        return self._product() / self._slack(v) * self._weights * v

    def stiffness(self, v: Array) -> Stiffness:
        ratio = self.dual / self._slack(v)
        return Stiffness(
            self.dual * self._weights, rest=(lambda dv: ratio * self._dot(v, dv) * self._normal,)
        )

    def merit(self, v: Array, move: Move) -> float:
        return -self._product() * math.log(self._slack(v) / self.radius**2)

    def admits(self, before: Array, after: Array) -> bool:
        return self._dot(after, after) < self.radius**2

    def slope(self, move: Move) -> float:
        return self.ranks.dot(self.aim(move.start), move.dv)

    def changes(self, v: Array, dv: Array) -> Array:
        aim = (self._product() + self.dual * self._dot(v, dv)) / self._slack(v)
        return np.array(aim - self.dual)

    def primal_step(self, move: Move, fraction: float) -> float:
        v, dv, _ = move
        slope, bend, room = self._dot(v, dv), self._dot(dv, dv), fraction * self._slack(v)
        reach = slope + math.sqrt(slope**2 + 2 * bend * room)
        return 2 * room / max(reach, 2 * room)

    def dual_step(self, move: Move, fraction: float) -> float:
        return fraction / max(-float(move.own) / self.dual, fraction)

    def level(self, v: Array) -> float:
        return self.dual * self._slack(v)

    def level_after(self, move: Move, length: float, dual_length: float) -> float:
        dual = self.dual + dual_length * float(move.own)
        return dual * self._slack(move.start + length * move.dv)

    def advance(self, step: Taken) -> None:
        self.dual += step.dual_length * float(step.direction.own)
        self._normal = self._weights * step.end
