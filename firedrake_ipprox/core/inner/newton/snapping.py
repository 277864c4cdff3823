"""From an iterate inside the domain of R to one with exact zeros and bounds."""

from __future__ import annotations

from ...problem.oracle import Oracle
from ...problem.protocol import EvaluationError
from ...problem.ranks import Array
from ..base import Iterate, Stalled
from .central_path import CentralPath


class Snapped:
    """The control ``x`` near ``inside`` whose active entries are exactly on their bounds or kinks.

    ``curvature`` weighs a distance against a pull. If R has cones, the solver's own dual
    ``subgradient`` is needed: at a solution, a prox takes the sum of both back to the control.
    """

    def __init__(
        self,
        oracle: Oracle,
        path: CentralPath,
        inside: Array,
        curvature: float,
        subgradient: Array | None,
    ) -> None:
        self.oracle, self._path, self._subgradient = oracle, path, subgradient
        if subgradient is None:
            self.x = path.snap(inside, curvature)
        else:
            outside = inside + oracle.geometry.primal(subgradient) / curvature
            self.x = oracle.penalty.prox(outside, 1 / curvature)
            self._subgradient = curvature * oracle.geometry.dual(outside - self.x)

    def stationarity(self, derivative: Array) -> float:
        """A bound on the distance of zero from ``derivative`` plus the subdifferential at ``x``."""
        path, norm = self._path, self.oracle.geometry.dual_norm
        if self._subgradient is None:
            return norm(path.term.residual(self.x, derivative))
        return norm(path.free * (derivative + self._subgradient))

    def rated(self, current: Iterate) -> Iterate:
        """The iterate at ``x``, with the multipliers of ``current``. If infeasible, that one."""
        trial = self.oracle.trial(self.x)
        if trial is None or not trial.feasible:
            return current
        try:
            residual = self.stationarity(self.oracle.lagrangian(trial, current.density))
        except EvaluationError as error:
            raise Stalled(f"a derivative could not be had: {error}") from error
        return Iterate.at(self.oracle, trial, current.density, current.nu, residual)
