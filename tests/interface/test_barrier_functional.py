import numpy as np
import pyadjoint
import pytest
from cases import elliptic
from firedrake import *
from firedrake.adjoint import *
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy
from support import Membrane, both, largest, untaped

from firedrake_ipprox import BarrierReducedFunctional, Kernel, PowerKernel, StateConstraint
from firedrake_ipprox.tape.evaluation.solvers.linear import Factorisation


class Sum(Kernel):
    def value(self, t):
        return -np.log(-t) - 1 / t

    def derivative(self, t):
        return -1 / t + 1 / t**2

    def second_derivative(self, t):
        return 1 / t**2 - 2 / t**3


def several(y):
    """Lower, upper and two-sided; pointwise, nonlinear and scalar."""
    continue_annotation()
    return [
        StateConstraint(y, upper=0.3),
        StateConstraint(y, lower=-0.2, measure=ds),
        StateConstraint(inner(grad(y), grad(y)) + y**2, -1.0, 0.1),
        StateConstraint(assemble(y**3 * dx) * 2, upper=0.1),
    ]


def check_taylor(functional, at, along):
    rates = taylor_to_dict(functional, at, along)
    assert min(rates["R1"]["Rate"]) > 1.9
    assert min(rates["R2"]["Rate"]) > 2.85


@both
@pytest.mark.parametrize("kernel", ["log", "inverse", "loglike", PowerKernel(2.5), Sum()])
def test_taylor_rates(kernel):
    case = elliptic("id1", 4)
    rf, y = case.tape()
    functional = BarrierReducedFunctional(rf, several(y), nu=0.01, barrier=kernel)
    x = SpatialCoordinate(case.V.mesh())
    at, along = untaped(case.U, 0.1 + 0.2 * x[0]), untaped(case.U, 1 + sin(3 * x[1]))
    check_taylor(functional, at, along)
    assert taylor_test(functional, at, along, dJdm=functional.tlm(along)) > 1.9


def test_taylor_rates_with_a_solver_object_and_a_quantity_the_functional_ignores():
    problem = Membrane(clamped=True)
    u, y, z = Function(problem.U), Function(problem.V), Function(problem.V)
    for state, source in ((y, u), (z, u**2 + y)):
        equation = NonlinearVariationalProblem(problem.residual(state, source), state, problem.bcs)
        NonlinearVariationalSolver(equation).solve()
    rf = ReducedFunctional(problem.cost(y, u), Control(u))
    functional = BarrierReducedFunctional(rf, StateConstraint(z, lower=0, upper=2))
    check_taylor(
        functional, untaped(problem.U, 0.5 + problem.x[0]), untaped(problem.U, 1 + problem.x[1])
    )


@both
def test_value_is_the_weighted_sum_and_nu_and_bounds_can_change():
    problem, cap = Membrane(), Constant(1.0)
    rf, y, _ = problem.tape()
    functional = BarrierReducedFunctional(rf, StateConstraint(y, upper=cap), nu=2.0)
    half = untaped(problem.U, Constant(0.5))
    plain = rf(half)
    assert functional(half) == pytest.approx(plain - 2 * np.log(0.5))
    functional.nu = 3.0
    cap.assign(0.75, annotate=False)
    assert functional(half) == pytest.approx(plain - 3 * np.log(0.25))
    assert functional(untaped(problem.U, Constant(0.8))) == np.inf
    with pytest.raises(ValueError, match="not strictly feasible"):
        functional.derivative()


def test_one_solve_and_one_adjoint_solve_serve_all_constraints(monkeypatch):
    rf, y, _ = (problem := Membrane()).tape()
    functional, calls, original = BarrierReducedFunctional(rf, several(y)), [], Factorisation.solve
    monkeypatch.setattr(Factorisation, "solve", lambda *a: (calls.append(a), original(*a))[1])
    functional(untaped(problem.U, Constant(0.1)))
    functional.derivative()
    assert len(calls) == 2
    assert functional(untaped(problem.U, Constant(5.0))) == np.inf
    assert len(calls) == 3


def test_pyadjoint_can_minimise_it():
    problem = Membrane()
    rf, y, _ = problem.tape(riesz_map="l2")
    functional = BarrierReducedFunctional(rf, StateConstraint(y, upper=0.6), nu=0.05)
    u = pyadjoint.minimize(ReducedFunctionalNumPy(functional), bounds=(-0.59, 0.59))
    assert 0.2 < largest(problem.state(u)) < 0.6
    assert functional(u) < functional(untaped(problem.U, Constant(0.3)))


def test_bad_kernels_are_refused():
    rf, y, _ = Membrane().tape()
    with pytest.raises(ValueError, match="'loglike'"):
        BarrierReducedFunctional(rf, StateConstraint(y, upper=1), barrier="logarithm")
    with pytest.raises(ValueError, match="p > 0"):
        PowerKernel(0)
