r"""Azmi and De Marchi's Algorithm 1, a nonmonotone proximal-gradient method.

For :math:`F_\nu = F + \nu B(H)` and :math:`J_\nu = F_\nu + R`:

1. For :math:`j = 0, 1, \dots`
2. choose :math:`\alpha \in [\alpha_{\min}, \alpha_{\max}]`;
3. compute :math:`u^+ = \mathrm{prox}_{R / \alpha}(u_j - \nabla F_\nu(u_j) / \alpha)`;
4. if :math:`u^+` is not strictly feasible, or
   :math:`J_\nu(u^+) + \delta \alpha \|u^+ - u_j\|^2 > \max_{0 \le i \le m} J_\nu(u_{j-i})`,
5. set :math:`\alpha = \eta \alpha` and go to 3;
6. set :math:`u_{j+1} = u^+`;
7. if :math:`\|\nabla F_\nu(u_{j+1}) - \nabla F_\nu(u_j) - \alpha (u_{j+1} - u_j)\|
   \le \varepsilon`,
8. return :math:`u_{j+1}`.

Line 2 alternates between Barzilai and Borwein's quotients. The methods below ``solve``
hold that choice and the guards against round-off, which are not in the paper. Nor
are equalities: :math:`F_\nu` gains their augmented Lagrangian, whose multiplier is updated
whenever its pull outweighs the residual of line 7.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import numpy as np

from ..options import Options
from ..problem.oracle import Oracle, Point
from ..problem.protocol import EvaluationError
from ..problem.ranks import EPSILON, Array
from ..problem.scaling import Accuracy
from .base import InnerSolver, Iterate, Stalled

#: The paper's limits on alpha.
_ALPHA_MIN, _ALPHA_MAX = 1e-6, 1e6
#: The first barrier's curvature may exceed the objective's by this factor.
_BARRIER_STIFFNESS = 1e3
#: A step that backtracking has shortened by this factor may be lost in noise.
_SHORT = 1e3
#: One that it has shortened by this does not exist.
_HOPELESS = 1e30
#: The equalities' pull must be so many times the residual for their multiplier to be updated.
_PULL = 10


class ProximalGradient(InnerSolver):
    """Algorithm 1. ``sufficient_decrease`` is delta, and ``backtracking`` is eta."""

    method = "proxgrad"
    maxiter = 500_000
    patience = 2_000
    nu_decrease = 0.5
    max_null_steps = 8

    def __init__(self, oracle: Oracle, start: Iterate, accuracy: Accuracy, options: Options):
        super().__init__(oracle, start, accuracy, options)
        self._first_nu = start.nu
        self._alpha = accuracy.scales.curvature
        self._steps = 0

    def relinearise(self) -> None:
        """Nothing to recover: each subproblem starts with a new gradient."""

    def solve(self, nu: float, epsilon: float) -> Iterator[Iterate]:
        equalities = self.oracle.equalities
        while True:
            for iterate in self._algorithm_1(nu, epsilon):
                yield iterate
                c = iterate.point.values.c
                error = _PULL * iterate.stationarity * self.accuracy.length(iterate.point)
                if equalities and equalities.is_due(c, error):
                    equalities.recentre(c)
                    break
            else:
                if self.current.violation > 1:
                    equalities.recentre(self.current.point.values.c)
                return

    def _algorithm_1(self, nu: float, epsilon: float) -> Iterator[Iterate]:
        oracle, geometry, barrier = self.oracle, self.oracle.geometry, self.oracle.barrier
        u, self.null_steps = self.current.point, 0
        derivative = self._lagrangian(u, nu)
        gradient = geometry.primal(derivative)
        merits = deque([self._merit(u, nu)], self.options.nonmonotone_memory + 1)
        while True:  # line 1
            alpha = first = float(np.clip(self._alpha, *self._limits(nu)))  # line 2
            while True:
                trial = oracle.trial(oracle.penalty.prox(u.x - gradient / alpha, 1 / alpha))  # 3
                feasible = trial is not None and trial.feasible  # line 4
                if trial and feasible and self._decreases(u, trial, nu, max(merits), alpha, first):
                    new_derivative = self._derivative(trial, nu)
                    if new_derivative is not None:
                        break
                alpha = self._raised(alpha, first)  # line 5
            new_gradient = geometry.primal(new_derivative)
            step, change = trial.x - u.x, new_gradient - gradient
            self._alpha = self._barzilai_borwein(step, change, new_derivative - derivative, alpha)
            u, derivative, gradient = trial, new_derivative, new_gradient  # line 6
            merits.append(self._merit(u, nu))
            # A step lost in rounding must not pass for a vanishing residual.
            residual = geometry.norm(change - alpha * step) + alpha * EPSILON * geometry.norm(u.x)
            density = barrier.density(u.slack, nu)
            self.current = Iterate.at(oracle, u, density, nu, residual, step=1.0 / alpha)
            yield self.current
            if residual <= epsilon:  # line 7
                return  # line 8

    def _merit(self, point: Point, nu: float) -> float:
        coupled = self.oracle.equalities.value(point.values.c) if self.oracle.equalities else 0.0
        return point.objective + nu * self.oracle.barrier.value(point.slack) + coupled

    def _lagrangian(self, point: Point, nu: float) -> Array:
        self.oracle.equalities.follow(point.values.c)
        return self.oracle.lagrangian(point, self.oracle.barrier.density(point.slack, nu))

    def _decreases(
        self, u: Point, trial: Point, nu: float, reference: float, alpha: float, first: float
    ) -> bool:
        """The test of line 4, up to the round-off and the noise in the objective."""
        expected = alpha * self.oracle.geometry.norm(trial.x - u.x) ** 2
        rise = self._merit(trial, nu) - reference
        slack = self.round_off(u.values.f, u.objective, reference)
        if rise + self.options.sufficient_decrease * expected <= slack:
            self.note_null_step(expected <= slack and alpha > _SHORT * first)
            return True
        if expected <= slack:
            self.noise = max(self.noise, min(2 * rise, self.noise_limit()))
            self.note_null_step(True)
        return False

    def _derivative(self, point: Point, nu: float) -> Array | None:
        try:
            return self._lagrangian(point, nu)
        except EvaluationError as error:
            self.oracle.last_failure = str(error)
            return None

    def _raised(self, alpha: float, first: float) -> float:
        if not alpha * self.options.backtracking < _HOPELESS * first:
            raise Stalled("the line search found no acceptable step")
        return alpha * self.options.backtracking

    def _limits(self, nu: float) -> tuple[float, float]:
        """The paper's limits go with a schedule in absolute terms.

        Otherwise their unit is the curvature, and that of the barrier grows as 1 / nu.
        """
        options, low, high = self.options, 1.0, 1.0
        if options.nu_initial is None:
            curvature = self.accuracy.scales.curvature
            low = min(curvature, 1 / self.current.step) if self.current.step else curvature
            high = curvature * max(self._first_nu / nu if nu else 1.0, 1.0) * _BARRIER_STIFFNESS
        return options.alpha_min or _ALPHA_MIN * low, options.alpha_max or _ALPHA_MAX * high

    def _barzilai_borwein(self, step: Array, change: Array, dual: Array, alpha: float) -> float:
        geometry = self.oracle.geometry
        self._steps += 1
        # Each subproblem is harder than those before it.
        self.patience = max(self.patience, self._steps // 2)
        product = geometry.ranks.dot(step, dual)
        if product <= 0:
            return alpha / self.options.backtracking**2
        if self._steps % 2:
            return product / geometry.norm(step) ** 2
        # Entries that the prox held still say nothing about the curvature along the step.
        return geometry.ranks.dot(change * (step != 0), dual) / product
