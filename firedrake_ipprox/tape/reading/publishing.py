"""Leaving the tape at a control, with the script's own values there."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

from firedrake.adjoint_utils.blocks import ConstantAssignBlock
from firedrake.adjoint_utils.checkpointing import DelegatedFunctionCheckpoint
from pyadjoint import set_working_tape

from ..evaluation.forms.templates import holding, is_constant
from ..evaluation.graph.node import State, StoredState
from ..evaluation.graph.variables import read
from ..upstream import internals
from .checks.checked_script import Script
from .filing import Filing
from .readers.statements import Step
from .script.transcript import Version


@contextmanager
def preserving(script: Script) -> Iterator[None]:
    """A context after which the Functions and meshes that pyadjoint writes into are as before."""
    transcript = script.activity.transcript
    solvers = {id(b.lhs): b for b in transcript.tape.get_blocks() if internals.has_own_solver(b)}
    functions = [f for block in solvers.values() for f in internals.written_by_adjoint(block)]
    functions += [mesh.coordinates for mesh in transcript.moving]
    with holding([(function, read(function)) for function in functions]):
        yield


def publish(script: Script, state: State) -> None:
    """Give the tape the values in ``state``."""
    filing = Filing(script.activity, script.ranks)
    for version in (*script.activity.needed, *script.activity.transcript.controls):
        _store(script, version, state, filing)
        state.storage.trim()


def _store(script: Script, version: Version, state: State, filing: Filing) -> None:
    data, holder = script.data, version.output
    variable = script.reader.variables.get(version)
    if variable is None or is_constant(holder) or version in script.activity.transcript.untaped:
        return
    if variable.active and variable not in state:
        return
    leaf = not (variable.active or version in script.activity.makers)
    follows = isinstance(version.checkpoint, DelegatedFunctionCheckpoint)
    unchanged = leaf and data.memo(version).value is None
    if unchanged or follows and data.memo(version).value is None:
        return
    if variable.active or leaf or variable in state or variable.constant is not None:
        version.checkpoint = filing.checkpoint(version, variable, state[variable])
        if leaf:
            data.published(version)
        else:
            script.ledger.published.add(version)


def settle(script: Script, state: State) -> None:
    """Leave the whole tape at the controls in ``state``, which may hold more of the model."""
    activity, state, steps = script.activity, StoredState(state.storage, state), script.every_step
    computed = {version for step in steps for version in step.outputs}
    for version, variable in script.reader.variables.items():
        if not variable.active and variable.constant is None and version not in computed:
            state[variable] = script.data.taped(version)
    for block in activity.transcript.tape.get_blocks():
        internals.renew_jacobian(block)
    filing = Filing(activity, script.ranks, by_schedule=activity.scheduled)
    for version in (*script.data.leaves, *activity.transcript.controls):
        _store(script, version, state, filing)
    if activity.scheduled:
        _settle_with_schedule(script, steps, state, filing)
        return
    for step in steps:
        _advance(script, step, state, filing)


def _advance(script: Script, step: Step, state: State, filing: Filing) -> None:
    # A statement that nothing here depends on may have no value at this control.
    with suppress(ArithmeticError, KeyError):
        for node in step.nodes:
            if not all(v in state or v.constant is not None for v in node.outputs):
                node.forward(state)
        for version in step.outputs:
            _store(script, version, state, filing)
    state.storage.trim()


def _settle_with_schedule(script: Script, steps: list[Step], state: State, filing: Filing) -> None:
    """pyadjoint must go through its schedule, to be ready for ``derivative`` after it."""
    activity, transcript = script.activity, script.activity.transcript
    waiting, ours = steps[::-1], {s.block for step in steps for s in step.statements}
    last_use = {v: step for step in steps for node in step.nodes for v in node.reads}
    last_use |= {script.variable(v): step for step in steps for v in step.outputs if not step.nodes}
    blocks = transcript.tape.get_blocks()

    def recompute(number: int, original: Callable[[], Any]) -> None:
        while waiting and waiting[-1].statements[-1].number <= number:
            step = waiting.pop()
            _advance(script, step, state, filing)
            for variable in {v for node in step.nodes for v in node.reads if last_use[v] is step}:
                state.pop(variable, None)
        if blocks[number] not in ours and not isinstance(blocks[number], ConstantAssignBlock):
            original()

    with ExitStack() as stack:
        stack.enter_context(set_working_tape(transcript.tape))
        stack.enter_context(preserving(script))
        for control in transcript.controls:
            stack.callback(setattr, control, "is_control", control.is_control)
            control.is_control = True
        for number, block in enumerate(blocks):
            stack.enter_context(internals.wrapped(block, "recompute", partial(recompute, number)))
        internals.replay_with_schedule(transcript.tape, activity.outputs[0].output, filing.on_disk)
