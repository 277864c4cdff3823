"""What a method gives to the run."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from .oracle import Point
from .ranks import Array
from .scaling import Tolerance


class Stalled(Exception):
    """No further step can be found; the text says what was seen."""


@dataclass(frozen=True)
class Iterate:
    """A strictly feasible point, a ``multiplier`` for its quantities, and their KKT residuals.

    ``stationarity`` bounds the distance of zero from the Lagrangian's subdifferential if
    ``certified``, and estimates it otherwise. ``violation`` is the equalities' residual over
    its tolerance, and ``step`` the length of the step that led here.
    """

    point: Point
    multiplier: Array
    nu: float
    stationarity: float
    complementarity: float
    violation: float
    certified: bool = True
    step: float = 0.0
    #: Evaluates the nearby certified iterate that an estimate stands for, if that is feasible.
    crossover: Callable[[], Iterate | None] | None = None

    def meets(self, tolerance: Tolerance) -> bool:
        return self.certified and self.excess(tolerance) <= 1.0

    def excess(self, tolerance: Tolerance) -> float:
        """The largest residual, as a multiple of its tolerance."""
        return max(
            self.stationarity / tolerance.stationarity,
            self.complementarity / tolerance.complementarity,
            self.violation,
        )


class Method(ABC):
    """A generator of iterates, which neither prints nor stops."""

    #: The default limit on its steps.
    maxiter: int

    @abstractmethod
    def iterates(self) -> Iterator[Iterate]:
        """One for each step, for as long as asked, or until :class:`Stalled` is raised."""

    @abstractmethod
    def go_on_from(self, point: Point) -> None:
        """Let the next ``iterates`` start at the latest one, where F has changed to ``point``."""
