r"""A factorisation on a few ranks, whose back-solves are as quick as a serial one's.

MUMPS calls BLAS and polls for messages at every front. In 2-D most fronts have one or two pivots,
so its back-solve takes several times as long as reading the factors does. Here each rank
eliminates its *interior* unknowns, which touch no other rank's, with SuperLU:

.. math:: \begin{pmatrix} A_{II} & A_{I\Gamma} \\ A_{\Gamma I} & A_{\Gamma\Gamma} \end{pmatrix}
          = \begin{pmatrix} L_{II} & 0 \\ L_{\Gamma I} & L_{\Gamma\Gamma} \end{pmatrix}
            \begin{pmatrix} U_{II} & U_{I\Gamma} \\ 0 & U_{\Gamma\Gamma} \end{pmatrix}.

:math:`\Gamma` is the rank's part of the *interface*, the lines of unknowns between the interiors.
The products :math:`L_{\Gamma\Gamma} U_{\Gamma\Gamma}` add up to the interface's Schur complement,
which every rank factorises as a dense matrix. So a back-solve needs one reduction.
The interiors are not pivoted, and a probe checks the factors.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import splu

from firedrake_ipprox.core.problem.ranks import Array, Ranks

from ..graph.operators import Sparse

#: The parameters that choose it.
SUBSTRUCTURING = {"pc_type": "python", "pc_python_type": f"{__name__}.Substructuring"}
#: On more ranks, the dense matrix would outweigh a rank's own factors.
_MOST_RANKS = 8
#: The backward error beyond which the factors needed pivoting.
_UNSTABLE = 1e-13
# A sweep of SOR from zero is the solve with a triangular matrix.
_SOR = PETSc.Mat.SORType
_DOWN, _UP = (way | _SOR.ZERO_INITIAL_GUESS for way in (_SOR.FORWARD_SWEEP, _SOR.BACKWARD_SWEEP))


def has_small_interface(ranks: Ranks, dimension: int) -> bool:
    """Whether the method suits a mesh of that ``dimension``."""
    return dimension < 3 and 1 < ranks.size <= _MOST_RANKS


def _index_sets(indices: Array) -> list[PETSc.IS]:
    return [PETSc.IS().createGeneral(indices.astype(PETSc.IntType), PETSc.COMM_SELF)]


class _Triangle(NamedTuple):
    """A factor, and its block on the interface."""

    mat: PETSc.Mat
    corner: Array

    @classmethod
    def of(cls, factor: csr_array, interior: int, mirrored: bool = False) -> _Triangle:
        """An upper ``factor`` that is ``mirrored`` also serves as its transpose."""
        factor.sort_indices()
        rows, mat = (factor.indptr, factor.indices, factor.data), PETSc.Mat()
        create = mat.createSBAIJ if mirrored else mat.createAIJ
        create(factor.shape, 1, csr=rows, comm=PETSc.COMM_SELF)
        return cls(mat, factor[interior:, interior:].toarray())

    def transposed(self) -> _Triangle:
        mirrored = self.mat.type == "seqsbaij"
        return _Triangle(self.mat if mirrored else self.mat.transpose(PETSc.Mat()), self.corner.T)


class _Layout:
    """This rank's ``unknowns`` of a matrix: the ``interior`` ones, and then its interface."""

    def __init__(self, ranks: Ranks, matrix: PETSc.Mat) -> None:
        pattern = matrix.transpose(PETSc.Mat())
        pattern.axpy(1.0, matrix)
        (rows, columns, _), (start, end) = Sparse(pattern).entries(), matrix.getOwnershipRange()
        pattern.destroy()
        # Of two neighbours on different ranks, the first is on the interface. It is never empty.
        own = np.union1d(rows[columns >= end], np.arange(start, end)[-1:])
        whole = np.concatenate(ranks.comm.allgather(own))
        others = np.intersect1d(columns[(columns < start) | (columns >= end)], whole)
        #: Where its interface is in the whole one. It owns the first few of those unknowns.
        self.numbers, self.size = np.searchsorted(whole, np.append(own, others)), len(whole)
        self.own, self.interior = len(own), end - start - len(own)
        natural = np.concatenate([np.setdiff1d(np.arange(start, end), own), own, others])
        (block,) = matrix.createSubMatrices(_index_sets(natural))
        order = block.getOrdering("nd")[0].indices if len(natural) else natural
        unknowns = np.append(natural[order[order < self.interior]], natural[self.interior :])
        self.unknowns = _index_sets(unknowns)
        #: Where those that it owns, which come first, are in its part of a vector.
        self.places = unknowns[: end - start] - start


class Substructuring:
    """The context of a PETSc preconditioner, for a matrix whose pattern does not change."""

    def __init__(self) -> None:
        #: The lower and the upper factor, by whether they are those of the transpose.
        self._factors: dict[bool, tuple[_Triangle, _Triangle]] = {}
        self._blocks: list[PETSc.Mat] | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        matrix = pc.getOperators()[1]
        if self._blocks is None:
            self._ranks = Ranks(pc.comm.tompi4py())
            self._layout = _Layout(self._ranks, matrix)
        layout = self._layout
        self.destroy(pc)
        self._blocks = matrix.createSubMatrices(layout.unknowns, submats=self._blocks)
        self._work = self._blocks[0].createVecs()
        share = self._eliminate(self._blocks[0], all(matrix.isSymmetricKnown()))
        if not self._ranks.any(share is None):
            schur = np.zeros((layout.size, layout.size))
            schur[np.ix_(layout.numbers, layout.numbers)] = share
            self._schur = dgetrf(self._ranks.add(schur))[:2]
            if self._is_stable(Sparse(matrix)):
                return
        pc.setFailedReason(PETSc.PC.FailedReason.FACTOR_NUMERIC_ZEROPIVOT)

    def _eliminate(self, block: PETSc.Mat, symmetric: bool) -> Array | None:
        """Factorise this rank's ``block``, and return its share of the Schur complement."""
        interior, own = self._layout.interior, self._layout.own
        # SuperLU's columns are PETSc's rows, so it gets the transpose.
        transpose = csc_array(block.getValuesCSR()[::-1], block.getSize())
        options = {"SymmetricMode": True, "Equil": False}
        try:
            found = splu(transpose, "NATURAL", 0.0, relax=1, panel_size=2, options=options)
        except (RuntimeError, MemoryError):  # a zero pivot, or too many entries for its indices
            return None
        if np.any(np.diff([found.perm_r, found.perm_c]) != 1):
            return None
        lower, upper = found.U.T, found.L.T
        if symmetric and np.all((pivots := lower.diagonal()) > 0):
            upper.data *= np.repeat(np.sqrt(pivots), np.diff(upper.indptr))
            upper = _Triangle.of(upper, interior, mirrored=True)
            lower = upper.transposed()
        else:
            lower, upper = (_Triangle.of(factor, interior) for factor in (lower, upper))
        self._factors[False] = lower, upper
        share = lower.corner @ upper.corner
        share[own:] -= transpose[interior:, interior + own :].toarray().T
        return share

    def _is_stable(self, matrix: Sparse) -> bool:
        rhs = matrix.apply(self._ranks.random(len(self._layout.places)))
        with np.errstate(all="ignore"):
            error = matrix.apply(self._solve(rhs, False)) - rhs
            miss, size = self._ranks.dots((error, error), (rhs, rhs))
        return miss <= _UNSTABLE**2 * size

    def _solve(self, rhs: Array, transpose: bool) -> Array:
        layout, (outer, inner) = self._layout, self._work
        (lower, upper), values, tail = self._factors[transpose], outer.array, inner.array
        values[: len(rhs)], values[len(rhs) :] = rhs[layout.places], 0.0
        lower.mat.SOR(outer, inner, 1.0, _DOWN)
        load = np.bincount(layout.numbers, lower.corner @ tail[layout.interior :], layout.size)
        border = dgetrs(*self._schur, self._ranks.add(load), transpose)[0][layout.numbers]
        tail[layout.interior :] = upper.corner @ border
        upper.mat.SOR(inner, outer, 1.0, _UP)
        values[layout.interior :], solution = border, np.empty_like(rhs)
        solution[layout.places] = values[: len(rhs)]
        return solution

    def apply(self, pc: PETSc.PC, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        solution.array = self._solve(rhs.array_r, False)

    def applyTranspose(self, pc: PETSc.PC, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        if True not in self._factors:
            lower, upper = self._factors[False]
            self._factors[True] = upper.transposed(), lower.transposed()
        solution.array = self._solve(rhs.array_r, True)

    def destroy(self, pc: PETSc.PC) -> None:
        while self._factors:
            for triangle in self._factors.popitem()[1]:
                triangle.mat.destroy()
