"""Temporary corrections to Firedrake blocks that would give wrong or needlessly dear results."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import firedrake as fd
from firedrake.adjoint_utils.blocks import DirichletBCBlock, FunctionAssignBlock, GenericSolveBlock
from pyadjoint import Block

from firedrake_ipprox.core.problem.ranks import Ranks

from ...upstream import internals
from ..graph.variables import is_real

Wrapper = Callable[..., Any]


@contextmanager
def repaired(block: Block, ranks: Ranks) -> Iterator[None]:
    """A context in which a block is corrected; it is as before after it."""
    with ExitStack() as stack:
        for method, wrapper in _wrappers(block, ranks):
            stack.enter_context(internals.wrapped(block, method, wrapper))
        if isinstance(block, GenericSolveBlock):
            internals.renew_jacobian(block)
            for context in internals.linearised_solves(block):
                stack.enter_context(context)
            # These describe the variational problem, and a solve with a matrix refuses them.
            stack.callback(setattr, block, "adj_kwargs", block.adj_kwargs)
            refused = ("J", "Jp", "restrict", "form_compiler_parameters", "objective")
            block.adj_kwargs = {
                k: v
                for k, v in block.adj_kwargs.items()
                if k not in refused and not k.endswith("_callback")
            }
        yield


def _wrappers(block: Block, ranks: Ranks) -> Iterator[tuple[str, Wrapper]]:
    if ranks.size > 1 and _spreads_a_scalar(block):
        yield "evaluate_adj_component", _summing(ranks)
    if isinstance(block, GenericSolveBlock):
        if (nullspace := block.forward_kwargs.get("nullspace")) is not None:
            yield "evaluate_adj", _projecting(block, nullspace, "adj_value")
            yield "evaluate_hessian", _projecting(block, nullspace, "hessian_value")
        if len(block.bcs) > 1:
            yield "evaluate_adj_component", _last_condition_wins(block, 2, "adj_sol_bdy")
            yield "evaluate_hessian_component", _last_condition_wins(block, 3, "adj_sol2_bdy")


def _spreads_a_scalar(block: Block) -> bool:
    if isinstance(block, FunctionAssignBlock):
        if block.expr is not None or is_real(block.get_outputs()[0].output.function_space()):
            return False
    elif not isinstance(block, DirichletBCBlock):
        return False
    return any(
        isinstance(v.output, float)
        or isinstance(v.output, fd.Function)
        and is_real(v.output.function_space())
        for v in block.get_dependencies()
    )


def _summing(ranks: Ranks) -> Wrapper:
    """These blocks sum the adjoint of a scalar over one rank only."""

    def summed(original: Wrapper, *args: Any) -> Any:
        local = original(*args)
        if not hasattr(local, "dat"):
            return ranks.sum(local)
        local.dat.data[...] = ranks.add(local.dat.data_ro.copy())
        return local

    return summed


def _projecting(block: Block, nullspace: fd.VectorSpaceBasis, name: str) -> Wrapper:
    """The state is kept orthogonal to the nullspace, so its adjoint source must be too."""

    def projected(original: Wrapper, **kwargs: Any) -> None:
        source = getattr(block.get_outputs()[0], name)
        if source is not None:
            for basis, part in zip(nullspace, source.subfunctions, strict=False):
                if isinstance(basis, fd.VectorSpaceBasis):
                    basis.orthogonalize(part)
        original(**kwargs)

    return projected


def _last_condition_wins(block: Block, position: int, key: str) -> Wrapper:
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
