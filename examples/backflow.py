r"""Stokes flow with a limit on its backflow, solved with a fieldsplit.

The lid of a square cavity moves to the right, and the fluid returns below it. A body force
:math:`f` is to double the unforced flow :math:`v_0`, but the return has a speed limit:

.. math::

    \min\ \tfrac12 \|v - 2 v_0\|^2 + \tfrac\alpha2 \|f\|^2
    \quad\text{with}\quad -\Delta v + \nabla p = f,
    \quad \nabla \cdot v = 0,\quad v_1 \ge -0.25.

The solver is MINRES, with algebraic multigrid for the velocity and a mass matrix for the
pressure, whose constants are a nullspace. Newton's steps use that same solver, so nothing is
factorised, and the script runs under ``mpiexec`` as it is.
"""

from firedrake import *
from firedrake.adjoint import *

from firedrake_ipprox import Result, StateConstraint, minimize, plot_result

FIELDSPLIT = {
    "ksp_type": "minres",
    "ksp_rtol": 1e-10,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "additive",
    "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "gamg"},
    "fieldsplit_1": {"ksp_type": "preonly", "pc_type": "jacobi"},
}


def flow(f: Function, parameters: dict = FIELDSPLIT) -> Function:
    """The velocity and the pressure under the force ``f``."""
    mesh = f.function_space().mesh()
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    w, (v, p), (z, q) = Function(W), TrialFunctions(W), TestFunctions(W)
    x = SpatialCoordinate(mesh)[0]
    lid = as_vector([16 * x**2 * (1 - x) ** 2, 0])
    solve(
        (inner(grad(v), grad(z)) - p * div(z) - q * div(v)) * dx == inner(f, z) * dx,
        w,
        bcs=[DirichletBC(W.sub(0), 0, (1, 2, 3)), DirichletBC(W.sub(0), lid, 4)],
        Jp=(inner(grad(v), grad(z)) + p * q) * dx,
        nullspace=MixedVectorSpaceBasis(
            W, [W.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)]
        ),
        solver_parameters=parameters,
    )
    return w


def main(n: int = 16, limit: float = 0.25) -> Result:
    f = Function(VectorFunctionSpace(UnitSquareMesh(n, n), "CG", 2), name="force")
    v_0 = flow(f).subfunctions[0]
    v_d = Function(v_0.function_space()).assign(2 * v_0)

    continue_annotation()
    v = split(flow(f))[0]
    J = assemble(0.5 * (inner(v - v_d, v - v_d) + 1e-5 * inner(f, f)) * dx)
    Jhat = ReducedFunctional(J, Control(f))
    pause_annotation()

    return minimize(Jhat, constraints=StateConstraint(v[0], lower=-limit), full_output=True)


if __name__ == "__main__":
    plot_result(main(), "backflow.png")
