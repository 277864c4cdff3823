r"""Total variation as weighted norms of sparse maps of the control.

Let :math:`\phi_i` be the nodal basis of the discontinuous space that holds :math:`g`, the gradient
on the cells or the jump on the facets. Then :math:`\int w |g|` becomes

.. math:: \sum_i \Big(\int w \phi_i\Big) \Big| \int \phi_i\, g \Big/ \int \phi_i \Big|.

That is exact where :math:`g` is piecewise constant, and Gauss's rule on intervals and rectangles.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from numbers import Real
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl

from firedrake_ipprox.core.problem.ranks import Array
from firedrake_ipprox.regularizers import Weighted

from ...evaluation.graph.operators import RowScaled, Selection, Sparse, from_entries
from ...evaluation.graph.variables import Variable, is_real, part_of, read
from ...evaluation.nodes.explicit import AffineNode
from ...evaluation.spaces.elements import shaped_space, through_vertices
from ...evaluation.spaces.nodal_weights import restricted_weights, sample
from ...upstream.types import Expr, Space

#: An entry below this part of the largest in its row is the round-off of zero.
_ROUND_OFF = 1e-12
#: A jump is taken towards the cell that lies further along this direction. Its sign is then the
#: same all over a facet, and does not depend on the numbering of the cells.
_DIRECTION = (1.0, 0.1 * math.e, 0.01 * math.pi)


class Variation(NamedTuple):
    """A node whose output is the gradient or the jumps, and the mass of each of their values."""

    node: AffineNode
    mass: Array


def fields(control: Variable, number: int) -> Iterator[tuple[list[AffineNode], Variable]]:
    """Each part of control ``number`` that has a gradient, with the node that picks it out."""
    space, ranks = control.space, control.ranks
    parts = [] if space is None or control.is_dual else list(space)
    found = [
        index
        for index, part in enumerate(parts)
        if not is_real(part) and part.mesh().topological_dimension and "Quadrature" not in str(part)
    ]
    if not found:
        raise ValueError(
            f"TotalVariation needs a gradient, but control {number} is a scalar or a Cofunction, "
            "or has values at points only. Give a list with None for this control, or "
            "L1Norm(w, of=a - b) for differences between controls."
        )
    if len(parts) == 1:
        yield [], control
    for index in found if len(parts) > 1 else ():
        field, place = Variable(ranks, parts[index].collapse()), part_of(space, index)
        take = Selection(ranks, (field.size, control.size), np.arange(field.size), place)
        yield [AffineNode([(control, take)], field)], field


def variations(term: Weighted, control: Variable) -> Iterator[Variation]:
    """The parts of ``term`` for one field: on the cells, and then on the facets."""
    space = control.space
    mesh, element = space.mesh(), space.ufl_element()
    cells = Variable(control.ranks, fd.FunctionSpace(mesh, "DG", 0))
    degree, weight = element.embedded_superdegree, _weight(term, cells)
    lower = degree - mesh.ufl_cell().is_simplex
    u, normal, measure = fd.TrialFunction(space), ufl.FacetNormal(mesh), term.measure
    inside = cells.primal(1.0 * (restricted_weights(cells, measure) > 0))
    kinds = _kinds(mesh, measure)
    variant = _split_of(space, kinds)
    if all(kind.startswith("exterior") for kind in kinds) and element in ufl.H1:
        along = ufl.dot(ufl.grad(u), ufl.Identity(len(normal)) - ufl.outer(normal, normal))
        traces = _traces(mesh, degree - (mesh.topological_dimension < 3 or lower < degree))
        yield _sampled(control, along, traces, weight, measure)
        return
    if kinds != {"cell"}:
        raise ValueError(
            f"TotalVariation cannot be taken over {measure}. Give a part of the cells, such as "
            "dx(1), or for a continuous control a boundary, such as ds."
        )
    if degree:
        family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
        gradients = fd.FunctionSpace(mesh, family, lower, variant=variant)
        yield _sampled(control, ufl.grad(u), gradients, weight, measure or ufl.dx)
    if element not in ufl.H1:
        direction = ufl.as_vector(np.resize(_DIRECTION, mesh.geometric_dimension).tolist())
        place = fd.assemble(fd.interpolate(ufl.dot(mesh.coordinates, direction), cells.space))
        jump = ufl.conditional(place("+") > place("-"), 1, -1) * ufl.jump(u)
        between = inside("+") * inside("-") * ufl.avg(weight)
        facets = fd.dS_h + fd.dS_v if mesh.extruded else ufl.dS
        yield _sampled(control, jump, _traces(mesh, degree), between, facets)


def _split_of(space: Space, kinds: set[str]) -> str | None:
    """The variant that splits each cell as a macro element does, or ``None`` for any other."""
    if not space.finat_element.complex.is_macrocell():
        return None
    element = space.ufl_element()
    scalar = element.sub_elements[0] if element.sub_elements else element
    if scalar.family() != "Lagrange" or kinds != {"cell"}:
        raise ValueError(
            "TotalVariation takes a macro element only if it is a continuous Lagrange one, and "
            "only over cells. Use a plain element on a finer mesh."
        )
    return scalar.variant()


def _kinds(mesh: fd.MeshGeometry, measure: Any) -> set[str]:
    form = ufl.SpatialCoordinate(mesh)[0] * (measure or ufl.dx)
    return {integral.integral_type() for integral in form.integrals()}


def _weight(term: Weighted, cells: Variable) -> Expr:
    """The weight, once it has been checked at the vertices and the middle of each cell."""
    scalar = isinstance(term.weight, ufl.core.expr.Expr) and not term.weight.ufl_shape
    if not (scalar or isinstance(term.weight, Real)):
        raise TypeError(f"The weight of {term!r} must be a number, or a scalar UFL expression.")
    corners = through_vertices(cells.space.mesh(), 1)
    for points in (cells, Variable(cells.ranks, corners)):
        values = sample(points, term.weight, f"the weight of {term!r}")
        round_off = _ROUND_OFF * cells.ranks.max(np.abs(values))
        term.check(cells.ranks, np.where(np.abs(values) < round_off, 0.0, values))
    return fd.Constant(float(term.weight)) if isinstance(term.weight, Real) else term.weight


def _traces(mesh: fd.MeshGeometry, degree: int) -> Space:
    if mesh.topological_dimension == 1:
        return fd.FunctionSpace(mesh, "CG", 1)
    if mesh.ufl_cell().cellname == "hexahedron":
        return fd.FunctionSpace(mesh, "Q", degree + 2)
    return fd.FunctionSpace(mesh, "HDiv Trace", degree)


def _shares(space: Space) -> Array | float:
    """Factors on the masses. Hexahedra have no trace space; the nodes inside their faces count."""
    if space.ufl_element().family() != "Q":
        return 1.0
    inner = [k for dofs in space.finat_element.entity_dofs()[2].values() for k in dofs]
    degree, marks = space.ufl_element().degree(), fd.Function(space)
    # The two end points of a Lobatto rule have this much of its weight.
    ends = 2 / (degree * (degree + 1))
    marks.dat.data_with_halos[space.cell_node_list[:, inner]] = (1 - ends) ** -2
    return read(marks)


def _sampled(control: Variable, g: Expr, scalar: Space, weight: Expr, measure: Any) -> Variation:
    ranks, mesh = control.ranks, scalar.mesh()
    output = Variable(ranks, shaped_space(mesh, scalar.ufl_element(), g.ufl_shape))
    side = ufl.avg if _kinds(mesh, measure).pop().startswith("interior") else lambda f: f
    phi, tests = (side(fd.TestFunction(space)) for space in (scalar, output.space))
    volume, mass = (read(fd.assemble(factor * phi * measure)) for factor in (1, weight))
    moments = fd.assemble(ufl.inner(g, tests) * measure, mat_type="aij").petscmat
    # Facet integrals reserve all dofs of both cells, which would fill the preconditioner.
    rows, columns, values = Sparse(moments).entries()
    largest, own = np.zeros(output.size), rows - moments.getOwnershipRange()[0]
    np.maximum.at(largest, own, np.abs(values))
    kept = np.abs(values) > _ROUND_OFF * largest[own]
    entries = rows[kept], columns[kept], values[kept]
    matrix = Sparse(from_entries(ranks, (output.size, control.size), entries))
    scale = np.repeat(1 / np.where(volume > 0, volume, np.inf), output.space.block_size)
    node = AffineNode([(control, RowScaled(ranks, scale, matrix))], output)
    return Variation(node, np.where(volume > 0, np.maximum(mass, 0.0) * _shares(scalar), 0.0))
