r"""The inertia correction :math:`\delta M`, which makes the matrix of a step positive.

The *shift* :math:`\delta` is zero on a convex problem. It rises when conjugate gradients meet
negative curvature. From step to step it follows Levenberg and Marquardt's rule: it falls after a
long step, and rises after a short one.

:math:`M` is the control's metric, unless all entries have two bounds. It is then the
``affine_scaling``.
"""

import math

from ..linear.affine_scaling import affine_scaling
from ..linear.conjugate_gradients import NegativeCurvature
from ..linear.hessians import Hessian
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
#: A line search that takes no more than this part, after another cut, shows a lack of curvature.
_CUT = 0.11
#: A shift that gives less than this part of the curvature along a step does not matter.
_SLIGHT = 0.1
#: Without a box, M is this part of the problem's curvature.
_PLAIN = 1e-2


class Inertia:
    """The ``shift`` of one step after another."""

    def __init__(self, accuracy: Accuracy) -> None:
        self.oracle, self.curvature = accuracy.oracle, accuracy.scales.curvature
        self.shift, self._was_cut = 0.0, False
        #: Whether the shift has shaped the last step, or has been raised since.
        self.matters = False

    def begin(self, here: Linearisation, hessian: Hessian) -> None:
        """Turn to the step from ``here``. Only the exact Hessian can need a shift."""
        self._here, self._hessian = here, hessian
        self._metric: Geometry | None = None
        self.shift *= hessian.is_exact

    @property
    def metric(self) -> Geometry:
        """M, which may cost a solve and is only built if needed."""
        is_boxed = self.oracle.regularization.is_boxed
        self._metric = self._metric or (self._affine() if is_boxed else self._plain())
        return self._metric

    def _affine(self) -> Geometry:
        return Geometry(self.oracle.geometry.ranks, affine_scaling(self._here), "affine scaling")

    def _plain(self) -> Geometry:
        return self.oracle.geometry.times(_PLAIN * min(self._hessian.scale, self.curvature))

    def correct(self, found: NegativeCurvature) -> None:
        deficit = -found.value / self.metric.norm(found.direction) ** 2
        least = _GROWTH * self.shift or min(_FIRST, _MARGIN * deficit) or _FIRST
        self._raise_to(max(self.shift + 2 * deficit, least), "the Hessian has negative curvature")

    def review(self, dx: Array, slope: float, length: float, fraction: float) -> None:
        """Hear that the line search went ``length`` of ``dx``, a ``fraction`` of its first trial.

        The merit function's ``slope`` along ``dx`` is minus the matrix's curvature along it.
        """
        if not self._hessian.is_exact:
            return
        added = self.shift and self.shift * self.metric.norm(dx) ** 2
        self.matters = added > _SLIGHT * abs(slope)
        factor = _AFTER_LONG if length > _LONG else _AFTER_SHORT if length < _SHORT else 1.0
        before, self.shift = self.shift, factor * self.shift if self.shift > _NONE else 0.0
        if self._was_cut and fraction <= _CUT:
            lacking = -slope / self.metric.norm(dx) ** 2 * (1 / fraction - 1)
            self._raise_to(max(self.shift, before + lacking), "the line search keeps cutting steps")
        self._was_cut = fraction < 1

    def _raise_to(self, shift: float, reason: str) -> None:
        if not math.isfinite(shift):
            raise Stalled("the Hessian could not be made positive")
        self.shift, self.matters = shift, True
        self.oracle.log(f"Raising the shift to {shift:.1e}, as {reason}.")
