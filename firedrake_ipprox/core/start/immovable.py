"""Inequalities that the control cannot move, found by looking at its neighbours."""

import itertools
from dataclasses import replace

import numpy as np

from ..problem.linearisation import Linearisation
from ..problem.oracle import Oracle, Point
from ..problem.ranks import Array
from ..problem.scaling import rough_length

#: A slack below this part of the numbers that it came from is zero.
ROUND_OFF = 1e-13
#: A neighbour lies this part of the control's size away, or that part again, so many times.
_NUDGE, _NUDGES = 1e-2, 4


def neighbours(oracle: Oracle, point: Point) -> list[Point]:
    """Two admissible points on opposite sides of ``point``, where the model solves."""
    geometry = oracle.geometry
    derivative = Linearisation.of_objective(oracle, point).gradient
    nudge = 2.0 + geometry.ranks.random(len(point.x))
    nudge *= _NUDGE * rough_length(oracle, point, derivative) / geometry.norm(nudge)
    found: list[Point] = []
    for sign in (1.0, -1.0):
        controls = (
            oracle.regularization.project(point.x + sign * _NUDGE**k * nudge)
            for k in range(_NUDGES)
        )
        found += itertools.islice(filter(None, map(oracle.trial, controls)), 1)
    return found


def pin_immovable(oracle: Oracle, point: Point) -> tuple[Oracle, Array]:
    """Take inequalities out of the barrier that sit on their bound whatever the control.

    Dirichlet nodes and initial conditions do. Returns the oracle without them, and
    how far a small change of the control moves each remaining slack.
    """
    barrier = oracle.barrier
    size = barrier.magnitude(c := oracle.completed(point.c))
    if not barrier.ranks.any(point.slack <= ROUND_OFF * size):
        return oracle, np.zeros_like(point.slack)
    others = neighbours(oracle, point)
    changes = [np.abs(barrier.slack_change(oracle.completed(other.c) - c)) for other in others]
    moved = np.max([np.zeros_like(point.slack), *changes], axis=0)
    round_off = ROUND_OFF * np.maximum(size, barrier.largest(moved))
    pinned = (moved <= round_off) & (np.abs(point.slack) <= round_off) & bool(changes)
    return replace(oracle, barrier=barrier.pin(pinned, round_off)), moved[~pinned]
