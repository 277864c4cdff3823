"""The control problems that the benchmarks and the tests solve."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from firedrake import *
from firedrake.adjoint import *

from firedrake_ipprox import Result, StateConstraint, minimize

#: The state bound, the control bounds and alpha. "hard" is id1 with a cheap control.
SETTINGS = {
    "id0": (2.0, (-1.0, 1.0), 0.1),
    "id1": (0.17, (-1.0, 1.0), 0.1),
    "id2": (0.17, (0.0, 0.6), 0.1),
    "hard": (0.17, (-100.0, 100.0), 1e-4),
}

#: Discrete optima by mesh size, from all-at-once IPOPT at tolerance 1e-8.
OPTIMA = {
    32: {"id0": 0.247559760, "id1": 0.248221711, "id2": 0.248411104, "hard": 0.210863062},
    64: {"id0": 0.254415520, "id1": 0.255024015, "id2": 0.255225813, "hard": 0.217292608},
    128: {"id0": 0.257639810, "id1": 0.258215800, "id2": 0.258424671, "hard": 0.220385611},
}

#: The paper's schedule for its elliptic problem.
PAPER_SCHEDULE = {"nu_initial": 1.0, "nu_decrease": 0.5}


@dataclasses.dataclass(frozen=True)
class Case:
    """Minimise ``cost(y, u)`` with ``residual(y, u) == 0``, ``y <= cap`` and ``bounds`` on u."""

    V: Any
    U: Any
    residual: Callable[[Any, Any], Any]
    cost: Callable[[Any, Any], Any]
    cap: float | None
    bounds: tuple[float, float]
    floor: float | None = None
    bc: Any = None
    parameters: Any = None
    #: A control as large as the optimal one.
    typical: float = 0.2

    def tape(self, penalty: Any = None, riesz_map: Any = None) -> tuple[ReducedFunctional, Any]:
        """The reduced functional from u = 0, and the state, as a user would tape them."""
        y, u = Function(self.V, name="y"), Function(self.U, name="u")
        set_working_tape(Tape())
        continue_annotation()
        solve(self.residual(y, u) == 0, y, self.bc, solver_parameters=self.parameters)
        cost = self.cost(y, u)
        if penalty is not None:
            cost += penalty / 2 * max_value(y - self.cap, 0) ** 2 * dx
        J = assemble(cost)
        pause_annotation()
        return ReducedFunctional(J, Control(u, riesz_map=riesz_map)), y

    def solve(self, options: Any = (), riesz_map: Any = None, **arguments: Any) -> Result:
        """Tape the problem and call ``minimize``, quietly."""
        rf, y = self.tape(riesz_map=riesz_map)
        return minimize(
            rf,
            bounds=self.bounds,
            constraints=None if self.cap is None else StateConstraint(y, self.floor, self.cap),
            options={"disp": False, **dict(options)},
            full_output=True,
            **arguments,
        )

    def state(self, u: Any) -> Any:
        """One plain solve from zero, off the tape."""
        y = Function(self.V)
        with stop_annotating():
            solve(self.residual(y, u) == 0, y, self.bc, solver_parameters=self.parameters)
        return y

    @functools.cached_property
    def _solver(self) -> tuple[Any, Any]:
        y, u = Function(self.V), Function(self.U).assign(self.typical)
        problem = NonlinearVariationalProblem(self.residual(y, u), y, self.bc)
        return y, NonlinearVariationalSolver(problem, solver_parameters=self.parameters)

    def forward(self) -> None:
        """One plain solve from zero with a typical control, by a solver that is kept."""
        y, solver = self._solver
        y.assign(0)
        solver.solve()

    def bounds_only(self) -> "Case":
        return dataclasses.replace(self, cap=None)


def square(n: int, power: int = 1) -> Any:
    """(-1, 1)^2, graded towards the axes if ``power`` > 1."""
    mesh = RectangleMesh(n, n, 1, 1, originX=-1, originY=-1)
    points = mesh.coordinates.dat.data
    points[:] *= abs(points) ** (power - 1)
    return mesh


def elliptic(setting: str, mesh: Any, control: tuple[str, int] = ("CG", 1)) -> Case:
    """Section 6.2 of Azmi and De Marchi's paper, on a mesh or on n by n squares."""
    if isinstance(mesh, int):
        mesh = square(mesh)
    cap, bounds, alpha = SETTINGS[setting]
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    inside = And(dot(x, x) <= 0.25 + 1e-12, x[0] >= -0.25 - 1e-12)
    with stop_annotating():
        y_d = Function(V).interpolate(conditional(inside, 1.0, 0.0))
    v, alpha = TestFunction(V), Constant(alpha)
    return Case(
        V,
        FunctionSpace(mesh, *control),
        lambda y, u: (inner(grad(y), grad(v)) + (y + 2 * y**3 - u) * v) * dx,
        lambda y, u: 0.5 * ((y - y_d) ** 2 + alpha * u**2) * dx,
        cap,
        bounds,
    )


def cube(n: int) -> Case:
    """The same equation on (-1, 1)^3 with a DG0 control; both kinds of bound are active."""
    mesh = CubeMesh(n, n, n, 2.0)
    mesh.coordinates.dat.data[:] -= 1.0
    return dataclasses.replace(elliptic("id1", mesh, ("DG", 0)), cap=0.06, bounds=(0.0, 0.3))


def named(name: str, n: int) -> Case:
    """A setting or "cube", without its state bound if " unconstrained" follows."""
    setting, *rest = name.split()
    case = cube(n) if setting == "cube" else elliptic(setting, n)
    return case.bounds_only() if rest else case
