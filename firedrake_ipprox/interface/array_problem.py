"""SciPy's callables and constraint objects as a problem for the core."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from ..core.barrier import check_interior, equality_error
from ..core.geometry import EPSILON, Array, Ranks
from ..core.problem import EvaluationError, Problem, Values


@dataclass(frozen=True)
class ArrayConstraint:
    """``lower <= fun(x) <= upper``, with its derivatives where they are known."""

    fun: Callable[[Array], Any]
    lower: Any
    upper: Any
    jac: Any = None
    hess: Any = None

    @classmethod
    def convert(cls, constraint: Any, name: str) -> ArrayConstraint:
        if isinstance(constraint, LinearConstraint):
            matrix = constraint.A
            zero = scipy.sparse.csr_array((matrix.shape[1],) * 2)
            return cls(
                lambda x: matrix @ x,
                constraint.lb,
                constraint.ub,
                lambda x: matrix,
                lambda x, v: zero,
            )
        if isinstance(constraint, NonlinearConstraint):
            return cls(
                constraint.fun, constraint.lb, constraint.ub, constraint.jac, constraint.hess
            )
        kind = str(constraint.get("type")).lower() if isinstance(constraint, dict) else None
        if kind == "eq":
            raise equality_error(name)
        if kind != "ineq" or "fun" not in constraint:
            raise TypeError(
                f"Cannot use {name}: give a LinearConstraint, a NonlinearConstraint, or a "
                "dictionary with 'type': 'ineq' and 'fun'."
            )
        args, jac = constraint.get("args", ()), constraint.get("jac")
        return cls(
            lambda x: constraint["fun"](x, *args), 0.0, np.inf, jac and (lambda x: jac(x, *args))
        )

    def values(self, x: Array) -> Array:
        return np.asarray(self.fun(x.copy()), dtype=float).ravel()

    def limits(self, x: Array, name: str) -> tuple[Array, Array, Array]:
        """The bounds and the weight of each value."""
        ones = np.ones(len(self.values(x)))
        lower, upper = ones * self.lower, ones * self.upper
        check_interior(Ranks(), lower, upper, name)
        return lower, upper, ones


def _differences(function: Callable[[Array], Any], x: Array) -> Array:
    """The Jacobian by central differences, or by one-sided ones where a side has no value."""
    columns = []
    for k, step in enumerate(EPSILON ** (1 / 3) * np.maximum(np.abs(x), 1.0)):
        shift = np.zeros_like(x)
        shift[k] = step
        with np.errstate(all="ignore"):
            right, left = np.ravel(function(x + shift)), np.ravel(function(x - shift))
        if np.all(np.isfinite(right - left)):
            columns.append((right - left) / (2 * step))
        else:
            shift *= 1e-3 if np.all(np.isfinite(right)) else -1e-3
            columns.append((np.ravel(function(x + shift)) - np.ravel(function(x))) / shift[k])
    return np.transpose(columns)


class ArrayProblem(Problem):
    """``fun`` with ``constraints``. ``hessp(x, p)`` is optional, and so is ``jac``."""

    def __init__(
        self,
        fun: Callable[[Array], Any],
        jac: Callable[[Array], Any] | None,
        hessian: Callable[[Array], Callable[[Array], Any]] | None,
        constraints: list[ArrayConstraint],
        sizes: list[int],
    ) -> None:
        self._fun, self._jac, self._hessian = fun, jac, hessian
        self._constraints, self._splits = constraints, np.cumsum(sizes)[:-1]
        self._curvatures: list[Callable[[Array], Any]] | None = None

    def evaluate(self, x: Array) -> Values:
        try:
            with np.errstate(all="ignore"):
                f = float(np.asarray(self._fun(x.copy())).item())
                return Values(
                    x, f, np.concatenate([np.empty(0), *(c.values(x) for c in self._constraints)])
                )
        except ArithmeticError as error:
            raise EvaluationError(str(error)) from error

    def _jacobian(self, constraint: ArrayConstraint, x: Array) -> Any:
        if not callable(constraint.jac):
            return _differences(constraint.values, x)
        matrix = constraint.jac(x.copy())
        if scipy.sparse.issparse(matrix) or isinstance(matrix, LinearOperator):
            return matrix
        return np.reshape(np.asarray(matrix, float), (-1, len(x)))

    def _pieces(self, multiplier: Array) -> list[Array]:
        return np.split(multiplier, self._splits)[: len(self._constraints)]

    def gradient(self, at: Values, weight: float, multiplier: Array) -> Array:
        self._x, self._weight, self._multiplier, self._curvatures = at.x, weight, multiplier, None
        self._jacobians = [self._jacobian(constraint, at.x) for constraint in self._constraints]
        gradient = np.ravel(self._jac(at.x.copy()) if self._jac else _differences(self._fun, at.x))
        if gradient.shape != at.x.shape:
            raise ValueError(f"jac must return {len(at.x)} entries, but returned {gradient.size}.")
        return weight * gradient + self.pullback(multiplier)

    def pullback(self, multiplier: Array) -> Array:
        pairs = zip(self._jacobians, self._pieces(multiplier), strict=True)
        return sum((jacobian.T @ piece for jacobian, piece in pairs), np.zeros_like(self._x))

    def tangent(self, dx: Array) -> Array:
        return np.concatenate([np.empty(0), *(jacobian @ dx for jacobian in self._jacobians)])

    def _constraint_curvature(self, k: int, piece: Array) -> Callable[[Array], Any]:
        constraint, x = self._constraints[k], self._x
        if callable(constraint.hess):
            matrix = constraint.hess(x.copy(), piece)
            return lambda dx: matrix @ dx

        def differenced(dx: Array) -> Any:
            step = 1e-5 * (np.linalg.norm(x) or 1.0) / (np.linalg.norm(dx) or 1.0)
            moved = self._jacobian(constraint, x + step * dx)
            return (moved.T @ piece - self._jacobians[k].T @ piece) / step

        return differenced

    def hessian(self, dx: Array, stiffness: Array) -> tuple[Array, Array]:
        if self._hessian is None:
            raise NotImplementedError("neither hess nor hessp was given")
        if self._curvatures is None:
            own = self._hessian(self._x.copy())
            self._curvatures = [lambda dx: self._weight * np.ravel(own(dx))]
            self._curvatures += map(
                self._constraint_curvature,
                range(len(self._constraints)),
                self._pieces(self._multiplier),
            )
        dc = self.tangent(dx)
        return sum(
            (curvature(dx) for curvature in self._curvatures), self.pullback(stiffness * dc)
        ), dc
