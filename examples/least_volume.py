r"""An elastic beam of least volume, under a pointwise limit on the stress.

It is clamped on the left, and carries a shear load on the right. Its upper and lower edges
move:

.. math::

    \min_\Omega\ |\Omega| \quad\text{with}\quad \nabla \cdot \sigma(u) = 0,
    \quad \sigma_\text{von Mises} \le 16.

The bending moment falls linearly towards the load, so beam theory expects a parabolic outline.
The ends of the moving edges stay where they are. Beside the loaded end, ``MeshQuality`` keeps the
cells from being squeezed flat, and the result has a note that the mesh holds the design back there.
With linear elements, the edges would turn jagged to hide stress between the nodes.
"""

from firedrake import *
from firedrake.adjoint import *
from ufl.core.expr import Expr

from firedrake_ipprox import (
    MeshQuality,
    Result,
    ShapeControl,
    StateConstraint,
    minimize,
    plot_result,
)

CLAMPED, LOADED, EDGES, LIMIT = 1, 2, (3, 4), 16.0


def stress(u: Function) -> Expr:
    """That of a thin plate, with Young's modulus 1 and Poisson's ratio 0.3."""
    strain = sym(grad(u))
    return (0.7 * strain + 0.3 * tr(strain) * Identity(2)) / 0.91


def main(n: int = 12) -> Result:
    mesh = RectangleMesh(2 * n, n, 2, 1, diagonal="crossed")
    V = VectorFunctionSpace(mesh, "CG", 2)
    u, v = Function(V), TestFunction(V)

    continue_annotation()
    shape = ShapeControl(mesh, boundary=EDGES)
    F = inner(stress(u), grad(v)) * dx + v[1] * ds(LOADED)
    solve(F == 0, u, bcs=DirichletBC(V, 0, CLAMPED))
    Jhat = ReducedFunctional(assemble(1 * dx(mesh)), shape)
    pause_annotation()

    squared = 1.5 * inner(stress(u), stress(u)) - 0.5 * tr(stress(u)) ** 2
    limits = [StateConstraint(squared, upper=LIMIT**2), MeshQuality(mesh, 0.4)]
    return minimize(Jhat, constraints=limits, full_output=True)


if __name__ == "__main__":
    plot_result(main(), "least_volume.png")
