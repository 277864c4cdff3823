"""A state equation as a node: warm-started Newton, and one Jacobian for every sweep."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import astuple, dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from firedrake_ipprox.core.problem.protocol import EvaluationError
from firedrake_ipprox.core.problem.ranks import Array

from ..forms.templates import Compiled
from ..graph.node import Curve, MatrixNode, Scripted, State, Sweep
from ..graph.operators import Linear, RowScaled, Selection, Sparse
from ..graph.sums import as_array
from ..graph.variables import Variable
from ..solvers.equation import Equation
from ..solvers.linear import REFINED, JacobianSolver
from .explicit import MATRIX_BYTES, curve

#: Bytes that a sparse matrix and its factors take on a 2-D mesh, for n rows, over n log2(n).
_FACTOR_BYTES = 75
#: What a Firedrake solver takes, however small its matrix.
_SOLVER_BYTES = 1e6
#: The backward error beyond which a factorisation has failed.
_BACKWARD_ERROR = 1e-8


@dataclass
class Manner:
    """How all solves of a model run.

    A ``scripted`` one runs through the script's own solver, and ends at our own accuracy
    only if ``polished``. A ``cold`` one starts from the script's guess.
    """

    scripted: bool = False
    cold: bool = False
    polished: bool = True

    @contextmanager
    def set_to(self, other: Manner) -> Iterator[None]:
        before = astuple(self)
        self.scripted, self.cold, self.polished = astuple(other)
        try:
            yield
        finally:
            self.scripted, self.cold, self.polished = before


class ScriptSolver(Scripted, Protocol):
    """The script's own solver for an equation."""

    #: The script's initial guess.
    start: Variable
    #: How many Newton steps it takes, if that number is fixed.
    steps: int
    #: The names of its callbacks. They expect to be called in every solve.
    callbacks: list[str]

    @property
    def is_blunt(self) -> bool:
        """Whether an absolute tolerance could accept a near guess unchanged."""

    def solution(self, state: State, guess: Array | None = None) -> Array: ...

    def fault(self) -> str:
        """The likeliest reason, with its remedy, why the last solution was not the equation's."""


def checked_step(
    solver: JacobianSolver, load: Array, free: Array, norms: Callable[..., Any]
) -> Array:
    """The ``free`` entries of a direct solve. ``norms`` gives the size of each of its arguments."""
    step, matrix = free * solver.solve(load), solver.matrix
    assert matrix is not None
    error, size = norms(matrix.apply(step) - load, load)
    if not np.all(error <= _BACKWARD_ERROR * size):
        (rough,) = norms(matrix.apply(step * solver.jacobian.slots.ranks.random(len(step))))
        if not np.all(error <= _BACKWARD_ERROR * (size + rough)):
            raise EvaluationError("a linear state solve failed or gave NaN")
    return step


class SolveNode(MatrixNode):
    """``F(output, inputs) + load = 0``, with ``output = boundary`` at the Dirichlet nodes.

    ``variables`` go with the equation's slots, and end with the output. ``boundary``
    vanishes at all other nodes. A projection is not ``scripted``, and of a fixed number of
    Newton steps the last stands for all.
    """

    scripted: ScriptSolver | None
    #: Whether ``boundary`` is zero, whatever the data.
    is_homogeneous = False

    def __init__(
        self,
        equation: Equation,
        variables: list[Variable],
        boundary: Variable,
        load: Variable | None,
        manner: Manner,
    ) -> None:
        *inputs, output = variables
        super().__init__([*inputs, boundary, *filter(None, [load])], output)
        self.equation, self.variables, self.boundary = equation, variables, boundary
        self.load, self.manner = load, manner
        #: The solution at the last control, if that is kept.
        self.guess: Array | None = None
        #: The solver, and the slot values that it had when it was last ready for this node.
        self._at: tuple[JacobianSolver, list[Array] | None] | None = None
        #: The relative residual that the next tangents and adjoints may have.
        self.accuracy = REFINED
        self._adjoint_guess: Array | None = None

    def footprint(self) -> dict[Any, float]:
        equation, names, rows = self.equation, self.names(self.variables), self.output.space.dim()
        sizes = {jacobian.place(names): MATRIX_BYTES * rows for _, jacobian in self.sources()}
        return sizes | {equation.place(names): self.solver_bytes}

    @property
    def solver_bytes(self) -> float:
        setup, rows = self.equation.setting.setup, self.equation.rows
        factors = max(MATRIX_BYTES, 0 if setup.diagonal else _FACTOR_BYTES * math.log2(rows))
        return factors * rows + _SOLVER_BYTES * (not setup.direct)

    @property
    def iterations(self) -> float:
        """Those of an accurate linear solve."""
        return self.equation.solver(self.names(self.variables)).iterations

    @property
    def is_lean(self) -> bool:
        """Whether a back-solve costs little more than reading the factors."""
        return (self.batch or self.solver()).is_lean

    def arrays_at(self, state: State, solution: Array) -> list[Array]:
        """The values of the equation's slots."""
        return [*(state[v] for v in self.variables[:-1]), solution]

    @property
    def arrays(self) -> list[Array]:
        """Those where the node is linearised."""
        return self.arrays_at(self.state, self.state[self.output])

    def with_boundary(self, state: State, y: Array | float) -> Array:
        return np.where(self.equation.free, y, state[self.boundary])

    def residual(self, state: State, y: Array) -> Array:
        at_zero = self.is_homogeneous and y is state[self.boundary]
        assemble = self.equation.source if at_zero else self.equation.residual.vector
        residual = assemble(self.arrays_at(state, y))
        return self.equation.free * (residual + state[self.load] if self.load else residual)

    def forward(self, state: State) -> None:
        manner, scripted, linear = self.manner, self.scripted, self.equation.linear
        if scripted is None or scripted.steps > 1 and self.equation.setting.lagged:
            y = self._solve(state, state[self.boundary] if self.guess is None else self.guess)
        elif not self.output.active:
            y = scripted.solution(state)
        elif scripted.callbacks or manner.scripted and not (manner.polished and linear):
            y = self._by_script(state, scripted, warm=not manner.cold)
        else:
            y = self._by_newton(state, scripted)
        state[self.output] = y
        self.guess = state[self.output] if self.keeps else None

    def _by_newton(self, state: State, scripted: ScriptSolver) -> Array:
        """From the last solution, then from the accepted one, and then as the script would.

        The last may belong to a trial control that was far off.
        """
        known = [self.guess, self.state.get(self.output)] * (not self.manner.cold)
        guesses = [*{id(guess): guess for guess in known if guess is not None}.values()] or [None]
        if self.equation.linear:
            return self._solve(state, guesses[0])
        for guess in guesses:
            with suppress(EvaluationError):
                return self._solve(state, guess)
        return self._by_script(state, scripted, warm=False)

    def _by_script(self, state: State, scripted: ScriptSolver, warm: bool) -> Array:
        y, lagged = None, self.equation.setting.lagged
        if warm and self.guess is not None and not (lagged or scripted.is_blunt):
            with suppress(EvaluationError):
                y = scripted.solution(state, self.guess)
        y = scripted.solution(state) if y is None else y
        # Where the state vanishes, round-off may keep Newton's method from our relative accuracy.
        with suppress(EvaluationError):
            y = self._solve(state, y) if self.manner.polished else y
        return y

    def _solve(self, state: State, guess: Array | None) -> Array:
        """Without a ``guess``, Newton's method starts where the script does."""
        equation, solver = self.equation, self._own_solver()
        if equation.is_direct:
            return self._solve_directly(state, solver)
        y = self._start(state) if guess is None else self.with_boundary(state, guess)
        if self.scripted and "nullspace" in equation.setting.setup.keywords:
            # No step changes the part in the nullspace, so it is that of the script's guess.
            start = self._start(state)
            y = self.with_boundary(state, start + solver.without_nullspace(y - start))
        at = partial(self._for_solver, state)
        if equation.linear:
            solver.prepare(at(y))
        return equation.newton.solve(partial(self.residual, state), at, solver, y)

    def _start(self, state: State) -> Array:
        assert self.scripted is not None
        self.scripted.prepare(state)
        return self.with_boundary(state, state[self.scripted.start])

    def _for_solver(self, state: State, y: Array) -> Sequence[Array]:
        return self.equation.for_solver(self.arrays_at(state, y))

    def _solve_directly(self, state: State, solver: JacobianSolver) -> Array:
        lifted = state[self.boundary]
        solver.prepare(self._for_solver(state, lifted))
        load, norms = self.residual(state, lifted), self.output.norms
        return lifted - checked_step(solver, load, self.equation.free, lambda *a: norms(*a).sum(1))

    def _own_solver(self) -> JacobianSolver:
        if self.batch:
            self.batch.dissolve()
        return self.equation.solver(self.names(self.variables))

    def solver(self) -> JacobianSolver:
        if self._at is None or self._at[1] is not self._at[0].arrays:
            solver = self._own_solver()
            solver.prepare(self.equation.for_solver(self.arrays))
            self._at = (solver, solver.arrays) if self.keeps else None
            return solver
        return self._at[0]

    def linearise(self, state: State) -> None:
        if state is not self.state and self.keeps:
            self.guess, self._at = state[self.output], None
        super().linearise(state)

    def invert(self, rhs: Array, transpose: bool) -> Array:
        accuracy = self.accuracy if self.manner.polished else None
        guess, self._adjoint_guess = self._adjoint_guess, None
        return self.solver().solve(rhs, transpose, accuracy, guess)

    def adjoint(self, bars: Sweep, remember: bool) -> None:
        if remember and self.multiplier is not None and self.output in bars:
            self._adjoint_guess = as_array(self.multiplier)
        super().adjoint(bars, remember)

    def pivot(self) -> Sparse:
        solver = self.solver()
        if solver.setup.direct and solver.matrix is not None:
            return solver.matrix
        arrays, names = self.arrays, self.names(self.variables)
        matrix = self.equation.pivot.operator(arrays, names)
        assert isinstance(matrix, Sparse)
        return matrix

    def sources(self) -> Iterator[tuple[Variable, Compiled]]:
        """The active inputs of the form, each with the derivative by it."""
        for k, jacobian in self.equation.jacobians.items():
            source = self.boundary if k == self.equation.unknown else self.variables[k]
            if source.active:
                yield source, jacobian

    def assemble_jacobians(self) -> list[tuple[Variable, Linear]]:
        equation, ranks = self.equation, self.output.ranks
        arrays, names = self.arrays, self.names(self.variables)
        identity = Selection.on(self.output)
        terms: list[tuple[Variable, Linear]] = [
            (source, RowScaled(ranks, equation.outward, jacobian.operator(arrays, names)))
            for source, jacobian in self.sources()
        ]
        if self.load and self.load.active:
            terms.append((self.load, RowScaled(ranks, equation.outward, identity)))
        if self.boundary.active:
            terms.append((self.boundary, identity))
        return terms

    def assemble_curves(self, multiplier: Array) -> list[Curve]:
        if not self.equation.hessians:
            return []
        arrays, names = [*self.arrays, self.equation.free * multiplier], self.names(self.variables)
        return [
            block
            for i, j, hessian in self.equation.hessians
            for block in curve(self.variables, i, j, hessian.operator(arrays, names), -1.0)
        ]

    def close(self) -> None:
        self.equation.close()
        if self.batch:
            self.batch.dissolve()
        if self.scripted:
            self.scripted.close()
