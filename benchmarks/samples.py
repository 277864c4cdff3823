"""Problems with many samples, as a user would write them.

As a script, it takes a kind, the cells a side, the number of samples and a seed. It times one run
on an ensemble of all ranks, and prints the figures as JSON.
"""

import itertools
import json
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from firedrake import *
from firedrake.adjoint import *

from firedrake_ipprox import (
    L1Norm,
    Result,
    TotalVariation,
    cvar,
    minimize,
    sample_mean,
    worst_case,
)


class Samples:
    """The ``measure`` of what ``sample`` gives for each of the ``draws``, plus ``alpha ‖u‖² / 2``.

    With an ``ensemble``, each member takes its share of the draws.
    """

    measure: Callable[..., Any] = staticmethod(sample_mean)
    control_space: tuple[str, int] = ("CG", 1)
    alpha, dimension = 0.0, 2
    #: Those of ``minimize``.
    arguments: dict[str, Any] = {}

    def __init__(self, n: int, draws: Any, ensemble: Any = None) -> None:
        self.ensemble, self.draws = ensemble, draws
        if ensemble:
            self.draws = draws[ensemble.ensemble_rank :: ensemble.ensemble_size]
        box = UnitSquareMesh if self.dimension == 2 else UnitCubeMesh
        self.mesh = box(*[n] * self.dimension, comm=ensemble.comm if ensemble else COMM_WORLD)
        self.V, self.x = FunctionSpace(self.mesh, "CG", 1), SpatialCoordinate(self.mesh)
        self.u = Function(FunctionSpace(self.mesh, *self.control_space))
        self.y, self.v = Function(self.V), TestFunction(self.V)
        self.bc = DirichletBC(self.V, 0, "on_boundary")

    def solver_of(self, residual: Any) -> Any:
        """One for all samples. For a linear equation, it takes one step."""
        if len(residual.arguments()) == 2:
            problem = LinearVariationalProblem(*system(residual), self.y, self.bc)
            return LinearVariationalSolver(problem)
        return NonlinearVariationalSolver(NonlinearVariationalProblem(residual, self.y, self.bc))

    def sample(self, draw: Any) -> Any:
        raise NotImplementedError

    def objective(self, plain: bool = False) -> Any:
        """If ``plain``, with Python's sum in place of the measure."""
        values = [self.sample(draw) for draw in self.draws]
        cost = assemble(Constant(0.5 * self.alpha) * self.u**2 * dx)
        if plain:
            return sum(values) / len(values) + cost
        return self.measure(values, ensemble=self.ensemble) + cost

    def forward(self) -> float:
        """A pass: one plain run of all samples."""
        with stop_annotating():
            return self.objective()

    def tape(self, plain: bool = False) -> ReducedFunctional:
        set_working_tape(Tape())
        continue_annotation()
        rf = ReducedFunctional(self.objective(plain), Control(self.u))
        pause_annotation()
        return rf

    def minimize(self, rf: ReducedFunctional, options: Any = (), **arguments: Any) -> Result:
        options, arguments = {"disp": False, **dict(options)}, self.arguments | arguments
        return minimize(rf, options=options, full_output=True, **arguments)

    def solve(self, options: Any = (), **arguments: Any) -> Result:
        return self.minimize(self.tape(), options, **arguments)


class Exact(Samples):
    """-ξΔy = u, with the target s = sin πx sin πy and ``count`` values of ξ from 1/2 to 2."""

    alpha = 1e-4

    def __init__(self, n: int, count: int, ensemble: Any = None) -> None:
        super().__init__(n, 0.5 + 1.5 * (np.arange(count) + 0.5) / count, ensemble)
        self.xi = Function(FunctionSpace(self.mesh, "R", 0))
        self.target = Function(self.V).interpolate(sin(pi * self.x[0]) * sin(pi * self.x[1]))
        stiffness = self.xi * inner(grad(TrialFunction(self.V)), grad(self.v))
        self.solver = self.solver_of((stiffness - self.u * self.v) * dx)

    def sample(self, draw: float) -> Any:
        self.xi.assign(float(draw))
        self.solver.solve()
        return assemble(0.5 * (self.y - self.target) ** 2 * dx)

    def error(self, control: Function) -> float:
        """Relative to the mean's minimiser without discretisation, a multiple of the target."""
        eigenvalue, first, second = 2 * np.pi**2, *(np.mean(self.draws**-k) for k in (1, 2))
        exact = eigenvalue * first / (second + self.alpha * eigenvalue**2) * self.target
        return errornorm(exact, control) / norm(exact)


class Tail(Exact):
    """The same with the worst fifth. For n = 16 and 100 samples, the minimum is 0.0421841."""

    measure = staticmethod(partial(cvar, level=0.8))


class Milz(Samples):
    """Milz's benchmark: a sparse source, for a conductivity with four random numbers."""

    control_space, alpha, bound, sparsity = ("DG", 0), 1e-3, 6.0, 0.01
    arguments = {"bounds": (-bound, bound), "regularizer": L1Norm(sparsity)}

    def __init__(self, n: int, count: int, ensemble: Any = None) -> None:
        super().__init__(n, self.points(count), ensemble)
        x, self.kappa = self.x, Function(self.V)
        modes = cos(1.1 * pi * x[0]), cos(1.2 * pi * x[0])
        modes += sin(1.3 * pi * x[1]), sin(1.4 * pi * x[1])
        nodal = np.array([Function(self.V).interpolate(mode).dat.data_ro for mode in modes])
        self.draws = [self._field(np.exp(draw @ nodal)) for draw in self.draws]
        inside = And(abs(x[0] - 0.5) < 0.25, abs(x[1] - 0.5) < 0.25)
        self.target = Function(self.u.function_space()).interpolate(conditional(inside, -1, 1))
        self.solver = self.solver_of(self.residual())
        self.misfit = 0.5 * (self.y - self.target) ** 2 * dx

    def _field(self, values: Any) -> Function:
        (field := Function(self.V)).dat.data[:] = values
        return field

    @staticmethod
    def points(count: int) -> Any:
        """On a grid if there is one with so many, and otherwise at random."""
        if (side := round(count**0.25)) ** 4 == count:
            return np.array([*itertools.product(np.linspace(-1, 1, side), repeat=4)])
        return np.random.default_rng(0).uniform(-1, 1, (count, 4))

    def residual(self) -> Any:
        return (
            self.kappa * inner(grad(TrialFunction(self.V)), grad(self.v)) - self.u * self.v
        ) * dx

    def sample(self, draw: Any) -> Any:
        self.kappa.assign(draw)
        self.solver.solve()
        return assemble(self.misfit)


class Semilinear(Milz):
    """The same with a cubic reaction."""

    def residual(self) -> Any:
        y, v = self.y, self.v
        return (self.kappa * inner(grad(y), grad(v)) + (100 * y**3 - self.u) * v) * dx


class WeakCost(Milz):
    """The same with no bounds and so small a cost that a step takes many Hessian actions."""

    alpha, arguments = 1e-8, {}


class Solid(Milz):
    """Milz's problem in a cube."""

    dimension = 3


class Bounded(Milz):
    """The same with a small cost and wide bounds, for normal random numbers."""

    alpha, arguments = 1e-8, {"bounds": (-30, 30)}

    @staticmethod
    def points(count: int) -> Any:
        return np.random.default_rng(0).normal(size=(count, 4))


class Outliers(Milz):
    """The same with a small cost, and with all samples equal but for two."""

    alpha, arguments = 1e-7, {"bounds": (-30, 30)}

    @staticmethod
    def points(count: int) -> Any:
        points = np.zeros((count, 4))
        points[7], points[50] = 2.5, -2.0
        return points


class BlockyOutliers(Outliers):
    """The same with total variation in place of the bounds."""

    arguments = {"regularizer": TotalVariation(1e-4)}


class Shots(Samples):
    """A conductivity, from the states for ``count`` sources, which share one matrix."""

    arguments = {"regularizer": TotalVariation(1e-6)}

    def __init__(self, n: int, count: int, ensemble: Any = None) -> None:
        super().__init__(n, np.random.default_rng(0).uniform(0.1, 0.9, (count, 2)), ensemble)
        self.source = Function(self.V)
        stiffness = exp(self.u) * inner(grad(TrialFunction(self.V)), grad(self.v))
        self.solver = self.solver_of((stiffness - self.source * self.v) * dx(degree=2))
        self.u.interpolate(conditional(self._bump(Constant((0.4, 0.6))) > 1, 1, 0))
        sources = [Function(self.V).interpolate(self._bump(Constant(p))) for p in self.draws]
        self.draws = [(source, self._state(source).copy(deepcopy=True)) for source in sources]
        self.u.zero()

    def _bump(self, centre: Any) -> Any:
        return 20 * exp(-60 * dot(self.x - centre, self.x - centre))

    def _state(self, source: Function) -> Function:
        self.source.assign(source)
        self.solver.solve()
        return self.y

    def sample(self, draw: Any) -> Any:
        return assemble(0.5 * (self._state(draw[0]) - draw[1]) ** 2 * dx)


class WeakShots(Shots):
    """The same with a very small quadratic cost in place of total variation."""

    alpha, arguments = 1e-10, {}


#: By name, the problem for a number of cells a side and a number of samples.
KINDS: dict[str, Callable[..., Samples]] = {
    "Milz": Milz,
    "semilinear": Semilinear,
    "shots": Shots,
    "CVaR": Tail,
    "exact": Exact,
    "weak cost": WeakCost,
    "fine weak cost": WeakCost,
    "3-D Milz": Solid,
    "weak shots": WeakShots,
    "bounded": Bounded,
    "outliers": Outliers,
    "blocky outliers": BlockyOutliers,
}


def _with(measure: Callable[..., Any], kind: type[Samples], count: int) -> Callable[[], Result]:
    def solve() -> Result:
        (case := kind(16, count)).measure = measure
        return case.solve()

    return solve


#: Cases with a risk measure, whose solves are counted.
COUNTED: dict[str, Callable[[], Result]] = {
    "CVaR at 0.5": _with(partial(cvar, level=0.5), Exact, 300),
    "CVaR at 0.8": _with(partial(cvar, level=0.8), Exact, 1000),
    "CVaR at 0.95": _with(partial(cvar, level=0.95), Exact, 300),
    "worst case": _with(worst_case, Exact, 300),
    "weak cost, CVaR": _with(partial(cvar, level=0.8), WeakCost, 200),
    "bounded, CVaR": _with(partial(cvar, level=0.9), Bounded, 200),
    "bounded, worst case": _with(worst_case, Bounded, 100),
    "shots, CVaR": _with(partial(cvar, level=0.7), Shots, 60),
}

if __name__ == "__main__":
    kind, (n, count, seed) = KINDS[sys.argv[1]], map(int, sys.argv[2:])
    members = Ensemble(COMM_WORLD, 1)
    kind(4, 81, members).solve()
    case = kind(n, count, members)
    COMM_WORLD.barrier()
    start, result = time.perf_counter(), case.solve({"seed": seed})
    assert result.success, result.message
    figures = {"seconds": time.perf_counter() - start, "objective": result.objective}
    PETSc.Sys.Print(json.dumps(figures | {"steps": result.inner_iterations}))
