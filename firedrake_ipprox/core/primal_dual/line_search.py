r"""The line search of a primal-dual step, which stays strictly feasible.

The merit function :math:`M` is that of the subproblem: :math:`F` plus the terms. A length
:math:`t` is accepted if :math:`M(u + t\,du) \le M(u) + c\,t\,M'(u; du)` (Armijo), up to the noise
in :math:`M`. If only the curvature of the quantities spoils a trial, the step is solved again
with the error that was seen in them: a second-order correction (Nocedal and Wright, section
15.6). Backtracking then follows the parabola through both steps, along the boundary.
"""

import math
from typing import NamedTuple

import numpy as np

from ..problem.iterate import Stalled
from ..problem.oracle import Point
from ..problem.progress import Progress
from ..problem.protocol import Sides
from ..problem.ranks import TINY
from ..terms.collection import Direction
from .correctors import Search
from .newton_system import NewtonSystem

#: A step moves the control by at most so many times its size.
_REACH = 100
#: Armijo's constant c.
_ARMIJO = 1e-4
_MAX_TRIALS, _MAX_CORRECTIONS = 100, 40
#: A step shorter than this, with a slope below the noise, achieves nothing.
_NULL_STEP = 1e-3
#: A rise that stays above this part of the last one, as the step shrinks, is noise.
_STUBBORN = 0.7
#: The limits on the factor between two trial lengths.
_SHORTEST, _LONGEST = 0.1, 0.5


class Found(NamedTuple):
    """An acceptable point, the primal move to it, and the direction for the duals.

    ``length`` is the part of the direction that was gone, and ``fraction`` the part of
    the first trial.
    """

    point: Point
    move: Direction
    direction: Direction
    length: float
    fraction: float


def line_search(system: NewtonSystem, search: Search, progress: Progress) -> Found:
    oracle, terms, here = system.oracle, system.terms, system.here.point
    direction, nu, ranks = search.direction, search.nu, oracle.barrier.ranks
    reach = _REACH * system.accuracy.length(here) / (oracle.geometry.norm(direction.x) or 1.0)
    first = min(terms.longest(direction).primal, max(reach, TINY))
    straight = bent = direction.scaled(first)
    parts = [here.values.f, *terms.merit(here, direction.scaled(0.0), nu)]
    # From a slack at round-off the barrier's slope is vast, and says nothing of the gain.
    slope = float(np.clip(first * search.slope, -system.accuracy.scales.energy, 0.0))
    fraction, corrections, error = 1.0, 0, math.inf
    stubborn, last_rise, offset = 0, math.inf, 0 * here.c
    for _ in range(_MAX_TRIALS):
        move = straight.blend(fraction - fraction**2, bent, fraction**2)
        trial, rise = oracle.trial(oracle.regularization.project(here.x + move.x)), math.inf
        if trial and trial.feasible:
            rise = trial.values.f + sum(terms.merit(trial, move, nu)) - sum(parts)
        allowance = progress.allowance(*parts)
        enough = _ARMIJO * fraction * slope + allowance
        if trial and rise <= enough:
            if fraction < _NULL_STEP and -fraction * slope <= allowance:
                progress.null_step()
            return Found(trial, move, direction, first * fraction, fraction)
        if trial and corrections < _MAX_CORRECTIONS:
            miss, previous = trial.c - here.c - move.c, error
            error = math.sqrt(abs(ranks.dot(miss, system.matrix.sigma.c * miss)))
            ideal = trial.values.f + ranks.dot(system.here.multiplier, miss)
            ideal += sum(terms.merit(Sides(trial.x, trial.c - miss), move, nu)) - sum(parts)
            if ideal <= enough and 0 < error < previous / 2:
                corrections, more = corrections + 1, offset + miss / fraction**2
                corrected = system.solve(search.targets, search.tolerance, more / first)
                if (longest := terms.longest(corrected).primal) >= first / 2:
                    shorter = min(1.0, longest / first)
                    first, slope, offset = shorter * first, shorter * slope, shorter * more
                    straight, bent = straight.scaled(shorter), corrected.scaled(first)
                    direction = corrected if fraction == 1.0 else direction
                    continue
            if previous < math.inf and error > previous:  # they diverge, so start them afresh
                bent, offset, direction = straight, 0 * offset, search.direction
        error = math.inf
        noisy = rise < progress.noise_limit(here)
        stubborn = stubborn + 1 if noisy and rise > _STUBBORN * last_rise else 0
        if stubborn >= 2 or (noisy and -fraction * slope <= allowance):
            progress.null_step(2 * rise)
        last_rise = rise
        fraction *= _backtrack(rise, fraction * slope)
    raise Stalled("the line search found no acceptable step")


def _backtrack(rise: float, slope: float) -> float:
    """The minimiser of the parabola through what was seen, within the limits."""
    if not np.isfinite(rise) or rise <= slope:
        return _LONGEST
    return float(np.clip(-0.5 * slope / (rise - slope), _SHORTEST, _LONGEST))
