"""How many collective calls a step makes, as benchmarks/collectives.py counts them."""

import cases
import pytest
from collectives import steps_of
from larger import Heat
from support import FedLoop, solved

pytestmark = pytest.mark.parallel(2)

#: The calls that may come once for each time step: the test of a state's residual, and the
#: set-up of a preconditioner.
RESIDUAL_TEST, PRECONDITIONERS = "Variable.norms", "preconditioners"


def count(step, wanted):
    return sum(number for call, number in step.calls.items() if wanted(call))


def check(steps, fixed):
    """The first step also sets the method up."""
    assert len(steps) > 3
    for step in steps[1:]:
        own = [call for call in step.calls if call.part != PRECONDITIONERS]
        assert {call.kind for call in own} == {"Allreduce"}
        assert count(step, lambda call: call.part == "method") <= fixed + 7 * step.sweeps
        in_graph = [call for call in own if call.site.startswith("tape/evaluation/graph/")]
        in_graph = [call for call in in_graph if not call.site.endswith(RESIDUAL_TEST)]
        in_nodes = [call for call in own if call.site.startswith("tape/evaluation/nodes/")]
        assert count(step, (in_graph + in_nodes).__contains__) <= 4 * step.sweeps


@pytest.mark.every_method
def test_a_step_makes_few_calls_and_gathers_nothing(method):
    case, tol = cases.elliptic("id2", 4), 1e-3 if method == "proxgrad" else None
    fixed = {"newton": 25, "lbfgs": 35, "proxgrad": 10}[method]
    check(steps_of(lambda: case.solve(method=method, tol=tol)), fixed)


@pytest.mark.parametrize("length", [10, 40])
def test_the_count_does_not_grow_with_the_time_steps(length):
    check(steps_of(Heat(3, length).solve), 25)


@pytest.mark.parametrize("length", [10, 40])
def test_nor_does_it_with_scalars_in_every_time_step(length):
    rf, constraints = FedLoop(length).taped()
    check(steps_of(lambda: solved(rf, constraints=constraints)), 25)
