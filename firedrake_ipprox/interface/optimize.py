"""``minimize``, ``maximize`` and ``IPProxSolver``."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import pyadjoint
from pyadjoint import get_working_tape
from pyadjoint.enlisting import Enlist
from pyadjoint.optimization.optimization import optimization_algorithms_dict
from pyadjoint.optimization.optimization_problem import MaximizationProblem
from pyadjoint.optimization.optimization_solver import OptimizationSolver
from scipy.optimize import Bounds

from firedrake_ipprox.core.problem.kernels import Kernel, as_kernel
from firedrake_ipprox.core.problem.ranks import Ranks
from firedrake_ipprox.regularizers import Box, Regularizer
from firedrake_ipprox.tape.evaluation.graph.failures import together
from firedrake_ipprox.tape.reading.constraints.state_constraint import StateConstraint
from firedrake_ipprox.tape.reading.controls.vector import communicator
from firedrake_ipprox.tape.reading.survey import unwrap

from .arguments import bounds_by_control, from_scipy, pyadjoint_bounds, terms_by_control
from .job import solve
from .options import check_method, check_tol, parse_options
from .request import Request
from .result import InfeasibleError, Interrupted, MismatchError, NotConvergedError, Result
from .script_functional import ScriptFunctional

Regularizers = Regularizer | list[Regularizer | None] | None
Path = str | os.PathLike[str]


def minimize(
    rf: Any,
    method: str = "auto",
    scale: float = 1.0,
    *,
    bounds: Any = None,
    constraints: Any = None,
    regularizer: Regularizers = None,
    barrier: str | Kernel = "log",
    tol: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    options: Mapping[str, Any] | None = None,
    full_output: bool = False,
    warm_start: Result | None = None,
    checkpoint: Path | None = None,
    **pyadjoint_arguments: Any,
) -> Any:
    r"""Minimise :math:`F(u) + R(u)` subject to bounds on :math:`u` and on states.

    The run starts from the control's value on the tape, and leaves the tape at the
    solution. The user's own Functions are not changed.

    Parameters
    ----------
    rf
        The reduced functional :math:`F`. What the script of a :class:`ScriptFunctional` returns
        comes before ``constraints`` and ``regularizer``, which add to it.
    method
        ``"auto"``, ``"newton"``, ``"lbfgs"`` or ``"proxgrad"``. One of pyadjoint's
        method names passes the call on to ``pyadjoint.minimize``.
    scale
        A factor on the whole objective, which only ``tol`` notices. A negative one
        maximises.
    bounds
        ``(lower, upper)``, ``[[lowers], [uppers]]`` ``[(lower, upper), ...]`` or SciPy's
        ``Bounds``.
    constraints
        A :class:`StateConstraint`, a pyadjoint equality or inequality constraint, or a list.
    regularizer
        :math:`R`: a :class:`Regularizer`, or a list with one for each control.
    barrier
        ``"log"``, ``"inverse"``, ``"loglike"`` or a :class:`Kernel`.
    tol
        An absolute bound on both stationarity and complementarity. The default is
        relative to the problem's own scale.
    callback
        Called with a :class:`Result` after each step, on every rank. It stops the
        run by returning ``True`` or raising ``StopIteration``.
    options
        ``maxiter``, ``disp`` and the method's parameters.
    full_output
        Return a :class:`Result`, also when the run does not converge.
    warm_start
        The :class:`Result` of a similar solve, possibly on another mesh.
    checkpoint
        A file that is kept up to date, and that the run resumes from if it exists.
    pyadjoint_arguments
        For pyadjoint's own methods only.

    Returns
    -------
    The new control (primal), a list of them, or a :class:`Result`.

    Raises
    ------
    NotConvergedError
        If the tolerance is not met or the script disagrees, and ``full_output`` is not set.
    ReplayError
        If the tape does not hold what the script does.
    InfeasibleError
        If no strictly feasible point is found.
    StorageError
        If a disk is full.
    """
    theirs = {name.lower(): name for name in optimization_algorithms_dict}
    if isinstance(method, str) and method.lower() in theirs:
        method = theirs[method.lower()]
        if isinstance(bounds, Bounds):
            bounds = pyadjoint_bounds(bounds, unwrap(rf).controls)
        ours = {
            "a StateConstraint": any(isinstance(c, StateConstraint) for c in _members(constraints)),
            "regularizer=": regularizer is not None,
            "a script that returns more than J": isinstance(rf, ScriptFunctional)
            and rf.is_constrained,
            "barrier=": barrier != "log",
            "full_output=": full_output,
            "warm_start=": warm_start is not None,
            "checkpoint=": checkpoint is not None,
        }
        given = {"bounds": bounds, "constraints": constraints, "tol": tol, "callback": callback}
        given["options"] = None if options is None else dict(options)
        pyadjoint_arguments.update(
            {key: value for key, value in given.items() if value is not None}
        )
        lacking = [name for name, used in ours.items() if used]
        return _by_pyadjoint(rf, method, scale, lacking, pyadjoint_arguments)
    if pyadjoint_arguments:
        raise TypeError(
            f"minimize() got an unexpected keyword argument {next(iter(pyadjoint_arguments))!r}. "
            "Settings such as maxiter go in options={...}."
        )
    if not (isinstance(scale, Real) and 0 < abs(scale) < math.inf):
        raise ValueError(f"scale must be a finite number other than zero, but got {scale!r}.")
    tol, settings = check_tol(tol), parse_options(options)
    # The scaled problem has the iterates of the plain one with these divided by the scale.
    absolute = {key: getattr(settings, key) for key in ("nu_initial", "epsilon_initial", "gtol")}
    settings = replace(settings, **{key: v / abs(scale) for key, v in absolute.items() if v})
    controls = unwrap(rf).controls
    if isinstance(bounds, Bounds):
        bounds = [Box(*pair) for pair in from_scipy(bounds, controls)]
    # A rank's own dofs may look like a list with an entry for each control.
    ranks = Ranks(communicator(controls, getattr(unwrap(rf), "tape", None) or get_working_tape()))
    pairs = together(ranks, lambda: bounds_by_control(bounds, len(controls)))
    terms = terms_by_control(regularizer, pairs)
    request = Request(
        functional=rf,
        sign=math.copysign(1.0, scale),
        terms=terms,
        constraints=constraints,
        kernel=as_kernel(barrier),
        method=check_method(method),
        tol=tol and tol / abs(scale),
        options=settings,
        callback=callback,
        warm_start=warm_start,
        checkpoint=checkpoint,
    )
    result = solve(request)
    return result if full_output else _control_of(result)


def maximize(rf: Any, method: str = "auto", scale: float = 1.0, **arguments: Any) -> Any:
    """Maximise :math:`F(u) - R(u)`. The arguments are those of :func:`minimize`."""
    return minimize(rf, method, -scale, **arguments)


def _members(constraints: Any) -> list[Any]:
    return list(constraints) if hasattr(constraints, "__iter__") else [constraints]


def _control_of(result: Result) -> Any:
    if not result.success and result.status != "stopped":
        raise (MismatchError if result.status == "mismatch" else NotConvergedError)(result)
    return result.control


def _by_pyadjoint(
    rf: Any, method: str, scale: float, lacking: list[str], arguments: dict[str, Any]
) -> Any:
    if lacking:
        raise ValueError(
            f"method={method!r} belongs to pyadjoint, which does not support "
            f"{' or '.join(lacking)}. Leave method out, or use 'newton', 'lbfgs' or 'proxgrad'."
        )
    before = getattr(rf, "scale", None)
    try:
        return pyadjoint.minimize(rf, method, scale, **arguments)
    finally:
        if before is not None:
            rf.scale = before


class IPProxSolver(OptimizationSolver):
    """A pyadjoint solver for a ``MinimizationProblem`` or a ``MaximizationProblem``.

    ``parameters`` holds the options of :func:`minimize`, and may hold ``method``,
    ``tol`` and ``barrier``. The keywords are those of :func:`minimize`.

    Attributes
    ----------
    result
        The :class:`Result` of the last solve, also if that did not converge.
    """

    def __init__(
        self,
        problem: Any,
        parameters: Mapping[str, Any] | None = None,
        *,
        regularizer: Regularizers = None,
        method: str = "auto",
        barrier: str | Kernel = "log",
        tol: float | None = None,
        callback: Callable[[Result], Any] | None = None,
        checkpoint: Path | None = None,
    ) -> None:
        super().__init__(problem, parameters)
        self.regularizer, self.callback, self.checkpoint = regularizer, callback, checkpoint
        self._keywords = {"method": method, "barrier": barrier, "tol": tol}
        self.result: Result | None = None
        self._request(None)

    def _request(self, warm_start: Result | None) -> Request:
        problem, options = self.problem, dict(self.parameters or {})
        method, barrier, tol = (options.pop(key, value) for key, value in self._keywords.items())
        rf = problem.reduced_functional
        pairs = problem.bounds or [(None, None)] * len(rf.controls)
        return Request(
            functional=rf,
            sign=-1.0 if isinstance(problem, MaximizationProblem) else 1.0,
            terms=terms_by_control(self.regularizer, pairs),
            constraints=problem.constraints,
            kernel=as_kernel(barrier),
            method=check_method(method),
            tol=check_tol(tol),
            options=parse_options(options),
            callback=self.callback,
            warm_start=warm_start,
            checkpoint=self.checkpoint,
        )

    def solve(self, warm_start: Result | None = None) -> Any:
        """Return the new control (primal), or a list if the controls were given as one."""
        self.result = None
        try:
            self.result = solve(self._request(warm_start))
        except (InfeasibleError, Interrupted) as error:
            self.result = error.result
            raise
        control = _control_of(self.result)
        listed = getattr(self.problem.reduced_functional.controls, "listed", False)
        return list(Enlist(control)) if listed else control
