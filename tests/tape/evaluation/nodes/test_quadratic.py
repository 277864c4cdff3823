"""Misfits to dear expressions, which are expanded in place of being assembled."""

import pytest
from firedrake import *
from firedrake.adjoint import *
from support import Membrane, both, untaped

from firedrake_ipprox import BarrierReducedFunctional

COSTS = {
    "quadratic": lambda y, u, d: (y - d) ** 2 + d * y * u,
    "cubic": lambda y, u, d: (y - d) ** 3,
    "kinked": lambda y, u, d: abs(y - d) + max_value(u, d) ** 2,
}


@both
@pytest.mark.parametrize("name", COSTS)
def test_values_and_slopes_far_from_the_first_are_the_scripts(name):
    problem, weight = Membrane(), Constant(1.0)
    x = problem.x

    def cost(u):
        return assemble(COSTS[name](problem.state(u), u, weight * sin(4 * x[0])) * dx(degree=4))

    u = untaped(problem.U, x[1])
    functional = BarrierReducedFunctional(ReducedFunctional(cost(u), Control(u)), [])
    pause_annotation()
    functional.derivative()
    for size in (1.0, 2.0):
        weight.assign(size)
        at, along = untaped(problem.U, 3 * x[0] - 2), untaped(problem.U, 1e-6 * (1 + x[1]))
        assert functional(at) == pytest.approx(cost(at), rel=1e-11)
        rise = cost(untaped(problem.U, at + along)) - cost(untaped(problem.U, at - along))
        assert assemble(functional.derivative()(along)) == pytest.approx(rise / 2, rel=1e-6)
