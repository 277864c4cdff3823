"""Bounds on constrained quantities, as weighted inequalities H <= 0 with a barrier."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .kernels import Kernel
from .ranks import Array, Ranks

#: A bound of this size is none, as in IPOPT.
NO_BOUND = 1e19
#: Bounds within this part of each other are equal.
_NO_ROOM = 1e-12


def check_bounds(ranks: Ranks, lower: Array, upper: Array, owner: str) -> None:
    """Refuse bounds that leave no admissible value."""
    if ranks.any(np.isnan(lower) | np.isnan(upper)):
        raise ValueError(
            f"A bound of {owner} is NaN. Use None or an infinity where there is no bound."
        )
    if ranks.any((lower > upper) | (lower == math.inf) | (upper == -math.inf)):
        raise ValueError(
            f"The lower bound of {owner} exceeds its upper bound, so no value is admissible. "
            "Check the order of the bounds: lower comes first."
        )


def are_equal(lower: Array, upper: Array) -> Array:
    """Where two bounds leave no room beyond round-off, and so state an equality."""
    finite = (np.abs(lower) < NO_BOUND) & (np.abs(upper) < NO_BOUND)
    return finite & np.isclose(lower, upper, rtol=_NO_ROOM, atol=0.0)


def stacked(constraints: list[tuple[Array, Array, Array]]) -> tuple[Array, Array, Array, Array]:
    """The bounds and weights of all constraints in a row, and the number of each entry's own."""
    lower, upper, weights = (
        np.concatenate([np.empty(0), *(each[k] for each in constraints)]) for k in range(3)
    )
    owner = np.repeat(np.arange(len(constraints)), [len(each[2]) for each in constraints])
    return lower, upper, weights, owner


@dataclass(frozen=True)
class Barrier:
    """The inequalities ``H = sign * (c[index] - bound) <= 0`` on quantities ``c``.

    The *slack* is ``-H``. A multiplier *density* has one nonnegative entry per
    inequality; times ``weights`` it is the multiplier's mass there. ``owner``
    numbers the constraint that each inequality came from. ``pinned`` holds
    inequalities that touch their bound where the control has no influence: they
    carry no barrier, but a point that breaks them is still infeasible.
    """

    ranks: Ranks
    kernel: Kernel
    size: int
    index: Array
    sign: Array
    bound: Array
    weights: Array
    owner: Array
    pinned: Barrier | None = field(default=None, repr=False)

    @classmethod
    def between(
        cls, ranks: Ranks, kernel: Kernel, constraints: list[tuple[Array, Array, Array]]
    ) -> Barrier:
        """From one ``(lower, upper, weights)`` per constraint; weight zero drops an entry."""
        lower, upper, weights, owner = stacked(constraints)
        weights = weights * ~are_equal(lower, upper)
        above = np.flatnonzero((upper < NO_BOUND) & (weights > 0))
        below = np.flatnonzero((lower > -NO_BOUND) & (weights > 0))
        index = np.concatenate([above, below])
        sign = np.repeat([1.0, -1.0], [len(above), len(below)])
        bound = np.concatenate([upper[above], lower[below]])
        return cls(ranks, kernel, len(weights), index, sign, bound, weights[index], owner[index])

    def select(self, keep: Array) -> Barrier:
        names = ("index", "sign", "bound", "weights", "owner")
        return replace(self, **{name: getattr(self, name)[keep] for name in names})

    def pin(self, which: Array, round_off: Array) -> Barrier:
        """Take ``which`` out of the barrier, and let them hold up to ``round_off``."""
        relaxed = replace(self, bound=self.bound + self.sign * round_off)
        return replace(self.select(~which), pinned=relaxed.select(which))

    def restrict(self, whole: Barrier, density: Array) -> Array:
        """The entries of a density on ``whole`` that belong to these inequalities."""
        table = np.zeros((2, self.size))
        table[(whole.sign > 0).astype(int), whole.index] = density
        return table[(self.sign > 0).astype(int), self.index]

    @cached_property
    def mass(self) -> float:
        """The total weight; zero if there is no inequality."""
        return self.ranks.sum(self.weights)

    @cached_property
    def count(self) -> int:
        """The number of quantities on all ranks."""
        return int(self.ranks.sum(self.size))

    @cached_property
    def offset(self) -> int:
        """The number of quantities on the ranks before this one."""
        return self.ranks.offsets([self.size])[0]

    @cached_property
    def _owners(self) -> int:
        return int(self.ranks.max(self.owner, 0)) + 1

    def slack(self, c: Array) -> Array:
        return self.sign * (self.bound - c[self.index])

    def slack_change(self, dc: Array) -> Array:
        return -self.sign * dc[self.index]

    def holds(self, c: Array) -> bool:
        """Whether ``c`` is strictly feasible."""
        if not self.mass and self.pinned is None:
            return True
        broken = not np.all(self.slack(c) > 0)
        if self.pinned is not None:
            broken = broken or not np.all(self.pinned.slack(c) >= 0)
        return not self.ranks.any(broken)

    def pair(self, a: Array, b: Array) -> float:
        """The weighted sum of ``a * b`` over the inequalities."""
        return self.ranks.dot(self.weights * a, b) if self.mass else 0.0

    def largest(self, values: Array) -> Array:
        """For each inequality, the largest nonnegative entry among those of its constraint."""
        largest = np.zeros(self._owners)
        np.maximum.at(largest, self.owner, values)
        return self.ranks.largest(largest)[self.owner]

    def summed(self, values: Array) -> Array:
        """For each inequality, the sum of the entries of its constraint."""
        return self.ranks.add(np.bincount(self.owner, values, self._owners))[self.owner]

    def magnitude(self, c: Array) -> Array:
        """For each inequality, the size of the numbers that its slack was rounded from."""
        return np.maximum(np.abs(self.bound), self.largest(np.abs(c[self.index])))

    def value(self, slack: Array) -> float:
        return self.ranks.dot(self.weights, self.kernel.value(-slack)) if self.mass else 0.0

    def density(self, slack: Array, nu: float) -> Array:
        """The multiplier estimate ``nu * phi'(H)``."""
        return nu * self.kernel.derivative(-slack)

    def multiplier(self, density: Array) -> Array:
        """The signed mass on each quantity: dual to ``c``, positive at upper bounds."""
        return self.total(self.sign * density)

    def density_for(self, multiplier: Array) -> Array:
        """The least density that gives ``multiplier``, where it has the sign of a bound."""
        return np.maximum(self.sign * multiplier[self.index], 0.0) / self.weights

    def total(self, values: Array) -> Array:
        """A weighted sum, for each quantity, over its inequalities."""
        return np.bincount(self.index, self.weights * values, self.size).astype(float)
