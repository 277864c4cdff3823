r"""The KKT system of a Newton step, applied by sweeps through the nodes and never assembled.

Its unknowns are the changes of the control :math:`u`, of each solve's state :math:`y` and of its
adjoint :math:`p`. With the state equations :math:`A y = B u` and the curvature :math:`W`,

.. math:: \begin{pmatrix} W_{uu} & W_{uy} & B^T \\ W_{yu} & W_{yy} & -A^T \\ B & -A & 0
          \end{pmatrix} \begin{pmatrix} u \\ y \\ p \end{pmatrix}.

A sweep is that of a Hessian action, but for what happens at a solve.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import accumulate as accumulated
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from firedrake_ipprox.core.problem.protocol import Sides, Sigma
from firedrake_ipprox.core.problem.ranks import Array

from ..evaluation.graph.node import MatrixNode, Sweep, accumulate
from ..evaluation.graph.problem import join, split
from ..evaluation.graph.sums import as_array
from ..evaluation.graph.variables import Variable
from ..evaluation.solvers.linear import JacobianSolver
from .system import System

#: From the number of a solve and the right-hand side that has reached it, what it passes on.
AtSolve = Callable[[int, Array | float], Array | None]
#: A rough solution, from a right-hand side and whether the matrix is transposed.
Approximate = Callable[[Array, bool], Array]


class Parts(NamedTuple):
    """Views of a vector of the system. A residual has each equation at its unknown's place."""

    controls: Array
    states: Array
    adjoints: Array


def _behind(nodes: list[MatrixNode], wanted: Iterable[Variable]) -> list[MatrixNode]:
    wanted, found = set(wanted), []
    for node in reversed(nodes):
        if node.is_felt(node.output in wanted):
            wanted.update(node.inputs)
            found.append(node)
    return found[::-1]


class FullSpace:
    """The system at the point of the last gradient. Only the ``free`` controls move."""

    def __init__(self, system: System, sigma: Sigma, free: Array) -> None:
        self.system, self.sigma, self.free = system, sigma, free
        self.solvers: list[JacobianSolver] = [node.solver() for node in system.solves]
        states = [node.output for node in system.solves]
        ends = [0, *accumulated(state.size for state in states)]
        #: Where each solve is among the states, and among the adjoints.
        self.places = [slice(*pair) for pair in pairwise(ends)]
        self.size, self._cuts = len(free) + 2 * ends[-1], (len(free), len(free) + ends[-1])
        self._numbers: dict[MatrixNode, int] = {node: k for k, node in enumerate(system.solves)}
        curved = [node for node in system.nodes if node.curves]
        felt = [v for node in curved for curve in node.curves for v in curve[:2]]
        self._to_solves = _behind(system.nodes, states)
        self._felt = _behind(system.nodes, [*states, *system.quantities, *felt])
        acting = {*self._felt, *curved}
        self._acting = [node for node in system.nodes if node in acting]

    def parts(self, vector: Array) -> Parts:
        first, second = self._cuts
        return Parts(vector[:first], vector[first:second], vector[second:])

    def forward(self, du: Array | None, at_solve: AtSolve, everywhere: bool = False) -> Sweep:
        """The tangents as far as the solves, or ``everywhere`` that curvature feels them."""
        controls = self.system.controls
        dots: Sweep = {} if du is None else dict(zip(controls, split(controls, du), strict=True))

        def sweep() -> None:
            for node in self.system.storage.paced(self._felt if everywhere else self._to_solves):
                if (k := self._numbers.get(node)) is None:
                    node.tangent(dots)
                    continue
                rhs = node.gathered(dots)
                if (state := at_solve(k, 0.0 if rhs is None else as_array(rhs))) is not None:
                    dots[node.output] = state

        self.system.agreed(sweep)
        return dots

    def backward(
        self, at_solve: AtSolve, dc: Array | None = None, dots: Sweep | None = None
    ) -> Array:
        """What reaches the controls from the solves, a dual ``dc`` and curvature on ``dots``."""
        bars, quantities = Sweep(), self.system.quantities
        if dc is not None:
            for quantity, piece in zip(quantities, split(quantities, dc), strict=True):
                accumulate(bars, quantity, piece)
        nodes = self._to_solves if dc is None and dots is None else self._acting

        def sweep() -> None:
            for node in self.system.storage.paced(reversed(nodes)):
                if dots:
                    node.bend(dots, bars)
                if (k := self._numbers.get(node)) is None:
                    node.adjoint(bars, False)
                else:
                    reached = as_array(bars[node.output]) if node.output in bars else 0.0
                    if (adjoint := at_solve(k, reached)) is not None:
                        node.spread(bars, adjoint)
                bars.pop(node.output, None)

        self.system.agreed(sweep)
        return self.free * self.system.team.derivative(join(self.system.controls, bars))

    def recording(self, record: Array, given: Array | None = None) -> AtSolve:
        """Solves that ``record`` what reaches them, and pass on what is ``given``."""

        def at_solve(k: int, rhs: Array | float) -> Array | None:
            record[self.places[k]] = rhs
            return None if given is None else given[self.places[k]]

        return at_solve

    def solving(
        self, solvers: list[Approximate], rhs: Array, solution: Array, transpose: bool
    ) -> AtSolve:
        """Rough solves for what reaches them less ``rhs``, which fill ``solution``."""

        def at_solve(k: int, reached: Array | float) -> Array:
            place = self.places[k]
            solution[place] = solvers[k](reached - rhs[place], transpose)
            return solution[place]

        return at_solve

    def push(self, du: Array) -> Array:
        """``B du``."""
        self.forward(du, self.recording(image := np.zeros(self.size - self._cuts[1])))
        return image

    def pull(self, dp: Array) -> Array:
        """``B^T dp``."""
        return self.backward(lambda k, _: dp[self.places[k]])

    def _tangents(self, du: Array | None, dy: Array) -> Sweep:
        return self.forward(du, lambda k, _: dy[self.places[k]], everywhere=True)

    def curvature(self, dy: Array) -> tuple[Array, Array]:
        """The two parts of ``W_yy dy``: the Lagrangian's, and that of ``sigma``."""
        dots = self._tangents(None, dy)
        dc = self.sigma.c * join(self.system.quantities, dots)
        self.backward(self.recording(own := np.zeros_like(dy)), None, dots)
        self.backward(self.recording(added := np.zeros_like(dy)), dc)
        return own, added

    def right_hand_side(self, dual: Sides[Array]) -> Array:
        """That of the step for the dual vector ``dual.x + c'^T dual.c``."""
        rhs = self.parts(whole := np.zeros(self.size))
        rhs.controls[:] = self.free * dual.x + self.backward(self.recording(rhs.states), dual.c)
        return self._consistent(whole)

    def apply(self, vector: Array) -> Array:
        (du, dy, dp), image = self.parts(vector), self.parts(whole := np.empty(self.size))
        dots = self.forward(du, self.recording(image.adjoints, dy), everywhere=True)
        dc = self.sigma.c * join(self.system.quantities, dots)
        image.controls[:] = self.backward(self.recording(image.states, dp), dc, dots)
        image.controls[:] += self.free * (self.sigma.x * du)

        def subtract_pivots() -> None:
            for solver, place in zip(self.solvers, self.places, strict=True):
                image.states[place] -= solver.apply(dp[place], True)
                image.adjoints[place] -= solver.apply(dy[place], False)

        self.system.agreed(subtract_pivots)
        return self._consistent(whole)

    def step(self, vector: Array) -> Sides[Array]:
        """The changes of the control and of the quantities."""
        du, dy, _ = self.parts(vector)
        du = self.system.team.alike(du)
        return Sides(du, join(self.system.quantities, self._tangents(du, dy)))

    def errors(self, residual: Array) -> Sides[Array]:
        """An estimate of what ``residual`` is to the reduced equation, and to the quantities."""
        left, error = self.parts(residual), self.parts(np.empty(self.size))
        solvers: list[Approximate] = [solver.approximate for solver in self.solvers]
        tangents = self.solving(solvers, left.adjoints, error.states, False)
        dots = self.forward(None, tangents, everywhere=True)
        adjoints = self.solving(solvers, left.states, error.adjoints, True)
        dual = self.system.team.alike(left.controls) - self.backward(adjoints, None, dots)
        return Sides(dual, join(self.system.quantities, dots))

    def _singular(self) -> Iterable[tuple[JacobianSolver, slice]]:
        pairs = zip(self.solvers, self.places, strict=True)
        return (pair for pair in pairs if pair[0].setup.keywords.get("nullspace") is not None)

    def _consistent(self, residual: Array) -> Array:
        """``residual``, which is changed, without what a nullspace makes solves ignore."""
        _, states, adjoints = self.parts(residual)
        for solver, place in self._singular():
            states[place] = solver.without_nullspace(states[place])
            adjoints[place] = solver.without_nullspace(adjoints[place], True)
        return residual

    def admissible(self, vector: Array) -> Array:
        """``vector``, which is changed, without its parts in the nullspaces and fixed controls."""
        self.parts(vector).controls[:] *= self.free
        return self._consistent(vector)
