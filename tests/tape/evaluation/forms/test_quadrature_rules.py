"""A pinned form has the value that Firedrake gives the plain one, on every kind of cell."""

import pytest
from firedrake import *
from support import flat, untaped

from firedrake_ipprox.tape.evaluation.forms.quadrature_rules import pin


def bent(mesh, degree):
    x = SpatialCoordinate(mesh)
    return Mesh(untaped(VectorFunctionSpace(mesh, "CG", degree), x * (1 + 0.2 * x[0] * x[1])))


MESHES = {
    "triangles": lambda: UnitSquareMesh(1, 1),
    "curved": lambda: bent(UnitSquareMesh(1, 1), 2),
    "quadrilaterals": lambda: bent(UnitSquareMesh(2, 1, quadrilateral=True), 1),
    "hexahedra": lambda: UnitCubeMesh(1, 1, 1, hexahedral=True),
    "prisms": lambda: ExtrudedMesh(UnitSquareMesh(1, 1), 2),
    "sphere": lambda: UnitCubedSphereMesh(0),
}


@pytest.mark.parametrize("cells", MESHES)
def test_the_rule_is_firedrakes(cells):
    mesh = MESHES[cells]()
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u, v = untaped(V, x[0] + 2 * x[1]), TestFunction(V)
    sides, facets = (ds_t, dS_h) if mesh.extruded else (ds, dS)
    form = sin(9 * u) * v * (dx + sides) + avg(conditional(x[1] > 0.3, 1, 0) * v) * facets
    assert flat(assemble(pin(form))) == pytest.approx(flat(assemble(form)), abs=1e-12)
