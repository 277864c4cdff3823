"""Blocks that cannot be read, as a node that runs pyadjoint's own methods."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake.adjoint import stop_disk_checkpointing
from pyadjoint import Block, Tape, set_working_tape
from pyadjoint.block_variable import BlockVariable

from firedrake_ipprox.core.problem.protocol import EvaluationError

from ...upstream.types import Holder
from ..forms.templates import holding
from ..graph.failures import together
from ..graph.node import Node, State, Sweep, accumulate
from ..graph.sums import as_array
from ..graph.variables import Variable
from .repairs import repaired

_UPSTREAM = ("firedrake.", "pyadjoint.")
_FLAGS = ("is_control", "is_control_dependent", "is_functional_dependency")
_VALUES = ("checkpoint", "tlm_value", "adj_value", "hessian_value")


class Replay(NamedTuple):
    """A block, with the objects that it reads from the script and not from the tape."""

    block: Block
    live: list[tuple[Holder, Variable]]


class BlockNode(Node):
    """Runs ``replays`` on values of its own, and leaves the tape as it finds it.

    ``sources`` and ``results`` have the variables of what the blocks read and write.
    Derivatives are taken by the block variables in ``active``.
    """

    keeps = True

    def __init__(
        self,
        tape: Tape,
        replays: list[Replay],
        sources: Mapping[BlockVariable, Variable],
        results: Mapping[BlockVariable, Variable],
        active: set[BlockVariable],
    ) -> None:
        self.tape, self.replays, self.sources, self.results = tape, replays, sources, results
        self.outputs, self.ranks = list(results.values()), next(iter(results.values())).ranks
        live = [v for replay in replays for _, v in replay.live if v not in self.outputs]
        self.inputs, self._active = [*sources.values(), *live], active
        blocks = [replay.block for replay in replays]
        self._made = [v for block in blocks for v in block.get_outputs()]
        self._involved = {*self._made, *(v for block in blocks for v in block.get_dependencies())}
        self.release()

    def release(self) -> None:
        self._at = State()
        self._checkpoints: dict[BlockVariable, Any] = {}
        self._tangents: dict[BlockVariable, Any] = {}
        self._adjoints: dict[BlockVariable, Any] = {}
        self._states: dict[Block, Any] = {}

    @contextmanager
    def _installed(self, **values: Mapping[BlockVariable, Any]) -> Iterator[None]:
        """A context in which the blocks' variables have our checkpoints and ``values``."""
        before = {v: [getattr(v, name) for name in (*_VALUES, *_FLAGS)] for v in self._involved}
        states = {replay.block: replay.block.adj_state for replay in self.replays}
        try:
            for v in self._involved:
                v.is_control, v.is_functional_dependency = False, True
                v.is_control_dependent = v in self._active
                # Without a checkpoint a mesh stays where it is.
                own = None if isinstance(v.output, fd.MeshGeometry) else v.checkpoint
                v.checkpoint = self._checkpoints.get(v, own)
                for name in _VALUES[1:]:
                    setattr(v, name, values.get(name, {}).get(v))
            with set_working_tape(self.tape), stop_disk_checkpointing():
                yield
        finally:
            for v, kept in before.items():
                for name, value in zip((*_VALUES, *_FLAGS), kept, strict=True):
                    setattr(v, name, value)
            for block, state in states.items():
                block.adj_state = state

    def _call(self, replay: Replay, state: State, method: str, **keywords: Any) -> None:
        with ExitStack() as stack:
            stack.enter_context(holding([(holder, state[v]) for holder, v in replay.live]))
            stack.enter_context(repaired(replay.block, self.ranks))
            together(self.ranks, partial(getattr(replay.block, method), **keywords))

    def forward(self, state: State) -> None:
        self._at = State()
        if self.scripted:
            self.scripted.prepare(state)
        # A solve would write into its old checkpoint. That of a condition points at its value.
        self._checkpoints = {
            v: None for v in self._made if not isinstance(v.output, fd.DirichletBC)
        }
        self._checkpoints.update({v: s.primal(state[s]) for v, s in self.sources.items()})
        with self._installed():
            for replay in self.replays:
                replay.block.reset()
                self._call(replay, state, "recompute")
                for v in replay.block.get_outputs():
                    self._checkpoints[v] = v.checkpoint
                    if v in self.results:
                        state[self.results[v]] = self.results[v].flatten(v.saved_output)
        self._at, state[self] = state, self._checkpoints

    def linearise(self, state: State) -> None:
        if state is not self._at:
            # A user's block may hold more of its last evaluation than the checkpoints.
            if not all(type(r.block).__module__.startswith(_UPSTREAM) for r in self.replays):
                with suppress(EvaluationError):
                    self.forward(State(state))
            self._at, self._checkpoints = state, state[self]

    def _moving(self, variables: Mapping[BlockVariable, Variable]) -> list[tuple[Holder, Variable]]:
        return [(v, variable) for v, variable in variables.items() if variable.active]

    def tangent(self, dots: Sweep) -> None:
        given = {
            v: source.primal(as_array(dots[source]) if source in dots else np.zeros(source.size))
            for v, source in self._moving(self.sources)
        }
        with self._installed(tlm_value=given):
            for replay in self.replays:
                self._call(replay, self._at, "evaluate_tlm", markings=True)
            self._tangents = {v: v.tlm_value for v in self._involved}
        for v, result in self._moving(self.results):
            dots[result] = result.flatten(self._tangents[v])

    def _reverse(self, bars: Sweep, name: str, method: str, **values: Any) -> dict[Any, Any]:
        """Sweep back from ``bars`` in the variables' attribute ``name``, and return those."""
        values[name] = {
            v: result.dual(as_array(bars[result]) if result in bars else np.zeros(result.size))
            for v, result in self._moving(self.results)
        }
        with self._installed(**values):
            for replay in reversed(self.replays):
                replay.block.adj_state = self._states.get(replay.block)
                self._call(replay, self._at, method, markings=True)
                self._states[replay.block] = replay.block.adj_state
            found = {v: getattr(v, name) for v in self._involved}
        for v, source in self._moving(self.sources):
            accumulate(bars, source, source.flatten(found[v]))
        return found

    def adjoint(self, bars: Sweep, remember: bool) -> None:
        if remember or any(result in bars for result in self.outputs):
            kept, self._states = self._states, {}
            found = self._reverse(bars, "adj_value", "evaluate_adj")
            self._adjoints, self._states = (
                (found, self._states) if remember else (self._adjoints, kept)
            )

    def second(self, dots: Sweep, bars: Sweep) -> None:
        known = {"tlm_value": self._tangents, "adj_value": self._adjoints}
        self._reverse(bars, "hessian_value", "evaluate_hessian", **known)
