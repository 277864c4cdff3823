r"""A piecewise constant conductivity from noisy point data.

A plate is heated evenly and cooled at its edges. It holds an inclusion that conducts three
times as well as the rest. Sensors measure the temperatures :math:`d_i`, with 0.5% noise:

.. math::

    \min\ \frac1{2 N} \sum_i \Big(\frac{y(x_i) - d_i}{\sigma}\Big)^2 + R(k)
    \quad\text{with}\quad -\nabla \cdot (k \nabla y) = 20,\quad y|_{\partial\Omega} = 0,
    \quad 0.5 \le k \le 5.

With :math:`R = w \int |\nabla k|`, the total variation, the inclusion keeps its edge. With
:math:`R = \frac w2 \int |\nabla k|^2` it is smeared. Both weights leave a misfit of about
the size of the noise.
"""

import numpy as np
from firedrake import *
from firedrake.adjoint import *

from firedrake_ipprox import Result, TotalVariation, minimize, plot_field


def inclusion(V: FunctionSpace) -> Function:
    x, z = SpatialCoordinate(V.mesh())
    return Function(V).interpolate(conditional(max_value(abs(x - 0.35), abs(z - 0.4)) < 0.19, 3, 1))


def main(n: int = 40, smooth: bool = False) -> Result:
    mesh, rng = UnitSquareMesh(n, n, diagonal="crossed"), np.random.default_rng(0)
    V = FunctionSpace(mesh, "CG", 1)
    sensors = FunctionSpace(VertexOnlyMesh(mesh, rng.uniform(0.02, 0.98, (600, 2))), "DG", 0)

    def readings(k: Function) -> Function:
        y, w, v = Function(V), TrialFunction(V), TestFunction(V)
        solve(k * inner(grad(w), grad(v)) * dx == 20 * v * dx, y, DirichletBC(V, 0, "on_boundary"))
        return assemble(interpolate(y, sensors))

    data, sigma = readings(inclusion(V)), 0.005
    data.dat.data[:] += rng.normal(0, sigma, len(data.dat.data))
    k = Function(V, name="conductivity").assign(1)

    continue_annotation()
    J = assemble(0.5 / 600 * ((readings(k) - data) / sigma) ** 2 * dx)
    if smooth:
        J += assemble(0.5 * 0.01 * inner(grad(k), grad(k)) * dx)
    Jhat = ReducedFunctional(J, Control(k))
    pause_annotation()

    regularizer = None if smooth else TotalVariation(0.1)
    return minimize(Jhat, bounds=(0.5, 5), regularizer=regularizer, full_output=True)


if __name__ == "__main__":
    from matplotlib import pyplot

    sharp, smeared = main().control, main(smooth=True).control
    fields = {"truth": inclusion(sharp.function_space()), "total variation": sharp, "H1": smeared}
    figure, axes = pyplot.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    for (title, field), panel in zip(fields.items(), axes, strict=True):
        plot_field(field, panel, title).collections[0].set_clim(0.5, 3.5)
    figure.savefig("conductivity.png", dpi=90)
