"""Samples whose matrices are equal share one factorisation, however the script writes them."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from sample_support import Dense, Rods
from support import both, matches, solved, untaped

from firedrake_ipprox import ScriptFunctional, sample_mean
from firedrake_ipprox.tape.evaluation.nodes import batches
from firedrake_ipprox.tape.evaluation.solvers.direct import DirectSolver

SHOTS = 4
#: From the control and its space, the coefficient of one shot.
COEFFICIENTS = {
    "in the form": lambda m, V: 1 + m**2,
    "interpolated anew": lambda m, V: Function(V).interpolate(1 + m**2),
    "assigned anew": lambda m, V: Function(V).assign(2 * m),
    "projected anew": lambda m, V: project(1 + m**2, V),
    "with new data of equal values": lambda m, V: untaped(V, Constant(2)) + m**2,
    "with a new Constant": lambda m, V: Constant(2) + m**2,
}


@pytest.fixture
def factorised(monkeypatch):
    """The solver of each factorisation of a state's matrix."""
    solvers, original = [], DirectSolver._factorise

    def counting(solver, matrix):
        solvers.extend([solver] * bool(solver.jacobian.options.get("bcs")))
        original(solver, matrix)

    monkeypatch.setattr(DirectSolver, "_factorise", counting)
    return solvers


def inversion(coefficient, source):
    V = FunctionSpace(UnitIntervalMesh(8), "CG", 1)
    x, w, v = SpatialCoordinate(V.mesh())[0], TrialFunction(V), TestFunction(V)

    def script(m):
        misfits = []
        for shot in range(SHOTS):
            a, y = coefficient(m, V) * w.dx(0) * v.dx(0) * dx, Function(V)
            solve(a == source(shot, x) * v * dx, y, DirichletBC(V, 0, "on_boundary"))
            misfits.append(assemble((y - 0.1 * x * (1 - x)) ** 2 * dx))
        return sample_mean(misfits) + assemble(1e-5 * (m - 1) ** 2 * dx)

    return ScriptFunctional(script, untaped(V, Constant(1)))


@both
@pytest.mark.parametrize("coefficient", COEFFICIENTS)
def test_each_control_has_one_factorisation(factorised, coefficient):
    script = inversion(COEFFICIENTS[coefficient], lambda shot, x: 1 + Constant(shot) * x)
    result = solved(script, bounds=(0.1, 9))
    assert len(set(factorised)) == 1 and len(factorised) <= result.evaluations["state"] + 5


def test_sources_that_are_other_forms_share_it_too(factorised):
    script = inversion(COEFFICIENTS["in the form"], lambda shot, x: Constant(1) + x**shot)
    result = solved(script, bounds=(0.1, 9))
    assert len(set(factorised)) == 1 and result.checked == "script"


def test_a_constant_may_be_assigned_an_array_for_each_sample():
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    u, y, v, xi = Function(V), Function(V), TestFunction(V), Constant([0.0, 0.0])
    draws, values = np.array([[1.0, 2.0], [2.0, 1.0], [4.0, 3.0]]), []
    for draw in draws:
        xi.assign(draw)
        solve((xi[0] * y - u) * v * dx == 0, y)
        values.append(assemble((y - xi[1]) ** 2 * dx))
    result = solved(ReducedFunctional(sample_mean(values), Control(u)))
    best = np.sum(draws[:, 1] / draws[:, 0]) / np.sum(draws[:, 0] ** -2)
    assert result.control.dat.data_ro == pytest.approx(best) and not result.notes


@pytest.fixture
def unbatched(monkeypatch):
    monkeypatch.setattr(batches, "_ROWS", 0)


def test_other_samples_have_matrices_of_their_own_with_a_copied_pattern(factorised, unbatched):
    rods = Rods(20)
    result = solved(rods.reduced(sample_mean(rods.misfits()) + rods.cost()))
    matrices = {solver.matrix for solver in factorised}
    assert len({matrix.mat.handle for matrix in matrices}) == 20
    assert sum(matrix.tensor is not None for matrix in matrices) < 10
    dense = Dense(rods)
    assert matches(result, dense.minimum(lambda u: dense.misfits(u).mean() + dense.cost(u)))


def test_other_samples_keep_only_the_factors_that_fit(factorised):
    """Each takes about a third of a megabyte."""
    rods = Rods(40, cells=500)
    rf = rods.reduced(sample_mean(rods.misfits()) + rods.cost())
    small = solved(rf, options={"memory": 6})
    assert 2 < sum(getattr(solver, "count", 1) for solver in set(factorised)) <= 18
    assert small.objective == pytest.approx(solved(rf).objective, rel=1e-9)
