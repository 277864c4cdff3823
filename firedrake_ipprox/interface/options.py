"""Checking the ``options`` dictionary, ``method`` and ``tol``."""

from __future__ import annotations

import difflib
import math
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

from firedrake_ipprox.core.options import Options

METHODS = ("auto", "newton", "lbfgs", "proxgrad")

_Rule = tuple[Callable[[Any], bool], str]
_COUNT: _Rule = (lambda v: 0 <= v < math.inf and v == int(v), "a whole number, 0 or more")
_POSITIVE_COUNT: _Rule = (lambda v: v >= 1 and _COUNT[0](v), "a whole number, 1 or more")
_POSITIVE: _Rule = (lambda v: 0 < v < math.inf, "a positive number")
_FRACTION: _Rule = (lambda v: 0 < v < 1, "a number strictly between 0 and 1")
_RULES: dict[str, _Rule] = {
    "maxiter": _COUNT,
    "seed": _COUNT,
    "nu_initial": _POSITIVE,
    "nu_decrease": _FRACTION,
    "epsilon_initial": _POSITIVE,
    "epsilon_decrease": _FRACTION,
    "sufficient_decrease": _FRACTION,
    "backtracking": (lambda v: 1 < v < math.inf, "a number greater than 1"),
    "nonmonotone_memory": _COUNT,
    "alpha_min": _POSITIVE,
    "alpha_max": _POSITIVE,
    "gtol": (lambda v: 0 <= v < math.inf, "a number, 0 or more"),
    "memory": _POSITIVE,
    "lbfgs_memory": _POSITIVE_COUNT,
    "checkpoint_every": _POSITIVE_COUNT,
}
_CHOICES = {
    "model": ("auto", "assembled", "tape"),
    "kkt": ("auto", "always", "never"),
    "hessian": ("auto", "exact", "differences", "lbfgs"),
    "barrier_rule": ("auto", "adaptive", "monotone"),
    "preconditioner": ("auto", "control", "factorisation", "feedback", "multigrid"),
    "safeguards": (True, False),
    "check": (True, False),
    "sampling": (True, False),
}
#: Options of SciPy's methods that have ours as their counterparts, and those that have none.
_SCIPY_NAMES = {"maxcor": "lbfgs_memory"}
_SCIPY_ONLY = (
    *("ftol", "xtol", "xrtol", "xatol", "fatol", "barrier_tol", "maxfun", "maxfev", "maxls"),
    *("iprint", "verbose", "eps", "finite_diff_rel_step", "norm", "c1", "c2", "return_all"),
    *("initial_trust_radius", "max_trust_radius", "eta", "workers", "stepmx", "maxCGit"),
)


def parse_options(given: Mapping[str, Any] | None) -> Options:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"options must be a dictionary, but got {given!r}.")
    known, idle = Options.names(), [key for key in given or {} if key in _SCIPY_ONLY]
    given = {_SCIPY_NAMES.get(k, k): v for k, v in (given or {}).items() if k not in idle}
    for key in given:
        if key not in known:
            raise ValueError(
                f"Unknown option {key!r}.{_suggestion(key, known)} "
                f"The options are {', '.join(known)}."
            )
    notes = [f"SciPy's option {key!r} has no meaning here, and is ignored." for key in idle]
    checked = {key: _checked(key, value) for key, value in given.items() if value is not None}
    options = Options(**checked, notes=tuple(notes))
    if (options.alpha_min or 0.0) > (options.alpha_max or math.inf):
        raise ValueError("Option 'alpha_min' must not exceed 'alpha_max'.")
    if options.barrier_rule == "adaptive" and options.nu_decrease:
        raise ValueError(
            "Option 'nu_decrease' gives a schedule, which the 'adaptive' "
            "barrier rule does not follow. Leave out one or the other."
        )
    factorises = options.preconditioner == "factorisation"
    if "auto" not in (options.kkt, options.preconditioner) and factorises != (
        options.kkt == "always"
    ):
        raise ValueError(
            f"Options kkt={options.kkt!r} and preconditioner={options.preconditioner!r} "
            "contradict each other. Leave out 'kkt'."
        )
    return options


def _suggestion(key: str, known: Any) -> str:
    nearest = difflib.get_close_matches(str(key), known, n=1, cutoff=0.5)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def _checked(key: str, value: Any) -> Any:
    if key in _CHOICES and value not in _CHOICES[key]:
        raise ValueError(f"Option {key!r} must be one of {_CHOICES[key]}, but got {value!r}.")
    if key == "disp":  # any true value shows the table
        return max(int(value), 0) if isinstance(value, Integral) else int(bool(value))
    if key not in _RULES:
        return value
    holds, requirement = _RULES[key]
    if not (isinstance(value, Real) and holds(value)):
        raise ValueError(f"Option {key!r} must be {requirement}, but got {value!r}.")
    return int(float(value)) if _RULES[key] in (_COUNT, _POSITIVE_COUNT) else float(value)


def check_method(method: Any) -> str:
    if method not in METHODS:
        raise ValueError(
            f"Unknown method {method!r}.{_suggestion(method, METHODS)} "
            f"The methods are {', '.join(METHODS)}."
        )
    return str(method)


def check_tol(tol: Any) -> float | None:
    if tol is not None and not (isinstance(tol, Real) and _POSITIVE[0](tol)):
        raise ValueError(
            f"tol must be a positive number, but got {tol!r}. Leave it out to have it chosen "
            "from the problem's scale."
        )
    return None if tol is None else float(tol)
