r"""Newton's equations for the barrier subproblem.

With the terms' multipliers :math:`\lambda_u` on the control and :math:`\lambda_c` on the
quantities, and :math:`L = F + \lambda_c \cdot c`, the subproblem's optimality condition is
:math:`L' + \lambda_u = 0`. Each term gives its next multiplier as
:math:`\lambda^+ = a + \Sigma\,dv`, with the intercept :math:`a`. That leaves

.. math:: (L'' + c'^T \Sigma_c c' + \Sigma_u + \delta M)\,du = -(F' + c'^T a_c + a_u).

:math:`\delta M` is the correction of ``inertia``, which makes the matrix positive.
See Nocedal and Wright, *Numerical Optimization*, chapter 19.
"""

from __future__ import annotations

from typing import NamedTuple

from ..linear.conjugate_gradients import NegativeCurvature
from ..linear.hessians import Hessian
from ..linear.reduced import ReducedSolver
from ..problem.iterate import Stalled
from ..problem.linearisation import Linearisation
from ..problem.protocol import Sides
from ..problem.ranks import Array
from ..problem.scaling import Accuracy
from ..terms.collection import Direction, Terms
from .inertia import Inertia

#: The shift may rise so many times in one step.
_MAX_SHIFTS = 40


class Errors(NamedTuple):
    """How far an iterate is from the subproblem's optimality conditions.

    ``residual`` is the dual norm of ``L' + lambda_u``, and ``tolerance`` its bound. ``length`` is
    the control's size. The others have the objective's unit.
    """

    residual: float
    tolerance: float
    length: float
    complementarity: float
    infeasibility: float
    objective: float

    @property
    def dual(self) -> float:
        return self.residual * self.length

    @property
    def total(self) -> float:
        """The KKT error."""
        return self.dual + self.complementarity + self.infeasibility


class NewtonSystem:
    """The equations at one iterate after another. Only the ``free`` entries move."""

    def __init__(
        self,
        terms: Terms,
        hessian: Hessian,
        reduced: ReducedSolver,
        accuracy: Accuracy,
        free: Array,
    ) -> None:
        self.terms, self.hessian, self.reduced, self.free = terms, hessian, reduced, free
        self.oracle, self.accuracy = accuracy.oracle, accuracy
        self.inertia: Inertia | None = None

    def update(self, here: Linearisation, hessian: Hessian, last_length: float) -> Errors:
        """Begin the step from ``here``, which a step of ``last_length`` has reached."""
        terms, point = self.terms, here.point
        last, self.hessian = self.inertia if hessian is self.hessian else None, hessian
        goal = self.accuracy.at(point)
        terms.hold(goal.complementarity)
        self.here, self.sigma = here, terms.sigma()
        self.reduced.update(here, self.hessian, self.sigma)
        residual = self.oracle.geometry.dual_norm(
            self.free * (here.gradient + terms.multiplier().x)
        )
        sizes = residual, goal.stationarity, self.accuracy.length(point)
        self.errors = Errors(
            *sizes, terms.complementarity(), terms.infeasibility(), point.objective
        )
        shift = last.next_shift(last_length) if last else 0.0
        self.inertia = Inertia(here, self.accuracy, self.hessian.scale, shift)
        self.inertia.again = bool(last and last.was_cut)
        return self.errors

    @property
    def is_shifted(self) -> bool:
        return self.reduced.shift > 0

    @property
    def is_exact(self) -> bool:
        """Whether the steps so far from ``here`` are Newton's own."""
        return self.hessian.is_exact and not self.is_shifted

    def solve(self, targets: list[Array], tolerance: float, miss: Array | None = None) -> Direction:
        """The direction for ``targets``, if the quantities change by ``c' du + miss``."""
        intercept, inertia = self.terms.intercept(targets), self.inertia
        assert inertia is not None
        multiplier = intercept.c if miss is None else intercept.c + self.sigma.c * miss
        rhs = -(self.here.gradient_with(multiplier) + intercept.x)
        for _ in range(_MAX_SHIFTS):
            if inertia.shift > self.reduced.shift:
                self.reduced.raise_shift(inertia.shift, inertia.metric)
            try:
                dx, dc = self.reduced.solve(rhs, tolerance)
            except NegativeCurvature as found:
                inertia.correct(found)
                continue
            return self.terms.direction(targets, Sides(dx, dc if miss is None else dc + miss))
        raise Stalled("the Hessian could not be made positive")

    def slope(self, direction: Direction, nu: float) -> float:
        """The derivative along ``direction`` of the merit function, which is F plus the terms."""
        here, oracle = self.here, self.oracle
        lagrangian = oracle.geometry.ranks.dot(here.gradient, direction.x)
        constraints = oracle.barrier.ranks.dot(here.multiplier, direction.c)
        return lagrangian - constraints + self.terms.slope(direction, nu)
