import numpy as np
import pytest
from numpy import exp, inf, sqrt
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    minimize,
    rosen,
    rosen_der,
    rosen_hess,
)

from firedrake_ipprox import GroupL2Norm, L1Norm, L2Ball, L2Norm, Nodes, NuclearNorm, scipy_method

R3 = sqrt(3)

#: Hock and Schittkowski's objective, constraints c >= 0, bounds, start and optimum.
HOCK_SCHITTKOWSKI = {
    12: (
        lambda a, b: a**2 / 2 + b**2 - a * b - 7 * a - 7 * b,
        lambda a, b: [25 - 4 * a**2 - b**2],
        None,
        [0, 0],
        -30,
    ),
    21: (
        lambda a, b: a**2 / 100 + b**2 - 100,
        lambda a, b: [10 * a - b - 10],
        [(2, 50), (-50, 50)],
        [-1, -1],
        -99.96,
    ),
    22: (
        lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
        lambda a, b: [2 - a - b, b - a**2],
        None,
        [2, 2],
        1,
    ),
    24: (
        lambda a, b: ((a - 3) ** 2 - 9) * b**3 / (27 * R3),
        lambda a, b: [a / R3 - b, a + R3 * b, 6 - a - R3 * b],
        [(0, None)] * 2,
        [1, 0.5],
        -1,
    ),
    35: (
        lambda a, b, c: 9 - 8 * a - 6 * b - 4 * c + 2 * a * (a + b + c) + 2 * b**2 + c**2,
        lambda a, b, c: [3 - a - b - 2 * c],
        [(0, None)] * 3,
        [0.5] * 3,
        1 / 9,
    ),
    36: (
        lambda a, b, c: -a * b * c,
        lambda a, b, c: [72 - a - 2 * b - 2 * c],
        [(0, 20), (0, 11), (0, 42)],
        [10] * 3,
        -3300,
    ),
    66: (
        lambda a, b, c: 0.2 * c - 0.8 * a,
        lambda a, b, c: [b - exp(a), c - exp(b)],
        [(0, 100), (0, 100), (0, 10)],
        [0, 1.05, 2.9],
        0.5181632741,
    ),
}


def complex_step(function):
    return lambda x: (
        np.transpose([np.imag(function(*(x + 1e-30j * e))) for e in np.eye(len(x))]) * 1e30
    )


def run(fun, x0, options=(), **arguments):
    return minimize(fun, x0, method=scipy_method, options=dict(options), **arguments)


@pytest.mark.parametrize("number", HOCK_SCHITTKOWSKI)
@pytest.mark.parametrize("barrier", ["log", "inverse", "loglike"])
@pytest.mark.parametrize("derivatives", [True, False])
def test_hock_schittkowski(number, method, barrier, derivatives):
    f, c, bounds, start, optimum = HOCK_SCHITTKOWSKI[number]
    seen, constraint = [], {"type": "ineq", "fun": lambda x: c(*x)}
    if derivatives:
        constraint["jac"] = complex_step(c)
    result = run(
        lambda x: f(*x),
        start,
        {"method": method, "barrier": barrier},
        jac=complex_step(f) if derivatives else None,
        bounds=bounds,
        constraints=constraint,
        callback=seen.append,
    )
    assert result.success, result.message
    assert result.fun == pytest.approx(optimum, rel=1e-5)
    assert all(min(c(*x)) > 0 for x in [*seen, result.x])


def test_multipliers_have_the_sign_of_their_bound(method):
    constraints = [LinearConstraint([[1, 0]], ub=1), NonlinearConstraint(lambda x: x[1], -1, 5)]
    result = run(
        lambda x: (x[0] - 3) ** 2 + (x[1] + 2) ** 2,
        [0, 0],
        {"method": method},
        constraints=constraints,
    )
    assert result.x == pytest.approx([1, -1], abs=1e-4)
    assert result.multipliers == pytest.approx([4, -2], abs=1e-2)


@pytest.mark.parametrize("start", [[-1.2, 1.0], [30.0, -50.0]])
def test_auto_picks_by_the_derivatives_given(start):
    newton = run(rosen, start, jac=rosen_der, hess=rosen_hess)
    quasi = run(rosen, start, jac=rosen_der)
    assert (newton.method, quasi.method) == ("newton", "lbfgs")
    for result in (newton, quasi):
        assert result.success
        assert result.x == pytest.approx([1, 1], abs=1e-5)


def test_negative_curvature_leads_away_from_a_saddle():
    result = run(
        lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2,
        [1.0, 1e-3],
        jac=lambda x: [2 * x[0], 4 * x[1] * (x[1] ** 2 - 1)],
        hess=lambda x: np.diag([2, 12 * x[1] ** 2 - 4]),
    )
    assert np.abs(result.x) == pytest.approx([0, 1], abs=1e-5)


@pytest.mark.parametrize(
    "regularizer",
    [
        L1Norm(2.0),
        L2Norm(5.0),
        L2Ball(0.5) + L1Norm(1.0),
        GroupL2Norm(4.0, shape=3),
        NuclearNorm(3.0, shape=(3, 4)),
    ],
    ids=repr,
)
@pytest.mark.parametrize("constrained", [False, True])
def test_regularized_least_squares_is_a_prox_fixed_point(regularizer, method, constrained):
    rng, tol = np.random.default_rng(1), 1e-2 if constrained and method == "proxgrad" else 1e-6
    A, b, C = rng.normal(size=(20, 12)), 2 * rng.normal(size=20), rng.normal(size=(15, 12))
    result = run(
        lambda x: 0.5 * np.sum((A @ x - b) ** 2),
        np.zeros(12),
        {"method": method, "regularizer": regularizer},
        jac=lambda x: A.T @ (A @ x - b),
        hessp=lambda x, p: A.T @ (A @ p),
        constraints=[LinearConstraint(C, ub=0.3)] * constrained,
        tol=tol,
    )
    assert result.success, result.message
    x, multiplier = result.x, result.multipliers[0] if constrained else np.zeros(15)
    gradient = A.T @ (A @ x - b) + C.T @ multiplier
    assert np.linalg.norm(x - regularizer.prox(x - gradient, 1.0, Nodes(np.ones(12)))) <= tol
    if constrained:
        assert multiplier.min() >= 0 and multiplier.max() > 0.1
        assert (C @ x).max() < 0.3
        assert multiplier @ (0.3 - C @ x) <= tol


@pytest.mark.parametrize("seed", range(12))
def test_random_convex_problems_meet_the_optimality_conditions(seed, method):
    rng, tol = np.random.default_rng(seed), 1e-2 if method == "proxgrad" else 1e-6
    A, C = rng.normal(size=(12, 8)) * 10 ** rng.uniform(-1, 0, 8), rng.normal(size=(5, 8))
    b, weight = 3 * rng.normal(size=12), rng.uniform(0, 1, 8)
    lower, upper = rng.choice([-inf, -1, 0], 8), rng.choice([inf, 0.5, 2], 8)
    result = run(
        lambda x: 0.5 * np.sum((A @ x - b) ** 2),
        3 * rng.normal(size=8),
        {"method": method, "regularizer": L1Norm(weight)},
        jac=lambda x: A.T @ (A @ x - b),
        hess=lambda x: A.T @ A,
        bounds=Bounds(lower, upper),
        constraints=LinearConstraint(C, -0.5, 0.5),
        tol=tol,
    )
    assert result.success, result.message
    x = result.x
    shifted = x - A.T @ (A @ x - b) - C.T @ result.multipliers[0]
    expected = np.clip(np.sign(shifted) * np.maximum(abs(shifted) - weight, 0), lower, upper)
    assert np.linalg.norm(x - expected) <= tol
    assert np.abs(C @ x).max() < 0.5
    # The subdifferential at x itself must come within tol of zero. An entry that belongs on a
    # bound or kink by a margin above tol meets that only if it is exactly there.
    slope = x - shifted
    least = np.where(x <= lower, -inf, slope + np.where(x > 0, weight, -weight))
    most = np.where(x >= upper, inf, slope + np.where(x < 0, -weight, weight))
    assert np.linalg.norm(np.clip(0, least, most)) <= tol


def test_a_start_where_the_violation_is_stationary_is_repaired(method):
    ring = NonlinearConstraint(lambda x: x @ x, 1, 4, jac=lambda x: 2 * x)
    result = run(
        lambda x: (x[0] - 0.1) ** 2 + x[1] ** 2, [0, 0], {"method": method}, constraints=ring
    )
    assert result.fun == pytest.approx(0.81, rel=1e-4)


def test_failures_are_reported_as_scipy_does(method):
    options = {"method": method}
    unbounded = run(lambda x: x[0] + x[1] ** 2, [0, 1], options)
    assert not unbounded.success and "unbounded" in unbounded.message
    empty = run(np.sum, [0], options, bounds=[(0, 1)], constraints=LinearConstraint([[1]], lb=2))
    assert not empty.success and "constraint 0 is violated by 1" in empty.message
    short = run(rosen, [-1.2, 1], options | {"maxiter": 2})
    assert (short.status, short.nit) == (1, 2)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_differences_stay_within_the_bounds(method, start):
    def f(x):
        assert 0 <= x[0] <= 1 and x[1] == 2
        return np.interp(x[0], [0, 1], [0, -3]) + 2 * x[0] + x[0] ** 2

    result = run(f, [start, 2], {"method": method}, bounds=[(0, 1), (2, 2)])
    assert result.success and result.x == pytest.approx([0.5, 2], abs=1e-5)


@pytest.mark.parametrize("start", [[0, 0], [3, 3]])
def test_keep_feasible_keeps_the_function_inside(method, start):
    def f(x):
        assert x @ x <= 1
        return np.sum((x - [2, 1]) ** 2)

    disc = NonlinearConstraint(lambda x: x @ x, -inf, 1, keep_feasible=True)
    result = run(f, start, {"method": method}, constraints=disc)
    assert result.success and result.x == pytest.approx(np.array([2, 1]) / sqrt(5), abs=1e-3)


def test_a_callback_may_take_the_intermediate_result_and_stop():
    def callback(intermediate_result):
        if intermediate_result.nit == 3:
            raise StopIteration

    result = run(rosen, [-1.2, 1], jac=rosen_der, callback=callback)
    assert (result.success, result.nit) == (False, 3)
