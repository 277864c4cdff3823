r"""The inertia correction :math:`\delta M`, which makes the matrix of a step positive.

The *shift* :math:`\delta` is zero on a convex problem. It rises when conjugate gradients meet
negative curvature. From step to step it follows Levenberg and Marquardt's rule: it falls after a
long step, and rises after a short one.

:math:`M` is the control's metric, unless all entries have two bounds. It is then the
``affine_scaling``.
"""

import math
from collections.abc import Callable

from ..linear.affine_scaling import affine_scaling
from ..linear.conjugate_gradients import NegativeCurvature
from ..linear.hessians import Hessian
from ..problem.geometry import Geometry
from ..problem.iterate import Stalled
from ..problem.linearisation import Linearisation
from ..problem.scaling import Accuracy

#: The first shift, and the one below which it is dropped.
_FIRST, _NONE = 0.1, 1e-9
#: The first is no more than so many times what the negative curvature needs.
_MARGIN = 1e3
#: Negative curvature raises it at least by this factor.
_GROWTH = 4
#: Its factors after a step that is longer, or shorter, than these lengths.
_AFTER_LONG, _AFTER_SHORT, _LONG, _SHORT = 0.3, 2, 0.6, 0.3
#: A line search that takes no more than this part, after another cut, shows a lack of curvature.
_CUT = 0.11
#: Without a box, M is this part of the problem's curvature.
_PLAIN = 1e-2


class Inertia:
    """The ``shift`` of one step after another."""

    def __init__(self, accuracy: Accuracy) -> None:
        self.oracle, self.curvature = accuracy.oracle, accuracy.scales.curvature
        self.shift, self._was_cut = 0.0, False

    def metric(self, here: Linearisation, hessian: Hessian) -> Geometry:
        geometry = self.oracle.geometry
        if self.oracle.regularization.is_boxed:
            return Geometry(geometry.ranks, affine_scaling(here), "affine scaling")
        return geometry.times(_PLAIN * min(hessian.scale, self.curvature))

    def correct(self, found: NegativeCurvature, metric: Geometry) -> None:
        deficit = -found.value / metric.norm(found.direction) ** 2
        least = _GROWTH * self.shift or min(_FIRST, _MARGIN * deficit) or _FIRST
        self._raise_to(max(self.shift + 2 * deficit, least), "the Hessian has negative curvature")

    def review(self, length: float, fraction: float, curvature: Callable[[], float]) -> None:
        """Hear of a step's ``length``, and the ``fraction`` of its first trial that this was.

        ``curvature`` gives that of the step's matrix along it, in the metric M.
        """
        factor = _AFTER_LONG if length > _LONG else _AFTER_SHORT if length < _SHORT else 1.0
        before, self.shift = self.shift, factor * self.shift if self.shift > _NONE else 0.0
        if self._was_cut and fraction <= _CUT:
            lacking = curvature() * (1 / fraction - 1)
            self._raise_to(max(self.shift, before + lacking), "the line search keeps cutting steps")
        self._was_cut = fraction < 1

    def _raise_to(self, shift: float, reason: str) -> None:
        if not math.isfinite(shift):
            raise Stalled("the Hessian could not be made positive")
        self.shift = shift
        self.oracle.log(f"Raising the shift to {shift:.1e}, as {reason}.")
