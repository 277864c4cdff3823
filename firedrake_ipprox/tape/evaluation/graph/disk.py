"""Arrays that live in files once those in RAM have used up a budget.

Each rank has files of its own. They have no name, so the system removes them when their last
array goes, however the process ends. The arrays are mapped, and the pages that have been read
count as the process's memory until ``trim`` hands them back.
"""

from __future__ import annotations

import math
import mmap
import os
import tempfile
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from firedrake_ipprox.core.problem.ranks import Array, Ranks, T
from firedrake_ipprox.core.problem.storage import Storage

from .ensemble import Team
from .room import agree_on_failure, claim, write_at

#: An array of fewer bytes takes no more than the record of its place would.
_SMALL = 256
#: A new file has this part of the size of all before it, within these numbers of bytes.
_GROWTH, _LEAST, _MOST = 0.25, 2**16, 2**30
#: This part of the budget is for pages that have been read.
_WINDOW = 0.125
#: What the system maps to read one page, and how many arrays a node is taken to read.
_AROUND, _READS = 2**16, 4
#: The ranks look for a full disk at least once in so many nodes.
_STRIDE = 256


class _File(mmap.mmap):
    """A mapped file without a name. On a full disk, a write to a hole would be a SIGBUS."""

    descriptor: int
    #: Whether another storage had no room for one of its arrays, and so depends on it.
    lent = False

    @classmethod
    def create(cls, folder: str, size: int) -> _File:
        with tempfile.TemporaryFile(dir=folder, prefix="ipprox_") as opened:
            claim(opened.fileno(), size)
            file = cls(opened.fileno(), size)
            file.descriptor = os.dup(opened.fileno())
        weakref.finalize(file, os.close, file.descriptor)
        return file


class DiskStorage(Storage):
    """Has ``budget`` bytes of RAM on each rank of ``member``, and then files in ``folder``.

    A rank whose disk is full holds on to its arrays, until ``paced`` or ``empty`` tell all ranks.
    """

    def __init__(self, folder: str, budget: float, member: Ranks, team: Team | None = None):
        super().__init__(budget)
        self.folder, self._ranks, self._team = folder, member, team or Team(member)
        self._window = max(_WINDOW * budget, _LEAST)
        #: The bytes of RAM that are left.
        self.room = (1 - _WINDOW) * budget
        self._field_bytes = float(_AROUND)
        self._failure: OSError | None = None
        self._files: weakref.WeakSet[_File] = weakref.WeakSet()
        #: By id, a reference to each array that is accounted for.
        self._held: dict[int, weakref.ref[Array]] = {}
        #: By length in bytes, the places whose arrays have gone.
        self._free: dict[int, list[tuple[_File, int]]] = defaultdict(list)
        #: The latest file, and where its unused part starts.
        self._tail: tuple[_File, int] | None = None

    @property
    def on_disk(self) -> int:
        """The bytes in this rank's files."""
        return sum(map(len, self._files))

    def plan(self, taken: float, field_bytes: float) -> None:
        """Learn of bytes that others have ``taken`` from the budget, and of a field's size."""
        self.room -= taken
        self._field_bytes = max(self._field_bytes, field_bytes)

    def keep(self, values: Array) -> Array:
        """``values`` if they fit in RAM, and otherwise a read-only copy in a file."""
        size = values.nbytes
        if size < _SMALL or id(values) in self._held:
            return values
        if size <= self.room:
            return self._in_ram(values)
        if self._failure is None:
            try:
                return self._in_file(values)
            except OSError as error:
                self._failure = error.with_traceback(None)
        if isinstance(values.base, _File):
            values.base.lent = True
        return values

    def _in_file(self, values: Array) -> Array:
        file, start = place = self._place(values.nbytes)
        write_at(file.descriptor, np.ascontiguousarray(values), start)
        # Views of the result refer to it, and not to the map, so they keep its place taken.
        copy = np.ndarray(values.shape, values.dtype, file, start)
        copy.flags.writeable = False
        free = self._free[values.nbytes]
        return self._watched(copy, lambda: free.append(place))

    def empty(self, shape: int | tuple[int, ...]) -> Array:
        size, array = 8 * math.prod(np.atleast_1d(shape).tolist()), None
        if size < _SMALL or size <= self.room:
            array = self._in_ram(np.empty(shape))
        else:
            try:
                array = np.ndarray(shape, float, self._file(size))
            except OSError as error:
                self._failure = error.with_traceback(None)
        self._team.agreed(self._check)
        assert array is not None
        return array

    def slabs(self, array: Array) -> Iterator[slice]:
        rows = max(int(self._window // max(array[:1].nbytes, 1)), 1)
        for start in range(0, len(array), rows):
            yield slice(start, min(start + rows, len(array)))
            self.trim()

    def paced(self, items: Iterable[T]) -> Iterator[T]:
        stride = int(np.clip(self._window / (_READS * self._field_bytes), 1, _STRIDE))
        for count, item in enumerate(items, 1):
            yield item
            if count % stride == 0:
                self.trim()
            if count % _STRIDE == 0:
                self._check()
        self.trim()
        self._check()

    def trim(self) -> None:
        for file in self._files:
            file.madvise(mmap.MADV_DONTNEED)

    def close(self) -> None:
        self._free.clear()
        self._tail = None
        # A traceback, or garbage, may refer to arrays for long. Linux can free their room at once.
        for file in self._files if hasattr(mmap, "MADV_REMOVE") else ():
            if not file.lent:
                with suppress(OSError):
                    file.madvise(mmap.MADV_REMOVE)

    def _check(self) -> None:
        agree_on_failure(
            self._ranks,
            self._failure,
            f"the states of the time loop to {self.folder}",
            "Free some space, give enable_disk_checkpointing another folder, or raise "
            "options['memory']. The tape and all checkpoints are whole.",
        )

    def _in_ram(self, array: Array) -> Array:
        size = array.nbytes
        self.room -= size

        def give_back() -> None:
            self.room += size

        return self._watched(array, give_back)

    def _watched(self, array: Array, when_gone: Callable[[], None]) -> Array:
        key = id(array)

        def forget(reference: Any) -> None:
            del self._held[key]
            when_gone()

        self._held[key] = weakref.ref(array, forget)
        return array

    def _file(self, size: int) -> _File:
        self._files.add(file := _File.create(self.folder, size))
        return file

    def _place(self, size: int) -> tuple[_File, int]:
        if self._free[size]:
            return self._free[size].pop()
        if self._tail is None or self._tail[1] + size > len(self._tail[0]):
            wanted = int(np.clip(_GROWTH * self.on_disk, _LEAST, _MOST))
            self._tail = self._file(size * max(wanted // size, 1)), 0
        file, start = self._tail
        self._tail = file, start + size
        return file, start
