"""Small linear equations that differ only in their data, solved a batch at a time.

For a sample with a thousand unknowns, the calls around a factorisation or a back-solve cost as
much as the work itself. The samples of a batch share those calls.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import cycle
from typing import Any

import numpy as np

from firedrake_ipprox.core.problem.ranks import Array

from ..graph.node import Node, State, Sweep
from ..graph.sums import as_array
from ..solvers.blocks import BlockSolver
from .solve import SolveNode, checked_step

#: The unknowns of a batch. More would gain little, and a subsample pays for a whole batch.
_ROWS = 20_000


def form_batches(nodes: Iterable[Node]) -> None:
    """Put those that allow it in batches, with neighbours in ``nodes`` together.

    Equations with the same active inputs cannot depend on each other. Those that share a matrix
    stay out, as they share its factors.
    """
    solves = (node for node in nodes if isinstance(node, SolveNode) and node.keeps)
    places = {node: node.equation.place(node.names(node.variables)) for node in solves}
    users, alike = Counter(places.values()), defaultdict[Any, list[SolveNode]](list)
    for node, place in places.items():
        if users[place] == 1 and _is_plain(node):
            alike[node.equation, *(v for v in node.inputs if v.constant is None)].append(node)
    for (equation, *_), group in alike.items():
        size = max(_ROWS // equation.rows, 1)
        for start in range(0, len(group), size):
            if len(members := group[start : start + size]) > 1:
                Batch(members)


def _is_plain(node: SolveNode) -> bool:
    """Whether it is one of many solves on one rank that are a factorisation and nothing more."""
    equation, output = node.equation, node.output
    direct = equation.is_direct and node.manner.polished
    unwatched = not (node.scripted and node.scripted.callbacks)
    field = output.active and not output.scalar and output.ranks.size == 1
    return direct and unwatched and field and equation.slots.is_in_loop


class Batch:
    """Holds the factors of ``nodes``, until one of them is asked for a solver of its own."""

    def __init__(self, nodes: list[SolveNode]) -> None:
        equation = nodes[0].equation
        self.solver = BlockSolver(equation.pivot, equation.setting.setup, len(nodes))
        self.numbers = {node: k for k, node in enumerate(nodes)}
        for node in nodes:
            node.batch = self

    @property
    def is_lean(self) -> bool:
        return self.solver.is_lean

    def joined(self, nodes: list[Any]) -> Node:
        return _Joined(self, nodes)

    def dissolve(self) -> None:
        self.solver.close()
        for node in self.numbers:
            node.batch = None


class _Joined(Node):
    """Those ``nodes`` of a ``batch`` that a sweep goes through. Arrays have a row for each."""

    def __init__(self, batch: Batch, nodes: list[SolveNode]) -> None:
        self.nodes = nodes = sorted(nodes, key=batch.numbers.__getitem__)
        self.solver, self.equation = batch.solver, nodes[0].equation
        self.outputs = [node.output for node in nodes]
        self._numbers = [batch.numbers[node] for node in nodes]
        #: The state that the solver was last made ready for, and the blocks that it then had.
        self._at: tuple[Any, Any] = None, None
        #: Whether all nodes have the same derivatives by the inputs there.
        self._alike = False

    @property
    def _apart(self) -> bool:
        return self.nodes[0].batch is None

    def _prepare(self, arrays: Iterable[Sequence[Array]]) -> None:
        self.solver.prepare_blocks(dict(zip(self._numbers, arrays, strict=True)))

    def _stacked(self, rows: Sequence[Any]) -> Array:
        """A vector for the solver, zero for the rest of the batch. One row may stand for all."""
        whole = np.zeros((self.solver.count, self.equation.rows))
        for k, row in zip(self._numbers, cycle(rows)):
            whole[k] = row
        return whole.ravel()

    def _rows(self, whole: Array) -> Array:
        rows = whole.reshape(self.solver.count, -1)
        return rows if len(self.nodes) == len(rows) else rows[self._numbers]

    def _norms(self, whole: Array) -> Array:
        rows = whole.reshape(self.solver.count, -1)
        return np.sqrt(np.einsum("ij,ij->i", rows, rows))

    def forward(self, state: State) -> None:
        if self._apart:
            for node in self.nodes:
                node.forward(state)
            return
        pairs = [(node, state[node.boundary]) for node in self.nodes]
        self._prepare(node.arrays_at(state, lifted) for node, lifted in pairs)
        load = self._stacked([node.residual(state, lifted) for node, lifted in pairs])
        free = np.tile(self.equation.free, self.solver.count)
        steps = checked_step(self.solver, load, free, lambda *each: [*map(self._norms, each)])
        for (node, lifted), step in zip(pairs, self._rows(steps), strict=True):
            state[node.output] = lifted - step

    def linearise(self, state: State) -> None:
        for node in self.nodes:
            node.linearise(state)

    def _get_ready(self) -> None:
        state = self.nodes[0].state
        if self._at[0] is not state or self._at[1] is not self.solver.blocks:
            self._prepare(arrays := [node.arrays for node in self.nodes])
            jacobians = [jacobian for _, jacobian in self.nodes[0].sources()]
            self._alike = all(j.agrees(arrays[0], each) for j in jacobians for each in arrays)
            self._at = state, self.solver.blocks

    def _invert(self, rows: Any, transpose: bool) -> Array:
        return self._rows(self.solver.solve(self._stacked(rows), transpose))

    def tangent(self, dots: Sweep) -> None:
        if self._apart:
            for node in self.nodes:
                node.tangent(dots)
            return
        self._get_ready()
        loads = [node.gathered(dots) for node in (self.nodes[:1] if self._alike else self.nodes)]
        if loads[0] is not None:
            for output, row in zip(self.outputs, self._invert(loads, False), strict=True):
                dots[output] = row

    def adjoint(self, bars: Sweep, remember: bool) -> None:
        if self._apart or bars.keys().isdisjoint(self.outputs):
            for node in self.nodes:
                node.adjoint(bars, remember)
            return
        self._get_ready()
        zero = np.zeros(self.equation.rows)
        multipliers = self._invert([as_array(bars.get(v, zero)) for v in self.outputs], True)
        if self._alike:
            self.nodes[0].spread(bars, multipliers.sum(axis=0))
        for node, multiplier in zip(self.nodes, multipliers, strict=True):
            reached = node.output in bars
            if reached and not self._alike:
                node.spread(bars, multiplier)
            if remember:
                node.remember(multiplier if reached else None)

    def second(self, dots: Sweep, bars: Sweep) -> None:
        for node in self.nodes if self.equation.hessians else ():
            node.bend(dots, bars)
        self.adjoint(bars, False)
