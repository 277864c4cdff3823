"""Multigrid levels for fields that are paired with their adjoints, entry by entry."""

from __future__ import annotations

import petsctools
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from firedrake_ipprox.core.problem.ranks import Ranks

from ..evaluation.graph.operators import Selection, Sparse, Stacking, from_entries, joined

_HIERARCHY = {"pc_type": "gamg", "pc_gamg_coarse_eq_limit": 60, "pc_gamg_aggressive_coarsening": 0}


def in_pairs(matrix: PETSc.Mat) -> PETSc.Mat:
    """``matrix``, which is freed, in 2 by 2 blocks. PETSc's own conversion is much slower."""
    sizes, comm = matrix.getSizes(), matrix.comm
    pairs = csr_array(matrix.getValuesCSR()[::-1], (sizes[0][0], sizes[1][1])).tobsr((2, 2))
    matrix.destroy()
    pairs.sort_indices()
    return PETSc.Mat().createBAIJ(
        sizes, 2, csr=(pairs.indptr, pairs.indices, pairs.data), comm=comm
    )


def interpolations(matrix: PETSc.Mat, prefix: str) -> list[PETSc.Mat]:
    """GAMG's interpolation matrices, the finest first."""
    pc = PETSc.PC().create(comm=matrix.comm)
    pc.setOperators(matrix)
    options = petsctools.OptionsManager(_HIERARCHY, prefix + "hierarchy_")
    options.set_from_options(pc)
    with options.inserted_options():
        pc.setUp()
    return [pc.getMGInterpolation(level) for level in reversed(range(1, pc.getMGLevels()))]


def stacked(
    hierarchies: list[list[PETSc.Mat]], sizes: list[int], ranks: Ranks, everyone: Ranks
) -> list[PETSc.Mat]:
    """Interpolations for the pairs of several fields. One with fewer levels stays as it is."""
    levels = []
    for level in range(int(everyone.max([*map(len, hierarchies)], 0))):
        own = [each[level] if level < len(each) else None for each in hierarchies]
        coarse = [
            size if P is None else P.getLocalSize()[1] for P, size in zip(own, sizes, strict=True)
        ]
        fine_rows, coarse_rows = (Stacking(ranks, each, everyone) for each in (sizes, coarse))
        known, triples = {}, []
        for k, (P, size) in enumerate(zip(own, sizes, strict=True)):
            if id(P) not in known or P is None:
                known[id(P)] = (
                    Selection.identity(ranks, size) if P is None else Sparse(P)
                ).entries()
            rows, columns, values = known[id(P)]
            rows, columns = fine_rows.of(k, rows), coarse_rows.of(k, columns)
            triples += [(2 * rows + half, 2 * columns + half, values) for half in (0, 1)]
        shape = 2 * sum(sizes), 2 * sum(coarse)
        levels.append(from_entries(everyone, shape, joined(triples), 2))
        sizes = coarse
    return levels
