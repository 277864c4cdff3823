"""Terms that a step treats with a dual unknown of their own."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .ranks import Array
from .stiffness import Stiffness


class Move(NamedTuple):
    """The linearised change ``dv`` of a term's argument from ``start``, and of its unknowns."""

    start: Array
    dv: Array
    own: Array


class Taken(NamedTuple):
    """A step that has led to ``end`` by the ``move``.

    Of the whole ``direction``, the control went ``length``, and the duals may go
    ``dual_length``. ``fraction`` is the part of its first trial that the line search took.
    """

    end: Array
    move: Move
    direction: Move
    length: float
    dual_length: float
    fraction: float


class Coupling(ABC):
    """A smooth term of the subproblem in ``v``, which is the quantities or the control.

    A step's model has ``multiplier()`` in the Lagrangian in place of the term's derivative,
    and moves that to ``aim(v) + stiffness(v) * dv``.
    """

    @abstractmethod
    def multiplier(self) -> Array:
        """The dual unknown, as a vector that pairs with ``v``."""

    @abstractmethod
    def aim(self, v: Array) -> Array: ...

    @abstractmethod
    def stiffness(self, v: Array) -> Stiffness: ...

    def changes(self, v: Array, dv: Array) -> Array:
        """Those of the term's own unknowns that go with ``dv``, for ``Move.own``."""
        return np.empty(0)

    @abstractmethod
    def merit(self, v: Array, move: Move) -> float:
        """The term's value at ``v``, reached by ``move``."""

    @abstractmethod
    def slope(self, move: Move) -> float:
        """The directional derivative of ``merit``."""

    @abstractmethod
    def advance(self, step: Taken) -> None:
        """Move the term's own unknowns, and choose the parameters of the next step."""

    def admits(self, before: Array, after: Array) -> bool:
        """Whether a step between these arguments may be judged by the merit function."""
        return True

    def primal_step(self, move: Move, fraction: float) -> float:
        """The largest step up to 1 that goes at most ``fraction`` of the way to a boundary."""
        return 1.0

    def dual_step(self, move: Move, fraction: float) -> float:
        """The same for the dual unknown."""
        return 1.0


class Conic(Coupling):
    """A nonsmooth convex term that follows a central path. Steps aim at the level ``goal``."""

    goal = 0.0
    #: What the correctors have added to the aim.
    correction: Array | float = 0.0

    def head_for(self, goal: float) -> None:
        self.goal, self.correction = goal, 0.0

    @abstractmethod
    def start(self, v: Array, level: float, keep: bool = False) -> None:
        """Put the unknowns on the path at ``v``, or ``keep`` a dual that is near."""

    @abstractmethod
    def level(self, v: Array) -> float:
        """The complementarity."""

    @abstractmethod
    def level_after(self, move: Move, length: float, dual_length: float) -> float:
        """That after a step of these lengths."""

    def correct(self, predicted: Move, trust: float) -> None:  # noqa: B027
        """Add that part of Mehrotra's second-order term."""

    def centre(  # noqa: B027
        self, move: Move, length: float, dual_length: float, mend: Callable[[Array, Array], Array]
    ) -> None:
        """Add Gondzio's term: what ``mend`` makes of such a step's products and central ones."""

    def inside(self, v: Array, part: float) -> Array:
        """``v``, with ``part`` of the room that a start needs from the domain's boundary."""
        return v
