"""The Jacobians of many small equations, factorised as one block-diagonal matrix."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from firedrake.petsc import PETSc

from firedrake_ipprox.core.problem.ranks import Array

from ..forms.templates import Compiled
from ..graph.operators import Sparse
from .direct import DirectSolver
from .linear import SolverSetup


def _needed(rows: Array, columns: Array, values: Array) -> Array:
    """The numbers of the entries to store, given a row of ``values`` for each block.

    A mesh's pattern has zeros at Dirichlet nodes and right angles, which would fill the factors.
    A saddle point keeps them all, as its pivoting is slower without. The pattern stays
    symmetric, which PETSc's orderings assume of a symmetric matrix.
    """
    nonzero = np.any(values, axis=0)
    if not nonzero[rows == columns].all():
        return np.arange(len(rows))
    return np.flatnonzero(nonzero | nonzero[np.argsort(columns, kind="stable")])


class BlockSolver(DirectSolver):
    """Inverts ``jacobian`` at ``count`` sets of slot values at once, on one rank.

    A block that nobody has asked for yet is a copy of another, so that it can be factorised.
    """

    def __init__(self, jacobian: Compiled, setup: SolverSetup, count: int) -> None:
        super().__init__(jacobian, setup)
        self.count = count
        #: By block, the slot values that the factors belong to. A change makes a new dictionary.
        self.blocks: dict[int, Sequence[Array]] = {}
        self._empty()

    def _empty(self) -> None:
        #: The numbers of the Jacobian's entries that ``matrix`` has.
        self._stored: Array = np.empty(0, int)
        #: The memory of ``matrix``, with a row for each block.
        self._values = np.empty((self.count, 0))

    def prepare_blocks(self, wanted: Mapping[int, Sequence[Array]]) -> None:
        """As ``prepare``, for the blocks that are ``wanted``. The others stay as they are."""
        known, agrees = self.blocks, self.jacobian.agrees
        changed = {k: at for k, at in wanted.items() if k not in known or not agrees(known[k], at)}
        if not changed:
            return
        self.blocks, blocks = {}, known | changed
        rows, columns, values = self._assembled(changed.values())
        stored = np.union1d(self._stored, _needed(rows, columns, values))
        if len(stored) > len(self._stored):
            self._lay_out(stored, rows[stored], columns[stored])
        self._values[[*changed]] = values = values.take(stored, axis=1)
        self._values[[k for k in range(self.count) if k not in blocks]] = values[0]
        assert self.matrix is not None
        self.matrix.mat.stateIncrease()
        self._factorise(self.matrix)
        self.blocks = blocks

    def _assembled(self, points: Iterable[Sequence[Array]]) -> tuple[Array, Array, Array]:
        """The rows and columns of the Jacobian's entries, and their values at each point."""
        values = []
        for arrays in points:
            block = self.jacobian.operator(arrays, None)
            assert isinstance(block, Sparse)
            values.append(block.mat.getValuesCSR()[2])
        rows, columns, _ = block.entries()
        return rows, columns, np.array(values)

    def _lay_out(self, stored: Array, rows: Array, columns: Array) -> None:
        """Make ``matrix`` anew, with these entries in each block. They include those it had."""
        self._release()
        values, lengths = np.zeros((self.count, len(stored))), np.bincount(rows)
        values[:, np.searchsorted(stored, self._stored)] = self._values
        starts = np.append(0, np.tile(lengths, self.count)).cumsum(dtype=rows.dtype)
        columns = columns + len(lengths) * np.arange(self.count, dtype=rows.dtype)[:, None]
        whole = PETSc.Mat().createAIJWithArrays(
            len(starts) - 1, (starts, columns.ravel(), values.ravel()), comm=PETSc.COMM_SELF
        )
        self.matrix, self._stored, self._values = Sparse(whole), stored, values

    def close(self) -> None:
        super().close()
        self.blocks, self.matrix = {}, None
        self._empty()
