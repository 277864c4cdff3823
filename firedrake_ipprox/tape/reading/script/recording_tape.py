"""The tape of a ``ScriptFunctional``, which sees the script's data as it is read."""

from __future__ import annotations

import firedrake as fd
import ufl
from firedrake.adjoint_utils.blocks import GenericSolveBlock, MeshInputBlock, MeshOutputBlock
from pyadjoint import Block, Tape, stop_annotating
from pyadjoint.block_variable import BlockVariable

from firedrake_ipprox.core.problem.protocol import EvaluationError
from firedrake_ipprox.core.problem.ranks import Array

from ...evaluation.forms.templates import is_constant, terminals
from ...evaluation.graph.variables import read, write
from ...evaluation.spaces.cells import is_tangled
from ...upstream.types import Field, Holder
from .transcript import boundary_terminals


class RecordingTape(Tape):
    """Keeps the value that each Function, Constant and mesh had when a block first read it.

    pyadjoint saves none for Constants in forms and for Functions in boundary expressions, and
    keeps that of an earlier tape for a Function that has been on one.

    A ``guarded`` tape stops the script before it uses a mesh that it has tangled.
    """

    def __init__(self, guarded: bool = False) -> None:
        super().__init__()
        #: By the holder's id.
        self.first_values: dict[int, Array] = {}
        #: Those of each mesh that the script has touched, from before it could move it.
        self.first_coordinates: dict[fd.MeshGeometry, Array] = {}
        self._marks: dict[Holder, BlockVariable] = {}
        #: How often a mesh's coordinates had been written when a block first read it.
        self._writes: dict[fd.MeshGeometry, int] = {}
        self._guarded, self._unchecked = guarded, set[BlockVariable]()
        self._met: dict[int, Holder] = {}
        self._latest: list[Block] = []

    def add_block(self, block: Block) -> int:
        self._met.update({id(v.output): v.output for b in self._latest for v in b.get_outputs()})
        if self._guarded:
            self._refuse_tangles(block)
        if isinstance(block, MeshOutputBlock):
            self._undo_increment(block.get_dependencies()[0].output)
        self._latest = [block]
        sides = (getattr(block, name, None) for name in ("lhs", "rhs", "form"))
        holders = terminals(*(side for side in sides if isinstance(side, ufl.BaseForm)))
        holders += boundary_terminals(block) if isinstance(block, GenericSolveBlock) else []
        for holder in (*holders, *(v.output for v in block.get_dependencies())):
            if id(holder) not in self._met:
                self._met[id(holder)] = holder
                self._keep(holder)
        return super().add_block(block)

    def _undo_increment(self, coordinates: fd.Function) -> None:
        """``mesh.coordinates += s`` moves the mesh before the tape first reads it."""
        mesh = coordinates.function_space().mesh()
        if self._writes.pop(mesh, None) == coordinates.dat.dat_version:
            self.first_values[id(mesh)] = self.first_coordinates[mesh]

    def _refuse_tangles(self, block: Block) -> None:
        self._unchecked.update(
            b.get_outputs()[0] for b in self._latest if isinstance(b, MeshOutputBlock)
        )
        for version in () if isinstance(block, MeshInputBlock) else block.get_dependencies():
            if version in self._unchecked:
                self._unchecked.remove(version)
                with stop_annotating():
                    if is_tangled(version.output):
                        raise EvaluationError("the script inverts some of the mesh's cells")

    def _keep(self, holder: Holder) -> None:
        self.watch(holder)
        if is_constant(holder):
            self.first_values[id(holder)] = holder.values().copy()
        elif isinstance(holder, fd.MeshGeometry):
            self.first_values[id(holder)] = read(holder.coordinates)
            self._writes[holder] = holder.coordinates.dat.dat_version
        elif isinstance(holder, Field):
            self.first_values[id(holder)] = read(holder)

    def watch(self, holder: Holder) -> None:
        """Note where a mesh is, or those of a Function, unless that is known."""
        parts = holder.function_space() if isinstance(holder, Field) else ()
        for mesh in [holder] if isinstance(holder, fd.MeshGeometry) else [p.mesh() for p in parts]:
            if mesh not in self.first_coordinates and mesh.topological_dimension:
                self.first_coordinates[mesh] = read(mesh.coordinates)
                self._marks |= {each: each.block_variable for each in (mesh, mesh.coordinates)}

    def put_meshes_back(self) -> None:
        """Undo the script's taped moves, which this tape keeps."""
        for mesh, first in self.first_coordinates.items():
            if mesh.block_variable is not self._marks[mesh]:
                for holder in (mesh, mesh.coordinates):
                    holder.block_variable.save_output(overwrite=False)
                    holder.block_variable = self._marks[holder]
                write(mesh.coordinates, first)
