"""Newton's steps with the state solvers that people choose Firedrake for."""

import numpy as np
import pytest
import solvers
from firedrake import *
from firedrake.adjoint import *
from support import Membrane, both, capped, largest, matches, solved

from firedrake_ipprox import StateConstraint
from firedrake_ipprox.tape.evaluation.solvers.direct import DirectSolver
from firedrake_ipprox.tape.evaluation.solvers.user import UserSolver

FEEDBACK = {"preconditioner": "feedback"}
LU = {"ksp_type": "preonly", "pc_type": "lu"}
SCHUR = {
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-10,
    "mat_type": "nest",
    "sub_mat_type": "aij",
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "lower",
    "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "gamg"},
    "fieldsplit_1": {"ksp_type": "preonly", "pc_type": "sor"},
}


@pytest.fixture
def unfactorised(monkeypatch):
    """A function that runs a script, in which no matrix of the model may be factorised."""

    def run(script, options=()):
        with monkeypatch.context() as patch:
            patch.delattr(DirectSolver, "_factorise")
            result = script.solve(options)
        assert result.success and not result.notes and not result.evaluations["factorisations"]
        return result

    pause_annotation()
    return run


def per_step(result):
    return result.evaluations["linear"] / result.inner_iterations


@both
@pytest.mark.parametrize("parameters", [solvers.FIELDSPLIT, SCHUR], ids=["additive", "schur"])
def test_stokes_flow_with_a_fieldsplit(unfactorised, parameters):
    script = solvers.stokes(6, parameters)
    result = unfactorised(script, FEEDBACK)
    assert per_step(result) <= 45 and result.evaluations["hessian"] <= 4
    assert matches(result, solvers.stokes(6).solve({"preconditioner": "control"}).objective)
    script.u.dat.data[:] = result.control.dat.data_ro
    assert script.run() == pytest.approx(result.objective, rel=1e-8)
    assert 0.4999**0.5 < np.sqrt(largest(result.states[0])) < 0.5**0.5


@both
def test_elasticity_with_a_near_nullspace(unfactorised):
    result = unfactorised(solvers.elasticity(4), FEEDBACK)
    assert matches(result, solvers.elasticity(4, LU).solve({"kkt": "always"}).objective)
    assert per_step(result) <= 25


@both
@pytest.mark.parametrize("make, n", [(solvers.coefficient, 16), (solvers.impedance, 4)])
def test_an_inverse_problem_with_total_variation(unfactorised, make, n):
    result = unfactorised(make(n))
    peer = make(n, solvers.GAMG | {"pc_type": "sor"}).solve({"maxiter": 200}, tol=1e-11)
    assert result.objective == pytest.approx(peer.objective, rel=1e-5)
    assert per_step(result) <= 16


@pytest.mark.parametrize("make, n", [(solvers.coefficient, 6), (solvers.impedance, 4)])
def test_a_budget_without_room_for_the_low_rank_model_costs_few_steps(make, n):
    roomy, tight = make(n).solve(), make(n).solve({"memory": 0.001})
    assert tight.success and tight.objective == pytest.approx(roomy.objective, rel=1e-5)
    assert tight.inner_iterations <= roomy.inner_iterations + 5


@pytest.mark.parametrize("degree, kind", [(1, "seqaij"), (3, "python")])
def test_a_matrix_free_operator_is_assembled_only_at_a_low_degree(monkeypatch, degree, kind):
    kinds, apply = set(), UserSolver.apply

    def watched(solver, x, transpose):
        image = apply(solver, x, transpose)
        kinds.add(solver.matrix.mat.type)
        return image

    monkeypatch.setattr(UserSolver, "apply", watched)
    problem = Membrane(n=2, degree=degree, control=("CG", degree))
    rf, y, _ = problem.tape(solver_parameters={"mat_type": "matfree", "ksp_rtol": 1e-12})
    result = solved(rf, options=FEEDBACK, constraints=StateConstraint(y, upper=0.7))
    assert matches(result, problem.optimum(capped(0.7))) and kinds == {kind}


@both
def test_matrix_free_multigrid_with_a_drift():
    def run(parameters, options):
        V = FunctionSpace(MeshHierarchy(UnitSquareMesh(3, 3), 2)[-1], "CG", 1)
        y, u, v = Function(V), Function(V), TestFunction(V)
        F = (inner(grad(y), grad(v)) + (3 * y.dx(0) - u) * v) * dx
        solve(F == 0, y, DirichletBC(V, 0, "on_boundary"), solver_parameters=parameters)
        rf = ReducedFunctional(assemble(((y - 1) ** 2 + 1e-4 * u**2) * dx), Control(u))
        return solved(rf, options=options, constraints=StateConstraint(y, upper=0.8))

    result = run(solvers.MATRIX_FREE, FEEDBACK)
    assert matches(result, run(LU, {"kkt": "always"}).objective)
    assert per_step(result) <= 25 and not result.notes


@both
def test_a_cap_on_a_state_that_has_a_nullspace():
    problem = Membrane(n=8)
    y, u, v = Function(problem.V), Function(problem.V), TestFunction(problem.V)
    constants = VectorSpaceBasis(constant=True, comm=problem.mesh.comm)
    singular = {"nullspace": constants, "transpose_nullspace": constants}
    F = (inner(grad(y), grad(v)) - u * v) * dx
    parameters = solvers.GAMG | {"snes_type": "ksponly"}
    solve(F == 0, y, solver_parameters=parameters, **singular)
    rf, cap = ReducedFunctional(problem.cost(y, u, 1e-3), Control(u)), StateConstraint(y, upper=0.3)
    plain = solved(rf, options={"preconditioner": "control"}, constraints=cap)
    result = solved(rf, options=FEEDBACK, constraints=cap)
    assert matches(result, plain.objective) and result.evaluations["hessian"] <= 4


def test_many_capped_samples_factorise_no_kkt_system():
    pause_annotation()
    result = solvers.capped_samples(24, 10).solve()
    assert result.success and not result.evaluations["factorisations"]
    assert result.evaluations["hessian"] <= 300 and max(map(largest, result.states)) < 0.8
