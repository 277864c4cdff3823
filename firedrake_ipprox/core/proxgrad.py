"""Azmi and De Marchi's nonmonotone proximal-gradient method (their Algorithm 1)."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import numpy as np

from .geometry import EPSILON, Array
from .inner import InnerSolver, Iterate, Stalled
from .options import Options
from .oracle import Oracle, Point
from .problem import EvaluationError
from .scaling import Accuracy


class ProximalGradient(InnerSolver):
    """Steps ``u+ = prox(u - grad / alpha)`` with alternating Barzilai-Borwein ``alpha``."""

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
        oracle, geometry, barrier = self.oracle, self.oracle.geometry, self.oracle.barrier
        point = self.current.point
        derivative = oracle.lagrangian(point, barrier.density(point.slack, nu))
        gradient = geometry.primal(derivative)
        merits = deque([self._merit(point, nu)], self.options.nonmonotone_memory + 1)
        self.null_steps = 0
        while True:
            new, new_derivative, alpha = self._search(point, gradient, nu, max(merits))
            new_gradient = geometry.primal(new_derivative)
            step, change = new.x - point.x, new_gradient - gradient
            # A step lost in rounding must not pass for a vanishing residual.
            residual = geometry.norm(change - alpha * step) + alpha * EPSILON * geometry.norm(new.x)
            self._alpha = self._barzilai_borwein(step, change, new_derivative - derivative, alpha)
            point, derivative, gradient = new, new_derivative, new_gradient
            merits.append(self._merit(point, nu))
            density = barrier.density(point.slack, nu)
            gap = barrier.pair(density, point.slack)
            self.current = Iterate(point, density, nu, residual, gap, step=1.0 / alpha)
            yield self.current
            if residual <= epsilon:
                return

    def _limits(self, nu: float) -> tuple[float, float]:
        """The paper's [1e-6, 1e6], which goes with a schedule in absolute terms.

        Otherwise its unit is the curvature, and that of the barrier grows as 1 / nu.
        """
        options, low, high = self.options, 1.0, 1.0
        if options.nu_initial is None:
            curvature = self.accuracy.scales.curvature
            low = min(curvature, 1 / self.current.step) if self.current.step else curvature
            high = curvature * max(self._first_nu / nu if nu else 1.0, 1.0) * 1e3
        return options.alpha_min or 1e-6 * low, options.alpha_max or 1e6 * high

    def _merit(self, point: Point, nu: float) -> float:
        return point.objective + nu * self.oracle.barrier.value(point.slack)

    def _search(
        self, point: Point, gradient: Array, nu: float, reference: float
    ) -> tuple[Point, Array, float]:
        """Raise alpha until the step is feasible and decreases enough."""
        oracle, options = self.oracle, self.options
        alpha = first = float(np.clip(self._alpha, *self._limits(nu)))
        while alpha < 1e30 * first:
            trial = oracle.trial(oracle.penalty.prox(point.x - gradient / alpha, 1.0 / alpha))
            if trial is not None and trial.feasible:
                expected = alpha * oracle.geometry.norm(trial.x - point.x) ** 2
                rise = self._merit(trial, nu) - reference
                slack = self.round_off(point.values.f, point.objective, reference)
                if rise + options.sufficient_decrease * expected <= slack:
                    self.note_null_step(expected <= slack and alpha > 1e3 * first)
                    try:
                        density = oracle.barrier.density(trial.slack, nu)
                        return trial, oracle.lagrangian(trial, density), alpha
                    except EvaluationError as error:
                        oracle.last_failure = str(error)
                elif expected <= slack:
                    self.noise = max(self.noise, min(2 * rise, self.noise_limit()))
                    self.note_null_step(True)
            alpha *= options.backtracking
        raise Stalled("the line search found no acceptable step")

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
