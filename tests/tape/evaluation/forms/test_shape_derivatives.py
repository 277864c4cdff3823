"""Derivatives by a mesh's coordinates, against the script run off the tape."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from moving_scripts import MODELS, poisson, semilinear
from support import both, flat, untaped

from firedrake_ipprox import (
    BarrierReducedFunctional,
    MeshQuality,
    ReplayError,
    StateConstraint,
    minimize,
)


def uneven(mesh):
    """No two edges of a cell are equal, so that its diameter is smooth."""
    x = mesh.coordinates.dat.data
    x += 0.04 * np.sin(3 * np.roll(x, 1, -1) + 5 * x + 1)
    return mesh


def wave(mesh, size):
    x = SpatialCoordinate(mesh)
    parts = [size * cos(k + 2 * x[k] + x[len(x) - 1 - k]) for k in range(len(x))]
    return untaped(mesh.coordinates.function_space(), as_vector(parts))


def assert_orders(values, slope, curvature, steps):
    """The remainders of first and second order fall as the square and the cube of the step."""
    first, *others = values
    linear = np.array(others) - first - steps * slope
    for order, remainders in ((2, linear), (3, linear - steps**2 / 2 * curvature)):
        rates = np.log2(np.abs(remainders[:-1] / remainders[1:]))
        assert rates.min() > order - 0.15, (order, remainders)


def taylor(mesh, model):
    X, first = mesh.coordinates, flat(mesh.coordinates)
    shift, direction, steps = wave(mesh, 0.02), wave(mesh, 0.1), 0.1 / 2 ** np.arange(3)
    X.assign(X + shift)
    rf = BarrierReducedFunctional(ReducedFunctional(model(mesh), Control(shift)), [], nu=0.0)
    pause_annotation()
    before = flat(X)
    slope, curvature = rf.tlm(direction), assemble(rf.hessian(direction)(direction))
    assert np.array_equal(flat(X), before)
    values = []
    for step in (0, *steps):
        X.dat.data[:] = (first + flat(shift) + step * flat(direction)).reshape(X.dat.data.shape)
        values.append(model(mesh))
    assert rf(shift) == pytest.approx(values[0], rel=1e-10)
    assert_orders(values, slope, curvature, steps)


@both
@pytest.mark.parametrize("model", MODELS)
def test_taylor_remainders_have_orders_two_and_three(model):
    taylor(uneven(UnitSquareMesh(3, 3)), model)


def surface():
    mesh = UnitIcosahedralSphereMesh(0)
    with stop_annotating():
        mesh.init_cell_orientations(SpatialCoordinate(mesh))
    return mesh


def curved():
    mesh = UnitDiskMesh(1)
    return Mesh(untaped(VectorFunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)))


@pytest.mark.parametrize(
    "mesh",
    [
        lambda: UnitIntervalMesh(4),
        lambda: UnitSquareMesh(2, 2, quadrilateral=True),
        lambda: UnitCubeMesh(1, 1, 2),
        curved,
        surface,
    ],
    ids=["intervals", "quadrilaterals", "tetrahedra", "curved", "surface"],
)
def test_so_they_have_on_other_cells(mesh):
    def model(mesh):
        V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
        y, v = Function(V), TestFunction(V)
        solve((inner(grad(y), grad(v)) + (y - exp(x[0])) * v) * dx == 0, y)
        return assemble(y**2 * dx)

    taylor(uneven(mesh()), model)


@both
def test_the_barrier_of_constraints_has_them_too():
    mesh = uneven(UnitSquareMesh(3, 3))
    X, shift, direction = mesh.coordinates, wave(mesh, 0.02), wave(mesh, 0.1)
    X.assign(X + shift)
    y, steps = poisson(mesh, 4), 0.1 / 2 ** np.arange(3)
    constraints = [
        StateConstraint(inner(grad(y), grad(y)), upper=3),
        StateConstraint(X[1], -0.3, 1.3),
        MeshQuality(mesh, 0.9),
    ]
    rf = BarrierReducedFunctional(ReducedFunctional(assemble(y * dx), Control(shift)), constraints)
    pause_annotation()
    values = [
        rf(untaped(X.function_space(), shift + Constant(step) * direction)) for step in (0, *steps)
    ]
    rf(shift)
    assert_orders(values, rf.tlm(direction), assemble(rf.hessian(direction)(direction)), steps)


def at_points(mesh):
    with stop_annotating():
        points = FunctionSpace(VertexOnlyMesh(mesh, [[0.4, 0.6]]), "DG", 0)
    return points


def point_value(mesh):
    return assemble(assemble(interpolate(poisson(mesh, 4), at_points(mesh))) ** 2 * dx), None


def point_bound(mesh):
    y = poisson(mesh, 4)
    return assemble(y * dx), StateConstraint(y, upper=1, space=at_points(mesh))


def point_source(mesh):
    V, points = FunctionSpace(mesh, "CG", 1), at_points(mesh)
    y, u, v = Function(V), TrialFunction(V), TestFunction(V)
    load = assemble(interpolate(v, assemble(TestFunction(points) * dx)))
    solve((inner(grad(u), grad(v)) + u * v) * dx == load, y)
    return assemble(y**2 * dx), None


def data_on_another_mesh(mesh):
    other = RectangleMesh(2, 2, 2, 2, originX=-1, originY=-1)
    data = untaped(FunctionSpace(other, "CG", 1), SpatialCoordinate(other)[0])
    return assemble(assemble(interpolate(data, FunctionSpace(mesh, "CG", 1))) * dx), None


def plate(mesh):
    y = Function(FunctionSpace(mesh, "Morley", 2)).assign(1)
    return assemble(y**2 * dx), None


def inner_interpolation(mesh):
    source = interpolate(SpatialCoordinate(mesh)[0] ** 2, FunctionSpace(mesh, "CG", 1))
    return assemble(source * dx), None


def floating_body(mesh):
    V, x = VectorFunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u, v = Function(V), TestFunction(V)
    motions = [as_vector([1, 0]), as_vector([0, 1]), perp(x)]
    basis = VectorSpaceBasis([Function(V).interpolate(each) for each in motions])
    basis.orthonormalize()
    F = (inner(sym(grad(u)), grad(v)) - div(v)) * dx
    solve(F == 0, u, nullspace=basis, solver_parameters={"ksp_type": "cg", "pc_type": "none"})
    return assemble(div(u) * dx), None


def moving_bound(mesh):
    y = poisson(mesh, 4)
    return assemble(y * dx), StateConstraint(y, upper=1 + SpatialCoordinate(mesh)[0])


@both
@pytest.mark.parametrize(
    "model, cause",
    [
        (point_value, "no shape derivative, as a VertexOnlyMesh"),
        (point_bound, "constraint 0 .* no shape derivative, as a VertexOnlyMesh"),
        (point_source, "no shape derivative, as a VertexOnlyMesh"),
        (data_on_another_mesh, "no shape derivative, as it couples the moving mesh to another"),
        (plate, "no shape derivative, as the basis of the Morley element"),
        (inner_interpolation, "no shape derivative, as a form holds an interpolation"),
        (floating_body, "no shape derivative, as its nullspace moves"),
        (moving_bound, "bound .* depends on the control"),
    ],
)
def test_what_has_none_is_refused_by_name(model, cause):
    mesh = UnitSquareMesh(2, 2)
    shift = Function(mesh.coordinates.function_space())
    mesh.coordinates.assign(mesh.coordinates + shift)
    J, constraint = model(mesh)
    with pytest.raises(ValueError, match=cause):
        minimize(ReducedFunctional(J, Control(shift)), constraints=constraint, callback=pytest.fail)


@pytest.mark.parametrize(
    "mesh, cause",
    [
        (lambda: UnitSquareMesh(2, 2, quadrilateral=True), "CellDiameter on cells that"),
        (lambda: UnitIcosahedralSphereMesh(0), "Call mesh.init_cell_orientations"),
        (lambda: ExtrudedMesh(UnitIntervalMesh(2), 2), "not tape it for an extruded mesh"),
    ],
)
def test_so_are_some_meshes(mesh, cause):
    mesh = mesh()
    shift = Function(mesh.coordinates.function_space())
    mesh.coordinates.assign(mesh.coordinates + shift)
    J = assemble((CellDiameter(mesh) + shift[0] ** 2) * dx)
    with pytest.raises(ReplayError, match=cause):
        minimize(ReducedFunctional(J, Control(shift)))


def test_and_a_functional_that_replays_its_own_tape():
    class Own(ReducedFunctional):
        def __call__(self, values):
            return super().__call__(values)

    mesh = UnitSquareMesh(2, 2)
    shift = Function(mesh.coordinates.function_space())
    mesh.coordinates.assign(mesh.coordinates + shift)
    with pytest.raises(ReplayError, match="pyadjoint misses some shape derivatives"):
        minimize(Own(semilinear(mesh), Control(shift)))


@pytest.mark.parametrize("way", ["Mesh(T)", "control"])
def test_and_a_move_that_the_tape_misses(way):
    mesh = UnitSquareMesh(2, 2)
    shift = Function(mesh.coordinates.function_space())
    if way == "Mesh(T)":
        T = untaped(shift.function_space(), mesh.coordinates)
        mesh = Mesh(T)
        T.assign(T + shift)
    control = Control(mesh.coordinates if way == "control" else shift)
    J = assemble(1 * dx(mesh)) + assemble(dot(shift, shift) * dx)
    with pytest.raises(ReplayError, match="moves a mesh in a way that has no shape derivative"):
        minimize(ReducedFunctional(J, control))
