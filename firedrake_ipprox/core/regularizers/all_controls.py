"""The nonsmooth term R of the whole control vector."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..problem.coupling import Conic
from ..problem.geometry import Geometry
from ..problem.ranks import Array
from .nodes import Nodes
from .proxes import VANISHING_STEP, Proximal, Separable


class Penalty:
    """The regularizers and bounds of all controls, with a prox in the solver's metric.

    R does not depend on the metric. The metric must be the nodal weights, or
    diagonal if R is separable; any metric will do if R is zero.
    """

    def __init__(self, parts: Sequence[Proximal], geometry: Geometry) -> None:
        self.parts, self.geometry = parts, geometry
        self._splits = np.cumsum([len(part.nodes.weights) for part in parts])[:-1]
        #: The entrywise terms, if all others are cones; and the same if there are no others.
        self.entrywise: Separable | None = None
        self.separable: Separable | None = None
        bases = [part.entrywise() for part in parts]
        if all(bases):
            weights = np.concatenate([part.nodes.weights for part in parts])
            arrays = (
                np.concatenate([getattr(base, name) for base in bases])
                for name in ("lower", "upper", "l1", "quadratic")
            )
            self.entrywise = Separable(Nodes(weights, None, geometry.ranks), *arrays)
            self._stretch = weights / geometry.weights
        if all(isinstance(part, Separable) for part in parts):
            self.separable = self.entrywise

    def cones(self) -> list[Conic]:
        """What R has beyond its ``entrywise`` terms."""
        size, starts = len(self.geometry.weights), [0, *self._splits]
        pairs = zip(self.parts, starts, strict=True)
        return [cone for part, start in pairs for cone in part.cones(size, start)]

    def value(self, x: Array) -> float:
        if self.separable:
            return self.separable.value(x)
        pieces = zip(self.parts, np.split(x, self._splits), strict=True)
        return sum(part.value(u) for part, u in pieces)

    def prox(self, v: Array, step: float) -> Array:
        if self.separable:
            return self.separable.prox(v, step * self._stretch)
        pieces = zip(self.parts, np.split(v, self._splits), strict=True)
        return np.concatenate([part.prox(u, step) for part, u in pieces])

    def prox_slope(self, u: Array, step: float) -> Array | None:
        """The diagonal derivative of ``prox`` where it returns ``u``, if R is separable."""
        term = self.separable
        if term is None:
            return None
        return term.is_smooth_at(u) / (1.0 + step * self._stretch * term.quadratic)

    def project(self, x: Array) -> Array:
        """The nearest point where R is finite."""
        if self.separable:
            return np.clip(x, self.separable.lower, self.separable.upper)
        return x if self.value(x) < math.inf else self.prox(x, VANISHING_STEP)

    def domain(self) -> Penalty:
        """The indicator of the set where R is finite."""
        parts = [p.box() if isinstance(p, Separable) else _Domain(p) for p in self.parts]
        return Penalty(parts, self.geometry)

    def descent(self, x: Array, derivative: Array, step: float) -> Array:
        """The primal direction of steepest descent, scaled like a gradient."""
        if self.separable:
            return -self.geometry.primal(self.separable.residual(x, derivative))
        return (self.prox(x - step * self.geometry.primal(derivative), step) - x) / step


class _Domain(Proximal):
    def __init__(self, whole: Proximal) -> None:
        self.nodes, self.whole = whole.nodes, whole

    def value(self, u: Array) -> float:
        return 0.0 if self.whole.value(u) < math.inf else math.inf

    def prox(self, v: Array, step: float) -> Array:
        return self.whole.prox(v, VANISHING_STEP)
