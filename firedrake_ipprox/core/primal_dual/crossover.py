"""From an iterate inside the domain of R to one with exact zeros and bounds."""

import numpy as np

from ..linear.hessians import Hessian
from ..problem.iterate import Iterate
from ..problem.linearisation import Linearisation
from ..problem.ranks import Array
from .newton_system import NewtonSystem


class Crossover:
    """The control ``x`` near ``here`` whose active entries are exactly on their bounds or kinks.

    At a solution, the prox takes the sum of the control and its subgradient back to the control.
    Near one, it therefore finds the active entries. One that nothing presses on its bound stays
    where it is, as a state constraint may forbid it to get there.
    """

    def __init__(self, system: NewtonSystem, here: Linearisation, hessian: Hessian) -> None:
        self.oracle, self.here, self.nu = here.oracle, here, system.terms.shown_nu
        geometry, regularization, x = self.oracle.geometry, self.oracle.regularization, here.point.x
        curvature, self._scale = hessian.typical, hessian.scale
        subgradient = np.where(system.free, system.terms.multiplier().x, -here.gradient)
        outside = x + subgradient / (curvature * geometry.weights)
        self.x = regularization.prox(outside, 1 / curvature)
        self._subgradient = curvature * geometry.weights * (outside - self.x)
        if term := regularization.separable:
            pull = np.abs(term.residual(x, here.gradient)) / geometry.weights
            felt = system.accuracy.at(here.point).stationarity / geometry.norm_of_ones
            self.x = np.where(term.is_smooth_at(self.x) | (pull < felt), x, self.x)

    def estimate(self, length: float) -> Iterate:
        """The iterate ``here``, with the stationarity that ``x`` should have."""
        point, multiplier = self.here.point, self.here.multiplier
        distance = self.oracle.geometry.norm(self.x - point.x)
        residual = self._stationarity(self.here.gradient) + self._scale * distance
        gaps, later = self.oracle.gaps(point, multiplier), self.evaluate if distance else None
        return Iterate(point, multiplier, self.nu, residual, *gaps, not distance, length, later)

    def evaluate(self) -> Iterate | None:
        """The iterate at ``x``, with the multipliers of ``here``, if that is strictly feasible."""
        point, multiplier = self.oracle.trial(self.x), self.here.multiplier
        if point is None or not point.feasible:
            return None
        residual = self._stationarity(Linearisation(self.oracle, point, multiplier).gradient)
        return Iterate(point, multiplier, self.nu, residual, *self.oracle.gaps(point, multiplier))

    def _stationarity(self, gradient: Array) -> float:
        """A bound on the distance of zero from ``gradient`` plus the subdifferential at ``x``."""
        term = self.oracle.regularization.separable
        residual = term.residual(self.x, gradient) if term else gradient + self._subgradient
        return self.oracle.geometry.dual_norm(residual)
