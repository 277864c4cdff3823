r"""A fit to data with outliers.

The load :math:`u` on a string is sought from its deflections :math:`d_i` at 80 sensors, of
which every seventh is faulty:

.. math::

    \min\ \sum_i |y(x_i) - d_i| + \tfrac\alpha2 \|u\|^2
    \quad\text{with}\quad -y'' = u,\quad y(0) = y(1) = 0.

A reading pulls at this misfit with a force of at most 1, however wrong it is. That force
is ``result.duals[0]``. In a least-squares fit, the pull grows with the error.
"""

import numpy as np
from firedrake import *
from firedrake.adjoint import *

from firedrake_ipprox import L1Norm, Result, minimize

PLACES = np.linspace(0.01, 0.99, 80)
EXACT = np.sin(2 * np.pi * PLACES) * PLACES
READINGS = EXACT + np.random.default_rng(0).normal(0, 0.01, 80)
READINGS[3::7] += np.random.default_rng(1).uniform(0.3, 1.2, 11)


def main(robust: bool = True) -> tuple[Result, Function]:
    """The result, and its state."""
    mesh = UnitIntervalMesh(200)
    V, points = FunctionSpace(mesh, "CG", 1), VertexOnlyMesh(mesh, PLACES[:, None])
    sensors, listed = (FunctionSpace(each, "DG", 0) for each in (points, points.input_ordering))
    given = Function(listed)
    given.dat.data[:] = READINGS[: len(given.dat.data)]  # the first rank has them all
    data = assemble(interpolate(given, sensors))
    y, u, v = Function(V), Function(V, name="load"), TestFunction(V)

    continue_annotation()
    solve((inner(grad(y), grad(v)) - u * v) * dx == 0, y, DirichletBC(V, 0, "on_boundary"))
    error = assemble(interpolate(y, sensors)) - data
    J = assemble(0.5 * 1e-2 * u**2 * dx)
    if not robust:
        J += assemble(error**2 * dx)
    Jhat = ReducedFunctional(J, Control(u))
    pause_annotation()

    misfit = L1Norm(1.0, of=error) if robust else None
    return minimize(Jhat, regularizer=misfit, full_output=True), Control(y).tape_value()


if __name__ == "__main__":
    from matplotlib import pyplot

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
    left.plot(PLACES, READINGS, ".", color="grey", label="readings")
    for label, robust in [("L1 misfit", True), ("L2 misfit", False)]:
        result, y = main(robust)
        probe = PointEvaluator(y.function_space().mesh(), PLACES[:, None])
        left.plot(PLACES, probe.evaluate(y), label=label)
        right.plot(PLACES, probe.evaluate(result.control))
    angle = 2 * np.pi * PLACES
    right.plot(PLACES, 2 * np.pi * (angle * np.sin(angle) - 2 * np.cos(angle)), "k:", label="truth")
    for axes, title in [(left, "deflection"), (right, "load")]:
        axes.set(title=title, xlabel="x")
        axes.legend()
    figure.savefig("outliers.png", dpi=90)
