"""Deciding what a difference between the model and the script's own values means."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import ufl

from firedrake_ipprox.core.problem.ranks import Array

from ...evaluation.graph.node import State
from ...evaluation.graph.variables import same
from ..readers.statements import Step
from ..script.transcript import Version, name
from .causes import describe
from .comparison import Comparison, Mismatch, Outcome
from .weights import explain, weights_behind

#: So many statements may each have a changed weight of their own.
_FIT_ROUNDS = 4
#: How far values are moved, as a part of their size, to see whether anything depends on them.
_SHIFT = 0.37
#: A field that varies by less than this part of its size is one number.
_UNIFORM = 1e-6


@dataclass
class Verdict:
    """The account that fits the script best, and what is to be said of it."""

    outcome: Outcome
    #: Weights that had other values, and data that the script changed after computing it.
    old_weights: dict[Version, Array] = field(default_factory=dict)
    written: dict[Version, Array] = field(default_factory=dict)
    #: What the tape is sure to miss of the script, and what it may miss.
    faults: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class Check:
    """Finds a :class:`Verdict`. Nothing has been changed since a ``fresh`` tape was made."""

    def __init__(self, comparison: Comparison, fresh: bool) -> None:
        self.comparison, self.data, self.fresh = comparison, comparison.data, fresh
        self.witnesses, self.ranks = comparison.witnesses, comparison.ranks
        self.activity, self.variable = self.data.activity, comparison.variable

    def verdict(self) -> Verdict:
        verdict = Verdict(self._best_reading())
        self._settle_increments(verdict)
        for _ in range(0 if self.fresh else _FIT_ROUNDS):
            if not self._explain_by_weights(verdict):
                break
        outcome, faults = verdict.outcome, self.comparison.faults(verdict.outcome)
        for version in outcome.reading.guessed:
            self._confirm_guess(version, verdict)
        wrong = {fault.version for fault in faults}
        verdict.written = {m.version: m.seen for m in outcome.mismatches if m.version not in wrong}
        if faults:
            self._judge(faults, verdict)
        return verdict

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
        return min(outcomes, key=lambda o: (len(self.comparison.faults(o)), len(o.mismatches)))

    def _settle_increments(self, verdict: Verdict) -> None:
        """``f += g`` and ``f.assign(f + g)`` may fit equally well. The user's ``f`` tells which."""
        plain, late = verdict.outcome, self.comparison.late
        for step in late:
            scales = not isinstance(step.statements[0].block.expr, ufl.classes.Sum)
            state, saved = self._completed(plain.state, step), plain.reading.values[late[step]]
            if scales and self.ranks.any(
                (self.comparison.effect(step, state)[0] == 0) & (saved == 0)
            ):
                verdict.faults.append(
                    f"{name(late[step].output)} was multiplied by zero before the tape saved it, "
                    f"in the statement {step.statements[0]}. For f *= s, write g.assign(s * f)."
                )
        if plain.reading.late or all(self.witnesses.is_recorded(s.outputs[0]) for s in late):
            return
        other = self.comparison.run(replace(plain.reading, late=True))
        pairs = ((plain.reading.values[v], values) for v, values in other.unspoilt.items())
        if len(other.mismatches) > len(plain.mismatches) or all(
            same(self.ranks, *p) for p in pairs
        ):
            return
        ends = [
            self.data.transcript.history[id(version.output)][-1][1] for version in late.values()
        ]

        def fits(outcome: Outcome) -> bool:
            found = self.comparison.run(outcome.reading, live=True).mismatches
            known = all(self.witnesses.is_live(v) and v in self.activity.needed for v in ends)
            return known and not any(mismatch.version in ends for mismatch in found)

        if fits(other):
            verdict.outcome = other
        elif not fits(plain):
            verdict.doubts.append(
                f"If the statement {next(iter(late)).statements[0]} is f += g or f *= s, the tape "
                "has lost the value of f before it. Give f that value by a taped assign."
            )

    def _completed(self, state: State, step: Step) -> State:
        """``state``, with zeros for the inputs of ``step`` that a schedule has let go of."""
        inputs = (variable for node in step.nodes for variable in node.reads if variable.active)
        return State({variable: np.zeros(variable.size) for variable in inputs} | state)

    def _explain_by_weights(self, verdict: Verdict) -> bool:
        for mismatch, seen_in in self._evidence(verdict.outcome):
            if found := explain(self.comparison, verdict.outcome, mismatch, seen_in):
                verdict.old_weights.update(found[0])
                verdict.outcome = found[1]
                # An untaped write would explain a uniform field just as well.
                if mismatch.version in self.activity.active and self._is_uniform(mismatch):
                    verdict.doubts.append(self._doubt(mismatch))
                return True
        return False

    def _evidence(self, outcome: Outcome) -> Iterator[tuple[Mismatch, Outcome]]:
        """The mismatches that could show an old weight, each with the pass that found it."""
        comparison, faults = self.comparison, self.comparison.faults(outcome)[:1]
        for mismatch in {m.version: m for m in (*outcome.mismatches[:1], *faults)}.values():
            if comparison.is_local(mismatch.step):
                yield mismatch, outcome
        if faults and not comparison.is_local(faults[0].step):
            # Some weight fits any one number, so beyond a solve only a field is evidence.
            live = comparison.run(outcome.reading, live=True)
            fault = comparison.earliest(faults[0], live)
            kept = not any(map(self._is_overwritten, self.data.controls))
            if not _is_float(fault) or kept and comparison.is_local(fault.step, live=True):
                yield fault, live

    def _is_uniform(self, mismatch: Mismatch) -> bool:
        low, high = self.ranks.min(mismatch.seen), self.ranks.max(mismatch.seen)
        return not _is_float(mismatch) and high - low <= _UNIFORM * abs(high)

    def _doubt(self, mismatch: Mismatch) -> str:
        return (
            f"{describe(self.comparison, mismatch)} If you have only changed a weight, data or "
            "the control since taping, that explains it, and the new values are used."
        )

    def _confirm_guess(self, version: Version, verdict: Verdict) -> None:
        """A guess at a lost value stands if nothing feels it, or if it alone fits."""
        comparison, outcome = self.comparison, verdict.outcome
        guess = outcome.reading.values[version]
        other = guess + _SHIFT * np.where(guess == 0, 1.0, guess)
        readers = [s for s in comparison.steps if any(version in t.inputs for t in s.statements)]
        if not any(self._feels(step, outcome.state, version, other) for step in readers):
            return
        if version not in comparison.sources(m.step for m in outcome.mismatches):
            values = outcome.reading.values | {version: other}
            trial = comparison.run(replace(outcome.reading, values=values))
            if len(trial.mismatches) > len(outcome.mismatches):
                verdict.notes.append(
                    f"The first value of {name(version.output)} is not on the tape; it was "
                    "recovered from the script's results."
                )
                return
        verdict.faults.append(
            f"The tape has lost the first value of {name(version.output)}, which the statement "
            f"{readers[0].statements[0]} reads before any taped assign. Assign the first value "
            "again after continue_annotation(), or give the model to a ScriptFunctional."
        )

    def _feels(self, step: Step, state: State, version: Version, other: Array) -> bool:
        """Whether an ``other`` value of data changes a step's result, at controls nearby."""
        if all(
            v not in self.activity.active and self.witnesses.is_recorded(v) for v in step.outputs
        ):
            return False
        state, results = self._completed(state, step), []
        for variable in {v: None for node in step.nodes for v in node.inputs if v.active}:
            size = self.ranks.max(np.abs(state[variable]), 0.0) or 1.0
            state[variable] = state[variable] + 1e-3 * size * self.ranks.random(variable.size)
        for values in (state[self.variable(version)], other):
            trial = State(state | {self.variable(version): values})
            if not self.comparison.advance(step, trial, {}):
                return True
            results.append(np.concatenate([trial[self.variable(v)] for v in step.outputs]))
        difference = self.ranks.max(np.abs(results[1] - results[0]), 0.0)
        return difference > 1e-9 * self.ranks.max(np.abs(results[0]), 0.0)

    def _is_overwritten(self, control: Version) -> bool:
        """Whether the tape and the user's Function may both have been given a new start."""
        return same(self.ranks, self.data.live(control), self.data.taped(control))

    def _judge(self, faults: list[Mismatch], verdict: Verdict) -> None:
        """A fault is the script's, unless something that it follows from has been replaced."""
        comparison, data = self.comparison, self.data
        live = comparison.run(verdict.outcome.reading, live=True)
        if self.fresh:
            verdict.faults.append(describe(comparison, comparison.earliest(faults[0], live)))
            return
        wrong = {mismatch.step: None for mismatch in live.mismatches}
        blocks = (statement.block for step in wrong for statement in step.statements)
        if known := [data.ledger.faults[block] for block in blocks if block in data.ledger.faults]:
            verdict.faults += known
            return
        agreeing = (
            s for s in comparison.steps if s not in wrong and comparison.seen(s, False, False)
        )
        confirmed = comparison.sources(agreeing, True)
        lost = self._lost([v for v in data.controls if v not in confirmed], faults, live)
        excused = comparison.reached(lost)
        fault = next((f for f in faults if f.step not in excused), None)
        if fault is None:
            verdict.notes.append(
                "The control that the script ran with has been overwritten, so what depends on "
                "it could not be checked against the script."
            )
            return
        fault = comparison.earliest(fault, live)
        replaceable = data.leaves
        if self.witnesses.replayed or not _is_float(fault):
            replaceable = data.controls | data.leaves
        sources = [v for v in comparison.cone(fault.step, True)[1] if v not in confirmed]
        unsure = any(
            self.witnesses.may_be_new(v, fault.version) for v in sources if v in replaceable
        )
        weighted = bool(weights_behind(comparison, fault, live=True))
        if unsure or weighted and _is_float(fault) and not comparison.is_local(fault.step, True):
            verdict.doubts.append(self._doubt(fault))
        else:
            retape = " If you have only changed a weight since, tape again." * weighted
            verdict.faults.append(describe(comparison, fault) + retape)
            data.ledger.faults[fault.step.statements[0].block] = verdict.faults[-1]

    def _lost(self, controls: list[Version], faults: list[Mismatch], live: Outcome) -> set[Version]:
        """The controls where the user has written a new start, and over the taped copy too."""
        comparison, witnesses = self.comparison, self.witnesses
        overwritten = set(filter(self._is_overwritten, controls))
        if not witnesses.replayed:
            fields = (f for f in faults if overwritten and not _is_float(f))
            pairs = ((v, f.version) for f in fields for v in comparison.cone(f.step)[1])
            return {
                v for v, result in pairs if v in overwritten and witnesses.may_be_new(v, result)
            }
        # An integral would still follow from the user's Functions if they were as taped.
        found = comparison.faults(live)
        if not any(_is_float(f) and comparison.is_local(f.step, True) for f in found):
            return set(filter(witnesses.is_spoilt, overwritten))
        others = [control for control in controls if control not in overwritten]
        cones = (comparison.cone(fault.step, True)[1] for fault in found if others)
        readers = Counter(source for sources in cones for source in sources)
        return overwritten | {control for control in others if readers[control] > 1}


def _is_float(mismatch: Mismatch) -> bool:
    return isinstance(mismatch.version.output, float)
