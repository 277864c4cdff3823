"""The Jacobians of many small equations, factorised as one block-diagonal matrix."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from firedrake.petsc import PETSc

from firedrake_ipprox.core.problem.ranks import Array

from ..forms.templates import Compiled
from ..graph.operators import Sparse
from .direct import DirectSolver
from .linear import SolverSetup


class BlockSolver(DirectSolver):
    """Inverts ``jacobian`` at ``count`` sets of slot values at once, on one rank.

    A block that nobody has asked for yet is a copy of another, so that it can be factorised.
    """

    def __init__(self, jacobian: Compiled, setup: SolverSetup, count: int) -> None:
        super().__init__(jacobian, setup)
        self.count = count
        #: By block, the slot values that the factors belong to. A change makes a new dictionary.
        self.blocks: dict[int, Sequence[Array]] = {}
        #: The memory of ``matrix``, with a row for each block.
        self._values = np.empty((count, 0))

    def prepare_blocks(self, wanted: Mapping[int, Sequence[Array]]) -> None:
        """As ``prepare``, for the blocks that are ``wanted``. The others stay as they are."""
        known, agrees = self.blocks, self.jacobian.agrees
        changed = {k: at for k, at in wanted.items() if k not in known or not agrees(known[k], at)}
        if not changed:
            return
        self.blocks, blocks = {}, known | changed
        for k, arrays in changed.items():
            values = self._assembled(arrays)
            self._values[k] = values
        self._values[[k for k in range(self.count) if k not in blocks]] = values
        assert self.matrix is not None
        self.matrix.mat.stateIncrease()
        self._factorise(self.matrix)
        self.blocks = blocks

    def _assembled(self, arrays: Sequence[Array]) -> Array:
        """The values of one block. The first gives the pattern of the whole matrix."""
        block = self.jacobian.operator(arrays, None)
        assert isinstance(block, Sparse)
        starts, columns, values = block.mat.getValuesCSR()
        if self.matrix is None:
            rows, numbers = len(starts) - 1, np.arange(self.count, dtype=starts.dtype)[:, None]
            ends = (starts[1:] + len(values) * numbers).ravel()
            pattern = np.concatenate([starts[:1], ends]), (columns + rows * numbers).ravel()
            self._values = np.zeros((self.count, len(values)))
            whole = PETSc.Mat().createAIJWithArrays(
                self.count * rows, (*pattern, self._values.ravel()), comm=block.mat.comm
            )
            self.matrix = Sparse(whole)
        return values

    def close(self) -> None:
        super().close()
        self.blocks, self.matrix, self._values = {}, None, np.empty((self.count, 0))
