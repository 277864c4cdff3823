"""The block that ``sample_mean``, ``cvar`` and ``worst_case`` put on the tape."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, Block, Tape, no_annotations
from pyadjoint.block_variable import BlockVariable

from firedrake_ipprox.core.problem.ranks import Array

from ...evaluation.nodes.measures import Measure


class MeasureBlock(Block):
    """A ``measure`` of ``values``; with those of the other members, they are ``taped``.

    pyadjoint would skip a block that nothing reaches on this member, and leave the others
    waiting. So its sweeps are overridden as a whole.
    """

    def __init__(
        self, measure: Measure, values: Sequence[AdjFloat], taped: Array, ensemble: fd.Ensemble
    ) -> None:
        super().__init__()
        self.measure, self.taped, self.ensemble = measure, taped, ensemble
        #: Those of its weights that are taped floats. It takes them as fixed.
        self.weights: list[BlockVariable] = []
        for value in values:
            self.add_dependency(value)

    def __str__(self) -> str:
        return self.measure.name

    def _of_all(self, own: Sequence[Any]) -> Array:
        """One list of all members' numbers, with zero for ``None``."""
        own = [float(number or 0.0) for number in own]
        return np.concatenate(
            self.ensemble.ensemble_comm.allgather(own) if self.ensemble else [own]
        )

    def _values(self) -> Array:
        return self._of_all([each.saved_output for each in self.get_dependencies()])

    def _pulled(self, seed: float | None) -> list[tuple[BlockVariable, float]]:
        """Each value with its adjoint, from the measure's."""
        if seed is None:
            return []
        if self.ensemble and self.ensemble.ensemble_size > 1:
            raise NotImplementedError(
                f"pyadjoint would differentiate {self} by this member's samples alone. Use "
                "firedrake_ipprox.minimize with its own methods, or the derivative of a "
                "ScriptFunctional."
            )
        adjoints = (float(seed) * self.measure.weights(self._values())).tolist()
        return [*zip(self.get_dependencies(), adjoints, strict=True)]

    @no_annotations
    def recompute(self, markings: bool = False) -> None:
        value, (output,) = self.measure(self._values()), self.get_outputs()
        if not output.is_control:
            output.checkpoint = value

    @no_annotations
    def evaluate_tlm(self, markings: bool = False) -> None:
        dots = self._of_all([each.tlm_value for each in self.get_dependencies()])
        self.get_outputs()[0].add_tlm_output(float(self.measure.weights(self._values()) @ dots))

    @no_annotations
    def evaluate_adj(self, markings: bool = False) -> None:
        for value, adjoint in self._pulled(self.get_outputs()[0].adj_value):
            value.add_adj_output(adjoint)

    @no_annotations
    def evaluate_hessian(self, markings: bool = False) -> None:
        for value, adjoint in self._pulled(self.get_outputs()[0].hessian_value):
            value.add_hessian_output(adjoint)


def spanning_blocks(tape: Tape | None) -> list[MeasureBlock]:
    """Those on ``tape`` that range over an ensemble."""
    blocks = tape.get_blocks() if tape else []
    return [block for block in blocks if isinstance(block, MeasureBlock) and block.ensemble]
