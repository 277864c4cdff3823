"""Conjugate gradients on dense matrices, against direct solves."""

import numpy as np
import pytest

from firedrake_ipprox.core.linear import conjugate_gradients
from firedrake_ipprox.core.linear.conjugate_gradients import ConjugateGradients, NegativeCurvature
from firedrake_ipprox.core.problem.ranks import Ranks
from firedrake_ipprox.core.problem.storage import Storage

SIZE = 30


def matrix(eigenvalues, seed=0):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(SIZE, SIZE)))[0]
    return (basis * eigenvalues) @ basis.T


def solve(solver, A, rhs, precondition=np.copy):
    """The solution, and its by-product, which is its first two entries doubled."""

    def small(residual):
        return np.linalg.norm(residual) <= 1e-9 * np.linalg.norm(rhs)

    return solver.solve(lambda x: (A @ x, 2 * x[:2]), rhs, small, precondition, 10 * SIZE)


@pytest.fixture
def solver():
    return ConjugateGradients(Ranks(), SIZE, 2, Ranks(), Storage())


@pytest.fixture
def rhs():
    return np.random.default_rng(1).normal(size=SIZE)


def test_a_wide_spectrum_takes_no_more_iterations_than_unknowns(solver, rhs):
    A = matrix(np.logspace(-4, 4, SIZE))
    x, extra = solve(solver, A, rhs)
    assert x == pytest.approx(np.linalg.solve(A, rhs), rel=1e-5)
    assert extra == pytest.approx(2 * x[:2]) and solver.iterations <= SIZE


def test_an_operator_that_is_not_quite_symmetric_is_solved_as_quickly(solver, rhs):
    noise = np.random.default_rng(2).normal(size=(SIZE, SIZE))
    A = matrix(np.logspace(0, 4, SIZE)) + 0.01 * noise
    for b in rhs, rhs[::-1]:
        assert solve(solver, A, b)[0] == pytest.approx(np.linalg.solve(A, b), abs=1e-8)
    assert solver.iterations <= SIZE


def test_more_directions_than_can_be_stored(monkeypatch, rhs):
    monkeypatch.setattr(conjugate_gradients, "_MEMORY_BYTES", 0)
    solver = ConjugateGradients(Ranks(), SIZE, 2, Ranks(), Storage())
    A = matrix(np.logspace(0, 2, SIZE))
    for b in rhs, rhs[::-1]:
        x, extra = solve(solver, A, b)
        assert x == pytest.approx(np.linalg.solve(A, b), abs=1e-8)
        assert extra == pytest.approx(2 * x[:2]) and len(solver.pairs[0]) < solver.iterations


def test_each_distinct_eigenvalue_takes_one_iteration(solver, rhs):
    solve(solver, matrix(np.repeat([1.0, 5.0, 40.0], SIZE // 3)), rhs)
    assert solver.iterations == 3


def test_an_exact_preconditioner_takes_one_and_a_known_solution_none(solver, rhs):
    A = matrix(np.logspace(0, 3, SIZE))
    x = solve(solver, A, rhs, lambda residual: np.linalg.solve(A, residual))[0]
    assert solve(solver, A, 3 * rhs)[0] == pytest.approx(3 * x) and solver.iterations == 1


def test_negative_curvature_comes_with_its_direction(solver, rhs):
    A = matrix(np.linspace(-1, 10, SIZE))
    with pytest.raises(NegativeCurvature) as caught:
        solve(solver, A, rhs)
    direction, value = caught.value.direction, caught.value.value
    assert value == pytest.approx(direction @ A @ direction) and value <= 0
