"""Primal-dual steps for the state constraints, and their feasible line search."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from functools import partial

import numpy as np

from .curvature import Curvature
from .geometry import Array, Ranks
from .inner import InnerSolver, Iterate, Stalled
from .krylov import NegativeCurvature
from .options import Options
from .oracle import Oracle, Point
from .problem import EvaluationError
from .scaling import Accuracy

TO_BOUNDARY = 0.995
_ARMIJO = 1e-4
_CORRECTIONS = 4


@dataclass(frozen=True)
class Direction:
    """Changes of the control, of the slacks and their density, and of the path's pairs."""

    dx: Array
    ds: Array
    density: Array
    path_slack: Array = field(default_factory=partial(np.empty, 0))
    path_dual: Array = field(default_factory=partial(np.empty, 0))

    def blend(self, mine: float, other: Direction, theirs: float) -> Direction:
        names = [each.name for each in fields(self)]
        return Direction(*(mine * getattr(self, n) + theirs * getattr(other, n) for n in names))

    def scaled(self, factor: float) -> Direction:
        return self.blend(factor, self, 0.0)


def longest_step(ranks: Ranks, value: Array, change: Array, fraction: float) -> float:
    """The largest step up to 1 that uses no more than ``fraction`` of any ``value``."""
    return fraction / ranks.max(-change / value, fraction)


class PrimalDual(InnerSolver):
    """Newton-type steps on ``density = nu phi'(H)``, with the density as its own unknown.

    The barrier then adds ``density * phi''/phi'`` to the curvature, which stays
    accurate when ``nu`` falls. Subclasses decide how R enters the step.
    """

    nu_decrease = 0.2
    max_null_steps = 4

    def __init__(
        self,
        oracle: Oracle,
        start: Iterate,
        accuracy: Accuracy,
        options: Options,
        gradient: Array,
        curvature: Curvature,
    ) -> None:
        """``gradient`` is the Lagrangian's at ``start``, and the oracle's latest."""
        super().__init__(oracle, start, accuracy, options)
        self.point, self.density, self.gradient = start.point, start.density, gradient
        self.curvature = curvature
        self.maxiter, self.patience = (10_000, 60) if curvature.learns else (500, 15)
        #: The multiple of the metric that is added to make the step's model convex.
        self.shift = 0.0

    @abstractmethod
    def step(self, nu: float, epsilon: float) -> Iterate:
        """Move, and return the new iterate."""

    @abstractmethod
    def direction(self, aim: Array) -> Direction:
        """The step that would make the density ``aim`` if the slacks did not move."""

    @abstractmethod
    def regularizer_merit(self, point: Point, move: Direction) -> float:
        """R's part of the merit function at ``point``, reached by ``move``."""

    @abstractmethod
    def regularizer_slope(self, direction: Direction) -> float:
        """A bound on the directional derivative of ``regularizer_merit``."""

    def relinearise(self) -> None:
        self.gradient = self.oracle.lagrangian(self.point, self.density)

    def solve(self, nu: float, epsilon: float) -> Iterator[Iterate]:
        self.null_steps = 0
        while True:
            self.current = self.step(nu, epsilon)
            yield self.current
            if self.solved(nu, epsilon):
                return

    def solved(self, nu: float, epsilon: float) -> bool:
        """Whether the iterate is stationary, and its density near the barrier's own."""
        barrier, slack = self.oracle.barrier, self.point.slack
        central = barrier.density(slack, nu)
        deviation = barrier.pair(np.abs(self.density - central), slack)
        centred = deviation <= 0.1 * barrier.pair(central, slack)
        return centred and self.residual() <= epsilon

    def residual(self) -> float:
        """The size of the dual residual that the steps drive to zero."""
        return self.current.stationarity

    def iterate(self, nu: float, stationarity: float, certified: bool, step: float) -> Iterate:
        gap = self.oracle.barrier.pair(self.density, self.point.slack)
        return Iterate(self.point, self.density, nu, stationarity, gap, certified, step)

    @property
    def sensitivity(self) -> Array:
        """How fast the density rises as the slack falls."""
        kernel, t = self.oracle.barrier.kernel, -self.point.slack
        return self.density * kernel.second_derivative(t) / kernel.derivative(t)

    def derivative_for(self, aim: Array) -> Array:
        """The Lagrangian's derivative with the density ``aim``."""
        return self.gradient + self.oracle.pullback(
            self.oracle.barrier.multiplier(aim - self.density)
        )

    def state_changes(self, aim: Array, dc: Array) -> tuple[Array, Array]:
        """The changes of slack and density that go with ``dc``."""
        ds = self.oracle.barrier.slack_change(dc)
        return ds, aim - self.density - self.sensitivity * ds

    def convex_direction(self, aim: Array) -> Direction:
        """``direction``, with a larger shift for as long as it meets negative curvature."""
        scales = self.accuracy.scales
        for _ in range(40):
            try:
                return self.direction(aim)
            except NegativeCurvature as found:
                deficit = -found.value / self.oracle.geometry.norm(found.direction) ** 2
                least = 1e-3 * min(self.curvature.bulk, scales.curvature)
                self.shift = max(4 * self.shift, self.shift + 2 * deficit, least)
                if not np.isfinite(self.shift):
                    break
            except EvaluationError as error:
                raise Stalled(f"a derivative could not be had: {error}") from error
        raise Stalled("the Hessian could not be made positive")

    def primal_step(self, direction: Direction, fraction: float = TO_BOUNDARY) -> float:
        return longest_step(self.oracle.barrier.ranks, self.point.slack, direction.ds, fraction)

    def dual_step(self, direction: Direction, fraction: float = TO_BOUNDARY) -> float:
        return longest_step(self.oracle.barrier.ranks, self.density, direction.density, fraction)

    def slope(self, direction: Direction, nu: float) -> float:
        """The directional derivative of the merit function."""
        barrier = self.oracle.barrier
        excess = self.density - barrier.density(self.point.slack, nu)
        smooth = self.oracle.geometry.ranks.dot(self.gradient, direction.dx)
        return smooth + barrier.pair(excess, direction.ds) + self.regularizer_slope(direction)

    def _merit(self, point: Point, move: Direction, nu: float, slack: Array) -> list[float]:
        barrier = nu * self.oracle.barrier.value(slack)
        return [point.values.f, self.regularizer_merit(point, move), barrier]

    def keeps(self, trial: Point, slack: Array) -> bool:
        """Whether ``trial`` is strictly feasible, with at least ``slack`` to spare."""
        return trial.feasible and not self.oracle.barrier.ranks.any(trial.slack < slack)

    def destination(self, move: Direction) -> Array:
        return self.oracle.penalty.project(self.point.x + move.dx)

    def search(
        self, direction: Direction, aim: Array, nu: float
    ) -> tuple[Point, Direction, Direction, float]:
        """Find an acceptable point: it, the primal move, the dual direction and the length.

        If the constraints' curvature spoils the first trial, the step is solved
        again with the slack error that was seen. Backtracking then follows the
        parabola through both steps, so it bends along the boundary.
        """
        oracle, here = self.oracle, self.point
        reach = 100 * self.accuracy.length(here) / (oracle.geometry.norm(direction.dx) or 1.0)
        first = min(self.primal_step(direction), max(reach, 1e-300))
        straight = bent = direction.scaled(first)
        terms = self._merit(here, direction.scaled(0.0), nu, here.slack)
        slope = min(self.slope(straight, nu), 0.0)
        fraction, corrections, error = 1.0, 0, np.inf
        stubborn, last_rise, offset = 0, np.inf, np.zeros_like(here.slack)
        for _ in range(60):
            move = straight.blend(fraction - fraction**2, bent, fraction**2)
            trial = oracle.trial(self.destination(move))
            predicted = here.slack + move.ds
            rise = np.inf
            if trial and self.keeps(trial, 0.1 * predicted):
                rise = sum(self._merit(trial, move, nu, trial.slack)) - sum(terms)
            allowance = self.round_off(*terms)
            if trial and rise <= _ARMIJO * fraction * slope + allowance:
                self.note_null_step(fraction < 1e-3 and -fraction * slope <= allowance)
                return trial, move, direction, first * fraction
            if trial and fraction == 1.0 and corrections < _CORRECTIONS:
                miss = trial.slack - predicted
                previous, error = error, oracle.barrier.ranks.max(-miss / predicted, 0.0)
                if 0.05 < error < 0.5 * previous:
                    corrections += 1
                    offset = offset + miss
                    corrected = self._corrected(aim, offset / first)
                    if self.primal_step(corrected) >= 0.5 * first:
                        direction = corrected
                        shorter = min(1.0, self.primal_step(corrected) / first)
                        first, slope, offset = shorter * first, shorter * slope, shorter * offset
                        straight, bent = straight.scaled(shorter), corrected.scaled(first)
                        continue
            # A rise that does not shrink with the step is an error in the values.
            stubborn = stubborn + 1 if 0.7 * last_rise < rise < self.noise_limit() else 0
            if stubborn >= 2 or (rise < self.noise_limit() and -fraction * slope <= allowance):
                self.noise = max(self.noise, 2 * rise)
                self.note_null_step(True)
            last_rise = rise
            fraction *= _backtrack(rise, fraction * slope)
        raise Stalled("the line search found no acceptable step")

    def _corrected(self, aim: Array, offset: Array) -> Direction:
        """The direction whose slack change includes ``offset``."""
        plain = self.convex_direction(aim - self.sensitivity * offset)
        return replace(plain, ds=plain.ds + offset)

    def accept(self, trial: Point, density: Array, nu: float, length: float) -> None:
        """Make ``trial`` the current point."""
        oracle, old = self.oracle, self.point
        central = oracle.barrier.density(trial.slack, nu)
        density = np.clip(density, 1e-8 * central, 1e8 * central)
        before = self.derivative_for(density) if self.curvature.learns else None
        try:
            self.gradient = oracle.lagrangian(trial, density)
        except EvaluationError as error:
            raise Stalled(f"a derivative could not be had: {error}") from error
        self.point, self.density = trial, density
        if before is not None:
            self.curvature.update(trial.x - old.x, self.gradient - before)
        if length > 0.1:
            self.shift *= 0.2 if self.shift > 1e-12 * self.curvature.bulk else 0.0


def _backtrack(rise: float, slope: float) -> float:
    """The minimiser of the parabola through what was seen, kept within [0.1, 0.5]."""
    if not np.isfinite(rise) or rise <= slope:
        return 0.5
    return float(np.clip(-0.5 * slope / (rise - slope), 0.1, 0.5))
