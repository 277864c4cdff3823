r"""A bound on the gradient, as for a stress.

On the disc of radius 2, with :math:`f = 2` for :math:`r \le 1` and 0 outside:

.. math::

    \min\ \tfrac12 \|y - y_d\|^2 + \tfrac12 \|u\|^2
    \quad\text{with}\quad -\Delta y = u + f,\quad y|_{\partial\Omega} = 0,
    \quad |\nabla y| \le \tfrac12.

Here :math:`y_d = 1/4 + (\ln 2)/2 - r^2/4` for :math:`r \le 1` and
:math:`(\ln 2 - \ln r)/2` outside. The flux through the circle :math:`r = 1` forces
:math:`\int_{r \le 1} u \le -\pi`, so the cheapest control is :math:`u = -1` inside
and 0 outside. It gives :math:`y = y_d`, and the minimum is :math:`\pi/2`.
"""

from firedrake import *
from firedrake.adjoint import *

from firedrake_ipprox import Result, StateConstraint, minimize, plot_result


def main(level: int = 5) -> Result:
    mesh = UnitDiskMesh(level)
    mesh.coordinates.dat.data[:] *= 2
    V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    x = SpatialCoordinate(mesh)
    r = sqrt(dot(x, x))
    f = conditional(r <= 1, 2, 0)
    y_d = conditional(r <= 1, 1 / 4 + ln(2) / 2 - r**2 / 4, (ln(2) - ln(r)) / 2)
    y, u, v = Function(V), Function(U), TestFunction(V)

    continue_annotation()
    F = (inner(grad(y), grad(v)) - (u + f) * v) * dx(degree=6)
    solve(F == 0, y, bcs=DirichletBC(V, 0, "on_boundary"))
    J = assemble(0.5 * ((y - y_d) ** 2 + u**2) * dx(degree=6))
    Jhat = ReducedFunctional(J, Control(u))
    pause_annotation()

    # The square is smooth where the gradient vanishes, and is bounded on every cell.
    steepness = StateConstraint(inner(grad(y), grad(y)), upper=0.25)
    return minimize(Jhat, constraints=steepness, full_output=True)


if __name__ == "__main__":
    result = main()
    PETSc.Sys.Print(f"Objective {result.objective:.4f}; the exact one is {pi / 2:.4f}.")
    plot_result(result, "gradient_bound.png")
