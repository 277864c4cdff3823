"""The inverse of the objective's direct curvature in each control, such as a mass matrix."""

from __future__ import annotations

from functools import partial
from itertools import compress

import numpy as np
from firedrake.petsc import PETSc

from firedrake_ipprox.core.problem.protocol import Sigma
from firedrake_ipprox.core.problem.ranks import Array, Operator

from ..evaluation.graph.node import Sweep, accumulate
from ..evaluation.graph.operators import Sparse
from ..evaluation.graph.problem import join
from ..evaluation.graph.variables import Variable, dimension
from ..evaluation.solvers.linear import Factorisation
from ..evaluation.solvers.packages import Parameters, cholesky
from .block_matrix import Block, BlockMatrix, not_lumpable, of_all_members, own_blocks, sigma_blocks
from .system import System
from .work import factorisation

#: Incomplete factors invert a mass matrix well enough.
_INCOMPLETE = {"pc_type": "bjacobi", "sub_pc_type": "icc"}
#: A block with derivatives in it is factorised, or else gets a cycle of algebraic multigrid.
_LARGE = {"pc_type": "gamg"}
#: The limit on a rank, in bytes of the KKT factors, which are about five times larger.
_FACTOR_BYTES = 1e10
#: This part of the diagonal keeps a factorisation from meeting round-off as a pivot.
_ROUND_OFF = 1e-14
#: Direct curvature below this part of the whole is not what holds an entry.
_WEAK = 0.01
#: This part of the whole keeps a block from being singular.
TRACE = 1e-4


class ControlBlock:
    """The block of the Newton system that is left without the states."""

    def __init__(self, system: System) -> None:
        self.system, self.ranks = system, system.ranks
        self._matrix = BlockMatrix(system.controls)
        #: Whether the latest block had derivatives in it.
        self.smoothed = False
        self._solver: Factorisation | None = None

    def _curvatures(self) -> list[tuple[Variable, float, Sparse]]:
        """The sparse second derivatives in a control alone, with their factors."""
        controls = set(self.system.controls)
        factors: dict[tuple[Variable, Sparse], float] = {}
        for node in self.system.nodes:
            for row, column, operator, factor in node.curves:
                if row is column and row in controls and isinstance(operator, Sparse):
                    factors[row, operator] = factors.get((row, operator), 0.0) + factor
        return [(row, factor, operator) for (row, operator), factor in factors.items()]

    def _convex_part(self) -> tuple[list[Block], Sweep, Sweep]:
        """The blocks that are convex, their diagonals, and the absolute ones of the others.

        A control's terms with derivatives are judged together by their diagonal, and so are
        those without. Terms may cancel, and a Laplacian's diagonal hides a concave term.
        """
        curves, blocks = self._curvatures(), list[Block]()
        for control, factor, matrix in curves:
            rows, columns, values = matrix.entries()
            blocks.append(((control, False), (control, False), (rows, columns, factor * values)))
        kinds = not_lumpable(self.ranks, [[block] for block in blocks])
        groups = [(curve[0], kind) for curve, kind in zip(curves, kinds, strict=True)]
        diagonals: dict[tuple[Variable, bool], Array] = {}
        for group, (_, factor, matrix) in zip(groups, curves, strict=True):
            diagonals[group] = diagonals.get(group, 0.0) + factor * matrix.diagonal()
        counts = self.ranks.add([np.sum(diagonal < 0) for diagonal in diagonals.values()])
        concave, convex, others = dict(zip(diagonals, counts, strict=True)), Sweep(), Sweep()
        for group, diagonal in diagonals.items():
            accumulate(others if concave[group] else convex, group[0], np.abs(diagonal))
        return list(compress(blocks, (not concave[group] for group in groups))), convex, others

    def _own_part(self, sigma: Sigma, curved: bool) -> tuple[list[Block], Sweep, Sweep]:
        """The same for this member, with the blocks of its direct quantities."""
        system = self.system
        blocks, convex, others = self._convex_part() if curved else ([], {}, {})
        if system.direct:
            blocks += system.condensed(sigma_blocks(system.quantities, sigma.c))
        return blocks, convex, others

    def _parameters(self, smoothed: bool) -> Parameters:
        if not smoothed:
            return _INCOMPLETE
        fields = self.system.fields
        if factorisation(fields)[1] > _FACTOR_BYTES * self.ranks.size:
            return _LARGE
        return cholesky(self.ranks, max(dimension(field.space) for field in fields))

    def inverse(self, sigma: Sigma, floor: Array | None, free: Array) -> Operator:
        """See :meth:`Problem.preconditioner`. ``floor`` stands in where all else is weak.

        A control whose derivatives have curvature needs only a trace of that. More would hide
        how easily it moves where total variation lets it jump.
        """
        system, controls, team = self.system, self.system.controls, self.system.team
        blocks, convex, others = system.agreed(partial(self._own_part, sigma, floor is not None))
        blocks = of_all_members(team, controls, blocks)
        smoothed = not_lumpable(self.ranks, own_blocks(controls, blocks))
        total = sigma.x + team.derivative(join(controls, others))
        if floor is not None:
            weak = sigma.x.diagonal + team.derivative(join(controls, convex)) < _WEAK * floor
            trace = np.repeat(smoothed, [control.size for control in controls])
            total += np.where(trace, TRACE, weak) * floor
        if not (blocks or total.blocks):
            return partial(np.multiply, free / total.diagonal)
        new = self._matrix.fill(blocks + sigma_blocks(controls, total), free)
        if new or self._solver is None or self.smoothed != smoothed.any():
            self.smoothed = bool(smoothed.any())
            parameters, prefix = self._parameters(self.smoothed), system.prefix + "control_"
            self._solver = Factorisation(self._matrix.mat, parameters, prefix)
        diagonal = self._matrix.mat.getDiagonal()
        diagonal.scale(1 + _ROUND_OFF)
        self._matrix.mat.setDiagonal(diagonal)
        jacobi = free / np.abs(diagonal.array_r)
        if system.everyone.any(not (solver := self._solver).set_up()):
            return lambda dual: jacobi * dual

        @PETSc.Log.EventDecorator("ipprox preconditioner solve")
        def inverse(dual: Array) -> Array:
            return team.alike(solver.solve(free * dual))

        return inverse

    def release(self) -> None:
        """Let the factors go with the last ``inverse`` that has them."""
        self._solver = None

    def close(self) -> None:
        self.release()
        self._matrix.close()
