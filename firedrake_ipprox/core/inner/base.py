"""What the outer loop asks of a solver for the barrier subproblems."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

from ..options import Options
from ..problem.oracle import Oracle, Point
from ..problem.ranks import EPSILON, Array
from ..problem.scaling import Accuracy, Tolerance

#: Errors in the objective beyond so many times its tolerance are not noise.
_NOISE_LIMIT = 1e3
#: The round-off of a merit function, in units of the last place.
_ULPS = 16


class Stalled(Exception):
    """No further step can be found; the text says what was seen."""


@dataclass(frozen=True)
class Iterate:
    """A strictly feasible point with a multiplier density and its KKT residuals.

    ``stationarity`` bounds the distance of zero from the Lagrangian's
    subdifferential if ``certified``, and estimates it otherwise. ``multiplier`` is
    that of the couplings, and ``violation`` the equalities' residual over its tolerance.
    """

    point: Point
    density: Array
    nu: float
    stationarity: float
    complementarity: float
    certified: bool
    step: float
    multiplier: Array
    violation: float

    @classmethod
    def at(
        cls,
        oracle: Oracle,
        point: Point,
        density: Array,
        nu: float,
        stationarity: float,
        certified: bool = True,
        step: float = 0.0,
    ) -> Iterate:
        """With the couplings as they are now."""
        gap = oracle.barrier.pair(density, point.slack)
        gap += sum(each.gap(point.values.c) for each in oracle.norms)
        coupled = oracle.coupled(), oracle.equalities.violation(point.values.c)
        return cls(point, density, nu, stationarity, gap, certified, step, *coupled)

    def whole_multiplier(self, oracle: Oracle) -> Array:
        """That of the inequalities and the couplings together, dual to ``c``."""
        return oracle.barrier.multiplier(self.density) + self.multiplier

    def meets(self, tolerance: Tolerance) -> bool:
        return self.certified and self.excess(tolerance) <= 1.0

    def excess(self, tolerance: Tolerance) -> float:
        """The largest residual, as a multiple of its tolerance."""
        return max(
            self.stationarity / tolerance.stationarity,
            self.complementarity / tolerance.complementarity,
            self.violation,
        )


class InnerSolver(ABC):
    """Minimises ``F + R + nu B`` from ``current``, as a generator of iterates."""

    #: The method that takes the next step.
    method: str
    #: The default limit on steps, in total.
    maxiter: int
    #: So many steps without progress mean that no more can be had.
    patience: int
    #: The default factor between barrier parameters.
    nu_decrease: float
    #: So many steps of one subproblem may be lost in noise.
    max_null_steps: int

    def __init__(self, oracle: Oracle, start: Iterate, accuracy: Accuracy, options: Options):
        self.oracle, self.accuracy, self.options = oracle, accuracy, options
        self.current = start
        #: The largest error seen so far in a value of the objective.
        self.noise = 0.0
        self.null_steps = 0

    @abstractmethod
    def solve(self, nu: float, epsilon: float) -> Iterator[Iterate]:
        """Yield accepted iterates until one is ``epsilon``-stationary."""

    @abstractmethod
    def relinearise(self) -> None:
        """Recover after someone else took derivatives from the oracle."""

    def retreat(self) -> bool:
        """After a stall, turn to a surer kind of step if there is one."""
        return False

    def choose_nu(self) -> float | None:
        """The next barrier parameter, if the solver can do better than a schedule."""
        return None

    def certify(self) -> Iterate:
        """The nearest iterate to ``current`` whose stationarity is a guarantee."""
        return self.current

    def note_null_step(self, null: bool) -> None:
        self.null_steps += null
        if self.null_steps > self.max_null_steps:
            raise Stalled("the objective no longer falls as its gradient predicts")

    def noise_limit(self) -> float:
        """The largest rise of the objective that may be put down to solver errors."""
        return _NOISE_LIMIT * self.accuracy.relative(self.current.point).complementarity

    def round_off(self, *terms: float) -> float:
        """How far a merit function with these terms may rise without meaning it."""
        return max(self.noise, _ULPS * EPSILON * sum(map(abs, terms)))
