"""Functions of the quantities that a step treats with a dual unknown of their own."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from .ranks import Array
from .stiffness import Stiffness


class Taken(NamedTuple):
    """A step from the quantities ``before`` to those ``after``.

    ``dc`` is their linearised change over the whole direction. Of that, the control
    went ``length``, and a dual may go ``dual_length``. ``cut`` is whether the merit
    function refused a longer step.
    """

    before: Array
    after: Array
    dc: Array
    length: float
    dual_length: float
    cut: bool


class Coupling(ABC):
    """A smooth term ``merit(c)`` of the subproblem, whose parameters follow the run.

    A step's model has ``multiplier()`` in the Lagrangian in place of its derivative,
    and moves that to ``aim(c) + stiffness(c) * dc``.
    """

    @abstractmethod
    def multiplier(self) -> Array:
        """The dual unknown, as a vector that pairs with ``c``."""

    @abstractmethod
    def aim(self, c: Array) -> Array: ...

    @abstractmethod
    def stiffness(self, c: Array) -> Stiffness: ...

    @abstractmethod
    def merit(self, c: Array) -> float: ...

    @abstractmethod
    def advance(self, step: Taken) -> None:
        """Move the dual unknown, and choose the parameters of the next step."""

    def derivative(self, c: Array) -> Array:
        """That of ``merit``."""
        return self.aim(c)

    def admits(self, before: Array, after: Array) -> bool:
        """Whether a step between these quantities may be judged by the merit function."""
        return True


class Smoothed(Coupling):
    """A nonsmooth convex term on its central path, where the complementarity is ``level``.

    Its argument is the quantities or the control. The merit function is that at ``goal``.
    """

    level = goal = 0.0
    #: Whether the aim extrapolates along the path, at the risk of giving no descent.
    bold = False

    def head_for(self, goal: float, bold: bool) -> None:
        self.goal, self.bold = goal, bold

    @abstractmethod
    def start(self, v: Array, level: float, keep: bool = False) -> None:
        """Put the dual on the path at ``v``, or ``keep`` it if it is near."""

    @abstractmethod
    def level_after(self, v: Array, dv: Array, length: float, dual_length: float) -> float:
        """The complementarity that a step of these lengths would leave."""

    def inside(self, v: Array, part: float) -> Array:
        """``v``, with ``part`` of the room that a start needs from the domain's boundary."""
        return v

    def longest(self, v: Array, dv: Array, fraction: float) -> float:
        """The largest step up to 1 that goes at most ``fraction`` of the way to that boundary."""
        return 1.0
