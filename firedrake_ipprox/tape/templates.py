"""UFL forms and expressions, differentiated and compiled once for all their uses.

A template has private *slots* in place of its coefficients. The steps of a time
loop share one, and load their own values into it before they assemble.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from ufl.algorithms import expand_derivatives, extract_coefficients

from ..core.geometry import Array, Ranks
from . import internals
from .arrays import Variable, is_real, owned, read, write
from .operators import Column, Linear, Sparse, Transposed


class Unreadable(Exception):
    """The assembled model cannot express something; the text says what."""


class Slots:
    """Private Functions that stand for the coefficients of a template."""

    def __init__(self, ranks: Ranks, variables: Sequence[Variable]) -> None:
        for variable in variables:
            parts = list(variable.space)
            if variable.active and any(is_real(p) and variable.space.value_shape for p in parts):
                raise Unreadable("a Real space is vector-valued or part of a mixed space")
            if any(part.boundary_set for part in parts):
                raise Unreadable("a function space is restricted")
        self.ranks = ranks
        self.functions = [fd.Function(variable.space) for variable in variables]
        self.active = [variable.active for variable in variables]
        self._loaded: list[Array | None] = [None] * len(variables)

    def load(self, arrays: Sequence[Array], which: Sequence[int]) -> None:
        for k in which:
            if arrays[k] is not self._loaded[k]:
                write(self.functions[k], arrays[k])
                self._loaded[k] = arrays[k]

    def used_by(self, expression: Any) -> list[int]:
        present = set(extract_coefficients(expression))
        return [k for k, function in enumerate(self.functions) if function in present]

    def is_scalar(self, k: int) -> bool:
        return is_real(self.functions[k].function_space())

    def differentiate(self, form: Any, k: int, number: int) -> Any:
        """The derivative by slot ``k``: along argument ``number``, or along 1 if it is Real."""
        slot = self.functions[k]
        along = ufl.as_ufl(1.0) if self.is_scalar(k) else fd.Argument(slot.function_space(), number)
        return expand_derivatives(ufl.derivative(form, slot, along))


def vanishes(form: Any) -> bool:
    return isinstance(form, ufl.ZeroBaseForm | ufl.classes.Zero) or (
        isinstance(form, ufl.Form) and form.empty()
    )


class Compiled:
    """A form or an interpolation in ``slots``, ready to assemble again and again."""

    def __init__(self, slots: Slots, form: Any, transposed: bool = False, **options: Any) -> None:
        self.slots, self.form, self.transposed, self.options = slots, form, transposed, options
        self.interpolates = isinstance(form, ufl.Interpolate)
        self.uses = slots.used_by(form.ufl_operands[0] if self.interpolates else form)
        self.constant = not any(slots.active[k] for k in self.uses)
        self.rank = len(form.arguments())
        self._known: dict[tuple[int, ...], tuple[Any, Linear]] = {}
        self._tensor = None

    @cached_property
    def _assembler(self) -> Any:
        options = {"mat_type": "aij", **self.options} if self.rank == 2 else self.options
        return internals.assembler(self.form, **options)

    def key(self, arrays: Sequence[Array]) -> tuple[int, ...]:
        """What the result depends on, for as long as ``arrays`` are alive."""
        return tuple(id(arrays[k]) for k in self.uses)

    def vector(self, arrays: Sequence[Array]) -> Array:
        """The owned entries of a 0-form or 1-form, or of an interpolant."""
        self.slots.load(arrays, self.uses)
        if self.rank == 0:
            return owned(self.slots.ranks, self._assembler.assemble())
        self._tensor = self._assembler.assemble(tensor=self._tensor)
        return read(self._tensor)

    def assemble(self, arrays: Sequence[Array], recycled: Linear | None = None) -> Linear:
        """The form as an operator, in the storage of ``recycled`` if possible."""
        if self.rank < 2:
            column = Column(self.slots.ranks, self.vector(arrays))
            return Transposed(column) if self.transposed else column
        self.slots.load(arrays, self.uses)
        if isinstance(recycled, Sparse) and not self.interpolates:
            self._assembler.assemble(tensor=recycled.tensor)
            return recycled
        # Interpolation from a mixed space cannot take the default, bcs=None.
        options = {"mat_type": "aij", "bcs": ()} if self.interpolates else {}
        tensor = self._assembler.assemble(**options)
        return Sparse(tensor.petscmat, tensor)

    def operator(self, arrays: Sequence[Array], store: dict[Compiled, Linear]) -> Linear:
        """As ``assemble``; constant operators are shared, and others kept in ``store``."""
        if not self.constant:
            store[self] = self.assemble(arrays, store.get(self))
            return store[self]
        key = self.key(arrays)
        if key not in self._known:
            self._known[key] = ([arrays[k] for k in self.uses], self.assemble(arrays))
        return self._known[key][1]


def second_derivatives(
    slots: Slots, functional: Any, among: Sequence[int], **options: Any
) -> list[tuple[int, int, Compiled]]:
    """The nonzero blocks on and above the diagonal of a 0-form's Hessian."""
    blocks = []
    for i in among:
        first = slots.differentiate(functional, i, 0)
        for j in [] if vanishes(first) else slots.used_by(first):
            if j in among and j >= i:
                second = slots.differentiate(first, j, 0 if slots.is_scalar(i) else 1)
                if not vanishes(second):
                    blocks.append((i, j, Compiled(slots, second, slots.is_scalar(i), **options)))
    return blocks


def nodal_measure(space: Any) -> tuple[Any, Any]:
    """A factor and a measure whose integral sums a value over each cell's nodes."""
    mesh = space.mesh()
    if mesh.topological_dimension == 0:
        return 1.0, ufl.dx(mesh)
    element = space.finat_element
    element = getattr(element, "base_element", element)
    try:
        points = [
            next(iter(node.get_point_dict())) for node in element.fiat_equivalent.dual_basis()
        ]
    except (AttributeError, NotImplementedError, StopIteration):
        points = []
    if not (points and element.has_pointwise_dual_basis):
        raise Unreadable(
            f"a nonlinear expression is interpolated into {space.ufl_element().family()}"
        )
    rule = QuadratureRule(PointSet(np.array(points)), np.ones(len(points)), ref_el=element.cell)
    # UFL doubts that a rule's text identifies it. It does: it lists the points and weights.
    warnings.filterwarnings("ignore", ".*metadata value of type QuadratureRule", UserWarning)
    return 1 / abs(ufl.JacobianDeterminant(mesh)), ufl.dx(mesh, scheme=rule)


class Library:
    """Templates by what they compute, so that equal forms are compiled once."""

    def __init__(self) -> None:
        self._templates: dict[Any, Any] = {}

    def get(self, kind: type, form: Any, variables: Sequence[Variable], *extra: Any) -> Any:
        """The ``kind(form, variables, *extra)`` that serves ``form``.

        ``variables`` go with the form's coefficients, in their order.
        """
        shapes = tuple((variable.space, variable.active) for variable in variables)
        key = (kind, internals.signature(form), shapes, extra)
        if key not in self._templates:
            self._templates[key] = kind(form, variables, *extra)
        return self._templates[key]


def with_slots(form: Any, slots: Slots) -> Any:
    """``form`` with its coefficients replaced, in order, by the first slots."""
    return ufl.replace(form, dict(zip(extract_coefficients(form), slots.functions, strict=False)))
