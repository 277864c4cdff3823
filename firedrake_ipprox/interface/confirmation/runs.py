"""Runs of a ``ScriptFunctional``, each as a request on its own tape."""

from __future__ import annotations

import copy
import math
import traceback
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from firedrake_ipprox.core.problem.protocol import EvaluationError
from firedrake_ipprox.core.problem.ranks import Array
from firedrake_ipprox.regularizers import Box, Regularizer
from firedrake_ipprox.tape.evaluation.graph.failures import together
from firedrake_ipprox.tape.reading.constraints.quantities import flatten_constraints
from firedrake_ipprox.tape.reading.constraints.taped_quantity import TapedQuantity
from firedrake_ipprox.tape.reading.survey import team_of

from ..arguments import terms_by_control
from ..interrupts import RollCall
from ..request import Posed, Request
from ..script_functional import ScriptFunctional
from .differences import Outputs, nearby


class Trial(NamedTuple):
    """A run of the script at ``x``: the request on its tape, its course, and what it computed."""

    x: Array
    request: Request
    course: Any
    outputs: Outputs


class Failed(Exception):
    """The script, or the reading of what it returned, raised on some rank."""


class Runs:
    """Runs ``script``, and adds the constraints and regularizers of ``request`` to its own."""

    def __init__(self, request: Request, script: ScriptFunctional) -> None:
        self.request, self.script, self.controls = request, script, script.vector()
        self.ranks, self.team = script.ranks, team_of(script)[1]
        script.forget()

    def record(self, x: Array) -> tuple[Request, Any]:
        """The request on a new tape at ``x``, and that tape's course. All ranks raise or none."""
        roll_call = RollCall(self.ranks)

        def attended() -> tuple[Request, Any]:
            try:
                recorded = self._record(x)
            except Exception:
                if not roll_call.take():  # the others wait for this rank within the script
                    traceback.print_exc()
                    self.ranks.comm.Abort(1)
                raise
            else:
                roll_call.take(math.inf)
            finally:
                roll_call.close()
            return recorded

        request, course = together(self.team.everyone, attended)
        return request, tuple(self.team.of_members(course))

    def _record(self, x: Array) -> tuple[Request, Any]:
        with self.script.recording(self.controls.primal(x), guarded=True) as recording:
            pairs = zip(self.script.controls, recording.functional.controls, strict=True)
            stand_ins = [(old.control, new.control) for old, new in pairs]
            constraints = recording.constraints + [
                each.retaken(stand_ins) if isinstance(each, TapedQuantity) else each
                for each in flatten_constraints(self.request.constraints)
            ]
            terms = terms_by_control(recording.regularizer, [(None, None)] * len(stand_ins))
            for own, others in zip(terms, self.request.terms, strict=True):
                own += [_retaken(term, stand_ins) for term in others]
        request = replace(self.request, functional=recording.functional, terms=terms)
        return replace(request, constraints=constraints), recording.course

    def trial(self, x: Array) -> Trial:
        """The run at ``x``, or :class:`Failed`."""
        try:
            request, course = self.record(x)
            observed = Posed(request, observed=True)
            return Trial(x, request, course, Outputs(observed, observed.problem.quietly(x)))
        except Exception as error:
            cause = error.__cause__ if isinstance(error, EvaluationError) else None
            text = " ".join(str(error).split())
            raise Failed(f"{type(cause or error).__name__}: {text}") from error

    def reads_its_start(self, request: Request) -> bool:
        """Whether the script of ``request`` read a control's own Function, not its argument."""
        read = request.functional.tape.first_values
        return any(id(control.control) in read for control in self.script.controls)

    def beside(self, posed: Posed, x: Array, length: float, step: float) -> Trial | None:
        """The run a ``step`` from ``x``, without its tape, which would take memory."""
        with suppress(Failed):
            trial = self.trial(nearby(posed.oracle.regularization, self.ranks, x, length, step))
            return trial._replace(request=self.request)
        return None

    def nudged(self, x: Array, step: float) -> Array:
        """A control a ``step`` from ``x``, where there is no model yet to tell its units."""
        boxes: Any = [[term for term in own if isinstance(term, Box)] for own in self.request.terms]
        penalty, _, _ = self.controls.penalty(boxes, self.ranks, "", nodal=True, has_norms=False)
        length = penalty.geometry.norm(x) or penalty.geometry.norm(np.ones_like(x))
        return nearby(penalty, self.ranks, x, length, step)


def _retaken(term: Regularizer, stand_ins: list[tuple[Any, Any]]) -> Regularizer:
    if not isinstance(quantity := getattr(term, "of", None), TapedQuantity):
        return term
    other: Any = copy.copy(term)
    other.of = quantity.retaken(stand_ins)
    return other
