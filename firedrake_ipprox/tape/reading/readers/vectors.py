"""Reading what is no plain integral: Cofunctions, point sources, and sums and pairings of them."""

from __future__ import annotations

import firedrake as fd
import ufl
from ufl.algorithms import extract_arguments, extract_base_form_operators

from ...evaluation.forms.quadrature_rules import pin
from ...evaluation.forms.shape_derivatives import meshes_felt, refuse_other_meshes
from ...evaluation.forms.templates import Compiled, Slots, Unreadable, Weight, summands, terminals
from ...evaluation.graph.operators import Linear, Selection, Transposed
from ...evaluation.graph.variables import Variable
from ...evaluation.nodes.explicit import AffineNode, Diagonal, Integral, PairingNode
from ...upstream import internals
from ...upstream.types import Space
from ..script.transcript import Statement
from .statements import Reader


class VectorReader:
    """Adds the nodes of assembled forms to ``reader``."""

    def __init__(self, reader: Reader) -> None:
        self.reader, self.ranks = reader, reader.ranks
        self._interpolations: dict[object, Linear] = {}
        self._stand_ins: dict[Space, fd.Function] = {}

    def read(self, statement: Statement) -> Variable:
        form, output = statement.block.form, self.reader.output(statement.outputs[0])
        if isinstance(form, ufl.Form) and (compiler := internals.assembly_parameters(form)):
            form = pin(form, compiler)
        if isinstance(form, ufl.Form) and len(form.arguments()) == 2:
            return self.reader.templated(
                Diagonal, form, self.reader.inputs(statement, form), output
            )
        if isinstance(form, ufl.Form):
            return self._integral(statement, form, output)
        return self.weighted_sum(statement, summands(form), output.space, output)

    def weighted_sum(
        self,
        statement: Statement,
        terms: list[tuple[Weight, ufl.BaseForm]],
        space: Space | None,
        output: Variable | None = None,
    ) -> Variable:
        """The sum of 1-forms on the dual ``space``, or of 0-forms."""
        scaled = []
        for weight, form in terms:
            variable = self._term(statement, form, space)
            if not isinstance(weight, float):
                weight, variable = 1.0, self._weighted(statement, weight, variable)
            scaled.append((variable, Selection.identity(self.ranks, variable.size, weight)))
        output = output or self.reader.beside((variable for variable, _ in scaled), space)
        return self.reader.add(AffineNode(scaled, output))

    def _weighted(
        self, statement: Statement, weight: ufl.core.expr.Expr, vector: Variable
    ) -> Variable:
        """A vector times an expression of Constants and Reals, by way of a Function."""
        if vector.space is None:
            raise Unreadable("a pairing has a weight that is not a number")
        reader, space = self.reader, vector.space.dual()
        stand_in = self._stand_ins.setdefault(space, fd.Function(space))
        inputs = reader.inputs(statement, weight, over=space.mesh())
        identity = Selection.identity(self.ranks, vector.size)
        inputs[stand_in] = reader.add(
            AffineNode([(vector, identity)], reader.beside([vector], space))
        )
        return reader.combination(weight * stand_in, inputs, reader.beside(inputs.values(), space))

    def _term(self, statement: Statement, form: ufl.BaseForm, space: Space | None) -> Variable:
        reader = self.reader
        if isinstance(form, fd.Cofunction):
            return reader.variable(statement.version(form))
        if isinstance(form, ufl.Form):
            holders = (*terminals(form), *statement.meshes)
            sources = [reader.variable(statement.version(holder)) for holder in holders]
            return self._integral(statement, form, reader.beside(sources, space))
        if isinstance(form, ufl.Action) and space is None:
            sides = form.ufl_operands
            if all(isinstance(side, fd.Function | fd.Cofunction) for side in sides):
                inputs = [reader.variable(statement.version(side)) for side in sides]
                return reader.add(PairingNode(inputs, reader.beside(inputs, None)))
        if isinstance(form, ufl.Interpolate) and form.is_adjoint and space is not None:
            return self._spread(statement, form, space)
        raise Unreadable(f"a form holds a {type(form).__name__} that cannot be read")

    def _integral(self, statement: Statement, form: ufl.Form, output: Variable) -> Variable:
        if extract_base_form_operators(form):
            raise Unreadable("a form holds an interpolation or an external operator")
        return self.reader.templated(Integral, form, self.reader.inputs(statement, form), output)

    def _spread(self, statement: Statement, form: ufl.Interpolate, space: Space) -> Variable:
        """The adjoint of an interpolation, which turns point loads into a Cofunction."""
        loads, expression = form.argument_slots()
        if self.reader.activity.is_on_a_shape(statement):
            refuse_other_meshes(meshes_felt(expression, form.target_space))
        plain = not (terminals(expression) or statement.meshes)
        if not (plain and isinstance(loads, fd.Cofunction)):
            raise Unreadable("the adjoint of an interpolation has coefficients")
        source, (test,) = (
            self.reader.variable(statement.version(loads)),
            extract_arguments(expression),
        )
        key = (expression, source.space)
        if key not in self._interpolations:
            trial = ufl.replace(expression, {test: fd.TrialFunction(test.function_space())})
            matrix = Compiled(Slots(self.ranks, []), fd.interpolate(trial, source.space.dual()))
            self._interpolations[key] = Transposed(matrix.assemble([]))
        return self.reader.add(
            AffineNode([(source, self._interpolations[key])], self.reader.beside([source], space))
        )
