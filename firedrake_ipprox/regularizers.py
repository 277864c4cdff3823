"""Convex, possibly nonsmooth terms R(u) with a proximal map.

Norms are integrals, taken with the nodal weights of the control's space. A weight
or bound may be a number, an array, or in Firedrake a ``Constant``, ``Function`` or
expression; it is read when a solve starts.

A new one is a :class:`Regularizer` with a value and a prox, and for the fast path with
``barrier_terms``. To combine with more than that class allows, it also needs a class in
``core.regularizers.proxes`` and a case in :func:`resolve`.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, TypeGuard

import numpy as np

from .core.problem.barrier import NO_BOUND, check_bounds
from .core.problem.ranks import Array, Ranks
from .core.regularizers import proxes
from .core.regularizers.nodes import Nodes
from .core.terms.term import Term


class Regularizer(ABC):
    r"""A convex function of one control, given by its value and its prox.

    Both methods see the flat primal array of the entries that this rank owns, and
    the :class:`Nodes` they belong to. Set ``separable`` if the function is a sum
    over the entries, so that it can be combined with bounds.
    """

    separable: bool = False

    @abstractmethod
    def value(self, u: Array, nodes: Nodes) -> float:
        """R(u), summed over all ranks; ``inf`` outside its domain."""

    @abstractmethod
    def prox(self, v: Array, step: float, nodes: Nodes) -> Array:
        r"""The minimiser of :math:`R(u) + \|u - v\|^2 / (2\,\mathrm{step})` in ``nodes.norm``."""

    def barrier_terms(self, nodes: Nodes, size: int, start: int) -> list[Term]:
        """R as terms of the primal-dual iteration, if it can be; otherwise that uses the prox.

        The entries are those from ``start`` on, in a vector of ``size``. Not for users' classes,
        as terms are no public interface.

        :meta private:
        """
        return []

    def __add__(self, other: Regularizer) -> Regularizer:
        if not isinstance(other, Regularizer):
            return NotImplemented
        return Sum([*terms_of(self), *terms_of(other)])

    def __radd__(self, other: int) -> Regularizer:
        """For ``sum``, which starts from zero."""
        return self if isinstance(other, Real) and other == 0 else NotImplemented

    def __repr__(self) -> str:
        return type(self).__name__


class _BuiltIn(Regularizer):
    def value(self, u: Array, nodes: Nodes) -> float:
        return resolve(terms_of(self), nodes).value(u)

    def prox(self, v: Array, step: float, nodes: Nodes) -> Array:
        return resolve(terms_of(self), nodes).prox(v, step)


class Weighted(_BuiltIn):
    """A term under an integral."""

    #: What it is the norm of, if not of the control.
    of: Any = None

    def __init__(self, weight: Any = 1.0, *, measure: Any = None) -> None:
        self.weight = weight
        self.measure = measure
        if isinstance(weight, Real | np.ndarray):
            self.check(Ranks(), np.asarray(weight))

    def __repr__(self) -> str:
        return type(self).__name__ + "(of=...)" * (self.of is not None)

    def check(self, ranks: Ranks, weight: Array) -> None:
        if ranks.any(~(np.isfinite(weight) & (weight >= 0))):
            raise ValueError(
                f"The weight of {self!r} is negative, infinite or NaN. It must be finite and "
                "nonnegative everywhere, or the term is not convex."
            )

    def sample(self, nodes: Nodes) -> Array:
        """The weight at every entry, relative to the nodal weights."""
        weight = nodes.sample(self.weight, f"the weight of {self!r}")
        self.check(nodes.ranks, weight)
        return weight if self.measure is None else weight * nodes.share(self.measure)

    @abstractmethod
    def on_density(self, nodes: Nodes, field: Callable[[Array], Any]) -> Weighted:
        """The term for a Cofunction's entries u that equals this one for its density.

        The density is ``nodes.weights * u``, and its own quadrature weights are the inverses of
        those. ``field`` turns an array into a weight that ``sample`` can read.
        """


class _Norm(Weighted):
    """One whose integrand doubles when the control does."""

    def on_density(self, nodes: Nodes, field: Callable[[Array], Any]) -> Weighted:
        other = copy.copy(self)
        other.weight, other.measure = field(self.sample(nodes) / nodes.weights), None
        return other


class L1Norm(_Norm):
    r""":math:`\int w \sum_k |u_k|`. The exported class is in ``tape.norms``, and adds ``of``."""


class SquaredL2Norm(Weighted):
    r""":math:`\frac12 \int w |u|^2`, over ``measure`` if given."""

    def on_density(self, nodes: Nodes, field: Callable[[Array], Any]) -> Weighted:
        return self  # The nodes' weights already scale a square.


class TotalVariation(_Norm):
    r""":math:`\int w |\nabla u|_2`, plus :math:`\int w |[u]|_2` over the facets where u jumps.

    It yields controls that are piecewise constant. There is no smoothing parameter.
    ``measure`` is a part of the cells, such as ``dx(1)``; for a continuous control it may be a
    boundary, such as ``ds``, where the derivative along it counts.
    """


class _Grouped(_Norm):
    def __init__(
        self, weight: Any = 1.0, *, shape: int | Sequence[int] | None = None, measure: Any = None
    ) -> None:
        super().__init__(weight, measure=measure)
        self.shape = None if shape is None else tuple(np.atleast_1d(shape))

    def grouped(self, nodes: Nodes) -> tuple[tuple[int, ...], Array]:
        """The shape of a group, and the weight of each."""
        shape = nodes.shape if self.shape is None else self.shape
        if shape is None:
            raise ValueError(
                f"{self!r} cannot tell the groups of a plain array or a mixed control. Give "
                "shape=, the shape of each run of consecutive entries."
            )
        size = math.prod(shape)
        if nodes.ranks.any(len(nodes.weights) % size):
            raise ValueError(f"The control does not divide into groups of shape {shape}.")
        self.per_group(nodes.ranks, nodes.weights, size)
        return shape, self.per_group(nodes.ranks, self.sample(nodes), size)

    def per_group(self, ranks: Ranks, weights: Array, size: int) -> Array:
        """The one weight that each run of ``size`` entries must have."""
        if ranks.any(~np.isclose(weights, np.repeat(weights[::size], size), atol=0)):
            raise ValueError(f"{self!r} needs one weight for all entries of a group.")
        return weights[::size]


class GroupL2Norm(_Grouped):
    r""":math:`\int w |u(x)|_2`. The exported class is in ``tape.norms``, and adds ``of``."""


class NuclearNorm(_Grouped):
    r""":math:`\int w \sum_k \sigma_k(u(x))`: a matrix-valued control of low rank.

    For a plain array, ``shape`` is that of the matrix, stored row by row.
    """


class _Radial(_BuiltIn):
    def __init__(self, size: Any, name: str) -> None:
        self._size, self._name = size, name
        if isinstance(size, Real):
            self.size()

    def size(self) -> float:
        try:
            size = float(self._size)
        except (TypeError, ValueError):
            raise TypeError(
                f"The {self._name} of {self!r} must be one number or a Constant."
            ) from None
        if not 0 <= size < math.inf:
            raise ValueError(
                f"The {self._name} of {self!r} is {size}; it must be finite and nonnegative."
            )
        return size


class L2Norm(_Radial):
    r""":math:`w \|u\|_{L^2}`, not squared: the whole control can vanish."""

    def __init__(self, weight: Any = 1.0) -> None:
        super().__init__(weight, "weight")


class L2Ball(_Radial):
    r"""The constraint :math:`\|u\|_{L^2} \le` ``radius``."""

    def __init__(self, radius: Any = 1.0) -> None:
        super().__init__(radius, "radius")


class Box(_BuiltIn):
    """The bounds ``lower <= u <= upper`` at every node; ``None`` is no bound."""

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        self.lower = -math.inf if lower is None else lower
        self.upper = math.inf if upper is None else upper
        if isinstance(self.lower, Real) and isinstance(self.upper, Real):
            check_bounds(Ranks(), np.asarray(self.lower), np.asarray(self.upper), "the control")


class Sum(_BuiltIn):
    """A sum of regularizers, refused at once unless those of the control have an exact prox."""

    def __init__(self, terms: list[Regularizer]) -> None:
        self.terms, terms = terms, [term for term in terms if not is_composite(term)]
        coupled = _coupled(terms)
        if not coupled:
            return
        first, *clashes = coupled
        if not all(isinstance(term, GroupL2Norm) for term in coupled):
            clashes += [term for term in terms if isinstance(term, L1Norm)]
            clashes += [term for term in terms if isinstance(term, Box) and not first.separable]
        elif len({getattr(term, "shape", None) for term in coupled}) == 1:
            clashes = []
        if clashes:
            raise ValueError(
                f"The sum of {first!r} and {clashes[0]!r} has no exact prox. Drop one of them, "
                "impose bounds with StateConstraint(control, lower, upper), or write a "
                "Regularizer with the prox of the sum."
            )

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


def terms_of(regularizer: Regularizer | None) -> list[Regularizer]:
    """The summands of ``regularizer``."""
    if regularizer is None:
        return []
    if not isinstance(regularizer, Regularizer):
        raise TypeError(
            f"regularizer must be a Regularizer such as L1Norm(1e-3), but got {regularizer!r}. "
            "A smooth term belongs in the functional."
        )
    return list(regularizer.terms) if isinstance(regularizer, Sum) else [regularizer]


def is_composite(term: Regularizer) -> TypeGuard[Weighted]:
    """Whether a term is the norm of something else than the control, and so has no prox."""
    return isinstance(term, TotalVariation) or isinstance(term, Weighted) and term.of is not None


def _coupled(terms: list[Regularizer]) -> list[Regularizer]:
    return [t for t in terms if not isinstance(t, L1Norm | SquaredL2Norm | Box | _Radial)]


def separable_part(terms: list[Regularizer], nodes: Nodes) -> proxes.Separable:
    """The bounds, the L1 norms and the squares among ``terms``."""
    size = len(nodes.weights)
    lower, upper = np.full(size, -math.inf), np.full(size, math.inf)
    l1, quadratic = np.zeros(size), np.zeros(size)
    for term in terms:
        if isinstance(term, Box):
            lower = np.maximum(lower, nodes.sample(term.lower, "the control's lower bound"))
            upper = np.minimum(upper, nodes.sample(term.upper, "the control's upper bound", True))
        elif isinstance(term, L1Norm):
            l1 += term.sample(nodes)
        elif isinstance(term, SquaredL2Norm):
            quadratic += term.sample(nodes)
    check_bounds(nodes.ranks, lower, upper, "the control")
    lower[lower <= -NO_BOUND], upper[upper >= NO_BOUND] = -math.inf, math.inf
    return proxes.Separable(nodes, lower, upper, l1, quadratic)


def _uniform(quadratic: Array, term: Regularizer, size: int | None, ranks: Ranks) -> Array:
    """The quadratic weight of each group of ``size`` entries (``None``: of all entries)."""
    if size is None:
        common = np.array(ranks.max(quadratic, 0.0))
        varies = quadratic != common
    else:
        common = quadratic[::size]
        varies = quadratic != np.repeat(common, size)
    if ranks.any(varies):
        raise ValueError(
            f"The sum of {term!r} and a SquaredL2Norm of varying weight has no exact prox. "
            "Put the quadratic term in the functional."
        )
    return common


def resolve(terms: list[Regularizer], nodes: Nodes) -> proxes.Proximal:
    """Read the weights and bounds of ``terms``, and return the prox of their sum."""
    for term in filter(is_composite, terms):
        raise TypeError(f"{term!r} has no prox, and no value but in a solve: see Result.objective.")
    coupled = _coupled(Sum(terms).terms)
    separable = separable_part(terms, nodes)
    total: proxes.Proximal = separable
    if coupled and isinstance(coupled[0], GroupL2Norm):
        groups = [term.grouped(nodes) for term in coupled if isinstance(term, GroupL2Norm)]
        weight = np.sum([weight for _, weight in groups], axis=0)
        total = proxes.Groups(separable, math.prod(groups[0][0]), weight)
    elif coupled and isinstance(coupled[0], NuclearNorm):
        shape, weight = coupled[0].grouped(nodes)
        if len(shape) != 2:
            raise ValueError(
                f"NuclearNorm needs matrices, but the control's values have shape {shape}. "
                "Use a TensorFunctionSpace, or give shape=(rows, columns)."
            )
        quadratic = _uniform(separable.quadratic, coupled[0], math.prod(shape), nodes.ranks)
        total = proxes.Spectral(separable, shape, weight, quadratic)
    elif coupled:
        quadratic = _uniform(separable.quadratic, coupled[0], None, nodes.ranks)
        total = proxes.Custom(separable, coupled[0], float(quadratic))
    norms = [term.size() for term in terms if isinstance(term, L2Norm)]
    radii = [term.size() for term in terms if isinstance(term, L2Ball)]
    if norms or radii:
        total = proxes.Radial(total, sum(norms), min(radii, default=math.inf))
    return total
