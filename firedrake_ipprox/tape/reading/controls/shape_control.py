"""``ShapeControl``: a force on a boundary, and the deformation that it gives the mesh."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import combinations
from numbers import Integral
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import Control, annotate_tape, continue_annotation, get_working_tape, stop_annotating

from firedrake_ipprox.core.problem.ranks import Array, Ranks

from ...evaluation.forms.templates import holding
from ...evaluation.graph.variables import read, write
from ...evaluation.spaces.cells import is_tangled
from ...upstream import internals
from ...upstream.types import Expr
from ..script.recording_tape import RecordingTape

#: Lamé's parameters, and the spring that holds each point in a domain of unit radius.
_LAMBDA, _MU, _SPRING = 1.43, 0.357, 0.2


class ShapeControl(Control):
    r"""A control that deforms ``mesh`` on the tape. Build it before the model.

    Its value is a scalar force :math:`f` along the normal :math:`n` of the boundaries that may
    move. The mesh yields to it as an elastic body would: each point moves by :math:`s`, where

    .. math:: \int 2\mu\,\varepsilon(s) : \varepsilon(v) + \lambda \,\nabla\!\cdot s\,
        \nabla\!\cdot v + \delta\, s \cdot v \,dx = \int f\, n \cdot v \,ds \quad\text{for all } v

    on the mesh as it is now, and :math:`s = 0` on all other boundaries. So inner nodes only follow
    the boundary, which leaves a run little chance to exploit the discretisation error. The idea and
    the constants are from Etling, Herzog, Loayza and Wachsmuth (SIAM J. Sci. Comput. 42, 2020).

    Parameters
    ----------
    mesh
        Any mesh but an extruded one. A run leaves it where it is; see :meth:`move`.
    boundary
        The marker of the facets that may move, several markers, or ``"on_boundary"``. A marker
        may be of an interface between cells with different markers. A node that is also on a
        fixed boundary stays.
    solver_parameters
        Those of the elastic solve, for a mesh that is too large for a factorisation.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        boundary: str | int | Sequence[int] = "on_boundary",
        *,
        solver_parameters: Mapping[str, Any] | None = None,
    ) -> None:
        self.mesh, self._keywords = mesh, dict[str, Any]()
        with stop_annotating():
            _check_mesh(mesh)
            markers = _markers(mesh, boundary)
            internals.make_movable(mesh)
            self._first = mesh.coordinates.copy(deepcopy=True)
            degree = mesh.ufl_coordinate_element().embedded_subdegree
            self._space = fd.VectorFunctionSpace(mesh, "CG", degree)
            self._boundary = ufl.ds(markers or "everywhere", domain=mesh)
            self._interfaces = [_interface(mesh, m) for m in markers if _has_inner_facets(mesh, m)]
            self._stiffness = _stiffness(self._space)
            self._bcs = [_OutsideMarkers(self._space, 0, markers)] if markers else []
            if solver_parameters:
                self._keywords["solver_parameters"] = dict(solver_parameters)
                self._keywords["near_nullspace"] = _rigid_motions(self._space)
            force = fd.Function(fd.FunctionSpace(mesh, "CG", degree), name="shape")
            self._free = fd.Function(force.function_space()).assign(1)
            for bc in self._bcs:
                self._free.dat.data_with_halos[bc.nodes] = 0
            if not Ranks(mesh.comm).any(read(fd.assemble(self._load(self._free)))):
                raise ValueError(
                    f"No node of boundary={boundary!r} can move: it has no facets, or all their "
                    "nodes are on fixed boundaries too. Refine the mesh, or let more of it move."
                )
            super().__init__(force)
            continue_annotation()
            self.deform(force)

    def _load(self, force: fd.Function) -> ufl.Form:
        work = force * ufl.dot(fd.TestFunction(self._space), ufl.FacetNormal(self.mesh))
        inner = (side * work("+") * facets for side, facets in self._interfaces)
        return sum(inner, work * self._boundary)

    def deform(self, force: fd.Function) -> None:
        """Move the mesh from its first coordinates, on the tape if annotation is on."""
        coordinates, shift = self.mesh.coordinates, fd.Function(self._space, name="displacement")
        coordinates.assign(self._first)
        if self._bcs:  # a force at a junction could undo the others, and make the Hessian singular
            force = fd.Function(force.function_space()).interpolate(self._free * force)
        # As a residual, it needs no matrix while the force is zero.
        residual = fd.action(self._stiffness, shift) - self._load(force)
        fd.solve(residual == 0, shift, self._bcs, **self._keywords)
        if self._space != coordinates.function_space():  # those of a periodic mesh jump
            shift = fd.Function(coordinates.function_space()).interpolate(shift)
        coordinates.assign(self._first + shift)

    def move(self, value: fd.Function | Sequence[Any]) -> None:
        """Put the mesh at a ``value`` of the control, such as ``result.control``.

        It starts from the first mesh each time, so a zero Function moves it back. Of a list of
        controls it takes its own. It is taped only within the script of a ``ScriptFunctional``.
        """
        own, values = self.control, value if isinstance(value, list | tuple) else [value]
        space = own.function_space()
        found = [v for v in values if isinstance(v, fd.Function) and v.function_space() == space]
        found = [v for v in found if v.name() == own.name() or len(found) == 1]
        if len(found) != 1:
            raise TypeError(
                "move needs a value of this ShapeControl, such as result.control, but got a "
                f"{type(value).__name__}. For a result on another mesh, use warm_start=."
            )
        if annotate_tape() and isinstance(get_working_tape(), RecordingTape):
            return self.deform(*found)
        coordinates = self.mesh.coordinates
        with stop_annotating(), holding([(coordinates, read(coordinates))]):
            self.deform(*found)
            moved = read(coordinates)
        write(coordinates, moved)


class _OutsideMarkers(fd.DirichletBC):
    """A condition on all the exterior facets that lack its markers, or have none at all."""

    @cached_property
    def nodes(self) -> Array:
        mesh = self.function_space().mesh()
        scalars = self.function_space().sub(0).collapse()
        mass = fd.TrialFunction(scalars) * fd.TestFunction(scalars)
        with stop_annotating():
            whole, marked = (
                fd.assemble(mass * measure, diagonal=True).dat.data_ro_with_halos
                for measure in (ufl.ds(mesh), ufl.ds(self.sub_domain, domain=mesh))
            )
        on_boundary = scalars.boundary_nodes("on_boundary")
        return on_boundary[marked[on_boundary] < (1 - 1e-10) * whole[on_boundary]]


def _check_mesh(mesh: Any) -> None:
    if not isinstance(mesh, fd.MeshGeometry):
        raise TypeError(f"ShapeControl needs a mesh, but got a {type(mesh).__name__}.")
    if mesh.extruded or not mesh.topological_dimension:
        raise ValueError(
            "Firedrake does not tape the motion of an extruded mesh or a VertexOnlyMesh, so it has "
            "no shape derivative. Use a mesh of simplices, quadrilaterals or hexahedra."
        )
    if is_tangled(mesh):
        raise ValueError("The mesh has inverted or flat cells already. Start from a valid mesh.")


def _markers(mesh: fd.MeshGeometry, boundary: Any) -> tuple[int, ...]:
    """They are empty for the whole boundary."""
    if isinstance(boundary, str) and boundary == "on_boundary":
        return ()
    many = np.iterable(boundary) and not isinstance(boundary, str)
    given, known = (
        [*boundary] if many else [boundary],
        [*map(int, mesh.exterior_facets.unique_markers)],
    )
    unknown = [each for each in given if not (isinstance(each, Integral) and each in known)]
    if unknown or not given:
        fault = f"The mesh has no boundary marker {unknown[0]!r}" if given else "boundary is empty"
        raise ValueError(f"{fault}. Give 'on_boundary', or some of its markers, which are {known}.")
    return tuple(sorted(set(map(int, given))))


def _interface(mesh: fd.MeshGeometry, marker: int) -> tuple[Expr, Any]:
    """The sign of the normal on its "+" side, which is an arbitrary one, and its measure."""
    side, facets = ufl.sign(ufl.jump(_regions(mesh))), ufl.dS(marker, domain=mesh)
    if fd.assemble((1 - abs(side)) * facets):
        raise ValueError(
            f"The facets with marker {marker} lie inside one region, so their normal has no "
            "direction. Give the cells on their two sides different markers."
        )
    return side, facets


def _has_inner_facets(mesh: fd.MeshGeometry, marker: int) -> bool:
    """Asking Firedrake for them would print a warning if there are none."""
    marked = mesh.topology_dm.getStratumIS("Face Sets", marker)
    facets = marked.indices if marked else []
    return Ranks(mesh.comm).any(np.isin(facets, mesh.interior_facets.facets))


def _regions(mesh: fd.MeshGeometry) -> fd.Function:
    """A number for each cell, which is the same for cells with the same markers."""
    own = mesh.topology_dm.getLabelIdIS("Cell Sets").indices.tolist()
    regions = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    for k, marker in enumerate(sorted(set(mesh.comm.allreduce(own))), 1):
        regions.interpolate(fd.Constant(k), subset=mesh.cell_subset(marker))
    return regions


def _rigid_motions(space: Any) -> fd.VectorSpaceBasis:
    """What algebraic multigrid needs to know of an elastic body."""
    x = ufl.SpatialCoordinate(space.mesh())
    axes = [ufl.unit_vector(k, len(x)) for k in range(len(x))]
    turns = [x[i] * axes[j] - x[j] * axes[i] for i, j in combinations(range(len(x)), 2)]
    basis = fd.VectorSpaceBasis([fd.Function(space).interpolate(each) for each in axes + turns])
    basis.orthonormalize()
    return basis


def _stiffness(space: Any) -> ufl.Form:
    mesh, s, v = space.mesh(), fd.TrialFunction(space), fd.TestFunction(space)
    radius = (fd.assemble(1 * ufl.dx(mesh)) / np.pi) ** (1 / mesh.topological_dimension)
    strain = 2 * _MU * ufl.inner(ufl.sym(ufl.grad(s)), ufl.sym(ufl.grad(v)))
    spring = fd.Constant(_SPRING / radius**2) * ufl.inner(s, v)
    return (strain + _LAMBDA * ufl.div(s) * ufl.div(v) + spring) * ufl.dx
