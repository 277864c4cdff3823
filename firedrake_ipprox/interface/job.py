"""One solve of a taped problem, from checked arguments to a result."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

from firedrake_ipprox.core.outer.attempts import advance
from firedrake_ipprox.core.outer.run import Run
from firedrake_ipprox.core.outer.sampling import complete
from firedrake_ipprox.core.problem.protocol import EvaluationError, Values, start_error
from firedrake_ipprox.core.problem.ranks import Array
from firedrake_ipprox.core.start.first_barrier import WarmStart
from firedrake_ipprox.tape.evaluation.graph.failures import StorageError
from firedrake_ipprox.tape.evaluation.graph.problem import split
from firedrake_ipprox.tape.evaluation.graph.variables import Variable
from firedrake_ipprox.tape.evaluation.spaces.transfer import locate
from firedrake_ipprox.tape.reading.script.errors import warn
from firedrake_ipprox.tape.reading.survey import is_first_rank, unwrap

from .checkpoint import Checkpoint, Saved
from .confirmation.by_script import ScriptCheck
from .confirmation.on_tape import TapeCheck
from .display import Display
from .infeasibility import lack_of_room, violations
from .interrupts import RollCall, deferred_interrupt, wants_to_stop
from .mesh_advice import mesh_advice
from .request import Posed, Request
from .result import InfeasibleError, Interrupted, Result
from .script_functional import ScriptFunctional


def solve(request: Request) -> Result:
    """Run to any end but infeasibility or Ctrl-C, which raise."""
    if request.warm_start is not None and not isinstance(request.warm_start, Result):
        raise TypeError("warm_start must be the Result of an earlier solve, from full_output=True.")
    if request.callback is not None and not callable(request.callback):
        raise TypeError(f"callback must be callable, but got {request.callback!r}.")
    first = is_first_rank(unwrap(request.functional))
    with stop_annotating(), Display(request.options.disp, first, request.sign) as display:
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
        self.request, self.display, functional = request, display, unwrap(request.functional)
        self.check: TapeCheck = TapeCheck(request, display.note)
        if isinstance(functional, ScriptFunctional):
            self.check = ScriptCheck(request, display.note, functional)
        for note in request.options.notes:
            display.note(note)
        self.posed, self.start = self.check.pose()
        self.everyone = self.posed.everyone
        self._use(self.posed)
        self.roll_call = RollCall(self.everyone)

    def _use(self, posed: Posed) -> None:
        """Go on with ``posed``, and tell what there is to say of it."""
        if posed is not self.posed:
            self.posed.problem.close()
        self.posed, self.model, path = posed, posed.model, self.request.checkpoint
        notes, warnings = self.model.scripts.messages()
        for note in notes:
            self.display.note(note)
        self.model.team.agreed(lambda: self._warn(*warnings))
        self.checkpoint = (
            None if path is None else Checkpoint(path, self.model, self.check.taped_at)
        )

    def close(self) -> None:
        if self.roll_call.complete:
            self.roll_call.close()
            self.posed.problem.close()
            PETSc.garbage_cleanup(self.model.controls.ranks.comm)

    def _beginning(self, saved: Saved | None) -> tuple[Array, WarmStart | None]:
        """The first control, and what is known of its multipliers."""
        x, earlier = self.posed.oracle.regularization.project(self.start), self.request.warm_start
        if saved:
            self._use(self.check.resumed(self.posed, saved.taped_at))
            x = self.posed.oracle.regularization.project(saved.x)
            return x, WarmStart(complementarity=saved.last.complementarity)
        if self.request.options.check:
            self._use(self.check.begin(self.posed, x))
        return x, None if earlier is None else self.posed.warm_start(earlier)

    def execute(self) -> Result:
        request, saved = self.request, self.checkpoint.load() if self.checkpoint else None
        x, warm = self._beginning(saved)
        oracle = self.posed.oracle
        oracle.log = self.display.trace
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
            # Without an iterate, the tape's values would have to be computed again, and kept.
            if run.iterate or not isinstance(error, StorageError):
                self._recover(run)
            if not isinstance(error, KeyboardInterrupt) or run.iterate is None:
                raise
            run.end("interrupted", "Interrupted. The tape and result are at the last iterate.")
        if run.status == "infeasible":
            run.message += self._violation(run)
        elif run.iterate:
            for note in mesh_advice(self.model, run):
                run.note(note)
        self.display.finish(run)
        return self._result(run)

    def _run(self, run: Run, x: Array, warm: WarmStart | None) -> None:
        advance(run, x, warm)
        while self.request.options.check and (posed := self.check.conclude(self.posed, run)):
            last, earlier = self._result(run), run.oracle
            x, warm = last.x, None  # multipliers from another branch of the states would mislead
            if posed is not self.posed and self.check.taped_at is not None:
                x, warm = self.check.taped_at, posed.warm_start(last) if run.succeeded else None
            self.check.checked = "tape"
            self._use(posed)
            run.method, run.iterate = self.request.method, None
            run.oracle = replace(
                posed.oracle, counts=earlier.counts, poll=earlier.poll, log=earlier.log
            )
            advance(run, x, warm)
        assert run.iterate is not None
        if run.succeeded and not self.request.options.check:
            unchecked = "The result was not checked by running the script: options['check'] is off."
            self.display.record(unchecked)
            run.message += f" {unchecked}"
        self.check.leave(self.posed, run.iterate.point.values)

    def _warn(self, *texts: str) -> None:
        for text in texts:
            self.display.record(text)
            warn(text)

    def _recover(self, run: Run) -> None:
        """Leave the tape at the last accepted iterate, or else where it was."""
        with suppress(Exception):
            complete(run)
            x = self.model.controls.start if self.check.taped_at is None else self.start
            start = Values(x, np.nan, np.empty(0), self.posed.problem.begin(x))
            self.check.leave(self.posed, run.iterate.point.values if run.iterate else start)

    def _observe(self, run: Run) -> bool:
        self.display.step(run)
        if self.checkpoint:
            self.checkpoint.save(run)
        callback = self.request.callback
        if not (run.is_public and self.everyone.any(callback is not None)):
            return False
        return wants_to_stop(self.everyone, callback or (lambda _: None), self._result(run))

    def _violation(self, run: Run) -> str:
        """Which constraint is broken most, where, and by how much."""
        assert run.iterate is not None
        barrier = run.oracle.barrier
        if advice := lack_of_room(
            run.oracle, run.iterate.point, "StateConstraint(q, value, value)"
        ):
            return advice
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
        iterate, bounded = run.iterate, self.model.asked
        variables = [b.variable for b in bounded]
        masses = split(variables, iterate.multiplier)
        quantities = split(variables, run.oracle.completed(iterate.point.c))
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
                _described(b.variable, mass / b.share, dual=True)
                for b, mass in zip(bounded, masses, strict=True)
            ],
            multiplier_densities=[
                _described(b.variable, mass / np.where(b.weights > 0, b.weights, 1.0))
                for b, mass in zip(bounded, masses, strict=True)
            ],
            states=[_described(*pair) for pair in zip(variables, quantities, strict=True)],
            duals=[parts[0] if len(parts) == 1 else parts for parts in duals],
            shapes=self.model.coordinates(iterate.point.values.memento),
            model=self.model.name,
            checked=self.check.checked,
            notes=list(self.display.notes),
        )


def _described(variable: Variable, values: Array, dual: bool = False) -> Any:
    if variable.space is not None:
        return variable.dual(values) if dual else variable.primal(values)
    values = variable.ranks.comm.bcast(values)
    return float(values[0]) if len(values) == 1 else values.copy()
