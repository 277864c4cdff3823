"""The reduced equation by an iteration on the whole KKT system, and the test that ends it."""

import math

import numpy as np

from ..problem.protocol import KKTIteration, Sides
from ..problem.ranks import TINY, Array
from ..terms.collection import TO_BOUNDARY
from .conjugate_gradients import NegativeCurvature
from .reduced import Reduced

#: The error of ``c' dx`` may be this part of it, in the norm of ``sigma``, and of a new slack.
_MISS, _OF_SLACK = 0.01, 0.5


def solve_whole(
    kkt: KKTIteration, matrix: Reduced, free: Array, rhs: Sides[Array], goal: float, rough: bool
) -> Sides[Array]:
    """As :meth:`ReducedSolver.solve` with the tolerance ``goal``, unless ``kkt`` fails."""
    oracle, slack, sigma = matrix.here.oracle, matrix.here.point.slack, matrix.sigma.c
    barrier, before = oracle.barrier, kkt.iterations

    def excess(step: Sides[Array], errors: Sides[Array]) -> float:
        """An error in ``c' dx`` is not in the next multiplier, but the next slack has it."""
        room = np.maximum(slack + barrier.slack_change(step.c), (1 - TO_BOUNDARY) * slack)
        used = barrier.ranks.max(np.abs(barrier.slack_change(errors.c)) / room, 0.0)
        miss, whole = barrier.ranks.dots(*((dc, sigma * dc) for dc in (errors.c, step.c)))
        residual = oracle.geometry.dual_norm(free * errors.x)
        return max(residual / goal, used / _OF_SLACK, math.sqrt(miss / (whole or TINY)) / _MISS)

    step = matrix.here.problem.solve(kkt, rhs, goal, None if rough else excess)
    oracle.counts["linear"] += kkt.iterations - before
    value = oracle.geometry.ranks.dot(rhs.x, step.x) + barrier.ranks.dot(rhs.c, step.c)
    if value < 0 and not kkt.failed:
        # An inaccurate solution can have that sign too, so the matrix itself is asked.
        curvature = oracle.geometry.ranks.dot(step.x, matrix.action(step.x)[0])
        if curvature < 0:
            raise NegativeCurvature(step.x, curvature)
        if rough:
            return solve_whole(kkt, matrix, free, rhs, goal, False)
    return step
