"""The constraints' violation as a least-squares problem, and its reduction."""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..constraints.barrier import Barrier
from ..constraints.equalities import Equalities
from ..inner.base import Stalled
from ..inner.choice import Plan, start_solver
from ..problem.oracle import Oracle, Point
from ..problem.protocol import EvaluationError, Inverse, Problem, Values
from ..problem.ranks import Array
from ..problem.stiffness import Stiffness

#: By method: the limit on steps, and so many of them must leave less than ``_PROGRESS``.
_STEPS = {"newton": (60, 6), "lbfgs": (300, 20)}
#: The part of the violation that is left by steps that are too slow.
_PROGRESS = 0.97
#: Inequalities that are broken by less than this part of their size are met, if not strictly.
_TOUCHING = 1e-6


@dataclass
class Violation(Problem):
    """Half the weighted squares of the equalities' residuals, and of the slacks' shortfalls
    from ``margin``. Their weights are ``rigidity`` and ``stiffness``."""

    oracle: Oracle
    margin: Array
    stiffness: Array
    rigidity: Array
    trusted = True

    def _shortfall(self, values: Values) -> Array:
        return np.maximum(self.margin - self.oracle.barrier.slack(values.c), 0.0)

    def wrap(self, values: Values) -> Values:
        barrier, shortfall = self.oracle.barrier, self._shortfall(values)
        residual = self.oracle.equalities.residual(values.c)
        value = barrier.pair(self.stiffness * shortfall, shortfall)
        value += barrier.ranks.dot(self.rigidity * residual, residual)
        return Values(values.x, 0.5 * value, np.empty(0), values)

    def evaluate(self, x: Array) -> Values:
        return self.wrap(self.oracle.values(x))

    def gradient(self, at: Values, weight: float, multiplier: Array) -> Array:
        barrier, equalities = self.oracle.barrier, self.oracle.equalities
        shortfall, residual = self._shortfall(at.memento), equalities.residual(at.memento.c)
        self._active = barrier.stiffness(self.stiffness * (shortfall > 0))
        self._active += equalities.spread(self.rigidity)
        pull = barrier.multiplier(self.stiffness * shortfall)
        pull += equalities.spread(self.rigidity * residual)
        return self.oracle.gradient(at.memento, pull, 0.0)

    def pullback(self, multiplier: Array) -> Array:
        return np.zeros_like(self.oracle.geometry.weights)

    def tangent(self, dx: Array) -> Array:
        return np.empty(0)

    def hessian(self, dx: Array, stiffness: Stiffness) -> tuple[Array, Array]:
        """The Gauss-Newton part."""
        return self.oracle.pullback(self._active * self.oracle.tangent(dx)), np.empty(0)

    def inverse(self) -> tuple[Inverse, float] | None:
        return self.oracle.problem.inverse()

    def stiffness_for(self, stiffness: Stiffness) -> Stiffness:
        return Stiffness(self._active)

    def reduce(self, point: Point, method: str, enough: Callable[[Point], bool]) -> Point:
        """Minimise over the domain of R, until a point is good ``enough`` or progress dies."""
        oracle, ranks = self.oracle, self.oracle.barrier.ranks
        barrier = Barrier.between(ranks, oracle.barrier.kernel, [])
        domain = oracle.penalty.domain()
        inner = Oracle(self, oracle.geometry, domain, barrier, Equalities.between(ranks, []))
        start = inner.point(self.wrap(point.values))
        limit, window = _STEPS[method]
        recent = deque([start.objective], window)
        with suppress(Stalled, EvaluationError):
            solver = start_solver(inner, start, inner.derivative(start), Plan(method))
            for iterate in itertools.islice(solver.solve(0.0, 0.0), limit):
                point = oracle.point(iterate.point.values.memento)
                recent.append(iterate.point.objective)
                slow = len(recent) == window and recent[-1] > _PROGRESS * recent[0]
                if enough(point) or slow or iterate.meets(solver.accuracy.at(iterate.point)):
                    break
        return point


def violations(oracle: Oracle, point: Point) -> tuple[Array, Array, Array, Array]:
    """For each constraint on this rank: its entry of ``c``, its owner, its bound, and by how
    much it is broken."""
    barrier, equalities = oracle.barrier, oracle.equalities
    return (
        np.append(barrier.index, equalities.index),
        np.append(barrier.owner, equalities.owner),
        np.append(barrier.bound, equalities.target),
        np.append(-point.slack, np.abs(equalities.residual(point.values.c))),
    )


def lack_of_room(oracle: Oracle, point: Point, equality: str) -> str:
    """Advice to write an ``equality``, if ``point`` meets the inequalities but not strictly."""
    barrier, c = oracle.barrier, point.values.c
    if point.feasible or oracle.equalities:
        return ""
    size = barrier.magnitude(c)
    with suppress(EvaluationError):
        oracle.derivative(point)
        size = np.maximum(size, oracle.row_norms(barrier.index) * oracle.length)
    if barrier.ranks.any(-point.slack > _TOUCHING * size):
        return ""
    return (
        " The inequalities can be met, but they leave no room between them. If two of them state "
        f"an equality, write that as {equality}. Otherwise widen one a little."
    )
