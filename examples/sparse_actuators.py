r"""Sparse actuator placement: L1, bounds and a state constraint together.

A plate with cold edges should be warm on two patches, but never above 1. The
:math:`L^1` cost leaves the heating exactly zero on most of the plate, which shows
where to put the heaters:

.. math::

    \min\ \tfrac12 \|y - y_d\|^2 + \beta \|u\|_{L^1} + \tfrac\alpha2 \|u\|^2
    \quad\text{with}\quad -\Delta y + 30 y = u,\quad y|_{\partial\Omega} = 0,
    \quad y \le 1,\quad 0 \le u \le 400.
"""

import ufl
from firedrake import *
from firedrake.adjoint import *

from firedrake_ipprox import L1Norm, Result, SquaredL2Norm, StateConstraint, minimize, plot_result


def target(x: SpatialCoordinate) -> ufl.core.expr.Expr:
    patches = [(0.3, 0.35, 0.03), (0.7, 0.7, 0.015)]
    return sum(2 * exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / size) for a, b, size in patches)


def main(n: int = 64) -> Result:
    mesh = UnitSquareMesh(n, n, diagonal="crossed")
    V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    y_d = Function(V).interpolate(target(SpatialCoordinate(mesh)))
    y, u, v = Function(V), Function(U), TestFunction(V)

    continue_annotation()
    F = (inner(grad(y), grad(v)) + (30 * y - u) * v) * dx
    solve(F == 0, y, bcs=DirichletBC(V, 0, "on_boundary"))
    Jhat = ReducedFunctional(assemble(0.5 * (y - y_d) ** 2 * dx), Control(u))
    pause_annotation()

    return minimize(
        Jhat,
        bounds=(0, 400),
        constraints=StateConstraint(y, upper=1),
        regularizer=L1Norm(1e-3) + SquaredL2Norm(2e-7),
        full_output=True,
    )


if __name__ == "__main__":
    result = main()
    area = assemble(conditional(result.control > 0, 1, 0) * dx)
    PETSc.Sys.Print(f"Heaters cover {area:.1%} of the plate.")
    plot_result(result, "sparse_actuators.png")
