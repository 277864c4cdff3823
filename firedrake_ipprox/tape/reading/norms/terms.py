"""``L1Norm`` and ``GroupL2Norm``, which may be of a taped quantity."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from scipy.sparse.linalg import LinearOperator

from firedrake_ipprox import regularizers

from ...upstream.types import Space
from ..constraints.taped_quantity import TapedQuantity


def is_matrix(value: Any) -> bool:
    return isinstance(value, np.ndarray | list | LinearOperator) or scipy.sparse.issparse(value)


class Normed(TapedQuantity):
    """The quantity of a ``term``, whose weight is given data like a constraint's bounds."""

    def __init__(self, term: regularizers.Weighted, quantity: Any, space: Space) -> None:
        self.term = term
        super().__init__(quantity, type(term).__name__, term.measure, space)

    @property
    def given(self) -> list[Any]:
        return [self.term.weight]


def _of(term: regularizers.Weighted, quantity: Any, space: Space) -> Any:
    if quantity is None and space is not None:
        raise ValueError(f"space= of {term!r} needs of=. The control has a space of its own.")
    return quantity if quantity is None or is_matrix(quantity) else Normed(term, quantity, space)


class L1Norm(regularizers.L1Norm):
    r""":math:`\int w \sum_k |u_k|`, over ``measure`` if given. It yields exact zeros.

    With ``of``, it is the norm of that in place of the control: of whatever a
    :class:`StateConstraint` can bound, as it is on the tape now, at the nodes of ``space``.
    In :func:`scipy_method` it is a matrix :math:`L`, for the norm of :math:`L x`.
    """

    def __init__(
        self,
        weight: Any = 1.0,
        *,
        measure: ufl.Measure | None = None,
        of: Any = None,
        space: Space = None,
    ) -> None:
        super().__init__(weight, measure=measure)
        self.of = _of(self, of, space)


class GroupL2Norm(regularizers.GroupL2Norm):
    r""":math:`\int w |u(x)|_2`: all components of a vector control vanish together.

    For a plain array, ``shape`` is the number of consecutive entries in a group. ``of`` and
    ``space`` are as for :class:`L1Norm`.
    """

    def __init__(
        self,
        weight: Any = 1.0,
        *,
        shape: int | Sequence[int] | None = None,
        measure: ufl.Measure | None = None,
        of: Any = None,
        space: Space = None,
    ) -> None:
        super().__init__(weight, shape=shape, measure=measure)
        self.of = _of(self, of, space)
