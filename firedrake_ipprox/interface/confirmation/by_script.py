"""The check of a ``ScriptFunctional``: the user's function itself, and new tapes of it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from firedrake_ipprox.core.outer.run import Run
from firedrake_ipprox.core.problem.protocol import EvaluationError, StartError, Values, start_error
from firedrake_ipprox.core.problem.ranks import Array
from firedrake_ipprox.core.problem.scaling import rough_length
from firedrake_ipprox.tape.reading.checks.rerun import Rerun
from firedrake_ipprox.tape.reading.script.errors import ReplayError

from ..request import Posed, Request, start_of
from ..script_functional import ScriptFunctional
from .differences import NOTED, TOLERATED, Difference, Outputs, in_slope, in_value, nearby
from .on_tape import STEP, TapeCheck
from .runs import Failed, Runs, Trial

#: The step from the start at which the script is tried, as a part of the control's size.
_FIRST_STEP = 0.1
#: A difference in a slope that gets a note: over a short step, noise counts for more.
_NOTED_SLOPE = 1e-4
#: A second step for the slope, if the first is no use, is this part of it.
_SHORTER = 0.1
#: The trapezoidal rule for a change may be off by this part of the change in the slope.
_TRAPEZOID = 0.05
#: The most tapes in one solve, and the most halvings of the way to a result that is no use.
_TAPES, _HALVINGS = 12, 4


class ScriptCheck(TapeCheck):
    """Tapes the script, and anew for as long as it gives something else on another course."""

    def __init__(self, request: Request, note: Callable[[str], None], script: ScriptFunctional):
        super().__init__(request, note)
        self.runs = Runs(request, script)
        #: That of each tape so far.
        self._courses: list[Any] = []

    def _adopt(self, posed: Posed, x: Array, course: Any) -> Posed:
        self.taped_at = x
        self._courses.append(course)
        return posed

    def _pose_at(self, x: Array) -> Posed:
        try:
            request, course = self.runs.record(x)
        except EvaluationError as error:
            raise start_error(error) from error
        if not self._courses and self.runs.reads_its_start(request):
            self.note(
                "The script reads the Function that was given as its start. That is fixed data: "
                "only the script's argument follows the control."
            )
        return self._adopt(Posed(request), x, course)

    def pose(self) -> tuple[Posed, Array]:
        x = start_of(self.runs.controls, self.request.warm_start)
        try:
            return self._pose_at(x), x
        except ReplayError:
            # At a start that is at rest, a loop may have made no pass at all.
            with suppress(Exception):
                return self._pose_at(self.runs.nudged(x, _FIRST_STEP)), x
            raise

    def resumed(self, posed: Posed, taped_at: Array) -> Posed:
        return self._pose_at(taped_at) if posed.everyone.any(taped_at != self.taped_at) else posed

    def leave(self, posed: Posed, at: Values) -> None:
        self.runs.script.move_to(self.runs.controls.primal(at.x))

    def begin(self, posed: Posed, x: Array) -> Posed:
        """Try the tape a little downhill from the start, so that a wrong one fails early."""
        for last in (False, True):
            try:
                there, found = self._downhill(posed, x)
            except (EvaluationError, Failed):
                break
            if found.is_tolerable:
                break
            same = there.course == self._courses[-1]
            if same and last:
                cause = self._cause(posed, there)
                raise ReplayError(f"{cause} In the script, near the start, {found.text}.")
            posed.problem.close()
            posed, x = self._adopt(Posed(there.request), there.x, there.course), there.x
            if not same:
                break
        return posed

    def _downhill(self, posed: Posed, x: Array) -> tuple[Trial, Difference]:
        problem, oracle = posed.problem, posed.oracle
        at = problem.quietly(x)
        derivative = problem.gradient(at, 1.0, oracle.with_risks(at.c, 0 * at.c))
        length = rough_length(oracle, oracle.point(at), derivative)
        ends = (
            nearby(oracle.regularization, self.runs.ranks, x, length, sign * _FIRST_STEP)
            for sign in (1, -1)
        )
        there = self.runs.trial(
            min(ends, key=lambda y: oracle.geometry.ranks.dot(derivative, y - x))
        )
        here = Outputs(posed, at)
        for scripted in (False, True):  # the script's solvers may be loose here, and not later
            ours = Outputs(posed, problem.quietly(there.x, scripted))
            scales = ours.scales(0.0).clip(ours.largest(ours.minus(here)) / _FIRST_STEP)
            if (found := in_value(posed, ours, there.outputs, scales)).is_tolerable:
                break
        return there, found

    def conclude(self, posed: Posed, run: Run) -> Posed | None:
        point = self._iterate(run).point
        if not run.succeeded:
            gave_up = run.status in ("stalled", "infeasible", "unbounded")
            return self._on_a_new_course(run, point.x) if gave_up else None
        length = run.accuracy.length(point)
        # The result comes last, so that what the script leaves behind belongs to that.
        near = self.runs.beside(posed, point.x, length, STEP)
        self.checked = "script"
        try:
            here = self.runs.trial(point.x)
        except Failed as error:
            return self._on_a_new_course(run, point.x, tried=True) or self._mismatch(
                run,
                "The script fails at the result. If its solver does not converge there, give that "
                f"a nearer initial guess, a line search or more steps. It raised {error}",
            )
        value, slope = self._compare(posed, run, here, near, point.values)
        if value.is_tolerable and not _shows_slope(here, near, slope):
            near = self.runs.beside(posed, point.x, length, -_SHORTER * STEP)
            value, slope = self._compare(posed, run, here, near, point.values)
        if not _shows_slope(here, near, slope):
            near, slope = None, Difference()
        found = max(value, slope) if value.is_tolerable else value
        if not found.is_tolerable and self._holds(posed, run, here, near, scripted=True):
            value = self._difference(posed, run, point.values, here.outputs)
            if not value.is_tolerable:
                theirs = Rerun(posed.problem, posed.model.scripts.manner).values(point.values)
                return self._blame_solvers(posed, run, theirs, value)
            found = slope = Difference()  # the noise of a loose solver
        if not found.is_tolerable or found.size > NOTED and here.course not in self._courses:
            other = self._taped_anew(run, here, near, found)
            if other or not run.succeeded:
                return other
        if near is None:
            self.note("Beside the result the script fails or jumps, so its slope was not checked.")
        elif not posed.problem.trusted:
            self._confirm_derivative(posed, run, near.x)
        self._pass(posed, run, max(value, slope) if slope.size > _NOTED_SLOPE else value)
        return None

    def _confirm_derivative(self, posed: Posed, run: Run, x: Array) -> None:
        """Compare the Lagrangian's change on the way to ``x`` with its derivative at both ends."""
        iterate, problem, ranks = self._iterate(run), posed.problem, posed.everyone
        at, multiplier = iterate.point.values, iterate.multiplier
        with suppress(EvaluationError):
            near = problem.quietly(x)
            last, first = (
                self.runs.ranks.dot(problem.gradient(v, 1.0, multiplier), x - at.x)
                for v in (near, at)
            )
            change = near.f - at.f + ranks.dot(multiplier, near.c - at.c)
            error = abs(change - (first + last) / 2) - _TRAPEZOID * abs(last - first)
            scale = max(STEP * max(abs(at.f), run.accuracy.size(iterate.point)), abs(change))
            if error > TOLERATED * scale:
                self._mismatch(
                    run,
                    "The derivative of a block that pyadjoint runs is wrong. Mend it with the "
                    "help of taylor_test.",
                    f"the slope of the objective is off by {100 * error / scale:.2g}% of its scale",
                )

    def _compare(
        self,
        posed: Posed,
        run: Run,
        here: Trial,
        near: Trial | None,
        at: Values,
        scripted: bool = False,
    ) -> tuple[Difference, Difference]:
        """The differences in value and in slope from the model, which has ``at`` here."""
        ours, point = Outputs(posed, at), posed.oracle.point(at)
        scales, slope = ours.scales(run.accuracy.size(point)), Difference()
        length, penalty = run.accuracy.length(point), posed.oracle.regularization
        x = near.x if near else nearby(penalty, self.runs.ranks, here.x, length, STEP)
        step = penalty.geometry.norm(x - here.x) / length or STEP
        with suppress(EvaluationError):
            beside = Outputs(posed, posed.problem.quietly(x, scripted))
            if near:
                slope = in_slope((ours, beside), (here.outputs, near.outputs), step, scales)
            scales = ours.widened(scales, beside, step)
        return in_value(posed, ours, here.outputs, scales), slope

    def _holds(
        self, posed: Posed, run: Run, here: Trial, near: Trial | None, scripted: bool
    ) -> bool:
        """Whether a tape gives what the script did; if ``scripted``, by the script's solvers."""
        with suppress(EvaluationError):
            at = posed.problem.quietly(here.x, scripted)
            return max(self._compare(posed, run, here, near, at, scripted)).is_tolerable
        return False

    def _taped_anew(
        self, run: Run, here: Trial, near: Trial | None, found: Difference
    ) -> Posed | None:
        """The problem on the tape of ``here``, if that is right; else perhaps a mismatch."""
        try:
            other = Posed(here.request)
        except (ReplayError, StartError) as error:
            return None if found.is_tolerable else self._mismatch(run, str(error), found.text)
        right = any(self._holds(other, run, here, near, scripted) for scripted in (False, True))
        if right and len(self._courses) < _TAPES:
            return self._go_on(other, run, here)
        other.problem.close()
        if not found.is_tolerable:
            unsettled = (
                "The script's course changes with the control, and does not settle. Let its loops "
                "converge further, and take out branches that make the objective jump."
            )
            self._mismatch(run, unsettled if right else self._cause(other, here), found.text)
        return None

    def _go_on(self, posed: Posed, run: Run, trial: Trial) -> Posed:
        self.note(f"The script takes another course after step {run.inner}, and is taped anew.")
        return self._adopt(posed, trial.x, trial.course)

    def _on_a_new_course(self, run: Run, x: Array, tried: bool = False) -> Posed | None:
        """A tape of another course may have led astray. Look for a new one on the way to ``x``."""
        assert self.taped_at is not None
        varies = len(set(self._courses)) > 1
        for halvings in range(tried, 1 + _HALVINGS * varies if len(self._courses) < _TAPES else 0):
            with suppress(Failed, ReplayError, StartError):
                trial = self.runs.trial(self.taped_at + 0.5**halvings * (x - self.taped_at))
                known = trial.course in self._courses
                return None if known else self._go_on(Posed(trial.request), run, trial)
        return None

    def _cause(self, posed: Posed, trial: Trial) -> str:
        """Why a tape does not hold the script, and the remedy."""
        with suppress(Failed):
            again, ours = self.runs.trial(trial.x).outputs, trial.outputs
            if not in_value(posed, ours, again, ours.scales(0.0)).size <= NOTED:
                return (
                    "The script gives another result each time it runs. Set its initial state "
                    "and time inside it, and draw random numbers outside it."
                )
        return next(
            (text for script in posed.model.scripts for text in script.suspicions),
            "The script computes something from the control that the tape takes for fixed data, "
            "as float(), .dat, bc.apply and solver callbacks do. Keep scalars taped, in a "
            "Function on the 'R' space if a form needs them, and write with assign or interpolate.",
        )


def _shows_slope(here: Trial, near: Trial | None, slope: Difference) -> bool:
    """Across a change of course, a difference may be a jump."""
    return near is not None and (near.course == here.course or slope.is_tolerable)
