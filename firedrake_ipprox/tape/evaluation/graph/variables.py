"""Functions and floats as flat arrays of the entries that this rank owns.

The order is PETSc's. A float or a ``Real`` Function has a copy on every rank, but
only rank 0 owns it, so that sums over ranks count it once. Each rank remembers the value
that goes with such an array, so that it is sent at most once.
"""

from __future__ import annotations

import weakref
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake import Constant, Function, MeshGeometry
from pyadjoint import AdjFloat
from pyop2 import op2

from firedrake_ipprox.core.problem.ranks import Array, Ranks

from ...upstream.types import Field, Space

#: The floats that all ranks know, by the identity of the array that owns each, while that lives.
_KNOWN: dict[int, tuple[float, Any]] = {}


def dimension(space: Space) -> int:
    """That of the cells."""
    return max(part.mesh().topological_dimension for part in space)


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
    space, start = function.function_space(), 0
    if is_real(space) and space.value_size == 1:
        function.dat.data_wo[...] = shared(Ranks(space.comm), values)
        return function
    for part, dat in zip(space, function.dat, strict=True):
        mine = values[start : start + owned_size(part)]
        start += len(mine)
        if is_real(part):
            mine = part.comm.bcast(mine)
        data = dat.data_wo
        data[...] = mine.reshape(data.shape)
    return function


def _remember(values: Array, value: float) -> None:
    key, table = id(values), _KNOWN
    table[key] = value, weakref.ref(values, lambda _: table.pop(key))


def is_shared(ranks: Ranks, values: Array) -> bool:
    """Whether ``shared`` needs no reduction."""
    return ranks.size == 1 or id(values) in _KNOWN


def share(ranks: Ranks, floats: Iterable[Array]) -> None:
    """Make several floats that rank 0 owns known to all, by one reduction. They must not change."""
    unknown = [values for values in floats if not is_shared(ranks, values)]
    for values, value in zip(unknown, ranks.add([each.sum() for each in unknown]), strict=True):
        _remember(values, float(value))


def shared(ranks: Ranks, values: Array) -> float:
    """The float that rank 0 owns, on every rank."""
    if ranks.size == 1:
        return float(values[0])
    if id(values) not in _KNOWN:
        share(ranks, [values])
    return _KNOWN[id(values)][0]


def agreed(ranks: Ranks, value: float) -> Array:
    """As ``owned``, for one float that has the same bits on all ranks, and so stays known."""
    values = np.array([value] if ranks.rank == 0 else [], float)
    if ranks.size > 1:
        _remember(values, float(value))
    return values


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

    @cached_property
    def is_float(self) -> bool:
        """Whether it is one number, which rank 0 owns."""
        if self.space is None:
            return self.shape is None and self.count == 1
        return self.scalar and self.space.value_size == 1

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
    def offset(self) -> int:
        """The global number of this rank's first entry. All ranks must ask for it together."""
        return self.ranks.offsets([self.size])[0]

    @cached_property
    def _fields(self) -> list[slice]:
        sizes = [self.size] if self.space is None else [*map(owned_size, self.space)]
        return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]

    def norms(self, *arrays: Array) -> Array:
        """The Euclidean norm of each subspace's entries, with a row for each array."""
        with np.errstate(over="ignore", invalid="ignore"):
            squares = [[array[f] @ array[f] for f in self._fields] for array in arrays]
            return np.sqrt(self.ranks.add(squares))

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
