"""The one likely cause of a difference between a statement and the script, and its remedy."""

from __future__ import annotations

import firedrake as fd
import numpy as np

from ...evaluation.graph.variables import same
from ...evaluation.nodes.solve import SolveNode
from ...upstream import internals
from ..readers.solves import entries_of
from ..script.solve_blocks import callbacks, jacobian_data
from ..script.transcript import Statement, name
from .comparison import Comparison, Mismatch

MASK = "f.interpolate(mask * new + (1 - mask) * f), where mask is 1 at those nodes"
_TAPE_IT = (
    "Write with assign or interpolate while annotation is on: the tape misses writes through "
    ".dat, and all that happens while annotation is off."
)
_DEGREE = "Give the degree in the measure, as dx(degree=2)"


def describe(comparison: Comparison, mismatch: Mismatch) -> str:
    statement = comparison.data.activity.makers[mismatch.version]
    cause, remedy = _cause(comparison, mismatch, statement)
    size, finding = comparison.relative(mismatch), "fails on the tape, though it ran in the script"
    if np.isfinite(size):
        finding = f"is {100 * size:.3g}% off what the script computed"
    return f"{cause}, it seems: the statement {statement} {finding}. {remedy}"


def _cause(comparison: Comparison, mismatch: Mismatch, statement: Statement) -> tuple[str, str]:
    data, ranks, block = comparison.data, comparison.ranks, statement.block
    holder, variable = mismatch.version.output, comparison.variable(mismatch.version)
    differs = ~np.isclose(mismatch.mine, mismatch.seen, atol=1e-14)
    if statement.solved and (names := callbacks(block)):
        return f"A solver's {names[0]} changes the equation", "Put that change into the form."
    if _has_other_boundary_values(comparison, mismatch, statement, differs):
        return (
            "A boundary value was changed off the tape",
            "Give DirichletBC a Function or a Constant and assign to that, in place of "
            "bc.set_value and bc.homogenize.",
        )
    if variable.space is not None and (conditions := internals.applied_conditions(holder)):
        fixed = np.concatenate([entries_of(bc, variable)[1] for bc in conditions])
        if not ranks.any(np.delete(differs, fixed)):
            return f"A condition was applied to {name(holder)}", f"For bc.apply, write {MASK}."
    if statement.kind in ("assign", "interpolate") and ranks.any(~differs):
        before = 0.0 if statement.previous is None else data.taped(statement.previous)
        if not ranks.any(differs & (mismatch.seen != before)):
            return f"Only a part of {name(holder)} was written", f"For subset=, write {MASK}."
    for version in comparison.cone(mismatch.step)[1]:
        unsure = not comparison.witnesses.is_live(version) or version in data.controls
        saved = version in data.leaves or comparison.witnesses.is_recorded(version)
        if saved and not unsure and not same(ranks, data.live(version), data.taped(version)):
            return f"{name(version.output)} was changed off the tape", _TAPE_IT
    if (
        statement.solved
        and internals.keeps_jacobian(block)
        and _reads_changes(comparison, statement)
    ):
        return "A solver kept a Jacobian that has changed", "Leave constant_jacobian=True out."
    if statement.kind == "assemble" and comparison.is_local(mismatch.step):
        return (
            "The tape has lost a keyword of assemble",
            f"Leave bcs to the solve. {_DEGREE}.",
        )
    other = ""
    if statement.kind == "project":
        other = " If project has parameters, which the tape misses too, write it as a solve."
    elif statement.solved and statement.solved.loads and internals.has_own_solver(block):
        other = f" If the solver has form_compiler_parameters, those are lost too. {_DEGREE}."
    what = name(holder) if variable.space is not None else "A Function"
    return f"{what}, or what it follows from, was changed off the tape", _TAPE_IT + other


def _has_other_boundary_values(
    comparison: Comparison, mismatch: Mismatch, statement: Statement, differs: np.ndarray
) -> bool:
    solves = [node for node in mismatch.step.nodes[-1:] if isinstance(node, SolveNode)]
    conditions = (
        [bc for bc in statement.block.bcs if isinstance(bc, fd.DirichletBC)] if solves else []
    )
    rebound = any(internals.bc_value(bc) is not internals.bc_first_value(bc) for bc in conditions)
    return rebound and comparison.ranks.any(differs[~solves[0].equation.free])


def _reads_changes(comparison: Comparison, statement: Statement) -> bool:
    history = comparison.data.transcript.history
    return any(len(history[id(holder)]) > 1 for holder in jacobian_data(statement.block))
