"""A state equation as a node: warm-started Newton, and one Jacobian for every sweep."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients

from ..core.geometry import Array
from ..core.problem import EvaluationError
from .arrays import Variable, read
from .graph import Curve, MatrixNode, State
from .linear_solvers import DirectSolver, JacobianSolver, SolverSetup, UserSolver
from .nodes import curve
from .operators import Linear, RowScaled, Selection
from .templates import Compiled, Slots, Unreadable, second_derivatives, vanishes, with_slots

_TOLERANCE = 1e-12
_MAX_JACOBIANS = 15


@dataclass(frozen=True)
class Setting:
    """All that is not in an equation's form. Settings with one ``key`` are equal."""

    key: Any
    unknown: int
    bcs: Sequence[Any] = field(compare=False)
    setup: SolverSetup = field(compare=False)
    compiler: Any = field(compare=False)
    approximation: Any = field(compare=False)


class Equation:
    """The template of a residual form. The last slot holds its adjoint."""

    def __init__(self, form: Any, variables: Sequence[Variable], setting: Setting) -> None:
        self.setting, self.unknown = setting, setting.unknown
        state = variables[self.unknown]
        if state.scalar:
            raise Unreadable("an equation is solved for a Real")
        self.slots = Slots(state.ranks, [*variables, state])
        self.form = with_slots(form, self.slots)
        self.options = {"form_compiler_parameters": setting.compiler}
        marks = fd.Function(state.space).assign(1.0)
        for bc in setting.bcs:
            bc.zero(marks)
        #: True away from Dirichlet conditions.
        self.free = read(marks) != 0
        self.residual = Compiled(self.slots, self.form, **self.options)
        self.active = [k for k, variable in enumerate(variables) if variable.active]
        derivatives = {k: self.slots.differentiate(self.form, k, 1) for k in self.active}
        self.jacobians = {
            k: Compiled(self.slots, d, **self.options)
            for k, d in derivatives.items()
            if not vanishes(d)
        }
        self.pivot = Compiled(
            self.slots, derivatives[self.unknown], bcs=setting.bcs, **self.options
        )
        self.linear = self.unknown not in self.pivot.uses
        self._approximation = None
        if setting.approximation is not None:
            slots = dict(zip(extract_coefficients(form), self.slots.functions, strict=False))
            self._approximation = ufl.replace(setting.approximation, slots)
        self._solvers: dict[Any, JacobianSolver] = {}

    @cached_property
    def hessians(self) -> list[tuple[int, int, Compiled]]:
        if all(jacobian.constant for jacobian in self.jacobians.values()):
            return []
        weighted = ufl.replace(self.form, {self.form.arguments()[0]: self.slots.functions[-1]})
        return second_derivatives(self.slots, weighted, self.active, **self.options)

    def solver(self, node: SolveNode, arrays: Sequence[Array]) -> JacobianSolver:
        """Equations share a solver if it is iterative, or if their Jacobians are equal."""
        setup = self.setting.setup
        key = (
            (self.pivot.key(arrays) if self.pivot.constant else id(node)) if setup.direct else None
        )
        if key not in self._solvers:
            self._solvers[key] = (
                DirectSolver(self.pivot, setup)
                if setup.direct
                else UserSolver(self.pivot, setup, self._approximation, self.free)
            )
        return self._solvers[key]

    def close(self) -> None:
        for solver in self._solvers.values():
            solver.close()
        self._solvers.clear()


class SolveNode(MatrixNode):
    """``F(output, inputs) = 0``, with ``output = boundary`` at the Dirichlet nodes.

    ``variables`` go with the equation's slots, the output among them. ``boundary``
    vanishes at all other nodes.
    """

    def __init__(
        self, equation: Equation, variables: list[Variable], boundary: Variable, guess: Array
    ) -> None:
        output = variables[equation.unknown]
        super().__init__([*(v for v in variables if v is not output), boundary], output)
        self.equation, self.variables, self.boundary = equation, variables, boundary
        self._guess = guess
        self._store: dict[Compiled, Linear] = {}

    def _arrays(self, state: State, solution: Array) -> list[Array]:
        return [solution if v is self.output else state[v] for v in self.variables]

    def forward(self, state: State) -> None:
        """Newton's method, which keeps an old Jacobian while that converges quickly."""
        equation, ranks = self.equation, self.output.ranks
        y = np.where(equation.free, self._guess, state[self.boundary])
        solver = equation.solver(self, self._arrays(state, y))
        renew, renewals, previous = equation.linear or not solver.prepared, 0, math.inf
        before, reach = y, ranks.max(np.abs(y), 0.0)
        for _ in range(100):
            arrays = self._arrays(state, y)
            residual = equation.free * equation.residual.vector(arrays)
            size, fresh = math.inf, renew
            if not ranks.any(~np.isfinite(residual)):
                if renew:
                    solver.prepare(arrays)
                    renewals += 1
                step = equation.free * solver.solve(residual, refine=False)
                size = ranks.max(np.where(np.isfinite(step), np.abs(step), math.inf), 0.0)
            if not (size < previous or fresh and size < math.inf):
                if fresh:
                    break
                # The old Jacobian led astray, so its last step is taken back.
                y, renew = before if size > 2 * previous or size == math.inf else y, True
                continue
            before, y = y, y - step
            scale = ranks.max(np.abs(y), 0.0)
            rate = size / previous if previous < math.inf else 0.5
            exact = equation.linear and equation.setting.setup.direct
            at_round_off = rate >= 0.5 and fresh and renewals > 1 and size <= 1e-7 * scale
            if exact or at_round_off or size * min(rate, 1.0) <= _TOLERANCE * scale:
                state[self.output] = self._guess = y
                return
            if scale < 1e-8 * reach:
                # No relative test is ever met on the way to a solution that is zero.
                y, reach, size = np.where(equation.free, 0.0, y), 0.0, math.inf
            if renewals >= _MAX_JACOBIANS and not equation.linear:
                break
            renew, previous = equation.linear or (rate > 0.1 and previous < math.inf), size
        raise EvaluationError("a state solve diverged or gave NaN")

    def _solver(self) -> JacobianSolver:
        arrays = self._arrays(self.state, self.state[self.output])
        solver = self.equation.solver(self, arrays)
        solver.prepare(arrays)
        return solver

    def linearise(self, state: State) -> None:
        if state is not self.state:
            self._guess = state[self.output]
        super().linearise(state)

    def invert(self, rhs: Array, transpose: bool) -> Array:
        return self._solver().solve(rhs, transpose)

    def pivot(self) -> Linear | None:
        solver = self._solver()
        assert isinstance(solver, DirectSolver)
        return solver.matrix

    def assemble_jacobians(self) -> list[tuple[Variable, Linear]]:
        equation, ranks = self.equation, self.output.ranks
        arrays = self._arrays(self.state, self.state[self.output])
        terms: list[tuple[Variable, Linear]] = []
        for k, jacobian in equation.jacobians.items():
            source = self.boundary if k == equation.unknown else self.variables[k]
            if source.active:
                operator = jacobian.operator(arrays, self._store)
                terms.append((source, RowScaled(ranks, -1.0 * equation.free, operator)))
        if self.boundary.active:
            terms.append((self.boundary, Selection.identity(ranks, self.output.size)))
        return terms

    def assemble_curves(self, multiplier: Array) -> list[Curve]:
        arrays = [
            *self._arrays(self.state, self.state[self.output]),
            self.equation.free * multiplier,
        ]
        return [
            block
            for i, j, hessian in self.equation.hessians
            for block in curve(self.variables, i, j, hessian.operator(arrays, self._store), -1.0)
        ]

    def close(self) -> None:
        self.equation.close()
