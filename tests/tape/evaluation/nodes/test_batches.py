"""Small linear samples are solved in batches, with the values and derivatives of the script."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from sample_support import Dense, Rods
from support import matches, solved, untaped

from firedrake_ipprox import BarrierReducedFunctional, StateConstraint, cvar, sample_mean
from firedrake_ipprox.core.problem.protocol import EvaluationError
from firedrake_ipprox.tape.evaluation.nodes import batches
from firedrake_ipprox.tape.evaluation.solvers.blocks import BlockSolver, _needed
from firedrake_ipprox.tape.evaluation.solvers.direct import DirectSolver

#: From the sample's coefficient, the control, and the trial and test functions: the two sides of
#: the equation, and the value at the left end.
EQUATIONS = {
    "source": lambda k, u, w, v: (k * w.dx(0) * v.dx(0), u * v * dx, 0),
    "source times the data": lambda k, u, w, v: (k * w.dx(0) * v.dx(0), k * u**2 * v * dx, k),
    "coefficient": lambda k, u, w, v: ((k + u**2) * w.dx(0) * v.dx(0), v * dx, 1),
    "drift": lambda k, u, w, v: (w.dx(0) * (v.dx(0) + k * u * v), u * v * dx, 0),
    "indefinite": lambda k, u, w, v: (w.dx(0) * v.dx(0) - (5 + k) * w * v, u * v * dx, 0),
    "boundary value": lambda k, u, w, v: (k * (w.dx(0) * v.dx(0)) + w * v, v * dx, u),
    "load": lambda k, u, w, v: (k * u * w.dx(0) * v.dx(0), assemble(v * dx), 0),
}


@pytest.fixture
def factorised(monkeypatch):
    """How many samples each factorisation of a state's matrix was for. A batch has up to six."""
    counts, original = [], DirectSolver._factorise

    def counting(solver, matrix):
        counts.append(getattr(solver, "count", 1))
        original(solver, matrix)

    monkeypatch.setattr(DirectSolver, "_factorise", counting)
    monkeypatch.setattr(batches, "_ROWS", 6 * 7)
    return counts


@pytest.fixture
def entries(monkeypatch):
    """How many a block has, each time that a batch's matrix is made."""
    counts, original = [], BlockSolver._lay_out

    def counting(solver, stored, *pattern):
        counts.append(len(stored))
        original(solver, stored, *pattern)

    monkeypatch.setattr(BlockSolver, "_lay_out", counting)
    return counts


def sampled(equation):
    """The control's space, and a script with ten samples, of which one has a linear misfit."""
    V = FunctionSpace(UnitIntervalMesh(6), "CG", 1)
    x, kappa, y = SpatialCoordinate(V.mesh())[0], Function(V), Function(V)
    draws = [untaped(V, 1 + Constant(0.3 * k) * x) for k in range(10)]

    def script(u):
        a, L, end = equation(kappa, u, TrialFunction(V), TestFunction(V))
        J = 0.0
        for k, draw in enumerate(draws):
            kappa.assign(draw)
            solve(a * dx == L, y, DirichletBC(V, end, 1))
            J += (1 + k) * assemble(y * x * dx if k == 3 else (y - x) ** 2 * dx)
        return J

    return V, x, script


def modelled(script, start):
    functional = BarrierReducedFunctional(ReducedFunctional(script(start), Control(start)), [])
    pause_annotation()
    return functional


def leanness(functional):
    """What the solves tell the estimates of work about their back-solves."""
    return {node.is_lean for node in functional._problem.solves}


@pytest.mark.parametrize("name", EQUATIONS)
def test_values_and_derivatives_are_the_scripts(factorised, name):
    V, x, script = sampled(EQUATIONS[name])
    functional, step = modelled(script, untaped(V, 1 + x)), 1e-3
    at, along = untaped(V, 2 - x**2), untaped(V, cos(3 * x))
    low, middle, high = (script(untaped(V, at + Constant(t) * along)) for t in (-step, 0, step))
    assert functional(at) == pytest.approx(middle, rel=1e-11)
    slope, bend = (assemble(d(along)) for d in (functional.derivative(), functional.hessian(along)))
    assert slope == pytest.approx((high - low) / (2 * step), rel=1e-5)
    assert bend == pytest.approx((high - 2 * middle + low) / step**2, rel=1e-4)
    assert factorised[-2:] in ([6, 4], [4, 6]) and leanness(functional) == {True}


def test_samples_may_be_saddle_points_on_a_mixed_space(factorised, entries, monkeypatch):
    monkeypatch.setattr(batches, "_ROWS", 1000)
    V = FunctionSpace(mesh := UnitSquareMesh(2, 2), "CG", 1)
    W, xi = VectorFunctionSpace(mesh, "CG", 2) * V, Constant(1.0)
    (w, p), (v, q), y = TrialFunctions(W), TestFunctions(W), Function(W)
    a = (xi * inner(grad(w), grad(v)) + p * div(v) + q * div(w)) * dx

    def script(u):
        J = 0.0
        for k in range(8):
            xi.assign(1.0 + k)
            solve(a == u * v[1] * dx, y, DirichletBC(W.sub(0), 0, 1))
            J += assemble(inner(y, y) * dx)
        return J

    x = SpatialCoordinate(mesh)
    functional, at = modelled(script, untaped(V, x[0])), untaped(V, 1 + x[0] * x[1])
    value = script(at)
    assert functional(at) == pytest.approx(value, rel=1e-10)
    assert assemble(functional.derivative()(at)) == pytest.approx(2 * value, rel=1e-9)
    assert factorised[-1] == 8 and leanness(functional) == {False}  # it takes MUMPS
    assert entries == [assemble(a, mat_type="aij").petscmat.getInfo()["nz_used"]]


def test_a_batch_stores_an_entry_from_when_a_sample_has_it(entries, monkeypatch):
    V, xi, rate = FunctionSpace(UnitSquareMesh(4, 4), "CG", 1), Constant(1.0), Constant(0.0)
    u, y, w, v = Function(V), Function(V), TrialFunction(V), TestFunction(V)
    a, bc = (xi * inner(grad(w), grad(v)) + rate * w * v) * dx, DirichletBC(V, 0, "on_boundary")
    solver, misfits = LinearVariationalSolver(LinearVariationalProblem(a, u * v * dx, y, bc)), []
    for k in range(100):
        xi.assign(1 + k / 100)
        rate.assign(50.0 * (k == 40))  # one has a reaction, and is drawn late
        solver.solve()
        misfits.append(assemble((y - 1) ** 2 * dx))
    rf = ReducedFunctional(sample_mean(misfits) + assemble(1e-3 * u**2 * dx), Control(u))
    result = solved(rf)
    # The diagonal, and the 12 edges along the axes between inner nodes; then the 4 other edges.
    assert entries == [25 + 2 * 12, 25 + 2 * 16]
    monkeypatch.setattr(batches, "_ROWS", 0)
    assert result.objective == pytest.approx(solved(rf).objective, rel=1e-10)


def test_a_batch_keeps_the_mirror_image_of_each_entry():
    rows, columns = np.divmod(np.arange(9), 3)
    assert [*_needed(rows, columns, np.array([[1, 0, 1e-17, 0, 1, 0, 0, 0, 1]]))] == [0, 2, 4, 6, 8]


def test_a_batch_recovers_from_a_control_at_which_a_sample_fails(factorised):
    V, x, script = sampled(lambda k, u, w, v: (sqrt(u - k) * w.dx(0) * v.dx(0), v * dx, 0))
    functional, at = modelled(script, untaped(V, 5 + x)), untaped(V, 4 + x)
    with pytest.raises(EvaluationError, match="NaN"):
        functional(untaped(V, Constant(3)))
    assert functional(at) == pytest.approx(script(at), rel=1e-11) and factorised[-1] > 1


def test_a_subsample_shares_the_factors_of_the_whole(factorised):
    rods = Rods(100)
    result = solved(rods.reduced(sample_mean(rods.misfits()) + rods.cost()))
    dense = Dense(rods)
    assert matches(result, dense.minimum(lambda u: dense.misfits(u).mean() + dense.cost(u)))
    # Each growth of the subsample fills one batch that it has had a part of.
    assert min(factorised) == 4 and 100 < sum(factorised) <= 100 + 3 * 6


def test_a_risk_measure_has_one_factorisation_for_each_batch(factorised):
    rods = Rods(12)
    result = solved(rods.reduced(cvar(rods.misfits(), 0.7) + rods.cost()))
    dense = Dense(rods)
    optimum = dense.minimum(lambda u, tail: tail + dense.cost(u), tails=[(0.7, None)])
    assert matches(result, optimum) and factorised == [6, 6]


def test_a_kkt_solver_gets_each_samples_own_matrix(factorised):
    rods, caps = Rods(12), []
    misfits = rods.misfits(after_solve=lambda y: caps.append(StateConstraint(y, upper=0.5)))
    rf = rods.reduced(sample_mean(misfits) + rods.cost())
    result = solved(rf, constraints=caps, options={"preconditioner": "factorisation"})
    dense = Dense(rods)
    optimum = dense.minimum(
        lambda u: dense.misfits(u).mean() + dense.cost(u), lambda u: 0.5 - dense.S @ u
    )
    assert matches(result, optimum) and factorised == [6, 6, *np.ones(12)]
