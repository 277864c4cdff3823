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

from itertools import compress

import numpy as np
import petsctools
from firedrake.petsc import DEFAULT_DIRECT_SOLVER, PETSc

from firedrake_ipprox.core.problem.protocol import Sigma
from firedrake_ipprox.core.problem.ranks import Array

from ..evaluation.graph.operators import Sparse, from_entries, joined
from .all_at_once import AllAtOnce
from .block_matrix import (
    Block,
    BlockMatrix,
    diagonal_block,
    not_lumpable,
    of_all_members,
    own_blocks,
)
from .coarsening import in_pairs, interpolations, stacked
from .system import System
from .work import Work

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


def _absolute_row_sums(matrix: PETSc.Mat) -> Array:
    starts, _, values = matrix.getValuesCSR()
    return np.diff(np.concatenate([[0.0], np.cumsum(np.abs(values))])[starts])


class KKTMultigrid(AllAtOnce):
    """Solves with a ``System`` that ``is_sparse``."""

    name = "KKT multigrid"
    step_iterations, max_iterations = 12, 40

    def __init__(self, system: System, work: Work) -> None:
        super().__init__(system, work)
        self.bytes = work.multigrid_bytes
        self.prefix = system.prefix + "multigrid_"
        self._matrix: BlockMatrix | None = None
        self._steps = int(system.everyone.max(len(system.solves)))
        self.economical = self._steps > _SPAN
        self.step_iterations *= 1 + self.economical  # as its smoother must then be damped

    def work(self) -> float:
        return self._work.multigrid_step(self.step_iterations)

    def _lay_out(self, blocks: list[Block]) -> BlockMatrix:
        """Decide which controls are lumped, and find the interpolations of all other fields."""
        hierarchies = {
            node.equation: interpolations(node.pivot().mat, self.prefix)
            for node in {n.equation: n for n in self.system.solves}.values()
        }
        fields = {node.output: hierarchies[node.equation] for node in self.system.solves}
        kept, known, controls, team = {}, {}, self.system.fields, self.system.team
        own = own_blocks(controls, blocks[len(self.system.controls) :])
        own = [of_all_members(team, controls, each) for each in own]
        for control, parts in compress(
            zip(controls, own, strict=True), not_lumpable(self.ranks, own)
        ):
            if control.space not in known:
                entries = joined([block[2] for block in parts])
                matrix = from_entries(self.ranks, (control.size, control.size), entries)
                known[control.space] = interpolations(matrix, self.prefix)
            kept[control] = known[control.space]
        fields = kept | fields
        self._paired = list(kept)
        shared, everyone = self.system.shared, self.system.everyone
        held = {v: levels for v, levels in fields.items() if not (team.member and v in shared)}
        self._levels = stacked([*held.values()], [v.size for v in held], self.ranks, everyone)
        return BlockMatrix(self.system.controls, list(fields), team, shared)

    def set_up(self, sigma: Sigma, floor: Array, free: Array) -> bool:
        system = self.system
        blocks = system.agreed(lambda: system.reduced_blocks(sigma))
        if self._matrix is None:
            nodes = {node.equation: node for node in system.solves}.values()
            if system.everyone.any([not node.pivot().diagonal().all() for node in nodes]):
                return False  # GAMG has no interpolation for a saddle point
        self._matrix = matrix = self._matrix or self._lay_out(blocks)
        blocks += [
            diagonal_block((control, True), np.ones(control.size)) for control in self._paired
        ]
        matrix.fill(blocks, free)
        del blocks
        self._rows = np.concatenate([matrix.control_rows, matrix.paired_rows])
        self._release()
        self._split(matrix.mat, matrix.single)
        return self._build_cycle()

    def _split(self, whole: PETSc.Mat, count: int) -> None:
        """Eliminate the first ``count`` rows of each rank."""
        start, end = whole.getOwnershipRange()
        first, rest = (
            PETSc.IS().createStride(n, begin, 1, whole.comm)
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

    def _build_cycle(self) -> bool:
        self._cycle = cycle = PETSc.PC().create(comm=self.system.everyone.comm)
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
        spans = 1 if self.economical else -(-self._steps // _SPAN)
        damping = float(np.interp(self._steps, [1, _MANY_STEPS], [1.0, _DAMPING]))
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
        return not self.system.everyone.any(cycle.getFailedReason() != 0)

    def precondition(self, residual: Array) -> Array:
        assert self._matrix is not None
        # The matrix has the adjoints, and their equations, with the other sign.
        whole, signs = np.zeros(self._matrix.size), np.ones_like(residual)
        self.space.parts(signs).adjoints[:] = -1
        whole[self._rows] = (signs * residual)[len(residual) - len(self._rows) :]
        first, rest = np.split(whole, [len(self._lumped)])
        first = self._lumped * first
        self._in.array = rest - self._between.apply_transpose(first)
        self._cycle.apply(self._in, self._out)
        rest = self._out.array_r
        whole = np.concatenate([first - self._lumped * self._between.apply(rest), rest])
        controls = self.system.team.alike(whole[self._matrix.control_rows])
        return signs * np.concatenate([controls, whole[self._matrix.paired_rows]])

    def _release(self) -> None:
        for name in ("_cycle", "_coupling"):
            if held := vars(self).pop(name, None):
                held.destroy()
        for operator in vars(self).pop("_operators", ()):
            operator.destroy()

    def close(self) -> None:
        super().close()
        self._release()
        if self._matrix is not None:
            self._matrix.close()
        self._matrix = None
