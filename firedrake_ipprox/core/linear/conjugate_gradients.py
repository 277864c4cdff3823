"""Conjugate gradients that remember their directions between right-hand sides."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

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
    Inexact actions are not symmetric, so a step along a new direction would undo a little of
    the earlier ones. It is combined with them so that it does not, as in Saad's full
    orthogonalisation method.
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
        #: The products of each direction with the later images.
        self._overlaps = np.zeros((capacity, capacity))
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
        x, extra = np.zeros_like(rhs), np.zeros(self._extras.array.shape[1])
        weights, residual = np.zeros(len(self._overlaps)), rhs.copy()
        slopes = self.ranks.add(self._directions.dots(self._stored, rhs))
        gains = [self._move(slopes, weights, residual)]
        for _ in range(maxiter):
            # An inexact operator leaves a residual that further directions do not reduce.
            stagnant = sum(gains[-_FEWEST:]) < _NEGLIGIBLE * sum(gains)
            spent = stagnant or self._stored >= self._dimension
            if small(residual) or spent:
                break
            if (direction := self._new_part(precondition(residual))) is None:
                break
            if self._stored == len(weights):
                # Once full, the last slot turns over, which leaves deflated CG.
                x += weights[-1] * self._directions.array[-1]
                extra += weights[-1] * self._extras.array[-1]
                weights[-1], self._stored = 0.0, self._stored - 1
            gains.append(self._move(self._extend(action, direction, residual), weights, residual))
        else:
            small(residual)
        used = weights[: self._stored]
        return x + self._directions.combined(used), extra + self._extras.combined(used)

    @property
    def pairs(self) -> tuple[Array, Array]:
        """The stored directions, which are conjugate and have unit curvature, and their images."""
        return self._directions.array[: self._stored], self._images.array[: self._stored]

    def forget(self) -> None:
        """Drop the directions, as the operator has changed. ``iterations`` counts on."""
        self._stored = 0

    def _move(self, slopes: Array, weights: Array, residual: Array) -> float:
        """Add to the directions' ``weights``, so that ``residual`` loses its ``slopes`` along them.

        Returns the squared norm of those.
        """
        if k := self._stored:
            overlaps = self._overlaps[:k, :k]
            step = solve_triangular(overlaps, slopes, unit_diagonal=True, check_finite=False)
            weights[:k] += step
            residual -= self._images.combined(step)
        return float(slopes @ slopes)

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

    def _extend(self, action: Action, direction: Array, residual: Array) -> Array:
        """Store ``direction`` with unit curvature. Returns the residual's slopes along all."""
        image, extra = action(direction)
        self.iterations += 1
        k, own = self._stored, (direction @ image, direction @ residual)
        sums = self.ranks.add(np.append(self._directions.dots(k, image), own))
        value, slope = map(float, sums[k:])
        if not value > 0:
            raise NegativeCurvature(direction, value)
        scale = 1.0 / math.sqrt(value)
        self._directions.array[k], self._images.array[k] = scale * direction, scale * image
        self._extras.array[k] = scale * extra
        self._overlaps[:k, k] = scale * sums[:k]
        self._stored = k + 1
        return np.append(np.zeros(k), scale * slope)
