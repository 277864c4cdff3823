"""Solvers for the Jacobian of a taped equation, and for its transpose."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
import ufl
from firedrake.petsc import DEFAULT_DIRECT_SOLVER, PETSc

from firedrake_ipprox.core.problem.protocol import EvaluationError
from firedrake_ipprox.core.problem.ranks import Array, Ranks

from ...upstream import internals
from ..forms.templates import Compiled, Slots
from ..graph.failures import is_failure
from ..graph.operators import Sparse
from ..graph.variables import read, write

# The barrier magnifies errors in a tangent: at 1e-8, Newton's last steps take ten times longer.
REFINED = 1e-10
#: What a step of Newton's method for a state asks of an iterative solver.
INEXACT = 1e-4
#: The solver is asked for this part of the reduction that is needed.
_MARGIN = 0.2
#: A solve is repeated on its residual so many times, while that falls by this factor.
_REPEATS, _PROGRESS = 10, 0.9
#: Round-off in a symmetric matrix, relative to a row; no row counts as less than this of the mean.
_ASYMMETRY, _SMALL_ROW = 1e-11, 1e-3
# Simplicial factors solve twice as fast, and are no slower to make, up to this density.
_CHOLMOD = {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "cholmod",
    "mat_cholmod_supernodal_switch": 150,
    "mat_cholmod_print": 0,
}


def has_package(name: str) -> bool:
    return name in petsctools.get_external_packages()


def cholesky(ranks: Ranks) -> dict[str, Any]:
    """The parameters of the quickest factorisation of a positive matrix."""
    if ranks.size == 1 and has_package("cholmod"):
        return _CHOLMOD
    return {"pc_type": "cholesky", "pc_factor_mat_solver_type": DEFAULT_DIRECT_SOLVER}


def _is_symmetric(ranks: Ranks, matrix: Sparse) -> bool:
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


def _without(nullspace: PETSc.NullSpace, matrix: PETSc.Mat, values: Array) -> Array:
    if not nullspace.handle:
        return values
    vector = matrix.createVecLeft()
    vector.array = values
    nullspace.remove(vector)
    return vector.array_r.copy()


class Factorisation:
    """A KSP set up by ``parameters``, which options under ``prefix`` override."""

    def __init__(self, mat: PETSc.Mat, parameters: Mapping[str, Any], prefix: str) -> None:
        self.ksp, self._mat = PETSc.KSP().create(comm=mat.comm), mat
        self.ksp.setOperators(mat)
        self._options = petsctools.OptionsManager({"ksp_type": "preonly", **parameters}, prefix)
        self._options.set_from_options(self.ksp)
        self._solution, self._rhs = mat.createVecs()

    def set_up(self) -> bool:
        """Factorise the matrix as it now is; false if that fails."""
        self.ksp.setOperators(self._mat)
        self.ksp.pc.setFailedReason(0)
        try:
            with self._options.inserted_options():
                self.ksp.setUp()
        except PETSc.Error as error:  # CHOLMOD raises at a bad pivot, where others set a reason
            if not is_failure(error):
                raise
            self.ksp.pc.reset()  # it cannot start again from broken factors
            return False
        return self.ksp.comm.tompi4py().allreduce(self.ksp.pc.getFailedReason() != 0) == 0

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
    def linear_parameters(self) -> dict[str, Any]:
        own = {k: v for k, v in self.parameters.items() if not k.startswith("snes_")}
        factorises = own.get("pc_type", "lu") in ("lu", "cholesky")
        if factorises and self.keywords.get("nullspace") is not None:
            own.setdefault("mat_mumps_icntl_24", 1)  # or round-off is taken for a pivot
        return own


class JacobianSolver(ABC):
    """Inverts ``jacobian`` at the slot values last given to ``prepare``."""

    def __init__(self, jacobian: Compiled, setup: SolverSetup) -> None:
        self.jacobian, self.setup = jacobian, setup
        self.arrays: list[Array] | None = None
        #: The matrix, from the first solve on. It may lag behind ``prepare`` until the next.
        self.matrix: Sparse | None = None
        #: Those of the last accurate solve.
        self.iterations = 1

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

    def consistent(self, residual: Array) -> Array:
        """The part of ``residual`` in the matrix's range."""
        return residual

    def without_nullspace(self, solution: Array) -> Array:
        return solution

    @abstractmethod
    def _update(self, arrays: Sequence[Array]) -> None: ...

    @abstractmethod
    def solve(self, rhs: Array, transpose: bool = False, accuracy: float | None = REFINED) -> Array:
        """The solution to a relative residual of ``accuracy``; for ``None``, to the user's own."""

    def close(self) -> None:  # noqa: B027
        """Free the factors."""


class DirectSolver(JacobianSolver):
    """One factorisation for all solves at a point; Cholesky where the matrix allows."""

    def __init__(self, jacobian: Compiled, setup: SolverSetup) -> None:
        super().__init__(jacobian, setup)
        self._factors: Factorisation | None = None
        given = {
            k: v for k, v in setup.parameters.items() if k.startswith(("pc_factor", "mat_mumps"))
        }
        package = given.get("pc_factor_mat_solver_type", DEFAULT_DIRECT_SOLVER)
        lu = {"pc_type": "lu", "pc_factor_mat_solver_type": package, **given}
        if package == "mumps":
            lu.setdefault("mat_mumps_icntl_14", 200)
        self._choices = [lu]
        if package == "mumps":
            self._choices.insert(0, {**lu, "pc_type": "cholesky"})
        if jacobian.slots.ranks.size == 1 and has_package("cholmod"):
            self._choices.insert(0, _CHOLMOD)
        if setup.diagonal:
            self._choices.insert(0, {"pc_type": "jacobi"})

    def _suits(self, choice: Mapping[str, Any], matrix: Sparse) -> bool:
        if choice["pc_type"] == "lu":
            return True
        ranks, diagonal = self.jacobian.slots.ranks, matrix.diagonal()
        if choice["pc_type"] == "jacobi":
            return is_diagonal(ranks, matrix)
        if not _is_symmetric(ranks, matrix):
            return False
        return choice["pc_factor_mat_solver_type"] != "cholmod" or not ranks.any(diagonal <= 0)

    def _update(self, arrays: Sequence[Array]) -> None:
        matrix = self.jacobian.assemble(arrays, self.matrix)
        assert isinstance(matrix, Sparse)
        self.matrix = matrix
        if not np.isfinite(matrix.mat.norm(PETSc.NormType.FROBENIUS)):
            raise EvaluationError("the Jacobian of a state equation is NaN or infinite")
        while True:
            choice = self._choices[0]
            if self._suits(choice, matrix):
                self._symmetric = choice["pc_type"] == "cholesky"
                matrix.mat.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
                if self._factors is None:
                    self._factors = Factorisation(matrix.mat, choice, self.setup.prefix + "state_")
                if self._factors.set_up():
                    return
            self.close()
            if len(self._choices) == 1:
                raise EvaluationError("the Jacobian of a state equation is singular")
            del self._choices[0]

    def solve(self, rhs: Array, transpose: bool = False, accuracy: float | None = REFINED) -> Array:
        assert self._factors is not None
        return self._factors.solve(rhs, transpose and not self._symmetric)

    def close(self) -> None:
        if self._factors is not None:
            self._factors.close()
        self._factors = self.arrays = None


class UserSolver(JacobianSolver):
    """The user's own Krylov method, preconditioner and nullspaces, through Firedrake.

    Firedrake assembles the operators and sets the solver up; further solves go to its
    KSP. The tape loses the ``Jp`` of a solver object, so a solver that
    never works without it gives way to a factorisation.
    """

    def __init__(
        self,
        jacobian: Compiled,
        setup: SolverSetup,
        approximation: ufl.Form | None,
        free: Array,
        role: str = "state_",
    ) -> None:
        super().__init__(jacobian, setup)
        self._prefix = setup.prefix + role
        # Matrix-free operators read their coefficients late, so these are not shared.
        self._slots = Slots(jacobian.slots.ranks, jacobian.slots.variables)
        self._forms = [
            None if form is None else self._slots.substitute(form, jacobian.slots.holders)
            for form in (jacobian.form, approximation)
        ]
        self._uses = self._slots.used_by(*(form for form in self._forms if form is not None))
        self._free = free
        space = jacobian.form.arguments()[0].function_space()
        self._solution, self._rhs = fd.Function(space), fd.Cofunction(space.dual())
        self._solvers: dict[bool, Any] = {}
        self._ready: dict[bool, Sparse] = {}
        self._symmetric, self._rtol = False, float(setup.parameters.get("ksp_rtol", 1e-7))
        self._stand_in: DirectSolver | None = None

    def _solver(self, transpose: bool) -> Any:
        if transpose not in self._solvers:
            forms, keywords = self._forms, dict(self.setup.keywords)
            if keywords.get("transpose_nullspace") is None:
                keywords["transpose_nullspace"] = keywords.get("nullspace")
            if transpose:
                forms = [None if form is None else fd.adjoint(form) for form in forms]
                swapped = keywords["transpose_nullspace"], keywords.get("nullspace")
                keywords["nullspace"], keywords["transpose_nullspace"] = swapped
            problem = fd.LinearVariationalProblem(
                forms[0],
                self._rhs,
                self._solution,
                aP=forms[1],
                constant_jacobian=True,
                **self.jacobian.options,
            )
            self._solvers[transpose] = fd.LinearVariationalSolver(
                problem,
                solver_parameters=self.setup.linear_parameters,
                options_prefix=self._prefix,
                **keywords,
            )
            # Hundreds of solves repay assembled multigrid transfers.
            self._solvers[transpose].set_transfer_manager(fd.TransferManager(mat_type="aij"))
        return self._solvers[transpose]

    def _update(self, arrays: Sequence[Array]) -> None:
        self._ready.clear()
        for solver in self._solvers.values():
            solver.invalidate_jacobian()

    def consistent(self, residual: Array, transpose: bool = False) -> Array:
        if self.setup.keywords.get("nullspace") is not None:
            matrix = self._solver(transpose).snes.getJacobian()[0]
            residual = _without(matrix.getTransposeNullSpace(), matrix, residual)
        return self._free * residual

    def without_nullspace(self, solution: Array) -> Array:
        matrix = self._solver(False).snes.getJacobian()[0]
        return _without(matrix.getNullSpace(), matrix, solution)

    def _correction(self, residual: Array, transpose: bool, rtol: float) -> Array:
        """A solution that has no part in the nullspace, which only some Krylov methods ensure."""
        solution, matrix = self._once(residual, transpose, rtol), self._ready[transpose].mat
        # Singular factors give so large a part that its round-off must be removed as well.
        for _ in range(2):
            solution = _without(matrix.getNullSpace(), matrix, solution)
        return self._free * solution

    def solve(self, rhs: Array, transpose: bool = False, accuracy: float | None = REFINED) -> Array:
        assert self.arrays is not None
        if self._stand_in is None:
            try:
                with self._slots.load(self.arrays, self._uses):
                    return self._iterate(rhs, transpose, accuracy)
            except EvaluationError:
                if self.matrix is not None or self.setup.keywords.get("nullspace") is not None:
                    raise
                self._stand_in = DirectSolver(self.jacobian, self.setup)
        self._stand_in.prepare(self.arrays)
        self.matrix = self._stand_in.matrix
        return self._stand_in.solve(rhs, transpose)

    def _once(self, residual: Array, transpose: bool, rtol: float) -> Array:
        solver = self._solver(transpose)
        solver.snes.ksp.setTolerances(rtol=rtol)
        if transpose not in self._ready:
            write(self._rhs, residual)
            self._solution.dat.zero()
            try:
                solver.solve()
            except fd.ConvergenceError as error:
                raise EvaluationError(" ".join(str(error).split())) from error
            self._ready[transpose] = matrix = Sparse(solver.snes.getJacobian()[0])
            self.matrix = self.matrix if transpose and self.matrix else matrix
            if not transpose:
                plain = matrix.mat.type.endswith("aij") and self._forms[1] is None
                self._symmetric = plain and _is_symmetric(self._slots.ranks, matrix)
            return read(self._solution)
        solution, rhs = self._ready[transpose].mat.createVecs()
        rhs.array = residual
        with internals.solver_context(solver):
            solver.snes.ksp.solve(rhs, solution)
        if solver.snes.ksp.reason < 0:
            raise EvaluationError(
                f"a linear solve ended with PETSc's reason {solver.snes.ksp.reason}"
            )
        return solution.array_r.copy()

    def _iterate(self, rhs: Array, transpose: bool, accuracy: float | None) -> Array:
        ranks = self._slots.ranks
        if transpose and self._symmetric:
            if False not in self._ready:  # only the new matrix shows whether it still is
                solution = self._iterate(rhs, False, accuracy)
                if self._symmetric:
                    return solution
            transpose = not self._symmetric
        solution = np.where(self._free, 0.0, rhs)
        residual = self.consistent(self._free * rhs, transpose)
        size = first = np.sqrt(ranks.dot(residual, residual))
        iterations = 0
        for _ in range(_REPEATS if accuracy else 1):
            if not size > (accuracy or 0.0) * first:
                break
            # The solver measures a preconditioned residual, which may be the smaller.
            rtol = min(accuracy * first / size, 1.0) * _MARGIN if accuracy else self._rtol
            try:
                correction = size * self._correction(residual / size, transpose, rtol)
            except EvaluationError:
                if size < first:
                    break
                if rtol >= self._rtol:
                    raise
                correction = size * self._correction(residual / size, transpose, self._rtol)
            iterations += self._solver(transpose).snes.ksp.its
            solution += correction
            residual = self.consistent(
                residual - self._ready[transpose].apply(correction), transpose
            )
            previous, size = size, np.sqrt(ranks.dot(residual, residual))
            if size > _PROGRESS * previous:
                break
        self.iterations = iterations if accuracy == REFINED and iterations else self.iterations
        return solution

    def close(self) -> None:
        self._solvers.clear()
        if self._stand_in is not None:
            self._stand_in.close()
