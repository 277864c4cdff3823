"""A graph of nodes as a problem for the core."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from itertools import accumulate as accumulated
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from firedrake_ipprox.core.problem.block_diagonal import BlockDiagonal
from firedrake_ipprox.core.problem.protocol import Problem, Values
from firedrake_ipprox.core.problem.ranks import Array

from .ensemble import Team
from .memory import opened
from .node import MatrixNode, Node, State, StoredState, Sweep, accumulate
from .schedule import Schedule, in_batches
from .sums import Change, Sum, as_array, settle
from .variables import Variable, share, shared


def split(variables: Sequence[Variable], flat: Array) -> list[Array]:
    ends = list(accumulated(variable.size for variable in variables))
    return [flat[start:end] for start, end in zip([0, *ends], ends, strict=False)]


def join(variables: Sequence[Variable], sweep: Mapping[Variable, Change]) -> Array:
    return np.concatenate(
        [np.empty(0), *(as_array(sweep[v]) if v in sweep else np.zeros(v.size) for v in variables)]
    )


class Graph(NamedTuple):
    """``nodes`` map ``controls`` to ``quantities`` and to the terms of the objective.

    ``objective`` is the user's, with its factor, and counts with ``sign``. ``extras`` are terms
    that every member of ``team`` holds for the whole.
    """

    nodes: list[Node]
    controls: list[Variable]
    objective: tuple[Variable, float]
    sign: float
    extras: list[Variable]
    quantities: list[Variable]
    team: Team


class GraphProblem(Problem):
    """The sweeps over a ``graph``. ``listener`` hears of evaluations."""

    def __init__(self, graph: Graph) -> None:
        nodes, controls, objective, sign, extras, quantities, team = self.graph = graph
        self.nodes, self.controls, self.quantities, self.team = nodes, controls, quantities, team
        self.objective, self.sign, self.extras = objective, sign, extras
        self.ranks = controls[0].ranks
        self.listener: Any = None
        #: The user's objective, of which ``objective`` may be only the smooth part.
        self.whole = objective
        self._schedule, self._batched = Schedule(self.ranks, nodes), in_batches(nodes)
        self._floats = [control for control in controls if control.is_float]
        self._state = State()
        self._felt: dict[bool, list[Node]] = {}

    def begin(self, x: Array) -> State:
        return StoredState(self.storage, zip(self.controls, split(self.controls, x), strict=True))

    def own_objective(self, state: State, whole: bool = False) -> float:
        variable, factor = self.whole if whole else self.objective
        return factor * shared(self.ranks, state[variable])

    def values(self, x: Array, state: State) -> Values:
        extra = self.team.over_controls(sum(shared(self.ranks, state[v]) for v in self.extras))
        self.team.require_alike(self.own_objective(state, whole=True))
        f = self.sign * self.team.objective(self.own_objective(state)) + extra
        return Values(
            x, f, np.concatenate([np.empty(0), *(state[v] for v in self.quantities)]), state
        )

    @PETSc.Log.EventDecorator("ipprox state")
    def sweep(self, state: State, scripted: bool = False) -> None:
        """Fill ``state``, which has the controls; if ``scripted``, in the way of the script."""

        def run() -> None:
            share(self.ranks, [state[control] for control in self._floats])
            self._schedule.run(state, scripted)

        with self._new_solvers() if scripted else nullcontext():
            self.team.agreed(run)

    @contextmanager
    def _new_solvers(self) -> Iterator[None]:
        """Solvers for one run of the script: one that has run may keep a Jacobian or a step."""
        solves = [node.scripted for node in opened(self.nodes) if node.scripted]
        for solve in solves:
            solve.close()
        try:
            yield
        finally:
            for solve in solves:
                solve.close()

    def quietly(self, x: Array, scripted: bool = False) -> Values:
        """As ``evaluate``, unheard by the listener."""
        self.sweep(state := self.begin(x), scripted)
        return self.values(x, state)

    def evaluate(self, x: Array) -> Values:
        state = self.begin(x)
        if self.listener:
            self.listener.before_evaluation(state)
        self.sweep(state)
        if self.listener:
            self.listener.after_evaluation(state, self.own_objective(state, whole=True))
        return self.values(x, state)

    def _linearise(self) -> None:
        for node in self._batched:
            node.linearise(self._state)

    def _seeds(self, multiplier: Array) -> Sweep:
        bars: Sweep = {}
        pieces = split(self.quantities, multiplier)
        # One reduction shows which fields have a multiplier, and gives all ranks those of floats.
        pairs = list(zip(self.quantities, pieces, strict=True))
        totals = self.ranks.add([p.sum() if v.is_float else np.count_nonzero(p) for v, p in pairs])
        for (variable, piece), total in zip(pairs, totals.tolist(), strict=True):
            if variable.active and total:
                accumulate(bars, variable, Sum(self.ranks, total) if variable.is_float else piece)
        return bars

    def _reverse(self, bars: Sweep, step: Callable[[Node], None]) -> Array:
        def run() -> None:
            self._linearise()
            for node in self.storage.paced(reversed(self._batched)):
                step(node)
                for variable in node.outputs:
                    bars.pop(variable, None)
            settle(self.ranks, bars.values())

        self.team.agreed(run)
        return join(self.controls, bars)

    @PETSc.Log.EventDecorator("ipprox adjoint")
    def gradient(self, at: Values, weight: float, multiplier: Array) -> Array:
        self._state, self._felt, bars = at.memento, {}, self._seeds(multiplier)
        own = self.own_objective(self._state)
        variable, factor = self.objective
        self._weight = weight * self.sign * factor
        accumulate(bars, variable, Sum(self.ranks, self._weight * self.team.weight(own)))
        for extra in self.extras:
            accumulate(bars, extra, Sum(self.ranks, weight * self.team.share))
        reverse = partial(self._reverse, bars, lambda node: node.adjoint(bars, True))
        whole = self.own_objective(self._state, whole=True)
        return self.team.derivative(
            self.listener.derivative(self._state, whole, reverse) if self.listener else reverse()
        )

    @PETSc.Log.EventDecorator("ipprox adjoint")
    def pullback(self, multiplier: Array) -> Array:
        bars = self._seeds(multiplier)
        return self.team.derivative(self._reverse(bars, lambda node: node.adjoint(bars, False)))

    def _behind(self, for_hessian: bool) -> list[Node]:
        """The nodes whose tangents reach the quantities, or else a second derivative."""
        if for_hessian not in self._felt:
            wanted, felt = set(self.quantities), []
            if for_hessian and not self.team.additive:
                wanted.add(self.objective[0])
            for node in reversed(self.nodes):
                known = not for_hessian or isinstance(node, MatrixNode) and node.keeps
                if for_hessian and isinstance(node, MatrixNode) and known:
                    wanted.update(v for curve in node.curves for v in curve[:2])
                if node.is_felt(not known or not wanted.isdisjoint(node.outputs)):
                    wanted.update(node.inputs)
                    felt.append(node)
            self._felt[for_hessian] = in_batches(felt[::-1])
        return self._felt[for_hessian]

    def _tangents(self, dx: Array, for_hessian: bool = False) -> Sweep:
        dots: Sweep = self.begin(dx)

        def run() -> None:
            self._linearise()
            dots.update({v: Sum.of(self.ranks, dots[v]) for v in self._floats})
            settle(self.ranks, dots.values())
            for node in self.storage.paced(self._behind(for_hessian)):
                node.tangent(dots)
            settle(self.ranks, dots.values())

        self.team.agreed(run)
        return dots

    @PETSc.Log.EventDecorator("ipprox tangent")
    def tangent(self, dx: Array) -> Array:
        return join(self.quantities, self._tangents(dx))

    @PETSc.Log.EventDecorator("ipprox Hessian action")
    def hessian(self, dx: Array, sigma: BlockDiagonal) -> tuple[Array, Array]:
        dots = self._tangents(dx, for_hessian=True)
        dc = join(self.quantities, dots)
        bars = self._seeds(sigma * dc)
        if not self.team.additive:
            (variable, factor), own = self.objective, self.own_objective(self._state)
            change = factor * float(Sum.of(self.ranks, dots.get(variable, Sum(self.ranks))))
            bend = self._weight * self.team.weight_change(own, change)
            accumulate(bars, variable, Sum(self.ranks, bend))
        return self.team.derivative(self._reverse(bars, lambda node: node.second(dots, bars))), dc

    def close(self) -> None:
        for node in self.nodes:
            node.close()
        self.storage.close()
        self.listener = None
