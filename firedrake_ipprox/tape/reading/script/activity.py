"""Which statements lie between the controls and the wanted outputs."""

from __future__ import annotations

from collections.abc import Iterable

from checkpoint_schedules import NoneCheckpointSchedule

from ...upstream import internals
from .transcript import Statement, Transcript, Version


class Activity:
    """``active`` versions depend on the controls; ``needed`` ones feed ``outputs``."""

    def __init__(self, transcript: Transcript, outputs: Iterable[Version]) -> None:
        self.transcript, self.outputs = transcript, list(dict.fromkeys(outputs))
        schedule = internals.schedule(transcript.tape)
        self.scheduled = schedule is not None
        if isinstance(schedule, NoneCheckpointSchedule):
            raise NotImplementedError(
                "The checkpointing schedule NoneCheckpointSchedule saves nothing, so the tape has "
                "lost the model's initial values. Use any other schedule, or none."
            )
        #: Where this rank may write files, if the script keeps its checkpoints on disk.
        self.folder = internals.disk_folder(transcript.tape)
        #: Whether the script is too long for all its values to be in RAM at once.
        self.frugal = self.scheduled or self.folder is not None
        #: The statement that computes each version.
        self.makers = {v: s for s in transcript.statements for v in s.outputs}
        self.active = set(transcript.controls)
        for statement in transcript.statements:
            # Another member's samples may depend on the controls.
            spans = statement.kind == "measure" and statement.block.measure.spans
            if spans or not self.active.isdisjoint(statement.inputs):
                self.active.update(statement.outputs)
        #: The statements behind the outputs, in order.
        self.statements = self.behind(self.outputs)
        read = (version for s in self.statements for version in (*s.inputs, *s.outputs))
        self.needed = dict.fromkeys([*read, *self.outputs])
        #: The further statements behind the aids of their solves, such as a guess from the control.
        self.detours = self._behind_aids()
        #: The versions that have a value wherever those solves run.
        self.known = {*self.needed, *transcript.controls}
        self.known.update(version for s in self.detours for version in s.outputs)

    def _behind_aids(self) -> list[Statement]:
        needed, wanted, found = set(self.statements), set[Version](), []
        for statement in reversed(self.transcript.statements):
            if statement not in needed:
                if wanted.isdisjoint(statement.outputs) or self.is_stored(statement):
                    continue
                wanted.update(statement.inputs)
                found.append(statement)
            if self.is_active(statement):
                wanted.update(statement.aids)
        return found[::-1]

    def is_stored(self, statement: Statement) -> bool:
        """Whether it computes a field of data that the tape has, and so need not be repeated."""
        stored = all(
            v.checkpoint is not None and hasattr(v.output, "dat") for v in statement.outputs
        )
        return stored and not self.is_active(statement)

    def behind(self, outputs: Iterable[Version]) -> list[Statement]:
        wanted, found = set(outputs), []
        for statement in reversed(self.transcript.statements):
            if not wanted.isdisjoint(statement.outputs):
                wanted.update(statement.inputs)
                found.append(statement)
        return found[::-1]

    def results(self) -> list[Version]:
        """The floats on the tape that depend on the controls."""
        return [v for v in self.makers if v in self.active and isinstance(v.output, float)]

    def is_on_a_shape(self, statement: Statement) -> bool:
        """Whether it reads a mesh that the controls have moved."""
        return not self.active.isdisjoint(map(statement.version, statement.meshes))

    def is_active(self, statement: Statement) -> bool:
        return not self.active.isdisjoint(statement.outputs)
