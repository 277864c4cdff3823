"""What depends on a mesh's coordinates, and the derivatives of forms by them.

UFL differentiates a form on the reference cell, so Functions keep their dofs as the mesh moves.
It takes the sizes of cells for constants, and so it does the maps of elements such as Argyris'.
The first are written in the cell's Jacobian here, and the second are refused.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from FIAT import ufc_cell
from finat.physically_mapped import NeedsCoordinateMappingElement
from firedrake.mesh import CellOrientationsRuntimeError
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.algorithms.apply_restrictions import apply_restrictions
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from firedrake_ipprox.core.problem.ranks import T

from ...upstream import internals
from ...upstream.types import Expr, Holder, Space, Symbolic
from .quadrature_rules import with_lowest_rules

_SIZES = (
    classes.CellVolume,
    classes.FacetArea,
    classes.Circumradius,
    classes.CellDiameter,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
)


class NoShapeDerivative(ValueError):
    """Something depends on a mesh that the control moves, in a way that has no derivative here.

    The text says what it is, and the remedy.
    """


def _terms(form: Symbolic) -> Iterator[Expr]:
    for each in [i.integrand() for i in form.integrals()] if isinstance(form, ufl.Form) else [form]:
        yield from unique_pre_traversal(each)


def _spaces(form: Symbolic) -> list[Space]:
    fields = (term for term in _terms(form) if isinstance(term, fd.Function | fd.Argument))
    return [part for field in fields for part in field.function_space()]


def _is_physical(space: Space) -> bool:
    """Whether its basis depends on the cell in more ways than by a Piola map."""
    element = getattr(space.finat_element, "base_element", space.finat_element)
    return isinstance(element, NeedsCoordinateMappingElement)


def is_mapped(space: Space) -> bool:
    """Whether the values that its dofs stand for depend on the cell's shape."""
    return any(_is_physical(p) or not p.ufl_element().pullback.is_identity for p in space)


def follows_mesh(value: Any, mesh: fd.MeshGeometry) -> bool:
    """Whether it is an expression whose values at the nodes change as ``mesh`` moves."""
    if isinstance(value, list | tuple):
        return any(follows_mesh(each, mesh) for each in value)
    if not isinstance(value, classes.Expr) or mesh not in extract_domains(value):
        return False
    kinds = classes.GeometricQuantity | classes.Grad
    terms = _terms(expand_derivatives(value))
    return any(isinstance(term, kinds) for term in terms) or any(map(is_mapped, _spaces(value)))


def meshes_felt(expression: Expr, space: Space) -> set[fd.MeshGeometry]:
    """The meshes whose coordinates matter when ``expression`` is interpolated into ``space``."""
    meshes = {*extract_domains(expression), *(part.mesh() for part in space)}
    if len(meshes) > 1:
        return meshes | set(filter(None, map(internals.parent_mesh, meshes)))
    return {mesh for mesh in meshes if is_mapped(space) or follows_mesh(expression, mesh)}


def without_unfelt(inputs: Mapping[Holder, T], expression: Expr, space: Space) -> dict[Holder, T]:
    """The ``inputs`` of an interpolation, without the meshes that it does not feel."""
    meshes = {holder for holder in inputs if isinstance(holder, fd.MeshGeometry)}
    unfelt = meshes and meshes - meshes_felt(expression, space)
    return {holder: each for holder, each in inputs.items() if holder not in unfelt}


def refuse_other_meshes(meshes: set[fd.MeshGeometry]) -> None:
    """Raise unless the ``meshes`` of one form or interpolation are all the same."""
    if any(mesh.topological_dimension == 0 for mesh in meshes):
        raise NoShapeDerivative(
            "a VertexOnlyMesh lies in the moving mesh. For the value at a point, integrate "
            "against a narrow Gaussian there"
        )
    if len(meshes) > 1:
        raise NoShapeDerivative(
            "it couples the moving mesh to another mesh. Keep the model on one mesh, and write "
            "data that is fixed in space as an expression of SpatialCoordinate"
        )


def refuse_physical_elements(*spaces: Space) -> None:
    for space in filter(_is_physical, spaces):
        raise NoShapeDerivative(
            f"the basis of the {space.ufl_element().family()} element changes with the cell. Use "
            "Lagrange, H(div) or H(curl) elements"
        )


def _require_orientations(mesh: fd.MeshGeometry) -> None:
    if mesh.topological_dimension < mesh.geometric_dimension:
        try:
            mesh.cell_orientations()
        except CellOrientationsRuntimeError as error:
            raise NoShapeDerivative(
                "the cells of a surface or a curve need orientations for it. Call "
                "mesh.init_cell_orientations first"
            ) from error


def _in_jacobian(size: Expr, mesh: fd.MeshGeometry) -> Expr:
    if not mesh.is_piecewise_linear_simplex_domain():
        raise NoShapeDerivative(
            f"it has {type(size).__name__} on cells that are curved or are no simplices. "
            "Interpolate that into a DG0 Function before the mesh moves"
        )
    cell = ufc_cell(mesh.ufl_cell())
    edges = np.array([cell.compute_edge_tangent(edge) for edge in cell.get_topology()[1]])
    vectors = ufl.dot(ufl.as_matrix(edges.tolist()), ufl.Jacobian(mesh).T)
    lowered = apply_geometry_lowering(size, (classes.Jacobian,))
    if cell.get_spatial_dimension() == 1:
        return lowered
    return ufl.replace(lowered, {classes.CellEdgeVectors(mesh): vectors})


def _with_sides(integral: ufl.Integral) -> ufl.Integral:
    """On an interior facet the coordinates need no side, but the direction of their change does."""
    done = isinstance(integral.integrand(), classes.CoordinateDerivative)
    if done or integral.integral_type() != "interior_facet":
        return integral
    return apply_restrictions(integral, {integral.ufl_domain(): "+"})


def shape_derivative(form: ufl.Form, mesh: fd.MeshGeometry, number: int) -> ufl.Form:
    """The derivative by the coordinates of ``mesh``, along argument ``number``."""
    if mesh not in (meshes := set(extract_domains(form))):
        return ufl.Form([])
    refuse_other_meshes(meshes)
    refuse_physical_elements(*_spaces(form))
    _require_orientations(mesh)
    form = with_lowest_rules(expand_derivatives(form))
    if sizes := {term: _in_jacobian(term, mesh) for term in _terms(form) if type(term) in _SIZES}:
        form = ufl.replace(form, sizes)
    form = ufl.Form([_with_sides(integral) for integral in form.integrals()])
    along = fd.Argument(mesh.coordinates.function_space(), number)
    return ufl.derivative(form, ufl.SpatialCoordinate(mesh), along)
