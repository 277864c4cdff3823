r"""Newton's equations for the barrier subproblem.

With the terms' multipliers :math:`\lambda_u` on the control and :math:`\lambda_c` on the
quantities, and :math:`L = F + \lambda_c \cdot c`, the subproblem's optimality condition is
:math:`L' + \lambda_u = 0`. Each term gives its next multiplier as
:math:`\lambda^+ = a + \Sigma\,dv`, with the intercept :math:`a`. That leaves

.. math:: (L'' + c'^T \Sigma_c c' + \Sigma_u + \delta M)\,du = -(F' + c'^T a_c + a_u).

:math:`\delta M` is the correction of ``inertia``, which makes the matrix positive.
See Nocedal and Wright, *Numerical Optimization*, chapter 19.
"""

from typing import NamedTuple

from ..linear.conjugate_gradients import NegativeCurvature
from ..linear.hessians import Hessian
from ..linear.reduced import Reduced, ReducedSolver
from ..problem.iterate import Stalled
from ..problem.linearisation import Linearisation
from ..problem.protocol import Sides
from ..problem.ranks import Array
from ..problem.scaling import Accuracy
from ..terms.collection import Direction, Terms
from .inertia import Inertia

#: The shift may rise so many times in one step.
_MAX_SHIFTS = 40
#: The errors of tangent and adjoint solves may take this part of a step's tolerance.
_SHARE = 1e-4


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
        self, terms: Terms, solver: ReducedSolver, accuracy: Accuracy, free: Array
    ) -> None:
        self.terms, self.solver, self.free = terms, solver, free
        self.oracle, self.accuracy, self.inertia = accuracy.oracle, accuracy, Inertia(accuracy)

    def update(self, here: Linearisation, hessian: Hessian) -> Errors:
        """Begin the step from ``here``."""
        terms, point, geometry = self.terms, here.point, self.oracle.geometry
        goal = self.accuracy.at(point)
        terms.hold(goal.complementarity)
        self.inertia.begin(here, hessian)
        self.here, self.matrix = here, Reduced(here, hessian, terms.sigma(), geometry)
        self.solver.update(self._shifted())
        residual = geometry.dual_norm(self.free * (here.gradient + terms.multiplier().x))
        sizes = residual, goal.stationarity, self.accuracy.length(point)
        #: The size of the dual vectors that those solves are to find.
        self._typical = max(residual, self.accuracy.size(point) / sizes[2])
        return Errors(*sizes, terms.complementarity(), terms.infeasibility(), point.objective)

    def _shifted(self) -> Reduced:
        if self.inertia.shift:
            self.matrix = self.matrix._replace(metric=self.inertia.metric, shift=self.inertia.shift)
        return self.matrix

    @property
    def is_exact(self) -> bool:
        """Whether the steps so far from ``here`` are all but Newton's own."""
        return self.matrix.hessian.is_exact and not self.inertia.matters

    @property
    def is_free(self) -> bool:
        """Whether a direction costs no solves of the problem's equations."""
        return not self.matrix.hessian.is_exact and self.here.stores_jacobian

    def resist(self, direction: Direction) -> None:
        """Make the matrix stiffer where ``direction`` runs into a bound."""
        self.terms.resist(direction)
        self.matrix = self.matrix._replace(sigma=self.terms.sigma())
        self.solver.update(self.matrix)

    def solve(
        self, targets: list[Array], tolerance: float, miss: Array | None = None, rough: bool = False
    ) -> Direction:
        """The direction for ``targets``, if the quantities change by ``c' du + miss``."""
        here, intercept = self.here, self.terms.intercept(targets)
        multiplier = intercept.c if miss is None else intercept.c + self.matrix.sigma.c * miss
        rhs = Sides(-(here.gradient + intercept.x), here.multiplier - multiplier)
        for _ in range(_MAX_SHIFTS):
            try:
                with here.problem.loosely(_SHARE * tolerance / self._typical):
                    dx, dc = self.solver.solve(rhs, tolerance, rough)
                return self.terms.direction(targets, Sides(dx, dc if miss is None else dc + miss))
            except NegativeCurvature as found:
                self.inertia.correct(found)
                self.solver.raise_shift(self._shifted())
        raise Stalled("the Hessian could not be made positive")

    def slope(self, direction: Direction, nu: float) -> float:
        """The derivative along ``direction`` of the merit function, which is F plus the terms."""
        here, oracle = self.here, self.oracle
        lagrangian = oracle.geometry.ranks.dot(here.gradient, direction.x)
        constraints = oracle.barrier.ranks.dot(here.multiplier, direction.c)
        return lagrangian - constraints + self.terms.slope(direction, nu)
