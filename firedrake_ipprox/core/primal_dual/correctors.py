"""Mehrotra's predictor and corrector (SIAM J. Optim. 2, 1992)."""

import math
from typing import NamedTuple

from ..problem.ranks import Array
from ..terms.collection import Direction
from .newton_system import Errors, NewtonSystem

#: The part of the complementarity that a predictor's residual may amount to, and of nu the step's.
_PREDICTOR_FORCING, _FORCING = 0.1, 0.3
#: A step may always leave this part of the residual.
_LEFT = 0.01


class Search(NamedTuple):
    """A ``direction`` of descent at ``nu``, the merit's ``slope``, and what it was solved for."""

    direction: Direction
    slope: float
    nu: float
    targets: list[Array]
    tolerance: float


def predict(system: NewtonSystem, errors: Errors) -> Direction:
    """The affine-scaling direction, which aims at no complementarity at all."""
    tolerance = _PREDICTOR_FORCING * max(errors.complementarity / errors.length, errors.tolerance)
    return system.solve(system.terms.affine_targets(), tolerance)


def correct(system: NewtonSystem, errors: Errors, nu: float, affine: Direction | None) -> Search:
    """The direction for ``nu``. ``affine`` is the predictor, if there is one."""
    terms, wanted = system.terms, nu / errors.length if errors.complementarity else 0.0
    tolerance = max(_FORCING * max(wanted, errors.tolerance), _LEFT * errors.residual)

    central = terms.targets(nu)
    if affine and nu < errors.complementarity:
        # The predictor's second-order term counts as far as that could be followed.
        share = math.sqrt(math.prod(terms.longest(affine, 1.0)))
        targets = [a - share * b for a, b in zip(central, terms.second_order(affine), strict=True)]
        direction = system.solve(targets, tolerance)
        if (slope := system.slope(direction, nu)) <= 0:
            return Search(direction, slope, nu, targets, tolerance)
    direction = system.solve(central, tolerance)
    return Search(direction, system.slope(direction, nu), nu, central, tolerance)
