r"""The obstacle of least drag in Stokes flow, for a given area and centre.

A disc of radius 0.5 lies in the channel :math:`(-3, 6) \times (-2, 2)`. Its boundary moves to
lower the dissipation, which is the power that the drag takes:

.. math::

    \min_\Omega\ \int_\Omega |\nabla v|^2 \,dx
    \quad\text{with}\quad -\Delta v + \nabla p = 0, \quad \nabla \cdot v = 0.

The inflow is :math:`1 - x_2^2 / 4`, and the fluid sticks to the walls and the obstacle. As the
channel is fixed, the obstacle keeps its area and centre if the fluid does. The problem is from
Blauth (SIAM J. Optim. 31, 2021), who finds that the dissipation falls from 32.68 to 29.48.
"""

import numpy as np
from firedrake import *
from firedrake.adjoint import *
from firedrake.mesh import plex_from_cell_list
from scipy.spatial import Delaunay

from firedrake_ipprox import Result, ShapeControl, StateConstraint, minimize, plot_result

INLET, WALLS, OBSTACLE = 1, 2, 3


def channel(n: int) -> MeshGeometry:
    """Rings of ``8 n`` nodes around the obstacle, within a grid of ``n`` cells across."""
    grid = np.add.outer(np.linspace(-3, 6, 9 * n // 4 + 1), 1j * np.linspace(-2, 2, n + 1)).ravel()
    rings, radius, count = [], 0.5, 8 * n
    while (spacing := 2 * np.pi * radius / count) < 4 / n and radius < 1.5:
        rings.append(radius * np.exp(2j * np.pi * (np.arange(count) + len(rings) / 2) / count))
        radius, count = radius + spacing, 2 * round(0.47 * count)
    nodes = np.concatenate([*rings, grid[abs(grid) > radius]])
    points = np.column_stack([nodes.real, nodes.imag])
    cells = Delaunay(points).simplices
    cells = cells[abs(nodes[cells].mean(axis=1)) > 0.5]
    mesh = Mesh(plex_from_cell_list(2, cells, points, COMM_WORLD))
    x, facets = SpatialCoordinate(mesh), FunctionSpace(mesh, "HDiv Trace", 0)
    sides = [x[0] < -3 + 1e-9, abs(x[1]) > 2 - 1e-9, dot(x, x) < 0.25]
    marks = [Function(facets).interpolate(conditional(side, 1, 0)) for side in sides]
    return RelabeledMesh(mesh, marks, [INLET, WALLS, OBSTACLE])


def main(n: int = 24) -> Result:
    mesh = channel(n)
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    w, x = Function(W), SpatialCoordinate(mesh)
    (v, p), (z, q) = split(w), TestFunctions(W)
    inflow = as_vector([1 - x[1] ** 2 / 4, 0])
    bcs = [DirichletBC(W.sub(0), inflow, INLET), DirichletBC(W.sub(0), 0, (WALLS, OBSTACLE))]

    continue_annotation()
    shape = ShapeControl(mesh, boundary=OBSTACLE)
    solve((inner(grad(v), grad(z)) - p * div(z) - q * div(v)) * dx == 0, w, bcs=bcs)
    Jhat = ReducedFunctional(assemble(inner(grad(v), grad(v)) * dx), shape)
    moments = [assemble(each * dx(mesh)) for each in (1, x[0], x[1])]
    pause_annotation()

    kept = [StateConstraint(moment, float(moment), float(moment)) for moment in moments]
    return minimize(Jhat, constraints=kept, full_output=True)


if __name__ == "__main__":
    plot_result(main(), "least_drag.png")
