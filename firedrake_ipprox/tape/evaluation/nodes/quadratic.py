"""Integrals that are quadratic in what the control changes, but dear to assemble.

A misfit to an expression such as ``sin(pi * x)`` gets a rule of high degree. Its Taylor
expansion of second order is exact, and costs one product with a matrix.
"""

from __future__ import annotations

import operator
from typing import NamedTuple

from firedrake_ipprox.core.problem.ranks import Array

from ..graph.node import State
from ..graph.operators import Column, Linear, Transposed
from ..graph.variables import Variable, owned, shared
from .explicit import TemplateNode

#: Below this part of the terms that it is the sum of, a value has lost too many digits.
_CANCELLED = 0.05


class _Anchor(NamedTuple):
    arrays: list[Array]
    value: float
    slopes: dict[int, Array]


def _anchored(state: State, arrays: list[Array], value: float, slopes: dict[int, Array]) -> _Anchor:
    return _Anchor(arrays, value, {k: state.storage.keep(slope) for k, slope in slopes.items()})


class QuadraticNode(TemplateNode):
    """Expands about the last point at which its derivative was assembled."""

    _anchor: _Anchor | None = None
    #: The last expansion. The derivative is most often wanted where the value just was.
    _latest: _Anchor | None = None

    def _expanded(self, state: State) -> _Anchor | None:
        anchor, ranks = self._anchor, self.output.ranks
        arrays = [state[source] for source in self.inputs]
        data = (k for k, source in enumerate(self.inputs) if not source.active)
        if anchor is None or any(arrays[k] is not anchor.arrays[k] for k in data):
            return None
        if self._latest and all(map(operator.is_, arrays, self._latest.arrays)):
            return self._latest
        moves = {k: arrays[k] - anchor.arrays[k] for k in anchor.slopes}
        slopes = dict(anchor.slopes)
        for i, j, hessian in self.template.hessians:
            matrix = hessian.operator(arrays, self.names(self.inputs))
            slopes[i] = slopes[i] + matrix.apply(moves[j])
            if i != j:
                slopes[j] = slopes[j] + matrix.apply_transpose(moves[i])
        terms = [anchor.value]
        terms += [0.5 * ranks.dot(at[k], moves[k]) for at in (anchor.slopes, slopes) for k in moves]
        accurate = abs(sum(terms)) > _CANCELLED * sum(map(abs, terms))
        self._latest = _anchored(state, arrays, sum(terms), slopes) if accurate else None
        return self._latest

    def forward(self, state: State) -> None:
        if expanded := self._expanded(state):
            state[self.output] = owned(self.output.ranks, expanded.value)
        else:
            super().forward(state)

    def assemble_jacobians(self) -> list[tuple[Variable, Linear]]:
        ranks = self.output.ranks
        if not (here := self._expanded(self.state)):
            arrays = [self.state[source] for source in self.inputs]
            slopes = {k: jacobian.vector(arrays) for k, jacobian in self.template.jacobians}
            here = _anchored(self.state, arrays, shared(ranks, self.state[self.output]), slopes)
            self._anchor = here if self.keeps else None
        return [(self.inputs[k], Transposed(Column(ranks, s))) for k, s in here.slopes.items()]
