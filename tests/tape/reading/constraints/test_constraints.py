import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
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

from firedrake_ipprox import InfeasibleError, StateConstraint, minimize

POINTS = [[0.3, 0.8], [0.55, 0.4], [0.9, 0.15]]


def nodal(problem, expression):
    return flat(untaped(problem.V, expression))


def integral_row(problem, space):
    return flat(assemble(TestFunction(space) * dx))


def at_points(problem, expression):
    """The matrix from a state to the values of ``expression(state)`` at POINTS."""
    cloud = FunctionSpace(VertexOnlyMesh(problem.mesh, POINTS), "DG", 0)
    return affine(lambda y: flat(untaped(cloud, expression(y))), problem.V)[0]


def slopes(problem):
    cells = FunctionSpace(problem.mesh, "DG", 0)
    return [affine(lambda y, k=k: flat(untaped(cells, y.dx(k))), problem.V)[0] for k in (0, 1)]


def cloud(problem):
    return FunctionSpace(VertexOnlyMesh(problem.mesh, POINTS), "DG", 0)


def bind(make, slack):
    """The reference for a slack that needs something precomputed by ``make(problem)``."""
    return lambda problem: (lambda made: lambda y, u: np.atleast_1d(slack(made, y, u)))(
        make(problem)
    )


def x_of(problem):
    return nodal(problem, problem.x[0])


#: The constraint for (problem, y, u), and its slack for the reference solver.
KINDS = {
    "upper": (lambda p, y, u: StateConstraint(y, upper=0.7), capped(0.7)),
    "two-sided, infeasible start": (
        lambda p, y, u: StateConstraint(y, 0.5, 0.8),
        lambda p: lambda y, u: np.r_[y - 0.5, 0.8 - y],
    ),
    "varying bound": (
        lambda p, y, u: StateConstraint(y, upper=0.4 + p.x[0]),
        bind(x_of, lambda x, y, u: 0.4 + x - y),
    ),
    "subdomain": (
        lambda p, y, u: StateConstraint(y, upper=0.6, measure=dx(7)),
        bind(x_of, lambda x, y, u: 0.6 - y[x < 0.501]),
    ),
    "boundary": (
        lambda p, y, u: StateConstraint(y, lower=0.6, measure=ds(2)),
        bind(x_of, lambda x, y, u: y[x > 0.999] - 0.6),
    ),
    "taped points": (
        lambda p, y, u: StateConstraint(assemble(interpolate(y, cloud(p))), upper=0.6),
        bind(lambda p: at_points(p, lambda y: y), lambda P, y, u: 0.6 - P @ y),
    ),
    "nonlinear at points": (
        lambda p, y, u: StateConstraint(y**2 + y.dx(0) ** 2, upper=0.5, space=cloud(p)),
        bind(
            lambda p: [at_points(p, lambda y: y), at_points(p, lambda y: y.dx(0))],
            lambda P, y, u: 0.5 - (P[0] @ y) ** 2 - (P[1] @ y) ** 2,
        ),
    ),
    "gradient": (
        lambda p, y, u: StateConstraint(inner(grad(y), grad(y)), upper=0.25),
        bind(slopes, lambda G, y, u: 0.25 - (G[0] @ y) ** 2 - (G[1] @ y) ** 2),
    ),
    "mixed control and state": (
        lambda p, y, u: StateConstraint(y + u, upper=1.5),
        lambda p: lambda y, u: 1.5 - y - u,
    ),
    "volume": (
        lambda p, y, u: StateConstraint(assemble(u * dx), upper=0.3),
        bind(lambda p: integral_row(p, p.U), lambda w, y, u: 0.3 - w @ u),
    ),
    "compliance": (
        lambda p, y, u: StateConstraint(
            ReducedFunctional(assemble(u * y * dx), Control(u), scale=2), upper=0.4
        ),
        bind(lambda p: mass(p.V), lambda M, y, u: 0.2 - u @ M @ y),
    ),
    "a state the functional ignores": (
        lambda p, y, u: StateConstraint(p.state(y), upper=0.5),
        bind(lambda p: p.quadratic()[1], lambda S, y, u: 0.5 - S @ y),
    ),
    "UFLInequalityConstraint": (
        lambda p, y, u: UFLInequalityConstraint((0.2 - u**2) * dx, Control(u)),
        bind(lambda p: mass(p.U), lambda M, y, u: 0.2 - u @ M @ u),
    ),
}


@both
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.sampled(4, method="proxgrad")
def test_against_slsqp(kind, method):
    (build, slack), problem = KINDS[kind], Membrane()
    optimum = Membrane().optimum(slack)
    assert optimum > 1.01 * Membrane().optimum()
    rf, y, u = problem.tape()
    result = solved(rf, method, constraints=build(problem, y, u))
    assert matches(result, optimum)
    assert result.model == "assembled"
    assert method != "newton" or result.inner_iterations <= 25


@both
@pytest.mark.parametrize("kind", ["gradient", "taped points", "compliance"])
def test_on_the_tape_alone(kind):
    (build, slack), problem = KINDS[kind], Membrane(n=2)
    rf, y, u = problem.tape()
    result = solved(rf, constraints=build(problem, y, u), options={"model": "tape"}, tol=1e-4)
    assert (result.method, result.model) == ("newton", "tape")
    assert matches(result, problem.optimum(slack))


@both
@pytest.mark.parametrize("method", ["newton", "lbfgs"])
@pytest.mark.every_method
def test_multiplier_is_the_signed_sensitivity_of_the_optimum(method):
    problem = Membrane()
    rf, y, u = problem.tape()
    constraints = [StateConstraint(y, upper=0.7), StateConstraint(assemble(u * dx), lower=0.66)]
    result = solved(rf, method, constraints=constraints, tol=1e-7)

    def optimum(cap, volume):
        return problem.optimum(
            bind(lambda p: integral_row(p, p.U), lambda w, y, u: np.r_[cap - y, w @ u - volume])
        )

    pointwise, scalar = result.multipliers
    assert isinstance(pointwise, Cofunction) and smallest(pointwise) > 0
    assert total(pointwise) == pytest.approx(
        (optimum(0.6999, 0.66) - optimum(0.7001, 0.66)) / 2e-4, rel=1e-3
    )
    assert scalar == pytest.approx((optimum(0.7, 0.6599) - optimum(0.7, 0.6601)) / 2e-4, rel=1e-3)
    assert scalar < 0
    assert errornorm(problem.state(result.control), result.states[0]) < 1e-10


@both
def test_nodes_that_the_control_cannot_move_do_not_block(method):
    problem = Membrane(clamped=True)
    problem.target = untaped(problem.V, problem.x[0] - 0.55)
    rf, y, _ = problem.tape()
    result = solved(rf, method, constraints=StateConstraint(y, lower=0))
    whole = problem.serial()
    whole.target = untaped(whole.V, whole.x[0] - 0.55)
    quadratic, S = whole.quadratic()
    assert matches(result, slsqp(*quadratic, lambda u: S @ u)[0])
    assert smallest(result.states[0]) == 0


@both
@pytest.mark.every_method
def test_infeasible_error_says_which_where_and_by_how_much(method):
    problem = Membrane()
    rf, y, _ = problem.tape()
    floor = untaped(problem.V, conditional(problem.x[0] + problem.x[1] > 1.99, 1.5, -1))
    constraints = [StateConstraint(y, upper=9), StateConstraint(y, lower=floor, name="corner")]
    with pytest.raises(
        InfeasibleError, match=r"constraint 1 \(corner\).* by 0.5 at x = \(1, 1\)"
    ) as caught:
        minimize(rf, method, bounds=(0, 1), constraints=constraints, options={"disp": False})
    assert not caught.value.result.success
    assert smallest(caught.value.result.control) == pytest.approx(1)


@both
def test_a_dirichlet_value_beyond_the_bound_is_infeasible():
    rf, y, _ = Membrane(clamped=True).tape()
    with pytest.raises(InfeasibleError, match="lower bound 0.1 by 0.1"):
        minimize(rf, constraints=StateConstraint(y, lower=0.1), options={"disp": False})


@both
@smooth_methods
def test_a_start_outside_the_bounds_and_the_constraint(method):
    problem, seen = Membrane(), []
    rf, y, _ = problem.tape(start=5.0)
    result = solved(
        rf,
        method,
        bounds=(0.2, 0.9),
        constraints=StateConstraint(y, upper=0.7),
        callback=seen.append,
    )
    assert matches(result, problem.optimum(capped(0.7), (0.2, 0.9)))
    assert all(largest(each.states[0]) < 0.7 for each in seen)
    assert all(smallest(each.control) >= 0.2 and largest(each.control) <= 0.9 for each in seen)
    assert (smallest(result.control), largest(result.control)) == (0.2, 0.9)


@both
@pytest.mark.parametrize("degree, method", [(2, "newton"), (2, "lbfgs"), (3, "newton")])
def test_between_nodes_holds_on_a_dense_sample(degree, method):
    def sampled_maximum(between_nodes, method):
        problem = Membrane(n=2, degree=degree)
        rf, y, _ = problem.tape()
        result = solved(
            rf, method, constraints=StateConstraint(y, upper=0.7, between_nodes=between_nodes)
        )
        with stop_annotating():
            fine = FunctionSpace(UnitSquareMesh(60, 60), "CG", 1)
            return largest(untaped(fine, problem.state(result.control)))

    assert sampled_maximum(False, "newton") > 0.7
    assert 0.68 < sampled_maximum(True, method) < 0.7


@both
@pytest.mark.parametrize("family, mixed", [("DG", False), ("CR", False), ("DG", True)])
def test_a_linear_state_is_bounded_at_its_vertices(family, mixed):
    mesh = UnitSquareMesh(2, 2)
    V, x = FunctionSpace(mesh, family, 1), SpatialCoordinate(mesh)
    u = Function(V * FunctionSpace(mesh, "CG", 1) if mixed else V)
    y = Function(u.function_space()).assign(2 * u)
    error = (y[0] + y[1] if mixed else y) - conditional(x[0] + x[1] < 0.7, 3.0, -1.0)
    rf = ReducedFunctional(assemble((error**2 + 1e-3 * inner(u, u)) * dx), Control(u))
    control = solved(rf, constraints=StateConstraint(y, 0, 1)).control
    corners = untaped(
        FunctionSpace(mesh, "DG", 1, variant="equispaced"), 2 * control.subfunctions[0]
    )
    assert 0 < smallest(corners) < 1e-3 and 1 - 1e-3 < largest(corners) < 1


def test_between_nodes_on_a_polynomial_expression():
    problem = Membrane(n=2, degree=2)
    rf, y, _ = problem.tape()
    steepness = inner(grad(y), grad(y))
    result = solved(rf, constraints=StateConstraint(steepness, upper=0.25, between_nodes=True))
    best = problem.state(result.control)
    dense_nodes = FunctionSpace(problem.mesh, "DG", 9, variant="equispaced")
    assert 0.24 < largest(untaped(dense_nodes, inner(grad(best), grad(best)))) < 0.25
    with pytest.raises(ValueError, match="polynomial"):
        solved(rf, constraints=StateConstraint(exp(y), upper=9, between_nodes=True))


class Coupled:
    """A vector and a scalar field in one mixed space."""

    def __init__(self, comm):
        self.mesh = UnitSquareMesh(3, 3, comm=comm)
        self.U = FunctionSpace(self.mesh, "CG", 1)
        self.W = VectorFunctionSpace(self.mesh, "CG", 1) * self.U
        x = SpatialCoordinate(self.mesh)
        self.target = Function(self.W)
        with stop_annotating():
            self.target.sub(0).interpolate(as_vector([x[0], 1 + x[1]]))
            self.target.sub(1).assign(1.0)

    def state(self, u):
        w = Function(self.W)
        (a, b), (s, t) = split(w), TestFunctions(self.W)
        F = 0.1 * inner(grad(w), grad(TestFunction(self.W))) + inner(a, s) + (b - u) * t
        solve((F - b * s[0] - 2 * u * s[1]) * dx == 0, w, DirichletBC(self.W.sub(0).sub(0), 0.1, 1))
        return w


@both
@pytest.mark.parametrize(
    "quantity, entries",
    [
        (lambda w: w.sub(1), slice(32, None)),
        (lambda w: w.subfunctions[0], slice(0, 32)),
        (lambda w: split(w)[0][1], slice(1, 32, 2)),
        (lambda w: w.sub(0).sub(1), slice(1, 32, 2)),
        (lambda w: w, slice(None)),
    ],
    ids=["sub", "vector", "split", "component", "whole"],
)
@pytest.mark.sampled(5, method="proxgrad")
@pytest.mark.sampled(2, _nprocs=2)
def test_a_part_of_a_mixed_state(quantity, entries, method):
    problem, whole = Coupled(COMM_WORLD), Coupled(COMM_SELF)
    u = Function(problem.U)
    w = problem.state(u)
    error = w - problem.target
    rf = ReducedFunctional(assemble(0.5 * (inner(error, error) + ALPHA * u**2) * dx), Control(u))
    pause_annotation()
    result = solved(rf, method, constraints=StateConstraint(quantity(w), upper=0.6))
    S, offset = affine(lambda u: flat(whole.state(u)), whole.U)
    quadratic = least_squares(S, offset - flat(whole.target), mass(whole.W), ALPHA * mass(whole.U))
    assert matches(result, slsqp(*quadratic, lambda u: 0.6 - (S @ u + offset)[entries])[0])
    assert result.model == "assembled"


class Budget(InequalityConstraint):
    def function(self, m):
        return [0.3 - assemble(m[0] * dx)]

    def jacobian(self, m):
        return [assemble(-TestFunction(m[0].function_space()) * dx)]


@both
def test_pyadjoint_inequality_means_nonnegative(method):
    problem = Membrane()
    result = solved(problem.tape()[0], method, constraints=Budget())
    assert matches(result, problem.optimum(KINDS["volume"][1]))
    assert result.multipliers[0] < 0


def test_pyadjoint_inequality_written_for_flat_arrays():
    problem = Membrane()
    weights = flat(assemble(TestFunction(problem.U) * dx))

    class FlatBudget(InequalityConstraint):
        def function(self, m):
            return [0.3 - weights @ m]

        def jacobian(self, m):
            return [-weights]

    assert matches(
        solved(problem.tape()[0], constraints=[FlatBudget()]), problem.optimum(KINDS["volume"][1])
    )


@both
def test_a_functional_from_another_tape():
    problem = Membrane(n=2)
    rf, _, u = problem.tape()
    with set_working_tape(Tape()):
        other = ReducedFunctional(problem.state(u), Control(u))
    result = solved(rf, constraints=StateConstraint(other, upper=0.7), tol=1e-4)
    assert matches(result, problem.optimum(capped(0.7)))
