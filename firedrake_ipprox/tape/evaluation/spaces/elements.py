"""What the dofs of a function space say about its functions."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import finat.ufl
import firedrake as fd
import numpy as np
import ufl
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import has_type
from ufl.domain import extract_domains

from firedrake_ipprox.core.problem.ranks import Ranks

from ...upstream.types import Expr, Field, Space
from ..graph.variables import Variable, is_real


def is_pointwise(space: Space) -> bool:
    """Whether every dof is a value, or a Bernstein coefficient, of the function."""
    return all(
        is_real(part)
        or "Bernstein" in str(part.ufl_element())
        or (part.finat_element.has_pointwise_dual_basis and part.finat_element.mapping == "affine")
        for part in space
    )


def dofs_bound(space: Space) -> bool:
    """Whether a function on an unmixed space stays between its least and its greatest dof."""
    element = space.finat_element
    constant = space.ufl_element().embedded_superdegree == 0
    if constant or "Bernstein" in str(space.ufl_element()):
        return True
    if not is_pointwise(space) or np.max(space.ufl_element().degree()) > 1:
        return "Quadrature" in space.ufl_element().family()
    # A linear basis that has no negative value at a vertex has none at all.
    return all(_is_nonnegative_at_vertices(each.fiat_equivalent) for each in _factors(element))


def _factors(element: Any) -> list[Any]:
    """The scalar elements that it is a product of. FIAT has no product of three."""
    scalar = getattr(element, "base_element", element)
    product = getattr(scalar, "product", scalar)
    return [f for each in getattr(product, "factors", ()) for f in _factors(each)] or [scalar]


@lru_cache(maxsize=32)
def _is_nonnegative_at_vertices(element: Any) -> bool:
    (values,) = element.tabulate(0, element.get_reference_element().get_vertices()).values()
    return bool(values.min() > -1e-12)


def is_continuous(function: Field) -> bool:
    return all(is_real(part) or part.ufl_element() in ufl.H1 for part in function.function_space())


def jumps_at_nodes(expression: Expr, space: Space) -> bool:
    """Whether the cells that share a node of ``space`` may each give it another value."""
    shared = not (space.finat_element.is_dg() or "Trace" in space.ufl_element().family())
    if not (shared and is_pointwise(space) and set(extract_domains(expression)) == {space.mesh()}):
        return False
    has_gradient = has_type(expand_derivatives(expression), ufl.classes.Grad)
    return has_gradient or not all(map(is_continuous, extract_coefficients(expression)))


def is_chosen(space: Space) -> Expr:
    """At a node of a cell: 1 if interpolation takes the node's value from that cell, or else 0."""
    mesh, element = space.mesh(), space.ufl_element()
    if space.finat_element.is_dg():
        return ufl.as_ufl(1.0)
    cells = Variable(Ranks(mesh.comm), fd.FunctionSpace(mesh, "DG", 0))
    number = cells.primal(cells.offset + np.arange(cells.size, dtype=float))
    scalars = fd.FunctionSpace(mesh, element.sub_elements[0] if element.sub_elements else element)
    chosen = fd.assemble(fd.interpolate(number, scalars))
    return ufl.conditional(abs(chosen - number) < 0.5, 1.0, 0.0)


def shaped_space(
    mesh: fd.MeshGeometry, element: finat.ufl.FiniteElementBase, shape: tuple[int, ...]
) -> Any:
    if len(shape) == 1:
        return fd.VectorFunctionSpace(mesh, element, dim=shape[0])
    return (
        fd.TensorFunctionSpace(mesh, element, shape=shape)
        if shape
        else fd.FunctionSpace(mesh, element)
    )


def sampling_space(space: Space, shape: tuple[int, ...]) -> Space:
    """That of values with this ``shape`` at the points that the dofs of ``space`` are made from."""
    mesh, (_, points) = space.mesh(), space.finat_element.dual_basis
    ones = np.ones(len(points.points))
    rule = QuadratureRule(PointSet(points.points), ones, ref_el=space.finat_element.cell)
    degree = space.ufl_element().embedded_superdegree
    element = finat.ufl.FiniteElement("Quadrature", mesh.ufl_cell(), degree, quad_scheme=rule)
    return shaped_space(mesh, element, shape)


def through_vertices(mesh: fd.MeshGeometry, degree: int) -> Space:
    """The discontinuous space whose nodes are evenly spaced, the vertices among them."""
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    return fd.FunctionSpace(mesh, family, degree, variant="equispaced" if degree else None)
