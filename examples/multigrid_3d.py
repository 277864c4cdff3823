r"""A parallel 3-D run with multigrid state solves and ParaView output.

Run it with ``mpiexec -n 2 python multigrid_3d.py``. In the unit cube, with
:math:`y_d = 2` in a ball and 0 outside:

.. math::

    \min\ \tfrac12 \|y - y_d\|^2 + \tfrac\alpha2 \|u\|^2
    \quad\text{with}\quad -\Delta y + y^3 = u,\quad y|_{\partial\Omega} = 0,
    \quad y \le 0.5,\quad 0 \le u \le 40.

The state solver's parameters serve the tangent and adjoint solves too, so nothing
is factorised on the fine mesh.
"""

from firedrake import *
from firedrake.adjoint import *

from firedrake_ipprox import Result, SquaredL2Norm, StateConstraint, minimize, plot_result

MULTIGRID = {"ksp_type": "cg", "ksp_rtol": 1e-10, "pc_type": "mg"}


def main(refinements: int = 2, output: str = "multigrid_3d/solution.pvd") -> Result:
    mesh = MeshHierarchy(UnitCubeMesh(4, 4, 4), refinements)[-1]
    V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    offset = SpatialCoordinate(mesh) - as_vector([0.45, 0.5, 0.5])
    y_d = Function(V).interpolate(conditional(dot(offset, offset) < 0.09, 2, 0))
    y, u, v = Function(V), Function(U, name="control"), TestFunction(V)

    continue_annotation()
    F = (inner(grad(y), grad(v)) + (y**3 - u) * v) * dx
    solve(F == 0, y, bcs=DirichletBC(V, 0, "on_boundary"), solver_parameters=MULTIGRID)
    Jhat = ReducedFunctional(assemble(0.5 * (y - y_d) ** 2 * dx), Control(u))
    pause_annotation()

    result = minimize(
        Jhat,
        bounds=(0, 40),
        constraints=StateConstraint(y, upper=0.5),
        regularizer=SquaredL2Norm(5e-4),
        full_output=True,
    )
    state, multiplier = result.states[0], result.multiplier_densities[0]
    state.rename("state")
    multiplier.rename("multiplier")
    VTKFile(output).write(result.control, state, multiplier)
    return result


if __name__ == "__main__":
    plot_result(main(), "multigrid_3d.png")
