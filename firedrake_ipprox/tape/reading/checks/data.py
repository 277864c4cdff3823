"""The values that a model starts from: what they were when the script ran, and what counts now.

A *weight* is a Constant or a Real that has one value throughout the model. It follows
the user's object. Other data keeps the value on the tape, which ``Control.update`` sets.
"""

from __future__ import annotations

import zlib
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice, product
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.adjoint_utils.checkpointing import CheckpointFunction

from firedrake_ipprox.core.problem.ranks import Array

from ...evaluation.forms.templates import is_constant
from ...evaluation.graph.variables import Variable, same
from ...upstream import internals
from ..readers.statements import Reader, has_variable
from ..script.recording_tape import RecordingTape
from ..script.transcript import Version, name
from .ledger import Ledger, Memo


@dataclass(frozen=True)
class Reading:
    """One account of the values that the script started from.

    If ``live``, data that was written after the tape saved it counts as it is now. If
    ``late``, the tape saved Functions only after ``+=`` or ``*=`` had changed them.
    """

    values: dict[Version, Array]
    live: bool = False
    late: bool = False
    #: Values among those that are guesses.
    guessed: list[Version] = field(default_factory=list)


class Data:
    """The data of the model that ``reader`` has read."""

    def __init__(self, reader: Reader, ledger: Ledger) -> None:
        self.reader, self.ledger, self.ranks = reader, ledger, reader.ranks
        self.activity = activity = reader.activity
        self.transcript = transcript = activity.transcript
        self.passive = [v for v in activity.needed if has_variable(v) and v not in activity.active]
        self.leaves = dict.fromkeys(v for v in self.passive if v not in activity.makers)
        self.controls = dict.fromkeys(v for v in transcript.controls if v in activity.needed)
        #: For a leaf or a control whose checkpoint is in a file: that, and what it holds.
        self._loaded: dict[Version, tuple[Any, Any]] = {}
        self._uses = Counter(id(version.output) for version in activity.needed)
        self._end = max((statement.number for statement in activity.statements), default=0)
        self._read = {version for s in transcript.statements for version in s.inputs}
        self._numbers = {
            v: k for past in transcript.history.values() for k, (_, v) in enumerate(past)
        }
        self._last = {past[-1][1] for past in transcript.history.values() if past}
        #: Leaves that the script assigned to before anything had saved them.
        self.lost = [
            version
            for version in self.leaves
            if version in transcript.untaped
            and not self.is_last(version)
            and not self._follows(version)
        ]
        if isinstance(tape := transcript.tape, RecordingTape):
            for key, values in tape.first_values.items():
                for _, version in transcript.history[key][:1]:
                    if version not in activity.makers and version not in activity.active:
                        self.memo(version).value = values
        for mesh, version in reader.shapes.before.items():
            if version not in activity.makers:
                self.memo(version).value = reader.shapes.first[mesh]

    def is_last(self, version: Version) -> bool:
        return version in self._last or version not in self._numbers

    def memo(self, version: Version) -> Memo:
        key = (id(version.output), self._numbers.get(version, 0))
        return self.ledger.memos.setdefault(key, Memo())

    def live(self, version: Version) -> Array:
        return self.reader.variable(version).flatten(version.output)

    def stored(self, version: Version) -> Any:
        """The object that the tape holds for a version, or else the user's own."""
        if is_constant(version.output) and self.is_last(version):
            return version.output
        tape = self.transcript.tape
        checkpoint = internals.first_checkpoint(tape, version)
        if version in self.activity.makers or not isinstance(checkpoint, CheckpointFunction):
            return internals.stored(tape, version)
        if self._loaded.get(version, [None])[0] is not checkpoint:
            self._loaded[version] = checkpoint, checkpoint.restore()
        return self._loaded[version][1]

    def taped(self, version: Version) -> Array:
        return self.reader.variable(version).flatten(self.stored(version))

    def is_replaced(self, version: Version) -> bool:
        """Whether ``Control.update`` or a run has replaced the script's value on the tape."""
        holder, stored = version.output, self.stored(version)
        if isinstance(holder, float):
            return float(stored) != float(holder)
        renamed = isinstance(holder, fd.Function) and stored.name() != holder.name()
        return self.ranks.any(version in self.ledger.published or renamed)

    def is_weight(self, version: Version) -> bool:
        holder = version.output
        return (
            hasattr(holder, "dat")
            and self.reader.variable(version).scalar
            and self._uses[id(holder)] == 1
        )

    def _follows(self, version: Version) -> bool:
        """Whether a weight's later values were given after the model, and never used."""
        return self.is_weight(version) and all(
            since > self._end + 1 and later not in self._read and later not in self.activity.active
            for since, later in self.transcript.later(version)
        )

    def _differing(self, versions: Iterable[Version]) -> dict[Version, Array]:
        """The live values of those that have been written off the tape."""
        live = {version: self.live(version) for version in versions if self.is_last(version)}
        return {v: array for v, array in live.items() if not same(self.ranks, array, self.taped(v))}

    def readings(self, unrecorded: bool, late: bool) -> Iterator[Reading]:
        """Each plausible account, the plainest first.

        ``unrecorded`` says that some computed data has no record, and ``late`` that
        ``+=`` may have spoilt one.
        """
        plain = {version: self.taped(version) for version in (*self.controls, *self.leaves)}
        plain |= {v: memo.value for v in self.leaves if (memo := self.memo(v)).value is not None}
        controls, data = self._differing(self.controls), self._differing(self.leaves)
        plain |= {version: data.pop(version) for version in list(data) if self.is_replaced(version)}
        starts = [{}, controls][: 1 + bool(controls)]
        moved = internals.has_replayed(self.transcript.tape) or any(map(self.is_replaced, controls))
        lost = [version for version in self.lost if self.memo(version).value is None]
        for is_late, is_live, start, guesses in product(
            [False, True][: 1 + late],
            [False, True][: 1 + bool(data or unrecorded)],
            starts[:: -1 if moved else 1],
            self._guesses(lost),
        ):
            yield Reading(
                plain | (data if is_live else {}) | start | guesses, is_live, is_late, lost
            )

    def _guesses(self, lost: list[Version]) -> list[dict[Version, Array]]:
        """Likely first values: a step before the next two, zero, the next, the last, and one."""
        rows = []
        for version in lost:
            later = [self._assigned(each) for _, each in islice(self.transcript.later(version), 2)]
            last = self.live(version)
            rows.append([2 * later[0] - later[-1], 0 * last, later[0], last, 0 * last + 1])
        return [dict(zip(lost, column, strict=True)) for column in zip(*rows, strict=True)] or [{}]

    def _assigned(self, version: Version) -> Array:
        maker = self.activity.makers.get(version)
        given = getattr(maker and maker.block, "value", None)
        if given is not None:
            return np.ravel(given).astype(float)
        number = maker and len(maker.inputs) == 1 and isinstance(maker.inputs[0].output, float)
        value = maker.inputs[0].output if maker and number else self.stored(version)
        return Variable.like(self.ranks, version.output).flatten(value)

    def adopt(
        self, reading: Reading, written: dict[Version, Array], old: Container[Version]
    ) -> None:
        """Remember the script's values where the tape lacks them, apart from ``old`` weights."""
        for version, values in written.items():
            self.memo(version).value = values
        for version in self.leaves:
            values = reading.values[version]
            stale = not (self.is_replaced(version) or same(self.ranks, values, self.taped(version)))
            if version in reading.guessed or stale and version not in old:
                self.memo(version).value = values

    def changes(self, scripted: Mapping[Version, Array]) -> Iterator[str]:
        """Take in what the user has changed. Describe what may not be meant.

        ``scripted`` has the values from a check in this call.
        """
        for version in self.passive:
            holder, memo, leaf = (
                version.output,
                self.memo(version),
                version not in self.activity.makers,
            )
            weight = self.is_weight(version)
            if isinstance(holder, float) or not (weight or leaf and self.is_last(version)):
                continue
            live, first = self.live(version), memo.live is None
            digests = (
                _digest(self.taped(version)) if leaf and not is_constant(holder) else None,
                _digest(live),
            )
            updated = self.ranks.any(not first and digests[0] != memo.taped)
            changed = self.ranks.any(not first and digests[1] != memo.live)
            memo.taped, memo.live = digests
            if updated:
                memo.value = None
            elif weight and changed:
                memo.value = live
            elif leaf and self.is_replaced(version):
                continue
            elif weight and first and self._follows(version):
                memo.value = live
                if version in scripted and not same(self.ranks, scripted[version], live):
                    yield self.changed_weight(version, scripted[version])
            elif not weight and not same(self.ranks, live, self.current(version)):
                difference = self.ranks.max(np.abs(live - self.current(version)), 0.0)
                yield (
                    f"Since it was taped, {name(holder)} has changed by up to {difference:.3g}. "
                    "The taped value is used. To solve with new data f, call Control(f).update(f); "
                    "if the change was part of the model, make it by assign or interpolate "
                    "while annotation is on."
                )

    def changed_weight(self, version: Version, old: Array) -> str:
        before, after = (
            " ".join(f"{x:.6g}" for x in self.ranks.comm.bcast(a))
            for a in (old, self.live(version))
        )
        return (
            f"The script computed with {name(version.output)} at {before}, but it is {after} now, "
            "and the new value is used. If that is meant, tape with that value or use "
            "Control.update to be rid of this warning. If not, set it back."
        )

    def current(self, version: Version) -> Array:
        """The value of a leaf that the run is to use."""
        value = self.memo(version).value
        return self.taped(version) if value is None else value

    def published(self, version: Version) -> None:
        """Note that the tape has been given a leaf's current value."""
        memo = self.memo(version)
        memo.taped = None if memo.taped is None else _digest(self.taped(version))


def _digest(values: Array) -> int:
    return zlib.crc32(values.tobytes())
