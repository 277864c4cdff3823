"""The problem's own units, and tolerances stated in them.

Every default is built from these, so that rescaling the objective, the control,
the state or the domain leaves the iterates as they are.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .linearisation import Linearisation
from .oracle import Oracle, Point
from .ranks import Array

#: Relative stationarity and complementarity. First-order steps pay dearly for a small nu.
_RELATIVE = {"newton": (1e-6, 1e-6), "lbfgs": (1e-5, 1e-6), "proxgrad": (1e-4, 5e-6)}
#: An equality's tolerance in its unit: by whether steps are of first order, and beside ``tol``.
_EQUALITY, _LOOSEST_EQUALITY = {False: 1e-9, True: 1e-6}, 1e-4
#: An objective in this part of the energy has vanished. Then this is the relative stationarity.
_VANISHED, _VANISHED_SLOPE = 1e-9, 1e-5
#: An objective below this part of the problem's energy counts as zero.
_ZERO = 1e-5
#: A start was remote if the energy near the end is below this part of the objective's size.
_REMOTE = 1e-3
#: A length below this part of another is its round-off.
_NEGLIGIBLE = 1e-10
#: The same for a guess, beside the length of a control of ones.
_SMALLEST_GUESS = 1e-11
#: Estimates of a length stay within these factors of the rough one.
_NEAR, _FAR = 1e-2, 1e3
#: A slope that needs so many times the control's size to change F may be that at a minimum.
_FLAT_START = 1e4
#: Curvature that changes the slope by less than this part over one length counts as none.
_FLAT = 1e-3
#: The decrease to come is at least this part of the energy, also at a minimum.
_LEAST_GAP = 1e-8
#: A control that shrinks keeps this part of its first size in the tolerance.
_LEAST_LENGTH = 0.1
#: No entry of it counts as less than this part of its first size, or of a typical entry.
_SMALL_ENTRY = 1e-3
#: Stands for an infinite width of the bounds, and can be squared.
_UNBOUNDED = 1e100


def rough_length(oracle: Oracle, point: Point, derivative: Array) -> float:
    """A first guess at the size of a control, good enough to probe with."""
    geometry, box = oracle.geometry, oracle.regularization.entrywise
    slope, unit = geometry.dual_norm(derivative), geometry.norm_of_ones
    guesses = [(abs(point.values.f) + abs(oracle.nonsmooth_at(point.c))) / slope if slope else 0.0]
    if box:
        ends = np.abs([box.lower, box.upper])
        guesses.append(geometry.norm(np.where(np.isfinite(ends), ends, 0.0).max(axis=0)))
    # At a minimum of value zero, the first guess is a quotient of round-off errors.
    reach = min((guess for guess in guesses if guess > _SMALLEST_GUESS * unit), default=0.0)
    size = geometry.norm(point.x)
    if reach > _FLAT_START * (size or unit):
        reach = min(reach, _reach_by_curvature(oracle, point, derivative))
    return max(size, _NEAR * reach) if size else reach or unit


def _reach_by_curvature(oracle: Oracle, point: Point, derivative: Array) -> float:
    """The length over which curvature alone doubles F, as a slope near a minimum never would."""
    geometry, x, f = oracle.geometry, point.x, point.values.f
    move = _NEAR * (x if geometry.ranks.any(x) else np.ones_like(x))
    for other in (oracle.regularization.project(x + sign * move) for sign in (-1, 1)):
        if geometry.ranks.any(other != x) and (moved := oracle.trial(other)):
            rest = abs(moved.values.f - f - geometry.ranks.dot(derivative, other - x))
            if rest > _NEGLIGIBLE * abs(f) > 0:
                return geometry.norm(other - x) * math.sqrt(abs(f) / rest)
            break
    return math.inf


@dataclass(frozen=True)
class Scales:
    """Typical sizes near one point.

    ``length`` is that of a control, ``curvature`` that of the objective along its
    steepest descent, ``gap`` a guess at the decrease to come, and ``energy`` the
    larger of that and what the objective changes when the control doubles.
    """

    length: float
    curvature: float
    gap: float
    energy: float
    #: Whether that curvature is in truth negative.
    concave: bool

    @classmethod
    def measure(cls, here: Linearisation) -> Scales:
        """From the objective's linearisation, with up to two Hessian actions."""
        oracle, point, derivative = here.oracle, here.point, here.gradient
        geometry, x = oracle.geometry, point.x
        rough = rough_length(oracle, point, derivative)
        step = rough / (geometry.dual_norm(derivative) or 1.0)
        descent = oracle.regularization.descent(x, derivative, step)
        slope, size = geometry.norm(descent), geometry.norm(x)
        curvature = abs(signed := here.curvature_along(descent))
        # Differences cannot tell a very small curvature from none.
        curved = curvature * rough > (0.0 if oracle.has_hessian else _FLAT * slope)
        travel = min(slope / curvature, _FAR * rough) if curved else rough
        if (box := oracle.regularization.entrywise) and not geometry.gram:
            travel = min(travel, geometry.norm(np.minimum(box.upper - box.lower, _UNBOUNDED)))
        length, energy = max(size, travel), abs(here.curvature_along(x)) * size**2
        if length < _NEGLIGIBLE * rough:
            length, energy = rough, curvature * rough**2
        gap = slope * length
        energy = max(gap, energy) or abs(point.objective) or 1.0
        gap = max(gap, _LEAST_GAP * energy)
        return cls(
            length, max(curvature, _FLAT * gap / length**2), gap, energy, curved and signed < 0
        )


class _Pair(NamedTuple):
    stationarity: float
    complementarity: float


class Tolerance(_Pair):
    """The absolute bounds that a successful result meets.

    It unpacks to ``stationarity`` and ``complementarity``, and also has ``infeasibility``.
    """

    infeasibility: float = 0.0

    def with_infeasibility(self, bound: float) -> Tolerance:
        tolerance = Tolerance(*self)
        tolerance.infeasibility = bound
        return tolerance


class Accuracy:
    """The tolerance at each point: ``tol``, or a small part of the objective's size.

    That size is the objective itself, but no more than it varies (a constant offset
    does not loosen anything) and no less than a floor (its minimum may be zero).
    """

    def __init__(
        self, start: Linearisation, method: str, tol: float | None, gtol: float | None = None
    ) -> None:
        self.oracle, self.tol = start.oracle, tol
        self.scales = scales = Scales.measure(start)
        self.oracle.length = scales.length
        #: A further bound on stationarity, for as long as the run gets nearer to it.
        self.gtol = gtol
        self._first, self._first_sizes = start.point.objective, np.abs(start.point.x)
        self._equality = _LOOSEST_EQUALITY if tol else _EQUALITY[method == "proxgrad"]
        easy = method == "proxgrad" and not self.oracle.barrier.mass
        self._relative = _RELATIVE["lbfgs" if easy else method]
        #: The energy beside which the objective has vanished, if the run has found so.
        self._vanished = 0.0
        self._floor = _ZERO * scales.energy
        #: The last control whose norm was asked for, and that norm.
        self._measured: tuple[Array | None, float] = None, 0.0
        self._ceiling, self._least_length = math.inf, _LEAST_LENGTH * scales.length
        self.rescale_equalities(start)

    def rescale_equalities(self, here: Linearisation) -> None:
        """Measure their units anew."""
        if equalities := self.oracle.equalities:
            reach = here.row_norms(equalities.index) * self.length(here.point)
            energy = min(self.scales.energy, self._ceiling)
            equalities.rescale(here.point.c, reach, energy, self._equality, self.tol or math.inf)

    def has_vanished(self, point: Point) -> bool:
        """Whether the objective has come down to zero, as a misfit to exact data does."""
        return 0 <= point.objective <= _VANISHED * min(self._first, self._ceiling)

    def settle_for_zero(self, point: Point) -> None:
        """Judge the residuals by the objective's size before it vanished, not by what is left."""
        self.tighten(point)
        self._vanished = min(self._first, self._ceiling)

    def size(self, point: Point) -> float:
        """The objective's size near ``point``."""
        variation = max(abs(self._first - point.objective), self.scales.energy)
        return max(min(abs(point.objective), variation, self._ceiling), self._floor)

    def length(self, point: Point) -> float:
        """The size of a control near ``point``."""
        if point.x is not self._measured[0]:
            self._measured = point.x, self.oracle.geometry.norm(point.x)
        return max(self._measured[1], self._least_length)

    def relative(self, point: Point) -> Tolerance:
        """The tolerance that goes with the problem's scale, whatever ``tol`` is."""
        size = self.size(point)
        slope, gap = self._relative[0] * size, self._relative[1] * size
        if self._vanished and self.has_vanished(point):
            slope = max(slope, _VANISHED_SLOPE * self._vanished)
            gap = max(gap, _VANISHED * self._vanished)
        return Tolerance(slope / self.length(point), gap)

    def at(self, point: Point) -> Tolerance:
        if self.tol:
            return Tolerance(self.tol, self.tol)
        stationarity, complementarity = self.relative(point)
        return Tolerance(min(stationarity, self.gtol or math.inf), complementarity)

    def tighten(self, point: Point) -> None:
        """Measure the objective's size again at ``point``, as a remote start overrates it."""
        here, geometry = Linearisation.of_objective(self.oracle, point), self.oracle.geometry
        if equalities := self.oracle.equalities:
            # The whole control's size overrates them too, if its entries have units of their own.
            whole = geometry.norm_of_ones
            typical = min(geometry.norm(point.x), self.scales.length) / whole
            least = _SMALL_ENTRY * np.maximum(self._first_sizes, typical)
            reach = whole * here.row_norms(equalities.index, np.maximum(np.abs(point.x), least))
            equalities.tighten(reach, self._equality)
        derivative = here.gradient
        length = max(geometry.norm(point.x), _NEAR * self.scales.length)
        energy, size = geometry.dual_norm(derivative) * length, self.size(point)
        enough = size / _ZERO if size == self._floor else _REMOTE * size
        for direction in (point.x, np.ones_like(point.x), geometry.primal(derivative)):
            if energy < enough:
                energy = max(energy, abs(here.curvature_along(direction)) * length**2)
        if 0 < energy < enough:
            self._floor, self._ceiling = min(self._floor, _ZERO * energy), energy
            self._least_length = min(self._least_length, length)
