"""The explicit steps of a model: linear maps, float arithmetic, integrals, interpolation."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, cached_property
from itertools import combinations_with_replacement, product
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.domain import extract_domains

from firedrake_ipprox.core.problem.protocol import EvaluationError
from firedrake_ipprox.core.problem.ranks import Array, Ranks

from ...upstream.types import Expr, Holder, Space, Symbolic
from ..forms.quadrature_rules import is_exact, pin
from ..forms.shape_derivatives import meshes_felt, refuse_other_meshes
from ..forms.templates import (
    Compiled,
    HessianBlock,
    Slots,
    Unreadable,
    nodal_measure,
    second_derivatives,
    vanishes,
)
from ..graph.node import Curve, MatrixNode, State
from ..graph.operators import Column, Factor, Linear, Selection, Transposed
from ..graph.sums import Change, Sum, as_array
from ..graph.variables import Variable, agreed, is_real, shared
from ..spaces.elements import is_chosen, jumps_at_nodes

#: Bytes that an assembled matrix takes for each of its rows, and its second derivatives too.
MATRIX_BYTES = 500
#: An arithmetic operation is linear if it has one slope at all of these.
_PROBES = (-1e100, -0.7, 1.3, 1e99)


class ExplicitNode(MatrixNode):
    """One whose ``A`` is the identity, so that a sum may pass through it and stay open."""

    def through_pivot(self, rhs: Change, transpose: bool) -> Change:
        return rhs


class AffineNode(ExplicitNode):
    """``output = sum operator(input)``."""

    keeps = True

    def __init__(self, terms: Sequence[tuple[Variable, Linear]], output: Variable) -> None:
        super().__init__([source for source, _ in terms], output)
        self.terms = terms

    def forward(self, state: State) -> None:
        output = self.output
        total: Change = Sum(output.ranks) if output.is_float else np.zeros(output.size)
        for source, operator in self.terms:
            value = Sum.of(source.ranks, state[source]) if source.is_float else state[source]
            total = total + operator.push(value)
        state[output] = as_array(total)

    def assemble_jacobians(self) -> list[tuple[Variable, Linear]]:
        return [term for term in self.terms if term[0].active]

    def constant_slope(self, k: int) -> float | None:
        source, operator = self.terms[k]
        between_floats = source.is_float and self.output.is_float
        return (
            float(Sum.of(source.ranks, operator.push(Sum(source.ranks, 1.0))))
            if between_floats
            else None
        )


def curve(
    inputs: Sequence[Variable], i: int, j: int, operator: Linear, factor: float
) -> list[Curve]:
    """The Hessian block of inputs ``i <= j``, which may be one variable twice."""
    block = Curve(inputs[i], inputs[j], operator, factor)
    if i != j and inputs[i] is inputs[j]:
        return [block, block._replace(operator=Transposed(operator))]
    return [block]


class ArithmeticNode(ExplicitNode):
    """A float from floats. ``formula(indices)`` is its derivative by those inputs."""

    keeps = True

    def __init__(
        self,
        formula: Callable[[tuple[int, ...]], Callable[..., float]],
        inputs: list[Variable],
        output: Variable,
    ) -> None:
        super().__init__(inputs, output)
        self.formula = cache(formula)
        self._active = [k for k, source in enumerate(inputs) if source.active]

    def _evaluate(self, state: State, derivatives: Iterable[tuple[int, ...]]) -> list[float]:
        arguments = [np.float64(shared(self.output.ranks, state[source])) for source in self.inputs]
        with np.errstate(all="ignore"):
            return [float(self.formula(indices)(*arguments)) for indices in derivatives]

    def forward(self, state: State) -> None:
        (value,) = self._evaluate(state, [()])
        if not math.isfinite(value):
            raise EvaluationError("float arithmetic on the tape gave NaN or infinity")
        state[self.output] = agreed(self.output.ranks, value)

    def assemble_jacobians(self) -> list[tuple[Variable, Linear]]:
        slopes = zip(self._active, self._evaluate(self.state, zip(self._active)), strict=True)
        return [(self.inputs[k], Factor(self.output.ranks, slope)) for k, slope in slopes]

    def constant_slope(self, k: int) -> float | None:
        slopes = set()
        for numbers in product(_PROBES, repeat=len(self._active)):
            given = zip(self._active, numbers, strict=True)
            state = State({self.inputs[i]: agreed(self.output.ranks, x) for i, x in given})
            slopes.update(self._evaluate(state, [(k,)]))
        return slope if len(slopes) == 1 and math.isfinite(slope := slopes.pop()) else None

    def assemble_curves(self, multiplier: Array) -> list[Curve]:
        ranks, pairs = self.output.ranks, list(combinations_with_replacement(self._active, 2))
        return [
            block
            for (i, j), value in zip(pairs, self._evaluate(self.state, pairs), strict=True)
            if value
            for block in curve(self.inputs, i, j, Factor(ranks, value), shared(ranks, multiplier))
        ]


class PairingNode(ExplicitNode):
    """The value of a Cofunction at a Function."""

    keeps = True

    def sums(self, state: State) -> list[Sum]:
        a, b = self.inputs
        state[self] = Sum(self.output.ranks, part=float(state[a] @ state[b]))
        return [state[self]]

    def forward(self, state: State) -> None:
        if self not in state:
            self.sums(state)
        state[self.output] = as_array(state.pop(self))

    def assemble_jacobians(self) -> list[tuple[Variable, Linear]]:
        pairs = zip(self.inputs, reversed(self.inputs), strict=True)
        return [(a, Transposed(Column(a.ranks, self.state[b], a))) for a, b in pairs if a.active]

    def assemble_curves(self, multiplier: Array) -> list[Curve]:
        ranks, (a, b) = self.output.ranks, self.inputs
        identity = Selection.on(a)
        return [Curve(a, b, identity, shared(ranks, multiplier))] if a.active and b.active else []


class Integral:
    """The template of a 0-form or a 1-form. For a 1-form, the last slot holds its adjoint."""

    #: If it is quadratic, the latest expansion of any of its nodes.
    anchor: Any = None
    #: That of its first node, at the script's own values.
    first: Any = None

    def __init__(self, form: ufl.Form, inputs: Mapping[Holder, Variable], ranks: Ranks) -> None:
        variables, self._tests = list(inputs.values()), form.arguments()
        self.slots = Slots(
            ranks, [*variables, *(Variable(ranks, t.function_space()) for t in self._tests)]
        )
        self.form = self.slots.substitute(pin(form), list(inputs))
        self.value = Compiled(self.slots, self.form)
        self.active = [k for k, variable in enumerate(variables) if variable.active]
        rank = len(self._tests)
        derivatives = {k: self.slots.differentiate(self.form, k, rank) for k in self.active}
        self.jacobians = [
            (k, Compiled(self.slots, d, not rank))
            for k, d in derivatives.items()
            if not vanishes(d)
        ]

    @cached_property
    def hessians(self) -> list[HessianBlock]:
        weighted = ufl.replace(self.form, {test: self.slots.holders[-1] for test in self._tests})
        return second_derivatives(self.slots, weighted, self.active)

    @cached_property
    def is_quadratic(self) -> bool:
        """Whether it is a number that is quadratic in its active inputs, which are fields."""
        slots = self.slots
        if self.form.arguments() or any(slots.variables[k].scalar for k in self.active):
            return False
        return slots.is_polynomial(self.form) and all(h.constant for *_, h in self.hessians)

    @cached_property
    def is_dear(self) -> bool:
        """Whether it has a rule of high degree."""
        return not all(map(is_exact, self.form.integrals()))

    def weigh(self, output: Variable, multiplier: Array) -> tuple[list[Array], float]:
        """What the Hessians need beyond the inputs, and the factor they take."""
        return ([multiplier], 1.0) if self._tests else ([], shared(output.ranks, multiplier))


class Diagonal:
    """The template of the diagonal of a 2-form that does not depend on the controls."""

    def __init__(self, form: ufl.Form, inputs: Mapping[Holder, Variable], ranks: Ranks) -> None:
        self.slots = slots = Slots(ranks, list(inputs.values()))
        if slots.active:
            raise Unreadable("a diagonal depends on the control")
        self.value = Compiled(slots, slots.substitute(form, list(inputs)), diagonal=True)
        self.jacobians: list[tuple[int, Compiled]] = []


class Interpolant:
    """The template of an expression interpolated into ``space``."""

    def __init__(
        self, expression: Expr, inputs: Mapping[Holder, Variable], ranks: Ranks, space: Space
    ) -> None:
        variables = list(inputs.values())
        mixed = (v.space for v in variables if v.active and len(v.space) > 1)
        if len(space) > 1 or any(is_real(part) for each in (space, *mixed) for part in each):
            raise Unreadable("an expression is interpolated into a mixed space, or with a Real one")
        self.space = space
        self.slots = Slots(ranks, [*variables, Variable(ranks, space)])
        self.expression = self.slots.substitute(expression, list(inputs))
        self.value = Compiled(self.slots, fd.interpolate(self.expression, space))
        self.active = [k for k, variable in enumerate(variables) if variable.active]
        if any(variables[k].mesh for k in self.active):
            refuse_other_meshes(meshes_felt(expression, space))
        derivatives = {k: self._derivative(k) for k in self.active}
        self.jacobians = [
            (k, Compiled(self.slots, form)) for k, form in derivatives.items() if not vanishes(form)
        ]
        linear = all(jacobian.constant for _, jacobian in self.jacobians)
        self._weighted = None if linear else self._summed(self.slots.holders[-1])

    @cached_property
    def _nodes(self) -> tuple[Expr, Any]:
        """A sum over nodes is an integral whose quadrature points are the nodes."""
        if not set(extract_domains(self.expression)) <= {self.space.mesh()}:
            raise Unreadable("a nonlinear expression is interpolated onto another mesh")
        factor, measure = nodal_measure(self.space)
        return factor * is_chosen(self.space), measure

    def _summed(self, weights: Expr) -> ufl.Form:
        factor, measure = self._nodes
        return factor * ufl.inner(self.expression, weights) * measure

    def _derivative(self, k: int) -> Symbolic:
        """UFL has the shape derivatives of integrals alone.

        And where cells disagree on a node, Firedrake's matrix of an interpolation adds them up.
        """
        if self.slots.variables[k].mesh or jumps_at_nodes(self.expression, self.space):
            return self.slots.differentiate(self._summed(fd.TestFunction(self.space)), k, 1)
        derivative = self.slots.differentiate(self.expression, k, 1)
        return derivative if vanishes(derivative) else fd.interpolate(derivative, self.space)

    @cached_property
    def hessians(self) -> list[HessianBlock]:
        if self._weighted is None:
            return []
        return second_derivatives(self.slots, self._weighted, self.active)

    def weigh(self, output: Variable, multiplier: Array) -> tuple[list[Array], float]:
        return [multiplier], 1.0


class TemplateNode(ExplicitNode):
    """An integral or an interpolant of ``inputs``."""

    def __init__(self, template: Integral | Interpolant, inputs: list[Variable], output: Variable):
        super().__init__(inputs, output)
        self.template = template

    def footprint(self) -> dict[Any, float]:
        names, operators = self.names(self.inputs), self.template.jacobians
        if self.output.space is None:  # its derivatives are vectors, which count among the values
            operators = [(k, hessian) for k, _, hessian in self.template.hessians]
        return {
            operator.place(names): MATRIX_BYTES * self.inputs[k].space.dim()
            for k, operator in operators
        }

    def forward(self, state: State) -> None:
        state[self.output] = self.template.value.vector([state[source] for source in self.inputs])

    def assemble_jacobians(self) -> list[tuple[Variable, Linear]]:
        arrays = [self.state[source] for source in self.inputs]
        return [
            (self.inputs[k], jacobian.operator(arrays, self.names(self.inputs)))
            for k, jacobian in self.template.jacobians
        ]

    def assemble_curves(self, multiplier: Array) -> list[Curve]:
        extra, factor = self.template.weigh(self.output, multiplier)
        arrays = [self.state[source] for source in self.inputs] + extra
        names = self.names(self.inputs)
        return [
            block
            for i, j, hessian in self.template.hessians
            for block in curve(self.inputs, i, j, hessian.operator(arrays, names), factor)
        ]
