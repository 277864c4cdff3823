"""Finding a strictly feasible start."""

from __future__ import annotations

import itertools
from collections import deque
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..constraints.barrier import Barrier
from ..inner.base import Stalled
from ..inner.choice import Plan, start_solver
from ..problem.oracle import Oracle, Point
from ..problem.protocol import Inverse, Problem, Values
from ..problem.ranks import Array
from ..problem.scaling import rough_length

#: A slack below this part of the numbers that it came from is zero.
ROUND_OFF = 1e-13
#: A neighbour lies this part of the control's size away, or that part again, so many times.
_NUDGE, _NUDGES = 1e-2, 4
#: By method: the limit on steps, and so many of them must leave less than ``_PROGRESS``.
_STEPS = {"newton": (60, 6), "lbfgs": (300, 20)}
#: The part of the violation that is left by steps that are too slow.
_PROGRESS = 0.97
#: The first margin as a part of the violation, the factor between margins, and their number.
_MARGIN, _MARGINS = 0.1, 10
#: A violation of so many margins is not the fault of the margin.
_FAR = 100


def _neighbours(oracle: Oracle, point: Point) -> list[Point]:
    """Two admissible points on opposite sides of ``point``, where the model solves."""
    geometry = oracle.geometry
    derivative = oracle.lagrangian(point, np.zeros_like(point.slack))
    nudge = 2.0 + geometry.ranks.random(len(point.x))
    nudge *= _NUDGE * rough_length(oracle, point, derivative) / geometry.norm(nudge)
    found: list[Point] = []
    for sign in (1.0, -1.0):
        controls = (
            oracle.penalty.project(point.x + sign * _NUDGE**k * nudge) for k in range(_NUDGES)
        )
        found += itertools.islice(filter(None, map(oracle.trial, controls)), 1)
    return found


def pin_immovable(oracle: Oracle, point: Point) -> tuple[Point, Array]:
    """Take inequalities out of the barrier that sit on their bound whatever the control.

    Dirichlet nodes and initial conditions do. Returns the point, judged anew, and
    how far a small change of the control moves each remaining slack.
    """
    barrier = oracle.barrier
    size = barrier.magnitude(point.values.c)
    if not barrier.ranks.any(point.slack <= ROUND_OFF * size):
        return point, np.zeros_like(point.slack)
    others = _neighbours(oracle, point)
    changes = [np.abs(barrier.slack_change(other.values.c - point.values.c)) for other in others]
    moved = np.max([np.zeros_like(point.slack), *changes], axis=0)
    round_off = ROUND_OFF * np.maximum(size, barrier.largest(moved))
    pinned = (moved <= round_off) & (np.abs(point.slack) <= round_off) & bool(changes)
    oracle.barrier = barrier.pin(pinned, round_off)
    return oracle.point(point.values), moved[~pinned]


class _Violation(Problem):
    """Half the weighted squares by which the slacks fall short of ``margin``."""

    trusted = True

    def __init__(self, oracle: Oracle, margin: Array, stiffness: Array) -> None:
        self.oracle, self.margin, self.stiffness = oracle, margin, stiffness

    def _shortfall(self, values: Values) -> Array:
        return np.maximum(self.margin - self.oracle.barrier.slack(values.c), 0.0)

    def wrap(self, values: Values) -> Values:
        shortfall = self._shortfall(values)
        value = 0.5 * self.oracle.barrier.pair(self.stiffness * shortfall, shortfall)
        return Values(values.x, value, np.empty(0), values)

    def evaluate(self, x: Array) -> Values:
        return self.wrap(self.oracle.values(x))

    def gradient(self, at: Values, weight: float, multiplier: Array) -> Array:
        barrier, shortfall = self.oracle.barrier, self._shortfall(at.memento)
        self._active = barrier.stiffness(self.stiffness * (shortfall > 0))
        return self.oracle.gradient(at.memento, barrier.multiplier(self.stiffness * shortfall), 0.0)

    def pullback(self, multiplier: Array) -> Array:
        return np.zeros_like(self.oracle.geometry.weights)

    def tangent(self, dx: Array) -> Array:
        return np.empty(0)

    def hessian(self, dx: Array, stiffness: Array) -> tuple[Array, Array]:
        """The Gauss-Newton part."""
        return self.oracle.pullback(self._active * self.oracle.tangent(dx)), np.empty(0)

    def inverse(self) -> tuple[Inverse, float] | None:
        return self.oracle.problem.inverse()

    def stiffness_for(self, stiffness: Array) -> Array:
        return self._active


def _reduce(oracle: Oracle, point: Point, margin: Array, stiffness: Array, method: str) -> Point:
    """Minimise the violation until the point is feasible or progress dies."""
    violation = _Violation(oracle, margin, stiffness)
    barrier = Barrier.between(oracle.barrier.ranks, oracle.barrier.kernel, [])
    inner = Oracle(violation, oracle.geometry, oracle.penalty.domain(), barrier)
    start = inner.point(violation.wrap(point.values))
    derivative = inner.lagrangian(start, np.empty(0))
    solver = start_solver(inner, start, derivative, Plan(method))
    recent = deque([start.objective], _STEPS[method][1])
    with suppress(Stalled):
        for iterate in itertools.islice(solver.solve(0.0, 0.0), _STEPS[method][0]):
            point = oracle.point(iterate.point.values.memento)
            recent.append(iterate.point.objective)
            slow = len(recent) == recent.maxlen and recent[-1] > _PROGRESS * recent[0]
            if point.feasible or slow or iterate.meets(solver.accuracy.at(iterate.point)):
                break
    return point


def repair(oracle: Oracle, point: Point, moved: Array) -> Point:
    """A strictly feasible point, or else the least infeasible one that was found.

    The squared shortfall from a margin inside the constraints is minimised over the
    domain of R. The margin shrinks while it may be what is in the way.
    """
    barrier, ranks = oracle.barrier, oracle.barrier.ranks
    scale = barrier.largest(np.maximum(-point.slack, moved))
    scale = np.where(
        scale > 0, scale, _MARGIN * barrier.largest(np.abs(point.values.c[barrier.index]))
    )
    scale = np.where(scale > 0, scale, 1.0)
    # Two-sided bounds leave only so much room.
    unweighted = replace(barrier, weights=np.ones_like(scale))
    sides = unweighted.stiffness(np.ones_like(scale))[barrier.index]
    room = np.where(sides > 1, unweighted.stiffness(point.slack)[barrier.index], np.inf)
    owners = int(ranks.max(barrier.owner, 0)) + 1
    mass = ranks.add(np.bincount(barrier.owner, barrier.weights, owners))[barrier.owner]
    stiffness = 1.0 / (mass * scale**2)

    for method in ("lbfgs", "newton"):
        margin = np.minimum(_MARGIN * scale, room / 4)
        for _ in range(_MARGINS):
            point = _reduce(oracle, point, margin, stiffness, method)
            if point.feasible:
                return point
            if ranks.max(-point.slack / margin) > _FAR:
                break
            margin = _MARGIN * margin
        if method == "lbfgs":
            # The violation may be stationary here by symmetry alone.
            point = min(
                [point, *_neighbours(oracle, point)], key=lambda p: ranks.max(-p.slack / scale)
            )
    return point
