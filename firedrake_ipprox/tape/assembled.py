"""What a model with assembled derivatives can do beyond sweeps: precondition."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.geometry import Array, Operator, Ranks
from ..core.options import Options
from .graph import MatrixNode
from .kkt import KKTSystem
from .linear_solvers import has_package
from .memory import opened
from .operators import Sparse
from .problem import GraphProblem, split
from .solves import SolveNode

_KKT_BYTES = 4e9


class AssembledProblem(GraphProblem):
    """A graph whose solves keep their operators."""

    def configure(self, options: Options) -> None:
        self._matrices = [n for n in self.nodes if isinstance(n, MatrixNode) and n.keeps]
        self.solves = [node for node in self._matrices if isinstance(node, SolveNode)]
        read = all(isinstance(node, MatrixNode) for node in opened(self.nodes))
        self.trusted = not self.team.everyone.any(not read) and self.team.additive
        self._kkt = KKTSystem(
            self._matrices, self.controls, self.quantities, options.options_prefix
        )
        self._cost = None
        whole = len(self._matrices) == len(self.nodes) and options.model != "tape"
        direct = all(node.equation.setting.setup.direct for node in self.solves)
        if whole and direct and self.team.alone and has_package("mumps"):
            cost, memory = self._estimate()
            affordable = options.kkt == "always" or memory < _KKT_BYTES * self.ranks.size
            self._cost = cost if affordable else None

    def _estimate(self) -> tuple[int, float]:
        """The KKT factors' cost in Hessian actions and in bytes, from the largest separator."""
        fields = [node.output for node in self.solves] or [v for v in self.controls if not v.scalar]
        if not fields:
            return 20, 0.0
        dimension = max(part.mesh().topological_dimension for v in fields for part in v.space)
        dimension = max(dimension + (len(fields) > 4), 1)
        size = sum(v.space.dim() for v in fields)
        separator = size ** (1 - 1 / dimension)
        if dimension <= 2:
            return int(30 + separator / 4), 5e3 * size
        return int(30 + separator), 500 * separator**2

    def factorisation_cost(self) -> int | None:
        return self._cost

    def factorise(self, diagonal: Array, stiffness: Array, free: Array) -> Operator | None:
        self._linearise()
        inverse = self._kkt.factorise(diagonal, stiffness, free)
        if inverse is None:  # it would fail as dearly at the next step
            self._cost = None
        return inverse

    def preconditioner(self, diagonal: Array, floor: Array, free: Array) -> Operator | None:
        """Inverts the objective's direct curvature in each control, such as a mass matrix."""
        if not self.team.alone:
            return None
        self._linearise()
        curves = [c for node in self._matrices for c in node.curves if c.row is c.column]
        inverses = []
        pieces = (split(self.controls, array) for array in (diagonal, floor, free))
        for control, *arrays in zip(self.controls, *pieces, strict=True):
            own = [
                (c.factor, c.operator)
                for c in curves
                if c.row is control and isinstance(c.operator, Sparse)
            ]
            inverses.append(_block_inverse(self.ranks, own, *arrays))
        return lambda dual: np.concatenate(
            [
                inverse(piece)
                for inverse, piece in zip(inverses, split(self.controls, dual), strict=True)
            ]
        )

    def close(self) -> None:
        super().close()
        self._kkt.close()


def _block_inverse(
    ranks: Ranks, terms: list[tuple[float, Any]], diagonal: Array, floor: Array, free: Array
) -> Operator:
    """A few Jacobi-preconditioned CG steps on ``sum(factor * matrix) + diagonal``."""
    own = sum((factor * matrix.diagonal() for factor, matrix in terms), np.zeros_like(diagonal))
    diagonal = diagonal + np.where(own + diagonal < 0.01 * floor, floor, 0.0)
    if not terms or ranks.any(own < 0):
        jacobi = free / (np.abs(own) + diagonal)
        return lambda dual: jacobi * dual
    jacobi = free / (own + diagonal)

    def inverse(residual: Array) -> Array:
        x, direction = np.zeros_like(residual), jacobi * residual
        size = first = ranks.dot(direction, residual)
        for step in range(50):
            image = sum(
                (factor * matrix.apply(direction) for factor, matrix in terms), diagonal * direction
            )
            curvature = ranks.dot(direction, image)
            if not curvature > 0:
                return x if step else direction
            x += size / curvature * direction
            residual = residual - size / curvature * image
            previous, size = size, ranks.dot(jacobi * residual, residual)
            if size <= 1e-3 * first:
                break
            direction = jacobi * residual + size / previous * direction
        return x

    return inverse
