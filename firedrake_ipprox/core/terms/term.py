r"""The one interface behind which inequalities, bounds, norms and equalities sit.

A *term* is a part :math:`T_\nu(v)` of the barrier subproblem, whose argument :math:`v` is the
control or the quantities. It has a *multiplier* :math:`\lambda`, which stands for
:math:`T_\nu'(v)` in the Lagrangian, and may have slacks :math:`s` and duals :math:`z` whose
*complementarity* :math:`s \cdot z` is :math:`\nu` on the central path. Newton's method on the
term's own equations eliminates those, and leaves

.. math:: \lambda^+ = \mathrm{intercept}(\mathrm{target}) + \Sigma\,dv.

A *target* is the right-hand side of the equations for the complementarity. A corrector adds to it.

A term may leave the reductions in ``merit``, ``slope``, ``complementarity`` and ``longest`` to
``Terms``, which then needs one for all terms. See ``split_among``.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..problem.block_diagonal import BlockDiagonal
from ..problem.ranks import Array, Ranks

#: The slacks, duals or target of a term that has none.
NONE = np.empty(0)


class Step(NamedTuple):
    """The changes of a term's argument, of its slacks and of its duals."""

    dv: Array
    ds: Array = NONE
    dz: Array = NONE


class Lengths(NamedTuple):
    """Step lengths for the control and the slacks, and for the duals."""

    primal: float = 1.0
    dual: float = 1.0


FULL = Lengths()


class Taken(NamedTuple):
    """A step that has led a term's argument to ``v``.

    The slacks have made the ``move``, and the duals are to go ``lengths.dual`` along the
    ``direction``. ``fraction`` is the part of its first trial that the line search took.
    """

    v: Array
    move: Step
    direction: Step
    lengths: Lengths
    fraction: float


class Term(ABC):
    """A term at the point ``v``. The defaults are those of one without slacks."""

    #: Whether ``v`` is the control, and not the quantities.
    on_control = False
    #: The complementarity on the central path, over ``nu``.
    mass = 0.0
    #: The ranks whose parts add up to the merit, the slope and the complementarity, and whose
    #: least lengths are the longest. By default each rank gives the whole.
    split_among = Ranks()
    v: Array

    def inside(self, v: Array, part: float) -> Array:
        """``v``, with ``part`` of the room that a start needs from the domain's boundary."""
        return v

    def start(self, v: Array, nu: float) -> None:
        """Begin at ``v``, on the central path at ``nu``."""
        self.v = v

    @abstractmethod
    def multiplier(self) -> Array:
        """Dual to ``v``."""

    @abstractmethod
    def sigma(self) -> BlockDiagonal:
        """How the multiplier changes with ``v``."""

    def intercept(self, target: Array) -> Array:
        """The multiplier after a full step for ``target`` that leaves ``v`` as it is."""
        return self.multiplier()

    def step(self, target: Array, dv: Array) -> Step:
        """The Newton step for ``target`` that goes with ``dv``."""
        return Step(dv)

    @abstractmethod
    def merit(self, v: Array, move: Step, nu: float) -> float:
        """The term's value at ``v``, reached by ``move``; infinite where a step may not go."""

    @abstractmethod
    def slope(self, step: Step, nu: float) -> float:
        """The derivative of ``merit`` along ``step``."""

    def advance(self, taken: Taken, nu: float) -> None:
        """Move to the next iterate."""
        self.v = taken.v

    def infeasibility(self, v: Array) -> float:
        """How far ``v`` is from being feasible, in the objective's unit."""
        return 0.0

    def own_nu(self, nu: float) -> float:
        """The paper's barrier parameter at ``nu``, if the term has the state constraints."""
        return 0.0

    # What follows matters only to terms with slacks.

    def target(self, nu: float) -> Array:
        """That of the central path at ``nu``."""
        return NONE

    def second_order(self, step: Step) -> Array:
        """What Newton's method leaves out of the target: the product of ``ds`` and ``dz``."""
        return 0 * self.target(0.0)

    def longest(self, step: Step, fraction: float) -> Lengths:
        """The lengths up to 1 that go at most ``fraction`` of the way to the cone's boundary."""
        return FULL

    def resist(self, step: Step) -> None:  # noqa: B027
        """Raise the duals where ``step`` uses up much of the slack, so that the next does not."""

    def complementarity(self, step: Step | None = None, lengths: Lengths = FULL) -> float:
        """The present one, or that after ``step``."""
        return 0.0


class Orthant(Term):
    """A term whose ``slack`` and ``dual`` must be positive in each entry."""

    slack: Array
    dual: Array

    def _pair(self, a: Array, b: Array) -> float:
        """The sum of ``a * b``, as it counts in the complementarity."""
        return float(a @ b)

    def second_order(self, step: Step) -> Array:
        return step.ds * step.dz

    def longest(self, step: Step, fraction: float) -> Lengths:
        usages = -step.ds / self.slack, -step.dz / self.dual
        return Lengths(*(ratio_test(usage, fraction) for usage in usages))

    def complementarity(self, step: Step | None = None, lengths: Lengths = FULL) -> float:
        ds, dz = (lengths.primal * step.ds, lengths.dual * step.dz) if step else (0.0, 0.0)
        return self._pair(self.slack + ds, self.dual + dz)


def ratio_test(usage: Array, fraction: float) -> float:
    """The length up to 1 that uses at most ``fraction`` of all room, if 1 uses ``usage``."""
    return fraction / float(usage.max(initial=fraction))
