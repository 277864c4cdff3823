"""The interior-point loop (Azmi and De Marchi's Algorithm 2), for any inner solver."""

from __future__ import annotations

import math
from collections.abc import Iterator

from .inner import InnerSolver, Iterate, Stalled

_MAX_STALLS = 3


class _Watchdog:
    """Notices when neither the residuals nor the objective have improved for long."""

    def __init__(self, solver: InnerSolver) -> None:
        self.solver = solver
        self.reset()

    def reset(self) -> None:
        self._best = [math.inf] * 3
        self._idle = 0

    def check(self, iterate: Iterate) -> None:
        solver, objective = self.solver, iterate.point.objective
        goal = solver.accuracy.relative(iterate.point)
        gain = max(solver.round_off(objective), 1e-2 * goal.complementarity)
        now = [iterate.stationarity, iterate.complementarity, objective]
        needed = [0.9 * self._best[0], 0.9 * self._best[1], self._best[2] - gain]
        self._idle += 1
        for k in range(3):
            if now[k] < needed[k]:
                self._best[k], self._idle = now[k], 0
        if self._idle > solver.patience:
            raise Stalled(f"{solver.patience} steps in a row brought no progress")


def interior_point(solver: InnerSolver) -> Iterator[tuple[int, Iterate]]:
    """Yield every iterate with its outer iteration's number, for as long as asked.

    ``nu`` falls by ``nu_decrease`` unless the solver chooses it. With ``nu_initial``
    given, the subproblem tolerance is the paper's ``max(tol, nu)``; otherwise it
    is the complementarity over the size of a control.
    """
    options, accuracy = solver.options, solver.accuracy
    constrained = bool(solver.oracle.barrier.mass)
    nu_decrease = options.nu_decrease or solver.nu_decrease
    nu = solver.current.nu
    epsilon = options.epsilon_initial or options.nu_initial
    watchdog, stalls, outer = _Watchdog(solver), 0, 0
    while True:
        outer += 1
        if outer > 1 or options.nu_initial is None:
            nu = solver.choose_nu() or nu
        current = solver.current
        goal = accuracy.at(current.point)
        expected = current.complementarity * nu / current.nu if constrained else 0.0
        inner = (epsilon or expected / accuracy.length(current.point)) if constrained else 0.0
        try:
            for iterate in solver.solve(nu, max(inner, goal.stationarity)):
                yield outer, iterate
                watchdog.check(iterate)
            stalls = 0
        except Stalled:
            # A smaller nu may still bring the complementarity down.
            stalls += 1
            if stalls > _MAX_STALLS or solver.current.complementarity <= goal.complementarity:
                raise
            solver.relinearise()
            watchdog.reset()
        if solver.current.complementarity > accuracy.at(solver.current.point).complementarity:
            nu *= nu_decrease
            if solver.current.stationarity <= inner and options.nu_decrease:
                watchdog.reset()
        elif epsilon:
            nu *= nu_decrease
        else:
            epsilon = 1e-300
        if epsilon:
            epsilon *= options.epsilon_decrease or nu_decrease
