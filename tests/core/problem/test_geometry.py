import numpy as np
import pytest
from cases import elliptic, square
from firedrake import *
from firedrake.adjoint import *
from support import (
    ALPHA,
    Membrane,
    both,
    flat,
    largest,
    mass,
    matches,
    slsqp,
    smallest,
    smooth_methods,
    solved,
    untaped,
)

from firedrake_ipprox import (
    GroupL2Norm,
    L1Norm,
    L2Ball,
    L2Norm,
    NuclearNorm,
    SquaredL2Norm,
    StateConstraint,
)


def steps(n, power, control, riesz_map):
    result = elliptic("id0", square(n, power), control).solve(
        riesz_map=riesz_map, method="proxgrad", tol=1e-7
    )
    assert result.success
    return result.inner_iterations


@pytest.mark.parametrize("control", [("DG", 0), ("CG", 1), ("CG", 2)])
def test_counts_stay_flat_under_refinement_and_grading(control):
    counts = [steps(n, power, control, None) for n, power in [(12, 1), (24, 1), (12, 3), (24, 3)]]
    assert max(counts) <= 1.5 * min(counts)


def test_l2_suffers_from_grading():
    assert steps(12, 3, ("CG", 1), "l2") > 2 * steps(12, 3, ("CG", 1), None)


@both
@pytest.mark.parametrize("riesz_map", ["L2", "H1", "l2", "object"])
@pytest.mark.parametrize("bounds", [None, (0.0, 0.9)])
@pytest.mark.sampled(3, method="proxgrad")
def test_every_riesz_map_has_the_same_minimiser(riesz_map, bounds, method):
    problem = Membrane()
    given = riesz_map
    if riesz_map == "object":
        u, v = TrialFunction(problem.U), TestFunction(problem.U)
        given = RieszMap((2 * u * v + 0.01 * inner(grad(u), grad(v))) * dx)
    result = solved(problem.tape(riesz_map=given)[0], method, bounds=bounds)
    assert matches(result, problem.optimum(bounds=bounds))
    replaced = bounds and riesz_map != "l2"
    assert result.metric == ("nodal L2" if replaced else riesz_map.replace("object", "RieszMap"))
    assert any("same minimiser" in note for note in result.notes) == bool(replaced)


@pytest.mark.parametrize("riesz_map", ["L2", "H1", "l2"])
def test_stationarity_is_the_norm_of_the_riesz_gradient(riesz_map):
    rf, _, _ = Membrane().tape(riesz_map=riesz_map)
    result = solved(rf, "proxgrad", tol=1e-4)
    assert result.stationarity == pytest.approx(
        np.sqrt(flat(rf.derivative()) @ flat(rf.derivative(apply_riesz=True)))
    )


@both
@pytest.mark.parametrize("riesz_map", [None, "l2", "H1"])
@pytest.mark.sampled(3, method="proxgrad")
def test_l1_with_varying_weight_and_bounds(riesz_map, method):
    problem, whole = Membrane(control=("CG", 1)), Membrane(COMM_SELF)
    rf, y, _ = problem.tape(alpha=0, riesz_map=riesz_map)
    result = solved(
        rf,
        method,
        bounds=(-1, untaped(problem.U, 1 + problem.x[1])),
        constraints=StateConstraint(y, upper=0.9),
        regularizer=L1Norm(0.05 + 0.3 * problem.x[0]) + SquaredL2Norm(ALPHA),
    )
    (H, g, c), S = whole.quadratic(alpha=0)
    weights, (x0, x1) = mass(whole.U).sum(axis=1), whole.mesh.coordinates.dat.data_ro.T
    split = np.hstack([np.eye(25), -np.eye(25)])
    H, g = (
        split.T @ (H + ALPHA * np.diag(weights)) @ split,
        split.T @ g + np.tile(weights * (0.05 + 0.3 * x0), 2),
    )
    optimum, parts = slsqp(H, g, c, lambda z: 0.9 - S @ split @ z, (0, np.r_[1 + x1, np.ones(25)]))
    assert matches(result, optimum)
    zeros = COMM_WORLD.allreduce(np.count_nonzero(result.control.dat.data_ro == 0))
    assert zeros == np.count_nonzero(abs(split @ parts) < 1e-7) > 3


@both
@pytest.mark.parametrize("name", ["group", "norm", "ball", "nuclear"])
@pytest.mark.every_method
def test_denoising_has_the_closed_form_prox(name, method):
    """The minimiser of |u - f|^2 / 2 + R(u) in DG0, on a graded mesh."""
    mesh = square(4, 2)
    x = SpatialCoordinate(mesh)
    U = (
        TensorFunctionSpace(mesh, "DG", 0)
        if name == "nuclear"
        else VectorFunctionSpace(mesh, "DG", 0)
    )
    f = untaped(U, as_matrix([[x[0], 0], [0, x[1]]]) if name == "nuclear" else x)

    def soft(t):
        return sign(t) * max_value(abs(t) - 0.3, 0)

    regularizer, exact = {
        "group": lambda: (GroupL2Norm(0.3), f * soft(sqrt(inner(f, f))) / sqrt(inner(f, f))),
        "norm": lambda: (L2Norm(0.3), f * float(1 - 0.3 / norm(f))),
        "ball": lambda: (L2Ball(0.3), f * float(0.3 / norm(f))),
        "nuclear": lambda: (NuclearNorm(0.3), as_matrix([[soft(f[0, 0]), 0], [0, soft(f[1, 1])]])),
    }[name]()
    u = Function(U)
    rf = ReducedFunctional(assemble(0.5 * inner(u - f, u - f) * dx), Control(u))
    assert errornorm(exact, solved(rf, method, regularizer=regularizer).control) < 1e-5


@both
@smooth_methods
def test_group_sparsity_with_a_state_constraint_agrees_with_l1_for_scalars(method):
    def minimum(regularizer, method):
        with set_working_tape(Tape()):
            rf, y, _ = Membrane().tape()
            return solved(
                rf,
                method,
                bounds=(-1, 1),
                constraints=StateConstraint(y, upper=0.6),
                regularizer=regularizer,
            )

    group = minimum(GroupL2Norm(0.2), method)
    assert matches(group, minimum(L1Norm(0.2), "newton").objective)
    assert (smallest(group.control), largest(group.control)) == (0, 1)


@both
def test_a_quadratic_cost_on_cg2_is_the_true_integral(method):
    problem = Membrane(n=2, control=("CG", 2))
    result = solved(
        problem.tape(alpha=0)[0], method, bounds=(0, 1), regularizer=SquaredL2Norm(ALPHA)
    )
    assert matches(result, problem.optimum(bounds=(0, 1)))
