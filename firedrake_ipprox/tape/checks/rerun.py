"""Making sure that the script, run again at a result, gets the states that we got."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...core.constraints.barrier import Barrier
from ...core.problem.protocol import EvaluationError, Values
from ..graph.memory import opened
from ..graph.problem import GraphProblem
from ..nodes.solve import Manner, SolveNode

#: States that differ by more than this, at our own accuracy, lie on different branches.
_BRANCH = 1e-5
#: A solver with a larger tolerance than this may leave errors that are worth a note.
LOOSE = 1e-6


class Rerun:
    """Our solves start from the last state and run to round-off. The script's do neither."""

    def __init__(self, problem: GraphProblem, manner: Manner, barrier: Barrier) -> None:
        self.problem, self.manner, self.barrier = problem, manner, barrier
        self.solves = [node for node in opened(problem.nodes) if isinstance(node, SolveNode)]
        self.everyone = problem.team.everyone

    def _as_scripted(self, at: Values, polished: bool) -> Values:
        state, guesses = self.problem.begin(at.x), [node.guess for node in self.solves]
        try:
            with self.manner.as_scripted(polished):
                self.problem.forward(state, self.problem.nodes)
        finally:
            for node, guess in zip(self.solves, guesses, strict=True):
                node.guess = guess
        return self.problem.values(at.x, state)

    def _is_sure(self, node: SolveNode, at: Values) -> bool:
        try:
            inside_segment = node.output not in at.memento or not node.keeps
            return (
                node.equation.linear or not inside_segment and node.is_found_from_start(at.memento)
            )
        except EvaluationError:
            return False

    def reaches(self, at: Values, warn: Callable[[str], None]) -> bool:
        """Whether the script's solves find the states at ``at`` from their own guesses.

        If they find others, all solves start from those guesses from now on.
        """
        sure = self.manner.cold or all(self._is_sure(node, at) for node in self.solves)
        if not self.everyone.any(not sure):
            return True
        try:
            theirs = self._as_scripted(at, polished=True).memento
        except EvaluationError as error:
            warn(
                "At the result, the script's own solver does not converge from its initial guess "
                f"({error}). The result solves the equations. To run the script there, give it a "
                "nearer guess, a line search or more steps."
            )
            return True
        fields = [v for node in self.problem.nodes for v in node.outputs if v.space is not None]
        tolerance = _BRANCH if self.manner.polished else max(_BRANCH, 100 * self._tolerance())
        sizes = [v.norms(theirs[v] - at.memento[v], at.memento[v]).sum(axis=1) for v in fields]
        if not self.everyone.any([error > tolerance * size + 1e-14 for error, size in sizes]):
            return True
        self.manner.scripted = self.manner.cold = True
        return False

    def _tolerance(self) -> float:
        settings = {node.equation.setting for node in self.solves}
        return self.everyone.max([setting.tolerance for setting in settings], 0.0)

    def solver_errors(self, at: Values) -> list[str]:
        """A note on what the script's own solver tolerances do to the result, if that shows."""
        if self._tolerance() <= LOOSE:
            return []
        try:
            theirs = self._as_scripted(at, polished=False)
        except EvaluationError:
            return []
        error = abs(theirs.f - at.f) / (abs(at.f) or 1.0)
        excess = self.everyone.max(-self.barrier.slack(theirs.c), 0.0)
        if max(error, excess / (self.everyone.max(np.abs(at.c), 0.0) or 1.0)) <= LOOSE:
            return []
        return [
            "The result is that of exact solves. With the script's own solver tolerances, the "
            f"functional is off by {100 * error:.2g}% there, and bounds are exceeded by up to "
            f"{excess:.2g}. Tighten snes_rtol and ksp_rtol to reproduce the result."
        ]
