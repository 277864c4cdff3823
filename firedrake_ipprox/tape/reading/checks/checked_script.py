"""The model that a tape holds, checked against the script that made it."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from typing import Any

from firedrake_ipprox.core.problem.ranks import Array

from ...evaluation.forms.templates import Library
from ...evaluation.graph.node import Node, State
from ...evaluation.graph.variables import Variable, same
from ...evaluation.nodes.solve import Manner, SolveNode
from ..readers.scripted import ScriptedSolve
from ..readers.solves import SolveReader
from ..readers.statements import Reader, Step, has_variable
from ..readers.vectors import VectorReader
from ..script.activity import Activity
from ..script.errors import ReplayError
from ..script.recording_tape import RecordingTape
from ..script.transcript import Statement, Version
from . import clues
from .comparison import Comparison
from .conditions import AppliedConditions
from .data import Data
from .ledger import ledger_of
from .verdict import Check
from .witnesses import Witnesses


class Script:
    """The ``nodes`` that lead from ``controls`` to the outputs of ``activity``.

    ``warnings`` and ``notes`` collect what the user is to be told. The tape of a
    ``ScriptFunctional`` is ``recorded``: running the script decides whether it is right, and
    ``suspicions`` have what may explain it if not.
    """

    def __init__(
        self,
        activity: Activity,
        controls: Mapping[Version, Variable],
        library: Library,
        prefix: str,
        manner: Manner,
    ) -> None:
        self.activity, self.ranks = activity, library.ranks
        self.recorded = isinstance(activity.transcript.tape, RecordingTape)
        self.reader = reader = Reader(activity, controls, library)
        self.shapes, vectors = reader.shapes, VectorReader(reader)
        self._solves = solves = SolveReader(vectors, prefix, manner)
        reader.readers.update(assemble=vectors.read, solve=solves.read, project=solves.read)
        self._order = {statement: k for k, statement in enumerate(activity.transcript.statements)}
        steps, detours = self._read(activity.statements + activity.detours), set(activity.detours)
        self.steps = [step for step in steps if not detours.issuperset(step.statements)]
        self._detours = [step for step in steps if detours.issuperset(step.statements)]
        self.ledger = ledger_of(activity.transcript.tape)
        self.data = Data(reader, self.ledger)
        self.conditions = AppliedConditions(self.steps, self.data)
        self._link_detours(steps)
        every = [node for step in self.steps for node in step.nodes]
        self.nodes = [node for node in every if node.outputs[0].active]
        self._passive = [node for node in every if not node.outputs[0].active]
        self._folded: dict[Node, list[Array]] = {}
        self._scalars: dict[Any, Array] = {}
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self.suspicions: list[str] = []

    def _read(self, statements: list[Statement]) -> list[Step]:
        steps = self.reader.read(sorted(statements, key=self._order.__getitem__))
        for step in steps:
            if [statement.kind for statement in step.statements] == ["solve"] and step.nodes:
                step.nodes[-1].scripted = self._solves.scripted(step.statements[0])
        return steps

    def _link_detours(self, steps: list[Step]) -> None:
        """Tell each solve which nodes lead to its aids, and give those nodes their data."""
        nodes = [node for step in self._detours for node in step.nodes]
        makers = {variable: k for k, node in enumerate(nodes) for variable in node.outputs}
        for version in (v for step in self._detours for s in step.statements for v in s.inputs):
            if has_variable(version) and version not in self.activity.known:
                self.variable(version).constant = self.data.current(version)
        for solve in (step.nodes[-1].scripted for step in steps if step.nodes and makers):
            if isinstance(solve, ScriptedSolve):
                found, waiting = set[int](), list(solve.inputs)
                while waiting:
                    if (k := makers.get(waiting.pop())) is not None and k not in found:
                        found.add(k)
                        waiting += nodes[k].reads
                solve.detour = [nodes[k] for k in sorted(found)]
                solve.inputs += [v for node in solve.detour for v in node.reads if v not in makers]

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
        for orientation in self.reader.orientations.values():
            orientation.enforced = True
        self.warnings[:0] = self.ledger.doubts
        self.warnings += [
            f"The statement {statement} comes before the control moves the mesh, so its solution "
            "is fixed data. If it is your state, move the mesh, or build the ShapeControl, first. "
            "If it is data, compute it with annotation off to be rid of this warning."
            for statement in self.shapes.too_early()[:1]
        ]
        for step in () if self.activity.frugal else self.steps:
            for node, version in zip(step.nodes[-1:], step.outputs, strict=False):
                if isinstance(node, SolveNode) and (
                    version.checkpoint or self.data.is_last(version)
                ):
                    node.guess = self.data.taped(version)

    def _compare(self, witnesses: Witnesses) -> dict[Version, Array]:
        """The values that the script had for its weights."""
        comparison, data = Comparison(self.steps, self.data, witnesses), self.data
        verdict = Check(comparison, self.recorded).verdict()
        outcome, state = verdict.outcome, verdict.outcome.state
        faults = list(clues.faults(comparison, outcome, verdict.faults))
        doubts = [*verdict.doubts, *clues.doubts(comparison, outcome)]
        if self.recorded:
            self.suspicions = faults + doubts
        elif faults:
            raise ReplayError(faults[0])
        else:
            self.ledger.doubts += doubts
            self.conditions.note_idle(state)
            self.notes += verdict.notes
        data.adopt(outcome.reading, verdict.written | outcome.unspoilt, verdict.old_weights)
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
        self.warnings += [] if self.recorded else data.changes(scripted or {})
        given = {self.variable(v): data.current(v) for v in data.leaves}
        given |= {
            self.variable(v): m.value for v in data.passive if (m := data.memo(v)).value is not None
        }
        equal: dict[Any, Array] = {}
        for variable, values in given.items():
            self._fix(variable, values, equal)
        for node in self._passive:
            state = State()
            inputs = [state[source] for source in node.inputs]
            before = self._folded.get(node)
            known = before is not None and all(map(partial(same, self.ranks), inputs, before))
            if not (known or all(variable in given for variable in node.outputs)):
                node.forward(state)
            self._folded[node] = inputs
            for variable in node.outputs:
                self._fix(
                    variable, given[variable] if variable in given else state[variable], equal
                )

    def _fix(self, variable: Variable, values: Array, equal: dict[Any, Array]) -> None:
        """Equal values keep one array, by which the nodes know that they can share operators."""
        if variable.scalar:
            key = (variable.shape, *self.ranks.comm.bcast(values))
            values = self._scalars.setdefault(key, values)
        else:
            if variable.constant is not None and same(self.ranks, variable.constant, values):
                values = variable.constant
            digest = self.ranks.sum(zlib.crc32(values.tobytes()))
            twin = equal.setdefault((variable.space, digest), values)
            values = twin if same(self.ranks, twin, values) else values
        variable.constant = values

    @cached_property
    def every_step(self) -> list[Step]:
        """``steps``, with those of all other statements that depend on the controls."""
        activity, done = self.activity, {*self.activity.statements, *self.activity.detours}
        rest = [s for s in activity.behind(activity.active) if s not in done]
        # A solve for data need not be repeated while the tape has its result.
        rest = [
            s for s in rest if activity.is_active(s) or not (s.solved and s.outputs[0].checkpoint)
        ]
        steps = self.steps + self._detours + self._read(rest)
        return sorted(steps, key=lambda step: self._order[step.statements[-1]])

    def obstacles(self) -> Iterable[str]:
        """Why pyadjoint runs some of the statements that depend on the controls."""
        active = (s for s in self.steps if self.activity.is_active(s.statements[0]))
        return dict.fromkeys(step.obstacle for step in active if step.obstacle)
