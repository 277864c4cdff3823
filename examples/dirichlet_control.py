r"""Dirichlet boundary control (Maurer and Mittelmann, Example 5.1).

On the unit square, with :math:`y_d = 3 + 5 x_1 (x_1 - 1) x_2 (x_2 - 1)` and
:math:`\alpha = 0.01`:

.. math::

    \min\ \tfrac12 \|y - y_d\|^2 + \tfrac\alpha2 \|u\|^2_{L^2(\partial\Omega)}
    \quad\text{with}\quad -\Delta y = 20,\quad y|_{\partial\Omega} = u,
    \quad y \le 3.5,\quad 0 \le u \le 10.

Their finite differences give 0.196525 at :math:`h = 1/100` with a first-order
error; the limit is 0.20507. The state bound is active at the centre only. The
control is a Function on the whole square, whose interior values have no effect and
stay as they are.
"""

from firedrake import *
from firedrake.adjoint import *

from firedrake_ipprox import Result, StateConstraint, minimize, plot_result


def main(n: int = 64) -> Result:
    mesh = UnitSquareMesh(n, n)
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    y_d = 3 + 5 * x[0] * (x[0] - 1) * x[1] * (x[1] - 1)
    y, u, v = Function(V), Function(V), TestFunction(V)

    continue_annotation()
    solve((inner(grad(y), grad(v)) - 20 * v) * dx == 0, y, bcs=DirichletBC(V, u, "on_boundary"))
    J = assemble(0.5 * (y - y_d) ** 2 * dx + 0.005 * u**2 * ds)
    Jhat = ReducedFunctional(J, Control(u))
    pause_annotation()

    cap = StateConstraint(y, upper=3.5)
    return minimize(Jhat, bounds=(0, 10), constraints=cap, full_output=True)


if __name__ == "__main__":
    result = main()
    PETSc.Sys.Print(f"Objective {result.objective:.5f}; the published limit is 0.20507.")
    plot_result(result, "dirichlet_control.png")
