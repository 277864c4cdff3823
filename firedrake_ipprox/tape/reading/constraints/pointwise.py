"""Turning a pointwise quantity into nodes that give its values in a function space."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import finat.ufl
import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, expand_indices, extract_coefficients
from ufl.algorithms.analysis import has_type
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from ...evaluation.forms.quadrature_rules import breaks_polynomials
from ...evaluation.forms.shape_derivatives import without_unfelt
from ...evaluation.forms.templates import Library, Unreadable
from ...evaluation.graph.node import Node
from ...evaluation.graph.operators import Selection
from ...evaluation.graph.variables import Variable, is_real, part_of
from ...evaluation.nodes.explicit import AffineNode, Interpolant, TemplateNode
from ...evaluation.spaces.elements import (
    dofs_bound,
    is_continuous,
    is_pointwise,
    shaped_space,
    through_vertices,
)
from ...upstream import internals
from ...upstream.types import Expr, Holder, Space


def _atoms(expression: Expr) -> dict[Any, tuple[Any, int]]:
    """Each Function in an expression and each gradient of one, with its Function and order."""
    atoms = {}
    for node in unique_pre_traversal(expression):
        inner, order = node, 0
        while isinstance(inner, ufl.classes.Grad):
            inner, order = inner.ufl_operands[0], order + 1
        if isinstance(inner, fd.Function):
            atoms[node] = (inner, order)
    return atoms


def _bare(expression: Expr) -> set[Any]:
    """The Functions that appear outside every gradient."""
    found = {expression} if isinstance(expression, fd.Function) else set()
    for node in unique_pre_traversal(expression):
        if not isinstance(node, ufl.classes.Grad):
            found.update(o for o in node.ufl_operands if isinstance(o, fd.Function))
    return found


def _with_vertex_nodes(space: Space) -> Any:
    """``space``, unless it is linear and its nodal values do not bound it."""
    element, mesh = space.ufl_element(), space.mesh()
    if dofs_bound(space) or np.max(element.degree()) != 1:
        return space
    scalar = through_vertices(mesh, 1)
    return shaped_space(mesh, scalar.ufl_element(), space.value_shape)


def _points_among(meshes: Sequence[fd.MeshGeometry]) -> fd.MeshGeometry | None:
    """Of two meshes, the one that is a set of points in the other."""
    for mesh in meshes if len(meshes) == 2 else ():
        if mesh.topological_dimension == 0 and internals.parent_mesh(mesh) in meshes:
            return mesh
    return None


def default_space(expression: Expr) -> Any:
    """The Lagrange space in which the arguments of ``expression`` are polynomials."""
    if isinstance(expression, fd.Function) and is_pointwise(expression.function_space()):
        space = expression.function_space()
        return space if len(space) > 1 else _with_vertex_nodes(space)
    meshes = extract_domains(expression)
    if points := _points_among(meshes):
        return shaped_space(
            points, finat.ufl.FiniteElement("DG", points.ufl_cell(), 0), expression.ufl_shape
        )
    if len(meshes) != 1:
        raise ValueError(
            "The expression mixes Functions from different meshes. Interpolate them "
            "onto one mesh on the tape."
        )
    mesh, degree, continuous, bare = meshes[0], 0, True, _bare(expression)
    atoms = list(_atoms(expression).values())
    has_fields = not all(is_real(function.function_space()) for function, _ in atoms)
    if not has_fields and has_type(expression, ufl.SpatialCoordinate):
        atoms, bare = [(mesh.coordinates, 0)], {mesh.coordinates}
    for function, order in atoms:
        if order or function in bare:
            own = function.ufl_element().embedded_superdegree
            own -= order if mesh.ufl_cell().is_simplex else 0
            degree = max(degree, own)
            continuous = continuous and not order and is_continuous(function)
    scalar = (
        fd.FunctionSpace(mesh, "CG", degree)
        if continuous and degree
        else through_vertices(mesh, degree)
    )
    return shaped_space(mesh, scalar.ufl_element(), expression.ufl_shape)


def bernstein_space(space: Space, degree: int) -> Any:
    """The Bernstein space of ``degree`` that is as continuous as ``space``."""
    mesh = space.mesh()
    cell = mesh.ufl_cell()
    if not cell.is_simplex or len(space) > 1 or mesh.topological_dimension == 0:
        raise ValueError(
            "between_nodes needs one field on a mesh of intervals, triangles or tetrahedra, where "
            "Firedrake has the Bernstein element. Constrain one component of a mixed state."
        )
    element = finat.ufl.FiniteElement("Bernstein", cell, degree)
    if space.ufl_element() not in ufl.H1:
        element = finat.ufl.BrokenElement(element)
    return shaped_space(mesh, element, space.value_shape)


class Pointwise:
    """Appends to ``nodes`` what evaluates expressions of known variables."""

    def __init__(self, nodes: list[Node], library: Library) -> None:
        self.nodes, self.library = nodes, library

    def evaluate(
        self, expression: Expr, known: Mapping[Holder, Variable], space: Space, between_nodes: bool
    ) -> Variable:
        """The variable that holds ``expression`` in ``space``, or in a default one."""
        known = dict(known)
        if not (isinstance(expression, fd.Function) and is_pointwise(expression.function_space())):
            expression = self._unmixed(expression, known)
        elif len(expression.function_space()) > 1 and space is not None:
            raise ValueError("space= needs one field. Constrain one component of the mixed state.")
        elif len(expression.function_space()) > 1 and not between_nodes:
            parts = [part.collapse() for part in expression.function_space()]
            if any(_with_vertex_nodes(part) is not part for part in parts):
                return self._at_vertices(expression, known)
        if isinstance(space, fd.MeshGeometry):
            space = shaped_space(
                space, finat.ufl.FiniteElement("DG", space.ufl_cell(), 0), expression.ufl_shape
            )
        space = default_space(expression) if space is None else space
        if between_nodes:
            degree = max(
                space.ufl_element().embedded_superdegree, self._polynomial_degree(expression)
            )
            if degree > 0:
                bernstein = bernstein_space(space, degree)
                family = "CG" if space.ufl_element() in ufl.H1 else "DG"
                nodal = fd.FunctionSpace(space.mesh(), family, degree).ufl_element()
                stand_in = fd.Function(shaped_space(space.mesh(), nodal, space.value_shape))
                known[stand_in] = self._interpolate(expression, known, stand_in.function_space())
                expression, space = stand_in, bernstein
        if not is_pointwise(space):
            raise ValueError(
                f"The dofs of {space.ufl_element().family()} are not values, so bounds on them "
                "mean nothing. Give a Lagrange space as space=."
            )
        if space.value_shape != expression.ufl_shape:
            raise ValueError(
                f"The quantity has shape {expression.ufl_shape}, but space= has shape "
                f"{space.value_shape}. Give a space of the quantity's shape."
            )
        if _points_among(extract_domains(expression)):
            expression = self._moved(expression, known, space.mesh())
        try:
            return self._interpolate(expression, known, space)
        except Unreadable:
            return self._interpolate(self._moved(expression, known, space.mesh()), known, space)

    def _polynomial_degree(self, expression: Expr) -> int:
        for node in unique_pre_traversal(expression):
            if any(map(extract_domains, breaks_polynomials(node))):
                raise ValueError(
                    "between_nodes can only guarantee bounds on a polynomial of Functions and "
                    f"their gradients, but the quantity has a {type(node).__name__}. Rewrite it, "
                    "for example by squaring both sides."
                )
        return int(ufl.algorithms.estimate_total_polynomial_degree(expression))

    def _unmixed(self, expression: Expr, known: dict[Holder, Variable]) -> Any:
        """``expression`` in the parts of its mixed Functions, without those it ignores."""
        replacements, parts = {}, {}
        for whole in extract_coefficients(expression):
            space = whole.function_space()
            if len(space) > 1:
                fields = [fd.Function(part.collapse()) for part in space]
                parts.update({field: (known[whole], index) for index, field in enumerate(fields)})
                entries = [f[i] if i else f for f in fields for i in np.ndindex(f.ufl_shape)]
                replacements[whole] = ufl.as_vector(entries)
        expression = expand_derivatives(ufl.replace(expression, replacements))
        if replacements:
            expression = _componentwise(expression)
        for field in filter(parts.__contains__, extract_coefficients(expression)):
            whole, index = parts[field]
            place = part_of(whole.space, index)
            known[field] = Variable(whole.ranks, field.function_space())
            take = Selection(whole.ranks, (len(place), whole.size), np.arange(len(place)), place)
            self.nodes.append(AffineNode([(whole, take)], known[field]))
        return expression

    def _moved(self, expression: Expr, known: dict[Holder, Variable], mesh: fd.MeshGeometry) -> Any:
        """``expression`` with its Functions and gradients first evaluated at points."""
        if mesh.topological_dimension != 0:
            raise ValueError(
                "A nonlinear expression can be bounded only on its own mesh or on a "
                "VertexOnlyMesh. Give a space on one of those as space=."
            )
        element = finat.ufl.FiniteElement("DG", mesh.ufl_cell(), 0)
        replacements = {
            ufl.SpatialCoordinate(m): ufl.SpatialCoordinate(mesh)
            for m in extract_domains(expression)
        }
        for atom, (function, _) in _atoms(expression).items():
            if function.function_space().mesh() is not mesh:
                stand_in = replacements[atom] = fd.Function(
                    shaped_space(mesh, element, atom.ufl_shape)
                )
                known[stand_in] = self._interpolate(atom, known, stand_in.function_space())
        return ufl.replace(expression, replacements)

    def _interpolate(
        self, expression: Expr, known: Mapping[Holder, Variable], space: Space
    ) -> Variable:
        if isinstance(expression, fd.Function) and known[expression].space == space:
            return known[expression]
        inputs = without_unfelt(self.library.inputs(expression, known), expression, space)
        ranks = self.library.ranks
        template = self.library.get(Interpolant, expression, inputs, space)
        node = TemplateNode(template, list(inputs.values()), Variable(ranks, space))
        self.nodes.append(node)
        return node.output

    def _at_vertices(self, function: fd.Function, known: dict[Holder, Variable]) -> Variable:
        """A mixed Function in the space where each linear part has its nodes at the vertices."""
        whole, terms = known[function], []
        spaces = [_with_vertex_nodes(part.collapse()) for part in whole.space]
        output = Variable(whole.ranks, fd.MixedFunctionSpace(spaces))
        for index, (space, expression) in enumerate(zip(spaces, ufl.split(function), strict=True)):
            part = self._interpolate(self._unmixed(expression, known), known, space)
            place = part_of(output.space, index)
            terms.append(
                (
                    part,
                    Selection(whole.ranks, (output.size, part.size), place, np.arange(part.size)),
                )
            )
        self.nodes.append(AffineNode(terms, output))
        return output


def _componentwise(expression: Expr) -> Any:
    """``expression`` with its indices resolved, so that unused components drop out."""
    if not expression.ufl_shape:
        return expand_indices(expression)
    rows = (expression[k, ...] for k in range(expression.ufl_shape[0]))
    return ufl.as_tensor([_componentwise(row) for row in rows])
