import numpy as np
import pyadjoint
import pytest
from firedrake import *
from firedrake.adjoint import *
from ordinary_scripts import CASES, R, V, cost, cube, state, x
from pyadjoint import Block, annotate_tape
from pyadjoint.optimization.optimization_problem import MaximizationProblem
from support import Membrane, both, capped, flat, largest, matches, solved, untaped

from firedrake_ipprox import (
    BarrierReducedFunctional,
    IPProxSolver,
    L1Norm,
    ReplayError,
    ScriptFunctional,
    StartError,
    StateConstraint,
    TotalVariation,
    maximize,
    minimize,
)

QUIET = {"disp": False}


def capped_membrane(problem, level=0.7):
    def script(u):
        y = problem.state(u)
        return problem.cost(y, u), StateConstraint(y, upper=level)

    return script


@both
@pytest.mark.parametrize(
    "annotating, method",
    [(False, "newton"), (True, "newton"), (False, "lbfgs"), (True, "proxgrad")],
)
def test_it_is_solved_on_a_tape_of_its_own(tape, annotating, method):
    problem = Membrane(n=2)
    u = Function(problem.U)
    continue_annotation() if annotating else pause_annotation()
    functional = ScriptFunctional(capped_membrane(problem), u)
    result = solved(functional, method)
    assert not tape.get_blocks() and get_working_tape() is tape and annotate_tape() == annotating
    assert result.checked == "script" and matches(result, problem.optimum(capped(0.7)))
    assert largest(u) == 0 and np.array_equal(flat(functional.controls[0].tape_value()), result.x)


def in_time(u, level):
    """pyadjoint's own replay and derivative of this are wrong."""
    t, y = Constant(0.3), Function(V)
    bc = DirichletBC(V, sin(t), 1)
    for _ in range(2):
        y.assign(state(y + t * u + Function(R).assign(level), bc, reaction=cube))
        t.assign(float(t) + 0.5)
    return cost(y, u)


@both
def test_taylor_tests_are_of_the_script():
    pause_annotation()
    at, along = [untaped(V, x), AdjFloat(0.2)], [untaped(V, 1 - x), AdjFloat(1.0)]
    functional = ScriptFunctional(in_time, [Function(V), 0.0])
    assert functional(at) == pytest.approx(in_time(*at), rel=1e-12)
    rates = taylor_to_dict(functional, at, along)
    assert min(rates["R1"]["Rate"]) > 1.9 and min(rates["R2"]["Rate"]) > 2.8
    first, second = functional.derivative()
    assert functional.tlm(along) == pytest.approx(assemble(first(along[0])) + second)
    wrong = ScriptFunctional(CASES["step_length_from_a_float"].script, Function(V))
    assert taylor_test(wrong, untaped(V, 1 + x), untaped(V, 1 - x)) < 1.2


def test_pyadjoints_own_methods_take_it():
    problem = Membrane(n=1)
    functional = ScriptFunctional(lambda u: problem.cost(problem.state(u), u), Function(problem.U))
    found = pyadjoint.minimize(functional, scale=10.0, tol=1e-8)
    functional.scale = 1.0
    assert functional(found) == pytest.approx(problem.optimum(), rel=1e-5)
    constrained = ScriptFunctional(capped_membrane(problem), Function(problem.U))
    with pytest.raises(ValueError, match="a script that returns more than J"):
        minimize(constrained, "L-BFGS-B")
    for taker in (pyadjoint.minimize, lambda rf: BarrierReducedFunctional(rf, [])):
        with pytest.raises(ValueError, match="returns more than J"):
            taker(constrained)


def test_a_script_that_reads_its_start_is_told_so():
    start = untaped(V, x)
    result = solved(ScriptFunctional(lambda u: assemble((u - 2 * start) ** 2 * dx), start))
    assert errornorm(2 * x, result.control) < 1e-8 and "fixed data" in result.notes[0]


def test_maximize_and_the_solver_class_with_floats():
    def script(a, b):
        return -((a - 2) ** 2) - (b - 2) ** 2, StateConstraint(a * a + b * b, upper=2)

    found = maximize(ScriptFunctional(script, [0, Control(AdjFloat(3.0))]), options=QUIET)
    assert found == pytest.approx([1, 1], abs=1e-4)
    solver = IPProxSolver(MaximizationProblem(ScriptFunctional(script, [0.5, 0.1])), QUIET)
    assert solver.solve() == pytest.approx([1, 1], abs=1e-4) and solver.result.checked == "script"


@both
def test_regularizers_and_constraints_come_from_the_script_and_from_the_call():
    def model(u):
        y = state(u)
        return cost(y, u), StateConstraint(y, upper=1.5), L1Norm(0.1, of=y - 1) + L1Norm(0.01)

    def more(u):
        return StateConstraint(u.dx(0), upper=1), L1Norm(0.01, of=u - x) + TotalVariation(0.01)

    u = Function(V)
    (J, cap, terms), (slope, others) = model(u), more(u)
    arguments = {"constraints": [cap, slope], "regularizer": terms + others, "bounds": (0, 9)}
    plain = solved(ReducedFunctional(J, Control(u)), **arguments)
    result = solved(
        ScriptFunctional(model, u), constraints=slope, regularizer=others, bounds=(0, 9)
    )
    assert not result.notes and result.objective == pytest.approx(plain.objective, rel=1e-7)
    assert errornorm(plain.states[0], result.states[0]) < 1e-5 and len(result.duals) == 3


@both
def test_each_solve_sees_the_data_as_it_is_now_and_leaves_the_results_state():
    """The solver, the target and the state are the script's surroundings, and were taped before."""
    y, source, target, settings = Function(V), Function(V), Function(V), {"weight": 1.0}
    equation = NonlinearVariationalProblem((y - source) * TestFunction(V) * dx, y)
    solver = NonlinearVariationalSolver(equation)
    assemble(target * dx)
    pause_annotation()

    def script(u):
        source.assign(u)
        solver.solve()
        return assemble(((y - target) ** 2 + settings["weight"] * u**2) * dx)

    functional = ScriptFunctional(script, Control(Function(V), riesz_map="H1"))
    for level, settings["weight"] in [(1.0, 1.0), (2.0, 3.0), (2.0002, 3.0)]:
        target.assign(level)
        result = solved(functional, constraints=StateConstraint(y, upper=9), tol=1e-9)
        assert largest(result.control) == pytest.approx(level / (1 + settings["weight"]), rel=1e-7)
        assert errornorm(result.control, y) < 1e-12 and result.metric == "H1"


@both
def test_a_warm_start_from_another_mesh():
    coarse, fine = Membrane(n=3), Membrane(n=6)
    first, cold = (
        solved(ScriptFunctional(capped_membrane(p), Function(p.U))) for p in (coarse, fine)
    )
    warm = solved(ScriptFunctional(capped_membrane(fine), Function(fine.U)), warm_start=first)
    assert warm.objective == pytest.approx(cold.objective, rel=1e-5)
    assert warm.inner_iterations <= cold.inner_iterations


@pytest.mark.parallel(2)
def test_a_checkpoint_resumes_on_the_tape_that_wrote_it(shared_path):
    script, path = CASES["run_to_a_steady_state_under_a_cap"].script, shared_path / "run.h5"
    whole = solved(ScriptFunctional(script, Function(V)))
    for steps in (2, whole.inner_iterations - 2):
        options = QUIET | {"maxiter": steps}
        functional = ScriptFunctional(script, Function(V))
        assert (
            minimize(functional, options=options, checkpoint=path, full_output=True).status
            == "maxiter"
        )
    resumed = solved(ScriptFunctional(script, Function(V)), checkpoint=path)
    assert f"at step {steps}" in resumed.notes[0]
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-5)


@both
def test_a_script_that_raises_on_one_rank_at_the_result_is_a_mismatch():
    def script(u):
        J = assemble((u - 2) ** 2 * dx)
        assert COMM_WORLD.rank > 0 or u.dat.data_ro.max() < 1.9, "too hot"
        return J

    result = minimize(ScriptFunctional(script, Function(V)), options=QUIET, full_output=True)
    assert result.status == "mismatch" and "too hot" in result.message
    assert largest(result.control) == pytest.approx(2)


def test_a_wrong_slope_is_a_mismatch_where_the_value_is_right():
    def script(u):
        mean = float(assemble(u * dx))
        return assemble((u - 2) ** 2 * dx) + 1 + 0.1 * (mean - 2) * (mean > 1)

    result = minimize(ScriptFunctional(script, Function(V)), options=QUIET, full_output=True)
    assert result.status == "mismatch" and "slope of the objective" in result.message


class Biased(Block):
    """The identity of a float, with a derivative that is a little too large."""

    def __init__(self, source):
        super().__init__()
        self.add_dependency(source)
        self.result = AdjFloat(float(source))
        get_working_tape().add_block(self)
        self.add_output(self.result.create_block_variable())

    def recompute_component(self, inputs, block_variable, idx, prepared):
        return inputs[0]

    def evaluate_adj_component(self, inputs, adj_inputs, block_variable, idx, prepared=None):
        return 1.05 * adj_inputs[0]


def test_a_wrong_adjoint_of_a_users_block_is_no_success():
    functional = ScriptFunctional(lambda a: (a - 2) ** 2 + Biased(a).result, 4.0)
    result = minimize(functional, options=QUIET, full_output=True)
    assert not result.success and "taylor_test" in result.message


def test_a_script_that_does_not_repeat_itself_is_named():
    y = Function(V)
    with pytest.raises(ReplayError, match="^The script gives another result each time"):
        minimize(ScriptFunctional(lambda u: cost(y.assign(state(y + u + 1)), u), Function(V)))


@pytest.mark.parametrize(
    "script, controls, error, message",
    [
        (1.0, 0.0, TypeError, "script must be a function"),
        (lambda: 0, [], ValueError, "controls is empty"),
        (lambda c: c, Constant(1.0), TypeError, "type Constant .* 'R' space"),
        (lambda a: None, 0.0, TypeError, r"must return J.*\(NoneType\)"),
        (lambda u: u * dx, Function(V), TypeError, r"such as assemble\(form\).*\(Form\)"),
        (lambda a: float(a), 0.0, ReplayError, "plain number"),
        (lambda a: (a, L1Norm(1.0)), 0.0, TypeError, "constraints must be"),
        (lambda a: (a, None, 0.1), 0.0, TypeError, "regularizer must be"),
        (lambda a: AdjFloat(1.0) * 2, 0.0, ReplayError, "compute with its arguments"),
    ],
)
def test_bad_input_is_named(tape, script, controls, error, message):
    with pytest.raises(error, match=message):
        minimize(ScriptFunctional(script, controls))
    assert get_working_tape() is tape and annotate_tape()


def test_what_lies_outside_the_script_or_fails_at_the_start_is_named():
    u = Function(V)
    functional = ScriptFunctional(lambda u: cost(state(u, reaction=cube, snes_max_it=3), u), u)
    y = Function(V)
    for quantity in (assemble(u * dx), state(u)):
        with pytest.raises(ValueError, match="outside the script.*return it"):
            minimize(functional, constraints=StateConstraint(quantity, upper=1))
    each_step = [StateConstraint(y.assign(y + u), upper=1) for _ in range(2)]
    with pytest.raises(ValueError, match="belongs to one earlier run"):
        minimize(ScriptFunctional(lambda u: cost(y.assign(u), u), u), constraints=each_step)
    functional.controls[0].update(untaped(V, Constant(50.0)))
    with pytest.raises(StartError, match="DIVERGED_MAX_IT"):
        minimize(functional)
