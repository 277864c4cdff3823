"""Equalities, against SLSQP on the dense problem and against closed forms."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from firedrake import *
from firedrake.adjoint import *
from pyadjoint import EqualityConstraint
from support import Membrane, both, flat, largest, mass, slsqp, solved

from firedrake_ipprox import (
    BarrierReducedFunctional,
    GroupL2Norm,
    InfeasibleError,
    L1Norm,
    L2Ball,
    StateConstraint,
    minimize,
    scipy_method,
)


def optimum(problem, zero, slack=None, bounds=None, cost=0.0):
    """``zero`` and ``slack`` take the arrays y and u, and the mass matrix."""
    whole = problem.serial()
    (hessian, linear, constant), S = whole.quadratic()
    with stop_annotating():
        M = mass(whole.V)
    own = [f and (lambda u, f=f: np.atleast_1d(f(S @ u, u, M))) for f in (slack, zero)]
    start = np.full(len(linear), 0.3)
    return slsqp(hessian, linear + cost * M.sum(axis=0), constant, own[0], bounds, start, own[1])[0]


def mean_is(value):
    return lambda y, u, M: (M @ y).sum() - value


def close(result, value):
    assert result.infeasibility <= result.tolerance.infeasibility
    return result.objective == pytest.approx(value, rel=1e-4, abs=2 * result.complementarity)


@both
def test_a_mean_beside_a_cap_and_bounds(method):
    problem, caps = Membrane(), []
    rf, y, _ = problem.tape()
    mean = assemble(y * dx)
    constraints = [StateConstraint(mean, 0.5, 0.5), StateConstraint(y, upper=0.7)]
    result = solved(
        rf,
        method,
        bounds=(0, 1),
        constraints=constraints,
        callback=lambda iterate: caps.append(largest(iterate.states[1])),
    )
    assert max(caps) < 0.7
    assert close(result, optimum(problem, mean_is(0.5), lambda y, u, M: 0.7 - y, (0, 1)))
    error = abs(assemble(problem.state(result.control) * dx) - 0.5)
    assert error == pytest.approx(result.infeasibility, abs=1e-12)


@both
@pytest.mark.parametrize("model", ["assembled", "tape"])
def test_a_nonlinear_equality_and_its_multiplier(method, model):
    problem = Membrane()
    rf, y, _ = problem.tape(start=0.1)
    energy = StateConstraint(assemble(y * y * dx), 0.3, 0.3)
    result = solved(rf, method, {"model": model}, constraints=energy)
    below, at, above = (
        optimum(problem, lambda y, u, M, c=c: y @ M @ y - c) for c in (0.299, 0.3, 0.301)
    )
    assert close(result, at)
    assert result.multipliers[0] == pytest.approx((below - above) / 0.002, rel=2e-3)


@both
def test_values_at_points(method):
    problem, points = Membrane(), [[0.25, 0.25], [0.75, 0.5], [0.5, 1.0]]
    rf, y, _ = problem.tape()
    sensors = FunctionSpace(VertexOnlyMesh(problem.mesh, points), "DG", 0)
    result = solved(rf, method, constraints=StateConstraint(y, 0.5, 0.5, space=sensors))
    nodes = problem.serial().mesh.coordinates.dat.data_ro
    places = [np.linalg.norm(nodes - point, axis=1).argmin() for point in points]
    assert close(result, optimum(problem, lambda y, u, M: y[places] - 0.5))


@pytest.mark.parametrize(
    "regularizer", [L1Norm(0.02), GroupL2Norm(0.02), L1Norm(0.02) + L2Ball(5)], ids=repr
)
def test_with_a_regularizer(method, regularizer):
    problem = Membrane()
    rf, y, _ = problem.tape()
    mean = StateConstraint(assemble(y * dx), 0.2, 0.2)
    result = solved(rf, method, bounds=(0, 1), constraints=mean, regularizer=regularizer)
    assert close(result, optimum(problem, mean_is(0.2), bounds=(0, 1), cost=0.02))
    assert flat(result.control).min() == 0


@both
def test_firedrakes_equality():
    problem = Membrane()
    rf, _, u = problem.tape()
    result = solved(rf, constraints=UFLEqualityConstraint((0.2 - u) * dx, Control(u)))
    assert close(result, optimum(problem, lambda y, u, M: (M @ u).sum() - 0.2))


def test_pyadjoints_equality():
    problem = Membrane()
    weights = flat(assemble(TestFunction(problem.U) * dx))

    class Budget(EqualityConstraint):
        def function(self, m):
            return [0.2 - weights @ m]

        def jacobian(self, m):
            return [-weights]

    result = solved(problem.tape()[0], constraints=Budget())
    assert close(result, optimum(problem, lambda y, u, M: weights @ u - 0.2))


@both
def test_repeated_equalities_share_one_multiplier(method):
    problem = Membrane()
    rf, y, _ = problem.tape()
    mean, double = assemble(y * dx), assemble(2 * y * dx)
    once = StateConstraint(mean, 0.5, 0.5)
    result = solved(rf, method, constraints=[once, once, StateConstraint(double, 1, 1)])
    below, at, above = (optimum(problem, mean_is(c)) for c in (0.49, 0.5, 0.51))
    assert close(result, at)
    assert np.dot(result.multipliers, [1, 1, 2]) == pytest.approx((below - above) / 0.02, rel=1e-2)


@both
@pytest.mark.parametrize("other", [(0.6, 0.6), (None, 0.4)])
def test_inconsistent_equalities_are_infeasible(method, other):
    rf, y, _ = Membrane().tape()
    mean = assemble(y * dx)
    constraints = [StateConstraint(mean, 0.5, 0.5), StateConstraint(mean, *other)]
    with pytest.raises(InfeasibleError, match="that meets the equalities"):
        minimize(rf, method, constraints=constraints, options={"disp": False})


@both
def test_warm_starts_and_checkpoints(shared_path):
    def run(**arguments):
        rf, y, _ = problem.tape(start=0.1)
        constraints = [StateConstraint(assemble(y * y * dx), 0.3, 0.3), StateConstraint(y, 0, 0.7)]
        options = {"disp": False, "maxiter": arguments.pop("maxiter", None)}
        return minimize(rf, constraints=constraints, options=options, full_output=True, **arguments)

    problem, path = Membrane(), shared_path / "run.h5"
    cold = run()
    assert run(warm_start=cold).inner_iterations <= 1
    assert run(checkpoint=path, maxiter=4).status == "maxiter"
    resumed = run(checkpoint=path)
    assert resumed.success and "Resuming" in resumed.notes[0] and close(resumed, cold.objective)


@both
@pytest.mark.parametrize("width", [0.1, 1e-3, 1e-8, 0])
def test_a_narrow_band_is_as_quick(width):
    problem, seen = Membrane(), []
    rf, _, u = problem.tape(start=1.0)
    band = StateConstraint(assemble(u * u * dx), 9 - width, 9 + width)
    result = solved(rf, constraints=band, callback=lambda iterate: seen.append(iterate.states[0]))
    assert result.inner_iterations <= 30
    assert not width or all(abs(value - 9) < width for value in [*seen, result.states[0]])
    # On a sphere, the minimiser solves (H + s M) u = -g for a shift that leaves H + s M positive.
    whole = problem.serial()
    (H, g, constant), M = whole.quadratic()[0], mass(whole.V)
    curvatures, modes = scipy.linalg.eigh(H, M)

    def minimiser(shift):
        return -modes @ (modes.T @ g / (curvatures + shift))

    def excess(shift):
        return minimiser(shift) @ M @ minimiser(shift) - 9 + width

    best = minimiser(scipy.optimize.brentq(excess, 1e-13 - curvatures[0], 0, xtol=1e-18))
    assert close(result, 0.5 * best @ H @ best + g @ best + constant)


def test_a_barrier_functional_refuses_an_equality():
    rf, y, _ = Membrane().tape()
    with pytest.raises(ValueError, match="An equality has no barrier"):
        BarrierReducedFunctional(rf, StateConstraint(assemble(y * dx), 1, 1), nu=1.0)


@pytest.mark.parametrize(
    "plane",
    [
        {"type": "eq", "fun": lambda x: x.sum() - 1},
        scipy.optimize.LinearConstraint([[1, 1, 1]], 1, 1),
    ],
    ids=["dictionary", "object"],
)
def test_scipys_equalities(method, plane):
    """The lowest point of the circle in which a plane cuts the unit sphere."""
    sphere = scipy.optimize.NonlinearConstraint(lambda x: x @ x, 1, 1)
    result = scipy.optimize.minimize(
        lambda x: x[2],
        [2.0, 0.0, -1.0],
        method=scipy_method,
        constraints=[plane, sphere],
        options={"method": method},
    )
    assert result.success and result.x == pytest.approx([2 / 3, 2 / 3, -1 / 3], abs=1e-3)
    assert result.multipliers == pytest.approx([-2 / 3, 1 / 2], abs=1e-3)


@pytest.mark.parametrize(
    "times, start",
    [([1, 2, 4, 6, 9], [1.0, 1.0]), ([80, 200, 350, 550, 750], [500.0, 1e-4])],
    ids=["a run that diverges", "entries of very different sizes"],
)
def test_equalities_that_contradict_each_other_are_never_met(times, start):
    """A curve with two parameters cannot pass through five points with noise on them."""
    t = np.array(times, float)
    data = 200 * (1 - np.exp(-2 * t / t[-1])) + [0.3, -0.2, 0.1, -0.3, 0.2]

    def jacobian(p):
        return np.transpose([1 - np.exp(-p[1] * t), p[0] * t * np.exp(-p[1] * t)])

    curve = scipy.optimize.NonlinearConstraint(
        lambda p: p[0] * (1 - np.exp(-p[1] * t)), data, data, jacobian
    )
    with np.errstate(all="ignore"):
        result = scipy.optimize.minimize(
            lambda p: 0.0,
            start,
            jac=np.zeros_like,
            hess=lambda p: np.zeros((2, 2)),
            method=scipy_method,
            constraints=curve,
        )
    assert not result.success and "equalities" in result.message


def test_a_double_root_is_found():
    """The equality's gradient vanishes at its solution, and so would a tolerance tied to that."""
    circle = scipy.optimize.NonlinearConstraint(lambda x: (x @ x - 1) ** 2, 0, 0)
    result = scipy.optimize.minimize(
        lambda x: 0.0, [2.0, 1.0], jac=np.zeros_like, method=scipy_method, constraints=circle
    )
    assert result.success and result.x @ result.x == pytest.approx(1, abs=1e-4)


def test_a_multiple_root_at_the_origin_is_found():
    """There the control's size vanishes as well."""
    powers = scipy.optimize.NonlinearConstraint(
        lambda x: [x[0], (x[0] + x[1]) ** 4],
        0,
        0,
        lambda x: np.array([[1, 0], 2 * [4 * (x[0] + x[1]) ** 3]]),
    )
    result = scipy.optimize.minimize(
        lambda x: 0.0, [10.0, 10.0], jac=np.zeros_like, method=scipy_method, constraints=powers
    )
    assert result.message.startswith("The optimality") and np.abs(result.x).max() < 1e-3


def test_a_remote_entry_does_not_loosen_the_equalities_of_the_others():
    valley = scipy.optimize.NonlinearConstraint(
        lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]],
        0,
        0,
        lambda x: np.array([[-20 * x[0], 10, 0], [-1, 0, 0]]),
    )
    result = scipy.optimize.minimize(
        lambda x: x[2] ** 2,
        [-1.2, 1.0, 1e10],
        jac=lambda x: np.array([0, 0, 2 * x[2]]),
        hess=lambda x: np.diag([0, 0, 2.0]),
        method=scipy_method,
        constraints=valley,
    )
    assert result.success and result.x[:2] == pytest.approx(1, abs=1e-7)
    assert result.tolerance.infeasibility < 1e-6
