"""Helmholtz's operator is symmetric with a positive diagonal, and yet may be indefinite."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from support import solved

from firedrake_ipprox.core.problem.ranks import Ranks
from firedrake_ipprox.tape.evaluation.solvers.linear import Factorisation
from firedrake_ipprox.tape.evaluation.solvers.packages import cholesky


def helmholtz(shift):
    """A space whose factors are dense enough for CHOLMOD's supernodes, and the form."""
    V = FunctionSpace(UnitCubeMesh(8, 8, 8), "CG", 2)
    w, v = TrialFunction(V), TestFunction(V)
    return V, (inner(grad(w), grad(v)) + shift * w * v) * dx


def test_an_indefinite_state_equation_is_solved_quietly(capfd):
    V, a = helmholtz(Constant(-15))
    y, u = Function(V), Function(V)
    solve(a == u * TestFunction(V) * dx, y)
    result = solved(ReducedFunctional(assemble(((y - 1) ** 2 + 1e-3 * u**2) * dx), Control(u)))
    # The optimum is uniform, with u = -15 y.
    assert result.objective == pytest.approx(0.225 / 1.225, rel=1e-8)
    assert "CHOLMOD" not in capfd.readouterr().out


def test_a_factorisation_that_has_failed_works_again_on_a_positive_matrix():
    V, a = helmholtz(shift := Constant(-15))
    matrix, load = assemble(a), assemble(TestFunction(V) * dx).dat.data_ro
    factors = Factorisation(matrix.petscmat, cholesky(Ranks(V.comm), 3), "test_")
    for value in (-15.0, 1.0, -15.0, 2.0):
        shift.assign(value)
        assemble(a, tensor=matrix)
        if factors.set_up() or value > 0:
            assert np.allclose(factors.solve(load), 1 / value)
