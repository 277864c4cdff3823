r"""Sums of norms :math:`\sum_i m_i |g_i|`, followed along the central path of their cones.

A norm is the least :math:`t \ge |g|`, and its dual :math:`p` has :math:`|p| \le 1`. So
:math:`s = (t, g)` and :math:`z = (1, -p)` lie in a second-order cone, and the barrier
:math:`-e \ln \det s` gives the path :math:`s \circ z = (2 e, 0)`. With the scaling :math:`W` of
``cone_algebra``, Newton's step is

.. math:: ds + W^2 dz = 2 e z^{-1} - s =: R.

As :math:`dz = (0, -dp)`, that is :math:`dp = D (dg - R_1)`, where :math:`D` inverts the last block
of :math:`W^2`. The *gap* :math:`\sum_i m_i (|g_i| - p_i \cdot g_i)` bounds how far :math:`p` is
from being a subgradient, so no smoothing is left in the certificate.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..problem.coupling import Conic, Move, Taken
from ..problem.ranks import TINY, Array, Ranks
from ..problem.stiffness import Stiffness
from .cone_algebra import Element, Scaling, spectral, usage

#: A dual from elsewhere gets this part of the distance from its sphere that the path has.
_ROOM = 0.5
#: e stays above this part of a group's norm, below which the cone's boundary is round-off.
_ROUND_OFF = 1e-13


class Norm(NamedTuple):
    """Runs of ``size`` entries from ``start`` on, each with its ``mass``.

    ``total`` is the sum of the masses on all ranks.
    """

    start: int
    size: int
    mass: Array
    total: float


class Cones(Conic):
    """The groups ``v[index]`` of a vector of ``size``. Their ``e`` is ``unit`` times the level."""

    def __init__(self, ranks: Ranks, size: int, index: Array, mass: Array, unit: Array) -> None:
        self.ranks, self.size, self.index = ranks, size, index
        self.mass, self._unit = mass[:, None], unit[:, None]
        self.dual = np.zeros(index.shape)
        #: ``t - |g|``, which stays accurate as it vanishes, also if ``g`` is not linear.
        self._margin = np.ones_like(self.mass)
        self._scaled: tuple[Array, Scaling] | None = None

    @classmethod
    def of(cls, ranks: Ranks, size: int, norms: Sequence[Norm]) -> list[Cones]:
        """One for each size of group, in which all ``norms`` have an equal share of the level."""
        found, norms = [], [norm for norm in norms if norm.total > 0]
        for width in range(1, int(ranks.max([norm.size for norm in norms], 0)) + 1):
            parts = [np.empty((3, 0))]
            for start, _, mass, total in (norm for norm in norms if norm.size == width):
                parts.append(
                    np.array([start + width * np.arange(len(mass)), mass, total + 0 * mass])
                )
            first, mass, totals = np.hstack(parts)
            index, kept = first.astype(int)[:, None] + np.arange(width), mass > 0
            if count := ranks.sum(mass / totals):
                found.append(cls(ranks, size, index[kept], mass[kept], 1 / (count * totals[kept])))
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

    def value(self, v: Array) -> float:
        return self._integral(self._norm(self._groups(v)))

    def subgradient(self, v: Array) -> Array:
        g = self._groups(v)
        return self._spread(g / np.maximum(self._norm(g), TINY))

    def gap(self, v: Array) -> float:
        g = self._groups(v)
        return max(self._integral(self._norm(g) - self._dot(self.dual, g)), 0.0)

    def adopt(self, multiplier: Array) -> None:
        """Take the dual that is nearest to giving ``multiplier``."""
        dual = multiplier[self.index] / self.mass
        self.dual = dual / np.maximum(self._norm(dual), 1.0)

    def _e(self, g: Array) -> Array:
        return np.maximum(self.goal * self._unit, _ROUND_OFF * self._norm(g) + TINY**0.25)

    def start(self, v: Array, level: float, keep: bool = False) -> None:
        self.head_for(level)
        g = self._groups(v)
        e, size = self._e(g), self._norm(g)
        self._margin, self._scaled = e + e * e / (np.hypot(e, size) + size), None
        t = size + self._margin
        self._set_dual(self.dual if keep else g / t, _ROOM * self._margin / t)

    def _set_dual(self, p: Array, room: Array | float) -> None:
        self.dual = p * ((1 - room) / np.maximum(self._norm(p), 1 - room))

    def _slack(self, v: Array) -> tuple[Element, Array]:
        """s and its determinant."""
        g = self._groups(v)
        size = self._norm(g)
        return Element(size + self._margin, g), self._margin * (2 * size + self._margin)

    def _dual(self) -> tuple[Element, Array]:
        """z and its determinant."""
        return Element(np.ones_like(self.mass), -self.dual), 1 - self._dot(self.dual, self.dual)

    def _scaling(self, v: Array) -> Scaling:
        if self._scaled is None or self._scaled[0] is not v:
            self._scaled = v, Scaling(self._dot, *self._slack(v), *self._dual())
        return self._scaled[1]

    def _steps(self, move: Move) -> tuple[Element, Element]:
        """ds and dz."""
        dt, dp = move.own[:, :1], move.own[:, 1:]
        return Element(dt, self._groups(move.dv)), Element(0 * dt, -dp)

    def _rhs(self, v: Array) -> Element:
        s = self._slack(v)[0]
        t = 2 * self._e(s.tail) / self._dual()[1]
        rhs = np.hstack([t - s.head, t * self.dual - s.tail]) + self.correction
        return Element(rhs[:, :1], rhs[:, 1:])

    def _axis(self, v: Array) -> tuple[Array, Array, Array]:
        """The direction in which D is soft, and its eigenvalues along and across that."""
        scaling = self._scaling(v)
        size, across = self._norm(scaling.w.tail), 1 / scaling.factor
        return scaling.w.tail / np.maximum(size, TINY), across / (1 + 2 * size**2), across

    def _response(self, v: Array, dg: Array) -> Array:
        axis, soft, stiff = self._axis(v)
        along = axis * self._dot(axis, dg)
        return soft * along + stiff * (dg - along)

    def multiplier(self) -> Array:
        return self._spread(self.dual)

    def aim(self, v: Array) -> Array:
        return self._spread(self.dual - self._response(v, self._rhs(v).tail))

    def stiffness(self, v: Array) -> Stiffness:
        axis, soft, stiff = self._axis(v)
        along = np.einsum("gi,gj->gij", axis, axis)
        soft, stiff = ((self.mass * each)[:, :, None] for each in (soft, stiff))
        blocks = soft * along + stiff * (np.eye(axis.shape[1]) - along)
        return Stiffness.of_blocks(self.size, self.index, blocks)

    def changes(self, v: Array, dv: Array) -> Array:
        rhs, scaling = self._rhs(v), self._scaling(v)
        left, w = self._groups(dv) - rhs.tail, scaling.w
        dt = rhs.head + 2 * w.head * self._dot(w.tail, left) / (1 + 2 * self._dot(w.tail, w.tail))
        return np.hstack([dt, self._response(v, left)])

    def _margin_after(self, move: Move) -> Array:
        g, ds = self._groups(move.start), self._steps(move)[0]
        sizes = self._norm(g) + self._norm(g + ds.tail)
        growth = self._dot(2 * g + ds.tail, ds.tail) / np.maximum(sizes, TINY)
        return np.maximum(
            self._margin + ds.head - growth, _ROUND_OFF * (self._margin + 0.01 * sizes)
        )

    def merit(self, v: Array, move: Move) -> float:
        size, margin = self._norm(self._groups(v)), self._margin_after(move)
        e = self._e(self._groups(move.start))
        return self._integral(size + margin - e * np.log(margin * (2 * size + margin) / e**2))

    def slope(self, move: Move) -> float:
        (s, det), ds = self._slack(move.start), self._steps(move)[0]
        growth = s.head * ds.head - self._dot(s.tail, ds.tail)
        return self._integral(ds.head - 2 * self._e(s.tail) * growth / det)

    def primal_step(self, move: Move, fraction: float) -> float:
        used = usage(self._dot, *self._slack(move.start), self._steps(move)[0])
        return fraction / self.ranks.max(used, fraction)

    def dual_step(self, move: Move, fraction: float) -> float:
        used = usage(self._dot, *self._dual(), self._steps(move)[1])
        return fraction / self.ranks.max(used, fraction)

    def _after(self, move: Move, length: float, dual_length: float) -> tuple[Element, Element]:
        ds, dz = self._steps(move)
        return self._slack(move.start)[0].plus(length, ds), self._dual()[0].plus(dual_length, dz)

    def level(self, v: Array) -> float:
        return 0.5 * (self.gap(v) + self._integral(self._margin))

    def level_after(self, move: Move, length: float, dual_length: float) -> float:
        s, z = self._after(move, length, dual_length)
        return max(0.5 * self._integral(s.head + self._dot(s.tail, z.tail)), 0.0)

    def correct(self, predicted: Move, trust: float) -> None:
        scaling = self._scaling(predicted.start)
        error = scaling.slack_for(scaling.products(*self._steps(predicted)))
        self.correction = self.correction - trust * np.hstack(error)

    def centre(
        self, move: Move, length: float, dual_length: float, mend: Callable[[Array, Array], Array]
    ) -> None:
        scaling, central = self._scaling(move.start), 2 * self._e(self._groups(move.start))
        products = scaling.products(*self._after(move, length, dual_length))
        wanted = spectral(self._dot, products, lambda values: mend(values, central))
        self.correction = self.correction + np.hstack(scaling.slack_for(wanted))

    def advance(self, step: Taken) -> None:
        self._margin, self._scaled = self._margin_after(step.move), None
        self._set_dual(self.dual + step.dual_length * step.direction.own[:, 1:], 0.01 * _ROUND_OFF)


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
        axis, soft, stiff = self._axis(v)

        def rest(dv: Array) -> Array:
            return self._spread((soft - stiff) * self._dot(axis, self._groups(dv)) * axis)

        return Stiffness(self._spread(self._root * stiff), rest=(rest,))
