"""Whole runs in which the control moves a mesh: scripts, restarts, and cells that stay valid."""

import numpy as np
import pytest
from checkpoint_schedules import Revolve
from firedrake import *
from firedrake.adjoint import *
from matplotlib import pyplot
from moving_scripts import blauth, poisson, qualities
from support import both, flat, solved, untaped

from firedrake_ipprox import (
    L1Norm,
    MeshQuality,
    ScriptFunctional,
    ShapeControl,
    StartError,
    StateConstraint,
    minimize,
    plot_result,
)
from firedrake_ipprox.tape.evaluation.nodes.solve import SolveNode

#: Blauth's minimum on ``UnitDiskMesh(3)``.
KNOWN = -0.0939902


def displaced(mesh):
    shift = Function(mesh.coordinates.function_space())
    mesh.coordinates.assign(mesh.coordinates + shift)
    return shift


def taped(level, **keywords):
    set_working_tape(Tape())
    continue_annotation()
    shape = ShapeControl(mesh := UnitDiskMesh(level))
    rf = ReducedFunctional(assemble(blauth(mesh, **keywords) * dx), shape)
    pause_annotation()
    return rf, shape, mesh


@both
def test_a_free_deformation_as_in_firedrakes_demo():
    def misfit():
        r = SpatialCoordinate(mesh) - as_vector([0.5, 0.5])
        return assemble((poisson(mesh, 4) - 1.21 + dot(r, r)) ** 2 * dx)

    mesh = UnitDiskMesh(2)
    first, shift = flat(mesh.coordinates), displaced(mesh)
    result = solved(ReducedFunctional(misfit(), Control(shift, riesz_map="H1")))
    assert (result.model, result.metric) == ("assembled", "H1")
    assert np.array_equal(flat(mesh.coordinates), first)
    mesh.coordinates.assign(mesh.coordinates + result.control)
    assert misfit() == pytest.approx(result.objective, rel=1e-7) and result.objective < 2e-4
    assert assemble(1 * dx(mesh)) == pytest.approx(np.pi * 1.21, rel=0.01)


def extended(mesh, force):
    """A script's own extension, which moves the mesh from wherever it is."""
    S, n = mesh.coordinates.function_space(), FacetNormal(mesh)
    s, v = Function(S), TestFunction(S)
    strain = 0.714 * inner(sym(grad(s)), grad(v)) + 1.43 * div(s) * div(v)
    solve((strain + 0.2 * dot(s, v)) * dx - force * dot(n, v) * ds == 0, s)
    mesh.coordinates.assign(mesh.coordinates + s)


@both
@pytest.mark.parametrize("kind", ["own", "control", "move", "tape"])
def test_a_script_is_run_again_and_the_mesh_left_alone(kind):
    pause_annotation()
    mesh = UnitDiskMesh(3)
    first, shape, seen = flat(mesh.coordinates), ShapeControl(mesh), []

    def script(force):
        if kind == "move":
            shape.move(force)
        elif kind != "control":
            extended(mesh, force)
        seen.append(qualities(mesh, first).min())
        return assemble(blauth(mesh) * dx), StateConstraint(mesh.coordinates[0], lower=-2)

    force = Function(shape.control.function_space())
    if kind == "tape":
        continue_annotation()
        rf = ReducedFunctional(script(force)[0], Control(force))
    else:
        rf = ScriptFunctional(script, shape if kind == "control" else force)
    result = solved(rf, constraints=MeshQuality(mesh, 0.3))
    assert result.checked == ("tape" if kind == "tape" else "script") and result.notes == []
    assert result.objective == pytest.approx(KNOWN, abs=1e-6) and min(seen) > 0
    assert np.array_equal(flat(mesh.coordinates), first)


@both
@pytest.mark.parametrize("way", ["+=", "interpolate", "from a copy", "after a reset"])
@pytest.mark.parametrize("as_script", [False, True])
def test_other_ways_to_move_a_mesh(way, as_script):
    """The square is to be stretched to the area 2."""
    mesh = UnitSquareMesh(2, 2)
    X, size = mesh.coordinates, Function(FunctionSpace(mesh, "R", 0))
    with stop_annotating():
        X0, pull = X.copy(deepcopy=True), untaped(X.function_space(), as_vector([X[0], 0]))

    def script(size):
        if way == "after a reset":
            X.dat.data[:] = X0.dat.data_ro
        if way == "+=":
            mesh.coordinates += Function(X.function_space()).assign(size * pull)
        elif way == "interpolate":
            X.interpolate(SpatialCoordinate(mesh) + size * pull)
        else:
            X.assign((X0 if way == "from a copy" else X) + size * pull)
        return (assemble(1 * dx(mesh)) - 2) ** 2 + 1

    X.dat.data[:] *= 1 + (way == "after a reset")
    rf = (
        ScriptFunctional(script, size)
        if as_script
        else ReducedFunctional(script(size), Control(size))
    )
    result = solved(rf)
    assert float(result.control) == pytest.approx(1, abs=1e-5)
    assert np.array_equal(flat(result.shapes[0].first), flat(X0))


def test_a_regularizer_is_that_of_the_first_mesh():
    rf, shape, mesh = taped(2)
    result = solved(rf, regularizer=L1Norm(0.1))
    size = assemble(untaped(shape.control.function_space(), abs(result.control)) * dx)
    shape.move(result.control)
    assert result.objective == pytest.approx(assemble(blauth(mesh) * dx) + 0.1 * size, rel=1e-8)
    assert size > 0.01 and any("before the control moved it" in note for note in result.notes)


@both
def test_a_ufl_constraint_is_on_the_moved_mesh():
    rf, shape, mesh = taped(2)
    x = SpatialCoordinate(mesh)
    moment = UFLInequalityConstraint((x[0] + Constant(0) * shape.control) * dx, shape)
    shape.move(solved(rf, constraints=moment).control)
    assert 0 < assemble(x[0] * dx) < 1e-4


@both
def test_an_iterative_solver_for_the_extension():
    mesh, multigrid = UnitDiskMesh(3), {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10}
    shape = ShapeControl(mesh, solver_parameters=multigrid)
    result = solved(ReducedFunctional(assemble(blauth(mesh) * dx), shape))
    assert result.objective == pytest.approx(KNOWN, abs=1e-7) and result.notes == []


def test_a_script_that_reads_the_mesh_off_the_tape_is_caught():
    mesh = UnitDiskMesh(2)

    def script(force):
        return assemble(blauth(mesh, 0.1 * mesh.coordinates.dat.data_ro[:, 0].max()) * dx)

    with pytest.raises(ValueError, match="tape takes for fixed data"):
        minimize(ScriptFunctional(script, ShapeControl(mesh)))


@both
@pytest.mark.parametrize("as_script", [False, True])
def test_no_solver_sees_an_inverted_cell(as_script, monkeypatch):
    """The objective is least if a node goes beyond its neighbours."""
    mesh, seen = UnitSquareMesh(4, 4), []
    first, X, forward = flat(mesh.coordinates), mesh.coordinates, SolveNode.forward
    middle = conditional(abs(X[0] - 0.5) + abs(X[1] - 0.5) < 0.1, 1, 0)
    bump = untaped(X.function_space(), as_vector([middle, 0]))
    size = Function(FunctionSpace(mesh, "R", 0))

    def script(size):
        X.assign(X + size * bump)
        y = poisson(mesh, 1)
        seen.append(qualities(mesh, first))
        return assemble((0.01 * y + (size - 1) ** 2) * dx)

    def watched(node, state):
        (moved,) = (state[variable] for variable in node.variables if variable.mesh)
        seen.append(qualities(mesh, first, moved))
        forward(node, state)

    monkeypatch.setattr(SolveNode, "forward", watched)
    rf = (
        ScriptFunctional(script, size)
        if as_script
        else ReducedFunctional(script(size), Control(size))
    )
    result = solved(rf)
    assert min(each.min() for each in seen) > 0 and 0.24 < float(result.control) < 0.25
    assert any("all but flat" in note and "remesh" in note for note in result.notes)


@both
@pytest.mark.parametrize("as_script", [False, True])
def test_a_start_with_inverted_cells_is_refused(as_script):
    mesh = UnitSquareMesh(4, 4)
    X = mesh.coordinates
    fold = untaped(X.function_space(), as_vector([-1.5 * max_value(X[0] - 0.75, 0), 0]))

    def script(shift):
        X.assign(X + shift)
        return assemble(poisson(mesh, 1) * dx)

    def functional(shift):
        if as_script:
            return ScriptFunctional(script, shift)
        set_working_tape(Tape())
        return ReducedFunctional(script(shift), Control(shift))

    with pytest.raises(StartError, match="inverts"):
        minimize(functional(fold), callback=pytest.fail)
    if as_script:
        X.dat.data[:] += fold.dat.data_ro
    with pytest.raises((ValueError, StartError), match="inverted|inverts"):
        minimize(functional(Function(X.function_space())), callback=pytest.fail)


@both
def test_a_warm_start_from_a_coarser_mesh_that_has_been_moved():
    rf, shape, mesh = taped(3)
    coarse = solved(rf, constraints=MeshQuality(mesh, 0.3))
    shape.move(coarse.control)
    assert solved(rf, warm_start=coarse).inner_iterations <= 3
    rf, _, mesh = taped(4)
    fine = solved(rf, constraints=MeshQuality(mesh, 0.3), warm_start=coarse)
    assert fine.history[0].objective < 0.98 * KNOWN and fine.inner_iterations <= 8
    assert fine.objective == pytest.approx(-0.0938360, abs=1e-7)


@both
def test_a_checkpoint_resumes_though_a_callback_moves_the_mesh(shared_path):
    (rf, shape, _), path = taped(3), shared_path / "shape.h5"

    def show(result):
        shape.move(result.control)
        return result.inner_iterations == 4

    cut = minimize(rf, callback=show, checkpoint=path, full_output=True, options={"disp": False})
    result = solved(taped(3)[0], checkpoint=path)
    assert result.history[4].objective == pytest.approx(cut.objective, rel=1e-9)
    assert result.objective == pytest.approx(KNOWN, abs=1e-7)


def test_a_second_tape_starts_from_the_mesh_as_it_is():
    """The first run has left its result in the mesh's checkpoint."""
    mesh, objectives = UnitDiskMesh(2), []
    for _ in range(2):
        set_working_tape(Tape())
        extended(mesh, force := Function(FunctionSpace(mesh, "CG", 1)))
        result = solved(ReducedFunctional(assemble(blauth(mesh) * dx), Control(force)))
        assert np.array_equal(flat(result.shapes[0].first), flat(mesh.coordinates))
        objectives.append([result.history[0].objective, result.objective])
    assert objectives[1] == pytest.approx(objectives[0], rel=1e-9)


@pytest.mark.parametrize(
    "keywords, options",
    [
        ({"solver_parameters": {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10}}, {}),
        ({}, {"model": "tape"}),
        ({}, {"preconditioner": "factorisation"}),
        ({}, {"memory": 1e-3}),
    ],
)
def test_other_solvers_and_options(keywords, options):
    result = solved(taped(3, **keywords)[0], options=options)
    assert result.objective == pytest.approx(KNOWN, abs=1e-7)


def test_a_time_loop_under_a_schedule(tape):
    def model():
        y.assign(0)
        for _ in tape.timestepper(iter(range(3))) if annotate_tape() else range(3):
            old.assign(y)
            solve(((y - old - f) * v + inner(grad(y), grad(v))) * dx == 0, y, bc)
        return assemble(y * dx)

    tape.enable_checkpointing(Revolve(3, 2))
    mesh = UnitDiskMesh(2)
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    y, old, v, bc = Function(V), Function(V), TestFunction(V), DirichletBC(V, 0, "on_boundary")
    f, first, shape = x[0] ** 2 + 2 * x[1] ** 2 - 0.5, flat(mesh.coordinates), ShapeControl(mesh)
    rf = ReducedFunctional(model(), shape)
    pause_annotation()
    result = solved(rf)
    assert np.array_equal(flat(mesh.coordinates), first)
    shape.move(result.control)
    assert model() == pytest.approx(result.objective, rel=1e-8) and result.objective < -0.01


@both
@pytest.mark.parametrize("dimension", [2, 3])
def test_the_first_and_last_shape_are_drawn(dimension):
    mesh = UnitSquareMesh(3, 3) if dimension == 2 else UnitCubeMesh(1, 1, 2)
    X, size = mesh.coordinates, Function(FunctionSpace(mesh, "R", 0), val=1.0)
    X.assign(size * X)
    rf = ReducedFunctional((assemble(1 * dx(mesh)) - 2**dimension) ** 2, Control(size))
    result, before = solved(rf), (flat(X), mesh.tolerance)
    axes = plot_result(result).axes[0]
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["last", "first"]
    drawn = [part for part in axes.collections if part.get_visible()]
    ends = [max(path.vertices.max() for path in part.get_paths()) for part in drawn]
    assert (ends[0], ends[-1]) == pytest.approx((2, 1), abs=0.02)
    assert np.array_equal(flat(X), before[0]) and mesh.tolerance == before[1]
    pyplot.close("all")
