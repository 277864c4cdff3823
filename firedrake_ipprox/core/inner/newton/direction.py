"""The direction of a primal-dual step, and how far it may be followed."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from functools import partial
from typing import NamedTuple

import numpy as np

from ...problem.coupling import Coupling
from ...problem.oracle import Point
from ...problem.ranks import Array, Ranks

#: The part of a slack or density that one step may use up.
TO_BOUNDARY = 0.995
#: A step moves the control by at most so many times its size.
REACH = 100


@dataclass(frozen=True)
class Direction:
    """Changes of the control, the quantities, the slacks and their density.

    ``own`` has those of each coupling's own unknowns. The last two are of the path's pairs.
    """

    dx: Array
    dc: Array
    ds: Array
    density: Array
    own: dict[Coupling, Array]
    path_slack: Array = field(default_factory=partial(np.empty, 0))
    path_dual: Array = field(default_factory=partial(np.empty, 0))

    def blend(self, mine: float, other: Direction, theirs: float) -> Direction:
        names = [each.name for each in fields(self) if each.name != "own"]
        arrays = {n: mine * getattr(self, n) + theirs * getattr(other, n) for n in names}
        own = {term: mine * self.own[term] + theirs * other.own[term] for term in self.own}
        return Direction(**arrays, own=own)

    def scaled(self, factor: float) -> Direction:
        return self.blend(factor, self, 0.0)


class Found(NamedTuple):
    """An acceptable point, the primal move to it, and the direction for the duals.

    ``length`` is the part of the direction that was gone, and ``fraction`` the part of
    the first trial.
    """

    point: Point
    move: Direction
    direction: Direction
    length: float
    fraction: float


def longest_step(ranks: Ranks, value: Array, change: Array, fraction: float) -> float:
    """The largest step up to 1 that uses no more than ``fraction`` of any ``value``."""
    return fraction / ranks.max(-change / value, fraction)
