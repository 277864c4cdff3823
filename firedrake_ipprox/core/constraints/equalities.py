r"""Equalities :math:`e = c - \bar c = 0`, by a primal-dual augmented Lagrangian.

The subproblem gains :math:`\bar\lambda \cdot e + \frac12 \sum \rho_i e_i^2`, so that a Newton step
moves the multiplier to :math:`\bar\lambda + \rho (e + de)`. That is a regularised SQP step, which
exists also where equalities repeat or their linearisations contradict each other (Gill and
Robinson, Comput. Optim. Appl. 51, 2012). The *centre* :math:`\bar\lambda` follows the multiplier.

With :math:`u_i` for what a typical change of the control does to :math:`e_i`, and the
objective's energy :math:`E`, :math:`\rho_i = R E / u_i^2`. The *rigidity* :math:`R` rises until
the regularisation leaves less of a residual than the equalities' curvature does.
"""

from __future__ import annotations

import math

import numpy as np

from ..problem.coupling import Coupling, Move, Taken
from ..problem.ranks import Array, Ranks
from ..problem.stiffness import Stiffness
from .barrier import are_equal, stacked

#: The first rigidity, its limits, and the factor by which it changes.
_FIRST, _LEAST, _MOST, _FACTOR = 10.0, 1e-4, 1e12, 10.0
#: It rises if the linearised residual is above this part of the true one.
_STEERED = 0.1
#: It falls if a step is refused while that part is below this, but only so many times.
_RIGID, _MAX_SOFTENINGS = 0.02, 12
#: The centre stays while steps are shorter than this.
_LONG_STEP = 0.1
#: No step may raise a residual beyond this many units.
_FUNNEL = 1.0
#: A unit keeps this part of its last value, in case the equality's gradient vanishes.
_LEAST_UNIT = 1e-2
#: The part of a target that is lost in round-off.
_ROUND_OFF = 1e-13
#: First-order updates must leave at most this part of the residual, or the rigidity doubles.
_CONTRACTION = 0.5


class Equalities(Coupling):
    """``c[index] == target``. ``owner`` numbers the constraint that each came from."""

    def __init__(
        self,
        ranks: Ranks,
        size: int,
        index: Array,
        target: Array,
        owner: Array,
        ceiling: Array | float = math.inf,
    ) -> None:
        """``c`` has ``size`` entries. No tolerance will exceed ``ceiling``."""
        self.ranks, self.size, self.count = ranks, size, int(ranks.sum(len(index)))
        self.index, self.target, self.owner, self._ceiling = index, target, owner, ceiling
        self.reset(np.zeros(size))

    @classmethod
    def between(cls, ranks: Ranks, constraints: list[tuple[Array, Array, Array]]) -> Equalities:
        """From one ``(lower, upper, weights)`` per constraint, as for a barrier."""
        lower, upper, weights, owner = stacked(constraints)
        index = np.flatnonzero(are_equal(lower, upper) & (weights > 0))
        return cls(ranks, len(weights), index, 0.5 * (lower[index] + upper[index]), owner[index])

    def __bool__(self) -> bool:
        return self.count > 0

    def reset(self, multiplier: Array, rigidity: float = _FIRST) -> None:
        """Start anew from a multiplier on ``c``. ``rescale`` must follow."""
        self.dual = self._centre = multiplier[self.index]
        self.unit = self.tolerance = self._weight = np.zeros(len(self.index))
        self.rigidity, self._softenings, self._last = rigidity, 0, math.inf

    def rescale(self, c: Array, reach: Array, energy: float, part: float, limit: float) -> None:
        """``reach`` is what a typical change of the control does to each residual.

        The tolerance is ``part`` of the unit, and at most ``limit``.
        """
        noise = _ROUND_OFF * np.abs(self.target)
        unit = np.maximum.reduce([reach, np.abs(self.residual(c)), noise, _LEAST_UNIT * self.unit])
        largest = self.ranks.max(unit, 0.0) or 1.0
        self.unit = np.where(unit > _ROUND_OFF * largest, unit, largest)
        wanted = np.minimum(part * self.unit, self._ceiling)
        self.tolerance = np.minimum(np.maximum(wanted, noise), limit)
        self._weight = energy / self.unit**2

    def residual(self, c: Array) -> Array:
        return c[self.index] - self.target

    def infeasibility(self, c: Array) -> float:
        return self.ranks.max(np.abs(self.residual(c)), 0.0)

    def violation(self, c: Array) -> float:
        """The largest residual, as a multiple of its tolerance."""
        if not self:
            return 0.0
        return self.ranks.max(np.abs(self.residual(c)) / self.tolerance, 0.0)

    def relative(self, residual: Array) -> float:
        """The largest entry, in its unit."""
        return self.ranks.max(np.abs(residual) / self.unit, 0.0)

    @property
    def exhausted(self) -> bool:
        """Whether the penalty can rise no further."""
        return self.rigidity >= _MOST

    def spread(self, values: Array) -> Array:
        whole = np.zeros(self.size)
        whole[self.index] = values
        return whole

    def multiplier(self) -> Array:
        return self.spread(self.dual)

    def _aim(self, residual: Array) -> Array:
        return self._centre + self.rigidity * self._weight * residual

    def aim(self, c: Array) -> Array:
        return self.spread(self._aim(self.residual(c)))

    def stiffness(self, c: Array) -> Stiffness:
        return Stiffness(self.spread(self.rigidity * self._weight))

    def merit(self, c: Array, move: Move) -> float:
        return self.value(c)

    def slope(self, move: Move) -> float:
        return self.ranks.dot(self.aim(move.start), move.dv)

    def value(self, c: Array) -> float:
        residual = self.residual(c)
        return self.ranks.dot(self._aim(0.5 * residual), residual)

    def admits(self, before: Array, after: Array) -> bool:
        old, new = (self.relative(self.residual(c)) for c in (before, after))
        return new <= max(old, _FUNNEL)

    def advance(self, step: Taken) -> None:
        before, dc, _ = step.direction
        predicted = self.residual(before) + dc[self.index]
        length = max(step.length, step.dual_length * step.fraction)
        self.dual = self.dual + length * (self._aim(predicted) - self.dual)
        left = self.relative(predicted)
        true = max(self.relative(self.residual(c)) for c in (before, step.end))
        felt = self.ranks.any(np.abs(predicted) > _STEERED * self.tolerance)
        if step.length >= _LONG_STEP:
            self._centre = self.dual
        if step.fraction < 1 and left < _RIGID * true and self._softenings < _MAX_SOFTENINGS:
            self.rigidity = max(self.rigidity / _FACTOR, _LEAST)
            self._softenings += 1
        elif step.length >= _LONG_STEP and felt and left > _STEERED * true:
            self.rigidity = min(_FACTOR * self.rigidity, _MOST)

    def follow(self, c: Array) -> None:
        """For a method with no dual step: the multiplier is the merit's derivative."""
        self.dual = self._aim(self.residual(c))

    def is_due(self, c: Array, error: float) -> bool:
        """Whether the pull of the penalty outweighs ``error``, in the objective's unit."""
        pulls = self.rigidity * self._weight * self.unit * np.abs(self.residual(c))
        return self.violation(c) > 1 and self.ranks.max(pulls, 0.0) > error

    def recentre(self, c: Array) -> None:
        """The first-order update of the method of multipliers."""
        self._centre, size = self._aim(self.residual(c)), self.relative(self.residual(c))
        if size > _CONTRACTION * self._last:
            self.rigidity = min(2 * self.rigidity, _MOST)
        self._last = size
