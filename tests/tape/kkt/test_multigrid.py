"""The Newton step without a KKT factorisation."""

import larger
import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from support import Membrane, both, capped, matches, solved

from firedrake_ipprox import StateConstraint
from firedrake_ipprox.tape.kkt import multigrid

MULTIGRID = {"preconditioner": "multigrid"}


@pytest.fixture
def solves(monkeypatch):
    """A list that gains the iterations of each multigrid solve."""
    iterations, solve = [], multigrid.KKTMultigrid.solve

    def counted(self, dual, reduction):
        solution = solve(self, dual, reduction)
        assert not self.failed
        iterations.append(self.iterations)
        return solution

    monkeypatch.setattr(multigrid.KKTMultigrid, "solve", counted)
    return iterations


@pytest.mark.parallel(2)
def test_iterations_hardly_grow_with_the_mesh(solves):
    results = [larger.multigrid(n).solve(MULTIGRID) for n in (16, 64)]
    assert all(result.success for result in results) and max(solves) <= 45
    coarse, fine = (each.evaluations["linear"] / each.inner_iterations for each in results)
    assert fine <= 2 * max(coarse, 15)
    assert results[1].objective == pytest.approx(0.03028889, rel=1e-6)


def distributed(p, u):
    return p.state(u), 1e-4 * u**2 * dx


def boundary(p, u):
    y = Function(p.V)
    solve(p.residual(y, 0) - u * TestFunction(p.V) * ds == 0, y)
    return y, 1e-4 * u**2 * ds


def coefficient(p, u):
    y = Function(p.V)
    solve(p.residual(y, 1) + u * y * TestFunction(p.V) * dx == 0, y)
    return y, 1e-3 * u**2 * dx


def smooth(p, u):
    return p.state(u), 1e-4 * (u**2 + inner(grad(u), grad(u))) * dx


def chained(p, u):
    y = p.state(Function(p.V).assign(2 * u + 0.1))
    return Function(p.V).interpolate(y + 0.1 * y**3), 1e-4 * u**2 * dx


def loop(p, u):
    y = p.state(u)
    return p.state(Function(p.V).assign(0.5 * y + u)), 1e-4 * u**2 * dx


@pytest.mark.parametrize("script", [distributed, boundary, coefficient, smooth, chained, loop])
def test_it_agrees_with_the_factorisation(script, solves):
    problem = Membrane(n=16)
    u = Function(problem.U)
    y, cost = script(problem, u)
    rf = ReducedFunctional(assemble((y - problem.target) ** 2 * dx + cost), Control(u))
    arguments = {"constraints": StateConstraint(y, upper=1.1), "bounds": (-0.9, 5)}
    exact = solved(rf, "newton", {"kkt": "always"}, **arguments)
    assert not solves
    result = solved(rf, "newton", MULTIGRID, **arguments)
    assert matches(result, exact.objective) and np.median(solves) <= 40
    assert result.evaluations["hessian"] <= 12 * result.inner_iterations


@both
def test_a_time_loop(solves):
    exact, result = (larger.Heat(12, 6).solve(each) for each in ({"kkt": "always"}, MULTIGRID))
    assert result.success and matches(result, exact.objective) and max(solves) <= 35


def test_a_failure_falls_back_on_conjugate_gradients(monkeypatch):
    monkeypatch.setattr(multigrid, "_MAX_ITERATIONS", 1)
    problem = Membrane(n=8)
    rf, y, _ = problem.tape()
    result = solved(rf, options=MULTIGRID, constraints=StateConstraint(y, upper=0.7))
    assert matches(result, problem.optimum(capped(0.7)))
    assert len(result.notes) == 1 and "multigrid does not work" in result.notes[0]


def test_the_choice_is_the_same_from_run_to_run():
    first, second = (larger.contact(6).solve() for _ in range(2))
    assert first.success and first.evaluations == second.evaluations
