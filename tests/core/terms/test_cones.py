"""Norms and balls of the control on Newton's central path, and norms of ``L x``."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from cases import elliptic
from firedrake import *
from firedrake.adjoint import *
from scipy.sparse.linalg import aslinearoperator
from support import (
    Membrane,
    affine,
    both,
    cone_program,
    flat,
    least_squares,
    mass,
    smooth_methods,
    solved,
)

from firedrake_ipprox import (
    GroupL2Norm,
    L1Norm,
    L2Ball,
    L2Norm,
    StateConstraint,
    TotalVariation,
    scipy_method,
)


@pytest.mark.parametrize("term", [L2Ball(1.0), L2Norm(0.005), GroupL2Norm(0.005)], ids=repr)
def test_a_cone_costs_about_as_much_as_an_entrywise_term(term):
    plain, result = (elliptic("id1", 16).solve(regularizer=each) for each in (L1Norm(0.005), term))
    assert result.success and result.evaluations["hessian"] <= 3 * plain.evaluations["hessian"]


@both
@smooth_methods
def test_groups_vanish_exactly_under_a_state_constraint(method):
    def model(problem, u):
        return problem.state(u[0] + problem.x[0] * u[1])

    problem = Membrane()
    u = Function(VectorFunctionSpace(problem.mesh, "DG", 0))
    y = model(problem, u)
    rf = ReducedFunctional(assemble(0.5 * (y - problem.target) ** 2 * dx), Control(u))
    cap = StateConstraint(y, upper=0.9)
    result = solved(rf, method, constraints=cap, regularizer=GroupL2Norm(0.05))
    whole = problem.serial()
    S = affine(lambda u: flat(model(whole, u)), VectorFunctionSpace(whole.mesh, "DG", 0))[0]
    quadratic = least_squares(S, -flat(whole.target), mass(whole.V), 0.0)
    optimum = cone_program(quadratic, [(0.05 / 32 * np.eye(64), 0, 2)], [(S, 0.9)])
    assert result.objective == pytest.approx(optimum, rel=3e-6)
    assert u.comm.allreduce(np.all(result.control.dat.data_ro == 0, axis=1).sum()) > 16


@both
@pytest.mark.parametrize("weight, norm", [(0.5, 2.0), (2.0, 0.0)])
def test_newton_on_a_flat_functional(weight, norm):
    u = Function(Membrane().U)
    rf = ReducedFunctional(assemble(-u * dx), Control(u))
    result = solved(rf, "newton", regularizer=L2Ball(2) + L2Norm(weight))
    assert flat(result.control) == pytest.approx(norm, rel=1e-5, abs=0)
    assert result.objective == pytest.approx((weight - 1) * norm, rel=1e-10)


@smooth_methods
@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("size", [1, 2])
def test_a_matrix_through_scipy(method, kind, size):
    rng = np.random.default_rng(size)
    data, L = np.repeat([0, 1, 0.3], 7) + 0.1 * rng.normal(size=21), np.diff(np.eye(21), axis=0)
    term = L1Norm(0.2, of=kind(L)) if size == 1 else GroupL2Norm(0.2, of=kind(L), shape=2)
    result = scipy.optimize.minimize(
        lambda x: (0.5 * np.sum((x - data) ** 2), x - data),
        np.zeros(21),
        jac=True,
        hessp=lambda x, p: p,
        method=scipy_method,
        bounds=[(None, 0.9)] * 21,
        options={"regularizer": term, "method": method},
    )
    quadratic = np.eye(21), -data, 0.5 * data @ data
    optimum = cone_program(quadratic, [(0.2 * L, 0, size)], [(np.eye(21), 0.9)])
    assert result.success and result.fun == pytest.approx(optimum, rel=3e-6)
    pull = result.x - data + 0.2 * L.T @ result.duals[0]
    assert np.linalg.norm(pull[result.x < 0.9]) <= result.tolerance.stationarity


@pytest.mark.parametrize(
    "term, error, message",
    [
        (TotalVariation(), TypeError, "with a matrix L"),
        (L1Norm(of=np.eye(3)), ValueError, "3 columns"),
    ],
)
def test_bad_matrices_are_named(term, error, message):
    with pytest.raises(error, match=message):
        scipy.optimize.minimize(np.sum, [0, 0], method=scipy_method, options={"regularizer": term})
