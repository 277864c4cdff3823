"""What the linear solvers remember, on small dense matrices."""

import numpy as np
import pytest

from firedrake_ipprox.core.linear.conjugate_gradients import ConjugateGradients
from firedrake_ipprox.core.linear.conjugate_residuals import ConjugateResiduals
from firedrake_ipprox.core.linear.low_rank import LowRank
from firedrake_ipprox.core.problem.ranks import Ranks
from firedrake_ipprox.core.problem.storage import Storage

SIZE = 120


class Counted:
    def __init__(self):
        self.calls = 0

    def __call__(self, vector):
        self.calls += 1
        return vector.copy()


def residuals_solve(solver, matrix, rhs, rtol):
    """The iterations that it takes, once the true residual has been checked."""
    counted, goal = Counted(), rtol * solver.begin(rhs)
    assert solver.reduce(counted, goal, 1000) <= goal
    assert np.linalg.norm(matrix @ solver.solution() - rhs) <= 1.01 * goal
    return counted.calls


def test_conjugate_residuals_do_not_stagnate_on_a_skew_matrix():
    rng = np.random.default_rng(0)
    matrix, rhs = rng.normal(size=(20, 20)), rng.normal(size=20)
    matrix -= matrix.T
    solver = ConjugateResiduals(Ranks(), 20, Storage())
    solver.renew(matrix.__matmul__, rhs, False)
    assert residuals_solve(solver, matrix, rhs, 1e-8) <= 20


def test_they_serve_another_right_hand_side_and_a_near_matrix():
    rng = np.random.default_rng(1)
    outliers = rng.normal(size=(SIZE, 25))
    matrix, (first, second) = np.eye(SIZE) + outliers @ outliers.T, rng.normal(size=(2, SIZE))
    solver = ConjugateResiduals(Ranks(), SIZE, Storage())
    solver.renew(matrix.__matmul__, first, False)
    assert residuals_solve(solver, matrix, first, 1e-9) >= 20
    assert residuals_solve(solver, matrix, second, 1e-6) <= 5
    near = matrix + outliers @ outliers.T
    solver.renew(near.__matmul__, second, True)
    assert residuals_solve(solver, near, second, 1e-6) <= 5


def test_they_go_on_when_their_store_is_full():
    size = 600
    matrix, rhs = np.diag(np.geomspace(1, 3e3, size)), np.ones(size)
    solver = ConjugateResiduals(Ranks(), size, Storage())
    solver.renew(matrix.__matmul__, rhs, False)
    assert residuals_solve(solver, matrix, rhs, 1e-10) > 200


def gradients_solve(action, rhs, precondition, rtol=1e-8):
    solver = ConjugateGradients(Ranks(), SIZE, 0, Ranks(), Storage())

    def is_small(residual):
        return np.linalg.norm(residual) <= rtol * np.linalg.norm(rhs)

    x, _ = solver.solve(lambda d: (action(d), np.empty(0)), rhs, is_small, precondition, SIZE)
    return x, solver


@pytest.mark.parametrize("seed", range(3))
def test_a_low_rank_part_is_learnt_once_for_any_control_block(seed):
    rng, model, counts = np.random.default_rng(seed), LowRank(Ranks(), SIZE, 1e9), []
    factor = np.linalg.qr(rng.normal(size=(SIZE, 20)))[0] * np.geomspace(10, 1e3, 20)
    for _ in range(4):
        own, rhs = rng.uniform(0.3, 3, SIZE), rng.normal(size=SIZE)
        matrix = np.diag(own) + factor @ factor.T
        x, solver = gradients_solve(matrix.__matmul__, rhs, model.inverse((1 / own).__mul__))
        model.learn(*solver.pairs)
        assert x == pytest.approx(np.linalg.solve(matrix, rhs), abs=1e-6)
        counts.append(solver.iterations)
    assert counts[0] >= 20 and max(counts[1:]) <= 4
