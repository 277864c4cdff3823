"""Every private attribute of pyadjoint and Firedrake that the package touches.

``tests/tape/upstream/test_internals.py`` checks each assumption made here.
"""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any

import firedrake as fd
import ufl
from firedrake import (
    Function,
    MeshGeometry,
    NonlinearVariationalSolver,
    dmhooks,
    get_interpolator,
    solve,
)
from firedrake.adjoint_utils.blocks import NonlinearVariationalSolveBlock
from firedrake.adjoint_utils.checkpointing import (
    CheckpointBase,
    CheckpointFunction,
    disk_checkpointing,
    stop_disk_checkpointing,
)
from firedrake.assemble import _FORM_CACHE_KEY, get_assembler
from firedrake.mg.ufl_utils import Interpolation
from firedrake.petsc import PETSc
from petsctools import flatten_parameters
from pyadjoint import Block, OverloadedType, Tape
from pyadjoint.block_variable import BlockVariable
from pyadjoint.checkpointing import Mode
from pyadjoint.reduced_functional import AbstractReducedFunctional
from tsfc.ufl_utils import hash_expr
from ufl.domain import extract_domains

from .types import Field, Symbolic

#: The key under which the blocks of a solver object keep its ``Jp``.
_JP = "ipprox_Jp"


def assembler(form: Symbolic, **options: Any) -> Any:
    """An object whose ``assemble(tensor=)`` reuses its kernels."""
    if isinstance(form, ufl.Interpolate):
        return get_interpolator(form)
    return get_assembler(form, **options)


def signature(form: Symbolic) -> Any:
    """Equal for forms or expressions that differ only in their Functions and Constants."""
    if not isinstance(form, ufl.Form):
        return hash_expr(form), tuple(extract_domains(form))
    regions = (id(integral.subdomain_data()) for integral in form.integrals())
    return form.signature(), tuple(extract_domains(form)), *regions


def schedule(tape: Tape) -> Any:
    """The tape's checkpointing schedule, or ``None``."""
    manager = tape._checkpoint_manager
    return manager._schedule if manager else None


def disk_folder(tape: Tape) -> str | None:
    """Where this rank's checkpoints go, if ``enable_disk_checkpointing`` was called."""
    files = tape._package_data.get("firedrake")
    return files and (files._local_dirname or files.dirname)


def has_replayed(tape: Tape) -> bool:
    """Whether pyadjoint has written over any value that the script computed."""
    manager = tape._checkpoint_manager
    return tape.recompute_count > 0 or bool(manager and manager.reverse_schedule)


def first_checkpoint(tape: Tape, variable: BlockVariable) -> Any:
    """A variable's checkpoint, also if a schedule has put it away."""
    if variable.checkpoint is not None or schedule(tape) is None:
        return variable.checkpoint
    checkpoint = tape.timesteps[0]._checkpoint.get(variable)
    overwritten = variable.creation_timestep < 0 and variable.output.block_variable is not variable
    if checkpoint is None and overwritten:  # data that a later step was the first to read
        return tape.timesteps[variable.last_use]._checkpoint.get(variable)
    return checkpoint


def is_as_first_saved(tape: Tape, variable: BlockVariable) -> bool:
    """Whether a checkpoint is in the file that only takes data as the script reads it."""
    checkpoint = variable.checkpoint
    on_disk = isinstance(checkpoint, CheckpointFunction)
    return on_disk and checkpoint.file is tape._package_data["firedrake"].init_checkpoint_file


def is_restorable(checkpoint: Any) -> bool:
    """Firedrake's shared files give a Function back only on a mesh that was loaded from one."""
    if not isinstance(checkpoint, CheckpointFunction) or checkpoint.file.checkpoint_comm:
        return True
    bases = (m.topology._base_mesh if m.extruded else m.topology for m in checkpoint.mesh)
    return all(hasattr(base, "sfXC") for base in bases)


def stored(tape: Tape, variable: BlockVariable) -> Any:
    """As ``saved_output``, but for a mesh its coordinates, as restoring those would move it."""
    holder, checkpoint = variable.output, first_checkpoint(tape, variable)
    if checkpoint is None:
        return holder
    is_mesh = isinstance(holder, MeshGeometry)
    return checkpoint if is_mesh else holder._ad_restore_at_checkpoint(checkpoint)


class IndirectCheckpoint(CheckpointBase, OverloadedType):
    """Stands on the tape for the Function that a subclass's ``restore`` gives."""

    def _ad_restore_at_checkpoint(self, checkpoint: CheckpointBase) -> Any:
        return checkpoint.restore()


def replay_with_schedule(
    tape: Tape,
    functional: AbstractReducedFunctional,
    to_disk: Callable[[BlockVariable], IndirectCheckpoint | None],
) -> None:
    """Run a schedule's forward part, without a write to Firedrake's files.

    ``to_disk`` gives the checkpoint of a variable that is to go there, or else ``None``.
    """
    manager, first = tape._checkpoint_manager, tape.timesteps[0]
    with stop_disk_checkpointing(), ExitStack() as stack:
        if files := tape._package_data.get("firedrake"):
            stack.enter_context(wrapped(files, "reset", lambda original: None))
        if manager.mode is Mode.RECORD:
            with _snapshots_by(tape, to_disk):
                manager.end_taping()
        # The replay starts from this snapshot, and would undo a ``Control.update`` of data.
        newer = (v for v in first.checkpointable_state if v in first._checkpoint)
        first._checkpoint.update({v: v.checkpoint for v in newer if v.checkpoint is not None})
        tape.reset_blocks()
        with _snapshots_by(tape, to_disk):
            manager.recompute(functional)


@contextmanager
def _snapshots_by(tape: Tape, to_disk: Callable[[BlockVariable], Any]) -> Iterator[None]:
    """A context in which time steps save each variable to disk once, and only if they need it.

    pyadjoint would save each step's data and controls again with every step before it.
    """

    @cache
    def saved(variable: BlockVariable) -> Any:
        return to_disk(variable) or variable.saved_output._ad_create_checkpoint()

    def snapshot(
        step: Any, original: Callable[..., None], restart: bool, adjoint: bool, shared: Any
    ) -> None:
        if not (disk_checkpointing() and (restart or adjoint)):
            return original(restart, adjoint, shared)
        wanted = list(step.checkpointable_state) if restart or step is tape.timesteps[0] else []
        for block in step if adjoint else ():
            wanted += [*block.get_dependencies(), *block.get_outputs()]
        with stop_disk_checkpointing():
            step._checkpoint = {variable: saved(variable) for variable in wanted}

    with ExitStack() as stack:
        for step in tape.timesteps:
            stack.enter_context(wrapped(step, "checkpoint", partial(snapshot, step)))
        yield


def float_formula(block: Block) -> Callable[[tuple[int, ...]], Callable[..., float]]:
    """Maps indices of inputs to that derivative of an ``AdjFloatExprBlock``."""
    return lambda indices: block._operator.codegen(diff=indices)


def bc_indices(bc: fd.DirichletBC) -> tuple[int, ...]:
    """The arguments of the ``sub`` calls that lead to a condition's space."""
    return tuple(bc._indices)


def bc_part(bc: fd.DirichletBC, function: Field) -> Any:
    """The part of ``function`` that a condition is about."""
    for index in bc._indices:
        function = function.sub(index)
    return function


def bc_value(bc: fd.DirichletBC) -> Any:
    """The Function, expression or number that a condition holds now."""
    given = bc._original_arg
    zero = isinstance(given, float) and given == 0
    return 0.0 if isinstance(bc._function_arg, ufl.classes.Zero) and not zero else given


def bc_with(bc: fd.DirichletBC, value: Any) -> fd.DirichletBC:
    """A condition with another value, also on nodes that the user has set by hand."""
    other = bc.reconstruct(g=value)
    other.nodes = bc.nodes
    return other


def bc_first_value(bc: fd.DirichletBC) -> Any:
    """The value that a condition was built with, if that is known."""
    return bc._ad_args[1] if len(bc._ad_args) > 1 else bc._original_arg


def applied_conditions(function: Field) -> list[Any]:
    """The conditions whose ``apply`` has written into ``function`` during annotation."""
    return list(vars(function).get("bcs", ()))


def view_parent(dat: Any) -> Any:
    """The data that a vector Function's component is a view of, or ``dat`` itself."""
    return getattr(dat, "_parent", dat)


def mixed_parent(function: Field) -> tuple[Any, int] | None:
    """The mixed Function that ``function`` is a part of, and its index there."""
    # A mesh's coordinates float too, with the mesh alone as their argument.
    is_part = function._ad_floating_active and len(function._ad_args) == 2
    return tuple(function._ad_args) if is_part else None


def parent_mesh(mesh: fd.MeshGeometry) -> Any:
    """The mesh that a ``VertexOnlyMesh`` lies in, or ``None``."""
    return getattr(mesh, "_parent_mesh", None)


def make_movable(mesh: fd.MeshGeometry) -> None:
    """A ``RelabeledMesh`` has read-only coordinates, whose halo could not follow a move."""
    mesh.coordinates.dat._data.setflags(write=True)


@contextmanager
def distinctly_named(meshes: Sequence[fd.MeshGeometry]) -> Iterator[None]:
    """A context in which no two meshes share a name, by which a ``CheckpointFile`` tells them."""
    with ExitStack() as stack:
        renamed = {id(meshes[0].topology)} if meshes else set()
        for number, mesh in enumerate(meshes[1:], 1):
            for each in (mesh, *([mesh._base_mesh] if mesh.extruded else [])):
                topology, coordinates = each.topology, each._coordinates
                stack.callback(setattr, each, "name", each.name)
                stack.callback(coordinates.rename, coordinates.name())
                each.name = f"{each.name}_{number}"
                coordinates.rename(f"{coordinates.name()}_{number}")
                if id(topology) not in renamed:
                    renamed.add(id(topology))
                    stack.callback(setattr, topology, "name", topology.name)
                    topology.name = f"{topology.name}_{number}"
                    if not each.extruded:
                        dm = topology.topology_dm
                        stack.callback(dm.setName, dm.getName())
                        dm.setName(topology.name)
        yield


def riesz_inner_product(riesz_map: Any) -> tuple[Any, Any, Any, Any]:
    """A ``RieszMap``'s space, form (or ``"l2"``), boundary conditions and solver parameters."""
    return (
        riesz_map._function_space,
        riesz_map._inner_product,
        riesz_map._bcs,
        riesz_map._solver_parameters,
    )


def basis_vectors(nullspace: Any) -> list[Any]:
    """The Functions that span a nullspace, which may be mixed or ``None``."""
    parts = nullspace if isinstance(nullspace, fd.MixedVectorSpaceBasis) else [nullspace]
    return [vector for p in parts if isinstance(p, fd.VectorSpaceBasis) for vector in p._vecs]


def is_default_callback(callback: Any) -> bool:
    """Whether a reduced functional was built without this callback."""
    owner = getattr(callback, "__qualname__", "")
    return owner in ("ReducedFunctional.<lambda>", "EnsembleReducedFunctional.<lambda>")


@contextmanager
def wrapped(block: Any, method: str, wrapper: Callable[..., Any]) -> Iterator[None]:
    """Have ``block.method(...)`` call ``wrapper(original, ...)`` for a while."""
    own = vars(block).get(method)
    setattr(block, method, partial(wrapper, getattr(block, method)))
    try:
        yield
    finally:
        if own:
            setattr(block, method, own)
        else:
            delattr(block, method)


def has_own_solver(block: Block) -> bool:
    """Whether a solve block replays through a cached solver, with the live conditions."""
    return isinstance(block, NonlinearVariationalSolveBlock)


@contextmanager
def solver_context(solver: NonlinearVariationalSolver) -> Iterator[None]:
    """What a solver's preconditioners expect around them, for a call of its KSP alone."""
    with (
        solver.inserted_options(),
        dmhooks.add_hooks(solver.snes.getDM(), solver, appctx=solver._ctx),
    ):
        yield


def assembled_interpolation(matrix: PETSc.Mat) -> PETSc.Mat | None:
    """What a multigrid's matrix-free interpolation does, if its manager has that as a matrix."""
    context = matrix.getPythonContext() if matrix.type == "python" else None
    if not isinstance(context, Interpolation):
        return None
    spaces = context.cprimal.function_space(), context.fprimal.function_space()
    if spaces not in context.manager._mat_cache:
        return None
    assembled = context.manager._mat_cache[spaces].petscmat.copy()
    coarse, fine = (Function(space).assign(1) for space in spaces)
    for bcs, marks in ((context.cbcs, coarse), (context.fbcs, fine)):
        for bc in bcs:
            bc.zero(marks)
    with fine.dat.vec_ro as left, coarse.dat.vec_ro as right:
        assembled.diagonalScale(left, right)
    return assembled


def solver_options(block: Block) -> dict[str, Any]:
    """The flat parameters of a solver object, with the defaults of its class."""
    return dict(block._ad_solvers["forward_nlvs"].parameters)


def find_preconditioning_forms(blocks: Iterable[Block]) -> None:
    """Note the ``Jp`` of each iterative solver object that still exists on all ranks.

    The tape has no copy of it and no link to the object, but both hold one dictionary.
    """
    unknown = {
        solver_identity(block): block
        for block in blocks
        if has_own_solver(block) and _JP not in block._ad_solvers
    }
    unknown = {k: b for k, b in unknown.items() if solver_options(b).get("ksp_type") != "preonly"}
    objects = gc.get_objects() if unknown else []
    solvers = (each for each in objects if issubclass(type(each), NonlinearVariationalSolver))
    alive = {id(getattr(solver, "_ad_solvers", None)): solver for solver in solvers}
    for key, block in unknown.items():
        gone = block.func.comm.allreduce(key not in alive)
        block._ad_solvers[_JP] = None if gone else alive[key]._ad_problem.Jp


def preconditioning_form(block: Block) -> Any:
    """The ``Jp`` of a solver object, if that has been found."""
    return block._ad_solvers.get(_JP)


def solver_identity(block: Block) -> int:
    """Equal for the blocks of one solver object."""
    return id(block._ad_solvers)


def is_linear_problem(block: Block) -> bool:
    """Whether a solver object was given a ``LinearVariationalProblem``."""
    return block._ad_solvers["forward_nlvs"]._problem.is_linear


def copy_linearity(block: Block, problem: fd.NonlinearVariationalProblem) -> None:
    """Make ``problem`` linear, and its Jacobian constant, if those of a solver object are."""
    problem.is_linear, problem._constant_jacobian = is_linear_problem(block), keeps_jacobian(block)


def invalidate_jacobian(solver: NonlinearVariationalSolver) -> None:
    solver._ctx._jacobian_assembled = False


def keeps_jacobian(block: Block) -> bool:
    """Whether a solver object assembles its Jacobian only when it is told to."""
    return has_own_solver(block) and block._ad_solvers["forward_nlvs"]._problem._constant_jacobian


def renew_jacobian(block: Block) -> None:
    """Have pyadjoint's copies of a solver object assemble a constant Jacobian again."""
    if keeps_jacobian(block):
        invalidate_jacobian(block._ad_solvers["forward_nlvs"])
        block._ad_solvers["update_adjoint"] = True


def _assemblers(form: Symbolic) -> list[Any]:
    return list(getattr(form, "_cache", {}).get(_FORM_CACHE_KEY, {}).values())


def compiler_parameters(block: Block) -> dict[str, Any]:
    """A solver object's form compiler parameters. Only the assemblers of its forms have them."""
    assemblers = _assemblers(block.lhs) or _assemblers(block.problem_J)
    own = [each for each in assemblers if each._bcs == tuple(block.bcs)] or assemblers
    return dict(own[0]._form_compiler_params or {}) if own else {}


def assembly_parameters(form: ufl.Form) -> dict[str, Any]:
    """The form compiler parameters that ``form`` was last assembled with."""
    return next((dict(a._form_compiler_params or {}) for a in _assemblers(form)[::-1]), {})


def written_by_adjoint(block: Block) -> list[Any]:
    """The user's Functions that the adjoint of a solver object shares, and so writes into."""
    if not has_own_solver(block):
        return []
    shared = {id(c.dat) for c in block._ad_solvers["adjoint_lvs"]._problem.J.coefficients()}
    holders = [variable.output for variable in block.get_dependencies()]
    return [each for each in holders if isinstance(each, Function) and id(each.dat) in shared]


def has_run_adjoint(block: Block) -> bool:
    return has_own_solver(block) and block._ad_solvers["adjoint_lvs"]._setup


def linearised_solves(block: Block) -> list[Any]:
    """Contexts in which a block's tangent and adjoint solves work like its forward solve.

    Firedrake solves the tangent equation by LU, whatever the user chose, and gives
    both to the solver as matrices, which geometric multigrid cannot coarsen.
    """
    names = ("solver_parameters", "nullspace", "transpose_nullspace", "near_nullspace", "appctx")
    keywords = {key: block.forward_kwargs[key] for key in names if key in block.forward_kwargs}
    if all(value is None or value == {} for value in keywords.values()):
        return []
    parameters = flatten_parameters(keywords.get("solver_parameters") or {})
    keywords["solver_parameters"] = {
        k: v for k, v in parameters.items() if not k.startswith("snes_")
    }

    def tangent(
        original: Callable[..., Any],
        matrix: fd.Matrix,
        source: Any,
        solution: fd.Function,
        bcs: Any,
    ) -> Any:
        solve(matrix.a == source, solution, bcs=bcs, **keywords)
        return solution

    def adjoint(
        original: Callable[..., Any], form: Symbolic, source: Any, boundary: bool
    ) -> tuple[Any, Any]:
        solution = Function(block.function_space)
        solve(form == source, solution, bcs=block._homogenize_bcs(), **keywords)
        return solution, block._compute_adj_bdy(solution, None, form, source) if boundary else None

    contexts = [wrapped(block, "_assembled_solve", tangent)]
    if "mg" in parameters.values():
        contexts.append(wrapped(block, "_assemble_and_solve_adj_eq", adjoint))
    return contexts
