"""Shape problems, as a user would write them."""

import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from firedrake import *
from firedrake.adjoint import *

from firedrake_ipprox import InfeasibleError, Result, ShapeControl, StateConstraint, minimize

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import least_volume
from least_drag import INLET, OBSTACLE, WALLS, channel

QUIET = {"disp": False}


class ShapeCase:
    """``solver`` gives the ``state`` on ``mesh``. The integrals in ``kept`` keep their values."""

    mesh: Any
    state: Any
    solver: Any
    cost: Any
    boundary: Any = "on_boundary"
    kept: tuple[Any, ...] = ()
    #: The weight of the peer's penalty on those.
    penalty = 0.0

    def forward(self) -> float:
        """A plain run of the model, on the mesh as it is."""
        with stop_annotating():
            self.state.zero()
            self.solver.solve()
            return assemble(self.cost)

    def extension(self) -> SimpleNamespace:
        """The elastic solve that moves the mesh, as a model with a ``forward`` of its own."""
        with set_working_tape(Tape()) as tape, stop_annotating():
            shape = ShapeControl(self.mesh, self.boundary)
            (block,) = (each for each in tape.get_blocks() if hasattr(each, "lhs"))
            for each in block.lhs.coefficients():  # at zero force, there would be no matrix
                each.assign(float(each.function_space() == shape.control.function_space()))
            problem = NonlinearVariationalProblem(block.lhs, block.func, block.bcs)
            solver = NonlinearVariationalSolver(problem)
        return SimpleNamespace(forward=lambda: (block.func.zero(), solver.solve()))

    def tape(self) -> tuple[ShapeControl, Any, list[Any]]:
        """The control, the objective and the kept integrals, on a new tape."""
        set_working_tape(Tape())
        continue_annotation()
        shape = ShapeControl(self.mesh, self.boundary)
        self.solver.solve()
        J, *kept = map(assemble, (self.cost, *self.kept))
        pause_annotation()
        return shape, J, kept

    def solve(self) -> Result:
        shape, J, kept = self.tape()
        equalities = [StateConstraint(each, float(each), float(each)) for each in kept]
        rf = ReducedFunctional(J, shape)
        return minimize(rf, constraints=equalities, options=QUIET, full_output=True)


class Poisson(ShapeCase):
    """Blauth's problem (SIAM J. Optim. 31, 2021), on ``UnitDiskMesh(n)``."""

    def __init__(self, n: int) -> None:
        self.mesh = UnitDiskMesh(n)
        V, x = FunctionSpace(self.mesh, "CG", 1), SpatialCoordinate(self.mesh)
        y, u, v = Function(V), TrialFunction(V), TestFunction(V)
        f = 2.5 * (x[0] + 0.4 - x[1] ** 2) ** 2 + dot(x, x) - 1
        bc = DirichletBC(V, 0, "on_boundary")
        problem = LinearVariationalProblem(inner(grad(u), grad(v)) * dx, f * v * dx, y, bc)
        self.state, self.solver, self.cost = y, LinearVariationalSolver(problem), y * dx


class Drag(ShapeCase):
    """The gallery's obstacle, with ``n`` cells across the channel."""

    boundary, penalty = OBSTACLE, 100.0

    def __init__(self, n: int) -> None:
        self.mesh = mesh = channel(n)
        W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
        w, x = Function(W), SpatialCoordinate(mesh)
        (v, p), (z, q) = split(w), TestFunctions(W)
        inflow = Function(W.sub(0)).interpolate(as_vector([1 - x[1] ** 2 / 4, 0]))
        bcs = [DirichletBC(W.sub(0), inflow, INLET), DirichletBC(W.sub(0), 0, (WALLS, OBSTACLE))]
        F = (inner(grad(v), grad(z)) - p * div(z) - q * div(v)) * dx
        self.solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, w, bcs))
        self.state, self.cost = w, inner(grad(v), grad(v)) * dx
        self.kept = tuple(each * dx(mesh) for each in (1, x[0], x[1]))


def _state(mesh: Any, source: Any) -> Any:
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V), TrialFunction(V), TestFunction(V)
    solve(inner(grad(u), grad(v)) * dx == source * v * dx, y, DirichletBC(V, 0, "on_boundary"))
    return y


def _solved(mesh: Any, model: Callable[[Any], Any], free: bool = False) -> Result:
    """With a ``ShapeControl``, or a ``free`` displacement of every node."""
    set_working_tape(Tape())
    continue_annotation()
    if free:
        shift = Function(mesh.coordinates.function_space())
        mesh.coordinates.assign(mesh.coordinates + shift)
    control = Control(shift, riesz_map="H1") if free else ShapeControl(mesh)
    J, constraints = model(mesh)
    pause_annotation()
    try:
        rf = ReducedFunctional(J, control)
        return minimize(rf, constraints=constraints, options=QUIET, full_output=True)
    except InfeasibleError as error:
        return error.result


def _misfit(mesh: Any, radius: float = 0.6) -> tuple[Any, None]:
    """It vanishes on a disc of that radius."""
    r = SpatialCoordinate(mesh) - as_vector([0.5, 0.5])
    return assemble((_state(mesh, 4) - Constant(radius**2) + dot(r, r)) ** 2 * dx), None


def _torsion(mesh: Any) -> tuple[Any, StateConstraint]:
    return -assemble(_state(mesh, 1) * dx), StateConstraint(assemble(1 * dx(mesh)), 1, 1)


def _area(mesh: Any) -> tuple[Any, StateConstraint]:
    return -assemble(1 * dx(mesh)), StateConstraint(assemble(1 * ds(mesh)), 4, 4)


class Beam:
    """The gallery's, with ``n`` cells over its height."""

    def __init__(self, n: int) -> None:
        self.n = n

    def solve(self) -> Result:
        with set_working_tape(Tape()), redirect_stdout(None):
            return least_volume.main(self.n)


#: Small cases whose solves are counted.
COUNTED: dict[str, Callable[[], Result]] = {
    "Poisson": lambda: Poisson(4).solve(),
    "drag": lambda: Drag(8).solve(),
    "beam": Beam(12).solve,
    "largest area": lambda: _solved(UnitSquareMesh(16, 16), _area),
    "stiffest bar": lambda: _solved(UnitSquareMesh(16, 16), _torsion),
    "misfit, from a square": lambda: _solved(UnitSquareMesh(16, 16), _misfit),
    "misfit, from a disc": lambda: _solved(UnitDiskMesh(4), _misfit),
    "free displacement": lambda: _solved(UnitDiskMesh(3), lambda m: _misfit(m, 1.1), free=True),
}
