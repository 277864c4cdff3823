"""When to stop asking for more digits of an objective that has vanished."""

from __future__ import annotations

from ..inner.base import InnerSolver, Iterate

#: Once it has vanished, the run may spend this part of its sweeps again, or so many.
_OVERTIME, _LEAST_OVERTIME = 0.25, 100


class Overtime:
    """Lets the solver settle for zero if further digits come slowly."""

    def __init__(self, solver: InnerSolver) -> None:
        self.solver, self._deadline = solver, 0.0
        self._before = self._sweeps()

    def _sweeps(self) -> int:
        return self.solver.oracle.counts["adjoint"] + self.solver.oracle.counts["hessian"]

    def watch(self, iterate: Iterate) -> None:
        accuracy, sweeps = self.solver.accuracy, self._sweeps()
        last_step, self._before = sweeps - self._before, sweeps
        if accuracy.tol or not accuracy.has_vanished(iterate.point):
            return
        self._deadline = self._deadline or sweeps + max(_OVERTIME * sweeps, _LEAST_OVERTIME)
        if sweeps >= self._deadline or last_step > _LEAST_OVERTIME:
            accuracy.settle_for_zero(iterate.point)
            self.solver.relinearise()
            self._deadline = 2 * sweeps
