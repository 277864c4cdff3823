"""``Function.assign`` and ``Constant.assign`` as nodes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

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


class Combination:
    """The template of an assigned expression: a sum of Functions with scalar weights."""

    def __init__(
        self, expression: Expr, inputs: Mapping[Holder, Variable], ranks: Ranks, space: Space
    ) -> None:
        self.slots, self._result = Slots(ranks, list(inputs.values())), fd.Function(space)
        self._expression = self.slots.substitute(expression, list(inputs))
        self._last: tuple[list[Array], dict[int, float]] | None = None

    def value(self, arrays: Sequence[Array]) -> Array:
        with self.slots.load(arrays, range(len(arrays))):
            return read(self._result.assign(self._expression))

    def weights(self, arrays: Sequence[Array]) -> dict[int, float]:
        """The weight of each Function, which shows when it is 1 and the others are 0."""
        variables, ranks = self.slots.variables, self.slots.ranks
        scalars = [array for array, v in zip(arrays, variables, strict=True) if v.scalar]
        if self._last is None or any(
            a is not b for a, b in zip(scalars, self._last[0], strict=True)
        ):

            def with_one(one: int) -> Array:
                return self.value(
                    [
                        array if v.scalar else np.full(v.size, float(k == one))
                        for k, (array, v) in enumerate(zip(arrays, variables, strict=True))
                    ]
                )

            offset = with_one(-1)
            fields = [k for k, variable in enumerate(variables) if not variable.scalar]
            self._last = scalars, {k: ranks.max(with_one(k) - offset) for k in fields}
            self._offset = offset
        return self._last[1]

    def combine(self, arrays: Sequence[Array]) -> Array:
        """``value`` for Functions that are all on the result's space, at the speed of NumPy."""
        weights = self.weights(arrays)
        return sum((weight * arrays[k] for k, weight in weights.items()), self._offset)


class CombinationNode(MatrixNode):
    """An assigned expression whose weights do not depend on the controls."""

    keeps = True

    def __init__(self, template: Combination, inputs: list[Variable], output: Variable) -> None:
        super().__init__(inputs, output)
        self.template = template

    def forward(self, state: State) -> None:
        evaluate = self.template.combine if self.output.active else self.template.value
        state[self.output] = evaluate([state[source] for source in self.inputs])

    def assemble_jacobians(self) -> list[tuple[Variable, Linear]]:
        weights = self.template.weights([self.state[source] for source in self.inputs])
        return [
            (self.inputs[k], Selection.identity(self.output.ranks, self.output.size, weight))
            for k, weight in weights.items()
            if self.inputs[k].active
        ]
