"""What is left of the values that the script computed."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property

import firedrake as fd
from firedrake.adjoint_utils.checkpointing import DelegatedFunctionCheckpoint

from firedrake_ipprox.core.problem.ranks import Array

from ...evaluation.forms.templates import is_constant
from ...upstream import internals
from ...upstream.types import Field
from ..script.transcript import Version
from .data import Data


class Witnesses:
    """The script's own values: floats, the tape's records, and constraints' ``snapshots``.

    A replay writes over the records, a schedule drops them, and the adjoint of a solver
    object writes into the Functions that snapshots are taken from.
    """

    def __init__(self, data: Data, snapshots: Mapping[Version, Array]) -> None:
        self.data, self.snapshots, transcript = data, snapshots, data.transcript
        self.replayed = internals.has_replayed(transcript.tape)
        adjoints = {
            id(b.lhs): b for b in transcript.tape.get_blocks() if internals.has_run_adjoint(b)
        }
        self._spoilt = {id(f) for b in adjoints.values() for f in internals.written_by_adjoint(b)}

    def is_spoilt(self, version: Version) -> bool:
        return id(version.output) in self._spoilt

    def is_recorded(self, version: Version) -> bool:
        """Whether the tape still has the script's value."""
        record = self.data.transcript.records.get(version)
        if isinstance(version.output, float):
            return True
        return not (
            record is None
            or self.replayed
            or record in self.data.ledger.published
            or record.checkpoint is None
            or isinstance(record.checkpoint, DelegatedFunctionCheckpoint)
            or is_constant(version.output)
        )

    def is_live(self, version: Version) -> bool:
        """Whether the user's own object should still have the script's value."""
        holder = version.output
        whole = isinstance(holder, fd.Function | fd.Cofunction) and not internals.mixed_parent(
            holder
        )
        return whole and self.data.is_last(version) and not self.is_spoilt(version)

    def knows(self, version: Version, live: bool) -> bool:
        """Whether ``value`` has one."""
        kept = version in self.snapshots and not self.is_spoilt(version)
        return kept or self.is_recorded(version) or live and self.is_live(version)

    def may_be_new(self, leaf: Version, result: Version) -> bool:
        """Whether the tape may have got its Function for ``leaf`` after the script got ``result``.

        Functions are numbered as they are made. A replay makes new ones for all but solutions.
        """
        if internals.is_as_first_saved(self.data.transcript.tape, leaf):
            return False
        data, stored = self.data, self.data.stored(leaf)
        recorded = self.is_recorded(result) and result in data.transcript.records
        own = recorded and not isinstance(result.output, float)
        latest = self._newest([result]) if own else self._newest_of_all
        saved = isinstance(stored, Field) and stored is not leaf.output
        return data.ranks.any(saved and stored.count() > latest)

    def _newest(self, versions: Iterable[Version]) -> int:
        """The highest number among the Functions that the script left on the tape for these."""
        data, makers, records = self.data, self.data.activity.makers, self.data.transcript.records
        dated = (
            records[v].checkpoint
            for v in versions
            if v in makers and v in records and records[v] not in data.ledger.published
            if not self.replayed or makers[v].solved and not data.activity.scheduled
        )
        return max((each.count() for each in dated if isinstance(each, Field)), default=-1)

    @cached_property
    def _newest_of_all(self) -> int:
        return self._newest(self.data.activity.needed)

    def value(self, version: Version, live: bool) -> Array | None:
        """The script's value, if it is known; if ``live``, also from the user's objects."""
        variable, holder = self.data.reader.output(version), version.output
        if isinstance(holder, float):
            return variable.flatten(holder)
        if self.is_recorded(version):
            record = self.data.transcript.records[version]
            return variable.flatten(record.checkpoint if variable.mesh else record.saved_output)
        if version in self.snapshots and not self.is_spoilt(version):
            return self.snapshots[version]
        return variable.flatten(holder) if live and self.is_live(version) else None
