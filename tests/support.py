"""Small problems, and answers for them that do not come from the package."""

import resource
from contextlib import contextmanager

import clarabel
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from firedrake import *
from firedrake.adjoint import *

from firedrake_ipprox import StateConstraint, minimize

both = pytest.mark.parallel([1, 2])
smooth_methods = pytest.mark.parametrize("method", ["newton", "lbfgs"])

ALPHA = 0.05
_RESPONSES = {}


def solved(rf, method="auto", options=(), **arguments):
    """The result of a quiet run that must succeed.

    Under a state constraint proxgrad's steps grow as 1 / sqrt(tol), so it gets a larger one.
    """
    if method == "proxgrad" and arguments.get("constraints"):
        arguments.setdefault("tol", 3e-4)
    options = {"disp": False, **dict(options)}
    result = minimize(rf, method, options=options, full_output=True, **arguments)
    assert result.success, result.message
    assert result.stationarity <= result.tolerance.stationarity
    assert result.complementarity <= result.tolerance.complementarity
    return result


@contextmanager
def limited_files():
    """Yields a function after which no file can grow beyond so many bytes, on the last rank."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)

    def limit(size):
        if COMM_WORLD.rank == COMM_WORLD.size - 1:
            resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))

    try:
        yield limit
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def largest(f):
    return f.comm.allreduce(np.max(f.dat.data_ro, initial=-np.inf), op=max)


def smallest(f):
    return f.comm.allreduce(np.min(f.dat.data_ro, initial=np.inf), op=min)


def total(f):
    return f.comm.allreduce(f.dat.data_ro.sum())


def untaped(V, expression):
    with stop_annotating():
        return Function(V).interpolate(expression)


def dense(form):
    matrix = assemble(form, mat_type="aij").petscmat
    return matrix[:, :]


def mass(V, measure=dx):
    return dense(inner(TrialFunction(V), TestFunction(V)) * measure)


def flat(f):
    return np.concatenate([dat.data_ro.ravel() for dat in f.dat])


def from_flat(V, values):
    f, start = Function(V), 0
    for dat in f.dat:
        size = dat.data_ro.size
        dat.data[...] = values[start : start + size].reshape(dat.data_ro.shape)
        start += size
    return f


def affine(function, U):
    """The matrix and offset of an affine map from Functions on U to arrays."""
    with stop_annotating():
        offset = function(Function(U))
        columns = [function(from_flat(U, unit)) - offset for unit in np.eye(U.dim())]
    return np.transpose(columns), offset


def slsqp(hessian, linear, constant, slack=None, bounds=None, start=None, zero=None):
    """The minimum of a quadratic with ``slack(x) >= 0`` and ``zero(x) == 0``, and its place."""
    size = len(linear)
    scale = 1 / np.abs(hessian).max()
    result = scipy.optimize.minimize(
        lambda x: scale * (0.5 * x @ hessian @ x + linear @ x),
        np.zeros(size) if start is None else start,
        jac=lambda x: scale * (hessian @ x + linear),
        method="SLSQP",
        bounds=None if bounds is None else scipy.optimize.Bounds(*bounds),
        constraints=[{"type": k, "fun": f} for k, f in (("ineq", slack), ("eq", zero)) if f],
        options={"ftol": 1e-13, "maxiter": 1000},
    )
    assert result.status in (0, 8), result.message
    assert slack is None or slack(result.x).min() > -1e-8
    return result.fun / scale + constant, result.x


def cone_program(quadratic, norms, limits=(), ball=None):
    """Clarabel's minimum of a quadratic plus ``norms``, with ``A x <= b`` for ``limits``.

    A norm ``(L, b, k)`` sums over the runs of ``k`` entries of ``L x + b``. The ``ball``
    ``(L, r)`` is ``|L x| <= r``.
    """
    (hessian, linear, constant), size = quadratic, len(quadratic[1])
    runs = [run for L, b, k in norms for run in np.split(np.c_[L, b + 0 * L[:, 0]], len(L) // k)]
    unit, blocks, cones = np.eye(size + len(runs)), [], []
    for A, b in limits:
        blocks.append(np.c_[A @ unit[:size], b + 0 * A[:, 0]])
        cones.append(clarabel.NonnegativeConeT(len(A)))
    for top, run in zip(unit[size:], runs, strict=True):
        blocks += [np.r_[-top, 0][None], np.c_[-run[:, :-1] @ unit[:size], run[:, -1]]]
        cones.append(clarabel.SecondOrderConeT(len(run) + 1))
    if ball:
        blocks += [np.r_[0 * unit[0], ball[1]][None], np.c_[ball[0] @ unit[:size], np.zeros(size)]]
        cones.append(clarabel.SecondOrderConeT(size + 1))
    rows, settings = np.vstack(blocks), clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs = False, 1e-10
    P, A = map(scipy.sparse.csc_matrix, (np.pad(np.triu(hessian), (0, len(runs))), rows[:, :-1]))
    cost = np.r_[linear, np.ones(len(runs))]
    solution = clarabel.DefaultSolver(P, cost, A, rows[:, -1], cones, settings).solve()
    assert "Solved" in str(solution.status)
    return solution.obj_val + constant


def least_squares(S, offset, M, cost):
    """The quadratic ``|S x + offset|_M^2 / 2 + |x|_cost^2 / 2`` as ``slsqp`` takes it."""
    return S.T @ M @ S + cost, S.T @ M @ offset, 0.5 * offset @ M @ offset


class Membrane:
    """-Δy + y = u on the unit square, tracking a bump; Neumann unless ``clamped``."""

    def __init__(self, comm=COMM_WORLD, n=4, degree=1, control=("CG", 1), clamped=False):
        self.settings = {"n": n, "degree": degree, "control": control, "clamped": clamped}
        with stop_annotating():
            mesh = UnitSquareMesh(n, n, comm=comm)
            left = Function(FunctionSpace(mesh, "DG", 0))
            left.interpolate(conditional(SpatialCoordinate(mesh)[0] < 0.5, 1, 0))
            self.mesh = RelabeledMesh(mesh, [left], [7])
        self.V, self.U = FunctionSpace(self.mesh, "CG", degree), FunctionSpace(self.mesh, *control)
        self.x = SpatialCoordinate(self.mesh)
        self.target = untaped(self.V, sin(4 * self.x[0]) + self.x[1])
        self.bcs = [DirichletBC(self.V, 0, "on_boundary")] if clamped else []

    def residual(self, y, u):
        v = TestFunction(self.V)
        return (0.1 * inner(grad(y), grad(v)) + (y - u) * v) * dx

    def state(self, u, **keywords):
        y = Function(self.V, name="y")
        solve(self.residual(y, u) == 0, y, self.bcs, **keywords)
        return y

    def cost(self, y, u, alpha=ALPHA):
        return assemble(0.5 * ((y - self.target) ** 2 + Constant(alpha) * u**2) * dx)

    def tape(self, start=0.0, alpha=ALPHA, riesz_map=None, **keywords):
        """The reduced functional, the state and the control."""
        u = untaped(self.U, Constant(start))
        y = self.state(u, **keywords)
        return ReducedFunctional(self.cost(y, u, alpha), Control(u, riesz_map=riesz_map)), y, u

    def serial(self):
        """The same problem, whole on each rank."""
        return type(self)(COMM_SELF, **self.settings)

    def quadratic(self, alpha=ALPHA):
        """The objective as ``slsqp`` takes it, and the matrix from control to state."""
        key = (type(self), *self.settings.values())
        with stop_annotating():
            if key not in _RESPONSES:
                _RESPONSES[key] = affine(lambda u: flat(self.state(u)), self.U)[0]
            S = _RESPONSES[key]
            return least_squares(S, -flat(self.target), mass(self.V), alpha * mass(self.U)), S

    def optimum(self, slack=None, bounds=None, alpha=ALPHA):
        """The minimum by SLSQP. ``slack(problem)`` gives a function of the arrays y and u."""
        whole = self.serial()
        quadratic, S = whole.quadratic(alpha)
        with stop_annotating():
            own = slack and slack(whole)
        return slsqp(*quadratic, own and (lambda u: own(S @ u, u)), bounds)[0]


def capped(level):
    """The ``slack`` argument for y <= level."""
    return lambda problem: lambda y, u: level - y


def matches(result, optimum):
    """For a convex problem, the complementarity bounds the distance from the optimum."""
    return result.objective == pytest.approx(optimum, rel=1e-6, abs=1.1 * result.complementarity)


class FedLoop:
    """A time loop with a scalar control, scalar data and integrals in each of its ``steps``.

    The conductivity changes in each step if it ``varies``.
    """

    def __init__(self, steps, varies=False):
        mesh = UnitSquareMesh(3, 3)
        self.V, self.R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
        self.steps, self.varies, self.x = steps, varies, SpatialCoordinate(mesh)

    def controls(self, size):
        """A source, and its strength in each step."""
        with stop_annotating():
            rates = [Function(self.R).assign(size * (1 + k % 3)) for k in range(self.steps)]
            return [Function(self.V).interpolate(size * (1 + self.x[1])), *rates]

    def run(self, source, *rates):
        """The objective, and the heat after each step."""
        y, old, rate, time = Function(self.V), Function(self.V), Function(self.R), Function(self.R)
        v, dt, x = TestFunction(self.V), 1 / self.steps, self.x
        F = ((y - old) / dt - source - rate * x[0] - time) * v * dx
        F += (1 + time if self.varies else 1) * inner(grad(y), grad(v)) * dx
        solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, y))
        J, heats = assemble(0.1 * source**2 * dx), []
        for k, given in enumerate(rates):
            time.assign(k * dt)
            rate.assign(given)
            solver.solve()
            old.assign((1 - 0.1 * dt * time) * y)
            heats.append(assemble(y * dx))
            J += dt * (assemble((y - 1 - time) ** 2 * dx) + assemble(0.1 * rate**2 * dx))
            J += dt * heats[-1] ** 2
        return (1 + J) ** 2, heats

    def taped(self):
        controls = self.controls(0.0)
        J, heats = self.run(*controls)
        caps = [StateConstraint(heat, upper=0.7) for heat in heats]
        return ReducedFunctional(J, [*map(Control, controls)]), caps
