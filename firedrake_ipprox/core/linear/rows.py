"""The long vectors that a Krylov method remembers."""

import numpy as np

from ..problem.ranks import Array
from ..problem.storage import Storage


class Rows:
    """Room for ``capacity`` vectors of ``size`` entries, which ``storage`` may put in a file."""

    def __init__(self, storage: Storage, capacity: int, size: int) -> None:
        self._storage, self.array = storage, storage.empty((capacity, size))

    def dots(self, count: int, vector: Array) -> Array:
        """This rank's parts of the products of the first ``count`` with ``vector``."""
        used = self.array[:count]
        return np.concatenate([[], *(used[rows] @ vector for rows in self._storage.slabs(used))])

    def combined(self, weights: Array) -> Array:
        """The sum of the first few, each times its weight."""
        used, total = self.array[: len(weights)], np.zeros(self.array.shape[1])
        for rows in self._storage.slabs(used):
            total += weights[rows] @ used[rows]
        return total
