"""Which package factorises a matrix.

A run needs many back-solves for each factorisation. MUMPS can take any matrix, but is slow at
those, most of all on a 2-D mesh. So it comes last.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import petsctools
from firedrake.petsc import DEFAULT_DIRECT_SOLVER

from firedrake_ipprox.core.problem.ranks import Ranks

from ..graph.operators import Sparse
from .linear import SolverSetup, is_diagonal
from .substructuring import SUBSTRUCTURING, has_small_interface

Parameters = Mapping[str, Any]

# Simplicial factors solve twice as fast, and are no slower to make, up to this density.
_CHOLMOD = {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "cholmod",
    "mat_cholmod_supernodal_switch": 150,
    "mat_cholmod_print": 0,
}
_UMFPACK = {"pc_type": "lu", "pc_factor_mat_solver_type": "umfpack", "mat_umfpack_irstep": 0}
#: Its factors must fit in 2 GB, which is safe for a matrix with so many entries.
_UMFPACK_ENTRIES = 2e6


def has_package(name: str) -> bool:
    return name in petsctools.get_external_packages()


def cholesky(ranks: Ranks, dimension: int) -> Parameters:
    """The quickest factorisation of a positive matrix, on a mesh of that ``dimension``."""
    if ranks.size == 1 and has_package("cholmod"):
        return _CHOLMOD
    if has_small_interface(ranks, dimension):
        return SUBSTRUCTURING
    return {"pc_type": "cholesky", "pc_factor_mat_solver_type": DEFAULT_DIRECT_SOLVER}


def choices(setup: SolverSetup, ranks: Ranks, dimension: int) -> list[Parameters]:
    """Those for an equation's Jacobian, the quickest first. The last is the script's own LU."""
    own = {k: v for k, v in setup.parameters.items() if k.startswith(("pc_factor", "mat_mumps"))}
    lu = {"pc_type": "lu", "pc_factor_mat_solver_type": DEFAULT_DIRECT_SOLVER, **own}
    if mumps := lu["pc_factor_mat_solver_type"] == "mumps":
        lu.setdefault("mat_mumps_icntl_14", 200)
    offers: list[tuple[Parameters, bool]] = [
        ({"pc_type": "jacobi"}, setup.diagonal),
        (_CHOLMOD, ranks.size == 1 and has_package("cholmod")),
        (_UMFPACK, ranks.size == 1 and dimension < 3 and has_package("umfpack")),
        (SUBSTRUCTURING, has_small_interface(ranks, dimension)),
        (lu | {"pc_type": "cholesky"}, mumps),
        (lu, True),
    ]
    return [choice for choice, offered in offers if offered]


def suits(choice: Parameters, ranks: Ranks, matrix: Sparse, symmetric: bool) -> bool:
    """Whether one of the ``choices`` is worth trying on ``matrix``."""
    if choice is _UMFPACK and matrix.mat.getInfo()["nz_used"] > _UMFPACK_ENTRIES:
        return False
    if choice is _UMFPACK or choice is SUBSTRUCTURING:
        return not ranks.any(matrix.diagonal() == 0)
    if choice is _CHOLMOD and ranks.any(matrix.diagonal() <= 0):
        return False
    if choice["pc_type"] == "jacobi":
        return is_diagonal(ranks, matrix)
    return choice["pc_type"] == "lu" or symmetric


def is_lean(choice: Parameters) -> bool:
    """Whether a back-solve costs little more than reading the factors."""
    return choice.get("pc_factor_mat_solver_type") != "mumps"
