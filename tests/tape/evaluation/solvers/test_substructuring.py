"""The factorisation for a few ranks, judged by its residuals."""

import numpy as np
import pytest
from firedrake import *
from support import Membrane, capped, matches, solved

from firedrake_ipprox import StateConstraint
from firedrake_ipprox.core.problem.ranks import Ranks
from firedrake_ipprox.tape.evaluation.graph.operators import Sparse
from firedrake_ipprox.tape.evaluation.solvers import substructuring
from firedrake_ipprox.tape.evaluation.solvers.linear import Factorisation

pytestmark = pytest.mark.parallel(2)


def diffusion(w, v):
    return (inner(grad(w), grad(v)) + inner(w, v)) * dx


FORMS = {
    "diffusion": ("CG", 1, diffusion),
    "waves": ("CG", 2, lambda w, v: diffusion(w, v) - 30 * inner(w, v) * dx),
    "drift": ("CG", 2, lambda w, v: diffusion(w, v) + 5 * inner(w.dx(0), v) * dx),
    "upwind": ("DG", 1, lambda w, v: inner(w, v) * dx + 0.01 * inner(w("+"), v("-")) * dS),
    "no neighbours": ("DG", 0, lambda w, v: inner(w, v) * dx),
}


@pytest.mark.parametrize("n", [1, 9])
@pytest.mark.parametrize("name", FORMS)
def test_it_solves_with_a_matrix_and_its_transpose_as_they_change(name, n):
    family, degree, form = FORMS[name]
    V, weight = VectorFunctionSpace(UnitSquareMesh(n, n), family, degree), Constant(0)
    w, v, ranks = TrialFunction(V), TestFunction(V), Ranks(V.comm)
    a = form(w, v) + weight * inner(w, v) * dx
    tensor = assemble(a, mat_type="aij")
    matrix = Sparse(tensor.petscmat)
    factors = Factorisation(matrix.mat, substructuring.SUBSTRUCTURING, "test_")
    solution = ranks.random(matrix.mat.getLocalSize()[0])
    for value in (0.0, 3.0):
        weight.assign(value)
        assemble(a, tensor=tensor)
        matrix.mat.setOption(PETSc.Mat.Option.SYMMETRIC, name not in ("drift", "upwind"))
        assert factors.set_up()
        for transpose, product in enumerate([matrix.apply, matrix.apply_transpose]):
            found = factors.solve(product(solution), bool(transpose))
            assert ranks.max(np.abs(found - solution)) < 1e-9


@pytest.mark.parametrize("pivot", [0.0, 1e-14])
def test_it_fails_on_all_ranks_where_one_would_have_to_pivot(pivot):
    matrix = PETSc.Mat().createAIJ(((3, None), (3, None)), nnz=3, comm=COMM_WORLD)
    block = [[pivot, 1, 0], [1, pivot, 0], [0, 0, 1]] if COMM_WORLD.rank else np.eye(3)
    matrix.setValues(*[range(*matrix.getOwnershipRange())] * 2, block)
    matrix.assemble()
    assert not Factorisation(matrix, substructuring.SUBSTRUCTURING, "test_").set_up()


def test_a_run_goes_on_with_mumps_if_it_fails(monkeypatch):
    tries = []
    monkeypatch.setattr(substructuring.Substructuring, "_is_stable", lambda *_: tries.append(1))
    problem = Membrane(n=6)
    rf, y, _ = problem.tape()
    result = solved(rf, options={"kkt": "never"}, constraints=StateConstraint(y, upper=0.7))
    assert tries and matches(result, problem.optimum(capped(0.7)))
