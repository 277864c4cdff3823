"""The tape of a ``ScriptFunctional``, which sees the script's data as it is read."""

from __future__ import annotations

import firedrake as fd
import ufl
from firedrake.adjoint_utils.blocks import GenericSolveBlock
from pyadjoint import Block, Tape

from firedrake_ipprox.core.problem.ranks import Array

from ...evaluation.forms.templates import is_constant, terminals
from ...evaluation.graph.variables import read
from ...upstream.types import Holder
from .transcript import boundary_terminals


class RecordingTape(Tape):
    """Keeps the value that each Function, Constant and mesh had when a block first read it.

    pyadjoint saves none for Constants in forms and for Functions in boundary expressions, and
    keeps that of an earlier tape for a Function that has been on one.
    """

    def __init__(self) -> None:
        super().__init__()
        #: By the holder's id.
        self.first_values: dict[int, Array] = {}
        self._met: dict[int, Holder] = {}
        self._latest: list[Block] = []

    def add_block(self, block: Block) -> int:
        self._met.update({id(v.output): v.output for b in self._latest for v in b.get_outputs()})
        self._latest = [block]
        sides = (getattr(block, name, None) for name in ("lhs", "rhs", "form"))
        holders = terminals(*(side for side in sides if isinstance(side, ufl.BaseForm)))
        holders += boundary_terminals(block) if isinstance(block, GenericSolveBlock) else []
        for holder in (*holders, *(v.output for v in block.get_dependencies())):
            if id(holder) not in self._met:
                self._met[id(holder)] = holder
                self._keep(holder)
        return super().add_block(block)

    def _keep(self, holder: Holder) -> None:
        if is_constant(holder):
            self.first_values[id(holder)] = holder.values().copy()
        elif isinstance(holder, fd.MeshGeometry):
            self.first_values[id(holder)] = read(holder.coordinates)
        elif isinstance(holder, fd.Function | fd.Cofunction):
            self.first_values[id(holder)] = read(holder)
