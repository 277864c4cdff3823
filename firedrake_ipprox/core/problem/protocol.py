"""What the core needs to know about a smooth objective F and quantities c."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from .ranks import Array, Operator
from .stiffness import Stiffness


class EvaluationError(ArithmeticError):
    """The model has no value here. Raised on all ranks together."""


@dataclass(frozen=True)
class Values:
    """F and c at ``x``, and whatever the problem needs to return there."""

    x: Array
    f: float
    c: Array
    memento: Any = None


class Inverse(ABC):
    """Solves with ``Problem.hessian + own`` on the ``free`` entries, nearly exactly."""

    #: Whether it is a factorisation, so that further solves are cheap.
    factorises = False
    #: Whether the user wants it at every step.
    insisted = False
    #: Whether it takes short cuts, until it is told that they do not work.
    hasty = False
    #: Whether it has broken down, and is not to be offered again.
    failed = False
    #: Those of its last solve.
    iterations = 0

    @abstractmethod
    def work(self) -> float:
        """What a step with it is expected to cost, in a unit of the problem's."""

    @abstractmethod
    def prepare(self, own: Stiffness, stiffness: Stiffness, free: Array) -> bool:
        """Get ready for solves at the point of the last gradient; false if that fails."""

    @abstractmethod
    def solve(self, dual: Array, reduction: float) -> Array:
        """The primal solution, with a residual of about ``reduction`` times ``dual`` or less."""

    def observe(self, reduction: float) -> None:  # noqa: B027
        """Learn by what factor the last solve reduced the residual."""

    def close(self) -> None:  # noqa: B027
        """Free what is large."""


class Problem(ABC):
    """Values and derivatives of ``x -> (F, c)``.

    ``gradient`` fixes the point and the multiplier that the other derivatives
    refer to; ``evaluate`` does not disturb them. A ``stiffness`` acts on ``c``, and
    an ``own`` one on ``x``. A derivative that does not exist may raise anything.
    """

    #: Whether ``tangent`` and ``hessian`` need no check before they are relied on.
    trusted: bool = False
    #: Whether F has no meaning at infeasible points, where it is then reported as zero.
    confined: bool = False
    #: Whether its equations are known to be solved only roughly.
    rough: bool = False

    @abstractmethod
    def evaluate(self, x: Array) -> Values:
        """Solve the model, or raise :class:`EvaluationError`."""

    @abstractmethod
    def gradient(self, at: Values, weight: float, multiplier: Array) -> Array:
        """The dual derivative of the Lagrangian ``weight * F + multiplier . c``."""

    @abstractmethod
    def pullback(self, multiplier: Array) -> Array:
        """The dual derivative of ``multiplier . c``."""

    @abstractmethod
    def tangent(self, dx: Array) -> Array:
        """The change ``c' dx``."""

    @abstractmethod
    def hessian(self, dx: Array, stiffness: Stiffness) -> tuple[Array, Array]:
        """The dual vector ``(L'' + c'^T stiffness c') dx``, and ``c' dx``."""

    def preconditioner(
        self, own: Stiffness, stiffness: Stiffness, floor: Array | None, free: Array
    ) -> Operator | None:
        """A cheap approximate inverse of ``hessian + own`` on the ``free`` entries.

        ``floor`` estimates the diagonal of ``L''`` where the problem cannot. Without it,
        ``L''`` is left out.
        """
        return None

    def inverse(self) -> tuple[Inverse, float] | None:
        """The best inverse of a whole step that is on offer, and its cost in Hessian actions."""
        return None

    def kinks(self) -> str:
        """What is known to be nonsmooth in F or c, with the remedy; empty if nothing is."""
        return ""

    def stiffness_for(self, stiffness: Stiffness) -> Stiffness:
        """What an ``inverse`` is to be prepared with, in a step that has ``stiffness``."""
        return stiffness
