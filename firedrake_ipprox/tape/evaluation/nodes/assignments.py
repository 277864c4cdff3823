"""``Function.assign`` and ``Constant.assign`` as nodes."""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from firedrake_ipprox.core.problem.ranks import Array, Ranks

from ...upstream.types import Expr, Holder, Space
from ..forms.templates import Slots
from ..graph.node import MatrixNode, State
from ..graph.operators import Linear, Selection
from ..graph.variables import Variable, read


class CopyNode(MatrixNode):
    """Data given a new name or spread over a space. Entries are ``numbers`` or ``inputs``."""

    def __init__(
        self, inputs: list[Variable], output: Variable, numbers: Sequence[Any] = ()
    ) -> None:
        super().__init__(inputs, output)
        self.numbers = numbers

    def forward(self, state: State) -> None:
        output = self.output
        if output.space is not None and self.inputs[0].space == output.space:
            state[output] = state[self.inputs[0]]
            return
        whole = [
            state[source] if source.shape is not None else source.ranks.comm.bcast(state[source])
            for source in self.inputs
        ]
        values = np.hstack([whole[n] if isinstance(n, int) else n for n in self.numbers] or whole)
        state[output] = np.resize(values, output.size)

    def assemble_jacobians(self) -> list[tuple[Variable, Linear]]:
        return []


class Weights(NamedTuple):
    """For these ``scalars``, the factor on each Function, and what is added to their sum."""

    scalars: list[Array]
    factors: dict[int, float]
    offset: Array | float

    def are_for(self, scalars: Sequence[Array]) -> bool:
        return all(map(operator.is_, scalars, self.scalars))


class Combination:
    """The template of an assigned expression: a sum of Functions with scalar weights."""

    def __init__(
        self, expression: Expr, inputs: Mapping[Holder, Variable], ranks: Ranks, space: Space
    ) -> None:
        self.slots, self._result = Slots(ranks, list(inputs.values())), fd.Function(space)
        self._expression = self.slots.substitute(expression, list(inputs))
        self._last: Weights | None = None

    def value(self, arrays: Sequence[Array]) -> Array:
        with self.slots.load(arrays, range(len(arrays))):
            return read(self._result.assign(self._expression))

    def weights(self, scalars: list[Array]) -> Weights:
        """The weight of a Function shows when it is 1 and the others are 0."""
        if self._last is None or not self._last.are_for(scalars):
            variables = self.slots.variables

            def with_one(one: int) -> Array:
                given = iter(scalars)
                return self.value(
                    [
                        next(given) if v.scalar else np.full(v.size, float(k == one))
                        for k, v in enumerate(variables)
                    ]
                )

            offset = with_one(-1)
            fields = [k for k, variable in enumerate(variables) if not variable.scalar]
            own = [np.max(with_one(k) - offset, initial=-np.inf) for k in fields]
            factors = dict(zip(fields, self.slots.ranks.largest(own).tolist(), strict=True))
            self._last = Weights(scalars, factors, offset if offset.any() else 0.0)
        return self._last


class CombinationNode(MatrixNode):
    """An assigned expression whose weights do not depend on the controls."""

    keeps = True

    def __init__(self, template: Combination, inputs: list[Variable], output: Variable) -> None:
        super().__init__(inputs, output)
        self.template = template
        self._known: Weights | None = None

    def _weights(self, state: State) -> Weights:
        scalars = [state[source] for source in self.inputs if source.scalar]
        if self._known is None or not self._known.are_for(scalars):
            self._known = self.template.weights(scalars)
        return self._known

    def forward(self, state: State) -> None:
        arrays = [state[source] for source in self.inputs]
        if self.output.active:  # its Functions are then all on the result's space
            _, factors, offset = self._weights(state)
            state[self.output] = sum((factor * arrays[k] for k, factor in factors.items()), offset)
        else:
            state[self.output] = self.template.value(arrays)

    def assemble_jacobians(self) -> list[tuple[Variable, Linear]]:
        return [
            (self.inputs[k], Selection.on(self.output, factor))
            for k, factor in self._weights(self.state).factors.items()
            if self.inputs[k].active
        ]
