"""What the package assumes of private parts of Firedrake and pyadjoint.

A failure here after an upgrade points at the line of ``tape/upstream/internals.py`` to change.
"""

from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from checkpoint_schedules import Revolve, SingleDiskStorageSchedule
from firedrake import *
from firedrake.adjoint import *
from firedrake.petsc import PETSc
from support import Membrane, flat, untaped

from firedrake_ipprox.tape.upstream import internals


@pytest.fixture
def problem():
    return Membrane(n=2)


def test_an_assembler_follows_its_coefficients(problem):
    f = Function(problem.V)
    with stop_annotating():
        integral = internals.assembler(f * dx)
        interpolant = internals.assembler(interpolate(f**2, problem.V))
        for value in (2, 3):
            f.assign(value)
            assert integral.assemble() == pytest.approx(value)
            assert np.allclose(flat(interpolant.assemble()), value**2)


@pytest.mark.parametrize("measure", [1, dx])
def test_signatures_ignore_which_functions_and_constants(problem, measure):
    f, g, one, two = Function(problem.V), Function(problem.V), Constant(1), Constant(2)
    first, *others = (internals.signature(e * measure) for e in (one * f, two * g, f**2))
    assert [first == other for other in others] == [True, False]


def test_a_schedule_is_found_and_replayed(tape, problem):
    assert internals.schedule(tape) is None
    tape.enable_checkpointing(Revolve(3, 1))
    assert isinstance(internals.schedule(tape), Revolve)
    u, y = Function(problem.V), untaped(problem.V, Constant(1))
    control, first = Control(u), y.block_variable
    for _ in tape.timestepper(iter(range(3))):
        y.assign(2 * y + u)
    rf = ReducedFunctional(assemble(y * dx), control)
    assert first.checkpoint is None and np.all(flat(internals.stored(tape, first)) == 1)
    control.update(untaped(problem.V, Constant(2)))
    with stop_annotating(), rf.marked_controls():
        internals.replay_with_schedule(tape, rf.functional, lambda variable: None)
    assert rf.functional.block_variable.saved_output == pytest.approx(22)
    assert not internals.has_replayed(tape)
    rf.derivative()
    assert internals.has_replayed(tape)


@pytest.mark.parametrize("local", [False, True])
def test_the_folder_of_disk_checkpoints_is_found(tape, tmp_path, local):
    assert internals.disk_folder(tape) is None
    (own := tmp_path / "own").mkdir()
    keywords = {"checkpoint_comm": COMM_SELF, "checkpoint_dir": own} if local else {}
    enable_disk_checkpointing(tmp_path, **keywords)
    assert Path(internals.disk_folder(tape)).parent == (own if local else tmp_path)


def test_data_on_disk_shows_whether_it_was_updated(tape, tmp_path):
    enable_disk_checkpointing(tmp_path)
    continue_disk_checkpointing()
    f = Function(FunctionSpace(checkpointable_mesh(UnitIntervalMesh(2)), "CG", 1))
    assemble(f * dx)
    assert internals.is_as_first_saved(tape, f.block_variable)
    Control(f).update(f)
    assert not internals.is_as_first_saved(tape, f.block_variable)


@pytest.mark.parametrize("loaded", [False, True])
@pytest.mark.parametrize("extruded", [False, True])
def test_a_checkpoint_on_disk_shows_whether_it_can_be_read(tmp_path, loaded, extruded):
    enable_disk_checkpointing(tmp_path)
    continue_disk_checkpointing()
    mesh = ExtrudedMesh(UnitIntervalMesh(2), 2) if extruded else UnitIntervalMesh(2)
    V = FunctionSpace(checkpointable_mesh(mesh) if loaded else mesh, "CG", 1)
    f = Function(V if extruded else V * V)
    (control := Control(f)).update(f)
    assert internals.is_restorable(control.data()) == loaded
    with nullcontext() if loaded else pytest.raises(AttributeError):
        control.tape_value()


def test_a_replay_saves_each_field_once_and_not_in_firedrakes_files(tape, problem, tmp_path):
    class Held(internals.IndirectCheckpoint):
        def __init__(self, function):
            self.function = function.copy(deepcopy=True)

        def restore(self):
            return self.function

    def to_disk(variable):
        if isinstance(variable.output, Function):
            asked.append(variable)
            return Held(variable.saved_output)

    enable_disk_checkpointing(tmp_path, checkpoint_comm=COMM_SELF, checkpoint_dir=tmp_path)
    tape.enable_checkpointing(SingleDiskStorageSchedule())
    y, sources = Function(problem.V), [untaped(problem.V, Constant(k)) for k in range(4)]
    controls, late, asked = [*map(Control, sources)], sources[2].block_variable, []
    for source in tape.timestepper(iter(sources)):
        y.assign(2 * y + source)
    sources[2].assign(0.0)
    assert late.checkpoint is None and np.all(flat(internals.stored(tape, late)) == 2)
    rf = ReducedFunctional(assemble(y**2 * dx), controls)
    files = {path: path.read_bytes() for path in tmp_path.rglob("*.h5")}
    for _ in "12":  # the first also ends the taping
        asked.clear()
        with stop_annotating(), rf.marked_controls():
            internals.replay_with_schedule(tape, rf.functional, to_disk)
    assert len(asked) == len(set(asked)) == 10
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.h5")} == files


def test_a_solver_object_shows_how_it_solves(problem):
    y, c, v = Function(problem.V), untaped(problem.V, Constant(1)), TestFunction(problem.V)
    keywords = {"constant_jacobian": True, "form_compiler_parameters": {"quadrature_degree": 7}}
    a = c * TrialFunction(problem.V) * v * dx
    LinearVariationalSolver(LinearVariationalProblem(a, v * dx, y, **keywords)).solve()
    (block,) = get_solve_blocks()
    assert internals.has_own_solver(block) and internals.is_linear_problem(block)
    assert internals.solver_options(block)["snes_type"] == "ksponly"
    other = NonlinearVariationalProblem(action(a, y), y)
    internals.copy_linearity(block, other)
    assert internals.keeps_jacobian(block) and other.is_linear and other._constant_jacobian
    assert internals.compiler_parameters(block)["quadrature_degree"] == 7
    assert internals.written_by_adjoint(block) == [c] and not internals.has_run_adjoint(block)
    rf = ReducedFunctional(assemble(y * dx), Control(c))
    rf(untaped(problem.V, Constant(2)))
    rf.controls[0].update(untaped(problem.V, Constant(4)))
    internals.renew_jacobian(block)
    with stop_annotating():
        block.recompute()
    assert np.allclose(flat(y.block_variable.saved_output), 0.25)
    rf.derivative()
    assert internals.has_run_adjoint(block) and np.all(flat(c) == 4)


def test_a_form_shows_how_it_was_assembled(tape, problem):
    assemble(problem.target * dx, form_compiler_parameters={"quadrature_degree": 7})
    assert internals.assembly_parameters(tape.get_blocks()[-1].form)["quadrature_degree"] == 7


def test_the_blocks_of_one_solver_object_share_its_identity(problem):
    y = Function(problem.V)
    equation = NonlinearVariationalProblem(problem.residual(y, 1), y)
    first, second = NonlinearVariationalSolver(equation), NonlinearVariationalSolver(equation)
    first.solve(), first.solve(), second.solve()
    a, b, c = map(internals.solver_identity, get_solve_blocks())
    assert a == b != c


def test_a_condition_keeps_nodes_that_were_set_by_hand(problem):
    bc, f = DirichletBC(problem.V, 1.0, 1), Function(problem.V)
    bc.nodes = np.array([4])
    internals.bc_with(bc, 2.0).apply(f)
    assert flat(f).tolist() == [0] * 4 + [2] + [0] * 4


def test_a_condition_shows_its_values_and_where_it_was_applied(problem):
    f, bc = Function(problem.V), DirichletBC(problem.V, 1.0, 1)
    bc.apply(f)
    bc.set_value(2.0)
    assert (internals.bc_first_value(bc), internals.bc_value(bc)) == (1, 2)
    bc.homogenize()
    assert internals.bc_value(bc) == 0 and internals.applied_conditions(f) == [bc]


def test_linearised_solves_use_the_users_parameters(problem, tmp_path):
    rf, _, u = problem.tape(solver_parameters={"ksp_type": "cg", "pc_type": "jacobi"})
    (block,), direction = get_solve_blocks(), untaped(problem.U, problem.x[0])
    expected = rf.tlm(direction)
    block.forward_kwargs["solver_parameters"]["ksp_view"] = f":{tmp_path / 'view'}"
    (tangent,) = internals.linearised_solves(block)
    with tangent:
        assert rf.tlm(direction) == pytest.approx(expected, rel=1e-4)
    assert "type: jacobi" in (tmp_path / "view").read_text()
    assert hasattr(block, "_assemble_and_solve_adj_eq") and hasattr(block, "_compute_adj_bdy")


def test_float_blocks_give_their_derivatives(tape):
    assert AdjFloat(2.0) ** AdjFloat(3.0) == 8
    formula = internals.float_formula(tape.get_blocks()[-1])
    assert [formula(indices)(2.0, 3.0) for indices in [(), (0,), (0, 0)]] == [8, 12, 12]


def test_parts_know_their_wholes(problem):
    W = problem.V * VectorFunctionSpace(problem.mesh, "CG", 1)
    w = Function(W)
    assert internals.bc_indices(DirichletBC(W.sub(1).sub(0), 0, 1)) == (1, 0)
    assert internals.mixed_parent(w.sub(1)) == (w, 1) and internals.mixed_parent(w) is None
    assert internals.view_parent(w.sub(1).sub(0).dat) is w.dat[1]


def test_points_know_their_mesh(problem):
    points = VertexOnlyMesh(problem.mesh, [[0.3, 0.3]])
    assert internals.parent_mesh(points) is problem.mesh
    assert internals.parent_mesh(problem.mesh) is None


def test_a_riesz_map_shows_its_parts(problem):
    bc, parameters = DirichletBC(problem.V, 0, 1), {"ksp_type": "cg"}
    riesz = RieszMap(problem.V, "H1", bcs=[bc], solver_parameters=parameters)
    space, form, bcs, given = internals.riesz_inner_product(riesz)
    assert (space, len(form.arguments()), bcs, given) == (problem.V, 2, [bc], parameters)
    assert internals.riesz_inner_product(RieszMap(problem.V, "l2"))[1] == "l2"


def test_default_callbacks_are_recognised(problem):
    rf, _, _ = problem.tape()
    names = ("eval_cb_pre", "eval_cb_post", "derivative_cb_pre", "derivative_cb_post")
    assert all(internals.is_default_callback(getattr(rf, name)) for name in names)
    assert not internals.is_default_callback(lambda *args: None)


def test_a_solvers_ksp_works_in_its_context(problem):
    y, parameters = Function(problem.V), {"mat_type": "matfree", "ksp_type": "cg"}
    parameters |= {"pc_type": "python", "pc_python_type": "firedrake.AssembledPC"}
    equation = NonlinearVariationalProblem(problem.residual(y, 1), y)
    solver = NonlinearVariationalSolver(equation, solver_parameters=parameters)
    solver.solve(annotate=False)
    load = assemble(2 * TestFunction(problem.V) * dx)
    with stop_annotating(), internals.solver_context(solver), y.dat.vec_wo as x:
        solver.snes.ksp.solve(PETSc.Vec().createWithArray(load.dat.data), x)
    assert y.dat.data_ro == pytest.approx(2, rel=1e-4)


def test_the_preconditioning_form_of_a_solver_object_is_found(tape, problem):
    y, w, v = Function(problem.V), TrialFunction(problem.V), TestFunction(problem.V)
    approximation = 2 * w * v * dx
    posed = LinearVariationalProblem(w * v * dx, v * dx, y, aP=approximation)
    solver = LinearVariationalSolver(posed, solver_parameters={"ksp_type": "cg"})
    solver.solve()
    internals.find_preconditioning_forms(tape.get_blocks())
    assert internals.preconditioning_form(tape.get_blocks()[-1]) is approximation


def test_a_multigrid_interpolation_is_assembled():
    V = FunctionSpace(MeshHierarchy(UnitSquareMesh(2, 2), 1)[-1], "CG", 1)
    y, w, v = Function(V), TrialFunction(V), TestFunction(V)
    posed = LinearVariationalProblem(w * v * dx, v * dx, y, DirichletBC(V, 0, 1))
    solver = LinearVariationalSolver(posed, solver_parameters={"ksp_type": "cg", "pc_type": "mg"})
    solver.set_transfer_manager(TransferManager(mat_type="aij"))
    solver.solve(annotate=False)
    original = solver.snes.ksp.pc.getMGInterpolation(1)
    assembled = internals.assembled_interpolation(original)
    coarse, fine = original.createVecs()
    fine.setRandom()
    assembled.multTranspose(fine, coarse)  # this is zero at the coarse Dirichlet nodes
    ours, theirs = assembled * coarse, original * coarse
    assert ours.norm() > 0 and ours.array == pytest.approx(theirs.array)


def test_a_nullspace_shows_its_vectors_and_coordinates_are_no_part(problem):
    vector, W = Function(problem.V), problem.V * problem.V
    basis = VectorSpaceBasis([vector])
    assert internals.basis_vectors(MixedVectorSpaceBasis(W, [W.sub(0), basis])) == [vector]
    assert internals.basis_vectors(None) == []
    assert internals.mixed_parent(problem.mesh.coordinates) is None


def test_relabelled_coordinates_become_writable():
    square = UnitSquareMesh(1, 1)
    mesh = RelabeledMesh(square, [Function(FunctionSpace(square, "DG", 0))], [1])
    internals.make_movable(mesh)
    assert mesh.coordinates.dat._data.flags.writeable
