import numpy as np
import pyadjoint
import pytest
from firedrake import *
from firedrake.adjoint import *
from pyadjoint.reduced_functional import AbstractReducedFunctional
from support import (
    ALPHA,
    Membrane,
    affine,
    both,
    capped,
    flat,
    largest,
    least_squares,
    mass,
    matches,
    slsqp,
    smallest,
    smooth_methods,
    solved,
    total,
    untaped,
)

from firedrake_ipprox import Box, L1Norm, SquaredL2Norm, StateConstraint, minimize


def field_and_level(problem, level, riesz_map=None, **keywords):
    """A DG0 source plus ``level`` times x; the level is a Real or an AdjFloat."""
    u, R = Function(problem.U), FunctionSpace(problem.mesh, "R", 0)
    control = Function(R, val=0.1) if level == "real" else AdjFloat(0.1)
    controls = [Control(u), Control(control)]
    factor = (
        control
        if level == "real"
        else Function(R if level == "float" else problem.V).assign(control)
    )
    y = problem.state(u + factor * problem.x[1])
    return ReducedFunctional(problem.cost(y, u), controls, **keywords), y


def field_and_level_optimum(problem, lower, upper):
    whole = problem.serial()
    with stop_annotating():
        S = np.column_stack([whole.quadratic()[1], flat(whole.state(whole.x[1]))])
        quadratic = least_squares(
            S, -flat(whole.target), mass(whole.V), np.pad(ALPHA * mass(whole.U), (0, 1))
        )
    sizes = [whole.U.dim(), 1]
    return slsqp(
        *quadratic, lambda z: 0.9 - S @ z, (np.repeat(lower, sizes), np.repeat(upper, sizes))
    )


@both
@pytest.mark.parametrize("level", ["real", "float", "float spread"])
@pytest.mark.sampled(3, method="proxgrad")
def test_a_field_and_a_scalar(level, method):
    problem = Membrane(n=2, control=("DG", 0))
    rf, y = field_and_level(problem, level)
    result = solved(
        rf, method, bounds=[[-0.2, None], [0.8, 0.7]], constraints=StateConstraint(y, upper=0.9)
    )
    optimum, z = field_and_level_optimum(problem, [-0.2, -np.inf], [0.8, 0.7])
    assert matches(result, optimum)
    assert result.model == "assembled"
    assert float(result.control[1]) == pytest.approx(z[-1], abs=1e-3)
    assert type(result.control[1]) is (Function if level == "real" else AdjFloat)


@both
def test_frozen_controls_are_not_moved_by_bounds_or_prox(method):
    problem = Membrane(n=2, control=("DG", 0))
    rf, y = field_and_level(problem, "real", derivative_components=(0,))
    result = solved(
        rf,
        method,
        bounds=[(-0.2, 0.8), Box(0.5, 0.7)],
        regularizer=[None, L1Norm(5.0)],
        constraints=StateConstraint(y, upper=0.9),
    )
    assert float(result.control[1]) == 0.1
    assert matches(result, field_and_level_optimum(problem, [-0.2, 0.1], [0.8, 0.1])[0])


@both
def test_floats_alone(method):
    a, b = AdjFloat(0.0), AdjFloat(3.0)
    rf = ReducedFunctional((a - 2) ** 2 + (b - 2) ** 2, [Control(a), Control(b)])
    result = solved(rf, method, constraints=StateConstraint(a * a + b * b, upper=2))
    assert result.control == pytest.approx([1, 1], abs=1e-4)
    assert result.multipliers == pytest.approx([1], abs=1e-3)


@both
@pytest.mark.parametrize(
    "layout",
    [
        lambda p: (0.2, 0.9),
        lambda p: [[0.2], [0.9]],
        lambda p: [(0.2, 0.9)],
        lambda p: (Constant(0.2), untaped(p.U, Constant(0.9))),
        lambda p: Box(Function(FunctionSpace(p.mesh, "R", 0), val=0.2), AdjFloat(0.9)),
        lambda p: np.array([0.2, 0.9]),
    ],
)
def test_layouts_of_bounds(layout):
    problem = Membrane()
    assert matches(
        solved(problem.tape()[0], bounds=layout(problem)), problem.optimum(bounds=(0.2, 0.9))
    )


def test_two_by_two_bounds_are_read_as_pyadjoint_does_unless_they_cannot_be():
    a, b = AdjFloat(0.0), AdjFloat(0.0)
    rf = ReducedFunctional((a - 9) ** 2 + (b + 9) ** 2, [Control(a), Control(b)])
    assert solved(rf, bounds=[[0, 1], [2, 3]]).control == [2, 1]
    assert solved(rf, bounds=[(0, 5), (-2, 3)]).control == [5, -2]
    with pytest.warns(UserWarning, match="Box"):
        assert solved(rf, bounds=[(0, 1), (2, 3)]).control == [2, 1]


@both
@smooth_methods
def test_infinite_and_equal_bounds_in_one_function(method):
    def bounds(problem):
        lower, upper = Function(problem.U), Function(problem.U)
        left = problem.mesh.coordinates.dat.data_ro[:, 0] < 0.3
        lower.dat.data[:], upper.dat.data[:] = (
            np.where(left, 0.4, -np.inf),
            np.where(left, 0.4, np.inf),
        )
        return lower, upper

    problem = Membrane()
    rf, y, _ = problem.tape()
    result = solved(rf, method, bounds=bounds(problem), constraints=StateConstraint(y, upper=0.7))
    assert matches(result, problem.optimum(capped(0.7), tuple(map(flat, bounds(problem.serial())))))


@both
@pytest.mark.parametrize("space", ["vector", "mixed"])
@pytest.mark.sampled(2, method="proxgrad")
def test_vector_and_mixed_controls(space, method):
    def build(problem):
        U = VectorFunctionSpace(problem.mesh, "CG", 1)
        if space == "mixed":
            U = problem.V * FunctionSpace(problem.mesh, "DG", 0)
        return U, lambda u: problem.state(u[0] + problem.x[0] * u[1])

    problem, whole = Membrane(n=2), Membrane(COMM_SELF, n=2)
    U, state = build(problem)
    u = Function(U)
    y = state(u)
    rf = ReducedFunctional(problem.cost(y, u), Control(u))
    result = solved(
        rf, method, bounds=([0, -0.1], [0.8, None]), constraints=StateConstraint(y, upper=0.7)
    )
    U, state = build(whole)
    S, _ = affine(lambda u: flat(state(u)), U)
    first = np.arange(U.dim()) % 2 == 0 if space == "vector" else np.arange(U.dim()) < 9
    bounds = np.where(first, 0, -0.1), np.where(first, 0.8, np.inf)
    quadratic = least_squares(S, -flat(whole.target), mass(whole.V), ALPHA * mass(U))
    assert matches(result, slsqp(*quadratic, lambda z: 0.7 - S @ z, bounds)[0])


def boundary_state(problem, u, kind):
    y, V = Function(problem.V), problem.V
    F, bcs = problem.residual(y, Constant(1.0)), [DirichletBC(V, u, (1, 3)), DirichletBC(V, 0.2, 2)]
    if kind == "neumann":
        solve(F - u * TestFunction(V) * ds((1, 3)) == 0, y)
    elif kind == "dirichlet":
        solve(F == 0, y, bcs)
    else:
        NonlinearVariationalSolver(NonlinearVariationalProblem(F, y, bcs)).solve()
    return y


@both
@pytest.mark.parametrize("kind", ["dirichlet", "dirichlet solver", "neumann"])
@pytest.mark.sampled(3, method="proxgrad")
def test_boundary_controls_leave_other_dofs_alone(kind, method):
    problem, whole = Membrane(), Membrane(COMM_SELF)
    u = untaped(problem.U, Constant(0.125))
    y = boundary_state(problem, u, kind)
    J = assemble(0.5 * (y - problem.target) ** 2 * dx + 0.5 * ALPHA * u**2 * ds((1, 3)))
    result = solved(
        ReducedFunctional(J, Control(u)),
        method,
        bounds=(-1, None),
        constraints=StateConstraint(y, upper=0.8),
    )
    S, offset = affine(lambda u: flat(boundary_state(whole, u, kind)), whole.U)
    quadratic = least_squares(
        S, offset - flat(whole.target), mass(whole.V), ALPHA * mass(whole.U, ds((1, 3)))
    )
    assert matches(result, slsqp(*quadratic, lambda z: 0.8 - S @ z - offset, (-1, np.inf))[0])
    assert result.model == "assembled"
    inside = problem.mesh.coordinates.dat.data_ro.min(axis=1) > 0
    assert result.control.dat.data_ro[inside] == pytest.approx(0.125, abs=1e-12)
    assert (smallest(u), largest(u)) == (0.125, 0.125)


@both
def test_a_scalar_dirichlet_control_and_a_boundary_regularizer(method):
    problem = Membrane()
    level = Function(FunctionSpace(problem.mesh, "R", 0), val=0.0)
    y = Function(problem.V)
    solve(problem.residual(y, y) == 0, y, DirichletBC(problem.V, level, "on_boundary"))
    rf = ReducedFunctional(assemble(0.5 * (y - 1) ** 2 * dx), Control(level))
    result = solved(rf, method, regularizer=SquaredL2Norm(1.0, measure=ds))
    assert float(result.control) == pytest.approx(1 / 5, rel=1e-4)


def loaded(problem):
    f, y = Cofunction(problem.V.dual(), name="load"), Function(problem.V)
    solve(lhs(problem.residual(TrialFunction(problem.V), Constant(0.0))) == f, y)
    return ReducedFunctional(assemble(0.5 * (y - problem.target) ** 2 * dx), Control(f)), y


@both
@smooth_methods
def test_a_cofunction_is_regularized_as_its_density(method, shared_path):
    """The load with the lumped density u is that of u under a rule with the nodes as points."""
    problem, terms = Membrane(n=3), SquaredL2Norm(ALPHA) + L1Norm(0.05)
    u, y = Function(problem.V), Function(problem.V)
    lumped = u * TestFunction(problem.V) * dx(scheme="KMV", degree=1)
    solve(problem.residual(y, Constant(0.0)) - lumped == 0, y)
    rf = ReducedFunctional(problem.cost(y, u, alpha=0), Control(u))
    wanted = solved(
        rf, regularizer=terms, bounds=(0, None), constraints=StateConstraint(y, upper=0.7)
    )
    rf, y = loaded(problem)
    arguments = {
        "regularizer": terms,
        "bounds": (0, None),
        "constraints": StateConstraint(y, upper=0.7),
    }
    result = solved(rf, method, checkpoint=shared_path / "run.h5", **arguments)
    assert matches(result, wanted.objective)
    assert isinstance(result.control, Cofunction) and result.control.name() == "load"
    if method == "newton":
        assert "Resuming" in solved(rf, checkpoint=shared_path / "run.h5", **arguments).notes[0]
        finer = loaded(Membrane(n=6))[0]
        moved = minimize(finer, warm_start=result, options={"maxiter": 0}, full_output=True)
        assert total(moved.control) == pytest.approx(total(result.control))


@both
@pytest.mark.parametrize(
    "parameters",
    [
        {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 3},
        {"ksp_type": "cg", "pc_type": "jacobi", "ksp_atol": 1e-4},
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"mat_type": "matfree", "pc_type": "python", "pc_python_type": "firedrake.AssembledPC"},
    ],
    ids=["few iterations", "absolute", "one pass", "matrix-free"],
)
@pytest.mark.sampled(2, _nprocs=2)
def test_the_tolerance_holds_whatever_solves_the_riesz_map(parameters):
    problem = Membrane()
    rf = problem.tape(riesz_map=RieszMap(problem.U, "H1", solver_parameters=parameters))[0]
    result = solved(rf, "lbfgs", tol=1e-6)
    pause_annotation()
    rf(result.control)
    true = norm(rf.derivative().riesz_representation("H1"), "H1")
    assert result.metric == "RieszMap" and true == pytest.approx(result.stationarity, rel=1e-4)


class Forwarding(AbstractReducedFunctional):
    """A user's own functional, with first derivatives only."""

    def __init__(self, rf):
        self.rf = rf

    controls = property(lambda self: self.rf.controls)

    def __call__(self, values):
        return 2 * self.rf(values)

    def derivative(self, adj_input=1.0, apply_riesz=False):
        return self.rf.derivative(2 * adj_input, apply_riesz)

    def tlm(self, m_dot):
        raise NotImplementedError

    def hessian(self, m_dot, hessian_input=None, evaluate_tlm=True, apply_riesz=False):
        raise NotImplementedError


@both
@pytest.mark.parametrize("method, tol", [("auto", 1e-4), ("newton", 1e-3), ("proxgrad", 2e-2)])
def test_any_abstract_reduced_functional(method, tol):
    problem = Membrane(n=1)
    rf, y, _ = problem.tape()
    result = solved(Forwarding(rf), method, constraints=StateConstraint(y, upper=0.5), tol=tol)
    assert result.method == method.replace("auto", "lbfgs")
    assert result.objective == pytest.approx(2 * problem.optimum(capped(0.5)), abs=tol)


@both
@pytest.mark.parametrize("variant", ["shared", "separate", "gathered"])
def test_ensembles(variant, method):
    """Member k wants the constant state k + 1, and caps it at 1.25 + k / 2."""
    ensemble = Ensemble(COMM_WORLD, 1)
    k, size = ensemble.ensemble_comm.rank, ensemble.ensemble_comm.size
    gather = None
    if variant == "gathered":
        with set_working_tape(Tape()):
            terms = [AdjFloat(1.0) for _ in range(size)]
            gather = ReducedFunctional(
                sum(t * t for t in terms) + terms[0], [Control(t) for t in terms]
            )
    problem = Membrane(ensemble.comm, n=2)
    u = Function(problem.U)
    y = problem.state(u)
    J = assemble((y - Constant(k + 1)) ** 2 * dx)
    rf = EnsembleReducedFunctional(J, Control(u), ensemble, variant != "separate", gather)
    result = solved(rf, method, constraints=StateConstraint(y, upper=1.25 + k / 2))
    expected = min(k + 1, 1.75) if variant == "separate" else min((size + 1) / 2, 1.25)
    assert errornorm(Constant(expected), result.control) < 2e-2
    assert errornorm(Constant(expected), result.states[0]) < 2e-3


@pytest.mark.parametrize("scale", [1.0, 50.0])
def test_changing_the_import_keeps_the_minimiser(scale):
    def script(minimize):
        seen = []
        with set_working_tape(Tape()):
            u = minimize(
                Membrane().tape(riesz_map="l2")[0],
                bounds=(0.1, 1.0),
                tol=1e-10,
                scale=scale,
                callback=lambda xk: seen.append(np.linalg.norm(xk) + xk.copy()[0]),
                options={"maxiter": 200},
            )
        assert len(seen) > 1
        return u.dat.data_ro

    assert script(minimize) == pytest.approx(script(pyadjoint.minimize), abs=2e-3)
