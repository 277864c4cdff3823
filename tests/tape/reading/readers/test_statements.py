"""Tapes that the assembled model must read, checked against pyadjoint's own derivative."""

import numpy as np
import pytest
from cases import elliptic
from firedrake import *
from firedrake.adjoint import *
from firedrake.petsc import PETSc
from support import Membrane, both, capped, flat, largest, matches, solved, untaped

from firedrake_ipprox import ReplayWarning, ScriptFunctional, StateConstraint


def linear(p, u):
    y, trial = Function(p.V), TrialFunction(p.V)
    F = p.residual(trial, u) + trial.dx(0) * TestFunction(p.V) * dx
    solve(lhs(F) == rhs(F), y, DirichletBC(p.V, p.x[1], 1))
    return y


def coefficient(p, u):
    y, trial, v = Function(p.V), TrialFunction(p.V), TestFunction(p.V)
    problem = LinearVariationalProblem(
        (inner(grad(trial), grad(v)) + exp(-u) * trial * v) * dx,
        0.3 * v * dx,
        y,
        constant_jacobian=True,
    )
    LinearVariationalSolver(problem).solve()
    return y


def chain(p, u):
    cells = FunctionSpace(p.mesh, "DG", 0)
    first = p.state(Function(cells).interpolate(u + u**3))
    mix = Function(p.V).assign(2 * first - 0.5 * u + 0.1 * p.target)
    mix += first
    return project(p.state(mix), p.V)


def mixed(p, u):
    W = p.V * p.V
    w = Function(W)
    w.sub(0).assign(0.1)
    (a, b), (s, t) = split(w), TestFunctions(W)
    solve((inner(grad(w), grad(TestFunction(W))) + (a + a**3 - u) * s + (b - a) * t) * dx == 0, w)
    merged = Function(W)
    merged.sub(1).assign(w.sub(1))
    return p.state(merged[1] + merged[0])


def through_a_float(p, u):
    mean = assemble(u * dx)
    return p.state(u + Function(FunctionSpace(p.mesh, "R", 0)).assign(mean**2 / (1 + mean)))


def stokes(p, u):
    w = Function(VectorFunctionSpace(p.mesh, "CG", 2) * p.V)
    (v, pressure), (z, q) = split(w), TestFunctions(w.function_space())
    F = 0.1 * inner(grad(v), grad(z)) - pressure * div(z) - q * div(v) - u * z[0]
    solve(F * dx == 0, w, DirichletBC(w.function_space().sub(0), 0, (3, 4)))
    return Function(p.V).interpolate(v[0])


def nullspace(p, u):
    y, v = Function(p.V), TestFunction(p.V)
    constants = VectorSpaceBasis(constant=True, comm=p.mesh.comm)
    parameters = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12}
    F = (inner(grad(y), grad(v)) - 3 * u * v.dx(1)) * dx
    solve(F == 0, y, nullspace=constants, solver_parameters=parameters)
    return y


def matrix_free(p, u):
    parameters = {"mat_type": "matfree", "ksp_type": "cg", "pc_type": "none", "ksp_rtol": 1e-12}
    return p.state(u, solver_parameters=parameters)


@both
@pytest.mark.parametrize(
    "model", [linear, coefficient, chain, mixed, through_a_float, stokes, nullspace, matrix_free]
)
@pytest.mark.parametrize("kkt", ["never", "always"])
@pytest.mark.sampled(2, _nprocs=2)
def test_the_solution_is_optimal_by_pyadjoints_own_functional(model, kkt):
    problem = Membrane()
    u = Function(problem.U)
    y = model(problem, u)
    rf, state = ReducedFunctional(problem.cost(y, u), Control(u)), ReducedFunctional(y, Control(u))
    cap = 1.05 if model is linear else 0.4
    result = solved(
        rf, constraints=StateConstraint(y, upper=cap), options={"model": "assembled", "kkt": kkt}
    )
    assert result.inner_iterations <= 20
    direct = model not in (nullspace, matrix_free)
    assert (result.evaluations["factorisations"] > 0) == (direct and kkt == "always")
    if result.evaluations["factorisations"]:
        assert result.evaluations["hessian"] <= 6 * result.inner_iterations
    pause_annotation()
    assert cap - 1e-3 < largest(state(result.control)) < cap

    def lagrangian(control):
        return rf(control) + assemble(result.multipliers[0](state(control)))

    along = untaped(problem.U, 1e-4 * (1 + sin(5 * problem.x[0]) + problem.x[1]))
    ahead, behind = (lagrangian(untaped(problem.U, result.control + s * along)) for s in (1, -1))
    assert abs(ahead - behind) / 2e-4 < 1e-6


@both
def test_geometric_multigrid_is_respected():
    mesh = MeshHierarchy(RectangleMesh(4, 4, 1, 1, originX=-1, originY=-1), 2)[-1]
    case = elliptic("id1", mesh)
    y, u = Function(case.V), Function(case.U)
    solve(case.residual(y, u) == 0, y, solver_parameters={"ksp_type": "cg", "pc_type": "mg"})
    rf = ReducedFunctional(assemble(case.cost(y, u)), Control(u))
    result = solved(rf, constraints=StateConstraint(y, upper=0.17), options={"kkt": "always"})
    assert (result.model, result.evaluations["factorisations"]) == ("assembled", 0)
    assert result.objective == pytest.approx(case.solve().objective, rel=1e-6)


@pytest.mark.parametrize("solver", ["state", "kkt"])
def test_petsc_options_reach_our_solvers(solver, tmp_path):
    key, view = f"mine_{solver}_ksp_view", tmp_path / "view.txt"
    PETSc.Options()[key] = f":{view}"
    try:
        assert elliptic("id1", 4).solve({"options_prefix": "mine_", "kkt": "always"}).success
    finally:
        del PETSc.Options()[key]
    assert f"mine_{solver}_" in view.read_text()


def test_a_cofunction_source_is_read():
    problem = Membrane(n=2)
    u, y = Function(problem.U), Function(problem.V)
    load = assemble(u * TestFunction(problem.V) * dx)
    solve(lhs(problem.residual(TrialFunction(problem.V), u)) == load, y)
    rf = ReducedFunctional(problem.cost(y, u), Control(u))
    result = solved(rf, options={"model": "assembled"}, constraints=StateConstraint(y, upper=0.7))
    assert matches(result, problem.optimum(capped(0.7)))


def test_data_changed_after_taping_counts_as_in_a_replay():
    problem, level = Membrane(), Constant(1.0)
    u = Function(problem.U)
    y, wanted = problem.state(u), problem.state(level)
    rf = ReducedFunctional(assemble((y - wanted) ** 2 * dx), Control(u))
    level.assign(0.5, annotate=False)
    with pytest.warns(ReplayWarning, match="at 1, but it is 0.5"):
        result = solved(rf)
    assert result.model == "assembled"
    assert np.allclose(flat(result.control), 0.5, atol=1e-5)


@both
def test_a_gradient_that_is_interpolated_to_shared_nodes_has_its_derivative():
    """Each node takes it from one cell, where Firedrake's matrix would add up all of them."""
    V = FunctionSpace(UnitSquareMesh(3, 3), "CG", 1)
    x = SpatialCoordinate(V.mesh())
    u, direction = untaped(V, x[0] ** 2 * x[1]), untaped(V, sin(3 * x[0] + x[1]))
    rf = ScriptFunctional(lambda u: assemble(Function(V).interpolate(u.dx(0)) ** 2 * dx), u)
    assert taylor_test(rf, u, direction) > 1.95
