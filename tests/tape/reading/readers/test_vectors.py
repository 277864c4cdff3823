"""Cofunctions, points, lumped steps and Real unknowns, against the script run again."""

import larger
import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from support import Membrane, both, largest, solved, untaped

from firedrake_ipprox import minimize

STRICT = {"model": "assembled"}


def loaded(p, load):
    y = Function(p.V)
    solve(lhs(p.residual(TrialFunction(p.V), Constant(0))) == load, y)
    return y


def summed(p, u):
    v = TestFunction(p.V)
    load = Cofunction(p.V.dual()).assign(2 * assemble(u * v * dx) - 0.1 * assemble(u**2 * v * dx))
    return p.cost(loaded(p, load + v * ds), u)


def paired(p, u):
    y = p.state(u)
    return p.cost(y, u) + assemble(action(assemble(u * TestFunction(p.V) * dx), y))


def points(p, u):
    with stop_annotating():
        P = FunctionSpace(VertexOnlyMesh(p.mesh, [[0.3, 0.4], [0.8, 0.7]]), "DG", 0)
    strength = assemble(assemble(interpolate(u, P)) * TestFunction(P) * dx)
    y = loaded(p, Cofunction(p.V.dual()).interpolate(strength))
    return assemble((assemble(interpolate(y, P)) - 1) ** 2 * dx) + p.cost(y, u)


def real(p, u):
    W = p.V * FunctionSpace(p.mesh, "R", 0)
    w = Function(W)
    (y, c), (v, d) = split(w), TestFunctions(W)
    F = (inner(grad(y), grad(v)) + (c - u) * v + (y - u) * d) * dx
    parameters = {"mat_type": "nest", "ksp_type": "fgmres", "ksp_rtol": 1e-12, "pc_type": "none"}
    solve(F == 0, w, solver_parameters=parameters)
    return p.cost(y + c, u)


@both
@pytest.mark.parametrize("script", [summed, paired, points, real])
def test_the_optimum_is_stationary_for_the_script(script):
    problem = Membrane(n=3)
    u = Function(problem.U)
    result = solved(ReducedFunctional(script(problem, u), Control(u)), options=STRICT)
    with stop_annotating():
        best, nudge = result.control, 1e-3 * exp(problem.x[0] * problem.x[1])
        behind, here, ahead = (
            script(problem, untaped(problem.U, best + k * nudge)) for k in (-1, 0, 1)
        )
    assert here == pytest.approx(result.objective, rel=1e-9)
    assert abs(ahead - behind) <= 0.02 * (ahead + behind - 2 * here)


def test_a_waveform_inversion_is_read_whole():
    waves = larger.Waves(6, 24)
    rf = waves.tape()
    start, options = float(rf.functional), {"maxiter": 8, "disp": False, **STRICT}
    result = minimize(rf, bounds=waves.bounds, options=options, full_output=True)
    with stop_annotating():
        pairs = zip(waves.traces(result.control), waves.data, strict=True)
        again = sum(0.5 * assemble((trace - datum) ** 2 * dx) for trace, datum in pairs)
    assert np.isclose(result.objective, again, rtol=1e-8) and again < 0.1 * start
    assert largest(result.control) <= waves.bounds[1]
