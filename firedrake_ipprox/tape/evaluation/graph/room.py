"""Taking room on a disk, and telling all ranks if one of them finds none."""

from __future__ import annotations

import errno
import os
import resource
import tempfile
from pathlib import Path
from typing import Any

from firedrake_ipprox.core.problem.ranks import Ranks

from .failures import StorageError

_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
#: Where the system cannot reserve room, zeros are written, so many at a time.
_ZEROS = 2**20


def agree_on_failure(ranks: Ranks, error: OSError | None, what: str, remedy: str) -> None:
    """If any rank has an ``error`` from writing ``what``, raise it on all."""
    if not ranks.any(error is not None):
        return
    reports = ranks.comm.allgather(error and (what, error.errno, error.strerror or str(error)))
    rank, (what, number, text) = next(report for report in enumerate(reports) if report[1])
    cause = "there is no room on the disk" if number in _FULL else "the system refuses"
    where = f" on rank {rank}" if ranks.size > 1 else ""
    raise StorageError(f"Cannot write {what}: {cause} ({text}{where}). {remedy}") from error


def write_at(descriptor: int, data: Any, start: int) -> None:
    rest = memoryview(data).cast("B")
    while rest:
        written = os.pwrite(descriptor, rest, start)
        rest, start = rest[written:], start + written


def claim(descriptor: int, size: int) -> None:
    """Give a new file ``size`` bytes that are really there, or raise ``OSError``."""
    if hasattr(os, "posix_fallocate"):
        try:
            return os.posix_fallocate(descriptor, 0, size)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
                raise
    for start in range(0, size, _ZEROS):
        write_at(descriptor, bytes(min(_ZEROS, size - start)), start)


def probe(ranks: Ranks, folder: Path, size: int) -> None:
    """Raise ``OSError`` if this rank could not write to a shared file of ``size`` bytes."""
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    if limit != resource.RLIM_INFINITY and limit < size:
        raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))
    if ranks.rank == 0:
        with tempfile.TemporaryFile(dir=folder) as file:
            claim(file.fileno(), size)
