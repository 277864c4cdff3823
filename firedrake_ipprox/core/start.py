"""Making the most of a strictly feasible start."""

from __future__ import annotations

from contextlib import suppress
from itertools import islice

import numpy as np

from .geometry import Array
from .inner import InnerSolver, Iterate, Stalled
from .methods import WarmStart, start_solver
from .options import Options
from .oracle import Oracle, Point

_CENTRING_STEPS = 6


def first_solver(
    oracle: Oracle,
    point: Point,
    derivative: Array,
    method: str,
    tol: float | None,
    options: Options,
    warm: WarmStart | None,
) -> tuple[InnerSolver, Iterate]:
    """As ``start_solver``, with the first iterate, which may be a solution already."""
    solver = start_solver(oracle, point, derivative, method, tol, options, warm)
    if options.nu_initial is not None or not oracle.barrier.mass:
        return solver, solver.current
    idle, known = np.zeros_like(point.slack), warm.density if warm else None
    if term := oracle.penalty.separable:
        density, gradient = idle, derivative
        if known is not None:
            density, gradient = known, oracle.lagrangian(point, known)
            solver.relinearise()
        residual = oracle.geometry.dual_norm(term.residual(point.x, gradient))
        as_it_is = Iterate(point, density, 0.0, residual, oracle.barrier.pair(density, point.slack))
        if as_it_is.meets(solver.accuracy.at(point)):
            return solver, as_it_is
    if method == "proxgrad" and known is not None:
        point, warm = _centred(oracle, point, tol, warm)
        derivative = oracle.lagrangian(point, idle)
        solver = start_solver(oracle, point, derivative, method, tol, options, warm)
    return solver, solver.current


def _centred(
    oracle: Oracle, point: Point, tol: float | None, warm: WarmStart | None
) -> tuple[Point, WarmStart]:
    """A warm start moved towards the central path by a few primal-dual steps at one ``nu``.

    It lies close to the boundary but off that path, from where gradient steps take
    longer than from a cold start.
    """
    derivative = oracle.lagrangian(point, np.zeros_like(point.slack))
    solver = start_solver(oracle, point, derivative, "lbfgs", tol, Options(), warm, by_prox=True)
    nu = solver.current.nu
    with suppress(Stalled):
        for iterate in islice(solver.solve(nu, 0.0), _CENTRING_STEPS):
            point = iterate.point
    return point, WarmStart(nu=nu)
