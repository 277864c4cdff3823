import re
import time

import numpy as np
import pyadjoint
import pytest
from firedrake import *
from firedrake.adjoint import *
from pyadjoint.optimization.optimization import SciPyConvergenceError
from pyadjoint.optimization.optimization_problem import MaximizationProblem
from scipy.optimize import Bounds
from support import (
    Membrane,
    both,
    capped,
    largest,
    matches,
    smallest,
    smooth_methods,
    solved,
    untaped,
)

from firedrake_ipprox import (
    IPProxSolver,
    L1Norm,
    NotConvergedError,
    SquaredL2Norm,
    StateConstraint,
    maximize,
    minimize,
)

QUIET = {"disp": False}


@both
@pytest.mark.parametrize("model", ["auto", "tape"])
@pytest.mark.parametrize("fails", [False, True])
def test_the_tape_is_at_the_last_iterate_and_all_else_is_as_before(tape, model, fails):
    problem, seen, heard = Membrane(n=2), [], []
    rf, y, u = problem.tape()
    state, unrelated = Control(y), Control(assemble(y**2 * dx))
    rf.scale, rf.eval_cb_post = 3.0, lambda value, control: heard.append(value)
    before = (dict(vars(rf)), len(tape.get_blocks()), [dict(vars(b)) for b in tape.get_blocks()])

    def callback(iterate):
        seen.append(iterate)
        if fails and len(seen) == 2 and COMM_WORLD.rank == 0:
            raise RuntimeError("callback failed")

    try:
        minimize(
            rf,
            constraints=StateConstraint(y, upper=0.7),
            callback=callback,
            tol=1e-3,
            options=QUIET | {"model": model},
        )
    except RuntimeError as error:
        assert fails and "callback" in str(error)
    assert annotate_tape() and get_working_tape() is tape
    assert before[:2] == (vars(rf), len(tape.get_blocks()))
    assert [set(attributes) for attributes in before[2]] == [
        set(vars(b)) for b in tape.get_blocks()
    ]
    pause_annotation()
    last = seen[-1]
    assert last.success != fails
    assert norm(u) == norm(y) == 0
    assert np.array_equal(last.x, rf.controls[0].tape_value().dat.data_ro)
    assert errornorm(last.states[0], state.tape_value()) < 1e-12
    assert unrelated.tape_value() == pytest.approx(norm(last.states[0]) ** 2)
    assert last.objective == pytest.approx(3 * Control(rf.functional).tape_value())
    assert len(heard) == last.evaluations["state"]


@both
def test_progress_is_shown_by_default_on_rank_zero(capsys):
    rf, _, _ = Membrane().tape()
    result = minimize(rf, bounds=(0, 1), full_output=True)
    lines = [line for line in capsys.readouterr().out.splitlines() if "  ... " not in line]
    assert len(lines) == (len(result.history) + 3) * (COMM_WORLD.rank == 0)
    assert all(len(line) <= 90 for line in lines)
    minimize(rf, options=QUIET)
    assert not capsys.readouterr().out


def test_a_long_step_gives_a_sign_of_life(capsys, monkeypatch):
    monkeypatch.setattr("firedrake_ipprox.interface.display._SILENCE", 0.02)
    rf, _, _ = Membrane().tape()
    minimize(rf, callback=lambda iterate: time.sleep(0.2))
    assert re.search(r"\.\.\. \d+ s: step 2; \d+ solves, \d+ linear", capsys.readouterr().out)


@both
@pytest.mark.every_method
def test_a_callback_on_one_rank_stops_all(method):
    rf, y, _ = Membrane().tape()
    arguments = {"constraints": StateConstraint(y, upper=0.7), "options": QUIET}
    arguments["callback"] = lambda iterate: iterate.inner_iterations == 2 and COMM_WORLD.rank == 0
    result = minimize(rf, method, full_output=True, **arguments)
    assert (result.success, result.status, result.inner_iterations) == (False, "stopped", 2)
    assert isinstance(minimize(rf, method, **arguments), Function)


@both
def test_the_iteration_limit(method):
    rf, y, _ = Membrane().tape()
    with pytest.raises(NotConvergedError, match="maxiter") as caught:
        minimize(
            rf, method, constraints=StateConstraint(y, upper=0.7), options=QUIET | {"maxiter": 2}
        )
    result = caught.value.result
    assert isinstance(caught.value, SciPyConvergenceError)
    assert (result.success, result.inner_iterations) == (False, 2)
    assert largest(result.states[0]) < 0.7


@both
@smooth_methods
def test_the_solver_class(method):
    problem = Membrane()
    rf, y, _ = problem.tape()
    task = MinimizationProblem(rf, bounds=[(0.2, None)], constraints=StateConstraint(y, upper=0.7))
    solver = IPProxSolver(task, QUIET | {"method": method, "tol": 3e-4})
    assert isinstance(solver, pyadjoint.optimization.optimization_solver.OptimizationSolver)
    assert solver.solve() is solver.result.control
    assert matches(solver.result, problem.optimum(capped(0.7), (0.2, np.inf)))


def test_maximize_subtracts_the_regularizer(method):
    problem = Membrane(control=("DG", 0))
    u = Function(problem.U)
    rf = ReducedFunctional(assemble(3 * problem.state(u) * dx), Control(u))
    regularizer = SquaredL2Norm(1.0) + L1Norm(1.0)
    result = maximize(rf, method, 10.0, regularizer=regularizer, options=QUIET, full_output=True)
    assert (result.objective, smallest(result.control)) == pytest.approx((2, 2), rel=1e-5)
    assert largest(IPProxSolver(MaximizationProblem(rf, bounds=(0, 1)), QUIET).solve()) == 1


def test_pyadjoint_methods_are_passed_on_or_refused():
    problem = Membrane()
    rf, y, _ = problem.tape(riesz_map="l2")
    u = minimize(rf, "L-BFGS-B", 10.0, bounds=(0.0, 1.0), tol=1e-12)
    assert rf.scale == 1
    assert rf(u) == pytest.approx(problem.optimum(bounds=(0, 1)))
    with pytest.raises(ValueError, match="does not support a StateConstraint or regularizer="):
        minimize(rf, "SLSQP", constraints=[StateConstraint(y, upper=1)], regularizer=L1Norm(1))


@both
@smooth_methods
def test_a_second_solve_uses_the_new_bound_and_weight(method):
    problem, cap, weight = Membrane(control=("DG", 0), n=2), Constant(0.7), Constant(0.05)
    rf, y, _ = problem.tape(alpha=0)
    pause_annotation()
    top = untaped(problem.U, Constant(1.0))
    task = MinimizationProblem(rf, bounds=(None, top), constraints=StateConstraint(y, upper=cap))
    solver = IPProxSolver(task, QUIET, regularizer=SquaredL2Norm(weight), method=method, tol=3e-4)
    for level, bound, alpha in [
        (0.7, 1.0, 0.05),
        (0.5, 1.0, 0.05),
        (0.8, 0.9, 0.05),
        (0.8, 0.9, 0.2),
    ]:
        cap.assign(level), top.assign(bound), weight.assign(alpha)
        solver.solve()
        assert matches(solver.result, problem.optimum(capped(level), (-np.inf, bound), alpha))


def elsewhere():
    return Function(FunctionSpace(UnitSquareMesh(3, 3), "CG", 1))


def nan_on_one_rank(V):
    f = Function(V)
    f.dat.data[: int(COMM_WORLD.rank == 0)] = np.nan
    return f


MISTAKES = {
    "never taped": lambda p, y: {"constraints": StateConstraint(Function(p.V), upper=1)},
    "never taped: compute": lambda p, y: {"constraints": StateConstraint(1.0, upper=1)},
    "build it after the solve": lambda p, y: {"constraints": StateConstraint(p.target, upper=9)},
    r"assemble\(form\)": lambda p, y: {"constraints": StateConstraint(y * dx, upper=1)},
    "needs a bound": lambda p, y: {"constraints": StateConstraint(y)},
    "y - z": lambda p, y: {"constraints": StateConstraint(y, upper=p.state(y))},
    "subdomain.id 99": lambda p, y: {"constraints": StateConstraint(y, upper=1, measure=dx(99))},
    "constraint 0 .* exceeds its upper": lambda p, y: {
        "constraints": StateConstraint(y, p.x[0], 0.6)
    },
    "control exceeds its upper": lambda p, y: {"bounds": (1, 0)},
    "control is NaN": lambda p, y: {"bounds": (nan_on_one_rank(p.U), 1)},
    r"constraint 0 \(y\) is NaN": lambda p, y: {
        "constraints": StateConstraint(y, nan_on_one_rank(p.V))
    },
    "weight of L1Norm is negative": lambda p, y: {"regularizer": L1Norm(p.x[0] - 0.01)},
    "upper bound: it is defined on a different mesh": lambda p, y: {"bounds": (0, elsewhere())},
    "constraint 0 .* different mesh": lambda p, y: {"constraints": StateConstraint(y, elsewhere())},
    "2 regularizers for 1": lambda p, y: {"regularizer": [L1Norm(1), None]},
    "bounds must be": lambda p, y: {"bounds": (0, 1, 2)},
    "Did you mean 'nu_initial'": lambda p, y: {"options": {"nu_init": 1}},
    "Bounds have 3 entries": lambda p, y: {"bounds": Bounds([0, 0, 0], 1)},
    "between 0 and 1": lambda p, y: {"options": {"nu_decrease": 2}},
    "Did you mean 'newton'": lambda p, y: {"method": "Newton"},
    "unexpected keyword argument 'regulariser'": lambda p, y: {"regulariser": L1Norm(1)},
    "tol must be": lambda p, y: {"tol": -1},
}


@both
@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_get_a_specific_message_and_lose_nothing(message):
    problem = Membrane()
    rf, y, _ = problem.tape(start=0.25)
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(rf, **MISTAKES[message](problem, y))
    assert annotate_tape()
    assert largest(rf.controls[0].tape_value()) == 0.25


@both
def test_a_control_that_nothing_depends_on():
    problem = Membrane()
    rf, _, u = problem.tape()
    idle = Control(untaped(problem.U, Constant(0.5)))
    with pytest.raises(ValueError, match="does not depend on control 0"):
        minimize(ReducedFunctional(rf.functional, idle))
    result = solved(ReducedFunctional(rf.functional, [Control(u), idle]), bounds=(0, 1))
    assert matches(result, problem.optimum(bounds=(0, 1))) and "control 1" in result.notes[0]
    assert smallest(result.control[1]) == largest(result.control[1]) == 0.5


def test_scipys_options_and_bounds_are_understood():
    problem = Membrane()
    options = {"gtol": 1e-10, "ftol": 1e-12, "maxcor": 5}
    result = solved(problem.tape()[0], "lbfgs", options, bounds=Bounds(0, 1))
    assert result.stationarity <= 1e-10 and matches(result, problem.optimum(bounds=(0, 1)))
    assert result.notes == ["SciPy's option 'ftol' has no meaning here, and is ignored."]
    assert "short of gtol" in solved(problem.tape()[0], options={"gtol": 1e-30}).notes[0]
    rf = problem.tape(riesz_map="l2")[0]
    u = minimize(rf, "l-bfgs-b", 10.0, bounds=Bounds(0, 1), tol=1e-12)
    assert rf(u) == pytest.approx(result.objective)


@both
@pytest.mark.parametrize("wrap", [lambda *ends: ends, Bounds])
def test_arrays_bound_a_rank_with_one_dof(wrap):
    u = Function(FunctionSpace(UnitIntervalMesh(2), "CG", 1))
    upper = 1 + u.function_space().mesh().coordinates.dat.data_ro
    rf = ReducedFunctional(assemble((u - 9) ** 2 * dx), Control(u))
    assert np.array_equal(solved(rf, bounds=wrap(0 * upper, upper)).x, upper)


@pytest.mark.parametrize(
    "element, remedy",
    [(("DG", 1), "upper)"), (("CG", 2), "between_nodes=True)"), (("RT", 1), "upper)")],
)
def test_bounds_that_hold_only_for_dofs_say_so_and_the_remedy_works(element, remedy):
    mesh = UnitSquareMesh(2, 2)
    u, x = Function(FunctionSpace(mesh, *element)), SpatialCoordinate(mesh)
    step = conditional(x[0] + x[1] < 0.7, 5.0, -5.0)
    error = u - (as_vector([step, step]) if u.ufl_shape else step)
    rf = ReducedFunctional(assemble(inner(error, error) * dx), Control(u))
    (note,) = solved(rf, bounds=(-1, 1)).notes
    assert "only for the dofs" in note and note.endswith(f"{remedy}.")
    cap = StateConstraint(u, -1, 1, between_nodes="between" in remedy)
    fine = FunctionSpace(mesh, "DG", 6, variant="equispaced").ufl_element()
    fine = (VectorFunctionSpace if u.ufl_shape else FunctionSpace)(mesh, fine)
    assert 0.99 < largest(untaped(fine, solved(rf, constraints=cap).control)) < 1


def test_complex_mode_is_refused(monkeypatch):
    monkeypatch.setattr("firedrake.utils.complex_mode", True)
    with pytest.raises(NotImplementedError, match="complex mode"):
        minimize(Membrane().tape()[0])


@both
@pytest.mark.every_method
def test_an_unbounded_problem(method):
    problem = Membrane()
    u = Function(problem.U)
    y = problem.state(u)
    with pytest.raises(NotConvergedError, match="unbounded") as caught:
        minimize(
            ReducedFunctional(assemble(y * dx), Control(u)),
            method,
            constraints=StateConstraint(y, upper=1),
            options=QUIET,
        )
    assert caught.value.result.inner_iterations < 200


def test_derivative_callbacks_are_called():
    rf, _, _ = Membrane().tape()
    calls = []
    rf.derivative_cb_post = lambda value, derivatives, controls: calls.append(value) or derivatives
    assert solved(rf).evaluations["adjoint"] == len(calls)
