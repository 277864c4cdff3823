"""A broad and quick set of problems, whose cost is counted in solves and not in seconds."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import assorted
import designs
import larger
import numpy as np
import small_problems
from cases import cube, elliptic
from deblurring import Deblurring

from firedrake_ipprox import L1Norm, TotalVariation

#: Solves for each count of a result. A Hessian action is a tangent and an adjoint solve, and a
#: KKT factorisation takes about as long as ten.
_SOLVES = {"state": 1, "adjoint": 1, "tangent": 1, "hessian": 2, "factorisations": 10}
#: What is read of a result, besides its success.
_READ = "evaluations", "inner_iterations", "objective"


class Outcome(NamedTuple):
    """Of the runs of a case: how many failed, and geometric means of their costs."""

    failed: int
    solves: float
    steps: float
    objectives: list[float]


def _sizes(make: Callable[[int], Any], *sizes: int) -> Callable[[], list[Any]]:
    """Several meshes, as the path to a local minimum changes with every detail."""
    return lambda: [make(n).solve({"maxiter": 1500}) for n in sizes]


def _refined(name: str, n: int, method: str) -> Any:
    """A warm start from a mesh with half as many cells a side."""
    return elliptic(name, n).solve(method=method, warm_start=elliptic(name, n // 2).solve())


def _waves() -> Any:
    """Until the misfit has fallen to a ten-thousandth."""
    case = larger.Waves(10, 60)
    result = case.solve_to(1e-4 * float(case.tape().functional))
    return replace(result, success=result.status == "stopped")


def _reaching(result: Any, objective: float) -> Any:
    """To end above ``objective`` is to fail."""
    success = result.success and result.objective <= objective
    return SimpleNamespace(**{name: getattr(result, name) for name in _READ}, success=success)


def _small(*names: str, **options: Any) -> list[Any]:
    return [small_problems.Small(name).ours(**options) for name in names]


def _beside_saddles() -> list[Any]:
    """Products that are stationary at zero, where a long step lands, and negative at a minimum."""
    return [_reaching(each, -0.99) for each in _small("HS24", "HS36", "HS37", method="proxgrad")]


def _hock_schittkowski() -> list[Any]:
    """All but a few whose functions take long to evaluate."""
    quick = re.compile(r"HS(?!(25|70|8[5789]|9[012]|105)$)\d+")
    return _small(*filter(quick.fullmatch, small_problems.all_names()))


CASES: dict[str, Callable[[], Any]] = {
    **{
        name: lambda name=name: elliptic(name, 32).solve() for name in ("id0", "id1", "id2", "hard")
    },
    "bounds only": lambda: elliptic("id2", 32).bounds_only().solve(),
    "inverse kernel": lambda: elliptic("id2", 16).solve(barrier="inverse"),
    "cube": lambda: cube(8).solve(),
    "contact": lambda: larger.contact(8).solve(),
    "multigrid": lambda: larger.multigrid(32).solve(),
    "3-D multigrid": lambda: larger.multigrid(8, 3).solve(),
    "heat": lambda: larger.Heat(8, 20).solve(),
    "boundary heat": lambda: larger.Heat(8, 20, boundary=True).solve(),
    "twin": partial(assorted.twin, 12),
    "coefficient": partial(assorted.coefficient, 24, rough=False),
    "coefficient, bounded": partial(assorted.coefficient, 24, rough=False, bounds=(-0.2, 1)),
    "waves": _waves,
    "coefficient, TV": partial(assorted.coefficient, 16, rough=True),
    "elastography, TV": lambda: [assorted.elastography(n) for n in (12, 16, 20)],
    "absorption, TV": lambda: [assorted.absorption(n, TotalVariation) for n in (12, 16, 24)],
    "absorption, L1": lambda: [assorted.absorption(n, L1Norm) for n in (12, 16, 24)],
    "deblurring CG1": lambda: Deblurring(24, ("CG", 1)).solve(),
    "deblurring DG0": lambda: Deblurring(24, ("DG", 0)).solve(),
    "hyperelastic": assorted.hyperelastic,
    "sparse": partial(assorted.sparse, 24, capped=False),
    "sparse, capped": partial(assorted.sparse, 24, capped=True),
    "groups": partial(assorted.groups, 16),
    "low rank": partial(assorted.low_rank, 8, capped=False),
    "low rank, capped": partial(assorted.low_rank, 6, capped=True),
    "slope limit": partial(assorted.slope_limit, 16),
    "equalities": partial(assorted.equalities, 16),
    "sensors": partial(assorted.sensors, 16),
    "sensors with bands": partial(assorted.sensors, 16, 1e-8),
    "narrow band": partial(assorted.narrow_band, 16, 1e-4),
    "very narrow band": partial(assorted.narrow_band, 8, 1e-9),
    "capped afterwards": partial(assorted.capped_afterwards, 8),
    "infeasible start": partial(assorted.infeasible_start, 16),
    "id2, L-BFGS": lambda: elliptic("id2", 32).solve(method="lbfgs"),
    "bounds only, L-BFGS": lambda: elliptic("id2", 32).bounds_only().solve(method="lbfgs"),
    "twin, L-BFGS": partial(assorted.twin, 8, method="lbfgs"),
    "sparse, L-BFGS": partial(assorted.sparse, 24, capped=False, method="lbfgs"),
    "equalities, L-BFGS": partial(assorted.equalities, 16, method="lbfgs"),
    "id1, proxgrad": lambda: elliptic("id1", 8).solve(method="proxgrad"),
    "warm start": partial(_refined, "id2", 32, "auto"),
    "warm start, proxgrad": partial(_refined, "id2", 12, "proxgrad"),
    "warm start of id1, proxgrad": partial(_refined, "id1", 12, "proxgrad"),
    "cantilever": _sizes(designs.cantilever, 12, 14, 16),
    "cantilever, n = 40": _sizes(designs.cantilever, 40),
    "projected cantilever": _sizes(partial(designs.cantilever, sharpness=8.0), 12, 14, 16),
    "inverter": _sizes(designs.inverter, 20, 22, 24),
    "inverter, n = 30": lambda: _reaching(designs.inverter(30).solve({"maxiter": 500}), -0.836),
    "heat sink": _sizes(designs.heat_sink, 20, 24, 28),
    "inverter, Newton": lambda: designs.inverter(20).solve({"maxiter": 600}, method="newton"),
    "heat sink, Newton": lambda: designs.heat_sink(20).solve({"maxiter": 600}, method="newton"),
    "double pipe": _sizes(designs.double_pipe, 10, 12, 14),
    "Hock-Schittkowski": _hock_schittkowski,
    "Hock-Schittkowski, proxgrad": _beside_saddles,
    "trusses and chains": partial(_small, "TENBARS1", "TENBARS4", "LUKVLE17", "LUKVLE18"),
    "low-rank least squares": lambda: [assorted.least_squares(seed) for seed in range(3)],
    "Hock-Schittkowski, L-BFGS": partial(
        _small, *(f"HS{k}" for k in (1, 15, 38, 56, 93, 100, 104, 107, 113, 117)), method="lbfgs"
    ),
    "twin, proxgrad": partial(assorted.twin, 3, method="proxgrad"),
    "twin, bounded": partial(assorted.twin, 6, method="lbfgs", bounds=(-1, 2)),
    "start at a minimum": lambda: [assorted.from_the_minimum(n) for n in (2, 4)],
}


def measure(case: Callable[[], Any]) -> Outcome:
    results = case()
    results = results if isinstance(results, list) else [results]
    solves = [sum(n * result.evaluations[key] for key, n in _SOLVES.items()) for result in results]
    steps = [max(result.inner_iterations, 1) for result in results]
    return Outcome(
        sum(not result.success for result in results),
        *(float(np.exp(np.mean(np.log(each)))) for each in (solves, steps)),
        [result.objective for result in results],
    )
