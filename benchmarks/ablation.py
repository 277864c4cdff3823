"""What each strategy of the solver buys, in solves on the problems of ``gauge``.

With no argument, it compares the solver with the baseline. Name some strategies, or "all", to
turn each off in turn. A strategy stays if it solves a further problem, or saves a tenth of the
solves on more than one.
"""

import argparse
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from operator import methodcaller
from typing import Any
from unittest.mock import patch

import gauge
import samples
import shapes
from firedrake import COMM_WORLD
from measure import in_turns, ours, table

from firedrake_ipprox.core.primal_dual.hessian_choice import HessianChoice
from firedrake_ipprox.core.primal_dual.inertia import Inertia

#: The solves of each case at commit f8d4840.
BASELINE = {
    "id0": 55,
    "id1": 92,
    "id2": 207,
    "hard": 153,
    "bounds only": 79,
    "inverse kernel": 387,
    "cube": 181,
    "contact": 130,
    "multigrid": 164,
    "3-D multigrid": 119,
    "heat": 188,
    "boundary heat": 142,
    "twin": 153,
    "coefficient": 299,
    "coefficient, TV": 507,
    "deblurring CG1": 316,
    "deblurring DG0": 307,
    "hyperelastic": 315,
    "sparse": 465,
    "sparse, capped": 258,
    "groups": 225,
    "low rank": 1909,
    "low rank, capped": 3874,
    "slope limit": 316,
    "equalities": 543,
    "sensors": 311,
    "narrow band": 344,
    "infeasible start": 314,
    "id2, L-BFGS": 189,
    "sparse, L-BFGS": 116,
    "equalities, L-BFGS": 2080,
    "id1, proxgrad": 2834,
    "cantilever": 1348,
    "projected cantilever": 1960,
    "inverter": 2255,
    "heat sink": 1591,
    "double pipe": 1048,
    "Hock-Schittkowski": 151,
    "warm start": 166,
    "warm start, proxgrad": 1829,
    "coefficient, bounded": 421,
    "waves": 589,
    "very narrow band": 283,
    "capped afterwards": 231,
    "bounds only, L-BFGS": 25,
    "twin, L-BFGS": 1320,
    "warm start of id1, proxgrad": 1137,
    "inverter, n = 30": 1218,
    "Hock-Schittkowski, proxgrad": 375,
    "Hock-Schittkowski, L-BFGS": 182,
    "trusses and chains": 10847,
    "low-rank least squares": 1439,
    "twin, proxgrad": 450,
    "twin, bounded": 818,
    "start at a minimum": 226,
    "inverter, Newton": 3925,
    "heat sink, Newton": 3385,
    "sensors with bands": 379,
    "cantilever, n = 40": 1075,
    "elastography, TV": 818,
    "absorption, TV": 687,
    "absorption, L1": 934,
}


def _nothing(*arguments: Any) -> None:
    pass


#: For each strategy, the values of names in ``firedrake_ipprox.core`` that turn it off.
STRATEGIES: dict[str, dict[str, Any]] = {
    "Mehrotra's corrector": {
        "terms.collection.Terms.second_order": lambda terms, _: [0 * t for t in terms.targets(0)]
    },
    "caution in short steps": {"terms.collection._CAUTIOUS": 1},
    "loose solves far from the solution": {"primal_dual.correctors._LEFT": 0},
    "holding a term that meets the tolerance": {
        "terms.collection.Terms.hold": lambda terms, tolerance: None
    },
    "the lag of nu behind the residual": {"primal_dual.barrier_rule._LAG": 0},
    "holding nu up by the objective's gain": {"primal_dual.barrier_rule._GAIN": 0},
    "the monotone fallback": {"primal_dual.barrier_rule._MEMORY": 10**6},
    "the affine scaling of the shift": {"primal_dual.inertia.Inertia._affine": Inertia._plain},
    "a larger shift after a short step": {"primal_dual.inertia._AFTER_SHORT": 1},
    "a shift after steps that were cut": {"primal_dual.inertia._CUT": 0},
    "ignoring a slight shift": {"primal_dual.inertia._SLIGHT": 0},
    "second-order corrections": {"primal_dual.line_search._MAX_CORRECTIONS": 0},
    "active-set steps": {"primal_dual.active_set._MAX_STEPS": 0},
    "moving asymptotes": {"primal_dual.hessian_choice._MANY": math.inf},
    "L-BFGS after the asymptotes": {
        "primal_dual.hessian_choice.HessianChoice._move_on": HessianChoice._end_spell
    },
    "holding back entries that cut a step short": {"primal_dual.correctors._MAX_RETRIES": 0},
    "a faint barrier at a concave start": {"start.first_iterate._FAINT": 1},
    "room for the first multipliers": {"start.first_barrier._ROOM": 0},
    "exact bounds in an L-BFGS model": {
        "primal_dual.method.PrimalDual._model_is_free": lambda method: False
    },
    "a cautious scale for L-BFGS": {"linear.hessians._ALARM": 0},
    "an early KKT solver": {"linear.krylov._GROWTH": 0},
    "the least curvature in a preconditioner": {"linear.hessians.ExactHessian.observe": _nothing},
    "excusing a split's error": {"linear.proximal._UNFELT": 0},
    "restarts off the equalities": {"outer.attempts._RESTARTS": ()},
    "narrow bands as equalities": {"start.narrow_bands._MOST": 0},
    "other starts in a restoration": {"start.restoration._SMALL": 0},
    "centring a warm start": {"start.first_iterate._CENTRING_STEPS": 0},
    "a gentle first barrier for proxgrad": {"start.first_iterate._GENTLE": 1},
    "settling for a vanished misfit": {"outer.stopping._LEAST_OVERTIME": math.inf},
    "a length from curvature at a flat start": {"problem.scaling._FLAT_START": math.inf},
}
#: The same in ``firedrake_ipprox``, for the problems in ``shapes``.
ON_SHAPES: dict[str, dict[str, Any]] = {
    "a barrier on flat cells": {"tape.model.Model.protect_cells": _nothing},
    "the least curvature in a preconditioner": {
        "core.linear.hessians.ExactHessian.observe": _nothing
    },
}
#: The same for the problems in ``samples``.
ON_RISKS: dict[str, dict[str, Any]] = {
    "centring a risk measure's slacks": {"core.terms.risk.Risk._reset_slacks": _nothing}
}
#: Those two sets of cases, each with its strategies.
OTHER_SETS = {"shapes": (shapes.COUNTED, ON_SHAPES), "risks": (samples.COUNTED, ON_RISKS)}

#: The same for the linear solvers and for sampling, whose solves differ too much in cost to be
#: counted. Each has a name in ``firedrake_ipprox``, the value that turns it off, and the cases
#: that it is timed on.
TIMED: dict[str, tuple[str, Any, Sequence[str]]] = {
    "the feedback": (
        "tape.kkt.choice.AssembledProblem._feedback",
        lambda problem: "it is off",
        ("stokes", "elasticity", "multigrid"),
    ),
    "the low-rank model": ("core.linear.low_rank._MOST", 0, ("coefficient", "impedance")),
    "only a trace of mass beside derivatives": (
        "tape.kkt.control_block.TRACE",
        1.0,
        ("coefficient", "impedance"),
    ),
    "loose tangents and adjoints": (
        "tape.kkt.choice._ROUGH",
        1e-10,
        ("elasticity", "coefficient", "impedance"),
    ),
    "UMFPACK in 2-D": (
        "tape.evaluation.solvers.packages._UMFPACK_ENTRIES",
        0,
        ("drift", "2-D contact", "windy heat"),
    ),
    "a rough predictor": (
        "tape.kkt.all_at_once._ESTIMATE",
        1.0,
        ("multigrid", "3-D multigrid", "elasticity"),
    ),
    "the last step's directions": (
        "tape.kkt.feedback._DEAR",
        math.inf,
        ("stokes", "bounded stokes"),
    ),
    "relaxing stiff nodes": (
        "tape.evaluation.solvers.closed_loop._Solver._relaxed",
        lambda solver, rhs: 0 * rhs,
        ("stokes", "elasticity", "multigrid"),
    ),
    "one pass of a good preconditioner": (
        "tape.evaluation.solvers.user._FEW",
        0,
        ("multigrid", "3-D multigrid", "elasticity"),
    ),
    "costing a KKT factorisation with the coordinates": (
        "tape.kkt.factors._WITH_COORDINATES",
        1,
        ("beam", "drag"),
    ),
    "assembling at a low degree": (
        "tape.evaluation.solvers.equation._LOW_DEGREE",
        -1,
        ("matrix-free", "matrix-free multigrid"),
    ),
    "batches of samples": (
        "tape.evaluation.nodes.batches._ROWS",
        0,
        ("Milz samples", "CVaR samples", "weak cost samples"),
    ),
    "dropping a batch's zeros": (
        "tape.evaluation.solvers.blocks._needed",
        lambda rows, columns, values: range(len(rows)),
        ("Milz samples", "fine weak cost samples", "3-D Milz samples"),
    ),
    "a subsample": (
        "core.outer.sampling._FIRST",
        math.inf,
        ("Milz samples", "shots samples", "outliers samples"),
    ),
    "a smaller one for the Hessian": (
        "core.outer.sampling._ACTIONS",
        math.inf,
        ("weak cost samples", "weak shots samples"),
    ),
    "a lower limit on that": (
        "core.outer.sampling._ACTIONS",
        0,
        ("semilinear samples", "weak shots samples"),
    ),
    "the test of the variance": (
        "core.outer.sampling._ERROR",
        1e100,
        ("semilinear samples", "bounded samples"),
    ),
    "raising nu with the samples": (
        "core.primal_dual.method._SURPRISE",
        0,
        ("outliers samples", "blocky outliers samples"),
    ),
}
#: Those that act only on several ranks.
TIMED_IN_PARALLEL: dict[str, tuple[str, Any, Sequence[str]]] = {
    "substructuring": (
        "tape.evaluation.solvers.substructuring._MOST_RANKS",
        0,
        ("id2", "drift", "heat"),
    ),
}
#: The cells a side of those cases.
SIZES = {"stokes": 16, "elasticity": 8, "coefficient": 32, "impedance": 8, "matrix-free": 12}
SIZES |= {"multigrid": 64, "3-D multigrid": 16, "matrix-free multigrid": 32, "bounded stokes": 24}
SIZES |= {"id2": 128, "drift": 96, "2-D contact": 96, "heat": 24, "windy heat": 24}
SIZES |= {"beam": 24, "drag": 12} | {f"{kind} samples": 16 for kind in samples.KINDS}
SIZES |= {"fine weak cost samples": 40, "3-D Milz samples": 10}


def outcomes(changes: dict[str, Any], cases: dict[str, Any]) -> dict[str, gauge.Outcome]:
    with ExitStack() as stack:
        for name, value in changes.items():
            stack.enter_context(patch(f"firedrake_ipprox.{name}", value))
        return {name: gauge.measure(case) for name, case in cases.items()}


def slower_without(name: str, value: Any, cases: Sequence[str]) -> str:
    """For each case, the seconds with ``name`` set to ``value``, over those as it is."""
    runs = ours, patch(f"firedrake_ipprox.{name}", value)(methodcaller("solve"))
    ratios = []
    for case in cases:
        (on, _), (off, result) = in_turns(runs, case, SIZES[case])
        ratios.append(f"{case}: {off / on:.2f}" + ", and fails" * (not result.success))
    return "; ".join(ratios)


def geometric_mean(values: Sequence[float]) -> float:
    return math.exp(sum(map(math.log, values)) / len(values))


def against_baseline(now: dict[str, gauge.Outcome]) -> Iterator[Sequence[Any]]:
    ratios = {name: outcome.solves / BASELINE[name] for name, outcome in now.items()}
    for name, outcome in now.items():
        yield name, outcome.failed, round(outcome.steps), round(outcome.solves), ratios[name]
    yield "geometric mean", "", "", "", geometric_mean([*ratios.values()])


def without(strategy: str, now: dict[str, gauge.Outcome], other: str | None) -> Sequence[Any]:
    if other:
        cases, strategies = OTHER_SETS[other]
        off = outcomes(strategies[strategy], cases)
    else:
        off = outcomes({f"core.{k}": v for k, v in STRATEGIES[strategy].items()}, gauge.CASES)
    ratios = {name: off[name].solves / now[name].solves for name in now}
    saved = sorted((name for name in now if ratios[name] > 1 / 0.9), key=lambda n: -ratios[n])
    most = "; ".join(f"{name}: {ratios[name]:.2f}" for name in saved[:2])
    failed = sum(off[name].failed - now[name].failed for name in now)
    return strategy, failed, len(saved), most, geometric_mean([*ratios.values()])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("strategies", nargs="*", help="; ".join(STRATEGIES))
    parser.add_argument("--timed", action="store_true", help="time linear solvers and sampling")
    for name in OTHER_SETS:
        parser.add_argument(
            f"--{name}", dest="other", action="store_const", const=name, help=f"count on {name}"
        )
    arguments = parser.parse_args()
    timed = TIMED if COMM_WORLD.size == 1 else TIMED_IN_PARALLEL
    chosen, known = arguments.strategies, timed if arguments.timed else STRATEGIES
    chosen = [*known] if chosen == ["all"] else chosen
    if unknown := set(chosen) - set(known):
        parser.error(f"no strategy {unknown.pop()!r}; there are {'; '.join(known)}")
    if arguments.timed:
        rows = ((strategy, slower_without(*timed[strategy])) for strategy in chosen or timed)
        table("Ablation, by seconds", ("without", "seconds, over those with it"), rows)
        parser.exit()
    header = "without", "more failures", "cases that it saves on", "the most", "mean solves"
    if other := arguments.other:
        cases, strategies = OTHER_SETS[other]
        now = outcomes({}, cases)
        counts = ((k, o.failed, round(o.steps), round(o.solves)) for k, o in now.items())
        table(other.capitalize(), ("case", "failed", "steps", "solves"), counts)
        table("Ablation", header, (without(strategy, now, other) for strategy in strategies))
        parser.exit()
    now = outcomes({}, gauge.CASES)
    columns = "case", "failed", "steps", "solves", "over the baseline"
    table("The gauge", columns, against_baseline(now))
    if chosen:
        table("Ablation", header, (without(strategy, now, None) for strategy in chosen))
