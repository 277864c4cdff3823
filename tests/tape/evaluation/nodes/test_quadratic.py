"""Misfits to dear expressions, which are expanded in place of being assembled."""

import pytest
from firedrake import *
from firedrake.adjoint import *
from support import Membrane, both, untaped

from firedrake_ipprox import BarrierReducedFunctional
from firedrake_ipprox.tape.evaluation.nodes.explicit import TemplateNode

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


@both
def test_a_loop_is_compared_by_expansions_where_they_confirm_it(monkeypatch):
    """The states are flat, so an expansion of their slope's norm has no correct digit."""
    V, assembled, forward = Membrane().V, [], TemplateNode.forward
    u, y, J = untaped(V, Constant(0.3)), Function(V), 0.0
    for _ in range(10):
        y.assign(1.7 * y + u)
        J += assemble((y - 1) ** 2 * dx) + assemble(inner(grad(y), grad(y)) * dx)

    def counting(node, state):
        assembled.append(node.template if not node.keeps else None)
        forward(node, state)

    monkeypatch.setattr(TemplateNode, "forward", counting)
    functional = BarrierReducedFunctional(ReducedFunctional(J, Control(u)), [])
    assert assembled.count(assembled[0]) == 1
    assert functional(u) == pytest.approx(J, rel=1e-12)
