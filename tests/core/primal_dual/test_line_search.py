"""The line search, on functions of two unknowns."""

import numpy as np
import pytest
from array_support import begun, oracle_of

from firedrake_ipprox.core.primal_dual.correctors import correct
from firedrake_ipprox.core.primal_dual.line_search import line_search
from firedrake_ipprox.core.problem.linearisation import Linearisation
from firedrake_ipprox.interface.array_problem import ArrayConstraint

DISC = ArrayConstraint(
    lambda x: x @ x, -np.inf, 1.0, lambda x: 2 * x, lambda x, m: 2 * m * np.eye(2)
)


def searched(f, gradient, hessian, x, constraints=(), nu=None):
    """What the search along Newton's first direction finds, that direction, and the trials."""
    oracle = oracle_of(f, gradient, hessian, x := np.array(x), constraints)
    iteration = begun(oracle, x, nu=nu)
    system, before = iteration.system, oracle.counts["state"]
    errors = system.update(iteration.here, iteration.hessians.model)
    search = correct(system, errors._replace(residual=0.0, length=1e9), system.terms.nu, None)
    found = line_search(system, search, iteration.progress)
    return found, search.direction, oracle.counts["state"] - before


def hyperbola(wall=np.inf):
    """Newton's step from ``x`` goes to ``-x**3``. The function has no value beyond ``wall``."""
    return (
        lambda x: np.sqrt(1 + x**2).sum() if np.abs(x).max() < wall else np.nan,
        lambda x: x / np.sqrt(1 + x**2),
        lambda x: np.diag((1 + x**2) ** -1.5),
    )


def test_a_good_step_is_taken_whole_with_one_solve():
    found, _, trials = searched(*hyperbola(), [0.5, 0.5])
    assert found.point.x == pytest.approx([-0.125, -0.125]) and (found.length, trials) == (1, 1)


@pytest.mark.parametrize("wall", [np.inf, 4.0])
def test_a_step_that_overshoots_or_fails_is_shortened(wall):
    found, direction, _ = searched(*hyperbola(wall), [3.0, 3.0])
    assert found.length < 0.2 and np.abs(found.point.x).max() < 3
    assert found.point.x == pytest.approx(3 + found.length * direction.x)


def test_a_step_along_a_curved_boundary_is_corrected_and_stays_inside():
    start = (1 - 1e-4) * np.array([np.cos(0.3), np.sin(0.3)])
    linear = lambda x: -x[0], lambda x: np.array([-1.0, 0.0]), lambda x: np.zeros((2, 2))
    found, direction, _ = searched(*linear, start, [DISC], nu=1e-2)
    assert np.linalg.norm(start + found.length * direction.x) > 1 > np.linalg.norm(found.point.x)
    assert abs(found.point.x[1]) < 0.3 * start[1]


def test_a_linearisation_stays_true_while_another_is_in_use():
    oracle = oracle_of(*hyperbola(), np.zeros(2))
    first, second = (
        Linearisation.of_objective(oracle, oracle.point(oracle.values(np.full(2, x))))
        for x in (0.0, 1.0)
    )
    for here, curvature in [(first, 1.0), (second, 2**-1.5), (first, 1.0)]:
        assert here.hessian(np.ones(2))[0] == pytest.approx(curvature)
