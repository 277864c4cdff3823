r"""Equalities :math:`e = c - \bar c = 0`, by a primal-dual augmented Lagrangian.

The subproblem gains :math:`\bar\lambda \cdot e + \frac12 \sum \rho_i e_i^2`, so that a Newton step
moves the multiplier to :math:`\bar\lambda + \rho (e + de)`. That is a regularised SQP step, which
exists also where equalities repeat or their linearisations contradict each other (Gill and
Robinson, Comput. Optim. Appl. 51, 2012). The *centre* :math:`\bar\lambda` follows the multiplier.

With :math:`u_i` for what a typical change of the control does to :math:`e_i`, and the
objective's energy :math:`E`, :math:`\rho_i = R E / u_i^2`. The *penalty* :math:`R` rises until
the regularisation leaves less of a residual than the equalities' curvature does.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..problem.barrier import are_equal, stacked
from ..problem.block_diagonal import BlockDiagonal
from ..problem.ranks import Array, Ranks
from .term import Step, Taken, Term

#: The first penalty, its limit, and the factor by which it rises.
_FIRST, _MOST, _FACTOR = 10.0, 1e12, 10.0
#: It rises if the linearised residual is above this part of the true one.
_STEERED = 0.1
#: The centre stays while steps are shorter than this.
_LONG_STEP = 0.1
#: No step may raise a residual beyond this many units, or fewer if the first penalty is larger.
_FUNNEL = 1.0
#: The first residual may stand for a reach that is so many times smaller: in steps, and at the end.
_IN_STEPS, _AT_THE_END = 1e7, 1e3
#: The part of a required value that is lost in round-off, or of a first residual up to 1.
_ROUND_OFF = 1e-13
#: First-order updates must leave at most this part of the residual, or the penalty doubles.
_CONTRACTION = 0.5


class Equalities(Term):
    """``c[index] == required``. ``owner`` numbers the constraint that each came from."""

    def __init__(
        self,
        ranks: Ranks,
        size: int,
        index: Array,
        required: Array,
        owner: Array,
        ceiling: Array | float = math.inf,
    ) -> None:
        """``c`` has ``size`` entries. No tolerance will exceed ``ceiling``."""
        self.ranks, self.size, self.count = ranks, size, int(ranks.sum(len(index)))
        self.index, self.required, self.owner, self._ceiling = index, required, owner, ceiling
        self._first: Any = None
        self.split_among = ranks
        self.reset(np.zeros(size))

    @classmethod
    def between(cls, ranks: Ranks, constraints: list[tuple[Array, Array, Array]]) -> Equalities:
        """From one ``(lower, upper, weights)`` per constraint, as for a barrier."""
        lower, upper, weights, owner = stacked(constraints)
        index = np.flatnonzero(are_equal(lower, upper) & (weights > 0))
        return cls(ranks, len(weights), index, 0.5 * (lower[index] + upper[index]), owner[index])

    def __bool__(self) -> bool:
        return self.count > 0

    def reset(self, multiplier: Array, penalty: float | None = None) -> None:
        """Start anew from a multiplier on ``c``. ``rescale`` must follow."""
        self.dual = self._centre = multiplier[self.index]
        self.unit = self.tolerance = self._weight = np.zeros(len(self.index))
        self._fine = np.full(len(self.index), math.inf)
        self.penalty, self._last = penalty or _FIRST, math.inf
        self._funnel = _FUNNEL * _FIRST / self.penalty

    def rescale(self, c: Array, reach: Array, energy: float, part: float, limit: float) -> None:
        """``reach`` is what a typical change of the control does to each residual.

        The tolerance is ``part`` of the unit, and at most ``limit``.
        """
        residual = np.abs(self.residual(c))
        self._first = residual if self._first is None else self._first
        # At a multiple root the reach vanishes too, and only this floor ends the run.
        self._noise = _ROUND_OFF * np.maximum(np.abs(self.required), np.minimum(self._first, 1.0))
        unit = np.maximum.reduce([self._lasting(reach, _IN_STEPS), residual, self._noise])
        largest = self.ranks.max(unit, 0.0) or 1.0
        self.unit = np.where(unit > _ROUND_OFF * largest, unit, largest)
        wanted = np.minimum(part * np.minimum(self.unit, self._fine), self._ceiling)
        self.tolerance = np.minimum(np.maximum(wanted, self._noise), limit)
        self._weight = energy / self.unit**2

    def _lasting(self, reach: Array, most: float) -> Array:
        """The first residual stands in for a ``reach`` that vanishes, as at a double root."""
        return np.maximum(reach, np.minimum(self._first, most * reach))

    def tighten(self, reach: Array, part: float) -> None:
        """Allow only ``part`` of a finer ``reach``."""
        fine = self._lasting(reach, _AT_THE_END)
        self._fine = np.where(fine > 0, fine, math.inf)
        self.tolerance = np.minimum(self.tolerance, np.maximum(part * self._fine, self._noise))

    def residual(self, c: Array) -> Array:
        return c[self.index] - self.required

    def largest_residual(self, c: Array) -> float:
        return self.ranks.max(np.abs(self.residual(c)), 0.0)

    def infeasibility(self, v: Array) -> float:
        return self.ranks.max(self._weight * self.unit * np.abs(self.residual(v)), 0.0)

    def violation(self, c: Array) -> float:
        """The largest residual, as a multiple of its tolerance."""
        if not self:
            return 0.0
        return self.ranks.max(np.abs(self.residual(c)) / self.tolerance, 0.0)

    def _largest(self, *ratios: Array) -> list[float]:
        """The largest size of an entry in each, on all ranks."""
        return self.ranks.largest([np.abs(each).max(initial=0.0) for each in ratios]).tolist()

    def _relative(self, c: Array) -> Array:
        return self.residual(c) / self.unit

    @property
    def exhausted(self) -> bool:
        """Whether the penalty can rise no further."""
        return self.penalty >= _MOST

    def spread(self, values: Array) -> Array:
        whole = np.zeros(self.size)
        whole[self.index] = values
        return whole

    def multiplier(self) -> Array:
        return self.spread(self.dual)

    def estimate(self, c: Array) -> Array:
        """The first-order estimate of the multiplier."""
        return self._centre + self.penalty * self._weight * self.residual(c)

    def sigma(self) -> BlockDiagonal:
        return BlockDiagonal(self.spread(self.penalty * self._weight))

    def intercept(self, target: Array) -> Array:
        return self.spread(self.estimate(self.v))

    def step(self, target: Array, dv: Array) -> Step:
        shift = self.penalty * self._weight * dv[self.index]
        return Step(dv, dz=self.estimate(self.v) + shift - self.dual)

    def _own_value(self, c: Array) -> float:
        return float(0.5 * (self._centre + self.estimate(c)) @ self.residual(c))

    def value(self, c: Array) -> float:
        return self.ranks.sum(self._own_value(c))

    def merit(self, v: Array, move: Step, nu: float) -> float:
        old, new = self._largest(self._relative(self.v), self._relative(v))
        return self._own_value(v) if new <= max(old, self._funnel) else math.inf

    def slope(self, step: Step, nu: float) -> float:
        return float(self.estimate(self.v) @ step.dv[self.index])

    def advance(self, taken: Taken, nu: float) -> None:
        predicted = self.residual(self.v) + taken.direction.dv[self.index]
        primal, dual = taken.lengths
        self.dual = self.dual + max(primal, dual * taken.fraction) * taken.direction.dz
        left, felt, *true = self._largest(
            predicted / self.unit,
            np.abs(predicted) > _STEERED * self.tolerance,
            *map(self._relative, (self.v, taken.v)),
        )
        self.v = taken.v
        if primal >= _LONG_STEP:
            self._centre = self.dual
        if primal >= _LONG_STEP and felt and left > _STEERED * max(true):
            self.penalty = min(_FACTOR * self.penalty, _MOST)

    def is_due(self, c: Array, error: float) -> bool:
        """Whether the pull of the penalty outweighs ``error``, in the objective's unit."""
        return self.violation(c) > 1 and self.penalty * self.infeasibility(c) > error

    def recentre(self, c: Array) -> None:
        """The first-order update of the method of multipliers."""
        self._centre, size = self.estimate(c), self._largest(self._relative(c))[0]
        if size > _CONTRACTION * self._last:
            self.penalty = min(2 * self.penalty, _MOST)
        self._last = size
