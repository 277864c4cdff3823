"""Which entries of the control the iteration moves, and where inside their bounds they start."""

from contextlib import suppress

import numpy as np

from ..problem.barrier import are_equal
from ..problem.linearisation import Linearisation
from ..problem.oracle import Oracle, Point
from ..problem.protocol import EvaluationError
from ..problem.ranks import Array
from ..terms.term import Term

#: A derivative below this part of the largest is round-off.
_UNFELT = 1e-14
#: Parts of the way inside, which are tried until one leaves this part of each slack.
_DEPTHS, _SLACK_KEPT = 0.1 ** np.arange(12), 0.2


def free_entries(start: Linearisation) -> Array:
    """Those that can move and that something depends on. The others are *idle*.

    A barrier would take idle entries, such as the inner ones of a boundary control, to the
    middle of their bounds, and without bounds they would make the step singular.
    """
    oracle, geometry = start.oracle, start.oracle.geometry
    term = oracle.regularization.entrywise
    if term is None:
        return np.ones(len(start.point.x), bool)
    movable = ~are_equal(term.lower, term.upper)
    if geometry.riesz or oracle.regularization.separable is None:
        return movable

    def feel(derivative: Array) -> Array:
        pull = np.abs(geometry.primal(derivative))
        return pull > _UNFELT * geometry.ranks.max(pull)

    felt = (term.l1 > 0) | (term.quadratic > 0) | feel(start.gradient)
    if oracle.constrained and geometry.ranks.any(~felt):
        felt |= feel(start.pullback(oracle.barrier.ranks.random(oracle.barrier.size)))
    if oracle.has_hessian and geometry.ranks.any(~felt):  # a slope may vanish by symmetry
        with suppress(EvaluationError):
            felt |= feel(start.hessian(~felt * geometry.ranks.random(len(felt)))[0])
    return felt & movable


def pull_on_idle(here: Linearisation, free: Array) -> Array | None:
    """The dual residual of the entries that are not ``free``, if R is separable."""
    term = here.oracle.regularization.separable
    if term is None:
        return None
    idle = ~free & ~are_equal(term.lower, term.upper)
    return idle * term.residual(here.point.x, here.gradient)


def push_inside(oracle: Oracle, point: Point, terms: list[Term]) -> Point:
    """``point``, as far inside the domains of ``terms`` as the state constraints allow."""
    for part in _DEPTHS:
        inside = point.x
        for term in terms:
            inside = term.inside(inside, part)
        if not oracle.geometry.ranks.any(inside != point.x):
            break
        trial = oracle.trial(inside)
        too_near = trial is None or np.any(trial.slack < _SLACK_KEPT * point.slack)
        if trial and trial.feasible and not oracle.barrier.ranks.any(too_near):
            return trial
    return point
