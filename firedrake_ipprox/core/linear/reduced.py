"""The equation that is left of a Newton step once all but the control is eliminated."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from ..problem.geometry import Geometry
from ..problem.linearisation import Linearisation
from ..problem.protocol import Sides, Sigma
from ..problem.ranks import Array, Operator
from .hessians import Hessian


class Reduced(NamedTuple):
    """The matrix ``L'' + c'^T sigma.c c' + sigma.x + shift M`` at ``here``, for a ``metric`` M."""

    here: Linearisation
    hessian: Hessian
    sigma: Sigma
    metric: Geometry
    shift: float = 0.0

    def action(self, dx: Array) -> tuple[Array, Array]:
        """The matrix times ``dx``, and ``c' dx``."""
        image, dc = self.hessian.action(self.here, dx, self.sigma.c)
        image = image + self.sigma.x * dx
        return image + self.shift * self.metric.dual(dx) if self.shift else image, dc

    @property
    def shifted(self) -> Sigma:
        """``sigma`` with the diagonal of the shift."""
        return self.sigma._replace(x=self.sigma.x + self.shift * self.metric.weights)

    def preconditioner(self, diagonal: Array | float, free: Array) -> Operator:
        """The Hessian's cheap one, for this matrix plus a ``diagonal``."""
        x, c = self.shifted
        return self.hessian.preconditioner(self.here, Sigma(x + diagonal, c), free)


class ReducedSolver(ABC):
    def update(self, matrix: Reduced) -> None:
        """Take the matrix of the next solves."""
        self.matrix = matrix

    def raise_shift(self, matrix: Reduced) -> None:
        """Take one that differs from the last only by a larger shift."""
        self.update(matrix)

    @abstractmethod
    def solve(self, rhs: Sides[Array], tolerance: float, rough: bool = False) -> Sides[Array]:
        """``dx`` and ``c' dx`` for the dual vector ``rhs.x + c'^T rhs.c``.

        The residual is below ``tolerance`` in the dual norm, unless a ``rough`` estimate will do.
        Raises ``NegativeCurvature`` if it finds that the matrix is not positive.
        """
