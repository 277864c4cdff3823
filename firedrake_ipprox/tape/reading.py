"""The model that a tape holds, checked against the script that made it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from typing import Any

from ..core.problem.ranks import Array
from .checks import traps
from .checks.comparison import Comparison
from .checks.verdict import Check
from .checks.witnesses import Witnesses
from .forms.templates import Library
from .graph.node import Node, State
from .graph.variables import Variable, same
from .nodes.solve import Manner, SolveNode
from .readers.solves import SolveReader
from .readers.statements import Reader, Step
from .readers.vectors import VectorReader
from .script.activity import Activity
from .script.data import Data
from .script.ledger import ledger_of
from .script.transcript import Version


class Script:
    """The ``nodes`` that lead from ``controls`` to the outputs of ``activity``.

    ``warnings`` and ``notes`` collect what the user is to be told.
    """

    def __init__(
        self,
        activity: Activity,
        controls: Mapping[Version, Variable],
        library: Library,
        prefix: str,
        manner: Manner,
    ) -> None:
        self.activity, self.manner, self.ranks = activity, manner, library.ranks
        self.reader = reader = Reader(activity, controls, library)
        vectors = VectorReader(reader)
        solves = SolveReader(vectors, prefix, manner)
        reader.readers.update(assemble=vectors.read, solve=solves.read, project=solves.read)
        self.steps = reader.read(activity.statements)
        self.ledger = ledger_of(activity.transcript.tape)
        self.data = Data(reader, self.ledger)
        every = [node for step in self.steps for node in step.nodes]
        self.nodes = [node for node in every if node.outputs[0].active]
        self._passive = [node for node in every if not node.outputs[0].active]
        self._folded: dict[Node, list[Array]] = {}
        self._scalars: dict[Any, Array] = {}
        self.warnings: list[str] = []
        self.notes: list[str] = []

    def variable(self, version: Version) -> Variable:
        return self.reader.variable(version)

    def check(self, snapshots: Mapping[Version, Array]) -> None:
        """Compare what no earlier call has compared, and give all data its values."""
        blocks = [s.block for s in self.activity.statements]
        scripted: dict[Version, Array] = {}
        if any(block not in self.ledger.checked for block in blocks):
            scripted = self._compare(Witnesses(self.data, snapshots))
            self.ledger.checked.update(blocks)
        self.refresh(scripted)
        self.warnings[:0] = self.ledger.doubts
        for step in () if self.activity.scheduled else self.steps:
            for node, version in zip(step.nodes[-1:], step.outputs, strict=False):
                if isinstance(node, SolveNode) and (
                    version.checkpoint or self.data.is_last(version)
                ):
                    node.guess = self.data.taped(version)

    def _compare(self, witnesses: Witnesses) -> dict[Version, Array]:
        """The values that the script had for its weights."""
        comparison, data = Comparison(self.steps, self.data, witnesses, self.manner), self.data
        verdict = Check(comparison).verdict()
        state = verdict.outcome.state
        traps.refuse_inexact_solvers(self.steps, state)
        self.ledger.doubts += verdict.doubts
        self.ledger.doubts += traps.applied_conditions(comparison, state)
        self.ledger.doubts += traps.frozen_scalars(comparison, state)
        self.notes += verdict.notes
        data.adopt(
            verdict.outcome.reading, verdict.written | verdict.outcome.unspoilt, verdict.old_weights
        )
        for node in self._passive:
            if all(v in state or v.constant is not None for v in (*node.inputs, *node.outputs)):
                self._folded[node] = [state[source] for source in node.inputs]
        for variable, values in state.items():
            if isinstance(variable, Variable) and not variable.active:
                variable.constant = values
        known = (v for v in data.passive if self.variable(v) in state and data.is_weight(v))
        return {version: state[self.variable(version)] for version in known}

    def refresh(self, scripted: Mapping[Version, Array] | None = None) -> None:
        """Read the data as it is now, and compute again what follows from any that has changed."""
        data = self.data
        self.warnings += data.changes(scripted or {})
        given = {self.variable(v): data.current(v) for v in data.leaves}
        given |= {
            self.variable(v): m.value for v in data.passive if (m := data.memo(v)).value is not None
        }
        for variable, values in given.items():
            self._fix(variable, values)
        for node in self._passive:
            state = State()
            inputs = [state[source] for source in node.inputs]
            before = self._folded.get(node)
            known = before is not None and all(map(partial(same, self.ranks), inputs, before))
            if not (known or all(variable in given for variable in node.outputs)):
                node.forward(state)
            self._folded[node] = inputs
            for variable in node.outputs:
                self._fix(variable, given[variable] if variable in given else state[variable])

    def _fix(self, variable: Variable, values: Array) -> None:
        """Equal values keep one array, by which the nodes know that they can share operators."""
        if variable.scalar:
            key = (variable.shape, *self.ranks.comm.bcast(values))
            values = self._scalars.setdefault(key, values)
        elif variable.constant is not None and same(self.ranks, variable.constant, values):
            return
        variable.constant = values

    @cached_property
    def every_step(self) -> list[Step]:
        """``steps``, with those of all other statements that depend on the controls."""
        activity, done = self.activity, set(self.activity.statements)
        rest = [s for s in activity.behind(activity.active) if s not in done]
        # A solve for data need not be repeated while the tape has its result.
        rest = [
            s for s in rest if activity.is_active(s) or not (s.solved and s.outputs[0].checkpoint)
        ]
        order = {statement: k for k, statement in enumerate(activity.transcript.statements)}
        return sorted(self.steps + self.reader.read(rest), key=lambda s: order[s.statements[-1]])

    def obstacles(self) -> Iterable[str]:
        """Why pyadjoint runs some of the statements that depend on the controls."""
        active = (s for s in self.steps if self.activity.is_active(s.statements[0]))
        return dict.fromkeys(step.obstacle for step in active if step.obstacle)
