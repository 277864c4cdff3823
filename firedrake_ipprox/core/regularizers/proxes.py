"""Exact proximal maps of sums of regularizers, once their weights are arrays."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.optimize import brentq

from ..problem.ranks import EPSILON, TINY, Array
from ..terms.ball import Ball
from ..terms.cones import Cones, Norm, WholeCone
from ..terms.term import Term
from .nodes import Nodes

#: A prox with this step is the projection onto the domain.
VANISHING_STEP = 1e-100
#: The relative round-off of a sum over all entries.
_SUM_ERROR = 1e-12
#: A ball that leaves this part of its radius within the bounds has no interior to speak of.
_THIN = 1e-6
#: Halvings that bring an interval of length 1 down to round-off.
_BISECTIONS = 54


class Proximal(ABC):
    """A convex function with a prox in the metric of ``nodes``."""

    nodes: Nodes

    @abstractmethod
    def value(self, u: Array) -> float: ...

    @abstractmethod
    def prox(self, v: Array, step: float) -> Array: ...

    def entrywise(self) -> Separable | None:
        """The entrywise terms, if ``terms`` has all the others."""
        return None

    def terms(self, size: int, start: int) -> list[Term]:
        """Those, for the entries from ``start`` on in a vector of ``size``."""
        return []


def _soft(v: Array, threshold: Array) -> Array:
    return v - np.clip(v, -threshold, threshold)


@dataclass(frozen=True)
class Separable(Proximal):
    """``l1 |u| + quadratic u^2 / 2`` on ``lower <= u <= upper``, integrated."""

    nodes: Nodes
    lower: Array
    upper: Array
    l1: Array
    quadratic: Array

    def value(self, u: Array) -> float:
        own = math.inf
        if not np.any((u < self.lower) | (u > self.upper)):
            own = self.nodes.weights @ (self.l1 * np.abs(u) + 0.5 * self.quadratic * u * u)
        return self.nodes.ranks.sum(own)

    def prox(self, v: Array, step: float | Array) -> Array:
        shrunk = _soft(v, step * self.l1) / (1.0 + step * self.quadratic)
        return np.clip(shrunk, self.lower, self.upper)

    def entrywise(self) -> Separable:
        return self

    def is_smooth_at(self, u: Array) -> Array:
        """The entries that are on no bound and on no kink."""
        return (self.lower < u) & (u < self.upper) & ((u != 0) | (self.l1 == 0))

    def residual(self, u: Array, derivative: Array) -> Array:
        """The least element of ``derivative`` plus the subdifferential at ``u``; both dual."""
        weights = self.nodes.weights
        smooth = derivative + weights * self.quadratic * u
        least = smooth + weights * np.where(u > 0, self.l1, -self.l1)
        most = smooth + weights * np.where(u < 0, -self.l1, self.l1)
        least[u <= self.lower] = -math.inf
        most[u >= self.upper] = math.inf
        return np.clip(0.0, least, most)

    def box(self) -> Separable:
        """The bounds alone."""
        zero = np.zeros_like(self.l1)
        return replace(self, l1=zero, quadratic=zero)


class Groups(Proximal):
    """A separable term plus the weighted Euclidean norms of runs of ``size`` entries."""

    def __init__(self, base: Separable, size: int, weight: Array) -> None:
        self.nodes, self.base, self.size, self.weight = base.nodes, base, size, weight
        self._masses = self.nodes.weights[::size] * weight
        quadratic = base.quadratic.reshape(-1, size)
        cone = np.isin(base.lower, (0, -math.inf)) & np.isin(base.upper, (0, math.inf))
        self._homogeneous = np.all(cone) and np.all(quadratic == quadratic[:, :1])

    def _norms(self, u: Array) -> Array:
        return np.linalg.norm(u.reshape(-1, self.size), axis=1)

    def value(self, u: Array) -> float:
        return self.base.value(u) + self.nodes.ranks.dot(self._masses, self._norms(u))

    def entrywise(self) -> Separable:
        return self.base

    def terms(self, size: int, start: int) -> list[Term]:
        norm = Norm(start, self.size, self._masses, self.nodes.ranks.sum(self._masses))
        return [*Cones.of(self.nodes.ranks, size, [norm], on_control=True)]

    def prox(self, v: Array, step: float) -> Array:
        if self._homogeneous:
            u = self.base.prox(v, step)
            norms, quadratic = self._norms(u), self.base.quadratic[:: self.size]
            shrunk = _soft(norms, step * self.weight / (1.0 + step * quadratic))
            return u * np.repeat(shrunk / np.where(norms > 0, norms, 1.0), self.size)

        # The norm acts on its group as an extra quadratic term, which scales v and
        # the step by a factor in [0, 1] with (1 - factor) |u| = factor * step * weight.
        def scaled(factor: Array) -> Array:
            each = np.repeat(factor, self.size)
            return self.base.prox(each * v, each * step)

        low, high = np.zeros(len(self.weight)), np.ones(len(self.weight))
        for _ in range(_BISECTIONS):
            middle = 0.5 * (low + high)
            larger = (1.0 - middle) * self._norms(scaled(middle)) >= middle * step * self.weight
            low, high = np.where(larger, middle, low), np.where(larger, high, middle)
        return scaled(low)


class Spectral(Proximal):
    """A quadratic term plus the weighted nuclear norms of consecutive matrices."""

    def __init__(
        self, base: Separable, shape: tuple[int, ...], weight: Array, quadratic: Array
    ) -> None:
        self.nodes, self.base, self.shape = base.nodes, base, shape
        self.weight, self.quadratic = weight, quadratic

    def value(self, u: Array) -> float:
        singular = np.linalg.svd(u.reshape(-1, *self.shape), compute_uv=False)
        masses = self.nodes.weights[:: math.prod(self.shape)] * self.weight
        return self.base.value(u) + self.nodes.ranks.dot(masses, singular.sum(axis=1))

    def prox(self, v: Array, step: float) -> Array:
        left, singular, right = np.linalg.svd(v.reshape(-1, *self.shape), full_matrices=False)
        singular = _soft(singular, step * self.weight[:, None])
        singular /= 1.0 + step * self.quadratic[:, None]
        return ((left * singular[:, None, :]) @ right).ravel()


class Given(Protocol):
    """What ``Custom`` needs of a ``Regularizer``."""

    def value(self, u: Array, nodes: Nodes) -> float: ...

    def prox(self, v: Array, step: float, nodes: Nodes) -> Array: ...

    def barrier_terms(self, nodes: Nodes, size: int, start: int) -> list[Term]: ...


class Custom(Proximal):
    """A user's regularizer plus a uniform quadratic term and, if it is separable, bounds."""

    def __init__(self, base: Separable, term: Given, quadratic: float) -> None:
        self.nodes, self.base, self.term, self.quadratic = base.nodes, base, term, quadratic

    def value(self, u: Array) -> float:
        value = float(self.term.value(u, self.nodes))
        largest, negated = self.nodes.ranks.largest([value, -value]).tolist()
        if not math.isclose(largest, -negated, rel_tol=_SUM_ERROR):
            raise ValueError(
                f"{self.term!r}.value is NaN or differs between ranks. Sum over the ranks "
                "with nodes.integral or nodes.norm."
            )
        return self.base.value(u) + largest

    def entrywise(self) -> Separable | None:
        return self.base if self.terms(len(self.nodes.weights), 0) else None

    def terms(self, size: int, start: int) -> list[Term]:
        return self.term.barrier_terms(self.nodes, size, start)

    def prox(self, v: Array, step: float) -> Array:
        factor = 1.0 / (1.0 + step * self.quadratic)
        u = self.nodes.ranks.together(
            lambda: np.asarray(self.term.prox(factor * v, factor * step, self.nodes), dtype=float)
        )
        if self.nodes.ranks.any(u.shape != v.shape):
            raise ValueError(
                f"{self.term!r}.prox must return a flat array like its argument, of shape "
                f"{v.shape}, but returned shape {u.shape}."
            )
        return np.clip(u, self.base.lower, self.base.upper)


class Radial(Proximal):
    """Any ``base`` plus ``weight * norm(u)`` on the ball ``norm(u) <= radius``."""

    def __init__(self, base: Proximal, weight: float, radius: float) -> None:
        self.nodes, self.base, self.weight, self.radius = base.nodes, base, weight, radius
        self._nearest = base.prox(np.zeros_like(self.nodes.weights), VANISHING_STEP)
        if self.nodes.norm(self._nearest) > radius:
            raise ValueError(
                f"No control within the bounds lies in L2Ball({radius}): the smallest has norm "
                f"{self.nodes.norm(self._nearest):.6g}. Widen the ball or the bounds."
            )

    def value(self, u: Array) -> float:
        norm = self.nodes.norm(u)
        if norm > self.radius * (1.0 + _SUM_ERROR):
            return math.inf
        return self.base.value(u) + self.weight * norm

    def entrywise(self) -> Separable | None:
        has_interior = self.nodes.norm(self._nearest) < (1 - _THIN) * self.radius
        return self.base.entrywise() if has_interior else None

    def terms(self, size: int, start: int) -> list[Term]:
        nodes, cones = self.nodes, self.base.terms(size, start)
        index = start + np.arange(len(nodes.weights))
        if self.weight > 0:
            cones.append(WholeCone(nodes.ranks, size, index, nodes.weights, self.weight))
        if self.radius < math.inf:
            cones.append(Ball(nodes, size, index, self.radius, self._nearest))
        return cones

    def prox(self, v: Array, step: float) -> Array:
        # Norm and ball act as an extra quadratic term, as in Groups.prox.
        def scaled(factor: float) -> Array:
            return self.base.prox(factor * v, factor * step) if factor else self._nearest

        def norm_balance(factor: float) -> float:
            return (1.0 - factor) * self.nodes.norm(scaled(factor)) / factor - step * self.weight

        def ball_balance(factor: float) -> float:
            return self.nodes.norm(scaled(factor)) - self.radius

        factor, exactly = 1.0, {"xtol": TINY, "rtol": 4 * EPSILON, "maxiter": 500}
        if self.weight > 0:
            if norm_balance(EPSILON) <= 0:
                return self._nearest.copy()
            factor = brentq(norm_balance, EPSILON, 1.0, **exactly)
        if ball_balance(factor) > 0:
            factor = brentq(ball_balance, 0.0, factor, **exactly)
        return scaled(factor).copy()
