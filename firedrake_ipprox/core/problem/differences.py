"""Points for finite differences, which respect the bounds and the model's domain."""

from collections.abc import Iterator

import numpy as np

from .oracle import Oracle, Point
from .protocol import EvaluationError, Values
from .ranks import Array

#: The step, relative to the control: larger than sqrt(eps), for solver errors.
_STEP = 1e-6
#: A difference that leaves the feasible set is tried again with this part of its step.
_SHORTER = 1e-2


def displaced(oracle: Oracle, point: Point, dx: Array) -> Iterator[tuple[Values, float]]:
    """Values a small step along parts of ``dx``, each on a side where the bounds leave room."""
    x, box, geometry = point.x, oracle.regularization.separable, oracle.geometry
    step = _STEP * max(oracle.length, geometry.norm(x)) / (geometry.norm(dx) or 1.0)
    lower, upper = (box.lower, box.upper) if box else (-np.inf, np.inf)
    ahead, behind = ((lower <= y) & (y <= upper) for y in (x + step * dx, x - step * dx))
    for fits, length in ((ahead, step), (behind, -step)):
        if not geometry.ranks.any((ahead | behind) & ~fits):
            either_way = not geometry.ranks.any(ahead != behind)
            yield _first_possible(oracle, point, fits * dx, [length, -length][: 1 + either_way])
            return
    yield _first_possible(oracle, point, ahead * dx, [step])
    yield _first_possible(oracle, point, (behind & ~ahead) * dx, [-step])


def _first_possible(
    oracle: Oracle, point: Point, dx: Array, steps: list[float]
) -> tuple[Values, float]:
    confined = oracle.problem.confined
    for step in steps + [_SHORTER * each for each in steps] * confined:
        try:
            moved = oracle.values(point.x + step * dx)
        except EvaluationError as error:
            failure = error
            continue
        if not (confined and point.feasible) or oracle.barrier.holds(moved.c):
            return moved, step
        failure = EvaluationError("a difference would leave the feasible set")
    raise failure
