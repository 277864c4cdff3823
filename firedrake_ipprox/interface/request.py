"""Everything that defines a solve, and the problem that it poses."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyadjoint.enlisting import Enlist

from firedrake_ipprox.core.options import Options
from firedrake_ipprox.core.problem.kernels import Kernel
from firedrake_ipprox.core.problem.oracle import Oracle
from firedrake_ipprox.core.problem.ranks import Array, Ranks
from firedrake_ipprox.core.start.first_barrier import WarmStart
from firedrake_ipprox.core.terms.equalities import Equalities
from firedrake_ipprox.regularizers import Regularizer
from firedrake_ipprox.tape.evaluation.graph.problem import split
from firedrake_ipprox.tape.evaluation.spaces.transfer import transfer
from firedrake_ipprox.tape.model import Model
from firedrake_ipprox.tape.reading.controls.vector import Controls
from firedrake_ipprox.tape.reading.script.shapes import placed

from .result import Result

#: The options that may differ between ranks, as no shared decision depends on them.
_OWN_OPTIONS = ("disp", "options_prefix", "seed")


@dataclass(frozen=True)
class Request:
    """The checked arguments of ``minimize``."""

    functional: Any
    sign: float
    terms: list[list[Regularizer]]
    constraints: Any
    kernel: Kernel
    method: str
    tol: float | None
    options: Options
    callback: Callable[[Result], Any] | None
    warm_start: Result | None
    checkpoint: Any

    def require_alike(self, ranks: Ranks) -> None:
        """Ranks with other settings would take other steps, and wait for each other in vain."""
        shared = (name for name in Options.names() if name not in _OWN_OPTIONS)
        own = {"method": self.method, "tol": self.tol, "barrier": type(self.kernel).__name__}
        own |= {f"options[{name!r}]": getattr(self.options, name) for name in shared}
        for name in ("checkpoint", "warm_start"):
            own[name] = "none" if getattr(self, name) is None else "one"
        for other in ranks.comm.allgather(own) if ranks.size > 1 else ():
            if name := next((key for key in own if other[key] != own[key]), ""):
                raise ValueError(
                    f"The ranks differ in {name}: this has {own[name]}, and another {other[name]}. "
                    "Pass the same on all ranks, and on all members of an ensemble."
                )


class Posed:
    """A request's ``model`` and ``oracle``; if ``observed``, with the script's own values."""

    def __init__(self, request: Request, observed: bool = False) -> None:
        self.model = model = Model(
            request.functional, request.constraints, request.options, request.sign, request.terms
        )
        request.require_alike(model.team.everyone)
        model.protect_cells()
        self.everyone, penalty = model.team.everyone, model.penalty(nodal=observed)
        self.problem = model.observed() if observed else model.problem(by_cones=True)
        barrier = model.barrier(self.problem, request.kernel)
        equalities = Equalities.between(self.everyone, model.limits)
        norms = model.norms.cones(model.team, barrier.size)
        parts = barrier, equalities, norms, model.risk_terms(barrier.size)
        self.oracle = Oracle(self.problem, penalty.geometry, penalty, *parts)

    def warm_start(self, earlier: Result) -> WarmStart:
        """The multipliers of an earlier result, where the constraints correspond."""
        bounded, multiplier = self.model.asked, None
        if len(earlier.multiplier_densities) == len(bounded):
            with (
                suppress(ValueError, NotImplementedError),
                placed(shape.first for shape in earlier.shapes),
                self.model.shapes.at_first(),
            ):
                pairs = zip(earlier.multiplier_densities, bounded, strict=True)
                signed = np.concatenate(
                    [np.empty(0), *(transfer(d, b.variable, 0 * b.weights) for d, b in pairs)]
                )
                multiplier = signed * np.concatenate([np.empty(0), *(b.weights for b in bounded)])
                unasked = sum(b.variable.size for b in self.model.bounded[len(bounded) :])
                norms = self.model.norms.multiplier(earlier.duals)
                multiplier = np.concatenate(
                    [multiplier, np.zeros(unasked + self.model.risks.size), norms]
                )
        return WarmStart(multiplier)


def start_of(controls: Controls, earlier: Result | None) -> Array:
    """The controls' own values, or those of an ``earlier`` result on any mesh."""
    x = controls.start
    if earlier is not None:
        values, starts = Enlist(earlier.control), split(controls.variables, x)
        try:
            if len(values) != len(starts):
                raise ValueError(f"it has {len(values)} control(s), not {len(starts)}")
            with placed(shape.first for shape in earlier.shapes):
                pieces = [
                    start if k in controls.frozen else transfer(value, variable, start)
                    for k, (value, variable, start) in enumerate(
                        zip(values, controls.variables, starts, strict=True)
                    )
                ]
        except ValueError as error:
            raise ValueError(
                f"Cannot use warm_start: {error}. Pass a Result of the same problem, on any mesh."
            ) from error
        x = np.concatenate(pieces)
    if controls.ranks.any(~np.isfinite(x)):
        raise ValueError("The starting control has NaN or infinite entries. Give it finite values.")
    return x
