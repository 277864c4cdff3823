"""Solvers for the Jacobian of a taped equation, and for its transpose."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from firedrake_ipprox.core.problem.ranks import Array, Ranks

from ..forms.templates import Compiled
from ..graph.failures import is_failure
from ..graph.operators import Sparse

# The barrier magnifies errors in a tangent: at 1e-8, Newton's last steps take ten times longer.
REFINED = 1e-10
#: What a step of Newton's method for a state asks of an iterative solver.
INEXACT = 1e-4
#: Round-off in a symmetric matrix, relative to a row; no row counts as less than this of the mean.
_ASYMMETRY, _SMALL_ROW = 1e-11, 1e-3
#: Firedrake's preconditioners that work alike with a matrix and without.
_EITHER_WAY = (".AssembledPC", ".MassInvPC")


def is_symmetric(ranks: Ranks, matrix: Sparse) -> bool:
    diagonal = matrix.diagonal()
    probe = ranks.random(len(diagonal))
    image = matrix.apply(probe)
    size = np.abs(image) + np.abs(diagonal)
    floor = _SMALL_ROW * ranks.sum(size) / ranks.sum(len(size))
    return not ranks.any(
        np.abs(image - matrix.apply_transpose(probe)) > _ASYMMETRY * (size + floor)
    )


def is_diagonal(ranks: Ranks, matrix: Sparse) -> bool:
    diagonal = matrix.diagonal()
    probe = ranks.random(len(diagonal))
    return not ranks.any(
        np.abs(matrix.apply(probe) - diagonal * probe) > _ASYMMETRY * abs(diagonal)
    )


class Factorisation:
    """A KSP set up by ``parameters``, which options under ``prefix`` override."""

    def __init__(self, mat: PETSc.Mat, parameters: Mapping[str, Any], prefix: str) -> None:
        self.ksp, self._mat = PETSc.KSP().create(comm=mat.comm), mat
        self.ksp.setOperators(mat)
        self._options = petsctools.OptionsManager({"ksp_type": "preonly", **parameters}, prefix)
        self._options.set_from_options(self.ksp)
        self._solution, self._rhs = mat.createVecs()

    def set_up(self) -> bool:
        """Factorise the matrix as it now is; false if that fails. Factors stay if it changes."""
        self.ksp.setOperators(self._mat)
        self.ksp.pc.setFailedReason(0)
        self.ksp.pc.setReusePreconditioner(False)
        try:
            with self._options.inserted_options():
                self.ksp.setUp()
        except PETSc.Error as error:  # CHOLMOD raises at a bad pivot, where others set a reason
            if not is_failure(error):
                raise
            self.ksp.pc.reset()  # it cannot start again from broken factors
            return False
        # Others set their parts up in the first solve.
        self.ksp.pc.setReusePreconditioner(self.ksp.pc.type in ("lu", "cholesky", "python"))
        return not Ranks(self.ksp.comm.tompi4py()).any(self.ksp.pc.getFailedReason() != 0)

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        self._rhs.array = rhs
        (self.ksp.solveTranspose if transpose else self.ksp.solve)(self._rhs, self._solution)
        return self._solution.array_r.copy()

    def close(self) -> None:
        self.ksp.destroy()


@dataclass(frozen=True)
class SolverSetup:
    """How the script solves an equation. Setups with one ``key`` are equal.

    ``parameters`` are flat, ``keywords`` has the nullspaces and ``appctx``, and
    ``prefix`` is that of our own PETSc options.
    """

    key: Any
    parameters: Mapping[str, Any] = field(compare=False)
    keywords: Mapping[str, Any] = field(compare=False)
    prefix: str
    one_step: bool

    @cached_property
    def diagonal(self) -> bool:
        """Whether the user divides by the diagonal, as for a lumped mass matrix."""
        given = self.parameters
        return self.one_step and (given.get("ksp_type"), given.get("pc_type")) == (
            "preonly",
            "jacobi",
        )

    @cached_property
    def direct(self) -> bool:
        """Whether the user has a plain factorisation, which ours may then replace."""
        given = self.parameters
        return self.diagonal or (
            given.get("pc_type", "lu") in ("lu", "cholesky")
            and given.get("mat_type", "aij") in ("aij", "baij", "sbaij")
            and self.keywords.get("nullspace") is None
        )

    @property
    def single_pass(self) -> bool:
        """Whether the linear solver returns without looking at its residual."""
        given = self.parameters
        default = "gmres" if "pc_type" in given or not self.direct else "preonly"
        blind = given.get("ksp_convergence_test") == "skip" or given.get("ksp_norm_type") == "none"
        return blind or given.get("ksp_type", default) == "preonly"

    @property
    def converging(self) -> SolverSetup:
        """This setup, in which a single pass only preconditions, as it may be far off."""
        if not self.single_pass:
            return self
        krylov = {"ksp_type": "fgmres", "ksp_convergence_test": "default", "ksp_max_it": 1000}
        kept = {k: v for k, v in self.parameters.items() if k != "ksp_norm_type"}
        return replace(self, parameters=kept | krylov)

    @property
    def assembled(self) -> SolverSetup:
        """This setup with matrices in place of matrix-free operators, if its parts take those."""
        given = self.parameters
        parts = (str(value) for key, value in given.items() if key.endswith("python_type"))
        if "matfree" not in given.values() or not all(p.endswith(_EITHER_WAY) for p in parts):
            return self
        defaults = {"ksp_type": "gmres", "pc_type": "jacobi"}  # Firedrake's, without a matrix
        own = {key: "aij" if value == "matfree" else value for key, value in given.items()}
        return replace(self, parameters=defaults | own)

    @property
    def linear_parameters(self) -> dict[str, Any]:
        own = {k: v for k, v in self.parameters.items() if not k.startswith("snes_")}
        factorises = own.get("pc_type", "lu") in ("lu", "cholesky")
        if factorises and self.keywords.get("nullspace") is not None:
            own.setdefault("mat_mumps_icntl_24", 1)  # or round-off is taken for a pivot
        return own


class JacobianSolver(ABC):
    """Inverts ``jacobian`` at the slot values last given to ``prepare``."""

    #: Whether a solve costs little more than reading the factors, which is not so with MUMPS.
    is_lean = False

    def __init__(self, jacobian: Compiled, setup: SolverSetup) -> None:
        self.jacobian, self.setup = jacobian, setup
        self.arrays: list[Array] | None = None
        #: The matrix, from the first solve on. It may lag behind ``prepare`` until the next.
        self.matrix: Sparse | None = None
        #: Those of an accurate solve, at the rate of the last one.
        self.iterations = 1.0

    @property
    def prepared(self) -> bool:
        return self.arrays is not None

    def prepare(self, arrays: Sequence[Array]) -> None:
        if self.arrays is None or not self.jacobian.agrees(self.arrays, arrays):
            self.arrays = None
            self._update(arrays)
            self.arrays = list(arrays)

    def discard(self) -> None:
        """Keep the present Jacobian from standing in for a later one."""
        self.arrays = None

    def consistent(self, residual: Array, transpose: bool = False) -> Array:
        """The part of ``residual`` in the matrix's range."""
        return residual

    def without_nullspace(self, solution: Array, transpose: bool = False) -> Array:
        return solution

    @abstractmethod
    def _update(self, arrays: Sequence[Array]) -> None: ...

    @abstractmethod
    def solve(
        self,
        rhs: Array,
        transpose: bool = False,
        accuracy: float | None = REFINED,
        guess: Array | None = None,
    ) -> Array:
        """The solution to a relative residual of ``accuracy``; for ``None``, to the user's own."""

    def apply(self, x: Array, transpose: bool) -> Array:
        """The Jacobian, or its transpose, times ``x``."""
        assert self.matrix is not None
        return self.matrix.apply_transpose(x) if transpose else self.matrix.apply(x)

    def diagonal(self) -> Array:
        assert self.matrix is not None
        return self.matrix.diagonal()

    @abstractmethod
    def approximate(self, rhs: Array, transpose: bool) -> Array:
        """A solution that is good enough for a preconditioner."""

    def close(self) -> None:  # noqa: B027
        """Free the factors."""
