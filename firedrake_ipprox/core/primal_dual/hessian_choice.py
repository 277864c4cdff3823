"""Which model of the Hessian the next step uses.

Where a problem is not convex, a shifted Newton step may gain no more than one of first order, and
costs many times as much. So for a design problem ``"auto"`` has one spell of moving asymptotes. It
begins at once if the objective is concave at the start, or else when the shift has stayed for
long. Newton's method takes over again when the objective has all but settled, or the model is poor.
"""

from ..linear.affine_scaling import MovingAsymptotes
from ..linear.hessians import ExactHessian, Hessian, LimitedMemoryHessian
from ..problem.linearisation import Linearisation
from ..problem.progress import Gain
from ..problem.ranks import Array
from ..problem.scaling import Scales
from .line_search import Found

#: The spell begins after so many shifted steps in a row.
_SHIFTED = 15
#: It ends when so many steps gain less than this part of the objective.
_STEPS, _SETTLED = 5, 0.01
#: It also ends when the line search takes less than this part of a step.
_POOR = 0.1
#: With fewer entries than this, Newton's steps are cheap.
_MANY = 40


def is_design(start: Linearisation) -> bool:
    """Whether many entries all have two bounds, under so few constraints that these are stored."""
    oracle = start.oracle
    many = oracle.geometry.ranks.sum(len(start.point.x)) > _MANY
    return many and oracle.regularization.is_boxed and start.stores_jacobian


class HessianChoice:
    """``main`` is the model of the ``method``, and ``model`` the one in use."""

    def __init__(
        self, start: Linearisation, scales: Scales, method: str, memory: int, free: Array
    ) -> None:
        self.oracle, self._shifted, self._gain = start.oracle, 0, Gain(_STEPS)
        self.main: Hessian
        if method == "lbfgs":
            self.main = LimitedMemoryHessian(self.oracle, scales.curvature, memory)
        else:
            self.main = ExactHessian(start, scales.curvature, free)
        self.model: Hessian = self.main
        self._spell_is_left = method == "auto" and is_design(start)
        if self._spell_is_left and scales.concave:
            self._begin_spell("the objective is concave")

    def _begin_spell(self, reason: str) -> None:
        self.model, self._spell_is_left = MovingAsymptotes(self.oracle, self.main.typical), False
        self.oracle.log(f"Switching to moving asymptotes, as {reason}.")

    def review(self, found: Found, shifted: bool) -> None:
        """Hear of a step: what its line search has ``found``, and whether it was ``shifted``."""
        self._shifted = self._shifted + 1 if shifted else 0
        if self.model is not self.main:
            self._gain.record(objective := found.point.objective)
            if found.fraction < _POOR:
                self.retreat("the asymptotes miss most of the curvature")
            elif self._gain.is_known and self._gain.size <= _SETTLED * abs(objective):
                self.retreat(f"{_STEPS} steps have gained little")
        elif self._spell_is_left and self._shifted >= _SHIFTED:
            self._begin_spell(f"{_SHIFTED} Newton steps in a row have needed a shift")

    def retreat(self, reason: str) -> bool:
        """Turn back to the main model, unless that is in use."""
        if turned := self.model is not self.main:
            self.model = self.main
            self.oracle.log(f"Switching to Newton's steps, as {reason}.")
        return turned
