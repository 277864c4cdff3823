"""Solves with a Jacobian by the user's own Krylov method, preconditioner and nullspaces."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from firedrake_ipprox.core.problem.protocol import EvaluationError
from firedrake_ipprox.core.problem.ranks import Array

from ...upstream import internals
from ..forms.templates import Compiled, Slots
from ..graph.operators import Sparse
from ..graph.variables import write
from .direct import DirectSolver
from .linear import REFINED, JacobianSolver, SolverSetup, is_symmetric

#: The solver is asked for this part of the reduction that is needed.
_MARGIN = 0.2
#: A solve is repeated on its residual so many times, while that falls by this factor.
_REPEATS, _PROGRESS = 10, 0.9
#: What a solve leaves of its residual: if it only sets the solver up, and for a preconditioner.
_ALMOST_ALL, _ROUGH = 0.99, 0.2
#: The same, for a residual that is not preconditioned and so tells less of the error.
_LESS_ROUGH = 0.03
#: Such a solve ends after so many more iterations than an accurate one takes.
_PATIENCE = 20
#: One pass of a preconditioner does for that, if an accurate solve takes only so many and its error
#: is below this part of the solution.
_FEW, _GOOD_ENOUGH = 35, 0.6


def _without(nullspace: PETSc.NullSpace, matrix: PETSc.Mat, values: Array) -> Array:
    if not nullspace.handle:
        return values
    vector = matrix.createVecLeft()
    vector.array = values
    nullspace.remove(vector)
    return vector.array_r.copy()


def _require_convergence(ksp: PETSc.KSP) -> None:
    if ksp.reason < 0:
        raise EvaluationError(f"a linear solve ended with PETSc's reason {ksp.reason}")


def _assemble_interpolations(pc: PETSc.PC) -> None:
    """Spare each cycle of a geometric multigrid its calls to Python."""
    if pc.type == "fieldsplit":
        for ksp in pc.getFieldSplitSubKSP():
            _assemble_interpolations(ksp.pc)
    for level in range(1, pc.getMGLevels()) if pc.type == "mg" else ():
        if matrix := internals.assembled_interpolation(pc.getMGInterpolation(level)):
            pc.setMGInterpolation(level, matrix)
            pc.setMGRestriction(level, matrix)


class UserSolver(JacobianSolver):
    """Firedrake assembles the operators and sets the solver up. Solves then go to its KSP.

    ``approximation`` is the form for the preconditioner. The tape may have lost that, so a solver
    that never works gives way to a factorisation.
    """

    #: The class that moves fields between the levels of a geometric multigrid.
    transfers = fd.TransferManager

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
        self.slots = Slots(jacobian.slots.ranks, jacobian.slots.variables)
        self._forms = [
            None if form is None else self.slots.substitute(form, jacobian.slots.holders)
            for form in (jacobian.form, approximation)
        ]
        self._uses = self.slots.used_by(*(form for form in self._forms if form is not None))
        self._free = free
        space = jacobian.form.arguments()[0].function_space()
        self._solution, self._rhs = fd.Function(space), fd.Cofunction(space.dual())
        self._vectors = [space.dof_dset.layout_vec.duplicate() for _ in range(2)]
        self._solvers: dict[bool, Any] = {}
        #: The matrices of those solvers that are set up for the present Jacobian.
        self._ready: dict[bool, Sparse] = {}
        self._symmetric, self._rtol = True, float(setup.parameters.get("ksp_rtol", 1e-7))
        self._stand_in: DirectSolver | None = None
        self._has_worked = False
        #: Parts that are written in Python may look for options and forms in any solve.
        self._has_python = "python" in setup.parameters.values()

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
            if not any(key.endswith("transfer_manager") for key in self.setup.parameters):
                self._solvers[transpose].set_transfer_manager(self.transfers(mat_type="aij"))
        return self._solvers[transpose]

    def _update(self, arrays: Sequence[Array]) -> None:
        self._ready.clear()
        self._one_pass: bool | None = None
        for solver in self._solvers.values():
            solver.invalidate_jacobian()

    def _set_up(self, transpose: bool) -> bool:
        """Get a solver ready. Returns whether that is the transpose's own, or else the matrix's."""
        if transpose and self._symmetric:
            self._set_up(False)  # only the new matrix shows whether it still is
        transpose = transpose and not self._symmetric
        if transpose not in self._ready:
            solver, ranks = self._solver(transpose), self.slots.ranks
            solver.snes.ksp.setTolerances(rtol=_ALMOST_ALL)
            write(self._rhs, self.consistent(ranks.random(len(self._free)), transpose))
            self._solution.dat.zero()
            try:
                solver.solve()
            except fd.ConvergenceError as error:
                raise EvaluationError(" ".join(str(error).split())) from error
            _assemble_interpolations(solver.snes.ksp.pc)
            self._ready[transpose] = matrix = Sparse(solver.snes.getJacobian()[0])
            self.matrix = self.matrix if transpose and self.matrix else matrix
            self._symmetric = self._symmetric and is_symmetric(ranks, matrix)
        return transpose

    def _matrix(self, transpose: bool) -> PETSc.Mat:
        """One that has the nullspaces, whether it is assembled or not."""
        return self._solver(transpose and not self._symmetric).snes.getJacobian()[0]

    def consistent(self, residual: Array, transpose: bool = False) -> Array:
        if self.setup.keywords.get("nullspace") is not None:
            matrix = self._matrix(transpose)
            residual = _without(matrix.getTransposeNullSpace(), matrix, residual)
        return self._free * residual

    def without_nullspace(self, solution: Array, transpose: bool = False) -> Array:
        if self.setup.keywords.get("nullspace") is None:
            return solution
        matrix = self._matrix(transpose)
        return _without(matrix.getNullSpace(), matrix, solution)

    def solve(
        self,
        rhs: Array,
        transpose: bool = False,
        accuracy: float | None = REFINED,
        guess: Array | None = None,
    ) -> Array:
        assert self.arrays is not None
        if self._stand_in is None:
            try:
                with self.slots.load(self.arrays, self._uses):
                    solution = self._iterate(rhs, self._set_up(transpose), accuracy, guess)
                self._has_worked = True
                return solution
            except EvaluationError:
                if self._has_worked or self.setup.keywords.get("nullspace") is not None:
                    raise
                self._stand_in = DirectSolver(self.jacobian, self.setup)
        return self._factorised().solve(rhs, transpose)

    def _factorised(self) -> DirectSolver:
        assert self._stand_in is not None and self.arrays is not None
        self._stand_in.prepare(self.arrays)
        self.matrix = self._stand_in.matrix
        return self._stand_in

    def _ready_matrix(self, transpose: bool, action: Callable[[Sparse], Array]) -> Array:
        assert self.arrays is not None
        with self.slots.load(self.arrays, self._uses):
            return action(self._ready[self._set_up(transpose)])

    def apply(self, x: Array, transpose: bool) -> Array:
        if self._stand_in is not None:
            return self._factorised().apply(x, transpose)
        return self._ready_matrix(transpose, lambda matrix: matrix.apply(x))

    def diagonal(self) -> Array:
        if self._stand_in is not None:
            return self._factorised().diagonal()
        return self._ready_matrix(False, Sparse.diagonal)

    def approximate(self, rhs: Array, transpose: bool) -> Array:
        """One pass of the preconditioner, if the first such solve with a matrix shows it does."""
        assert self.arrays is not None
        if self._stand_in is not None:
            return self._factorised().solve(rhs, transpose)
        with self.slots.load(self.arrays, self._uses):
            transpose = self._set_up(transpose)
            residual = self.consistent(rhs, transpose)
            judging = self._one_pass is None and self.iterations <= _FEW
            if self._one_pass:
                solution = self._once(residual, transpose, None)
            else:
                solution = self._roughly(residual, transpose, judging)
            if judging and self.slots.ranks.any(solution):
                error = self._once(residual, transpose, None) - solution
                miss, size = self.slots.ranks.dots((error, error), (solution, solution))
                self._one_pass = miss < _GOOD_ENOUGH**2 * size
        return np.where(self._free, solution, rhs)

    def _roughly(self, residual: Array, transpose: bool, careful: bool) -> Array:
        ksp = self._solver(transpose).snes.ksp
        careful |= ksp.norm_type == PETSc.KSP.NormType.UNPRECONDITIONED
        own, ksp.max_it = ksp.max_it, int(self.iterations) + _PATIENCE
        try:
            solution = self._once(residual, transpose, _LESS_ROUGH if careful else _ROUGH)
        finally:
            ksp.max_it = own
        if ksp.reason != PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
            _require_convergence(ksp)
        return solution

    def _once(self, residual: Array, transpose: bool, rtol: float | None) -> Array:
        """A solution with no part in the nullspace; without ``rtol``, by the preconditioner."""
        solver, matrix = self._solver(transpose), self._ready[transpose].mat
        ksp, (solution, rhs) = solver.snes.ksp, self._vectors
        rhs.array = residual
        with internals.solver_context(solver) if self._has_python else nullcontext():
            if rtol is None:
                ksp.pc.apply(rhs, solution)
            else:
                ksp.setTolerances(rtol=rtol)
                solution.zeroEntries()
                ksp.solve(rhs, solution)
        # Singular factors give so large a part that its round-off must be removed as well.
        for _ in range(2 * bool((nullspace := matrix.getNullSpace()).handle)):
            nullspace.remove(solution)
        return self._free * solution.array_r

    def _iterate(
        self, rhs: Array, transpose: bool, accuracy: float | None, guess: Array | None
    ) -> Array:
        ranks, matrix = self.slots.ranks, self._ready[transpose]
        ksp = self._solver(transpose).snes.ksp

        def left(residual: Array) -> tuple[Array, float]:
            residual = self.consistent(residual, transpose)
            return residual, np.sqrt(ranks.dot(residual, residual))

        solution, (residual, first) = np.where(self._free, 0.0, rhs), left(self._free * rhs)
        size, iterations = first, 0
        if guess is not None and accuracy:
            guess = self._free * self.without_nullspace(guess, transpose)
            if (nearer := left(residual - matrix.apply(guess)))[1] < first:
                solution, (residual, size) = solution + guess, nearer
        start = size
        for _ in range(_REPEATS if accuracy else 1):
            if not size > (accuracy or 0.0) * first:
                break
            # The solver measures a preconditioned residual, which may be the smaller.
            rtol = min(accuracy * first / size, 1.0) * _MARGIN if accuracy else self._rtol
            correction = size * self._once(residual / size, transpose, rtol)
            if ksp.reason < 0 and size < start:
                break
            if ksp.reason < 0 and rtol < self._rtol:
                correction = size * self._once(residual / size, transpose, self._rtol)
            _require_convergence(ksp)
            iterations += ksp.its
            solution += correction
            previous, (residual, size) = size, left(residual - matrix.apply(correction))
            if size > _PROGRESS * previous:
                break
        if size < start and iterations > 1:
            self.iterations = iterations * np.log(REFINED) / np.log(max(size / start, REFINED**2))
        return solution

    def close(self) -> None:
        self._solvers.clear()
        self._ready.clear()
        if self._stand_in is not None:
            self._stand_in.close()
