"""Generalised conjugate residuals that remember their directions between right-hand sides."""

import math

import numpy as np
from scipy.linalg import solve_triangular

from ..problem.ranks import Array, Operator, Ranks
from ..problem.storage import Storage
from .rows import Rows

_MEMORY_BYTES = 2**30
#: Limits on the number of stored directions.
_FEWEST, _MOST = 30, 400
#: A new operator keeps this part of them, and takes so many at a time, which is far quicker.
_KEPT, _BLOCK = 0.75, 24
#: An image is made orthogonal again if the first time left less of its squared norm.
_CANCELLED = 1e-2
#: A residual that keeps this part of its norm would lead to the same direction again. The last
#: image then stands in for it once, as in GMRES.
_STAGNANT = 0.999
#: A squared norm below this part of another is its round-off.
_NEGLIGIBLE = 1e-20


class ConjugateResiduals:
    """Solves several systems with one operator, which need not be symmetric or positive.

    The residual is the least over all stored directions, as in flexible GMRES (Eisenstat, Elman
    and Schultz, SIAM J. Numer. Anal. 20, 1983). Unlike PETSc's solvers, it keeps them for a
    tighter tolerance and for the next right-hand side. It starts anew when its store is full.
    """

    def __init__(self, ranks: Ranks, size: int, storage: Storage) -> None:
        self.ranks, self._stored = ranks, 0
        capacity = int(np.clip(_MEMORY_BYTES // (16 * ranks.max(size, 1)), _FEWEST, _MOST))
        self._directions, self._images = (Rows(storage, capacity, size) for _ in range(2))
        #: The directions' images are ``triangle.T @ images``, and those are orthonormal.
        self._triangle = np.zeros((capacity, capacity))

    def renew(self, operator: Operator, direction: Array, recycle: bool) -> None:
        """Turn to another ``operator``, with a first ``direction`` and perhaps the latest ones."""
        count = min(self._stored, int(_KEPT * len(self._triangle))) * recycle
        self._operator, kept, self._stored = operator, range(self._stored - count, self._stored), 0
        for start in kept[::_BLOCK]:
            self._extend_by_block(self._directions.array[start : min(start + _BLOCK, kept.stop)])
        self._extend(direction)

    def begin(self, rhs: Array) -> float:
        """Turn to a right-hand side, and return its norm."""
        sums = self.ranks.add(np.append(self._images.dots(self._stored, rhs), rhs @ rhs))
        self._weights, self._earlier = sums[:-1], np.zeros_like(rhs)
        self.residual = rhs - self._images.combined(self._weights)
        return math.sqrt(sums[-1])

    def reduce(self, precondition: Operator, goal: float, maxiter: int) -> float:
        """Iterate until the residual's norm is below ``goal``, and return that norm."""
        size = math.sqrt(self.ranks.dot(self.residual, self.residual))
        stagnant = False
        for _ in range(maxiter):
            if not size > goal:
                break
            source = (
                self._images.array[self._stored - 1].copy() if stagnant else self.residual / size
            )
            if self._stored == len(self._triangle):
                self._earlier, self._stored, self._weights = self.solution(), 0, np.empty(0)
            before = size
            if self._extend(precondition(source)):
                image = self._images.array[self._stored - 1]
                self._weights = np.append(self._weights, self.ranks.dot(image, self.residual))
                self.residual -= self._weights[-1] * image
                size = math.sqrt(self.ranks.dot(self.residual, self.residual))
            elif stagnant or not self._stored:
                break
            stagnant = not stagnant and size > _STAGNANT * before
        return size

    def solution(self) -> Array:
        if not (k := self._stored):
            return self._earlier
        weights = solve_triangular(self._triangle[:k, :k], self._weights, check_finite=False)
        return self._earlier + self._directions.combined(weights)

    def _extend(self, direction: Array) -> bool:
        """Store ``direction``, unless its image is only round-off beside the others."""
        return self._store(direction, self._operator(direction), np.empty(0))

    def _extend_by_block(self, directions: Array) -> None:
        images = np.array([*map(self._operator, directions)])
        columns = np.zeros((len(images), self._stored))
        for _ in range(2):
            overlaps = self.ranks.add(self._images.dots(self._stored, images))
            images -= self._images.combined(overlaps)
            columns += overlaps
        for each in zip(directions, images, columns, strict=True):
            self._store(*each)

    def _store(self, direction: Array, image: Array, known: Array) -> bool:
        """``image`` has lost its ``known`` parts along the first few images already."""
        first, k = len(known), self._stored
        column = np.append(known, np.zeros(k - first))
        for _ in range(2):
            sums = self.ranks.add(np.append(self._images.dots(k, image, first), image @ image))
            overlaps, whole = sums[:-1], sums[-1]
            image -= self._images.combined(overlaps, first)
            column[first:] += overlaps
            if (square := whole - overlaps @ overlaps) > _CANCELLED * whole:
                break
        if not square > _NEGLIGIBLE * (column @ column):
            return False
        self._triangle[:k, k], self._triangle[k, k] = column, math.sqrt(square)
        self._directions.array[k], self._images.array[k] = direction, image / math.sqrt(square)
        self._stored = k + 1
        return True
