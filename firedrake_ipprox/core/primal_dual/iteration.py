r"""The primal-dual iteration, for the barrier subproblems

.. math:: \min_u\ F(u) + \sum_k T_{k,\nu}(v_k), \qquad v_k = u \text{ or } c(u),

as :math:`\nu` falls. Each *term* :math:`T_k` is a constraint or a part of the regularizer.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from ..problem.iterate import Iterate
from ..problem.linearisation import Linearisation
from ..problem.oracle import Point
from ..problem.progress import Progress
from ..terms.collection import Terms
from .barrier_rule import BarrierRule
from .correctors import correct, predict
from .crossover import Crossover
from .hessian_choice import HessianChoice
from .line_search import line_search
from .newton_system import NewtonSystem


@dataclass
class Iteration:
    """The parts of the method, and the latest linearisation ``here``."""

    terms: Terms
    hessians: HessianChoice
    system: NewtonSystem
    rule: BarrierRule
    progress: Progress
    here: Linearisation

    def iterates(self, point: Point) -> Iterator[Iterate]:
        """``point`` with its KKT residuals, and then the iterate after each step."""
        terms, system, rule, length = self.terms, self.system, self.rule, 0.0
        while True:
            # Linearise: the Lagrangian's derivatives, with the terms' multipliers.
            hessian = self.hessians.model
            self.here = here = hessian.linearise(point, terms.multiplier().c, self.here)

            # Test: the run asks for no more once an iterate meets the tolerance.
            yield Crossover(system, here, hessian).estimate(length)

            # Predict: how far the step for nu = 0 would take the complementarity.
            errors = system.update(here, hessian)
            affine = predict(system, errors) if rule.wants_predictor(errors) else None

            # Choose nu.
            nu = rule.choose(errors, terms.complementarity(affine) if affine else None)

            # Correct: the step for that nu.
            search = correct(system, errors, nu, affine)

            # Search: a strictly feasible point that lowers F plus the terms.
            found = line_search(system, search, self.progress)

            # Update the slacks and duals, the shift, and the model of the Hessian.
            terms.advance(*found, nu)
            system.inertia.review(search.direction.x, search.slope, found.length, found.fraction)
            self.hessians.review(found, system.matrix.shift > 0)
            point, length = found.point, found.length
