"""Newton steps on a guessed active set, for a separable R and no state constraint."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...problem.protocol import EvaluationError
from ...problem.ranks import Array
from ...problem.stiffness import Stiffness
from ..base import Iterate
from ..linear.conjugate_gradients import NegativeCurvature
from ..linear.newton_system import NewtonSystem
from .primal_dual import PrimalDual

_MAX_STEPS = 8
_MAX_GUESSES = 5
#: The part of the residual, or else of the tolerance, that a step may leave.
_FORCING, _GOAL_SHARE = 0.01, 0.3
#: After the first, each step must leave at most this part of the residual.
_CONTRACTION = 0.5
#: A guess stands if its error is within so many times the linear solves' tolerance.
_SETTLED = 3


def active_set_steps(solver: PrimalDual, free: Array, curvature: float) -> Iterator[Iterate]:
    """Move ``solver`` by full steps, for as long as each is a clear gain.

    They converge in a third of the central path's steps or not at all, so there
    is no line search. The oracle may be left linearised elsewhere.
    """
    oracle, term = solver.oracle, solver.oracle.penalty.separable
    assert term is not None
    residual = oracle.geometry.dual_norm(term.residual(solver.point.x, solver.gradient))
    for count in range(_MAX_STEPS):
        here = solver.point
        tolerance = max(_GOAL_SHARE * solver.accuracy.at(here).stationarity, _FORCING * residual)
        try:
            trial = oracle.trial(_model_minimiser(solver, free, curvature, tolerance))
        except (NegativeCurvature, EvaluationError):
            return
        ceiling = here.objective + solver.round_off(here.objective)
        if not (trial and trial.feasible and trial.objective <= ceiling):
            return
        solver.accept(trial, solver.density, 0.0, 1.0)
        previous = residual
        residual = oracle.geometry.dual_norm(term.residual(trial.x, solver.gradient))
        yield solver.iterate(0.0, residual, True, 1.0)
        if residual > (_CONTRACTION if count else 1.0) * previous:
            return


def _model_minimiser(solver: PrimalDual, free: Array, curvature: float, tolerance: float) -> Array:
    """Primal-dual active-set iterations on the quadratic model plus R.

    Entries that a proximal-gradient step of length ``1 / curvature`` would put on a
    bound or kink are put there, and the other ``free`` ones take a Newton step.
    """
    oracle, start, term = solver.oracle, solver.point.x, solver.oracle.penalty.separable
    assert term is not None
    weights, idle = term.nodes.weights, oracle.idle
    x, derivative, laborious = start, solver.gradient, False
    for _ in range(_MAX_GUESSES):
        guess = term.prox(x - derivative / (curvature * weights), 1 / curvature)
        guess = np.where(free, guess, start)
        lower = np.where((term.l1 > 0) & (guess >= 0), np.maximum(term.lower, 0), term.lower)
        upper = np.where((term.l1 > 0) & (guess <= 0), np.minimum(term.upper, 0), term.upper)
        moving = free & term.is_smooth_at(guess)
        if oracle.geometry.ranks.any(jump := np.where(moving, 0.0, guess - x)):
            derivative = derivative + oracle.hessian(jump, idle)[0]
        rhs = -(derivative + weights * (term.l1 * np.sign(guess) + term.quadratic * x))
        own = Stiffness(weights * term.quadratic)
        system = NewtonSystem(solver.curvature, idle, own, 0.0, moving, laborious)
        x = np.where(moving, x + system.solve(rhs, tolerance)[0], guess)
        derivative = solver.gradient + oracle.hessian(x - start, idle)[0]
        clipped, laborious = np.where(moving, np.clip(x, lower, upper), x), system.laborious
        residual = oracle.geometry.dual_norm(term.residual(clipped, derivative))
        if max(residual, curvature * oracle.geometry.norm(clipped - x)) <= _SETTLED * tolerance:
            break
    return clipped
