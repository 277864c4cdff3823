"""What the core needs to know about a smooth objective F and quantities c."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple

from .block_diagonal import BlockDiagonal
from .ranks import Array, Operator, T
from .storage import Storage


class EvaluationError(ArithmeticError):
    """The model has no value here. Raised on all ranks together."""


class StartError(RuntimeError):
    """The model cannot be solved, or differentiated, at the starting point."""


def start_error(error: EvaluationError) -> StartError:
    return StartError(
        f"The model fails at the starting point (projected onto the bounds): {error}. Start "
        "from a control at which the state solve converges and the functional is finite."
    )


@dataclass(frozen=True)
class Values:
    """F and c at ``x``, and whatever the problem needs to return there."""

    x: Array
    f: float
    c: Array
    memento: Any = None


class Sides(NamedTuple, Generic[T]):
    """One thing for the control ``x``, and one for the quantities ``c``."""

    x: T
    c: T


#: The curvature that barriers and penalties add to the Lagrangian's.
Sigma = Sides[BlockDiagonal]


class KKTSolver(ABC):
    """Solves with ``L'' + c'^T sigma.c c' + sigma.x`` on the ``free`` entries.

    It works on the system in control, states and adjoints, and is of one of the kinds below.
    """

    #: What the log calls it.
    name: str
    #: Whether it takes short cuts, which it gives up if they do not work.
    economical = False
    #: Whether it has broken down, and is not to be offered again.
    failed = False
    #: The memory that it is expected to take, on all ranks together.
    bytes = 0.0

    @abstractmethod
    def work(self) -> float:
        """What a step with it is expected to cost, in a unit of the problem's."""

    @abstractmethod
    def prepare(self, sigma: Sigma, floor: Array, free: Array) -> bool:
        """Get ready for solves at the point of the last gradient; false if that fails.

        ``floor`` estimates the diagonal of ``L''``.
        """

    def close(self) -> None:  # noqa: B027
        """Free what is large."""


class KKTFactorisation(KKTSolver):
    """One whose solves are cheap and nearly exact, and precondition conjugate gradients."""

    @abstractmethod
    def inverse(self, dual: Array) -> Array:
        """The primal solution."""


#: For a solution ``(dx, dc)``, its dual residual and the error of ``dc``: the factor by which
#: those errors must still fall.
Excess = Callable[[Sides[Array], Sides[Array]], float]


class KKTIteration(KKTSolver):
    """One that iterates on the whole system, and needs no accurate tangent or adjoint."""

    #: How many it has taken.
    iterations = 0

    @abstractmethod
    def solve(self, rhs: Sides[Array], tolerance: float, excess: Excess | None) -> Sides[Array]:
        """``dx`` and ``c' dx`` for the dual vector ``rhs.x + c'^T rhs.c``.

        They are checked by ``excess``, which has the residual's ``tolerance`` in it. Without
        that they are an estimate, with half the digits.
        """


class Problem(ABC):
    """Values and derivatives of ``x -> (F, c)``.

    A problem keeps the matrices of one point only: that of its last ``gradient``. Solvers take
    derivatives from a ``Linearisation``, which sees to that. A derivative that does not exist
    may raise anything.
    """

    #: Whether ``tangent`` and ``hessian`` need no check before they are relied on.
    trusted: bool = False
    #: Whether F has no meaning at infeasible points, where it is then reported as zero.
    confined: bool = False
    #: Whether its equations are solved to a loose tolerance.
    loose: bool = False
    #: Marks the ``Linearisation`` whose matrices it has.
    ticket: object = None
    #: Gives solvers their long arrays.
    storage = Storage()
    #: How many samples of a mean in F it has, of which a ``subsample`` may leave some out.
    samples = 0

    @abstractmethod
    def evaluate(self, x: Array) -> Values:
        """Solve the model, or raise :class:`EvaluationError`."""

    @abstractmethod
    def gradient(self, at: Values, weight: float, multiplier: Array) -> Array:
        """The dual derivative of the Lagrangian ``L = weight * F + multiplier . c``."""

    @abstractmethod
    def pullback(self, multiplier: Array) -> Array:
        """The dual derivative of ``multiplier . c``."""

    @abstractmethod
    def tangent(self, dx: Array) -> Array:
        """The change ``c' dx``."""

    @abstractmethod
    def hessian(self, dx: Array, sigma: BlockDiagonal) -> tuple[Array, Array]:
        """The dual vector ``(L'' + c'^T sigma c') dx``, and ``c' dx``."""

    def loosely(self, accuracy: float) -> AbstractContextManager[None]:
        """A context in which tangent and adjoint solves may leave this part of their residuals."""
        return nullcontext()

    def preconditioner(self, sigma: Sigma, floor: Array | None, free: Array) -> Operator | None:
        """A cheap and rough stand-in for a :class:`KKTSolver`.

        ``floor`` estimates the diagonal of ``L''`` where the problem cannot. Without it,
        ``L''`` is left out.
        """
        return None

    def kkt_solver(self) -> tuple[KKTSolver, float] | None:
        """The best one on offer, and the cost of a step with it in Hessian actions."""
        return None

    def prepare(self, solver: KKTSolver, sigma: Sigma, floor: Array, free: Array) -> bool:
        """See :meth:`KKTSolver.prepare`."""
        return solver.prepare(sigma, floor, free)

    def solve(
        self, solver: KKTIteration, rhs: Sides[Array], tolerance: float, excess: Excess | None
    ) -> Sides[Array]:
        """See :meth:`KKTIteration.solve`."""
        return solver.solve(rhs, tolerance, excess)

    def subsample(self, share: float) -> Problem:
        """The problem with a ``share`` of the samples, which may take a larger one's values."""
        raise NotImplementedError

    def parts(self, share: float) -> list[Problem]:
        """A few smaller ones, which have that one's samples between them."""
        raise NotImplementedError

    def release(self) -> None:  # noqa: B027
        """Free its preconditioners."""

    def obstacle(self) -> str:
        """A note on why no KKT solver is on offer; empty if one is, or there is nothing to say."""
        return ""

    def kinks(self) -> str:
        """What is known to be nonsmooth in F or c, with the remedy; empty if nothing is."""
        return ""
