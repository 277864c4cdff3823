"""Statements that the model, or pyadjoint's replay, cannot follow."""

from __future__ import annotations

import firedrake as fd
import ufl
from pyadjoint import Tape

from ...evaluation.forms.templates import terminals
from ...evaluation.spaces.cells import is_tangled
from ...upstream import internals
from ..script.activity import Activity
from ..script.errors import ReplayError
from ..script.shapes import Shapes
from ..script.transcript import Statement, Transcript, boundary_expression, name
from .causes import MASK


def refuse_unrestorable(tape: Tape) -> None:
    """Raise if Firedrake cannot read back the checkpoints that it has written to disk."""
    blocks = tape.get_blocks() if internals.disk_folder(tape) else []
    for version in (v for block in blocks for v in block.get_dependencies()):
        if not internals.is_restorable(internals.first_checkpoint(tape, version)):
            raise ReplayError(
                f"The checkpoint of {name(version.output)} is on disk, and cannot be read back on "
                "its mesh. Write mesh = checkpointable_mesh(mesh) after enable_disk_checkpointing."
            )


def refuse_unfollowable(activity: Activity) -> None:
    """Raise for statements that depend on the controls in a way that the tape does not show."""
    _refuse_bad_shapes(activity)
    _refuse_frozen_samples(activity)
    transcript = activity.transcript
    restricted = [s for s in transcript.statements if activity.is_active(s) and _is_restricted(s)]
    others = (s for s in transcript.statements if not _is_restricted(s))
    read_later = {version for s in others for version in s.inputs} | set(activity.outputs)
    used = {id(s.outputs[0].output) for s in restricted if s.outputs[0] in read_later}
    for statement in restricted:
        if id(statement.outputs[0].output) not in used:
            raise ReplayError(
                f"The statement {statement} has a solver object with restrict=True, whose "
                "solution reaches your Function off the tape. Leave restrict out, or call "
                "solve(F == 0, y, bcs, restrict=True)."
            )
    for statement in activity.statements:
        options = statement.block.form.options if statement.kind == "interpolate" else None
        if options and options.subset is not None and statement.previous in activity.active:
            raise ReplayError(
                f"The statement {statement} has a subset, and the tape loses the values outside "
                f"it. Write {MASK}."
            )
        form = statement.block.form if statement.kind == "assemble" else None
        if (
            isinstance(form, ufl.Form)
            and len(form.arguments()) == 2
            and activity.is_active(statement)
        ):
            raise ReplayError(
                f"The statement {statement} has diagonal=True and depends on the control, and "
                "Firedrake cannot differentiate a diagonal. Assemble a form with a test function "
                "alone, such as k * v * dx for a lumped mass."
            )
        if statement.solved and _has_rebound_control(statement, activity):
            raise ReplayError(
                f"The statement {statement} has a boundary value that depends on the control and "
                "was changed by bc.set_value or bc.homogenize, which the tape misses. Give "
                "DirichletBC a Function, and assign to that."
            )


def _refuse_frozen_samples(activity: Activity) -> None:
    """Raise if a measure takes numbers as fixed that the script computed from the controls."""
    for statement in (s for s in activity.statements if s.kind == "measure"):
        block, values = statement.block, statement.inputs
        if not activity.active.isdisjoint(block.weights):
            raise ReplayError(
                f"The weights of {block} depend on the control, but must be fixed. Multiply the "
                "values by them, as in sample_mean(products) / sample_mean(weights)."
            )
        if values and not any(v in activity.makers or v in activity.active for v in values):
            # Plain data is fine, unless an integral for each of them has gone unused.
            unused = (activity.makers[v] for v in activity.results() if v not in activity.needed)
            earlier = [s for s in unused if s.kind == "assemble" and s.number < statement.number]
            if len(earlier) >= len(values):
                raise ReplayError(
                    f"The values of {block} are plain numbers, which do not follow the control. "
                    "float() and np.array() take them off the tape. Keep what assemble returns "
                    "in a list, and compute with its entries."
                )


def _refuse_bad_shapes(activity: Activity) -> None:
    """Raise if the controls move a mesh that is not valid, or one that does not follow them."""
    _refuse_untaped_moves(activity)
    shapes, at = Shapes(activity), activity.transcript.version_at
    for statement in (s for s in activity.statements if s.solved and shapes):
        vectors = internals.basis_vectors(statement.block.forward_kwargs.get("nullspace"))
        if any(at(vector, statement.number) in activity.active for vector in vectors):
            raise ReplayError(
                f"The statement {statement} has no shape derivative, as its nullspace moves with "
                "the mesh. Hold the body by boundary conditions, or by weak springs."
            )
    with shapes.at_first():
        if any(map(is_tangled, shapes.first)):
            raise ValueError(
                "The mesh has inverted or flat cells before the control moves it. Start from a "
                "valid mesh."
            )


def _refuse_untaped_moves(activity: Activity) -> None:
    """A mesh follows each Function that shares its coordinates' data, but the tape does not."""
    transcript = activity.transcript
    taped = (v.output for s in transcript.statements for v in s.taped)
    meshes = {holder for holder in taped if isinstance(holder, fd.MeshGeometry)}
    data = {id(mesh.coordinates.dat) for mesh in meshes}
    copies = (s for s in transcript.statements if s.kind == "copy")
    followed = {version for s in copies for version in (*s.inputs, *s.outputs)}
    for version in activity.active - followed:
        if id(getattr(version.output, "dat", None)) in data:
            raise ReplayError(
                "The control moves a mesh in a way that has no shape derivative. Firedrake does "
                "not tape it for an extruded mesh, for a change of T under Mesh(T), or for "
                "Control(mesh.coordinates). Use a ShapeControl, or write "
                "mesh.coordinates.assign(mesh.coordinates + s) with annotation on."
            )


def _is_restricted(statement: Statement) -> bool:
    own = statement.solved is not None and internals.has_own_solver(statement.block)
    return own and any(part.boundary_set for part in statement.block.function_space)


def _has_rebound_control(statement: Statement, activity: Activity) -> bool:
    transcript: Transcript = activity.transcript
    for bc in statement.block.bcs:
        if isinstance(bc, fd.DirichletBC):
            first, now = internals.bc_first_value(bc), internals.bc_value(bc)
            holders = [] if first is now else terminals(*map(boundary_expression, (first, now)))
            if any(transcript.version_at(h, statement.number) in activity.active for h in holders):
                return True
    return False


def refuse_wrong_replay(activity: Activity) -> None:
    """Raise if pyadjoint's own replay would compute another model than the script."""
    transcript = activity.transcript
    if Shapes(activity):
        raise ReplayError(
            "This functional replays its own tape, where pyadjoint misses some shape derivatives "
            "and lets cells invert. Pass a plain ReducedFunctional, which is read instead."
        )
    for statement in activity.statements:
        own = statement.solved is not None and internals.has_own_solver(statement.block)
        listed = set(statement.taped.values())
        for version in statement.inputs:
            holder = version.output
            changes = version in activity.active or any(transcript.later(version))
            live = (
                version not in listed
                or own
                and any(
                    holder is internals.bc_value(bc)
                    for bc in statement.block.bcs
                    if isinstance(bc, fd.DirichletBC)
                )
            )
            lagged = own and version is statement.previous and version in activity.active
            if (changes and live or lagged) and not isinstance(holder, fd.MeshGeometry):
                raise ReplayError(
                    f"This functional replays its own tape, where the statement {statement} does "
                    f"not follow the changes of {name(holder)}. Pass a plain ReducedFunctional, "
                    "which is read instead of replayed."
                )
