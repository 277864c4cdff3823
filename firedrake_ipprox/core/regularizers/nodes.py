"""The entries of a control, as a regularizer sees them."""

import math
from typing import Any

import numpy as np

from ..problem.ranks import Array, Ranks


class Nodes:
    """The entries of one control on this rank, as a regularizer sees them.

    Attributes
    ----------
    weights
        The positive quadrature weight of each entry; ones for a plain array.
    shape
        The shape of the control's value at a node, whose entries are consecutive;
        ``None`` for a plain array or a mixed control.
    """

    def __init__(
        self, weights: Array, shape: tuple[int, ...] | None = None, ranks: Ranks | None = None
    ) -> None:
        self.weights = weights
        self.shape = shape
        self.ranks = ranks or Ranks()

    def integral(self, values: Array) -> float:
        """The weighted sum of ``values`` over all ranks."""
        return self.ranks.dot(self.weights, values)

    def norm(self, u: Array) -> float:
        """The weighted Euclidean norm over all ranks."""
        return math.sqrt(self.integral(u * u))

    def sample(self, coefficient: Any, name: str, upper: bool = False) -> Array:
        """The value of a weight or bound, called ``name`` in errors, at every entry.

        Where it has two values, an ``upper`` bound takes the smaller one.
        """
        values = np.asarray(coefficient, dtype=float).ravel()
        if self.ranks.any(values.size not in (1, len(self.weights))):
            raise ValueError(
                f"Cannot use {name}: it has {values.size} entries and the control has "
                f"{len(self.weights)}. Give one number, or one for each entry."
            )
        return np.broadcast_to(values, self.weights.shape).copy()

    def share(self, measure: Any) -> Array:
        """The weights of ``measure`` relative to ``weights``."""
        raise ValueError("measure= needs a control on a mesh. Use an array of weights instead.")
