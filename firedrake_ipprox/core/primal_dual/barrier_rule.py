r"""Rules for the barrier parameter.

Here :math:`\nu` is the complementarity that each term aims at, and has the objective's unit.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable

from ..options import Options
from ..problem.progress import Gain
from ..terms.collection import Terms
from .newton_system import Errors

#: The adaptive nu is at least these parts of the complementarity, and of the dual error.
_LEAST, _LAG = 1e-3, 5e-3
#: While the objective falls, nu stays above this part of its recent gain, in so many steps.
_GAIN, _RECENT = 0.3, 2
#: A step of the adaptive rule may then aim at so many times the complementarity.
_RISE = 2
#: The monotone rule's default factor, and its default tolerance in units of nu.
_THETA, _KAPPA = 0.2, 10
#: It takes a complementarity for central if that is within this part of nu.
_CENTRED = 0.5
#: The KKT error falls if it is below the largest of so many.
_MEMORY = 6


class BarrierRule(ABC):
    """Each step asks ``wants_predictor`` once, and then ``choose``."""

    @abstractmethod
    def wants_predictor(self, errors: Errors) -> bool: ...

    @abstractmethod
    def choose(self, errors: Errors, predicted: float | None) -> float:
        """The step's ``nu``. The predictor would bring the complementarity to ``predicted``."""


class Adaptive(BarrierRule):
    r"""Mehrotra's rule: from the complementarity :math:`g` and its prediction :math:`g_0`,
    :math:`\nu = (g_0 / g)^3 g`.

    It lags behind the dual error, so that iterates do not reach the boundary in the wrong place.
    A shifted or quasi-Newton model predicts too little of the way ahead. With one, the objective's
    recent gain shows that the subproblem is still unsolved, and holds :math:`\nu` up.
    """

    def __init__(self, is_exact: Callable[[], bool], first: float | None) -> None:
        """``first`` is the ``nu`` of the first step, if that is given."""
        self.is_exact, self._given, self._gain = is_exact, first, Gain(_RECENT)

    @property
    def floor(self) -> float:
        """The least ``nu`` that goes with the objective's recent gain."""
        return _GAIN * self._gain.size

    def wants_predictor(self, errors: Errors) -> bool:
        self._gain.record(errors.objective)
        return errors.complementarity > 0 and not self._given

    def choose(self, errors: Errors, predicted: float | None) -> float:
        given, self._given = self._given, None
        if predicted is None:
            return given or 0.0
        gap, dual = errors.complementarity, errors.dual * (errors.residual > errors.tolerance)
        nu = max((predicted / gap) ** 3 * gap, _LEAST * gap, _LAG * dual)
        if self.is_exact():
            return min(nu, gap)
        return min(max(nu, self.floor), _RISE * gap)


class Monotone(BarrierRule):
    r"""The paper's rule: :math:`\nu` falls by :math:`\theta_\nu`, and only at an
    :math:`\varepsilon_k`-stationary point of its subproblem."""

    def __init__(self, terms: Terms, options: Options) -> None:
        self.terms, self.theta = terms, options.nu_decrease or _THETA
        self.theta_epsilon = options.epsilon_decrease or self.theta
        self.epsilon = options.epsilon_initial or options.nu_initial
        self._fresh = True

    def wants_predictor(self, errors: Errors) -> bool:
        return False

    def choose(self, errors: Errors, predicted: float | None) -> float:
        nu, fresh, self._fresh = self.terms.nu, self._fresh, False
        epsilon = self.epsilon or _KAPPA * max(nu, errors.complementarity) / errors.length
        stationary = errors.residual <= max(epsilon, errors.tolerance)
        if fresh or not (stationary and self.terms.is_centred(nu, _CENTRED)):
            return nu
        self.epsilon = self.epsilon and self.theta_epsilon * self.epsilon
        return self.theta * nu


class Safeguarded(BarrierRule):
    r"""``adaptive`` while the KKT error falls, and ``monotone`` until it has fallen again.

    This is Nocedal, Wächter and Waltz's scheme (SIAM J. Optim. 19, 2009). The monotone rule
    starts from the complementarity, and is raised to a part of the objective's gain. It can be
    raised only so much in all, unless the objective is unbounded.
    """

    def __init__(self, adaptive: Adaptive, monotone: Monotone, log: Callable[[str], None]) -> None:
        self.adaptive, self.monotone, self.log = adaptive, monotone, log
        self._errors, self._adapts = deque[float](maxlen=_MEMORY), True

    def wants_predictor(self, errors: Errors) -> bool:
        wanted = self.adaptive.wants_predictor(errors)
        falls = len(self._errors) < _MEMORY or errors.total < max(self._errors) or not wanted
        self._turned, self._adapts = falls != self._adapts, falls
        if self._turned:
            rule, trend = ("adaptive", "falls") if falls else ("monotone", "does not fall")
            self.log(f"Using the {rule} rule for nu, as the KKT error {trend}.")
        if falls:
            self._errors.append(errors.total)
        return wanted and falls

    def choose(self, errors: Errors, predicted: float | None) -> float:
        if self._adapts:
            return self.adaptive.choose(errors, predicted)
        nu = self.monotone.choose(errors, predicted)
        return max(nu, self.adaptive.floor, errors.complementarity * self._turned)


class Scheduled(Monotone):
    """The user's schedule until the state constraints are held, and ``then`` another rule."""

    def __init__(self, terms: Terms, options: Options, then: BarrierRule) -> None:
        super().__init__(terms, options)
        self.then = then

    def wants_predictor(self, errors: Errors) -> bool:
        return self.terms.all_held and self.then.wants_predictor(errors)

    def choose(self, errors: Errors, predicted: float | None) -> float:
        choose = self.then.choose if self.terms.all_held else super().choose
        return choose(errors, predicted)
