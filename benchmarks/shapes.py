"""Shape problems, as a user would write them."""

import sys
import time
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyadjoint
from firedrake import *
from firedrake.adjoint import *
from pyadjoint.optimization.optimization import SciPyConvergenceError

from firedrake_ipprox import Result, ShapeControl, StateConstraint, minimize

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from least_drag import INLET, OBSTACLE, WALLS, channel  # noqa: E402

#: The peer's evaluations are cut off here.
_MOST = 600


class _Reached(Exception):
    pass


class ShapeCase(ABC):
    """``solver`` gives the state on ``mesh``. The integrals in ``kept`` must keep their values."""

    mesh: Any
    solver: Any
    cost: Any
    boundary: Any = "on_boundary"
    kept: list[Any] = []

    @abstractmethod
    def __init__(self, n: int) -> None: ...

    def forward(self) -> float:
        """A plain run of the model, without the elastic solve that moves the mesh."""
        with stop_annotating():
            self.solver._problem.u.zero()
            self.solver.solve()
            return assemble(self.cost)

    def tape(self) -> tuple[ShapeControl, Any, list[Any]]:
        """The control, the objective and the kept integrals, on a new tape."""
        set_working_tape(Tape())
        continue_annotation()
        shape = ShapeControl(self.mesh, self.boundary)
        self.solver.solve()
        J, *kept = map(assemble, (self.cost, *self.kept))
        pause_annotation()
        return shape, J, kept

    def solve(self, options: dict[str, Any] | None = None) -> Result:
        shape, J, kept = self.tape()
        equalities = [StateConstraint(each, float(each), float(each)) for each in kept]
        rf = ReducedFunctional(J, shape)
        return minimize(rf, constraints=equalities, options=options, full_output=True)


class Poisson(ShapeCase):
    """Blauth's problem (SIAM J. Optim. 31, 2021), on ``UnitDiskMesh(n)``."""

    def __init__(self, n: int) -> None:
        self.mesh = UnitDiskMesh(n)
        V, x = FunctionSpace(self.mesh, "CG", 1), SpatialCoordinate(self.mesh)
        y, u, v = Function(V), TrialFunction(V), TestFunction(V)
        f = 2.5 * (x[0] + 0.4 - x[1] ** 2) ** 2 + dot(x, x) - 1
        bc = DirichletBC(V, 0, "on_boundary")
        problem = LinearVariationalProblem(inner(grad(u), grad(v)) * dx, f * v * dx, y, bc)
        self.solver, self.cost = LinearVariationalSolver(problem), y * dx


class Drag(ShapeCase):
    """The gallery's obstacle, with ``n`` cells across the channel."""

    boundary = OBSTACLE

    def __init__(self, n: int) -> None:
        self.mesh = mesh = channel(n)
        W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
        w, x = Function(W), SpatialCoordinate(mesh)
        (v, p), (z, q) = split(w), TestFunctions(W)
        inflow = Function(W.sub(0)).interpolate(as_vector([1 - x[1] ** 2 / 4, 0]))
        bcs = [DirichletBC(W.sub(0), inflow, INLET), DirichletBC(W.sub(0), 0, (WALLS, OBSTACLE))]
        F = (inner(grad(v), grad(z)) - p * div(z) - q * div(v)) * dx
        self.solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, w, bcs))
        self.cost = inner(grad(v), grad(v)) * dx
        self.kept = [each * dx(mesh) for each in (1, x[0], x[1])]
