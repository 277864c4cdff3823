"""The equation that is left of a Newton step once all but the control is eliminated."""

from __future__ import annotations

from abc import ABC, abstractmethod

from ..problem.geometry import Geometry
from ..problem.linearisation import Linearisation
from ..problem.protocol import Sigma
from ..problem.ranks import Array
from .hessians import Hessian


class ReducedSolver(ABC):
    """Solves ``(L'' + c'^T sigma.c c' + sigma.x + shift M) dx = rhs``, for a ``metric`` M."""

    def update(self, here: Linearisation, hessian: Hessian, sigma: Sigma) -> None:
        """Begin a new step, with no shift."""
        self.here, self.hessian, self.sigma, self.oracle = here, hessian, sigma, here.oracle
        self.shift, self.metric = 0.0, here.oracle.geometry

    def raise_shift(self, shift: float, metric: Geometry) -> None:
        """The ``metric`` must be the same throughout a step."""
        self.shift, self.metric = shift, metric

    def action(self, dx: Array) -> tuple[Array, Array]:
        """The matrix times ``dx``, and ``c' dx``."""
        image, dc = self.hessian.action(self.here, dx, self.sigma.c)
        image = image + self.sigma.x * dx
        return image + self.shift * self.metric.dual(dx) if self.shift else image, dc

    @abstractmethod
    def solve(self, rhs: Array, tolerance: float) -> tuple[Array, Array]:
        """``dx`` and ``c' dx``, to a residual of ``tolerance`` in the dual norm.

        Raises ``NegativeCurvature`` if it finds that the matrix is not positive.
        """
