"""``success`` is about the script: each result is judged by running that again, off the tape."""

import numpy as np
import pytest
from checkpoint_schedules import Revolve
from firedrake import *
from firedrake.adjoint import *
from pyop2 import op2
from random_scripts import RandomScript, spaces
from support import both, flat, largest, solved, untaped

from firedrake_ipprox import (
    BarrierReducedFunctional,
    NotConvergedError,
    ReplayError,
    ReplayWarning,
    StateConstraint,
    minimize,
)

CAP = 0.8
V, R = spaces()
w, v, x = TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())[0]


def A(y):
    return (0.1 * inner(grad(y), grad(v)) + y * v) * dx


def state(f, bcs=None, **keywords):
    y = Function(V, name="y")
    solve(A(y) - f * v * dx == 0, y, bcs, **keywords)
    return y


def cost(y, u):
    return assemble(((y - 1) ** 2 + 1e-2 * u**2) * dx)


def taped(model, start=0.1):
    u = untaped(V, Constant(start))
    control, y = Control(u), model(u)
    rf = ReducedFunctional(cost(y, u), control)
    pause_annotation()
    return rf, u, StateConstraint(y, upper=CAP)


def assert_true_of(model, result):
    y = model(result.control.copy(deepcopy=True))
    assert cost(y, result.control) == pytest.approx(result.objective, rel=1e-7)
    assert CAP - 1e-3 < largest(y) < CAP + 1e-8


def replay(rf, u):
    taylor_test(rf, u, untaped(V, 1 + x))


@both
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.sampled(3, _nprocs=2)
def test_random_scripts(seed):
    script = RandomScript(seed)
    assert script.verdict(script.forms[-(seed % 2)]) in ("solved", "told"), script


def march(u, t, tick, bcs=None):
    y, old = Function(V, name="y"), Function(V)
    F = A(y) + (3 * (y - old) - (1.2 + sin(2 * t)) * u) * v * dx
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, y, bcs))
    for step in range(3):
        solver.solve()
        old.assign(y)
        tick(step + 1)
    return y


def first_value_of_a_constant(u):
    t = Constant(0.5)
    return march(u, t, lambda step: t.assign(0.5 + step))


def boundary_function_under_a_reused_solver(u):
    g = untaped(V, Constant(0.6))
    return march(u, 1.0, lambda step: g.assign(0.6 - 0.2 * step), DirichletBC(V, g, 1))


def lagged_in_place_with_a_condition(u):
    y = Function(V).assign(u)
    a, L = A(w) + y**2 * w * v * dx, (y + u) * v * dx
    solver = LinearVariationalSolver(LinearVariationalProblem(a, L, y, DirichletBC(V, 0.5, 1)))
    solver.solve()
    solver.solve()
    return y


def two_newton_steps(u):
    y, steps = Function(V), {"snes_max_it": 2, "snes_convergence_test": "skip"}
    solve(A(y) + (y**3 - u) * v * dx == 0, y, solver_parameters=steps)
    return y


def jump_under_two_rules(u):
    """The matrix and the residual get different rules, so the guess matters."""
    y, jump = Function(V), conditional(x < 0.45, 1.0, 9.0)
    for _ in range(2):
        solve((jump * w.dx(0) * v.dx(0) * dx + w * v * ds) == u * x**2 * v * dx, y)
    return y


def constant_from_the_control(u):
    return state(u + Constant(0.0).assign(assemble(u**2 * dx)))


def components_of_a_vector(u):
    pair = Function(VectorFunctionSpace(V.mesh(), "CG", 1, dim=2))
    pair.sub(1).assign(u)
    return state(pair[1] + 0.5 * Function(V).assign(pair.sub(1)))


def sum_in_place(u):
    f = Function(V)
    f += u
    f += u
    return state(f)


def noise_on_computed_data(u):
    data, copy = state(Constant(0.3) * x), Function(V)
    data.dat.data[:] += 0.1
    copy.assign(data)
    copy.dat.data[:] *= 0.5
    return state(u + data + copy)


def load_assembled_with_conditions(u):
    y, bc = Function(V), DirichletBC(V, 0, 1)
    solve(A(w) == assemble(u * v * dx, bcs=bc), y, bc)
    return y


def callback_and_constant(u):
    """pyadjoint runs this solver's blocks."""
    y, t, g = Function(V), Constant(0.0), Function(V)
    problem = NonlinearVariationalProblem(A(y) + (y**3 - t * u) * v * dx, y, DirichletBC(V, g, 1))
    solver, total = (
        NonlinearVariationalSolver(problem, post_jacobian_callback=lambda X, J: None),
        Function(V),
    )
    for step in (1.0, 2.0):
        t.assign(step), g.assign(0.1 * step)
        solver.solve()
        total.assign(total + y)
    return total


def mask_in_place_of_a_subset(u):
    f, mask = Function(V).assign(u), untaped(V, conditional(x < 0.4, 1, 0))
    return state(Function(V).interpolate(mask * 0.2 + (1 - mask) * f))


def lumped_by_its_rule(u):
    mesh = V.mesh()
    rule, p = dx(mesh, scheme="KMV", degree=1), Function(V)
    solve(
        w * v * rule == u * v * dx,
        p,
        solver_parameters={"ksp_type": "preonly", "pc_type": "jacobi"},
    )
    return state(p)


SOUND = [
    first_value_of_a_constant,
    boundary_function_under_a_reused_solver,
    lagged_in_place_with_a_condition,
    two_newton_steps,
    jump_under_two_rules,
    constant_from_the_control,
    components_of_a_vector,
    sum_in_place,
    noise_on_computed_data,
    load_assembled_with_conditions,
    callback_and_constant,
    mask_in_place_of_a_subset,
    lumped_by_its_rule,
]


@both
@pytest.mark.parametrize("model", SOUND)
@pytest.mark.parametrize("replayed", [False, True])
@pytest.mark.sampled(2, _nprocs=2)
def test_the_scripts_problem_is_solved_quietly(model, replayed):
    rf, u, cap = taped(model)
    if replayed and model is not constant_from_the_control:  # pyadjoint cannot replay that
        rf(untaped(V, Constant(0.3)))
    method = "lbfgs" if model is callback_and_constant else "auto"  # pyadjoint's Hessians are slow
    assert_true_of(model, solved(rf, method, constraints=cap))
    assert largest(u) == 0.1


@pytest.mark.parametrize("model", SOUND[:5])
def test_the_barrier_functional_is_the_scripts(model):
    rf, u, cap = taped(model)
    functional, at = BarrierReducedFunctional(rf, cap, nu=0.0), untaped(V, 0.2 + 0.1 * x)
    assert functional(at) == pytest.approx(cost(model(at), at), rel=1e-7)
    functional.nu = 0.01
    assert taylor_test(functional, at, untaped(V, 1 - x)) > 1.9


def through_dat(u):
    f = Function(V, name="f").interpolate(2 * u)
    f.dat.data[:] += 0.1
    return state(f)


def data_through_dat_in_a_loop(u):
    t = Function(R, name="t")

    def tick(step):
        t.dat.data[:] = step

    return march(u, t, tick)


def constant_off_the_tape(u):
    t = Constant(0.0, name="t")
    return march(u, t, lambda step: t.assign(float(step), annotate=False))


def applied(u):
    f = Function(V, name="f").assign(u)
    DirichletBC(V, 0, "on_boundary").apply(f)
    return state(f)


def value_set(u):
    bc = DirichletBC(V, 0.5, 1)
    return march(u, 1.0, lambda step: bc.set_value(0.1 * step), bc)


def subset(u):
    nodes = op2.Subset(V.node_set, DirichletBC(V, 0, 1).nodes)
    return state(Function(V, name="f").assign(0.2).assign(u, subset=nodes))


def lumped_by_its_solver(u):
    p, lumped = (
        Function(V),
        {"ksp_type": "preonly", "pc_type": "jacobi", "pc_jacobi_type": "rowsum"},
    )
    solve(w * v * dx == u * v * dx, p, solver_parameters=lumped)
    return state(p)


def frozen_mean(u):
    return state(u + assemble(sin(u) * dx))


UNSOUND = {
    through_dat: r"interpolate .* giving f.* 33.3% .*\.dat",
    data_through_dat_in_a_loop: r"giving y, from .*\bt\b.*\.dat",
    constant_off_the_tape: "giving y.*the Constant t.*annotation is off",
    applied: r"giving f.*bc\.apply",
    value_set: r"giving y.*bc\.set_value",
    subset: "giving f.*subset",
    lumped_by_its_solver: "one pass.*KMV",
    frozen_mean: "holds the number 0.0998.*'R' space",
}


@both
@pytest.mark.parametrize("model", UNSOUND)
@pytest.mark.parametrize("replayed", [False, True])
@pytest.mark.sampled(2, _nprocs=2)
def test_what_the_tape_lacks_is_told_every_time(model, replayed):
    rf, u, cap = taped(model)
    if replayed:
        replay(rf, u)
    for _ in range(2):
        with pytest.raises((ReplayError, ReplayWarning), match=UNSOUND[model]):
            minimize(rf, constraints=cap)


@both
def test_a_condition_applied_at_zero_shows_at_the_result():
    rf, _, cap = taped(applied, start=0.0)
    with pytest.raises(NotConvergedError, match="bc.apply writes into f") as caught:
        minimize(rf, constraints=cap)
    assert caught.value.result.status == "mismatch"


def test_a_lost_value_that_shows_nowhere_is_refused():
    rf, _, cap = taped(first_value_of_a_constant, start=0.0)
    with pytest.raises(ReplayError, match="Assign the first value again"):
        minimize(rf, constraints=cap)


def weighted(weight):
    u = untaped(V, Constant(0.1))
    J = assemble(((state(u) - 1) ** 2 + weight * u**2) * dx)
    return ReducedFunctional(J, Control(u))


WEIGHTS = {
    "Constant": lambda: Constant(1.0),
    "assigned Constant": lambda: Constant(0.0).assign(1.0),
    "Real": lambda: Function(R, val=1.0),
    "assigned Real": lambda: Function(R).assign(1.0),
}


@both
@pytest.mark.parametrize("kind", WEIGHTS)
@pytest.mark.parametrize("annotate", [False, True])
@pytest.mark.sampled(2, _nprocs=2)
def test_a_weight_may_change_between_two_solves(kind, annotate):
    weight = WEIGHTS[kind]()
    rf = weighted(weight)
    for value in (1.0, 3.0, 3.0, 0.5):
        if float(weight) != value:
            weight.assign(value, annotate=annotate)
        assert largest(solved(rf).control) == pytest.approx(1 / (1 + value), rel=1e-5)


@both
@pytest.mark.parametrize("kind", WEIGHTS)
def test_a_weight_changed_before_the_first_solve_counts_and_is_told_once(kind):
    weight = WEIGHTS[kind]()
    rf = weighted(weight)
    weight.assign(3.0, annotate=False)
    with pytest.warns(ReplayWarning, match="at 1, but it is 3 now") as caught:
        result = solved(rf)
    assert caught[0].filename.endswith("support.py") and str(caught[0].message) in result.notes
    assert largest(result.control) == largest(solved(rf).control) == pytest.approx(0.25, rel=1e-5)


@both
def test_a_field_changed_after_taping_is_told_until_the_tape_has_it():
    weight = untaped(V, Constant(1.0))
    rf, handle = weighted(weight), Control(weight)
    pause_annotation()
    weight.assign(3.0)
    with pytest.warns(ReplayWarning, match=r"Control\(f\).update"):
        assert largest(solved(rf).control) == pytest.approx(0.5, rel=1e-5)
    handle.update(weight)
    assert largest(solved(rf).control) == pytest.approx(0.25, rel=1e-5)


@both
@pytest.mark.parametrize("how", ["assign", "update", "both", "evaluate", "optimise"])
def test_a_new_start_is_no_alarm(how):
    rf, u, cap = taped(boundary_function_under_a_reused_solver)
    new = u.assign(0.3) if how in ("assign", "both", "evaluate") else untaped(V, Constant(0.3))
    if how in ("update", "both"):
        rf.controls[0].update(new)
    elif how == "evaluate":
        rf(new)
    elif how == "optimise":
        u.assign(minimize(rf, "L-BFGS-B", tol=1e-1))
    assert_true_of(boundary_function_under_a_reused_solver, solved(rf, constraints=cap))


@both
def test_a_constraint_on_another_tape_is_the_scripts_too():
    rf, u, _ = taped(state)
    with set_working_tape(Tape()):
        continue_annotation()
        other = ReducedFunctional(first_value_of_a_constant(u), Control(u))
        pause_annotation()
    result = solved(rf, constraints=StateConstraint(other, upper=0.4))
    assert 0.399 < largest(first_value_of_a_constant(result.control)) < 0.4 + 1e-8


def test_a_functional_that_replays_a_wrong_tape_itself_is_refused():
    class Own(ReducedFunctional):
        def __call__(self, values):
            return super().__call__(values)

    rf, u, _ = taped(boundary_function_under_a_reused_solver)
    with pytest.raises(ReplayError, match="replays its own tape"):
        minimize(Own(rf.functional, Control(u)))


def on_a_moving_mesh(u, shift):
    space = u.function_space()
    mesh, y, old, test = space.mesh(), Function(space), Function(space), TestFunction(space)
    for _ in range(2):
        mesh.coordinates.assign(mesh.coordinates + shift)
        solve((0.1 * inner(grad(y), grad(test)) + (2 * y - old - u) * test) * dx == 0, y)
        old.assign(y)
    return y


def stretchable():
    mesh = UnitIntervalMesh(6)
    shift = untaped(mesh.coordinates.function_space(), 0.3 * SpatialCoordinate(mesh))
    return untaped(FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0] / 10), shift


@both
def test_a_prescribed_motion_is_followed_and_the_mesh_left_alone():
    u, shift = stretchable()
    coordinates = u.function_space().mesh().coordinates
    first, y = flat(coordinates), on_a_moving_mesh(u, shift)
    rf, last = ReducedFunctional(cost(y, u), Control(u)), flat(coordinates)
    pause_annotation()
    result = solved(rf, constraints=StateConstraint(y, upper=CAP))
    assert np.array_equal(flat(coordinates), last)
    coordinates.dat.data[:] = first
    assert_true_of(lambda u: on_a_moving_mesh(u, shift), result)


@both
def test_pyadjoint_can_differentiate_at_the_solution_under_a_schedule(tape):
    tape.enable_checkpointing(Revolve(3, 1))
    u, y = Function(V), Function(V)
    control = Control(u)
    for _ in tape.timestepper(iter(range(3))):
        y.assign(state(u + y))
    rf = ReducedFunctional(cost(y, u), control)
    pause_annotation()
    first = norm(rf.derivative(apply_riesz=True))
    result = solved(rf)
    assert Control(rf.functional).tape_value() == pytest.approx(result.objective)
    assert norm(rf.derivative(apply_riesz=True)) < 1e-6 * first


def bratu(rate, y):
    test, space = TestFunction(y.function_space()), y.function_space()
    F = (y.dx(0) * test.dx(0) - rate * exp(y) * test) * dx
    solve(F == 0, y, DirichletBC(space, 0, "on_boundary"))
    return y


def near_the_fold(start):
    mesh = UnitIntervalMesh(16)
    space, real = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    with stop_annotating():
        data = bratu(Function(real, val=3.45), Function(space))
    rate = Function(real, val=start)
    J = assemble((bratu(rate, Function(space)) - data) ** 2 * dx)
    return ReducedFunctional(J, Control(rate))


@both
@pytest.mark.parametrize("model", ["auto", "tape"])
def test_a_rate_is_recovered_near_a_fold(method, model):
    result = solved(near_the_fold(0.5), method, {"model": model})
    assert float(result.control) == pytest.approx(3.45, rel=1e-5)


def test_the_result_is_on_the_branch_that_the_script_finds():
    """From y = 1, Newton's method finds the root 1 - u of a cubic only while u is small."""

    def root(u):
        y = untaped(V, Constant(1.0))
        solve((y + u - 1) * (y + u - 2) * (y + u - 3) * v * dx == 0, y)
        return y

    def misfit(u):
        return assemble(((root(u) + 1) ** 2 + u**2) * dx)

    u = Function(R)
    rf = ReducedFunctional(misfit(u), Control(u))
    pause_annotation()
    results = [minimize(rf, bounds=(0, most), full_output=True) for most in (0.3, 0.6)]
    assert "several solutions" in results[1].notes[0]
    assert all(misfit(each.control) == pytest.approx(each.objective) for each in results)


@both
@pytest.mark.parametrize("mixed", [False, True])
def test_derivatives_use_the_rule_of_the_value(mixed):
    """On two cells, UFL's own rules for the derivatives give a Taylor rate of 1."""
    mesh = UnitIntervalMesh(2)
    halves = untaped(
        FunctionSpace(mesh, "DG", 0), conditional(SpatialCoordinate(mesh)[0] < 0.5, 1, 0)
    )
    mesh = RelabeledMesh(mesh, [halves], [7])
    space, s = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0]

    def misfit(u):
        y = Function(space * FunctionSpace(mesh, "CG", 2) if mixed else space)
        test = TestFunction(y.function_space())
        a, b, p, q = (y[0], y[1], test[0], test[1]) if mixed else (y, y, test, test)
        F = (inner(y, test) - sin(9 * u) * p - a * q / (2 + u)) * dx - s**5 * q * dx(7)
        solve(F == 0, y, solver_parameters={"snes_rtol": 1e-13, "snes_stol": 0})
        return assemble(cos(3 * (a + b)) * dx)

    u = untaped(space, s)
    functional = BarrierReducedFunctional(ReducedFunctional(misfit(u), Control(u)), [])
    pause_annotation()
    at = untaped(space, 1 - 2 * s**2)
    assert functional(at) == pytest.approx(misfit(at), rel=1e-9)
    rates = taylor_to_dict(functional, at, untaped(space, 0.1 + 0.1 * s))
    assert min(rates["R1"]["Rate"]) > 1.9 and min(rates["R2"]["Rate"]) > 2.8
