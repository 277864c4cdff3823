"""The options that choose the method's parts, and what a run tells of its choices."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.optimize
from cases import OPTIMA, elliptic
from firedrake import *
from firedrake.adjoint import *
from support import Membrane, solved

from firedrake_ipprox import Regularizer, StateConstraint, scipy_method
from firedrake_ipprox.core.terms.smooth import Smooth


@pytest.mark.parametrize(
    "options, shows",
    [
        ({"hessian": "exact"}, lambda r: r.evaluations["hessian"] > 10),
        (
            {"hessian": "differences"},
            lambda r: r.method == "newton" and not r.evaluations["hessian"],
        ),
        ({"hessian": "lbfgs"}, lambda r: r.method == "lbfgs"),
        ({"barrier_rule": "adaptive"}, lambda r: r.inner_iterations <= 16),
        (
            {"barrier_rule": "monotone"},
            lambda r: r.history[-1].nu < r.history[1].nu == r.history[0].nu,
        ),
        ({"preconditioner": "control"}, lambda r: not r.evaluations["factorisations"]),
        ({"preconditioner": "factorisation"}, lambda r: r.evaluations["hessian"] < 50),
        ({"preconditioner": "feedback"}, lambda r: r.evaluations["hessian"] <= 4),
        (
            {"preconditioner": "multigrid"},
            lambda r: r.evaluations["linear"] > 3 * r.evaluations["hessian"],
        ),
    ],
    ids=lambda each: "-".join(*each.items()) if isinstance(each, dict) else "",
)
def test_each_part_reaches_the_optimum(options, shows):
    result = elliptic("id2", 32).solve(options)
    assert result.success and result.objective == pytest.approx(OPTIMA[32]["id2"], rel=1e-6)
    assert shows(result) and not result.notes


@pytest.mark.parametrize(
    "options, message",
    [
        ({"hessian": "lbfgs", "method": "newton"}, "belongs to method='lbfgs'"),
        ({"safeguards": False}, "Give method='proxgrad'"),
        ({"barrier_rule": "adaptive", "method": "proxgrad"}, "needs Newton or L-BFGS"),
        ({"barrier_rule": "adaptive", "nu_decrease": 0.5}, "does not follow"),
        ({"kkt": "never", "preconditioner": "factorisation"}, "contradict"),
        ({"preconditioner": "ilu"}, "must be one of"),
    ],
)
def test_options_that_disagree_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        scipy.optimize.minimize(np.sum, [0.0], method=scipy_method, options=options)


def test_decisions_are_shown_only_at_a_higher_disp(capsys):
    said = []
    for level in (True, 2):
        elliptic("hard", 16).solve({"disp": level, "preconditioner": "factorisation"})
        said.append("Preconditioning with the KKT factorisation" in capsys.readouterr().out)
    assert said == [False, True]


def test_one_note_says_that_a_nullspace_turns_the_factorisation_off():
    problem = Membrane()
    y, u, v = Function(problem.V), Function(problem.V), TestFunction(problem.V)
    constants = VectorSpaceBasis(constant=True, comm=problem.mesh.comm)
    F = (inner(grad(y), grad(v)) - u * v.dx(0)) * dx
    solve(F == 0, y, nullspace=constants, solver_parameters={"ksp_type": "cg", "pc_type": "sor"})
    rf = ReducedFunctional(problem.cost(y, u, 1e-5), Control(u))
    result = solved(rf, constraints=StateConstraint(y, upper=0.2))
    assert len([note for note in result.notes if "has a nullspace" in note]) == 1


def test_log_view_has_our_events():
    script = "import cases; cases.elliptic('id1', 4).solve({'kkt': 'always'})"
    environment = {"PETSC_OPTIONS": "-log_view", "PYTHONPATH": os.pathsep.join(sys.path)}
    shown = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | environment, capture_output=True, text=True
    ).stdout
    events = ["reading the tape", "state", "adjoint", "Hessian action", "preconditioner set-up"]
    assert [name for name in events if f"ipprox {name}" not in shown] == []


class Cosh(Regularizer):
    separable = True

    def value(self, u, nodes):
        return 0.01 * nodes.integral(np.cosh(u))

    def prox(self, v, step, nodes):
        low, high = -np.abs(v), np.abs(v)
        for _ in range(60):
            u = (low + high) / 2
            above = u + 0.01 * step * np.sinh(np.clip(u, -50, 50)) > v
            low, high = np.where(above, low, u), np.where(above, u, high)
        return u


class FastCosh(Cosh):
    def barrier_terms(self, nodes, size, start):
        return [
            Smooth(nodes, start, lambda u: 0.01 * np.array([np.cosh(u), np.sinh(u), np.cosh(u)]))
        ]


def test_barrier_terms_put_a_regularizer_on_the_fast_path():
    slow, fast = (elliptic("id2", 8).solve(regularizer=kind()) for kind in (Cosh, FastCosh))
    assert slow.success and fast.success and "only by its prox" in slow.notes[0] and not fast.notes
    assert fast.objective == pytest.approx(slow.objective, rel=1e-6)
    assert 2 * fast.evaluations["hessian"] < slow.evaluations["hessian"]
