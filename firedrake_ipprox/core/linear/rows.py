"""The long vectors that a Krylov method remembers."""

from functools import reduce

import numpy as np

from ..problem.ranks import Array
from ..problem.storage import Storage


class Rows:
    """Room for ``capacity`` vectors of ``size`` entries, which ``storage`` may put in a file."""

    def __init__(self, storage: Storage, capacity: int, size: int) -> None:
        self._storage, self.array = storage, storage.empty((capacity, size))

    def dots(self, count: int, vectors: Array, first: int = 0) -> Array:
        """This rank's parts of the products of a vector, or several, with rows before ``count``."""
        used = self.array[first:count]
        products = np.empty((*vectors.shape[:-1], len(used)))
        for rows in self._storage.slabs(used):
            products[..., rows] = vectors @ used[rows].T
        return products

    def combined(self, weights: Array, first: int = 0) -> Array:
        """The sum of a few rows, each times its weight; or several such sums."""
        used = self.array[first : first + weights.shape[-1]]
        parts = (weights[..., rows] @ used[rows] for rows in self._storage.slabs(used))
        return reduce(np.add, parts) if len(used) else weights @ used
