"""The matrices that barriers, penalties and norms add to a Newton step."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .ranks import Array, Operator


@dataclass(frozen=True)
class BlockDiagonal:
    """A symmetric, nonnegative matrix that acts on the entries of each rank by ``*``.

    It is ``diagonal``, plus small ``blocks``, plus terms of low rank in ``rest``, which
    preconditioners leave out. Blocks come as an ascending ``index`` with a row for each, and
    their entries off the diagonal.
    """

    diagonal: Array
    blocks: tuple[tuple[Array, Array], ...] = ()
    rest: tuple[Operator, ...] = ()

    @classmethod
    def zero(cls, size: int) -> BlockDiagonal:
        return cls(np.zeros(size))

    @classmethod
    def of_blocks(cls, size: int, index: Array, blocks: Array) -> BlockDiagonal:
        diagonal, width = np.zeros(size), index.shape[1]
        diagonal[index] = np.einsum("gii->gi", blocks)
        return cls(diagonal, ((index, blocks * (1 - np.eye(width))),) * (width > 1))

    def __len__(self) -> int:
        return len(self.diagonal)

    def __add__(self, other: BlockDiagonal | Array | float) -> BlockDiagonal:
        """An array stands for a diagonal."""
        if not isinstance(other, BlockDiagonal):
            return replace(self, diagonal=self.diagonal + other)
        parts = self.blocks + other.blocks, self.rest + other.rest
        return BlockDiagonal(self.diagonal + other.diagonal, *parts)

    def __mul__(self, vector: Array) -> Array:
        image = self.diagonal * vector
        for index, blocks in self.blocks:
            image[index] += np.einsum("gij,gj->gi", blocks, vector[index])
        return sum((term(vector) for term in self.rest), image)

    def entries(self, start: int, size: int) -> tuple[Array, Array, Array]:
        """Rows, columns and values among ``size`` entries, numbered from ``start``.

        The diagonal comes first, and the pattern does not depend on the values.
        """
        parts = [(np.arange(size), np.arange(size), self.diagonal[start : start + size])]
        for index, blocks in self.blocks:
            own = slice(*np.searchsorted(index[:, 0], [start, start + size]))
            i, j = np.nonzero(1 - np.eye(index.shape[1]))
            parts.append((index[own][:, i] - start, index[own][:, j] - start, blocks[own][:, i, j]))
        rows, columns, values = (np.concatenate(each, None) for each in zip(*parts, strict=True))
        return rows, columns, values
