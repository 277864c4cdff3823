r"""Rules for the barrier parameter.

Here :math:`\nu` is the complementarity that each term aims at, and has the objective's unit.
"""

from __future__ import annotations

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

    def __init__(self, terms: Terms) -> None:
        self.terms = terms

    @abstractmethod
    def wants_predictor(self, errors: Errors) -> bool: ...

    @abstractmethod
    def choose(self, errors: Errors, predicted: float | None) -> float:
        """The step's ``nu``. The predictor would bring the complementarity to ``predicted``."""

    def abandon(self) -> None:  # noqa: B027
        """Hear that the subproblem at the present ``nu`` has stalled."""


class Adaptive(BarrierRule):
    r"""Mehrotra's rule: from the complementarity :math:`g` and its prediction :math:`g_0`,
    :math:`\nu = (g_0 / g)^3 g`.

    It lags behind the dual error, so that iterates do not reach the boundary in the wrong place.
    A shifted or quasi-Newton model predicts too little of the way ahead. With one, the objective's
    recent gain shows that the subproblem is still unsolved, and holds :math:`\nu` up.
    """

    def __init__(self, terms: Terms, is_exact: Callable[[], bool], keeps_first: bool) -> None:
        """If it ``keeps_first``, the first step is for the ``nu`` that the terms start with."""
        super().__init__(terms)
        self._keeps = keeps_first
        self.is_exact, self._gain = is_exact, Gain(_RECENT)

    def wants_predictor(self, errors: Errors) -> bool:
        self._gain.record(errors.objective)
        return errors.complementarity > 0 and not self._keeps

    def choose(self, errors: Errors, predicted: float | None) -> float:
        keeps, self._keeps = self._keeps, False
        if predicted is None:
            return self.terms.nu if keeps else 0.0
        gap, dual = errors.complementarity, errors.dual * (errors.residual > errors.tolerance)
        nu = max((predicted / gap) ** 3 * gap, _LEAST * gap, _LAG * dual)
        if self.is_exact():
            return min(nu, gap)
        return min(max(nu, _GAIN * self._gain.size), _RISE * gap)


class Monotone(BarrierRule):
    r"""The paper's rule: :math:`\nu` falls by :math:`\theta_\nu`, and only at an
    :math:`\varepsilon_k`-stationary point of its subproblem."""

    def __init__(self, terms: Terms, options: Options) -> None:
        super().__init__(terms)
        self.theta = options.nu_decrease or _THETA
        self.theta_epsilon = options.epsilon_decrease or self.theta
        self.epsilon = options.epsilon_initial or options.nu_initial
        self._fresh, self._abandoned = True, False

    def wants_predictor(self, errors: Errors) -> bool:
        return False

    def abandon(self) -> None:
        self._abandoned = True

    def choose(self, errors: Errors, predicted: float | None) -> float:
        nu, fresh, abandoned = self.terms.nu, self._fresh, self._abandoned
        self._fresh = self._abandoned = False
        epsilon = self.epsilon or _KAPPA * max(nu, errors.complementarity) / errors.length
        stationary = errors.residual <= max(epsilon, errors.tolerance)
        if not (abandoned or not fresh and stationary and self.terms.is_centred(nu, _CENTRED)):
            return nu
        self.epsilon = self.epsilon and self.theta_epsilon * self.epsilon
        return self.theta * nu


class Safeguarded(BarrierRule):
    r"""``adaptive`` while the KKT error falls, and ``monotone`` until it has fallen again.

    This is Nocedal, Wächter and Waltz's scheme (SIAM J. Optim. 19, 2009). The monotone rule
    starts from the complementarity, and is raised to a part of the objective's gain. It can be
    raised only so much in all, unless the objective is unbounded.

    With ``scheduled``, the monotone rule has the run until the state constraints are held.
    """

    def __init__(
        self, adaptive: Adaptive, monotone: Monotone, scheduled: bool, log: Callable[[str], None]
    ) -> None:
        super().__init__(adaptive.terms)
        self.adaptive, self.monotone, self.scheduled, self.log = adaptive, monotone, scheduled, log
        self._active: BarrierRule = monotone if scheduled else adaptive
        self._errors, self._gain = deque[float](maxlen=_MEMORY), Gain(_MEMORY - 1)

    def wants_predictor(self, errors: Errors) -> bool:
        self._gain.record(errors.objective)
        wanted = self.adaptive.wants_predictor(errors)
        falls = len(self._errors) < _MEMORY or errors.total < max(self._errors)
        if self.scheduled and not self.terms.all_held:
            self._active = self.monotone
        elif falls or not wanted:
            self._turn_to(self.adaptive, "adaptive", "the KKT error falls")
            self._errors.append(errors.total)
        else:
            self._turn_to(self.monotone, "monotone", "the KKT error does not fall")
        return wanted and self._active is self.adaptive

    def _turn_to(self, rule: BarrierRule, name: str, reason: str) -> None:
        self._turned = rule is not self._active
        if self._turned:
            self.log(f"Using the {name} rule for nu, as {reason}.")
        self._active = rule

    def abandon(self) -> None:
        self._active.abandon()

    def choose(self, errors: Errors, predicted: float | None) -> float:
        nu = self._active.choose(errors, predicted)
        if self._active is self.adaptive or self.scheduled and not self.terms.all_held:
            return nu
        gain = _GAIN * self._gain.size
        return max(nu, gain, errors.complementarity * self._turned)
