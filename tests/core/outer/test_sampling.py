"""Steps on a subsample must end at the minimum of the whole mean."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from sample_support import Dense, Rods
from support import both, largest, matches, solved

from firedrake_ipprox import L1Norm, NotConvergedError, StateConstraint, minimize, sample_mean
from firedrake_ipprox.core.linear.krylov import Krylov
from firedrake_ipprox.tape.evaluation.forms.templates import Compiled

COUNT = 80
#: A sample that is not among the first to be drawn with the default seed.
RARE = 3


def taped(weights=None, **keywords):
    rods = Rods(COUNT)
    return rods, rods.reduced(sample_mean(rods.misfits(**keywords), weights) + rods.cost())


def least(rods, weights=None, slack=None, bounds=(None, None)):
    dense = Dense(rods)
    return dense.minimum(
        lambda u: np.average(dense.misfits(u), weights=weights) + dense.cost(u),
        slack and (lambda u: slack(dense.S @ u)),
        bounds,
    )


def whole_objective(rods, result):
    with stop_annotating():
        return np.mean(rods.misfits(result.control)) + rods.cost(result.control)


def sweeps(result):
    counts = result.evaluations
    return counts["state"] + counts["adjoint"] + 2 * counts["hessian"]


@both
def test_every_method_samples_and_certifies_the_whole(method):
    rods, rf = taped()
    result = solved(rf, method, bounds=(0, 2))
    assert matches(result, least(rods, bounds=(0, 2)))
    assert result.objective == pytest.approx(whole_objective(rods, result), rel=1e-12)
    assert 0 < result.evaluations["samples"] < COUNT * sweeps(result)


def test_runs_repeat_for_a_seed_and_an_option_turns_sampling_off():
    def run(**options):
        with set_working_tape(Tape()):
            return solved(taped()[1], options=options)

    first, again, other, plain = run(), run(), run(seed=1), run(sampling=False)
    assert first.history == again.history and first.history[1] != other.history[1]
    assert other.objective == pytest.approx(plain.objective, rel=1e-9)
    assert "samples" not in plain.evaluations


def test_a_heavy_sample_and_weightless_ones_count_as_given():
    weights = np.r_[500.0, np.zeros(10), np.linspace(0.1, 3, COUNT - 11)]
    rods, rf = taped(weights)
    assert matches(solved(rf), least(rods, weights))


def test_an_outlier_that_no_subsample_has_is_not_missed():
    rods = Rods(COUNT)
    values = rods.misfits()
    factors = np.where(np.arange(COUNT) == rods.all.argmin(), 1e4, 1.0)
    rf = rods.reduced(sample_mean([f * v for f, v in zip(factors.tolist(), values, strict=True)]))
    dense = Dense(rods)
    optimum = dense.minimum(lambda u: factors @ dense.misfits(u) / COUNT, bounds=(0, 2))
    assert matches(solved(rf, bounds=(0, 2)), optimum)


def test_constraints_hold_for_every_sample_at_every_iterate():
    """The most sensitive samples have a cap, and the others may be left out."""
    caps, peaks = [], []
    rods, rf = taped(after_solve=lambda y: caps.append(StateConstraint(y, upper=0.9)))
    capped = np.argsort(rods.all)[:3]
    dense = Dense(rods)
    result = solved(
        rf,
        constraints=[caps[k] for k in capped],
        callback=lambda r: peaks.append((dense.S[capped] @ r.control.dat.data_ro).max()),
    )
    assert matches(result, least(rods, slack=lambda y: 0.9 - y[capped]))
    assert 0.899 < max(peaks) < 0.9 and largest(result.states[0]) < 0.9
    assert 0 < result.evaluations["samples"] < COUNT * sweeps(result)


def test_a_run_that_ends_early_reports_the_whole_objective(tmp_path):
    rods, rf = taped()
    arguments = {"bounds": (0, 2), "checkpoint": tmp_path / "run.h5"}
    with pytest.raises(NotConvergedError) as stop:
        minimize(rf, "lbfgs", options={"maxiter": 0, "disp": False}, **arguments)
    result = stop.value.result
    assert result.objective == pytest.approx(whole_objective(rods, result), rel=1e-12)
    result = minimize(rf, callback=lambda r: True, full_output=True, **arguments)
    assert result.objective == pytest.approx(whole_objective(rods, result), rel=1e-12)
    assert matches(solved(rf, **arguments), least(rods, bounds=(0, 2)))


def test_active_set_steps_get_the_image_of_a_solution_without_an_action(monkeypatch):
    images, original = [], Krylov.image

    def compared(solver, dx):
        before = solver.oracle.counts["hessian"]
        image = original(solver, dx)
        assert solver.oracle.counts["hessian"] == before
        exact = solver.matrix.action(dx)[0]
        assert image == pytest.approx(exact, abs=1e-9 * np.abs(exact).max())
        images.append(exact[~solver.free])
        return image

    monkeypatch.setattr(Krylov, "image", compared)
    solved(taped()[1], bounds=(0, 1), regularizer=L1Norm(1e-2))
    assert np.hstack(images).any()


def test_samples_that_join_later_take_their_misfits_from_an_expansion(monkeypatch):
    (rods, rf), forms, original = taped(), [], Compiled._assembled

    def counting(compiled, arrays):
        forms.append(compiled.rank)
        return original(compiled, arrays)

    monkeypatch.setattr(Compiled, "_assembled", counting)
    result = solved(rf, bounds=(0, 0.2), options={"check": False})
    assert result.objective == pytest.approx(whole_objective(rods, result), rel=1e-12)
    # Each is assembled once to compare it with the tape.
    assert forms.count(0) < 1.5 * COUNT


def test_a_small_budget_changes_nothing_but_the_work():
    rods, rf = taped()
    assert matches(solved(rf, options={"memory": 0.02}), least(rods))


def test_a_sample_that_shows_no_variance_does_not_jam_the_run():
    """All drawn samples are equal, so nu is small by the time that the others are seen."""
    counts = []
    for sampling in False, True:
        set_working_tape(Tape())
        rods = Rods(COUNT, cells=60)
        for k, kappa in enumerate(rods.kappas):
            kappa.dat.data[:] = 1e-3 if k == RARE else 1.0
        rf = rods.reduced(sample_mean(rods.misfits()) + 1e-5 * rods.cost())
        slope = StateConstraint(rods.u.dx(0), -300, 300)
        counts.append(solved(rf, options={"sampling": sampling}, bounds=(0, 9), constraints=slope))
    assert matches(counts[1], counts[0].objective)
    assert counts[1].inner_iterations <= 3 * counts[0].inner_iterations


@pytest.mark.parametrize("trouble", ["has no minimum", "the model has failed"])
def test_a_subsample_that_leads_astray_gives_way_to_all(trouble):
    """Only one sample, which is not drawn, keeps the control from growing."""
    V = FunctionSpace(UnitIntervalMesh(2), "DG", 0)
    u, y, v, values = Function(V), Function(V), TestFunction(V), []
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem((y - u) * v * dx, y))
    usual, rare = (-y, y**2) if trouble == "has no minimum" else ((y - 5) ** 2, -ln(1 - y))
    for k in range(COUNT):
        solver.solve()
        values.append(assemble((rare if k == RARE else usual) * dx))
    result = solved(ReducedFunctional(sample_mean(values), Control(u)))
    best = 39.5 if trouble == "has no minimum" else 3 - np.sqrt(4 + 1 / 158)
    assert result.control.dat.data_ro == pytest.approx(best, rel=1e-5)
    assert any(trouble in note for note in result.notes)
