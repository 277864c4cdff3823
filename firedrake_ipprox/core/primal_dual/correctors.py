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
#: So many times, a direction is found anew if less than this part of it is feasible.
_MAX_RETRIES, _LONG_ENOUGH = 2, 0.7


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
    return system.solve(system.terms.affine_targets(), tolerance, rough=True)


def correct(system: NewtonSystem, errors: Errors, nu: float, affine: Direction | None) -> Search:
    """The direction for ``nu``. ``affine`` is the predictor, if there is one."""
    terms, wanted = system.terms, nu / errors.length if errors.complementarity else 0.0
    tolerance = max(_FORCING * max(wanted, errors.tolerance), _LEFT * errors.residual)

    def towards(targets: list[Array]) -> Search:
        direction = system.solve(targets, tolerance)
        return Search(direction, system.slope(direction, nu), nu, targets, tolerance)

    central, search = terms.targets(nu), None
    if affine and nu < errors.complementarity:
        # The predictor's second-order term counts as far as that could be followed.
        share = math.sqrt(math.prod(terms.longest(affine, 1.0)))
        second = terms.second_order(affine)
        search = towards([a - share * b for a, b in zip(central, second, strict=True)])
    if not (search and search.slope <= 0):
        search = towards(central)

    # A few entries may cut the whole step short. Where a direction is free, they are held back.
    for _ in range(_MAX_RETRIES if system.is_free else 0):
        if terms.longest(search.direction).primal >= _LONG_ENOUGH:
            break
        system.resist(search.direction)
        search = towards(central)
    return search
