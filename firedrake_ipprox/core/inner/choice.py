"""Choosing a method, and starting its inner solver.

A new solver subclasses ``InnerSolver``, gets a name in ``options.METHODS`` and its default
tolerances in ``problem.scaling``, and is returned by :func:`start_solver`.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..options import Options
from ..problem.oracle import Oracle, Point
from ..problem.protocol import EvaluationError
from ..problem.ranks import TINY, Array
from ..problem.scaling import Accuracy, Scales, rough_length
from .base import InnerSolver, Iterate
from .linear.curvature import Curvature, ExactCurvature, LimitedMemoryCurvature
from .linear.switching import SwitchingCurvature
from .newton.interior import InteriorNewton
from .newton.proximal import ProximalNewton
from .proximal_gradient import ProximalGradient

#: A Hessian is wrong if it is off a difference by this part, beyond the gradient's noise.
_DISAGREEMENT, _NOISE = 0.3, 1e-2
#: Entries that differ by this factor may have units of their own.
_UNEVEN = 1e4
#: Plain steps beat L-BFGS with a dear prox on more entries, at a larger relative tolerance.
_MANY, _COARSE = 1000, 5e-5
#: The first barrier takes no slack for less than this part of a typical step's change.
_COMFORT = 0.01
#: A first-order step under a strong barrier can leap into another basin, so it gets this part.
_GENTLE = 0.01
#: A warm start's complementarity is at least this part of the decrease left to it.
_WARM_GAP = 0.01
#: A derivative below this part of the largest is round-off.
_UNFELT = 1e-14


@dataclass(frozen=True)
class Plan:
    """What the user has chosen of how to solve."""

    method: str
    tol: float | None = None
    options: Options = Options()
    #: Whether Newton steps may give way to quasi-Newton ones.
    switches: bool = False


@dataclass(frozen=True)
class WarmStart:
    """What an earlier solve knew: a multiplier density, its complementarity, or ``nu``."""

    density: Array | None = None
    complementarity: float = 0.0
    nu: float = 0.0
    #: The couplings' multiplier.
    multiplier: Array | None = None


def examine_derivatives(oracle: Oracle, point: Point, derivative: Array, method: str) -> str:
    """Find out which derivatives work, and return why the Hessian does not, if so.

    ``derivative`` must be the oracle's latest gradient; that may no longer hold after.
    """
    oracle.length = rough_length(oracle, point, derivative)
    geometry, ranks = oracle.geometry, oracle.barrier.ranks
    probe = geometry.primal(derivative) if geometry.ranks.any(derivative) else np.ones_like(point.x)
    idle = oracle.idle

    def failure(attempt: Callable[[], object]) -> str:
        reason = ""
        try:
            attempt()
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # UFL's refusals are not even Exceptions
            reason = f"{type(error).__name__}: {error}"
        return (reason or "it failed on another rank") if ranks.any(bool(reason)) else ""

    if oracle.problem.trusted:  # what is left to fail is the compiling of a second derivative
        reason = failure(lambda: oracle.problem.hessian(probe, idle))
        oracle.has_hessian = not reason
        return reason if method in ("auto", "newton") else ""
    oracle.has_hessian = oracle.has_tangent = False
    if method == "proxgrad":
        return ""
    oracle.has_tangent = not failure(lambda: oracle.problem.tangent(probe))
    if method == "lbfgs":
        return ""

    def disagrees(direction: Array) -> bool:
        actions = [oracle.problem.hessian(direction, idle)[0]]
        if failure(lambda: actions.append(oracle.difference_hessian(direction, idle)[0])):
            return False
        exact, differenced = actions
        noise = _NOISE * geometry.dual_norm(derivative) * geometry.norm(direction) / oracle.length
        allowed = _DISAGREEMENT * geometry.dual_norm(differenced) + noise
        return not geometry.dual_norm(exact - differenced) <= allowed

    reason = failure(lambda: oracle.problem.hessian(probe, idle))
    if not reason and disagrees(probe):
        # A step of the control's whole size is too long for its small entries.
        sizes = np.abs(point.x)
        uneven = geometry.ranks.max(sizes) > _UNEVEN * geometry.ranks.min(sizes[sizes > 0])
        oracle.derivative(point)
        if not uneven or disagrees(sizes * np.sign(probe)):
            reason = "it disagrees with differences of the gradient"
    oracle.has_hessian = not reason
    return reason


def pick_method(oracle: Oracle, point: Point, derivative: Array, tol: float | None) -> str:
    """What ``"auto"`` stands for, once the derivatives have been examined."""
    if oracle.has_hessian or oracle.norms:
        return "newton" if oracle.has_hessian else "lbfgs"
    # L-BFGS meets a large prox that is not entrywise by dozens of actions a step.
    # Plain steps are then much quicker, unless they must be very accurate.
    dear = oracle.penalty.separable is None and oracle.geometry.ranks.sum(len(point.x)) > _MANY
    size = max(abs(point.objective), oracle.length * oracle.geometry.dual_norm(derivative))
    return "proxgrad" if dear and tol and tol > _COARSE * size else "lbfgs"


def nu_for(oracle: Oracle, slack: Array, gap: float) -> float:
    """The barrier parameter whose multiplier estimate has complementarity ``gap``."""
    barrier = oracle.barrier
    return gap / barrier.pair(barrier.density(slack, 1.0), slack) if barrier.mass else 0.0


def _comfortable(oracle: Oracle, point: Point, derivative: Array, scales: Scales) -> Array:
    """The slacks, raised to a small part of what a typical step would change them by."""
    barrier, geometry = oracle.barrier, oracle.geometry
    if not barrier.mass:
        return point.slack
    descent = geometry.primal(derivative)
    change = barrier.slack_change(oracle.tangent(descent))
    change *= scales.length / (geometry.norm(descent) or 1.0)
    return np.maximum(point.slack, _COMFORT * barrier.largest(np.abs(change)))


def _free(oracle: Oracle, point: Point, gradients: list[Array]) -> Array:
    """The entries that can move and that something depends on."""
    term, geometry = oracle.penalty.entrywise, oracle.geometry
    if term is None:
        return np.ones(len(point.x), bool)
    if geometry.riesz or oracle.penalty.separable is None:
        return term.lower < term.upper
    felt = (term.l1 > 0) | (term.quadratic > 0)

    def feel(gradient: Array) -> Array:
        pull = np.abs(geometry.primal(gradient))
        return pull > _UNFELT * geometry.ranks.max(pull)

    felt |= np.any([*map(feel, gradients)], axis=0)
    if oracle.has_hessian and geometry.ranks.any(~felt):  # a slope may vanish by symmetry
        with suppress(EvaluationError):
            probe = ~felt * geometry.ranks.random(len(felt))
            felt |= feel(oracle.hessian(probe, oracle.idle)[0])
    return felt & (term.lower < term.upper)


def measure(oracle: Oracle, point: Point, derivative: Array, plan: Plan) -> Accuracy:
    """The problem's scales at ``point``, and the tolerances that go with them."""
    scales = Scales.measure(oracle, point, derivative)
    oracle.length = scales.length
    accuracy = Accuracy(oracle, point, scales, plan.method, plan.tol)
    accuracy.gtol = plan.options.gtol
    accuracy.rescale_equalities(point)
    return accuracy


def start_solver(
    oracle: Oracle,
    point: Point,
    derivative: Array,
    plan: Plan,
    warm: WarmStart | None = None,
    by_prox: bool = False,
    accuracy: Accuracy | None = None,
) -> InnerSolver:
    """The inner solver at ``point``, where ``derivative`` of F is the latest gradient.

    ``by_prox`` keeps a separable R off the central path. ``accuracy`` is from :func:`measure`.
    """
    barrier, geometry, penalty = oracle.barrier, oracle.geometry, oracle.penalty
    method, options = plan.method, plan.options
    accuracy = accuracy or measure(oracle, point, derivative, plan)
    scales = accuracy.scales
    slack = _comfortable(oracle, point, derivative, scales)
    gap, known = scales.gap * (_GENTLE if method == "proxgrad" else 1.0), None
    if warm and (barrier.mass or oracle.norms):
        gap, known = warm.complementarity, warm.density
        if known is not None:
            gradient = oracle.lagrangian(point, known)
            residual = geometry.norm(penalty.descent(point.x, gradient, 1 / scales.curvature))
            left = sum(each.gap(point.values.c) for each in oracle.norms)
            gap = max(left + barrier.pair(known, point.slack), _WARM_GAP * residual * scales.length)
            slack = np.maximum(point.slack, TINY)
        gap = min(max(gap, accuracy.at(point).complementarity / 2), scales.gap)
    nu = options.nu_initial or (warm and warm.nu) or nu_for(oracle, slack, gap)
    density = barrier.density(point.slack if method == "proxgrad" else slack, nu)
    if known is not None:
        density = np.maximum(
            known, barrier.density(_comfortable(oracle, point, derivative, scales), nu)
        )
    for each in oracle.norms:
        each.start(point.values.c, gap, keep=known is not None)
    gradient = (
        oracle.lagrangian(point, density)
        if oracle.constrained or not oracle.has_hessian
        else derivative
    )
    residual = geometry.norm(penalty.descent(point.x, gradient, 1 / scales.curvature))
    exact = penalty.separable is not None or not residual
    start = Iterate.at(oracle, point, density, nu, residual, exact)
    if method == "proxgrad":
        return ProximalGradient(oracle, start, accuracy, options)

    gradients = [derivative, gradient]
    for coupling in oracle.couplings:
        stiffness = coupling.stiffness(point.values.c)
        gradients.append(oracle.pullback(stiffness * barrier.ranks.random(barrier.size)))
    free = _free(oracle, point, gradients)
    curvature: Curvature
    if method == "newton" and plan.switches and not oracle.norms:
        curvature = SwitchingCurvature(oracle, scales, free, options)
    elif method == "newton":
        curvature = ExactCurvature(oracle, scales, free)
    else:
        curvature = LimitedMemoryCurvature(oracle, scales, options)
    # Without state constraints an L-BFGS model costs no solves, so R can be met exactly.
    cheap_model = method == "lbfgs" and not oracle.constrained and geometry.riesz is None
    if penalty.entrywise is None or cheap_model or by_prox:
        return ProximalNewton(oracle, start, accuracy, options, gradient, curvature)
    level = barrier.pair(barrier.density(slack, nu), slack) or gap
    return InteriorNewton(oracle, start, accuracy, options, gradient, curvature, free, level)
