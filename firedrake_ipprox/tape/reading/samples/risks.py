"""Taking ``cvar`` and ``worst_case`` out of the objective and the constraints, as cones.

What is left of each is smooth. The samples become quantities, on which a ``Risk`` acts.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from firedrake_ipprox.core.problem.barrier import NO_BOUND
from firedrake_ipprox.core.terms.risk import Places, Risk, Tail

from ...evaluation.graph.ensemble import Team
from ...evaluation.graph.memory import opened
from ...evaluation.graph.node import Node
from ...evaluation.graph.operators import Factor
from ...evaluation.graph.variables import Variable
from ...evaluation.nodes.explicit import AffineNode
from ...evaluation.nodes.measures import MeasureNode
from ..constraints.quantities import Bounded

#: The factor on each risk in a variable; ``None`` if it enters in any other way.
Factors = dict[MeasureNode, float | None]

_CONVEX = "Minimise it, or bound it from above, in a sum with positive weights."


class _Use(NamedTuple):
    """The risks in the objective, or in the constraint of this ``number``."""

    number: int | None
    factors: dict[MeasureNode, float]


class _Entry(NamedTuple):
    """The quantity at ``position``, times ``factor``, is a sample of a ``tail``, or else g."""

    tail: Hashable | None
    sample: int
    position: int
    factor: float


class _Part(NamedTuple):
    """A member's part of a ``Risk``. Members have the same ``key``, or name of a tail, for one."""

    key: Hashable
    bound: float | None
    tails: dict[Hashable, Tail]
    entries: list[_Entry]


def _factors(nodes: Sequence[Node]) -> dict[Variable, Factors]:
    """Those of every variable that depends on a risk."""
    found: dict[Variable, Factors] = {}
    for node in nodes:
        own: Factors = {}
        for k, source in enumerate(node.inputs):
            slope = node.constant_slope(k) if source in found else None
            for risk, factor in found.get(source, {}).items():
                before = own.get(risk, 0.0)
                linear = not (slope is None or factor is None or before is None)
                own[risk] = before + slope * factor if linear else None  # type: ignore[operator]
        if isinstance(node, MeasureNode) and not node.measure.is_linear and node.output.active:
            own[node] = 1.0
        found.update(dict.fromkeys(node.outputs, own) if own else {})
    return found


def refuse_risks(nodes: Sequence[Node], where: str, remedy: str) -> None:
    """Raise if there is one among ``nodes``."""
    for risk in (risk for each in _factors(nodes).values() for risk in each):
        raise ValueError(f"{risk.measure.name} cannot be met exactly in {where}. {remedy}")


class Risks:
    """Those of one member of ``team``. Their samples follow the constraints' quantities."""

    def __init__(self, team: Team) -> None:
        self.team, self._uses = team, list[_Use]()
        self._spanning: list[MeasureNode] = []

    @property
    def variables(self) -> list[Variable]:
        return [each for use in self._uses for risk in use.factors for each in risk.inputs]

    @property
    def size(self) -> int:
        return sum(variable.size for variable in self.variables)

    def take_out(
        self, nodes: list[Node], outputs: list[Variable], names: list[str], count: int
    ) -> list[Variable]:
        """The smooth parts of ``outputs``, for which ``nodes`` grows.

        They are the objective, ``count`` constraints' quantities, and those of norms.
        """
        every = opened(nodes)
        self._spanning = [n for n in every if isinstance(n, MeasureNode) and n.measure.spans]
        found, smooth = _factors(every), []
        for k, (output, name) in enumerate(zip(outputs, names, strict=True)):
            factors: dict[MeasureNode, float] = {}
            for risk, factor in found.get(output, {}).items():
                if factor is None or k > count or not (k or self.team.additive):
                    raise ValueError(
                        f"{risk.measure.name} enters {name} through a product, a function, a field "
                        f"or another measure, which need not be convex. {_CONVEX}"
                    )
                factors |= {risk: factor} if factor else {}
            if factors:
                self._uses.append(_Use(k - 1 if k else None, factors))
                terms = [(output, 1.0), *((risk.output, -f) for risk, f in factors.items())]
                output = Variable(ranks := output.ranks)
                nodes.append(AffineNode([(v, Factor(ranks, f)) for v, f in terms], output))
            smooth.append(output)
        return smooth

    def terms(self, bounded: list[Bounded], factor: float, size: int) -> list[Risk]:
        """Those of all members, on ``size`` quantities. The objective has this ``factor``."""
        parts = self.team.agreed(lambda: [*self._parts(bounded, factor)])
        wholes, entries = dict[Hashable, _Part](), {part.key: part.entries for part in parts}
        for part in chain(*self.team.of_members([each._replace(entries=[]) for each in parts])):
            tails = wholes.setdefault(part.key, part._replace(tails={})).tails
            for name, tail in part.tails.items():
                before = tails[name].weight if name in tails else 0.0
                tails[name] = tail._replace(weight=before + tail.weight)
        return [self._term(whole, entries.get(key, []), size) for key, whole in wholes.items()]

    def _term(self, whole: _Part, entries: list[_Entry], size: int) -> Risk:
        starts = np.cumsum([0, *(len(tail.caps) for tail in whole.tails.values())])
        first = dict(zip([*whole.tails, None], starts, strict=True))
        rows = [(each.position, first[each.tail] + each.sample, each.factor) for each in entries]
        positions, slots, factors = np.reshape(rows, (-1, 3)).T
        if self.team.everyone.sum(np.sum(slots < starts[-1])) != starts[-1]:
            raise ValueError(
                "Only some members use a measure of the whole ensemble in their objective. "
                "Give all of them the same objective."
            )
        places = Places(positions.astype(int), slots.astype(int), factors)
        return Risk(self.team.everyone, size, places, [*whole.tails.values()], whole.bound)

    def _parts(self, bounded: list[Bounded], factor: float) -> Iterator[_Part]:
        starts = np.cumsum([0, *(each.variable.size for each in bounded)]).tolist()
        position, member = starts[-1], self.team.member
        for number, factors in self._uses:
            part, scale, name, is_common = _Part(None, None, {}, []), factor, "the objective", True
            if number is not None:
                constraint = bounded[number]
                sign, bound = _side(constraint, next(iter(factors)))
                scale, name = sign * constraint.share, constraint.name
                is_common = constraint.share < 1 or self.team.size == 1
                alike = sum(each.share == constraint.share for each in bounded[:number])
                smooth = [_Entry(None, 0, starts[number], scale)] * constraint.variable.size
                part = _Part(alike if is_common else (member, number), bound, {}, smooth)
            for risk, weight in factors.items():
                measure, counted = risk.measure, risk.measure.caps > 0
                if scale * weight < 0:
                    how = "is maximised" if number is None else "is bounded from below"
                    raise ValueError(
                        f"{measure.name} {how} in {name}, which is not convex. {_CONVEX}"
                    )
                if measure.spans and not is_common:
                    raise ValueError(
                        f"{name} has a {measure.name} of the whole ensemble, but differs between "
                        "the members. Pass the same constraint on all of them."
                    )
                tail = self._spanning.index(risk) if measure.spans else (member, len(part.tails))
                part.tails[tail] = Tail(scale * weight, measure.caps[counted])
                samples = np.cumsum(counted) - 1
                for source, k in zip(risk.inputs, measure.own, strict=True):
                    if counted[k] and source.size:
                        part.entries.append(_Entry(tail, samples[k], position, 1.0))
                    position += source.size
            yield part


def _side(constraint: Bounded, risk: MeasureNode) -> tuple[float, float]:
    """The sign that makes the constraint an upper bound, and that bound."""
    ranks = constraint.variable.ranks
    lower, upper = ranks.max(constraint.lower), ranks.min(constraint.upper)
    if lower > -NO_BOUND and upper < NO_BOUND:
        raise ValueError(
            f"{risk.measure.name} has a lower bound as well as an upper one in {constraint.name}, "
            f"which is not convex. {_CONVEX}"
        )
    return (-1.0, -lower) if lower > -NO_BOUND else (1.0, upper)
