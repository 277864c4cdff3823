"""Finding a strictly feasible start that is near the equalities.

The squared shortfall from a margin inside the constraints is minimised over the domain of
R, first by L-BFGS and then by Gauss-Newton steps. The margin shrinks while it may be what is
in the way. A small problem then gets more tries, with each constraint in its own unit and
from other starts, as the violation may have local minima.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..problem.linearisation import Linearisation
from ..problem.oracle import Oracle, Point
from ..problem.ranks import Array
from .immovable import neighbours
from .violation import Violation

#: The first margin as a part of the violation, the factor between margins, and their number.
_MARGIN, _MARGINS = 0.1, 10
#: A violation of so many margins is not the fault of the margin.
_FAR = 100
#: A search that has cut the violation to this part goes on in finer units.
_HEADWAY = 1e-2
#: Equalities are near within this part of their unit, by whether they must be met.
_NEAR = {False: 1e-2, True: 1e-7}
#: A problem is small with up to so many unknowns and constraints. It gets so many starts.
_SMALL, _STARTS = 300, 8


class _Search:
    def __init__(self, oracle: Oracle, point: Point, moved: Array, insist: bool) -> None:
        self.oracle, self.ranks, self.near = oracle, oracle.barrier.ranks, _NEAR[insist]
        barrier, self.best = oracle.barrier, point
        scale = barrier.largest(np.maximum(-point.slack, moved))
        sizes = barrier.largest(np.abs(point.c[barrier.index]))
        scale = np.where(scale > 0, scale, _MARGIN * sizes)
        self.scale = np.where(scale > 0, scale, 1.0)
        # Two-sided bounds leave only so much room.
        unweighted = replace(barrier, weights=np.ones_like(scale))
        sides = unweighted.total(np.ones_like(scale))[barrier.index]
        self.room = np.where(sides > 1, unweighted.total(point.slack)[barrier.index], np.inf)
        self.mass = barrier.summed(barrier.weights)
        self.unit = np.empty(0)
        if equalities := oracle.equalities:
            self.unit = self._units(point, equalities.index, equalities.residual(point.c))
        self._judge = self.scale, self.unit

    def _units(self, point: Point, index: Array, residual: Array) -> Array:
        """What a typical change of the control does to some quantities."""
        oracle = self.oracle
        norms = Linearisation.of_objective(oracle, point).row_norms(index)
        length = oracle.geometry.norm(point.x) or oracle.length
        unit = np.maximum(norms * length, np.abs(residual))
        return np.where(unit > 0, unit, self.ranks.max(unit, 0.0) or 1.0)

    def is_enough(self, point: Point) -> bool:
        residual = self.oracle.equalities.residual(point.c)
        return point.feasible and not self.ranks.any(np.abs(residual) > self.near * self._judge[1])

    def violation(self, point: Point) -> float:
        residual = np.abs(self.oracle.equalities.residual(point.c))
        return self.ranks.max(np.append(-point.slack / self._judge[0], residual / self._judge[1]))

    def descend(self, point: Point, method: str) -> Point:
        margin = np.minimum(_MARGIN * self.scale, self.room / 4)
        for _ in range(_MARGINS):
            before = self.violation(point)
            weights = 1.0 / (self.mass * self.scale**2), 1.0 / self.unit**2
            point = Violation(self.oracle, margin, *weights).reduce(point, method, self.is_enough)
            if self.is_enough(point) or self.violation(point) <= self.violation(self.best):
                self.best = point
            if self.is_enough(point):
                break
            if self.violation(point) < _HEADWAY * before:
                margin = np.minimum(margin, np.maximum(_MARGIN * margin, self.room / 4))
                equalities = self.oracle.equalities
                self.unit = self._units(point, equalities.index, equalities.residual(point.c))
                continue
            residual = np.abs(self.oracle.equalities.residual(point.c)) / self.unit
            if self.ranks.max(-point.slack / margin) > _FAR or not self.oracle.barrier.mass:
                break
            if self.ranks.max(residual) > _FAR * self.ranks.max(margin / self.scale):
                break
            margin = _MARGIN * margin
        return point

    def remeasure(self, point: Point) -> None:
        """Give each constraint the unit that it has at ``point``."""
        barrier, equalities = self.oracle.barrier, self.oracle.equalities
        self.scale = _MARGIN * self._units(point, barrier.index, np.minimum(point.slack, 0.0))
        self.mass = barrier.weights
        self.unit = self._units(point, equalities.index, equalities.residual(point.c))

    def other_starts(self, first: Point) -> Iterator[Point]:
        oracle, box = self.oracle, self.oracle.regularization.separable
        yield from (self.best, first)
        spread = np.maximum(np.abs(first.x), oracle.length / oracle.geometry.norm_of_ones)
        lower, upper = first.x - 2 * spread, first.x + 2 * spread
        if box:
            finite = np.isfinite(box.upper - box.lower)
            lower = np.where(finite, box.lower, np.maximum(lower, box.lower))
            upper = np.where(finite, box.upper, np.minimum(upper, box.upper))
        shares = 0.5 + 0.5 * oracle.geometry.ranks.random(_STARTS * len(first.x))
        for share in np.split(shares, _STARTS):
            start = oracle.regularization.project(lower + share * (upper - lower))
            if point := oracle.trial(start):
                yield point


def restore(oracle: Oracle, point: Point, moved: Array, insist: bool) -> tuple[Point, bool]:
    """A point to start from and true, or else the least infeasible one that was found.

    ``moved`` is how far a small change of the control moves each slack. Unless the caller
    must ``insist`` on the equalities, any strictly feasible point will do in the end.
    """
    search, first = _Search(oracle, point, moved, insist), point
    if search.is_enough(point):
        return point, True
    if not (oracle.equalities and point.feasible):
        point = search.descend(point, "lbfgs")
    if not search.is_enough(point) and oracle.equalities:
        point = search.descend(point, "newton")
    if not search.is_enough(point):
        # The violation may be stationary here by symmetry alone.
        nearest = min([point, *neighbours(oracle, point)], key=search.violation)
        point = search.descend(nearest, "newton")
    usable = [each for each in (point, first) if each.feasible and not insist]
    if not search.is_enough(point) and usable:
        return usable[-1], True
    sizes = oracle.geometry.ranks.sum(len(point.x)), search.ranks.sum(len(point.c))
    if not search.is_enough(point) and max(sizes) <= _SMALL:
        for start in search.other_starts(first):
            search.remeasure(start)
            if search.is_enough(point := search.descend(start, "newton")):
                break
            if point.feasible and not insist:
                return point, True
    return (point, True) if search.is_enough(point) else (search.best, False)
