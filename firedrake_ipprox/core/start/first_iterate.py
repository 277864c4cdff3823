"""Making the most of a strictly feasible start."""

from __future__ import annotations

from contextlib import suppress
from itertools import islice

import numpy as np

from ..inner.base import InnerSolver, Iterate, Stalled
from ..inner.choice import Plan, WarmStart, measure, start_solver
from ..problem.oracle import Oracle, Point
from ..problem.ranks import Array
from ..problem.scaling import Accuracy

#: Primal-dual steps that bring a warm start near the central path.
_CENTRING_STEPS = 6


def first_solver(
    oracle: Oracle, point: Point, derivative: Array, plan: Plan, warm: WarmStart | None
) -> tuple[InnerSolver, Iterate]:
    """As ``start_solver``, with the first iterate, which may be a solution already."""
    accuracy, solution = measure(oracle, point, derivative, plan), None
    known = warm.density if warm else None
    if plan.options.nu_initial is None and oracle.constrained:
        solution = _as_it_is(oracle, point, derivative, known, accuracy)
        if (
            plan.method == "proxgrad"
            and known is not None
            and solution is None
            and oracle.barrier.mass
        ):
            point, warm = _centred(oracle, point, plan.tol, warm)
            derivative = oracle.derivative(point)
            accuracy = measure(oracle, point, derivative, plan)
    solver = start_solver(oracle, point, derivative, plan, warm, accuracy=accuracy)
    return solver, solution or solver.current


def _as_it_is(
    oracle: Oracle, point: Point, derivative: Array, known: Array | None, accuracy: Accuracy
) -> Iterate | None:
    """The start with the ``known`` density or none, if that meets the tolerance."""
    term, density = oracle.penalty.separable, np.zeros_like(point.slack) if known is None else known
    if term is None:
        return None
    gradient = (
        oracle.lagrangian(point, density) if known is not None or oracle.couplings else derivative
    )
    residual = oracle.geometry.dual_norm(term.residual(point.x, gradient))
    iterate = Iterate.at(oracle, point, density, 0.0, residual)
    return iterate if iterate.meets(accuracy.at(point)) else None


def _centred(
    oracle: Oracle, point: Point, tol: float | None, warm: WarmStart | None
) -> tuple[Point, WarmStart]:
    """A warm start moved towards the central path by a few primal-dual steps at one ``nu``.

    It lies close to the boundary but off that path, from where gradient steps take
    longer than from a cold start.
    """
    derivative = oracle.derivative(point)
    solver = start_solver(oracle, point, derivative, Plan("lbfgs", tol), warm, by_prox=True)
    nu = solver.current.nu
    with suppress(Stalled):
        for iterate in islice(solver.solve(nu, 0.0), _CENTRING_STEPS):
            point = iterate.point
    oracle.equalities.reset(oracle.coupled())
    return point, WarmStart(nu=nu)
