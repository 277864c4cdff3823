"""Reading the blocks of a tape into nodes with assembled derivatives."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint_utils import blocks
from pyadjoint.adjfloat import AdjFloatExprBlock
from ufl.algorithms import extract_base_form_operators, extract_coefficients

from . import internals
from .activity import Activity, solver_parameters, solves_fully
from .arrays import Variable, is_real, owned_size, read, write
from .graph import MatrixNode, Node
from .linear_solvers import SolverSetup
from .nodes import AffineNode, ArithmeticNode, Integral, Interpolant, TemplateNode
from .operators import Column, Linear, Selection
from .solves import Equation, Setting, SolveNode
from .templates import Library, Slots, Unreadable, with_slots

_SOLVES = (blocks.SolveVarFormBlock, blocks.NonlinearVariationalSolveBlock, blocks.ProjectBlock)
_KEYWORDS = ("nullspace", "transpose_nullspace", "near_nullspace", "appctx")
_NEWTON = ("newtonls", "newtontr", "newtontrdc", "ksponly")


def wanted_values(activity: Activity) -> dict[Any, None]:
    """The block variables whose taped values the reader needs, in one order on all ranks."""
    wanted = []
    for block in activity.relevant:
        for variable in block.get_dependencies():
            value = variable.output
            data = variable not in activity.active and not isinstance(value, fd.MeshGeometry)
            if data or isinstance(value, fd.DirichletBC):
                wanted.append(variable)
        if isinstance(block, blocks.GenericSolveBlock):
            wanted += block.get_outputs()
    return dict.fromkeys(wanted)


def part_of(space: Any, index: int) -> np.ndarray:
    """Where the owned entries of subspace ``index`` lie in those of a mixed space."""
    start = sum(owned_size(part) for part in list(space)[:index])
    return start + np.arange(owned_size(space[index]))


class Reader:
    """Builds ``nodes``, and the ``variables`` that stand for block variables.

    ``taped`` has the :func:`wanted_values`. Only Firedrake's own block classes are
    read, since a subclass may do anything.
    """

    def __init__(
        self,
        activity: Activity,
        controls: list[Variable],
        taped: Mapping[Any, Any],
        library: Library,
        prefix: str,
    ) -> None:
        self.activity, self.taped, self.library, self.prefix = activity, taped, library, prefix
        self.ranks = controls[0].ranks
        self.variables: dict[Any, Variable] = dict(zip(activity.controls, controls, strict=True))
        self.nodes: list[Node] = []
        #: The variable that each solve block's output stands for.
        self.solutions: dict[Any, Variable] = {}
        self._unknowns: dict[Any, Any] = {}
        readers: dict[type, Callable[[Any], Variable]] = {
            **dict.fromkeys(_SOLVES, self._solve),
            blocks.AssembleBlock: self._assemble,
            blocks.FunctionAssignBlock: self._assign,
            blocks.SubfunctionBlock: self._subfunction,
            blocks.FunctionMergeBlock: self._merge,
            blocks.DirichletBCBlock: lambda block: self.variable(block.get_dependencies()[0]),
            AdjFloatExprBlock: self._arithmetic,
        }
        for block in activity.relevant:
            if type(block) not in readers:
                raise Unreadable(f"the tape has a block of unknown type {type(block).__name__}")
        for block in activity.relevant:
            self.variables[block.get_outputs()[0]] = readers[type(block)](block)

    def variable(self, taped: Any) -> Variable:
        if taped not in self.variables:
            self.variables[taped] = Variable.like(self.ranks, self.taped[taped], constant=True)
        return self.variables[taped]

    def _output(self, block: Any) -> Variable:
        return Variable.like(self.ranks, block.get_outputs()[0].output)

    def _add(self, node: MatrixNode) -> Variable:
        self.nodes.append(node)
        return node.output

    def _inputs(
        self, block: Any, form: Any, given: Mapping[Any, Variable] | None = None
    ) -> list[Variable]:
        """The variables behind the coefficients of ``form``, unless they are ``given``."""
        given = given or {}
        if isinstance(form, ufl.BaseForm) and not isinstance(form, ufl.Form):
            raise Unreadable(f"a form is a {type(form).__name__}, not a sum of integrals")
        if extract_base_form_operators(form):
            raise Unreadable("a form holds an interpolation or an external operator")
        taped = {v.output: v for v in block.get_dependencies() if isinstance(v.output, fd.Function)}
        coefficients = extract_coefficients(form)
        if any(c not in taped and c not in given for c in coefficients):
            raise Unreadable("a form has a coefficient that is not on the tape")
        return [given[c] if c in given else self.variable(taped[c]) for c in coefficients]

    def _arithmetic(self, block: Any) -> Variable:
        inputs = [self.variable(source) for source in block.get_dependencies()]
        return self._add(
            ArithmeticNode(internals.float_formula(block), inputs, self._output(block))
        )

    def _assemble(self, block: Any) -> Variable:
        form, output = block.form, self._output(block)
        if isinstance(form, ufl.Interpolate) and len(form.arguments()) == 1 and not form.is_adjoint:
            options = form.options
            if options.subset is not None or options.access or options.allow_missing_dofs:
                raise Unreadable("an interpolation has a subset, an access mode or missing dofs")
            return self._interpolate(block, form.ufl_operands[0], output)
        if output.space is not None:
            raise Unreadable("a vector is assembled on the tape")
        inputs = self._inputs(block, form)
        return self._add(TemplateNode(self.library.get(Integral, form, inputs), inputs, output))

    def _interpolate(self, block: Any, expression: Any, output: Variable) -> Variable:
        inputs = self._inputs(block, expression)
        if isinstance(expression, fd.Function) and inputs[0].space == output.space:
            return inputs[0]
        template = self.library.get(Interpolant, expression, inputs, output.space)
        return self._add(TemplateNode(template, inputs, output))

    def _assign(self, block: Any) -> Variable:
        output = self._output(block)
        if block.expr is None:
            source = self.variable(block.get_dependencies()[0])
            if source.space == output.space:
                return source
            if not source.scalar:
                raise Unreadable("a Function is assigned to another space")
            return self._add(
                AffineNode([(source, Column(self.ranks, np.ones(output.size)))], output)
            )
        inputs = self._inputs(block, block.expr)
        if output.scalar or any(v.active and v.space != output.space for v in inputs):
            return self._interpolate(block, block.expr, output)
        # What is left is a weighted sum, whose weights show when one term is 1 and the others 0.
        slots, result = Slots(self.ranks, inputs), fd.Function(output.space)
        expression = with_slots(block.expr, slots)

        def value(one: int | None) -> np.ndarray:
            arrays = [
                np.full(v.size, float(k == one))
                if v.constant is None
                else v.constant
                if v.scalar or one is None
                else 0 * v.constant
                for k, v in enumerate(inputs)
            ]
            slots.load(arrays, range(len(inputs)))
            return read(result.assign(expression))

        terms: list[tuple[Variable, Linear]] = []
        for k, source in enumerate(inputs):
            if source.active:
                weight = self.ranks.max(value(k) - value(-1))
                terms.append((source, Selection.identity(self.ranks, output.size, weight)))
        return self._add(AffineNode(terms, output, value(None)))

    def _subfunction(self, block: Any) -> Variable:
        whole, output = self.variable(block.get_dependencies()[0]), self._output(block)
        part = part_of(whole.space, block.sub_idx)
        take = Selection(self.ranks, (output.size, whole.size), np.arange(len(part)), part)
        return self._add(AffineNode([(whole, take)], output))

    def _merge(self, block: Any) -> Variable:
        new, whole = (self.variable(source) for source in block.get_dependencies())
        part = part_of(whole.space, block.sub_idx)
        rest = np.setdiff1d(np.arange(whole.size), part)
        put = Selection(self.ranks, (whole.size, new.size), part, np.arange(len(part)))
        keep = Selection(self.ranks, (whole.size, whole.size), rest, rest)
        return self._add(AffineNode([(new, put), (whole, keep)], self._output(block)))

    def _boundary(self, block: Any, output: Variable) -> Variable:
        """The Dirichlet values of a solve, as a vector that is zero elsewhere."""
        conditions = [v for v in block.get_dependencies() if isinstance(v.output, fd.DirichletBC)]
        fixed, owner = fd.Function(output.space), np.full(output.size, -1)
        places = []
        for number, condition in enumerate(conditions):
            live = internals.has_own_solver(block) or condition in self.activity.active
            (condition.output if live else self.taped[condition]).apply(fixed)
            numbering = write(fd.Function(output.space), np.arange(output.size, dtype=float))
            for index in internals.bc_indices(condition.output):
                numbering = numbering.sub(index)
            place = numbering.dat.data_ro.astype(int)
            place = place.reshape(len(place), math.prod(place.shape[1:]))
            nodes = np.unique(condition.output.nodes)
            nodes = nodes[nodes < len(place)]
            owner[place[nodes]] = number
            places.append(place.ravel())
        offset, terms = read(fixed), []
        for number, (condition, place) in enumerate(zip(conditions, places, strict=True)):
            if condition in self.activity.active:
                source, mine = self.variables[condition], np.flatnonzero(owner[place] == number)
                offset[place[mine]] = 0.0
                put: Linear = Selection(self.ranks, (output.size, source.size), place[mine], mine)
                terms.append(
                    (source, Column(self.ranks, 1.0 * (owner == number)) if source.scalar else put)
                )
        if not terms:
            return Variable(self.ranks, output.space, offset)
        return self._add(AffineNode(terms, Variable(self.ranks, output.space), offset))

    def _solve(self, block: Any) -> Variable:
        output, keywords = self._output(block), block.forward_kwargs
        parameters = solver_parameters(block)
        if not solves_fully(block) or parameters.get("snes_type", "newtonls") not in _NEWTON:
            raise Unreadable("a nonlinear solve is not by Newton's method run to convergence")
        if any(not isinstance(bc, fd.DirichletBC) for bc in block.bcs):
            raise Unreadable("a solve has an EquationBC")
        if any(is_real(part) for part in output.space):
            raise Unreadable("an equation is solved for a Real")
        if any(value is not None for key, value in keywords.items() if key.endswith("_callback")):
            raise Unreadable("a solver has a callback")
        form, unknown = block.lhs, block.func
        if len(form.arguments()) == 2:
            if output.space not in self._unknowns:
                self._unknowns[output.space] = fd.Function(output.space)
            unknown = self._unknowns[output.space]
            form = (
                fd.action(form, unknown) - block.rhs if block.linear else fd.action(form, unknown)
            )
        variables = self._inputs(block, form, {unknown: output})
        compiler = keywords.get("form_compiler_parameters") or None
        extras = {key: keywords[key] for key in _KEYWORDS if keywords.get(key) is not None}
        conditions = tuple(
            (bc.function_space(), internals.bc_indices(bc), bc.sub_domain) for bc in block.bcs
        )
        key = (
            repr(parameters),
            repr(compiler),
            tuple(map(id, extras.values())),
            repr(conditions),
            id(keywords.get("Jp")),
        )
        setting = Setting(
            key,
            variables.index(output),
            tuple(bc.reconstruct(g=0) for bc in block.bcs),
            SolverSetup(parameters, extras, self.prefix),
            compiler,
            keywords.get("Jp"),
        )
        equation = self.library.get(Equation, form, variables, setting)
        solution = block.get_outputs()[0]
        self.solutions[solution] = output
        boundary = self._boundary(block, output)
        return self._add(SolveNode(equation, variables, boundary, read(self.taped[solution])))
