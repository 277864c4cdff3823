"""The state of a run, which callbacks, displays and checkpoints read."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from ..options import Options
from ..problem.iterate import Iterate
from ..problem.oracle import Oracle
from ..problem.scaling import Accuracy, Tolerance

#: Without ``tol``, a run that stalls within this factor of its goal is acceptable.
ACCEPTABLE = 100.0


class Record(NamedTuple):
    """One line of the history. ``state_solves`` counts from the start of the run."""

    outer: int
    inner: int
    nu: float
    objective: float
    stationarity: float
    complementarity: float
    step: float
    state_solves: int


@dataclass
class Run:
    """Readable at any moment; ``attempts.advance`` moves it on.

    ``observe`` is told of each new ``iterate``, and returns true to stop. ``note``
    receives what a user should know about the run.
    """

    oracle: Oracle
    method: str
    tol: float | None
    options: Options
    observe: Callable[[Run], bool]
    note: Callable[[str], None]
    status: str = "running"
    message: str = "The run is in progress."
    iterate: Iterate | None = None
    tolerance: Tolerance = Tolerance(math.nan, math.nan)
    outer: int = 0
    inner: int = 0
    history: list[Record] = field(default_factory=list)
    #: The problem's scales, once there is a first iterate.
    accuracy: Accuracy = field(init=False, repr=False)
    #: While narrow bands are equalities, the problem that has them as bands.
    banded: Oracle | None = None

    def resume(self) -> None:
        self.end(Run.status, Run.message)

    def end(self, status: str, message: str) -> None:
        self.status, self.message = status, message

    @property
    def succeeded(self) -> bool:
        return self.status in ("converged", "acceptable")

    def accept(self, iterate: Iterate) -> bool:
        """End as acceptable at ``iterate``, if that is a near miss of a default tolerance."""
        tolerance, excess = self.tolerance, iterate.excess(self.tolerance)
        if self.tol is not None or not iterate.certified or not excess <= ACCEPTABLE:
            return False
        infeasibility = self.oracle.equalities.largest_residual(iterate.point.values.c)
        self.iterate = iterate
        self.tolerance = Tolerance(
            max(tolerance.stationarity, iterate.stationarity),
            max(tolerance.complementarity, iterate.complementarity),
        ).with_infeasibility(max(tolerance.infeasibility, infeasibility))
        self.end(
            "acceptable",
            f"The result is acceptable: the run stalled at {excess:.3g} times the default "
            "tolerance, and result.tolerance has what was reached. On a badly conditioned "
            "problem such a point can be far from a minimum.",
        )
        return True

    @property
    def is_public(self) -> bool:
        """Whether a callback may see the iterate, which on the way to a narrow band it may not."""
        if self.banded is None or self.iterate is None:
            return True
        c = self.banded.completed(self.iterate.point.c)
        return self.status == "running" and self.banded.barrier.holds(c)

    def record(self, iterate: Iterate) -> None:
        self.iterate = iterate
        residuals = (iterate.stationarity, iterate.complementarity, iterate.step)
        counts = (self.outer, self.inner, iterate.nu, iterate.point.objective)
        self.history.append(Record(*counts, *residuals, self.oracle.counts["state"]))
