r"""Primal-dual steps for the state constraints.

Let :math:`s = -H(u) > 0` be the slacks, :math:`\omega` their weights, :math:`\mu` the multiplier
density and :math:`L = F + \sum \omega \mu H`. A step is Newton's for

.. math:: L'(u, \mu) + \partial R(u) \ni 0, \qquad \mu = \nu \phi'(-s).

Eliminating :math:`d\mu = a - \mu - \Sigma\,ds`, with :math:`\Sigma = \mu \phi'' / \phi'`
and the *aim* :math:`a = \nu \phi'(-s)`, leaves

.. math:: (L'' + H'^T \omega \Sigma H' + D + \sigma G)\,du = -L'(u, a) - r, \qquad ds = -H' du.

:math:`D` and :math:`r` are the curvature and slope of a model of :math:`R`, :math:`G` is the
metric, and the *shift* :math:`\sigma` makes the matrix positive. As :math:`\mu` is an unknown of
its own, :math:`\Sigma` stays accurate when :math:`\nu` falls. The merit function is in
``line_search``. A coupling adds its own aim and stiffness in the same way.

Reference: Nocedal and Wright, *Numerical Optimization*, 2nd edition, chapter 19.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from ...options import Options
from ...problem.coupling import Conic, Coupling, Move, Taken
from ...problem.oracle import Oracle, Point
from ...problem.protocol import EvaluationError
from ...problem.ranks import Array
from ...problem.scaling import Accuracy
from ...problem.stiffness import Stiffness
from ..base import InnerSolver, Iterate, Stalled
from ..linear.conjugate_gradients import NegativeCurvature
from ..linear.curvature import Curvature
from .direction import REACH, TO_BOUNDARY, Direction, Found, longest_step

#: A density within this part of the barrier's own ends a subproblem.
_CENTRED = 0.1
#: One that strays from it by more than this factor is cut back.
_STRAY = 1e8
#: The shift grows at least by this factor, so many times in one step.
_SHIFT_GROWTH, _MAX_SHIFTS = 4, 40
#: Its first value and the value at which it is dropped, relative to the curvature.
_FIRST_SHIFT, _NO_SHIFT = 1e-3, 1e-12
#: It falls by this factor after a step of more than this length.
_SHIFT_DECAY, _LONG_STEP = 0.2, 0.1
#: A control drifts if it grows by this factor in a step, to the cube of that times its usual size.
_DRIFT = 1.5
#: Meanwhile the objective changes by less than this part of the complementarity.
_IDLE = 0.01
#: The norms' gaps aim at this part of the tolerance on complementarity.
_NORMS_SHARE = 0.25
#: Steps between two measurements of the equalities' units.
_RESCALING = 4
#: ``maxiter`` and ``patience``, by whether the curvature is learnt.
_LIMITS = {False: (500, 15), True: (10_000, 60)}


class PrimalDual(InnerSolver):
    """The steps above. Subclasses decide how R enters them."""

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
        self.maxiter = 0
        self._adopt()
        #: The multiple of the metric that is added to make the step's model convex.
        self.shift = 0.0
        self._indefinite, self._steps = False, 0
        self._offset: Array | None = None
        #: The couplings that act on the control.
        self.cones: list[Conic] = []

    def _adopt(self) -> None:
        """Take on the limits that go with the curvature in use."""
        self.method = "lbfgs" if self.curvature.learns else "newton"
        maxiter, self.patience = _LIMITS[self.curvature.learns]
        self.maxiter, self.shift = max(self.maxiter, maxiter), 0.0

    def retreat(self) -> bool:
        if turned := self.curvature.retreat():
            self._adopt()
            self.accuracy.use(self.method)
            self.noise = 0.0
        return turned

    def _review(self) -> None:
        """Between steps, choose the curvature, and now and then measure the equalities again."""
        current, learns = self.current, self.curvature.learns
        goal = self.accuracy.relative(current.point)
        progress = current.excess(goal), current.point.objective, goal.complementarity
        self.curvature.review(self._indefinite, *progress)
        if self.curvature.learns != learns:
            self._adopt()
            self.accuracy.use(self.method)
        self._indefinite, self._steps = False, self._steps + 1
        if self._steps % _RESCALING == 0:
            self.accuracy.rescale_equalities(self.point)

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
            self._review()
            yield self.current
            if self.solved(nu, epsilon):
                return

    def solved(self, nu: float, epsilon: float) -> bool:
        """Whether the iterate is stationary, and its density near the barrier's own."""
        barrier, slack = self.oracle.barrier, self.point.slack
        central = barrier.density(slack, nu)
        deviation = barrier.pair(np.abs(self.density - central), slack)
        centred = deviation <= _CENTRED * barrier.pair(central, slack)
        return centred and self.residual() <= epsilon

    def residual(self) -> float:
        """The size of the dual residual that the steps drive to zero."""
        return self.current.stationarity

    def iterate(self, nu: float, stationarity: float, certified: bool, step: float) -> Iterate:
        return Iterate.at(self.oracle, self.point, self.density, nu, stationarity, certified, step)

    @property
    def sensitivity(self) -> Array:
        """How fast the density rises as the slack falls."""
        kernel, t = self.oracle.barrier.kernel, -self.point.slack
        return self.density * kernel.second_derivative(t) / kernel.derivative(t)

    def last_level(self) -> float:
        """The level at which the norms' gap meets its share of the tolerance."""
        goal = self.accuracy.at(self.point).complementarity
        return _NORMS_SHARE * goal / max(len(self.oracle.norms), 1)

    def stiffness(self) -> Stiffness:
        """The curvature that the barrier and the couplings put on the quantities."""
        own, c = self.oracle.barrier.stiffness(self.sensitivity), self.point.values.c
        return sum((each.stiffness(c) for each in self.oracle.couplings), Stiffness(own))

    def derivative_for(self, aim: Array) -> Array:
        """The Lagrangian's derivative with the density ``aim``, and the couplings' own aims."""
        change, c = self.oracle.barrier.multiplier(aim - self.density), self.point.values.c
        for each in self.oracle.couplings:
            change += each.aim(c) - each.multiplier()
            if self._offset is not None:
                change += each.stiffness(c) * self._offset
        return self.gradient + self.oracle.pullback(change)

    def changes(self, aim: Array, dx: Array, dc: Array) -> Direction:
        """The direction with all else that goes with ``dx`` and ``dc``."""
        x, c, barrier = self.point.x, self.point.values.c, self.oracle.barrier
        density = aim - self.density - self.sensitivity * barrier.slack_change(dc)
        dc = dc if self._offset is None else dc + self._offset
        own = {each: each.changes(c, dc) for each in self.oracle.couplings}
        own |= {cone: cone.changes(x, dx) for cone in self.cones}
        return Direction(dx, dc, barrier.slack_change(dc), density, own)

    def move_of(self, term: Coupling, direction: Direction) -> Move:
        if term in self.cones:
            return Move(self.point.x, direction.dx, direction.own[term])
        return Move(self.point.values.c, direction.dc, direction.own[term])

    def _moves(self, direction: Direction) -> Iterator[tuple[Coupling, Move]]:
        return ((term, self.move_of(term, direction)) for term in direction.own)

    def argument(self, term: Coupling, point: Point) -> Array:
        return point.x if term in self.cones else point.values.c

    def convex_direction(self, aim: Array) -> Direction:
        """``direction``, with a larger shift for as long as it meets negative curvature."""
        scales = self.accuracy.scales
        for _ in range(_MAX_SHIFTS):
            try:
                direction = self.direction(aim)
                if not self._overshoots(direction):
                    return direction
            except NegativeCurvature as found:
                self._indefinite = True
                deficit = -found.value / self.oracle.geometry.norm(found.direction) ** 2
                least = _FIRST_SHIFT * min(self.curvature.bulk, scales.curvature)
                least = min(least, deficit / _FIRST_SHIFT) or least
                self.shift = max(_SHIFT_GROWTH * self.shift, self.shift + 2 * deficit, least)
                if not np.isfinite(self.shift):
                    break
            except EvaluationError as error:
                raise Stalled(f"a derivative could not be had: {error}") from error
        raise Stalled("the Hessian could not be made positive")

    def _overshoots(self, direction: Direction) -> bool:
        """Raise the shift if a flat model would send the equalities' multiplier astray."""
        if not self.oracle.equalities or self._offset is not None:
            return False
        length, size = self.accuracy.length(self.point), self.oracle.geometry.norm(direction.dx)
        if self.primal_step(direction) * size <= REACH * length:
            return False
        needed = max(self.residual(), self.accuracy.at(self.point).stationarity) / length
        self.shift = max(_SHIFT_GROWTH * self.shift, needed)
        return True

    def primal_step(self, direction: Direction, fraction: float = TO_BOUNDARY) -> float:
        own = longest_step(self.oracle.barrier.ranks, self.point.slack, direction.ds, fraction)
        return min(
            [own, *(each.primal_step(move, fraction) for each, move in self._moves(direction))]
        )

    def dual_step(self, direction: Direction, fraction: float = TO_BOUNDARY) -> float:
        own = longest_step(self.oracle.barrier.ranks, self.density, direction.density, fraction)
        return min(
            [own, *(each.dual_step(move, fraction) for each, move in self._moves(direction))]
        )

    def slope(self, direction: Direction, nu: float) -> float:
        """The directional derivative of the merit function."""
        oracle, barrier = self.oracle, self.oracle.barrier
        excess = self.density - barrier.density(self.point.slack, nu)
        smooth = oracle.geometry.ranks.dot(self.gradient, direction.dx)
        if oracle.couplings:
            smooth -= barrier.ranks.dot(oracle.coupled(), direction.dc)
        smooth += sum(each.slope(move) for each, move in self._moves(direction))
        return smooth + barrier.pair(excess, direction.ds) + self.regularizer_slope(direction)

    def merit(self, point: Point, move: Direction, nu: float) -> list[float]:
        """The terms of the merit function at ``point``, reached by ``move``."""
        barrier = nu * self.oracle.barrier.value(point.slack)
        coupled = [each.merit(self.argument(each, point), own) for each, own in self._moves(move)]
        return [point.values.f, self.regularizer_merit(point, move), barrier, *coupled]

    def keeps(self, trial: Point, slack: Array) -> bool:
        """Whether ``trial`` is strictly feasible, with at least ``slack`` to spare."""
        return (
            trial.feasible
            and not self.oracle.barrier.ranks.any(trial.slack < slack)
            and all(
                each.admits(self.argument(each, self.point), self.argument(each, trial))
                for each in (*self.oracle.couplings, *self.cones)
            )
        )

    def destination(self, move: Direction) -> Array:
        return self.oracle.penalty.project(self.point.x + move.dx)

    def corrected(self, aim: Array, offset: Array) -> Direction:
        """The direction whose change of the quantities includes ``offset``."""
        lost, self._offset = self.oracle.barrier.slack_change(offset), offset
        try:
            return self.convex_direction(aim - self.sensitivity * lost)
        finally:
            self._offset = None

    def take(self, found: Found, nu: float) -> float:
        """Accept what a line search has found. Returns the length of the duals' step."""
        direction, earlier = found.direction, self.oracle.coupled()
        dual = self.dual_step(direction)
        for each, whole in self._moves(direction):
            end, move = self.argument(each, found.point), self.move_of(each, found.move)
            each.advance(Taken(end, move, whole, found.length, dual, found.fraction))
        density = self.density + dual * direction.density
        self.accept(found.point, density, nu, found.length, self.oracle.coupled() - earlier)
        return dual

    def accept(
        self, trial: Point, density: Array, nu: float, length: float, change: Array | float = 0.0
    ) -> None:
        """Make ``trial`` the current point. The couplings' multiplier has moved by ``change``."""
        oracle, old, before = self.oracle, self.point, None
        central = oracle.barrier.density(trial.slack, nu)
        density = np.clip(density, central / _STRAY, _STRAY * central)
        if self.curvature.learns:
            change = change + oracle.barrier.multiplier(density - self.density)
            before = self.gradient + oracle.pullback(change)
        try:
            self.gradient = oracle.lagrangian(trial, density)
        except EvaluationError as error:
            raise Stalled(f"a derivative could not be had: {error}") from error
        self.point, self.density = trial, density
        if before is not None:
            self.curvature.update(trial.x - old.x, self.gradient - before)
        if length > _LONG_STEP:
            self.shift *= _SHIFT_DECAY if self.shift > _NO_SHIFT * self.curvature.bulk else 0.0
        self._check_drift(old)

    def _check_drift(self, old: Point) -> None:
        """Damp a control that only the barrier drives away, as its slack can grow without end."""
        norm, usual = self.oracle.geometry.norm, self.accuracy.scales.length
        if norm(self.point.x) > _DRIFT * max(norm(old.x), _DRIFT**2 * usual):
            gain = abs(old.objective - self.point.objective)
            if gain < _IDLE * (level := self.level()):
                self.shift = max(self.shift, level / usual**2)

    def level(self) -> float:
        """The complementarity of all barriers."""
        return self.oracle.barrier.pair(self.density, self.point.slack)
