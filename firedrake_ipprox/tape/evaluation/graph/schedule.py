"""The order of a sweep, in which batches run, and the integrals of a loop are added, at once."""

from __future__ import annotations

from collections.abc import Sequence

from firedrake_ipprox.core.problem.ranks import Ranks

from .node import Batched, MatrixNode, Node, State
from .sums import settle
from .variables import Variable


def in_batches(nodes: Sequence[Node]) -> list[Node]:
    """``nodes``, with those of each batch joined in the place of the first."""
    groups: dict[Batched | Node, list[Node]] = {}
    for node in nodes:
        groups.setdefault(node.batch or node, []).append(node)
    return [key if isinstance(key, Node) else key.joined(group) for key, group in groups.items()]


class Schedule:
    """Puts off the ``nodes`` of floats that no field depends on, such as an objective's terms."""

    def __init__(self, ranks: Ranks, nodes: Sequence[Node]) -> None:
        self.ranks, self._early, self._late = ranks, list[Node](), list[Node]()
        needed = set[Variable]()
        for node in reversed(nodes):
            plain = isinstance(node, MatrixNode) and node.output.is_float and not node.scripted
            if plain and not node.is_measure and needed.isdisjoint(node.outputs):
                self._late.append(node)
            else:
                self._early.append(node)
                needed.update(node.reads)
        self._early.reverse()
        self._late.reverse()
        self._batched = in_batches(self._early)
        later = {variable for node in self._late for variable in node.outputs}
        self._ready = [node for node in self._late if later.isdisjoint(node.inputs)]

    def run(self, state: State, scripted: bool) -> None:
        """Fill ``state``; if ``scripted``, in the way of the script."""
        paced = state.storage.paced
        for node in paced(self._early if scripted else self._batched):
            (node.rerun if scripted else node.forward)(state)
        settle(self.ranks, [each for node in paced(self._ready) for each in node.sums(state)])
        for node in paced(self._late):
            node.forward(state)
