"""Diagonal stand-ins for the Hessian, where every entry of the control has two bounds.

They are the force on an entry over the room that it has. A step then moves each entry by a like
part of that room, so that none cuts the whole step short, and those with a tiny gradient are not
left behind. See Coleman and Li (SIAM J. Optim. 6, 1996).
"""

import numpy as np

from ..problem.linearisation import Linearisation
from ..problem.oracle import Oracle, Point
from ..problem.protocol import Sigma
from ..problem.ranks import EPSILON, TINY, Array, Operator
from .hessians import Approximation

#: Each force is at least this part of the mean.
_LEAST_FORCE = 1e-3
#: Svanberg's factors for an asymptote's distance, as an entry turns back, stays or goes on.
_FACTORS = np.array([0.7, 1.0, 1.2])
#: That distance at first, and its limits, in widths of the bounds.
_FIRST, _NEAREST, _FURTHEST = 0.5, 0.01, 10


def affine_scaling(here: Linearisation, room: Array | None = None) -> Array:
    """The diagonal for ``room``, which by default is the distance from the nearer bound."""
    geometry, box, x = here.oracle.geometry, here.oracle.regularization.entrywise, here.point.x
    assert box is not None
    constraints = here.pullback(here.multiplier)
    force = np.abs(here.gradient - constraints) + np.abs(constraints)
    mean = (geometry.ranks.sum(force) or 1.0) / geometry.volume
    force += _LEAST_FORCE * mean * geometry.weights
    least = EPSILON * np.maximum(np.abs(box.lower), np.abs(box.upper)) + TINY**0.25
    below, above = np.maximum([x - box.lower, box.upper - x], least)
    room = np.minimum(below, above) if room is None else room + least
    return force / room + np.abs(here.gradient) / np.where(here.gradient > 0, below, above)


class MovingAsymptotes(Approximation):
    """The curvature of Svanberg's method of moving asymptotes (Int. J. Numer. Methods Eng. 24,
    1987), which costs no solves. An entry gets more room while it keeps its direction."""

    def __init__(self, oracle: Oracle, curvature: float) -> None:
        super().__init__(oracle, curvature)
        box = oracle.regularization.entrywise
        assert box is not None
        self._width = box.upper - box.lower
        self._distance, self._step = _FIRST + 0 * self._width, 0 * self._width

    def linearise(self, point: Point, multiplier: Array, last: Linearisation) -> Linearisation:
        here, step = super().linearise(point, multiplier, last), point.x - last.point.x
        factors, self._step = _FACTORS[1 + np.sign(step * self._step).astype(int)], step
        self._distance = np.clip(factors * self._distance, _NEAREST, _FURTHEST)
        self._diagonal = affine_scaling(here, self._distance * self._width / 2)
        return here

    def _model(self, dx: Array) -> Array:
        return self._diagonal * dx

    def preconditioner(self, here: Linearisation, sigma: Sigma, free: Array) -> Operator:
        return lambda dual: free * dual / (self._diagonal + sigma.x.diagonal)
