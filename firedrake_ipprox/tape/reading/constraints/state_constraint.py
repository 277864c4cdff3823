"""``StateConstraint``: bounds on something that the tape computes."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import ufl
from pyadjoint.optimization.constraints import Constraint

from firedrake_ipprox.core.problem.barrier import check_bounds
from firedrake_ipprox.core.problem.ranks import Ranks

from ...upstream.types import Space
from .taped_quantity import TapedQuantity


class StateConstraint(TapedQuantity, Constraint):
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
        self.lower, self.upper, self.between_nodes, self.name = lower, upper, between_nodes, name
        super().__init__(quantity, "StateConstraint", measure, space)

    @property
    def given(self) -> list[Any]:
        return [self.lower, self.upper]
