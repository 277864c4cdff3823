"""Known answers: the paper's elliptic problem, and problems published by others."""

import numpy as np
import pytest
import scipy.optimize
from cases import OPTIMA, PAPER_SCHEDULE, elliptic
from firedrake import *
from firedrake.adjoint import *
from support import both, largest, smallest, solved

from firedrake_ipprox import L1Norm, SquaredL2Norm, StateConstraint, minimize, scipy_method


def rate(sizes, errors):
    return -np.polyfit(np.log(sizes), np.log(errors), 1)[0]


@both
@pytest.mark.parametrize("setting", ["id0", "id1", "id2", "hard"])
def test_defaults_reach_the_discrete_optimum(setting):
    case = elliptic(setting, 32)
    result = case.solve()
    assert (result.success, result.method, result.model) == (True, "newton", "assembled")
    assert result.objective == pytest.approx(OPTIMA[32][setting], rel=1e-6)
    assert result.inner_iterations <= 16
    assert largest(case.state(result.control)) < case.cap
    if setting == "id2":
        assert (smallest(result.control), largest(result.control)) == (0.0, 0.6)


@pytest.mark.parametrize(
    "setting, kernel", [("id0", "log"), ("id1", "loglike"), ("id2", "log"), ("id2", "inverse")]
)
def test_the_papers_method_and_schedule(setting, kernel):
    case = elliptic(setting, 8)
    result = case.solve(PAPER_SCHEDULE, method="proxgrad", barrier=kernel, tol=1e-5)
    assert result.success
    assert max(result.stationarity, result.complementarity) <= 1e-5
    assert result.objective == pytest.approx(case.solve().objective, abs=2e-5)
    assert largest(case.state(result.control)) < case.cap
    assert kernel != "log" or result.outer_iterations == 20
    # One adjoint solve for each accepted step and each new nu, and one for the start.
    assert result.evaluations["adjoint"] <= result.inner_iterations + result.outer_iterations + 3


def test_the_algorithms_as_printed():
    """Both are written again here, for a quadratic in a box under one inequality.

    Line 2 of Algorithm 1 leaves the first alpha open, so the options fix it.
    """
    target, tol, alpha_0, delta, eta, memory = np.array([2.0, -0.3, 0.7]), 1e-2, 1.5, 0.1, 3.0, 2

    def merit(u, nu):
        return 0.5 * (u - target) @ (u - target) - nu * np.log(1 - u.sum())

    def gradient(u, nu):
        return u - target + nu / (1 - u.sum())

    u, nu, epsilon, expected = np.zeros(3), 1.0, 0.5, []
    while True:
        merits, residual = [merit(u, nu)], np.inf
        while residual > epsilon:
            alpha = alpha_0
            while True:
                new = np.clip(u - gradient(u, nu) / alpha, 0, 0.9)
                gain = delta * alpha * (new - u) @ (new - u)
                if new.sum() < 1 and merit(new, nu) + gain <= max(merits[-memory - 1 :]):
                    break
                alpha *= eta
            residual = np.linalg.norm(gradient(new, nu) - gradient(u, nu) - alpha * (new - u))
            u = new
            merits.append(merit(u, nu))
            expected.append(u)
        if max(residual, nu) <= tol:
            break
        nu, epsilon = 0.4 * nu, max(tol, 0.3 * epsilon)

    seen = []
    options = {"method": "proxgrad", "safeguards": False, "nu_initial": 1.0, "nu_decrease": 0.4}
    options |= {"epsilon_initial": 0.5, "epsilon_decrease": 0.3, "nonmonotone_memory": memory}
    options |= {"alpha_min": alpha_0, "alpha_max": alpha_0}
    result = scipy.optimize.minimize(
        lambda u: (0.5 * (u - target) @ (u - target), u - target),
        np.zeros(3),
        jac=True,
        method=scipy_method,
        bounds=[(0, 0.9)] * 3,
        constraints=scipy.optimize.LinearConstraint(np.ones((1, 3)), ub=1),
        tol=tol,
        callback=seen.append,
        options=options | {"sufficient_decrease": delta, "backtracking": eta},
    )
    assert result.success and np.array(seen) == pytest.approx(np.array(expected), abs=1e-9)


@pytest.mark.parametrize("method", ["newton", "lbfgs"])
@pytest.mark.parametrize("kernel", ["log", "inverse", "loglike"])
def test_the_papers_schedule_serves_every_inner_solver(method, kernel):
    result = elliptic("id2", 32).solve(PAPER_SCHEDULE, method=method, barrier=kernel, tol=1e-5)
    assert result.success
    assert result.objective == pytest.approx(OPTIMA[32]["id2"], abs=2e-5)
    assert kernel != "log" or result.outer_iterations == 20


@pytest.mark.parametrize("setting", ["id1", "id2"])
def test_lbfgs_needs_a_third_of_proxgrads_state_solves(setting):
    quasi, plain = (elliptic(setting, 12).solve(method=m, tol=1e-5) for m in ("lbfgs", "proxgrad"))
    assert quasi.success and plain.success
    assert 3 * quasi.evaluations["state"] <= plain.evaluations["state"]


@both
def test_the_same_answer_as_on_one_rank(method):
    meshes = (
        RectangleMesh(6, 6, 1, 1, originX=-1, originY=-1, comm=c) for c in (COMM_WORLD, COMM_SELF)
    )
    shared, whole = (elliptic("id2", mesh).solve(method=method, tol=1e-5) for mesh in meshes)
    assert shared.objective == pytest.approx(whole.objective, abs=1e-7)
    assert norm(shared.control) == pytest.approx(norm(whole.control), rel=1e-4)
    assert len(set(COMM_WORLD.allgather((shared.objective, shared.inner_iterations)))) == 1


@pytest.mark.parametrize(
    "objective, state, size",
    [(1e-7, 1, 1), (1e7, 1, 1), (1, 1e5, 1), (1, 1e-5, 1), (1, 1, 1e3), (1, 1, 1e-3)],
)
@pytest.mark.sampled(2, method="proxgrad")
def test_units_do_not_change_the_control(objective, state, size, method):
    def control(objective, state, size):
        mesh = SquareMesh(6, 6, size)
        V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh) / size
        y, u, v = Function(V), Function(V), TestFunction(V)
        z, factor = y / Constant(state), Constant(size**2)
        with set_working_tape(Tape()):
            solve((factor * inner(grad(z), grad(v)) + (z + 2 * z**3 - u) * v) * dx == 0, y)
            J = assemble(Constant(objective) * ((z - x[0]) ** 2 + 0.05 * u**2) * dx)
            rf = ReducedFunctional(J, Control(u))
            cap = StateConstraint(y, upper=0.35 * state)
            # Proxgrad is compared on its way, as it takes thousands of steps.
            options = {"disp": False, "maxiter": 25 if method == "proxgrad" else 100}
            return minimize(
                rf, method, bounds=(0, 0.8), constraints=cap, options=options, full_output=True
            )

    scaled, plain = control(objective, state, size), control(1, 1, 1)
    assert scaled.success == (method != "proxgrad")
    assert scaled.x == pytest.approx(plain.x, abs=1e-5)


def bang_bang_off(cells, method):
    """Wachsmuth and Wachsmuth's Example 7.1: the L1 error of the control, and the result."""
    mesh = UnitIntervalMesh(cells)
    V, U, (x,) = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0), SpatialCoordinate(mesh)

    def piecewise(*pieces):
        whole = pieces[-1]
        for end, piece in reversed(list(zip((1, 5, 7, 11), pieces, strict=False))):
            whole = conditional(x < end / 12, piece, whole)
        return whole

    bends = (5 / 48 - 5 * x / 2 + 15 * x**2, -5 / 2 + 10 * x, -365 / 48 + 55 * x / 2 - 15 * x**2)
    target = -5 * x + piecewise(0, *bends, 5) - 4 * pi**2 * sin(2 * pi * x)
    y, u, v = Function(V), Function(U), TestFunction(V)
    with set_working_tape(Tape()):
        solve((inner(grad(y), grad(v)) - u * v) * dx == 0, y, DirichletBC(V, 0, "on_boundary"))
        rf = ReducedFunctional(assemble(0.5 * (y - target) ** 2 * dx(degree=8)), Control(u))
        result = solved(rf, method, bounds=(-30, 30), regularizer=L1Norm(0.5))
    return assemble(abs(result.control - piecewise(0, -30, 0, 30, 0)) * dx(degree=20)), result


@both
def test_bang_bang_off_converges_to_the_exact_control(method):
    sizes = [20, 40, 80, 160]
    errors, results = zip(*(bang_bang_off(cells, method) for cells in sizes), strict=True)
    assert rate(sizes, errors) > 0.9
    assert results[-1].objective == pytest.approx(10 + 4 * pi**4, rel=1e-5)
    values = results[-1].control.dat.data_ro
    assert COMM_WORLD.allreduce(np.count_nonzero(~np.isin(values, (-30, 0, 30)))) <= 4


@pytest.mark.parametrize("method", ["newton", "lbfgs"])
def test_a_tiny_objective_is_solved_to_discretisation_error(method):
    def error(n):
        mesh = UnitSquareMesh(n, n)
        V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
        w, y, u, v = sin(pi * x[0]) * sin(pi * x[1]), Function(V), Function(V), TestFunction(V)
        with set_working_tape(Tape()):
            solve((inner(grad(y), grad(v)) - u * v) * dx == 0, y, DirichletBC(V, 0, "on_boundary"))
            J = assemble(0.5 * ((y - w / (2 * pi**2)) ** 2 + 1e-6 * u**2) * dx(degree=6))
            result = solved(ReducedFunctional(J, Control(u)), method)
        return errornorm(w / (1 + 4e-6 * pi**4), result.control), result.objective

    errors, objectives = zip(*map(error, [16, 32, 64]), strict=True)
    assert rate([16, 32, 64], errors) > 1.9
    assert objectives[-1] == pytest.approx(1.2495e-7, rel=5e-3)


def test_maurer_and_mittelmann_distributed_control():
    mesh = UnitSquareMesh(64, 64)
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    y, u, v = Function(V), Function(V), TestFunction(V)
    target = 1 + 2 * (x[0] * (x[0] - 1) + x[1] * (x[1] - 1))
    solve(
        (inner(grad(y), grad(v)) + (y**3 - y - u) * v) * dx == 0,
        y,
        DirichletBC(V, 0, "on_boundary"),
    )
    rf = ReducedFunctional(assemble(0.5 * ((y - target) ** 2 + 1e-3 * u**2) * dx), Control(u))
    result = solved(rf, bounds=(1.5, 4.5), constraints=StateConstraint(y, upper=0.185))
    assert result.objective == pytest.approx(0.066760656, rel=1e-5)


def test_the_control_cost_as_a_regularizer_differs_at_second_order():
    def difference(n):
        case = elliptic("id2", n)
        alone = elliptic("id2", case.V.mesh())
        object.__setattr__(alone, "cost", lambda y, u: case.cost(y, 0 * u))
        return alone.solve(regularizer=SquaredL2Norm(0.1)).objective - case.solve().objective

    assert rate([16, 32, 64], [difference(n) for n in (16, 32, 64)]) > 1.7
