"""The orientation of a mesh's cells.

Firedrake orders a cell's vertices by their numbers, so the sign of its Jacobian determinant says
nothing by itself. A cell is *inverted* if that sign has changed, or is not the same all over it.
"""

from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl

from firedrake_ipprox.core.problem.ranks import Array, Ranks

from ...upstream.types import Expr, Space
from ..graph.variables import read
from .elements import through_vertices


def determinant(mesh: fd.MeshGeometry) -> Expr:
    """That of the Jacobian. It has no sign on a surface or a curve, whose cells can turn freely."""
    signed = ufl.JacobianDeterminant(mesh)
    return signed if mesh.topological_dimension == mesh.geometric_dimension else abs(signed)


def determinant_space(mesh: fd.MeshGeometry) -> Space:
    """The discontinuous space that holds the Jacobian determinant.

    On straight simplices and quadrilaterals, its nodal values bound it.
    """
    degree, dimension = mesh.ufl_coordinate_element().embedded_subdegree, mesh.topological_dimension
    lost = dimension if mesh.ufl_cell().is_simplex else 1
    return through_vertices(mesh, dimension * degree - lost)


def count_cells(space: Space, marked: Array) -> int:
    """How many cells have an entry of a discontinuous ``space`` that is ``marked``."""
    by_cell = marked.reshape(-1, space.finat_element.space_dimension())
    return int(Ranks(space.comm).sum(np.count_nonzero(by_cell.any(axis=1))))


def is_tangled(mesh: fd.MeshGeometry) -> bool:
    """Whether, as the mesh is now, a cell is flat, crosses itself, or covers its neighbour."""
    ranks, space, normal = Ranks(mesh.comm), determinant_space(mesh), ufl.FacetNormal(mesh)
    values = read(fd.assemble(fd.interpolate(determinant(mesh), space)))
    by_cell = values.reshape(-1, space.finat_element.space_dimension())
    if count_cells(space, ~(by_cell * by_cell[:, :1] > 0)):
        return True
    if mesh.topological_dimension < mesh.geometric_dimension:  # a surface may have creases
        return False
    folded = ufl.conditional(ufl.dot(normal("+"), normal("-")) > 0, 1, 0)
    return ranks.any(fd.assemble(folded * ufl.dS(mesh, degree=2)) > 0)
