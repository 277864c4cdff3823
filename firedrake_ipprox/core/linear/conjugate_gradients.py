"""Conjugate gradients that remember their directions between right-hand sides."""

import math
from collections.abc import Callable

import numpy as np

from ..problem.ranks import Array, Operator, Ranks
from ..problem.storage import Storage
from .rows import Rows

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

    def __init__(
        self, ranks: Ranks, size: int, extra: int, everyone: Ranks, storage: Storage
    ) -> None:
        self.ranks = ranks
        row_bytes = 8 * max(everyone.max(2 * size + extra), 1)
        self._dimension = ranks.sum(size)
        capacity = int(np.clip(_MEMORY_BYTES // row_bytes, _FEWEST, _MOST))
        self._directions, self._images, self._extras = (
            Rows(storage, capacity, length) for length in (size, size, extra)
        )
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
        weights = self.ranks.add(self._directions.dots(self._stored, rhs))
        x, extra = self._directions.combined(weights), self._extras.combined(weights)
        residual = rhs - self._images.combined(weights)
        gains = [float(weights @ weights)]
        for _ in range(maxiter):
            # An inexact operator leaves a residual that further directions do not reduce.
            stagnant = sum(gains[-_FEWEST:]) < _NEGLIGIBLE * sum(gains)
            spent = stagnant or self._stored >= self._dimension
            if small(residual) or spent:
                break
            if (direction := self._new_part(precondition(residual))) is None:
                break
            weight, k = self._extend(action, direction, residual), self._stored - 1
            gains.append(weight**2)
            x += weight * self._directions.array[k]
            extra += weight * self._extras.array[k]
            residual -= weight * self._images.array[k]
        else:
            small(residual)
        return x, extra

    @property
    def pairs(self) -> tuple[Array, Array]:
        """The stored directions, which are conjugate and have unit curvature, and their images."""
        return self._directions.array[: self._stored], self._images.array[: self._stored]

    def forget(self) -> None:
        """Drop the directions, as the operator has changed. ``iterations`` counts on."""
        self._stored = 0

    def _new_part(self, direction: Array) -> Array | None:
        """The part of ``direction`` that is conjugate to the stored ones, unless only round-off."""
        k, directions, images = self._stored, self._directions, self._images
        sums = self.ranks.add(np.append(images.dots(k, direction), direction @ direction))
        size = before = sums[-1]
        if self._stored:
            direction = direction - directions.combined(sums[:-1])
            size = self.ranks.dot(direction, direction)
            if not size > _CANCELLED * before:
                direction = direction - directions.combined(
                    self.ranks.add(images.dots(k, direction))
                )
                size = self.ranks.dot(direction, direction)
        return direction if size > _NEGLIGIBLE * before else None

    def _extend(self, action: Action, direction: Array, residual: Array) -> float:
        """Store ``direction`` with unit curvature, and return its weight in the solution."""
        image, extra = action(direction)
        self.iterations += 1
        value, slope = self.ranks.dots((direction, image), (direction, residual))
        if not value > 0:
            raise NegativeCurvature(direction, value)
        # Once full, the last slot turns over, which leaves deflated CG.
        k = min(self._stored, len(self._directions.array) - 1)
        scale = 1.0 / math.sqrt(value)
        self._directions.array[k], self._images.array[k] = scale * direction, scale * image
        self._extras.array[k] = scale * extra
        self._stored = k + 1
        return scale * slope
