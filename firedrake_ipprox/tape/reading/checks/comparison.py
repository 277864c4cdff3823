"""Running the model beside what the script computed, statement by statement."""

from __future__ import annotations

from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from firedrake_ipprox.core.problem.protocol import EvaluationError
from firedrake_ipprox.core.problem.ranks import Array

from ...evaluation.graph.node import Node, State
from ...evaluation.graph.variables import Variable
from ...evaluation.nodes.quadratic import QuadraticNode
from ...evaluation.nodes.solve import SolveNode
from ..readers.statements import Step
from ..script.transcript import Version
from .data import Data, Reading
from .witnesses import Witnesses

#: Values agree to this, relative to their size, unless a solver's own error is larger.
_AGREEMENT = 1e-7
#: A field far smaller than the others in its Function has their round-off.
_COUPLING = 1e-5
#: How many times the error of a solver, or the effect of a jitter, is allowed.
_MARGIN = 3.0
#: The relative noise that shows how far errors in its inputs move a value.
_JITTER = 1e-9
#: The same for ``project``, whose iterative solver is not on the tape.
_PROJECTION_JITTER = 1e-6
#: A recorded solution is taken as it is with a residual below this part of the load.
_RESIDUAL = {True: 1e-9, False: 1e-7}


class Mismatch(NamedTuple):
    """What ``step`` gave for ``version``, and what the script got. NaN is a failure."""

    step: Step
    version: Version
    mine: Array
    seen: Array


@dataclass
class Outcome:
    """One pass over the model under ``reading``."""

    reading: Reading
    state: State = field(default_factory=State)
    mismatches: list[Mismatch] = field(default_factory=list)
    #: The values of leaves before ``+=`` or ``*=``, under a late reading.
    unspoilt: dict[Version, Array] = field(default_factory=dict)
    #: What was computed for the versions that were asked for.
    values: dict[Version, Array] = field(default_factory=dict)


class Comparison:
    """Compares ``steps`` with ``witnesses``.

    Each statement starts from the script's own inputs where those are known, so that a
    difference shows at the statement that has it and no solve is needed.
    """

    def __init__(self, steps: list[Step], data: Data, witnesses: Witnesses) -> None:
        self.steps, self.data, self.witnesses = steps, data, witnesses
        self.variable, self.ranks = data.reader.variable, data.ranks
        self._last_use = {v: step for step in steps for v in self._touched(step)}
        self._matters = entries_read([node for step in steps for node in step.nodes])
        self._makers = {version: step for step in steps for version in step.outputs}
        self._order = {step: number for number, step in enumerate(steps)}
        #: Leaves that a step may have changed in place before the tape saved them.
        self.late: dict[Step, Version] = {
            step: s.previous
            for step in steps
            if (s := step.statements[0]).in_place
            and s.previous in data.leaves
            and s.previous not in data.transcript.records
        }

    def run(self, reading: Reading, live: bool = False) -> Outcome:
        """The differences that are beyond solver errors. ``live`` trusts the user's Functions."""
        outcome = self._pass(reading, live)
        if outcome.mismatches:
            again = self._pass(reading, live, [m.version for m in outcome.mismatches]).values
            outcome.mismatches = [
                m for m in outcome.mismatches if not self._agree(m, again.get(m.version, m.mine))
            ]
        return outcome

    def _pass(self, reading: Reading, live: bool, asked: Iterable[Version] = ()) -> Outcome:
        """With ``asked`` versions, the script's solvers run on jittered values; those are kept."""
        outcome, asked = Outcome(reading), set(asked)
        state = outcome.state
        for version, values in reading.values.items():
            state[self.variable(version)] = self._jittered(version, values, _JITTER * bool(asked))
        for step in self.steps:
            seen = self.seen(step, reading.live, live)
            if reading.late and step in self.late:
                outcome.unspoilt[self.late[step]] = self._unspoil(step, state)
            if not self.advance(step, state, seen, scripted=bool(asked)):
                nothing = np.full(self.variable(step.outputs[0]).size, np.nan)
                outcome.mismatches.append(Mismatch(step, step.outputs[0], nothing, nothing))
                break
            noise = _PROJECTION_JITTER if step.statements[0].kind == "project" else _JITTER
            for version in step.outputs:
                variable = self.variable(version)
                mine = self._jittered(version, state[variable], noise * bool(asked))
                if version in asked:
                    outcome.values[version] = mine
                if version in seen and not asked:
                    mismatch = Mismatch(step, version, mine, seen[version])
                    outcome.mismatches += [] if self._agree(mismatch, mine) else [mismatch]
                if version in seen:
                    mine = self._jittered(version, seen[version], _JITTER * bool(asked))
                if any(variable in node.outputs for node in step.nodes):
                    state[variable] = mine
            for variable in self._touched(step) if self.data.activity.frugal else ():
                if variable.active and self._last_use[variable] is step:
                    state.pop(variable, None)
        return outcome

    def _touched(self, step: Step) -> list[Variable]:
        return [*(v for node in step.nodes for v in node.reads), *map(self.variable, step.outputs)]

    def seen(self, step: Step, live_data: bool, live: bool) -> dict[Version, Array]:
        """The script's values for the outputs of ``step``."""
        data, found = self.data, {}
        for statement in step.statements:
            for version in filter(step.outputs.__contains__, statement.outputs):
                passive = version not in data.activity.active
                values = data.memo(version).value if passive else None
                if values is None and statement.block not in data.ledger.checked:
                    values = self.witnesses.value(version, live or live_data and passive)
                if values is not None:
                    found[version] = values
        return found

    def advance(
        self, step: Step, state: State, seen: Mapping[Version, Array], scripted: bool = False
    ) -> bool:
        """Run a step, unless a quick test confirms the script's value. False if it leaves none."""
        known = {self.variable(version): values for version, values in seen.items()}
        for node in step.nodes:
            value = known.get(node.outputs[0])
            if value is not None and _confirms(node, state, value):
                state[node.outputs[0]] = value
                continue
            try:
                (node.rerun if scripted else node.forward)(state)
            except EvaluationError:
                if not all(variable in known for variable in node.outputs):
                    return False
                state.update({v: np.full(v.size, np.nan) for v in node.outputs})
        return True

    def effect(self, step: Step, state: State) -> tuple[Array, Array]:
        """``a`` and ``b`` of a late step, which turns ``f`` into ``a * f + b``."""
        leaf, output, images = self.variable(self.late[step]), self.variable(step.outputs[0]), []
        for entry in (0.0, 1.0):
            self.advance(step, trial := State(state | {leaf: np.full(leaf.size, entry)}), {})
            images.append(trial[output])
        return images[1] - images[0], images[0]

    def _unspoil(self, step: Step, state: State) -> Array:
        """Undo ``f += g`` or ``f *= s`` in the ``f`` that the tape has."""
        leaf, (factor, offset) = self.variable(self.late[step]), self.effect(step, state)
        state[leaf] = (state[leaf] - offset) / np.where(factor == 0, 1.0, factor)
        return state[leaf]

    def _back(self, ends: Iterable[Step], live: bool) -> Iterator[tuple[Version, Step | None]]:
        """The versions behind ``ends``, each with its step unless the script's value is known."""
        steps = set(waiting := list(ends))
        while waiting:
            for version in (v for s in waiting.pop().statements for v in s.inputs):
                maker = self._makers.get(version)
                if maker is None or self.witnesses.knows(version, live):
                    yield version, None
                elif maker not in steps:
                    steps.add(maker)
                    waiting.append(maker)
                    yield version, maker

    def cone(self, step: Step, live: bool = False) -> tuple[list[Step], list[Version]]:
        """The steps back to the script's nearest known values, and what they start from."""
        found = dict(self._back([step], live))
        steps = sorted([step, *filter(None, found.values())], key=self._order.__getitem__)
        return steps, [version for version, maker in found.items() if maker is None]

    def sources(self, steps: Iterable[Step], live: bool = False) -> set[Version]:
        """What the cones of all these steps start from."""
        return {version for version, maker in self._back(steps, live) if maker is None}

    def reached(self, sources: Container[Version], live: bool = False) -> set[Step]:
        """The steps whose cones start from any of ``sources``."""
        found: set[Step] = set()
        for step in self.steps:
            for version in (v for s in step.statements for v in s.inputs):
                maker = self._makers.get(version)
                known = maker is None or self.witnesses.knows(version, live)
                if version in sources if known else maker in found:
                    found.add(step)
        return found

    def is_local(self, step: Step, live: bool = False) -> bool:
        """Whether no solve lies between a step and the script's known values."""
        between = (each for _, each in self._back([step], live) if each)
        return not any(s.solved for each in between for s in each.statements)

    def faults(self, outcome: Outcome) -> list[Mismatch]:
        """The mismatches that count: data is what the script made of it, however it did that."""
        return [
            m
            for m in outcome.mismatches
            if self.ranks.any(~np.isfinite(m.seen)) or m.version in self.data.activity.active
        ]

    def earliest(self, fault: Mismatch, live: Outcome) -> Mismatch:
        """The user's Functions may show a fault at a statement that has no record."""
        steps = set(self.cone(fault.step)[0])
        return next((each for each in self.faults(live) if each.step in steps), fault)

    def _jittered(self, version: Version, values: Array, noise: float) -> Array:
        if not noise or version not in self.data.activity.active:
            return values
        return values * (1 + noise * self.ranks.random(len(values)))

    def _agree(self, mismatch: Mismatch, scripted: Array) -> bool:
        """Whether the script's value is near that by its own solvers, for their errors."""
        if scripted is mismatch.seen:
            return True
        variable, seen = self.variable(mismatch.version), mismatch.seen
        matters = self.matters(variable)
        if self.ranks.any(~np.isfinite(mismatch.mine)):
            mismatch = mismatch._replace(mine=scripted)
        error, inexact, size = variable.norms(
            matters * (seen - scripted), mismatch.mine - scripted, seen
        )
        return bool(
            np.all(error <= _AGREEMENT * (size + _COUPLING * size.sum()) + _MARGIN * inexact)
        )

    def matters(self, variable: Variable) -> Array:
        """The entries that anything reads."""
        return np.broadcast_to(self._matters.get(variable, True), variable.size)

    def relative(self, mismatch: Mismatch) -> float:
        """The size of a difference, as a part of the larger value."""
        error, *sizes = (
            self.variable(mismatch.version)
            .norms(mismatch.seen - mismatch.mine, mismatch.seen, mismatch.mine)
            .sum(axis=1)
        )
        return float(error / (max(sizes) or 1.0))


def entries_read(nodes: list[Node]) -> dict[Variable, Array | bool]:
    """For each Cofunction, where it is read: a solve ignores its load at Dirichlet nodes."""
    loads = {node.load: node.equation.free for node in nodes if isinstance(node, SolveNode)}
    entries: dict[Variable, Array | bool] = {}
    for node in nodes:
        for source in node.inputs:
            if source.is_dual:
                entries[source] = entries.get(source, False) | loads.get(node.outputs[0], True)
    return entries


def _confirms(node: Node, state: State, value: Array) -> bool:
    if isinstance(node, SolveNode):
        return _satisfies(node, state, value)
    return isinstance(node, QuadraticNode) and node.confirms(state, value)


def _satisfies(node: SolveNode, state: State, y: Array) -> bool:
    """Whether ``y`` has a solve's boundary values, and the residual of a tight solver."""
    setting, output = node.equation.setting, node.output
    exact = setting.one_step and setting.setup.direct and not setting.projection
    lifted = state[node.boundary]
    error, size, inside = output.norms(y - node.with_boundary(state, y), y, y - lifted)
    if not np.all(error <= _JITTER * size):
        return False
    source = node.residual(state, lifted)
    residual = node.residual(state, y) if inside.any() else source
    error, load = output.norms(residual, source)
    if np.all(error <= _RESIDUAL[exact] * load):
        return True
    # A subspace without a load, such as that of a pressure, is left with round-off.
    shaken = y * (1 + _COUPLING * output.ranks.random(len(y)))
    (terms,) = output.norms(node.residual(state, shaken) - residual)
    return bool(np.all(error <= _RESIDUAL[exact] * (np.nan_to_num(load, posinf=0) + terms * 10)))
