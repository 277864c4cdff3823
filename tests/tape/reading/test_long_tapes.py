"""The work of reading, checking and publishing a tape is linear in its length."""

import sys

import pytest
from firedrake import *
from firedrake.adjoint import *
from larger import Heat

from firedrake_ipprox import BarrierReducedFunctional


def lines_run(action):
    """Those of the package itself."""
    count, before = 0, sys.gettrace()

    def trace(frame, event, argument):
        nonlocal count
        if frame.f_globals.get("__name__", "").startswith("firedrake_ipprox"):
            count += 1
            return trace

    sys.settrace(trace)
    try:
        action()
    finally:
        sys.settrace(before)
    return count


@pytest.mark.parametrize("new_start", [False, True])
def test_each_step_adds_the_same_work(new_start):
    def work(steps):
        heat = Heat(2, steps)
        with set_working_tape(Tape()):
            sources = [Function(heat.V) for _ in range(steps)]
            J, caps = heat.run(sources)
            rf = ReducedFunctional(J, [*map(Control, sources)])
        for control in rf.controls if new_start else ():
            control.update(control.control.assign(0.1, annotate=False))
        return lines_run(lambda: BarrierReducedFunctional(rf, caps)(sources))

    work(2)  # fills the caches
    short, middle, long = map(work, (10, 20, 30))
    assert long - middle == pytest.approx(middle - short, rel=1e-3)
