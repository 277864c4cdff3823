"""The problem as the solvers see it: counted, checked, and with every derivative."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..constraints.barrier import Barrier
from ..constraints.equalities import Equalities
from ..regularizers.all_controls import Penalty
from ..regularizers.cones import Cones
from .coupling import Coupling
from .geometry import Geometry
from .protocol import EvaluationError, Problem, Values
from .ranks import Array
from .stiffness import Stiffness

COUNTED = ("state", "adjoint", "tangent", "hessian", "linear", "factorisations", "failed")

#: Up to this many quantities, their Jacobian is cheaper to store than to apply.
_FEW = 12
#: Up to this many rows of it are measured one by one, and more by so many random probes.
_ROWS, _PROBES = 24, 8
#: The step of a difference, relative to the control: larger than sqrt(eps), for solver errors.
_DIFFERENCE_STEP = 1e-6
#: A difference that leaves the feasible set is tried again with this part of its step.
_SHORTER = 1e-2
#: Norms below this part of the objective are the round-off of zero, whose signs mean nothing.
_UNFELT = 1e-10


@dataclass(frozen=True)
class Point:
    """An evaluated control: F and c, the objective F + R, and the slacks."""

    values: Values
    objective: float
    slack: Array
    feasible: bool

    @property
    def x(self) -> Array:
        return self.values.x


@dataclass
class Oracle:
    """Minimise ``F + penalty + norms`` subject to ``barrier`` and ``equalities``.

    Missing tangents and Hessians are replaced by differences over a small part of
    ``length``. ``poll`` runs before each solve, so that a caller can interrupt.
    """

    problem: Problem
    geometry: Geometry
    penalty: Penalty
    barrier: Barrier
    equalities: Equalities
    norms: list[Cones] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=lambda: Counter(dict.fromkeys(COUNTED, 0)))
    poll: Callable[[], None] = lambda: None
    length: float = 1.0
    has_tangent: bool = True
    has_hessian: bool = True
    last_failure: str = ""

    def __post_init__(self) -> None:
        self._sizes = self.barrier.ranks.collect(self.barrier.size).ravel().astype(int)
        self._rows: Array | None = None

    @property
    def couplings(self) -> list[Coupling]:
        return [self.equalities, *self.norms] if self.equalities else [*self.norms]

    @property
    def constrained(self) -> bool:
        """Whether a step must know how the quantities change."""
        return bool(self.barrier.mass or self.couplings)

    def coupled(self) -> Array:
        """The multiplier of all couplings."""
        return sum((each.multiplier() for each in self.couplings), np.zeros(self.barrier.size))

    def norms_at(self, c: Array) -> float:
        return sum(each.value(c) for each in self.norms)

    @property
    def idle(self) -> Stiffness:
        return Stiffness.zero(self.barrier.size)

    def _count(self, name: str) -> None:
        self.poll()
        self.counts[name] += 1

    def _finite(self, what: str, *arrays: Any) -> None:
        if self.barrier.ranks.any([not np.all(np.isfinite(array)) for array in arrays]):
            raise EvaluationError(f"{what} is NaN or infinite")

    def point(self, values: Values) -> Point:
        objective = values.f + self.penalty.value(values.x) + self.norms_at(values.c)
        slack = self.barrier.slack(values.c)
        return Point(values, objective, slack, self.barrier.holds(values.c))

    def values(self, x: Array) -> Values:
        self._count("state")
        values = self.problem.evaluate(x)
        self._finite("the functional or a constrained quantity", values.f, values.c)
        return values

    def trial(self, x: Array) -> Point | None:
        """The point at ``x``, or ``None`` if the model fails there."""
        try:
            return self.point(self.values(x))
        except EvaluationError as error:
            self.counts["failed"] += 1
            self.last_failure = str(error)
            return None

    def gradient(self, at: Values, multiplier: Array, weight: float = 1.0) -> Array:
        """See :meth:`Problem.gradient`."""
        self._count("adjoint")
        gradient = self.problem.gradient(at, weight, multiplier)
        self._finite("the derivative", gradient)
        self._base, self._rows = (at, weight, multiplier, gradient), None
        return gradient

    def lagrangian(self, point: Point, density: Array) -> Array:
        """The dual derivative of F, the couplings, and the inequalities with ``density``."""
        return self.gradient(point.values, self.barrier.multiplier(density) + self.coupled())

    def derivative(self, point: Point) -> Array:
        """The dual derivative of F, plus a subgradient of the norms."""
        c, pull = point.values.c, np.zeros(self.barrier.size)
        for each in self.norms:
            if each.value(c) > _UNFELT * abs(point.objective):
                pull += each.subgradient(c)
        return self.gradient(point.values, pull)

    def row_norms(self, index: Array) -> Array:
        """The dual norms of the derivatives of ``c[index]``, or for many an estimate."""
        geometry, ranks = self.geometry, self.barrier.ranks
        counts = ranks.collect(len(index)).ravel().astype(int)
        if counts.sum() > _ROWS:
            noise = np.sign(geometry.ranks.random(_PROBES * len(geometry.weights)))
            probes = np.split(noise, _PROBES) / np.sqrt(geometry.weights)
            return np.sqrt(np.mean([self.tangent(probe)[index] ** 2 for probe in probes], axis=0))
        norms = np.empty(len(index))
        for rank, k in ((rank, k) for rank, count in enumerate(counts) for k in range(count)):
            mine = slice(k, k + (rank == ranks.rank))
            norms[mine] = geometry.dual_norm(
                self.pullback(np.bincount(index[mine], minlength=self.barrier.size) * 1.0)
            )
        return norms

    def pullback(self, multiplier: Array) -> Array:
        if not self.barrier.ranks.any(multiplier):
            return np.zeros_like(self.geometry.weights)
        if self._rows is not None:
            return self._everywhere(multiplier) @ self._rows
        self._count("adjoint")
        return self.problem.pullback(multiplier)

    def tangent(self, dx: Array) -> Array:
        if self._sizes.sum() <= _FEW:
            return self.geometry.ranks.add(self._jacobian() @ dx)[self._mine]
        if self.has_tangent:
            self._count("tangent")
            return self.problem.tangent(dx)
        changes = [(moved.c - self._base[0].c) / step for moved, step in self._displaced(dx)]
        return sum(changes, np.zeros(self.barrier.size))

    def hessian(self, dx: Array, stiffness: Stiffness) -> tuple[Array, Array]:
        """See :meth:`Problem.hessian`."""
        if not self.has_hessian:
            return self.difference_hessian(dx, stiffness)
        self._count("hessian")
        return self.problem.hessian(dx, stiffness)

    def difference_hessian(self, dx: Array, stiffness: Stiffness) -> tuple[Array, Array]:
        """``hessian`` from one more gradient. It moves the linearisation a little."""
        at, weight, multiplier, gradient = self._base
        action, dc = np.zeros_like(gradient), np.zeros_like(at.c)
        for moved, step in self._displaced(dx):
            self._count("adjoint")
            change = moved.c - at.c
            shifted = self.problem.gradient(moved, weight, multiplier + stiffness * change)
            self._finite("the derivative", shifted)
            action, dc = action + (shifted - gradient) / step, dc + change / step
        return action, dc

    def _displaced(self, dx: Array) -> Iterator[tuple[Values, float]]:
        """Values a small step along parts of ``dx``, each on a side where the bounds leave room."""
        x, box, ranks = self._base[0].x, self.penalty.separable, self.geometry.ranks
        reach = max(self.length, self.geometry.norm(x))
        step = _DIFFERENCE_STEP * reach / (self.geometry.norm(dx) or 1.0)
        lower, upper = (box.lower, box.upper) if box else (-np.inf, np.inf)
        ahead, behind = ((lower <= y) & (y <= upper) for y in (x + step * dx, x - step * dx))
        for fits, length in ((ahead, step), (behind, -step)):
            if not ranks.any((ahead | behind) & ~fits):
                yield self._step_along(fits * dx, length, not ranks.any(ahead != behind))
                return
        yield self._step_along(ahead * dx, step, False)
        yield self._step_along((behind & ~ahead) * dx, -step, False)

    def _step_along(self, dx: Array, step: float, may_turn: bool) -> tuple[Values, float]:
        """The values at the first of a few steps at which the problem has them."""
        steps = [step, -step][: 1 + may_turn]
        for length in steps + [_SHORTER * each for each in steps] * self.problem.confined:
            try:
                moved = self.values(self._base[0].x + length * dx)
            except EvaluationError as error:
                failure = error
                continue
            if (
                not self.problem.confined
                or self.barrier.holds(moved.c)
                or not self.barrier.holds(self._base[0].c)
            ):
                return moved, length
            failure = EvaluationError("a difference would leave the feasible set")
        raise failure

    @property
    def _mine(self) -> slice:
        start = self._sizes[: self.barrier.ranks.rank].sum()
        return slice(start, start + self.barrier.size)

    def _everywhere(self, multiplier: Array) -> Array:
        padded = np.zeros(self._sizes.sum())
        padded[self._mine] = multiplier
        return self.barrier.ranks.add(padded)

    def _jacobian(self) -> Array:
        if self._rows is None:
            rows = [self.pullback(unit[self._mine]) for unit in np.eye(self._sizes.sum())]
            self._rows = np.reshape(rows, (len(rows), len(self.geometry.weights)))
        return self._rows
