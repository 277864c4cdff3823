"""Bounds and regularizers, in the layouts that users write them."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from ..core.regularizers import Box, Regularizer, terms_of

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
            if not any(map(_is_list, entries)):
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
                    stacklevel=4,
                )
        if sides or pairs:
            return sides or pairs or []
    raise ValueError(
        f"bounds must be (lower, upper), [[lowers], [uppers]] or [(lower, upper), ...] with one "
        f"entry for each of the {count} control(s), but got {bounds!r}."
    )


def terms_by_control(regularizer: Any, pairs: Sequence[Pair]) -> list[list[Regularizer]]:
    """The terms of R for each control. One regularizer alone applies to each."""
    each = regularizer if isinstance(regularizer, list | tuple) else [regularizer] * len(pairs)
    if len(each) != len(pairs):
        raise ValueError(
            f"There are {len(each)} regularizers for {len(pairs)} control(s). Give one for each "
            "control, None where there is none, and add terms with +."
        )
    return [terms_of(own) + _box(*pair) for own, pair in zip(each, pairs, strict=True)]


def _box(lower: Any, upper: Any) -> list[Regularizer]:
    box = Box(lower, upper)
    numbers = isinstance(box.lower, Real) and isinstance(box.upper, Real)
    return [] if numbers and (box.lower, box.upper) == (-np.inf, np.inf) else [box]
