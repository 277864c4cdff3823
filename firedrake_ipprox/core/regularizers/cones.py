r"""Sums of norms :math:`\sum_i m_i |g_i|`, followed along the central path of their cones.

A norm is the least :math:`t \ge |g|`. With the barrier :math:`-e \ln(t^2 - |g|^2)` that is

.. math:: t = e + r, \qquad r = \sqrt{e^2 + |g|^2},

and the term becomes :math:`t - e \ln t`, whose derivative is :math:`g / t`. The dual
:math:`p`, with :math:`|p| < 1`, is an unknown of its own. Newton's step for :math:`t p = g`,
as :math:`e` changes by :math:`de`, is

.. math:: p + dp = \frac g t - \frac{de}{r} p
          + \frac1t \Big(I - \frac{p g^T + g p^T}{2 r}\Big) dg,

where the matrix is made symmetric as by Hintermüller and Stadler (SIAM J. Sci. Comput. 28,
2006). The *gap* :math:`\sum_i m_i (|g_i| - p_i \cdot g_i)` bounds how far :math:`p` is from
being a subgradient, so no smoothing is left in the certificate.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..problem.coupling import Smoothed, Taken
from ..problem.ranks import TINY, Array, Ranks
from ..problem.stiffness import Stiffness

#: A dual keeps this part of the distance from its sphere that it has on the central path.
_ROOM = 0.05


class Norm(NamedTuple):
    """Runs of ``size`` entries from ``start`` on, each with its ``mass``.

    ``total`` is the sum of the masses on all ranks.
    """

    start: int
    size: int
    mass: Array
    total: float


class Cones(Smoothed):
    """The groups ``v[index]`` of a vector of ``size``. Their ``e`` is ``unit`` times the level."""

    def __init__(self, ranks: Ranks, size: int, index: Array, mass: Array, unit: Array) -> None:
        self.ranks, self.size, self.index = ranks, size, index
        self.mass, self._unit = mass[:, None], unit[:, None]
        self.dual = np.zeros(index.shape)

    @classmethod
    def of(cls, ranks: Ranks, size: int, norms: Sequence[Norm]) -> list[Cones]:
        """One for each size of group, in which all ``norms`` have an equal share of the level."""
        found, norms = [], [norm for norm in norms if norm.total > 0]
        widths = {norm.size for norm in norms}
        for width in sorted(
            set().union(*(ranks.comm.allgather(widths) if ranks.comm else [widths]))
        ):
            own = [norm for norm in norms if norm.size == width]
            parts = [
                (n.start + width * np.arange(len(n.mass)), n.mass, n.total + 0 * n.mass)
                for n in own
            ]
            first, mass, total = np.hstack([np.empty((3, 0)), *parts])
            index, kept = first.astype(int)[:, None] + np.arange(width), mass > 0
            unit = 1 / (total[kept] * ranks.sum(mass / total))
            found.append(cls(ranks, size, index[kept], mass[kept], unit))
        return found

    def _groups(self, v: Array) -> Array:
        return v[self.index]

    def _dot(self, a: Array, b: Array) -> Array:
        return np.einsum("gi,gi->g", a, b)[:, None]

    def _norm(self, g: Array) -> Array:
        return np.sqrt(self._dot(g, g))

    def _integral(self, values: Array) -> float:
        return self.ranks.sum(self.mass * values)

    def _spread(self, dual: Array) -> Array:
        whole = np.zeros(self.size)
        whole[self.index] = self.mass * dual
        return whole

    def _cone(self, g: Array, level: float) -> tuple[Array, Array]:
        """t and r."""
        e = np.maximum(level * self._unit, TINY**0.5)
        r = np.sqrt(e * e + self._dot(g, g))
        return e + r, r

    def value(self, v: Array) -> float:
        return self._integral(self._norm(self._groups(v)))

    def subgradient(self, v: Array) -> Array:
        g = self._groups(v)
        return self._spread(g / np.maximum(self._norm(g), TINY))

    def gap(self, v: Array) -> float:
        return self._gap(self._groups(v), self.dual)

    def _gap(self, g: Array, p: Array) -> float:
        return max(self._integral(self._norm(g) - self._dot(p, g)), 0.0)

    def adopt(self, multiplier: Array) -> None:
        """Take the dual that is nearest to giving ``multiplier``."""
        dual = multiplier[self.index] / self.mass
        self.dual = dual / np.maximum(self._norm(dual), 1.0)

    def start(self, v: Array, level: float, keep: bool = False) -> None:
        self.level = self.goal = level
        g = self._groups(v)
        self.dual = self._inside(self.dual if keep else g / self._cone(g, level)[0], g)

    def _inside(self, p: Array, g: Array) -> Array:
        limit = 1 - _ROOM * (1 - self._norm(g) / self._cone(g, self.level)[0])
        return p * (limit / np.maximum(self._norm(p), limit))

    def multiplier(self) -> Array:
        return self._spread(self.dual)

    def derivative(self, v: Array) -> Array:
        g = self._groups(v)
        return self._spread(g / self._cone(g, self.goal)[0])

    def _aim(self, g: Array) -> Array:
        if not self.bold:
            return g / self._cone(g, self.goal)[0]
        t, r = self._cone(g, self.level)
        return g / t + self.dual * ((self.level - self.goal) * self._unit / r)

    def aim(self, v: Array) -> Array:
        return self._spread(self._aim(self._groups(v)))

    def _response(self, g: Array, dg: Array) -> Array:
        (t, r), p = self._cone(g, self.level), self.dual
        return (dg - (p * self._dot(g, dg) + g * self._dot(p, dg)) / (2 * r)) / t

    def stiffness(self, v: Array) -> Stiffness:
        g = self._groups(v)
        t, r = self._cone(g, self.level)
        outer = np.einsum("gi,gj->gij", self.dual, g / (2 * r))
        blocks = np.eye(g.shape[1]) - outer - outer.transpose(0, 2, 1)
        return Stiffness.of_blocks(self.size, self.index, (self.mass / t)[:, :, None] * blocks)

    def merit(self, v: Array) -> float:
        t, e = self._cone(self._groups(v), self.goal)[0], self.goal * self._unit
        return self._integral(t - e * np.log(t / e))

    def _moved(self, g: Array, dg: Array, length: float) -> Array:
        return self.dual + length * (self._aim(g) + self._response(g, dg) - self.dual)

    def level_after(self, v: Array, dv: Array, length: float, dual_length: float) -> float:
        g, dg = self._groups(v), self._groups(dv)
        p = self._moved(g, dg, dual_length)
        gap = self._gap(g + length * dg, p / np.maximum(self._norm(p), 1.0))
        return min(max(gap, (1 - length) * self.level), self.level)

    def advance(self, step: Taken) -> None:
        dual = self._moved(self._groups(step.before), self._groups(step.dc), step.dual_length)
        g = self._groups(step.after)
        # After a short step the level stays up, as far as the gap shows that it must.
        gap = self._gap(g, dual / np.maximum(self._norm(dual), 1.0))
        self.level = max(min(self.level + step.length * (self.goal - self.level), gap), self.goal)
        self.dual = self._inside(dual, g)


class WholeCone(Cones):
    """``weight`` times the norm of the entries at ``index`` on all ranks, with ``metric``."""

    def __init__(self, ranks: Ranks, size: int, index: Array, metric: Array, weight: float) -> None:
        super().__init__(ranks, size, index[None], np.array([weight]), np.array([1 / weight]))
        self._root = np.sqrt(metric)

    def _groups(self, v: Array) -> Array:
        return self._root * v[self.index]

    def _dot(self, a: Array, b: Array) -> Array:
        return self.ranks.add(super()._dot(a, b))

    def _integral(self, values: Array) -> float:
        return float(np.sum(self.mass * values))

    def _spread(self, dual: Array) -> Array:
        return super()._spread(self._root * dual)

    def stiffness(self, v: Array) -> Stiffness:
        g = self._groups(v)
        t = self._cone(g, self.level)[0]

        def rest(dv: Array) -> Array:
            dg = self._groups(dv)
            return self._spread(self._response(g, dg) - dg / t)

        return Stiffness(self._spread(self._root / t), rest=(rest,))
