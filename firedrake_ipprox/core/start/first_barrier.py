"""The first barrier parameter, and the first multipliers."""

from dataclasses import dataclass

import numpy as np

from ..problem.linearisation import Linearisation
from ..problem.ranks import TINY, Array
from ..problem.scaling import Accuracy
from ..terms.inequalities import Inequalities
from ..terms.term import Term

#: The first barrier takes no slack for less than this part of a typical step's change.
_ROOM = 0.01
#: A warm start's complementarity is at least this part of the decrease left to it.
_WARM_GAP = 0.01


@dataclass(frozen=True)
class WarmStart:
    """What an earlier solve knew: a multiplier for the quantities, or its complementarity."""

    multiplier: Array | None = None
    complementarity: float = np.inf


class FirstBarrier:
    """``nu`` is the complementarity that the first step aims at, or that ``part`` of it.

    The state constraints' own barrier parameter is ``nu / unit``, and zero if there are none.
    """

    def __init__(
        self,
        start: Linearisation,
        accuracy: Accuracy,
        nu_initial: float | None = None,
        warm: WarmStart | None = None,
        part: float = 1.0,
    ) -> None:
        self.oracle = oracle = start.oracle
        barrier, point, scales = oracle.barrier, start.point, accuracy.scales
        self._room = slack = _room(start, scales.length)
        self._known = np.zeros_like(slack)
        self.nu = part * scales.gap
        if warm and (barrier.mass or oracle.conic):
            gap = warm.complementarity
            if warm.multiplier is not None:
                self._known, slack = barrier.density_for(warm.multiplier), point.slack + TINY
                left = known_residual(start, warm.multiplier, scales.curvature) * scales.length
                gap = max(oracle.gaps(point, warm.multiplier)[0], _WARM_GAP * left)
            self.nu = min(max(gap, accuracy.at(point).complementarity / 2), scales.gap)
        self.unit = barrier.pair(barrier.density(slack, 1.0), slack)
        if nu_initial and self.unit:
            self.nu = nu_initial * self.unit

    def terms(self) -> list[Term]:
        """Those on the quantities, with the inequalities first."""
        oracle, barrier, terms = self.oracle, self.oracle.barrier, list[Term]()
        plain, risks = np.ones(len(barrier.index), bool), []
        for risk in oracle.risks:  # one that is bounded has its inequality to itself
            own = np.isin(barrier.index, risk.entry)
            plain &= ~own
            risks += [risk] * (not risk.is_bounded or barrier.ranks.any(own))
        if (barrier := barrier.select(plain) if risks else barrier).mass and self.unit:
            terms.append(Inequalities(barrier, self.unit, self._room[plain], self._known[plain]))
        return [*terms, *[oracle.equalities] * bool(oracle.equalities), *oracle.norms, *risks]


def known_residual(start: Linearisation, multiplier: Array, curvature: float) -> float:
    """The stationarity of ``start`` with ``multiplier``."""
    oracle, gradient = start.oracle, start.gradient_with(multiplier)
    descent = oracle.regularization.descent(start.point.x, gradient, 1 / curvature)
    return oracle.geometry.norm(descent)


def _room(start: Linearisation, length: float) -> Array:
    """The slacks, raised to a small part of what a typical step would change them by."""
    barrier, geometry = start.oracle.barrier, start.oracle.geometry
    if not barrier.mass:
        return start.point.slack
    descent = geometry.primal(start.gradient)
    change = barrier.slack_change(start.tangent(descent)) * length / (geometry.norm(descent) or 1.0)
    return np.maximum(start.point.slack, _ROOM * barrier.largest(np.abs(change)))
