r"""A ball :math:`\|u\| \le \rho`, followed along its logarithmic central path.

The slack :math:`s = (\rho^2 - \|u\|^2) / 2` and its dual :math:`z` have the product :math:`\nu`.
Newton's step for that has :math:`\Sigma = z W + (z / s)\, W u u^T W`, where :math:`W` holds the
nodal weights.
"""

import math

import numpy as np

from ..problem.block_diagonal import BlockDiagonal
from ..problem.ranks import EPSILON, Array
from ..regularizers.nodes import Nodes
from .term import FULL, Lengths, Step, Taken, Term

#: A start keeps this part of the way to the centre between itself and the sphere.
_ROOM = 0.1
#: The first dual takes no slack for less than this part of that at the origin.
_LEAST_SLACK = 1e-3
#: Slacks are known to so many units in the last place of the squared radius.
_ULPS = 100


class Ball(Term):
    """For the entries at ``index`` of a vector of ``size``. ``centre`` is well inside."""

    on_control, mass = True, 1.0

    def __init__(self, nodes: Nodes, size: int, index: Array, radius: float, centre: Array) -> None:
        self.nodes, self.radius, self._index, self._centre = nodes, radius, index, centre
        self._weights = np.bincount(index, nodes.weights, size)

    def _dot(self, a: Array, b: Array) -> float:
        return self.nodes.ranks.dot(self._weights * a, b)

    def _dots(self, *pairs: tuple[Array, Array]) -> list[float]:
        return self.nodes.ranks.dots(*((self._weights * a, b) for a, b in pairs))

    def _slack_for(self, square: float) -> float:
        """That of a point with this squared norm."""
        return max(0.5 * (self.radius**2 - square), EPSILON * self.radius**2)

    def _move_to(self, v: Array) -> None:
        self.v, self._slack = v, self._slack_for(self._dot(v, v))

    def inside(self, v: Array, part: float) -> Array:
        start = self.nodes.norm(self._centre)
        share = (1 - part * _ROOM) * (self.radius - start)
        moved, norm = v.copy(), math.sqrt(self._dot(v, v))
        if norm - start > share:
            moved[self._index] += (1 - share / (norm - start)) * (self._centre - v[self._index])
        return moved

    def start(self, v: Array, nu: float) -> None:
        self._move_to(v)
        self.dual = nu / max(self._slack, _LEAST_SLACK * self._slack_for(0.0))

    def multiplier(self) -> Array:
        return self.dual * self._weights * self.v

    def sigma(self) -> BlockDiagonal:
        normal, ratio = self._weights * self.v, self.dual / self._slack
        rank_one = (lambda dv: ratio * self._dot(self.v, dv) * normal,)
        return BlockDiagonal(self.dual * self._weights, rest=rank_one)

    def intercept(self, target: Array) -> Array:
        return target / self._slack * self._weights * self.v

    def step(self, target: Array, dv: Array) -> Step:
        dual = (target + self.dual * self._dot(self.v, dv)) / self._slack
        return Step(dv, dz=dual - self.dual)

    def merit(self, v: Array, move: Step, nu: float) -> float:
        moved, square = self._dots((move.dv, move.dv), (v, v))
        if moved and square >= self.radius**2:
            return math.inf
        return -float(self.target(nu)) * math.log(self._slack_for(square) / self.radius**2)

    def slope(self, step: Step, nu: float) -> float:
        return self.nodes.ranks.dot(self.intercept(self.target(nu)), step.dv)

    def advance(self, taken: Taken, nu: float) -> None:
        self._move_to(taken.v)
        self.dual = self.dual + taken.lengths.dual * float(taken.direction.dz)

    def target(self, nu: float) -> Array:
        return np.array(max(nu, self.dual * _ULPS * EPSILON * self.radius**2))

    def longest(self, step: Step, fraction: float) -> Lengths:
        slope, bend = self._dots((self.v, step.dv), (step.dv, step.dv))
        room = fraction * self._slack
        reach = slope + math.sqrt(slope**2 + 2 * bend * room)
        dual = fraction / max(-float(step.dz) / self.dual, fraction)
        return Lengths(2 * room / max(reach, 2 * room), dual)

    def complementarity(self, step: Step | None = None, lengths: Lengths = FULL) -> float:
        if step is None:
            return self.dual * self._slack
        dual = self.dual + lengths.dual * float(step.dz)
        end = self.v + lengths.primal * step.dv
        return dual * self._slack_for(self._dot(end, end))
