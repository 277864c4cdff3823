"""How far what the script computes is from what the model does."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from firedrake_ipprox.core.problem.barrier import NO_BOUND
from firedrake_ipprox.core.problem.protocol import Values
from firedrake_ipprox.core.problem.ranks import Array, Ranks
from firedrake_ipprox.core.regularizers.all_controls import Regularization
from firedrake_ipprox.tape.evaluation.graph.problem import split

from ..request import Posed

#: As parts of the scale: a difference that gets a note, and one beyond a solver's tolerance.
NOTED, TOLERATED = 1e-6, 1e-3
#: A quantity's scale is at least this part of that of others in its space, as in a time loop.
_KINDRED = 1e-3
#: That of the objective is at least this part of its value, most of which may be an offset.
_OFFSET = 1e-3


class Difference(NamedTuple):
    """Its ``size`` is a part of the scale, and ``text`` says what differs."""

    size: float = 0.0
    text: str = ""

    @property
    def is_tolerable(self) -> bool:
        return self.size <= TOLERATED


class Outputs:
    """The objective and then each constraint's quantity and bounds, at one control, as ``rows``."""

    def __init__(self, posed: Posed, values: Values) -> None:
        self.bounded, self.ranks = posed.model.bounded, posed.model.controls.ranks
        self.everyone = posed.everyone
        self.objective = posed.model.sign * posed.oracle.point(values).objective
        self.rows, slacks = [np.array([self.objective])], []
        pieces = split([each.variable for each in self.bounded], posed.oracle.completed(values.c))
        for each, piece in zip(self.bounded, pieces, strict=True):
            c, ends = (
                piece[each.weights > 0],
                np.array([each.lower, each.upper])[:, each.weights > 0],
            )
            self.rows.append(np.vstack([c, np.where(np.abs(ends) < NO_BOUND, ends, 0.0)]))
            slacks.append(np.min([c - ends[0], ends[1] - c], initial=NO_BOUND))
        #: For each constraint, how far it is from its nearest bound; negative if it is broken.
        self.slacks = self.ranks.collect(slacks).min(axis=0)

    def fits(self, other: Outputs) -> bool:
        """Whether both have the same constraints, node for node."""
        shapes = ([row.shape for row in each.rows] for each in (self, other))
        return not self.everyone.any(next(shapes) != next(shapes))

    def largest(self, rows: list[Array]) -> Array:
        own = [np.nan_to_num(np.max(np.abs(row), initial=0.0), nan=math.inf) for row in rows]
        return self.ranks.collect(own).max(axis=0)

    def minus(self, other: Outputs) -> list[Array]:
        return [mine - theirs for mine, theirs in zip(self.rows, other.rows, strict=True)]

    def scales(self, size: float) -> Array:
        """That of each row, where the control changes the objective by about ``size``."""
        scales = self.largest([_OFFSET * self.rows[0], *(row[0] for row in self.rows[1:])])
        kindred = dict[object, float]()
        for each, scale in zip(self.bounded, scales[1:], strict=True):
            kindred[each.variable.space] = max(kindred.get(each.variable.space, 0.0), scale)
        kindred[None] = 0.0
        floors = [_KINDRED * kindred[each.variable.space] for each in self.bounded]
        slacks = np.where(self.slacks < NO_BOUND, self.slacks, 0.0)
        return np.maximum(scales, [size, *np.maximum(floors, slacks)])

    def widened(self, scales: Array, beside: Outputs, step: float) -> Array:
        """``scales``, with a quantity's no less than its rate of change over ``step``."""
        return np.maximum(scales, [0.0, *self.largest(beside.minus(self))[1:] / step])


def in_value(posed: Posed, ours: Outputs, theirs: Outputs, scales: Array) -> Difference:
    """The largest difference among all members' outputs."""
    if not ours.fits(theirs):
        return Difference(math.inf, "it has other constraints")
    gaps = ours.largest(theirs.minus(ours))
    k, size = _worst(gaps, scales)
    text = f"the objective is {theirs.objective:.7g}, not {ours.objective:.7g}"
    if k:
        text = f"{ours.bounded[k - 1].name} is off by up to {gaps[k]:.2g}"
    if (broken := -np.min(theirs.slacks, initial=0.0)) > -np.min(ours.slacks, initial=0.0):
        text += f", and a bound is broken by {broken:.2g}"
    return max(posed.everyone.comm.allgather(Difference(size, text)))


def in_slope(
    ours: tuple[Outputs, Outputs], theirs: tuple[Outputs, Outputs], step: float, scales: Array
) -> Difference:
    """The same for their changes over a ``step``, which is a part of the control's size."""
    first = ours[0]
    if not all(map(first.fits, theirs)):
        return Difference()
    expected, found = (pair[1].minus(pair[0]) for pair in (ours, theirs))
    gaps = first.largest([a - b for a, b in zip(found, expected, strict=True)])
    k, size = _worst(gaps, np.maximum(step * scales, first.largest(expected)))
    what = first.bounded[k - 1].name if k else "the objective"
    own = Difference(size, f"the slope of {what} is off by {100 * size:.2g}% of its scale")
    return max(first.everyone.comm.allgather(own))


def _worst(gaps: Array, scales: Array) -> tuple[int, float]:
    with np.errstate(all="ignore"):
        sizes = np.where(gaps > 0, gaps / scales, 0.0)
    return int(np.argmax(sizes)), float(np.max(sizes))


def nearby(penalty: Regularization, ranks: Ranks, x: Array, length: float, step: float) -> Array:
    """A control within the bounds that is about ``step * length`` from ``x``, in all entries.

    ``ranks`` are those of one member of an ensemble, so that all members get the same.
    """
    geometry = penalty.geometry
    unit = length / geometry.norm(np.ones_like(x))
    move = (1 + 0.5 * ranks.random(len(x))) * (np.abs(x) + unit)
    move *= step * length / geometry.norm(move)
    if box := penalty.entrywise:
        move = np.where((box.lower <= x + move) & (x + move <= box.upper), move, -move)
    return penalty.project(x + move)
