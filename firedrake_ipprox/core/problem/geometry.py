"""The inner product of the control space.

A vector is a flat array of the entries that this rank owns. A *primal* vector
holds values; a *dual* vector holds a derivative, and pairs with a primal one by
the plain dot product.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

from .ranks import Array, Operator, Ranks


@dataclass(frozen=True)
class Geometry:
    """The inner product that gradients, norms, step rules and proxes share.

    It is the diagonal ``weights`` unless ``gram`` (primal to dual) and its inverse
    ``riesz`` are given; ``weights`` is then a diagonal stand-in for scaling.
    """

    ranks: Ranks
    weights: Array
    name: str
    gram: Operator | None = None
    riesz: Operator | None = None

    def times(self, factor: float) -> Geometry:
        """This inner product times ``factor``."""
        gram = self.gram and (lambda primal: factor * self.dual(primal))
        riesz = self.riesz and (lambda dual: self.primal(dual) / factor)
        return Geometry(self.ranks, factor * self.weights, self.name, gram, riesz)

    def dual(self, primal: Array) -> Array:
        """The functional that pairs like an inner product with ``primal``."""
        return self.gram(primal) if self.gram else self.weights * primal

    def primal(self, dual: Array) -> Array:
        """The Riesz representative of ``dual``."""
        return self.riesz(dual) if self.riesz else dual / self.weights

    def norm(self, primal: Array) -> float:
        return math.sqrt(abs(self.ranks.dot(primal, self.dual(primal))))

    def norms(self, *primals: Array) -> list[float]:
        """Several norms, by one reduction."""
        squares = self.ranks.dots(*((primal, self.dual(primal)) for primal in primals))
        return [math.sqrt(abs(square)) for square in squares]

    @cached_property
    def volume(self) -> float:
        """The sum of the weights."""
        return self.ranks.sum(self.weights)

    @cached_property
    def norm_of_ones(self) -> float:
        """A norm over this is the size of a typical entry."""
        return self.norm(0 * self.weights + 1)

    def dual_norm(self, dual: Array) -> float:
        return math.sqrt(abs(self.ranks.dot(dual, self.primal(dual))))

    def dual_norms(self, *duals: Array) -> list[float]:
        """Several dual norms, by one reduction."""
        squares = self.ranks.dots(*((dual, self.primal(dual)) for dual in duals))
        return [math.sqrt(abs(square)) for square in squares]
