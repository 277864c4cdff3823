"""What a user would run in place of firedrake_ipprox."""

import itertools
import time
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyadjoint
import scipy.sparse as sparse
from cases import Case
from firedrake import *
from firedrake.adjoint import *
from firedrake.assemble import get_assembler
from larger import Heat, Waves
from pyadjoint.optimization.optimization import SciPyConvergenceError
from samples import Milz
from shapes import ShapeCase
from ufl.algorithms import expand_derivatives

from firedrake_ipprox import Result


class Outcome(NamedTuple):
    objective: float
    steps: int
    violation: float = 0.0


class _Assembled:
    """A form with a cached assembler and tensor; one that cannot change is assembled once."""

    def __init__(self, form: Any, unknowns: list[Any]) -> None:
        form = expand_derivatives(form)
        self.assembler, self.tensor, self.value = get_assembler(form), None, None
        self.constant = not set(unknowns) & set(form.coefficients())
        self.rank = len(form.arguments())

    def __call__(self) -> Any:
        if self.rank == 0:
            return self.assembler.assemble()
        if self.tensor is None or not self.constant:
            self.tensor = self.assembler.assemble(tensor=self.tensor)
            if self.rank == 1:
                return self.tensor.dat.data_ro.copy()
            matrix = self.tensor.petscmat
            self.value = sparse.csr_array(matrix.getValuesCSR()[::-1], matrix.getSize()).tocoo()
        return self.value


class _AllAtOnce:
    """IPOPT's callbacks for the unknowns (y, u), with exact sparse derivatives.

    The equations at Dirichlet nodes are left out, and those states are fixed by their bounds.
    """

    def __init__(self, case: Case) -> None:
        self.y, self.u, self.p = y, u, p = Function(case.V), Function(case.U), Function(case.V)
        self.n, self.steps = case.V.dim(), 0
        F, J = case.residual(y, u), case.cost(y, u)

        def ready(form: Any) -> _Assembled:
            return _Assembled(form, [y, u, p])

        self.J, self.F = ready(J), ready(F)
        self.dJ = [ready(derivative(J, w)) for w in (y, u)]
        self.dF = [ready(derivative(F, w)) for w in (y, u)]
        self.ddJ = [ready(derivative(derivative(J, w), w)) for w in (y, u)]
        self.ddF = ready(derivative(derivative(action(F, p), y), y))
        self.lower = [block().row >= block().col for block in self.ddJ]
        self.free = _free(case.V, case.bc)
        self.kept = [self.free[block().row] for block in self.dF]

    def _load(self, x: np.ndarray) -> None:
        self.y.dat.data[:], self.u.dat.data[:] = x[: self.n], x[self.n :]

    def objective(self, x: np.ndarray) -> float:
        self._load(x)
        return self.J()

    def gradient(self, x: np.ndarray) -> np.ndarray:
        self._load(x)
        return np.concatenate([part() for part in self.dJ])

    def constraints(self, x: np.ndarray) -> np.ndarray:
        self._load(x)
        return self.F()[self.free]

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        (A, B), kept = (block() for block in self.dF), np.concatenate(self.kept)
        rows = (np.cumsum(self.free) - 1)[np.concatenate([A.row, B.row])]
        return rows[kept], np.concatenate([A.col, B.col + self.n])[kept]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        self._load(x)
        return np.concatenate([b().data[kept] for b, kept in zip(self.dF, self.kept, strict=True)])

    def hessianstructure(self) -> np.ndarray:
        blocks = zip(self.ddJ, self.lower, (0, self.n), strict=True)
        return np.hstack([np.array(b().coords)[:, lower] + shift for b, lower, shift in blocks])

    def hessian(self, x: np.ndarray, multiplier: np.ndarray, factor: float) -> np.ndarray:
        self._load(x)
        self.p.dat.data[self.free] = multiplier
        states = factor * self.ddJ[0]().data + self.ddF().data
        controls = factor * self.ddJ[1]().data
        return np.concatenate([states[self.lower[0]], controls[self.lower[1]]])

    def intermediate(self, mode: int, step: int, *progress: Any) -> None:
        self.steps = step


class _SpaceTime:
    """The same for the heat problem, which is quadratic. Its states are the free ones."""

    def __init__(self, heat: Heat) -> None:
        y, u, free = heat.y, heat.u, _free(heat.V, heat.bc)
        J, every = heat.cost(y, u), sparse.eye_array(heat.steps)

        def matrix(form: Any, w: Any) -> Any:
            return _Assembled(derivative(form, w), [])().tocsr()

        A, G, B = (matrix(heat.F, w)[free] for w in (y, heat.old, u))
        before = sparse.eye_array(heat.steps, k=-1)
        march = sparse.kron(every, A[:, free]) + sparse.kron(before, G[:, free])
        self.C = sparse.hstack([march, sparse.kron(every, B)]).tocoo()
        masses = matrix(derivative(J, y), y)[free][:, free], matrix(derivative(J, u), u)
        self.H = heat.dt * sparse.block_diag([sparse.kron(every, M) for M in masses]).tocsr()
        self.lower, self.sizes = (
            sparse.tril(self.H).tocoo(),
            [march.shape[0], heat.steps * len(free)],
        )
        slope = heat.dt * np.tile(assemble(derivative(J, y)).dat.data_ro[free], heat.steps)
        self.slope, self.offset, self.steps = np.pad(slope, (0, self.sizes[1])), assemble(J), 0
        self.rows = self.C.tocsr()

    def objective(self, x: np.ndarray) -> float:
        return self.offset + x @ (self.slope + 0.5 * (self.H @ x))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self.slope + self.H @ x

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return self.rows @ x

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self.C.coords

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self.C.data

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self.lower.coords

    def hessian(self, x: np.ndarray, multiplier: np.ndarray, factor: float) -> np.ndarray:
        return factor * self.lower.data

    intermediate = _AllAtOnce.intermediate


def _free(V: Any, bc: Any) -> np.ndarray:
    return ~np.isin(np.arange(V.dim()), bc.nodes if bc else [])


def ipopt(case: Case | Heat) -> Outcome:
    """The model that an expert would write by hand."""
    import cyipopt

    if isinstance(case, Heat):
        model = _SpaceTime(case)
        sizes, equations, floor, moving = model.sizes, model.sizes[0], None, True
    else:
        model, sizes, floor = _AllAtOnce(case), [case.V.dim(), case.U.dim()], case.floor
        equations, moving = int(model.free.sum()), np.append(model.free, np.ones(sizes[1], bool))
    problem = cyipopt.Problem(
        n=sum(sizes),
        m=equations,
        problem_obj=model,
        lb=np.where(
            moving, np.repeat([-np.inf if floor is None else floor, case.bounds[0]], sizes), 0
        ),
        ub=np.where(moving, np.repeat([case.cap, case.bounds[1]], sizes), 0),
        cl=np.zeros(equations),
        cu=np.zeros(equations),
    )
    settings = {"mu_strategy": "adaptive", "bound_relax_factor": 0.0, "tol": 1e-8}
    settings |= {"obj_scaling_factor": float(sizes[0]), "print_level": 0, "sb": "yes"}
    for key, value in settings.items():
        problem.add_option(key, value)
    _, info = problem.solve(np.zeros(sum(sizes)))
    assert info["status"] == 0, info["status_msg"]
    return Outcome(info["obj_val"], model.steps)


def penalty(case: Case) -> Outcome:
    """A quadratic penalty of weight 10, 100, ..., 1e6, each by warm-started L-BFGS-B."""
    gamma, values = Constant(10.0), []
    rf, _ = case.tape(penalty=gamma, riesz_map="l2")
    rf.eval_cb_post = lambda value, control: values.append(value)
    for power in range(1, 7):
        gamma.assign(10.0**power)
        u = pyadjoint.minimize(rf, scale=case.V.dim(), bounds=case.bounds)
    y = case.state(u)
    return Outcome(assemble(case.cost(y, u)), len(values), y.dat.data_ro.max() - case.cap)


class _Reached(Exception):
    pass


def quasi_newton(waves: Waves, evaluations: int) -> float:
    """The least misfit among so many evaluations of pyadjoint's L-BFGS-B."""
    rf, values = waves.tape("l2"), []

    def watch(value: float, control: Any) -> None:
        values.append(value / rf.scale)
        if len(values) == evaluations:
            raise _Reached

    rf.eval_cb_post = watch
    with suppress(_Reached):
        pyadjoint.minimize(rf, bounds=waves.bounds, options={"ftol": 0.0, "gtol": 0.0})
    return min(values)


def shape_quasi_newton(
    case: ShapeCase, optimum: Result, errors: list[float]
) -> list[tuple[int, float]]:
    """The evaluations and seconds until pyadjoint's L-BFGS-B is within each relative error.

    It takes no equalities, so it gets an augmented Lagrangian with the optimum's multipliers.
    What it gains by missing them counts towards its error.
    """
    start, reached, count = time.perf_counter(), [], itertools.count(1)
    shape, J, kept = case.tape()
    shape.riesz_map = "l2"  # SciPy needs the plain derivative
    continue_annotation()
    misses = [each - float(each) for each in kept]
    gains = [each * miss for each, miss in zip(optimum.multipliers, misses, strict=True)]
    merit = J + sum(gains) + 0.5 * case.penalty * sum(miss**2 for miss in misses)
    pause_annotation()

    def watch(value: float, control: Any) -> None:
        now = next(count), time.perf_counter() - start
        error = abs(value - optimum.objective)
        error += sum(abs(gain.block_variable.saved_output) for gain in gains)
        while error <= errors[len(reached)] * abs(optimum.objective):
            reached.append(now)
            if len(reached) == len(errors):
                raise _Reached

    rf = ReducedFunctional(merit, shape, eval_cb_post=watch)
    with suppress(_Reached, SciPyConvergenceError):
        pyadjoint.minimize(rf, options={"ftol": 0.0, "gtol": 0.0, "maxfun": 1000})
    return reached


def split_quasi_newton(case: Milz, targets: list[float]) -> list[tuple[int, float]]:
    """The evaluations and seconds until pyadjoint's L-BFGS-B first sees each of ``targets``.

    The control is the difference of two that are not negative, which makes its L1 norm smooth.
    """
    start, space = time.perf_counter(), case.u.function_space()
    reached, count = [], itertools.count(1)
    set_working_tape(Tape())
    continue_annotation()
    parts = Function(space), Function(space)
    case.u.assign(parts[0] - parts[1])
    J = case.objective(plain=True) + assemble(case.sparsity * (parts[0] + parts[1]) * dx)
    pause_annotation()

    def watch(value: float, control: Any) -> None:
        now = next(count), time.perf_counter() - start
        while value / rf.scale <= targets[len(reached)]:
            reached.append(now)
            if len(reached) == len(targets):
                raise _Reached

    rf = ReducedFunctional(J, [Control(part, riesz_map="l2") for part in parts], eval_cb_post=watch)
    bounds, options = [[0.0, 0.0], [case.bound] * 2], {"ftol": 0.0, "gtol": 0.0}
    with suppress(_Reached):
        pyadjoint.minimize(rf, scale=space.dim() / case.alpha, bounds=bounds, options=options)
    return reached


def time_to_reach(case: Case, solver: str, target: float) -> float:
    """Seconds until pyadjoint's L-BFGS-B, or a TAO method, first sees ``target`` or less.

    The peer is not charged for noticing that it has converged.
    """
    start, times = time.perf_counter(), []
    rf, _ = case.tape(riesz_map="l2" if solver == "L-BFGS-B" else "L2")

    def watch(value: float, control: Any) -> None:
        if value / rf.scale <= target:
            times.append(time.perf_counter() - start)
            if solver == "L-BFGS-B":
                raise _Reached

    rf.eval_cb_post = watch
    # TAOSolver raises AttributeError while it words the error for its iteration limit.
    with suppress(_Reached, SciPyConvergenceError, AttributeError):
        if solver == "L-BFGS-B":
            options = {"ftol": 0.0, "gtol": 0.0, "maxiter": 100}
            pyadjoint.minimize(rf, scale=case.V.dim(), bounds=case.bounds, options=options)
        else:
            parameters = {"tao_type": solver, "tao_gatol": 1e-7, "tao_grtol": 0.0, "tao_max_it": 30}
            TAOSolver(MinimizationProblem(rf, bounds=case.bounds), parameters).solve()
    return min(times, default=np.inf)
