"""Inputs that could make ``success=True`` untrue, or leave a rank waiting."""

import numpy as np
import pytest
import scipy.optimize
from checkpoint_schedules import NoneCheckpointSchedule
from firedrake import *
from firedrake.adjoint import *
from support import Membrane, both, capped, flat, largest, matches, solved, untaped

from firedrake_ipprox import (
    InfeasibleError,
    L1Norm,
    L2Ball,
    Regularizer,
    StateConstraint,
    minimize,
    scipy_method,
)
from firedrake_ipprox.core.problem.ranks import Ranks
from firedrake_ipprox.interface.interrupts import RollCall


@pytest.mark.parametrize("huge", [1e13, 1e20])
def test_a_huge_bound_does_not_hide_the_other(huge):
    problem = Membrane()
    rf, y, _ = problem.tape()
    result = solved(rf, bounds=(-huge, huge), constraints=StateConstraint(y, -huge, 0.7))
    assert matches(result, problem.optimum(capped(0.7)))


@pytest.mark.parametrize(
    "f, slope, start, cap, answer",
    [
        (lambda x: np.exp(x) - 2 * x, lambda x: np.exp(x) - 2, 50.0, np.inf, np.log(2)),
        (lambda x: 1e6 + (x - 3) ** 2, lambda x: 2 * (x - 3), -1000.0, 1.0, 1.0),
    ],
)
def test_a_remote_start_does_not_loosen_the_tolerance(f, slope, start, cap, answer, method):
    result = scipy.optimize.minimize(
        f,
        [start],
        jac=slope,
        method=scipy_method,
        constraints=scipy.optimize.LinearConstraint([[1]], ub=cap),
        options={"method": method},
    )
    assert result.success and result.x == pytest.approx([answer], abs=1e-3)


@both
def test_a_start_at_the_unconstrained_minimum_does_not_loosen_the_tolerance(method):
    problem = Membrane(n=2)
    rf, y, _ = problem.tape()
    free = solved(rf, tol=1e-13)
    result = solved(rf, method, constraints=StateConstraint(y, upper=0.7))
    assert result.objective == pytest.approx(problem.optimum(capped(0.7)), abs=3e-4)
    sparse = [
        solved(problem.tape()[0], method, regularizer=L1Norm(0.1), warm_start=w)
        for w in (free, None)
    ]
    assert sparse[0].objective == pytest.approx(sparse[1].objective, rel=1e-6)


@both
def test_minimising_a_maximum():
    problem = Membrane(n=2)
    u, t = Function(problem.U), Function(FunctionSpace(problem.mesh, "R", 0))
    y = problem.state(u)
    rf = ReducedFunctional(assemble(((y - 2) ** 2 + t) * dx), [Control(u), Control(t)])
    result = solved(rf, constraints=StateConstraint(y - t, upper=0))
    assert float(result.control[1]) == pytest.approx(1.5, rel=1e-5)
    with pytest.raises(ValueError, match="takes it as given"):
        minimize(rf, constraints=StateConstraint(y, upper=assemble(y * dx)))


@pytest.mark.parametrize("derived", [False, True])
def test_a_quantity_sees_the_data_that_the_tape_has(derived):
    problem = Membrane(n=2)
    rf, y, _ = problem.tape()
    level = untaped(problem.V, Constant(0.9))
    z = Function(problem.V).assign(level) if derived else level
    parameter, cap = Control(level), StateConstraint(y - z, upper=0)
    parameter.update(untaped(problem.V, Constant(0.7)))
    assert matches(solved(rf, constraints=cap), problem.optimum(capped(0.7)))


def test_a_constraint_built_before_the_solve_is_refused_among_others():
    problem = Membrane(n=2)
    y, u = Function(problem.V), Function(problem.U)
    constraints = [StateConstraint(y, upper=0.5), StateConstraint(u, upper=9)]
    solve(problem.residual(y, u) == 0, y)
    with pytest.raises(ValueError, match="build it after the solve"):
        minimize(ReducedFunctional(problem.cost(y, u), Control(u)), constraints=constraints)


@both
@pytest.mark.parametrize("regularizer", [None, L2Ball(100)])
def test_a_riesz_maps_conditions_hold(regularizer, method):
    problem = Membrane(n=3)
    riesz = RieszMap(problem.U, "H1", bcs=[DirichletBC(problem.U, 0, 1)])
    result = solved(problem.tape(riesz_map=riesz)[0], method, regularizer=regularizer)
    whole = problem.serial()
    room = np.where(flat(untaped(whole.U, whole.x[0])) < 1e-9, 0, np.inf)
    assert matches(result, problem.optimum(bounds=(-room, room)))
    assert result.metric == ("nodal L2" if regularizer else "RieszMap")


def test_a_linear_output_is_maximised_in_a_ball():
    problem = Membrane(n=3)
    u = Function(problem.U)
    y = problem.state(u)
    rf = ReducedFunctional(assemble(-y * dx), Control(u))
    result = solved(rf, regularizer=L2Ball(2), constraints=StateConstraint(y, upper=3))
    assert result.objective == pytest.approx(-2, rel=1e-5)


def test_a_state_of_zero_is_reached_from_any_guess():
    problem = Membrane(n=2)
    y, u = Function(problem.V), untaped(problem.U, Constant(3.0))
    solve(problem.residual(y, u) + y**3 * TestFunction(problem.V) * dx == 0, y)
    rf = ReducedFunctional(problem.cost(y, u), Control(u))
    rf.controls[0].update(Function(problem.U))
    assert solved(rf).model == "assembled"


@pytest.mark.parallel(2)
def test_a_rank_may_own_nothing():
    partition = ([18, 0], list(range(18))) if COMM_WORLD.rank == 0 else ([0, 0], [])
    mesh = UnitSquareMesh(3, 3, distribution_parameters={"partition": partition})
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V), Function(V), TestFunction(V)
    solve((inner(grad(y), grad(v)) - u * v) * dx == 0, y, DirichletBC(V, 0, "on_boundary"))
    rf = ReducedFunctional(assemble(((y - 1) ** 2 + 1e-4 * u**2) * dx), Control(u))
    result = solved(rf, bounds=(0, 99), constraints=StateConstraint(y, upper=0.4))
    assert result.model == "assembled" and 0.3999 < largest(result.states[0]) < 0.4


@pytest.mark.parallel(2)
def test_an_ensemble_falls_back_as_a_whole():
    ensemble = Ensemble(COMM_WORLD, 1)
    problem, k = Membrane(ensemble.comm, n=1), ensemble.ensemble_comm.rank
    y, u = Function(problem.V), Function(problem.U)
    unreadable = {"pre_function_callback": lambda X: None} if k else {}
    equation = NonlinearVariationalProblem(problem.residual(y, u), y)
    NonlinearVariationalSolver(equation, **unreadable).solve()
    J = assemble((y - Constant(k + 1)) ** 2 * dx)
    result = solved(EnsembleReducedFunctional(J, Control(u), ensemble))
    assert result.model == "tape" and result.objective == pytest.approx(0.5)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("alone", ["a constraint", "a schedule", "bad bounds", "a loose solver"])
def test_what_one_member_alone_has_leaves_nobody_waiting(tape, alone):
    ensemble = Ensemble(COMM_WORLD, 1)
    problem, k = Membrane(ensemble.comm, n=1), ensemble.ensemble_comm.rank
    if alone == "a schedule" and k:
        tape.enable_checkpointing(NoneCheckpointSchedule())
    u, constraints = Function(problem.U), []
    y = problem.state(u, solver_parameters={"snes_atol": 9.0 * k * (alone == "a loose solver")})
    J = assemble((y - Constant(k + 1)) ** 2 * dx)
    rf = EnsembleReducedFunctional(J, Control(u), ensemble)
    if alone == "a constraint":
        constraints = [UFLInequalityConstraint((1 - u) * dx, Control(u))] if k else []
        assert solved(rf, constraints=constraints).objective == pytest.approx(1, rel=1e-5)
        return
    if alone == "bad bounds" and k:
        constraints = StateConstraint(y, Constant(1), Constant(0))
    messages = {
        "a schedule": "NoneCheckpoint",
        "bad bounds": "exceeds",
        "a loose solver": "snes_atol",
    }
    with pytest.raises((RuntimeError, ValueError), match=messages[alone]):
        minimize(rf, constraints=constraints)


def test_a_near_miss_of_the_default_tolerance_is_only_acceptable():
    """A derivative with an error that comes and goes keeps the residual just too large."""

    def run(**keywords):
        slope = lambda x: 2 * (x - 1) + 2e-5 * np.where(x > 1, 1.0, -1.0)  # noqa: E731
        arguments = {"jac": slope, "hess": lambda x: 2 * np.eye(1), "method": scipy_method}
        return scipy.optimize.minimize(lambda x: 1 + (x - 1) ** 2, [0.0], **arguments, **keywords)

    near = run()
    assert near.success and near.status == 5 and near.notes == [near.message]
    assert "acceptable" in near.message and near.stationarity <= near.tolerance.stationarity
    assert not run(tol=1e-6).success


def test_an_equality_written_as_two_inequalities_gets_advice():
    a, b = AdjFloat(0.0), AdjFloat(0.0)
    rf = ReducedFunctional((a - 2) ** 2 + b**2, [Control(a), Control(b)])
    with pytest.raises(InfeasibleError, match=r"equality, write that as StateConstraint\("):
        minimize(rf, constraints=[StateConstraint(a + b, lower=1), StateConstraint(a + b, upper=1)])
    sides = [{"type": "ineq", "fun": lambda x, s=s: s * (x.sum() - 1)} for s in (1, -1)]
    found = scipy.optimize.minimize(lambda x: x @ x, [0, 0], method=scipy_method, constraints=sides)
    assert "of type 'eq'" in found.message


class Broken(Regularizer):
    def value(self, u, nodes):
        return 0.0

    def prox(self, v, step, nodes):
        if COMM_WORLD.rank == 1:
            raise RuntimeError("Broken on one rank")
        return v


@pytest.mark.parallel(2)
def test_a_prox_that_raises_on_one_rank_raises_on_all():
    with pytest.raises(RuntimeError, match="Broken"):
        minimize(Membrane().tape()[0], regularizer=Broken())


@pytest.mark.parallel(2)
def test_a_rank_that_fails_alone_does_not_wait_for_ever():
    roll_call = RollCall(Ranks(COMM_WORLD))
    assert roll_call.take()
    alone = COMM_WORLD.rank == 0 and not roll_call.take(0.05)
    assert COMM_WORLD.bcast(alone)
    assert COMM_WORLD.rank == 0 or roll_call.take()
