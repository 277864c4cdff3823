"""Starting a method from a strictly feasible point."""

from contextlib import suppress
from itertools import islice

from ..options import Options
from ..paper.algorithm_2 import InteriorProximal
from ..primal_dual.hessian_choice import may_use_asymptotes
from ..primal_dual.method import PrimalDual
from ..problem.iterate import Iterate, Method, Stalled
from ..problem.linearisation import Linearisation
from ..problem.oracle import Point
from ..problem.ranks import TINY, Array
from ..problem.scaling import Accuracy
from .first_barrier import FirstBarrier, WarmStart, known_residual

#: A first-order step under a strong barrier can leap into another basin, so it gets this part.
_GENTLE = 0.01
#: A concave design problem has no central path near its start, and gets this part.
_FAINT = 1e-6
#: Primal-dual steps that bring a warm start near the central path.
_CENTRING_STEPS = 6


def start_method(
    start: Linearisation, accuracy: Accuracy, name: str, options: Options, warm: WarmStart | None
) -> tuple[Method, Iterate]:
    """The method, and ``start`` as its first iterate, which may be a solution already."""
    oracle, point, known = start.oracle, start.point, warm.multiplier if warm else None
    if warm and known is not None:
        warm = WarmStart(known := _admissible(start, known), warm.complementarity)
    faint = may_use_asymptotes(start, name) and accuracy.scales.concave and not options.nu_initial
    part = _GENTLE if name == "proxgrad" else _FAINT if faint else 1.0
    first = FirstBarrier(start, accuracy, options.nu_initial, warm, part)
    nu = first.nu / first.unit if first.unit else 0.0
    multiplier = oracle.with_risks(point.c, 0 * point.c) if known is None else known
    residual = known_residual(start, multiplier, accuracy.scales.curvature)
    exact = oracle.regularization.separable is not None or not (residual or oracle.constrained)
    gaps, scheduled = oracle.gaps(point, multiplier), bool(options.nu_initial and first.unit)
    iterate = Iterate(point, multiplier, nu, residual, *gaps, exact and not scheduled)
    if name != "proxgrad":
        return PrimalDual(start, accuracy, options, first, name), iterate
    if known is not None and nu and not scheduled and not iterate.meets(accuracy.at(point)):
        point = _centred(start, accuracy, first)
    return InteriorProximal(point, nu, accuracy, options), iterate


def _admissible(start: Linearisation, multiplier: Array) -> Array:
    """What has the right signs and sizes of a multiplier from another problem.

    The equalities and the norms must have adopted it.
    """
    oracle = start.oracle
    inequalities = oracle.barrier.multiplier(oracle.barrier.density_for(multiplier))
    known = sum((each.multiplier() for each in (oracle.equalities, *oracle.norms)), inequalities)
    return oracle.with_risks(start.point.c, known)


def _centred(start: Linearisation, accuracy: Accuracy, first: FirstBarrier) -> Point:
    """A warm start moved towards the central path by a few primal-dual steps at one ``nu``.

    It lies close to the boundary but off that path, from where gradient steps take
    longer than from a cold start.
    """
    point, fixed = start.point, Options(barrier_rule="monotone", epsilon_initial=TINY)
    with suppress(Stalled):
        method = PrimalDual(start, accuracy, fixed, first, "lbfgs", by_prox=True)
        for iterate in islice(method.iterates(), _CENTRING_STEPS):
            point = iterate.point
    return point
