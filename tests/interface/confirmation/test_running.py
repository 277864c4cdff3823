"""The check at the result: a success is true of the script, and a right script is not refused."""

import re
import warnings

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from firedrake.petsc import PETSc
from ordinary_scripts import CASES, SOLVED, V, cost, cube, state, x
from support import both, largest, solved, untaped

from firedrake_ipprox import (
    NotConvergedError,
    ReplayError,
    ReplayWarning,
    ScriptFunctional,
    StateConstraint,
    minimize,
)

QUIET = {"disp": False}
#: Those whose checks decide something across ranks in a way that no other does.
ON_TWO_RANKS = [
    ("nodes_set_by_hand", "tape"),
    ("boundary_value_from_a_float", "tape"),
    ("scaled_in_place", "tape"),
    ("loose_newton_breaks_the_cap", "tape"),
    ("picard_jacobian_that_diverges", "tape"),
    ("prolonged_control", "tape"),
    ("nodal_sum_of_squares", "tape"),
    ("limiter", "script"),
    ("cap_from_the_control", "script"),
    ("run_to_a_steady_state_under_a_cap", "script"),
]


def parts(returned):
    return returned if isinstance(returned, tuple) else (returned, [])


def posed(script, start, form):
    u = start.copy(deepcopy=True, annotate=False)
    if form == "script":
        return ScriptFunctional(script, u), None
    control, (J, constraints) = Control(u), parts(script(u))
    return ReducedFunctional(J, control), constraints


def assert_true_of(script, result, flat):
    """Run again, the script has the result's objective and obeys its caps. It may be ``flat``."""
    pause_annotation()
    space = result.control.function_space()
    runs = (parts(script(Function(space).assign(result.control + h))) for h in (0, 1e-3, -1e-3))
    J, caps = next(runs)
    assert result.objective == pytest.approx(J, rel=1e-6, abs=1e-12)
    assert all(max(cap.snapshot[cap.quantity]) < cap.upper + 1e-7 for cap in caps)
    if flat and not caps:
        (ahead, _), (behind, _) = runs
        assert abs(ahead - behind) / 2e-3 < 1e-5 * max(J, 1)


@pytest.mark.parametrize(
    "name, form",
    [(name, form) for name, case in CASES.items() for form, told in case.outcomes.items() if told],
)
def test_ordinary_scripts(name, form):
    script, start, outcomes, keywords = CASES[name]
    rf, constraints = posed(script, start, form)
    if outcomes[form] == SOLVED:
        result = solved(rf, constraints=constraints, **keywords)
        assert (result.status, result.checked) == ("converged", form)
        assert_true_of(script, result, flat=not keywords)
    else:
        with pytest.raises((ReplayError, ReplayWarning), match=outcomes[form]):
            minimize(rf, constraints=constraints, options=QUIET, **keywords)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("name, form", ON_TWO_RANKS)
def test_ordinary_scripts_on_two_ranks(name, form):
    test_ordinary_scripts(name, form)


def loosely(tolerance):
    parameters = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 0.3, "snes_rtol": tolerance}
    return lambda u: cost(state(u, DirichletBC(V, 0, 1), **parameters), u)


@both
@pytest.mark.parametrize("form", ["tape", "script"])
def test_a_small_difference_is_a_note_and_a_large_one_a_mismatch(form):
    fine = solved(posed(loosely(1e-4), Function(V), form)[0])
    assert "Tighten snes_rtol" in fine.notes[-1]
    with pytest.raises(NotConvergedError, match="^The solver .* stops too early") as caught:
        minimize(posed(loosely(0.1), Function(V), form)[0], options=QUIET)
    rough = caught.value.result
    assert (rough.status, rough.success, rough.checked) == ("mismatch", False, form)
    assert errornorm(fine.control, rough.control) < 1e-5
    pause_annotation()
    told = re.search(r"the objective is (.*), not", rough.message)[1]
    assert float(told) == pytest.approx(loosely(0.1)(rough.control), rel=1e-6)


@pytest.mark.parametrize("form", ["tape", "script"])
def test_the_check_runs_each_solve_a_few_times_or_not_at_all(form, tmp_path):
    def runs(check):
        """The script's own solver writes a line each time."""
        path = tmp_path / f"{check}.txt"
        report = {"snes_converged_reason": f":{path}::append"}
        script = lambda u: cost(state(u, reaction=cube, **report), u)  # noqa: E731
        result = solved(posed(script, Function(V), form)[0], options={"check": check})
        PETSc.garbage_cleanup()
        return result, len(path.read_text().splitlines())

    (on, with_check), (off, without) = runs(True), runs(False)
    assert (with_check, without) == ((2, 1) if form == "tape" else (5, 2))
    assert off.checked == "tape" and "not checked" in off.message and "not checked" in off.notes[0]
    assert not on.notes and np.array_equal(on.x, off.x)


def test_a_guess_from_the_control_picks_the_branch():
    def script(u):
        y = Function(V).assign(u)
        solve((y**3 - y - 0.1 * u) * TestFunction(V) * dx == 0, y)
        return assemble(((y - 0.5) ** 2 + (u + 1) ** 2) * dx)

    result = solved(posed(script, untaped(V, Constant(1.0)), "tape")[0])
    assert "several solutions" in result.notes[0]
    assert_true_of(script, result, flat=True)


@both
def test_a_loose_derivative_is_no_success_at_a_tight_tolerance():
    def script(u):
        y, test = Function(V), TestFunction(V)
        a = (0.1 * TrialFunction(V).dx(0) * test.dx(0) + TrialFunction(V) * test) * dx
        loose = {"ksp_type": "richardson", "pc_type": "jacobi", "ksp_rtol": 1e-4}
        solve(a == u * test * dx, y, solver_parameters=loose)
        return assemble(((y - x) ** 2 + u**2) * dx)

    rf, options = posed(script, Function(V), "tape")[0], QUIET | {"model": "tape"}
    result = minimize(rf, tol=1e-7, options=options, full_output=True)
    assert not result.success and "ksp_rtol" in result.message


@both
@pytest.mark.parametrize("replay", ["evaluate", "taylor_test"])
def test_an_untaped_write_is_not_forgotten_when_a_weight_changes(replay):
    u, weight = untaped(V, Constant(0.1)), Constant(1.0)
    y = state(u)
    y.dat.data[:] += 0.5
    rf = ReducedFunctional(assemble(((y - 1) ** 2 + weight * u**2) * dx), Control(u))
    pause_annotation()
    rf(u) if replay == "evaluate" else taylor_test(rf, u, untaped(V, 1 + x))
    for value in (1.0, 3.0):
        weight.assign(value)
        with pytest.raises(ReplayError, match="^y, or what it follows from, was changed"):
            minimize(rf, options=QUIET)


@both
def test_a_weight_in_the_equation_may_change_after_a_replay():
    def script(u):
        return cost(state(u * x, reaction=lambda y: weight * y**3), u)

    weight = Constant(1.0)
    rf, _ = posed(script, untaped(V, Constant(0.5)), "tape")
    pause_annotation()
    rf(untaped(V, Constant(0.7)))
    weight.assign(3.0)
    with pytest.warns(ReplayWarning, match="at 1, but it is 3 now"):
        assert_true_of(script, solved(rf), flat=True)
    with warnings.catch_warnings(action="error"):
        solved(rf)


def test_maurer_and_mittelmanns_fourth_example_from_its_equilibrium():
    mesh = UnitSquareMesh(6, 6)
    space, (a, b) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)

    def script(u):
        y, test = Function(space), TestFunction(space)
        F = (inner(grad(y), grad(test)) - (exp(y) + u) * test) * dx + y * test * ds
        solve(F == 0, y, solver_parameters={"snes_atol": 1e-12})
        J = assemble((0.5 * (y - sin(2 * pi * a) * sin(2 * pi * b)) ** 2 + 5e-4 * u**2) * dx)
        return J, [StateConstraint(y, upper=0.0371)]

    rf, caps = posed(script, untaped(space, Constant(-1.0)), "tape")
    result = solved(rf, bounds=(-8, 9), constraints=caps)
    assert_true_of(script, result, flat=False)
    assert largest(result.states[0]) == pytest.approx(0.0371, rel=1e-3)
