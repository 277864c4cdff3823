"""Linear maps between variables, which can be applied or listed entry by entry."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from firedrake_ipprox.core.problem.ranks import Array, Ranks
from firedrake_ipprox.core.problem.storage import Storage

from .variables import owned, shared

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


def _offset(ranks: Ranks, size: int) -> int:
    return int(ranks.collect(size)[: ranks.rank].sum())


class Stacking:
    """Global numbers for arrays that each rank holds one after the other; ``sizes`` are its own."""

    def __init__(self, ranks: Ranks, sizes: Sequence[int]) -> None:
        table = ranks.collect(sizes).astype(PETSc.IntType)
        starts = (np.cumsum(table) - table.ravel()).reshape(table.shape)
        self.start, self._ends = int(starts[ranks.rank, 0]), np.cumsum(table, axis=0)
        self._shifts = (starts - self._ends + table).astype(PETSc.IntType)

    def of(self, k: int, indices: Array) -> Array:
        """The numbers of entries of array ``k``, from their global numbers within it."""
        owners = np.searchsorted(self._ends[:, k], indices, "right") if len(self._ends) > 1 else 0
        return (indices + self._shifts[owners, k]).astype(PETSc.IntType, copy=False)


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

    def apply(self, x: Array) -> Array:
        y = np.zeros(self.shape[0])
        y[self.target] = self.factor * x[self.source]
        return y

    def apply_transpose(self, y: Array) -> Array:
        x = np.zeros(self.shape[1])
        x[self.source] = self.factor * y[self.target]
        return x

    def entries(self) -> Entries:
        row, column = (_offset(self.ranks, size) for size in self.shape)
        return row + self.target, column + self.source, np.full(len(self.target), self.factor)


class _Multiple(Selection):
    def apply(self, x: Array) -> Array:
        return self.factor * x

    def apply_transpose(self, y: Array) -> Array:
        return self.factor * y


@lru_cache(maxsize=16)
def _range(size: int) -> Array:
    return np.arange(size)


class Column(Linear):
    """Maps one float to a multiple of a distributed vector."""

    def __init__(self, ranks: Ranks, values: Array) -> None:
        self.ranks, self.values = ranks, values

    def apply(self, x: Array) -> Array:
        return shared(self.ranks, x) * self.values

    def apply_transpose(self, y: Array) -> Array:
        return owned(self.ranks, self.ranks.dot(self.values, y))

    def entries(self) -> Entries:
        rows = _offset(self.ranks, len(self.values)) + np.arange(len(self.values))
        return rows, np.zeros_like(rows), self.values

    def move_to(self, storage: Storage) -> None:
        self.values = storage.keep(self.values)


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
        return rows, columns, values * self.scale[rows - _offset(self.ranks, len(self.scale))]

    def move_to(self, storage: Storage) -> None:
        self.original.move_to(storage)
