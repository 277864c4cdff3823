"""The members of an ensemble, each with its own tape, as one problem."""

from __future__ import annotations

import math
from collections.abc import Callable

import firedrake as fd
from pyadjoint import AdjFloat
from pyadjoint.enlisting import Enlist
from pyadjoint.reduced_functional import AbstractReducedFunctional

from firedrake_ipprox.core.problem.ranks import Array, Ranks, T

from .failures import roll_call, together

#: Members have the same objective if it differs by no more than this part.
_ALIKE = 1e-8


class Team:
    """Combines what the members of an ``ensemble`` compute. Without one, there is one member.

    The objective is their sum if ``functional`` is an ``EnsembleReducedFunctional``. Otherwise each
    of them computes the whole. ``everyone`` spans all ranks, and holds the constraints;
    ``controls`` spans the ranks that hold one whole control.
    """

    def __init__(
        self,
        member: Ranks,
        ensemble: fd.Ensemble = None,
        functional: AbstractReducedFunctional = None,
    ) -> None:
        self.everyone = self.controls = member
        self._across, self._gather = Ranks(), None
        #: Whether there are several members, which all have the same control.
        self.shares_control = False
        if ensemble is not None:
            self.everyone, self._across = Ranks(ensemble.global_comm), Ranks(ensemble.ensemble_comm)
            self.shares_control = self._across.size > 1
        if functional is not None:
            self._gather = functional.gather_functional
            self.shares_control &= functional.scatter_control
            self.controls = member if functional.scatter_control else self.everyone
        self.size, self.member = self._across.size, self._across.rank
        #: The factor on each member's objective in their sum.
        self.part = 1.0 / self.size if functional is None else 1.0

    @property
    def alone(self) -> bool:
        return self.size == 1 and self._gather is None

    def agreed(self, action: Callable[[], T], *shared: type[Exception]) -> T:
        """Members fail on their own, and must then all give up; alike, for ``shared`` errors."""
        return action() if self.alone else together(self.everyone, action, *shared)

    def added(self, own: Array | float) -> Array:
        """The sum over the members, within ``agreed``. It raises if one has failed."""
        if self.size > 1:
            roll_call(self.everyone)
        return self._across.add(own)

    def of_members(self, own: T) -> list[T]:
        """What each member has, which must be small."""
        return self._across.comm.allgather(own) if self.size > 1 else [own]

    def total(self, own: float) -> float:
        """The sum of a number that all ranks of a member have."""
        return self._across.sum(own)

    def merged(self, own: T, merge: Callable[[T, T], T]) -> T:
        """What the members have of their common control, put together."""
        return self._across.comm.allreduce(own, merge) if self.shares_control else own

    def of_first(self, own: T) -> T:
        """What the first member has."""
        return self._across.comm.bcast(own) if self.size > 1 else own

    def alike(self, own: Array) -> Array:
        """A vector like the control, with the same bits on all members that share that."""
        return self.of_first(own) if self.shares_control else own

    @property
    def additive(self) -> bool:
        """Whether the objective is the plain sum of the members'."""
        return self._gather is None

    @property
    def share(self) -> float:
        """This member's part of a term that depends on the controls alone."""
        return 1.0 / self.size if self.shares_control else 1.0

    def over_controls(self, own: float) -> float:
        """The whole of a term that depends on the controls alone, from this member's."""
        return own if self.shares_control else self._across.sum(own)

    def _floats(self, own: float) -> list[AdjFloat]:
        return [AdjFloat(value) for value in self.of_members(own)]

    def objective(self, own: float) -> float:
        if self._gather is None:
            return self.part * self._across.sum(own)
        return float(self._gather(self._floats(own)))

    def require_alike(self, own: float) -> None:
        """Refuse objectives that differ, if each member is to compute the whole."""
        if self.part < 1 and not math.isclose(
            *(ends := self._across.largest([own, -own]) * [1, -1]), rel_tol=_ALIKE
        ):
            raise ValueError(
                f"The members have different objectives, from {ends[1]:.7g} to {ends[0]:.7g}. Put "
                "what differs between them into a measure with ensemble=, and add all else on each "
                "member. For the sum of their objectives, use an EnsembleReducedFunctional."
            )

    def weight(self, own: float) -> float:
        """The objective's derivative by this member's."""
        if self._gather is None:
            return self.part
        self.objective(own)
        return float(Enlist(self._gather.derivative())[self._across.rank])

    def weight_change(self, own: float, change: float) -> float:
        """That of ``weight``, for a ``change`` of each member's objective."""
        assert self._gather is not None
        self.weight(own)
        return float(Enlist(self._gather.hessian(self._floats(change)))[self.member] or 0.0)

    def derivative(self, own: Array) -> Array:
        return self._across.add(own) if self.shares_control else own
