"""Running the taped solves at a result as the script would."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from firedrake_ipprox.core.problem.protocol import EvaluationError, Values
from firedrake_ipprox.core.problem.ranks import Array

from ...evaluation.graph.memory import opened
from ...evaluation.graph.node import State
from ...evaluation.graph.problem import GraphProblem
from ...evaluation.nodes.solve import Manner, SolveNode
from ..readers.scripted import ScriptedSolve

#: States that differ by more than this, at our own accuracy, lie on different branches.
_BRANCH = 1e-5
#: A solve is blamed if it is off by this part of what the worst one is.
_BLAMED = 0.1


class Rerun:
    """Our solves start from the last state and run to round-off. The script's do neither."""

    def __init__(self, problem: GraphProblem, manner: Manner) -> None:
        self.problem, self.manner, self.everyone = problem, manner, problem.team.everyone
        self._nodes = opened(problem.nodes)
        self.solves = [n.scripted for n in self._nodes if isinstance(n.scripted, ScriptedSolve)]

    def values(self, at: Values) -> Values:
        """Those of the script's solvers at the same control, for one forward run."""
        if not self.everyone.any(bool(self.solves)):
            return at
        return self.problem.quietly(at.x, scripted=True)

    def _errors(self, ours: State, theirs: State) -> Iterator[tuple[float, ScriptedSolve]]:
        for solve in self.problem.storage.paced(self.solves):
            if (output := solve.output) in ours and output in theirs:
                norms = output.norms(theirs[output] - ours[output], ours[output], theirs[output])
                error, *sizes = norms.sum(axis=1)
                yield float(np.nan_to_num(error / (max(sizes) or 1.0), nan=1.0)), solve

    def cause(self, ours: Values, theirs: Values) -> str:
        """Why the first solve that is far off is, and the remedy."""
        errors = list(self._errors(ours.memento, theirs.memento))
        worst = max((error for error, _ in errors), default=0.0)
        blamed = [solve for error, solve in errors if error >= _BLAMED * worst] or self.solves
        return max(self.everyone.comm.allgather((worst, blamed[0].fault() if blamed else "")))[1]

    def follows_other_branch(self, ours: Values) -> bool:
        """Whether exact solves from the script's guesses find other states. If so, all now do."""
        manner, solves = self.manner, (n for n in self._nodes if isinstance(n, SolveNode))
        if manner.cold or not self.everyone.any([not node.equation.linear for node in solves]):
            return False
        try:
            exact = ours.memento if manner.polished else self._exactly(ours).memento
            with manner.set_to(Manner(scripted=True, cold=True)):
                theirs = self.problem.quietly(ours.x).memento
        except EvaluationError:
            return False
        fields = [v for node in self.problem.nodes for v in node.outputs if v.space is not None]
        paced = self.problem.storage.paced(fields)
        sizes = [v.norms(theirs[v] - exact[v], exact[v]).sum(axis=1) for v in paced]
        if other := self.everyone.any([error > _BRANCH * size + 1e-14 for error, size in sizes]):
            manner.scripted = manner.cold = True
        return other

    def _exactly(self, at: Values) -> Values:
        with self.manner.set_to(Manner()):
            return self.problem.quietly(at.x)

    def exact_gradient(self, at: Values, multiplier: Array) -> Array:
        """The Lagrangian's derivative with all solves at our own accuracy."""
        with self.manner.set_to(Manner()):
            return self.problem.gradient(self._exactly(at), 1.0, multiplier)
