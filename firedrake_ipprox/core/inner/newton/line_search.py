r"""The line search of a primal-dual step, which stays strictly feasible.

The merit function is that of the subproblem,

.. math:: M(u) = F(u) + \tilde R(u) + \nu \sum \omega \phi(H(u)),

where :math:`\tilde R` is :math:`R`, or :math:`R` with a barrier of its own. A length :math:`t` is
accepted if :math:`M(u + t\,du) \le M(u) + c\,t\,M'(u; du)` (Armijo), up to the noise in
:math:`M`. If the constraints' curvature spoils the first trial, the step is solved again
with the slack error that was seen: a second-order correction (Nocedal and Wright, section
15.6). Backtracking then follows the parabola through both steps, along the boundary.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...problem.oracle import Point
from ...problem.ranks import TINY, Array
from ..base import Stalled
from .primal_dual import Direction, PrimalDual

#: Armijo's constant c.
_ARMIJO = 1e-4
#: The first trial moves the control by at most so many times its size.
_REACH = 100
_MAX_TRIALS, _MAX_CORRECTIONS = 60, 4
#: A trial must leave this part of each slack that the linearisation predicts.
_SLACK_KEPT = 0.1
#: A slack error is corrected if it is above this part of the slack, and still halving.
_WORTH_CORRECTING = 0.05
#: A step shorter than this, with a slope below the noise, achieves nothing.
_NULL_STEP = 1e-3
#: A rise that stays above this part of the last one, as the step shrinks, is noise.
_STUBBORN = 0.7
#: The limits on the factor between two trial lengths.
_SHORTEST, _LONGEST = 0.1, 0.5


class Found(NamedTuple):
    """An acceptable point, the primal move to it, the direction for the duals, and the length."""

    point: Point
    move: Direction
    direction: Direction
    length: float


def line_search(solver: PrimalDual, direction: Direction, aim: Array, nu: float) -> Found:
    oracle, here = solver.oracle, solver.point
    reach = _REACH * solver.accuracy.length(here) / (oracle.geometry.norm(direction.dx) or 1.0)
    first = min(solver.primal_step(direction), max(reach, TINY))
    straight = bent = direction.scaled(first)
    terms = solver.merit(here, direction.scaled(0.0), nu)
    slope = min(solver.slope(straight, nu), 0.0)
    fraction, corrections, error = 1.0, 0, np.inf
    stubborn, last_rise, offset = 0, np.inf, np.zeros_like(here.slack)
    for _ in range(_MAX_TRIALS):
        move = straight.blend(fraction - fraction**2, bent, fraction**2)
        trial = oracle.trial(solver.destination(move))
        predicted, rise = here.slack + move.ds, np.inf
        if trial and solver.keeps(trial, _SLACK_KEPT * predicted):
            rise = sum(solver.merit(trial, move, nu)) - sum(terms)
        allowance = solver.round_off(*terms)
        if trial and rise <= _ARMIJO * fraction * slope + allowance:
            solver.note_null_step(fraction < _NULL_STEP and -fraction * slope <= allowance)
            return Found(trial, move, direction, first * fraction)
        if trial and fraction == 1.0 and corrections < _MAX_CORRECTIONS:
            miss = trial.slack - predicted
            previous, error = error, oracle.barrier.ranks.max(-miss / predicted, 0.0)
            if _WORTH_CORRECTING < error < previous / 2:
                corrections, offset = corrections + 1, offset + miss
                corrected = solver.corrected(aim, offset / first)
                if solver.primal_step(corrected) >= first / 2:
                    shorter = min(1.0, solver.primal_step(corrected) / first)
                    first, slope, offset = shorter * first, shorter * slope, shorter * offset
                    straight, bent = straight.scaled(shorter), corrected.scaled(first)
                    direction = corrected
                    continue
        noisy = rise < solver.noise_limit()
        stubborn = stubborn + 1 if noisy and rise > _STUBBORN * last_rise else 0
        if stubborn >= 2 or (noisy and -fraction * slope <= allowance):
            solver.noise = max(solver.noise, 2 * rise)
            solver.note_null_step(True)
        last_rise = rise
        fraction *= _backtrack(rise, fraction * slope)
    raise Stalled("the line search found no acceptable step")


def _backtrack(rise: float, slope: float) -> float:
    """The minimiser of the parabola through what was seen, within the limits."""
    if not np.isfinite(rise) or rise <= slope:
        return _LONGEST
    return float(np.clip(-0.5 * slope / (rise - slope), _SHORTEST, _LONGEST))
