"""Temporary corrections to Firedrake blocks that would give wrong or needlessly dear results."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import firedrake as fd
from firedrake.adjoint_utils.blocks import DirichletBCBlock, FunctionAssignBlock, GenericSolveBlock

from ..core.geometry import Ranks
from . import internals
from .activity import Activity
from .arrays import is_real, read, write

Wrapper = Callable[..., Any]


@contextmanager
def repaired(activity: Activity, ranks: Ranks) -> Iterator[None]:
    """A context in which the active blocks are corrected; they are as before after it."""
    with ExitStack() as stack:
        for block in filter(activity.is_active, activity.blocks):
            for method, wrapper in _wrappers(block, activity, ranks):
                stack.enter_context(internals.wrapped(block, method, wrapper))
            if isinstance(block, GenericSolveBlock):
                for context in internals.linearised_solves(block):
                    stack.enter_context(context)
        yield


def _wrappers(block: Any, activity: Activity, ranks: Ranks) -> Iterator[tuple[str, Wrapper]]:
    if ranks.size > 1 and _spreads_a_scalar(block):
        yield "evaluate_adj_component", _summing(ranks)
    if isinstance(block, GenericSolveBlock):
        if (nullspace := block.forward_kwargs.get("nullspace")) is not None:
            yield "evaluate_adj", _projecting(block, nullspace, "adj_value")
            yield "evaluate_hessian", _projecting(block, nullspace, "hessian_value")
        values = [
            variable.checkpoint
            for variable in block.get_dependencies()
            if isinstance(variable.output, fd.DirichletBC) and variable in activity.active
        ]
        if values and len(block.bcs) > 1:
            yield "evaluate_adj_component", _last_condition_wins(block, 2, "adj_sol_bdy")
            yield "evaluate_hessian_component", _last_condition_wins(block, 3, "adj_sol2_bdy")
        if values and internals.has_own_solver(block):
            yield "recompute", _with_taped(values)


def _spreads_a_scalar(block: Any) -> bool:
    if isinstance(block, FunctionAssignBlock):
        if block.expr is not None or is_real(block.get_outputs()[0].output.function_space()):
            return False
    elif not isinstance(block, DirichletBCBlock):
        return False
    source = block.get_dependencies()[0].output
    return isinstance(source, float) or is_real(source.function_space())


def _summing(ranks: Ranks) -> Wrapper:
    """These blocks sum the adjoint of a scalar over one rank only."""

    def summed(original: Wrapper, *args: Any) -> Any:
        local = original(*args)
        if not hasattr(local, "dat"):
            return ranks.sum(local)
        local.dat.data[...] = ranks.add(local.dat.data_ro.copy())
        return local

    return summed


def _projecting(block: Any, nullspace: Any, name: str) -> Wrapper:
    """The state is kept orthogonal to the nullspace, so its adjoint source must be too."""

    def projected(original: Wrapper, **kwargs: Any) -> None:
        source = getattr(block.get_outputs()[0], name)
        if source is not None:
            for basis, part in zip(nullspace, source.subfunctions, strict=False):
                if isinstance(basis, fd.VectorSpaceBasis):
                    basis.orthogonalize(part)
        original(**kwargs)

    return projected


def _last_condition_wins(block: Any, position: int, key: str) -> Wrapper:
    """A node under two conditions takes the later one's value, but both get its adjoint."""

    def component(original: Wrapper, *args: Any) -> Any:
        condition, prepared = args[position].output, args[-1]
        if isinstance(condition, fd.DirichletBC):
            own = prepared[key].copy(deepcopy=True)
            for later in block.bcs[block.bcs.index(condition) + 1 :]:
                later.zero(own)
            prepared = {**prepared, key: own}
        return original(*args[:-1], prepared)

    return component


def _with_taped(variables: list[Any]) -> Wrapper:
    """A cached solver replays with the user's boundary values, not with the tape's."""

    def recompute(original: Wrapper, *args: Any, **kwargs: Any) -> None:
        live = [(variable.output, read(variable.output)) for variable in variables]
        taped = [read(variable.saved_output) for variable in variables]
        try:
            for (function, _), values in zip(live, taped, strict=True):
                write(function, values)
            original(*args, **kwargs)
        finally:
            for function, values in live:
                write(function, values)

    return recompute
