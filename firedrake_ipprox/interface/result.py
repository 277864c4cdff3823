"""What a solve returns, and the errors that carry it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyadjoint.optimization.optimization import SciPyConvergenceError

from firedrake_ipprox.core.outer.run import Record, Run
from firedrake_ipprox.core.problem.ranks import Array
from firedrake_ipprox.core.problem.scaling import Tolerance
from firedrake_ipprox.tape.reading.script.errors import ReplayError
from firedrake_ipprox.tape.reading.script.shapes import Coordinates


@dataclass(frozen=True, eq=False)
class Result:
    r"""A control with its optimality certificate. A callback gets one for each iterate.

    Attributes
    ----------
    control
        New Functions or floats (primal), as a list if there are several.
    objective
        The functional plus the regularizer; for ``maximize``, minus it.
    success
        Whether the control is strictly feasible and meets ``tolerance``, and the script agrees.
    status, message
        Why the run ended, and the same in a sentence. The successes are ``"converged"``, and
        ``"acceptable"`` for a stall just short of the default tolerance. ``"mismatch"`` says
        that the script fails at the result, or gives something else there. The others are
        ``"maxiter"``, ``"stalled"``, ``"unbounded"``, ``"infeasible"``, ``"stopped"`` and
        ``"interrupted"``, and ``"running"`` in a callback.
    checked
        ``"script"`` if the user's function was run again at the result, and else ``"tape"``.
    stationarity
        The distance of zero from the Lagrangian's subdifferential, in ``metric``.
    complementarity
        The pairing of the multipliers with the constraints' slacks, plus the gap of ``duals``.
    infeasibility
        The largest residual of an equality, or zero.
    tolerance
        The bounds on those three, under their names.
    multipliers
        For each constraint a ``Cofunction`` (dual: it is a measure) or a float,
        positive at an upper bound and negative at a lower one.
    multiplier_densities
        The multipliers over their nodal weights, as Functions (primal).
    states
        For each constraint, its quantity at ``control``.
    duals
        For each ``TotalVariation``, and each norm with ``of=``, a Function (primal) or a
        float :math:`p` with :math:`|p| \le 1`, which is :math:`q / |q|` where the norm's
        argument :math:`q` does not vanish. With a gradient and jumps, it is a pair.
    shapes
        For each mesh that the control moves, a pair of Functions: its coordinates before that
        (``first``), and at ``control`` (``last``).
    outer_iterations, inner_iterations
        The number of barrier subproblems, and of steps in all of them.
    evaluations
        Counts of ``"state"``, ``"adjoint"``, ``"tangent"`` and ``"hessian"`` sweeps,
        ``"linear"`` iterations in Newton systems, KKT ``"factorisations"``, and trial
        points where the model ``"failed"``. After steps on a part of a :func:`sample_mean`,
        ``"samples"`` has how many all sweeps went through; a Hessian action makes two sweeps.
    history
        A :class:`Record` for the start and for each step.
    method, metric, model
        The method of the last step, its inner product, and ``"assembled"`` or ``"tape"``.
    nu
        The last barrier parameter.
    notes
        What the log said about fallbacks and repairs.
    x
        The entries of the control on this rank, flat. NumPy sees a result as this
        array, which is what pyadjoint's callbacks get.
    """

    control: Any
    objective: float
    success: bool
    status: str
    message: str
    stationarity: float
    complementarity: float
    tolerance: Tolerance
    multipliers: list[Any] = field(repr=False)
    multiplier_densities: list[Any] = field(repr=False)
    states: list[Any] = field(repr=False)
    outer_iterations: int
    inner_iterations: int
    evaluations: dict[str, int]
    history: list[Record] = field(repr=False)
    method: str
    metric: str
    model: str
    nu: float
    notes: list[str]
    x: Array = field(repr=False)
    infeasibility: float = 0.0
    duals: list[Any] = field(default_factory=list, repr=False)
    checked: str = "tape"
    shapes: list[Coordinates] = field(default_factory=list, repr=False)

    @classmethod
    def of(cls, run: Run, sign: float, **described: Any) -> Result:
        """The run's latest iterate; the front end describes its arrays in the keywords."""
        iterate = run.iterate
        assert iterate is not None
        history = run.history
        if sign < 0:
            history = [record._replace(objective=-record.objective) for record in history]
        return cls(
            objective=sign * iterate.point.objective,
            success=run.succeeded,
            status=run.status,
            message=run.message,
            stationarity=iterate.stationarity,
            complementarity=iterate.complementarity,
            infeasibility=run.oracle.equalities.largest_residual(iterate.point.values.c),
            tolerance=run.tolerance,
            outer_iterations=run.outer,
            inner_iterations=run.inner,
            evaluations=dict(run.oracle.counts),
            history=list(history),
            method=run.method,
            metric=run.oracle.geometry.name,
            nu=iterate.nu,
            x=iterate.point.x.copy(),
            **described,
        )

    @property
    def fun(self) -> float:
        """``objective``, under SciPy's name."""
        return self.objective

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.x, dtype=dtype)

    def __getitem__(self, index: Any) -> Any:
        return self.x[index]

    def __len__(self) -> int:
        return len(self.x)

    def __bool__(self) -> bool:
        return True

    def copy(self) -> Array:
        """A copy of ``x``, for callbacks that were written for arrays."""
        return self.x.copy()


class _Unfinished(RuntimeError):
    def __init__(self, result: Result) -> None:
        super().__init__(result.message)
        self.result = result


class NotConvergedError(_Unfinished, SciPyConvergenceError):
    """The run ended short of its tolerance. ``result`` has the best point so far.

    Code that catches pyadjoint's ``SciPyConvergenceError`` catches this too.
    """


class MismatchError(NotConvergedError, ReplayError):
    """How the status ``"mismatch"`` is raised, so that a handler of either kind catches it."""


class InfeasibleError(_Unfinished):
    """No strictly feasible point was found. ``result`` has the least infeasible one."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C ended the run. ``result`` has the last accepted iterate, where the tape is too."""

    def __init__(self, result: Result) -> None:
        super().__init__(result.message)
        self.result = result
