"""A model as a sequence of nodes, with its forward, tangent and adjoint sweeps."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np

from firedrake_ipprox.core.problem.ranks import Array
from firedrake_ipprox.core.problem.storage import Storage

from .operators import Linear
from .sums import Change, Sum, as_array
from .variables import Variable

#: Tangents or adjoints by variable. One that is absent is zero.
Sweep = dict[Variable, Change]


class State(dict[Any, Any]):
    """The value of every variable at one control, and what nodes want to remember.

    Arrays in it are never changed, so the same array means the same value.
    """

    storage = Storage()

    def __missing__(self, variable: Variable) -> Array:
        if variable.constant is None:
            raise KeyError(variable)
        return variable.constant


def _kept(storage: Storage, value: Any) -> Any:
    return storage.keep(value) if isinstance(value, np.ndarray) else value


class StoredState(State):
    """A state, or its tangents, that hands each array that is set to ``storage``."""

    def __init__(self, storage: Storage, given: Any = ()) -> None:
        super().__init__(given)
        self.storage = storage

    def __setitem__(self, key: Any, value: Any) -> None:
        super().__setitem__(key, _kept(self.storage, value))


def accumulate(sweep: Sweep, variable: Variable, values: Change) -> None:
    sweep[variable] = sweep[variable] + values if variable in sweep else values


class Scripted(Protocol):
    """The script's own way to compute a node's outputs."""

    inputs: list[Variable]

    def prepare(self, state: State) -> None:
        """Add to ``state`` what only the script's solver needs, such as its initial guess."""

    def forward(self, state: State) -> None: ...

    def close(self) -> None:
        """Let go of the script's solvers, so that the next solve builds new ones."""


class Batched(Protocol):
    """Nodes with the same active inputs, which are quicker to run together."""

    @property
    def is_lean(self) -> bool:
        """Whether a back-solve costs little more than reading the factors."""

    def joined(self, nodes: list[Any]) -> Node:
        """One node that does the work of these, which are some of its own."""

    def dissolve(self) -> None:
        """Leave each node to itself from now on."""


class Node(ABC):
    """One step of a model. Derivatives refer to the state last given to ``linearise``."""

    inputs: list[Variable]
    outputs: list[Variable]
    #: Whether the node holds its operators from one sweep to the next.
    keeps = False
    #: Whether it joins many samples. Members may meet at it, so each sweep runs it once, in order.
    is_measure = False
    scripted: Scripted | None = None
    batch: Batched | None = None

    @abstractmethod
    def forward(self, state: State) -> None:
        """Add the outputs to ``state``, or raise :class:`EvaluationError`."""

    def sums(self, state: State) -> list[Sum]:
        """What ``forward`` is about to add over the ranks, so that nodes can do that together."""
        return []

    def rerun(self, state: State) -> None:
        """As ``forward``, but in the way of the script."""
        (self.scripted or self).forward(state)

    @property
    def reads(self) -> list[Variable]:
        """The inputs of ``forward`` and of ``rerun``."""
        return [*self.inputs, *(self.scripted.inputs if self.scripted else ())]

    @abstractmethod
    def linearise(self, state: State) -> None:
        """Get ready for sweeps at ``state``. It is called before each, so it must cache."""

    @abstractmethod
    def tangent(self, dots: Sweep) -> None:
        """Add the outputs' tangents."""

    @abstractmethod
    def adjoint(self, bars: Sweep, remember: bool) -> None:
        """Add to the inputs' adjoints; if ``remember``, these weight the second derivatives."""

    @abstractmethod
    def second(self, dots: Sweep, bars: Sweep) -> None:
        """Like ``adjoint``, plus the second derivatives along the latest ``dots``."""

    def is_felt(self, here: bool) -> bool:
        """Whether its tangent is needed, if ``here`` tells whether this member needs it."""
        return here

    def constant_slope(self, k: int) -> float | None:
        """The derivative of a float by the float ``inputs[k]``, if no control can change that."""
        return None

    def footprint(self) -> dict[Any, float]:
        """The bytes that ``keeps`` would take, under names that nodes share if they can."""
        return {}

    def release(self) -> None:  # noqa: B027
        """Let go of every array of the last state."""

    def close(self) -> None:  # noqa: B027
        """Free what is large."""


class Curve(NamedTuple):
    """The block ``factor * operator`` of a symmetric Hessian; its mirror image is implied."""

    row: Variable
    column: Variable
    operator: Linear
    factor: float = 1.0


class MatrixNode(Node):
    """A node with one output and assembled derivatives: ``A d(output) = sum G d(input)``.

    ``A`` is the identity unless a subclass inverts it.
    """

    def __init__(self, inputs: list[Variable], output: Variable) -> None:
        self.inputs, self.output, self.outputs = inputs, output, [output]
        self.state = State()
        self.multiplier: Change | None = None
        self._jacobians: list[tuple[Variable, Linear]] | None = None
        self._curves: list[Curve] | None = None

    @abstractmethod
    def assemble_jacobians(self) -> list[tuple[Variable, Linear]]:
        """Each active input with its ``G`` at ``self.state``."""

    def assemble_curves(self, multiplier: Array) -> list[Curve]:
        """The second derivatives of ``multiplier`` times the node's equation."""
        return []

    def pivot(self) -> Linear | None:
        """``A``, unless it is the identity."""
        return None

    def invert(self, rhs: Array, transpose: bool) -> Array:
        return rhs

    def through_pivot(self, rhs: Change, transpose: bool) -> Change:
        """``invert`` within a sweep."""
        return self.invert(as_array(rhs), transpose)

    @property
    def jacobians(self) -> list[tuple[Variable, Linear]]:
        if not self.keeps:
            return self.assemble_jacobians()
        if self._jacobians is None:
            self._jacobians = self.assemble_jacobians()
            self._put_away(operator for _, operator in self._jacobians)
        return self._jacobians

    @property
    def curves(self) -> list[Curve]:
        if self.multiplier is None:
            return []
        if not self.keeps:
            return self.assemble_curves(as_array(self.multiplier))
        if self._curves is None:
            self._curves = self.assemble_curves(as_array(self.multiplier))
            self._put_away(curve.operator for curve in self._curves)
        return self._curves

    def _put_away(self, operators: Iterable[Linear]) -> None:
        """Assembly may be asked for outside any sweep, so it cleans up after itself."""
        for operator in operators:
            operator.move_to(self.state.storage)
        self.state.storage.trim()

    def names(self, variables: list[Variable]) -> list[Any] | None:
        """What tells the values of ``variables``, and then the multiplier, from other nodes'."""
        names = [v if v.active else id(v.constant) for v in variables]
        return [*names, self] if self.keeps else None

    def release(self) -> None:
        self.state, self.multiplier, self._jacobians, self._curves = State(), None, None, None

    def linearise(self, state: State) -> None:
        if state is not self.state:
            self.state, self._jacobians, self._curves = state, None, None

    def gathered(self, dots: Sweep) -> Change | None:
        """``sum G d(input)``, unless no input has a tangent."""
        terms = [
            operator.push(dots[source]) for source, operator in self.jacobians if source in dots
        ]
        return sum(terms[1:], terms[0]) if terms else None

    def spread(self, bars: Sweep, multiplier: Change) -> None:
        """Add ``G^T multiplier`` to the adjoint of each input."""
        for source, operator in self.jacobians:
            accumulate(bars, source, operator.pull(multiplier))

    def bend(self, dots: Sweep, bars: Sweep) -> None:
        """Add the second derivatives along ``dots`` to the adjoints."""
        for row, column, operator, factor in self.curves:
            if column in dots:
                accumulate(bars, row, factor * operator.push(dots[column]))
            if row is not column and row in dots:
                accumulate(bars, column, factor * operator.pull(dots[row]))

    def tangent(self, dots: Sweep) -> None:
        if (rhs := self.gathered(dots)) is not None:
            dots[self.output] = self.through_pivot(rhs, False)

    def adjoint(self, bars: Sweep, remember: bool) -> None:
        multiplier = None
        if self.output in bars:
            multiplier = self.through_pivot(bars[self.output], True)
            self.spread(bars, multiplier)
        if remember:
            self.remember(multiplier)

    def remember(self, multiplier: Change | None) -> None:
        """Take it as the weight of the second derivatives."""
        self.multiplier, self._curves = _kept(self.state.storage, multiplier), None

    def second(self, dots: Sweep, bars: Sweep) -> None:
        self.bend(dots, bars)
        self.adjoint(bars, False)
