"""Linear maps between variables, which can be applied or listed entry by entry."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from firedrake_ipprox.core.problem.ranks import Array, Ranks
from firedrake_ipprox.core.problem.storage import Storage

from .sums import Change, Sum, as_array
from .variables import Variable, owned, shared

Entries = tuple[Array, Array, Array]


class Linear(ABC):
    """A matrix that acts on owned entries."""

    @abstractmethod
    def apply(self, x: Array) -> Array: ...

    @abstractmethod
    def apply_transpose(self, y: Array) -> Array: ...

    @abstractmethod
    def entries(self) -> Entries:
        """Rows, columns and values of this rank's share, in global numbering."""

    def move_to(self, storage: Storage) -> None:  # noqa: B027
        """Hand ``storage`` the vector that it consists of, if it is one."""

    @property
    def first_row(self) -> int | None:
        """The global number of this rank's first row, if it keeps track of that."""
        return None

    def push(self, x: Change) -> Change:
        """``apply`` within a sweep, where a float may be a sum that is still open."""
        return self.apply(as_array(x))

    def pull(self, y: Change) -> Change:
        """The same for ``apply_transpose``."""
        return self.apply_transpose(as_array(y))


class Stacking:
    """Global numbers for arrays that each rank holds one after the other; ``sizes`` are its own.

    Within ``everyone``, they follow those of the members that come before these ``ranks``.
    """

    def __init__(self, ranks: Ranks, sizes: Sequence[int], everyone: Ranks | None = None) -> None:
        table = ranks.collect(sizes).astype(PETSc.IntType)
        starts = (np.cumsum(table) - table.ravel()).reshape(table.shape)
        self.start = own = int(table[: ranks.rank].sum())
        if everyone is not None and everyone.size > ranks.size:
            (self.start,) = everyone.offsets([sum(sizes)])
        self._ends = np.cumsum(table, axis=0)
        self._shifts = (self.start - own + starts - self._ends + table).astype(PETSc.IntType)

    def of(self, k: int, indices: Array) -> Array:
        """The numbers of entries of array ``k``, from their global numbers within it."""
        owners = np.searchsorted(self._ends[:, k], indices, "right") if len(self._ends) > 1 else 0
        return (indices + self._shifts[owners, k]).astype(PETSc.IntType, copy=False)


def joined(parts: Iterable[Entries]) -> Entries:
    """The entries of the sum of ``parts``."""
    nothing = np.empty(0, PETSc.IntType), np.empty(0, PETSc.IntType), np.empty(0)
    rows, columns, values = map(np.concatenate, zip(nothing, *parts, strict=True))
    return rows, columns, values


def from_entries(
    ranks: Ranks, shape: tuple[int, int], entries: Entries, block: int = 1
) -> PETSc.Mat:
    """The sum of ``entries``, as a matrix of which this rank has ``shape``."""
    rows, columns, values = entries
    matrix = PETSc.Mat().create(comm=ranks.comm)
    matrix.setSizes([(size, None) for size in shape], block)
    matrix.setType("aij")
    matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
    matrix.setValuesCOO(values)
    return matrix


class Sparse(Linear):
    """An assembled PETSc matrix."""

    def __init__(self, mat: PETSc.Mat, keep_alive: Any = None) -> None:
        self.mat, self.tensor = mat, keep_alive
        self._right, self._left = mat.createVecs()

    def apply(self, x: Array) -> Array:
        self._right.array = x
        self.mat.mult(self._right, self._left)
        return self._left.array_r.copy()

    def apply_transpose(self, y: Array) -> Array:
        self._left.array = y
        self.mat.multTranspose(self._left, self._right)
        return self._right.array_r.copy()

    @property
    def first_row(self) -> int:
        return self.mat.getOwnershipRange()[0]

    def diagonal(self) -> Array:
        self.mat.getDiagonal(self._left)
        return self._left.array_r.copy()

    def entries(self) -> Entries:
        starts, columns, values = self.mat.getValuesCSR()
        rows = np.arange(*self.mat.getOwnershipRange(), dtype=columns.dtype)
        return np.repeat(rows, np.diff(starts)), columns, values


class Selection(Linear):
    """Copies entries ``source`` to entries ``target`` on each rank, times ``factor``."""

    def __init__(
        self,
        ranks: Ranks,
        shape: tuple[int, int],
        target: Array,
        source: Array,
        factor: float = 1.0,
    ) -> None:
        self.ranks, self.shape, self.factor = ranks, shape, factor
        self.target, self.source = target, source

    @staticmethod
    def identity(ranks: Ranks, size: int, factor: float = 1.0) -> Selection:
        return _Multiple(ranks, (size, size), _range(size), _range(size), factor)

    @staticmethod
    def on(variable: Variable, factor: float = 1.0) -> Selection:
        """As ``identity``. However many there are, they need one collective for their entries."""
        size = variable.size
        multiple = _Multiple(variable.ranks, (size, size), _range(size), _range(size), factor)
        multiple.variable = variable
        return multiple

    @cached_property
    def _offsets(self) -> list[int]:
        return self.ranks.offsets(self.shape)

    @property
    def first_row(self) -> int:
        return self._offsets[0]

    def apply(self, x: Array) -> Array:
        y = np.zeros(self.shape[0])
        y[self.target] = self.factor * x[self.source]
        return y

    def apply_transpose(self, y: Array) -> Array:
        x = np.zeros(self.shape[1])
        x[self.source] = self.factor * y[self.target]
        return x

    def entries(self) -> Entries:
        row, column = self._offsets
        return row + self.target, column + self.source, np.full(len(self.target), self.factor)


class _Multiple(Selection):
    variable: Variable | None = None

    @cached_property
    def _offsets(self) -> list[int]:
        return [self.variable.offset] * 2 if self.variable else self.ranks.offsets(self.shape)

    def apply(self, x: Array) -> Array:
        return self.factor * x

    def apply_transpose(self, y: Array) -> Array:
        return self.factor * y

    def push(self, x: Change) -> Change:
        return self.factor * x

    def pull(self, y: Change) -> Change:
        return self.factor * y


@lru_cache(maxsize=16)
def _range(size: int) -> Array:
    return np.arange(size)


class Column(Linear):
    """Maps one float to a multiple of a distributed vector, whose entries are like ``rows``."""

    def __init__(self, ranks: Ranks, values: Array, rows: Variable | None = None) -> None:
        self.ranks, self.values, self._rows = ranks, values, rows

    def apply(self, x: Array) -> Array:
        return shared(self.ranks, x) * self.values

    def apply_transpose(self, y: Array) -> Array:
        return as_array(self.pull(y))

    def entries(self) -> Entries:
        rows = self.first_row + np.arange(len(self.values))
        return rows, np.zeros_like(rows), self.values

    def move_to(self, storage: Storage) -> None:
        self.values = storage.keep(self.values)

    @cached_property
    def first_row(self) -> int:
        return self._rows.offset if self._rows else self.ranks.offsets([len(self.values)])[0]

    def push(self, x: Change) -> Array:
        return float(x) * self.values if isinstance(x, Sum) else self.apply(x)

    def pull(self, y: Change) -> Sum:
        return Sum(self.ranks, part=float(self.values @ as_array(y)))


class Factor(Linear):
    """Maps one float to ``value`` times it. All ranks have that value."""

    first_row = 0

    def __init__(self, ranks: Ranks, value: float) -> None:
        self.ranks, self.value = ranks, value

    def apply(self, x: Array) -> Array:
        return self.value * x

    def apply_transpose(self, y: Array) -> Array:
        return self.value * y

    def entries(self) -> Entries:
        values = owned(self.ranks, self.value)
        return _range(len(values)), _range(len(values)), values

    def push(self, x: Change) -> Sum:
        return self.value * Sum.of(self.ranks, x)

    def pull(self, y: Change) -> Sum:
        return self.value * Sum.of(self.ranks, y)


class Transposed(Linear):
    def __init__(self, original: Linear) -> None:
        self.original = original

    def apply(self, x: Array) -> Array:
        return self.original.apply_transpose(x)

    def apply_transpose(self, y: Array) -> Array:
        return self.original.apply(y)

    def entries(self) -> Entries:
        rows, columns, values = self.original.entries()
        return columns, rows, values

    def move_to(self, storage: Storage) -> None:
        self.original.move_to(storage)

    def push(self, x: Change) -> Change:
        return self.original.pull(x)

    def pull(self, y: Change) -> Change:
        return self.original.push(y)


class RowScaled(Linear):
    """``diag(scale) @ original``, for an ``original`` that lists the rows this rank owns."""

    def __init__(self, ranks: Ranks, scale: Array, original: Linear) -> None:
        self.ranks, self.scale, self.original = ranks, scale, original

    def apply(self, x: Array) -> Array:
        return self.scale * self.original.apply(x)

    def apply_transpose(self, y: Array) -> Array:
        return self.original.apply_transpose(self.scale * y)

    def entries(self) -> Entries:
        rows, columns, values = self.original.entries()
        return rows, columns, values * self.scale[rows - self.first_row]

    def move_to(self, storage: Storage) -> None:
        self.original.move_to(storage)

    @cached_property
    def first_row(self) -> int:
        known = self.original.first_row
        return self.ranks.offsets([len(self.scale)])[0] if known is None else known

    def push(self, x: Change) -> Array:
        return self.scale * as_array(self.original.push(x))

    def pull(self, y: Change) -> Change:
        return self.original.pull(self.scale * as_array(y))
