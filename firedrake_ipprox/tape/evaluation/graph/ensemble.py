"""The members of an ensemble, each with its own tape, as one problem."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from pyadjoint import AdjFloat
from pyadjoint.enlisting import Enlist
from pyadjoint.reduced_functional import AbstractReducedFunctional

from firedrake_ipprox.core.problem.ranks import Array, Ranks, T

from .failures import together


class Team:
    """Combines what the members of an ``EnsembleReducedFunctional`` compute.

    Without one, the team has a single member. ``everyone`` spans all ranks, and
    holds the constraints; ``controls`` spans the ranks that hold one whole control.
    """

    def __init__(self, member: Ranks, functional: AbstractReducedFunctional = None) -> None:
        self.everyone = self.controls = member
        self._across, self._shared, self._gather = Ranks(), False, None
        if functional is not None:
            self.everyone = Ranks(functional.ensemble.global_comm)
            self._across = Ranks(functional.ensemble.ensemble_comm)
            self._shared, self._gather = functional.scatter_control, functional.gather_functional
            self.controls = member if self._shared else self.everyone

    @property
    def alone(self) -> bool:
        return self._across.size == 1 and self._gather is None

    def agreed(self, action: Callable[[], T]) -> T:
        """Members fail on their own, and must then all give up."""
        return action() if self.alone else together(self.everyone, action)

    @property
    def additive(self) -> bool:
        """Whether the objective is the plain sum of the members'."""
        return self._gather is None

    @property
    def share(self) -> float:
        """This member's part of a term that depends on the controls alone."""
        return 1.0 / self._across.size if self._shared else 1.0

    def over_controls(self, own: float) -> float:
        """The whole of a term that depends on the controls alone, from this member's."""
        return own if self._shared else self._across.sum(own)

    def objective(self, own: float) -> float:
        if self._gather is None:
            return self._across.sum(own)
        values = np.zeros(self._across.size)
        values[self._across.rank] = own
        return float(self._gather([AdjFloat(value) for value in self._across.add(values)]))

    def weight(self, own: float) -> float:
        """The objective's derivative by this member's."""
        if self._gather is None:
            return 1.0
        self.objective(own)
        return float(Enlist(self._gather.derivative())[self._across.rank])

    def derivative(self, own: Array) -> Array:
        return self._across.add(own) if self._shared else own
