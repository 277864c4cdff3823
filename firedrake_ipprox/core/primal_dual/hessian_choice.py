"""Which model of the Hessian the next step uses.

Where a problem is not convex, a shifted Newton step may gain no more than one of first order, and
costs many times as much. So for a design problem ``"auto"`` has *spells* of cheaper models. One
begins at a concave start, and whenever the shift has stayed for long. Moving asymptotes find the
layout. L-BFGS then follows the long valley in which its parts drift into place. Newton's method
takes over when the objective has all but settled, or for good if the asymptotes are a poor model.
"""

from functools import partial

from ..linear.affine_scaling import MovingAsymptotes
from ..linear.hessians import ExactHessian, Hessian, LimitedMemoryHessian
from ..problem.linearisation import Linearisation
from ..problem.progress import Gain
from ..problem.ranks import Array
from ..problem.scaling import Scales
from .line_search import Found

#: A spell begins after so many shifted steps in a row.
_SHIFTED = 15
#: A model has done its part when so many steps gain less than this part of the objective.
_STEPS, _SETTLED = 10, {MovingAsymptotes: 1e-2, LimitedMemoryHessian: 1e-6}
#: The asymptotes are poor if the line search takes less than this part of a step.
_POOR = 0.1
#: With fewer entries than this, Newton's steps are cheap.
_MANY = 40


def may_use_asymptotes(start: Linearisation, method: str) -> bool:
    """They suit designs: many entries that all have two bounds, and few constraints."""
    oracle = start.oracle
    many = oracle.geometry.ranks.sum(len(start.point.x)) > _MANY
    return method == "auto" and many and oracle.regularization.is_boxed and start.stores_jacobian


class HessianChoice:
    """``main`` is the model of the ``method``, and ``model`` the one in use."""

    def __init__(
        self, start: Linearisation, scales: Scales, method: str, memory: int, free: Array
    ) -> None:
        self.oracle, self._shifted, self._has_layout = start.oracle, 0, False
        self._lbfgs = partial(LimitedMemoryHessian, self.oracle, scales.curvature, memory)
        self.main: Hessian
        if method == "lbfgs":
            self.main = self._lbfgs()
        else:
            self.main = ExactHessian(start, scales.curvature, free)
        self.model: Hessian = self.main
        self._may_switch = may_use_asymptotes(start, method)
        if self._may_switch and scales.concave:
            self._begin_spell("the objective is concave")

    def _begin_spell(self, reason: str) -> None:
        if self._has_layout:
            self.model, name = self._lbfgs(), "L-BFGS"
        else:
            self.model, name = MovingAsymptotes(self.oracle, self.main.typical), "moving asymptotes"
        self._gain = Gain(_STEPS)
        self.oracle.log(f"Switching to {name}, as {reason}.")

    def _end_spell(self, reason: str) -> None:
        self.model = self.main
        self.oracle.log(f"Switching to Newton's steps, as {reason}.")

    def review(self, found: Found, shifted: bool) -> None:
        """Hear of a step: what its line search has ``found``, and whether it was ``shifted``."""
        self._shifted = self._shifted + 1 if shifted else 0
        if self.model is self.main:
            if self._may_switch and self._shifted >= _SHIFTED:
                self._begin_spell(f"{_SHIFTED} Newton steps in a row have needed a shift")
            return
        self._gain.record(objective := found.point.objective)
        little = _SETTLED[type(self.model)] * abs(objective)
        if not self._has_layout and found.fraction < _POOR:
            self.retreat("the asymptotes miss most of the curvature")
        elif self._gain.is_known and self._gain.size <= little:
            self._move_on(f"{_STEPS} steps have gained little")

    def _move_on(self, reason: str) -> None:
        if self._has_layout:
            self._end_spell(reason)
        else:
            self._has_layout = True
            self._begin_spell(reason)

    def retreat(self, reason: str) -> bool:
        """Turn back to the main model for good, unless that is in use."""
        if turned := self.model is not self.main:
            self._may_switch = False
            self._end_spell(reason)
        return turned
