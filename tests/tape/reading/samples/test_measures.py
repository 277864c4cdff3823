"""``sample_mean``, ``cvar`` and ``worst_case``: their values, their minima and their misuse."""

import numpy as np
import pyadjoint
import pytest
import samples
from firedrake import *
from firedrake.adjoint import *
from sample_support import Dense, Rods
from support import both, matches, solved, untaped

from firedrake_ipprox import (
    BarrierReducedFunctional,
    InfeasibleError,
    L1Norm,
    ReplayError,
    ScriptFunctional,
    StateConstraint,
    cvar,
    maximize,
    minimize,
    sample_mean,
    worst_case,
)

WEIGHTS = [1.0, 3.0, 0.0, 2.0, 0.5, 1.5]
#: Among six samples, the mean of a smaller tail than a sixth is the largest.
WORST = (0.9, None)


@pytest.mark.parametrize("seed", range(5))
def test_cvar_is_the_least_of_rockafellar_and_uryasevs_function(seed):
    random = np.random.default_rng(seed)
    values, weights = (
        random.integers(-4, 5, 9).astype(float),
        random.integers(0, 4, 9) + np.eye(9)[0],
    )
    for level in 0.0, random.random(), 0.5, 0.999:
        excess = np.maximum(values - values[:, None], 0) @ weights / weights.sum()
        assert cvar(values, level, weights) == pytest.approx(min(values + excess / (1 - level)))
    assert sample_mean(iter(values), weights) == pytest.approx(np.average(values, weights=weights))
    assert worst_case(values) == values.max()


@pytest.mark.parametrize("measure", [sample_mean, lambda v: cvar(v, 0.6, WEIGHTS), worst_case])
def test_pyadjoint_replays_and_differentiates_a_measure(measure):
    rods = Rods(6)
    rf = rods.reduced(measure(rods.misfits()) ** 2)
    x = SpatialCoordinate(rods.V.mesh())[0]
    u, h = untaped(rods.V, 1 + x), untaped(rods.V, 0.1 * cos(3 * x))
    with stop_annotating():
        assert rf(u) == pytest.approx(measure(rods.misfits(u)) ** 2, rel=1e-12)
    rates = pyadjoint.taylor_to_dict(rf, u, h)
    assert min(rates["R1"]["Rate"]) > 1.9 and min(rates["R2"]["Rate"]) > 2.9


@both
@pytest.mark.parametrize("method", ["newton", "lbfgs"])
def test_a_sum_of_all_three_measures_is_minimised_exactly(method):
    rods = Rods(6)
    v, dense = rods.misfits(), Dense(rods)
    J = 2 * cvar(v, 0.5, WEIGHTS) + (worst_case(v) + sample_mean(v)) / 4 + rods.cost()
    result = solved(rf := rods.reduced(J), method, bounds=(0, 2))

    def objective(u, tail, worst):
        return 2 * tail + (worst + dense.misfits(u).mean()) / 4 + dense.cost(u)

    assert matches(result, dense.minimum(objective, None, (0, 2), [(0.5, WEIGHTS), WORST]))
    assert isinstance(result.control, Function) and result.method == method
    assert rf(result.control) == pytest.approx(result.objective, rel=1e-12)


@both
@pytest.mark.parametrize(
    "measure, tail",
    [(sample_mean, (0, None)), (lambda v: cvar(v, 0.6), (0.6, None)), (worst_case, WORST)],
)
def test_a_bound_on_a_measure_holds_from_an_infeasible_start(measure, tail):
    rods, seen = Rods(6), []
    dense = Dense(rods)
    bound = 1.3 * dense.minimum(lambda u, risk: risk, tails=[tail])
    limit = StateConstraint(measure(rods.misfits()), upper=bound)
    rf = rods.reduced(rods.cost())
    result = solved(rf, constraints=limit, callback=lambda r: seen.append(r.states[0]))

    def least(bound):
        return dense.minimum(lambda u, _: dense.cost(u), lambda u, r: bound - r, tails=[tail])

    assert matches(result, least(bound)) and max(seen) < bound
    price = (least(0.999 * bound) - least(1.001 * bound)) / (0.002 * bound)
    assert result.multipliers[0] == pytest.approx(price, rel=1e-2)
    with stop_annotating():
        assert measure(rods.misfits(result.control)) == pytest.approx(result.states[0], rel=1e-10)
    again = solved(rf, constraints=limit, warm_start=result)
    assert matches(again, least(bound)) and again.inner_iterations <= result.inner_iterations


def test_a_bound_that_no_control_meets_is_reported():
    u = AdjFloat(3.0)
    limit = StateConstraint(worst_case([(u - 1) ** 2, (u + 1) ** 2]), upper=0.75)
    with pytest.raises(InfeasibleError, match="violates its upper bound 0.75 by 0.25"):
        minimize(ReducedFunctional(u * u, Control(u)), constraints=limit, options={"disp": False})


def test_a_script_may_return_measures_and_be_maximised():
    rods = Rods(6)

    def script(u):
        v = rods.misfits(u)
        return -cvar(v, 0.5) - rods.cost(u), StateConstraint(worst_case(v) / 2, upper=0.1)

    result = maximize(ScriptFunctional(script, rods.u), options={"disp": False}, full_output=True)
    dense, tails = Dense(rods), [(0.5, None), WORST]
    least = dense.minimum(lambda u, a, b: a + dense.cost(u), lambda u, a, b: 0.2 - b, tails=tails)
    assert result.success and result.checked == "script"
    assert -result.objective == pytest.approx(least, rel=1e-5)


def test_the_known_answers():
    result = samples.Tail(16, 100).solve()
    assert result.objective == pytest.approx(0.0421841, abs=1e-7) and result.inner_iterations <= 30
    case = samples.Exact(16, 100)
    assert case.error(case.solve().control) < 0.01


def test_samples_that_cross_the_threshold_cost_few_steps():
    """Without a reset of their slacks, it takes 12."""
    result = samples.COUNTED["CVaR at 0.95"]()
    assert result.success and result.inner_iterations <= 11


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: sample_mean([]), "values of sample_mean is empty"),
        (lambda: worst_case([]), "values of worst_case is empty"),
        (lambda: cvar([1.0], 1), r"level of cvar must be in \[0, 1\)"),
        (lambda: cvar([1.0], -0.1), "level of cvar"),
        (lambda: cvar([1.0], np.nan), "level of cvar"),
        (lambda: cvar([1.0, 2.0], 0.5, [2, -1]), "weights of cvar must be finite and not negative"),
        (lambda: sample_mean([1.0, 2.0], [0, 0]), "All weights of sample_mean are zero"),
        (lambda: sample_mean([1.0, 2.0], [1]), "1 weights for 2 values"),
        (lambda: sample_mean(1.0), "must be a list"),
        (lambda: sample_mean([Constant(1.0)]), "assemble"),
        (lambda: sample_mean([1.0], ensemble=COMM_WORLD), "must be a Firedrake Ensemble"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_uses_that_need_not_be_convex_are_refused_by_name():
    rods = Rods(3)
    values, cost = rods.misfits(), rods.cost()
    tail, worst = cvar(values, 0.5), worst_case(values)
    refused = [
        ("cvar is maximised", cost - tail, {}),
        ("cvar is bounded from below", cost, {"constraints": StateConstraint(tail, lower=0.1)}),
        (
            "worst_case is bounded from below",
            cost,
            {"constraints": StateConstraint(-worst, upper=0)},
        ),
        ("cvar has a lower bound", cost, {"constraints": StateConstraint(tail, 0.1, 0.2)}),
        ("cvar enters the objective through a product", tail * cost, {}),
        ("worst_case enters the objective", worst**2, {}),
        ("cvar enters a regularizer", cost, {"regularizer": L1Norm(1, of=tail)}),
        ("cvar and worst_case do not have", tail, {"method": "proxgrad"}),
    ]
    for message, J, arguments in refused:
        with pytest.raises(ValueError, match=message):
            minimize(rods.reduced(J), **arguments)
    assert solved(rods.reduced(tail + cost)).objective < float(tail)


def test_samples_and_weights_that_would_not_follow_the_control_are_refused():
    rods = Rods(3)
    values, cost = rods.misfits(), rods.cost()
    with pytest.raises(ReplayError, match="values of sample_mean are plain numbers"):
        minimize(rods.reduced(sample_mean(2 * np.array(values)) + cost))
    with pytest.raises(ReplayError, match="weights of cvar depend on the control"):
        minimize(rods.reduced(cvar(values, 0.5, values) + cost))
    fixed = [assemble(kappa * dx) for kappa in rods.kappas]
    J = sample_mean(values, fixed) / sample_mean(np.array([1.0, 3.0])) + cost
    dense = Dense(rods)
    least = dense.minimum(
        lambda u: rods.all @ dense.misfits(u) / (2 * sum(rods.all)) + dense.cost(u)
    )
    assert matches(solved(rods.reduced(J)), least)


def test_a_barrier_functional_has_the_true_value_of_a_measure():
    rods = Rods(3)
    tail = cvar(rods.misfits(), 0.5)
    barred = BarrierReducedFunctional(rods.reduced(tail), StateConstraint(tail, upper=1), nu=0.1)
    u = untaped(rods.V, Constant(1))
    with stop_annotating():
        value = cvar(rods.misfits(u), 0.5)
    assert barred(u) == pytest.approx(value - 0.1 * np.log(1 - value))
