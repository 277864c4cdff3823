"""The small problems of CUTEst, from S2MPJ by Gratton and Toint, beside IPOPT.

Name some problems of that collection, or none for all that have constraints or bounds, up to
20 variables and up to 50 constraints.
"""

import contextlib
import csv
import io
import sys
from collections import Counter
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import optiprofiler
from scipy.optimize import Bounds, NonlinearConstraint, minimize, nnls

from firedrake_ipprox import StartError, scipy_method

SOURCE = Path(optiprofiler.__file__).parent / "problem_libs" / "s2mpj" / "src"
sys.path += [str(SOURCE), str(SOURCE / "python_problems")]


def all_names() -> list[str]:
    with open(SOURCE.parent / "probinfo_python.csv") as listing:
        rows = [row for row in csv.DictReader(listing) if row["dim"].isdigit()]
    return sorted(
        row["problem_name"]
        for row in rows
        if row["ptype"] != "u" and int(row["dim"]) <= 20 and int(row["mcon"]) <= 50
    )


class Dense(np.ndarray):
    """Serves S2MPJ in place of its sparse matrices, which at these sizes take most of its time."""

    @classmethod
    def of(cls, given: Any) -> "Dense":
        return (np.zeros(given) if isinstance(given, tuple) else np.array(given)).view(cls)

    def toarray(self) -> np.ndarray:
        return np.array(self).reshape(len(self), -1)


class Small:
    """One problem with exact derivatives, under the names that SciPy and cyipopt use."""

    def __init__(self, name: str) -> None:
        self.p = p = getattr(import_module(name), name)()
        for key in {"A", "H"} & set(vars(p)):
            setattr(p, key, Dense.of(getattr(p, key).toarray()))
        self.x0, self.m, self._x = p.x0.ravel(), getattr(p, "m", 0), None
        limits = [p.xlower, p.xupper, *((p.clower, p.cupper) if self.m else ([], []))]
        limits = [np.ravel(each).astype(float) for each in limits]
        self.limits = [
            np.where(abs(each) < 1e20, each, np.copysign(np.inf, each)) for each in limits
        ]

    def _at(self, x: np.ndarray, name: str) -> Any:
        if self._x != x.tobytes():
            self._x, self._known = x.tobytes(), {}
        if name not in self._known:
            dense = patch.object(sys.modules["s2mpjlib"], "lil_matrix", Dense.of)
            with dense, contextlib.redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
                self._known[name] = getattr(self.p, name)(x.reshape(-1, 1))
        return self._known[name]

    def objective(self, x: np.ndarray) -> float:
        return float(np.squeeze(self._at(x, "fx") or 0.0))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return np.ravel(found[1]) if (found := self._at(x, "fgx")) else 0 * x

    def curvature(self, x: np.ndarray) -> np.ndarray:
        return found[2].toarray() if (found := self._at(x, "fgHx")) else 0 * np.outer(x, x)

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return np.ravel(self._at(x, "cx")) if self.m else np.empty(0)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self._at(x, "cJx")[1].toarray() if self.m else np.empty((0, len(x)))

    def bending(self, x: np.ndarray, multiplier: np.ndarray) -> np.ndarray:
        pairs = zip(multiplier, self._at(x, "cJHx")[2] if self.m else [], strict=True)
        return sum((weight * matrix.toarray() for weight, matrix in pairs), 0 * np.outer(x, x))

    def hessian(self, x: np.ndarray, multiplier: np.ndarray, factor: float) -> np.ndarray:
        return (factor * self.curvature(x) + self.bending(x, multiplier))[np.tril_indices(len(x))]

    def ours(self, **options: Any) -> Any:
        constraint = NonlinearConstraint(
            self.constraints, *self.limits[2:], self.jacobian, self.bending
        )
        return minimize(
            self.objective,
            self.x0,
            method=scipy_method,
            jac=self.gradient,
            hess=self.curvature,
            bounds=Bounds(*self.limits[:2]),
            constraints=[constraint] * bool(self.m),
            options=options,
        )

    def ipopt(self, start: np.ndarray) -> tuple[bool, float]:
        import cyipopt

        problem = cyipopt.Problem(len(start), self.m, self, *self.limits)
        for key, value in {"print_level": 0, "sb": "yes"}.items():
            problem.add_option(key, value)
        info = problem.solve(start)[1]
        return info["status"] in (0, 1), info["obj_val"]

    def is_stationary(self, x: np.ndarray) -> bool:
        """Whether multipliers of the right signs, found here, leave a small gradient."""
        values = np.append(x, self.constraints(x))
        rows = np.vstack([np.eye(len(x)), self.jacobian(x)])
        near = 1e-4 * (1 + np.abs(rows) @ np.abs(x))
        low, high = (np.append(*self.limits[k::2]) for k in (0, 1))
        normals = np.vstack([0 * x, rows[high - values < near], -rows[values - low < near]])
        sizes = 1 + np.abs(x)
        left = nnls((normals * sizes).T, -self.gradient(x) * sizes)[1]
        return left <= 1e-3 * (1 + abs(self.objective(x)))

    def is_feasible(self, x: np.ndarray) -> bool:
        c, (low, high) = self.constraints(x), self.limits[2:]
        error = 1e-6 * (1 + np.abs(self.jacobian(x)) @ np.abs(x))
        return bool(np.all((low - error <= c) & (c <= high + error)))


def verdict(name: str) -> tuple[str, str]:
    """A success is true if it is feasible, and as low as IPOPT's or a KKT point of its own."""
    problem = Small(name)
    solved, value = problem.ipopt(problem.x0)
    try:
        result = problem.ours()
    except StartError as error:
        return "failed" if solved else "both failed", str(error)
    figures = f"{result.fun:.8g} in {result.nit} steps, IPOPT {value:.8g}; {result.message[:90]}"
    if not result.success:
        return "failed" if solved else "both failed", figures
    as_low = solved and result.fun <= value + 1e-5 * (1 + abs(value))
    if not (problem.is_feasible(result.x) and (as_low or problem.is_stationary(result.x))):
        return "false success", figures
    return "solved" if as_low else "another minimum" if solved else "solved alone", figures


if __name__ == "__main__":
    counts: Counter[str] = Counter()
    for name in sys.argv[1:] or all_names():
        outcome, figures = verdict(name)
        counts[outcome] += 1
        print(f"{name}: {outcome}, {figures}", flush=True)
    print(dict(counts))
