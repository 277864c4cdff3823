r"""Navier-Stokes flow with a speed limit in a subdomain, on a mixed space.

A body force :math:`f` steers a channel flow around a slow zone
:math:`\omega = [1, 1.5] \times [0.25, 0.75]`, and disturbs the parabolic profile
:math:`v_d` as little as it can:

.. math::

    \min\ \tfrac12 \|v - v_d\|^2 + \tfrac\alpha2 \|f\|^2
    \quad\text{with}\quad -\nu \Delta v + (v \cdot \nabla) v + \nabla p = f,
    \quad \nabla \cdot v = 0,\quad |v| \le 0.7 \text{ in } \omega.

The velocity is :math:`v_d` at the inlet and zero on the walls. The unforced flow
breaks the limit, so ``minimize`` first finds a force that keeps it.
"""

from firedrake import *
from firedrake.adjoint import *

from firedrake_ipprox import Result, StateConstraint, minimize, plot_result

ZONE = 1


def main(n: int = 16) -> Result:
    mesh = RectangleMesh(3 * n, n, 3, 1, diagonal="crossed")
    x = SpatialCoordinate(mesh)
    inside = conditional(And(abs(x[0] - 1.25) < 0.25, abs(x[1] - 0.5) < 0.25), 1, 0)
    mesh = RelabeledMesh(mesh, [Function(FunctionSpace(mesh, "DG", 0)).interpolate(inside)], [ZONE])
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    w, f = Function(W), Function(VectorFunctionSpace(mesh, "CG", 1))
    (v, p), (z, q), x = split(w), TestFunctions(W), SpatialCoordinate(mesh)
    v_d = as_vector([4 * x[1] * (1 - x[1]), 0])
    bcs = [DirichletBC(W.sub(0), v_d, 1), DirichletBC(W.sub(0), 0, (3, 4))]

    continue_annotation()
    F = 0.02 * inner(grad(v), grad(z)) + inner(grad(v) * v - f, z) - p * div(z) - q * div(v)
    solve(F * dx == 0, w, bcs=bcs)
    J = assemble(0.5 * (inner(v - v_d, v - v_d) + 0.1 * inner(f, f)) * dx)
    Jhat = ReducedFunctional(J, Control(f))
    pause_annotation()

    limit = StateConstraint(inner(v, v), upper=0.7**2, measure=dx(ZONE))
    return minimize(Jhat, constraints=limit, full_output=True)


if __name__ == "__main__":
    plot_result(main(), "speed_limit.png")
