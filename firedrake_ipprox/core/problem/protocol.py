"""What the core needs to know about a smooth objective F and quantities c."""

from abc import ABC, abstractmethod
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
    """Solves with ``L'' + c'^T sigma.c c' + sigma.x`` on the ``free`` entries, nearly exactly."""

    #: What the log calls it.
    name: str
    #: Whether it is a factorisation, so that further solves are cheap.
    factorises = False
    #: Whether it takes short cuts, which it gives up if they do not work.
    economical = False
    #: Whether it has broken down, and is not to be offered again.
    failed = False
    #: Those of its last solve.
    iterations = 0

    @abstractmethod
    def work(self) -> float:
        """What a step with it is expected to cost, in a unit of the problem's."""

    @abstractmethod
    def prepare(self, sigma: Sigma, free: Array) -> bool:
        """Get ready for solves at the point of the last gradient; false if that fails."""

    @abstractmethod
    def solve(self, dual: Array, reduction: float) -> Array:
        """The primal solution, with a residual of about ``reduction`` times ``dual`` or less."""

    def observe(self, reduction: float) -> None:  # noqa: B027
        """Learn by what factor the last solve reduced the residual."""

    def close(self) -> None:  # noqa: B027
        """Free what is large."""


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

    def preconditioner(self, sigma: Sigma, floor: Array | None, free: Array) -> Operator | None:
        """A cheap and rough stand-in for a :class:`KKTSolver`.

        ``floor`` estimates the diagonal of ``L''`` where the problem cannot. Without it,
        ``L''`` is left out.
        """
        return None

    def kkt_solver(self) -> tuple[KKTSolver, float] | None:
        """The best one on offer, and the cost of a step with it in Hessian actions."""
        return None

    def prepare(self, solver: KKTSolver, sigma: Sigma, free: Array) -> bool:
        """See :meth:`KKTSolver.prepare`."""
        return solver.prepare(sigma, free)

    def obstacle(self) -> str:
        """A note on why no KKT solver is on offer; empty if one is, or there is nothing to say."""
        return ""

    def kinks(self) -> str:
        """What is known to be nonsmooth in F or c, with the remedy; empty if nothing is."""
        return ""
