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

Line 2 alternates between Barzilai and Borwein's quotients. Unless the option ``safeguards`` is
off, lines 4 and 7 allow for round-off and noise. Equalities are not in the paper:
:math:`F_\nu` gains their augmented Lagrangian, whose multiplier is updated whenever its pull
outweighs the residual of line 7.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from ..options import Options
from ..problem.iterate import Iterate, Stalled
from ..problem.oracle import Point
from ..problem.progress import Progress
from ..problem.protocol import EvaluationError
from ..problem.ranks import EPSILON, Array
from ..problem.scaling import Accuracy

#: The paper's limits on alpha.
_ALPHA_MIN, _ALPHA_MAX = 1e-6, 1e6
#: The first barrier's curvature may exceed the objective's by this factor.
_BARRIER_CURVATURE = 1e3
#: A step that backtracking has shortened by this factor may be lost in noise.
_SHORT = 1e3
#: One that it has shortened by this does not exist.
_HOPELESS = 1e30
#: The equalities' pull must be so many times the residual for their multiplier to be updated.
_PULL = 10
#: So many steps of one subproblem may be lost in noise.
_MAX_NULL_STEPS = 8


class ProximalGradient:
    """Algorithm 1 from ``point``. ``sufficient_decrease`` is delta, and ``backtracking`` is eta."""

    def __init__(self, point: Point, first_nu: float, accuracy: Accuracy, options: Options) -> None:
        self.oracle, self.accuracy, self.options = accuracy.oracle, accuracy, options
        self.point, self.steps, self.progress = point, 0, Progress(accuracy, _MAX_NULL_STEPS)
        self._first_nu, self._alpha, self._last_alpha = first_nu, accuracy.scales.curvature, np.inf

    def solve(self, nu: float, epsilon: float) -> Iterator[Iterate]:
        """Yield accepted iterates until one is ``epsilon``-stationary."""
        equalities = self.oracle.equalities
        while True:
            for iterate in self._algorithm_1(nu, epsilon):
                yield iterate
                c = iterate.point.c
                error = _PULL * iterate.stationarity * self.accuracy.length(iterate.point)
                if equalities and equalities.is_due(c, error):
                    equalities.recentre(c)
                    break
            else:
                if iterate.violation > 1:
                    equalities.recentre(self.point.c)
                return

    def _algorithm_1(self, nu: float, epsilon: float) -> Iterator[Iterate]:
        oracle, geometry = self.oracle, self.oracle.geometry
        barrier, equalities, prox = oracle.barrier, oracle.equalities, oracle.regularization.prox
        u, self.progress.null_steps = self.point, 0
        derivative = self._lagrangian(u, nu)
        gradient = geometry.primal(derivative)
        merits = deque([self._merit(u, nu)], self.options.nonmonotone_memory + 1)
        while True:  # line 1
            alpha = first = float(np.clip(self._alpha, *self._limits(nu)))  # line 2
            while True:
                trial = oracle.trial(prox(u.x - gradient / alpha, 1 / alpha))  # line 3
                feasible = trial is not None and trial.feasible  # line 4
                merit = self._merit(trial, nu) if trial and feasible else np.inf
                rise, reference = merit - max(merits), max(merits)
                if trial and feasible and self._decreases(u, trial, rise, reference, alpha, first):
                    new_derivative = self._derivative(trial, nu)
                    if new_derivative is not None:
                        break
                alpha = self._raised(alpha, first)  # line 5
            new_gradient = geometry.primal(new_derivative)
            step, change = trial.x - u.x, new_gradient - gradient
            self._alpha = self._barzilai_borwein(step, change, new_derivative - derivative, alpha)
            u, derivative, gradient = trial, new_derivative, new_gradient  # line 6
            merits.append(merit)
            residual, size = geometry.norms(change - alpha * step, u.x)
            if self.options.safeguards:  # a step lost in rounding is no vanishing residual
                residual += alpha * EPSILON * size
            self.point, self._last_alpha = u, alpha
            gaps = barrier.pair(barrier.density(u.slack, nu), u.slack), equalities.violation(u.c)
            yield Iterate(u, self._multiplier(u, nu), nu, residual, *gaps, step=1.0 / alpha)
            if residual <= epsilon:  # line 7
                return  # line 8

    def _merit(self, point: Point, nu: float) -> float:
        coupled = self.oracle.equalities.value(point.c) if self.oracle.equalities else 0.0
        return point.objective + nu * self.oracle.barrier.value(point.slack) + coupled

    def _multiplier(self, point: Point, nu: float) -> Array:
        barrier, equalities = self.oracle.barrier, self.oracle.equalities
        estimate = equalities.spread(equalities.estimate(point.c))
        return barrier.multiplier(barrier.density(point.slack, nu)) + estimate

    def _lagrangian(self, point: Point, nu: float) -> Array:
        return self.oracle.gradient(point.values, 1.0, self._multiplier(point, nu))

    def _decreases(
        self, u: Point, trial: Point, rise: float, reference: float, alpha: float, first: float
    ) -> bool:
        """The test of line 4, up to the round-off and the noise in the objective."""
        expected = alpha * self.oracle.geometry.norm(trial.x - u.x) ** 2
        if not self.options.safeguards:
            return rise + self.options.sufficient_decrease * expected <= 0
        allowance = self.progress.allowance(u.values.f, u.objective, reference)
        enough = rise + self.options.sufficient_decrease * expected <= allowance
        if expected <= allowance and (not enough or alpha > _SHORT * first):
            self.progress.null_step(0.0 if enough else min(2 * rise, self.progress.noise_limit(u)))
        return enough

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
            low = min(curvature, self._last_alpha)
            high = curvature * max(self._first_nu / nu if nu else 1.0, 1.0) * _BARRIER_CURVATURE
        return options.alpha_min or _ALPHA_MIN * low, options.alpha_max or _ALPHA_MAX * high

    def _barzilai_borwein(self, step: Array, change: Array, dual: Array, alpha: float) -> float:
        geometry = self.oracle.geometry
        self.steps += 1
        # Entries that the prox held still say nothing about the curvature along the step.
        other = (step, geometry.dual(step)) if self.steps % 2 else (change * (step != 0), dual)
        product, square = geometry.ranks.dots((step, dual), other)
        if product <= 0:
            return alpha / self.options.backtracking**2
        return product / square if self.steps % 2 else square / product
