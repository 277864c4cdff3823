"""Bounds and regularizers, in the layouts that users write them."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from pyadjoint import Control, get_working_tape, stop_annotating
from scipy.optimize import Bounds

from firedrake_ipprox.core.problem.ranks import Array, Ranks
from firedrake_ipprox.regularizers import Box, Regularizer, terms_of
from firedrake_ipprox.tape.evaluation.graph.problem import split
from firedrake_ipprox.tape.evaluation.graph.variables import Variable
from firedrake_ipprox.tape.reading.controls.vector import communicator

Pair = tuple[Any, Any]


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _is_ordered(pairs: Sequence[Pair]) -> bool:
    return not any(isinstance(lo, Real) and isinstance(up, Real) and lo > up for lo, up in pairs)


def bounds_by_control(bounds: Any, count: int) -> list[Pair]:
    """One ``(lower, upper)`` for each of ``count`` controls, from what ``minimize`` takes.

    Two by two can be read both ways. It is read as ``pyadjoint.minimize`` does,
    ``[lowers, uppers]``, unless it is a list of tuples that only makes sense as pairs.
    """
    if bounds is None:
        return [(None, None)] * count
    if isinstance(bounds, Box):
        return [(bounds.lower, bounds.upper)] * count
    if _is_list(bounds):
        entries = [(b.lower, b.upper) if isinstance(b, Box) else b for b in bounds]
        rows = [(None, None) if entry is None else entry for entry in entries]
        sides = None
        if len(entries) == 2 and not any(isinstance(b, Box) for b in bounds):
            dofs = count == 1 and any(isinstance(entry, np.ndarray) for entry in entries)
            if dofs or not any(map(_is_list, entries)):
                return [(entries[0], entries[1])] * count
            columns = [entry if _is_list(entry) else [entry] * count for entry in entries]
            if all(len(column) == count for column in columns):
                sides = list(zip(*columns, strict=True))
            elif count == 1:
                return [(entries[0], entries[1])]
        paired = len(rows) == count and all(_is_list(row) and len(row) == 2 for row in rows)
        pairs = [(row[0], row[1]) for row in rows] if paired else None
        if (
            sides
            and pairs
            and isinstance(bounds, list)
            and all(isinstance(row, tuple) for row in rows)
        ):
            if not _is_ordered(sides) or any(entry is None for entry in entries):
                return pairs
            if _is_ordered(pairs) and sides[0][1] is not pairs[0][1]:
                warnings.warn(
                    "bounds for two controls are read as [lowers, uppers], as pyadjoint.minimize "
                    "reads them. For one pair per control, write bounds=[Box(lower, upper), ...].",
                    stacklevel=6,
                )
        if sides or pairs:
            return sides or pairs or []
    raise ValueError(
        f"bounds must be (lower, upper), [[lowers], [uppers]] or [(lower, upper), ...] with one "
        f"entry for each of the {count} control(s), but got {bounds!r}."
    )


def from_scipy(bounds: Bounds, controls: Sequence[Control]) -> list[Pair]:
    """The pairs of a ``Bounds`` with one entry, one for each control, or one for each own dof."""
    ranks = Ranks(communicator(controls, get_working_tape()))
    variables = [Variable.like(ranks, control.control) for control in controls]

    def by_control(end: Array) -> list[Any]:
        if not ranks.any(end.size != sum(variable.size for variable in variables)):
            return [
                v.primal(piece) for v, piece in zip(variables, split(variables, end), strict=True)
            ]
        if ranks.any(end.size not in (1, len(controls))):
            raise ValueError(
                f"The Bounds have {end.size} entries. Give one, one for each of the "
                f"{len(controls)} control(s), or one for each dof on this rank."
            )
        return np.resize(end, len(controls)).tolist()

    ends = (by_control(np.ravel(end).astype(float)) for end in (bounds.lb, bounds.ub))
    with stop_annotating():
        return list(zip(*ends, strict=True))


def pyadjoint_bounds(bounds: Bounds, controls: Sequence[Control]) -> list[Any]:
    """A ``Bounds`` in the layout of ``pyadjoint.minimize``."""
    return [list(side) for side in zip(*from_scipy(bounds, controls), strict=True)]


def terms_by_control(regularizer: Any, pairs: Sequence[Pair]) -> list[list[Regularizer]]:
    """The terms of R for each control.

    One regularizer alone applies to each. A norm with ``of=`` belongs to none, and counts once.
    """
    each = regularizer if isinstance(regularizer, list | tuple) else [regularizer] * len(pairs)
    terms, seen = [], set[Regularizer]()
    for own in map(terms_of, each):
        terms.append([term for term in own if term not in seen])
        seen.update(term for term in own if getattr(term, "of", None) is not None)
    if len(each) != len(pairs):
        if not each or not all(own and seen.issuperset(own) for own in map(terms_of, each)):
            raise ValueError(
                f"There are {len(each)} regularizers for {len(pairs)} control(s). Give one for "
                "each control, None where there is none, and add terms with +."
            )
        terms = [sum(terms, []), *([] for _ in pairs[1:])]
    return [own + _box(*pair) for own, pair in zip(terms, pairs, strict=True)]


def _box(lower: Any, upper: Any) -> list[Regularizer]:
    box = Box(lower, upper)
    numbers = isinstance(box.lower, Real) and isinstance(box.upper, Real)
    return [] if numbers and (box.lower, box.upper) == (-np.inf, np.inf) else [box]
