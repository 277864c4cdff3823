"""Reductions over MPI ranks, and the inner product of the control space.

A vector is a flat array of the entries that this rank owns. A *primal* vector
holds values; a *dual* vector holds a derivative, and pairs with a primal one by
the plain dot product.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Operator = Callable[[Array], Array]

EPSILON = float(np.finfo(float).eps)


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


@dataclass(frozen=True)
class Geometry:
    """The inner product that gradients, norms, step rules and proxes share.

    It is the diagonal ``weights`` unless ``gram`` (primal to dual) and its inverse
    ``riesz`` are given; ``weights`` is then a diagonal stand-in for scaling.
    """

    ranks: Ranks
    weights: Array
    name: str
    gram: Operator | None = None
    riesz: Operator | None = None

    def dual(self, primal: Array) -> Array:
        """The functional that pairs like an inner product with ``primal``."""
        return self.gram(primal) if self.gram else self.weights * primal

    def primal(self, dual: Array) -> Array:
        """The Riesz representative of ``dual``."""
        return self.riesz(dual) if self.riesz else dual / self.weights

    def norm(self, primal: Array) -> float:
        return math.sqrt(abs(self.ranks.dot(primal, self.dual(primal))))

    def dual_norm(self, dual: Array) -> float:
        return math.sqrt(abs(self.ranks.dot(dual, self.primal(dual))))
