"""Solvers for the Jacobian of a taped equation, and for its transpose."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
import ufl
from firedrake.petsc import DEFAULT_DIRECT_SOLVER, PETSc

from ...core.problem.protocol import EvaluationError
from ...core.problem.ranks import Array
from ..forms.templates import Compiled, Slots
from ..graph.operators import Sparse
from ..graph.variables import read, write

# The barrier magnifies errors in a tangent: at 1e-8, Newton's last steps take ten times longer.
_REFINED = 1e-10
# Simplicial factors solve twice as fast, and are no slower to make, up to this density.
_CHOLMOD = {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "cholmod",
    "mat_cholmod_supernodal_switch": 150,
}


def has_package(name: str) -> bool:
    return name in petsctools.get_external_packages()


class Factorisation:
    """A KSP set up by ``parameters``, which options under ``prefix`` override."""

    def __init__(self, mat: PETSc.Mat, parameters: Mapping[str, Any], prefix: str) -> None:
        self.ksp = PETSc.KSP().create(comm=mat.comm)
        self.ksp.setOperators(mat)
        self._options = petsctools.OptionsManager({"ksp_type": "preonly", **parameters}, prefix)
        self._options.set_from_options(self.ksp)
        self._solution, self._rhs = mat.createVecs()

    def set_up(self) -> bool:
        """Factorise the matrix as it now is; false if that fails."""
        self.ksp.setOperators(self.ksp.getOperators()[0])
        self.ksp.pc.setFailedReason(0)
        with self._options.inserted_options():
            self.ksp.setUp()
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

    @property
    def direct(self) -> bool:
        """Whether the user has a plain factorisation, which ours may then replace."""
        given = self.parameters
        return (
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
        return {k: v for k, v in self.parameters.items() if not k.startswith("snes_")}


class JacobianSolver(ABC):
    """Inverts ``jacobian`` at the slot values last given to ``prepare``."""

    def __init__(self, jacobian: Compiled, setup: SolverSetup) -> None:
        self.jacobian, self.setup = jacobian, setup
        self._arrays: list[Array] | None = None
        #: The matrix, from the first solve on. It may lag behind ``prepare`` until the next.
        self.matrix: Sparse | None = None

    @property
    def prepared(self) -> bool:
        return self._arrays is not None

    def prepare(self, arrays: Sequence[Array]) -> None:
        if self._arrays is None or not self.jacobian.agrees(self._arrays, arrays):
            self._arrays = None
            self._update(arrays)
            self._arrays = list(arrays)

    def discard(self) -> None:
        """Keep the present Jacobian from standing in for a later one."""
        self._arrays = None

    def consistent(self, residual: Array) -> Array:
        """The part of ``residual`` in the matrix's range."""
        return residual

    @abstractmethod
    def _update(self, arrays: Sequence[Array]) -> None: ...

    @abstractmethod
    def solve(self, rhs: Array, transpose: bool = False, refine: bool = True) -> Array: ...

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

    def _suits(self, choice: Mapping[str, Any], matrix: Sparse) -> bool:
        if choice["pc_type"] == "lu":
            return True
        ranks, diagonal = self.jacobian.slots.ranks, matrix.diagonal()
        probe = ranks.random(len(diagonal))
        image = matrix.apply(probe)
        size = np.abs(image) + np.abs(diagonal)
        floor = 1e-3 * ranks.sum(size) / ranks.sum(len(size))
        if ranks.any(np.abs(image - matrix.apply_transpose(probe)) > 1e-11 * (size + floor)):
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

    def solve(self, rhs: Array, transpose: bool = False, refine: bool = True) -> Array:
        assert self._factors is not None
        return self._factors.solve(rhs, transpose and not self._symmetric)

    def close(self) -> None:
        if self._factors is not None:
            self._factors.close()
        self._factors = self._arrays = None


class UserSolver(JacobianSolver):
    """The user's own Krylov method, preconditioner and nullspaces, through Firedrake.

    Their tolerance stays as it is. Where more is needed, the solve is repeated on
    its own residual. The tape loses the ``Jp`` of a solver object, so a solver that
    never works without it gives way to a factorisation.
    """

    def __init__(
        self, jacobian: Compiled, setup: SolverSetup, approximation: ufl.Form | None, free: Array
    ) -> None:
        super().__init__(jacobian, setup)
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
                options_prefix=self.setup.prefix + "state_",
                **keywords,
            )
            # Hundreds of solves repay assembled multigrid transfers.
            self._solvers[transpose].set_transfer_manager(fd.TransferManager(mat_type="aij"))
        return self._solvers[transpose]

    def _update(self, arrays: Sequence[Array]) -> None:
        for solver in self._solvers.values():
            solver.invalidate_jacobian()

    def consistent(self, residual: Array, transpose: bool = False) -> Array:
        if self.setup.keywords.get("nullspace") is not None:
            matrix = self._solver(transpose).snes.getJacobian()[0]
            if (nullspace := matrix.getTransposeNullSpace()).handle:
                vector = matrix.createVecLeft()
                vector.array = residual
                nullspace.remove(vector)
                residual = vector.array_r
        return self._free * residual

    def solve(self, rhs: Array, transpose: bool = False, refine: bool = True) -> Array:
        assert self._arrays is not None
        if self._stand_in is None:
            try:
                with self._slots.load(self._arrays, self._uses):
                    return self._iterate(rhs, transpose, refine)
            except EvaluationError:
                if self.matrix is not None or self.setup.keywords.get("nullspace") is not None:
                    raise
                self._stand_in = DirectSolver(self.jacobian, self.setup)
        self._stand_in.prepare(self._arrays)
        self.matrix = self._stand_in.matrix
        return self._stand_in.solve(rhs, transpose)

    def _iterate(self, rhs: Array, transpose: bool, refine: bool) -> Array:
        ranks, solver = self._slots.ranks, self._solver(transpose)
        solution = np.where(self._free, 0.0, rhs)
        residual = self.consistent(self._free * rhs, transpose)
        size = first = np.sqrt(ranks.dot(residual, residual))
        for _ in range(10):
            if not size > _REFINED * first:
                break
            write(self._rhs, residual / size)
            self._solution.dat.zero()
            try:
                solver.solve()
            except fd.ConvergenceError as error:
                if size < first:
                    break
                raise EvaluationError(" ".join(str(error).split())) from error
            matrix = Sparse(solver.snes.getJacobian()[0])
            self.matrix = self.matrix if transpose and self.matrix else matrix
            correction = size * self._free * read(self._solution)
            solution += correction
            if not refine:
                break
            residual = self.consistent(residual - matrix.apply(correction), transpose)
            previous, size = size, np.sqrt(ranks.dot(residual, residual))
            if size > 0.9 * previous:
                break
        return solution

    def close(self) -> None:
        self._solvers.clear()
        if self._stand_in is not None:
            self._stand_in.close()
