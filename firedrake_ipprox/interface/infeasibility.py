"""What to tell a user whose constraints could not be met."""

from contextlib import suppress

import numpy as np

from firedrake_ipprox.core.problem.linearisation import Linearisation
from firedrake_ipprox.core.problem.oracle import Oracle, Point
from firedrake_ipprox.core.problem.protocol import EvaluationError
from firedrake_ipprox.core.problem.ranks import Array

#: Inequalities that are broken by less than this part of their size are met, if not strictly.
_TOUCHING = 1e-6


def violations(oracle: Oracle, point: Point) -> tuple[Array, Array, Array, Array]:
    """For each constraint on this rank: its entry of ``c``, its owner, its bound, and by how
    much it is broken."""
    barrier, equalities = oracle.barrier, oracle.equalities
    return (
        np.append(barrier.index, equalities.index),
        np.append(barrier.owner, equalities.owner),
        np.append(barrier.bound, equalities.required),
        np.append(-point.slack, np.abs(equalities.residual(point.c))),
    )


def lack_of_room(oracle: Oracle, point: Point, equality: str) -> str:
    """Advice to write an ``equality``, if ``point`` meets the inequalities but not strictly."""
    barrier, c = oracle.barrier, point.c
    if point.feasible or oracle.equalities:
        return ""
    size = barrier.magnitude(c)
    with suppress(EvaluationError):
        norms = Linearisation.of_objective(oracle, point).row_norms(barrier.index)
        size = np.maximum(size, norms * oracle.length)
    if barrier.ranks.any(-point.slack > _TOUCHING * size):
        return ""
    return (
        " The inequalities can be met, but they leave no room between them. If two of them state "
        f"an equality, write that as {equality}. Otherwise widen one a little."
    )
