"""Problems whose state solvers are the point: fieldsplits, nullspaces, multigrid and many LUs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake import *
from firedrake.adjoint import *

from firedrake_ipprox import Result, StateConstraint, TotalVariation, minimize

GAMG = {"ksp_type": "cg", "ksp_rtol": 1e-10, "pc_type": "gamg"}
MULTIGRID = GAMG | {"pc_type": "mg"}
FIELDSPLIT = {
    "ksp_type": "minres",
    "ksp_rtol": 1e-10,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "additive",
    "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "gamg"},
    "fieldsplit_1": {"ksp_type": "preonly", "pc_type": "jacobi"},
}
MATRIX_FREE = MULTIGRID | {
    "mat_type": "matfree",
    "ksp_type": "gmres",
    "mg_levels": {"ksp_type": "chebyshev", "pc_type": "jacobi"},
    "mg_coarse": {"pc_type": "python", "pc_python_type": "firedrake.AssembledPC"},
    "mg_coarse_assembled_pc_type": "lu",
}


@dataclasses.dataclass(frozen=True)
class Script:
    """``run`` solves for the ``states`` at the control ``u``, and returns the objective.

    ``arguments`` gives those of ``minimize`` after that. ``typical`` is like the optimal control.
    """

    u: Any
    states: list[Any]
    run: Callable[[], Any]
    arguments: Callable[[], dict[str, Any]]
    typical: Any

    def forward(self) -> None:
        """One plain run from zero states, by solvers that are kept."""
        with stop_annotating():
            first = self.u.copy(deepcopy=True)
            self.u.interpolate(self.typical)
            for state in self.states:
                state.zero()
            self.run()
            self.u.assign(first)

    def solve(self, options: Any = (), **arguments: Any) -> Result:
        set_working_tape(Tape())
        continue_annotation()
        J, taped = self.run(), self.arguments()
        pause_annotation()
        rf, options = ReducedFunctional(J, Control(self.u)), {"disp": False, **dict(options)}
        return minimize(rf, options=options, full_output=True, **taped | arguments)


def _running(solvers: list[Any], cost: Any) -> Callable[[], Any]:
    def run() -> Any:
        for solver in solvers:
            solver.solve()
        return assemble(cost)

    return run


def _solver(a: Any, L: Any, y: Any, bcs: Any, parameters: Any, aP: Any = None, **more: Any) -> Any:
    problem = LinearVariationalProblem(a, L, y, bcs, aP=aP)
    return LinearVariationalSolver(problem, solver_parameters=parameters, **more)


def _refined(n: int) -> Any:
    """The unit square, on top of a hierarchy from at most 8 cells a side."""
    levels = max((n - 1).bit_length() - 3, 1)
    return MeshHierarchy(UnitSquareMesh(n >> levels, n >> levels), levels)[-1]


def stokes(n: int, parameters: Any = FIELDSPLIT) -> Script:
    """A body force stirs a vortex in a closed box, under a cap on the squared speed."""
    mesh = UnitSquareMesh(n, n)
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    w, f = Function(W), Function(VectorFunctionSpace(mesh, "CG", 1))
    (u, p), (v, q), (x, z) = TrialFunctions(W), TestFunctions(W), SpatialCoordinate(mesh)
    a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    aP = (inner(grad(u), grad(v)) + p * q) * dx
    constant = MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
    walls, velocity = DirichletBC(W.sub(0), 0, "on_boundary"), split(w)[0]
    solver = _solver(a, inner(f, v) * dx, w, walls, parameters, aP, nullspace=constant)
    vortex = Function(W[0].collapse()).interpolate(curl((sin(pi * x) * sin(pi * z)) ** 2) / pi)
    cost = 0.5 * ((velocity - vortex) ** 2 + 1e-5 * f**2) * dx

    def arguments() -> dict[str, Any]:
        return {"constraints": StateConstraint(velocity**2, upper=0.5)}

    return Script(f, [w], _running([solver], cost), arguments, 50 * vortex)


def bounded_stokes(n: int) -> Script:
    """The same with a lower bound on the horizontal velocity, in place of the cap."""
    script = stokes(n)
    horizontal = split(script.states[0])[0][0]
    return dataclasses.replace(
        script, arguments=lambda: {"constraints": StateConstraint(horizontal, lower=-0.6)}
    )


def elasticity(n: int, parameters: Any = GAMG) -> Script:
    """A body force bends a clamped cube, whose vertical displacement has a bound."""
    mesh = UnitCubeMesh(n, n, n)
    V, x = VectorFunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    y, f, w, v = Function(V), Function(V), TrialFunction(V), TestFunction(V)
    a = (2 * inner(sym(grad(w)), grad(v)) + 1.5 * div(w) * div(v)) * dx
    axes = [Constant(axis) for axis in np.eye(3)]
    motions = [*axes, *(cross(axis, x) for axis in axes)]
    rigid = VectorSpaceBasis([Function(V).interpolate(each) for each in motions])
    rigid.orthonormalize()
    solver = _solver(a, inner(f, v) * dx, y, DirichletBC(V, 0, 1), parameters, near_nullspace=rigid)
    bent = Function(V).interpolate(as_vector([0, 0, x[0] ** 2 * (1 + x[1]) / 10]))
    cost = 0.5 * ((y - bent) ** 2 + 1e-3 * f**2) * dx

    def arguments() -> dict[str, Any]:
        return {"constraints": StateConstraint(y[2], upper=0.08)}

    return Script(f, [y], _running([solver], cost), arguments, bent)


def coefficient(n: int, parameters: Any = MULTIGRID) -> Script:
    """The logarithm of a conductivity from a rippled state, with total variation."""
    V = FunctionSpace(_refined(n), "CG", 1)
    (x, z), y, m = SpatialCoordinate(V.mesh()), Function(V), Function(V)
    a = exp(m) * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx(degree=2)
    solver = _solver(a, 10 * TestFunction(V) * dx, y, DirichletBC(V, 0, "on_boundary"), parameters)
    truth = conditional((x - 0.35) ** 2 + (z - 0.6) ** 2 < 0.04, 1.5, 0)
    m.interpolate(truth)
    solver.solve()
    m.zero()
    data = Function(V).interpolate(y + 0.003 * sin(47 * x + 5 * z * z) * cos(39 * z))
    run = _running([solver], 0.5 * (y - data) ** 2 * dx)
    return Script(m, [y], run, lambda: {"regularizer": TotalVariation(2e-6)}, truth)


def impedance(n: int, parameters: Any = GAMG) -> Script:
    """The conductivity of a disc, with n cells a radius, from the voltages of eight currents."""
    mesh = UnitDiskMesh(n.bit_length() - 1)
    V, (x, z) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    k, states, angle = Function(V), [Function(V) for _ in range(8)], atan2(z, x)
    a = k * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx
    constant = VectorSpaceBasis(constant=True, comm=mesh.comm)
    singular = {"nullspace": constant, "transpose_nullspace": constant}
    currents = [Function(V).interpolate(f(j * angle)) for j in range(1, 5) for f in (sin, cos)]
    solvers = [
        _solver(a, current * TestFunction(V) * ds, y, None, parameters, **singular)
        for current, y in zip(currents, states, strict=True)
    ]
    lumps = [(x - a) ** 2 + (z - b) ** 2 < 0.06 for a, b in [(0.45, 0.2), (-0.35, -0.4)]]
    truth = 1 + conditional(lumps[0], 1, 0) - conditional(lumps[1], 0.5, 0)
    k.interpolate(truth)
    data = []
    for j, (solver, y) in enumerate(zip(solvers, states, strict=True)):
        solver.solve()
        data.append(Function(V).interpolate(y * (1 + 0.007 * sin((470 + 31 * j) * angle**2))))
    k.assign(1)
    cost = 0.5 * sum((y - datum) ** 2 for y, datum in zip(states, data, strict=True)) * ds
    arguments = {"regularizer": TotalVariation(1e-4), "bounds": (0.1, 10)}
    return Script(k, states, _running(solvers, cost), lambda: arguments, truth)


def matrix_free(n: int, parameters: Any = MATRIX_FREE) -> Script:
    """The logarithm of a diffusivity in a drift, under a cap on the state."""
    V = FunctionSpace(_refined(n), "CG", 1)
    y, m, w, v = Function(V), Function(V), TrialFunction(V), TestFunction(V)
    a = (exp(m) * inner(grad(w), grad(v)) + 3 * w.dx(0) * v) * dx
    solver = _solver(a, 10 * v * dx, y, DirichletBC(V, 0, "on_boundary"), parameters)
    run = _running([solver], ((y - 1) ** 2 + 0.01 * m**2) * dx)
    return Script(m, [y], run, lambda: {"constraints": StateConstraint(y, upper=0.8)}, Constant(-1))


def capped_samples(n: int, count: int) -> Script:
    """One source for many conductivities, each solved by LU, with a cap on each state."""
    V = FunctionSpace(UnitSquareMesh(n, n), "CG", 1)
    (x, z), u, v = SpatialCoordinate(V.mesh()), Function(V), TestFunction(V)
    modes = [cos(1.1 * pi * x), cos(1.2 * pi * x), sin(1.3 * pi * z), sin(1.4 * pi * z)]
    draws, weights = np.random.default_rng(0).uniform(-0.5, 0.5, (count, 4)), Constant([0] * 4)
    fields = []
    for draw in draws:
        weights.assign(draw)
        fields.append(Function(V).interpolate(exp(dot(weights, as_vector(modes)))))
    k, y, states = Function(V), Function(V), [Function(V) for _ in fields]
    a = k * inner(grad(TrialFunction(V)), grad(v)) * dx
    solver = _solver(a, u * v * dx, y, DirichletBC(V, 0, "on_boundary"), None)
    bump = Function(V).interpolate(sin(pi * x) * sin(pi * z))
    misfit, cost = 0.5 * (y - bump) ** 2 * dx, 0.5e-4 * u**2 * dx

    def run() -> Any:
        J = assemble(cost)
        for field, state in zip(fields, states, strict=True):
            k.assign(field)
            solver.solve()
            state.assign(y)
            J += assemble(misfit) / count
        return J

    def arguments() -> dict[str, Any]:
        return {"constraints": [StateConstraint(state, upper=0.8) for state in states]}

    return Script(u, [y], run, arguments, 10 * bump)


SCRIPTS: dict[str, Callable[[int], Script]] = {
    "stokes": stokes,
    "elasticity": elasticity,
    "coefficient": coefficient,
    "impedance": impedance,
    "bounded stokes": bounded_stokes,
    "matrix-free": matrix_free,
    "10 capped samples": lambda n: capped_samples(n, 10),
    "100 capped samples": lambda n: capped_samples(n, 100),
}
