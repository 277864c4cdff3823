"""An R without barrier terms, which the solver of the reduced equation meets by its prox."""

import numpy as np

from ..problem.block_diagonal import BlockDiagonal
from ..problem.ranks import Array
from ..regularizers.all_controls import Regularization
from .term import Step, Term


class Nonsmooth(Term):
    """That solver sets the dual ``subgradient`` of R at the end of its step."""

    on_control = True

    def __init__(self, regularization: Regularization) -> None:
        self.regularization = regularization
        self.subgradient = np.zeros_like(regularization.geometry.weights)

    def multiplier(self) -> Array:
        return self.subgradient

    def sigma(self) -> BlockDiagonal:
        return BlockDiagonal(0 * self.v)

    def intercept(self, target: Array) -> Array:
        return 0 * self.v

    def merit(self, v: Array, move: Step, nu: float) -> float:
        return self.regularization.value(v)

    def slope(self, step: Step, nu: float) -> float:
        """A bound, as R is convex."""
        end = self.regularization.project(self.v + step.dv)
        return self.regularization.value(end) - self.regularization.value(self.v)
