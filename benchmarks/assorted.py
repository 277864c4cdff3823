"""Small problems of many kinds, for the gauge in ``ablation``. Each function solves one."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
from firedrake import *
from firedrake.adjoint import *

from firedrake_ipprox import (
    GroupL2Norm,
    L1Norm,
    L2Ball,
    NuclearNorm,
    Result,
    StateConstraint,
    TotalVariation,
    minimize,
    scipy_method,
)


def _solved(u: Any, model: Callable[[], tuple[Any, dict[str, Any]]], **arguments: Any) -> Result:
    """``model`` returns the objective, and the arguments of ``minimize`` that need the tape."""
    set_working_tape(Tape())
    continue_annotation()
    J, taped = model()
    pause_annotation()
    arguments["options"] = {"disp": False, **arguments.get("options", {})}
    return minimize(ReducedFunctional(J, Control(u)), full_output=True, **taped, **arguments)


def hyperelastic(**arguments: Any) -> Result:
    """A traction bends a neo-Hookean beam into an arc, under a ceiling."""
    mesh = RectangleMesh(32, 4, 4, 0.5)
    x, u = SpatialCoordinate(mesh), Function(VectorFunctionSpace(mesh, "CG", 2))
    traction, F = Function(VectorFunctionSpace(mesh, "CG", 1)), Identity(2) + grad(u)
    density = 38.5 * ((inner(F, F) - 2) / 2 - ln(det(F))) + 57.7 / 2 * ln(det(F)) ** 2
    arc = as_vector([0, 5.25]) + (5.25 - x[1]) * as_vector([sin(x[0] / 5), -cos(x[0] / 5)])

    def model() -> tuple[Any, dict[str, Any]]:
        energy = density * dx(degree=4) - inner(traction, u) * ds(4)
        solve(derivative(energy, u) == 0, u, DirichletBC(u.function_space(), 0, 1))
        J = assemble(0.5 * (x + u - arc) ** 2 * dx + 0.005 * traction**2 * ds(4))
        return J, {"constraints": StateConstraint(u[1], upper=1)}

    return _solved(traction, model, **arguments)


def coefficient(n: int, rough: bool, **arguments: Any) -> Result:
    """The logarithm of a conductivity from a rippled state, with total variation or an H1 term."""
    V = FunctionSpace(UnitSquareMesh(n, n), "CG", 1)
    (x, z), m = SpatialCoordinate(V.mesh()), Function(V)

    def state(m: Any) -> Any:
        y, w, v = Function(V), TrialFunction(V), TestFunction(V)
        a = exp(m) * inner(grad(w), grad(v)) * dx(degree=2)
        solve(a == 10 * v * dx, y, DirichletBC(V, 0, "on_boundary"))
        return y

    truth = Function(V).interpolate(conditional((x - 0.35) ** 2 + (z - 0.6) ** 2 < 0.04, 1.5, 0))
    data = Function(V).interpolate(state(truth) + 0.003 * sin(47 * x + 5 * z * z) * cos(39 * z))

    def model() -> tuple[Any, dict[str, Any]]:
        J = assemble(
            (0.5 * (state(m) - data) ** 2 + Constant(1e-7 * (not rough)) * grad(m) ** 2) * dx
        )
        return J, {"regularizer": TotalVariation(2e-6) if rough else None}

    return _solved(m, model, **arguments)


def elastography(n: int) -> Result:
    """The stiffness of a squeezed block from its rippled displacement, with total variation."""
    mesh = UnitSquareMesh(n, n)
    V, (x, z) = VectorFunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    m = Function(FunctionSpace(mesh, "DG", 0)).assign(1)

    def state(m: Any) -> Any:
        y, w, v = Function(V), TrialFunction(V), TestFunction(V)
        a = m * (inner(sym(grad(w)), grad(v)) + div(w) * div(v)) * dx
        solve(a == -v[1] * ds(4), y, DirichletBC(V, 0, 3))
        return y

    lump = conditional((x - 0.6) ** 2 + (z - 0.5) ** 2 < 0.05, 4, 1)
    ripples = 0.002 * as_vector([sin(41 * x * z), cos(37 * x + 29 * z)])
    data = Function(V).interpolate(state(Function(m.function_space()).interpolate(lump)) + ripples)

    def model() -> tuple[Any, dict[str, Any]]:
        return assemble(0.5 * (state(m) - data) ** 2 * dx), {"regularizer": TotalVariation(1e-6)}

    return _solved(m, model, bounds=(0.2, 10))


def absorption(n: int, norm: Callable[[float], Any]) -> Result:
    """The logarithm of an absorption from the rippled light in a body, regularized by ``norm``."""
    V = FunctionSpace(UnitSquareMesh(n, n), "CG", 1)
    (x, z), m = SpatialCoordinate(V.mesh()), Function(V)

    def state(m: Any) -> Any:
        y, w, v = Function(V), TrialFunction(V), TestFunction(V)
        solve((0.05 * inner(grad(w), grad(v)) + exp(m) * w * v) * dx(degree=2) == v * ds, y)
        return y

    truth = Function(V).interpolate(conditional((x - 0.3) ** 2 + (z - 0.4) ** 2 < 0.03, 2, 0))
    data = Function(V).interpolate(state(truth) + 0.02 * sin(47 * x + 5 * z * z) * cos(39 * z))

    def model() -> tuple[Any, dict[str, Any]]:
        J = assemble((0.5 * (state(m) - data) ** 2 + 1e-6 * m**2) * dx)
        return J, {"regularizer": norm(1e-4)}

    return _solved(m, model)


def twin(n: int, **arguments: Any) -> Result:
    """The first state of a drift and diffusion, from exact data for the last."""
    V = FunctionSpace(UnitSquareMesh(n, n), "CG", 1)
    (x, z), u = SpatialCoordinate(V.mesh()), Function(V)

    def final(first: Any) -> Any:
        y, old, v = Function(V).assign(first), Function(V), TestFunction(V)
        F = (20 * (y - old) * v + y.dx(0) * v + 0.02 * inner(grad(y), grad(v))) * dx
        solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, y))
        for _ in range(6):
            old.assign(y)
            solver.solve()
        return y

    data = final(Function(V).interpolate(exp(-30 * ((x - 0.3) ** 2 + (z - 0.5) ** 2))))
    return _solved(u, lambda: (assemble((final(u) - data) ** 2 * dx), {}), **arguments)


def _membrane(
    n: int,
    taped: Callable[[Any, Any], dict[str, Any]],
    shape: Any = (),
    start: Any = 0.0,
    **arguments: Any,
) -> Result:
    """-0.02 Δy + y + y³ = f tracks a wave. The components of the control act in stripes."""
    mesh = UnitSquareMesh(n, n)
    V, (x, z) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    U = TensorFunctionSpace(mesh, "CG", 1, shape=shape) if shape else V
    y, u, v = Function(V), Function(U), TestFunction(V)
    u.dat.data_wo[:] = start
    stripes = [cos(k * (x + 2 * z)) for k in range(int(np.prod(shape)))]
    f = inner(u, as_tensor(np.reshape(stripes, shape).tolist())) if shape else u
    target = Function(V).interpolate(sin(6 * x) * cos(2 * z) + 0.5 * z)

    def model() -> tuple[Any, dict[str, Any]]:
        solve((0.02 * inner(grad(y), grad(v)) + (y + y**3 - f) * v) * dx == 0, y)
        return assemble(0.5 * ((y - target) ** 2 + 2e-3 * u**2) * dx), taped(y, u)

    return _solved(u, model, **arguments)


def _capped(y: Any, u: Any) -> dict[str, Any]:
    return {"constraints": StateConstraint(y, -0.4, 0.7)}


def sparse(n: int, capped: bool, **arguments: Any) -> Result:
    taped = _capped if capped else lambda y, u: {}
    return _membrane(n, taped, bounds=(-2, 2), regularizer=L1Norm(0.02), **arguments)


def groups(n: int, **arguments: Any) -> Result:
    return _membrane(n, _capped, (2,), regularizer=GroupL2Norm(0.02) + L2Ball(0.5), **arguments)


def low_rank(n: int, capped: bool, **arguments: Any) -> Result:
    taped = _capped if capped else lambda y, u: {}
    return _membrane(n, taped, (2, 2), regularizer=NuclearNorm(0.02), **arguments)


def slope_limit(n: int, **arguments: Any) -> Result:
    def taped(y: Any, u: Any) -> dict[str, Any]:
        cells = FunctionSpace(y.function_space().mesh(), "DG", 0)
        return {"constraints": StateConstraint(grad(y) ** 2, upper=9, space=cells)}

    return _membrane(n, taped, **arguments)


def equalities(n: int, **arguments: Any) -> Result:
    """The state's mean and energy are given, beside a cap and bounds."""

    def taped(y: Any, u: Any) -> dict[str, Any]:
        moments = [(assemble(y * dx), 0.1), (assemble(y * y * dx), 0.15)]
        fixed = [StateConstraint(moment, value, value) for moment, value in moments]
        return {"constraints": [*fixed, StateConstraint(y, upper=0.7)]}

    return _membrane(n, taped, bounds=(-2, 2), **arguments)


def sensors(n: int, width: float = 0.0, **arguments: Any) -> Result:
    """The state is given at nine points, to within ``width``."""

    def taped(y: Any, u: Any) -> dict[str, Any]:
        points = [[a, b] for a in (0.2, 0.5, 0.8) for b in (0.2, 0.5, 0.8)]
        space = FunctionSpace(VertexOnlyMesh(y.function_space().mesh(), points), "DG", 0)
        return {"constraints": StateConstraint(y, 0.3, 0.3 + width, space=space)}

    return _membrane(n, taped, **arguments)


def narrow_band(n: int, width: float, **arguments: Any) -> Result:
    def taped(y: Any, u: Any) -> dict[str, Any]:
        return {"constraints": StateConstraint(assemble(y * y * dx), 0.1, 0.1 + width)}

    return _membrane(n, taped, **arguments)


def infeasible_start(n: int, **arguments: Any) -> Result:
    def taped(y: Any, u: Any) -> dict[str, Any]:
        return {"constraints": StateConstraint(y, 0.2, 0.8)}

    return _membrane(n, taped, bounds=(-1, 2), **arguments)


def _beside(result: Result, cold: Result) -> Result:
    """To end above a ``cold`` start is to fail."""
    as_low = result.objective < 1.0001 * cold.objective
    return dataclasses.replace(result, success=result.success and as_low)


def capped_afterwards(n: int) -> Result:
    """A cap is added at the unconstrained minimum, which is the warm start."""

    def capped(y: Any, u: Any) -> dict[str, Any]:
        return {"regularizer": L1Norm(1e-2), "constraints": StateConstraint(y, upper=0.7)}

    free, cold = _membrane(n, lambda y, u: {}, tol=1e-13), _membrane(n, capped)
    return _beside(_membrane(n, capped, warm_start=free), cold)


def from_the_minimum(n: int) -> Result:
    """The same, but the unconstrained minimum is only the control's first value."""

    def capped(y: Any, u: Any) -> dict[str, Any]:
        return {"constraints": StateConstraint(y, upper=0.3)}

    free = _membrane(n, lambda y, u: {}, tol=1e-13)
    return _beside(_membrane(n, capped, start=free.x), _membrane(n, capped))


def least_squares(seed: int) -> Any:
    """A 3 by 4 matrix of low rank from 20 random measurements, under 15 random inequalities."""
    rng = np.random.default_rng(seed)
    A, b, C = rng.normal(size=(20, 12)), 2 * rng.normal(size=20), rng.normal(size=(15, 12))
    return scipy.optimize.minimize(
        lambda x: 0.5 * np.sum((A @ x - b) ** 2),
        np.zeros(12),
        method=scipy_method,
        jac=lambda x: A.T @ (A @ x - b),
        hessp=lambda x, p: A.T @ (A @ p),
        constraints=scipy.optimize.LinearConstraint(C, ub=0.3),
        tol=1e-6,
        options={"regularizer": NuclearNorm(3.0, shape=(3, 4))},
    )
