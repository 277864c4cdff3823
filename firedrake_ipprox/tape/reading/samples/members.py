"""What the members of an ensemble have in common."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from firedrake_ipprox.core.regularizers.all_controls import Regularization

from ...evaluation.graph.ensemble import Team
from ...evaluation.graph.node import Node
from ...evaluation.graph.variables import Variable
from ...evaluation.nodes.measures import MeasureNode
from ..constraints.quantities import Bounded
from ..controls.vector import Controls


def join_members(nodes: Sequence[Node], team: Team) -> set[Variable]:
    """Let such measures hear the others. Returns the floats that only they bring samples to."""
    spanning = {node for node in nodes if isinstance(node, MeasureNode) and node.measure.spans}
    common, own = set[Variable](), {each for node in spanning for each in node.inputs}
    for node in nodes:
        if node in spanning:
            node.team = team
            common.update(node.outputs)
        elif not own.isdisjoint(node.inputs):
            own.update(node.outputs)
        elif not common.isdisjoint(node.inputs):
            common.update(node.outputs)
    return {variable for variable in common if variable.is_float}


def require_same_penalty(team: Team, penalty: Regularization, controls: Controls) -> None:
    """Members with other bounds or regularizers would take other steps, and wait in vain."""
    box, probe = penalty.entrywise, penalty.project(controls.ranks.random(len(controls.start)))
    ends = [np.where(np.isfinite(end), end, 0.0) for end in (box.lower, box.upper)] if box else []
    own = np.array([penalty.value(probe), *map(penalty.geometry.norm, [probe, *ends])])
    first = team.of_first(own)
    if team.everyone.any(own.shape != first.shape or not np.allclose(own, first, 1e-12, 0)):
        raise ValueError(
            "The members have different bounds or regularizers. Pass the same on all of them."
        )


def as_one(bounded: list[Bounded], common: set[Variable], team: Team) -> list[Bounded]:
    """If all members have the same constraints on ``common`` floats, each gets a share of those."""
    bounds = [
        (each.variable.ranks.max(each.lower), each.variable.ranks.min(each.upper))
        for each in bounded
        if each.variable in common
    ]
    if any(other != bounds for other in team.of_members(bounds)):
        return bounded
    return [
        replace(each, weights=each.weights / team.size, share=1 / team.size)
        if each.variable in common
        else each
        for each in bounded
    ]
