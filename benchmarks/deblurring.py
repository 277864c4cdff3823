"""Deblurring with total variation, bounds and a cap on the state, and a cone program for it."""

from typing import Any

import numpy as np
import scipy.sparse as sparse
from firedrake import *
from firedrake.adjoint import *

from firedrake_ipprox import Result, StateConstraint, TotalVariation, minimize


def csr(form: Any) -> sparse.csr_array:
    matrix = assemble(form, mat_type="aij").petscmat
    return sparse.csr_array(matrix.getValuesCSR()[::-1], matrix.getSize())


class Deblurring:
    """``y - 0.001 Δy = u`` with ``0 <= u <= 1`` and ``y <= 0.9``, fitted to a rippled picture.

    ``units`` multiplies the control and the state, the objective, and all lengths.
    """

    def __init__(
        self, n: int, control: tuple[str, int], units: Any = (1, 1, 1), comm: Any = COMM_WORLD
    ) -> None:
        self.size, energy, side = units
        mesh = RectangleMesh(n, n, side, side, comm=comm)
        self.V, self.U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, *control)
        self.factor = energy / (self.size * side) ** 2
        self.weight, self.cap = 1e-3 * energy / (self.size * side), 0.9 * self.size
        x, z = SpatialCoordinate(mesh) / side
        y, v = TrialFunction(self.V), TestFunction(self.V)
        self.a = (y * v + Constant(1e-3 * side**2) * inner(grad(y), grad(v))) * dx
        disc = conditional((x - 0.35) ** 2 + (z - 0.6) ** 2 < 0.05, 1, 0)
        box = conditional(And(abs(x - 0.7) < 0.15, abs(z - 0.25) < 0.12), 0.6, 0)
        with stop_annotating():
            blurred = self.state(Function(self.U).interpolate(self.size * (disc + box)))
            ripple = Constant(0.05 * self.size) * sin(47 * x + 5 * z * z) * cos(39 * z)
            self.data = Function(self.V).interpolate(blurred + ripple)

    def state(self, u: Any, **keywords: Any) -> Any:
        y = Function(self.V)
        solve(self.a == u * TestFunction(self.V) * dx, y, **keywords)
        return y

    def solve(self, options: Any = (), solver: Any = None, **arguments: Any) -> Result:
        u = Function(self.U)
        set_working_tape(Tape())
        continue_annotation()
        y = self.state(u, solver_parameters=solver)
        J = assemble(Constant(self.factor / 2) * (y - self.data) ** 2 * dx)
        pause_annotation()
        return minimize(
            ReducedFunctional(J, Control(u)),
            bounds=(0, self.size),
            constraints=StateConstraint(y, upper=self.cap),
            regularizer=TotalVariation(self.weight),
            options={"disp": False, **dict(options)},
            full_output=True,
            **arguments,
        )

    def _differences(self) -> sparse.csr_array:
        """Each cell's gradient times its area, or each edge's jump times its length."""
        mesh = self.V.mesh()
        if self.U.ufl_element().degree():
            W = VectorFunctionSpace(mesh, "DG", 0)
            return csr(inner(grad(TrialFunction(self.U)), TestFunction(W)) * dx)
        corners = mesh.coordinates.cell_node_map().values
        edges = np.sort(corners[:, [[0, 1], [1, 2], [0, 2]]]).reshape(-1, 2)
        order = np.lexsort(edges.T)
        edges, cells = edges[order], np.repeat(self.U.cell_node_map().values, 3)[order]
        shared = np.flatnonzero(np.all(edges[1:] == edges[:-1], axis=1))
        ends = mesh.coordinates.dat.data_ro[edges[shared]]
        lengths = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
        unit = sparse.eye_array(self.U.dim(), format="csr")
        return sparse.diags_array(lengths) @ (unit[cells[shared]] - unit[cells[shared + 1]])

    def clarabel(self) -> tuple[float, int]:
        """The objective and the steps of the model in (y, u, t) that an expert would write."""
        import clarabel

        v, L, d = TestFunction(self.V), self._differences(), self.data.dat.data_ro
        M, B = (csr(TrialFunction(space) * v * dx) for space in (self.V, self.U))
        (states, controls), width = B.shape, 2 if self.U.ufl_element().degree() else 1
        groups, eye = L.shape[0] // width, sparse.eye_array
        if width == 1:
            tail = [None, sparse.vstack([L, -L]), -sparse.vstack([eye(groups)] * 2)]
            cones = [clarabel.NonnegativeConeT(2 * groups)]
        else:
            below, top = np.eye(3)[:, 1:], np.eye(3)[:, :1]
            tail = [None, -sparse.kron(eye(groups), below) @ L, -sparse.kron(eye(groups), top)]
            cones = [clarabel.SecondOrderConeT(3)] * groups
        # Rows and objective are scaled to entries of about one.
        tail[1], cost = np.sqrt(states) * tail[1], self.weight * np.sqrt(states)
        box = sparse.vstack([eye(controls), -eye(controls)])
        rows = [[states * csr(self.a), -states * B, None], [eye(states), None, None]]
        A = sparse.block_array([*rows, [None, box, None], tail])
        b = np.repeat([0, self.cap, self.size, 0], [states, states, controls, controls])
        P = sparse.block_diag([sparse.triu(M), sparse.csr_array((controls + groups,) * 2)])
        q = np.concatenate([-states * self.factor * (M @ d), np.zeros(controls), [cost] * groups])
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        solution = clarabel.DefaultSolver(
            sparse.csc_matrix(states * self.factor * P),
            q,
            sparse.csc_matrix(A),
            np.pad(b, (0, A.shape[0] - len(b))),
            [clarabel.ZeroConeT(states), clarabel.NonnegativeConeT(states + 2 * controls), *cones],
            settings,
        ).solve()
        assert "Solved" in str(solution.status), solution.status
        return solution.obj_val / states + 0.5 * self.factor * d @ M @ d, solution.iterations
