"""Every private attribute of pyadjoint and Firedrake that the package touches.

``tests/test_internals.py`` checks each assumption made here.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import ufl
from firedrake import Function, get_interpolator, solve
from firedrake.adjoint_utils.blocks import NonlinearVariationalSolveBlock
from firedrake.assemble import get_assembler
from petsctools import flatten_parameters
from tsfc.ufl_utils import extract_firedrake_constants, hash_expr
from ufl.domain import extract_domains


def assembler(form: Any, **options: Any) -> Any:
    """An object whose ``assemble(tensor=)`` reuses its kernels."""
    if isinstance(form, ufl.Interpolate):
        return get_interpolator(form)
    return get_assembler(form, **options)


def signature(form: Any) -> Any:
    """Equal for forms or expressions that differ only in their Functions."""
    text = form.signature() if isinstance(form, ufl.Form) else hash_expr(form)
    return text, tuple(extract_domains(form)), tuple(extract_firedrake_constants(form))


def schedule(tape: Any) -> Any:
    """The tape's checkpointing schedule, or ``None``."""
    manager = tape._checkpoint_manager
    return manager._schedule if manager else None


@contextmanager
def replaying(tape: Any) -> Iterator[None]:
    """A context in which some or all of the blocks are recomputed.

    A cached solver drops its constant Jacobian only if it took part in the very
    last replay, so each is told that it did.
    """
    caches = [block._ad_solvers for block in tape.get_blocks() if has_own_solver(block)]
    tape.reset_blocks()
    tape._recompute_count += 1
    for cache in caches:
        cache["recompute_count"] = tape.recompute_count - 1
    try:
        yield
    finally:
        for cache in caches:
            cache["recompute_count"] = tape.recompute_count


def keeps_jacobian(block: Any) -> bool:
    """Whether a solve block has state beyond its checkpoints: a constant Jacobian."""
    return has_own_solver(block) and block._ad_solvers["forward_nlvs"]._problem._constant_jacobian


def replay_with_schedule(tape: Any, functional: Any) -> None:
    tape._checkpoint_manager.recompute(functional)


def keep_for_adjoint(tape: Any, needed: set[Any]) -> None:
    """Undo a schedule's pruning of values that only a constraint's adjoint needs."""
    for step in tape.timesteps:
        if step._revised_adj_deps:
            for block in step:
                for variable in (*block.get_dependencies(), *block.get_outputs()):
                    if variable in needed:
                        step.adjoint_dependencies.add(variable)


def float_formula(block: Any) -> Callable[[tuple[int, ...]], Callable[..., float]]:
    """Maps indices of inputs to that derivative of an ``AdjFloatExprBlock``."""
    return lambda indices: block._operator.codegen(diff=indices)


def bc_indices(bc: Any) -> tuple[int, ...]:
    """The arguments of the ``sub`` calls that lead to a condition's space."""
    return tuple(bc._indices)


def view_parent(dat: Any) -> Any:
    """The data that a vector Function's component is a view of, or ``dat`` itself."""
    return getattr(dat, "_parent", dat)


def mixed_parent(function: Any) -> tuple[Any, int] | None:
    """The mixed Function that ``function`` is a part of, and its index there."""
    return tuple(function._ad_args) if function._ad_floating_active else None


def parent_mesh(mesh: Any) -> Any:
    """The mesh that a ``VertexOnlyMesh`` lies in, or ``None``."""
    return getattr(mesh, "_parent_mesh", None)


def riesz_inner_product(riesz_map: Any) -> tuple[Any, Any, Any, Any]:
    """A ``RieszMap``'s space, form (or ``"l2"``), boundary conditions and solver parameters."""
    return (
        riesz_map._function_space,
        riesz_map._inner_product,
        riesz_map._bcs,
        riesz_map._solver_parameters,
    )


def is_default_callback(callback: Any) -> bool:
    """Whether a reduced functional was built without this callback."""
    owner = getattr(callback, "__qualname__", "")
    return owner in ("ReducedFunctional.<lambda>", "EnsembleReducedFunctional.<lambda>")


@contextmanager
def wrapped(block: Any, method: str, wrapper: Callable[..., Any]) -> Iterator[None]:
    """Have ``block.method(...)`` call ``wrapper(original, ...)`` for a while."""
    own = vars(block).get(method)
    setattr(block, method, partial(wrapper, getattr(block, method)))
    try:
        yield
    finally:
        if own:
            setattr(block, method, own)
        else:
            delattr(block, method)


def has_own_solver(block: Any) -> bool:
    """Whether a solve block replays through a cached solver, with the live conditions."""
    return isinstance(block, NonlinearVariationalSolveBlock)


def starting_from(block: Any, set_guess: Callable[[Any], Any]) -> Any:
    """A context in which a solve block passes its unknown to ``set_guess`` before solving."""
    if has_own_solver(block):

        def after_loading(original: Callable[..., Any], *args: Any) -> None:
            original(*args)
            set_guess(block._ad_solvers["forward_nlvs"]._problem.u)

        return wrapped(block, "_ad_solver_replace_forms", after_loading)

    def before_solving(original: Callable[..., Any], *args: Any) -> Any:
        set_guess(args[2])
        return original(*args)

    return wrapped(block, "_forward_solve", before_solving)


def linearised_solves(block: Any) -> list[Any]:
    """Contexts in which a block's tangent and adjoint solves work like its forward solve.

    Firedrake solves the tangent equation by LU, whatever the user chose, and gives
    both to the solver as matrices, which geometric multigrid cannot coarsen.
    """
    names = ("solver_parameters", "nullspace", "transpose_nullspace", "near_nullspace", "appctx")
    keywords = {key: block.forward_kwargs[key] for key in names if key in block.forward_kwargs}
    if all(value is None or value == {} for value in keywords.values()):
        return []
    parameters = flatten_parameters(keywords.get("solver_parameters") or {})
    keywords["solver_parameters"] = {
        k: v for k, v in parameters.items() if not k.startswith("snes_")
    }

    def tangent(original: Any, matrix: Any, source: Any, solution: Any, bcs: Any) -> Any:
        solve(matrix.a == source, solution, bcs=bcs, **keywords)
        return solution

    def adjoint(original: Any, form: Any, source: Any, boundary: bool) -> tuple[Any, Any]:
        solution = Function(block.function_space)
        solve(form == source, solution, bcs=block._homogenize_bcs(), **keywords)
        return solution, block._compute_adj_bdy(solution, None, form, source) if boundary else None

    contexts = [wrapped(block, "_assembled_solve", tangent)]
    if "mg" in parameters.values():
        contexts.append(wrapped(block, "_assemble_and_solve_adj_eq", adjoint))
    return contexts
