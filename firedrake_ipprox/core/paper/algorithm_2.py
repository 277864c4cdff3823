r"""Azmi and De Marchi's Algorithm 2, an interior-point method.

With a barrier :math:`B`, the subproblem at :math:`\nu` is to minimise
:math:`F(u) + R(u) + \nu B(H(u))`.

1. For :math:`k = 1, 2, \dots`
2. find a strictly feasible :math:`\varepsilon_k`-stationary point :math:`u_k` of the
   subproblem at :math:`\nu_k`, starting from :math:`u_{k-1}`;
3. set :math:`\mu_k = \nu_k \nabla B(H(u_k))`;
4. if :math:`(u_k, \mu_k)` is an :math:`\varepsilon`-KKT point,
5. return :math:`u_k`;
6. set :math:`\varepsilon_{k+1} = \max(\varepsilon, \theta_\varepsilon \varepsilon_k)` and
   :math:`\nu_{k+1} = \theta_\nu \nu_k`.

``_as_printed`` is just that. ``_guarded`` makes the test of line 4 at every inner iterate,
leaves a subproblem that has stalled, and chooses the :math:`\varepsilon_k` if none is given.
"""

from collections.abc import Iterator
from dataclasses import replace

from ..options import Options
from ..problem.iterate import Iterate, Method, Stalled
from ..problem.oracle import Point
from ..problem.scaling import Accuracy
from .algorithm_1 import ProximalGradient

#: The default of theta_nu.
_THETA = 0.5
#: So many steps without progress, or half of all so far, end a subproblem.
_PATIENCE = 2_000
#: So many subproblems may stall before a smaller nu is given up on.
_MAX_STALLS = 3


class InteriorProximal(Method):
    """Algorithm 2 from ``start`` and ``nu``, with Algorithm 1 for its subproblems."""

    maxiter = 500_000

    def __init__(self, start: Point, nu: float, accuracy: Accuracy, options: Options) -> None:
        self.oracle, self.accuracy, self.options, self.nu = accuracy.oracle, accuracy, options, nu
        self.inner = ProximalGradient(start, nu, accuracy, options)
        self.epsilon = options.epsilon_initial or options.nu_initial
        self.theta_nu = options.nu_decrease or _THETA
        self.theta_epsilon = options.epsilon_decrease or self.theta_nu

    def iterates(self) -> Iterator[Iterate]:
        return self._guarded() if self.options.safeguards else self._as_printed()

    def go_on_from(self, point: Point) -> None:
        self.inner.point = point
        self.inner.progress.reset()

    def _as_printed(self) -> Iterator[Iterate]:
        nu, epsilon = self.nu, self.epsilon or self._deserved(self.nu)
        while True:  # line 1
            self.nu, self.epsilon = nu, epsilon
            for iterate in self.inner.solve(nu, epsilon):  # line 2; its multiplier is line 3
                # Lines 4 and 5: the run stops at a certified iterate that meets the tolerance.
                yield replace(iterate, certified=iterate.stationarity <= epsilon)
            tolerance = self.accuracy.at(self.inner.point).stationarity
            nu, epsilon = self.theta_nu * nu, max(tolerance, self.theta_epsilon * epsilon)  # line 6

    def _guarded(self) -> Iterator[Iterate]:
        nu, epsilon, progress, stalls = self.nu, self.epsilon, self.inner.progress, 0
        while True:
            self.nu, self.epsilon = nu, self.epsilon and epsilon
            goal = self.accuracy.at(self.inner.point)
            wanted = (epsilon or self._deserved(nu)) if self.oracle.barrier.mass else 0.0
            try:
                for iterate in self.inner.solve(nu, max(wanted, goal.stationarity)):
                    yield iterate
                    progress.watch(iterate, max(_PATIENCE, self.inner.steps // 2))
                stalls = 0
            except Stalled as stall:
                stalls += 1
                if self._gap(nu) <= goal.complementarity or stalls > _MAX_STALLS:
                    raise
                self.oracle.log(f"Leaving the subproblem at nu = {nu:.1e}, as {stall}.")
            last = self._gap(nu) <= self.accuracy.at(self.inner.point).complementarity
            if stalls or self.options.nu_decrease and not last:  # a slow schedule is no stall
                progress.reset()
            if last and not self.epsilon:
                epsilon = goal.stationarity  # nu has done its part, and stays
            else:
                nu, epsilon = self.theta_nu * nu, epsilon and self.theta_epsilon * epsilon

    def _gap(self, nu: float) -> float:
        barrier, slack = self.oracle.barrier, self.inner.point.slack
        return barrier.pair(barrier.density(slack, nu), slack)

    def _deserved(self, nu: float) -> float:
        """The stationarity that is as good as the complementarity at ``nu``."""
        return self._gap(nu) / self.accuracy.length(self.inner.point)
