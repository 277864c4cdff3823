r"""An inversion with many sources, which are spread over the members of an ensemble.

Light enters a body at one place after another on its edge, and is measured all around. The
logarithm :math:`m` of the absorption is found from

.. math::

    \min\ \operatorname{mean}_i \tfrac12 \int_{\partial\Omega} (y_i / d_i - 1)^2
    + \beta\,\mathrm{TV}(m)
    \quad\text{with}\quad -\Delta y_i + e^m y_i = 0, \quad \partial_n y_i + y_i = g_i,

where the data :math:`d_i` have 0.2% of noise. All sources share one matrix, and so one
factorisation. Run it on any number of ranks, as by ``mpiexec -n 2 python many_sources.py``.
"""

from typing import Any

import numpy as np
from firedrake import *
from firedrake.adjoint import *

from firedrake_ipprox import (
    Result,
    TotalVariation,
    minimize,
    plot_field,
    plot_history,
    sample_mean,
)


def main(refinements: int = 4, sources: int = 48) -> tuple[Result, Function]:
    ensemble = Ensemble(COMM_WORLD, 1)  # each member has one rank, and the whole mesh
    mesh = UnitDiskMesh(refinements, comm=ensemble.comm)
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    m, light, y, w, v = Function(V), Function(V), Function(V), TrialFunction(V), TestFunction(V)
    a = (inner(grad(w), grad(v)) + exp(m) * w * v) * dx(degree=3) + w * v * ds
    solver = LinearVariationalSolver(LinearVariationalProblem(a, light * v * ds, y))

    def distance(point: tuple[float, float]) -> Any:
        return sqrt(dot(x - Constant(point), x - Constant(point)))

    spots = Or(distance((0.45, 0.25)) < 0.3, distance((-0.45, -0.35)) < 0.25)
    truth = Function(V).interpolate(conditional(spots, 1.5, 0))
    m.assign(truth)
    experiments = []
    for i in range(ensemble.ensemble_rank, sources, ensemble.ensemble_size):
        angle = 2 * np.pi * i / sources
        light.interpolate(exp(-50 * distance((np.cos(angle), np.sin(angle))) ** 2))
        solver.solve()
        data = y.copy(deepcopy=True)
        data.dat.data[:] *= np.random.default_rng(i).normal(1, 0.002, V.dim())
        experiments.append((light.copy(deepcopy=True), data))
    m.zero()

    continue_annotation()
    misfits = []
    for source, data in experiments:
        light.assign(source)
        solver.solve()
        misfits.append(assemble(0.5 * (y / data - 1) ** 2 * ds(degree=2)))
    Jhat = ReducedFunctional(sample_mean(misfits, ensemble=ensemble), Control(m))
    pause_annotation()

    return minimize(Jhat, regularizer=TotalVariation(1e-6), full_output=True), truth


if __name__ == "__main__":
    from matplotlib import pyplot

    result, truth = main()
    figure, axes = pyplot.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    plot_field(truth, axes[0], "true m")
    plot_field(result.control, axes[1], "found from the edge")
    plot_history(result, axes[2])
    if COMM_WORLD.rank == 0:
        figure.savefig("many_sources.png", dpi=90)
