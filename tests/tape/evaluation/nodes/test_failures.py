import gc
import resource

import numpy as np
import numpy_adjoint  # noqa: F401
import pytest
from cases import elliptic
from firedrake import *
from firedrake.adjoint import *
from pyadjoint import Block, create_overloaded_object
from support import Membrane, both, capped, largest, matches, smooth_methods, solved, untaped

from firedrake_ipprox import StartError, StateConstraint, minimize

QUIET = {"disp": False}


def exponential(start=1.2):
    """-Δy + exp(y) = u with four Newton steps at most. The optimum is y = 2, u = e²."""
    mesh = UnitSquareMesh(2, 2)
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V), untaped(V, Constant(start)), TestFunction(V)
    F = (inner(grad(y), grad(v)) + (exp(y) - u) * v) * dx
    solve(F == 0, y, solver_parameters={"snes_max_it": 4})
    return ReducedFunctional(assemble((y - 5) ** 2 * dx), Control(u)), y


@both
@pytest.mark.parametrize("model", ["auto", "tape"])
def test_a_diverging_state_solve_is_a_rejected_step(model, method):
    rf, y = exponential()
    cap = StateConstraint(y, upper=2)
    options = QUIET | {"model": model}
    result = minimize(rf, method, constraints=cap, options=options, tol=1e-3, full_output=True)
    assert result.status == "mismatch" and "own solver fails at the result" in result.message
    assert errornorm(Constant(np.e**2), result.control) < 1e-2
    assert model == "auto" or result.evaluations["failed"] > 0


@both
@pytest.mark.parametrize("model", ["auto", "tape"])
def test_a_failure_at_the_start_says_so(model):
    rf, _ = exponential()
    with pytest.raises(StartError, match="starting point.*DIVERGED"):
        minimize(rf, bounds=(50, 60), options=QUIET | {"model": model})
    assert largest(rf.controls[0].tape_value()) == 1.2


def test_a_rejected_state_does_not_spoil_the_next_solves():
    """A beam is bent into an arc. Newton's method fails from the state of the first trial."""
    mesh = RectangleMesh(32, 4, 4, 0.5)
    x, u = SpatialCoordinate(mesh), Function(VectorFunctionSpace(mesh, "CG", 2))
    traction, F = Function(VectorFunctionSpace(mesh, "CG", 1)), Identity(2) + grad(u)
    density = 38.5 * ((inner(F, F) - 2) / 2 - ln(det(F))) + 57.7 / 2 * ln(det(F)) ** 2
    energy = density * dx(degree=4) - inner(traction, u) * ds(4)
    solve(derivative(energy, u) == 0, u, DirichletBC(u.function_space(), 0, 1))
    error = (
        x + u - as_vector([0, 5.25]) - (5.25 - x[1]) * as_vector([sin(x[0] / 5), -cos(x[0] / 5)])
    )
    J = assemble(0.5 * inner(error, error) * dx + 0.005 * inner(traction, traction) * ds(4))
    result = solved(
        ReducedFunctional(J, Control(traction)), constraints=StateConstraint(u[1], upper=1)
    )
    assert result.objective == pytest.approx(0.034114, abs=1e-6)


@both
def test_a_pressure_has_no_part_in_its_nullspace_whatever_the_krylov_method():
    mesh = UnitSquareMesh(3, 3)
    forces, x = VectorFunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0]
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    constants = MixedVectorSpaceBasis(
        W, [W.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)]
    )
    lid = DirichletBC(W.sub(0), as_vector([4 * x * (1 - x), 0]), 4)

    def optimum(method):
        f, w = Function(forces), Function(W)
        (u, p), (v, q) = split(w), TestFunctions(W)
        F = (0.1 * inner(grad(u), grad(v)) - p * div(v) - q * div(u) - inner(f, v)) * dx
        parameters = {
            "ksp_type": method,
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_24": 1,
        }
        walls = DirichletBC(W.sub(0), 0, (1, 2, 3))
        solve(F == 0, w, [lid, walls], nullspace=constants, solver_parameters=parameters)
        J = assemble((inner(u, u) + (p - x) ** 2 + 1e-2 * inner(f, f)) * dx)
        return solved(ReducedFunctional(J, Control(f))).objective

    assert optimum("preonly") == pytest.approx(optimum("gmres"), rel=1e-9)


class Copy(Block):
    """A user's block with an adjoint only. It spoils the evaluations numbered in ``bad``."""

    def __init__(self, source, bad=(), how=None):
        super().__init__()
        self.add_dependency(source)
        self.bad, self.how, self.calls = bad, how, 0

    def recompute_component(self, inputs, block_variable, idx, prepared):
        self.calls += 1
        output = inputs[0].copy(deepcopy=True)
        data = output.dat.data
        if self.calls in self.bad and COMM_WORLD.rank == COMM_WORLD.size - 1:
            if self.how == "raise":
                raise ConvergenceError("only here")
            data[:] = np.nan
        return output

    def evaluate_adj_component(self, inputs, adj_inputs, block_variable, idx, prepared=None):
        return adj_inputs[0]


def through_custom_block(problem, tape, **keywords):
    u, source = Function(problem.U), Function(problem.U)
    block = Copy(u, **keywords)
    tape.add_block(block)
    block.add_output(source.create_block_variable())
    y = problem.state(source)
    return ReducedFunctional(problem.cost(y, u), Control(u)), y


@both
@pytest.mark.parametrize("how", ["nan", "raise"])
@pytest.mark.every_method
def test_a_failure_on_one_rank_is_a_rejected_step(tape, how, method):
    problem = Membrane(n=2)
    rf, _ = through_custom_block(problem, tape, bad=(4, 5, 9), how=how)
    result = solved(rf, method, bounds=(0, 1))
    assert matches(result, problem.optimum(bounds=(0, 1)))


@both
def test_an_unknown_block_without_tangents_falls_back_with_reasons(tape):
    problem = Membrane(n=2)
    rf, y = through_custom_block(problem, tape)
    result = solved(rf, constraints=StateConstraint(y, upper=0.7), tol=1e-5)
    assert (result.method, result.model) == ("lbfgs", "assembled")
    with pytest.raises(ValueError, match="'assembled', but .* unknown type Copy"):
        minimize(rf, options={"model": "assembled"})
    assert "unknown type Copy" in result.notes[0] and "no working Hessian" in result.notes[1]
    assert result.objective == pytest.approx(problem.optimum(capped(0.7)), abs=1e-5)


class Square(AbstractExternalOperator):
    """u² at the nodes, with a value and an adjoint only."""

    @assemble_method(0, (0,))
    def value(self, *args, **kwargs):
        return Function(self.function_space()).interpolate(self.ufl_operands[0] ** 2)

    @assemble_method((1,), (None, 0))
    def adjoint_action(self, *args, **kwargs):
        result = self.argument_slots()[0].copy(deepcopy=True)
        result.dat.data[:] *= 2 * self.ufl_operands[0].dat.data_ro
        return result


def test_an_external_operator_without_a_hessian_gets_lbfgs():
    problem = Membrane(n=2)
    u = untaped(problem.U, Constant(1.0))
    y = problem.state(assemble(Square(u, function_space=problem.V)))
    result = solved(ReducedFunctional(assemble((y - 4) ** 2 * dx), Control(u)))
    assert result.method == "lbfgs" and largest(result.control) == pytest.approx(2, rel=1e-4)


class Through(Block):
    """A block from a Function to an array of twice its entries, or back."""

    def __init__(self, source, result):
        super().__init__()
        self.add_dependency(source)
        get_working_tape().add_block(self)
        self.add_output(result.create_block_variable())

    def convert(self, value, like, dual):
        if hasattr(value, "dat"):
            return create_overloaded_object(2 * value.dat.data_ro)
        space = like.function_space()
        return Function(space.dual() if dual else space, val=2 * np.asarray(value))

    def recompute_component(self, inputs, block_variable, idx, prepared):
        return self.convert(inputs[0], block_variable.output, False)

    def evaluate_adj_component(self, inputs, adj_inputs, block_variable, idx, prepared=None):
        return self.convert(adj_inputs[0], block_variable.output, True)


def test_blocks_may_pass_each_other_objects_of_their_own():
    problem = Membrane(n=2)
    u, source = Function(problem.U), Function(problem.U)
    array = create_overloaded_object(np.zeros(problem.U.dim()))
    Through(u, array), Through(array, source)
    result = solved(ReducedFunctional(assemble((problem.state(source) - 4) ** 2 * dx), Control(u)))
    assert largest(result.control) == pytest.approx(1, rel=1e-4)


LOOSE = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-3, "snes_rtol": 1e-2}


@both
@smooth_methods
def test_the_assembled_model_refines_a_loose_iterative_solver(method):
    problem = Membrane(n=4)
    rf, y, _ = problem.tape(solver_parameters=LOOSE)
    result = solved(rf, method, constraints=StateConstraint(y, upper=0.9))
    assert result.model == "assembled" and result.evaluations["factorisations"] == 0
    assert matches(result, problem.optimum(capped(0.9)))


def test_loose_tolerances_on_the_tape_end_the_run_and_are_named(method):
    problem = Membrane(n=6)
    rf, _, _ = problem.tape(solver_parameters=LOOSE | {"snes_atol": 1e-4})
    result = minimize(
        rf, method, bounds=(0, 1), tol=1e-12, options=QUIET | {"model": "tape"}, full_output=True
    )
    if result.success:  # the solver's errors happened to be the same at every step
        u, lumped = result.control.dat.data_ro, assemble(TestFunction(problem.U) * dx).dat.data_ro
        rf(result.control)
        assert np.allclose(np.clip(u - rf.derivative().dat.data_ro / lumped, 0, 1), u, 0, 1e-10)
    else:
        assert result.status in ("stalled", "mismatch") and "snes_rtol" in result.message
    assert result.evaluations["state"] < 400
    assert result.objective == pytest.approx(problem.optimum(bounds=(0, 1)), rel=1e-2)


def test_a_tolerance_below_round_off_is_not_claimed(method):
    result = elliptic("id2", 6).bounds_only().solve(method=method, tol=1e-30)
    assert result.status == "stalled" and "round-off" in result.message
    assert result.stationarity < 1e-10


def megabytes():
    gc.collect()
    with open("/proc/self/statm") as statm:
        return int(statm.read().split()[1]) * resource.getpagesize() / 1e6


def test_memory_is_flat_over_a_hundred_solves():
    case, sizes = elliptic("id1", 24), []
    rf, y = case.tape()
    cap, options = StateConstraint(y, upper=0.17), {"kkt": "always", "model": "assembled"}
    for count in range(100):
        rf.controls[0].update(Function(case.U))
        solved(rf, constraints=cap, options=options, tol=1e-2)
        if count in (19, 99):
            sizes.append(megabytes())
    assert sizes[1] - sizes[0] < 8


def test_memory_is_flat_over_five_hundred_iterations():
    sizes = {}

    def watch(iterate):
        if iterate.inner_iterations in (50, 550):
            sizes[iterate.inner_iterations] = megabytes()

    elliptic("id1", 32).solve({"maxiter": 550}, method="proxgrad", callback=watch)
    assert sizes[550] - sizes[50] < 2
