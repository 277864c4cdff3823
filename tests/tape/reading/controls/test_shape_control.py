"""``ShapeControl``, against known shapes and the script run again on the moved mesh."""

import numpy as np
import pyadjoint
import pytest
from firedrake import *
from firedrake.adjoint import *
from moving_scripts import blauth, poisson, qualities
from support import both, flat, largest, smallest, solved, untaped

from firedrake_ipprox import (
    Box,
    MeshQuality,
    ReplayWarning,
    ShapeControl,
    StateConstraint,
    maximize,
)

#: Blauth's minimum, and those on some ``UnitDiskMesh`` by forms that were pulled back by hand.
LIMIT, ON_DISKS = -0.093774, {3: -0.0939902, 4: -0.0938360, 5: -0.0937894}


def optimised(mesh, model, boundary="on_boundary", **arguments):
    """The result, with the mesh moved to it. ``model`` returns the objective and constraints."""
    first, shape = flat(mesh.coordinates), ShapeControl(mesh, boundary)
    J, constraints = model(mesh)
    pause_annotation()
    result = solved(ReducedFunctional(J, shape), constraints=constraints, **arguments)
    assert result.model == "assembled" and np.array_equal(flat(mesh.coordinates), first)
    shape.move(result.control)
    assert flat(mesh.coordinates) == pytest.approx(flat(result.shapes[0].last), abs=1e-9)
    assert qualities(mesh, first).min() > 0
    return result


def unconstrained(mesh):
    return assemble(blauth(mesh) * dx), None


def equal(form, value):
    return StateConstraint(assemble(form), value, value)


@both
def test_blauths_problem_converges_at_second_order_in_a_few_steps():
    errors = []
    for level, known in ON_DISKS.items():
        set_working_tape(Tape())
        continue_annotation()
        result = optimised(mesh := UnitDiskMesh(level), unconstrained)
        assert result.objective == pytest.approx(known, abs=1e-7)
        assert result.objective == pytest.approx(unconstrained(mesh)[0], rel=1e-9)
        assert result.inner_iterations <= 15 and result.evaluations["hessian"] < 220
        assert result.multipliers == result.notes == []
        errors.append(LIMIT - result.objective)
    assert np.log2(np.divide(errors[:-1], errors[1:])).min() > 1.75


@pytest.mark.parametrize("method", ["lbfgs", "proxgrad"])
def test_the_other_methods_find_it_too(method):
    tol = {"tol": 3e-3} if method == "proxgrad" else {}
    result = optimised(UnitDiskMesh(3), unconstrained, method=method, **tol)
    assert result.objective == pytest.approx(ON_DISKS[3], rel=1e-2 if tol else 1e-5)


@both
@pytest.mark.parametrize("quadrilateral", [False, True])
def test_the_largest_area_for_a_perimeter_is_that_of_a_regular_polygon(quadrilateral):
    """Nothing holds the centre, so the Hessian is singular."""
    mesh = UnitSquareMesh(6, 6, quadrilateral=quadrilateral)
    result = optimised(mesh, lambda m: (-assemble(1 * dx(m)), equal(1 * ds(m), 4)))
    assert assemble(1 * ds(mesh)) == pytest.approx(4, rel=1e-7)
    assert 0.997 < -result.objective / (4 / (24 * np.tan(np.pi / 24))) <= 1
    # The area grows with the square of the perimeter.
    assert result.multipliers[0] == pytest.approx(-result.objective / 2, rel=1e-2)


@both
def test_a_ball_has_the_least_surface_around_a_given_centre():
    mesh = UnitBallMesh(1)
    mesh.coordinates.dat.data[:] *= [1.3, 1, 0.8]

    def model(mesh):
        centre = [equal(x * dx, 0.4 * (k == 0)) for k, x in enumerate(SpatialCoordinate(mesh))]
        return assemble(1 * ds(mesh)), [equal(1 * dx(mesh), 4), *centre]

    result = optimised(mesh, model)
    assert 1 < result.objective / (36 * np.pi * 4**2) ** (1 / 3) < 1.05
    assert assemble(SpatialCoordinate(mesh)[0] * dx) == pytest.approx(0.4, abs=1e-7)


@pytest.mark.parametrize("mesh", [lambda: UnitSquareMesh(8, 8), lambda: UnitDiskMesh(3)])
def test_a_misfit_vanishes_on_its_disc(mesh):
    def model(mesh):
        r = SpatialCoordinate(mesh) - as_vector([0.5, 0.5])
        return assemble((poisson(mesh, 4) - 0.36 + dot(r, r)) ** 2 * dx), None

    result = optimised(mesh := mesh(), model)
    nodes = DirichletBC(mesh.coordinates.function_space(), 0, "on_boundary").nodes
    radii = np.linalg.norm(mesh.coordinates.dat.data_ro[nodes] - 0.5, axis=1)
    assert result.objective < 1e-5 and radii == pytest.approx(0.6, abs=0.01)


@both
@pytest.mark.parametrize("unmarked", [False, True])
def test_junctions_and_fixed_boundaries_stay(unmarked):
    """The shortest top over a given area is an arc of a circle."""
    mesh = UnitSquareMesh(8, 8)
    for marker in (1, 2, 3) * unmarked:
        mesh.topology_dm.clearLabelStratum("Face Sets", marker)
    first = mesh.coordinates.dat.data_ro.copy()
    segment = (np.pi / 2 - 1) / 4
    result = optimised(
        mesh, lambda m: (assemble(1 * ds(4, domain=m)), equal(1 * dx(m), 1 + segment)), 4
    )
    assert result.objective == pytest.approx(np.pi / 8**0.5, rel=2e-3)
    fixed = (first[:, 0] % 1 == 0) | (first[:, 1] == 0)
    assert not result.control.dat.data_ro[fixed].any()
    assert np.array_equal(mesh.coordinates.dat.data_ro[fixed], first[fixed])


def with_an_inclusion(regions):
    mesh = UnitSquareMesh(8, 8, diagonal="crossed")
    distance = max_value(*(abs(x - 0.5) for x in SpatialCoordinate(mesh)))
    marks = [
        untaped(
            FunctionSpace(mesh, "HDiv Trace", 0), conditional(abs(distance - 0.25) < 1e-9, 1, 0)
        ),
        untaped(FunctionSpace(mesh, "DG", 0), conditional(distance < 0.25, 1, 0)),
    ]
    return RelabeledMesh(mesh, marks[: 1 + regions], [5, 1][: 1 + regions])


@both
def test_an_interface_moves():
    mesh = with_an_inclusion(regions=True)
    length = 1 * dS(5, domain=mesh)
    result = optimised(mesh, lambda m: (assemble(length), equal(1 * dx(1, domain=m), 0.25)), 5)
    assert result.objective == pytest.approx(np.sqrt(16 * np.tan(np.pi / 16)), rel=2e-3)
    assert assemble(1 * ds(mesh)) == pytest.approx(4)


@both
@pytest.mark.parametrize("position", [lambda mesh: mesh.coordinates, SpatialCoordinate])
def test_a_design_box_holds_every_node_at_every_iterate(position):
    mesh, heights = UnitDiskMesh(3), []

    def watch(result):
        heights.append(largest(result.shapes[0].last.sub(1)))

    def model(mesh):
        return unconstrained(mesh)[0], StateConstraint(position(mesh)[1], -1.03, 1.03)

    result = optimised(mesh, model, callback=watch)
    assert largest(mesh.coordinates.sub(1)) > 1.03 - 1e-4 and max(heights) < 1.03
    assert ON_DISKS[3] < result.objective < 0.99 * ON_DISKS[3]
    assert smallest(result.multipliers[0]) < -1e-4 and largest(result.multipliers[0]) > 1e-4


@both
@pytest.mark.parametrize("quantity", [lambda y: y, lambda y: inner(grad(y), grad(y))])
def test_a_bound_on_the_state_or_its_gradient_holds_on_the_moved_mesh(quantity):
    """Without it, the shape would grow to the disc of radius 2."""

    def model(mesh):
        x = SpatialCoordinate(mesh)
        limit = StateConstraint(quantity(poisson(mesh, 1)), upper=0.36)
        return assemble((dot(x, x) - 4) * dx), [limit, MeshQuality(mesh, 0.6)]

    result = optimised(mesh := UnitDiskMesh(2), model)
    again = untaped(result.states[0].function_space(), quantity(poisson(mesh, 1)))
    assert 0.36 - 1e-4 < largest(again) < 0.36
    # The disc of radius 1.2 meets either bound.
    assert result.objective < 0.98 * np.pi * (1.2**4 / 2 - 4 * 1.2**2)


@both
@pytest.mark.parametrize("quadrilateral", [False, True])
def test_mesh_quality_holds_and_its_multiplier_shows_where(quadrilateral):
    mesh = UnitSquareMesh(6, 6, quadrilateral=quadrilateral)
    first = flat(mesh.coordinates)

    def model(mesh):
        return -assemble(1 * dx(mesh)), [equal(1 * ds(mesh), 4), MeshQuality(mesh, 0.7)]

    result = optimised(mesh, model)
    quality = qualities(mesh, first).min(axis=1)
    assert 0.7 < mesh.comm.allreduce(quality.min(), min) < 0.7001
    assert flat(result.states[1]).reshape(len(quality), -1).min(axis=1) == pytest.approx(quality)
    pull = -flat(result.multipliers[1]).reshape(len(quality), -1).sum(axis=1)
    assert smallest(result.multipliers[1]) < -1e-3 and pull[quality > 0.72].max() < 1e-5
    (note,) = result.notes
    assert "MeshQuality" in note and "remesh" in note


@both
def test_another_control_beside_the_shape():
    mesh = UnitDiskMesh(3)
    shape, u = ShapeControl(mesh), Function(FunctionSpace(mesh, "CG", 1))

    def model(u):
        return assemble((blauth(mesh, u) + 0.5 * u**2) * dx)

    rf = ReducedFunctional(model(u), [Control(u), shape])
    pause_annotation()
    result = solved(rf, bounds=[Box(-0.1, 0.1), None])
    shape.move(result.control)
    source = result.control[0]
    assert model(source) == pytest.approx(result.objective, rel=1e-9)
    # The adjoint solves the same equation with a unit source.
    assert np.abs(flat(source) - np.maximum(-flat(poisson(mesh, 1)), -0.1)).max() < 0.02


@pytest.mark.parametrize("size", [1e-3, 1e3])
def test_the_unit_of_length_changes_nothing(size):
    counts = []
    for factor in (1, size):
        set_working_tape(Tape())
        continue_annotation()
        mesh = UnitDiskMesh(2)
        mesh.coordinates.dat.data[:] *= factor * np.array([1.4, 0.7])
        result = optimised(
            mesh, lambda m, a=factor**2: (assemble(1 * ds(m)), equal(1 * dx(m), 3 * a))
        )
        counts.append((result.objective / factor, result.inner_iterations))
    assert counts[1][0] == pytest.approx(counts[0][0], rel=1e-6)
    assert counts[1][1] <= 2 * counts[0][1]


def test_hexahedra():
    """The top would lie at the height 1.2. As its edges are held, its middle rises further."""
    mesh = UnitCubeMesh(2, 2, 1, hexahedral=True)

    def model(mesh):
        z = SpatialCoordinate(mesh)[2]
        height = Function(FunctionSpace(mesh, "CG", 1)).interpolate(z)
        return assemble((z - 1.2) * dx), StateConstraint(height, upper=1.25)

    result = optimised(mesh, model, 6)
    assert result.objective < -0.7 and 1.249 < largest(mesh.coordinates.sub(2)) < 1.25


def test_an_integral_before_the_move_is_data_and_a_solve_there_gets_a_warning():
    mesh = UnitDiskMesh(1)
    early, area = poisson(mesh, 1), assemble(1 * dx(mesh))
    shape = ShapeControl(mesh)
    miss = (assemble(1 * dx(mesh)) - 2 * area) ** 2 + (assemble(1 * dx(mesh)) / area - 2) ** 2
    stale = miss + assemble(1e-3 * early * dx)
    result = solved(ReducedFunctional(miss + 1, shape))
    assert result.notes == [] and result.objective == pytest.approx(1)
    with pytest.warns(ReplayWarning, match="comes before the control moves the mesh"):
        solved(ReducedFunctional(stale + 1, shape))


@pytest.mark.parametrize("kind", ["curved", "periodic"])
def test_other_coordinates(kind):
    if kind == "curved":
        disc = UnitDiskMesh(1)
        x = dot(as_matrix([[1.2, 0], [0, 0.8]]), SpatialCoordinate(disc))
        mesh, markers = Mesh(untaped(VectorFunctionSpace(disc, "CG", 2), x)), 1
        model, least = lambda m: (assemble(1 * ds(m)), equal(1 * dx(m), np.pi)), 2 * np.pi
    else:
        mesh, markers = PeriodicUnitSquareMesh(6, 3, direction="x"), "on_boundary"
        x = mesh.coordinates.dat.data
        x[:, 1] *= 1 + 0.2 * np.sin(2 * np.pi * x[:, 0])
        model, least = lambda m: (assemble(1 * ds(m)), equal(1 * dx(m), 1)), 2
    shape = ShapeControl(mesh, markers)
    J, constraint = model(mesh)
    result = solved(ReducedFunctional(J, shape), constraints=constraint)
    assert result.objective == pytest.approx(least, rel=1e-3)


def test_pyadjoint_can_use_it_and_finds_the_tape_at_the_result():
    mesh = UnitDiskMesh(2)
    shape = ShapeControl(mesh, 1)
    rf = ReducedFunctional(-unconstrained(mesh)[0], shape)
    pause_annotation()
    direction = untaped(shape.control.function_space(), 0.1 + 0.1 * SpatialCoordinate(mesh)[0])
    assert taylor_test(rf, shape.control, direction) > 1.9
    first = np.abs(flat(rf.derivative())).max()
    best = maximize(rf, options={"disp": False})
    assert np.abs(flat(rf.derivative())).max() < 1e-4 * first
    assert rf(best) > rf(pyadjoint.maximize(rf, options={"maxiter": 50, "gtol": 1e-3})) - 1e-7


def tangled(**keywords):
    mesh = UnitSquareMesh(4, 4, **keywords)
    x = mesh.coordinates.dat.data
    x[np.all(x == 0.5, axis=1)] += [0.3, 0.1]
    return mesh


@both
@pytest.mark.parametrize(
    "mesh, boundary, cause",
    [
        (lambda: UnitSquareMesh(2, 2), (1, 7), r"no boundary marker 7.* \[1, 2, 3, 4\]"),
        (lambda: UnitSquareMesh(2, 2), "top", "no boundary marker 'top'"),
        (lambda: UnitSquareMesh(2, 2), [], "boundary is empty"),
        (lambda: UnitSquareMesh(1, 4), 3, "No node of boundary=3 can move"),
        (lambda: PeriodicUnitSquareMesh(3, 3), "on_boundary", "No node"),
        (lambda: with_an_inclusion(regions=False), 5, "lie inside one region"),
        (lambda: ExtrudedMesh(UnitIntervalMesh(2), 2), 1, "extruded"),
        (tangled, 1, "inverted"),
        (lambda: tangled(quadrilateral=True), 1, "inverted"),
    ],
)
def test_bad_input_is_refused_by_name(mesh, boundary, cause, tape):
    with stop_annotating():
        mesh = mesh()
    with pytest.raises(ValueError, match=cause):
        ShapeControl(mesh, boundary)
    assert tape.get_blocks() == []


def test_so_is_that_of_move_and_mesh_quality():
    mesh = UnitSquareMesh(2, 2)
    early, shape = MeshQuality(mesh, 0.3), ShapeControl(mesh)
    with pytest.raises(TypeError, match="needs a value of this ShapeControl"):
        shape.move(mesh.coordinates)
    with pytest.raises(ValueError, match="from 0 up to 1"):
        MeshQuality(mesh, 1)
    with pytest.raises(ValueError, match="Build it after the ShapeControl"):
        solved(ReducedFunctional(assemble(1 * dx(mesh)), shape), constraints=early)
    with pytest.raises(ValueError, match="Two ShapeControls move the same mesh"):
        solved(ReducedFunctional(assemble(1 * dx(mesh)), [shape, ShapeControl(mesh, 1)]))
