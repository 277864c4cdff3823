r"""The Newton step by multigrid on states and adjoints together, with no KKT factorisation.

With explicit nodes substituted, the step's system in control, states and adjoints is

.. math:: \begin{pmatrix} W_u & X^T \\ X & Z \end{pmatrix}, \qquad
          Z = \begin{pmatrix} W_y & A^T \\ A & 0 \end{pmatrix}.

GMRES solves it. The preconditioner eliminates the control with :math:`W_u` lumped to
:math:`D`, and takes one V-cycle for :math:`Z - X D^{-1} X^T`. The smoother is an incomplete
factorisation with a 2 by 2 pivot for the state and adjoint of each dof, which is why
the cycle does not notice how large :math:`W_y` is beside :math:`A`. Both use the
interpolation that GAMG finds for :math:`A`; time steps are not coarsened. A control whose
curvature is like a Laplacian is not lumped, but joins the cycle.
"""

from __future__ import annotations

import numpy as np
import petsctools
from firedrake.petsc import DEFAULT_DIRECT_SOLVER, PETSc

from firedrake_ipprox.core.problem.protocol import KKTSolver, Sigma
from firedrake_ipprox.core.problem.ranks import Array

from ..evaluation.graph.operators import Entries, Sparse, from_entries
from ..evaluation.graph.variables import Variable
from .block_matrix import Block, BlockMatrix, diagonal_block
from .coarsening import in_pairs, interpolations, joined, stacked
from .system import System
from .work import multigrid_step

_CYCLE = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_type": "ilu",
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "lu",
    "mg_coarse_pc_factor_mat_solver_type": DEFAULT_DIRECT_SOLVER,
}
#: Incomplete factors can amplify from one time step to the next. Once they have failed, each
#: spans at most so many.
_SPAN = 50
#: They also overshoot as steps get short. Their damping falls to this over so many steps.
_DAMPING, _MANY_STEPS = 0.65, 90
#: A solve that takes more iterations has failed.
_MAX_ITERATIONS = 60
#: GMRES sees another residual than the step's, and must reduce it further. By how much is
#: learnt: this is the first guess, what is added to be safe, and what is added at each step.
_FIRST_MARGIN, _SAFETY, _STIFFENING = 1e-3, 0.3, 0.1
#: The limits on the reduction that is asked of it.
_TIGHTEST, _LOOSEST = 1e-13, 1e-3
#: Lumping is sound if the row sums of a block are at least this part of the absolute ones.
_LUMPABLE = 0.2
#: The iterations that a step is expected to take, before one has been seen.
_FIRST_GUESS = 25


def _absolute_row_sums(matrix: PETSc.Mat) -> Array:
    starts, _, values = matrix.getValuesCSR()
    return np.diff(np.concatenate([[0.0], np.cumsum(np.abs(values))])[starts])


class KKTMultigrid(KKTSolver):
    """Solves with a ``System`` that ``is_sparse``."""

    name = "KKT multigrid"

    def __init__(self, system: System) -> None:
        self.system, self.ranks = system, system.ranks
        self.prefix = system.prefix + "multigrid_"
        self._matrix: BlockMatrix | None = None
        self._iterations, self.failed = _FIRST_GUESS, False
        self._margin, self._reached = _FIRST_MARGIN, 1.0
        self.economical = len(self.system.solves) > _SPAN

    def work(self) -> float:
        return multigrid_step(self.system.solves, self._iterations)

    def _lay_out(self, blocks: list[Block]) -> BlockMatrix:
        """Decide which controls are lumped, and find the interpolations of all other fields."""
        hierarchies = {
            node.equation: interpolations(node.pivot().mat, self.prefix)
            for node in {n.equation: n for n in self.system.solves}.values()
        }
        fields = {node.output: hierarchies[node.equation] for node in self.system.solves}
        own: dict[Variable, list[Entries]] = {control: [] for control in self.system.controls}
        for row, column, entries in blocks:
            if row == column and row[0] in own:
                own[row[0]].append(entries)
        kept, known = {}, {}
        for control, parts in own.items():
            if not control.scalar and len(parts) > 1:
                if control.space not in known:
                    known[control.space] = self._hierarchy_if_stiff(control.size, parts[1:])
                if (hierarchy := known[control.space]) is not None:
                    kept[control] = hierarchy
        fields = kept | fields
        self._paired = list(kept)
        self._levels = stacked(list(fields.values()), [v.size for v in fields], self.ranks)
        return BlockMatrix(self.system.controls, list(fields))

    def _hierarchy_if_stiff(self, size: int, parts: list[Entries]) -> list[PETSc.Mat] | None:
        matrix = from_entries(self.ranks, (size, size), joined(parts))
        signed = self.ranks.sum(np.abs(matrix.getRowSum().array_r))
        lumpable = signed >= _LUMPABLE * self.ranks.sum(_absolute_row_sums(matrix))
        return None if lumpable else interpolations(matrix, self.prefix)

    @PETSc.Log.EventDecorator("ipprox preconditioner set-up")
    def prepare(self, sigma: Sigma, free: Array) -> bool:
        regular = (
            not self.ranks.any(node.pivot().diagonal() == 0)
            for node in {each.equation: each for each in self.system.solves}.values()
        )
        if self._matrix is None and not all(regular):
            return False  # GAMG has no interpolation for a saddle point
        blocks = self.system.reduced_blocks(sigma)
        self._matrix = matrix = self._matrix or self._lay_out(blocks)
        blocks += [
            diagonal_block((control, True), np.ones(control.size)) for control in self._paired
        ]
        matrix.fill(blocks, free)
        del blocks
        self._free, self._iterations = free, 0
        self._margin *= _STIFFENING
        self._release()
        self._split(matrix.mat, matrix.single)
        return self._set_up(matrix.mat)

    def _split(self, whole: PETSc.Mat, count: int) -> None:
        """Eliminate the first ``count`` rows of each rank, and scale the whole to unit pivots."""
        start, end = whole.getOwnershipRange()
        first, rest = (
            PETSc.IS().createStride(n, begin, 1, self.ranks.comm)
            for n, begin in ((count, start), (end - start - count, start + count))
        )
        lumped = _absolute_row_sums(whole.createSubMatrix(first, first))
        self._lumped = 1 / np.where(lumped > 0, lumped, 1.0)
        self._coupling, pairs = (
            whole.createSubMatrix(first, rest),
            whole.createSubMatrix(rest, rest),
        )
        scaled, weights = self._coupling.copy(), self._coupling.createVecLeft()
        weights.array = -self._lumped
        scaled.diagonalScale(L=weights)
        schur = self._coupling.transposeMatMult(scaled)
        scaled.destroy()
        schur.axpy(1.0, pairs)
        pairs.destroy()
        schur.setBlockSize(2)
        self._operators = [schur]
        for interpolation in self._levels:
            self._operators.append(self._operators[-1].ptap(interpolation))
        self._scale = np.concatenate([self._lumped**0.5, self._pair_scale(schur)])
        vector = whole.createVecLeft()
        vector.array = self._scale
        whole.diagonalScale(vector, vector)

    def _pair_scale(self, schur: PETSc.Mat) -> Array:
        """One over the root of each state's weight, and of each adjoint's Schur complement."""
        pivots = np.abs(schur.getDiagonal().array_r.reshape(-1, 2))
        rows, columns, values = Sparse(schur).entries()
        own = (rows % 2 == 1) & (columns == rows - 1)
        coupling = np.bincount(
            (rows[own] - schur.getOwnershipRange()[0]) // 2, values[own], len(pivots)
        )
        weight, known = pivots[:, 0], pivots[:, 0] > 0
        typical = np.exp(self.ranks.sum(np.log(weight[known])) / (self.ranks.sum(known) or 1.0))
        weight = np.where(known, weight, typical)
        return np.column_stack([weight, pivots[:, 1] + coupling**2 / weight]).ravel() ** -0.5

    def _set_up(self, whole: PETSc.Mat) -> bool:
        self._cycle = cycle = PETSc.PC().create(comm=self.ranks.comm)
        blocked = [*map(in_pairs, self._operators[:-1])] + self._operators[-1:]
        self._operators = blocked
        cycle.setOperators(blocked[0])
        cycle.setOptionsPrefix(self.prefix + "cycle_")  # the levels copy it when they are made
        cycle.setType("mg")
        cycle.setMGLevels(len(blocked))
        for level, operator in enumerate(reversed(blocked)):
            cycle.getMGSmoother(level).setOperators(operator)
            if level:
                cycle.setMGInterpolation(level, self._levels[-level])
        spans = 1 if self.economical else -(-len(self.system.solves) // _SPAN)
        damping = float(np.interp(len(self.system.solves), [1, _MANY_STEPS], [1.0, _DAMPING]))
        several = _CYCLE | {
            "mg_levels_pc_bjacobi_local_blocks": spans,
            "mg_levels_ksp_richardson_scale": damping,
        }
        single = {k.replace("coarse", "levels"): v for k, v in _CYCLE.items() if "coarse" in k}
        options = petsctools.OptionsManager(
            several if self._levels else single, self.prefix + "cycle_"
        )
        options.set_from_options(cycle)
        self._in, self._out = blocked[0].createVecs()
        self._between = Sparse(self._coupling)
        with options.inserted_options():
            cycle.setUp()
            cycle.apply(self._in, self._out)  # the smoothers are factorised at their first use
        self._ksp = ksp = PETSc.KSP().create(comm=self.ranks.comm)
        ksp.setOperators(whole)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(self)
        parameters = {
            "ksp_type": "gmres",
            "ksp_pc_side": "right",
            "ksp_gmres_restart": _MAX_ITERATIONS,
            "ksp_orthogonalization_cgs_refinement_type": "refine_ifneeded",
        }
        petsctools.OptionsManager(parameters, self.prefix).set_from_options(ksp)
        return not self.ranks.any(cycle.getFailedReason() != 0)

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, step: PETSc.Vec) -> None:
        """The preconditioner, as PETSc calls it."""
        first, rest = np.split(residual.array_r / self._scale, [len(self._lumped)])
        first = self._lumped * first
        self._in.array = rest - self._between.apply_transpose(first)
        self._cycle.apply(self._in, self._out)
        rest = self._out.array_r
        step.array = (
            np.concatenate([first - self._lumped * self._between.apply(rest), rest]) / self._scale
        )

    @PETSc.Log.EventDecorator("ipprox preconditioner solve")
    def solve(self, dual: Array, reduction: float) -> Array:
        assert self._matrix is not None
        rows, (solution, rhs) = self._matrix.control_rows, self._matrix.mat.createVecs()
        rhs.array[rows] = self._scale[rows] * self._free * dual
        rtol = np.clip(self._margin * reduction, _TIGHTEST, _LOOSEST)
        self._ksp.setTolerances(rtol=rtol, atol=0.0, max_it=_MAX_ITERATIONS)
        self._ksp.solve(rhs, solution)
        self.iterations = self._ksp.its
        self._iterations += self._ksp.its
        self._reached = self._ksp.norm / (rhs.norm() or 1.0)
        self.failed = not self._reached <= _LOOSEST
        return self._free * np.nan_to_num(
            self._scale[rows] * solution.array_r[rows], posinf=0, neginf=0
        )

    def observe(self, reduction: float) -> None:
        if reduction > 0:
            self._margin = min(_SAFETY * self._reached / reduction, 1.0)

    def _release(self) -> None:
        for name in ("_ksp", "_cycle", "_coupling"):
            if held := vars(self).pop(name, None):
                held.destroy()
        for operator in vars(self).pop("_operators", ()):
            operator.destroy()

    def close(self) -> None:
        self._release()
        if self._matrix is not None:
            self._matrix.close()
