"""The meshes that the controls move, and where they were before."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple
from weakref import WeakKeyDictionary

import firedrake as fd

from firedrake_ipprox.core.problem.ranks import Array, Ranks

from ...evaluation.forms.templates import holding
from ...evaluation.graph.variables import Variable, read
from ...upstream import internals
from .activity import Activity
from .recording_tape import RecordingTape
from .transcript import Statement, Version

#: By a mesh's first active version. A run writes over what they were found from.
_FIRST: WeakKeyDictionary[Version, Array] = WeakKeyDictionary()


class Coordinates(NamedTuple):
    """Those of a mesh before the control has moved it, and after."""

    first: fd.Function
    last: fd.Function


def placed(coordinates: Iterable[fd.Function]) -> AbstractContextManager[None]:
    """A context in which the mesh of each of these Functions has it as its coordinates."""
    return holding([(each.function_space().mesh().coordinates, read(each)) for each in coordinates])


class Shapes:
    """``first`` has each such mesh's coordinates before the controls move it: the *first mesh*.

    Inner products, nodal weights and regularizers are those of the first mesh.
    """

    def __init__(self, activity: Activity) -> None:
        self._activity, transcript = activity, activity.transcript
        self.first: dict[fd.MeshGeometry, Array] = {}
        #: The version that has those coordinates, if the tape has one.
        self.before: dict[fd.MeshGeometry, Version] = {}
        #: The moved versions that something is computed on, and not those on the way to one.
        self.used: list[Version] = []
        readers = (s for s in activity.statements if s.kind != "copy" and transcript.moving)
        used = {*activity.outputs, *(v for s in readers for v in s.inputs)} & activity.active
        for mesh in transcript.moving:
            versions = [version for _, version in transcript.history[id(mesh)]]
            if own := [version for version in versions if version in used]:
                passive = list(takewhile(lambda v: v not in activity.active, versions))
                if passive:
                    self.before[mesh] = passive[-1]
                if (moved := versions[len(passive)]) not in _FIRST:
                    _FIRST[moved] = self._find(mesh, moved)
                self.first[mesh] = _FIRST[moved]
                self.used += own
        self.last: dict[fd.MeshGeometry, Version] = {v.output: v for v in self.used}

    def _find(self, mesh: fd.MeshGeometry, moved: Version) -> Array:
        """From the best record. If there is none, the mesh is first where the script put it."""
        transcript, before = self._activity.transcript, self.before.get(mesh)
        tape, makers = transcript.tape, self._activity.makers
        if before not in makers and isinstance(tape, RecordingTape):
            return tape.first_values.get(id(mesh), tape.first_coordinates[mesh])
        # The mesh's own checkpoint may be from an earlier tape. That of its coordinates is not.
        copies = [(*s.inputs, *s.outputs) for s in transcript.statements if s.kind == "copy"]
        records = [v for pair in copies if before in pair for v in pair if v is not before]
        records += [before] if before else []
        saved = (v for v in records if internals.first_checkpoint(tape, v) is not None)
        return read(internals.stored(tape, next(saved, makers[moved].inputs[0])))

    def resting(self, ranks: Ranks) -> dict[fd.MeshGeometry, Variable]:
        """For each mesh, a variable that stays at its first coordinates."""
        return {m: replace(Variable.like(ranks, m), constant=x) for m, x in self.first.items()}

    def too_early(self) -> list[Statement]:
        """The solves that the outputs read, which the controls miss as the mesh moves later."""
        if not self:
            return []
        activity = self._activity
        meshing = set(activity.behind(self.before.values()))
        solves = (s for s in activity.statements if s.kind == "solve")
        return [
            s
            for s in solves
            if not (activity.is_active(s) or s in meshing)
            and any(part.mesh() in self.first for part in s.block.function_space)
        ]

    def __bool__(self) -> bool:
        return bool(self.first)

    def at_first(self) -> AbstractContextManager[None]:
        """A context in which the user's meshes are at their first coordinates."""
        return holding([(mesh.coordinates, values) for mesh, values in self.first.items()])
