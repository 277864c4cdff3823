r"""A Dirac multiplier (after Cherednichenko, Krumbiegel and Rösch).

On the unit disc, with :math:`r = |x|` and :math:`y_d = (r^2 \ln r - r^2 + 1) / 8\pi`:

.. math::

    \min\ \tfrac12 \|y - y_d\|^2 + \tfrac12 \|u\|^2
    \quad\text{with}\quad -\Delta y = u,\quad y|_{\partial\Omega} = 0,
    \quad y \ge (1 - 2r) / 8\pi.

The solution is :math:`y = y_d` and :math:`u = -\ln r / 2\pi`, and the multiplier is
a unit mass at the origin. That is why multipliers are Cofunctions. The start
:math:`u = 0` is infeasible, and ``minimize`` repairs it.
"""

import numpy as np
from firedrake import *
from firedrake.adjoint import *

from firedrake_ipprox import Result, StateConstraint, minimize, plot_result


def solve_on(level: int) -> tuple[Result, list[float]]:
    """The result, and the errors of control, state and multiplier mass."""
    mesh = UnitDiskMesh(level)
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    r = sqrt(dot(x, x) + 1e-30)
    y_d = (r**2 * ln(r) - r**2 + 1) / (8 * pi)
    y, u, v = Function(V), Function(V), TestFunction(V)

    with set_working_tape(Tape()):
        continue_annotation()
        solve((inner(grad(y), grad(v)) - u * v) * dx == 0, y, bcs=DirichletBC(V, 0, "on_boundary"))
        J = assemble(0.5 * ((y - y_d) ** 2 + u**2) * dx(degree=4))
        Jhat = ReducedFunctional(J, Control(u))
        pause_annotation()

    floor = StateConstraint(y, lower=(1 - 2 * r) / (8 * pi))
    result = minimize(Jhat, constraints=floor, options={"disp": False}, full_output=True)
    mass = -assemble(result.multipliers[0](Function(V).assign(1)))  # negative at a lower bound
    errors = [result.control + ln(r) / (2 * pi), result.states[0] - y_d]
    return result, [*(sqrt(assemble(e**2 * dx(degree=6))) for e in errors), abs(mass - 1)]


def main(levels: tuple[int, ...] = (2, 3, 4, 5)) -> tuple[Result, np.ndarray]:
    """The finest result, and the three convergence rates."""
    results, errors = zip(*map(solve_on, levels), strict=True)
    rates = -np.polyfit(levels, np.log2(errors), 1)[0]
    PETSc.Sys.Print("level   control     state      mass")
    for level, row in zip(levels, errors, strict=True):
        PETSc.Sys.Print(f"{level:5d}" + "".join(f"{error:10.2e}" for error in row))
    PETSc.Sys.Print(" rate" + "".join(f"{rate:10.2f}" for rate in rates))
    return results[-1], rates


if __name__ == "__main__":
    plot_result(main()[0], "dirac_multiplier.png")
