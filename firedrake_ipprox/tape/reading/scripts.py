"""All the tapes of one problem: the objective's, and those of constraints with their own."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Any

from pyadjoint.reduced_functional import AbstractReducedFunctional

from firedrake_ipprox.core.options import Options
from firedrake_ipprox.core.problem.protocol import EvaluationError, start_error
from firedrake_ipprox.core.problem.storage import Storage

from ..evaluation.graph.disk import DiskStorage
from ..evaluation.graph.memory import within_budget
from ..evaluation.graph.node import Node, State
from ..evaluation.graph.variables import Variable
from ..evaluation.nodes.batches import form_batches
from ..evaluation.nodes.solve import Manner
from ..evaluation.nodes.user_objects import FunctionalNode, is_plain, like_controls
from .checks.checked_script import Script
from .checks.refusals import refuse_unfollowable, refuse_wrong_replay
from .publishing import preserving, settle
from .samples.draws import Draws
from .samples.risks import refuse_risks
from .script.activity import Activity
from .script.solve_blocks import callbacks
from .script.transcript import Transcript
from .survey import Survey

#: What a model may keep on a rank by default, without and with checkpointing.
_MEGABYTES = {False: 2000, True: 250}


class Scripts:
    """Reads tapes on demand. The objective's must be read first, and is then ``main``."""

    def __init__(self, survey: Survey, options: Options) -> None:
        self._survey, self._options = survey, options
        on_tape = options.model == "tape"
        self.manner = Manner(scripted=on_tape, polished=not on_tape)
        self._all: list[Script] = []
        self._opaque: list[Script] = []
        activity, team = survey.activity, survey.team
        # The budget sizes the preconditioners, which all members apply together.
        self.storage = Storage(budget := team.everyone.min(self._budget(activity)))
        if not team.everyone.any(activity.folder is None):
            assert activity.folder is not None
            self.storage = DiskStorage(activity.folder, budget, survey.controls.ranks, team)

    def _budget(self, activity: Activity) -> float:
        return 1e6 * (self._options.memory or _MEGABYTES[activity.frugal])

    def __iter__(self) -> Iterator[Script]:
        return iter(self._all)

    @property
    def main(self) -> Script:
        return self._all[0]

    def read(self, activity: Activity, controls: list[Variable], snapshots: Any) -> Script:
        """The statements of ``activity`` as nodes, checked against the script's own values."""
        known = dict(zip(activity.transcript.controls, controls, strict=True))
        library, prefix = self._survey.library, self._options.options_prefix
        script = Script(activity, known, library, prefix, self.manner)
        self._all.append(script)
        try:
            script.check(snapshots)
        except EvaluationError as error:
            raise start_error(error) from error
        return script

    def fitted(self, script: Script, draws: Draws | None = None) -> list[Node]:
        """The nodes of a script, within the memory budget."""
        wanted = set(map(script.variable, (*script.activity.outputs, *script.shapes.used)))
        budget, groups = self._budget(script.activity), draws.groups() if draws else ()
        nodes = within_budget(script.nodes, wanted, budget, self.storage, groups)
        form_batches(filter(set(nodes).__contains__, chain(*groups) if groups else nodes))
        return nodes

    def foreign(self) -> set[Node]:
        """The nodes of the tapes other than the objective's."""
        return {node for script in self._all[1:] for node in script.nodes}

    def other_functional(
        self,
        functional: AbstractReducedFunctional,
        controls: list[Variable],
        is_objective: bool = False,
    ) -> tuple[list[Node], Variable]:
        """The nodes and output of a functional that is not read with the objective."""
        known = self._survey.controls
        ranks, value = known.ranks, getattr(functional, "functional", None)
        tape = getattr(functional, "tape", None) or self._survey.quantities.tape
        transcript = Transcript(tape, [control.block_variable for control in functional.controls])
        taped = getattr(value, "block_variable", None)
        outputs = [taped] if taped else Activity(transcript, []).results()
        activity = Activity(transcript, outputs)
        refuse_unfollowable(activity)
        script = self.read(activity, controls, {})
        if is_plain(functional):
            return self.fitted(script), script.variable(outputs[0])
        refuse_wrong_replay(activity)
        refuse_risks(
            script.nodes, f"a {type(functional).__name__}", "Use a plain ReducedFunctional."
        )
        if value is None and not is_objective:
            starts = dict(zip(known.variables, known.primal(known.start), strict=True))
            with preserving(script):
                value = functional(like_controls(functional, [starts[v] for v in controls]))
        output = Variable(ranks) if is_objective else Variable.like(ranks, value)
        self._opaque.append(script)
        return [
            FunctionalNode(functional, controls, output, is_objective, partial(preserving, script))
        ], output

    def report_obstacles(self) -> str:
        """Note or refuse what pyadjoint must run, and give the name for ``Result.model``."""
        survey, asked = self._survey, self._options.model
        reasons = [r for script in self if script not in self._opaque for r in script.obstacles()]
        if not survey.plain:
            reasons.insert(0, f"the objective is a {type(survey.functional).__name__}")
        if asked == "assembled" and survey.team.everyone.any(bool(reasons)):
            reason = reasons[0] if reasons else "another member's tape cannot be read"
            raise ValueError(
                f"options['model'] is 'assembled', but {reason}. Use 'auto' or 'tape'."
            )
        survey.notes += [
            f"Falling back to pyadjoint for a part of the model, which is slower, as {reason}."
            for reason in dict.fromkeys(reasons)
        ]
        steps = [s for s in self.main.steps if survey.activity.is_active(s.statements[0])]
        solves = [step for step in steps if step.statements[0].solved]
        theirs = [step.obstacle or callbacks(step.statements[0].block) for step in solves]
        replayed = bool(reasons or solves) and all(theirs)
        on_tape = asked == "tape" or not survey.plain or replayed
        return "tape" if survey.team.everyone.any(on_tape) else "assembled"

    def messages(self) -> tuple[list[str], list[str]]:
        """The notes and the warnings that have come up since the last call."""
        lists = [self._survey.notes, *(s.notes for s in self)], [s.warnings for s in self]
        notes, warnings = ([*dict.fromkeys(t for texts in each for t in texts)] for each in lists)
        for texts in (*lists[0], *lists[1]):
            texts.clear()
        return notes, warnings

    def refresh(self) -> None:
        """Read all weights and data again."""
        self._survey.library.refresh()
        for script in self:
            script.refresh()

    def settle(self, state: State) -> None:
        """Leave every tape at the controls in ``state``."""
        for script in self:
            if script.activity.outputs and not script.recorded:
                settle(script, state)
