"""The check of a plain ``ReducedFunctional``: its solves, run as the script would run them."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from firedrake_ipprox.core.outer.run import Run
from firedrake_ipprox.core.problem.iterate import Iterate
from firedrake_ipprox.core.problem.protocol import EvaluationError, Values
from firedrake_ipprox.core.problem.ranks import Array
from firedrake_ipprox.tape.evaluation.graph.failures import StorageError
from firedrake_ipprox.tape.reading.checks.rerun import Rerun

from ..request import Posed, Request, start_of
from .differences import NOTED, TOLERATED, Difference, Outputs, in_value, nearby

#: The step that shows a slope, as a part of the control's size.
STEP = 1e-3


class TapeCheck:
    """Poses the problem of ``request``, and ends a run as a mismatch if the script disagrees."""

    #: What was run again at the result.
    checked = "tape"
    #: The control of the latest tape, if the script can be taped again.
    taped_at: Array | None = None

    def __init__(self, request: Request, note: Callable[[str], None]) -> None:
        self.request, self.note = request, note

    def pose(self) -> tuple[Posed, Array]:
        """The problem, and the control to start from."""
        posed = Posed(self.request)
        with posed.model.shapes.at_first():
            return posed, posed.model.team.agreed(
                lambda: start_of(posed.model.controls, self.request.warm_start)
            )

    def resumed(self, posed: Posed, taped_at: Array) -> Posed:
        """The problem as a run had it when it wrote a checkpoint."""
        return posed

    def begin(self, posed: Posed, x: Array) -> Posed:
        """The problem to start with from ``x``."""
        return posed

    def leave(self, posed: Posed, at: Values) -> None:
        """Leave the functional at a control."""
        posed.model.scripts.settle(at.memento)

    def conclude(self, posed: Posed, run: Run) -> Posed | None:
        """Judge the end of ``run``. Returns a problem if the run is to go on with that."""
        if not run.succeeded:
            return None
        at, rerun = (
            self._iterate(run).point.values,
            Rerun(posed.problem, posed.model.scripts.manner),
        )
        try:
            theirs = rerun.values(at)
        except StorageError:
            raise
        except Exception as error:  # whatever it is, the result is not to be lost
            return self._mismatch(
                run,
                "The script's own solver fails at the result. Give it a nearer initial guess, a "
                f"line search or more steps. The result solves the equations, but {error}",
            )
        found = self._difference(posed, run, at, Outputs(posed, theirs))
        if not found.is_tolerable:
            return self._blame_solvers(posed, run, theirs, found)
        effects = [
            e for script in posed.model.scripts for e in script.conditions.effects(at.memento)
        ]
        size, cause = max(posed.everyone.comm.allgather(max(effects, default=(0.0, ""))))
        if size > TOLERATED:
            return self._mismatch(run, cause, f"that changes it by {100 * size:.2g}%")
        if any(posed.everyone.comm.allgather(any(s.is_factorised for s in rerun.solves))):
            self.note(
                "A solver object does not converge without its Jp, which the tape misses, so LU "
                "stood in for its linear solver in the check."
            )
        self._pass(posed, run, found)
        return None

    @staticmethod
    def _iterate(run: Run) -> Iterate:
        assert run.iterate is not None
        return run.iterate

    @staticmethod
    def _mismatch(run: Run, cause: str, finding: str = "") -> None:
        seen = f" In the script, at the result, {finding}." if finding else ""
        run.end("mismatch", cause + seen)

    def _difference(self, posed: Posed, run: Run, at: Values, theirs: Outputs) -> Difference:
        """That of the script's solvers, whose errors go with the whole objective."""
        ours, point = Outputs(posed, at), posed.oracle.point(at)
        scales = ours.scales(max(abs(ours.objective), run.accuracy.size(point)))
        found = in_value(posed, ours, theirs, scales)
        if found.size > NOTED and posed.everyone.any(bool(ours.bounded)):
            # A quantity that is near zero has the scale of what the control does to it.
            penalty, ranks = posed.oracle.regularization, posed.model.controls.ranks
            x = nearby(penalty, ranks, at.x, run.accuracy.length(point), STEP)
            with suppress(EvaluationError):
                beside = Outputs(posed, posed.problem.quietly(x))
                found = in_value(posed, ours, theirs, ours.widened(scales, beside, STEP))
        return found

    def _blame_solvers(
        self, posed: Posed, run: Run, theirs: Values, found: Difference
    ) -> Posed | None:
        """The script's solvers give ``theirs``: other solutions, or no accurate ones."""
        at, rerun = (
            self._iterate(run).point.values,
            Rerun(posed.problem, posed.model.scripts.manner),
        )
        cause = rerun.cause(at, theirs)
        if not rerun.follows_other_branch(at):
            return self._mismatch(run, cause, found.text)
        self.note(
            "A state equation has several solutions, and the script finds another one. Each "
            "solve now starts from the script's initial guess."
        )
        return posed

    def _pass(self, posed: Posed, run: Run, found: Difference) -> None:
        """The values agree. Say what is left of the difference."""
        if not posed.model.scripts.manner.polished:
            self._confirm_stationarity(posed, run)
        if run.succeeded and found.size > NOTED:
            self.note(
                f"The result is that of exact solves. In the script {found.text}, as from a "
                "solver's tolerance. Tighten snes_rtol and ksp_rtol to reproduce the result."
            )

    def _confirm_stationarity(self, posed: Posed, run: Run) -> None:
        """The script's own tolerances went into the derivative, so measure it without them."""
        iterate, oracle = self._iterate(run), posed.oracle
        at, multiplier = iterate.point.values, iterate.multiplier
        term, norm = oracle.regularization.separable, oracle.geometry.dual_norm
        loose = posed.problem.gradient(at, 1.0, multiplier)
        try:
            exact = Rerun(posed.problem, posed.model.scripts.manner).exact_gradient(at, multiplier)
        except EvaluationError:
            return
        true = (
            norm(term.residual(at.x, exact)) if term else iterate.stationarity + norm(exact - loose)
        )
        run.iterate = iterate = replace(iterate, stationarity=true)
        if true > (wanted := run.tolerance.stationarity) and not run.accept(iterate):
            self._mismatch(
                run,
                "The script's solvers are too loose for the tolerance. Tighten snes_rtol and "
                "ksp_rtol, or leave options['model'] out. With exact solves the slope at the "
                f"result is {true:.2g}, not {wanted:.2g} or less.",
            )
