"""Something that the tape computes, as it is at one moment of the script."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Real
from typing import Any, Self

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import AdjFloat, Control, Tape, get_working_tape
from pyadjoint.reduced_functional import AbstractReducedFunctional
from tsfc.ufl_utils import extract_firedrake_constants
from ufl.algorithms import extract_arguments, extract_coefficients

from ...evaluation.graph.variables import read, write
from ...upstream import internals
from ...upstream.types import Expr, Field, Holder, Space


class TapedQuantity(ABC):
    """What a constraint or a norm is of. Errors call that ``owner``."""

    between_nodes = False
    name: str | None = None

    def __init__(
        self, quantity: Any, owner: str, measure: ufl.Measure | None, space: Space
    ) -> None:
        self.owner, self.measure, self.space = owner, measure, space
        self._take(quantity)

    def _take(self, quantity: Any) -> None:
        self.quantity, self.tape = quantity, get_working_tape()
        #: The quantity in terms of whole Functions, unless it is a scalar or a functional.
        self.expression: Expr = None
        #: The block variable of each Function in it, or of the scalar.
        self.sources: dict[Any, Any] = {}
        #: The values of the Functions and Constants that it or the given data hold now.
        self.snapshot: dict[Any, Any] = {}
        if isinstance(quantity, Control):
            quantity = quantity.control
            self.sources[id(quantity) if isinstance(quantity, float) else quantity] = (
                self.quantity.block_variable
            )
        self._record(quantity)
        #: How many blocks the tape has now.
        self.position = len(self.tape.get_blocks())
        self._checkpoints = {key: source.checkpoint for key, source in self.sources.items()}

    @property
    @abstractmethod
    def given(self) -> list[Any]:
        """The data that go with the quantity: bounds, or a weight."""

    def _record(self, quantity: Any) -> None:
        if isinstance(quantity, AdjFloat):
            self.sources.setdefault(id(quantity), quantity.block_variable)
        elif isinstance(quantity, ufl.core.expr.Expr) and not isinstance(quantity, ufl.BaseForm):
            if extract_arguments(quantity) or quantity.ufl_free_indices:
                raise TypeError(
                    f"The quantity of a {self.owner} must not hold test functions, trial "
                    "functions or free indices."
                )
            parts = {c: _within_parent(c, self.tape) for c in extract_coefficients(quantity)}
            if (
                self.space is None
                and isinstance(quantity, fd.Function)
                and parts[quantity] is not quantity
            ):
                self.space = fd.FunctionSpace(
                    quantity.function_space().mesh(), quantity.ufl_element()
                )
            self.expression = ufl.replace(quantity, parts)
            for function in extract_coefficients(self.expression):
                self.sources.setdefault(function, function.block_variable)
        elif not isinstance(quantity, AbstractReducedFunctional):
            remedy = "Give a taped Function, an expression of them, or a taped scalar."
            if isinstance(quantity, ufl.BaseForm):
                remedy = "Pass assemble(form), evaluated while annotation is on."
            elif isinstance(quantity, Real):
                remedy = "This number was never taped: compute it after continue_annotation()."
            raise TypeError(f"A {self.owner} cannot take a {type(quantity).__name__}. {remedy}")
        for holder in (self.expression, *self.given):
            if isinstance(holder, ufl.core.expr.Expr):
                self.snapshot.update({c: read(c) for c in extract_coefficients(holder)})
                self.snapshot.update(
                    {c: c.values().copy() for c in extract_firedrake_constants(holder)}
                )

    def retaken(self, controls: Sequence[tuple[Holder, Holder]]) -> Self:
        """The same as if built now, on the working tape, where each control has a stand-in."""
        quantity = self.quantity.control if isinstance(self.quantity, Control) else self.quantity
        stand_in = next((new for old, new in controls if old is quantity), None)
        later = (v.output for b in self.tape.get_blocks()[self.position :] for v in b.get_outputs())
        outdated = stand_in is None and not set(map(id, self.sources)).isdisjoint(map(id, later))
        if stand_in is None and self.expression is None or outdated:
            raise ValueError(
                f"This {self.owner} is passed from outside the script, but its quantity belongs "
                "to one earlier run. Build it in the script, and return it after the objective."
            )
        if stand_in is None:
            fields = {old: new for old, new in controls if isinstance(old, fd.Function)}
            stand_in = ufl.replace(self.expression, fields)
        other = copy.copy(self)
        other._take(stand_in)
        return other

    def is_updated(self, key: Any) -> bool:
        """Whether ``Control.update`` has given a source another value since."""
        return self.sources[key].checkpoint is not self._checkpoints[key]

    def as_built(self, holder: Holder, changing: set[Any]) -> Any:
        """``holder`` with the terminals in ``changing`` at the values they had."""
        if not isinstance(holder, ufl.core.expr.Expr):
            return holder
        frozen = {
            terminal: fd.Constant(values.reshape(terminal.ufl_shape))
            if isinstance(terminal, fd.Constant)
            else write(fd.Function(terminal.function_space()), values)
            for terminal, values in self.snapshot.items()
            if terminal in changing
            and (holder is not self.expression or terminal not in self.sources)
        }
        return frozen.get(holder) or ufl.replace(holder, frozen) if frozen else holder


def _within_parent(function: Field, tape: Tape) -> Any:
    """A part of a mixed or vector Function as an expression in that Function.

    Such parts reach the tape only when a taped operation uses them, if at all. A mesh's
    coordinates are as the mesh is.
    """
    component, mesh = function.function_space().component, function.function_space().mesh()
    if len(function.dat) == 1 and internals.view_parent(function.dat) is mesh.coordinates.dat:
        x = ufl.SpatialCoordinate(mesh)
        return x if component is None else x[component]
    if component is not None:
        data = internals.view_parent(function.dat)
        for block in reversed(tape.get_blocks()):
            for variable in (*block.get_outputs(), *block.get_dependencies()):
                whole = variable.output
                for index, dat in enumerate(whole.dat if isinstance(whole, fd.Function) else ()):
                    if dat is data:
                        part = (
                            ufl.split(whole)[index]
                            if len(whole.dat) > 1
                            else _within_parent(whole, tape)
                        )
                        return part[tuple(map(int, np.unravel_index(component, part.ufl_shape)))]
    elif parent := internals.mixed_parent(function):
        whole, index = parent
        return ufl.split(whole)[index] if len(whole.function_space()) > 1 else whole
    return function
