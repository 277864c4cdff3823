"""``bc.apply``, which the tape notes but does not record."""

from __future__ import annotations

from collections.abc import Iterator

import firedrake as fd
import numpy as np

from firedrake_ipprox.core.problem.ranks import Array

from ...evaluation.graph.node import State
from ...evaluation.graph.variables import Variable, read
from ...evaluation.nodes.solve import SolveNode
from ...upstream import internals
from ..readers.statements import Step
from ..script.transcript import Version, name
from .causes import MASK
from .comparison import entries_read
from .data import Data


class AppliedConditions:
    """One that changed a value at the taped control shows in the comparison. Others may later."""

    def __init__(self, steps: list[Step], data: Data) -> None:
        self.data, active = data, (v for s in steps for v in s.outputs if v in data.activity.active)
        self._versions = [v for v in active if internals.applied_conditions(v.output)]
        nodes = [node for step in steps for node in step.nodes] if self._versions else []
        self._matters = entries_read(nodes)
        self._matters |= {n.output: n.equation.free for n in nodes if isinstance(n, SolveNode)}

    def _each(self) -> Iterator[tuple[Version, Variable, int, fd.DirichletBC]]:
        for version in self._versions:
            for number, bc in enumerate(
                dict.fromkeys(internals.applied_conditions(version.output))
            ):
                yield version, self.data.reader.variable(version), number, bc

    def _change(self, variable: Variable, bc: fd.DirichletBC, values: Array) -> float:
        """What ``bc.apply`` does to ``values``, as a part of their size."""
        bc.apply(applied := variable.primal(values))
        change = self._matters.get(variable, True) * np.abs(read(applied) - values)
        size = variable.ranks.max(np.abs([values, read(applied)]), 0.0)
        return variable.ranks.max(change, 0.0) / (size or 1.0)

    def note_idle(self, state: State) -> None:
        """Remember those that make no difference in ``state``, the script's own."""
        for version, variable, number, bc in self._each():
            if self._change(variable, bc, state.get(variable, np.zeros(variable.size))) < 1e-12:
                self.data.memo(version).idle_conditions.add(number)

    def effects(self, state: State) -> Iterator[tuple[float, str]]:
        """The difference that each of those makes in ``state``, and the remedy."""
        for version, variable, number, bc in self._each():
            if number in self.data.memo(version).idle_conditions and variable in state:
                yield (
                    self._change(variable, bc, state[variable]),
                    f"The tape misses that bc.apply writes into {name(version.output)}, which "
                    f"made no difference at the taped control. Write {MASK}.",
                )
