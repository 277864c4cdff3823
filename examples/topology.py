r"""The stiffest bracket of a given volume, with a bound on its stress.

An L-shaped plate hangs from its top edge, and carries a load at its tip. The density
:math:`0 \le r \le 1` is filtered over a cell's width, :math:`-h^2 \Delta f + f = r`,
and gives the stiffness :math:`10^{-4} + f^p`:

.. math::

    \min\ \text{compliance} \quad\text{with}\quad \text{mean}(r) = 0.4,
    \quad f \, \sigma_{vM}^2 \le \sigma_{\max}^2 \text{ in every cell}.

Here :math:`\sigma_{vM}` is the von Mises stress of solid material, and the factor :math:`f`
lets the bound lapse in the void. The exponent :math:`p` rises from 1 to 3, which drives
out grey densities; each solve starts from the last. Without the bound, the stress
concentrates in the inner corner.
"""

from firedrake import *
from firedrake.adjoint import *
from ufl.core.expr import Expr

from firedrake_ipprox import Result, StateConstraint, minimize, plot_field


def bracket(n: int) -> MeshGeometry:
    """The unit square without its upper right part, in squares of side 1 / n."""
    square = UnitSquareMesh(n, n, quadrilateral=True)
    x = SpatialCoordinate(square)
    inside = conditional(Or(x[0] < 0.4, x[1] < 0.4), 1, 0)
    marks = Function(FunctionSpace(square, "DG", 0)).interpolate(inside)
    return Submesh(RelabeledMesh(square, [marks], [9]), 2, 9)


def main(n: int = 50, limit: float = 70.0) -> Result:
    mesh = bracket(n)
    U, S = FunctionSpace(mesh, "DG", 0), FunctionSpace(mesh, "CG", 1)
    V = VectorFunctionSpace(mesh, "CG", 1)
    r, f, y = Function(U, name="density").assign(0.4), Function(S), Function(V)
    s, t, w, v = TrialFunction(S), TestFunction(S), TrialFunction(V), TestFunction(V)
    load = as_vector([0, conditional(SpatialCoordinate(mesh)[1] > 0.3, -10, 0)])
    area, p = assemble(1 * dx(mesh)), Constant(1.0)

    def stress(y: Function) -> Expr:
        return (0.7 * sym(grad(y)) + 0.3 * div(y) * Identity(2)) / (1 - 0.3**2)

    continue_annotation()
    solve((inner(grad(s), grad(t)) / n**2 + s * t) * dx == r * t * dx, f)
    a = (1e-4 + f**p) * inner(stress(w), grad(v)) * dx(degree=4)
    solve(a == dot(load, v) * ds(2), y, DirichletBC(V, 0, 4))
    Jhat = ReducedFunctional(assemble(dot(load, y) * ds(2)), Control(r))
    volume = StateConstraint(assemble(r / area * dx), 0.4, 0.4, name="volume")
    pause_annotation()

    von_mises_squared = 1.5 * inner(stress(y), stress(y)) - 0.5 * tr(stress(y)) ** 2
    strength = StateConstraint(f * von_mises_squared, upper=limit**2, space=U, name="stress")
    result = None
    for exponent in (1, 2, 3):
        p.assign(exponent)
        result = minimize(
            Jhat, bounds=(0, 1), constraints=[volume, strength], warm_start=result, full_output=True
        )
    return result


if __name__ == "__main__":
    from matplotlib import pyplot

    result = main()
    squared = result.states[1]
    figure, axes = pyplot.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    plot_field(result.control, axes[0], "density")
    plot_field(Function(squared).interpolate(sqrt(abs(squared))), axes[1], "stress")
    plot_field(result.multiplier_densities[1], axes[2], "multiplier of the stress bound")
    figure.savefig("topology.png", dpi=90)
