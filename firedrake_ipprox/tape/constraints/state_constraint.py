"""``StateConstraint``: bounds on something that the tape computes."""

from __future__ import annotations

from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import AdjFloat, Control, Tape, get_working_tape
from pyadjoint.optimization.constraints import Constraint
from pyadjoint.reduced_functional import AbstractReducedFunctional
from tsfc.ufl_utils import extract_firedrake_constants
from ufl.algorithms import extract_arguments, extract_coefficients

from ...core.constraints.barrier import check_bounds
from ...core.problem.ranks import Ranks
from ..graph.variables import read, write
from ..upstream import internals
from ..upstream.types import Expr, Field, Holder, Space


class StateConstraint(Constraint):
    r"""The constraint ``lower <= quantity <= upper``, kept strictly by every iterate.

    Equal bounds state an equality, which holds to the tolerance at the end.

    Like a ``Control``, it refers to the value that ``quantity`` has on the tape at
    this moment: build it after the solve, and in a time loop once for each step.
    It adds nothing to the tape, so annotation may be on or off.

    Parameters
    ----------
    quantity
        A taped ``Function`` or a component of one, a UFL expression of taped
        Functions, a taped scalar, or a ``ReducedFunctional`` of either kind.
        Each component of a vector is bounded.
    lower, upper
        Numbers, Constants, Functions or expressions, read when a solve starts.
        If a time loop changes one between the constraints that share it, each of
        them keeps the value that it was built with.
    measure
        The part of the domain where the bounds hold, such as ``dx(1)`` or ``ds``.
    space
        The space at whose nodes they hold. The default is the Function's own, or
        for an expression the Lagrange space of its arguments' degree. A space on a
        ``VertexOnlyMesh`` gives bounds at points.
    between_nodes
        Bound the Bernstein coefficients in place of the nodal values, so that a
        polynomial of degree 2 or more obeys the bounds everywhere.
    name
        What errors call this constraint.
    """

    def __init__(
        self,
        quantity: Any,
        lower: Any = None,
        upper: Any = None,
        *,
        measure: ufl.Measure | None = None,
        space: Space = None,
        between_nodes: bool = False,
        name: str | None = None,
    ) -> None:
        if lower is None and upper is None:
            raise ValueError("StateConstraint needs a bound: give lower=, upper= or both.")
        if all(isinstance(bound, Real | None) for bound in (lower, upper)):
            low = np.asarray(-np.inf if lower is None else lower)
            high = np.asarray(np.inf if upper is None else upper)
            check_bounds(Ranks(), low, high, name or "the StateConstraint")
        self.quantity, self.lower, self.upper = quantity, lower, upper
        self.measure, self.space, self.between_nodes, self.name = (
            measure,
            space,
            between_nodes,
            name,
        )
        self.tape = get_working_tape()
        #: The quantity in terms of whole Functions, unless it is a scalar or a functional.
        self.expression: Expr = None
        #: The block variable of each Function in it, or of the scalar.
        self.sources: dict[Any, Any] = {}
        #: The values of the Functions and Constants that it or the bounds hold now.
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

    def _record(self, quantity: Any) -> None:
        if isinstance(quantity, AdjFloat):
            self.sources.setdefault(id(quantity), quantity.block_variable)
        elif isinstance(quantity, ufl.core.expr.Expr) and not isinstance(quantity, ufl.BaseForm):
            if extract_arguments(quantity) or quantity.ufl_free_indices:
                raise TypeError(
                    "The quantity of a StateConstraint must not hold test functions, trial "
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
            raise TypeError(f"A StateConstraint cannot bound a {type(quantity).__name__}. {remedy}")
        for holder in (self.expression, self.lower, self.upper):
            if isinstance(holder, ufl.core.expr.Expr):
                self.snapshot.update({c: read(c) for c in extract_coefficients(holder)})
                self.snapshot.update(
                    {c: c.values().copy() for c in extract_firedrake_constants(holder)}
                )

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

    Such parts reach the tape only when a taped operation uses them, if at all.
    """
    component = function.function_space().component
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
