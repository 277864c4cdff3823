"""Linear forms that are affine in what the control changes, as products with matrices.

The residual of a linear equation is one. In a time loop, a few matrices then serve all steps, and
their products cost a small part of an assembly.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from firedrake_ipprox.core.problem.ranks import Array

from ..graph.operators import Linear
from ..graph.variables import Variable

#: Matrices are assembled once their coefficients have been the same so many times in a row.
_REPEATS = 8
#: What the constant terms of one form may take on a rank.
_BYTES = 2**25


class Affine:
    """A form with values like ``result``, as its constant term plus its derivatives' products.

    ``assemble`` and the ``derivatives`` by the active slots take the values of all slots. The
    form reads the passive slots ``data``, and its derivatives those in ``coefficients``.
    """

    def __init__(
        self,
        result: Variable,
        assemble: Callable[[Sequence[Array]], Array],
        derivatives: Mapping[int, Callable[[Sequence[Array]], Linear]],
        data: Sequence[int],
        coefficients: Sequence[int],
    ) -> None:
        self._assemble, self._derivatives = assemble, derivatives
        self._data, self._coefficients = data, coefficients
        self._room = _BYTES * result.ranks.size // (8 * result.space.dim())
        #: By the identity of the data, which they keep alive.
        self._constants: dict[tuple[int, ...], tuple[list[Array], Array]] = {}
        #: The latest coefficients, and how often they have come.
        self._latest, self._repeats = list[Array](), 0
        self._kept: tuple[list[Array], dict[int, Linear]] | None = None

    def _matrices(self, arrays: Sequence[Array]) -> dict[int, Linear] | None:
        given = [arrays[k] for k in self._coefficients]
        again = all(map(operator.is_, given, self._latest))
        self._latest, self._repeats = given, again * self._repeats + 1
        if self._kept is None or not all(map(operator.is_, given, self._kept[0])):
            if self._repeats < _REPEATS:
                return None
            self._kept = given, {k: matrix(arrays) for k, matrix in self._derivatives.items()}
        return self._kept[1]

    def _constant(self, arrays: Sequence[Array]) -> Array | None:
        data = [arrays[k] for k in self._data]
        if (key := tuple(map(id, data))) not in self._constants:
            if len(self._constants) >= self._room:
                return None
            origin = [a if k in self._data else np.zeros_like(a) for k, a in enumerate(arrays)]
            self._constants[key] = data, self._assemble(origin)
        return self._constants[key][1]

    def vector(self, arrays: Sequence[Array]) -> Array:
        """The owned entries. They are assembled if the data change too often to be kept."""
        matrices = self._matrices(arrays)
        if matrices is None or (total := self._constant(arrays)) is None:
            return self._assemble(arrays)
        for k, matrix in matrices.items():
            total = total + matrix.apply(arrays[k])
        return total
