"""The derivatives of a problem at one point."""

from __future__ import annotations

import math

import numpy as np

from .block_diagonal import BlockDiagonal
from .differences import displaced
from .oracle import Oracle, Point
from .protocol import EvaluationError, Problem
from .ranks import Array

#: Up to this many quantities, their Jacobian is cheaper to store than to apply.
_FEW = 12
#: Up to this many rows of it are measured one by one, and more by so many random probes.
_ROWS, _PROBES = 24, 8
#: Norms below this part of the objective are the round-off of zero, whose signs mean nothing.
_UNFELT = 1e-10


class Linearisation:
    """The derivatives at ``point`` of ``c`` and of ``L = weight * F + multiplier . c``.

    ``gradient`` is ``L'`` (dual). Any number of linearisations may be in use, but to go back
    to an earlier one costs an adjoint solve.
    """

    def __init__(self, oracle: Oracle, point: Point, multiplier: Array, weight: float = 1.0):
        self.oracle, self.point, self.multiplier, self.weight = oracle, point, multiplier, weight
        self._stored: tuple[Array, slice] | None = None
        self.gradient = self._adjoint()

    @classmethod
    def of_objective(cls, oracle: Oracle, point: Point) -> Linearisation:
        """That of F, plus a subgradient of the norms and risks."""
        multiplier = oracle.with_risks(point.c, np.zeros_like(point.c))
        for each in oracle.norms:
            if each.value(point.c) > _UNFELT * abs(point.objective):
                multiplier += each.subgradient(point.c)
        return cls(oracle, point, multiplier)

    def _adjoint(self) -> Array:
        self._ticket = self.oracle.problem.ticket = object()
        return self.oracle.gradient(self.point.values, self.weight, self.multiplier)

    @property
    def problem(self) -> Problem:
        """The problem, with the matrices of this point."""
        if self.oracle.problem.ticket is not self._ticket:
            self._adjoint()
        return self.oracle.problem

    @property
    def stores_jacobian(self) -> bool:
        """Whether there are so few quantities that their changes need no solves."""
        return self.oracle.barrier.count <= _FEW

    def gradient_with(self, multiplier: Array) -> Array:
        """What ``gradient`` would be with another multiplier."""
        return self.gradient + self.pullback(multiplier - self.multiplier)

    def pullback(self, multiplier: Array) -> Array:
        """``c'^T multiplier``, which is dual."""
        barrier = self.oracle.barrier
        if not self._stored and not (barrier.count and barrier.ranks.any(multiplier)):
            return np.zeros_like(self.point.x)
        if barrier.count == 1 or self._stored:
            rows, mine = self._jacobian()
            everyones = np.zeros(len(rows))
            everyones[mine] = multiplier
            return barrier.ranks.add(everyones) @ rows
        self.oracle.count("adjoint")
        return self.problem.pullback(multiplier)

    def tangent(self, dx: Array) -> Array:
        """``c' dx``."""
        oracle = self.oracle
        if self.stores_jacobian:
            rows, mine = self._jacobian()
            return oracle.geometry.ranks.add(rows @ dx)[mine]
        if oracle.has_tangent:
            oracle.count("tangent")
            return self.problem.tangent(dx)
        c = self.point.c
        return sum(((moved.c - c) / h for moved, h in displaced(oracle, self.point, dx)), 0 * c)

    def hessian(self, dx: Array, sigma: BlockDiagonal | None = None) -> tuple[Array, Array]:
        """The dual vector ``(L'' + c'^T sigma c') dx``, and ``c' dx``."""
        sigma = BlockDiagonal.zero(len(self.point.c)) if sigma is None else sigma
        if not self.oracle.has_hessian:
            return self.hessian_by_differences(dx, sigma)
        self.oracle.count("hessian")
        return self.problem.hessian(dx, sigma)

    def hessian_by_differences(self, dx: Array, sigma: BlockDiagonal) -> tuple[Array, Array]:
        """``hessian`` from one more gradient, so near that its matrices serve for this point."""
        action, dc = np.zeros_like(dx), np.zeros_like(self.point.c)
        for moved, step in displaced(self.oracle, self.point, dx):
            change = moved.c - self.point.c
            self.oracle.problem.ticket = self._ticket
            gradient = self.oracle.gradient(moved, self.weight, self.multiplier + sigma * change)
            action, dc = action + (gradient - self.gradient) / step, dc + change / step
        return action, dc

    def curvature_along(self, direction: Array) -> float:
        """The Rayleigh quotient of ``L''`` and the quadratic term of R."""
        geometry, term = self.oracle.geometry, self.oracle.regularization.entrywise
        size = geometry.norm(direction)
        if not size:
            return 0.0
        try:
            action = self.hessian(direction)[0]
        except EvaluationError:
            return 0.0
        if term:
            action = action + term.nodes.weights * term.quadratic * direction
        curvature = geometry.ranks.dot(direction, action) / size**2
        return curvature if math.isfinite(curvature) else 0.0

    def row_norms(self, index: Array, sizes: Array | float = 1.0) -> Array:
        """The dual norms of ``sizes`` times the derivatives of ``c[index]``, or an estimate."""
        geometry, ranks = self.oracle.geometry, self.oracle.barrier.ranks
        if (count := int(ranks.sum(len(index)))) <= _ROWS:
            rows, mine = self._stored or self._rows_at(index, ranks.offsets([len(index)])[0], count)
            norms = np.array(geometry.dual_norms(*(sizes * rows)))[mine]
            return norms[index] if self._stored else norms
        noise = np.sign(geometry.ranks.random(_PROBES * len(geometry.weights)))
        probes = sizes * (np.split(noise, _PROBES) / np.sqrt(geometry.weights))
        return np.sqrt(np.mean([self.tangent(probe)[index] ** 2 for probe in probes], axis=0))

    def _rows_at(self, index: Array, offset: int, count: int) -> tuple[Array, slice]:
        """The derivatives of ``c[index]`` of all ranks, and where this rank's are among them.

        There are ``count`` in all, of which the ranks before this one have ``offset``.
        """
        mine, size = slice(offset, offset + len(index)), len(self.point.c)
        rows = np.empty((count, len(self.point.x)))
        for row, unit in zip(rows, np.eye(count), strict=True):
            self.oracle.count("adjoint")
            row[:] = self.problem.pullback(np.bincount(index, unit[mine], size).astype(float))
        return rows, mine

    def _jacobian(self) -> tuple[Array, slice]:
        barrier, index = self.oracle.barrier, np.arange(len(self.point.c))
        self._stored = self._stored or self._rows_at(index, barrier.offset, barrier.count)
        return self._stored
