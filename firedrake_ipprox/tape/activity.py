"""Which blocks of a tape lie between the controls and the wanted outputs."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import petsctools
from firedrake import derivative
from firedrake.adjoint_utils.blocks import GenericSolveBlock
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives, extract_coefficients

from . import internals

#: Schedules that replay and differentiate correctly as often as asked.
_SCHEDULES = ("Revolve", "SingleMemoryStorageSchedule", "MultistageCheckpointSchedule")


class Activity:
    """``active`` block variables depend on ``controls``; ``needed`` ones feed ``outputs``."""

    def __init__(self, tape: Any, controls: list[Any], outputs: Iterable[Any]) -> None:
        self.tape, self.controls, self.outputs = tape, controls, list(dict.fromkeys(outputs))
        self.scheduled = internals.schedule(tape) is not None
        name = type(internals.schedule(tape)).__name__
        if self.scheduled and name not in _SCHEDULES:
            raise NotImplementedError(
                f"The checkpointing schedule {name} is not supported. Use one of "
                f"{', '.join(_SCHEDULES)}, or no checkpointing."
            )
        sources = set(controls)
        #: The blocks that a replay runs: all but those that made a control.
        self.blocks = [b for b in tape.get_blocks() if sources.isdisjoint(b.get_outputs())]
        self.computed = {variable for block in self.blocks for variable in block.get_outputs()}
        self.active = set(controls)
        for block in self.blocks:
            if not self.active.isdisjoint(block.get_dependencies()):
                self.active.update(block.get_outputs())
        self.needed = set(self.outputs)
        for block in reversed(self.blocks):
            if not self.needed.isdisjoint(block.get_outputs()):
                self.needed.update(block.get_dependencies())
        #: The blocks that connect the controls to the outputs.
        self.relevant = [b for b in self.blocks if self.is_active(b) and self.is_needed(b)]

    def is_active(self, block: Any) -> bool:
        return not self.active.isdisjoint(block.get_outputs())

    def is_needed(self, block: Any) -> bool:
        return not self.needed.isdisjoint(block.get_outputs())


def solver_parameters(block: Any) -> dict[str, Any]:
    """A solve block's flat parameters, with what the command line adds under its prefix."""
    parameters = petsctools.flatten_parameters(block.forward_kwargs.get("solver_parameters") or {})
    if prefix := block.forward_kwargs.get("options_prefix"):
        parameters.update(PETSc.Options(prefix.rstrip("_") + "_").getAll())
    return dict(parameters)


def improves(block: Any) -> bool:
    """Whether a solve improves on any guess. An absolute tolerance can accept it unchanged."""
    parameters = solver_parameters(block)
    return all(float(parameters.get(key, 0)) <= 1e-12 for key in ("snes_atol", "ksp_atol"))


def solves_fully(block: Any) -> bool:
    """Whether a block is a solve whose answer does not depend on where it starts."""
    if not isinstance(block, GenericSolveBlock):
        return False
    parameters = solver_parameters(block)
    if parameters.get("snes_convergence_test") == "skip":
        return False
    if parameters.get("snes_type") == "ksponly" and not block.linear:
        jacobian = expand_derivatives(derivative(block.lhs, block.func))
        return block.func not in extract_coefficients(jacobian)
    return True
