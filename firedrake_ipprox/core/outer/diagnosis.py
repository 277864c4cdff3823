"""Why a run has stalled, from what can be measured at its best point."""

import math

import numpy as np

from ..problem.iterate import Iterate
from ..problem.linearisation import Linearisation
from ..problem.oracle import Oracle
from ..problem.protocol import EvaluationError
from ..problem.ranks import EPSILON

#: The spacing of the probes for noise, and the steps of the slope's check, in control sizes.
_SPACING, _STEPS = 1e-8, (1e-4, 1e-6)
#: The order of the differences that show noise (Moré and Wild, SIAM J. Sci. Comput. 33, 2011).
_ORDER = 4
#: Noise beyond so many units of the last place is not round-off.
_ULPS = 1e3
#: A slope that is off by this part of the gradient's norm is wrong.
_WRONG = 1e-2

_UNKNOWN = (
    "The functional shows no noise beyond round-off, and its derivative is right. The problem "
    "may be degenerate or badly scaled here: rescale the controls, or raise tol"
)


def diagnose(oracle: Oracle, iterate: Iterate, length: float) -> str:
    """A cause and its remedy."""
    if kinks := oracle.problem.kinks():
        return kinks
    if iterate.violation > 1:
        residual = oracle.equalities.largest_residual(iterate.point.c)
        return (
            f"The equalities are off by {residual:.1e}. Check that they can all hold together, "
            "or start nearer to a control that meets them"
        )
    geometry, at, multiplier = oracle.geometry, iterate.point.values, iterate.multiplier

    def lagrangian(step: float) -> float:
        values = oracle.values(oracle.regularization.project(at.x + step * direction))
        return values.f + oracle.barrier.ranks.dot(multiplier, values.c - at.c)

    try:
        derivative = Linearisation(oracle, iterate.point, multiplier).gradient
        direction = oracle.regularization.descent(at.x, derivative, _STEPS[0])
        direction *= length / (geometry.norm(direction) or 1.0)
        direction = (oracle.regularization.project(at.x + _STEPS[0] * direction) - at.x) / _STEPS[0]
        differences = np.diff([lagrangian(k * _SPACING) for k in range(2 * _ORDER)], _ORDER)
        noise = math.sqrt(np.mean(differences**2) / math.comb(2 * _ORDER, _ORDER))
        slopes = [(4 * lagrangian(h / 2) - lagrangian(h) - 3 * at.f) / h for h in _STEPS]
    except EvaluationError as error:
        return f"The model fails very near this point ({error}). Keep the control from there"
    if noise > _ULPS * EPSILON * max(abs(at.f), geometry.dual_norm(derivative) * length):
        return (
            f"The functional has noise of about {noise:.0e}, as from a solver's tolerances. "
            "Tighten snes_rtol and ksp_rtol, or raise tol"
        )
    claimed = geometry.ranks.dot(derivative, direction)
    errors = [
        abs(slope - claimed) - _ULPS * EPSILON * abs(at.f) / h
        for slope, h in zip(slopes, _STEPS, strict=True)
    ]
    if min(errors) > _WRONG * abs(claimed):
        cause = "so it is wrong or the functional has a kink. Check it with taylor_test"
        if oracle.problem.loose:
            cause = "and the solver's tolerances are loose. Tighten snes_rtol and ksp_rtol"
        return (
            f"The derivative gives the slope {claimed:.2e} where differences give "
            f"{slopes[-1]:.2e}, {cause}"
        )
    return _UNKNOWN
