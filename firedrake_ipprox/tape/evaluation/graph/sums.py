"""Floats whose sum over the ranks is put off until it is needed.

The tangent of an integral, and the adjoint of a scalar that acts on a field, have a part on each
rank. Linear steps act on the parts as they do on the whole. So a sweep through a time loop adds
over the ranks once, at its end, and not in every time step.
"""

from __future__ import annotations

from collections.abc import Iterable

from firedrake_ipprox.core.problem.ranks import Array, Ranks

from .variables import agreed, is_shared, shared


class Sum:
    """``known``, which all ranks have, plus a ``part`` from each rank, unless that is ``None``."""

    __slots__ = ("ranks", "known", "part")
    #: NumPy leaves sums and products with it to the methods below.
    __array_ufunc__ = None

    def __init__(self, ranks: Ranks, known: float = 0.0, part: float | None = None) -> None:
        self.ranks, self.known, self.part = ranks, known, part

    @classmethod
    def of(cls, ranks: Ranks, value: Change) -> Sum:
        """From the owned entries of a float."""
        if isinstance(value, Sum):
            return value
        if is_shared(ranks, value):
            return cls(ranks, shared(ranks, value))
        return cls(ranks, part=float(value.sum()))

    def __add__(self, value: Change) -> Sum:
        other = Sum.of(self.ranks, value)
        part = self.part if other.part is None else (self.part or 0.0) + other.part
        return Sum(self.ranks, self.known + other.known, part)

    __radd__ = __add__

    def __rmul__(self, factor: float) -> Sum:
        part = None if self.part is None else factor * self.part
        return Sum(self.ranks, factor * self.known, part)

    def __float__(self) -> float:
        """All ranks must ask for it together."""
        if self.part is not None:
            settle(self.ranks, [self])
        return float(self.known)


#: A tangent or an adjoint: its owned entries, or for a float perhaps a sum.
Change = Array | Sum


def settle(ranks: Ranks, values: Iterable[Change]) -> None:
    """Add up the parts of the sums among ``values``, all by one reduction."""
    sums = [*dict.fromkeys(v for v in values if isinstance(v, Sum) and v.part is not None)]
    for each, total in zip(sums, ranks.add([each.part for each in sums]).tolist(), strict=True):
        each.known, each.part = each.known + total, None


def as_array(value: Change) -> Array:
    """The owned entries."""
    return agreed(value.ranks, float(value)) if isinstance(value, Sum) else value
