"""Newton steps on a guessed active set, for a separable R and no state constraint."""

from collections.abc import Generator

import numpy as np

from ..linear.conjugate_gradients import NegativeCurvature
from ..linear.hessians import Hessian
from ..linear.krylov import Krylov
from ..linear.reduced import Reduced
from ..problem.block_diagonal import BlockDiagonal
from ..problem.iterate import Iterate
from ..problem.linearisation import Linearisation
from ..problem.progress import Progress
from ..problem.protocol import EvaluationError, Sides
from ..problem.ranks import Array

_MAX_STEPS = 8
_MAX_GUESSES = 5
#: The part of the residual, or else of the tolerance, that a step may leave.
_FORCING, _GOAL_SHARE = 0.01, 0.3
#: After the first, each step must leave at most this part of the residual.
_CONTRACTION = 0.5
#: A guess stands if its error is within so many times the linear solves' tolerance.
_SETTLED = 3


def active_set_steps(
    here: Linearisation, hessian: Hessian, free: Array, progress: Progress, solver: Krylov
) -> Generator[Iterate, None, Linearisation]:
    """Full steps from ``here``, for as long as each is a clear gain. Returns where they end.

    They converge in a third of the central path's steps or not at all, so there
    is no line search. What ``solver`` learns of the Hessian serves later steps.
    """
    oracle, term, accuracy = here.oracle, here.oracle.regularization.separable, progress.accuracy
    if term is None or oracle.constrained or oracle.geometry.riesz:
        return here
    nonsmooth = (term.l1 > 0) | np.isfinite([term.lower, term.upper])
    if not oracle.geometry.ranks.any(free & nonsmooth):
        return here
    residual = oracle.geometry.dual_norm(term.residual(here.point.x, here.gradient))
    for count in range(_MAX_STEPS):
        tolerance = max(_GOAL_SHARE * accuracy.at(here.point).stationarity, _FORCING * residual)
        try:
            x = _model_minimiser(here, hessian, free, tolerance, solver)
        except (NegativeCurvature, EvaluationError):
            break
        trial = None if x is None else oracle.trial(x)
        ceiling = here.point.objective + progress.allowance(here.point.objective)
        if not (trial and trial.feasible and trial.objective <= ceiling):
            break
        here, previous = Linearisation(oracle, trial, here.multiplier), residual
        residual = oracle.geometry.dual_norm(term.residual(trial.x, here.gradient))
        yield Iterate(trial, here.multiplier, 0.0, residual, 0.0, 0.0, step=1.0)
        if residual > (_CONTRACTION if count else 1.0) * previous:
            break
    oracle.log("Turning to the central path, as active-set steps do not converge quickly.")
    return here


def _model_minimiser(
    here: Linearisation, hessian: Hessian, free: Array, tolerance: float, solver: Krylov
) -> Array | None:
    """Primal-dual active-set iterations on the quadratic model plus R, unless they diverge.

    Entries that a proximal-gradient step of length ``1 / curvature`` would put on a
    bound or kink are put there, and the other ``free`` ones take a Newton step.
    """
    geometry, regularization = here.oracle.geometry, here.oracle.regularization
    start, term = here.point.x, regularization.separable
    assert term is not None
    x, derivative, weights, curvature = start, here.gradient, term.nodes.weights, hessian.typical
    sigma = Sides(BlockDiagonal(weights * term.quadratic), BlockDiagonal(0 * here.point.c))
    error = np.inf
    for _ in range(_MAX_GUESSES):
        guess = regularization.prox(x - geometry.primal(derivative) / curvature, 1 / curvature)
        guess = np.where(free, guess, start)
        lower = np.where((term.l1 > 0) & (guess >= 0), np.maximum(term.lower, 0), term.lower)
        upper = np.where((term.l1 > 0) & (guess <= 0), np.minimum(term.upper, 0), term.upper)
        solver.free = moving = free & term.is_smooth_at(guess)
        if geometry.ranks.any(jump := np.where(moving, 0.0, guess - x)):
            derivative = derivative + here.hessian(jump)[0]
        rhs = -(derivative + weights * (term.l1 * np.sign(guess) + term.quadratic * x))
        solver.update(Reduced(here, hessian, sigma, geometry))
        dx = solver.solve(Sides(rhs, 0 * here.point.c), tolerance).x
        x = np.where(moving, x + dx, guess)
        derivative = derivative + solver.image(dx) - sigma.x * dx
        clipped = np.where(moving, np.clip(x, lower, upper), x)
        residual = geometry.dual_norm(term.residual(clipped, derivative))
        previous, error = error, max(residual, curvature * geometry.norm(clipped - x))
        if error > previous:
            return None
        if error <= _SETTLED * tolerance:
            break
    return clipped
