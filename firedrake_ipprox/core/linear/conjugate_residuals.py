"""Generalised conjugate residuals that remember their directions between right-hand sides."""

import math

import numpy as np
from scipy.linalg import solve_triangular

from ..problem.ranks import Array, Operator, Ranks

#: An image is made orthogonal again if the first time left less of its squared norm.
_CANCELLED = 1e-4
#: A squared norm below this part of another is its round-off.
_NEGLIGIBLE = 1e-24


class ConjugateResiduals:
    """Solves several systems with one ``operator``, which need not be symmetric or positive.

    The residual is the least over all stored directions, as in flexible GMRES (Eisenstat, Elman
    and Schultz, SIAM J. Numer. Anal. 20, 1983). Unlike PETSc's solvers, it keeps them for a
    tighter tolerance and for the next right-hand side. It starts anew after ``capacity`` of them.
    """

    def __init__(self, ranks: Ranks, operator: Operator, size: int, capacity: int) -> None:
        self.ranks, self._operator, self._stored = ranks, operator, 0
        self._directions, self._images = np.empty((2, capacity, size))
        #: The directions' images are ``triangle.T @ images``, and those are orthonormal.
        self._triangle = np.zeros((capacity, capacity))

    def begin(self, rhs: Array) -> float:
        """Turn to a right-hand side, and return its norm."""
        images = self._images[: self._stored]
        *self._weights, square = self.ranks.add(np.append(images @ rhs, rhs @ rhs))
        self.residual, self._earlier = rhs - self._weights @ images, np.zeros_like(rhs)
        return math.sqrt(square)

    def reduce(self, precondition: Operator, goal: float, maxiter: int) -> float:
        """Iterate until the residual's norm is below ``goal``, and return that norm."""
        size = math.sqrt(self.ranks.dot(self.residual, self.residual))
        for _ in range(maxiter):
            if not size > goal:
                break
            if self._stored == len(self._images):
                self._earlier, self._stored, self._weights = self.solution(), 0, []
            if not self.extend(precondition(self.residual / size)):
                break
            image = self._images[self._stored - 1]
            self._weights.append(self.ranks.dot(image, self.residual))
            self.residual -= self._weights[-1] * image
            size = math.sqrt(self.ranks.dot(self.residual, self.residual))
        return size

    def solution(self) -> Array:
        if not (k := self._stored):
            return self._earlier
        weights = solve_triangular(self._triangle[:k, :k], self._weights, check_finite=False)
        return self._earlier + weights @ self._directions[:k]

    def extend(self, direction: Array) -> bool:
        """Store ``direction``, unless its image is only round-off beside the others."""
        k, image = self._stored, self._operator(direction)
        images, column, before = self._images[:k], np.zeros(k), 0.0
        for _ in range(2):
            sums = self.ranks.add(np.append(images @ image, image @ image))
            overlaps, whole = sums[:-1], sums[-1]
            image -= overlaps @ images
            column, before, square = column + overlaps, before or whole, whole - overlaps @ overlaps
            if square > _CANCELLED * whole:
                break
        if not square > _NEGLIGIBLE * before:
            return False
        self._triangle[:k, k], self._triangle[k, k] = column, math.sqrt(square)
        self._directions[k], self._images[k] = direction, image / math.sqrt(square)
        self._stored = k + 1
        return True
