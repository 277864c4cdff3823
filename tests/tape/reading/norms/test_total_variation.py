"""Total variation, against exact solutions, Firedrake's integrals and a cone program."""

from functools import cache

import numpy as np
import pytest
from deblurring import Deblurring
from firedrake import *
from firedrake.adjoint import *
from support import Membrane, both, flat, largest, smallest, smooth_methods, solved, untaped

from firedrake_ipprox import StateConstraint, TotalVariation, minimize

CONTROLS = pytest.mark.parametrize("control", [("CG", 1), ("DG", 0)], ids=["CG1", "DG0"])
MESHES = {
    "intervals": lambda: UnitIntervalMesh(4),
    "triangles": lambda: UnitSquareMesh(4, 2),
    "quadrilaterals": lambda: UnitSquareMesh(4, 2, quadrilateral=True),
    "tetrahedra": lambda: UnitCubeMesh(2, 1, 1),
    "hexahedra": lambda: UnitCubeMesh(2, 2, 1, hexahedral=True),
    "extruded": lambda: ExtrudedMesh(UnitIntervalMesh(4), 2),
}


def denoised(U, data, regularizer, method="auto"):
    u = Function(U)
    J = assemble(0.5 * inner(u - data, u - data) * dx)
    return solved(ReducedFunctional(J, Control(u)), method, regularizer=regularizer)


def value(term, u):
    """R(u), as a run reports it before its first step."""
    rf = ReducedFunctional(assemble(inner(u, u) * dx), Control(u))
    options = {"maxiter": 0, "disp": False}
    return minimize(rf, regularizer=term, options=options, full_output=True).objective - rf(u)


def step(mesh):
    return untaped(
        FunctionSpace(mesh, "DG", 0), conditional(SpatialCoordinate(mesh)[0] > 0.5, 1, 0)
    )


@both
@smooth_methods
@pytest.mark.parametrize("cells", MESHES)
def test_a_step_loses_height_in_proportion_to_the_weight(cells, method):
    data, w = step(MESHES[cells]()), 0.1
    result = denoised(data.function_space(), data, TotalVariation(w), method)
    assert result.objective == pytest.approx(w - 2 * w**2, abs=1.01 * result.complementarity)
    assert flat(result.control) == pytest.approx(2 * w + (1 - 4 * w) * flat(data), abs=1e-5)
    assert 0.9999 < largest(result.duals[0]) < 1 or 0.9999 < -smallest(result.duals[0]) < 1


@both
def test_a_vector_shrinks_along_its_jump():
    mesh, w = UnitIntervalMesh(4), 0.1
    result = denoised(
        VectorFunctionSpace(mesh, "DG", 1, dim=2),
        step(mesh) * as_vector([0.6, 0.8]),
        TotalVariation(w),
    )
    assert result.objective == pytest.approx(w - 2 * w**2, rel=1e-5)
    slopes, jumps = result.duals[0]
    assert max(np.linalg.norm(p.dat.data_ro, axis=1).max() for p in (slopes, jumps)) < 1


@pytest.mark.parametrize("cells", MESHES)
@pytest.mark.parametrize("family, degree", [("CG", 2), ("DG", 1)])
def test_the_value_is_the_integral(cells, family, degree):
    mesh = MESHES[cells]()
    x = SpatialCoordinate(mesh)
    field, w = x[0] + 0.2 * dot(x, x) + step(mesh) * (family == "DG") * (2 + sum(x)), 1 + x[0]
    u = untaped(FunctionSpace(mesh, family, degree), field)
    facets = dS_h + dS_v if mesh.extruded else dS
    exact = assemble(
        w * sqrt(inner(grad(u), grad(u))) * dx(degree=6) + avg(w) * abs(jump(u)) * facets
    )
    assert value(TotalVariation(w), u) == pytest.approx(exact, rel=2e-3)


@both
def test_jumps_on_a_curved_surface():
    mesh = UnitCubedSphereMesh(1)
    x = SpatialCoordinate(mesh)
    u = untaped(FunctionSpace(mesh, "DG", 0), 9 * sin(5 * x[0] + 7 * x[1] * x[2]))
    assert value(TotalVariation(), u) == pytest.approx(assemble(abs(jump(u)) * dS))


def test_a_macro_element_varies_within_its_cells():
    mesh = UnitSquareMesh(4, 2)
    u = untaped(
        FunctionSpace(mesh, "CG", 1, variant="iso"), cos(8 * pi * SpatialCoordinate(mesh)[0])
    )
    assert value(TotalVariation(), u) == pytest.approx(16)


@both
def test_each_part_of_a_mixed_control_has_its_own():
    mesh, w = UnitIntervalMesh(4), 0.1
    data, R = step(mesh), FunctionSpace(mesh, "R", 0)
    U = data.function_space() * data.function_space() * R
    result = denoised(U, as_vector([data, 2 * data, 3]), TotalVariation(w))
    assert result.objective == pytest.approx(3 * w - 4 * w**2, abs=1.01 * result.complementarity)
    assert float(result.control.sub(2)) == pytest.approx(3) and len(result.duals[0]) == 2


@both
def test_measures():
    problem = Membrane()
    x, y = problem.x
    u = untaped(problem.V, 3 * x + 4 * y)
    assert value(TotalVariation(measure=dx(7)), u) == pytest.approx(2.5)
    assert value(TotalVariation(measure=ds(1) + ds(3)), u) == pytest.approx(7)
    stairs = untaped(
        FunctionSpace(problem.mesh, "DG", 0), conditional(x > 0.25, 1, 0) + step(problem.mesh)
    )
    assert value(TotalVariation(2, measure=dx(7)), stairs) == pytest.approx(2)


@cache
def cone_program(control):
    with stop_annotating():
        return Deblurring(12, control, comm=COMM_SELF).clarabel()[0]


@both
@pytest.mark.every_method
@smooth_methods
@CONTROLS
def test_deblurring(control, method):
    result = Deblurring(12, control).solve(method=method)
    assert result.success and result.objective == pytest.approx(cone_program(control), rel=2e-6)
    assert smallest(result.control) == 0 and 0.8999 < largest(result.states[0]) < 0.9
    assert method == "lbfgs" or result.inner_iterations <= 30


@both
@pytest.mark.parametrize(
    "how",
    [{"options": {"model": "tape"}}, {"solver": {"ksp_type": "cg", "pc_type": "jacobi"}}],
    ids=["tape", "iterative"],
)
def test_deblurring_with_other_solvers(how):
    result = Deblurring(12, ("CG", 1)).solve(**how)
    assert result.success and result.objective == pytest.approx(cone_program(("CG", 1)), rel=1e-5)


def test_the_control_blocks_back_solves_bring_the_kkt_factorisation_forward():
    result = Deblurring(64, ("CG", 1)).solve()
    assert result.success and result.evaluations["linear"] <= 160


@CONTROLS
def test_units_do_not_matter(control):
    plain, scaled = (
        Deblurring(12, control, units).solve() for units in [(1, 1, 1), (1e3, 1e-6, 50)]
    )
    assert scaled.success and scaled.objective == pytest.approx(1e-6 * plain.objective, rel=1e-5)
    assert abs(scaled.inner_iterations - plain.inner_iterations) <= 3


@both
def test_warm_starts_and_checkpoints(shared_path):
    problem, path = Deblurring(12, ("CG", 1)), shared_path / "run.h5"
    cold = problem.solve()
    assert problem.solve(warm_start=cold).inner_iterations <= 1
    assert Deblurring(16, ("CG", 1)).solve(warm_start=cold).success
    assert problem.solve({"maxiter": 8}, checkpoint=path).status == "maxiter"
    resumed = problem.solve(checkpoint=path)
    assert resumed.success and resumed.objective == pytest.approx(cold.objective, rel=2e-6)
    assert resumed.inner_iterations <= cold.inner_iterations + 6


def test_a_large_weight_leaves_a_constant_that_meets_an_equality():
    problem = Membrane()
    rf, y, _ = problem.tape()
    mean = StateConstraint(assemble(y * dx), 0.3, 0.3)
    result = solved(rf, constraints=mean, regularizer=TotalVariation(100))
    assert flat(result.control) == pytest.approx(0.3, abs=1e-7)


def test_bad_input_is_named():
    problem = Membrane()
    rf, x = problem.tape()[0], problem.x
    with pytest.raises(ValueError, match="is negative"):
        TotalVariation(-1)
    for term, message in [
        (TotalVariation(x[0] - 0.01), "is negative"),
        (TotalVariation(measure=dS), "cannot be taken over"),
        (TotalVariation(measure=dx(99)), "subdomain"),
    ]:
        with pytest.raises(ValueError, match=message):
            minimize(rf, regularizer=term)
    with pytest.raises(ValueError, match="'proxgrad' needs a prox, which TotalVariation"):
        minimize(rf, "proxgrad", regularizer=TotalVariation())
    points = VertexOnlyMesh(problem.mesh, [[0.5, 0.5]])
    for U, message in [
        (FunctionSpace(problem.mesh, "R", 0), "needs a gradient"),
        (FunctionSpace(points, "DG", 0), "needs a gradient"),
        (FunctionSpace(problem.mesh, "DG", 1, variant="alfeld"), "macro element"),
    ]:
        u = Function(U)
        with pytest.raises(ValueError, match=message):
            rf = ReducedFunctional(assemble(inner(u, u) * dx), Control(u))
            minimize(rf, regularizer=TotalVariation())
