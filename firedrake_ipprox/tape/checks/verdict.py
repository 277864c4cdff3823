"""Deciding what a difference between the model and the script means."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field, replace

import firedrake as fd
import numpy as np

from ...core.problem.ranks import Array
from ..graph.node import State
from ..graph.variables import same
from ..nodes.solve import SolveNode
from ..readers.statements import Step
from ..script.transcript import Version, name
from .comparison import Comparison, Mismatch, Outcome
from .errors import ReplayError

#: Gauss-Newton steps in which the old value of a weight must show.
_FIT_STEPS = 12
#: The part of a difference that may be left when it has.
_FIT_REDUCTION = 1e-4
#: So many statements may each have a changed weight of their own.
_FIT_ROUNDS = 4

_UNTAPED = (
    "The tape misses writes through .dat, bc.apply and subset=, and all changes made while "
    "annotation is off, also to a Function from an earlier tape. Write with assign or "
    "interpolate while it is on; for a subset, use f.interpolate(mask * new + (1 - mask) * f)."
)
_REMEDIES = {
    "boundary": "The tape misses bc.set_value and bc.homogenize. Give DirichletBC a Function "
    "or a Constant, and assign to that.",
    "solve": "A solver with constant_jacobian=True must have a Jacobian that does not change, and "
    "one with a Cofunction loses its form_compiler_parameters: write dx(degree=2).",
    "project": "The tape misses the parameters of project. Write the projection as a solve.",
    "assemble": "The tape misses the form_compiler_parameters and bcs of assemble. Give the "
    "degree in the measure, as dx(degree=2).",
}


@dataclass
class Verdict:
    """The account that fits the script best, and what is to be said of it."""

    outcome: Outcome
    #: Weights that had other values, and data that the script changed after computing it.
    old_weights: dict[Version, Array] = field(default_factory=dict)
    written: dict[Version, Array] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class Check:
    """Finds a :class:`Verdict`, or raises :class:`ReplayError`."""

    def __init__(self, comparison: Comparison) -> None:
        self.comparison, self.data = comparison, comparison.data
        self.witnesses, self.ranks = comparison.witnesses, comparison.ranks
        self.activity, self.variable = self.data.activity, comparison.variable
        self._steps = {version: step for step in comparison.steps for version in step.outputs}

    def verdict(self) -> Verdict:
        verdict = Verdict(self._best_reading())
        self._settle_increments(verdict)
        for _ in range(_FIT_ROUNDS):
            if not self._explain_by_weights(verdict):
                break
        outcome = verdict.outcome
        for version in outcome.reading.guessed:
            self._confirm_guess(version, outcome, verdict)
        verdict.written = {m.version: m.seen for m in outcome.mismatches if not self._is_fault(m)}
        if faults := self._faults(outcome):
            self._judge(faults, verdict)
        return verdict

    def _is_fault(self, mismatch: Mismatch) -> bool:
        """Data is what the script made of it, however it did that."""
        failed = self.ranks.any(~np.isfinite(mismatch.seen))
        return failed or mismatch.version in self.activity.active

    def _faults(self, outcome: Outcome) -> list[Mismatch]:
        return list(filter(self._is_fault, outcome.mismatches))

    def _best_reading(self) -> Outcome:
        computed = (version for version in self.data.passive if version in self.activity.makers)
        unrecorded = any(
            self.witnesses.is_live(v) and not self.witnesses.is_recorded(v) for v in computed
        )
        outcomes = []
        for reading in self.data.readings(unrecorded, bool(self.comparison.late)):
            outcomes.append(self.comparison.run(reading))
            if not outcomes[-1].mismatches:
                break
        return min(outcomes, key=lambda o: (len(self._faults(o)), len(o.mismatches)))

    def _settle_increments(self, verdict: Verdict) -> None:
        """``f += g`` and ``f.assign(f + g)`` may fit equally well. The user's ``f`` tells which."""
        plain, late = verdict.outcome, self.comparison.late
        if plain.reading.late or all(self.witnesses.is_recorded(s.outputs[0]) for s in late):
            return
        other = self.comparison.run(replace(plain.reading, late=True))
        pairs = ((plain.reading.values[v], values) for v, values in other.unspoilt.items())
        if len(other.mismatches) > len(plain.mismatches) or all(
            same(self.ranks, *p) for p in pairs
        ):
            return
        ends = [self.data.transcript.later(version)[-1][1] for version in late.values()]

        def fits(outcome: Outcome) -> bool:
            found = self.comparison.run(outcome.reading, live=True).mismatches
            known = all(self.witnesses.is_live(v) and v in self.activity.needed for v in ends)
            return known and not any(mismatch.version in ends for mismatch in found)

        if fits(other):
            verdict.outcome = other
        elif not fits(plain):
            verdict.doubts.append(
                f"If the statement {next(iter(late)).statements[0]} is f += g, the tape has lost "
                "the value of f before it. Write f.assign(f + g) with a taped f.assign before it."
            )

    def _cone(self, step: Step, live: bool = False) -> tuple[list[Step], list[Version]]:
        """The steps back to the script's nearest known values, and the leaves that they read."""
        steps, leaves, waiting = {step}, dict[Version, None](), [step]
        while waiting:
            for version in (v for s in waiting.pop().statements for v in s.inputs):
                maker = self._steps.get(version)
                known = (
                    self.witnesses.is_recorded(version) or live and self.witnesses.is_live(version)
                )
                if maker is None:
                    leaves[version] = None
                elif not (known or maker in steps):
                    steps.add(maker)
                    waiting.append(maker)
        return [each for each in self.comparison.steps if each in steps], list(leaves)

    def _is_local(self, step: Step, live: bool = False) -> bool:
        """Whether no solve lies between a step and the script's known values."""
        return not any(s.solved for each in self._cone(step, live)[0][:-1] for s in each.statements)

    def _explain_by_weights(self, verdict: Verdict) -> bool:
        """Look for old values of weights that remove some differences and bring no new one."""
        outcome = verdict.outcome
        wrong = {mismatch.version for mismatch in outcome.mismatches}
        for mismatch in [*outcome.mismatches[:1], *self._faults(outcome)[:1]]:
            if self.activity.scheduled or not self._is_local(mismatch.step):
                continue
            steps, leaves = self._cone(mismatch.step)
            free = [v for v in leaves if v in self.data.leaves and self.data.is_weight(v)]
            free = [v for v in free if v not in verdict.old_weights and v not in self.data.lost]
            for group in [[version] for version in free] + [free] * (len(free) > 1):
                if found := self._fit(group, steps, mismatch, outcome):
                    reading = replace(outcome.reading, values=outcome.reading.values | found)
                    trial = self.comparison.run(reading)
                    left = {m.version for m in trial.mismatches}
                    if left < wrong and not any(
                        self._reads(m.step, group)
                        for m in trial.mismatches
                        if m.version not in self.activity.active
                    ):
                        verdict.outcome = trial
                        verdict.old_weights.update(found)
                        return True
        return False

    def _reads(self, step: Step, versions: list[Version]) -> bool:
        return not set(versions).isdisjoint(self._cone(step)[1])

    def _fit(
        self, weights: list[Version], steps: list[Step], mismatch: Mismatch, outcome: Outcome
    ) -> dict[Version, Array]:
        """The values of ``weights`` at which the last of ``steps`` gives what the script got."""
        ranks, variables = self.ranks, list(map(self.variable, weights))
        whole = [ranks.comm.bcast(outcome.reading.values[version]) for version in weights]
        ends = np.cumsum([len(each) for each in whole])[:-1]

        def values(x: Array) -> list[Array]:
            return [piece[: v.size] for v, piece in zip(variables, np.split(x, ends), strict=True)]

        def defect(x: Array) -> Array:
            state = State(outcome.state | dict(zip(variables, values(x), strict=True)))
            *nodes, last = (node for step in steps for node in step.nodes)
            for node in nodes:
                node.forward(state)
            if isinstance(last, SolveNode):
                y = mismatch.seen
                return last.residual(state, y) + y - last.with_boundary(state, y)
            last.forward(state)
            return state[self.variable(mismatch.version)] - mismatch.seen

        x, first = np.concatenate(whole), None
        with suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            for _ in range(_FIT_STEPS):
                here, shifts = defect(x), np.diag(1e-6 * np.where(x == 0, 1.0, np.abs(x)))
                rows = np.array([defect(x + shift) - here for shift in shifts])
                first = first or ranks.dot(here, here)
                step = np.linalg.lstsq(ranks.add(rows @ rows.T), ranks.add(rows @ here))[0]
                x = x - step @ shifts
                if np.abs(step).max() < _FIT_REDUCTION:
                    break
            if first and ranks.dot(here, here) <= _FIT_REDUCTION**2 * first:
                return dict(zip(weights, values(x), strict=True))
        return {}

    def _confirm_guess(self, version: Version, outcome: Outcome, verdict: Verdict) -> None:
        """A guess at a lost value stands if it fits the script's results and another does not."""
        guess, steps = outcome.reading.values[version], self.comparison.steps
        readers = [step for step in steps if any(version in s.inputs for s in step.statements)]
        if all(
            v not in self.activity.active and self.witnesses.is_recorded(v)
            for step in readers
            for v in step.outputs
        ):
            return
        if not any(self._reads(m.step, [version]) for m in outcome.mismatches):
            other = {version: guess + 0.37 * np.where(guess == 0, 1.0, guess)}
            trial = self.comparison.run(
                replace(outcome.reading, values=outcome.reading.values | other)
            )
            if len(trial.mismatches) > len(outcome.mismatches):
                verdict.notes.append(
                    f"The first value of {name(version.output)} is not on the tape; it was "
                    "recovered from the script's results."
                )
                return
        raise ReplayError(
            f"The statement {readers[0].statements[0]} reads {name(version.output)} before its "
            "first taped assign, and the tape has lost that value. Assign the first value again "
            "after continue_annotation(), before the statement."
        )

    def _has_lost_control(self, mismatch: Mismatch, outcome: Outcome) -> bool:
        """Whether the user has written a new start over the control and over its taped copy."""
        data, witnesses = self.data, self.witnesses
        controls = [v for v in self._cone(mismatch.step)[1] if v in data.controls]
        controls = [v for v in controls if same(self.ranks, data.live(v), data.taped(v))]
        if not witnesses.replayed:
            return any(self._is_newer(version, mismatch.version) for version in controls)
        if not controls or any(map(witnesses.is_spoilt, controls)):
            return bool(controls)
        # The last integral would still follow from the user's Functions if they were as taped.
        live = {v: data.live(v) for v in data.leaves if data.is_last(v)}
        found = self.comparison.run(
            replace(outcome.reading, values=outcome.reading.values | live), True
        )
        integrals = [
            step for step in self.comparison.steps if step.statements[0].kind == "assemble"
        ]
        return any(
            m.step in integrals[-1:] and self._is_local(m.step, True) for m in found.mismatches
        )

    def _is_newer(self, leaf: Version, result: Version) -> bool:
        """Whether the tape got a Function after it saved ``result``, or after all it saved."""
        stored, records = self.data.stored(leaf), self.data.transcript.records
        results = [result] if not isinstance(result.output, float) else self.activity.needed
        saved = [records[v].checkpoint for v in results if v in self._steps and v in records]
        counts = [each.count() for each in saved if isinstance(each, fd.Function)]
        own = isinstance(stored, fd.Function) and stored is not leaf.output
        later = (
            isinstance(result.output, float)
            and leaf in self.data.controls
            and not self._lost_controls
        )
        return self.ranks.any(own and not later and stored.count() > max(counts, default=-1))

    _lost_controls = False

    def _judge(self, faults: list[Mismatch], verdict: Verdict) -> None:
        outcome = verdict.outcome
        for mismatch in faults:
            if not self._has_lost_control(mismatch, outcome):
                break
            self._lost_controls = True
            if self.witnesses.replayed:
                faults = []
                break
        else:
            faults = []
        if not faults:
            verdict.notes.append(
                "The control that the script ran with has been overwritten, so what depends on "
                "it could not be checked against the script."
            )
            return
        leaves = [v for v in self._cone(mismatch.step)[1] if v in self.data.leaves]
        certain = self._is_local(mismatch.step) and self.witnesses.is_recorded(mismatch.version)
        certain &= not (self.witnesses.replayed or self.activity.scheduled)
        certain &= not any(self._is_newer(leaf, mismatch.version) for leaf in leaves)
        text = self._describe(self._earliest(mismatch, outcome))
        if certain:
            raise ReplayError(text)
        verdict.doubts.append(
            f"{text} If you have only changed a weight, data or the control since taping, that "
            "explains it, and the new values are used."
        )

    def _earliest(self, mismatch: Mismatch, outcome: Outcome) -> Mismatch:
        """The user's Functions may show the difference at a statement that has no record."""
        steps = self._cone(mismatch.step)[0]
        found = self._faults(self.comparison.run(outcome.reading, live=True))
        return next((each for each in found if each.step in steps), mismatch)

    def _describe(self, mismatch: Mismatch) -> str:
        statement, last = self.activity.makers[mismatch.version], mismatch.step.nodes[-1:]
        size, kind = self.comparison.relative(mismatch), statement.kind
        for node in last:
            if isinstance(node, SolveNode):
                fixed = ~node.equation.free
                off = ~np.isclose(mismatch.mine[fixed], mismatch.seen[fixed], atol=1e-14)
                kind = "boundary" if np.isfinite(size) and self.ranks.any(off) else kind
        finding = "fails on the tape, though it ran in the script"
        if np.isfinite(size):
            finding = (
                f"gives on the tape a value that is {100 * size:.3g}% off what the script computed"
            )
        remedies = [_REMEDIES.get(kind), _UNTAPED][:: 1 if kind == "boundary" else -1]
        return " ".join([f"The statement {statement} {finding}.", *filter(None, remedies)])
