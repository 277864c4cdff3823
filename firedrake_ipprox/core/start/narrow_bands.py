"""Two-sided bounds so narrow that steps within them would crawl.

A curved band of width ``w`` allows steps of about ``sqrt(w)``. So the problem is first solved
with an equality at the band's middle, and that solution starts the run with the band.
"""

from dataclasses import replace

import numpy as np

from ..problem.linearisation import Linearisation
from ..problem.oracle import Oracle, Point
from ..problem.ranks import Array
from ..terms.equalities import Equalities
from .immovable import neighbours

#: A band is narrow below these parts of what a typical change of the control does to its
#: quantity: beyond the linear change, and in all.
_CURVED, _STIFF = 2e-2, 1e-6
#: A constraint with more bands is a field, whose middle the control can seldom reach.
_MOST = 24
#: The equality's tolerance is at most this part of the width.
_INSIDE = 0.1


def _ends(oracle: Oracle) -> Array:
    """The lower and the upper bound of each quantity in the barrier."""
    barrier = oracle.barrier
    ends = np.outer([-np.inf, np.inf], np.ones(barrier.size))
    ends[(barrier.sign > 0).astype(int), barrier.index] = barrier.bound
    return ends


def narrow_bands(oracle: Oracle, point: Point) -> Array:
    """The entries of the quantities that have one."""
    barrier, (lower, upper) = oracle.barrier, _ends(oracle)
    banded = np.isfinite(upper - lower)[barrier.index] & (barrier.sign > 0)
    index = barrier.index[banded & (barrier.summed(banded) <= _MOST)]
    if not barrier.ranks.any(len(index)):
        return index
    geometry, c, width = oracle.geometry, point.values.c, (upper - lower)[index]
    length, narrow = geometry.norm(point.x) or oracle.length, np.zeros(len(index), bool)
    others, here = neighbours(oracle, point), Linearisation.of_objective(oracle, point)
    for other in others:
        stretch = length / (geometry.norm(other.x - point.x) or length)
        change = (other.values.c - c)[index]
        miss = change - here.tangent(other.x - point.x)[index]
        narrow |= width < _CURVED * stretch**2 * np.abs(miss) + _STIFF * stretch * np.abs(change)
    return index[narrow]


def at_their_middle(oracle: Oracle, index: Array) -> Oracle:
    """The problem in which the bands at ``index`` are equalities."""
    barrier, equalities, (lower, upper) = oracle.barrier, oracle.equalities, _ends(oracle)
    owner = np.zeros(barrier.size, int)
    owner[barrier.index] = barrier.owner
    middle, width = 0.5 * (lower[index] + upper[index]), upper[index] - lower[index]
    more = Equalities(
        barrier.ranks,
        barrier.size,
        np.append(equalities.index, index),
        np.append(equalities.required, middle),
        np.append(equalities.owner, owner[index]),
        np.append(np.full(len(equalities.index), np.inf), _INSIDE * width),
    )
    return replace(oracle, barrier=barrier.select(~np.isin(barrier.index, index)), equalities=more)
