r"""Control bounds and the L1 term, followed along a logarithmic central path.

Each has pairs of a slack :math:`z > 0` and its dual :math:`\lambda`, with :math:`z \lambda`
equal to one *product* :math:`p` on the path. Newton's equation for a pair is
:math:`d\lambda = p / z - \lambda - (\lambda / z)\,dz`, so that it adds :math:`\lambda / z` to the
diagonal of the step's system.
"""

from __future__ import annotations

import numpy as np

from ...problem.ranks import Array
from ...regularizers.proxes import Separable

#: A start moves from a bound by at most this part of the distance to the other.
ROOM = 0.25
#: One that could not move counts as this part of the wanted depth inside.
_LEAST_DEPTH = 1e-12


class CentralPath:
    """Pairs of a positive ``slack`` and its ``dual``, whose products go to zero together.

    A finite bound is one pair. Where ``l1 |x|`` has its kink between the bounds,
    it is ``l1 t`` with the two pairs ``t - x`` and ``t + x``, and ``t`` is eliminated.
    Entries that are not ``free`` have no pairs.
    """

    def __init__(self, term: Separable, free: Array) -> None:
        self.term, self.free, self.ranks = term, free, term.nodes.ranks
        below = np.flatnonzero(free & np.isfinite(term.lower))
        above = np.flatnonzero(free & np.isfinite(term.upper))
        kinked = np.flatnonzero(free & (term.l1 > 0) & (term.lower < 0) & (term.upper > 0))
        self._index = np.concatenate([below, above, kinked, kinked])
        counts = [len(below), len(above), len(kinked), len(kinked)]
        self._sign = np.repeat([1.0, -1.0, -1.0, 1.0], counts)
        self._bound = np.concatenate([term.lower[below], term.upper[above]])
        _, bounds, middle, end = np.cumsum(counts)
        self._bounds, self._minus, self._plus = (
            slice(bounds),
            slice(bounds, middle),
            slice(middle, end),
        )
        self._l1 = term.l1[kinked]
        self._linear = term.l1 * ((term.lower >= 0) * 1.0 - (term.upper <= 0))
        self._cost = np.concatenate([np.zeros(bounds), 0.5 * self._l1, 0.5 * self._l1])
        self.weights = term.nodes.weights[self._index]
        self.mass = self.ranks.sum(self.weights)
        self.slack = self.dual = np.ones(len(self._index))

    def inside(self, x: Array, depth: Array) -> Array:
        """``x``, moved ``depth`` away from its bounds where there is room."""
        lower, upper = self.term.lower, self.term.upper
        depth = self.free * np.minimum(depth, ROOM * (upper - lower))
        return np.clip(x, lower + depth, upper - depth)

    def start(self, x: Array, product: float, depth: Array) -> None:
        """Centre the pairs at ``x``, taking no slack for less than ``depth`` in the duals."""
        index = self._index[self._bounds]
        distance = self._sign[self._bounds] * (x[index] - self._bound)
        distance = np.maximum(distance, _LEAST_DEPTH * depth[index])
        kink = x[self._index[self._minus]]
        reach = product / self._l1
        near = reach + reach**2 / (np.hypot(reach, kink) + np.abs(kink))
        far = near + 2 * np.abs(kink)
        sides = [np.where(kink > 0, near, far), np.where(kink > 0, far, near)]
        self.slack = np.concatenate([distance, *sides])
        self.dual = product / np.concatenate([np.maximum(distance, depth[index]), *sides])

    def pair(self, a: Array, b: Array) -> float:
        return self.ranks.dot(self.weights * a, b)

    def _scatter(self, values: Array) -> Array:
        return np.bincount(self._index, self.weights * values, len(self.free))

    def _smooth_derivative(self, x: Array) -> Array:
        return self.term.nodes.weights * (self._linear + self.term.quadratic * x)

    def subgradient(self, x: Array, dual: Array) -> Array:
        """The dual vector that stands for the subdifferential of R."""
        return self._smooth_derivative(x) - self._scatter(self._sign * dual)

    def diagonal(self) -> Array:
        """The curvature that R adds to a Newton step."""
        ratio = self.dual / self.slack
        minus, plus = ratio[self._minus], ratio[self._plus]
        ratio[self._minus] = ratio[self._plus] = 2 * minus * plus / (minus + plus)
        return self.term.nodes.weights * self.term.quadratic + self._scatter(ratio)

    def changes(self, products: Array | float, dx: Array) -> tuple[Array, Array]:
        """The Newton changes of slack and dual that go with ``dx`` and aim at ``products``."""
        ratio, aim = self.dual / self.slack, products / self.slack
        ds = self._sign * dx[self._index]
        minus, plus = ratio[self._minus], ratio[self._plus]
        surplus, move = aim[self._minus] + aim[self._plus] - self._l1, ds[self._plus].copy()
        ds[self._minus] = (surplus - 2 * plus * move) / (minus + plus)
        ds[self._plus] = (surplus + 2 * minus * move) / (minus + plus)
        return ds, aim - self.dual - ratio * ds

    def merit(self, x: Array, slack: Array, product: float) -> float:
        """R with its barrier."""
        smooth = self.term.nodes.integral((self._linear + 0.5 * self.term.quadratic * x) * x)
        return smooth + self.ranks.dot(self.weights, self._cost * slack - product * np.log(slack))

    def slope(self, x: Array, dx: Array, ds: Array, product: float) -> float:
        """The directional derivative of ``merit``."""
        smooth = self.ranks.dot(self._smooth_derivative(x), dx)
        return smooth + self.pair(self._cost - product / self.slack, ds)

    def snap(self, x: Array, curvature: float) -> Array:
        """``x`` with every entry whose dual outweighs its slack put on its bound or kink."""
        active = self.dual > curvature * self.slack
        x = x.copy()
        x[self._index[self._minus][active[self._minus] & active[self._plus]]] = 0.0
        order = np.argsort(-self.slack[self._bounds])
        order = order[active[order]]
        x[self._index[order]] = self._bound[order]
        return x
