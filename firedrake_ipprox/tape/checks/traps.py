"""Statements whose values can match at the taped control, and still be wrong elsewhere."""

from __future__ import annotations

from collections.abc import Iterator

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_type

from ...core.problem.protocol import EvaluationError
from ..forms.templates import is_constant, terminals
from ..graph.node import State
from ..graph.variables import read, shared
from ..nodes.solve import SolveNode
from ..readers.solves import entries_of
from ..readers.statements import Step
from ..script.activity import Activity
from ..script.transcript import Statement, Transcript, boundary_expression, name
from ..upstream import internals
from .comparison import Comparison
from .errors import ReplayError

#: One pass of a linear solver counts as a solve if it leaves less of a random load.
_SOLVED = 1e-3
#: A number with more digits than this does not equal a computed one by chance.
_DIGITS = 8


def refuse_unfollowable(activity: Activity) -> None:
    """Raise for statements that depend on the controls in a way that the tape does not show."""
    transcript = activity.transcript
    restricted = [s for s in transcript.statements if activity.is_active(s) and _is_restricted(s)]
    others = (s for s in transcript.statements if not _is_restricted(s))
    read_later = {version for s in others for version in s.inputs} | set(activity.outputs)
    used = {id(s.outputs[0].output) for s in restricted if s.outputs[0] in read_later}
    for statement in restricted:
        if id(statement.outputs[0].output) not in used:
            raise ReplayError(
                f"The statement {statement} has a solver object with restrict=True, whose "
                "solution reaches your Function off the tape. Leave restrict out, or call "
                "solve(F == 0, y, bcs, restrict=True)."
            )
    for statement in activity.statements:
        if any(
            isinstance(v.output, fd.MeshGeometry) and v in activity.active
            for v in statement.outputs
        ):
            raise ReplayError(
                f"The statement {statement} moves the mesh by the control, and shape controls "
                "are not supported. Keep the mesh fixed, and write the deformation into the forms."
            )
        options = statement.block.form.options if statement.kind == "interpolate" else None
        if options and options.subset is not None and statement.previous in activity.active:
            raise ReplayError(
                f"The statement {statement} has a subset, and the tape loses the values outside "
                "it. Use f.interpolate(mask * new + (1 - mask) * f)."
            )
        if statement.solved and _has_rebound_control(statement, activity):
            raise ReplayError(
                f"The statement {statement} has a boundary value that depends on the control and "
                "was changed by bc.set_value or bc.homogenize, which the tape misses. Give "
                "DirichletBC a Function, and assign to that."
            )


def _is_restricted(statement: Statement) -> bool:
    own = statement.solved is not None and internals.has_own_solver(statement.block)
    return own and any(part.boundary_set for part in statement.block.function_space)


def _has_rebound_control(statement: Statement, activity: Activity) -> bool:
    transcript: Transcript = activity.transcript
    for bc in statement.block.bcs:
        if isinstance(bc, fd.DirichletBC):
            first, now = internals.bc_first_value(bc), internals.bc_value(bc)
            holders = [] if first is now else terminals(*map(boundary_expression, (first, now)))
            if any(transcript.version_at(h, statement.number) in activity.active for h in holders):
                return True
    return False


def refuse_inexact_solvers(steps: list[Step], state: State) -> None:
    """Raise for a linear solver that applies its preconditioner once and calls that a solve."""
    solves = {
        node.equation: (step, node)
        for step in reversed(steps)
        for node in step.nodes
        if isinstance(node, SolveNode) and node.output.active
    }
    for equation, (step, node) in solves.items():
        setting, ranks = equation.setting, node.output.ranks
        exact = (
            setting.setup.direct and not setting.setup.diagonal and setting.approximation is None
        )
        if exact or not (setting.one_step and setting.setup.single_pass):
            continue
        solver = equation.user_solver()
        solver.prepare(
            [state[v] if v in state or not v.active else np.ones(v.size) for v in node.variables]
        )
        load = solver.consistent(ranks.random(node.output.size))
        try:
            solution = solver.solve(load, accuracy=None)
        except EvaluationError:
            continue
        assert solver.matrix is not None
        left, size = node.output.norms(
            solver.consistent(load - solver.matrix.apply(solution)), load
        ).sum(axis=1)
        if left > _SOLVED * size:
            raise ReplayError(
                f"The statement {step.statements[0]} does not solve its equation: its solver "
                f"stops after one pass, which leaves {100 * left / size:.3g}% of a load. Let it "
                "converge, with ksp_type 'gmres'; for a lumped mass matrix, put a lumped "
                "quadrature rule in the form, as dx(scheme='KMV', degree=1)."
            )


def applied_conditions(comparison: Comparison, state: State) -> Iterator[str]:
    """Doubts about a ``bc.apply`` that changed nothing at the taped control."""
    solves = {
        n.output: n for step in comparison.steps for n in step.nodes if isinstance(n, SolveNode)
    }
    doubted = set()
    for step in comparison.steps:
        for version in step.outputs:
            holder, variable = version.output, comparison.variable(version)
            if not (variable.active and variable.space is not None) or id(holder) in doubted:
                continue
            for bc in dict.fromkeys(internals.applied_conditions(holder)):
                fixed = entries_of(bc, variable)[1]
                moving = comparison.matters(variable) & (
                    solves[variable].equation.free if variable in solves else True
                )
                applied = variable.primal(
                    state[variable] if variable in state else np.zeros(variable.size)
                )
                before = read(applied)
                bc.apply(applied)
                ranks = variable.ranks
                if ranks.any(moving[fixed]) and not ranks.any(
                    ~np.isclose(read(applied), before, atol=1e-14)
                ):
                    doubted.add(id(holder))
                    yield (
                        f"bc.apply has written into {name(holder)}, which the tape misses. It made "
                        f"no difference at the taped control, but the statement "
                        f"{step.statements[0]} lets those nodes move. Use "
                        "f.interpolate(mask * value + (1 - mask) * f) instead."
                    )


def frozen_scalars(comparison: Comparison, state: State) -> Iterator[str]:
    """Doubts about a number that was computed from the control, and then used as a plain one."""
    activity, computed, forms = comparison.data.activity, dict[float, Statement](), set[int]()
    needed = set(activity.statements)
    for statement in activity.transcript.statements:
        if computed and statement in needed:
            for number in _numbers(statement, comparison, state, forms):
                if source := computed.pop(abs(number), None):
                    yield (
                        f"The statement {statement} holds the number {number:.9g}, which {source} "
                        "computed from the control. The tape keeps it fixed. If it should follow "
                        "the control, assign it to a Function on the 'R' space and use that."
                    )
        for version in statement.outputs:
            if isinstance(version.output, float) and version in activity.active:
                value = abs(float(version.output))
                if float(f"{value:.{_DIGITS}g}") != value:
                    computed.setdefault(value, statement)


def _numbers(
    statement: Statement, comparison: Comparison, state: State, done: set[int]
) -> Iterator[float]:
    """The plain numbers in a statement, leaving out forms that are ``done``."""
    for version in statement.inputs:
        variable = comparison.variable(version)
        number = isinstance(version.output, float) or is_constant(version.output)
        if number and not variable.active and variable.count == 1 and variable in state:
            yield (
                float(state[variable][0])
                if variable.shape is not None
                else shared(variable.ranks, state[variable])
            )
    for attribute in ("lhs", "rhs", "form", "expr"):
        form = getattr(statement.block, attribute, None)
        if isinstance(form, ufl.Form | ufl.core.expr.Expr) and id(form) not in done:
            done.add(id(form))
            yield from sorted(map(float, extract_type(form, ufl.classes.FloatValue)))


def refuse_wrong_replay(activity: Activity) -> None:
    """Raise if pyadjoint's own replay would compute another model than the script."""
    transcript = activity.transcript
    for statement in activity.statements:
        own = statement.solved is not None and internals.has_own_solver(statement.block)
        listed = set(statement.taped.values())
        for version in statement.inputs:
            holder = version.output
            changes = version in activity.active or bool(transcript.later(version))
            live = (
                version not in listed
                or own
                and any(
                    holder is internals.bc_value(bc)
                    for bc in statement.block.bcs
                    if isinstance(bc, fd.DirichletBC)
                )
            )
            lagged = own and version is statement.previous and version in activity.active
            if (changes and live or lagged) and not isinstance(holder, fd.MeshGeometry):
                raise ReplayError(
                    f"This functional replays its own tape, where the statement {statement} does "
                    f"not follow the changes of {name(holder)}. Pass a plain ReducedFunctional, "
                    "which is read instead of replayed."
                )
