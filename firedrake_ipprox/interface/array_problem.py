"""SciPy's callables and constraint objects as a problem for the core."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from firedrake_ipprox.core.problem.barrier import check_bounds
from firedrake_ipprox.core.problem.block_diagonal import BlockDiagonal
from firedrake_ipprox.core.problem.protocol import EvaluationError, Problem, Sides, Sigma, Values
from firedrake_ipprox.core.problem.ranks import EPSILON, Array, Operator, Ranks


@dataclass(frozen=True)
class ArrayConstraint:
    """``lower <= fun(x) <= upper``, with its derivatives where they are known."""

    fun: Callable[[Array], Any]
    lower: Any
    upper: Any
    jac: Any = None
    hess: Any = None
    keep_feasible: Any = False

    @classmethod
    def linear(cls, matrix: Any, lower: Any, upper: Any, keep: Any = False) -> ArrayConstraint:
        zero = scipy.sparse.csr_array((matrix.shape[1],) * 2)
        return cls(lambda x: matrix @ x, lower, upper, lambda x: matrix, lambda x, v: zero, keep)

    @classmethod
    def convert(cls, constraint: Any, name: str) -> ArrayConstraint:
        if isinstance(constraint, LinearConstraint):
            return cls.linear(constraint.A, constraint.lb, constraint.ub, constraint.keep_feasible)
        if isinstance(constraint, NonlinearConstraint):
            return cls(
                constraint.fun,
                constraint.lb,
                constraint.ub,
                constraint.jac,
                constraint.hess,
                constraint.keep_feasible,
            )
        kind = str(constraint.get("type")).lower() if isinstance(constraint, dict) else None
        if kind not in ("eq", "ineq") or "fun" not in constraint:
            raise TypeError(
                f"Cannot use {name}: give a LinearConstraint, a NonlinearConstraint, or a "
                "dictionary with 'fun', and 'eq' or 'ineq' as its 'type'."
            )
        args, jac = constraint.get("args", ()), constraint.get("jac")
        upper = 0.0 if kind == "eq" else np.inf
        return cls(
            lambda x: constraint["fun"](x, *args), 0.0, upper, jac and (lambda x: jac(x, *args))
        )

    def values(self, x: Array) -> Array:
        return np.asarray(self.fun(x.copy()), dtype=float).ravel()

    def is_kept(self, x: Array) -> bool:
        """Whether the values that are marked ``keep_feasible`` are within their bounds."""
        values = self.values(x)
        inside = (self.lower <= values) & (values <= self.upper)
        inside |= np.equal(self.lower, self.upper)  # as in SciPy, an equality cannot be kept
        return bool(np.all(inside | ~np.asarray(self.keep_feasible, bool)))

    def limits(self, x: Array, name: str) -> tuple[Array, Array, Array]:
        """The bounds and the weight of each value."""
        ones = np.ones(len(self.values(x)))
        lower, upper = ones * self.lower, ones * self.upper
        check_bounds(Ranks(), lower, upper, name)
        return lower, upper, ones


def _differences(
    function: Callable[[Array], Any], x: Array, allowed: Callable[[Array], bool]
) -> Array:
    """The Jacobian by second-order differences, from ``allowed`` points that give a value."""
    at_x = cache(lambda: np.ravel(function(x.copy())))

    def column(unit: Array, step: float) -> Array:
        @cache
        def value(steps: int) -> Array:
            point = x + steps * step * unit
            return np.ravel(function(point)) if allowed(point) else at_x() * np.nan

        with np.errstate(all="ignore"):
            if np.all(np.isfinite(central := (value(1) - value(-1)) / (2 * step))):
                return central
            side = 1 if np.all(np.isfinite(value(1))) else -1
            return side * (4 * value(side) - value(2 * side) - 3 * at_x()) / (2 * step)

    columns = []
    for k, step in enumerate(EPSILON ** (1 / 3) * np.maximum(np.abs(x), 1.0)):
        unit = np.eye(1, len(x), k)[0]
        # Shorter steps fit between close bounds. A fixed entry needs no derivative.
        attempts = (column(unit, shrink * step) for shrink in (1.0, 1e-2, 1e-4, 1e-6))
        found = next((each for each in attempts if np.all(np.isfinite(each))), None)
        columns.append(0 * at_x() if found is None else found)
    return np.transpose(columns)


class ArrayProblem(Problem):
    """``fun`` with ``constraints``. ``hessp(x, p)`` is optional, and so is ``jac``.

    Nothing is called outside ``bounds``, and ``fun`` not where a constraint with
    ``keep_feasible`` is broken.
    """

    def __init__(
        self,
        fun: Callable[[Array], Any],
        jac: Callable[[Array], Any] | None,
        hessian: Callable[[Array], Callable[[Array], Any]] | None,
        constraints: list[ArrayConstraint],
        sizes: list[int],
        bounds: tuple[Any, Any],
        preconditioner: Callable[[Sigma, Array], Operator | None],
    ) -> None:
        self._bounds, self._preconditioner = bounds, preconditioner
        self._kept = [constraint for constraint in constraints if np.any(constraint.keep_feasible)]
        self.confined = bool(self._kept)
        self._fun, self._jac, self._hessian = fun, jac, hessian
        self._constraints, self._splits = constraints, np.cumsum(sizes)[:-1]
        self._curvatures: list[Callable[[Array], Any]] | None = None

    def _in_bounds(self, x: Array) -> bool:
        return bool(np.all((self._bounds[0] <= x) & (x <= self._bounds[1])))

    def _in_domain(self, x: Array) -> bool:
        return self._in_bounds(x) and all(constraint.is_kept(x) for constraint in self._kept)

    def evaluate(self, x: Array) -> Values:
        try:
            with np.errstate(all="ignore"):
                inside = all(constraint.is_kept(x) for constraint in self._kept)
                f = float(np.asarray(self._fun(x.copy())).item()) if inside else 0.0
                return Values(
                    x, f, np.concatenate([np.empty(0), *(c.values(x) for c in self._constraints)])
                )
        except ArithmeticError as error:
            raise EvaluationError(str(error)) from error

    def _jacobian(self, constraint: ArrayConstraint, x: Array) -> Any:
        if not callable(constraint.jac):
            return _differences(constraint.values, x, self._in_bounds)
        matrix = constraint.jac(x.copy())
        if scipy.sparse.issparse(matrix) or isinstance(matrix, LinearOperator):
            return matrix
        return np.reshape(np.asarray(matrix, float), (-1, len(x)))

    def _pieces(self, multiplier: Array) -> list[Array]:
        return np.split(multiplier, self._splits)[: len(self._constraints)]

    def gradient(self, at: Values, weight: float, multiplier: Array) -> Array:
        self._x, self._weight, self._multiplier, self._curvatures = at.x, weight, multiplier, None
        self._jacobians = [self._jacobian(constraint, at.x) for constraint in self._constraints]
        gradient = np.zeros_like(at.x)
        self._inside = all(constraint.is_kept(at.x) for constraint in self._kept)
        if self._inside:
            gradient = np.ravel(
                self._jac(at.x.copy())
                if self._jac
                else _differences(self._fun, at.x, self._in_domain)
            )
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
            # Entries without room ahead are moved the other way.
            lower, upper = self._bounds
            ahead = (lower <= x + step * dx) & (x + step * dx <= upper)
            parts = [(ahead * dx, step), (~ahead * dx, -step)][: 1 if np.all(ahead) else 2]
            moved = [
                (self._jacobian(constraint, np.clip(x + h * d, lower, upper)), h) for d, h in parts
            ]
            return sum((there.T @ piece - self._jacobians[k].T @ piece) / h for there, h in moved)

        return differenced

    def preconditioner(self, sigma: Sigma, floor: Array | None, free: Array) -> Operator | None:
        return self._preconditioner(
            sigma if floor is None else Sides(sigma.x + floor, sigma.c), free
        )

    def hessian(self, dx: Array, sigma: BlockDiagonal) -> tuple[Array, Array]:
        if self._hessian is None:
            raise NotImplementedError("neither hess nor hessp was given")
        if self._curvatures is None:
            own = self._hessian(self._x.copy()) if self._inside else np.zeros_like
            self._curvatures = [lambda dx: self._weight * np.ravel(own(dx))]
            self._curvatures += map(
                self._constraint_curvature,
                range(len(self._constraints)),
                self._pieces(self._multiplier),
            )
        dc = self.tangent(dx)
        return sum((curvature(dx) for curvature in self._curvatures), self.pullback(sigma * dc)), dc
