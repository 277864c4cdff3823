"""The assembled model where it can be had, with the tape as the authority on it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..core.geometry import Array, Geometry
from ..core.options import Options
from ..core.problem import EvaluationError, Values
from .agreement import together
from .assembled import AssembledProblem
from .graph import State
from .model import Model
from .problem import GraphProblem, split
from .templates import Unreadable


class CheckedModel:
    """Holds ``problem``: the assembled model while it agrees with the tape, else the tape."""

    def __init__(
        self, model: Model, geometry: Geometry, options: Options, note: Callable[[str], None]
    ):
        self.model, self.geometry, self.options, self.note = model, geometry, options, note
        self.tape = self.problem = model.on_tape(warm=True)
        self._assembled: AssembledProblem | None = None
        self._scale = 0.0

    @property
    def name(self) -> str:
        return "tape" if self.problem is self.tape else "assembled"

    def choose(self, x: Array) -> None:
        """Read the tape, and compare the result with it at ``x``."""
        model, options, reason = self.model, self.options, ""
        state = self.tape.begin(x)
        if not model.activity.scheduled:
            model.tape_node.guess_from_tape()
        if options.model == "tape":
            model.refresh(state)
            return
        try:
            self.problem = self._read(state)
            reason = self._compare_at_start(x)
        except Unreadable as error:
            model.refresh(state)
            reason = str(error)
        if reason:
            self._fall_back(reason)

    def _read(self, state: State) -> AssembledProblem:
        """The assembled model. An ensemble reads all its members' tapes or none."""
        reason = ""
        try:
            self._assembled, self._reader = self.model.assembled(state, self.options)
        except Unreadable as error:
            reason = str(error)
        except Exception as error:  # UFL and Firedrake refuse a form in many ways
            reason = f"a form could not be read ({error!r})"
        if self.model.team.everyone.any(bool(reason)) or self._assembled is None:
            raise Unreadable(reason or "another member's tape cannot be read")
        self._assembled.trusted = not self.model.team.everyone.any(not self._assembled.trusted)
        return self._assembled

    def _fall_back(self, reason: str) -> None:
        if self.options.model == "assembled":
            raise ValueError(
                f"options['model'] is 'assembled', but {reason}. Use 'auto' or 'tape'."
            )
        self.note(f"Falling back to replays of the tape, which are slower, because {reason}.")
        if self._assembled:
            self._assembled.close()
        self.problem = self.tape

    def _on_tape(self, x: Array, how: str, like: Values | None = None) -> Values:
        """The tape's values at ``x``: ``"stored"``, or replayed ``"all"`` or ``"some"``."""
        node, state = self.model.tape_node, self.tape.begin(x)
        if like is not None and self.problem is not self.tape:
            node.guesses = {taped: like.memento[v] for taped, v in self._reader.solutions.items()}
        if how == "stored":
            node.assume(state)
        elif node in self.tape.nodes:
            activity = self.model.activity
            blocks = list(filter(activity.is_active, activity.blocks)) if how == "all" else None
            together(self.model.team.everyone, lambda: node.forward(state, blocks))
        self.tape.forward(state, [other for other in self.tape.nodes if other is not node])
        return self.tape.values(x, state)

    @property
    def _slack(self) -> float:
        """The relative error that the user's solver tolerances leave in the tape's results."""
        assert self._assembled is not None
        setups = [node.equation.setting.setup for node in self._assembled.solves]
        loose = [
            float(setup.parameters.get("ksp_rtol", 1e-5)) for setup in setups if not setup.direct
        ]
        return min(1e3 * self.model.team.everyone.max(loose, 1e-10), 0.3)

    def _same_values(self, mine: Values, theirs: Values) -> bool:
        everyone, quantities = self.model.team.everyone, self.problem.quantities
        tolerance = max(self._slack, 1e-6)
        size = max(abs(theirs.f), self._scale * self.geometry.norm(mine.x))
        difference = abs(mine.f - theirs.f)
        same = difference <= tolerance * size or difference <= 1e-16 * self._stiffness(mine)[1]
        pairs = zip(split(quantities, mine.c), split(quantities, theirs.c), strict=True)
        extremes = [np.max(np.abs([a - b, b]), axis=1, initial=0) for a, b in pairs]
        errors, sizes = self.problem.ranks.collect(np.reshape(extremes, (-1, 2))).max(axis=0).T
        sizes = np.maximum(sizes, 1e-6 * sizes.max(initial=0))
        return not everyone.any(not (same and np.all(errors <= tolerance * sizes + 1e-14)))

    def _quiet_gradient(
        self, problem: GraphProblem, at: Values, weight: float, multiplier: Array
    ) -> Array:
        listener, problem.listener = problem.listener, None
        try:
            return problem.gradient(at, weight, multiplier)
        finally:
            problem.listener = listener

    def _compare_at_start(self, x: Array) -> str:
        """Compare the values. Derivatives cost a solve, and wait for ``confirm``."""
        problem = self.problem
        try:
            state = problem.begin(x)
            problem.forward(state, problem.nodes)
            mine = problem.values(x, state)
            gradient = self._quiet_gradient(problem, mine, 1.0, np.zeros_like(mine.c))
            for node in problem.nodes:
                node.rehearse()
        except Exception as failure:  # a derivative's kernel may fail to compile
            return f"the assembled model failed at the start ({failure!r})"
        self._scale = self.geometry.dual_norm(gradient)
        attempts = [("some", None), ("some", mine)]
        if not self.model.team.everyone.any(self.model.activity.scheduled):
            attempts.insert(0, ("stored", None))
        if any(self._same_values(mine, self._on_tape(x, *attempt)) for attempt in attempts):
            return ""
        return "the assembled model's values do not match the tape's"

    def _stiffness(self, at: Values) -> tuple[float, float]:
        """What doubling the control changes the derivative and the functional by.

        That gives round-off a scale at a minimum, where both may vanish.
        """
        direction = at.x if self.geometry.ranks.any(at.x) else np.ones_like(at.x)
        if not self.problem.trusted:
            return 0.0, 0.0
        size = self.geometry.dual_norm(self.problem.hessian(direction, np.zeros_like(at.c))[0])
        return size, size * self.geometry.norm(direction)

    def _negligible(self, error: float, tolerance: float, at: Values) -> bool:
        return error <= tolerance or error <= 1e-10 * self._stiffness(at)[0]

    def settle(self, at: Values) -> Values:
        """Leave the whole tape at ``at``, and return what it computes there."""
        try:
            return self._on_tape(at.x, "all", at)
        except EvaluationError:
            # A block that nothing here depends on may have no value at this control.
            return self._on_tape(at.x, "some", at)

    def return_to(self, x: Array) -> None:
        """Put the tape back at ``x``, where it may not replay."""
        self._on_tape(x, "all")

    def confirm(
        self, at: Values, multiplier: Array, tolerance: float, holds: Callable[[Array], bool]
    ) -> bool:
        """Settle the tape at a solution; if it disagrees there, fall back and return false."""
        if self.problem is self.tape:
            with suppress(EvaluationError):
                self._settle_tape_result(at)
            return True
        mine = self._quiet_gradient(self.problem, at, 1.0, multiplier)
        try:
            theirs = self.settle(at)
            agrees = self._same_values(at, theirs) and holds(theirs.c)
            if agrees:
                error = self.geometry.dual_norm(
                    mine - self._quiet_gradient(self.tape, theirs, 1.0, multiplier)
                )
                agrees = self._negligible(error, 0.1 * tolerance + self._slack * self._scale, at)
        except EvaluationError:
            agrees = False
        if not agrees:
            self._fall_back("the assembled model does not match the tape at its solution")
        return agrees

    def _settle_tape_result(self, at: Values) -> None:
        """Go back to the very values that were certified, and update what they feed."""
        node, activity = self.model.tape_node, self.model.activity
        if activity.scheduled or self.tape.nodes[0] is not node:
            self.settle(at)
            return
        node.linearise(at.memento)
        node.replay(
            at.memento,
            [b for b in activity.blocks if activity.is_active(b) and not activity.is_needed(b)],
        )

    def close(self) -> None:
        for problem in (self.tape, self._assembled):
            if problem:
                problem.close()
