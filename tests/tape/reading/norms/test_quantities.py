"""Norms of taped quantities, against Clarabel on dense matrices."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from support import (
    Membrane,
    affine,
    both,
    cone_program,
    flat,
    mass,
    smooth_methods,
    solved,
    untaped,
)

from firedrake_ipprox import (
    GroupL2Norm,
    L1Norm,
    L2Ball,
    Regularizer,
    SquaredL2Norm,
    StateConstraint,
    TotalVariation,
    minimize,
)


def agrees(result, optimum):
    return result.objective == pytest.approx(optimum, rel=3e-6)


def gradients(V):
    """The matrix of the gradient on each cell, times its area."""
    test = TestFunction(VectorFunctionSpace(V.mesh(), "DG", 0))
    return affine(lambda f: flat(assemble(inner(grad(f), test) * dx)), V)[0]


@both
@smooth_methods
@pytest.mark.parametrize("model", ["assembled", "tape"])
def test_a_misfit_that_is_all_in_the_regularizer(method, model):
    problem = Membrane()
    u = Function(problem.U)
    misfit = L1Norm(of=problem.state(u) - problem.target)
    rf = ReducedFunctional(assemble(0.05 * u**2 * dx), Control(u))
    result = solved(rf, method, {"model": model}, regularizer=misfit)
    whole = problem.serial()
    S, M = whole.quadratic()[1], mass(whole.V)
    lumped = np.diag(M.sum(axis=0))
    norm = lumped @ S, -lumped @ flat(whole.target), 1
    assert agrees(result, cone_program((0.1 * M, 0 * M[0], 0.0), [norm]))
    error = flat(problem.state(result.control)) - flat(problem.target)
    apart = np.abs(error) > 1e-2
    assert flat(result.duals[0])[apart] == pytest.approx(np.sign(error[apart]), abs=1e-3)


@both
@pytest.mark.parametrize("interpolated", [True, False])
def test_an_outlier_among_sensors_is_ignored(interpolated):
    problem = Membrane()
    places = np.random.default_rng(0).random((15, 2))
    points = VertexOnlyMesh(problem.mesh, [*places, [0.5, 0.5]])
    P, x = FunctionSpace(points, "DG", 0), SpatialCoordinate(points)
    data = untaped(P, 0.7 + conditional(abs(x[0] - 0.5) + abs(x[1] - 0.5) < 1e-9, 50, 0))
    u = Function(FunctionSpace(problem.mesh, "R", 0))
    y = problem.state(u)
    misfit = L1Norm(of=assemble(interpolate(y, P)) - data) if interpolated else L1Norm(of=y - data)
    result = solved(ReducedFunctional(assemble(1e-9 * u**2 * dx), Control(u)), regularizer=misfit)
    assert float(result.control) == pytest.approx(0.7, abs=1e-4)
    assert result.objective == pytest.approx(50, rel=1e-5)


@both
@smooth_methods
def test_a_sum_of_everything(method):
    problem = Membrane()
    rf, y, u = problem.tape()
    terms = TotalVariation(0.004) + GroupL2Norm(0.01, of=grad(y)) + L1Norm(0.02, of=y - u)
    terms += L1Norm(0.03) + SquaredL2Norm(0.1) + L2Ball(0.5)
    cap = StateConstraint(y, upper=0.6)
    result = solved(rf, method, regularizer=terms, bounds=(0, None), constraints=cap)
    whole = problem.serial()
    ((hessian, linear, constant), S), G = whole.quadratic(), gradients(whole.V)
    W, unit = np.diag(mass(whole.V).sum(axis=0)), np.eye(len(S))
    norms = [
        (0.004 * G, 0, 2),
        (0.01 * G @ S, 0, 2),
        (0.02 * W @ (S - unit), 0, 1),
        (0.03 * W, 0, 1),
    ]
    quadratic, limits = (hessian + 0.1 * W, linear, constant), [(S, 0.6), (-unit, 0)]
    assert agrees(result, cone_program(quadratic, norms, limits, (W**0.5, 0.5)))
    assert len(result.duals) == 3


class OwnL1(Regularizer):
    separable = True

    def value(self, u, nodes):
        return 0.03 * nodes.integral(np.abs(u))

    def prox(self, v, step, nodes):
        return v - np.clip(v, -0.03 * step, 0.03 * step)


@smooth_methods
def test_with_a_prox_of_the_users(method):
    problem = Membrane()
    result = solved(problem.tape()[0], method, regularizer=OwnL1() + TotalVariation(0.004))
    norms = [(0.004 * gradients(problem.V), 0, 2), (0.03 * np.diag(mass(problem.V).sum(0)), 0, 1)]
    assert agrees(result, cone_program(problem.quadratic()[0], norms))


@both
@pytest.mark.parametrize("family", ["R", "DG"])
def test_a_time_loop_with_few_switches(family):
    """y' = u in every cell, with data and a weight that the loop changes."""
    mesh, steps = UnitIntervalMesh(2), 8
    V, U = FunctionSpace(mesh, "DG", 0), FunctionSpace(mesh, family, 0)
    y, old, datum, weight = Function(V), Function(V), Function(V), Constant(0.0)
    data, weights = np.array([1, 2, 9, 4, 3, 2, 1, 0.0]), np.linspace(1, 2, steps)
    controls, terms, J = [Function(U) for _ in range(steps)], [], 0.0
    for k, u in enumerate(controls):
        old.assign(y)
        datum.assign(data[k])
        weight.assign(weights[k])
        solve((y - old - u) * TestFunction(V) * dx == 0, y)
        terms += [L1Norm(weight, of=y - datum)] + [L1Norm(0.9, of=u - controls[k - 1])] * (k > 0)
        J += assemble(0.005 * u**2 * dx)
    result = solved(ReducedFunctional(J, [*map(Control, controls)]), regularizer=sum(terms))
    unit = np.eye(steps)
    norms = [
        (weights[:, None] * np.tri(steps), -weights * data, 1),
        (0.9 * np.diff(unit, axis=0), 0, 1),
    ]
    assert agrees(result, cone_program((0.01 * unit, np.zeros(steps), 0.0), norms))
    assert [assemble(u * dx) for u in result.control] == pytest.approx([1] * 4 + [-1] * 4, abs=1e-3)


def test_scalars_and_nonlinear_quantities():
    a, b = AdjFloat(3.0), AdjFloat(1.0)
    rf = ReducedFunctional((a - 1) ** 2 + (b - 1) ** 2, [Control(a), Control(b)])
    result = solved(rf, regularizer=L1Norm(2, of=a * a + b * b - 1))
    assert result.control == pytest.approx([0.5**0.5] * 2, abs=1e-5)
    assert result.duals == pytest.approx([(2**0.5 - 1) / 2], abs=1e-4)


def test_bad_input_is_named():
    problem = Membrane()
    rf, y, u = problem.tape()
    with pytest.raises(TypeError, match="never taped"):
        L1Norm(of=1.0)
    with pytest.raises(ValueError, match="needs of="):
        L1Norm(space=problem.V)
    with pytest.raises(TypeError, match="only scipy_method"):
        minimize(rf, regularizer=L1Norm(of=np.eye(3)))
    for term, message in [
        (L1Norm(of=untaped(problem.V, y)), r"regularizer L1Norm\(of=...\) was never taped"),
        (L1Norm(Constant(-1), of=y), "is negative"),
        (L1Norm(y, of=u), "weight of regularizer L1Norm.* depends on the control"),
    ]:
        with pytest.raises(ValueError, match=message):
            minimize(rf, regularizer=term)
