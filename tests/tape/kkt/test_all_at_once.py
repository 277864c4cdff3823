"""The Newton step without a KKT factorisation."""

import larger
import pytest
from firedrake import *
from firedrake.adjoint import *
from support import Membrane, both, capped, matches, solved, untaped

from firedrake_ipprox import StateConstraint
from firedrake_ipprox.tape.kkt import multigrid


def by_iteration(solved_with, name):
    """The result with that preconditioner, which must have taken all steps."""
    result = solved_with({"preconditioner": name})
    assert result.success and not result.notes and result.evaluations["hessian"] <= 6
    return result


def per_step(result):
    return result.evaluations["linear"] / result.inner_iterations


@pytest.mark.parallel(2)
@pytest.mark.parametrize("name, most", [("multigrid", 15), ("feedback", 25)])
def test_iterations_hardly_grow_with_the_mesh(name, most):
    coarse, fine = (by_iteration(larger.multigrid(n).solve, name) for n in (16, 64))
    assert per_step(fine) <= min(2 * per_step(coarse), most)
    assert fine.objective == pytest.approx(0.03028889, rel=1e-6)


def distributed(p, u):
    return p.state(u), 1e-4 * u**2 * dx


def boundary(p, u):
    y = Function(p.V)
    solve(p.residual(y, 0) - u * TestFunction(p.V) * ds == 0, y)
    return y, 1e-4 * u**2 * ds


def coefficient(p, u):
    y = Function(p.V)
    solve(p.residual(y, 1) + u * y * TestFunction(p.V) * dx == 0, y)
    return y, 1e-3 * u**2 * dx


def smooth(p, u):
    return p.state(u), 1e-4 * (u**2 + inner(grad(u), grad(u))) * dx


def chained(p, u):
    y = p.state(Function(p.V).assign(2 * u + 0.1))
    return Function(p.V).interpolate(y + 0.1 * y**3), 1e-4 * u**2 * dx


def loop(p, u):
    y = p.state(u)
    return p.state(Function(p.V).assign(0.5 * y + u)), 1e-4 * u**2 * dx


@pytest.mark.parametrize(
    "name, script",
    [("multigrid", each) for each in (distributed, boundary, coefficient, smooth, chained, loop)]
    + [("feedback", each) for each in (distributed, coefficient, chained, loop)],
)
def test_it_agrees_with_the_factorisation(name, script):
    problem = Membrane(n=16)
    u = untaped(problem.U, Constant(0.1))
    y, cost = script(problem, u)
    rf = ReducedFunctional(assemble((y - problem.target) ** 2 * dx + cost), Control(u))
    arguments = {"constraints": StateConstraint(y, upper=1.1), "bounds": (-0.9, 5)}
    exact = solved(rf, "newton", {"kkt": "always"}, **arguments)
    result = by_iteration(lambda options: solved(rf, "newton", options, **arguments), name)
    assert matches(result, exact.objective)
    assert per_step(result) <= {"multigrid": 40, "feedback": 60}[name]


@both
@pytest.mark.parametrize("name", ["multigrid", "feedback"])
def test_a_time_loop(name):
    case = larger.Heat(12, 6)
    result = by_iteration(case.solve, name)
    assert matches(result, case.solve({"kkt": "always"}).objective) and per_step(result) <= 20


def test_iterations_do_not_grow_with_the_time_steps():
    short, long = (by_iteration(larger.Heat(6, steps).solve, "feedback") for steps in (8, 80))
    assert per_step(long) <= 1.5 * per_step(short)


def test_closed_loops_beyond_the_memory_budget_change_no_result():
    case, options = larger.Heat(4, 12), {"preconditioner": "feedback"}
    whole, shared = case.solve(options), case.solve(options | {"memory": 0.4})
    assert shared.objective == pytest.approx(whole.objective, rel=1e-9) and not shared.notes


def test_a_failure_falls_back_on_conjugate_gradients(monkeypatch):
    monkeypatch.setattr(multigrid.KKTMultigrid, "max_iterations", 0)
    problem = Membrane(n=8)
    rf, y, _ = problem.tape()
    options = {"preconditioner": "multigrid"}
    result = solved(rf, options=options, constraints=StateConstraint(y, upper=0.7))
    assert matches(result, problem.optimum(capped(0.7)))
    assert len(result.notes) == 1 and "multigrid does not work" in result.notes[0]


def test_feedback_declines_a_boundary_control():
    problem = Membrane(n=12)
    u = Function(problem.U)
    y, cost = boundary(problem, u)
    rf = ReducedFunctional(assemble((y - problem.target) ** 2 * dx + cost), Control(u))
    cap, options = StateConstraint(y, upper=1.1), {"preconditioner": "feedback"}
    result = solved(rf, options=options, constraints=cap)
    assert result.evaluations["linear"] <= result.evaluations["hessian"]
    assert "feedback preconditioner does not work" in result.notes[0]


def test_the_choice_is_the_same_from_run_to_run():
    first, second = (larger.contact(6).solve() for _ in range(2))
    assert first.success and first.evaluations == second.evaluations
