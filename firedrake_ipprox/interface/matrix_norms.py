"""Norms of ``L x`` for a matrix ``L``, on plain arrays."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import LinearOperator, splu

from firedrake_ipprox.core.problem.block_diagonal import BlockDiagonal
from firedrake_ipprox.core.problem.protocol import Sigma
from firedrake_ipprox.core.problem.ranks import Array, Operator, Ranks
from firedrake_ipprox.core.regularizers.nodes import Nodes
from firedrake_ipprox.core.terms.cones import Cones, Norm
from firedrake_ipprox.regularizers import GroupL2Norm, Weighted
from firedrake_ipprox.tape.reading.norms.terms import is_matrix

from .array_problem import ArrayConstraint

#: This part of the diagonal keeps a factorisation from meeting round-off as a pivot.
_ROUND_OFF = 1e-14


class MatrixNorms:
    """``terms`` of ``count`` unknowns, whose ``images`` are the quantities from ``start`` on."""

    def __init__(self, terms: Sequence[Weighted], count: int, start: int) -> None:
        self._matrices = [_matrix(term, count) for term in terms]
        self._norms: list[Norm] = []
        for term, matrix in zip(terms, self._matrices, strict=True):
            nodes = Nodes(np.ones(matrix.shape[0]))
            shape, mass = (
                term.grouped(nodes) if isinstance(term, GroupL2Norm) else ((), term.sample(nodes))
            )
            self._norms.append(Norm(start, math.prod(shape), mass, mass.sum()))
            start += matrix.shape[0]
        self._size = start
        self.images = [ArrayConstraint.linear(each, -np.inf, np.inf) for each in self._matrices]

    def cones(self) -> list[Cones]:
        return Cones.of(Ranks(), self._size, self._norms)

    def duals(self, multiplier: Array) -> list[Array]:
        masses = [(norm.start, np.repeat(norm.mass, norm.size)) for norm in self._norms]
        return [multiplier[k : k + len(mass)] / np.where(mass, mass, 1.0) for k, mass in masses]

    def preconditioner(self, sigma: Sigma, free: Array) -> Operator | None:
        """The inverse of ``sigma.x`` plus the norms' curvature, on the ``free`` entries."""
        pairs = zip(self._norms, self._matrices, strict=True)
        terms = [
            L.T @ _sparse(sigma.c, n.start, L.shape[0]) @ L for n, L in pairs if sparse.issparse(L)
        ]
        if not terms:
            return None
        whole = sum(terms, _sparse(sigma.x, 0, len(free)))[free][:, free]
        whole += sparse.diags_array(_ROUND_OFF * whole.diagonal())
        factors = splu(whole.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

        def inverse(dual: Array) -> Array:
            primal = np.zeros_like(dual)
            primal[free] = factors.solve(dual[free])
            return primal

        return inverse


def _sparse(matrix: BlockDiagonal, start: int, size: int) -> sparse.csr_array:
    rows, columns, values = matrix.entries(start, size)
    return sparse.csr_array((values, (rows, columns)), (size, size))


def _matrix(term: Weighted, count: int) -> Any:
    if not is_matrix(term.of):
        raise TypeError(
            f"{term!r} needs a mesh or a tape. For plain arrays, give L1Norm(w, of=L) or "
            "GroupL2Norm(w, of=L, shape=...) with a matrix L, such as one of differences."
        )
    matrix = term.of
    if not isinstance(matrix, LinearOperator):
        matrix = sparse.csr_array(
            matrix if sparse.issparse(matrix) else np.atleast_2d(matrix), dtype=float
        )
    if matrix.shape[-1] != count:
        raise ValueError(
            f"The matrix of {term!r} has {matrix.shape[-1]} columns. It needs one for each of the "
            f"{count} unknowns."
        )
    return matrix
