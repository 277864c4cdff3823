"""Functions and floats as flat arrays of the entries that this rank owns.

The order is PETSc's. A float or a ``Real`` Function has a copy on every rank, but
only rank 0 owns it, so that sums over ranks count it once.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Function
from pyadjoint import AdjFloat

from ..core.geometry import Array, Ranks


def is_real(space: Any) -> bool:
    return len(space) == 1 and space.ufl_element().family() == "Real"


def owned_size(space: Any) -> int:
    return sum(
        part.value_size * (part.comm.rank == 0)
        if is_real(part)
        else part.dof_dset.size * part.block_size
        for part in space
    )


def read(function: Any) -> Array:
    """A copy of the owned entries of a Function or Cofunction."""
    parts = zip(function.function_space(), function.dat, strict=True)
    return np.concatenate([dat.data_ro.ravel()[: owned_size(part)] for part, dat in parts])


def write(function: Any, values: Array) -> Any:
    """Set a Function or Cofunction from its owned entries, and return it."""
    start = 0
    for part, dat in zip(function.function_space(), function.dat, strict=True):
        mine = values[start : start + owned_size(part)]
        start += len(mine)
        if is_real(part):
            mine = part.comm.bcast(mine)
        data = dat.data_wo
        data[...] = mine.reshape(data.shape)
    return function


def shared(ranks: Ranks, values: Array) -> float:
    """The float that rank 0 owns, on every rank."""
    return ranks.sum(values)


def owned(ranks: Ranks, value: Any) -> Array:
    """The owned entries of floats that every rank has."""
    values = np.array(value, dtype=float).ravel()
    return values if ranks.rank == 0 else values[:0]


@dataclass(frozen=True, eq=False)
class Variable:
    """One value in a model: a Function on ``space``, or else ``count`` floats.

    A variable that does not depend on the controls holds its ``constant`` entries.
    """

    ranks: Ranks
    space: Any = None
    constant: Array | None = None
    count: int = 1

    @classmethod
    def like(cls, ranks: Ranks, value: Any, constant: bool = False) -> Variable:
        space = value.function_space() if hasattr(value, "function_space") else None
        variable = cls(ranks, space)
        return cls(ranks, space, variable.flatten(value)) if constant else variable

    @property
    def active(self) -> bool:
        return self.constant is None

    @property
    def scalar(self) -> bool:
        return self.space is None or is_real(self.space)

    @cached_property
    def size(self) -> int:
        return self.count * (self.ranks.rank == 0) if self.space is None else owned_size(self.space)

    def flatten(self, value: Any) -> Array:
        """The owned entries of ``value``, primal or dual. ``None`` is zero."""
        if not hasattr(value, "dat"):
            return np.full(self.size, float(value or 0.0))
        values = read(value)
        if is_real(value.function_space()) and not self.scalar:
            return np.full(self.size, shared(self.ranks, values))
        return values

    def primal(self, values: Array) -> Any:
        """A new Function or AdjFloat."""
        if self.space is None:
            return AdjFloat(shared(self.ranks, values))
        return write(Function(self.space), values)

    def dual(self, values: Array) -> Any:
        """A new Cofunction or AdjFloat."""
        if self.space is None:
            return self.primal(values)
        return write(Function(self.space.dual()), values)
