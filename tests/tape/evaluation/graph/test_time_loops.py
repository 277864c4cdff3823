from functools import cache

import checkpoint_schedules as schedules
import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from support import (
    ALPHA,
    Membrane,
    affine,
    both,
    flat,
    largest,
    least_squares,
    mass,
    matches,
    slsqp,
    solved,
)

from firedrake_ipprox import StateConstraint, minimize

STEPS = 4


def march(problem, u, each, stepper=iter, solver_object=True):
    """Heating from zero by a source that is switched off halfway."""
    old, y = Function(problem.V), Function(problem.V)
    switch = Function(FunctionSpace(problem.mesh, "R", 0))
    F = problem.residual(y, switch * u) + 4 * (y - old) * TestFunction(problem.V) * dx
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, y))
    for step in stepper(iter(range(STEPS))):
        switch.assign(1.0 if step < 2 else 0.1)
        solver.solve() if solver_object else solve(F == 0, y)
        old.assign(y)
        each(step, y)
    return y


def cap(step):
    return 0.7 - 0.05 * step


@cache
def optimum(n):
    whole = Membrane(COMM_SELF, n=n)

    def trajectory(u):
        states = []
        march(whole, u, lambda step, y: states.append(flat(y)))
        return np.concatenate(states)

    S, _ = affine(trajectory, whole.U)
    size = whole.V.dim()
    with stop_annotating():
        quadratic = least_squares(
            S[-size:], -flat(whole.target), mass(whole.V), ALPHA * mass(whole.U)
        )
    return slsqp(*quadratic, lambda u: np.repeat(cap(np.arange(STEPS)), size) - S @ u)[0]


def taped(tape, schedule=None, n=2, **keywords):
    problem, constraints, bound = Membrane(n=n), [], Constant(0.0)
    if schedule:
        tape.enable_checkpointing(schedule)
    u = Function(problem.U)
    control = Control(u)

    def constrain(step, y):
        bound.assign(cap(step), annotate=False)
        constraints.append(StateConstraint(y, upper=bound))

    y = march(problem, u, constrain, tape.timestepper if schedule else iter, **keywords)
    return ReducedFunctional(problem.cost(y, u), control), constraints


SCHEDULES = {
    "none": lambda: None,
    "revolve": lambda: schedules.Revolve(STEPS, 2),
    "memory": schedules.SingleMemoryStorageSchedule,
    "multistage": lambda: schedules.MultistageCheckpointSchedule(STEPS, 2, 0),
}


@both
@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.sampled(2, method="proxgrad")
def test_a_cap_at_every_step(tape, schedule, method):
    rf, constraints = taped(tape, SCHEDULES[schedule]())
    result = solved(rf, method, constraints=constraints)
    assert matches(result, optimum(2))
    assert result.model == "assembled"
    assert all(largest(state) < cap(step) for step, state in enumerate(result.states))
    assert largest(result.states[1]) == pytest.approx(cap(1), abs=1e-3)
    assert rf(result.control) == pytest.approx(result.objective)


@both
@pytest.mark.parametrize(
    "schedule, method", [("none", "auto"), ("revolve", "auto"), ("memory", "newton")]
)
def test_replays_give_the_same_answer(tape, schedule, method):
    rf, constraints = taped(tape, SCHEDULES[schedule](), n=1)
    rf.derivative()
    result = solved(rf, method, constraints=constraints, options={"model": "tape"}, tol=1e-5)
    assert result.objective == pytest.approx(optimum(1), abs=1e-5)
    assert (result.method, result.model) == ("newton", "tape")


@both
@pytest.mark.parametrize("megabytes", [0.02, 1e-4], ids=["few operators", "segments"])
@pytest.mark.sampled(2, _nprocs=2)
def test_a_memory_budget_changes_no_result(megabytes):
    def run(options):
        problem, caps = Membrane(n=1), []
        u, y = Function(problem.U), Function(problem.V)
        for _ in range(12):
            old = y.copy(deepcopy=True)
            solve(problem.residual(y, u) + (y**3 + y - old) * TestFunction(problem.V) * dx == 0, y)
            caps.append(StateConstraint(y, upper=0.5))
        rf = ReducedFunctional(problem.cost(y, u), Control(u))
        result = solved(rf, options=options | {"kkt": "never"}, constraints=caps[::5])
        assert Control(rf.functional).tape_value() == pytest.approx(result.objective)
        return result.objective, result.inner_iterations

    assert run({"memory": megabytes}) == pytest.approx(run({}), rel=1e-6)


def test_solve_calls_in_a_loop(tape):
    rf, constraints = taped(tape, solver_object=False)
    assert matches(solved(rf, constraints=constraints), optimum(2))


def test_a_schedule_that_saves_nothing_is_refused_by_name(tape):
    rf, constraints = taped(tape, schedules.NoneCheckpointSchedule())
    with pytest.raises(NotImplementedError, match="NoneCheckpointSchedule"):
        minimize(rf, constraints=constraints)


@both
def test_an_initial_condition_may_touch_its_bound(method):
    problem = Membrane(n=2)
    u, y = Function(problem.U), Function(problem.V)
    constraints = [StateConstraint(y, lower=0)]
    for _ in range(2):
        old = y.copy(deepcopy=True)
        solve(problem.residual(y, u) + (y - old) * TestFunction(problem.V) * dx == 0, y)
        constraints.append(StateConstraint(y, lower=0))
    rf = ReducedFunctional(assemble(((y + 1) ** 2 + u**2) * dx), Control(u))
    result = solved(rf, method, constraints=constraints)
    assert matches(result, 1)
    assert norm(result.control) < 1e-2
