"""Scripts of kinds that a tape holds badly, each with what is to become of it.

A script maps the control to the objective, or to that and its constraints. ``@case`` has its start,
and the outcome as a ``ReducedFunctional`` and as a ``ScriptFunctional``: ``SOLVED``, ``UNSEEN`` if
the tape has no trace of the fault, or a pattern of what the user is told.
"""

from typing import Any, NamedTuple

import numpy as np
from firedrake import *
from firedrake.adjoint import *
from firedrake.petsc import PETSc
from support import untaped

from firedrake_ipprox import StateConstraint

SOLVED, UNSEEN = "solved", None
with stop_annotating():
    coarse, mesh = MeshHierarchy(UnitIntervalMesh(4), 1)
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    w, v, x = TrialFunction(V), TestFunction(V), SpatialCoordinate(mesh)[0]
    halves = SubDomainData(x < 0.5), SubDomainData(x > 0.5)


class Case(NamedTuple):
    script: Any
    start: Function
    outcomes: dict
    keywords: dict


CASES = {}


def case(start, tape, script="the same", space=V, **keywords):
    def register(function):
        outcomes = {"tape": tape, "script": tape if script == "the same" else script}
        first = Function(space).assign(start, annotate=False)
        CASES[function.__name__] = Case(function, first, outcomes, keywords)
        return function

    return register


def A(y):
    return (0.1 * inner(grad(y), grad(v)) + y * v) * dx


def state(f, bcs=None, y=None, reaction=lambda y: 0, **parameters):
    y = y or Function(V, name="y")
    solve(A(y) + (reaction(y) - f) * v * dx == 0, y, bcs, solver_parameters=parameters)
    return y


def solver(F, y, bcs=None, parameters=None, **keywords):
    problem = NonlinearVariationalProblem(F, y, bcs)
    return NonlinearVariationalSolver(problem, solver_parameters=parameters, **keywords)


def cost(y, u):
    return assemble((y - 1 - x) ** 2 * dx) + assemble(1e-2 * u**2 * dx)


def cube(y):
    return y**3


# Right scripts.


@case(1.0, SOLVED)
def taped_at_an_equilibrium(u):
    return cost(state(u, reaction=exp, snes_atol=1e-10), u)


@case(2.0, SOLVED)
def optimal_at_an_equilibrium(u):
    return assemble((state(u, reaction=exp, snes_atol=1e-10) ** 2 + (u - 1) ** 2) * dx)


@case(1.2, SOLVED, bounds=(0.5, 100))
def guess_from_the_control(u):
    y = state(u, y=Function(V).interpolate(ln(u)), reaction=exp, snes_atol=1e-10)
    return assemble((y - 5) ** 2 * dx)


@case(0.0, SOLVED)
def guess_by_continuation(u):
    y, factor = Function(V), Constant(0.0)
    for value in (0.0, 0.1, 0.4, 1.0):
        factor.assign(value)
        state(u, y=y, reaction=lambda y: factor * y**3, snes_max_it=6)
    return cost(y, u)


@case(0.0, SOLVED)
def jacobian_with_data_of_its_own(u):
    y, slope = Function(V), Function(V).interpolate(0.3 * u**2)
    F, J = A(y) + (0.1 * y**3 - u) * v * dx, A(w) + slope * w * v * dx
    solve(F == 0, y, J=J, solver_parameters={"snes_max_it": 200})
    return cost(y, u)


@case(0.1, SOLVED)
def means_over_two_regions(u):
    y = state(u)
    left, right = (assemble(y * dx(subdomain_data=half)) for half in halves)
    return (left - 1) ** 2 + (right - 2) ** 2 + assemble(1e-2 * u**2 * dx)


@case(0.0, SOLVED)
def nodes_set_by_hand(u):
    bc = DirichletBC(V, 0.5, 1)
    bc.nodes = np.flatnonzero(np.isclose(mesh.coordinates.dat.data_ro_with_halos, 0.25))
    return cost(state(u, bc), u)


@case(0.0, SOLVED)
def boundary_value_from_a_float(u):
    return cost(state(u, DirichletBC(V, assemble(0.5 * u * dx), 1)), u)


@case(0.1, SOLVED)
def restricted_solves_whose_boundary_values_change(u):
    y, g = Function(V), Function(V)
    bcs = [DirichletBC(V, g, 1), DirichletBC(V, u, 2)]
    for step in range(2):
        g.assign(0.5 - 0.3 * step)
        solve(A(w) == (u + y) * v * dx, y, bcs, restrict=True)
    return cost(y, u)


@case(1.0, SOLVED)
def weights_that_equal_taped_floats(u):
    first, second = assemble(u * dx), assemble((u - 3 * x) ** 2 * dx)
    return 1 / 3 * first + 1 / 3 * second + pi * (assemble(pi * u * dx) - 1) ** 2


@case(1.0, SOLVED)
def boundary_data_that_is_idle_at_first(u):
    y, old, g, a = Function(V), Function(V), Function(V), Function(R)
    stepper = solver(A(y) - (old + u) * v * dx, y, DirichletBC(V, a * g + x, 2))
    for step in range(3):
        a.assign(0.5 * (step % 2))
        stepper.solve()
        old.assign(y), g.assign(y)
    return cost(y, u)


@case(0.5, SOLVED, space=R)
def scaled_in_place(s):
    f = untaped(V, 1 + x)
    f *= s
    return assemble((f - 1) ** 2 * dx)


@case(0.1, SOLVED)
def diagonal_of_data(u):
    y = Function(V)
    solve(A(w) == u * v * dx + assemble((1 + x) * w * v * dx, diagonal=True), y)
    return cost(y, u)


@case(0.0, SOLVED)
def degrees_in_form_compiler_parameters(u):
    y, rule = Function(V), {"form_compiler_parameters": {"quadrature_degree": 1}}
    load = assemble(sin(u) * x * v * dx, **rule)
    LinearVariationalSolver(LinearVariationalProblem(A(w), u * v * dx + load, y, **rule)).solve()
    return assemble((y - x) ** 4 * dx, **rule) + cost(y, u)


@case(0.0, SOLVED)
def condition_applied_where_it_holds(u):
    bc = DirichletBC(V, 0, 1)
    f = Function(V).assign(state(u, bc))
    bc.apply(f)
    return cost(f, u)


@case(0.0, SOLVED)
def limiter_that_is_never_reached(u):
    y = state(u)
    y.dat.data[:] = np.minimum(y.dat.data_ro, 12)
    return cost(y, u)


@case(0.0, SOLVED)
def fit_to_solved_data(u):
    return (assemble(u * dx) - assemble(state(x) * dx)) ** 2 + assemble(u**2 * dx)


@case(0.0, SOLVED)
def monitor_of_the_residual(u):
    y = Function(V)
    solver(A(y) - u * v * dx, y, post_function_callback=lambda X, F: F.norm()).solve()
    return cost(y, u)


@case(0.0, SOLVED)
def saddle_point_with_a_preconditioning_form(u):
    z = Function(V * FunctionSpace(mesh, "DG", 0))
    (s, p), (t, q) = TrialFunctions(z.function_space()), TestFunctions(z.function_space())
    a, aP = (s * t + t.dx(0) * p + s.dx(0) * q) * dx, (s * t + s.dx(0) * t.dx(0) + p * q) * dx
    parameters = {"ksp_rtol": 1e-10, "pc_type": "fieldsplit", "fieldsplit_pc_type": "jacobi"}
    problem = LinearVariationalProblem(a, -u * q * dx, z, aP=aP)
    LinearVariationalSolver(problem, solver_parameters=parameters).solve()
    return cost(z[1], u)


def lagged(u, renew):
    y, old = Function(V), Function(V)
    a, L = A(w) + old**2 * w * v * dx, (u + old) * v * dx
    stepper = LinearVariationalSolver(LinearVariationalProblem(a, L, y, constant_jacobian=True))
    for _ in range(3):
        renew and stepper.invalidate_jacobian()
        stepper.solve()
        old.assign(y)
    return cost(y, u)


@case(0.3, SOLVED)
def constant_jacobian_renewed_by_hand(u):
    return lagged(u, renew=True)


# Scripts whose own solver gives something else at the result.


@case(0.1, "absolute tolerance.*Lower snes_atol")
def absolute_tolerance_in_small_units(u):
    y = Function(V)
    solve(1e-9 * (A(y) - u * v * dx) == 0, y, solver_parameters={"snes_atol": 1e-8})
    return cost(y, u)


@case(0.1, "fails at the result")
def picard_jacobian_that_diverges(u):
    y = Function(V)
    solve(A(y) + (y**3 - u) * v * dx == 0, y, J=A(w) + y**2 * w * v * dx)
    return cost(y, u)


@case(0.0, "fails at the result.*DIVERGED_LINEAR_SOLVE")
def too_few_krylov_iterations(u):
    y = Function(V)
    parameters = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 2}
    solver(A(y) - u * v * dx, y, parameters=parameters).solve()
    return cost(y, u)


@case(1.2, "stops too early. Tighten snes_rtol.*a bound is broken")
def loose_newton_breaks_the_cap(u):
    y = state(u, reaction=exp, snes_rtol=0.3)
    return assemble((y - 5) ** 2 * dx), [StateConstraint(y, upper=2)]


@case(0.1, "fixed number of steps")
def two_steps_with_a_line_search(u):
    steps = {"snes_max_it": 2, "snes_convergence_test": "skip", "snes_linesearch_type": "bt"}
    return cost(state(u, reaction=cube, **steps), u)


@case(0.1, "one pass.*default ksp_convergence_test")
def fixed_number_of_krylov_iterations(u):
    y, steps = Function(V), {"ksp_max_it": 3, "ksp_convergence_test": "skip"}
    solve(
        A(w) == u * x * v * dx, y, solver_parameters={"ksp_type": "cg", "pc_type": "jacobi"} | steps
    )
    return cost(y, u)


@case(0.1, "fails at the result")
def jacobian_that_is_built_once(u):
    y = Function(V)
    once = {"snes_lag_jacobian": -2, "snes_max_it": 30}
    solver(A(y) + (y**3 - u) * v * dx, y, parameters=once).solve()
    return cost(y, u)


@case(0.1, "snes_type 'vinewtonrsls'")
def variational_inequality(u):
    y, (lower, upper) = Function(V), (V.dof_dset.layout_vec.duplicate() for _ in "lu")
    obstacle = solver(A(y) - u * v * dx, y, parameters={"snes_type": "vinewtonrsls"})
    lower.set(-1e3), upper.set(0.5)
    obstacle.snes.setVariableBounds(lower, upper)
    obstacle.solve()
    return cost(y, u)


PATIENT = {"snes_max_it": 300, "snes_rtol": 1e-11, "snes_stol": 0}


@case(0.0, "pre_function_callback")
def callback_updates_a_coefficient(u):
    y, k = Function(V), Function(V)

    def update(X):
        k.dat.data[:] = 0.2 * X.array_r**2

    solver(A(y) + (k * y - u) * v * dx, y, None, PATIENT, pre_function_callback=update).solve()
    return cost(y, u)


@case(0.0, "post_function_callback")
def callback_adds_to_the_residual(u):
    def add(X, F):
        F.array[:] += 0.02 * X.array_r**2

    y = Function(V)
    solver(A(y) - u * v * dx, y, None, PATIENT, post_function_callback=add).solve()
    return cost(y, u)


@case(0.0, "constant_jacobian=True")
def constant_jacobian_that_is_not(u):
    return lagged(u, renew=False)


# Scripts of which the tape misses a part.


@case(1.0, "^y, or what it follows from, was changed off the tape")
def offset_in_a_constrained_state(u):
    y = state(u)
    y.dat.data[:] += 20
    return assemble((u - 100) ** 2 * dx), [StateConstraint(y, upper=50)]


@case(1.0, "no solve that the objective reads", space=FunctionSpace(coarse, "CG", 1))
def prolonged_control(u):
    return cost(state(prolong(u, Function(V))), u)


@case(0.1, "no solve that the objective reads")
def injected_state(u):
    y = inject(state(u), Function(FunctionSpace(coarse, "CG", 1)))
    return assemble((y - 1) ** 2 * dx) + assemble(1e-2 * u**2 * dx)


@case(0.1, "In place of a KSP, call solve")
def solve_by_a_ksp_of_its_own(u):
    y, ksp = Function(V), PETSc.KSP().create(mesh.comm)
    ksp.setOperators(assemble(A(w)).petscmat)
    with assemble(u * v * dx).dat.vec_ro as load, y.dat.vec_wo as solution:
        ksp.solve(load, solution)
    return cost(y, u)


@case(0.0, "no solve that the objective reads")
def maximum_through_numpy(u):
    peak = mesh.comm.allreduce(state(u).dat.data_ro.max(), op=max)
    return (peak - 1) ** 2 + assemble(1e-2 * u**2 * dx)


@case(1.0, "seems to be a copy of")
def nodal_sum_of_squares(u):
    error = Function(V).interpolate(state(u) - x)
    return assemble(action(error.riesz_representation("l2"), error)) + assemble(1e-3 * u**2 * dx)


@case(0.1, "diagonal=True and depends on the control")
def diagonal_of_the_control(u):
    y = Function(V)
    solve(A(w) == assemble(u * w * v * dx, diagonal=True), y)
    return cost(y, u)


@case(0.0, "multiplied by zero", SOLVED, space=R)
def scaled_in_place_by_zero(s):
    return scaled_in_place(s)


@case(0.0, "lost the first value", SOLVED)
def first_time_that_shows_nowhere(u):
    t, y = Constant(0.37), Function(V)
    for step in range(2):
        y.assign(state(y + (1 + t) * u))
        t.assign(step + 0.1)
    return cost(y, u)


@case(0.0, UNSEEN, "changed off the tape")
def limiter(u):
    y = state(u)
    y.dat.data[:] = np.minimum(y.dat.data_ro, 1.2)
    return cost(y, u)


@case(0.0, UNSEEN, "changed off the tape")
def limiter_beside_a_large_offset(u):
    return limiter(u) + 100


@case(0.1, UNSEEN, "takes for fixed data.*near the start")
def field_from_the_control_through_numpy(u):
    f = Function(V)
    f.dat.data[:] = 2 * u.dat.data_ro
    return cost(state(u + f), u)


@case(1.0, UNSEEN, "takes for fixed data.*near the start")
def step_length_from_a_float(u):
    y, dt = Function(V), Function(R, val=0.5)
    for _ in range(2):
        y.assign(state(y + dt * u))
        dt.assign(0.5 / (1 + float(assemble(y**2 * dx))))
    return cost(y, u)


@case(0.0, UNSEEN, "constraint 0 .* is off")
def cap_from_the_control(u):
    y = state(u)
    return cost(y, u), [StateConstraint(y, upper=0.5 + 0.5 * float(assemble(u * dx)))]


# Scripts whose course depends on the control.


@case(0.0, UNSEEN, SOLVED)
def picard_until_converged(u):
    y, old = Function(V), Function(V)
    for _ in range(200):
        solve(A(w) + 0.1 * old**2 * w * v * dx == u * v * dx, y)
        if errornorm(y, old) < 1e-7:
            break
        old.assign(y)
    return cost(y, u)


@case(0.0, UNSEEN, SOLVED)
def run_to_a_steady_state_under_a_cap(u):
    y, old, caps = Function(V), Function(V), []
    stepper = solver(A(y) + (0.2 * (y - old) - u) * v * dx, y)
    while len(caps) < 2 or errornorm(y, old) > 1e-5:
        old.assign(y)
        stepper.solve()
        caps.append(StateConstraint(y, upper=1.3))
    return cost(y, u), caps


@case(0.0, "never taped", SOLVED)
def loop_that_makes_no_pass_at_the_start(u):
    y = Function(V)
    while norm(assemble(A(y) - u * v * dx, annotate=False).riesz_representation("l2")) > 1e-9:
        state(u, y=y)
    return assemble((u - 2) ** 2 * dx), [StateConstraint(y, upper=1.3)]


@case(0.0, UNSEEN, SOLVED)
def branch_that_picks_a_number(u):
    return cost(state((0.5 if assemble(u * dx) > 0.5 else 1.0) * u), u)


@case(0.0, UNSEEN, "does not settle")
def branch_that_makes_the_objective_jump(u):
    return assemble((u - (0.5 if assemble(u * dx) > 1 else 2.0)) ** 2 * dx)
