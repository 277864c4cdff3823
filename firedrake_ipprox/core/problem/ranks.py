"""Flat arrays that are spread over MPI ranks, and reductions over them."""

import math
from collections.abc import Callable, Sequence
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

    Each is one ``Allreduce``, whose size does not depend on the number of ranks. MPI gives all
    ranks the same bits, so a branch on a reduced value is taken by all ranks or by none.
    """

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.size: int = 1 if comm is None else comm.size
        self.rank: int = 0 if comm is None else comm.rank

    def collect(self, local: Any) -> Array:
        """Stack a few numbers from each rank, one row per rank. It is too dear for a step."""
        mine = np.array(local, dtype=float, ndmin=1)
        if self.size == 1:
            return mine[None]
        everyone = np.empty((self.size, *mine.shape))
        self.comm.Allgather(np.ascontiguousarray(mine), everyone)
        return everyone

    def offsets(self, sizes: Sequence[int]) -> list[int]:
        """Where this rank's entries begin in each of some arrays, of which it has ``sizes``."""
        if self.size == 1:
            return [0] * len(sizes)
        before = np.zeros(len(sizes), np.int64)
        self.comm.Exscan(np.array(sizes, np.int64), before)
        return before.tolist() if self.rank else [0] * len(sizes)

    def add(self, local: Any) -> Array:
        """Add an array over the ranks, entry by entry. Its shape is the same on all."""
        mine = np.asarray(local, float, order="C")
        if self.size == 1 or not mine.size:
            return mine
        total = np.empty_like(mine)
        self.comm.Allreduce(mine, total)
        return total

    def largest(self, local: Any) -> Array:
        """As ``add``, for the maximum. It is NaN where any rank has NaN."""
        mine = np.asarray(local, float)
        if self.size == 1 or not mine.size:
            return mine
        from mpi4py import MPI  # only now, as this starts MPI if PETSc has not

        # MPI's maximum of NaN and a number, or of 0 and -0, depends on which comes first.
        unknown = np.isnan(mine)
        ordered = np.array([np.where(unknown, 0.0, mine + 0.0), unknown])
        self.comm.Allreduce(MPI.IN_PLACE, ordered, MPI.MAX)
        return np.where(ordered[1], math.nan, ordered[0])

    def sum(self, local: Any) -> float:
        """The sum of all entries on all ranks."""
        mine = local if isinstance(local, float | int) else np.add.reduce(local, None, float)
        return float(mine if self.size == 1 else self.add([mine])[0])

    def dot(self, a: Array, b: Array) -> float:
        """The plain dot product of two distributed vectors."""
        return float(a @ b if self.size == 1 else self.add([a @ b])[0])

    def dots(self, *pairs: tuple[Array, Array]) -> list[float]:
        """Several dot products for the price of one."""
        return self.add([a @ b for a, b in pairs]).tolist()

    def max(self, local: Any, default: float = -math.inf) -> float:
        """The largest of ``default`` and all entries on all ranks."""
        mine = np.maximum.reduce(local, None, float, initial=default)
        return float(mine if self.size == 1 else self.largest([mine])[0])

    def min(self, local: Any, default: float = math.inf) -> float:
        """The smallest of ``default`` and all entries on all ranks."""
        mine = np.minimum.reduce(local, None, float, initial=default)
        return float(mine if self.size == 1 else 0.0 - self.largest([-mine])[0])

    def any(self, local: Any) -> bool:
        """Whether any entry on any rank is true."""
        mine = local if isinstance(local, bool) else bool(np.count_nonzero(local))
        return mine if self.size == 1 else bool(self.add([mine])[0])

    def random(self, size: int) -> Array:
        """Reproducible numbers that are uniform on (-1, 1)."""
        return np.random.default_rng(self.rank).uniform(-1.0, 1.0, size)

    def together(self, action: Callable[[], T], shared: tuple[type[BaseException], ...] = ()) -> T:
        """Run ``action``; if it raises on any rank, raise on all.

        A rank without an error of its own raises the other's kind if that is among
        ``shared``, and otherwise a ``RuntimeError``. Of several kinds, the first in
        ``shared`` that is no ``Exception`` wins, then the ``RuntimeError``. An error that
        is ``heard_on`` these ranks has been through that already, within ``action``.
        """
        caught: tuple[type[BaseException], ...] = (Exception, *shared)
        try:
            result, error = action(), None
        except caught as raised:
            if self.size > 1 and getattr(raised, "heard_on", None) is self.comm:
                del raised.heard_on  # type: ignore[attr-defined]
                raise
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
