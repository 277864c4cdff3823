"""Functions and floats as flat arrays of the entries that this rank owns.

The order is PETSc's. A float or a ``Real`` Function has a copy on every rank, but
only rank 0 owns it, so that sums over ranks count it once.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake import Constant, Function, MeshGeometry
from pyadjoint import AdjFloat
from pyop2 import op2

from firedrake_ipprox.core.problem.ranks import Array, Ranks

from ...upstream.types import Field, Space


def is_real(space: Space) -> bool:
    return len(space) == 1 and space.ufl_element().family() == "Real"


def owned_size(space: Space) -> int:
    return sum(
        part.value_size * (part.comm.rank == 0)
        if is_real(part)
        else part.dof_dset.size * part.block_size
        for part in space
    )


def part_of(space: Space, index: int) -> Array:
    """Where the owned entries of subspace ``index`` lie in those of a mixed space."""
    start = sum(owned_size(part) for part in list(space)[:index])
    return start + np.arange(owned_size(space[index]))


def read(function: Field) -> Array:
    """A copy of the owned entries of a Function or Cofunction."""
    if type(function.dat) is op2.Dat:
        return function.dat.data_ro.flatten()
    parts = zip(function.function_space(), function.dat, strict=True)
    return np.concatenate([dat.data_ro.ravel()[: owned_size(part)] for part, dat in parts])


def write(function: Field, values: Array) -> Any:
    """Set a Function or Cofunction from its owned entries, and return it."""
    if type(function.dat) is op2.Dat:
        data = function.dat.data_wo
        data[...] = values.reshape(data.shape)
        return function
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
    return float(values[0]) if ranks.size == 1 else ranks.sum(values)


def owned(ranks: Ranks, value: Any) -> Array:
    """The owned entries of floats that every rank has."""
    values = np.array(value, dtype=float).ravel()
    return values if ranks.rank == 0 else values[:0]


def same(ranks: Ranks, a: Array, b: Array) -> bool:
    """Whether two distributed arrays are equal, entry for entry."""
    return a is b or not ranks.any(not np.array_equal(a, b, equal_nan=True))


@dataclass(eq=False)
class Variable:
    """One value in a model: a Function or Cofunction on ``space``, or else ``count`` floats.

    A variable that does not depend on the controls holds its ``constant`` entries, or
    is marked ``passive`` until it does. With a ``shape`` it is a ``Constant``, which every
    rank holds whole. With a ``mesh`` it is that mesh's coordinates.
    """

    ranks: Ranks
    space: Space = None
    constant: Array | None = None
    count: int = 1
    passive: bool = False
    shape: tuple[int, ...] | None = None
    mesh: fd.MeshGeometry = None

    @classmethod
    def like(cls, ranks: Ranks, value: Any, constant: bool = False) -> Variable:
        """The variable for an object of the script; if ``constant``, at its present value."""
        if isinstance(value, MeshGeometry):
            variable = cls(ranks, value.coordinates.function_space(), mesh=value)
        elif isinstance(value, Constant):
            variable = cls(ranks, count=value.dat.cdim, shape=value.ufl_shape)
        elif hasattr(value, "dat"):
            space = value.function_space()
            # The space of a vector's component cannot hold a Function of its own.
            variable = cls(ranks, space if space.component is None else space.collapse())
        else:
            variable = cls(ranks)
        variable.constant = variable.flatten(value) if constant else None
        return variable

    @property
    def active(self) -> bool:
        return self.constant is None and not self.passive

    @cached_property
    def scalar(self) -> bool:
        return self.space is None or is_real(self.space)

    @property
    def is_dual(self) -> bool:
        return self.space is not None and ufl.duals.is_dual(self.space)

    @property
    def nodal(self) -> Variable:
        """For a Cofunction, the variable of a Function with the same entries."""
        return Variable(self.ranks, self.space.dual()) if self.is_dual else self

    @cached_property
    def size(self) -> int:
        if self.space is not None:
            return owned_size(self.space)
        return self.count * (self.shape is not None or self.ranks.rank == 0)

    @cached_property
    def _field_ends(self) -> Array:
        return np.cumsum([self.size] if self.space is None else [*map(owned_size, self.space)])

    def norms(self, *arrays: Array) -> Array:
        """The Euclidean norm of each subspace's entries, with a row for each array."""
        pieces = (np.split(array, self._field_ends[:-1]) for array in arrays)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.sqrt(self.ranks.add(np.array([[p @ p for p in each] for each in pieces])))

    def flatten(self, value: Any) -> Array:
        """The owned entries of ``value``, primal or dual. ``None`` is zero."""
        if isinstance(value, MeshGeometry):
            value = value.coordinates
        if isinstance(value, Constant):
            return np.resize(value.values(), self.size)
        if not hasattr(value, "dat"):
            return np.full(self.size, float(value or 0.0))
        values = read(value)
        if is_real(value.function_space()) and not self.scalar:
            return np.full(self.size, shared(self.ranks, values))
        return values

    def primal(self, values: Array) -> Any:
        """A new object of the variable's own kind."""
        if self.shape is not None:
            return Constant(values.reshape(self.shape))
        if self.space is None:
            return AdjFloat(shared(self.ranks, values))
        return write(Function(self.space), values)

    def dual(self, values: Array) -> Any:
        """A new Cofunction or AdjFloat; for a Cofunction, a Function."""
        if self.space is None:
            return self.primal(values)
        return write(Function(self.space.dual()), values)
