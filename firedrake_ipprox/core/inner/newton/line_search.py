r"""The line search of a primal-dual step, which stays strictly feasible.

The merit function is that of the subproblem,

.. math:: M(u) = F(u) + \tilde R(u) + \nu \sum \omega \phi(H(u)),

where :math:`\tilde R` is :math:`R`, or :math:`R` with a barrier of its own. A length :math:`t` is
accepted if :math:`M(u + t\,du) \le M(u) + c\,t\,M'(u; du)` (Armijo), up to the noise in
:math:`M`. If the constraints' curvature spoils a trial, the step is solved again with the
error that was seen in the quantities: a second-order correction (Nocedal and Wright, section
15.6). Backtracking then follows the parabola through both steps, along the boundary. The
corrections go on for as long as they converge, which takes a step along a very narrow band.
"""

from __future__ import annotations

import numpy as np

from ...problem.ranks import TINY, Array
from ..base import Stalled
from .direction import REACH, Direction, Found
from .primal_dual import PrimalDual

#: Armijo's constant c.
_ARMIJO = 1e-4
_MAX_TRIALS, _MAX_CORRECTIONS = 100, 40
#: A trial must leave this part of each slack that the linearisation predicts.
_SLACK_KEPT = 0.1
#: A slack error is corrected if it is above this part of the slack, and still halving.
_WORTH_CORRECTING = 0.05
#: In a shortened trial it must be so many slacks, which shortening alone would not mend.
_FAR_OUT = 30
#: A step shorter than this, with a slope below the noise, achieves nothing.
_NULL_STEP = 1e-3
#: A rise that stays above this part of the last one, as the step shrinks, is noise.
_STUBBORN = 0.7
#: The limits on the factor between two trial lengths.
_SHORTEST, _LONGEST = 0.1, 0.5


def line_search(solver: PrimalDual, direction: Direction, aim: Array, nu: float) -> Found:
    oracle, here = solver.oracle, solver.point
    reach = REACH * solver.accuracy.length(here) / (oracle.geometry.norm(direction.dx) or 1.0)
    first = min(solver.primal_step(direction), max(reach, TINY))
    straight = bent = direction.scaled(first)
    terms = solver.merit(here, direction.scaled(0.0), nu)
    slope = min(solver.slope(straight, nu), 0.0)
    fraction, corrections, error = 1.0, 0, np.inf
    stubborn, last_rise, offset = 0, np.inf, np.zeros_like(here.values.c)
    for _ in range(_MAX_TRIALS):
        move = straight.blend(fraction - fraction**2, bent, fraction**2)
        trial = oracle.trial(solver.destination(move))
        predicted, rise = here.slack + move.ds, np.inf
        if trial and solver.keeps(trial, _SLACK_KEPT * predicted):
            rise = sum(solver.merit(trial, move, nu)) - sum(terms)
        allowance = solver.round_off(*terms)
        if trial and rise <= _ARMIJO * fraction * slope + allowance:
            solver.note_null_step(fraction < _NULL_STEP and -fraction * slope <= allowance)
            return Found(trial, move, direction, first * fraction, fraction)
        if trial and corrections < _MAX_CORRECTIONS:
            miss, previous = trial.values.c - here.values.c - move.dc, error
            error = _error(solver, miss, predicted, -fraction * slope + allowance)
            worth = _WORTH_CORRECTING if fraction == 1.0 or previous < np.inf else _FAR_OUT
            if worth < error < previous / 2:
                corrections, more = corrections + 1, offset + miss / fraction**2
                corrected = solver.corrected(aim, more / first)
                if solver.primal_step(corrected) >= first / 2:
                    shorter = min(1.0, solver.primal_step(corrected) / first)
                    first, slope, offset = shorter * first, shorter * slope, shorter * more
                    straight, bent = straight.scaled(shorter), corrected.scaled(first)
                    direction = corrected if fraction == 1.0 else direction
                    continue
            if previous < np.inf and error > previous:  # they diverge, so start them afresh
                bent, offset = straight, 0 * offset
        error = np.inf
        noisy = rise < solver.noise_limit()
        stubborn = stubborn + 1 if noisy and rise > _STUBBORN * last_rise else 0
        if stubborn >= 2 or (noisy and -fraction * slope <= allowance):
            solver.noise = max(solver.noise, 2 * rise)
            solver.note_null_step(True)
        last_rise = rise
        fraction *= _backtrack(rise, fraction * slope)
    raise Stalled("the line search found no acceptable step")


def _error(solver: PrimalDual, miss: Array, slack: Array, decrease: float) -> float:
    """The size of a ``miss`` in the quantities, beside the slacks and the expected decrease."""
    barrier, c = solver.oracle.barrier, solver.point.values.c
    errors = [barrier.ranks.max(-barrier.slack_change(miss) / slack, 0.0)]
    for each in solver.oracle.couplings:
        errors.append(np.sqrt(barrier.ranks.dot(miss, each.stiffness(c) * miss) / (decrease or 1)))
    return max(errors)


def _backtrack(rise: float, slope: float) -> float:
    """The minimiser of the parabola through what was seen, within the limits."""
    if not np.isfinite(rise) or rise <= slope:
        return _LONGEST
    return float(np.clip(-0.5 * slope / (rise - slope), _SHORTEST, _LONGEST))
