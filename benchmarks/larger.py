"""Time loops, multigrid, contact and waveform inversion, as a user would write them."""

import dataclasses
from typing import Any

import cases
import numpy as np
import samples
from cases import Case
from deblurring import Deblurring
from firedrake import *
from firedrake.adjoint import *
from shapes import Beam, Drag, Poisson
from solvers import MATRIX_FREE, MULTIGRID, SCRIPTS

from firedrake_ipprox import Result, StateConstraint, minimize


def _tracking(y_d: Any, alpha: float, measure: Any = dx) -> Any:
    return lambda y, u: 0.5 * (y - y_d) ** 2 * dx + 0.5 * Constant(alpha) * u**2 * measure


def _bump(mesh: Any) -> Any:
    return np.prod([sin(pi * x) for x in SpatialCoordinate(mesh)])


def multigrid(n: int, dimension: int = 2) -> Case:
    """-Δy + y³ = u under a cap, with geometric multigrid from 4 cells a side."""
    coarse = (
        UnitSquareMesh(*[min(n // 2, 8)] * 2)
        if dimension == 2
        else UnitCubeMesh(*[min(n // 2, 4)] * 3)
    )
    cells = min(n // 2, 8 if dimension == 2 else 4)
    V = FunctionSpace(MeshHierarchy(coarse, (n // cells).bit_length() - 1)[-1], "CG", 1)
    v = TestFunction(V)
    return Case(
        V,
        V,
        lambda y, u: (inner(grad(y), grad(v)) + (y**3 - u) * v) * dx,
        _tracking(_bump(V.mesh()), 1e-4),
        0.4,
        (-np.inf, np.inf),
        bc=DirichletBC(V, 0, "on_boundary"),
        parameters=MULTIGRID,
        typical=10.0,
    )


def contact(n: int, dimension: int = 3) -> Case:
    """A quasilinear equation in a cube, whose state lies on a bound in much of it."""
    mesh = UnitCubeMesh(n, n, n) if dimension == 3 else UnitSquareMesh(n, n)
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    v = TestFunction(V)
    return Case(
        V,
        FunctionSpace(mesh, "DG", 0),
        lambda y, u: ((1 + y**2) * inner(grad(y), grad(v)) - u * v) * dx,
        _tracking(sin(2 * pi * x[0]) * np.prod([sin(pi * z) for z in [*x][1:]]), 1e-4),
        0.3,
        (-40.0, 40.0),
        floor=-0.2,
        bc=DirichletBC(V, 0, "on_boundary"),
        typical=5.0,
    )


def drift(n: int) -> Case:
    """Convection and diffusion under a cap, whose matrix is not symmetric."""
    V = FunctionSpace(UnitSquareMesh(n, n), "CG", 1)
    v = TestFunction(V)
    return Case(
        V,
        V,
        lambda y, u: (0.1 * inner(grad(y), grad(v)) + (y.dx(0) - u) * v) * dx,
        _tracking(Function(V).interpolate(_bump(V.mesh())), 1e-2),
        0.6,
        (-np.inf, np.inf),
        bc=DirichletBC(V, 0, "on_boundary"),
    )


class Heat:
    """y_t - 0.1 Δy = u with a control and a cap at each step.

    With ``boundary`` the equation gains y³, and the control is the flux into the square.
    With ``wind`` it gains a drift along the first axis.
    """

    cap, bounds = 0.5, (-2.0, 6.0)

    def __init__(self, n: int, steps: int = 50, boundary: bool = False, wind: bool = False) -> None:
        self.V = V = FunctionSpace(UnitSquareMesh(n, n), "CG", 1)
        self.steps, self.dt, measure = steps, 1 / steps, ds if boundary else dx
        self.y, self.old, self.u = y, old, u = Function(V), Function(V), Function(V)
        self.bc = None if boundary else DirichletBC(V, 0, "on_boundary")
        y_d = Function(V).interpolate(_bump(V.mesh()))
        self.cost, v = _tracking(y_d, 1e-3, measure), TestFunction(V)
        self.F = ((y - old) / Constant(self.dt) * v + 0.1 * inner(grad(y), grad(v))) * dx
        self.F += (y**3 * v * dx if boundary else 0) - u * v * measure
        self.F += y.dx(0) * v * dx if wind else 0
        self.solver = NonlinearVariationalSolver(NonlinearVariationalProblem(self.F, y, self.bc))

    def run(self, controls: list[Any]) -> tuple[Any, list[StateConstraint]]:
        J, caps, cost = 0.0, [], self.cost(self.y, self.u)
        self.y.assign(0.0)
        for control in controls:
            self.old.assign(self.y)
            self.u.assign(control)
            self.solver.solve()
            J += self.dt * assemble(cost)
            caps += [StateConstraint(self.y, upper=self.cap)] if annotate_tape() else []
        return J, caps

    def forward(self) -> None:
        with stop_annotating():
            self.run([Function(self.V).assign(0.2)] * self.steps)

    def solve(self, options: Any = ()) -> Result:
        controls = [Function(self.V) for _ in range(self.steps)]
        set_working_tape(Tape())
        continue_annotation()
        J, caps = self.run(controls)
        pause_annotation()
        rf, options = (
            ReducedFunctional(J, [*map(Control, controls)]),
            {"disp": False, **dict(options)},
        )
        return minimize(rf, bounds=self.bounds, constraints=caps, options=options, full_output=True)


class Waves:
    """The wave speed in a square from one source and ten receivers, with lumped explicit steps."""

    bounds = (1.5, 2.0)

    def __init__(self, n: int, steps: int = 150) -> None:
        mesh = UnitSquareMesh(n, n)
        self.V, self.steps, self.dt = FunctionSpace(mesh, "KMV", 1), steps, min(1 / steps, 0.2 / n)
        x = SpatialCoordinate(mesh) - as_vector([0.5, 0.5])
        source = FunctionSpace(VertexOnlyMesh(mesh, [[0.5, 0.1]]), "DG", 0)
        points = [[position, 0.9] for position in np.linspace(0.1, 0.9, 10)]
        self.receivers = FunctionSpace(VertexOnlyMesh(mesh, points), "DG", 0)
        with stop_annotating():
            self.delta = Cofunction(self.V.dual()).interpolate(assemble(TestFunction(source) * dx))
            truth = Function(self.V).interpolate(1.75 + 0.25 * tanh(40 * (0.125 - sqrt(dot(x, x)))))
            self.data = list(self.traces(truth))

    def traces(self, c: Any) -> Any:
        V, dt = self.V, Constant(self.dt)
        w, v, f = TrialFunction(V), TestFunction(V), Cofunction(V.dual())
        new, now, old = Function(V), Function(V), Function(V)
        F = ((w - 2 * now + old) / (c * dt) ** 2 * v + dot(grad(now), grad(v))) * dx(
            scheme="KMV", degree=1
        )
        F += (now - old) / (c * dt) * v * ds
        lumped = {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "jacobi"}
        problem = LinearVariationalProblem(lhs(F), rhs(F) + f, new)
        solver = LinearVariationalSolver(problem, solver_parameters=lumped)
        for step in range(self.steps):
            phase = (np.pi * (5 * step * self.dt - 1)) ** 2
            f.assign(float(1000 * (1 - 2 * phase) * np.exp(-phase)) * self.delta)
            solver.solve()
            old.assign(now)
            now.assign(new)
            yield assemble(interpolate(new, self.receivers))

    def tape(self, riesz_map: Any = None) -> ReducedFunctional:
        c = Function(self.V).assign(1.5)
        set_working_tape(Tape())
        continue_annotation()
        pairs = zip(self.traces(c), self.data, strict=True)
        J = sum(0.5 * assemble((trace - datum) ** 2 * dx) for trace, datum in pairs)
        pause_annotation()
        return ReducedFunctional(J, Control(c, riesz_map=riesz_map))

    def solve_to(self, target: float, options: Any = ()) -> Result:
        """The default method, stopped once the misfit is at most ``target``."""
        return minimize(
            self.tape(),
            bounds=self.bounds,
            callback=lambda iterate: iterate.objective <= target,
            options={"disp": False, **dict(options)},
            full_output=True,
        )


def named(name: str, n: int) -> Any:
    """A problem of this file, or of one that it imports."""
    makers = SCRIPTS | {
        "multigrid": multigrid,
        "3-D multigrid": lambda n: multigrid(n, 3),
        "matrix-free multigrid": lambda n: dataclasses.replace(
            multigrid(n), parameters=MATRIX_FREE
        ),
        "contact": contact,
        "2-D contact": lambda n: contact(n, 2),
        "drift": drift,
        "beam": Beam,
        "drag": Drag,
        "Poisson": Poisson,
        "deblurring CG1": lambda n: Deblurring(n, ("CG", 1)),
        "deblurring DG0": lambda n: Deblurring(n, ("DG", 0)),
        "heat": Heat,
        "boundary heat": lambda n: Heat(n, boundary=True),
        "windy heat": lambda n: Heat(n, wind=True),
        "long heat": lambda n: Heat(n, 500 if n > 4 else 50),
    }
    for kind, make in samples.KINDS.items():
        makers[f"{kind} samples"] = lambda n, make=make: make(n, 400 if n > 4 else 81)
    return makers[name](n) if name in makers else cases.named(name, n)
