"""Integrals that are quadratic in what the control changes, but dear to assemble.

A misfit to an expression such as ``sin(pi * x)`` gets a rule of high degree, and one in a time
loop is assembled in every step. Its Taylor expansion of second order is exact, and costs one
product with a matrix.
"""

from __future__ import annotations

import math
import operator
from typing import NamedTuple

from firedrake_ipprox.core.problem.ranks import Array

from ..graph.node import State
from ..graph.operators import Column, Linear, Transposed
from ..graph.sums import Sum, settle
from ..graph.variables import Variable, agreed, shared
from .explicit import Integral, TemplateNode

#: Below this part of the terms that it is the sum of, a value has lost too many digits.
_CANCELLED = 0.05
#: The relative difference up to which an expansion confirms the script's value.
_CONFIRMED = 1e-10


class _Expansion(NamedTuple):
    """The integral at ``arrays`` is the sum of ``terms``."""

    arrays: list[Array]
    terms: list[Sum]
    slopes: dict[int, Array]


def _kept(
    state: State, arrays: list[Array], terms: list[Sum], slopes: dict[int, Array]
) -> _Expansion:
    return _Expansion(arrays, terms, {k: state.storage.keep(slope) for k, slope in slopes.items()})


class QuadraticNode(TemplateNode):
    """Expands about the last point at which its derivative was assembled.

    Until it has such a point, as when a sample is first drawn, that of another node will do.
    The state remembers the expansion, as the derivative is often wanted where the value was.
    """

    template: Integral
    _anchor: _Expansion | None = None

    def _remembered(self, state: State) -> _Expansion | None:
        known, arrays = state.get(self), (state[source] for source in self.inputs)
        return known if known and all(map(operator.is_, arrays, known.arrays)) else None

    def _assembled(self, state: State) -> _Expansion:
        """The expansion about ``state``, which has the value."""
        ranks, arrays = self.output.ranks, [state[source] for source in self.inputs]
        slopes = {k: jacobian.vector(arrays) for k, jacobian in self.template.jacobians}
        return _kept(state, arrays, [Sum(ranks, shared(ranks, state[self.output]))], slopes)

    def _moved(self, anchor: _Expansion | None, state: State) -> _Expansion | None:
        """That from an ``anchor``, if there is one with the same data."""
        ranks, arrays = self.output.ranks, [state[source] for source in self.inputs]
        data = (k for k, source in enumerate(self.inputs) if not source.active)
        if anchor is None or any(arrays[k] is not anchor.arrays[k] for k in data):
            return None
        moves = {k: arrays[k] - anchor.arrays[k] for k in anchor.slopes}
        slopes, names = dict(anchor.slopes), self.names(self.inputs)
        for i, j, hessian in self.template.hessians:
            matrix = hessian.operator(arrays, names)
            slopes[i] = slopes[i] + matrix.apply(moves[j])
            if i != j:
                slopes[j] = slopes[j] + matrix.apply_transpose(moves[i])
        parts = (0.5 * float(at[k] @ moves[k]) for at in (anchor.slopes, slopes) for k in moves)
        return _kept(state, arrays, anchor.terms + [Sum(ranks, part=p) for p in parts], slopes)

    def _expanded(self, state: State) -> _Expansion | None:
        anchor = self._anchor or (self.template.anchor if self.keeps else None)
        if expansion := self._moved(anchor, state):
            state[self] = expansion
        return expansion

    def confirms(self, state: State, value: Array) -> bool:
        """Whether the script's ``value`` follows from the expansion of a loop's first node."""
        ranks, template = self.output.ranks, self.template
        if template.first is None and template.slots.is_in_loop:
            super().forward(state)
            template.first = self._assembled(state)
        if not (expansion := self._moved(template.first, state)):
            return False
        total = float(sum(expansion.terms, Sum(ranks)))
        return math.isclose(total, shared(ranks, value), rel_tol=_CONFIRMED)

    def sums(self, state: State) -> list[Sum]:
        expansion = self._expanded(state)
        return expansion.terms if expansion else []

    def forward(self, state: State) -> None:
        if expansion := self._remembered(state) or self._expanded(state):
            if expansion.terms[-1].part is not None:
                settle(self.output.ranks, expansion.terms)
            terms = [term.known for term in expansion.terms]
            if abs(sum(terms)) > _CANCELLED * sum(map(abs, terms)):
                state[self.output] = agreed(self.output.ranks, sum(terms))
                return
            del state[self]
        super().forward(state)

    def assemble_jacobians(self) -> list[tuple[Variable, Linear]]:
        ranks, template = self.output.ranks, self.template
        if not (self.keeps and (template.is_dear or template.slots.is_in_loop)):
            return super().assemble_jacobians()
        if not (here := self._remembered(self.state)):
            here = self._anchor = template.anchor = self._assembled(self.state)
        sources = ((self.inputs[k], slope) for k, slope in here.slopes.items())
        return [(source, Transposed(Column(ranks, slope, source))) for source, slope in sources]
