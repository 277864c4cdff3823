"""Design and inverse problems under the default method."""

import assorted
import designs
import numpy as np
import pytest
import scipy.optimize
from firedrake import *
from firedrake.adjoint import *
from support import Membrane, both, solved, untaped

from firedrake_ipprox import minimize, scipy_method


def is_stationary(design, result):
    """By pyadjoint's derivative, no feasible change of the density gains to first order."""
    with set_working_tape(Tape()):
        continue_annotation()
        r = untaped(design.U, result.control)
        J = design.cost(r)
        derivative = ReducedFunctional(J, Control(r)).derivative().dat.data_ro
    weights = assemble(TestFunction(design.U) * dx).dat.data_ro
    pull = derivative + result.multipliers[0] * weights / r.comm.allreduce(weights.sum())
    gain = np.where(pull > 0, pull * r.dat.data_ro, pull * (r.dat.data_ro - 1))
    return float(J) == pytest.approx(result.objective) and r.comm.allreduce(gain.sum()) < 1e-3 * J


@both
def test_a_cantilever_takes_few_solves():
    design = designs.cantilever(14)
    result = design.solve()
    assert result.success and is_stationary(design, result)
    assert result.evaluations["hessian"] < 600 and result.evaluations["factorisations"] < 50


def test_the_force_inverter_passes_the_lever_in_its_port(capsys):
    """MMA reaches -0.862. The ports end within a cell, which makes a local minimum at -0.226."""
    result = designs.inverter(30).solve({"disp": 2, "maxiter": 60}, target=-0.6)
    assert result.status == "stopped"
    assert "moving asymptotes, as the objective is concave" in capsys.readouterr().out


def test_the_force_inverter_ends_as_low_as_mma(capsys):
    """That reaches -0.996."""
    result = designs.inverter(20).solve({"disp": 2})
    assert result.success and result.objective < -0.966 and result.inner_iterations < 300
    said = capsys.readouterr().out
    assert said.rindex("to moving asymptotes") < said.index("to L-BFGS")


def test_a_convex_problem_keeps_newtons_steps(capsys):
    solved(Membrane(n=12).tape()[0], bounds=(0, 1), options={"disp": 2})
    said = capsys.readouterr().out
    assert "stationarity" in said and "Switching" not in said


def test_newton_finds_a_better_heat_sink():
    default, plain = (designs.heat_sink(28).solve(method=m) for m in ("auto", "lbfgs"))
    assert default.success and default.objective < 0.9 * plain.objective


def test_the_double_pipe_converges_with_the_default_quadrature():
    design = designs.double_pipe(12)
    result = design.solve()
    assert result.success and result.inner_iterations < 150
    with stop_annotating():
        assert design.cost(result.control) == pytest.approx(result.objective)


def test_a_twin_experiment_stops_once_its_misfit_has_vanished():
    with stop_annotating():
        result = assorted.twin(8, method="lbfgs")
    assert result.success and result.objective < 1e-8 * result.history[0].objective
    assert result.inner_iterations < 700


def test_one_early_shift_does_not_slow_the_rest_of_a_run():
    with stop_annotating():
        result = assorted.from_the_minimum(4)
    assert result.success and result.inner_iterations < 18


def test_active_set_steps_end_once_their_guesses_diverge():
    with stop_annotating():
        result = assorted.sparse(24, capped=False)
    assert result.success and result.evaluations["factorisations"] < 15


def test_a_linear_objective_puts_only_its_active_entries_on_their_bounds():
    """The functions have no value where the middle entry is zero, so it must stay off there."""
    ratio = scipy.optimize.NonlinearConstraint(
        lambda x: x[0] - 48 * np.log(x[1]) / x[1], -np.inf, 0
    )
    result = scipy.optimize.minimize(
        lambda x: x[2] - x[0],
        [0.5, 2.0, 1.0],
        jac=lambda x: np.array([-1.0, 0.0, 1.0]),
        hess=lambda x: np.zeros((3, 3)),
        method=scipy_method,
        bounds=[(0, None)] * 3,
        constraints=ratio,
    )
    assert result.success and result.x[2] == 0
    assert result.x[:2] == pytest.approx([48 / np.e, np.e], rel=1e-3)


def test_a_kink_in_the_functional_is_named_with_its_remedy():
    problem = Membrane(control=("DG", 0))
    u = untaped(problem.U, Constant(0.3))
    J = problem.cost(problem.state(u), u) + assemble(0.4 * abs(u) * dx)
    result = minimize(ReducedFunctional(J, Control(u)), options={"disp": False}, full_output=True)
    assert not result.success and "abs(" in result.message and "L1Norm" in result.message
    assert "snes_rtol" not in result.message
