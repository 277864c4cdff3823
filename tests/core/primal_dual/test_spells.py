"""The cheaper models of the Hessian, on a quadratic with the bounds and budget of a design."""

from types import SimpleNamespace

import numpy as np
from array_support import begun, oracle_of

from firedrake_ipprox.core.linear.affine_scaling import MovingAsymptotes
from firedrake_ipprox.core.linear.hessians import ExactHessian, LimitedMemoryHessian
from firedrake_ipprox.core.primal_dual.correctors import correct
from firedrake_ipprox.interface.array_problem import ArrayConstraint

SIZE = 50
BUDGET = ArrayConstraint(np.sum, -np.inf, SIZE, np.ones_like, lambda x, m: np.zeros((SIZE, SIZE)))


def iteration_of(name, nu=None):
    """From the middle of the bounds. The first entry is pulled far beyond them, and no other."""
    x, target = np.full(SIZE, 0.5), np.r_[-10.0, np.full(SIZE - 1, 0.3)]
    value, gradient = lambda x: np.sum((x - target) ** 2) / 2, lambda x: x - target
    oracle = oracle_of(value, gradient, lambda x: np.eye(SIZE), x, [BUDGET], (0.0, 1.0))
    return begun(oracle, x, name, nu)


def after(choice, objectives, shifted=False, fraction=1.0):
    """The kind of model after steps that reach these objectives."""
    for objective in objectives:
        found = SimpleNamespace(point=SimpleNamespace(objective=objective), fraction=fraction)
        choice.review(found, shifted)
    return type(choice.model)


def test_the_asymptotes_then_lbfgs_then_newtons_steps_each_go_on_while_they_gain():
    choice = iteration_of("auto").hessians
    assert after(choice, [9.0] * 14, shifted=True) is ExactHessian
    assert after(choice, [9.0], shifted=True) is MovingAsymptotes
    assert after(choice, np.linspace(9, 5, 30)) is MovingAsymptotes
    assert after(choice, [5.0] * 10) is LimitedMemoryHessian
    assert after(choice, np.linspace(5, 4.99, 30)) is LimitedMemoryHessian
    assert after(choice, [4.99] * 10) is ExactHessian
    assert after(choice, [4.99] * 15, shifted=True) is LimitedMemoryHessian


def test_poor_asymptotes_end_the_spells_for_good():
    choice = iteration_of("auto").hessians
    assert after(choice, [9.0] * 15, shifted=True) is MovingAsymptotes
    assert after(choice, [8.0], fraction=0.05) is ExactHessian
    assert after(choice, [8.0] * 30, shifted=True) is ExactHessian


def test_one_entry_does_not_cut_a_quasi_newton_step_short():
    """The first direction would take it twenty times as far as its bound."""
    iteration = iteration_of("lbfgs", nu=0.1)
    system, terms = iteration.system, iteration.terms
    errors = system.update(iteration.here, iteration.hessians.model)._replace(residual=0.0)
    assert terms.longest(system.solve(terms.targets(terms.nu), 1e-10)).primal < 0.06
    solves = dict(system.oracle.counts, linear=0)
    search = correct(system, errors, terms.nu, None)
    assert terms.longest(search.direction).primal > 0.7 and search.slope < 0
    assert dict(system.oracle.counts, linear=0) == solves
