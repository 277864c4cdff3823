"""The rules for nu, fed with errors of our choosing."""

import numpy as np
import pytest

from firedrake_ipprox import LogKernel
from firedrake_ipprox.core.options import Options
from firedrake_ipprox.core.primal_dual.barrier_rule import (
    Adaptive,
    Monotone,
    Safeguarded,
    Scheduled,
)
from firedrake_ipprox.core.primal_dual.newton_system import Errors
from firedrake_ipprox.core.problem.barrier import Barrier
from firedrake_ipprox.core.problem.protocol import Sides
from firedrake_ipprox.core.problem.ranks import Ranks
from firedrake_ipprox.core.terms.collection import Terms
from firedrake_ipprox.core.terms.inequalities import Inequalities


def centred(nu):
    """One inequality, on its central path."""
    barrier = Barrier.between(Ranks(), LogKernel(), [(np.zeros(1), np.full(1, np.inf), np.ones(1))])
    return Terms([Inequalities(barrier, 1.0, np.zeros(1))], Sides(np.ones(1), np.ones(1)), nu)


def errors(residual=0.0, gap=1.0, objective=0.0):
    return Errors(residual, 1e-12, 1.0, gap, 0.0, objective)


def step(rule, found, predicted):
    return rule.choose(found, predicted if rule.wants_predictor(found) else None)


@pytest.mark.parametrize("predicted, nu", [(0.5, 0.125), (0.2, 0.008), (0.0, 1e-3), (3.0, 1.0)])
def test_mehrotras_rule(predicted, nu):
    rule = Adaptive(lambda: True, None)
    assert step(rule, errors(), predicted) == pytest.approx(nu)


def test_the_adaptive_rule_waits_for_the_dual_residual():
    rule = Adaptive(lambda: True, None)
    assert step(rule, errors(residual=20), 0.0) == pytest.approx(0.1)


@pytest.mark.parametrize("exact, nu", [(True, 1e-3), (False, 0.3)])
def test_a_falling_objective_holds_nu_up_unless_the_model_is_exact(exact, nu):
    rule = Adaptive(lambda: exact, None)
    step(rule, errors(objective=5.0), 0.0)
    assert step(rule, errors(objective=4.0), 0.0) == pytest.approx(nu)


def test_the_monotone_rule_lowers_nu_only_at_an_epsilon_stationary_point():
    rule = Monotone(centred(1.0), Options(nu_decrease=0.5, epsilon_initial=0.1))
    chosen = [step(rule, errors(residual), None) for residual in (0.0, 0.11, 0.09, 0.06, 0.04)]
    assert chosen == [1.0, 1.0, 0.5, 1.0, 0.5]


def test_the_safeguard_raises_nu_while_the_error_does_not_fall():
    terms, said = centred(1e-7), []
    adaptive, monotone = Adaptive(lambda: True, None), Monotone(terms, Options())
    rule = Safeguarded(adaptive, monotone, said.append)
    chosen = [step(rule, errors(1.0 + k, 1e-7, -0.1 * k), 0.0) for k in range(8)]
    assert max(chosen[:6]) <= 1e-7 and chosen[6:] == pytest.approx([0.06, 0.06])
    assert len(said) == 1 and "monotone" in said[0]
    assert rule.wants_predictor(errors(0.5, 1e-7)) and "adaptive" in said[1]


def test_a_state_constraint_is_held_once_it_meets_the_tolerance():
    terms = centred(1e-3)
    terms.hold(1e-4)
    assert not terms.all_held and terms.parameters(0.0) == pytest.approx([5e-5])
    terms.hold(2e-3)
    assert terms.all_held and terms.parameters(0.0) == [1e-3] and terms.parameters(1.0) == [1.0]


def test_a_schedule_is_followed_until_the_state_constraints_are_held():
    terms = centred(1e-3)
    rule = Scheduled(terms, Options(nu_decrease=0.9), Adaptive(lambda: True, None))
    assert [step(rule, errors(gap=1e-3), 5e-4) for _ in range(2)] == pytest.approx([1e-3, 9e-4])
    terms.hold(2e-3)
    assert step(rule, errors(gap=1e-3), 5e-4) == pytest.approx(1e-3 / 8)
