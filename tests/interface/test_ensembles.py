"""Samples that are spread over the members of an ensemble give what one rank gives."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from sample_support import Dense, Rods
from support import matches, solved, untaped

from firedrake_ipprox import (
    CheckpointError,
    L1Norm,
    ScriptFunctional,
    StartError,
    StateConstraint,
    TotalVariation,
    cvar,
    minimize,
    sample_mean,
    worst_case,
)

pytestmark = pytest.mark.parallel(2)


@pytest.fixture
def ensemble():
    return Ensemble(COMM_WORLD, 1)


def all_on(member, ensemble):
    return slice(None if ensemble.ensemble_rank == member else 0)


def capped(rods, level=0.9):
    """The mean, and a cap on each state."""
    caps = []
    values = rods.misfits(after_solve=lambda y: caps.append(StateConstraint(y, upper=level)))
    return rods.reduced(sample_mean(values, ensemble=rods.ensemble) + rods.cost()), caps


@pytest.mark.parametrize("idle", [None, 0, 1])
@pytest.mark.parametrize("preconditioner", ["control", "factorisation"])
def test_all_measures_with_a_member_that_may_have_no_samples(ensemble, idle, preconditioner):
    rods = Rods(5, ensemble, share=None if idle is None else all_on(1 - idle, ensemble))
    v, weights, dense = rods.misfits(), 1.0 + np.arange(5), Dense(rods)
    mean = sample_mean(v, ensemble=ensemble)
    J = cvar(v, 0.5, weights[rods.own], ensemble=ensemble) + mean**2 + rods.cost()
    tails = [(0.5, weights), (0.9, None)]
    bound = 1.03 * dense.minimum(lambda u, worst: worst, tails=tails[1:])
    limits = [StateConstraint(worst_case(v, ensemble=ensemble), upper=bound)]
    limits.append(StateConstraint(mean, upper=1))
    result = solved(
        rods.reduced(J), "newton", {"preconditioner": preconditioner}, constraints=limits
    )
    least = dense.minimum(
        lambda u, tail, worst: tail + dense.misfits(u).mean() ** 2 + dense.cost(u),
        lambda u, tail, worst: bound - worst,
        tails=tails,
    )
    assert matches(result, least) and result.multipliers[0] > 0.01
    assert bool(result.evaluations["factorisations"]) == (preconditioner == "factorisation")
    assert len(set(COMM_WORLD.allgather(result.control.dat.data_ro.tobytes()))) == 1


@pytest.mark.parametrize("idle", [None, 0])
@pytest.mark.parametrize("preconditioner", ["control", "factorisation", "feedback", "multigrid"])
def test_each_preconditioner_is_as_good_as_on_one_rank(ensemble, preconditioner, idle):
    options, share = (
        {"preconditioner": preconditioner},
        None if idle is None else all_on(1, ensemble),
    )
    rf, caps = capped(Rods(3, ensemble, cells=80, share=share))
    result = solved(rf, options=options, constraints=caps)
    with set_working_tape(Tape()):
        rf, caps = capped(Rods(3, cells=80, comm=COMM_SELF))
        alone = solved(rf, options=options, constraints=caps)
    assert matches(result, alone.objective) and not result.notes
    assert result.evaluations["linear"] <= 1.25 * alone.evaluations["linear"]


def test_total_variation_takes_the_steps_of_one_rank(ensemble):
    results = []
    for rods in Rods(4, ensemble, cells=40), Rods(4, cells=40, comm=COMM_SELF):
        with set_working_tape(Tape()):
            rf = rods.reduced(sample_mean(rods.misfits(), ensemble=rods.ensemble))
            results.append(solved(rf, regularizer=TotalVariation(1e-3)))
    assert matches(results[0], results[1].objective)
    assert results[0].evaluations["linear"] <= 1.25 * results[1].evaluations["linear"]


@pytest.mark.every_method
def test_members_draw_from_their_own_samples(ensemble, method):
    rods = Rods(80, ensemble, share=slice(60) if ensemble.ensemble_rank else slice(60, None))
    rf, dense = (
        rods.reduced(sample_mean(rods.misfits(), ensemble=ensemble) + rods.cost()),
        Dense(rods),
    )
    result = solved(rf, method)
    assert matches(result, dense.minimum(lambda u: dense.misfits(u).mean() + dense.cost(u)))
    assert result.evaluations["samples"] > 0
    assert rf(result.control) == pytest.approx(result.objective, rel=1e-12)


def test_a_script_is_run_again_on_all_members(ensemble):
    rods = Rods(4, ensemble, share=all_on(1, ensemble))
    script = ScriptFunctional(
        lambda u: cvar(rods.misfits(u), 0.5, ensemble=ensemble) + rods.cost(u), rods.u
    )
    result, dense = solved(script), Dense(rods)
    assert matches(result, dense.minimum(lambda u, tail: tail + dense.cost(u), tails=[(0.5, None)]))
    assert result.checked == "script"
    u, h = untaped(rods.V, Constant(1)), untaped(rods.V, 0.1 * SpatialCoordinate(rods.V.mesh())[0])
    assert taylor_test(script, u, h) > 1.9


@pytest.mark.parametrize("members", [(2, 1), (1, 2)])
def test_a_checkpoint_resumes_on_another_number_of_members(members, shared_path):
    def posed(count, level=0.9):
        set_working_tape(Tape())
        rods = Rods(3, Ensemble(COMM_WORLD, 2 // count))
        rf, caps = capped(rods, level)
        caps.append(StateConstraint(rods.u.dx(0), upper=50))  # on every member
        return rf, {"constraints": caps, "checkpoint": shared_path / "run.h5"}, Dense(rods)

    rf, arguments, dense = posed(members[0])
    least = dense.minimum(
        lambda u: dense.misfits(u).mean() + dense.cost(u), lambda u: 0.9 - dense.S @ u
    )
    first = minimize(rf, callback=lambda r: r.inner_iterations == 3, full_output=True, **arguments)
    rf, arguments, _ = posed(members[1], level=0.95)
    with pytest.raises(CheckpointError, match="bounds do not match"):
        minimize(rf, **arguments)
    rf, arguments, _ = posed(members[1])
    result = solved(rf, **arguments)
    assert matches(result, least) and result.history[:3] == first.history[:3]


def test_a_member_that_fails_at_trial_points_only_shortens_the_step(ensemble):
    u = Function(FunctionSpace(UnitIntervalMesh(2, comm=ensemble.comm), "DG", 0))
    own = -0.1 * ln(1 - u) if ensemble.ensemble_rank else (u - 5) ** 2
    rf = ReducedFunctional(sample_mean([assemble(own * dx)], ensemble=ensemble), Control(u))
    result = solved(rf)
    assert result.control.dat.data_ro == pytest.approx(3 - np.sqrt(4.05), rel=1e-5)
    assert result.evaluations["failed"] > 0
    with pytest.raises(StartError):
        minimize(rf, bounds=(2, 3))


@pytest.mark.parametrize("fault", ["raises", "does not converge"])
def test_a_script_that_fails_on_one_member_stops_all(ensemble, fault):
    rods = Rods(2, ensemble)

    def script(u):
        if ensemble.ensemble_rank:
            raise (KeyError if fault == "raises" else ConvergenceError)("no such shot")
        return sample_mean(rods.misfits(u), ensemble=ensemble)

    def later(u):
        failing = u.dat.data_ro.any()
        return script(u) if failing else sample_mean(rods.misfits(u), ensemble=ensemble)

    result = minimize(ScriptFunctional(later, rods.u), options={"disp": False}, full_output=True)
    assert result.status == "mismatch" and "no such shot" in result.message


def test_what_one_member_gets_wrong_is_raised_on_all(ensemble):
    k, rods = ensemble.ensemble_rank, Rods(2, ensemble)
    values = rods.misfits()
    with pytest.raises(ValueError, match="not negative"):
        sample_mean(values, [1 - 2 * k], ensemble=ensemble)
    with pytest.raises(ValueError, match="is empty"):
        worst_case([], ensemble=ensemble)
    with pytest.raises(ValueError, match="same calls"):
        cvar(values, 0.5 + 0.1 * k, ensemble=ensemble)
    mean, worst = sample_mean(values, ensemble=ensemble), worst_case(values, ensemble=ensemble)
    with pytest.raises(ValueError, match="different objectives"):
        minimize(rods.reduced(mean + k * values[0]))
    with pytest.raises(ValueError, match="same measures"):
        minimize(rods.reduced(mean), constraints=[StateConstraint(worst, upper=1)] * k)
    for arguments in {"bounds": (0, 5 + k)}, {"regularizer": L1Norm(1 + k)}:
        with pytest.raises(ValueError, match="different bounds or regularizers"):
            minimize(rods.reduced(mean), **arguments)
    settings = {"tol": 1e-6, "method": "lbfgs", "checkpoint": "run.h5", "options": {"maxiter": 1}}
    for name, value in settings.items():
        with pytest.raises(ValueError, match=f"ranks differ in {name}"):
            minimize(rods.reduced(mean), **{name: value} if k else {})
    with pytest.raises(NotImplementedError, match="this member's samples alone"):
        minimize(rods.reduced(mean), "L-BFGS-B")
    (rf := rods.reduced(mean))(untaped(rods.V, Constant(k)))
    with pytest.raises(ValueError, match="different controls"):
        minimize(rf)


def test_one_member_alone_may_watch_the_run_and_stop_it(ensemble):
    k, rods = ensemble.ensemble_rank, Rods(80, ensemble)
    rf = rods.reduced(sample_mean(rods.misfits(), ensemble=ensemble) + rods.cost())
    callback = (lambda result: result.inner_iterations == 1) if k else None
    options = {"disp": k == 0, "seed": k}
    result = minimize(rf, callback=callback, options=options, full_output=True)
    assert result.status == "stopped" and result.inner_iterations == 1
    assert minimize(rf, options=options, full_output=True).success


def test_a_gather_functional_has_newton_steps(ensemble):
    with set_working_tape(Tape()):
        a, b = AdjFloat(1.0), AdjFloat(1.0)
        gather = ReducedFunctional(a * b + a**2, [Control(a), Control(b)])
    rods = Rods(2, ensemble)
    J, dense = rods.misfits()[0] + rods.cost(), Dense(rods)
    rf = EnsembleReducedFunctional(J, Control(rods.u), ensemble, gather_functional=gather)
    result = solved(rf)

    def objective(u):
        first, second = dense.misfits(u) + dense.cost(u)
        return first * second + first**2

    assert result.method == "newton" and not result.notes and result.inner_iterations <= 10
    assert matches(result, dense.minimum(objective))
