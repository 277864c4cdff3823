"""The problem as the solvers see it, with its evaluations counted and checked."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..regularizers.all_controls import Regularization
from ..terms.cones import Cones
from ..terms.equalities import Equalities
from ..terms.risk import Risk
from .barrier import Barrier
from .geometry import Geometry
from .protocol import EvaluationError, Problem, Values
from .ranks import Array

COUNTED = ("state", "adjoint", "tangent", "hessian", "linear", "factorisations", "failed")


@dataclass(frozen=True)
class Point:
    """An evaluated control: F and c, the objective F + R, and the slacks."""

    values: Values
    objective: float
    slack: Array
    feasible: bool

    @property
    def x(self) -> Array:
        return self.values.x

    @property
    def c(self) -> Array:
        return self.values.c


@dataclass
class Oracle:
    """Minimise ``F + regularization + norms`` subject to ``barrier`` and ``equalities``.

    Each of the ``risks`` adds to F, or to a quantity under the barrier. Missing tangents and
    Hessians are replaced by differences over a small part of ``length``. ``poll`` runs before each
    solve, so that a caller can interrupt. ``log`` is told of each decision, with its reason.
    """

    problem: Problem
    geometry: Geometry
    regularization: Regularization
    barrier: Barrier
    equalities: Equalities
    norms: list[Cones] = field(default_factory=list)
    risks: list[Risk] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=lambda: Counter(dict.fromkeys(COUNTED, 0)))
    poll: Callable[[], None] = lambda: None
    log: Callable[[str], None] = lambda text: None
    length: float = 1.0
    has_tangent: bool = True
    has_hessian: bool = True
    last_failure: str = ""

    @property
    def constrained(self) -> bool:
        """Whether a step must know how the quantities change."""
        return bool(self.barrier.mass or self.equalities or self.conic)

    @property
    def conic(self) -> list[Cones | Risk]:
        """The nonsmooth functions of the quantities."""
        return [*self.norms, *self.risks]

    def nonsmooth_at(self, c: Array) -> float:
        """What those add to the objective."""
        risks = sum(each.value(c) for each in self.risks if not each.is_bounded)
        return sum(each.value(c) for each in self.norms) + risks

    def completed(self, c: Array) -> Array:
        """The quantities with their risks, as the user has bounded them."""
        return sum((each.completion(c) for each in self.risks if each.is_bounded), c)

    def with_risks(self, c: Array, multiplier: Array) -> Array:
        """``multiplier``, which has nothing on the risks' samples, with subgradients there."""
        return sum((each.subgradient(c, multiplier) for each in self.risks), multiplier)

    def gaps(self, point: Point, multiplier: Array) -> tuple[float, float]:
        """The complementarity with ``multiplier``, and the equalities' violation."""
        gap = self.barrier.pair(self.barrier.density_for(multiplier), point.slack)
        gap += sum(each.gap(point.c, multiplier) for each in self.conic)
        return gap, self.equalities.violation(point.c)

    def count(self, name: str) -> None:
        self.poll()
        self.counts[name] += 1

    def check_finite(self, what: str, *arrays: Any) -> None:
        if self.barrier.ranks.any(not all(np.isfinite(array).all() for array in arrays)):
            raise EvaluationError(f"{what} is NaN or infinite")

    def point(self, values: Values) -> Point:
        objective = values.f + self.regularization.value(values.x) + self.nonsmooth_at(values.c)
        c = self.completed(values.c)
        return Point(values, objective, self.barrier.slack(c), self.barrier.holds(c))

    def values(self, x: Array) -> Values:
        self.count("state")
        values = self.problem.evaluate(x)
        self.check_finite("the functional or a constrained quantity", values.f, values.c)
        return values

    def trial(self, x: Array) -> Point | None:
        """The point at ``x``, or ``None`` if the model fails there."""
        try:
            return self.point(self.values(x))
        except EvaluationError as error:
            self.counts["failed"] += 1
            self.last_failure = str(error)
            self.log(f"Rejecting a trial point, as the model fails there: {error}")
            return None

    def gradient(self, at: Values, weight: float, multiplier: Array) -> Array:
        """See :meth:`Problem.gradient`."""
        self.count("adjoint")
        gradient = self.problem.gradient(at, weight, multiplier)
        self.check_finite("the derivative", gradient)
        return gradient
