"""``MeshQuality``: a bound on how far each cell of a moving mesh is distorted."""

from __future__ import annotations

from numbers import Real

import firedrake as fd
import ufl

from ...evaluation.spaces.cells import determinant, determinant_space
from ...evaluation.spaces.elements import shaped_space
from ...upstream.types import Expr
from .state_constraint import StateConstraint

#: The quality that cells keep if the user asks for none: about that of a 200-fold stretch.
_LEAST = 0.01


class MeshQuality(StateConstraint):
    r"""The constraint :math:`d \det(F)^{2/d} / |F|^2 \ge` ``lower`` in each cell of ``mesh``.

    :math:`F` is the gradient of the map from the mesh before the control moved it, and :math:`d`
    the dimension of its cells. The ratio is 1 for a cell that has only been turned or scaled, and
    0 for a flat one. A triangle that is stretched to twice its length has 0.8, and one that is
    stretched to four times has 0.47. On quadrilaterals it is bounded at each corner.

    Build it after the mesh has been moved on the tape. Its multiplier shows where the mesh holds
    the design back, and the result has a note if it does.

    Parameters
    ----------
    mesh
        A mesh that a :class:`ShapeControl`, or the script itself, moves by the control.
    lower
        A number between 0 and 1.
    """

    def __init__(self, mesh: fd.MeshGeometry, lower: float) -> None:
        if not isinstance(mesh, fd.MeshGeometry):
            raise TypeError(f"MeshQuality needs the moving mesh, but got a {type(mesh).__name__}.")
        if not (isinstance(lower, Real | fd.Constant) and 0 <= float(lower) < 1):
            raise ValueError(
                f"The lower bound of MeshQuality must be a number from 0 up to 1, such as 0.3, but "
                f"got {lower!r}. Only a cell that keeps its shape has the quality 1."
            )
        self.mesh, space = mesh, determinant_space(mesh)
        super().__init__(determinant(mesh), lower, space=space, name="MeshQuality")

    def ratio(self) -> Expr:
        """The quantity, if the mesh is now at its first coordinates."""
        mesh, element = self.mesh, self.space.ufl_element()
        inverse, first = (
            fd.assemble(fd.interpolate(each, shaped_space(mesh, element, each.ufl_shape)))
            for each in (ufl.JacobianInverse(mesh), determinant(mesh))
        )
        F, d = ufl.Jacobian(mesh) * inverse, mesh.topological_dimension
        return d * (determinant(mesh) / first) ** (2 / d) / ufl.inner(F, F)


class LeastQuality(MeshQuality):
    """What a moved mesh has unasked, as it is when the tape has ``position`` blocks.

    Steps that do not feel a cell's collapse until it inverts get stuck there.
    """

    def __init__(self, mesh: fd.MeshGeometry, position: int) -> None:
        super().__init__(mesh, _LEAST)
        self.position, self.name = position, "no flat cells"
