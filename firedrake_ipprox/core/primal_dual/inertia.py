r"""The inertia correction :math:`\delta M`, which makes the matrix of a step positive.

The *shift* :math:`\delta` is zero on a convex problem. It rises when conjugate gradients meet
negative curvature. From step to step it follows Levenberg and Marquardt's rule: it falls after a
long step, and rises after a short one.

:math:`M` is the control's metric, unless all entries have two bounds. It is then the
``affine_scaling``.
"""

from __future__ import annotations

import math
from functools import cached_property

from ..linear.affine_scaling import affine_scaling
from ..linear.conjugate_gradients import NegativeCurvature
from ..problem.geometry import Geometry
from ..problem.iterate import Stalled
from ..problem.linearisation import Linearisation
from ..problem.ranks import Array
from ..problem.scaling import Accuracy

#: The first shift, and the one below which it is dropped.
_FIRST, _NONE = 0.1, 1e-9
#: The first is no more than so many times what the negative curvature needs.
_MARGIN = 1e3
#: Negative curvature raises it at least by this factor.
_GROWTH = 4
#: Its factors after a step that is longer, or shorter, than these lengths.
_AFTER_LONG, _AFTER_SHORT, _LONG, _SHORT = 0.3, 2, 0.6, 0.3
#: The line search has cut a step if it takes no more than this part.
_CUT = 0.11
CUT2 = 1
#: Without a box, M is this part of the problem's curvature.
_PLAIN = 1e-2


class Inertia:
    """The correction of the step from ``here``. ``scale`` is that of the Hessian."""

    def __init__(self, here: Linearisation, accuracy: Accuracy, scale: float, shift: float) -> None:
        self.here, self.accuracy, self.scale, self.shift = here, accuracy, scale, shift
        self.was_cut = self.again = False

    def next_shift(self, length: float) -> float:
        """The shift to try after a step of ``length``."""
        factor = _AFTER_LONG if length > _LONG else _AFTER_SHORT if length < _SHORT else 1.0
        return factor * self.shift if self.shift > _NONE else 0.0

    def correct(self, found: NegativeCurvature) -> None:
        deficit = -found.value / self.metric.norm(found.direction) ** 2
        least = 0.0 if self.shift else min(_FIRST, _MARGIN * deficit) or _FIRST
        self.shift = max(self.shift + 2 * deficit, least, _GROWTH * self.shift)
        if not math.isfinite(self.shift):
            raise Stalled("the Hessian could not be made positive")
        self._log("the Hessian has negative curvature")

    def shorten(self, dx: Array, slope: float, fraction: float) -> None:
        """Hear that the line search took ``fraction`` of ``dx``, where the merit has ``slope``.

        If that was little, the next step gets the curvature that this one lacked.
        """
        self.was_cut = fraction < CUT2
        if fraction <= _CUT and slope < 0 and self.again:
            lacking = -slope * (1 / fraction - 1) / self.metric.norm(dx) ** 2
            self.shift = max(self.shift, (self.shift + lacking) / _AFTER_SHORT)
            self._log("the line search has cut the step")

    def _log(self, reason: str) -> None:
        self.here.oracle.log(f"Raising the shift to {self.shift:.1e}, as {reason}.")

    @cached_property
    def metric(self) -> Geometry:
        oracle = self.here.oracle
        if oracle.regularization.is_boxed:
            return Geometry(oracle.geometry.ranks, affine_scaling(self.here), "affine scaling")
        return oracle.geometry.times(_PLAIN * min(self.scale, self.accuracy.scales.curvature))
