"""All terms of a subproblem, as if they were one."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..problem.block_diagonal import BlockDiagonal
from ..problem.protocol import Sides, Sigma
from ..problem.ranks import Array, Ranks
from .term import FULL, Lengths, Step, Taken, Term

#: The part of a slack or dual that one step may use up.
TO_BOUNDARY = 0.995
#: A step that is cut very short may use up only this part of that, or the next is short as well.
_CAUTIOUS = 0.85
#: The last ``nu`` of a term aims at this part of its share of the tolerance.
_LAST = 0.5


@dataclass(frozen=True)
class Direction:
    """Changes of the control ``x`` and the quantities ``c``, and each term's own ``steps``."""

    x: Array
    c: Array
    steps: list[Step]

    def blend(self, mine: float, other: Direction, theirs: float) -> Direction:
        def mixed(a: Array, b: Array) -> Array:
            return mine * a + theirs * b

        steps = [Step(*map(mixed, a, b)) for a, b in zip(self.steps, other.steps, strict=True)]
        return Direction(mixed(self.x, other.x), mixed(self.c, other.c), steps)

    def scaled(self, factor: float) -> Direction:
        return self.blend(factor, self, 0.0)


def argument(term: Term, sides: Any) -> Array:
    """Whichever of ``sides.x`` and ``sides.c`` the term acts on."""
    return sides.x if term.on_control else sides.c


class Terms:
    """Each method does for all ``terms`` what that of :class:`Term` does for one.

    They share one ``nu``, but for this: a term on the quantities is *held* once its
    complementarity meets the tolerance, as a smaller ``nu`` would only make the step harder.

    A method needs one reduction, however many terms there are.
    """

    def __init__(self, terms: list[Term], point: Any, nu: float) -> None:
        """``point`` has the control ``x`` and the quantities ``c``."""
        self.terms, self.nu = terms, nu
        self._zero = Sides(np.zeros_like(point.x), np.zeros_like(point.c))
        self._floors, self._held = [0.0] * len(terms), [False] * len(terms)
        for term in terms:
            term.start(argument(term, point), nu)
        self._groups: dict[Ranks, list[int]] = {}
        for k, term in enumerate(terms):
            if term.split_among.size > 1:
                self._groups.setdefault(term.split_among, []).append(k)
        self._forget()

    def _forget(self) -> None:
        """Drop what is known of the slacks and duals, as they have changed."""
        self._gaps: list[float] | None = None
        self._longest: tuple[Direction, float, Lengths] | None = None

    def _each(self, *others: list[Any]) -> Iterator[tuple[Any, ...]]:
        return zip(self.terms, *others, strict=True)

    def _sum(self, parts: list[Any], zero: Sides[Any]) -> Sides[Any]:
        x = sum((part for term, part in self._each(parts) if term.on_control), zero.x)
        c = sum((part for term, part in self._each(parts) if not term.on_control), zero.c)
        return Sides(x, c)

    def _reduced(self, parts: list[Any], reduce: Callable[[Ranks, Array], Array]) -> list[Any]:
        """Each term's whole from this rank's part. Only in an ensemble do their ranks differ."""
        whole = np.array(parts, float)
        for ranks, group in self._groups.items():
            whole[group] = reduce(ranks, whole[group])
        return whole.tolist()

    def _complementarities(self, direction: Direction | None = None) -> list[float]:
        if direction:
            lengths, each = self.longest(direction, 1.0), self._each(direction.steps)
            return self._reduced([t.complementarity(step, lengths) for t, step in each], Ranks.add)
        if self._gaps is None:
            self._gaps = self._reduced([term.complementarity() for term in self.terms], Ranks.add)
        return self._gaps

    def hold(self, tolerance: float) -> None:
        """Find the least ``nu`` that each term needs, to meet ``tolerance`` together."""
        reported = [k for k, term in enumerate(self.terms) if term.mass and not term.on_control]
        for k in reported:
            term, nu, share = self.terms[k], self.parameters(self.nu)[k], tolerance / len(reported)
            self._held[k] = max(nu * term.mass, self._complementarities()[k]) <= share
            self._floors[k] = nu if self._held[k] else _LAST * share / term.mass

    @property
    def all_held(self) -> bool:
        """Whether only terms on the control still need a smaller ``nu``."""
        return all(
            held or term.on_control or not term.mass for term, held in self._each(self._held)
        )

    def parameters(self, nu: float) -> list[float]:
        """Each term's own ``nu``."""
        return [max(nu, floor) for floor in self._floors]

    def multiplier(self) -> Sides[Array]:
        return self._sum([term.multiplier() for term in self.terms], self._zero)

    def sigma(self) -> Sigma:
        zero = Sides(*map(BlockDiagonal, self._zero))
        return self._sum([term.sigma() for term in self.terms], zero)

    def targets(self, nu: float) -> list[Array]:
        return [term.target(own) for term, own in self._each(self.parameters(nu))]

    def affine_targets(self) -> list[Array]:
        """Those of ``nu = 0``, but for the terms that are held."""
        floors = self._each(self._floors, self._held)
        return [term.target(floor * held) for term, floor, held in floors]

    def intercept(self, targets: list[Array]) -> Sides[Array]:
        return self._sum([term.intercept(each) for term, each in self._each(targets)], self._zero)

    def direction(self, targets: list[Array], change: Sides[Array]) -> Direction:
        steps = [term.step(each, argument(term, change)) for term, each in self._each(targets)]
        return Direction(change.x, change.c, steps)

    def second_order(self, direction: Direction) -> list[Array]:
        return [term.second_order(step) for term, step in self._each(direction.steps)]

    def longest(self, direction: Direction, fraction: float = TO_BOUNDARY) -> Lengths:
        known = self._longest
        if known is None or known[0] is not direction or known[1] != fraction:
            own = [term.longest(step, fraction) for term, step in self._each(direction.steps)]
            each = self._reduced(own, lambda ranks, lengths: -ranks.largest(-lengths))
            least = Lengths(*map(min, zip(FULL, *each, strict=True))) if each else FULL
            if fraction < 1:
                least = Lengths(*(t * (1 - (1 - _CAUTIOUS) * (1 - t)) for t in least))
            known = self._longest = direction, fraction, least
        return known[2]

    def resist(self, direction: Direction) -> None:
        for term, step in self._each(direction.steps):
            term.resist(step)
        self._forget()

    def complementarity(self, direction: Direction | None = None) -> float:
        """The mean of the terms that are not held: now, or as far along ``direction`` as may be."""
        each = self._each(self._complementarities(direction), self._held)
        gaps = [gap for term, gap, held in each if term.mass and not held]
        return max(sum(gaps) / len(gaps), 0.0) if gaps else 0.0

    def is_centred(self, nu: float, part: float) -> bool:
        """Whether each complementarity is within ``part`` of that on the central path."""
        each = self._each(self._complementarities(), self.parameters(nu))
        return all(abs(gap - own * term.mass) <= part * own * term.mass for term, gap, own in each)

    def merit(self, point: Any, move: Direction, nu: float) -> list[float]:
        each = self._each(move.steps, self.parameters(nu))
        parts = [term.merit(argument(term, point), step, own) for term, step, own in each]
        return self._reduced(parts, Ranks.add)

    def slope(self, direction: Direction, nu: float) -> float:
        each = self._each(direction.steps, self.parameters(nu))
        return sum(self._reduced([term.slope(step, own) for term, step, own in each], Ranks.add))

    def advance(
        self, point: Any, move: Direction, whole: Direction, length: float, part: float, nu: float
    ) -> None:
        """Go to ``point`` by ``move``, which is ``length`` of ``whole``. See :class:`Taken`."""
        lengths, self.nu = Lengths(length, self.longest(whole).dual), nu
        for term, step, direction, own in self._each(move.steps, whole.steps, self.parameters(nu)):
            term.advance(Taken(argument(term, point), step, direction, lengths, part), own)
        self._forget()

    def infeasibility(self) -> float:
        return sum(term.infeasibility(term.v) for term in self.terms)

    @property
    def shown_nu(self) -> float:
        """The barrier parameter of the state constraints, or zero without any."""
        return sum((term.own_nu(nu) for term, nu in self._each(self.parameters(self.nu))), 0.0)
