"""Where a problem's long arrays live."""

from collections.abc import Iterable, Iterator

import numpy as np

from .ranks import Array, T


class Storage:
    """Plain RAM. A subclass puts what exceeds a budget in files, and reports a full disk."""

    def __init__(self, budget: float = 2e9) -> None:
        #: The bytes that a rank is to stay within.
        self.budget = budget

    def empty(self, shape: int | tuple[int, ...]) -> Array:
        """A new array of floats, for as long as it is referred to. All ranks call it together."""
        return np.empty(shape)

    def slabs(self, array: Array) -> Iterator[slice]:
        """Runs of the rows of an ``empty`` array, each of which fits in RAM.

        Their number may differ between ranks, so a loop over them must not communicate.
        """
        yield slice(0, len(array))

    def keep(self, values: Array) -> Array:
        """An array to hold in place of ``values``. Neither may be changed."""
        return values

    def paced(self, items: Iterable[T]) -> Iterator[T]:
        """``items``, for a loop on all ranks that reads or keeps a few fields for each."""
        return iter(items)

    def trim(self) -> None:
        """Take what has been read from files out of RAM again."""

    def close(self) -> None:
        """Free the files. No array from here may be used afterwards."""
