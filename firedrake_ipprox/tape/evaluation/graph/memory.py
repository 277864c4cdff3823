"""Holding a long model within a memory budget, on disk or by doing some work again."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from itertools import accumulate, chain, compress, groupby
from typing import Any

from firedrake_ipprox.core.problem.storage import Storage

from .disk import DiskStorage
from .node import MatrixNode, Node, State, Sweep
from .variables import Variable

#: Bytes for each entry of a variable: a few states, a tangent, and adjoints of both orders.
_ENTRY_BYTES = 64
#: Bytes for each entry of a field that a number is computed from: a few derivatives.
_SLOPE_BYTES = 24
#: Where values can go to disk, operators may take this part of the budget, as they cannot.
_OPERATORS = 0.75
#: Beside segments, the most used nodes may take this part for values, and as much for operators.
_RESIDENT = 0.25
#: A model with no more sets of operators than this is no loop, and keeps them all.
_FEW = 8


class Segment(Node):
    """Consecutive nodes whose values, apart from ``outputs``, each sweep computes again."""

    def __init__(self, nodes: list[Node], wanted: set[Variable]) -> None:
        self.nodes = nodes
        made = dict.fromkeys(v for node in nodes for v in node.outputs)
        self.inputs = [v for node in nodes for v in node.reads if v not in made]
        self.outputs = [v for v in made if v in wanted]
        self._own = [v for v in made if v not in wanted]
        self._state, self._seeds = State(), Sweep()

    def _run(self, state: State, scripted: bool = False) -> State:
        inner = State({v: state[v] for v in self.inputs if v in state})
        for node in self.nodes:
            (node.rerun if scripted else node.forward)(inner)
        return inner

    def _open(self) -> None:
        inner = self._run(self._state)
        for node in self.nodes:
            node.linearise(inner)

    def _shut(self, *sweeps: Sweep) -> None:
        for node in self.nodes:
            node.release()
        for variable in self._own:
            for sweep in sweeps:
                sweep.pop(variable, None)

    def forward(self, state: State) -> None:
        inner = self._run(state)
        state.update({v: inner[v] for v in self.outputs})

    def rerun(self, state: State) -> None:
        inner = self._run(state, scripted=True)
        state.update({v: inner[v] for v in self.outputs})

    def linearise(self, state: State) -> None:
        self._state = state

    def tangent(self, dots: Sweep) -> None:
        self._open()
        for node in self.nodes:
            node.tangent(dots)
        self._shut(dots)

    def adjoint(self, bars: Sweep, remember: bool) -> None:
        if remember:
            self._seeds = {v: bars[v] for v in self.outputs if v in bars}
        self._open()
        for node in reversed(self.nodes):
            node.adjoint(bars, False)
        self._shut(bars)

    def second(self, dots: Sweep, bars: Sweep) -> None:
        self._open()
        first = dict(self._seeds)
        for node in self.nodes:
            node.tangent(dots)
        for node in reversed(self.nodes):
            node.adjoint(first, True)
            node.second(dots, bars)
        self._shut(dots, bars)

    def close(self) -> None:
        for node in self.nodes:
            node.close()


def opened(nodes: list[Node]) -> list[Node]:
    """``nodes``, with those of each segment in its place."""
    return [
        each for node in nodes for each in (node.nodes if isinstance(node, Segment) else [node])
    ]


def value_bytes(nodes: list[Node]) -> float:
    """What the sweeps hold for these nodes, on all ranks together."""
    made = (v for node in nodes for v in node.outputs)
    summed = (v for node in nodes if node.outputs[0].scalar for v in node.inputs if v.active)
    return _ENTRY_BYTES * sum(_entries(made)) + _SLOPE_BYTES * sum(_entries(summed))


def _entries(variables: Iterable[Variable]) -> list[int]:
    return [v.space.dim() for v in variables if v.space is not None]


def within_budget(
    nodes: list[Node],
    wanted: set[Variable],
    budget: float,
    storage: Storage,
    groups: Sequence[list[Node]] = (),
) -> list[Node]:
    """Let nodes keep their operators while they fit in each rank's ``budget``.

    Values that do not fit go to ``storage`` if that has a disk, and are else computed again.
    ``wanted`` are the outputs that others read. ``groups`` have the nodes, the most used first.
    """
    if not nodes:
        return nodes
    count, ranked = nodes[0].outputs[0].ranks.size, [*chain(*groups)] or nodes
    left = count * budget - value_bytes(nodes)
    # A block that pyadjoint runs holds Functions of its own, which only a segment lets go of.
    if isinstance(storage, DiskStorage) and all(isinstance(node, MatrixNode) for node in nodes):
        taken = _grant_operators(ranked, max(left, _OPERATORS * count * budget))
        largest = max(_entries(v for node in nodes for v in node.outputs), default=0)
        storage.plan(taken / count, 8 * largest / count)
    elif left < 0 and len(nodes) > _FEW:
        room, sizes = _RESIDENT * count * budget, accumulate(map(value_bytes, groups))
        resident = [*chain(*compress(groups, (size <= room for size in sizes)))]
        _grant_operators(resident, room)
        return _segments(nodes, wanted, {*resident, *(n for n in nodes if n.is_measure)})
    else:
        _grant_operators(ranked, left)
    return nodes


def _segments(nodes: list[Node], wanted: set[Variable], resident: set[Node]) -> list[Node]:
    """With segments of equal length, memory grows as the square root of the number of nodes."""
    length, segments, wanted = math.isqrt(4 * len(nodes)), list[Node](), set(wanted)
    runs = [(apart, list(run)) for apart, run in groupby(nodes, resident.__contains__)]
    for apart, run in reversed(runs):
        for start in reversed(range(0, len(run), length)):
            piece = run[start : start + length]
            for node in reversed(piece) if apart else [Segment(piece, wanted)]:
                segments.append(node)
                wanted.update(node.reads)
    return segments[::-1]


def _grant_operators(nodes: list[Node], room: float) -> float:
    """Set which nodes keep their operators, and return the bytes of those."""
    granted, taken = set[Any](), 0.0
    for node in nodes:
        node.keeps = True
        new = {name: size for name, size in node.footprint().items() if name not in granted}
        if taken + sum(new.values()) <= room or len(granted) < _FEW or not new:
            granted.update(new)
            taken += sum(new.values())
        else:
            node.keeps = False
    return taken
