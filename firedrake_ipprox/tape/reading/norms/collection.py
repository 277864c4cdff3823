"""The norms of one problem that have no prox, with their variables and masses."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from firedrake_ipprox.core.problem.ranks import Array
from firedrake_ipprox.core.terms.cones import Cones, Norm
from firedrake_ipprox.regularizers import (
    GroupL2Norm,
    Regularizer,
    Weighted,
    is_composite,
)

from ...evaluation.graph.ensemble import Team
from ...evaluation.graph.node import Node
from ...evaluation.graph.problem import split
from ...evaluation.graph.variables import Variable
from ...evaluation.spaces.nodal_weights import measure_key, restricted_weights, sample
from ...evaluation.spaces.transfer import transfer
from ..controls.vector import Controls
from .terms import Normed
from .total_variation import fields, variations


class Part(NamedTuple):
    """Groups of ``size`` entries of a variable, from the term that has this ``number``."""

    number: int
    variable: Variable
    size: int
    mass: Array

    @property
    def masses(self) -> Array:
        return np.repeat(self.mass, self.size)


class Norms:
    """From each control's ``terms``. Their variables are the last of the problem's quantities."""

    def __init__(self, terms: Sequence[list[Regularizer]]) -> None:
        self._terms = [(k, t) for k, own in enumerate(terms) for t in own if is_composite(t)]
        self.parts: list[Part] = []
        for _, term in self._terms:
            if term.of is not None and not isinstance(term.of, Normed):
                raise TypeError(
                    f"{term!r} is of a matrix, which only scipy_method takes. Give a taped "
                    "Function or an expression, such as of=grad(u)."
                )
        #: What the tape must give.
        self.quantities: list[Normed] = [t.of for _, t in self._terms if t.of is not None]

    def __bool__(self) -> bool:
        return bool(self._terms)

    def build(
        self, controls: Controls, team: Team, variables: list[Variable], changing: set[Any]
    ) -> list[Node]:
        """Find the ``parts``, where ``variables`` hold the ``quantities``; return further nodes."""
        nodes: list[Node] = []
        found, known = iter(variables), dict[Any, Array]()
        for number, (k, term) in enumerate(self._terms):
            if term.of is not None:
                variable = next(found)
                key = variable.space, measure_key(term.measure), variable.count
                if key not in known:
                    scalar = variable.space is None
                    known[key] = (
                        np.ones(variable.size)
                        if scalar
                        else restricted_weights(variable, term.measure)
                    )
                weight = sample(
                    variable, term.of.as_built(term.weight, changing), f"the weight of {term!r}"
                )
                term.check(variable.ranks, weight)
                self.parts.append(
                    Part(number, variable, *_groups(term, variable, weight * known[key]))
                )
            elif k not in controls.frozen:
                for picks, field in fields(controls.variables[k], k):
                    nodes += picks
                    for node, mass in variations(term, field):
                        nodes.append(node)
                        size = node.output.space.block_size
                        self.parts.append(Part(number, node.output, size, team.share * mass))
        return nodes

    @property
    def variables(self) -> list[Variable]:
        return [part.variable for part in self.parts]

    @property
    def size(self) -> int:
        return sum(variable.size for variable in self.variables)

    def cones(self, team: Team, size: int) -> list[Cones]:
        """On all the quantities, which have ``size`` entries."""
        norms, start = [], size - self.size
        for _, variable, width, mass in self.parts:
            norms.append(Norm(start, width, mass, variable.ranks.sum(mass)))
            start += variable.size
        return Cones.of(team.everyone, size, norms)

    def duals(self, multiplier: Array) -> list[list[tuple[Variable, Array]]]:
        """For each term, the dual of each part, from the multiplier on all the quantities."""
        found: list[list[tuple[Variable, Array]]] = [[] for _ in self._terms]
        pieces = split(self.variables, multiplier[len(multiplier) - self.size :])
        for part, piece in zip(self.parts, pieces, strict=True):
            found[part.number].append(
                (part.variable, piece / np.where(part.masses, part.masses, 1))
            )
        return found

    def multiplier(self, duals: list[Any]) -> Array:
        """That of earlier ``Result.duals``, where they are on these spaces; elsewhere zero."""
        flat = [each for dual in duals for each in (dual if isinstance(dual, tuple) else [dual])]
        if len(flat) != len(self.parts):
            return np.zeros(self.size)
        pieces = [np.empty(0)]
        for dual, part in zip(flat, self.parts, strict=True):
            same = getattr(dual, "function_space", lambda: None)() == part.variable.space
            pieces.append(part.masses * (transfer(dual, part.variable, part.masses) if same else 0))
        return np.concatenate(pieces)


def _groups(term: Weighted, variable: Variable, masses: Array) -> tuple[int, Array]:
    """The size of a group, and the mass of each."""
    if not isinstance(term, GroupL2Norm) or variable.space is None:
        return 1, masses
    if len(variable.space) > 1 or term.shape is not None:
        raise ValueError(
            f"{term!r} groups the components of one field, so it takes no mixed Function and no "
            "shape=. Give a vector expression, such as of=as_vector([a, b])."
        )
    size = math.prod(variable.space.value_shape)
    return size, term.per_group(variable.ranks, masses, size)
