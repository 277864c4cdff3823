"""Telling a model that has no value at a point from a mistake in it, on all ranks alike."""

from __future__ import annotations

from collections.abc import Callable

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl.algorithms.check_arities import ArityMismatch
from ufl.algorithms.comparison_checker import ComplexComparisonError

from firedrake_ipprox.core.problem.protocol import EvaluationError
from firedrake_ipprox.core.problem.ranks import Ranks, T

#: PETSc's codes for zero pivots, floating-point errors and failed convergence.
_NUMERICAL = (71, 72, 81, 82, 91)


class StorageError(OSError):
    """A disk is full, or cannot be written. No checkpoint has been harmed."""


def is_failure(error: Exception) -> bool:
    """Whether a model has no value at a point, as opposed to a mistake in it."""
    if isinstance(error, PETSc.Error):
        return error.ierr in _NUMERICAL
    return isinstance(error, fd.ConvergenceError | ArithmeticError | np.linalg.LinAlgError)


def together(ranks: Ranks, action: Callable[[], T], *shared: type[Exception]) -> T:
    """As ``Ranks.together``, with a numerical failure as an :class:`EvaluationError`."""

    def translated() -> T:
        try:
            return action()
        except (ArityMismatch, ComplexComparisonError) as error:  # these are no Exceptions
            raise TypeError(f"UFL refused a form: {error}") from error
        except Exception as error:
            if isinstance(error, EvaluationError) or not is_failure(error):
                raise
            raise EvaluationError(" ".join(str(error).split()) or repr(error)) from error

    return ranks.together(translated, (EvaluationError, StorageError, *shared))


def roll_call(ranks: Ranks) -> None:
    """Within ``together``, raise if a rank has failed, before the others would wait for it."""
    try:
        together(ranks, lambda: None)
    except Exception as error:
        error.heard_on = ranks.comm  # type: ignore[attr-defined]
        raise
