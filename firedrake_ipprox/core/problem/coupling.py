"""Functions of the quantities that a step treats with a dual unknown of their own."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from .ranks import Array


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

    Its derivative is ``aim(c)``. A step's model has ``multiplier()`` in the Lagrangian
    instead, and moves that to ``aim(c) + stiffness(c) * dc``.
    """

    @abstractmethod
    def multiplier(self) -> Array:
        """The dual unknown, as a vector that pairs with ``c``."""

    @abstractmethod
    def aim(self, c: Array) -> Array: ...

    @abstractmethod
    def stiffness(self, c: Array) -> Array: ...

    @abstractmethod
    def merit(self, c: Array) -> float: ...

    @abstractmethod
    def advance(self, step: Taken) -> None:
        """Move the dual unknown, and choose the parameters of the next step."""

    def admits(self, before: Array, after: Array) -> bool:
        """Whether a step between these quantities may be judged by the merit function."""
        return True
