"""A file from which a killed run resumes.

Format 1 is a Firedrake ``CheckpointFile``. Part ``j`` of control ``i`` is the
Function ``control_i_j``, and ``taped_i_j``, if it is there, is that of the control at which a
``ScriptFunctional`` was last taped. The group ``/firedrake_ipprox`` has the attribute
``format_version``, and the datasets ``description`` (JSON) and ``history``. A
``checksum`` dataset, if there is one, is the SHA-256 of the file with zeros in its place.

The members of an ensemble have one control. The first of them writes it, and each reads it.
"""

from __future__ import annotations

import hashlib
import json
import math
import mmap
import os
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np

from firedrake_ipprox.core.outer.run import Record, Run
from firedrake_ipprox.core.outer.sampling import whole_point
from firedrake_ipprox.core.problem.oracle import Oracle, Point
from firedrake_ipprox.core.problem.ranks import Array
from firedrake_ipprox.tape.evaluation.graph.failures import together
from firedrake_ipprox.tape.evaluation.graph.problem import split
from firedrake_ipprox.tape.evaluation.graph.room import agree_on_failure, probe
from firedrake_ipprox.tape.evaluation.graph.variables import Variable, owned, write
from firedrake_ipprox.tape.evaluation.spaces.transfer import transfer
from firedrake_ipprox.tape.model import Model
from firedrake_ipprox.tape.upstream.internals import distinctly_named
from firedrake_ipprox.tape.upstream.types import Space

FORMAT_VERSION = 1
_GROUP = "/firedrake_ipprox"
#: Bytes in a file: for a mesh, for each of its points, and for each point and function space.
_MESH_BYTES, _POINT_BYTES, _SECTION_BYTES = 2**17, 128, 32
#: The same for a Function, for each of its values, and for a step or a constraint.
_NAME_BYTES, _VALUE_BYTES, _RECORD_BYTES = 2**13, 16, 256


class CheckpointError(ValueError):
    """A checkpoint file cannot be used. It has been left as it was."""


@dataclass(frozen=True)
class Saved:
    x: Array
    taped_at: Array
    history: list[Record]
    description: dict[str, Any]

    @property
    def last(self) -> Record:
        return self.history[-1]


def _checksum(path: Path, offset: int) -> bytes:
    """The SHA-256 of a file, with zeros for the bytes at ``offset`` that are to hold it."""
    digest = hashlib.sha256()
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY) as data:
        data[offset : offset + digest.digest_size] = bytes(digest.digest_size)
        digest.update(data)
    return digest.digest()


def _stored_values(space: Space) -> int:
    """Firedrake stores other elements than Lagrange's by their values in each cell."""
    if space.ufl_element().family() in ("Lagrange", "Discontinuous Lagrange", "Q", "DQ"):
        return int(space.dim())
    cells = fd.FunctionSpace(space.mesh(), "DG", 0).dim()
    return int(cells * space.finat_element.space_dimension() * space.value_size)


class Checkpoint:
    """Reads and replaces the file at ``path`` for one ``model``, ``taped_at`` a control."""

    def __init__(self, path: str | os.PathLike[str], model: Model, taped_at: Array | None) -> None:
        self.path, self.model, self.ranks = Path(path), model, model.controls.ranks
        self.taped_at, self.team = taped_at, model.team
        if self.team.size > 1 and not self.team.shares_control:
            raise NotImplementedError(
                "checkpoint= needs one control for all members of an ensemble, but this has "
                "scatter_control=False. Save each member's control in a callback instead."
            )
        if not self.team.everyone.comm.bcast(
            self.path.parent.is_dir() and os.access(self.path.parent, os.W_OK)
        ):
            raise CheckpointError(
                f"Cannot write the checkpoint {self.path}: its folder is missing or read-only."
            )
        #: Every control's parts, by the ends of their names in the file.
        self._parts: dict[str, Variable] = {}
        for i, variable in enumerate(model.controls.variables):
            spaces = (
                [None]
                if variable.space is None
                else [part.collapse() for part in variable.nodal.space]
            )
            self._parts.update({f"{i}_{j}": Variable(self.ranks, s) for j, s in enumerate(spaces)})
        meshes = [part.space.mesh() for part in self._parts.values() if not part.scalar]
        self._meshes = list(dict.fromkeys(meshes))
        if any(mesh.topological_dimension == 0 for mesh in meshes):
            raise CheckpointError(
                f"Cannot write the checkpoint {self.path}: Firedrake cannot store a control on a "
                "VertexOnlyMesh. Leave checkpoint= out, and save the control in a callback."
            )

    def _layout(self) -> dict[str, Any]:
        """What must be equal for a file to be about this problem."""

        def describe(variable: Variable) -> Any:
            parts = [] if variable.space is None else variable.space
            return [
                [p.ufl_element().family(), p.ufl_element().embedded_superdegree, int(p.dim())]
                for p in parts
            ]

        members = self.team.of_members([describe(each.variable) for each in self.model.bounded])
        return {
            "controls": [describe(variable) for variable in self.model.controls.variables],
            "constraints": [each for member in members for each in member],
        }

    def _bounds(self) -> list[float]:
        """A number for each constraint of each member, which other bounds would change."""
        own = [
            sum(b.weights @ np.abs(np.where(np.isfinite(e), e, 0.0)) for e in (b.lower, b.upper))
            / b.share
            for b in self.model.bounded
        ]
        return [each for member in self.team.of_members(self.ranks.add(own)) for each in member]

    def _fingerprint(self, oracle: Oracle, point: Point, bounds: list[float]) -> list[float]:
        """Numbers that another objective or other ``bounds`` would change."""
        sums, box = [float(sum(bounds))], oracle.regularization.separable
        for end in (box.lower, box.upper) if box else ():
            sums.append(oracle.geometry.norm(np.where(np.isfinite(end), end, 0.0)))
        return [point.objective, *sums]

    def _refuse(self, reason: str) -> CheckpointError:
        return CheckpointError(
            f"Cannot resume from {self.path}: {reason}. The file is untouched; give another path, "
            "or delete it to start again."
        )

    def save(self, run: Run) -> None:
        """Replace the file, in one step, if this iterate is due."""
        every = run.options.checkpoint_every or (25 if run.method == "proxgrad" else 1)
        new_subproblem = len(run.history) < 2 or run.history[-2].outer != run.outer
        milestone = new_subproblem and run.options.checkpoint_every is None
        if run.inner % every and run.status == "running" and not milestone:
            return
        point, bounds = whole_point(run), self._bounds()
        description: dict[str, Any] = {
            "layout": self._layout(),
            "fingerprint": self._fingerprint(run.oracle, point, bounds),
            "evaluations": dict(run.oracle.counts),
            "members": self.team.size,
            "bounds": sorted(set(bounds)),
            "scalars": {},
            "meshes": {},
        }
        self.team.agreed(lambda: None if self.team.member else self._replace(run, description))

    def _replace(self, run: Run, description: dict[str, Any]) -> None:
        assert run.iterate is not None
        draft = self.path.with_name(self.path.name + ".partial")
        # On a full disk, HDF5 fails on some ranks and leaves the others waiting.
        records = len(run.history) + len(description["layout"]["constraints"])
        size = self._most_bytes + _RECORD_BYTES * records
        self._on_disk(lambda: probe(self.ranks, self.path.parent, size), size)
        try:
            with (
                self.model.shapes.at_first(),
                distinctly_named(self._meshes),
                fd.CheckpointFile(str(draft), "w", comm=self.ranks.comm) as file,
            ):
                self._write(file, "control", run.iterate.point.x, description)
                if self.taped_at is not None:
                    self._write(file, "taped", self.taped_at, description)
            self.ranks.comm.barrier()
            self._on_disk(lambda: self._publish(draft, description, run), size)
        finally:
            if self.ranks.rank == 0:
                draft.unlink(missing_ok=True)

    @cached_property
    def _most_bytes(self) -> int:
        """A bound on the size of the file without its records, which is about twice too large."""
        copies, size = 1 + (self.taped_at is not None), _MESH_BYTES
        size += copies * _NAME_BYTES * len(self._parts)
        fields = Counter(part.space for part in self._parts.values() if not part.scalar)
        for mesh in self._meshes:
            spaces = {space: copies * n for space, n in fields.items() if space.mesh() is mesh}
            points = self.ranks.sum(mesh.topology_dm.getChart()[1])
            size += _MESH_BYTES + int(points) * (_POINT_BYTES + _SECTION_BYTES * len(spaces))
            for space, count in (*spaces.items(), (mesh.coordinates.function_space(), 1)):
                size += _VALUE_BYTES * count * _stored_values(space)
        return size

    def _on_disk(self, action: Callable[[], None], size: int) -> None:
        """Run ``action``. If the system refuses it on any rank, raise on all."""

        def attempt() -> OSError | None:
            try:
                action()
            except OSError as error:
                return error
            return None

        agree_on_failure(
            self.ranks,
            together(self.ranks, attempt),
            f"the checkpoint {self.path.name} to {self.path.absolute().parent}",
            f"It needs up to {math.ceil(size / 1e6)} MB beside the last one, which is untouched. "
            "Free some space or move the file, and run again to resume from it.",
        )

    def _write(self, file: fd.CheckpointFile, what: str, x: Array, description: Any) -> None:
        pieces = split(list(self._parts.values()), x)
        for (end, part), values in zip(self._parts.items(), pieces, strict=True):
            name = f"{what}_{end}"
            if part.scalar:
                description["scalars"][name] = self.ranks.comm.bcast(values.tolist())
            else:
                file.save_function(write(fd.Function(part.space, name=name), values))
                description["meshes"][name] = part.space.mesh().name

    def _publish(self, draft: Path, description: dict[str, Any], run: Run) -> None:
        if self.ranks.rank > 0:
            return
        with h5py.File(draft, "r+") as file:
            group = file.create_group(_GROUP)
            group.attrs["format_version"] = FORMAT_VERSION
            group["description"] = np.frombuffer(json.dumps(description).encode(), dtype=np.uint8)
            group["history"] = np.array(run.history, dtype=float)
            group["checksum"] = np.zeros(hashlib.sha256().digest_size, dtype=np.uint8)
            offset = group["checksum"].id.get_offset()
        checksum = _checksum(draft, offset)
        with open(draft, "r+b") as written:
            written.seek(offset)
            written.write(checksum)
            written.flush()
            os.fsync(written.fileno())
        os.replace(draft, self.path)

    def _header(self) -> Any:
        """The description and history, ``None`` without a file, or why they cannot be read."""
        if not self.path.exists():
            return None
        try:
            with h5py.File(self.path, "r") as file:
                if _GROUP not in file:
                    return "it is not a firedrake_ipprox checkpoint"
                group = file[_GROUP]
                if (version := int(group.attrs["format_version"])) != FORMAT_VERSION:
                    return f"it has format version {version}; this release reads {FORMAT_VERSION}"
                stored = group.get("checksum")
                if stored and stored[...].tobytes() != _checksum(self.path, stored.id.get_offset()):
                    return "it is damaged, as its checksum shows"
                return json.loads(group["description"][...].tobytes()), group["history"][...]
        except (OSError, KeyError, ValueError, RuntimeError, TypeError) as error:
            return f"it is truncated, damaged or not a checkpoint ({error})"

    def load(self) -> Saved | None:
        """What the file holds, if there is one."""
        everyone = self.team.everyone
        header = everyone.comm.bcast(self._header() if everyone.rank == 0 else None)
        if header is None:
            return None
        if isinstance(header, str):
            raise self._refuse(header)
        description, rows = header
        self._match_layout(description, "controls")
        stored = "taped_0_0" in description["scalars"] | description["meshes"]
        names = ["control", "taped"][: 1 + (stored and self.taped_at is not None)]
        try:
            found = together(everyone, lambda: [self._control(description, n) for n in names])
        except Exception as error:  # HDF5, PETSc and Firedrake each have their own
            raise self._refuse(f"its control cannot be read ({error!r})") from error
        if everyone.any(~np.isfinite(found)):
            raise self._refuse("its mesh does not match")
        kinds = (int, int, float, float, float, float, float, int)
        history = [
            Record(*(kind(entry) for kind, entry in zip(kinds, row, strict=True))) for row in rows
        ]
        return Saved(found[0], found[-1], history, description)

    def _is_regrouped(self, description: dict[str, Any]) -> bool:
        """Other members have the constraints in another order, and repeat some more often."""
        return bool(description.get("members", 1) != self.team.size)

    def _match_layout(self, description: dict[str, Any], key: str) -> None:
        found, expected = description["layout"][key], self._layout()[key]
        if key == "constraints" and self._is_regrouped(description):
            found, expected = (sorted({*map(str, each)}) for each in (found, expected))
        if found != expected:
            raise self._refuse(f"its {key} do not match: it has {found}, not {expected}")

    def _control(self, description: dict[str, Any], what: str) -> Array:
        pieces, meshes = [], {}
        with (
            self.model.shapes.at_first(),
            fd.CheckpointFile(str(self.path), "r", comm=self.ranks.comm) as file,
        ):
            for end, part in self._parts.items():
                name = f"{what}_{end}"
                if part.scalar:
                    pieces.append(owned(self.ranks, description["scalars"][name]))
                    continue
                mesh = description["meshes"][name]
                if mesh not in meshes:
                    meshes[mesh] = file.load_mesh(mesh)
                stored = file.load_function(meshes[mesh], name)
                pieces.append(transfer(stored, part, np.full(part.size, np.nan)))
        return np.concatenate(pieces)

    def resume(self, saved: Saved, run: Run, x: Array) -> None:
        """Check that ``saved`` is of this problem, and continue its counts in ``run``."""
        oracle, last = run.oracle, saved.last
        self._match_layout(saved.description, "constraints")
        bounds = self._bounds()
        found = self._fingerprint(oracle, oracle.point(oracle.values(x)), bounds)
        stored = saved.description["fingerprint"]
        floor = 1e-6 * abs(saved.history[0].objective)
        if len(found) != len(stored) or not math.isclose(
            found[0], stored[0], rel_tol=1e-5, abs_tol=floor
        ):
            raise self._refuse(
                f"its problem does not match: its objective is {stored[0]:.9g}, not {found[0]:.9g}"
            )
        same = np.isclose(found[1:], stored[1:], rtol=1e-9, atol=0)
        if self._is_regrouped(saved.description) and "bounds" in saved.description:
            ours = np.unique(bounds)[:, None]
            pairs = np.isclose(ours, saved.description["bounds"], rtol=1e-9, atol=0)
            same[0] = pairs.any(axis=0).all() and pairs.any(axis=1).all()
        if not same.all():
            raise self._refuse("its bounds do not match")
        run.history, run.outer, run.inner = saved.history[:-1], last.outer, last.inner
        oracle.counts.update(saved.description["evaluations"])
        if run.options.nu_initial is not None and last.nu > 0:
            epsilon = run.options.epsilon_initial
            if epsilon is not None:
                epsilon *= last.nu / run.options.nu_initial
            run.options = replace(run.options, nu_initial=last.nu, epsilon_initial=epsilon)
            run.outer -= 1
        run.note(f"Resuming from {self.path} at step {last.inner}.")
