r"""Sums of norms :math:`\sum_i m_i |g_i|`, followed along the central path of their cones.

A norm is the least :math:`t \ge |g|`, and its dual :math:`p` has :math:`|p| \le 1`. So
:math:`s = (t, g)` and :math:`z = (1, -p)` lie in a second-order cone, and the barrier
:math:`-e \ln \det s` gives the path :math:`s \circ z = (2 e, 0)`. With the scaling :math:`W` of
``cone_algebra``, Newton's step is

.. math:: ds + W^2 dz = 2 e z^{-1} - s =: R,

and :math:`R` is the target. As :math:`dz = (0, -dp)`, that is :math:`dp = D (dg - R_1)`,
where :math:`D` inverts the last block of :math:`W^2`. The *gap*
:math:`\sum_i m_i (|g_i| - p_i \cdot g_i)` bounds how far :math:`p` is from being a subgradient,
so no smoothing is left in the certificate. An L1 norm has groups of one entry.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..problem.block_diagonal import BlockDiagonal
from ..problem.ranks import TINY, Array, Ranks
from .cone_algebra import Element, Scaling, usage
from .term import FULL, Lengths, Step, Taken, Term, ratio_test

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


class Cones(Term):
    """The groups ``v[index]`` of a vector of ``size``. Their ``e`` is ``unit`` times ``nu``."""

    mass = 1.0

    def __init__(
        self, ranks: Ranks, size: int, index: Array, masses: Array, unit: Array, on_control: bool
    ) -> None:
        self.ranks, self.size, self.index, self.on_control = ranks, size, index, on_control
        self.masses, self._unit = masses[:, None], unit[:, None]
        self.split_among = ranks
        self.adopt(None)

    @classmethod
    def of(
        cls, ranks: Ranks, size: int, norms: Sequence[Norm], on_control: bool = False
    ) -> list[Cones]:
        """One for each size of group, in which all ``norms`` have an equal share of ``nu``."""
        found, norms = [], [norm for norm in norms if norm.total > 0]
        for width in range(1, int(ranks.max([norm.size for norm in norms], 0)) + 1):
            parts = [np.empty((3, 0))]
            for start, _, mass, total in (norm for norm in norms if norm.size == width):
                starts = start + width * np.arange(len(mass))
                parts.append(np.array([starts, mass, total + 0 * mass]))
            first, mass, totals = np.hstack(parts)
            index, kept = first.astype(int)[:, None] + np.arange(width), mass > 0
            if count := ranks.sum(mass / totals):
                unit = 1 / (count * totals[kept])
                found.append(cls(ranks, size, index[kept], mass[kept], unit, on_control))
        return found

    def _groups(self, v: Array) -> Array:
        return v[self.index]

    def _dot(self, a: Array, b: Array) -> Array:
        return np.einsum("gi,gi->g", a, b)[:, None]

    def _norm(self, g: Array) -> Array:
        return np.sqrt(self._dot(g, g))

    def _integral(self, values: Array) -> float:
        """This rank's part of it."""
        return float(np.sum(self.masses * values))

    def _spread(self, dual: Array) -> Array:
        whole = np.zeros(self.size)
        whole[self.index] = self.masses * dual
        return whole

    def value(self, v: Array) -> float:
        return self.split_among.sum(self._integral(self._norm(self._groups(v))))

    def subgradient(self, v: Array) -> Array:
        g = self._groups(v)
        return self._spread(g / np.maximum(self._norm(g), TINY))

    def gap(self, v: Array, multiplier: Array) -> float:
        own = self._gap(self._groups(v), multiplier[self.index] / self.masses)
        return max(self.split_among.sum(own), 0.0)

    def _gap(self, g: Array, dual: Array) -> float:
        return self._integral(self._norm(g) - self._dot(dual, g))

    def adopt(self, multiplier: Array | None) -> None:
        """Take the dual that is nearest to giving ``multiplier``, and start from that."""
        self._known = multiplier is not None
        dual = 0.0 * self.index if multiplier is None else multiplier[self.index] / self.masses
        self.dual = dual / np.maximum(self._norm(dual), 1.0)

    def _e(self, g: Array, nu: float) -> Array:
        return np.maximum(nu * self._unit, _ROUND_OFF * self._norm(g) + TINY**0.25)

    def start(self, v: Array, nu: float) -> None:
        g = self._groups(v)
        e, size = self._e(g, nu), self._norm(g)
        margin = e + e * e / (np.hypot(e, size) + size)
        t = size + margin
        self._move_to(v, margin, self.dual if self._known else g / t, _ROOM * margin / t)

    def _move_to(self, v: Array, margin: Array, p: Array, room: Array | float) -> None:
        """``margin`` is ``t - |g|``, which stays accurate as it vanishes."""
        g = self._groups(v)
        self.v, self._margin, size = v, margin, self._norm(g)
        self.dual = p = p * ((1 - room) / np.maximum(self._norm(p), 1 - room))
        self._s, self._det_s = Element(size + margin, g), margin * (2 * size + margin)
        self._z, self._det_z = Element(np.ones_like(margin), -p), 1 - self._dot(p, p)
        self._scaling = scaling = Scaling(self._dot, self._s, self._det_s, self._z, self._det_z)
        # D has one eigenvalue along an axis, and a larger one across it.
        size, self._across = self._norm(scaling.w.tail), 1 / scaling.factor
        self._axis = scaling.w.tail / np.maximum(size, TINY)
        self._along = self._across / (1 + 2 * size**2)

    def _response(self, dg: Array) -> Array:
        """D times ``dg``."""
        along = self._axis * self._dot(self._axis, dg)
        return self._along * along + self._across * (dg - along)

    def _elements(self, step: Step) -> tuple[Element, Element]:
        return Element(step.ds, self._groups(step.dv)), Element(0 * step.ds, -step.dz)

    def multiplier(self) -> Array:
        return self._spread(self.dual)

    def sigma(self) -> BlockDiagonal:
        axial = np.einsum("gi,gj->gij", self._axis, self._axis)
        along, across = ((self.masses * each)[:, :, None] for each in (self._along, self._across))
        blocks = along * axial + across * (np.eye(self.index.shape[1]) - axial)
        return BlockDiagonal.of_blocks(self.size, self.index, blocks)

    def intercept(self, target: Array) -> Array:
        return self._spread(self.dual - self._response(target[:, 1:]))

    def step(self, target: Array, dv: Array) -> Step:
        left, w = self._groups(dv) - target[:, 1:], self._scaling.w
        dt = 2 * w.head * self._dot(w.tail, left) / (1 + 2 * self._dot(w.tail, w.tail))
        return Step(dv, target[:, :1] + dt, self._response(left))

    def _margin_after(self, move: Step) -> Array:
        g, dg = self._s.tail, self._groups(move.dv)
        sizes = self._norm(g) + self._norm(g + dg)
        growth = self._dot(2 * g + dg, dg) / np.maximum(sizes, TINY)
        least = _ROUND_OFF * (self._margin + 0.01 * sizes)
        return np.maximum(self._margin + move.ds - growth, least)

    def merit(self, v: Array, move: Step, nu: float) -> float:
        size, margin = self._norm(self._groups(v)), self._margin_after(move)
        e = self._e(self._s.tail, nu)
        return self._integral(size + margin - e * np.log(margin * (2 * size + margin) / e**2))

    def slope(self, step: Step, nu: float) -> float:
        s, ds = self._s, self._elements(step)[0]
        growth = s.head * ds.head - self._dot(s.tail, ds.tail)
        return self._integral(ds.head - 2 * self._e(s.tail, nu) * growth / self._det_s)

    def advance(self, taken: Taken, nu: float) -> None:
        p = self.dual + taken.lengths.dual * taken.direction.dz
        self._move_to(taken.v, self._margin_after(taken.move), p, 0.01 * _ROUND_OFF)

    def target(self, nu: float) -> Array:
        t = 2 * self._e(self._s.tail, nu) / self._det_z
        return np.hstack([t - self._s.head, t * self.dual - self._s.tail])

    def second_order(self, step: Step) -> Array:
        return np.hstack(self._scaling.slack_for(self._scaling.products(*self._elements(step))))

    def longest(self, step: Step, fraction: float) -> Lengths:
        ds, dz = self._elements(step)
        primal = ratio_test(usage(self._dot, self._s, self._det_s, ds), fraction)
        dual = ratio_test(usage(self._dot, self._z, self._det_z, dz), fraction)
        return Lengths(primal, dual)

    def complementarity(self, step: Step | None = None, lengths: Lengths = FULL) -> float:
        if step is None:
            return 0.5 * (
                max(self._gap(self._s.tail, self.dual), 0.0) + self._integral(self._margin)
            )
        t, p = self._s.head + lengths.primal * step.ds, self.dual + lengths.dual * step.dz
        g = self._s.tail + lengths.primal * self._groups(step.dv)
        return max(0.5 * self._integral(t - self._dot(g, p)), 0.0)


class WholeCone(Cones):
    """``weight`` times the norm of the control's entries at ``index`` on all ranks."""

    def __init__(self, ranks: Ranks, size: int, index: Array, metric: Array, weight: float) -> None:
        super().__init__(ranks, size, index[None], np.array([weight]), np.array([1 / weight]), True)
        self._root, self.split_among = np.sqrt(metric), Ranks()

    def _groups(self, v: Array) -> Array:
        return self._root * v[self.index]

    def _dot(self, a: Array, b: Array) -> Array:
        return self.ranks.add(super()._dot(a, b))

    def _spread(self, dual: Array) -> Array:
        return super()._spread(self._root * dual)

    def sigma(self) -> BlockDiagonal:
        def rank_one(dv: Array) -> Array:
            along = self._axis * self._dot(self._axis, self._groups(dv))
            return self._spread((self._along - self._across) * along)

        return BlockDiagonal(self._spread(self._root * self._across), rest=(rank_one,))
