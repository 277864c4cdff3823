"""Making a failure on one rank a failure on all."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl.algorithms.check_arities import ArityMismatch
from ufl.algorithms.comparison_checker import ComplexComparisonError

from ..core.geometry import Ranks
from ..core.problem import EvaluationError

#: PETSc's codes for zero pivots, floating-point errors and failed convergence.
_NUMERICAL = (71, 72, 81, 82, 91)


def _is_failure(error: Exception) -> bool:
    """Whether a model has no value at a point, as opposed to a mistake in it."""
    if isinstance(error, PETSc.Error):
        return error.ierr in _NUMERICAL
    return isinstance(error, fd.ConvergenceError | ArithmeticError | np.linalg.LinAlgError)


def together(ranks: Ranks, action: Callable[[], Any]) -> Any:
    """Run ``action``; if it raises on any rank, raise on all."""
    result, error = None, None
    try:
        result = action()
    except Exception as raised:
        error = raised
    except (ArityMismatch, ComplexComparisonError) as raised:  # these are no Exceptions
        error = TypeError(f"UFL refused a form: {raised}")
    if not ranks.any(error is not None):
        return result
    mistake = error is not None and not _is_failure(error)
    texts = ["" if error is None else " ".join(f"{error}".split()) or type(error).__name__]
    text = next(filter(None, ranks.comm.allgather(texts[0]) if ranks.size > 1 else texts))
    if ranks.any(mistake):
        raise (
            error if error is not None and mistake else RuntimeError(f"Another rank raised: {text}")
        )
    raise EvaluationError(text) from error
