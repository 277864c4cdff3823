"""A whole tape as one node: one replay and one reverse sweep serve all its outputs."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.adjoint_utils.blocks import GenericSolveBlock
from pyadjoint import set_working_tape

from ..core.geometry import Array
from ..core.problem import EvaluationError
from . import internals
from .activity import Activity, improves, solves_fully
from .agreement import together
from .arrays import Variable, read, write
from .graph import Node, State, Sweep, accumulate
from .repairs import repaired


class TapeNode(Node):
    """Maps the controls to the block variables ``outputs``, by pyadjoint's own blocks.

    Solves start from ``guesses``, by output block variable, if ``warm``.
    """

    def __init__(
        self,
        activity: Activity,
        controls: list[Variable],
        outputs: Mapping[Any, Variable],
        warm: bool,
    ) -> None:
        self.activity, self.tape = activity, activity.tape
        self.controls = dict(zip(activity.controls, controls, strict=True))
        self.outputs, self.ranks = outputs, controls[0].ranks
        self.guesses: dict[Any, Array] = {}
        self._solves = (
            set(filter(solves_fully, activity.blocks)) if warm and not activity.scheduled else set()
        )
        self._improving = [b for b in activity.relevant if b in self._solves and improves(b)]
        self._restorable = bool(self._solves) and all(map(self._is_stateless, activity.relevant))
        self._at: State | None = None
        self._guessed: State | None = None
        self._count = self._epoch = -1
        self._reversed = False
        self._adjoints: tuple[dict[Any, Any], dict[Any, Any]] = ({}, {})
        if activity.scheduled:
            internals.keep_for_adjoint(self.tape, activity.needed)

    def _is_stateless(self, block: Any) -> bool:
        """Whether putting back a block's checkpoints is as good as recomputing it."""
        if isinstance(block, GenericSolveBlock):
            return block in self._solves and not internals.keeps_jacobian(block)
        return type(block).__module__.startswith(("firedrake.adjoint_utils", "pyadjoint"))

    @contextmanager
    def _marked(self) -> Iterator[None]:
        activity = self.activity
        marks = [
            (activity.controls, "is_control"),
            (activity.active, "is_control_dependent"),
            (activity.needed, "is_functional_dependency"),
        ]
        try:
            for variables, name in marks:
                for variable in variables:
                    setattr(variable, name, True)
            with set_working_tape(self.tape), repaired(activity, self.ranks):
                yield
        finally:
            for variables, name in marks:
                for variable in variables:
                    setattr(variable, name, False)

    def _recompute(self, block: Any) -> None:
        output = block.get_outputs()[0] if block in self._solves else None
        if output is not None:
            kept = output.checkpoint
            # A solve writes into its old checkpoint, which an earlier state may still need.
            output.checkpoint = None if isinstance(kept, fd.Function) else kept
            try:
                if output in self.guesses:
                    try:
                        with internals.starting_from(
                            block, partial(write, values=self.guesses[output])
                        ):
                            return together(self.ranks, block.recompute)
                    except EvaluationError:
                        pass
                return together(self.ranks, block.recompute)
            finally:
                output.checkpoint = kept if output.checkpoint is None else output.checkpoint
        return together(self.ranks, block.recompute)

    def replay(self, state: State, blocks: list[Any], wanted: Any = ()) -> dict[Any, Any]:
        """Move the tape to the controls in ``state``, and return copies of ``wanted`` values.

        Without a schedule only ``blocks`` run.
        """
        self._at, found = None, {}
        if self.tape.recompute_count != self._count:
            self._epoch += 1
        for variable, control in self.controls.items():
            variable.checkpoint = control.primal(state[control])
        self._count, self._reversed = self.tape.recompute_count + 1, False

        def keep(variable: Any) -> None:
            found[variable] = _copy(variable.saved_output)

        def watched(block: Any, original: Callable[[], None]) -> None:
            for variable in block.get_dependencies():
                if variable in wanted and variable not in found:
                    keep(variable)
            together(self.ranks, original)
            for variable in block.get_outputs():
                if variable in wanted:
                    keep(variable)

        with internals.replaying(self.tape), self._marked(), ExitStack() as stack:
            if self.activity.scheduled:
                for block in self.activity.blocks:
                    stack.enter_context(
                        internals.wrapped(block, "recompute", partial(watched, block))
                    )
                internals.replay_with_schedule(self.tape, self.activity.outputs[0].output)
            else:
                for block in blocks:
                    self._recompute(block)
            for variable in wanted:
                if variable not in found:
                    keep(variable)
        return found

    def _checkpoints(self) -> dict[Any, Any]:
        produced = (v for block in self.activity.relevant for v in block.get_outputs())
        return {variable: variable.checkpoint for variable in (*self.controls, *produced)}

    def forward(self, state: State, blocks: list[Any] | None = None) -> None:
        found = self.replay(
            state, self.activity.relevant if blocks is None else blocks, self.outputs
        )
        self._adopt(state, found)

    def assume(self, state: State) -> None:
        """Take the values now on the tape for those at ``state``, without a replay."""
        self._count = self.tape.recompute_count
        self._adopt(state, {variable: variable.saved_output for variable in self.outputs})

    def _adopt(self, state: State, found: Mapping[Any, Any]) -> None:
        for variable, output in self.outputs.items():
            state[output] = output.flatten(found[variable])
        if self._restorable:
            state[self] = (self._epoch, self._checkpoints())
        self._at = state

    def linearise(self, state: State) -> None:
        untouched = self.tape.recompute_count == self._count
        if not (state is self._at and untouched):
            epoch, checkpoints = state.get(self, (None, {}))
            if untouched and epoch == self._epoch:
                for variable, checkpoint in checkpoints.items():
                    variable.checkpoint = checkpoint
                self._at = state
            else:
                self.forward(state)
        if state is not self._guessed:
            self.guess_from_tape()
            self._guessed = state

    def guess_from_tape(self) -> None:
        """Start later solves from the solutions that are on the tape now."""
        outputs = (block.get_outputs()[0] for block in self._improving)
        self.guesses = {variable: read(variable.saved_output) for variable in outputs}

    def tangent(self, dots: Sweep) -> None:
        assert self._at is not None
        self.tape.reset_tlm_values()
        for variable, control in self.controls.items():
            variable.tlm_value = control.primal(dots[control])
        if self.activity.scheduled:
            self._scheduled_tangent(dots)
            return
        with self._marked():
            for block in self.activity.relevant:
                together(self.ranks, partial(block.evaluate_tlm, markings=True))
        for variable, output in self.outputs.items():
            dots[output] = output.flatten(variable.tlm_value)

    def _scheduled_tangent(self, dots: Sweep) -> None:
        """A schedule forgets values as it goes, so tangents are taken during a replay."""
        state, relevant = self._at, self.activity.relevant
        assert state is not None
        last_use = {v: block for block in relevant for v in block.get_dependencies()}

        def with_tangent(block: Any, original: Callable[[], None]) -> None:
            original()
            block.evaluate_tlm(markings=True)
            for variable in block.get_outputs():
                if variable in self.outputs:
                    dots[self.outputs[variable]] = self.outputs[variable].flatten(
                        variable.tlm_value
                    )
            for variable in block.get_dependencies():
                if last_use[variable] is block:
                    variable.tlm_value = None

        with ExitStack() as stack:
            for block in relevant:
                stack.enter_context(
                    internals.wrapped(block, "recompute", partial(with_tangent, block))
                )
            self.replay(state, [])
        self._at = state

    def _seed(self, bars: Sweep, name: str, always: bool) -> None:
        for variable, output in self.outputs.items():
            if always or output in bars:
                setattr(variable, name, output.dual(bars.get(output, np.zeros(output.size))))

    def _harvest(self, bars: Sweep, name: str) -> None:
        for variable, control in self.controls.items():
            accumulate(bars, control, control.flatten(getattr(variable, name)))

    def adjoint(self, bars: Sweep, remember: bool) -> None:
        activity, state = self.activity, self._at
        if activity.scheduled and self._reversed:
            assert state is not None
            self.forward(state)
        self.tape.reset_variables()
        for variable in self.controls:
            variable.adj_value = None
        for block in activity.relevant:
            block.reset_adjoint_state()
        self._seed(bars, "adj_value", remember)
        with self._marked():
            if activity.scheduled:
                self._reversed = True
                together(self.ranks, partial(self.tape.evaluate_adj, markings=True))
            else:
                for block in reversed(activity.relevant):
                    together(self.ranks, partial(block.evaluate_adj, markings=True))
        self._harvest(bars, "adj_value")
        if remember and not activity.scheduled:
            self._adjoints = (
                {variable: variable.adj_value for variable in activity.needed},
                {block: block.adj_state for block in activity.relevant},
            )

    def second(self, dots: Sweep, bars: Sweep) -> None:
        if self.activity.scheduled:
            raise NotImplementedError("pyadjoint has no Hessian under a checkpointing schedule")
        for variable, value in self._adjoints[0].items():
            variable.adj_value, variable.hessian_value = value, None
        for block, value in self._adjoints[1].items():
            block.adj_state = value
        self._seed(bars, "hessian_value", True)
        with self._marked():
            for block in reversed(self.activity.relevant):
                together(self.ranks, partial(block.evaluate_hessian, markings=True))
        self._harvest(bars, "hessian_value")


def _copy(value: Any) -> Any:
    if isinstance(value, fd.Function | fd.Cofunction):
        return write(fd.Function(value.function_space()), read(value))
    return value
