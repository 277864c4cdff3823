"""The step that puts a mesh at new coordinates, unless they invert a cell."""

from __future__ import annotations

import firedrake as fd
import numpy as np

from firedrake_ipprox.core.problem.protocol import EvaluationError
from firedrake_ipprox.core.problem.ranks import Array

from ..forms.templates import Compiled, Slots
from ..graph.node import State
from ..graph.operators import Selection
from ..graph.variables import Variable
from ..spaces.cells import count_cells, determinant, determinant_space
from .explicit import AffineNode


class Orientation:
    """That which the cells of ``mesh`` have at its constant coordinates."""

    #: Whether other orientations are refused. The script's own values are only compared.
    enforced = False

    def __init__(self, mesh: Variable) -> None:
        self._space = determinant_space(mesh.mesh)
        values = fd.interpolate(determinant(mesh.mesh), self._space)
        self._determinant = Compiled(Slots(mesh.ranks, [mesh]), values)
        self._signs = np.sign(self._determinant.vector([State()[mesh]]))

    def require(self, coordinates: Array) -> None:
        if self.enforced:
            ratios = self._signs * self._determinant.vector([coordinates])
            if count := count_cells(self._space, ~(ratios > 0)):
                raise EvaluationError(f"the control inverts {count} of the mesh's cells")


class MeshNode(AffineNode):
    """Every form on the moved mesh comes after it, so no solver sees an inverted cell."""

    def __init__(self, coordinates: Variable, mesh: Variable, orientation: Orientation) -> None:
        super().__init__([(coordinates, Selection.on(mesh))], mesh)
        self.orientation = orientation

    def forward(self, state: State) -> None:
        self.orientation.require(state[self.inputs[0]])
        state[self.output] = state[self.inputs[0]]
