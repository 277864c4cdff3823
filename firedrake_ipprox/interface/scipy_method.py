"""The same methods on plain arrays, for ``scipy.optimize.minimize``."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.optimize import Bounds, OptimizeResult

from firedrake_ipprox.core.outer.attempts import advance
from firedrake_ipprox.core.outer.run import Run
from firedrake_ipprox.core.problem.barrier import Barrier
from firedrake_ipprox.core.problem.geometry import Geometry
from firedrake_ipprox.core.problem.kernels import Kernel, as_kernel
from firedrake_ipprox.core.problem.oracle import Oracle
from firedrake_ipprox.core.problem.ranks import Array, Ranks
from firedrake_ipprox.core.regularizers.all_controls import Regularization
from firedrake_ipprox.core.regularizers.nodes import Nodes
from firedrake_ipprox.core.terms.equalities import Equalities
from firedrake_ipprox.regularizers import (
    Regularizer,
    is_composite,
    resolve,
    separable_part,
)

from .arguments import terms_by_control
from .array_problem import ArrayConstraint, ArrayProblem
from .display import Display
from .infeasibility import lack_of_room, violations
from .interrupts import wants_to_stop
from .matrix_norms import MatrixNorms
from .options import check_method, check_tol, parse_options
from .result import Result

_STATUS = {
    "converged": 0,
    "maxiter": 1,
    "stalled": 2,
    "unbounded": 3,
    "infeasible": 4,
    "acceptable": 5,
    "stopped": 99,
}


def scipy_method(
    fun: Callable[..., Any],
    x0: Array,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    regularizer: Regularizer | None = None,
    barrier: str | Kernel = "log",
    method: str = "auto",
    **options: Any,
) -> OptimizeResult:
    """Pass this as ``method`` to ``scipy.optimize.minimize``.

    ``regularizer``, ``barrier`` and ``method`` go in SciPy's ``options``, beside
    those of :func:`minimize`. The inner product is the Euclidean one. As in SciPy,
    progress is shown only with ``disp``, and a failed run returns ``success=False``.
    The result has SciPy's fields, and those of :class:`Result`.
    """
    settings, ranks = parse_options({"disp": False, **options}), Ranks()
    x0 = np.array(x0, dtype=float).ravel()
    given = (
        list(constraints)
        if isinstance(constraints, list | tuple)
        else [constraints] * (constraints is not None)
    )
    converted = [ArrayConstraint.convert(c, f"constraint {k}") for k, c in enumerate(given)]
    geometry = Geometry(ranks, np.ones(len(x0)), "l2")
    (terms,) = terms_by_control(regularizer, [_ends(bounds)])
    composite = [term for term in terms if is_composite(term)]
    terms = [term for term in terms if not is_composite(term)]
    penalty = Regularization([resolve(terms, Nodes(geometry.weights))], geometry)
    box = separable_part(terms, Nodes(geometry.weights))
    limits = [c.limits(penalty.project(x0), f"constraint {k}") for k, c in enumerate(converted)]
    sizes = [len(weights) for _, _, weights in limits]
    norms = MatrixNorms(composite, len(x0), sum(sizes))
    limits += [image.limits(x0, "a norm") for image in norms.images]

    def hessian(x: Array) -> Callable[[Array], Any]:
        if callable(hess):
            matrix = hess(x, *args)
            return lambda dx: matrix @ dx
        return lambda dx: hessp(x, dx, *args)

    problem = ArrayProblem(
        lambda x: fun(x, *args),
        (lambda x: jac(x, *args)) if callable(jac) else None,
        hessian if callable(hess) or callable(hessp) else None,
        converted + norms.images,
        [len(weights) for _, _, weights in limits],
        (box.lower, box.upper),
        norms.preconditioner,
    )
    inequalities = Barrier.between(ranks, as_kernel(barrier), limits)
    oracle = Oracle(
        problem, geometry, penalty, inequalities, Equalities.between(ranks, limits), norms.cones()
    )
    display = Display(settings.disp, MPI.COMM_WORLD.rank == 0, 1.0)

    oracle.log = display.trace

    def observe(run: Run) -> bool:
        display.step(run)
        if callback is None or not run.is_public:
            return False
        if _wants_result(callback):
            result = _result(run, sizes, norms, display)
            return wants_to_stop(ranks, lambda r: callback(intermediate_result=r), result)
        return wants_to_stop(ranks, callback, run.iterate and run.iterate.point.x.copy())

    for note in settings.notes:
        display.note(note)
    run = Run(oracle, check_method(method), check_tol(tol), settings, observe, display.note)
    with display:
        display.run = run
        advance(run, x0)
    if run.status == "infeasible" and run.iterate:
        _, owners, _, amounts = violations(run.oracle, run.iterate.point)
        number, amount = owners[np.argmax(amounts)], amounts.max()
        run.message += lack_of_room(run.oracle, run.iterate.point, "one of type 'eq'") or (
            f" At best, constraint {number} is violated by {amount:.3g}."
        )
    display.finish(run)
    return _result(run, sizes, norms, display)


def _ends(bounds: Any) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    if isinstance(bounds, Bounds):
        ends = bounds.lb, bounds.ub
    else:
        ends = (
            np.array([-np.inf if low is None else low for low, _ in bounds], dtype=float),
            np.array([np.inf if high is None else high for _, high in bounds], dtype=float),
        )
    return (None, None) if np.all(ends[0] == -np.inf) and np.all(ends[1] == np.inf) else ends


def _wants_result(callback: Callable[..., Any]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-in methods have no signature
        return False


def _result(run: Run, sizes: list[int], norms: MatrixNorms, display: Display) -> OptimizeResult:
    assert run.iterate is not None

    def by_constraint(flat: Array) -> list[Any]:
        pieces = np.split(flat, np.cumsum(sizes, dtype=int))[:-1]
        return [float(piece[0]) if len(piece) == 1 else piece.copy() for piece in pieces]

    point, counts = run.iterate.point, run.oracle.counts
    multipliers = by_constraint(run.iterate.multiplier)
    result = Result.of(
        run,
        1.0,
        control=point.x.copy(),
        multipliers=multipliers,
        multiplier_densities=multipliers,
        states=by_constraint(point.values.c),
        duals=norms.duals(run.iterate.multiplier),
        model="arrays",
        checked="script",
        notes=list(display.notes),
    )
    own = {
        "fun": result.objective,
        "nit": run.inner,
        "nfev": counts["state"],
        "njev": counts["adjoint"],
    }
    return OptimizeResult(
        vars(result) | own | {"nhev": counts["hessian"], "status": _STATUS.get(run.status, -1)}
    )
