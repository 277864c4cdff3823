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
#: So many times, it may fall from a new height.
_MAX_RISES = 30


class Safeguards:
    """Ends a subproblem in which neither the residuals nor the objective improve."""

    def __init__(self, solver: InnerSolver) -> None:
        self.solver, self._stalls = solver, 0
        self._latest, self._rises = math.inf, 0
        self._reset()

    def _reset(self) -> None:
        self._best, self._idle = [math.inf] * 4, 0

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
            last = solver.current.complementarity <= goal.complementarity
            if not solver.retreat() and (last or self._stalls > _MAX_STALLS):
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
        violation = max(iterate.violation, 1.0)
        now = [iterate.stationarity, iterate.complementarity, violation, objective]
        needed = [*(_IMPROVEMENT * each for each in best[:3]), best[3] - gain]
        self._idle += 1
        if objective > self._latest + gain:  # a barrier or an equality has lifted it
            best[3] = max(best[3], objective) if self._rises < _MAX_RISES else best[3]
            self._rises += 1
        self._latest = objective
        for k in range(len(now)):
            if now[k] < needed[k]:
                best[k], self._idle = now[k], 0
        if iterate.violation > 1 and solver.oracle.equalities.exhausted:
            raise Stalled("the equalities' residual does not fall")
        if self._idle > solver.patience:
            raise Stalled(f"{solver.patience} steps in a row brought no progress")
