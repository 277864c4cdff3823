"""Signs on a tape that the script does more than the tape holds.

The values agree at the taped control in all these cases, and running the taped solves would
not show them. For a ``ScriptFunctional``, whose script is run, they only name a cause.
"""

from __future__ import annotations

import zlib
from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import extract_type

from firedrake_ipprox.core.problem.ranks import Array, Ranks

from ...evaluation.forms.templates import is_constant
from ...evaluation.graph.node import State
from ...evaluation.graph.operators import Sparse
from ...evaluation.graph.variables import same, shared
from ...evaluation.nodes.solve import SolveNode
from ...evaluation.solvers.linear import is_diagonal
from ...upstream import internals
from ...upstream.types import Field
from ..readers.statements import has_variable
from ..script.activity import Activity
from ..script.solve_blocks import jacobian_data
from ..script.transcript import Statement, Version, name
from .comparison import Comparison, Outcome

#: A number with more digits, that is no fraction with a smaller denominator, is no accident.
_DIGITS, _DENOMINATOR = 8, 1000
#: An interaction below this part of the values that it is computed from is round-off.
_ROUND_OFF = 1e-11


def faults(comparison: Comparison, outcome: Outcome, found: list[str]) -> Iterator[str]:
    """What keeps the tape from standing for the script, the likeliest first. Some are ``found``."""
    yield from _other_solvers(comparison, outcome.state)
    yield from found
    if not found and _is_severed(comparison, outcome):
        yield (
            "The control seems to reach the model, or the solution to reach the objective, by a "
            "step that is not taped: no solve that the objective reads depends on the control. "
            "In place of prolong, inject, val= or a copy through .dat, use interpolate or assign. "
            "In place of at, interpolate onto a VertexOnlyMesh. In place of a KSP, call solve."
        )


def doubts(comparison: Comparison, outcome: Outcome) -> Iterator[str]:
    """What may be meant, but often is not."""
    yield from _frozen_numbers(comparison, outcome.state)
    yield from _frozen_fields(comparison, outcome.state)
    yield from _frozen_jacobians(comparison, outcome.state)


def _other_solvers(comparison: Comparison, state: State) -> Iterator[str]:
    """Solvers that are set up to solve something else than their equation."""
    activity = comparison.data.activity
    for statement in filter(activity.is_active, activity.statements):
        if statement.solved and internals.has_own_solver(statement.block):
            kind = internals.solver_options(statement.block)["snes_type"]
            if kind.startswith("vi"):
                yield (
                    f"The solver of the statement {statement} has snes_type {kind!r}, and the tape "
                    "misses its bounds. Use 'newtonls', with a StateConstraint if the control is "
                    "to keep the state within them. If they are never reached, a ScriptFunctional "
                    "can confirm that."
                )
    solves = (
        node for step in comparison.steps for node in step.nodes if isinstance(node, SolveNode)
    )
    for equation, node in {node.equation: node for node in solves if node.output.active}.items():
        if node.scripted and equation.setting.setup.diagonal:
            ones = [np.ones(v.size) if v.active else state[v] for v in node.variables]
            matrix = equation.pivot.assemble(ones)
            if isinstance(matrix, Sparse) and not is_diagonal(comparison.ranks, matrix):
                yield node.scripted.fault()


def _is_severed(comparison: Comparison, outcome: Outcome) -> bool:
    """Whether the model's solves, or what stands in their place, only add a constant."""
    data, activity = comparison.data, comparison.data.activity
    solves = [s for s in activity.statements if s.kind == "solve"]
    if any(activity.is_active(s) for s in activity.statements if s.solved):
        return False
    unused = (s.number for s in activity.transcript.statements if _is_unused(s, activity))
    first = next(unused, np.inf)
    late = [s for s in activity.statements if s.number > first]
    read = dict.fromkeys(v for s in late for v in s.inputs)
    held = (v for v in data.passive if v in read and isinstance(v.output, Field))
    fields = [s.outputs[0] for s in solves] + [v for v in held if not comparison.variable(v).scalar]
    added = [v for s in late if s.kind == "arithmetic" for v in _summands(s) if v in data.leaves]
    return any(_only_adds(comparison, outcome, group) for group in (fields, added) if group)


def _is_unused(statement: Statement, activity: Activity) -> bool:
    """Whether it is a solve for the control, or the load of one, that no output reads."""
    if not activity.is_active(statement) or statement.outputs[0] in activity.needed:
        return False
    load = statement.kind == "assemble" and not isinstance(statement.outputs[0].output, float)
    return load or statement.kind == "solve"


def _summands(statement: Statement) -> list[Version]:
    """The inputs, other than zero, that float arithmetic merely adds."""
    formula, numbers = (
        internals.float_formula(statement.block),
        [v.output for v in statement.inputs],
    )
    probe = 1.5 + np.arange(len(numbers))
    pairs = enumerate(statement.inputs)
    return [v for k, v in pairs if numbers[k] and abs(formula((k,))(*probe)) == 1]


def _only_adds(comparison: Comparison, outcome: Outcome, group: list[Version]) -> bool:
    """Whether the outputs are sums of a function of the controls and one of ``group``."""
    data, ranks, variable = comparison.data, comparison.ranks, comparison.variable
    given = {version: outcome.state[variable(version)] for version in group}
    given |= {version: outcome.reading.values[version] for version in data.controls}

    def outputs(moved: set[Version]) -> Array:
        state = State(outcome.state)
        for version, values in given.items():
            size = ranks.max(np.abs(values), 0.0) or 1.0
            shift = 0.1 * size * (1.5 + ranks.random(len(values)))
            state[variable(version)] = values + shift * (version in moved)
        for step in comparison.steps:
            if (
                step.outputs
                and step.outputs[0] not in given
                and not comparison.advance(step, state, {})
            ):
                return np.array([np.nan])
        return np.concatenate([state[variable(v)] for v in data.activity.outputs])

    if any(
        not isinstance(v.output, float) and v not in data.controls for v in data.activity.outputs
    ):
        return False  # a constraint or a norm may couple them
    values = [outputs({*moved}) for moved in ([], group, data.controls, [*group, *data.controls])]
    if len({len(each) for each in values}) > 1:
        return False
    noise = _ROUND_OFF * np.abs(values).max(axis=0)
    interacts = ~(np.abs(values[3] - values[2] - values[1] + values[0]) <= noise)
    matters, follows = (np.abs(values[k] - values[0]) > noise for k in (1, 2))
    return ranks.any(matters & follows) and not ranks.any(interacts)


def _frozen_numbers(comparison: Comparison, state: State) -> Iterator[str]:
    """A number that was computed from the control, and then used as a plain one."""
    activity, computed, forms = comparison.data.activity, dict[float, Statement](), set[int]()
    needed, given = set(activity.statements), set[float]()
    for statement in activity.transcript.statements:
        for number in _numbers(statement, comparison, state, forms) if statement in needed else ():
            given.add(abs(number))
            if source := computed.pop(abs(number), None):
                yield (
                    f"The statement {statement} holds the number {number:.9g}, which {source} "
                    "computed from the control. The tape keeps it fixed. If it should follow "
                    "the control, assign it to a Function on the 'R' space and use that."
                )
        for version in statement.outputs:
            if isinstance(version.output, float):
                value = abs(float(version.output))
                if version not in activity.active:  # such as a volume before the mesh moves
                    given.add(value)
                elif value not in given and not _is_round(value):
                    computed.setdefault(value, statement)


def _is_round(value: float) -> bool:
    if not np.isfinite(value) or float(f"{value:.{_DIGITS}g}") == value:
        return True
    return float(Fraction(value).limit_denominator(_DENOMINATOR)) == value


def _numbers(
    statement: Statement, comparison: Comparison, state: State, done: set[int]
) -> Iterator[float]:
    """The plain numbers in a statement, leaving out forms that are ``done``."""
    for version in filter(has_variable, statement.inputs):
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


def _frozen_fields(comparison: Comparison, state: State) -> Iterator[str]:
    """Data that equals, entry for entry, a state that was computed before it was first read."""
    data, activity, ranks = comparison.data, comparison.data.activity, comparison.ranks
    copies: dict[int, Version] = {}
    for version in data.leaves:
        variable = comparison.variable(version)
        if not variable.scalar and ranks.max(state[variable]) > ranks.min(state[variable]):
            copies[_digest(ranks, state[variable])] = version
    unread, states = set(copies.values()), set[Version]()
    readers = {v: s for s in reversed(activity.statements) for v in s.inputs if v in unread}
    for statement in filter(activity.is_active, activity.transcript.statements if copies else ()):
        if statement.solved or not states.isdisjoint(statement.inputs):
            states.update(statement.outputs)
        for version in (
            v for v in statement.outputs if v in states and isinstance(v.output, Field)
        ):
            values = comparison.witnesses.value(version, live=True)
            copy = None if values is None else copies.get(_digest(ranks, values))
            if copy is None or readers.get(copy, statement).number <= statement.number:
                continue
            # A misfit to data that is exact at the start reads both.
            if version not in readers[copy].inputs or type(copy.output) is not type(version.output):
                yield (
                    f"{name(copy.output)} seems to be a copy of {name(version.output)} that was "
                    "made off the tape, and so does not follow the control. If it should, copy by "
                    "assign or interpolate, and not through .dat or riesz_representation. It is "
                    f"read by the statement {readers.pop(copy)}."
                )


def _digest(ranks: Ranks, values: Array) -> int:
    return ranks.comm.allreduce(zlib.crc32(values.tobytes()))


def _frozen_jacobians(comparison: Comparison, state: State) -> Iterator[str]:
    """A constant Jacobian with data that is constant only at the taped control."""
    activity, ranks = comparison.data.activity, comparison.ranks
    solvers: dict[Any, list[Statement]] = defaultdict(list)
    for statement in activity.statements:
        if statement.solved and internals.keeps_jacobian(statement.block):
            solvers[internals.solver_identity(statement.block)].append(statement)
    for first, *others in solvers.values():
        for holder in jacobian_data(first.block) if others else ():
            read = (v for s in (first, *others) for v in s.inputs if v.output is holder)
            variables = list(dict.fromkeys(map(comparison.variable, read)))
            varies = len(variables) > 1 and any(v.active for v in variables)
            known = [state[v] for v in variables if v in state]
            if varies and len(known) > 1 and all(same(ranks, known[0], a) for a in known):
                yield (
                    f"The solver of the statement {first} has constant_jacobian=True, but "
                    f"{name(holder)} in its Jacobian changes from one solve to the next at other "
                    "controls. Leave constant_jacobian out."
                )
