"""Conjugate gradients that remember their directions between right-hand sides."""

import math
from collections.abc import Callable

import numpy as np

from ..problem.ranks import Array, Operator, Ranks

#: Maps a primal vector to its dual image, and to a linear by-product.
Action = Callable[[Array], tuple[Array, Array]]

_MEMORY_BYTES = 2**28
#: Limits on the number of stored directions.
_FEWEST, _MOST = 8, 400
#: A squared norm below this part of another is its round-off.
_NEGLIGIBLE = 1e-20
#: A direction is made conjugate again only if the first time left less of its squared norm.
_CANCELLED = 1e-4


class NegativeCurvature(Exception):
    """The operator is not positive along ``direction``, where its form is ``value``."""

    def __init__(self, direction: Array, value: float) -> None:
        self.direction, self.value = direction, value


class ConjugateGradients:
    """Solves several systems with one symmetric operator whose actions are dear.

    Each direction is made conjugate to all stored ones. That keeps the method
    sound when barrier terms spread the spectrum over many decades, lets the
    preconditioner change, and gives later right-hand sides a head start.
    An action's by-product, of length ``extra``, is carried along to the solution.
    ``everyone`` spans all ranks that share in an action.
    """

    def __init__(self, ranks: Ranks, size: int, extra: int, everyone: Ranks) -> None:
        self.ranks = ranks
        row_bytes = 8 * max(everyone.max(2 * size + extra), 1)
        self._dimension = ranks.sum(size)
        capacity = int(np.clip(_MEMORY_BYTES // row_bytes, _FEWEST, _MOST))
        self._directions = np.empty((capacity, size))
        self._images = np.empty((capacity, size))
        self._extras = np.empty((capacity, extra))
        self._stored = 0
        self.iterations = 0

    def solve(
        self,
        action: Action,
        rhs: Array,
        small: Callable[[Array], bool],
        precondition: Operator,
        maxiter: int,
    ) -> tuple[Array, Array]:
        """The solution and its by-product, once the dual residual is ``small``."""
        k = self._stored
        weights = self.ranks.add(self._directions[:k] @ rhs)
        x, extra = weights @ self._directions[:k], weights @ self._extras[:k]
        residual = rhs - weights @ self._images[:k]
        gains = [float(weights @ weights)]
        for _ in range(maxiter):
            # An inexact operator leaves a residual that further directions do not reduce.
            stagnant = sum(gains[-_FEWEST:]) < _NEGLIGIBLE * sum(gains)
            spent = stagnant or self._stored >= self._dimension
            if small(residual) or spent or not self._extend(action, precondition(residual)):
                break
            k = self._stored - 1
            weight = self.ranks.dot(self._directions[k], residual)
            gains.append(weight**2)
            x += weight * self._directions[k]
            extra += weight * self._extras[k]
            residual -= weight * self._images[k]
        else:
            small(residual)
        return x, extra

    def forget(self) -> None:
        """Drop the directions, as the operator has changed. ``iterations`` counts on."""
        self._stored = 0

    def _extend(self, action: Action, direction: Array) -> bool:
        """Store the part of ``direction`` that is new, unless that is only round-off."""
        k = self._stored
        size = before = self.ranks.dot(direction, direction)
        for _ in range(2 if k else 0):
            overlaps = self.ranks.add(self._images[:k] @ direction)
            direction = direction - overlaps @ self._directions[:k]
            previous, size = size, self.ranks.dot(direction, direction)
            if size > _CANCELLED * previous:
                break
        if not size > _NEGLIGIBLE * before:
            return False
        image, extra = action(direction)
        self.iterations += 1
        value = self.ranks.dot(direction, image)
        if not value > 0:
            raise NegativeCurvature(direction, value)
        # Once full, the last slot turns over, which leaves deflated CG.
        k = min(k, len(self._directions) - 1)
        scale = 1.0 / math.sqrt(value)
        self._directions[k], self._images[k] = scale * direction, scale * image
        self._extras[k] = scale * extra
        self._stored = k + 1
        return True
