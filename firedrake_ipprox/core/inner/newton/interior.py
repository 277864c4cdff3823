r"""Primal-dual steps that follow bounds and L1 along the central path too.

The *level* :math:`\ell` is the complementarity that a step aims at, so that
:math:`\nu = \ell / \sum \omega`. With the log kernel it comes from a predictor, the step for
:math:`\ell = 0`. If that could bring the complementarity from :math:`c` to :math:`c_0`,

.. math:: \ell = \min(c, \max((c_0 / c)^3 c,\ 10^{-3} c,\ \kappa \|r\| \|u\|)).

The first term is Mehrotra's (SIAM J. Optim. 2, 1992). The last, with the dual residual
:math:`r`, keeps iterates from reaching the boundary in the wrong place. The step then gets
Mehrotra's second-order term, and Gondzio's centrality correctors (Comput. Optim. Appl. 6, 1996).

Norms, and the cones of :math:`R`, aim at the same level. Once the state constraints and the norms
meet their tolerance, their levels stay and only that of :math:`R` falls, until putting the active
entries exactly on their bounds or kinks no longer disturbs the optimality conditions.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...constraints.kernels import LogKernel
from ...options import Options
from ...problem.coupling import Conic
from ...problem.oracle import Oracle, Point
from ...problem.ranks import TINY, Array
from ...problem.scaling import Accuracy
from ...problem.stiffness import Stiffness
from ...regularizers.proxes import Separable
from ..base import Iterate
from ..linear.curvature import Curvature
from ..linear.newton_system import NewtonSystem
from .active_set import active_set_steps
from .central_path import ROOM, CentralPath
from .direction import TO_BOUNDARY, Direction, longest_step
from .line_search import line_search
from .primal_dual import PrimalDual
from .snapping import Snapped

#: The level falls by no more than this factor in one step, by whether there are norms: those
#: tie the entries together, so that pairs which are left off the path block the next steps.
_LEAST_LEVEL = {False: 1e-3, True: 0.1}
#: kappa, by whether the curvature is learnt, which reduces the residual more slowly.
_LAG = {False: 1e-3, True: 0.1}
#: The part of its right-hand side, or of the level, that a linear solve may leave.
_FORCING = 0.1
#: The same for the final direction, and the part of the residual where there is no level.
_STEP_FORCING, _PLAIN_FORCING = 0.3, 0.01
#: The last nu aims at this part of the tolerance, and is kept within this factor of that.
_LAST_LEVEL, _NEAR_LAST = 0.5, 1.5
#: Moves inside the bounds, tried until one leaves this part of each slack.
_ENTRY_DEPTHS, _ENTRY_SLACK = 0.1 ** np.arange(12), 0.2
#: Gondzio's correctors, by whether solves are cheap, for steps shorter than this.
_CORRECTORS, _LONG_ENOUGH = {False: 1, True: 3}, 0.8
#: A corrector aims at a step so much longer, and is kept if it gains this factor.
_STRETCH, _EXTENSION, _GAIN = 1.5, 0.3, 1.02
#: It moves each product to within this factor of the central one.
_SPREAD = 10
#: An idle entry is freed when its pull exceeds this part of the tolerance.
_FELT = 0.1


class InteriorNewton(PrimalDual):
    """For an R of entrywise terms and cones. Iterates lie strictly inside it until the last."""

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
        assert oracle.penalty.entrywise is not None
        self.term: Separable = oracle.penalty.entrywise
        self.cones = oracle.penalty.cones()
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
        plain = not (oracle.constrained or self.cones or curvature.learns or oracle.geometry.riesz)
        self._waiting = plain and self.path.mass > 0
        if not self._waiting:
            self._enter()

    def _enter(self) -> None:
        """Start the path, as far inside the bounds as the constraints allow."""
        oracle, scales, path = self.oracle, self.accuracy.scales, self.path
        if not (path.mass or self.cones):
            return
        weights, x = self.term.nodes.weights, self.point.x
        pull = np.abs(self.gradient / weights + self.term.quadratic * x)
        stiff = scales.curvature * oracle.geometry.weights / weights
        depth = self._product / (pull + np.sqrt(self._product * stiff) + TINY)
        for part in _ENTRY_DEPTHS:
            inside = path.inside(x, part * depth)
            for cone in self.cones:
                inside = cone.inside(inside, part)
            if not oracle.geometry.ranks.any(inside != x):
                break
            trial = oracle.trial(inside)
            if trial and self.keeps(trial, _ENTRY_SLACK * self.point.slack):
                self.point = trial
                self.relinearise()
                break
        depth = np.minimum(depth, ROOM * (self.term.upper - self.term.lower))
        path.start(self.point.x, self._product, depth)
        for cone in self.cones:
            cone.start(self.point.x, self._level)

    @property
    def _product(self) -> float:
        return self._level / self.path.mass if self.path.mass else 0.0

    def _subgradient(self) -> Array:
        """The dual vector that stands for the subdifferential of R."""
        own = self.path.subgradient(self.point.x, self.path.dual)
        return sum((cone.multiplier() for cone in self.cones), own)

    def residual(self) -> float:
        residual = self.gradient + self._subgradient()
        return self.oracle.geometry.dual_norm(self.path.free * residual)

    def level(self) -> float:
        return super().level() + self.path.pair(self.path.dual, self.path.slack)

    def relinearise(self) -> None:
        super().relinearise()
        self._system = self._prediction = None

    def direction(self, aim: Array) -> Direction:
        path, x = self.path, self.point.x
        if self._system is None:
            own = sum((cone.stiffness(x) for cone in self.cones), Stiffness(path.diagonal()))
            terms = self.stiffness(), own, self.shift
            self._system = NewtonSystem(self.curvature, *terms, path.free, self._laborious)
        elif self._system.shift < self.shift:
            self._system.raise_shift(self.shift)
        dual = path.dual + path.changes(self._products, np.zeros_like(x))[1]
        rhs = -(self.derivative_for(aim) + path.subgradient(x, dual))
        rhs -= sum(cone.aim(x) for cone in self.cones)
        tolerance = min(self._tolerance, _FORCING * self.oracle.geometry.dual_norm(path.free * rhs))
        dx, dc = self._system.solve(rhs, tolerance)
        slack, dual = path.changes(self._products, dx)
        return replace(self.changes(aim, dx, dc), path_slack=slack, path_dual=dual)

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

    @property
    def _conics(self) -> list[Conic]:
        return [*self.oracle.norms, *self.cones]

    def _head_for(self, level: float) -> None:
        for each in self._conics:
            each.head_for(level if each in self.cones else max(level, self.last_level()))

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
        for each in self._conics:
            level = each.level(self.argument(each, self.point))
            if each in self.cones or level > _NEAR_LAST * self.last_level():
                gaps.append(
                    each.level_after(self.move_of(each, step), primal, dual) if step else level
                )
        return sum(gaps) / len(gaps) if gaps else 0.0

    def _predict(self, nu: float) -> None:
        """Choose the level by the rule above. The state constraints aim at ``nu`` meanwhile."""
        gap, length = self._gap(nu > 0), self.accuracy.length(self.point)
        if not gap:
            self._level = 0.0
            return
        residual = self.residual()
        self._products = 0.0
        self._head_for(0.0)
        self._tolerance = _FORCING * max(gap / length, self.accuracy.at(self.point).stationarity)
        aim = self.oracle.barrier.density(self.point.slack, nu)
        self._prediction = self.convex_direction(aim)
        ratio = max(self._gap(nu > 0, self._prediction) / gap, 0.0)
        lag = _LAG[self.curvature.learns] * (residual > self.accuracy.at(self.point).stationarity)
        level = max(
            ratio**3 * gap, _LEAST_LEVEL[bool(self.oracle.norms)] * gap, lag * residual * length
        )
        self._level = min(level, gap)

    def choose_nu(self) -> float | None:
        if not (self._adaptive and self._mass):
            return None
        least = _LAST_LEVEL * self.accuracy.at(self.point).complementarity
        held = (
            self.current.nu * self._mass <= _NEAR_LAST * least
            and self.oracle.barrier.pair(self.density, self.point.slack) <= least / _LAST_LEVEL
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
            self._enter()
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
        wanted = (
            self._level / self.accuracy.length(self.point) if level else _PLAIN_FORCING * residual
        )
        self._tolerance = _STEP_FORCING * max(wanted, goal.stationarity)
        direction = None
        if self._prediction:
            predicted = self._prediction
            # Mehrotra's second-order term counts as far as the predictor could be followed.
            trust = math.sqrt(self.primal_step(predicted, 1.0) * self.dual_step(predicted, 1.0))
            aim = central - trust * predicted.ds * predicted.density / slack
            self._products = self._product - trust * predicted.path_slack * predicted.path_dual
            self._head_for(self._level)
            for each in self._conics:
                each.correct(self.move_of(each, predicted), trust)
            direction = self.convex_direction(aim)
            direction, aim = self._centre(direction, aim, nu)
        if direction is None or self.slope(direction, nu) > 0:
            aim, self._products = central, self._product
            self._head_for(self._level)
            direction = self.convex_direction(aim)
        found = line_search(self, direction, aim, nu)
        path.dual = path.dual + self.take(found, nu) * found.direction.path_dual
        path.slack = path.slack + found.move.path_slack
        assert self._system is not None
        self._laborious = self._system.laborious
        self._system = self._prediction = None
        self._wake()
        return self._estimate(nu, found.length)

    def _centre(self, direction: Direction, aim: Array, nu: float) -> tuple[Direction, Array]:
        """Lengthen the step with Gondzio's correctors, which mend outlying products."""
        path, slack = self.path, self.point.slack
        central = self.oracle.barrier.density(slack, nu) * slack
        assert self._system is not None
        for _ in range(_CORRECTORS[self._system.factorised]):
            primal, dual = self.primal_step(direction), self.dual_step(direction)
            if min(primal, dual) > _LONG_ENOUGH:
                break
            far, wide = (
                min(1.0, _STRETCH * primal + _EXTENSION),
                min(1.0, _STRETCH * dual + _EXTENSION),
            )
            state = (slack + far * direction.ds) * (self.density + wide * direction.density)
            own = (path.slack + far * direction.path_slack) * (
                path.dual + wide * direction.path_dual
            )
            kept, corrections = self._products, [each.correction for each in self._conics]
            for each in self._conics:
                each.centre(self.move_of(each, direction), far, wide, _mend)
            self._products = kept + _mend(own, self._product)
            new_aim = aim + _mend(state, central) / slack
            new = self.convex_direction(new_aim)
            if (
                self.primal_step(new) + self.dual_step(new) < _GAIN * (primal + dual)
                or self.slope(new, nu) > 0
            ):
                self._products = kept
                for each, correction in zip(self._conics, corrections, strict=True):
                    each.correction = correction
                break
            direction, aim = new, new_aim
        return direction, aim

    def _wake(self) -> None:
        """Free the entries that were held for having no effect, once they have one."""
        pull = ~self.path.free * self.term.residual(self.point.x, self.gradient)
        size = self.oracle.geometry.dual_norm(pull)
        if size > _FELT * self.accuracy.at(self.point).stationarity:
            self._level = max(self._level, size * self.accuracy.length(self.point))
            self.path = CentralPath(self.term, self.path.free | (pull != 0))
            self._enter()

    @property
    def _nodal_curvature(self) -> float:
        """What weighs a distance from a bound against the pull towards it."""
        ranks, metric = self.path.ranks, self.oracle.geometry.weights
        curvature = math.sqrt(self.curvature.bulk * self.accuracy.scales.curvature)
        # Curvatures refer to the metric, and the path's duals to the nodal weights.
        return curvature * ranks.sum(metric) / ranks.sum(self.term.nodes.weights)

    def _snapped(self) -> Snapped:
        subgradient = self._subgradient() if self.cones else None
        return Snapped(self.oracle, self.path, self.point.x, self._nodal_curvature, subgradient)

    def _estimate(self, nu: float, length: float) -> Iterate:
        """The iterate, with the stationarity that snapping it should give."""
        snapped = self._snapped()
        distance = self.oracle.geometry.norm(snapped.x - self.point.x)
        residual = snapped.stationarity(self.gradient) + self.curvature.bulk * distance
        return self.iterate(nu, residual, not distance, length)

    def certify(self) -> Iterate:
        return self.current if self.current.certified else self._snapped().rated(self.current)


def _mend(products: Array, central: Array | float) -> Array:
    """What moves each product to within ``_SPREAD`` of ``central``, or towards it."""
    return np.maximum(
        np.clip(products, central / _SPREAD, _SPREAD * central) - products, -_SPREAD * central
    )
