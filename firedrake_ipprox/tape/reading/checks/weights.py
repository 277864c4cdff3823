"""Recovering the value that a weight had in the script, if the user has changed it since."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from firedrake_ipprox.core.problem.ranks import Array

from ...evaluation.graph.node import State
from ...evaluation.nodes.solve import SolveNode
from ..script.transcript import Version
from .comparison import Comparison, Mismatch, Outcome

#: Gauss-Newton steps in which the old value of a weight must show.
_STEPS = 12
#: The part of a difference that may be left when it has.
_REDUCTION = 1e-4
#: A fit is given up if a step is to remove less than this part of the squared difference.
_HOPELESS = 0.01


def weights_behind(comparison: Comparison, mismatch: Mismatch, live: bool) -> list[Version]:
    """The weights whose change could have caused ``mismatch``."""
    data, sources = comparison.data, comparison.cone(mismatch.step, live)[1]
    return [v for v in sources if v in data.leaves and data.is_weight(v) and v not in data.lost]


def explain(
    comparison: Comparison, outcome: Outcome, mismatch: Mismatch, seen_in: Outcome
) -> tuple[dict[Version, Array], Outcome] | None:
    """Old values of weights that remove some differences of ``outcome`` and bring no new one.

    They are fitted to ``mismatch``, which is from ``seen_in``: that or a live pass.
    """
    live, wrong = seen_in is not outcome, {m.version for m in outcome.mismatches}
    free, active = weights_behind(comparison, mismatch, live), comparison.data.activity.active
    for group in [[version] for version in free] + [free] * (len(free) > 1):
        if found := _fit(comparison, group, mismatch, seen_in, live):
            trial = comparison.run(replace(outcome.reading, values=outcome.reading.values | found))
            data = (m.step for m in trial.mismatches if m.version not in active)
            spoilt = not comparison.sources(data).isdisjoint(group)
            if {m.version for m in trial.mismatches} < wrong and not spoilt:
                return found, trial
    return None


def _fit(
    comparison: Comparison, weights: list[Version], mismatch: Mismatch, outcome: Outcome, live: bool
) -> dict[Version, Array]:
    """The values of ``weights`` at which the step of ``mismatch`` gives what the script got."""
    ranks, variables = comparison.ranks, list(map(comparison.variable, weights))
    (steps, sources), values = comparison.cone(mismatch.step, live), outcome.reading.values
    given = State(outcome.state)
    for version in sources:  # under a schedule, the pass has let go of them
        if (variable := comparison.variable(version)) not in given:
            known = version in values
            given[variable] = (
                values[version] if known else comparison.witnesses.value(version, live)
            )
    whole = [ranks.comm.bcast(values[version]) for version in weights]
    ends = np.cumsum([len(each) for each in whole])[:-1]

    def pieces(x: Array) -> list[Array]:
        return [piece[: v.size] for v, piece in zip(variables, np.split(x, ends), strict=True)]

    def defect(x: Array) -> Array:
        state = State(given | dict(zip(variables, pieces(x), strict=True)))
        *nodes, last = (node for step in steps for node in step.nodes)
        for node in nodes:
            node.forward(state)
        if isinstance(last, SolveNode):
            y = mismatch.seen
            return last.residual(state, y) + y - last.with_boundary(state, y)
        last.forward(state)
        return state[comparison.variable(mismatch.version)] - mismatch.seen

    x, first = np.concatenate(whole), None
    with suppress(ArithmeticError, KeyError, ValueError), np.errstate(all="ignore"):
        for _ in range(_STEPS):
            here, shifts = defect(x), np.diag(1e-6 * np.where(x == 0, 1.0, np.abs(x)))
            rows, size = np.array([defect(x + s) - here for s in shifts]), ranks.dot(here, here)
            first, slopes = first or size, ranks.add(rows @ here)
            step = np.linalg.lstsq(ranks.add(rows @ rows.T), slopes)[0]
            x = x - step @ shifts
            if np.abs(step).max() < _REDUCTION or step @ slopes < _HOPELESS * size:
                break
        if first and size <= _REDUCTION**2 * first:
            return dict(zip(weights, pieces(x), strict=True))
    return {}
