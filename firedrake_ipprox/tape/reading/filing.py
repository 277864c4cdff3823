"""Checkpoints for the tape, in files of our own if the script keeps its checkpoints on disk.

A full disk would break off a write to Firedrake's HDF5 files, and leave all that they hold
unreadable. So those are only read. Where the disk is full, a checkpoint keeps the run's array.
"""

from __future__ import annotations

from typing import Any
from weakref import WeakValueDictionary

import firedrake as fd

from firedrake_ipprox.core.problem.ranks import Array, Ranks

from ..evaluation.graph.disk import DiskStorage
from ..evaluation.graph.variables import Variable, is_real, read, write
from ..upstream import internals
from ..upstream.types import Field
from .script.activity import Activity
from .script.transcript import Version


class Filed(internals.IndirectCheckpoint):
    """A Function or Cofunction ``like`` another, whose entries ``storage`` has."""

    def __init__(self, like: Field, values: Array, storage: DiskStorage) -> None:
        self._kind, self._space = type(like), Variable.like(Ranks(), like).space
        # UFL tells Functions apart by their count, and a block restores each several times.
        self._identity = {"name": like.name(), "count": like.count()}
        self._values, self._storage = storage.keep(values), storage

    def restore(self) -> Field:
        function = write(self._kind(self._space, **self._identity), self._values)
        self._storage.trim()
        return function


class Filing:
    """Makes the checkpoints of one pass over the tape of ``activity``.

    Computed fields go to disk at once, unless they are put there ``by_schedule``.
    """

    def __init__(self, activity: Activity, ranks: Ranks, by_schedule: bool = False) -> None:
        self._computed, self._by_schedule = activity.makers, by_schedule
        self._storage = None if activity.folder is None else DiskStorage(activity.folder, 0, ranks)
        self._arrays: WeakValueDictionary[Version, Array] = WeakValueDictionary()

    def checkpoint(self, version: Version, variable: Variable, values: Array) -> Any:
        """What stands on the tape for ``values``."""
        value, holder = variable.primal(values), version.output
        if isinstance(value, fd.Function):
            value.rename(holder.name() if isinstance(holder, fd.Function) else None)
        if not self._storage or variable.scalar or variable.mesh or version not in self._computed:
            return value
        if self._by_schedule:
            self._arrays[version] = values
            return value
        return Filed(value, values, self._storage)

    def on_disk(self, version: Version) -> Filed | None:
        """The checkpoint on disk for what the tape has now, if that is a field."""
        value, known = version.saved_output, self._arrays.get(version)
        if not self._storage or not isinstance(value, Field) or is_real(value.function_space()):
            return None
        return Filed(value, read(value) if known is None else known, self._storage)
