"""One solve of a taped problem, from checked arguments to a result."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating
from pyadjoint.enlisting import Enlist

from ..core.constraints.equalities import Equalities
from ..core.constraints.kernels import Kernel
from ..core.inner.choice import WarmStart
from ..core.options import Options
from ..core.outer.run import Run, start_error
from ..core.problem.oracle import Oracle
from ..core.problem.protocol import EvaluationError
from ..core.problem.ranks import Array
from ..core.regularizers.terms import Regularizer
from ..core.start.violation import violations
from ..tape.checks.errors import warn
from ..tape.checks.rerun import Rerun
from ..tape.graph.problem import split
from ..tape.graph.variables import Variable
from ..tape.model import Model, is_first_rank, unwrap
from ..tape.spaces.transfer import locate, transfer
from .checkpoint import Checkpoint
from .display import Display
from .interrupts import RollCall, deferred_interrupt, wants_to_stop
from .result import InfeasibleError, Interrupted, Result


@dataclass(frozen=True)
class Request:
    """Everything that defines a solve."""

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


def solve(request: Request) -> Result:
    """Run to any end but infeasibility or Ctrl-C, which raise."""
    if request.warm_start is not None and not isinstance(request.warm_start, Result):
        raise TypeError("warm_start must be the Result of an earlier solve, from full_output=True.")
    if request.callback is not None and not callable(request.callback):
        raise TypeError(f"callback must be callable, but got {request.callback!r}.")
    first = is_first_rank(unwrap(request.functional))
    with stop_annotating(), Display(bool(request.options.disp), first, request.sign) as display:
        job = _Job(request, display)
        try:
            result = job.execute()
        finally:
            job.close()
    if result.status == "infeasible":
        raise InfeasibleError(result)
    if result.status == "interrupted":
        raise Interrupted(result)
    return result


class _Job:
    def __init__(self, request: Request, display: Display) -> None:
        self.request, self.display, options = request, display, request.options
        self.model = model = Model(
            request.functional, request.constraints, options, request.sign, request.terms
        )
        self.everyone = model.team.everyone
        self.penalty = model.penalty()
        self.problem = model.problem()
        self.barrier = model.barrier(self.problem, request.kernel)
        notes, warnings = model.messages()
        for note in (*options.notes, *notes):
            self.display.note(note)
        model.team.agreed(lambda: self._warn(*warnings))
        self.checkpoint = None
        if request.checkpoint is not None:
            self.checkpoint = Checkpoint(request.checkpoint, model)
        self.roll_call = RollCall(self.everyone)

    def close(self) -> None:
        if self.roll_call.complete:
            self.roll_call.close()
            self.problem.close()
            PETSc.garbage_cleanup(self.model.controls.ranks.comm)

    def execute(self) -> Result:
        request, model = self.request, self.model
        x, warm, saved = model.controls.start, None, self.checkpoint and self.checkpoint.load()
        if saved:
            x, warm = saved.x, WarmStart(complementarity=saved.last.complementarity)
        elif request.warm_start is not None:
            x, warm = self._transferred(request.warm_start)
        if self.everyone.any(~np.isfinite(x)):
            raise ValueError(
                "The starting control has NaN or infinite entries. Give it finite values."
            )
        x = self.penalty.project(x)
        equalities = Equalities.between(self.everyone, model.limits)
        norms = model.norms.cones(model.team, self.barrier.size)
        oracle = Oracle(
            self.problem, self.penalty.geometry, self.penalty, self.barrier, equalities, norms
        )
        run = self.display.run = Run(
            oracle, request.method, request.tol, request.options, self._observe, self.display.note
        )
        try:
            with deferred_interrupt(self.everyone) as oracle.poll:
                try:
                    if saved and self.checkpoint:
                        self.checkpoint.resume(saved, run, x)
                except EvaluationError as error:
                    raise start_error(error) from error
                self._run(run, x, warm)
                oracle.poll()
        except BaseException as error:
            if not self.roll_call.take():
                raise
            self._recover(run)
            if not isinstance(error, KeyboardInterrupt) or run.iterate is None:
                raise
            run.end("interrupted", "Interrupted. The tape and result are at the last iterate.")
        if run.status == "infeasible":
            run.message += self._violation(run)
        self.display.finish(run)
        return self._result(run)

    def _run(self, run: Run, x: Array, warm: WarmStart | None) -> None:
        run.solve(x, warm)
        assert run.iterate is not None
        rerun = Rerun(self.problem, self.model.manner, self.barrier)
        if run.status == "converged" and not rerun.reaches(run.iterate.point.values, self._warn):
            self.display.note(
                "A state equation has several solutions, and the script finds another one. Each "
                "solve now starts from the script's initial guess."
            )
            run.oracle.barrier, run.method = self.barrier, self.request.method
            run.solve(run.iterate.point.x)
        for note in (
            rerun.solver_errors(run.iterate.point.values) if run.status == "converged" else ()
        ):
            self.display.note(note)
        self.model.settle(run.iterate.point.values.memento)

    def _warn(self, *texts: str) -> None:
        for text in texts:
            self.display.record(text)
            warn(text)

    def _recover(self, run: Run) -> None:
        """Leave the tape at the last accepted iterate, or else where it was."""
        with suppress(Exception):
            state = run.iterate.point.values.memento if run.iterate else None
            self.model.settle(state or self.problem.begin(self.model.controls.start))

    def _observe(self, run: Run) -> bool:
        self.display.step(run)
        if self.checkpoint:
            self.checkpoint.save(run)
        callback = self.request.callback if run.is_public else None
        return callback is not None and wants_to_stop(self.everyone, callback, self._result(run))

    def _transferred(self, earlier: Result) -> tuple[Array, WarmStart]:
        """The earlier control and, where the constraints correspond, its multipliers."""
        controls, bounded = self.model.controls, self.model.bounded
        values, starts = Enlist(earlier.control), split(controls.variables, controls.start)
        try:
            if len(values) != len(starts):
                raise ValueError(f"it has {len(values)} control(s), not {len(starts)}")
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
        density = multiplier = None
        if len(earlier.multiplier_densities) == len(bounded):
            with suppress(ValueError, NotImplementedError):
                pairs = zip(earlier.multiplier_densities, bounded, strict=True)
                signed = np.concatenate(
                    [np.empty(0), *(transfer(d, b.variable, 0 * b.weights) for d, b in pairs)]
                )
                density = np.maximum(self.barrier.sign * signed[self.barrier.index], 0.0)
                multiplier = signed * np.concatenate([np.empty(0), *(b.weights for b in bounded)])
                multiplier = np.append(multiplier, self.model.norms.multiplier(earlier.duals))
        return np.concatenate(pieces), WarmStart(density, np.inf, multiplier=multiplier)

    def _violation(self, run: Run) -> str:
        """Which constraint is broken most, where, and by how much."""
        assert run.iterate is not None
        barrier = run.oracle.barrier
        index, owner, bound, amounts = violations(run.oracle, run.iterate.point)
        most = self.everyone.max(amounts)
        worst = int(np.argmax(amounts)) if len(amounts) and amounts.max() == most else None
        mine = (
            self.everyone.min(np.inf if worst is None else self.everyone.rank) == self.everyone.rank
        )
        member, words = self.model.controls.ranks, ""
        if member.any(mine):
            number = int(member.max(owner[worst] if mine else -1))
            bounded = self.model.bounded
            entry = (
                int(index[worst]) - sum(len(b.weights) for b in bounded[:number]) if mine else None
            )
            place = locate(bounded[number].variable, entry)
            if mine:
                sides = ["upper bound" if sign > 0 else "lower bound" for sign in barrier.sign]
                side = (sides + ["required value"] * len(index))[worst or 0]
                words = (
                    f" At best, {bounded[number].name} violates its {side} "
                    f"{bound[worst]:.6g} by {abs(most):.3g}{place}. Relax that bound, "
                    "widen the control's bounds, or start nearer to a feasible control."
                )
        return "".join(self.everyone.comm.allgather(words))

    def _result(self, run: Run) -> Result:
        assert run.iterate is not None
        iterate, bounded = run.iterate, self.model.bounded
        variables = [b.variable for b in bounded]
        masses = split(variables, iterate.whole_multiplier(run.oracle))
        duals = [
            tuple(_described(*part) for part in parts)
            for parts in self.model.norms.duals(iterate.multiplier)
        ]
        controls = self.model.controls.primal(iterate.point.x)
        return Result.of(
            run,
            self.request.sign,
            control=controls[0] if len(controls) == 1 else controls,
            multipliers=[
                _described(v, mass, dual=True) for v, mass in zip(variables, masses, strict=True)
            ],
            multiplier_densities=[
                _described(b.variable, mass / np.where(b.weights > 0, b.weights, 1.0))
                for b, mass in zip(bounded, masses, strict=True)
            ],
            states=[
                _described(v, c)
                for v, c in zip(variables, split(variables, iterate.point.values.c), strict=True)
            ],
            duals=[parts[0] if len(parts) == 1 else parts for parts in duals],
            model=self.model.name,
            notes=list(self.display.notes),
        )


def _described(variable: Variable, values: Array, dual: bool = False) -> Any:
    if variable.space is not None:
        return variable.dual(values) if dual else variable.primal(values)
    values = variable.ranks.comm.bcast(values)
    return float(values[0]) if len(values) == 1 else values.copy()
