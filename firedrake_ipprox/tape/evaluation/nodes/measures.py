"""The mean of many floats, or the mean of their largest, which may lie on several members."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from firedrake_ipprox.core.problem.protocol import EvaluationError
from firedrake_ipprox.core.problem.ranks import Array
from firedrake_ipprox.core.problem.tails import tail_weights

from ..graph.ensemble import Team
from ..graph.node import State, Sweep
from ..graph.operators import Factor, Linear
from ..graph.sums import Sum
from ..graph.variables import Variable, agreed, shared
from .explicit import ExplicitNode

#: Caps that add up to no more than this leave no choice of weights.
_ONE = 1 + 1e-9


@dataclass(frozen=True, eq=False)
class Measure:
    """A tail mean with ``caps`` for the values of all members, which a user calls ``name``.

    This member has the values at ``own``. It ``spans`` an ensemble, or has them all.
    """

    name: str
    caps: Array
    own: Array
    spans: bool = False

    @property
    def is_linear(self) -> bool:
        return bool(self.caps.sum() <= _ONE)

    def weights(self, values: Array) -> Array:
        """The derivative at ``values``, whose product with them is the measure."""
        return self.caps / self.caps.sum() if self.is_linear else tail_weights(values, self.caps)

    def __call__(self, values: Array) -> float:
        weights = self.weights(values)
        return float(weights[weights > 0] @ values[weights > 0])


class MeasureNode(ExplicitNode):
    """A ``measure`` of ``inputs``.

    Until it is given a ``team``, it takes the other members' values from those that were
    ``taped``. So each member can check its tape alone.
    """

    keeps = is_measure = True

    def __init__(
        self, measure: Measure, inputs: list[Variable], output: Variable, taped: Array
    ) -> None:
        super().__init__(inputs, output)
        self.measure, self._taped, self.ranks = measure, taped, output.ranks
        self.team: Team | None = None

    def _added(self, own: Array | float) -> Array:
        assert self.team is not None
        return self.team.added(own)

    def forward(self, state: State) -> None:
        values = 0 * self._taped if self.team else self._taped.copy()
        values[self.measure.own] = [shared(self.ranks, state[source]) for source in self.inputs]
        state[self] = values = self._added(values) if self.team else values
        if not np.isfinite(values[self.measure.caps > 0]).all():
            raise EvaluationError(f"a value in {self.measure.name} is NaN or infinite")
        state[self.output] = agreed(self.ranks, self.measure(values))

    def assemble_jacobians(self) -> list[tuple[Variable, Linear]]:
        weights = self._weights(self.state)[self.measure.own].tolist()
        pairs = zip(self.inputs, weights, strict=True)
        return [(source, Factor(self.ranks, weight)) for source, weight in pairs if source.active]

    def _weights(self, state: State) -> Array:
        return self.measure.weights(self._taped if self.measure.is_linear else state[self])

    def constant_slope(self, k: int) -> float | None:
        fixed = self.measure.is_linear and not self.measure.spans
        return float(self.measure.weights(self._taped)[self.measure.own[k]]) if fixed else None

    def is_felt(self, here: bool) -> bool:
        return bool(self._added(float(here))) if self.team else here

    def tangent(self, dots: Sweep) -> None:
        super().tangent(dots)
        if self.team:
            own = Sum.of(self.ranks, dots.get(self.output, Sum(self.ranks)))
            dots[self.output] = Sum(self.ranks, float(self._added(float(own))))

    def adjoint(self, bars: Sweep, remember: bool) -> None:
        """The adjoint of a sum over the members is that sum again."""
        total = float(Sum.of(self.ranks, bars.pop(self.output, Sum(self.ranks))))
        if total := float(self._added(total)) if self.team else total:
            bars[self.output] = Sum(self.ranks, total)
        super().adjoint(bars, remember)
