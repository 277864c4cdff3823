r"""Sums of tail means :math:`\sum_j b_j\,\mathrm{CVaR}_j(v)`, in the objective or under a bound.

With the ``caps`` of ``problem/tails``, and :math:`a_i` for :math:`b_j` times those, the sum is

.. math:: \min\ \sum_j b_j t_j + \sum_i a_i s_i, \qquad
          s_i \ge 0, \quad r_i = s_i + t_j - v_i \ge 0.

The slacks :math:`s` and :math:`r` have the duals :math:`y` and :math:`z`. Under a bound, the sum
and a smooth quantity :math:`g` leave a third slack :math:`\sigma`, with the dual :math:`\lambda`.
In the objective, :math:`\lambda = 1`. The duals always keep

.. math:: y_i + z_i = \lambda a_i, \qquad \sum_{i \in j} z_i = \lambda b_j,

so :math:`z` is the multiplier of the values, and the *gap*
:math:`\lambda \sum_j b_j\,\mathrm{CVaR}_j(v) - z \cdot v` bounds how far it is from a subgradient.
Newton's step eliminates :math:`t`, :math:`s` and :math:`\lambda`. So the control gains no entry,
and :math:`\Sigma` is a diagonal with one correction of rank one for each of those scalars.

There is one number for each sample, so each rank holds them all.
"""

from __future__ import annotations

import copy
import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ..problem.block_diagonal import BlockDiagonal
from ..problem.ranks import EPSILON, TINY, Array, Ranks
from ..problem.tails import tail_weights
from .inequalities import SLACK_KEPT
from .term import Orthant, Step, Taken

#: A slack aims at no less than this part of its value, below which it is round-off.
_ROUND_OFF = 1e-13


class Tail(NamedTuple):
    """``weight`` times the tail mean of some samples. Their ``caps`` add up to more than one."""

    weight: float
    caps: Array


class Places(NamedTuple):
    """The samples and then g are sums over the ranks of ``factors * c[entries]`` at ``slots``."""

    entries: Array
    slots: Array
    factors: Array


class Risk(Orthant):
    """The sum of ``tails``, of quantities that have ``size`` entries on this rank.

    With a ``bound``, g plus the sum stays below that. The slacks, like their duals, are one
    array: ``s``, ``r`` and then ``sigma``, if there is one.
    """

    mass = 1.0

    def __init__(
        self, ranks: Ranks, size: int, places: Places, tails: list[Tail], bound: float | None
    ) -> None:
        self.ranks, self.size, self.places, self.tails = ranks, size, places, tails
        self._a = np.concatenate([tail.weight * tail.caps for tail in tails])
        self._b, self._n = np.array([tail.weight for tail in tails]), len(self._a)
        ends = np.cumsum([0, *(len(tail.caps) for tail in tails)])
        self._parts = [slice(*pair) for pair in pairwise(ends)]
        self._group = np.repeat(np.arange(len(tails)), np.diff(ends))
        self.bound, self._known, self._pivots = bound, 0.0, ends[:-1]
        #: The entry of the quantities that has g, if this rank has that, and its factor's sign.
        self.entry = places.entries[places.slots == self._n]
        self._sign = np.sign(places.factors[places.slots == self._n])

    @property
    def is_bounded(self) -> bool:
        return self.bound is not None

    def _gather(self, c: Array) -> Array:
        index, slots, factors = self.places
        return self.ranks.add(np.bincount(slots, factors * c[index], self._n + 1))

    def _spread(self, dual: Array) -> Array:
        index, slots, factors = self.places
        return np.bincount(index, factors * dual[slots], self.size).astype(float)

    def _duals_in(self, multiplier: Array) -> tuple[Array, float]:
        index, slots, factors = self.places
        duals = self.ranks.add(
            np.bincount(slots, np.sign(factors) * multiplier[index], self._n + 1)
        )
        return duals[:-1], max(duals[-1], 0.0) if self.is_bounded else 1.0

    def _sums(self, values: Array) -> Array:
        return np.bincount(self._group, values)

    # The function itself.

    def _weights(self, v: Array) -> Array:
        pairs = zip(self.tails, self._parts, strict=True)
        return np.concatenate([b * tail_weights(v[part], caps) for (b, caps), part in pairs])

    def value(self, c: Array) -> float:
        v = self._gather(c)[:-1]
        return float(self._weights(v) @ v)

    def completion(self, c: Array) -> Array:
        """What the bounded quantity has beyond g."""
        return np.bincount(self.entry, self._sign * self.value(c), self.size)

    def subgradient(self, c: Array, known: Array) -> Array:
        """The multiplier of the samples that goes with the one that is ``known`` for g."""
        factor = self._duals_in(known)[1]
        return self._spread(np.append(factor * self._weights(self._gather(c)[:-1]), 0.0))

    def gap(self, c: Array, multiplier: Array) -> float:
        v, (z, factor) = self._gather(c)[:-1], self._duals_in(multiplier)
        v = v - (self._sums(self._a * v) / self._sums(self._a))[self._group]
        return max(float((factor * self._weights(v) - z) @ v), 0.0)

    def rounded(self, c: Array, nu: float) -> tuple[float, Array, BlockDiagonal]:
        """g plus the sum with a barrier at ``nu``, which is smooth, and its two derivatives."""
        free = copy.copy(self)
        free.bound = None
        free.start(c, nu)
        e, (s, r) = free.target(nu)[: self._n], np.split(free.slack, 2)
        value = free._lifted(free._v, free.slack) - e @ np.log(s * r * (self._a / (2 * e)) ** 2)
        derivative = self._spread(np.append(free.dual[self._n :], 1.0))
        return free._v[-1] + value, derivative, free.sigma()

    # Its central path.

    def adopt(self, multiplier: Array | None) -> None:
        """Let the first lambda be at least that of ``multiplier``."""
        self._known = 0.0 if multiplier is None else self._duals_in(multiplier)[1]

    def target(self, nu: float) -> Array:
        """The samples share half of ``nu`` with sigma, or have it all."""
        share = 0.5 * nu if self.is_bounded else nu
        least = _ROUND_OFF * self._factor * np.abs(self._v[:-1]) + TINY**0.25
        e = self._a * np.maximum(share / (2 * self._a.sum()), least)
        return np.concatenate([e, e, [share] * self.is_bounded])

    def start(self, v: Array, nu: float) -> None:
        self._v, self._factor, room = self._gather(v), 1.0, 0.0
        if self.bound is not None:
            # With this lambda, the samples' barrier takes at most half of the room.
            room = max(self.bound - self._v[-1] - self.value(v), EPSILON * abs(self.bound), TINY)
            self._factor = nu / room
        slack = self._central(nu)
        dual = self.target(nu)[: 2 * self._n] / self._factor / slack
        if self.bound is not None:
            left = self.bound - self._v[-1] - self._lifted(self._v, slack)
            slack = np.append(slack, max(left, EPSILON * room))
            dual = max(self._factor, self._known) * np.append(dual, 1.0)
        self._move_to(v, self._v, slack, dual)

    def _central(self, nu: float) -> Array:
        """The slacks ``s`` and ``r`` of the central path at ``nu``, for the present samples."""
        e = self.target(nu)[: self._n] / self._factor
        return np.hstack([self._centre(k, e) for k in range(len(self.tails))]).ravel()

    def _centre(self, k: int, e: Array) -> Array:
        """The rows ``s`` and ``r`` of tail ``k`` that minimise the sum plus its barrier."""
        part, b = self._parts[k], self._b[k]
        v, a, e = self._v[part] - self._v[part].max(), self._a[part], e[part]

        def slacks(t: float) -> Array:
            half = 0.5 * np.abs(v - t)
            return _apart(v - t, e / a + (e / a) ** 2 / (np.hypot(e / a, half) + half))

        ends = v.min() - 2 * e.sum() / (a.sum() - b), 2 * e.sum() / b
        close = EPSILON * e.sum() / a.sum()
        return slacks(brentq(lambda t: (e / slacks(t)[1]).sum() - b, *ends, xtol=close, disp=False))

    def _move_to(self, c: Array, v: Array, slack: Array, dual: Array) -> None:
        n, self._factor = self._n, dual[-1] if self.is_bounded else 1.0
        # Round-off is taken out of the duals' equations, without a loss of any small one.
        y, z = dual[: 2 * n].reshape(2, n) * (self._factor * self._a / (dual[:n] + dual[n : 2 * n]))
        excess = (self._sums(z) - self._factor * self._b)[self._group]
        giver = np.where(excess > 0, z, y)
        moved = excess * giver / self._sums(giver)[self._group]
        self.v, self._v, self.slack = c, v, slack
        self.dual = np.concatenate([y + moved, z - moved, dual[2 * n :]])
        self._d = 1 / (slack[: 2 * n] / self.dual[: 2 * n]).reshape(2, n).sum(axis=0)
        self._pivots = np.array([part.start + np.argmax(self._d[part]) for part in self._parts])

    def _deviation(self, values: Array) -> Array:
        """From each tail's mean with the weights d, of which one may dwarf the others."""
        values = values - values[self._pivots][self._group]
        return values - (self._sums(self._d * values) / self._sums(self._d))[self._group]

    def _lifted(self, v: Array, slack: Array) -> float:
        """The sum at these slacks. It is linear, so it also gives changes."""
        s, r = slack[: self._n], slack[self._n : 2 * self._n]
        return float(self._b @ (v[:-1] + r - s)[self._pivots] + self._a @ s)

    def _newton(self, residual: Array, dv: Array) -> tuple[Array, Array]:
        """The changes that add ``residual`` to the products of slacks and duals."""
        n, compliance, free = self._n, self.slack / self.dual, residual / self.dual

        def for_lambda(change: float, dv: Array, free: Array) -> tuple[Array, Array]:
            drive = dv[:-1] + free[n : 2 * n] - free[:n] + change * compliance[:n] * self._a
            shares = (self._b / self._sums(self._d))[self._group]
            dz = self._d * (self._deviation(drive) + change * shares)
            dual = np.concatenate([change * self._a - dz, dz])
            slack = free[: 2 * n] - compliance[: 2 * n] * dual
            return np.append(slack, -dv[-1] - self._lifted(dv, slack)), np.append(dual, change)

        ds, dz = for_lambda(0.0, dv, free)
        if not self.is_bounded:
            return ds[:-1], dz[:-1]
        more_ds, more_dz = for_lambda(1.0, 0 * dv, 0 * free)
        change = (free[-1] - ds[-1]) / (compliance[-1] + more_ds[-1])
        return ds + change * more_ds, dz + change * more_dz

    def _as_multiplier(self, dual: Array) -> Array:
        return self._spread(np.append(dual[self._n :], [0.0] * (not self.is_bounded)))

    def multiplier(self) -> Array:
        return self._as_multiplier(self.dual)

    def sigma(self) -> BlockDiagonal:
        """A tail's largest d is off the diagonal, as t takes up a change of that sample alone."""
        diagonal = np.append(self._d, 0.0)
        diagonal[self._pivots] = 0.0
        diagonal, frozen = self._spread(diagonal), copy.copy(self)

        def rest(dc: Array) -> Array:
            whole = frozen._newton(0 * frozen.slack, self._gather(dc))[1]
            return self._as_multiplier(whole) - diagonal * dc

        return BlockDiagonal(diagonal, rest=(rest,))

    def intercept(self, target: Array) -> Array:
        dz = self._newton(target - self.slack * self.dual, 0 * self._v)[1]
        return self._as_multiplier(self.dual + dz)

    def step(self, target: Array, dv: Array) -> Step:
        return Step(dv, *self._newton(target - self.slack * self.dual, self._gather(dv)))

    def _after(self, c: Array, move: Step) -> tuple[Array, Array]:
        """The samples and slacks there. The lesser of s and r is as the step predicts it."""
        n, v, slack = self._n, self._gather(c), self.slack + move.ds
        miss = self._deviation((v - self._v - self._gather(move.dv))[:-1])
        s, r = slack[:n], slack[n : 2 * n]
        slack[: 2 * n] = _apart(s - r + miss, np.minimum(s, r)).ravel()
        if self.bound is not None:
            slack[-1] = self.bound - v[-1] - self._lifted(v, slack)
        return v, slack

    def merit(self, v: Array, move: Step, nu: float) -> float:
        samples, slack = self._after(v, move)
        if not np.all(slack > SLACK_KEPT * np.abs(self.slack + move.ds)):
            return math.inf
        barrier = -float(self.target(nu) @ np.log(slack / self.slack))
        return barrier if self.is_bounded else barrier + self._lifted(samples, slack)

    def slope(self, step: Step, nu: float) -> float:
        barrier = -float(self.target(nu) @ (step.ds / self.slack))
        return (
            barrier if self.is_bounded else barrier + self._lifted(self._gather(step.dv), step.ds)
        )

    def advance(self, taken: Taken, nu: float) -> None:
        dual = self.dual + taken.lengths.dual * taken.direction.dz
        self._move_to(taken.v, *self._after(taken.v, taken.move), dual)
        if not self.is_bounded:
            self._reset_slacks(nu)

    def _reset_slacks(self, nu: float) -> None:
        """Centre the slacks at the present complementarity, if that lowers the merit at ``nu``.

        Of many samples some always cross the threshold, and their slacks would cut the next step
        short. The duals stay, and with them the Lagrangian's gradient, so this costs no solve.
        """
        slack = self._central(self.complementarity())
        rise = self._lifted(0 * self._v, slack - self.slack)
        if rise < self.target(nu) @ np.log(slack / self.slack):
            self._move_to(self.v, self._v, slack, self.dual)


def _apart(difference: Array, lesser: Array) -> Array:
    """The rows ``s`` and ``r``, from ``s - r`` and the lesser of them."""
    return lesser + np.maximum([difference, -difference], 0.0)
