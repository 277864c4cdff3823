"""Reading a solve: its equation, its boundary values and its loads."""

from __future__ import annotations

import math
import zlib
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import AdjFloat
from ufl.algorithms import extract_base_form_operators

from firedrake_ipprox.core.problem.ranks import Array, Ranks

from ...evaluation.forms.shape_derivatives import without_unfelt
from ...evaluation.forms.templates import Slots, Unreadable
from ...evaluation.graph.node import MatrixNode, State
from ...evaluation.graph.operators import Column, Linear, Selection
from ...evaluation.graph.variables import Variable, is_real, owned, read, write
from ...evaluation.nodes.explicit import AffineNode, Interpolant
from ...evaluation.nodes.solve import Manner, SolveNode
from ...evaluation.solvers.equation import Equation, Setting
from ...evaluation.solvers.linear import SolverSetup
from ...upstream import internals
from ...upstream.types import Expr, Holder, Space
from ..script.solve_blocks import matrices
from ..script.transcript import Statement, boundary_expression, boundary_terminals
from .scripted import ScriptedSolve, Solvers
from .vectors import VectorReader

_KEYWORDS = ("nullspace", "transpose_nullspace", "near_nullspace", "appctx")


class BoundaryData:
    """The template of a boundary value that the controls do not move, as Firedrake takes it."""

    def __init__(
        self, expression: Expr, inputs: dict[Holder, Variable], ranks: Ranks, space: Space
    ):
        self.slots, self._result = Slots(ranks, list(inputs.values())), fd.Function(space)
        self._bc = fd.DirichletBC(space, self.slots.substitute(expression, list(inputs)), ())

    def value(self, arrays: list[Array]) -> Array:
        with self.slots.load(arrays, range(len(arrays))):
            return read(self._result.assign(self._bc.function_arg))


class BoundaryDataNode(MatrixNode):
    def __init__(self, template: BoundaryData, inputs: list[Variable], output: Variable) -> None:
        super().__init__(inputs, output)
        self.template = template

    def forward(self, state: State) -> None:
        state[self.output] = self.template.value([state[source] for source in self.inputs])

    def assemble_jacobians(self) -> list[tuple[Variable, Linear]]:
        return []


def _nodes_of(bc: fd.DirichletBC) -> Any:
    space = bc.function_space()
    digest = space.comm.allreduce(zlib.crc32(np.asarray(bc.nodes).tobytes()))
    return space, internals.bc_indices(bc), digest


def entries_of(bc: fd.DirichletBC, variable: Variable) -> tuple[Array, Array]:
    """Where the entries of a condition's space lie in ``variable``, and those that it sets."""
    numbering = write(fd.Function(variable.space), np.arange(variable.size, dtype=float))
    place = internals.bc_part(bc, numbering).dat.data_ro.astype(int)
    place = place.reshape(len(place), math.prod(place.shape[1:]))
    nodes = np.unique(bc.nodes)
    return place.ravel(), place[nodes[nodes < len(place)]].ravel()


class SolveReader:
    """Adds the nodes of solves to the reader of ``vectors``, with our options ``prefix``."""

    def __init__(self, vectors: VectorReader, prefix: str, manner: Manner) -> None:
        self.vectors, reader = vectors, vectors.reader
        self.reader, self.ranks, self.prefix, self.manner = reader, reader.ranks, prefix, manner
        self._layouts: dict[Any, list[tuple[Array, Array]]] = {}
        self._boundaries: dict[Holder, Variable] = {}
        self._zeros: dict[Holder, Variable] = {}
        self.solvers = Solvers()

    def read(self, statement: Statement) -> Variable:
        reader, block, solved = self.reader, statement.block, statement.solved
        assert solved is not None
        if solved.obstacle:
            raise Unreadable(solved.obstacle)
        output, setting = reader.output(statement.outputs[0]), self._setting(statement)
        inputs = reader.inputs(statement, *solved.forms, unknown=block.func)
        start = self._start(statement)
        boundary, key = self._boundary(statement, output)
        load = None
        if solved.loads:
            load = self.vectors.weighted_sum(statement, list(solved.loads), output.space.dual())
        for remaining in reversed(range(max(solved.steps, 1) if solved.lagged else 1)):
            result = reader.beside([output], output.space) if remaining else output
            slots = dict(inputs)
            if solved.lagged:
                slots[None] = self._lagged(statement, start, boundary)
            slots[block.func] = result
            equation = reader.library.get(Equation, solved.forms, slots, setting)
            equation.borrow(reader.library.lenders.setdefault(equation.matrix_key, equation))
            variables = list(slots.values())
            start = reader.add(node := SolveNode(equation, variables, boundary, load, self.manner))
            node.is_homogeneous = boundary is self._zeros.get(output.space)
        self._boundaries[key] = boundary
        return output

    def _start(self, statement: Statement) -> Variable:
        if statement.previous is None:
            return self._zero(self.reader.output(statement.outputs[0]).space)
        return self.reader.guess(statement, statement.previous)

    def scripted(self, statement: Statement) -> ScriptedSolve:
        """The solve by the script's own solver, once the statement has been read."""
        reader, unknown = self.reader, statement.block.func
        given = [
            (version.output, reader.guess(statement, version))
            for version in (*statement.inputs, *statement.aids)
            if version.output is not unknown
        ]
        output = reader.variable(statement.outputs[0])
        return ScriptedSolve(statement, given, self._start(statement), output, self.solvers)

    def _setting(self, statement: Statement) -> Setting:
        block, solved = statement.block, statement.solved
        assert solved is not None
        keywords = block.forward_kwargs
        extras = {key: keywords[key] for key in _KEYWORDS if keywords.get(key) is not None}
        approximation = matrices(block)[1]
        key = (
            repr(solved.parameters),
            *map(id, extras.values()),
            approximation and approximation.signature(),
        )
        return Setting(
            SolverSetup(key, solved.parameters, extras, self.prefix, solved.steps > 0),
            one_step=solved.steps > 0,
            lagged=solved.lagged,
            projection=statement.kind == "project",
            conditions=tuple(map(_nodes_of, block.bcs)),
            compiler=tuple(sorted(solved.compiler.items())),
            bcs=block.bcs,
            approximation=approximation,
        )

    def _zero(self, space: Space) -> Variable:
        if space not in self._zeros:
            self._zeros[space] = Variable.like(self.ranks, fd.Function(space), constant=True)
        return self._zeros[space]

    def _sum(self, terms: list[tuple[Variable, Linear]], space: Space) -> Variable:
        return self.reader.add(AffineNode(terms, self.reader.beside((v for v, _ in terms), space)))

    def _lagged(self, statement: Statement, start: Variable, boundary: Variable) -> Variable:
        """Firedrake puts the boundary values into the unknown before it assembles anything."""
        block = statement.block
        if (
            not block.bcs
            or statement.kind == "project"
            or not block.forward_kwargs.get("pre_apply_bcs", True)
        ):
            return start
        fixed = np.concatenate([place[own] for place, own in self._layout(block.bcs, start)])
        free = np.delete(np.arange(start.size), fixed)
        keep = Selection(self.ranks, (start.size, start.size), free, free)
        return self._sum(
            [(start, keep), (boundary, Selection.identity(self.ranks, start.size))], start.space
        )

    def _layout(self, bcs: list[fd.DirichletBC], output: Variable) -> list[tuple[Array, Array]]:
        """For each condition, its space's entries in ``output``, and those that it sets last."""
        key = (output.space, *map(_nodes_of, bcs))
        if key not in self._layouts:
            owner, entries = np.full(output.size, -1), [entries_of(bc, output) for bc in bcs]
            for number, (_, fixed) in enumerate(entries):
                owner[fixed] = number
            self._layouts[key] = [
                (place, np.flatnonzero(owner[place] == k)) for k, (place, _) in enumerate(entries)
            ]
        return self._layouts[key]

    def _boundary(self, statement: Statement, output: Variable) -> tuple[Variable, Any]:
        """The Dirichlet values as a vector that is zero elsewhere, and what they depend on."""
        bcs = statement.block.bcs
        values = [internals.bc_value(bc) for bc in bcs]
        expressions = [boundary_expression(value) for value in values]
        read = map(statement.version, (*boundary_terminals(statement.block), *statement.meshes))
        needed = statement.outputs[0] in self.reader.activity.needed
        key = (needed, output.space, *map(_nodes_of, bcs), *map(repr, expressions), *read)
        if key in self._boundaries:
            return self._boundaries[key], key
        terms: list[tuple[Variable, Linear]] = []
        for bc, value, (place, own) in zip(bcs, values, self._layout(bcs, output), strict=True):
            source = self._value(statement, bc, value)
            if source is not None and source.scalar:
                marks = np.zeros(output.size)
                marks[place[own]] = 1.0
                terms.append((source, Column(self.ranks, marks)))
            elif source is not None:
                terms.append(
                    (source, Selection(self.ranks, (output.size, source.size), place[own], own))
                )
        return self._sum(terms, output.space) if terms else self._zero(output.space), key

    def _value(self, statement: Statement, bc: fd.DirichletBC, value: Any) -> Variable | None:
        """One float or a Function on the condition's space; ``None`` for zero."""
        reader, expression = self.reader, boundary_expression(value)
        if isinstance(value, fd.Function) and (
            not value.ufl_shape or not is_real(value.function_space())
        ):
            return reader.variable(statement.version(value))
        if isinstance(value, AdjFloat):
            return reader.variable(statement.version(value))
        if isinstance(expression, ufl.classes.Zero):
            return None
        if isinstance(expression, ufl.classes.ScalarValue):
            return Variable(self.ranks, constant=owned(self.ranks, float(expression)))
        if extract_base_form_operators(expression):
            raise Unreadable("a boundary value holds an interpolation or an external operator")
        inputs, space = reader.inputs(statement, expression), bc.function_space()
        space = fd.FunctionSpace(space.mesh(), space.ufl_element())
        inputs = without_unfelt(inputs, expression, space)
        output = reader.beside(inputs.values(), space)
        if output.active:
            return reader.templated(Interpolant, expression, inputs, output)
        template = reader.library.get(BoundaryData, expression, inputs, space)
        return reader.add(BoundaryDataNode(template, list(inputs.values()), output))
