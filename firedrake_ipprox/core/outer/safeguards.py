"""What the outer loop does when a subproblem cannot be solved. None of it is in the paper."""

from __future__ import annotations

import math
from collections.abc import Iterator

from ..inner.base import InnerSolver, Iterate, Stalled
from .schedule import is_last

#: So many subproblems in a row may stall before a smaller nu is given up on.
_MAX_STALLS = 3
#: A residual has improved if it is below this part of its best value.
_IMPROVEMENT = 0.9
#: The objective has if it fell by this part of its own tolerance.
_GAIN = 1e-2


class Safeguards:
    """Ends a subproblem in which neither the residuals nor the objective improve."""

    def __init__(self, solver: InnerSolver) -> None:
        self.solver, self._stalls = solver, 0
        self._reset()

    def _reset(self) -> None:
        self._best, self._idle = [math.inf] * 3, 0

    def solve(self, nu: float, epsilon: float) -> Iterator[Iterate]:
        """The solver's iterates. A stall is raised unless a smaller ``nu`` may still help."""
        solver = self.solver
        goal = solver.accuracy.at(solver.current.point)
        try:
            for iterate in solver.solve(nu, epsilon):
                yield iterate
                self._watch(iterate)
            self._stalls = 0
        except Stalled:
            self._stalls += 1
            if self._stalls > _MAX_STALLS or solver.current.complementarity <= goal.complementarity:
                raise
            solver.relinearise()
            self._reset()
        # A slow schedule of the user's is no stall.
        solved = solver.current.stationarity <= epsilon
        if solved and solver.options.nu_decrease and not is_last(solver):
            self._reset()

    def _watch(self, iterate: Iterate) -> None:
        solver, objective, best = self.solver, iterate.point.objective, self._best
        goal = solver.accuracy.relative(iterate.point)
        gain = max(solver.round_off(objective), _GAIN * goal.complementarity)
        now = [iterate.stationarity, iterate.complementarity, objective]
        needed = [_IMPROVEMENT * best[0], _IMPROVEMENT * best[1], best[2] - gain]
        self._idle += 1
        for k in range(3):
            if now[k] < needed[k]:
                best[k], self._idle = now[k], 0
        if self._idle > solver.patience:
            raise Stalled(f"{solver.patience} steps in a row brought no progress")
