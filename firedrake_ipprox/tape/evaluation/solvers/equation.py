"""The template of a state equation: its residual, derivatives and solvers."""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from firedrake_ipprox.core.problem.ranks import Array, Ranks, T

from ...upstream import internals
from ...upstream.types import Holder
from ..forms.quadrature_rules import pin
from ..forms.templates import (
    Compiled,
    HessianBlock,
    Slots,
    second_derivatives,
    terminals,
    vanishes,
)
from ..graph.variables import Variable, is_real, read, write
from .direct import DirectSolver
from .linear import JacobianSolver, SolverSetup
from .snes import Newton
from .user import UserSolver

#: Up to this degree, a matrix-free operator is assembled.
_LOW_DEGREE = 2


@dataclass(frozen=True)
class Setting:
    """All that is not in an equation's forms.

    The script either iterates until the residual vanishes, or takes ``one_step``
    from the unknown's previous value; that step is ``lagged`` if the value matters.
    ``conditions`` identifies the nodes of ``bcs``.
    """

    setup: SolverSetup
    one_step: bool
    lagged: bool
    projection: bool
    conditions: Any
    compiler: tuple[tuple[str, Any], ...]
    bcs: Sequence[fd.DirichletBC] = field(compare=False)
    approximation: ufl.Form | None = field(compare=False)

    @property
    def tolerance(self) -> float:
        """The relative residual, or the absolute one, at which the script's solver stops."""
        given = self.setup.parameters
        if not self.one_step:
            return max(float(given.get("snes_rtol", 1e-8)), float(given.get("snes_atol", 0)))
        if self.setup.direct:
            return 0.0
        return max(float(given.get("ksp_rtol", 1e-7)), float(given.get("ksp_atol", 0)))


class Equation:
    r"""A residual form in slots. The last slot holds its adjoint.

    ``forms`` is :math:`(F,)`, :math:`(F, J)` or :math:`(a, L)`, with :math:`y` the last of
    ``inputs``. A lagged step from :math:`y_0`, the last but one, has the residual
    :math:`F(y_0) + J(y_0)(y - y_0)`, where :math:`F(y) = a(y) - L` and :math:`J = a`.
    """

    def __init__(
        self,
        forms: Sequence[ufl.Form],
        inputs: Mapping[Holder, Variable],
        ranks: Ranks,
        setting: Setting,
    ) -> None:
        variables, self.setting = list(inputs.values()), setting
        self.state, self.unknown = variables[-1], len(variables) - 1
        self.rows = self.state.space.dim()
        self.slots = slots = Slots(ranks, [*variables, self.state])
        self.form = self._residual([slots.substitute(form, list(inputs)) for form in forms])
        self.bcs = [internals.bc_with(bc, 0) for bc in setting.bcs]
        marks = write(fd.Function(self.state.space), np.ones(self.state.size))
        for bc in self.bcs:
            bc.zero(marks)
        #: True away from Dirichlet conditions.
        self.free = read(marks) != 0
        #: What takes a term of the residual to the other side of the equation.
        self.outward = -1.0 * self.free
        self.residual = Compiled(slots, self.form)
        self.active = [k for k, variable in enumerate(variables) if variable.active]
        derivatives = {
            k: slots.differentiate(self.form, k, 1) for k in {*self.active, self.unknown}
        }
        self.jacobians = {
            k: Compiled(slots, derivatives[k]) for k in self.active if not vanishes(derivatives[k])
        }
        trial = fd.TrialFunction(self.state.space)
        pivot = (
            expand_derivatives(ufl.derivative(self.form, slots.holders[self.unknown], trial))
            if self.state.scalar
            else derivatives[self.unknown]
        )
        self.pivot = Compiled(slots, pivot, bcs=self.bcs)
        self.linear = self.unknown not in self.pivot.uses
        #: Whether a solve is one factorisation and one back-solve, and so needs no guess.
        self.is_direct = self.linear and setting.setup.direct
        #: The form that the script builds its preconditioner from, if not the Jacobian.
        self.approximation = setting.approximation
        if setting.approximation is not None:
            self.approximation = slots.substitute(setting.approximation, list(inputs))
        self._solvers: dict[Any, JacobianSolver] = {}
        self._source: tuple[list[Array], Array] | None = None
        #: The equation that has the solvers, and for each slot of its matrix the number of ours.
        self._lender, self._lent = self, dict[int, int]()

    @cached_property
    def matrix_key(self) -> Any:
        """Equal for equations that differ only beside their matrices, as in their sources."""
        if self.approximation is not None:
            return self
        variables = [self.slots.variables[k] for k in self._in_matrix]
        kinds = ((v.space, v.shape, v.mesh, v is self.state) for v in variables)
        return internals.signature(self.pivot.form), self.setting, self.state.space, *kinds

    @cached_property
    def _in_matrix(self) -> list[int]:
        """The slots that it reads, in the order of its signature."""
        numbers = [self.slots.holders.index(holder) for holder in terminals(self.pivot.form)]
        return numbers + [k for k in self.pivot.uses if k not in numbers]

    def borrow(self, lender: Equation) -> None:
        """Use the solvers of one with the same ``matrix_key``."""
        self._lender = lender
        self._lent = dict(zip(lender._in_matrix, self._in_matrix, strict=True))

    def for_solver(self, own: Sequence[T]) -> Sequence[T]:
        """What stands for our slots, in the order that a ``solver`` takes."""
        if self._lender is self:
            return own
        return [own[self._lent.get(k, 0)] for k in range(self._lender.unknown + 1)]

    def place(self, names: Sequence[Any] | None) -> Any:
        """Equal for nodes that share a solver."""
        return self._lender.pivot.place(names and self.for_solver(names))

    def _residual(self, forms: list[ufl.Form]) -> ufl.Form:
        y = self.slots.holders[self.unknown]
        setting, compiler = self.setting, dict(self.setting.compiler)
        if setting.projection:
            forms = [pin(form) for form in forms]
        residual, matrix = forms[0], forms[-1]
        if len(residual.arguments()) == 2:
            residual, matrix = sum((-L for L in forms[1:]), fd.action(forms[0], y)), forms[0]
        residual = pin(residual, compiler)
        if not setting.lagged:
            return residual
        previous = self.slots.holders[self.unknown - 1]
        matrix = ufl.replace(pin(matrix, compiler), {y: previous})
        step = ufl.replace(matrix, {matrix.arguments()[1]: y - previous})
        return ufl.replace(residual, {y: previous}) + step

    @cached_property
    def _in_source(self) -> list[int]:
        """The slots that the residual reads where the unknown is zero."""
        y = self.slots.holders[self.unknown]
        zero = {y: ufl.zero(*y.ufl_shape)}
        return self.slots.used_by(ufl.replace(expand_derivatives(self.form), zero))

    def source(self, arrays: Sequence[Array]) -> Array:
        """The residual for a zero unknown, which samples of a coefficient have in common."""
        if not self.slots.is_in_loop:
            return self.residual.vector(arrays)
        read = [arrays[k] for k in self._in_source]
        if self._source is None or not all(map(operator.is_, read, self._source[0])):
            self._source = read, self.residual.vector(arrays)
        return self._source[1]

    @cached_property
    def hessians(self) -> list[HessianBlock]:
        if all(jacobian.constant for jacobian in self.jacobians.values()):
            return []
        weighted = ufl.replace(self.form, {self.form.arguments()[0]: self.slots.holders[-1]})
        return second_derivatives(self.slots, weighted, self.active)

    @cached_property
    def newton(self) -> Newton:
        return Newton(self.state, self.free, self.setting.setup.prefix)

    @cached_property
    def iterative(self) -> SolverSetup:
        """How we run the script's iterative solver.

        At a low degree a matrix is many times faster than its action, and no larger than the
        second derivatives, which are assembled anyway.
        """
        setup, parts = self.setting.setup.converging, self.state.space
        low = all(not is_real(p) and np.max(p.ufl_element().degree()) <= _LOW_DEGREE for p in parts)
        return setup.assembled if low else setup

    def solver(self, names: Sequence[Any] | None) -> JacobianSolver:
        """Nodes share a solver if their Jacobians are equal, or if they keep nothing."""
        if self._lender is not self:
            return self._lender.solver(names and self.for_solver(names))
        setup, place = self.setting.setup, self.place(names)
        if place not in self._solvers:
            self._solvers[place] = (
                DirectSolver(self.pivot, setup)
                if setup.direct
                else UserSolver(self.pivot, self.iterative, self.approximation, self.free)
            )
        return self._solvers[place]

    def close(self) -> None:
        for solver in self._solvers.values():
            solver.close()
        self._solvers.clear()
        if newton := vars(self).pop("newton", None):
            newton.close()
