"""The tape as a list of statements, each with everything that it read.

A *version* is one value of a Function, Constant, float or mesh (its *holder*), and is
a pyadjoint block variable. The tape leaves out that forms read Constants, that
conditions read expressions, and that a component is part of its vector. Following the
blocks in order shows which version each of those had.
"""

from __future__ import annotations

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint_utils import blocks
from pyadjoint import AdjFloat, Block, Tape
from pyadjoint.adjfloat import AdjFloatExprBlock
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms import extract_base_form_operators
from ufl.domain import extract_domains

from firedrake_ipprox.core.problem.ranks import Array, Ranks

from ...evaluation.forms.shape_derivatives import meshes_felt
from ...evaluation.forms.templates import is_constant, terminals
from ...evaluation.graph.variables import part_of
from ...upstream import internals
from ...upstream.types import Holder
from .measure_block import MeasureBlock
from .solve_blocks import SolveBlocks, Solved, matrices

Version: TypeAlias = BlockVariable

#: Only Firedrake's own classes are read, since a subclass may do anything.
_KINDS = {
    blocks.SolveVarFormBlock: "solve",
    blocks.NonlinearVariationalSolveBlock: "solve",
    blocks.ProjectBlock: "project",
    blocks.AssembleBlock: "assemble",
    blocks.FunctionAssignBlock: "assign",
    blocks.function.CofunctionAssignBlock: "assign",
    blocks.ConstantAssignBlock: "assign",
    blocks.SubfunctionBlock: "read a part",
    blocks.FunctionMergeBlock: "write a part",
    blocks.MeshInputBlock: "copy",
    blocks.MeshOutputBlock: "copy",
    AdjFloatExprBlock: "arithmetic",
    MeasureBlock: "measure",
}


@dataclass(eq=False)
class Statement:
    """One thing that the script did, as block ``number`` of the tape or just beside it."""

    kind: str
    number: int
    block: Block
    inputs: list[Version]
    outputs: list[Version] = field(default_factory=list)
    #: The version that each of the block's own dependencies stands for.
    taped: dict[BlockVariable, Version] = field(default_factory=dict)
    #: The output's holder before the statement, if the tape shows it.
    previous: Version | None = None
    #: The entries of the whole that a part is.
    place: Array = field(default_factory=lambda: np.empty(0, int))
    solved: Solved | None = None
    #: What only helps a solver to its solution: the initial guess, and data of its matrices.
    aids: list[Version] = field(default_factory=list)

    def version(self, holder: Holder) -> Version:
        return next(version for version in self.inputs if version.output is holder)

    @property
    def meshes(self) -> list[fd.MeshGeometry]:
        """The moving meshes that it reads."""
        return [v.output for v in self.inputs if isinstance(v.output, fd.MeshGeometry)]

    @property
    def in_place(self) -> bool:
        """Whether it may be ``f += g``, which pyadjoint records when ``f`` has its new value."""
        expression = getattr(self.block, "expr", None) if self.kind == "assign" else None
        return expression is not None and self.previous in self.inputs

    def __str__(self) -> str:
        results = " and ".join(name(version.output) for version in self.outputs)
        read = [name(v.output) for v in self.inputs if isinstance(v.output, ufl.core.expr.Expr)]
        kind = type(self.block).__name__ if self.kind == "other" else self.kind
        sources = f", from {', '.join(dict.fromkeys(read))}" if read else ""
        return f"{kind} (block {self.number} of the tape, giving {results}{sources})"


def name(holder: Holder) -> str:
    if is_constant(holder):
        return f"the Constant {holder.name}"
    if isinstance(holder, fd.MeshGeometry):
        return "the mesh"
    return holder.name() if hasattr(holder, "dat") else "a number"


def boundary_terminals(block: Block) -> list[Any]:
    """What the Dirichlet conditions of a solve read."""
    values = [internals.bc_value(bc) for bc in block.bcs if isinstance(bc, fd.DirichletBC)]
    floats = [value for value in values if isinstance(value, AdjFloat)]
    return floats + terminals(*(boundary_expression(value) for value in values))


def boundary_expression(value: Any) -> ufl.core.expr.Expr:
    return (
        ufl.as_tensor(value) if isinstance(value, list | tuple | np.ndarray) else ufl.as_ufl(value)
    )


class Transcript:
    """The ``statements`` of ``tape``, without those that made the ``controls``."""

    def __init__(self, tape: Tape, controls: Iterable[BlockVariable]) -> None:
        self.tape, self.controls = tape, list(controls)
        self.control_set = set(self.controls)
        self.statements: list[Statement] = []
        #: By holder's id: each version, with the number of blocks that came before it.
        self.history: dict[int, list[tuple[int, Version]]] = defaultdict(list)
        #: Where each version first is in its holder's history.
        self.places: dict[Version, int] = {}
        #: The block variable whose checkpoint was taken while a version was current.
        self.records: dict[Version, BlockVariable] = {}
        #: Versions that the tape has no variable for.
        self.untaped: set[Version] = set()
        #: The block that made each variable for a Dirichlet condition.
        self.conditions: dict[BlockVariable, Block] = {}
        self._number, self._solves = 0, SolveBlocks()
        self._overlaid: set[Version] = set()
        self._seen: set[BlockVariable] = set()
        self._survey()
        internals.find_preconditioning_forms(tape.get_blocks())
        for self._number, self._block in enumerate(tape.get_blocks()):
            self._follow(self._block)

    def _survey(self) -> None:
        """Find each holder's first value, the owners of shared data, and meshes that move."""
        self._first: dict[int, BlockVariable | None] = {}
        self._owners: dict[int, tuple[Any, int]] = {}
        meshes: dict[BlockVariable, None] = {}
        for block in self.tape.get_blocks():
            for variable in block.get_dependencies():
                self._first.setdefault(id(variable.output), variable)
            for variable in block.get_outputs():
                self._first.setdefault(id(variable.output), None)
            for variable in (*block.get_dependencies(), *block.get_outputs()):
                self._note_owner(variable.output)
                if isinstance(variable.output, fd.MeshGeometry):
                    meshes[variable] = None
        for control in self.controls:
            self._first.setdefault(id(control.output), control)
            self._note_owner(control.output)
        self.moving = list(dict.fromkeys(v.output for v in meshes if self._has_moved(v)))

    def _has_moved(self, variable: BlockVariable) -> bool:
        mesh = variable.output
        if variable is not self._first[id(mesh)]:
            return True
        stored = internals.first_checkpoint(self.tape, variable)
        # Whether an earlier tape's checkpoint is still there depends on each rank's collector.
        now = mesh.coordinates.dat.data_ro
        return Ranks(mesh.comm).any(stored is not None and np.any(stored.dat.data_ro != now))

    def _note_owner(self, holder: Holder) -> None:
        if isinstance(holder, fd.Function) and not self._mixed_parent(holder):
            for index, dat in enumerate(holder.dat):
                if internals.view_parent(dat) is dat:
                    self._owners.setdefault(id(dat), (holder, index))

    def _mixed_parent(self, holder: Holder) -> tuple[Any, int] | None:
        return internals.mixed_parent(holder) if isinstance(holder, fd.Function) else None

    def _component(self, holder: Holder) -> tuple[Holder, Array] | None:
        """The taped vector that ``holder`` is a component of, and its entries there."""
        data = internals.view_parent(holder.dat) if isinstance(holder, fd.Function) else None
        if data is None or data is holder.dat or id(data) not in self._owners:
            return None
        whole, index = self._owners[id(data)]
        component, count = holder.function_space().component, data.cdim
        return whole, part_of(whole.function_space(), index)[component::count]

    def version_at(self, holder: Holder, number: int) -> Version | None:
        """What ``holder`` was when the tape had ``number`` blocks, if the tape shows it."""
        history = self.history[id(holder)]
        count = bisect_right(history, number, key=itemgetter(0))
        return history[count - 1][1] if count else None

    def resolve(self, variable: BlockVariable, number: int) -> Version:
        """``variable``, with what had been written into its components by block ``number``."""
        version = self.version_at(variable.output, number)
        return version if version in self._overlaid else variable

    def later(self, version: Version) -> Iterator[tuple[int, Version]]:
        """The versions of the same holder that follow."""
        history = self.history[id(version.output)]
        return (history[k] for k in range(self.places.get(version, len(history)) + 1, len(history)))

    def _set(self, version: Version, since: int) -> Version:
        history = self.history[id(version.output)]
        self.places.setdefault(version, len(history))
        history.append((since, version))
        return version

    def _latest(self, holder: Holder) -> Version | None:
        history = self.history[id(holder)]
        return history[-1][1] if history else None

    def _new(self, holder: Holder) -> Version:
        version = BlockVariable(holder)
        self.untaped.add(version)
        return version

    def _part(self, holder: Holder, whole: Holder, place: Array) -> Version:
        part = self._new(holder)
        inputs = [self._current(whole)]
        self.statements.append(
            Statement("read a part", self._number, self._block, inputs, [part], place=place)
        )
        return part

    def _current(self, holder: Holder) -> Version:
        """The version of a holder that the block in hand does not list."""
        if window := self._component(holder):
            return self._part(holder, *window)
        if parent := self._mixed_parent(holder):
            return self._part(holder, parent[0], part_of(parent[0].function_space(), parent[1]))
        if isinstance(holder, AdjFloat):
            return holder.block_variable
        known = self._latest(holder)
        return known or self._set(self._first.get(id(holder)) or self._new(holder), 0)

    def _listed(self, variable: BlockVariable) -> Version:
        """The version that a dependency of the block in hand stands for."""
        holder, version = variable.output, variable
        latest = self._latest(holder)
        if self._component(holder) or latest in self._overlaid:
            version = self._current(holder)
        elif is_constant(holder) and latest is not None:
            version = latest
        elif latest is not variable:
            self._set(variable, self._number if latest else 0)
        if variable not in self._seen:
            self._seen.add(variable)
            self.records[version] = variable
        return version

    def _follow(self, block: Block) -> None:
        outputs = block.get_outputs()
        if not self.control_set.isdisjoint(outputs):
            for variable in outputs:
                self._set(variable, self._number + 1)
            return
        if isinstance(block, blocks.DirichletBCBlock):
            self.conditions[outputs[0]] = block
            return
        dependencies: list[BlockVariable] = []
        for variable in block.get_dependencies():
            condition = self.conditions.get(variable)
            dependencies += condition.get_dependencies() if condition else [variable]
        # A schedule drops checkpoints, and the next use takes them again.
        scheduled = internals.schedule(self.tape) is not None
        unseen = [variable for variable in dependencies if scheduled or variable not in self._seen]
        taped = {variable: self._listed(variable) for variable in dependencies}
        statement = Statement(
            _KINDS.get(type(block), "other"), self._number, block, [], list(outputs), taped
        )
        statement.previous = self._latest(outputs[0].output) if outputs else None
        self._complete(statement)
        if (
            statement.in_place or statement.kind == "write a part"
        ) and statement.previous in unseen:
            self.records.pop(statement.previous, None)
        self.statements.append(statement)
        for variable in outputs:
            self._set(variable, self._number + 1)
            if window := self._component(variable.output):
                self._overlay(variable, *window)

    def _overlay(self, part: Version, whole: Holder, place: Array) -> None:
        inputs, merged = [part, self._current(whole)], self._new(whole)
        self.statements.append(
            Statement("write a part", self._number, self._block, inputs, [merged], place=place)
        )
        self._overlaid.add(self._set(merged, self._number + 1))

    def _complete(self, statement: Statement) -> None:
        """List the inputs of a statement."""
        block, listed = statement.block, {id(v.output): v for v in statement.taped.values()}
        meshes = self.moving  # a solver may read any of them, as multigrid does
        if isinstance(block, blocks.GenericSolveBlock):
            statement.solved = solved = self._solves.parse(block)
            sides = [side for side in (block.lhs, block.rhs) if isinstance(side, ufl.BaseForm)]
            holders = [h for h in terminals(*solved.forms, *sides) if h is not block.func]
            holders += boundary_terminals(block)
            if solved.obstacle or statement.kind == "other":
                holders += [v.output for v in listed.values() if _is_value(v.output)]
                holders = [holder for holder in holders if holder is not block.func]
            if solved.lagged and statement.previous is not None:
                holders.append(block.func)
        elif isinstance(block, blocks.AssembleBlock):
            holders = terminals(block.form) if isinstance(block.form, ufl.BaseForm) else []
            holders += [v.output for v in listed.values() if _is_value(v.output)]
            forward = isinstance(block.form, ufl.Interpolate) and not block.form.is_adjoint
            if forward and statement.kind == "assemble":
                statement.kind = "interpolate"
            meshes = [mesh for mesh in meshes if _feels(block.form, mesh)]
        else:
            statement.inputs = [
                statement.taped[v] for v in block.get_dependencies() if v in statement.taped
            ]
            if isinstance(block, blocks.SupermeshProjectBlock):
                statement.inputs += map(self._current, meshes)
            if statement.kind in ("read a part", "write a part"):
                statement.place = part_of(
                    statement.inputs[-1].output.function_space(), block.sub_idx
                )
            return
        unique = {id(holder): holder for holder in (*holders, *meshes)}
        statement.inputs = [listed.get(key) or self._current(h) for key, h in unique.items()]
        if statement.kind == "solve":
            forms = [form for form in matrices(block) if isinstance(form, ufl.Form)]
            helpers = [h for h in terminals(*forms) if h is not block.func]
            aids = [statement.previous, *map(self._latest, helpers)]
            statement.aids = [v for v in aids if v is not None and v not in statement.inputs]


def _feels(form: Any, mesh: fd.MeshGeometry) -> bool:
    """Whether something that is assembled may depend on the coordinates of ``mesh``."""
    if isinstance(form, ufl.Interpolate):
        return mesh in meshes_felt(form.ufl_operands[0], form.target_space)
    if isinstance(form, ufl.Action | ufl.FormSum):
        return any(_feels(operand, mesh) for operand in form.ufl_operands)
    if isinstance(form, ufl.Form) and not extract_base_form_operators(form):
        return mesh in extract_domains(form)
    return not _is_value(form)


def _is_value(holder: Holder) -> bool:
    return isinstance(holder, fd.Function | fd.Cofunction)
