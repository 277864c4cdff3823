"""Which nodes belong to each sample of a ``sample_mean``, and which samples are drawn.

A sample is *optional* if it has a solve that nothing but means in the objective depend on. Means
of equal length are taken to be over the same samples, and form one *stratum*. Each member draws
from each of its strata by priority sampling (Duffield, Lund and Thorup, J. ACM 54, 2007): the
order is that of the weights over uniform random numbers, so a larger sample holds a smaller one.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from firedrake_ipprox.core.problem.ranks import Array

from ...evaluation.graph.ensemble import Team
from ...evaluation.graph.memory import Segment
from ...evaluation.graph.node import MatrixNode, Node, State
from ...evaluation.graph.operators import Linear
from ...evaluation.graph.variables import Variable
from ...evaluation.nodes.measures import MeasureNode
from ...evaluation.nodes.solve import SolveNode

#: A sample's variance is that between so many parts of it.
PARTS = 4

#: The length of a mean, and a place in it.
Sample = tuple[int, int]


class _Stratum(NamedTuple):
    """The optional samples of one ``length`` in the order of drawing, with their priorities."""

    length: int
    places: Array
    weights: Array
    priorities: Array

    def factors(self, share: float, part: int | None) -> Array:
        """What each weight is multiplied by in a sample, or in a ``part`` of it."""
        count = max(math.ceil(share * len(self.places)), 2 * PARTS)
        factors = np.ones(self.length)
        if count < len(self.places):
            # One that is this heavy is always drawn. The others stand for all that is left.
            rest = self.weights < self.priorities[count]
            drawn = np.flatnonzero(rest[:count])
            drawn = drawn if part is None or len(drawn) < PARTS else drawn[part::PARTS]
            factors[self.places[rest]] = 0.0
            factors[self.places[drawn]] = (
                self.weights[rest].sum() / self.weights[drawn] / len(drawn)
            )
        return factors


class StandIn(MatrixNode):
    """For a sample that is left out, what a later solver takes as its initial guess."""

    keeps = True

    def __init__(self, source: Variable | None, output: Variable) -> None:
        super().__init__([], output)
        self._source = source

    def forward(self, state: State) -> None:
        source = self._source
        known = source is not None and (source in state or source.constant is not None)
        state[self.output] = state[source] if known else np.zeros(self.output.size)

    def assemble_jacobians(self) -> list[tuple[Variable, Linear]]:
        return []


class Draws:
    """For the ``nodes`` of a tape, of which all samples must give the variables in ``exact``."""

    def __init__(
        self, nodes: Sequence[Node], exact: Iterable[Variable], team: Team, seed: int
    ) -> None:
        self._nodes, self.team, self._means = nodes, team, list[MeasureNode]()
        self._owners = self._find_owners(set(exact))
        dear = (
            n for n in self._owners if isinstance(n, SolveNode) or not isinstance(n, MatrixNode)
        )
        optional = {self._owners[node] for node in dear}
        self._owners = {node: owner for node, owner in self._owners.items() if owner in optional}
        masses: dict[int, Array] = {}
        for mean in self._means:
            length = len(mean.inputs)
            masses[length] = masses.get(length, 0.0) + mean.measure.caps[mean.measure.own]
        self._strata, random = [], np.random.default_rng([seed, team.member])
        for length, weights in masses.items():
            places = np.array([k for k in range(length) if (length, k) in optional], int)
            places = places[weights[places] > 0]
            priorities = weights[places] / (1 - random.random(len(places)))
            order = places[ranking := np.argsort(-priorities)]
            self._strata.append(_Stratum(length, order, weights[order], priorities[ranking]))

    def _find_owners(self, exact: set[Variable]) -> dict[Node, Sample]:
        """The nodes that serve one sample alone."""
        users: dict[Variable, set[Sample | None]] = defaultdict(set, {v: {None} for v in exact})
        owners = {}
        for node in reversed(self._nodes):
            served = set().union(*(users[variable] for variable in node.outputs))
            owner = next(iter(served)) if len(served) == 1 else None
            is_exact = not exact.isdisjoint(node.outputs)
            if isinstance(node, MeasureNode):
                if node.measure.spans:
                    is_exact, owner = bool(self.team.added(float(is_exact))), None
                is_exact |= not node.measure.is_linear
                if owner is None and not is_exact:
                    self._means.append(node)
                    for k, source in enumerate(node.inputs):
                        users[source].add((len(node.inputs), k))
                    continue
            exact.update(node.inputs if is_exact else ())
            if owner and not is_exact:
                owners[node] = owner
            for source in node.inputs:
                users[source].add(None if is_exact else owner)
        return owners

    def groups(self) -> list[list[Node]]:
        """The nodes that are always needed, and then those of each sample as it is drawn."""
        groups: dict[Sample | None, list[Node]] = defaultdict(list)
        for node in self._nodes:
            groups[self._owners.get(node)].append(node)
        ranked = {
            (stratum.length, place): k / len(stratum.places)
            for stratum in self._strata
            for k, place in enumerate(stratum.places)
        }
        return [groups[key] for key in sorted(groups, key=lambda s: ranked.get(s, 1) if s else -1)]

    def drawn(self, nodes: list[Node], share: float, part: int | None) -> tuple[list[Node], int]:
        """What is left of a problem's ``nodes`` in a subsample, and its size on all members."""
        factors = {stratum.length: stratum.factors(share, part) for stratum in self._strata}
        count = sum(np.count_nonzero(factors[each.length][each.places]) for each in self._strata)
        new: dict[Node, list[Node]] = {
            node: [] for node, (length, k) in self._owners.items() if not factors[length][k]
        }
        makers = {variable: node for node in new for variable in node.outputs}
        solvers = (node.scripted for node in self._nodes if node.scripted and node not in new)
        for aid in dict.fromkeys(v for solver in solvers for v in solver.inputs if v in makers):
            new[makers[aid]].append(StandIn(_before(aid, makers), aid))
        new |= {mean: [self._weighted(mean, factors[len(mean.inputs)])] for mean in self._means}

        def replaced(node: Node) -> list[Node]:
            if not isinstance(node, Segment):
                return new.get(node, [node])
            inner = [each for old in node.nodes for each in replaced(old)]
            return [Segment(inner, set(node.outputs))] * bool(inner)

        size = sum(self.team.of_members(int(count)))
        return [each for node in nodes for each in replaced(node)], size

    def _weighted(self, mean: MeasureNode, factors: Array) -> MeasureNode:
        measure, kept = mean.measure, np.flatnonzero(factors)
        every = np.concatenate(self.team.of_members(factors)) if measure.spans else factors
        caps = every * measure.caps
        measure = replace(measure, caps=caps / (caps.sum() or 1.0), own=measure.own[kept])
        node = MeasureNode(measure, [mean.inputs[k] for k in kept], mean.output, 0 * caps)
        node.team = mean.team
        return node


def _before(variable: Variable, skipped: dict[Variable, Node]) -> Variable | None:
    """What a Function would hold, had the script not run the ``skipped`` solves into it."""
    while variable in skipped:
        node = skipped[variable]
        if not (isinstance(node, SolveNode) and node.scripted):
            return None
        variable = node.scripted.start
    return variable
