"""Nodes for objects that are known only through pyadjoint's public methods."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import ReducedFunctional
from pyadjoint.enlisting import Enlist
from pyadjoint.optimization.constraints import Constraint
from pyadjoint.reduced_functional import AbstractReducedFunctional

from firedrake_ipprox.core.problem.ranks import Array

from ..graph.failures import together
from ..graph.node import Node, State, Sweep, accumulate
from ..graph.sums import as_array
from ..graph.variables import Variable, owned, shared


def is_plain(functional: AbstractReducedFunctional) -> bool:
    """Whether a functional evaluates and differentiates as ``ReducedFunctional`` does."""
    methods = ("__call__", "derivative", "tlm", "hessian")
    return isinstance(functional, ReducedFunctional) and all(
        getattr(type(functional), name) is getattr(ReducedFunctional, name)
        and name not in vars(functional)
        for name in methods
    )


class FunctionalNode(Node):
    """Any ``AbstractReducedFunctional`` of ``inputs``. An objective needs no ``tlm``."""

    def __init__(
        self,
        functional: AbstractReducedFunctional,
        inputs: list[Variable],
        output: Variable,
        is_objective: bool,
        guard: Callable[[], AbstractContextManager[None]],
    ) -> None:
        """Each call runs within ``guard``."""
        self._guard = guard
        self.functional, self.inputs, self.output = functional, inputs, output
        self.outputs, self.is_objective = [output], is_objective
        self._at: State | None = None
        self._seed: Array | None = None

    def _call(self, method: Callable[..., Any], values: Any) -> Any:
        given = like_controls(self.functional, [v.primal(as_array(values[v])) for v in self.inputs])
        with self._guard():
            return together(self.output.ranks, lambda: method(given))

    def _derivative(self, seed: Array) -> tuple[float, Any]:
        """A factor and duals. A float seed is applied here, as subclasses often ignore it."""
        ranks, derivative = self.output.ranks, self.functional.derivative
        with self._guard():
            if self.output.space is None:
                return shared(ranks, seed), together(ranks, derivative)
            return 1.0, together(ranks, lambda: derivative(adj_input=self.output.dual(seed)))

    def _collect(self, bars: Sweep, factor: float, duals: Any) -> None:
        for source, dual in zip(self.inputs, Enlist(duals), strict=True):
            accumulate(bars, source, factor * source.flatten(dual))

    def forward(self, state: State) -> None:
        self._at = None
        state[self.output] = self.output.flatten(self._call(self.functional, state))
        self._at = state

    def linearise(self, state: State) -> None:
        if state is not self._at:
            self.forward(state)

    def tangent(self, dots: Sweep) -> None:
        if not self.is_objective:
            dots[self.output] = self.output.flatten(self._call(self.functional.tlm, dots))

    def adjoint(self, bars: Sweep, remember: bool) -> None:
        seed = as_array(bars[self.output]) if self.output in bars else None
        if remember:
            self._seed = seed
        if seed is not None:
            self._collect(bars, *self._derivative(seed))

    def second(self, dots: Sweep, bars: Sweep) -> None:
        self.adjoint(bars, False)
        if self._seed is not None:
            # A Hessian is weighted by the adjoint that ran last.
            factor, _ = self._derivative(self._seed)
            self._collect(bars, factor, self._call(self.functional.hessian, dots))


def like_controls(functional: AbstractReducedFunctional, values: list[Any]) -> Any:
    """``values`` as a list, or as one value if the functional was given one bare control."""
    return values if getattr(functional.controls, "listed", len(values) > 1) else values[0]


def _entries(value: fd.Constant | fd.Function | Array | float) -> Array | float:
    if isinstance(value, fd.Constant):
        return value.values()
    return value if isinstance(value, np.ndarray) else float(value)


class ConstraintNode(Node):
    """A pyadjoint ``Constraint``, from its ``function`` and ``jacobian``.

    pyadjoint's solvers pass these a list of controls, a control or one flat array.
    The first of those that the constraint accepts is used.
    """

    def __init__(self, constraint: Constraint, inputs: list[Variable], state: State) -> None:
        self.constraint, self.inputs, self.ranks = constraint, inputs, inputs[0].ranks
        self._state, self._seed = state, np.empty(0)
        self._rows: list[list[Array]] | None = None
        styles = ["list", "single"] if len(inputs) == 1 else ["list"]
        if self.ranks.size == 1 or all(source.scalar for source in inputs):
            styles.append("array")
        errors = []
        for self._style in styles:
            try:
                count = len(together(self.ranks, lambda: self._values(state)))
                self.output = Variable(self.ranks, count=count)
                self.outputs = [self.output]
                together(self.ranks, lambda: self._jacobian(state))
                return
            except Exception as error:
                errors.append(error)
        raise TypeError(
            f"{type(constraint).__name__} could not be evaluated ({errors[0]!r}). Its function(m) "
            "must return floats and its jacobian(m) one derivative for each, given the list of "
            "controls. A flat array of all dofs is passed only in serial runs."
        ) from errors[0]

    def _argument(self, state: Any) -> Any:
        controls = [source.primal(state[source]) for source in self.inputs]
        if self._style != "array":
            return controls if self._style == "list" else controls[0]
        parts = zip(self.inputs, controls, strict=True)
        return np.hstack([float(c) if source.scalar else state[source] for source, c in parts])

    def _values(self, state: State) -> Array:
        values = Enlist(self.constraint.function(self._argument(state)))
        return np.hstack([_entries(value) for value in values]).astype(float)

    def _jacobian(self, state: Any) -> list[list[Array]]:
        rows = self.constraint.jacobian(self._argument(state))
        rows = list(rows) if isinstance(rows, list | tuple) or np.ndim(rows) == 2 else [rows]
        if self.output.count == 1 and len(rows) > 1:
            rows = [rows]
        if len(rows) != self.output.count:
            raise ValueError(f"jacobian gave {len(rows)} rows for {self.output.count} values")
        return [self._split(row) for row in rows]

    def _split(self, row: Any) -> list[Array]:
        parts = list(row) if isinstance(row, np.ndarray) else Enlist(row)
        if len(parts) == len(self.inputs) and not isinstance(parts[0], np.ndarray):
            return [source.flatten(part) for source, part in zip(self.inputs, parts, strict=True)]
        flat = np.hstack(parts).astype(float)
        sizes = [source.size for source in self.inputs]
        if self.ranks.any(len(flat) != sum(sizes)):
            raise ValueError("a row of the jacobian does not have one entry for each dof")
        return np.split(flat, np.cumsum(sizes)[:-1])

    @property
    def rows(self) -> list[list[Array]]:
        if self._rows is None:
            self._rows = together(self.ranks, lambda: self._jacobian(self._state))
        return self._rows

    def forward(self, state: State) -> None:
        state[self.output] = owned(self.ranks, together(self.ranks, lambda: self._values(state)))

    def linearise(self, state: State) -> None:
        if state is not self._state:
            self._state, self._rows = state, None

    def tangent(self, dots: Sweep) -> None:
        changes = [as_array(dots[source]) for source in self.inputs]
        local = [sum(map(np.dot, row, changes)) for row in self.rows]
        dots[self.output] = owned(self.ranks, self.ranks.add(np.array(local)))

    def _pull(self, bars: Sweep, seed: Array, rows: list[list[Array]]) -> None:
        weights = self.ranks.add(np.resize(seed, len(rows)) if len(seed) else np.zeros(len(rows)))
        for weight, row in zip(weights, rows, strict=True):
            for source, part in zip(self.inputs, row, strict=True):
                accumulate(bars, source, weight * part)

    def adjoint(self, bars: Sweep, remember: bool) -> None:
        seed = as_array(bars.get(self.output, np.empty(0)))
        self._seed = seed if remember else self._seed
        self._pull(bars, seed, self.rows)

    def second(self, dots: Sweep, bars: Sweep) -> None:
        """The curvature is a difference of Jacobians: few constraints offer their own."""
        self.adjoint(bars, False)
        changes = {source: as_array(dots[source]) for source in self.inputs}
        both = ([s[source] for source in self.inputs] for s in (self._state, changes))
        size, speed = self.ranks.largest([np.abs(np.hstack(s)).max(initial=0.0) for s in both])
        step = 1e-7 * (size or 1.0) / (speed or 1.0)
        moved = {source: self._state[source] + step * changes[source] for source in self.inputs}
        self._pull(bars, self._seed / step, together(self.ranks, lambda: self._jacobian(moved)))
        self._pull(bars, -self._seed / step, self.rows)
