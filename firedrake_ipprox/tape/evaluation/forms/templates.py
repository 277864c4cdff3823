"""UFL forms and expressions, differentiated and compiled once for all their uses.

A template has private *slots* in place of its Functions and Constants. The steps of
a time loop share one, and load their own values into it before they assemble.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cached_property
from itertools import chain
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from tsfc.ufl_utils import extract_firedrake_constants
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from firedrake_ipprox.core.problem.ranks import Array, Ranks

from ...upstream import internals
from ...upstream.types import Expr, Holder, Space, Symbolic
from ..graph.operators import Column, Factor, Linear, Sparse, Transposed
from ..graph.variables import Variable, agreed, is_real, read, shared, write
from .affine import Affine
from .quadrature_rules import breaks_polynomials
from .real_blocks import RealBlocks, has_real_argument
from .shape_derivatives import shape_derivative

#: A template that so many nodes share is in a loop, beside which its matrices are small.
_LOOP = 8


class Unreadable(Exception):
    """The assembled model cannot express something; the text says what."""


#: The factor on a term of a sum of forms.
Weight = float | Expr


def summands(form: Symbolic) -> list[tuple[Weight, ufl.BaseForm]]:
    """The terms of a sum of forms, with their weights. Zero has none."""
    if not isinstance(form, ufl.FormSum):
        return [(1.0, form)] if isinstance(form, ufl.BaseForm) and not vanishes(form) else []
    weights = (w if terminals(ufl.as_ufl(w)) else float(w) for w in form.weights())
    return [
        (w, term) for w, term in zip(weights, form.components(), strict=True) if not vanishes(term)
    ]


def terminals(*forms: Symbolic) -> list[Holder]:
    """The Functions and then the Constants of some forms or expressions, each once."""
    parts = []
    for form in forms:
        terms = summands(form) if isinstance(form, ufl.FormSum) else [(1.0, form)]
        parts += [part for term in terms for part in term if not isinstance(part, float)]
    return list(dict.fromkeys(chain(*map(functions_in, parts), *map(_constants_in, parts))))


def functions_in(part: Symbolic) -> Sequence[Holder]:
    """A Form remembers its terminals, which each step of a loop asks for again."""
    return part.coefficients() if isinstance(part, ufl.Form) else extract_coefficients(part)


def _constants_in(part: Symbolic) -> Iterable[Holder]:
    if isinstance(part, ufl.Form):
        return filter(is_constant, part.terminal_numbering())
    return extract_firedrake_constants(part)


@contextmanager
def holding(values: Sequence[tuple[Holder, Array]]) -> Iterator[None]:
    """A context in which Functions and Constants of the user's have other values."""
    before = [
        holder.values().copy() if is_constant(holder) else read(holder) for holder, _ in values
    ]
    try:
        for holder, array in values:
            put(holder, array)
        yield
    finally:
        for (holder, _), array in zip(values, before, strict=True):
            put(holder, array)


def is_constant(holder: Holder) -> bool:
    return isinstance(holder, fd.Constant)


def put(holder: Holder, values: Array) -> None:
    """Set a Function or Constant, off the tape."""
    if is_constant(holder):
        holder.dat.data[...] = values.reshape(holder.dat.data.shape)
    else:
        write(holder, values)


def _slot(variable: Variable) -> Any:
    if variable.mesh is not None:
        return variable.mesh
    if variable.shape is not None:
        return fd.Constant(np.zeros(variable.shape))
    parts = list(variable.space)
    if variable.active and any(is_real(part) and part.value_shape for part in parts):
        raise Unreadable("a Real space is vector-valued")
    if any(part.boundary_set for part in parts):
        raise Unreadable("a function space is restricted")
    return fd.Function(variable.space)


class Slots:
    """Private Functions and Constants that stand for those of a template.

    A mesh that moves has a slot too. It is the user's own, moved only while it is used.
    """

    def __init__(self, ranks: Ranks, variables: Sequence[Variable]) -> None:
        self.ranks, self.variables = ranks, variables
        self.holders = [_slot(variable) for variable in variables]
        self.active = [k for k, variable in enumerate(variables) if variable.active]
        self._meshes = [k for k, variable in enumerate(variables) if variable.mesh is not None]
        self._loaded: list[Array | None] = [None] * len(variables)
        #: How many nodes share the template.
        self.users = 0

    @property
    def is_in_loop(self) -> bool:
        return self.users >= _LOOP

    def substitute(self, form: Symbolic, given: Sequence[Any]) -> Any:
        """``form`` with the first slots in place of the terminals ``given``."""
        pairs = zip(given, self.holders, strict=False)
        return ufl.replace(form, {a: b for a, b in pairs if a is not None and a is not b})

    def load(self, arrays: Sequence[Array], which: Sequence[int]) -> AbstractContextManager[None]:
        """Fill the slots numbered in ``which``; meshes are in place within the context."""
        for k in which:
            if arrays[k] is not self._loaded[k] and k not in self._meshes:
                put(self.holders[k], arrays[k])
                self._loaded[k] = arrays[k]
        if not self._meshes:
            return nullcontext()
        return holding([(self.holders[k].coordinates, arrays[k]) for k in self._meshes])

    def used_by(self, *forms: Symbolic) -> list[int]:
        present = set(terminals(*forms))
        return [k for k, held in enumerate(self.holders) if k in self._meshes or held in present]

    def is_polynomial(self, form: ufl.Form) -> bool:
        """Whether ``form`` is one in the active slots."""
        active = {self.holders[k] for k in self.active}
        return active.isdisjoint(self.holders[k] for k in self._meshes) and all(
            active.isdisjoint(extract_coefficients(operand))
            for integral in form.integrals()
            for term in unique_pre_traversal(integral.integrand())
            for operand in breaks_polynomials(term)
        )

    def differentiate(self, form: Symbolic, k: int, number: int) -> Any:
        """The derivative by slot ``k``: along argument ``number``, or along 1 if it is Real."""
        slot, scalar = self.holders[k], self.variables[k].scalar
        if k in self._meshes:
            return shape_derivative(form, slot, number)
        along = ufl.as_ufl(1.0) if scalar else fd.Argument(slot.function_space(), number)
        return expand_derivatives(ufl.derivative(form, slot, along))


def vanishes(form: Symbolic) -> bool:
    return isinstance(form, ufl.ZeroBaseForm | ufl.classes.Zero) or (
        isinstance(form, ufl.Form) and form.empty()
    )


class Compiled:
    """A form or an interpolation in ``slots``, ready to assemble again and again."""

    def __init__(
        self, slots: Slots, form: Symbolic, transposed: bool = False, **options: Any
    ) -> None:
        self.slots, self.form, self.transposed, self.options = slots, form, transposed, options
        self.interpolates = isinstance(form, ufl.Interpolate)
        self.uses = slots.used_by(form.ufl_operands[0] if self.interpolates else form)
        self.constant = set(slots.active).isdisjoint(self.uses)
        self.rank = len(form.arguments()) - options.get("diagonal", False)
        self._kept: dict[Any, tuple[list[Array], Linear]] = {}
        self._tensor, self._matrices = None, 0

    @cached_property
    def _assembler(self) -> Any:
        if self.rank == 2 and not self.interpolates and has_real_argument(self.form):
            return RealBlocks(self.slots.ranks, self.form, **self.options)
        options = {"mat_type": "aij", **self.options} if self.rank == 2 else self.options
        return internals.assembler(self.form, **options)

    @cached_property
    def _result(self) -> Variable:
        """What the values of a 1-form or an interpolant are like."""
        return Variable(self.slots.ranks, self.form.arguments()[0].function_space())

    @cached_property
    def _affine(self) -> Affine | None:
        slots, form = self.slots, self.form
        plain = self.rank == 1 and isinstance(form, ufl.Form) and not self.options
        if not plain or self.constant or has_real_argument(form) or not slots.is_polynomial(form):
            return None
        forms = {k: slots.differentiate(form, k, 1) for k in self.uses if k in slots.active}
        derivatives = {k: Compiled(slots, d) for k, d in forms.items() if not vanishes(d)}
        if not all(each.constant for each in derivatives.values()):
            return None
        return Affine(
            self._result,
            self._assembled,
            {k: each.assemble for k, each in derivatives.items()},
            data=[k for k in self.uses if k not in slots.active],
            coefficients=sorted({k for each in derivatives.values() for k in each.uses}),
        )

    def place(self, names: Sequence[Any] | None) -> Any:
        """Equal for nodes at which the result is equal. Those that keep nothing share one."""
        return (self,) if names is None else (self, *(names[k] for k in self.uses))

    def agrees(self, these: Sequence[Array], those: Sequence[Array]) -> bool:
        """Whether two sets of slot values give the same result."""
        return all(these[k] is those[k] for k in self.uses)

    def vector(self, arrays: Sequence[Array]) -> Array:
        """The owned entries of a 0-form or 1-form, or of an interpolant."""
        affine = self._affine if self.slots.is_in_loop else None
        return affine.vector(arrays) if affine else self._assembled(arrays)

    def _assembled(self, arrays: Sequence[Array]) -> Array:
        with self.slots.load(arrays, self.uses):
            if self.rank == 0:
                return agreed(self.slots.ranks, self._assembler.assemble())
            self._tensor = self._assembler.assemble(tensor=self._tensor)
        return read(self._tensor)

    def assemble(self, arrays: Sequence[Array], recycled: Linear | None = None) -> Linear:
        """The form as an operator, in the storage of ``recycled`` if possible."""
        if self.rank == 0:
            return Factor(self.slots.ranks, shared(self.slots.ranks, self.vector(arrays)))
        if self.rank == 1:
            column = Column(self.slots.ranks, self.vector(arrays), self._result)
            return Transposed(column) if self.transposed else column
        with self.slots.load(arrays, self.uses):
            if not self.interpolates:
                return self._matrix(recycled if isinstance(recycled, Sparse) else None)
            # Interpolation from a mixed space cannot take the default, bcs=None.
            tensor = self._assembler.assemble(mat_type="aij", bcs=())
        return Sparse(tensor.petscmat, tensor)

    def _matrix(self, recycled: Sparse | None) -> Sparse:
        """A loop's later matrices are copies, as a pattern is quicker to copy than to build."""
        if isinstance(self._assembler, RealBlocks):
            fresh = self._assembler.assemble()
            if recycled:
                fresh.mat.copy(recycled.mat, fresh.mat.Structure.SAME)
            return recycled or fresh
        self._matrices += recycled is None
        is_copy = recycled.tensor is None if recycled else self._matrices > _LOOP
        if not is_copy:
            tensor = self._assembler.assemble(tensor=recycled and recycled.tensor)
            return recycled or Sparse(tensor.petscmat, tensor)
        self._tensor = self._assembler.assemble(tensor=self._tensor)
        mat = self._tensor.petscmat
        if recycled:
            mat.copy(recycled.mat, mat.Structure.SAME)
        return recycled or Sparse(mat.copy())

    def operator(self, arrays: Sequence[Array], names: Sequence[Any] | None) -> Linear:
        """As ``assemble``, but valid only until the same place is asked for other values."""
        place = self.place(names)
        kept = self._kept.get(place)
        if kept is None or not self.agrees(kept[0], arrays):
            self._kept.pop(place, None)
            kept = self._kept[place] = list(arrays), self.assemble(arrays, kept and kept[1])
        return kept[1]


def second_derivatives(
    slots: Slots, functional: ufl.Form, among: Sequence[int]
) -> list[HessianBlock]:
    """The nonzero blocks on and above the diagonal of a 0-form's Hessian."""
    blocks = []
    for i in among:
        first, scalar = slots.differentiate(functional, i, 0), slots.variables[i].scalar
        for j in [] if vanishes(first) else slots.used_by(first):
            if j in among and j >= i:
                second = slots.differentiate(first, j, 0 if scalar else 1)
                if not vanishes(second):
                    blocks.append((i, j, Compiled(slots, second, scalar)))
    return blocks


#: A second derivative, with the numbers of its two slots.
HessianBlock = tuple[int, int, Compiled]


def nodal_measure(space: Space) -> tuple[Any, Any]:
    """A factor and a measure whose integral sums a value over each cell's nodes."""
    mesh = space.mesh()
    if mesh.topological_dimension == 0:
        return 1.0, ufl.dx(mesh)
    element = space.finat_element
    element = getattr(element, "base_element", element)
    try:
        points = element.dual_basis[1].points
    except (AttributeError, NotImplementedError):
        points = []
    if not (len(points) and element.has_pointwise_dual_basis):
        raise Unreadable(
            f"a nonlinear expression is interpolated into {space.ufl_element().family()}"
        )
    rule = QuadratureRule(PointSet(np.array(points)), np.ones(len(points)), ref_el=element.cell)
    # UFL doubts that a rule's text identifies it. It does: it lists the points and weights.
    warnings.filterwarnings("ignore", ".*metadata value of type QuadratureRule", UserWarning)
    return 1 / abs(ufl.JacobianDeterminant(mesh)), ufl.dx(mesh, scheme=rule)


class Library:
    """Templates by what they compute, so that equal forms are compiled once."""

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks
        self._templates: dict[Any, Any] = {}
        self._constants: dict[Holder, Variable] = {}
        #: The first equation with each matrix.
        self.lenders: dict[Any, Any] = {}
        #: The meshes that the controls move, where they are for a form that is not on the tape.
        self.resting: dict[fd.MeshGeometry, Variable] = {}

    def get(
        self, kind: type, form: Symbolic, inputs: Mapping[Holder, Variable], *extra: Any
    ) -> Any:
        """The ``kind(form, inputs, ranks, *extra)`` that serves ``form``, or a tuple of forms.

        ``inputs`` has the variable of each terminal, in the order of the slots.
        """
        forms = form if isinstance(form, tuple) else (form,)
        numbers = {terminal: k for k, terminal in enumerate(inputs)}
        texts = [(internals.signature(f), *(numbers[t] for t in terminals(f))) for f in forms]
        shapes = [(v.space, v.shape, v.mesh, v.active) for v in inputs.values()]
        key = (kind, *texts, *shapes, *extra)
        if key not in self._templates:
            self._templates[key] = kind(form, inputs, self.ranks, *extra)
        template = self._templates[key]
        template.slots.users += 1
        return template

    def inputs(self, form: Symbolic, known: Mapping[Holder, Variable]) -> dict[Holder, Variable]:
        """The terminals of a form that is not on the tape: ``known``, or as they are now."""
        for terminal in terminals(form):
            if terminal not in known and terminal not in self._constants:
                self._constants[terminal] = Variable.like(self.ranks, terminal, constant=True)
        inputs = {t: known.get(t) or self._constants[t] for t in terminals(form)}
        meshes = {mesh: v for mesh, v in known.items() if isinstance(mesh, fd.MeshGeometry)}
        return inputs | self.resting | meshes

    def refresh(self) -> None:
        """Read those Constants again."""
        for holder, variable in self._constants.items():
            if is_constant(holder) and np.any(variable.constant != holder.values()):
                variable.constant = variable.flatten(holder)
