"""The nonsmooth term R of the whole control vector."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..problem.barrier import Barrier
from ..problem.geometry import Geometry
from ..problem.kernels import LogKernel
from ..problem.ranks import TINY, Array
from ..terms.cones import Cones, Norm
from ..terms.inequalities import Bounds
from ..terms.smooth import Smooth
from ..terms.term import Term
from .nodes import Nodes
from .proxes import VANISHING_STEP, Proximal, Separable

#: A start moves from a bound by at most this part of the distance to the other, or its size.
_ROOM = 0.25


class Regularization:
    """The regularizers and bounds of all controls, with a prox in the solver's metric.

    R does not depend on the metric. The metric must be the nodal weights, or
    diagonal if R is separable; any metric will do if R is zero.
    """

    def __init__(self, parts: Sequence[Proximal], geometry: Geometry) -> None:
        self.parts, self.geometry = parts, geometry
        self._splits = np.cumsum([len(part.nodes.weights) for part in parts])[:-1]
        #: The entrywise parts, if all others have barrier terms; and the same if there are none.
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
        box = self.entrywise
        #: Whether every entry has two bounds.
        self.is_boxed = box is not None and not geometry.ranks.any(np.isinf(box.upper - box.lower))

    def terms(
        self, free: Array, x: Array, gradient: Array, curvature: float, length: float, nu: float
    ) -> list[Term]:
        """R as terms of the primal-dual iteration, on the ``free`` entries.

        They are to start near ``x`` at ``nu``, where F has this ``gradient`` and ``curvature``.
        ``length`` is the size of a control.
        """
        base, ranks, size = self.entrywise, self.geometry.ranks, len(x)
        assert base is not None
        weights, kinked = base.nodes.weights, (base.lower < 0) & (base.upper > 0)
        linear = base.l1 * ((base.lower >= 0) * 1.0 - (base.upper <= 0))

        def smooth(u: Array) -> tuple[Array, Array, Array]:
            bend = base.quadratic * u
            return (linear + bend / 2) * u, linear + bend, base.quadratic

        terms: list[Term] = [Smooth(base.nodes, 0, smooth)]
        box = Barrier.between(ranks, LogKernel(), [(base.lower, base.upper, free * weights)])
        if box.mass:
            # The distance at which the barrier balances the gradient, or else the curvature.
            product, pull = nu / box.mass, np.abs(gradient / weights + base.quadratic * x)
            room = product / (pull + np.sqrt(product * curvature / self._stretch) + TINY)
            width, typical = base.upper - base.lower, length / self.geometry.norm_of_ones
            room = np.minimum(room, _ROOM * np.where(np.isfinite(width), width, typical))
            terms.append(Bounds(box, box.mass, room[box.index]))
        masses = free * kinked * weights * base.l1
        terms += Cones.of(ranks, size, [Norm(0, 1, masses, ranks.sum(masses))], on_control=True)
        pairs = zip(self.parts, [0, *self._splits], strict=True)
        return terms + [term for part, start in pairs for term in part.terms(size, start)]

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

    def domain(self) -> Regularization:
        """The indicator of the set where R is finite."""
        parts = [p.box() if isinstance(p, Separable) else _Domain(p) for p in self.parts]
        return Regularization(parts, self.geometry)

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
