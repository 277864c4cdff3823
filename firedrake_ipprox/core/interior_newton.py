"""Primal-dual steps that follow bounds and L1 along the central path too."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .active_set import active_set_steps
from .central_path import CentralPath
from .curvature import Curvature
from .geometry import Array
from .inner import Iterate, Stalled
from .kernels import LogKernel
from .newton_system import NewtonSystem
from .options import Options
from .oracle import Oracle, Point
from .primal_dual import TO_BOUNDARY, Direction, PrimalDual, longest_step
from .problem import EvaluationError
from .proximal import Separable
from .scaling import Accuracy


class InteriorNewton(PrimalDual):
    """For a separable R. Iterates lie strictly between the bounds until the last.

    The *level* is the complementarity that a step aims at, for the state
    constraints and for the path alike. With the log kernel it comes from
    Mehrotra's predictor. Once the state constraints meet their tolerance, their
    ``nu`` stays and only the path's level falls, until putting the active entries
    exactly on their bounds or kinks no longer disturbs the optimality conditions.
    """

    def __init__(
        self,
        oracle: Oracle,
        start: Iterate,
        accuracy: Accuracy,
        options: Options,
        gradient: Array,
        curvature: Curvature,
        free: Array,
        level: float,
    ) -> None:
        super().__init__(oracle, start, accuracy, options, gradient, curvature)
        assert oracle.penalty.separable is not None
        self.term: Separable = oracle.penalty.separable
        self._mass = oracle.barrier.mass
        self._adaptive = options.nu_decrease is None and (
            isinstance(oracle.barrier.kernel, LogKernel) or not self._mass
        )
        self._system: NewtonSystem | None = None
        self._laborious = False
        self._prediction: Direction | None = None
        self._products: Array | float = 0.0
        self._tolerance = 0.0
        self._level = level
        self.path = CentralPath(self.term, free)
        # Without state constraints, active-set steps come first and often leave nothing to do.
        plain = not (self._mass or curvature.learns or oracle.geometry.riesz)
        self._waiting = plain and self.path.mass > 0
        if not self._waiting:
            self._enter(free)

    def _enter(self, free: Array) -> None:
        """Set up the path, and move as far inside the bounds as the constraints allow."""
        oracle, scales = self.oracle, self.accuracy.scales
        self.path = path = CentralPath(self.term, free)
        if not path.mass:
            return
        weights, x = self.term.nodes.weights, self.point.x
        pull = np.abs(self.gradient / weights + self.term.quadratic * x)
        stiff = scales.curvature * oracle.geometry.weights / weights
        depth = self._product / (pull + np.sqrt(self._product * stiff))
        for part in 0.1 ** np.arange(12):
            inside = path.inside(x, part * depth)
            if not oracle.geometry.ranks.any(inside != x):
                break
            trial = oracle.trial(inside)
            if trial and self.keeps(trial, 0.2 * self.point.slack):
                self.point = trial
                self.relinearise()
                break
        depth = np.minimum(depth, 0.25 * (self.term.upper - self.term.lower))
        path.start(self.point.x, self._product, depth)

    @property
    def _product(self) -> float:
        return self._level / self.path.mass if self.path.mass else 0.0

    def residual(self) -> float:
        residual = self.gradient + self.path.subgradient(self.point.x, self.path.dual)
        return self.oracle.geometry.dual_norm(self.path.free * residual)

    def relinearise(self) -> None:
        super().relinearise()
        self._system = self._prediction = None

    def direction(self, aim: Array) -> Direction:
        path, x = self.path, self.point.x
        if self._system is None or self._system.shift != self.shift:
            stiffness = self.oracle.barrier.stiffness(self.sensitivity)
            self._system = NewtonSystem(
                self.curvature, stiffness, path.diagonal(), self.shift, path.free, self._laborious
            )
        dual = path.dual + path.changes(self._products, np.zeros_like(x))[1]
        rhs = -(self.derivative_for(aim) + path.subgradient(x, dual))
        tolerance = min(self._tolerance, 0.1 * self.oracle.geometry.dual_norm(path.free * rhs))
        dx, dc = self._system.solve(rhs, tolerance)
        return Direction(dx, *self.state_changes(aim, dc), *path.changes(self._products, dx))

    def primal_step(self, direction: Direction, fraction: float = TO_BOUNDARY) -> float:
        own = longest_step(self.path.ranks, self.path.slack, direction.path_slack, fraction)
        return min(own, super().primal_step(direction, fraction))

    def dual_step(self, direction: Direction, fraction: float = TO_BOUNDARY) -> float:
        own = longest_step(self.path.ranks, self.path.dual, direction.path_dual, fraction)
        return min(own, super().dual_step(direction, fraction))

    def regularizer_merit(self, point: Point, move: Direction) -> float:
        return self.path.merit(point.x, self.path.slack + move.path_slack, self._product)

    def regularizer_slope(self, direction: Direction) -> float:
        return self.path.slope(self.point.x, direction.dx, direction.path_slack, self._product)

    def _gap(self, held: bool, step: Direction | None = None) -> float:
        """The mean complementarity of what is still falling, now or after ``step``."""
        barrier, path = self.oracle.barrier, self.path
        pairs = [self.density, self.point.slack, path.dual, path.slack]
        if step:
            primal, dual = self.primal_step(step, 1.0), self.dual_step(step, 1.0)
            changes = [
                dual * step.density,
                primal * step.ds,
                dual * step.path_dual,
                primal * step.path_slack,
            ]
            pairs = [value + change for value, change in zip(pairs, changes, strict=True)]
        gaps = [path.pair(*pairs[2:])] if path.mass else []
        if self._mass and not held:
            gaps.append(barrier.pair(*pairs[:2]))
        return sum(gaps) / len(gaps) if gaps else 0.0

    def _predict(self, nu: float) -> None:
        """Choose the level from how far a step towards level zero could go.

        The state constraints aim at ``nu`` meanwhile. The level waits for the dual
        residual, so that iterates do not reach the boundary in the wrong place.
        """
        gap, length = self._gap(nu > 0), self.accuracy.length(self.point)
        if not gap:
            self._level = 0.0
            return
        residual = self.residual()
        self._products = 0.0
        self._tolerance = max(0.1 * gap / length, 0.1 * self.accuracy.at(self.point).stationarity)
        aim = self.oracle.barrier.density(self.point.slack, nu)
        self._prediction = self.convex_direction(aim)
        ratio = max(self._gap(nu > 0, self._prediction) / gap, 0.0)
        lag = 0.1 if self.curvature.learns else 1e-3
        level = max(ratio**3 * gap, 1e-3 * gap, lag * residual * length)
        self._level = min(level, gap)

    def choose_nu(self) -> float | None:
        if not (self._adaptive and self._mass):
            return None
        least = 0.5 * self.accuracy.at(self.point).complementarity
        held = (
            self.current.nu * self._mass <= 1.5 * least
            and self.current.complementarity <= 2 * least
        )
        self._predict(self.current.nu if held else 0.0)
        return self.current.nu if held else max(self._level, least) / self._mass

    def solved(self, nu: float, epsilon: float) -> bool:
        if self._adaptive:
            return bool(self._mass)
        return not self._finishing(nu) and super().solved(nu, epsilon)

    def _finishing(self, nu: float) -> bool:
        """Whether the subproblem at ``nu`` is the last, and only the path is left to follow."""
        barrier, slack, goal = self.oracle.barrier, self.point.slack, self.accuracy.at(self.point)
        gap = barrier.pair(barrier.density(slack, nu), slack)
        return max(gap, barrier.pair(self.density, slack)) <= goal.complementarity

    def solve(self, nu: float, epsilon: float) -> Iterator[Iterate]:
        if self._waiting:
            for iterate in active_set_steps(self, self.path.free, self._nodal_curvature):
                self.current = iterate
                yield iterate
            self._waiting = False
            self.relinearise()
            self._enter(self.path.free)
        for iterate in super().solve(nu, epsilon):
            yield iterate
            if not iterate.certified and iterate.excess(self.accuracy.at(self.point)) <= 1.0:
                snapped = self.certify()
                if snapped.meets(self.accuracy.at(snapped.point)):
                    yield snapped
                self.relinearise()

    def step(self, nu: float, epsilon: float) -> Iterate:
        barrier, path, slack = self.oracle.barrier, self.path, self.point.slack
        aim = central = barrier.density(slack, nu)
        if self._prediction is None:
            if self._finishing(nu):
                self._predict(nu)
            elif not self._adaptive:
                self._level = barrier.pair(central, slack)
        goal, residual = self.accuracy.at(self.point), self.residual()
        level = max(self._level, nu * self._mass if self._adaptive else 0.0)
        wanted = self._level / self.accuracy.length(self.point) if level else 0.01 * residual
        self._tolerance = max(0.3 * wanted, 0.3 * goal.stationarity)
        direction = None
        if self._prediction:
            predicted = self._prediction
            # Mehrotra's second-order term counts as far as the predictor could be followed.
            trust = math.sqrt(self.primal_step(predicted, 1.0) * self.dual_step(predicted, 1.0))
            aim = central - trust * predicted.ds * predicted.density / slack
            self._products = self._product - trust * predicted.path_slack * predicted.path_dual
            direction = self.convex_direction(aim)
            direction, aim = self._centre(direction, aim, nu)
        if direction is None or self.slope(direction, nu) > 0:
            aim, self._products = central, self._product
            direction = self.convex_direction(aim)
        trial, move, direction, length = self.search(direction, aim, nu)
        dual = self.dual_step(direction)
        self.accept(trial, self.density + dual * direction.density, nu, length)
        path.slack, path.dual = path.slack + move.path_slack, path.dual + dual * direction.path_dual
        assert self._system is not None
        self._laborious = self._system.laborious
        self._system = self._prediction = None
        self._wake()
        return self._estimate(nu, length)

    def _centre(self, direction: Direction, aim: Array, nu: float) -> tuple[Direction, Array]:
        """Lengthen the step with Gondzio's correctors, which mend outlying products."""
        path, slack = self.path, self.point.slack
        central = self.oracle.barrier.density(slack, nu) * slack
        assert self._system is not None
        for _ in range(3 if self._system.factorised else 1):
            primal, dual = self.primal_step(direction), self.dual_step(direction)
            if min(primal, dual) > 0.8:
                break
            far, wide = min(1.0, 1.5 * primal + 0.3), min(1.0, 1.5 * dual + 0.3)
            state = (slack + far * direction.ds) * (self.density + wide * direction.density)
            own = (path.slack + far * direction.path_slack) * (
                path.dual + wide * direction.path_dual
            )
            kept = self._products
            self._products = kept + _mend(own, self._product)
            new_aim = aim + _mend(state, central) / slack
            new = self.convex_direction(new_aim)
            if (
                self.primal_step(new) + self.dual_step(new) < 1.02 * (primal + dual)
                or self.slope(new, nu) > 0
            ):
                self._products = kept
                break
            direction, aim = new, new_aim
        return direction, aim

    def _wake(self) -> None:
        """Free the entries that were held for having no effect, once they have one."""
        pull = ~self.path.free * self.term.residual(self.point.x, self.gradient)
        size = self.oracle.geometry.dual_norm(pull)
        if size > 0.1 * self.accuracy.at(self.point).stationarity:
            self._level = max(self._level, size * self.accuracy.length(self.point))
            self._enter(self.path.free | (pull != 0))

    @property
    def _nodal_curvature(self) -> float:
        """What weighs a distance from a bound against the pull towards it."""
        ranks, metric = self.path.ranks, self.oracle.geometry.weights
        curvature = math.sqrt(self.curvature.bulk * self.accuracy.scales.curvature)
        # Curvatures refer to the metric, and the path's duals to the nodal weights.
        return curvature * ranks.sum(metric) / ranks.sum(self.term.nodes.weights)

    def _snapped(self) -> Array:
        """The control with its active entries exactly on their bounds or kinks."""
        return self.path.snap(self.point.x, self._nodal_curvature)

    def _estimate(self, nu: float, length: float) -> Iterate:
        """The iterate, with the stationarity that snapping it should give."""
        geometry, snapped = self.oracle.geometry, self._snapped()
        distance = geometry.norm(snapped - self.point.x)
        residual = geometry.dual_norm(self.term.residual(snapped, self.gradient))
        return self.iterate(nu, residual + self.curvature.bulk * distance, not distance, length)

    def certify(self) -> Iterate:
        oracle, current = self.oracle, self.current
        trial = None if current.certified else oracle.trial(self._snapped())
        if trial is None or not trial.feasible:
            return current
        try:
            gradient = oracle.lagrangian(trial, self.density)
        except EvaluationError as error:
            raise Stalled(f"a derivative could not be had: {error}") from error
        residual = oracle.geometry.dual_norm(self.term.residual(trial.x, gradient))
        gap = oracle.barrier.pair(self.density, trial.slack)
        return Iterate(trial, self.density, current.nu, residual, gap)


def _mend(products: Array, central: Array | float) -> Array:
    """What moves each product to within a factor of ten of ``central``, or towards it."""
    return np.maximum(np.clip(products, 0.1 * central, 10 * central) - products, -10 * central)
