r"""The paper's elliptic problem (Azmi and De Marchi, section 6.2).

On :math:`\Omega = (-1, 1)^2`, with :math:`y_d` the indicator of a disc that is cut
off at :math:`x_1 = -1/4`:

.. math::

    \min\ \tfrac12 \|y - y_d\|^2 + \tfrac\alpha2 \|u\|^2
    \quad\text{with}\quad -\Delta y + y + 2 y^3 = u,\quad \partial_n y = 0,
    \quad y \le \bar y,\quad u_a \le u \le u_b.

No bound is active in setting ``id0``, the state bound is in ``id1``, and both are
in ``id2``. ``hard`` is ``id1`` with a control that is a thousand times cheaper.
"""

import argparse

from firedrake import *
from firedrake.adjoint import *

from firedrake_ipprox import Result, StateConstraint, minimize, plot_result

#: The state bound, the control bounds and alpha.
SETTINGS = {
    "id0": (2.0, (-1.0, 1.0), 0.1),
    "id1": (0.17, (-1.0, 1.0), 0.1),
    "id2": (0.17, (0.0, 0.6), 0.1),
    "hard": (0.17, (-100.0, 100.0), 1e-4),
}


def main(setting: str = "id2", n: int = 32, kernel: str = "log", method: str = "auto") -> Result:
    cap, bounds, alpha = SETTINGS[setting]
    mesh = RectangleMesh(n, n, 1, 1, originX=-1, originY=-1)
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    inside = And(dot(x, x) <= 0.25 + 1e-12, x[0] >= -0.25 - 1e-12)
    y_d = Function(V).interpolate(conditional(inside, 1.0, 0.0))
    y, u, v = Function(V, name="state"), Function(V, name="control"), TestFunction(V)

    continue_annotation()
    solve((inner(grad(y), grad(v)) + (y + 2 * y**3 - u) * v) * dx == 0, y)
    J = assemble(0.5 * ((y - y_d) ** 2 + Constant(alpha) * u**2) * dx)
    Jhat = ReducedFunctional(J, Control(u))
    pause_annotation()

    # The paper's method runs with the paper's tolerance and schedule.
    paper = {"tol": 1e-5, "options": {"nu_initial": 1.0, "nu_decrease": 0.5}}
    return minimize(
        Jhat,
        method,
        bounds=bounds,
        constraints=StateConstraint(y, upper=cap),
        barrier=kernel,
        full_output=True,
        **(paper if method == "proxgrad" else {}),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Solve the paper's elliptic control problem.")
    parser.add_argument("--setting", choices=SETTINGS, default="id2")
    parser.add_argument("--mesh", type=int, default=32, help="squares along each side")
    parser.add_argument("--kernel", choices=["log", "inverse", "loglike"], default="log")
    parser.add_argument("--method", choices=["auto", "newton", "lbfgs", "proxgrad"], default="auto")
    parser.add_argument("--picture", default="elliptic.png")
    flags, _ = parser.parse_known_args()  # the rest are PETSc's
    for name in vars(flags):
        PETSc.Options().delValue(f"--{name}")
    result = main(flags.setting, flags.mesh, flags.kernel, flags.method)
    plot_result(result, flags.picture)
    PETSc.Sys.Print(f"Objective {result.objective:.9f}; picture in {flags.picture}")
    raise SystemExit(not result.success)
