"""Loops that are long enough for matrices to stand in for assembly, against the script itself."""

from collections import Counter

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from larger import Heat
from support import FedLoop, both

from firedrake_ipprox import BarrierReducedFunctional
from firedrake_ipprox.tape.evaluation.forms.templates import Compiled


def paired(duals, primals):
    pairs = zip(duals, primals, strict=True)
    field, *scalars = (np.sum(a.dat.data_ro * b.dat.data_ro) for a, b in pairs)
    return COMM_WORLD.allreduce(field) + sum(scalars)


@both
@pytest.mark.parametrize("varies", [False, True], ids=["one matrix", "one for each step"])
def test_values_and_derivatives_are_the_scripts(varies):
    loop = FedLoop(12, varies)
    functional = BarrierReducedFunctional(loop.taped()[0], [])
    pause_annotation()
    along, h = loop.controls(1.0), 1e-4
    for size in (0.3, 0.5, -2.0):
        ahead, here, behind = (loop.run(*loop.controls(size + d))[0] for d in (h, 0, -h))
        assert functional(loop.controls(size)) == pytest.approx(here, rel=1e-12)
        slope, bend = (ahead - behind) / (2 * h), (ahead - 2 * here + behind) / h**2
        assert paired(functional.derivative(), along) == pytest.approx(slope, rel=1e-6)
        assert paired(functional.hessian(along), along) == pytest.approx(bend, rel=1e-5)


def test_a_jump_in_the_control_is_not_taken_for_a_constant():
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    u, y, old, v = Function(V), Function(V), Function(V), TestFunction(V)
    for _ in range(20):
        solve((y - old - u - conditional(u > 0.5, 1, 0)) * v * dx == 0, y)
        old.assign(y)
    functional = BarrierReducedFunctional(ReducedFunctional(assemble(y * dx), Control(u)), [])
    pause_annotation()
    assert functional(Function(V).assign(1.0)) == pytest.approx(40)


def test_a_linear_loop_assembles_in_few_of_its_steps(monkeypatch):
    ranks, assembled = Counter(), Compiled._assembled

    def counted(compiled, arrays):
        ranks[compiled.rank] += 1
        return assembled(compiled, arrays)

    monkeypatch.setattr(Compiled, "_assembled", counted)
    result = Heat(4, 30).solve()
    assert result.success
    assert ranks.total() < 0.3 * 30 * result.evaluations["state"]
