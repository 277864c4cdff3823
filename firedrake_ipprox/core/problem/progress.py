"""Telling progress from noise, for any method."""

import math
from collections import deque

from .iterate import Iterate, Stalled
from .oracle import Point
from .ranks import EPSILON
from .scaling import Accuracy

#: Errors in the objective beyond so many times its tolerance are not noise.
_NOISE_LIMIT = 1e3
#: The round-off of a merit function, in units of the last place.
_ULPS = 16
#: A residual has improved if it is below this part of its best value.
_IMPROVEMENT = 0.9
#: The objective has if it fell by this part of its own tolerance.
_GAIN = 1e-2
#: So many times, it may fall from a new height.
_MAX_RISES = 30


class Gain:
    """How far the lowest objective so far has fallen in the last ``steps``."""

    def __init__(self, steps: int) -> None:
        self._lowest: deque[float] = deque(maxlen=steps + 1)

    def record(self, objective: float) -> None:
        self._lowest.append(min([objective, *self._lowest]))

    @property
    def is_known(self) -> bool:
        """Whether there have been so many steps."""
        return len(self._lowest) == self._lowest.maxlen

    @property
    def size(self) -> float:
        return self._lowest[0] - self._lowest[-1]


class Progress:
    """Raises :class:`Stalled` when steps are lost in noise, or improve nothing."""

    def __init__(self, accuracy: Accuracy, max_null_steps: int) -> None:
        self.accuracy, self.max_null_steps = accuracy, max_null_steps
        #: The largest error seen so far in a value of the objective.
        self.noise = 0.0
        self._latest, self._rises, self._nu = math.inf, 0, math.inf
        self.reset()

    def reset(self) -> None:
        self._best, self._idle, self._stuck, self.null_steps = [math.inf] * 4, 0, 0, 0

    def allowance(self, *terms: float) -> float:
        """How far a merit function with these terms may rise without meaning it."""
        return max(self.noise, _ULPS * EPSILON * sum(map(abs, terms)))

    def noise_limit(self, point: Point) -> float:
        """The largest rise of the objective that may be put down to solver errors."""
        return _NOISE_LIMIT * self.accuracy.relative(point).complementarity

    def null_step(self, noise: float = 0.0) -> None:
        """Count a step whose decrease could not be told from ``noise``."""
        self.noise, self.null_steps = max(self.noise, noise), self.null_steps + 1
        if self.null_steps > self.max_null_steps:
            raise Stalled("the objective no longer falls as its gradient predicts")

    def watch(self, iterate: Iterate, patience: int, scheduled: object = False) -> None:
        """Allow ``patience`` steps in which neither a residual nor the objective improves.

        If the user has ``scheduled`` nu, each new one is progress, however slowly they fall.
        """
        if iterate.nu < self._nu:
            self.null_steps, self._idle = 0, 0 if scheduled else self._idle
        self._nu = iterate.nu
        objective, best = iterate.point.objective, self._best
        goal = self.accuracy.relative(iterate.point)
        gain = max(self.allowance(objective), _GAIN * goal.complementarity)
        now = [iterate.stationarity, iterate.complementarity, max(iterate.violation, 1), objective]
        needed = [*(_IMPROVEMENT * each for each in best[:3]), best[3] - gain]
        self._idle += 1
        if objective > self._latest + gain:  # a barrier or an equality has lifted it
            best[3] = max(best[3], objective) if self._rises < _MAX_RISES else best[3]
            self._rises += 1
        self._latest = objective
        for k in range(len(now)):
            if now[k] < needed[k]:
                best[k], self._idle = now[k], 0
        exhausted = self.accuracy.oracle.equalities.exhausted and now[2] > 1
        self._stuck = self._stuck + 1 if exhausted and now[2] >= needed[2] else 0
        if self._stuck > patience:
            raise Stalled("the equalities' residual does not fall")
        if self._idle > patience:
            raise Stalled(f"{patience} steps in a row brought no progress")
