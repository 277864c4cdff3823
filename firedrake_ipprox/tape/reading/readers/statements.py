"""Reading statements into nodes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint_utils.blocks import ConstantAssignBlock
from ufl.algorithms import extract_base_form_operators
from ufl.domain import extract_domains

from ...evaluation.forms.shape_derivatives import (
    NoShapeDerivative,
    meshes_felt,
    refuse_other_meshes,
    refuse_physical_elements,
)
from ...evaluation.forms.templates import Library, Unreadable, is_constant, terminals
from ...evaluation.graph.node import MatrixNode, Node
from ...evaluation.graph.operators import Column, Selection
from ...evaluation.graph.variables import Variable
from ...evaluation.nodes.assignments import Combination, CombinationNode, CopyNode
from ...evaluation.nodes.explicit import (
    AffineNode,
    ArithmeticNode,
    Integral,
    Interpolant,
    TemplateNode,
)
from ...evaluation.nodes.measures import MeasureNode
from ...evaluation.nodes.mesh import MeshNode, Orientation
from ...evaluation.nodes.quadratic import QuadraticNode
from ...evaluation.nodes.replayed_blocks import BlockNode, Replay
from ...evaluation.spaces.elements import is_pointwise, sampling_space
from ...upstream import internals
from ...upstream.types import Expr, Holder, Space, Symbolic
from ..script.activity import Activity
from ..script.errors import ReplayError
from ..script.shapes import Shapes
from ..script.transcript import Statement, Version, boundary_terminals, name


@dataclass(eq=False)
class Step:
    """The nodes of a statement, or of several that pass each other objects of a user's type."""

    statements: list[Statement]
    nodes: list[Node]
    #: Why pyadjoint runs it, if it does.
    obstacle: str = ""

    @property
    def outputs(self) -> list[Version]:
        return [v for statement in self.statements for v in statement.outputs if has_variable(v)]


def has_variable(version: Version) -> bool:
    kinds = fd.Function | fd.Cofunction | float | fd.Constant | fd.MeshGeometry
    return isinstance(version.output, kinds)


class Reader:
    """Turns statements into steps, and keeps the ``variables`` that stand for versions.

    ``readers`` has a function for each kind of statement. It appends nodes by ``add``
    and returns the output's variable, or raises :class:`Unreadable`.
    """

    def __init__(
        self, activity: Activity, controls: Mapping[Version, Variable], library: Library
    ) -> None:
        self.activity, self.library, self.ranks = activity, library, library.ranks
        self.variables = dict(controls)
        self._nodes: list[Node] = []
        self._computed: dict[Any, Variable] = {}
        self.shapes = Shapes(activity)
        self._resting = self.shapes.resting(self.ranks)
        self.orientations = {mesh: Orientation(first) for mesh, first in self._resting.items()}
        self.readers: dict[str, Callable[[Statement], Variable]] = {
            "interpolate": self._interpolate,
            "assign": self._assign,
            "copy": self._move,
            "read a part": self._read_part,
            "write a part": self._write_part,
            "arithmetic": self._arithmetic,
            "measure": self._measure,
        }

    def read(self, statements: Iterable[Statement]) -> list[Step]:
        steps, waiting = [], list(statements)
        group: list[Statement] = []
        last_use = {version: s for s in waiting for version in s.inputs}
        for statement in waiting:
            inside = (
                any(self.activity.makers.get(v) in group for v in statement.inputs)
                if group
                else False
            )
            plain = all(map(has_variable, statement.outputs))
            if not inside and (plain or not self.activity.is_active(statement)):
                steps.append(self._step(statement))
                continue
            group.append(statement)
            foreign = (v for each in group for v in each.outputs if not has_variable(v))
            if all(last_use.get(version, statement) in group for version in foreign):
                reason = f"the tape has a block of unknown type {type(group[0].block).__name__}"
                steps.append(Step(group, self._replayed(group), reason))
                group = []
        return steps

    def _step(self, statement: Statement) -> Step:
        self._nodes = []
        try:
            if statement.kind not in self.readers:
                kind = type(statement.block).__name__
                raise Unreadable(f"the tape has a block of unknown type {kind}")
            self.variables[statement.outputs[0]] = self.readers[statement.kind](statement)
            return Step([statement], [] if self._repeats(statement) else self._nodes)
        except Unreadable as error:
            obstacle = str(error)
        except NoShapeDerivative as error:
            self._refuse_on_a_shape(statement, str(error))
            obstacle = str(error)
        except (NotImplementedError, TypeError, AttributeError) as error:  # from UFL or Firedrake
            obstacle = f"a form could not be read ({error!r})"
        if type(statement.block).__module__.startswith("firedrake."):
            remedy = "Write it with plain forms, solves and interpolations"
            self._refuse_on_a_shape(statement, f"{obstacle}. {remedy}")
        return Step([statement], self._replayed([statement]), obstacle)

    def _repeats(self, statement: Statement) -> bool:
        """Whether it makes a field that an earlier one has, which then stands for it.

        Solves with a coefficient that each of them computes anew can so share their matrix.
        """
        version, made = statement.outputs[0], statement.kind in ("interpolate", "assign", "project")
        if not (made and len(self._nodes) == 1 and version in self.activity.needed):
            return False
        (node,), output = self._nodes, self.variables[version]
        template = getattr(node, "template", None) or getattr(node, "equation", None)
        if template and output.active:
            self.variables[version] = self._computed.setdefault((template, *node.inputs), output)
        return self.variables[version] is not output

    def _refuse_on_a_shape(self, statement: Statement, reason: str) -> None:
        """pyadjoint's own shape derivatives miss interpolations, conditions and cell sizes."""
        activity = self.activity
        if activity.is_on_a_shape(statement) and statement.outputs[0] in activity.needed:
            raise ReplayError(f"The statement {statement} has no shape derivative, as {reason}.")

    def variable(self, version: Version) -> Variable:
        """The variable of a version. That of data has no value until it is given one."""
        if version not in self.variables:
            self.variables[version] = self.output(version)
        return self.variables[version]

    def output(self, version: Version) -> Variable:
        variable = Variable.like(self.ranks, version.output)
        if version in self.activity.active and variable.shape is not None:
            return Variable(self.ranks, count=variable.count)
        variable.passive = version not in self.activity.active
        return variable

    def beside(self, inputs: Iterable[Variable], space: Space) -> Variable:
        """A variable on ``space`` for something that is computed from ``inputs``."""
        return Variable(self.ranks, space, passive=not any(source.active for source in inputs))

    def add(self, node: MatrixNode) -> Variable:
        self._nodes.append(node)
        return node.output

    def inputs(
        self,
        statement: Statement,
        *forms: Symbolic,
        unknown: fd.Function | None = None,
        over: fd.MeshGeometry | None = None,
    ) -> dict[Holder, Variable]:
        """The variables behind the terminals of ``forms``, and behind meshes that move.

        With ``over``, they are for an expression that is assigned to a Function on that mesh.
        """
        inputs = {}
        for holder in (*terminals(*forms), *([] if over else statement.meshes)):
            if holder is not unknown:
                inputs[holder] = variable = self.variable(statement.version(holder))
                if is_constant(holder) and variable.active:
                    meshes = [mesh for form in forms for mesh in extract_domains(form)]
                    mesh = (
                        over or (meshes or [statement.outputs[0].output.function_space().mesh()])[0]
                    )
                    inputs[holder] = self._as_real(variable, mesh)
        return inputs

    def _as_real(self, variable: Variable, mesh: fd.MeshGeometry) -> Variable:
        """A Constant that depends on the controls is differentiated as a Function on "R"."""
        if variable.count > 1:
            raise Unreadable("a vector Constant depends on the control")
        real = Variable(self.ranks, fd.FunctionSpace(mesh, "R", 0))
        return self.add(AffineNode([(variable, Selection.identity(self.ranks, real.size))], real))

    def templated(
        self, kind: type, form: Symbolic, inputs: dict[Holder, Variable], output: Variable
    ) -> Variable:
        extra = [output.space] if kind is Interpolant else []
        moved = [variable for variable in inputs.values() if variable.mesh and variable.active]
        if kind is Interpolant and moved and not is_pointwise(output.space):
            return self._by_points(form, inputs, output)
        template = self.library.get(kind, form, inputs, *extra)
        quadratic = isinstance(template, Integral) and template.is_quadratic
        kind = QuadraticNode if quadratic else TemplateNode
        return self.add(kind(template, list(inputs.values()), output))

    def _by_points(
        self, expression: Expr, inputs: dict[Holder, Variable], output: Variable
    ) -> Variable:
        """An interpolation into dofs that are no values, such as fluxes, on a moving mesh.

        They are a fixed linear map of values on the reference cell.
        """
        space, mesh = output.space, output.space.mesh()
        refuse_other_meshes(meshes_felt(expression, space))
        refuse_physical_elements(space)
        pullback = space.ufl_element().pullback
        reference = pullback.apply_inverse(expression, mesh)
        values = fd.Function(sampling_space(space, reference.ufl_shape))
        sampled = Variable(self.ranks, values.function_space())
        self.templated(Interpolant, reference, inputs, sampled)
        physical, first = pullback.apply(values, mesh), self._resting[mesh]
        return self.templated(Interpolant, physical, {values: sampled, mesh: first}, output)

    def _arithmetic(self, statement: Statement) -> Variable:
        formula, output = (
            internals.float_formula(statement.block),
            self.output(statement.outputs[0]),
        )
        return self.add(ArithmeticNode(formula, list(map(self.variable, statement.inputs)), output))

    def _measure(self, statement: Statement) -> Variable:
        block, inputs = statement.block, list(map(self.variable, statement.inputs))
        output = self.output(statement.outputs[0])
        return self.add(MeasureNode(block.measure, inputs, output, block.taped))

    def _interpolate(self, statement: Statement) -> Variable:
        form, output = statement.block.form, self.output(statement.outputs[0])
        expression, options = form.ufl_operands[0], form.options
        if len(form.arguments()) != 1:
            raise Unreadable("an interpolation is not of a Function into a space")
        if options.subset is not None or options.access or options.allow_missing_dofs:
            raise Unreadable("an interpolation has a subset, an access mode or missing dofs")
        if extract_base_form_operators(expression):
            raise Unreadable("an expression holds an interpolation or an external operator")
        if isinstance(expression, fd.Function) and expression.function_space() == output.space:
            return self._copy(self.variable(statement.version(expression)), output)
        return self.templated(Interpolant, expression, self.inputs(statement, expression), output)

    def _copy(self, source: Variable, output: Variable) -> Variable:
        if source.space != output.space and not source.scalar:
            raise Unreadable("a Function is assigned to another space")
        if not source.active:
            return self.add(CopyNode([source], output))
        if source.space == output.space:
            return source
        ones = Column(self.ranks, np.ones(output.size))
        spread = Selection.on(output) if output.is_float else ones
        return self.add(AffineNode([(source, spread)], output))

    def _move(self, statement: Statement) -> Variable:
        """From a mesh's coordinates to the mesh, or back."""
        source, (version,) = self.variable(statement.inputs[0]), statement.outputs
        output = self.output(version)
        if not source.active:
            return self.add(CopyNode([source], output))
        if version in self.shapes.used:
            return self.add(MeshNode(source, output, self.orientations[output.mesh]))
        return self.add(AffineNode([(source, Selection.on(output))], output))

    def _assign(self, statement: Statement) -> Variable:
        block, output = statement.block, self.output(statement.outputs[0])
        expression = getattr(block, "expr", None)
        if expression is None and not all(map(has_variable, statement.inputs)):
            array = internals.stored(self.activity.transcript.tape, statement.inputs[0])
            if output.shape is None or np.asarray(array).dtype.kind not in "fi":
                raise Unreadable("an array is assigned")
            return self.add(CopyNode([], output, np.asarray(array, float).ravel().tolist()))
        sources = list(map(self.variable, statement.inputs))
        if isinstance(block, ConstantAssignBlock) and block.assigned_list:
            if output.active:
                raise Unreadable("a vector Constant depends on the control")
            numbers: list[Any] = [float(entry) for entry in block.value.flat]
            for source, index in enumerate(block.dependency_to_index):
                numbers[index] = source
            return self.add(CopyNode(sources, output, numbers))
        if expression is None:
            return self._copy(sources[0], output)
        return self.combination(
            expression, self.inputs(statement, expression, over=output.space.mesh()), output
        )

    def combination(
        self, expression: Expr, inputs: dict[Holder, Variable], output: Variable
    ) -> Variable:
        """A weighted sum of Functions."""
        if output.active and output.scalar:  # a Real's value is its mean
            measure = ufl.dx(output.space.mesh())
            mean = expression / fd.assemble(1 * measure) * measure
            return self._copy(self.templated(Integral, mean, inputs, Variable(self.ranks)), output)
        if output.active and any(
            v.active if v.scalar else v.space != output.space for v in inputs.values()
        ):
            return self.templated(Interpolant, expression, inputs, output)
        template = self.library.get(Combination, expression, inputs, output.space)
        return self.add(CombinationNode(template, list(inputs.values()), output))

    def _read_part(self, statement: Statement) -> Variable:
        whole, output = self.variable(statement.inputs[0]), self.output(statement.outputs[0])
        take = Selection(
            self.ranks, (output.size, whole.size), np.arange(output.size), statement.place
        )
        return self.add(AffineNode([(whole, take)], output))

    def _write_part(self, statement: Statement) -> Variable:
        new, whole = map(self.variable, statement.inputs)
        rest = np.delete(np.arange(whole.size), statement.place)
        put = Selection(self.ranks, (whole.size, new.size), statement.place, np.arange(new.size))
        keep = Selection(self.ranks, (whole.size, whole.size), rest, rest)
        return self.add(AffineNode([(new, put), (whole, keep)], self.output(statement.outputs[0])))

    def guess(self, statement: Statement, version: Version) -> Variable:
        """The variable of what may be only an initial guess: as taped, unless it is known."""
        reachable = self.activity.is_active(statement) or version not in self.activity.active
        if version in statement.inputs or reachable and version in self.activity.known:
            return self.variable(version)
        stored = internals.stored(self.activity.transcript.tape, version)
        return Variable.like(self.ranks, stored, constant=True)

    def _replayed(self, statements: list[Statement]) -> list[Node]:
        """A node in which pyadjoint runs the statements' blocks."""
        transcript, replays, sources = self.activity.transcript, [], {}
        results = {v: self.output(v) for s in statements for v in s.outputs if has_variable(v)}
        self.variables.update(results)
        varying = self.activity.active
        active = {v for statement in statements for v in statement.outputs if v in varying}
        for statement in statements:
            self._refuse_hidden_dependence(statement)
            for taped, version in statement.taped.items():
                live = isinstance(taped.output, fd.MeshGeometry) and version not in varying
                if has_variable(taped) and taped not in results and not live:
                    sources[taped] = self.guess(statement, version)
                if version in varying and version in statement.inputs:
                    active.add(taped)
            for taped in statement.block.get_dependencies():
                if condition := transcript.conditions.get(taped):
                    replays.append(Replay(condition, []))
                    if not active.isdisjoint(condition.get_dependencies()):
                        active.add(taped)
            replays.append(Replay(statement.block, self._live(statement, sources | results)))
        return [BlockNode(transcript.tape, replays, sources, results, active)] if results else []

    def _live(self, statement: Statement, known: Mapping[Version, Variable]) -> list[Any]:
        """What a block takes from the script's own objects, or may write into them."""
        block, live = statement.block, []
        boundary = boundary_terminals(block) if statement.solved else []
        for version in statement.inputs:
            holder = version.output
            if isinstance(holder, fd.MeshGeometry):
                live.append((holder.coordinates, self.variable(version)))
            elif (
                is_constant(holder) or hasattr(holder, "dat") and any(holder is b for b in boundary)
            ):
                live.append((holder, self.variable(version)))
        written = internals.written_by_adjoint(block)
        return live + [
            (v.output, known[v]) for v in statement.taped if any(v.output is w for w in written)
        ]

    def _refuse_hidden_dependence(self, statement: Statement) -> None:
        listed = set(statement.taped.values())
        listed.update(map(statement.version, statement.meshes))
        if statement.solved and not statement.block.linear:
            listed.discard(statement.previous)
        for version in statement.inputs:
            if version in self.activity.active and (
                version not in listed or is_constant(version.output)
            ):
                raise ReplayError(
                    f"pyadjoint must run the statement {statement}, and would miss that it depends "
                    f"on the control through {name(version.output)}. Assign or interpolate that to "
                    "a Function of its own first, and use that Function in the statement."
                )
