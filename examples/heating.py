r"""Time-dependent heating with a temperature cap at every step.

A rod is heated through its left end, with a power :math:`u(t)`. It should be at 75
degrees throughout at time :math:`T = 1`, and must never exceed 80:

.. math::

    \min\ \tfrac12 \|y(T) - 75\|^2 + \tfrac\alpha2 \int_0^T u^2
    \quad\text{with}\quad y_t = \kappa y_{xx},\quad -\kappa y_x(0) = u,\quad y_x(1) = 0,
    \quad y(0) = 20,\quad y \le 80,\quad 0 \le u \le 150.

Each backward Euler step has its own control and its own constraint.
"""

import numpy as np
from firedrake import *
from firedrake.adjoint import *

from firedrake_ipprox import Result, SquaredL2Norm, StateConstraint, minimize, plot_history


def main(cells: int = 40, steps: int = 40) -> Result:
    mesh = UnitIntervalMesh(cells)
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    y, y_old, power, v = Function(V).assign(20), Function(V), Function(R), TestFunction(V)
    dt, kappa = Constant(1 / steps), Constant(1.0)
    F = ((y - y_old) / dt * v + kappa * inner(grad(y), grad(v))) * dx - power * v * ds(1)
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, y))
    powers, caps = [Function(R) for _ in range(steps)], []

    continue_annotation()
    for u in powers:
        y_old.assign(y)
        power.assign(u)
        solver.solve()
        caps.append(StateConstraint(y, upper=80))  # y as it is at this step
    Jhat = ReducedFunctional(assemble(0.5 * (y - 75) ** 2 * dx), [Control(u) for u in powers])
    pause_annotation()

    cost = SquaredL2Norm(1e-3 / steps)
    return minimize(Jhat, bounds=(0, 150), constraints=caps, regularizer=cost, full_output=True)


if __name__ == "__main__":
    from matplotlib import pyplot

    result = main()
    times = np.linspace(0, 1, len(result.states) + 1)
    figure, (left, middle, right) = pyplot.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    left.stairs([float(u) for u in result.control], times)
    left.set(title="power", xlabel="time")
    for end in (0.0, 1.0):
        probe = PointEvaluator(result.states[0].function_space().mesh(), [[end]])
        middle.plot(times[1:], [probe.evaluate(y)[0] for y in result.states], label=f"x = {end:g}")
    middle.axhline(80, color="grey", linestyle=":")
    middle.set(title="temperature", xlabel="time")
    middle.legend()
    plot_history(result, right)
    figure.savefig("heating.png", dpi=90)
