r"""The mean of the worst part of a distribution.

With probabilities :math:`w_i` and the *caps* :math:`w_i / (1 - \beta)`, the conditional value at
risk of level :math:`\beta` is the largest :math:`p \cdot v` for which :math:`p` sums to one, and
lies between zero and the caps (Rockafellar and Uryasev, J. Bank. Finance 26, 2002). Caps of one or
more give the largest value.
"""

import numpy as np

from .ranks import Array


def tail_weights(values: Array, caps: Array) -> Array:
    """That ``p``, which is also a subgradient. Equal values share in proportion to their caps."""
    _, place = np.unique(-values, return_inverse=True)
    room = np.bincount(place, caps)
    taken = np.clip(1.0 - (np.cumsum(room) - room), 0.0, room)
    return caps * (taken / np.where(room > 0, room, 1.0))[place]
