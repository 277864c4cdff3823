"""The sparse all-at-once system of an assembled model, as an inverse reduced Hessian."""

from __future__ import annotations

from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from firedrake_ipprox.core.problem.protocol import KKTFactorisation, Sigma
from firedrake_ipprox.core.problem.ranks import Array

from ..evaluation.graph.operators import Selection
from ..evaluation.solvers.linear import Factorisation
from .block_matrix import Block, BlockMatrix, curvature_blocks, diagonal_block, sigma_blocks
from .system import System
from .work import factorisation

# The weighted matching that MUMPS would start with costs twenty factorisations here.
# Tiny pivots are replaced, not delayed: the zero blocks of a saddle-point state would
# otherwise multiply the fill, and the factors are only a preconditioner.
_QUICK = {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_6": 0,
    "mat_mumps_icntl_7": 2,
    "mat_mumps_icntl_8": 8,
    "mat_mumps_icntl_12": 1,
    "mat_mumps_icntl_14": 100,
    "mat_mumps_cntl_1": 1e-3,
    "mat_mumps_cntl_4": 1e-11,
}
# Where that spoils the factors, MUMPS gets its matching. It also delays pivots, while they fit.
_MATCHED = _QUICK | {
    "mat_mumps_icntl_6": 5,
    "mat_mumps_icntl_8": 77,
    "mat_mumps_icntl_12": 2,
}
_DELAYED = _MATCHED | {"mat_mumps_icntl_14": 200, "mat_mumps_cntl_4": -1.0}
#: The coordinates of a moving mesh meet every unknown. That costs 3 to 9 times more, and 20 in 3-D.
_WITH_COORDINATES = 8


class KKTFactors(KKTFactorisation):
    """``[[H + D, C^T], [C, 0]]`` in controls, states and adjoints; ``C`` holds the equations.

    Variables that no curvature and no constraint depends on are left out, such as
    the terms of an objective that is their plain sum. So are the direct quantities.
    """

    name = "KKT factorisation"
    economical = True

    def __init__(self, system: System) -> None:
        self.system, team = system, system.team
        self._matrix = BlockMatrix(system.controls, team=team, shared=system.shared)
        self._factors: Factorisation | None = None
        self._parameters, self._careful = _QUICK, [_DELAYED, _MATCHED]
        states = [node.output for node in system.solves]
        coupling = _WITH_COORDINATES if system.moves_a_mesh else 1
        fields = states if system.everyone.any(bool(states)) else system.fields
        self._work, self.bytes = (coupling * n for n in factorisation(fields, team))

    def work(self) -> float:
        return self._work

    def _blocks(self, sigma: Sigma) -> list[Block]:
        weights = [b for b in sigma_blocks(self.system.quantities, sigma.c) if b[0][0].active]
        blocks = self.system.control_blocks(sigma) + curvature_blocks(self.system.nodes)
        blocks += self.system.condensed(weights)
        blocks += [block for block in weights if block[0][0] not in self.system.direct]
        kept = {unknown[0] for block in blocks for unknown in block[:2]}
        for node in reversed(self.system.nodes):
            if node.is_felt(node.output in kept):
                state, adjoint = (node.output, False), (node.output, True)
                share = 1 / self.system.team.size if node.output in self.system.shared else 1.0
                pivot = node.pivot() or Selection.on(node.output, share)
                blocks.append((adjoint, state, pivot.entries()))
                # In parallel, PETSc gives MUMPS nothing of a row without a diagonal entry.
                blocks += [diagonal_block(u, np.zeros(node.output.size)) for u in (adjoint, state)]
                for source, operator in node.jacobians:
                    rows, columns, values = operator.entries()
                    blocks.append((adjoint, (source, False), (rows, columns, -values)))
                    kept.add(source)
        return blocks

    @PETSc.Log.EventDecorator("ipprox preconditioner set-up")
    def prepare(self, sigma: Sigma, floor: Array, free: Array) -> bool:
        self._free = free
        if self._matrix.fill(self.system.agreed(lambda: self._blocks(sigma)), free):
            self._release()
        choices = [_QUICK] if self.economical else self._careful
        while not (done := self._factorise(choices[0])) and len(choices) > 1:
            del choices[0]
        return done

    def _factorise(self, parameters: dict[str, Any]) -> bool:
        if self._factors is None or parameters is not self._parameters:
            self._release()
            self._factors = Factorisation(self._matrix.mat, parameters, self.system.prefix + "kkt_")
            self._parameters = parameters
        return self._factors.set_up()

    @PETSc.Log.EventDecorator("ipprox preconditioner solve")
    def inverse(self, dual: Array) -> Array:
        assert self._factors is not None
        held = self._matrix.held(self._free * dual)
        solution = self._factors.solve(np.pad(held, (0, self._matrix.size - len(held))))
        return self._free * self.system.team.alike(self._matrix.held(solution))

    def _release(self) -> None:
        if self._factors is not None:
            self._factors.close()
        self._factors = None

    def close(self) -> None:
        self._release()
        self._matrix.close()
