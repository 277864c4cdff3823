"""Flat arrays that are spread over MPI ranks, and reductions over them."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")
Array = NDArray[Any]
Operator = Callable[[Array], Array]

EPSILON = float(np.finfo(float).eps)
#: A positive number that stands for zero where that cannot be divided by.
TINY = 1e-300


class Ranks:
    """Collective reductions over an mpi4py communicator, or over one process.

    Every rank adds the same numbers in the same order, so a branch on a reduced
    value is taken by all ranks or by none.
    """

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.size: int = 1 if comm is None else comm.size
        self.rank: int = 0 if comm is None else comm.rank

    def collect(self, local: Any) -> Array:
        """Stack a few numbers from each rank, one row per rank."""
        mine = np.array(local, dtype=float, ndmin=1)
        if self.size == 1:
            return mine[None]
        everyone = np.empty((self.size, *mine.shape))
        self.comm.Allgather(np.ascontiguousarray(mine), everyone)
        return everyone

    def add(self, local: Array) -> Array:
        """Add a small array over the ranks, entry by entry."""
        return local if self.size == 1 else self.collect(local).sum(axis=0)

    def sum(self, local: Any) -> float:
        """The sum of all entries on all ranks."""
        return float(self.collect(np.sum(local)).sum())

    def dot(self, a: Array, b: Array) -> float:
        """The plain dot product of two distributed vectors."""
        return float(a @ b) if self.size == 1 else self.sum(a @ b)

    def max(self, local: Any, default: float = -math.inf) -> float:
        """The largest of ``default`` and all entries on all ranks."""
        return float(self.collect(np.max(np.asarray(local, float), initial=default)).max())

    def min(self, local: Any, default: float = math.inf) -> float:
        """The smallest of ``default`` and all entries on all ranks."""
        return float(self.collect(np.min(np.asarray(local, float), initial=default)).min())

    def any(self, local: Any) -> bool:
        """Whether any entry on any rank is true."""
        return bool(self.collect(np.any(local)).any())

    def random(self, size: int) -> Array:
        """Reproducible numbers that are uniform on (-1, 1)."""
        return np.random.default_rng(self.rank).uniform(-1.0, 1.0, size)

    def together(self, action: Callable[[], T], shared: tuple[type[BaseException], ...] = ()) -> T:
        """Run ``action``; if it raises on any rank, raise on all.

        A rank without an error of its own raises the other's kind if that is among
        ``shared``, and otherwise a ``RuntimeError``. Of several kinds, the first in
        ``shared`` that is no ``Exception`` wins, then the ``RuntimeError``.
        """
        caught: tuple[type[BaseException], ...] = (Exception, *shared)
        try:
            result, error = action(), None
        except caught as raised:
            error = raised
        if not self.any(error is not None):
            return result
        kind = next((each for each in shared if isinstance(error, each)), RuntimeError)
        report = None if error is None else (kind, " ".join(str(error).split()) or repr(error))
        reports = filter(None, self.comm.allgather(report) if self.size > 1 else [report])
        worst, text = min(reports, key=lambda r: (issubclass(r[0], Exception), r[0] in shared))
        if error is not None and kind is worst:
            raise error
        raise worst(text if worst in shared else f"Another rank raised: {text}") from error
