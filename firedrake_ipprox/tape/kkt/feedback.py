r"""The Newton step by the user's own state solver, with no KKT factorisation.

With the control eliminated, the step's system in states and adjoints has the matrix

.. math:: \begin{pmatrix} W & -A^T \\ -A & -C \end{pmatrix}, \qquad C = B W_u^{-1} B^T.

:math:`W` is the curvature on the states, and :math:`C` tells how cheaply the control moves them.
Write the adjoint as :math:`p = q + G y`. If the *gain* :math:`G` solves Riccati's equation
:math:`A^T G + G A + G C G = W`, the system becomes triangular: one solve with the transpose of
the *closed loop* :math:`A + C G` gives :math:`q`, and one with the closed loop gives :math:`y`.

We lump :math:`W` and :math:`C` to the nodes, and take :math:`G = \sqrt{W / C}`. The closed loop is
then the state's matrix plus :math:`\sqrt{W C}`, as in Pearson and Gondzio's matching (Numer.
Math. 137, 2017), which the user's solver can be built for. The iteration on the whole system
makes up for the rest, and for rough solves. It is quick if the control acts, and is not at a
bound, where the constraints are active.
"""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np

from firedrake_ipprox.core.problem.protocol import Sigma
from firedrake_ipprox.core.problem.ranks import Array, Operator

from ..evaluation.solvers.closed_loop import ClosedLoop, absolute, times
from ..evaluation.solvers.linear import JacobianSolver
from .all_at_once import AllAtOnce
from .control_block import TRACE, ControlBlock
from .full_space import Approximate
from .system import System
from .work import Work

#: An entry below this part of a vector's largest is round-off.
_ROUND_OFF = 1e-10
#: The control is to reach this part of a field, and smooth states this part as well as rough.
_HALF = 0.5
#: The closed loops may take this part of the memory budget.
_SHARE = 0.5
#: With so many passes to a rough solve, old directions cost far less than new ones.
_DEAR = 4


def _solved(solver: JacobianSolver, arrays: list[Array], rhs: Array, transpose: bool) -> Array:
    if solver.arrays is None or solver.arrays[-1] is not arrays[-1]:
        solver.prepare(arrays)
    return solver.approximate(rhs, transpose)


class KKTFeedback(AllAtOnce):
    """Solves with a ``System`` that ``is_sparse``, whose ``controls`` have a block of their own."""

    name = "feedback preconditioner"
    step_iterations, max_iterations = 16, 200

    def __init__(self, system: System, work: Work, controls: ControlBlock) -> None:
        super().__init__(system, work)
        self._controls = controls
        #: The solvers of the closed loops, once there has been a step.
        self._solvers: list[Approximate] | None = None
        self._made: dict[Any, JacobianSolver] = {}

    def _passes(self) -> list[float]:
        """Those of each preconditioner for one digit, where an accurate solve has ten."""
        return [max(node.iterations / 10, 1) for node in self.system.solves]

    def work(self) -> float:
        return self._work.feedback_step(self._passes(), self.step_iterations)

    @cached_property
    def _loops(self) -> list[ClosedLoop]:
        equations = [node.equation for node in self.system.solves]
        loops = {equation: ClosedLoop(equation) for equation in dict.fromkeys(equations)}
        return [loops[equation] for equation in equations]

    @cached_property
    def _nodes(self) -> dict[int, Array]:
        """By their number of entries, where the nodes of all solves are among the states."""
        found: dict[int, list[Array]] = {}
        for loop, place in zip(self._loops, self.space.places, strict=True):
            for part in loop.parts:
                found.setdefault(part.width, []).append(place.start + part.place)
        return {width: np.concatenate(places) for width, places in found.items()}

    @cached_property
    def _moving(self) -> Array:
        """Ones among the states, but for zeros at Dirichlet conditions."""
        return np.concatenate([np.empty(0), *(node.equation.free for node in self.system.solves)])

    def _reach(self, adjoints: Array, inverse: Operator) -> Array:
        """``C`` times ``adjoints``, with an ``inverse`` of the control block."""
        return self._moving * self.space.push(inverse(self.space.pull(self._moving * adjoints)))

    def _evened(self, sums: Array) -> Array:
        """Row ``sums``, which are changed, without the pattern that an element gives them."""
        for loop, place in zip(self._loops, self.space.places, strict=True):
            for part in loop.parts:
                part.even(sums[place])
        return sums

    def _suits(self) -> bool:
        """Whether ``C`` is like a mass matrix, and not that of a boundary or a diffusivity."""
        ranks, everyone = self.ranks, self.system.everyone
        signs = np.sign(everyone.random(len(self._moving)))
        smooth, rough = (self._reach(probe, np.copy) for probe in (self._moving, signs))
        reached = np.abs(rough) > _ROUND_OFF * everyone.max(np.abs(rough), 0.0)
        lumped, diagonal = everyone.add([np.sum(smooth), rough @ signs])
        places = [
            place.start + part.place
            for loop, place in zip(self._loops, self.space.places, strict=True)
            for part in loop.parts
        ]
        counts = ranks.add([(reached[place].sum(), self._moving[place].sum()) for place in places])
        wide = everyone.any([some > _HALF * whole for some, whole in counts])
        return wide and lumped > _HALF * diagonal

    def set_up(self, sigma: Sigma, floor: Array, free: Array) -> bool:
        widest = int(self.system.everyone.max([*self.system.agreed(lambda: self._nodes)]))
        if self._solvers is None and not self._suits():
            return False
        # The curvature that comes through the states is in the system, and needs no stand-in.
        self._control = self._controls.inverse(sigma, TRACE * floor, free)
        # Row sums lump. A probe for each component gives a column of every node's block.
        probes = np.zeros((widest, len(self._moving)))
        for width, nodes in self._nodes.items():
            probes[np.arange(width), nodes] = self._moving[nodes]
        curvatures = map(self.space.curvature, probes)
        sums = self._moving * np.array([self._evened(own) + added for own, added in curvatures])
        self._c = self._moving * np.abs(
            self._evened(self._reach(probes.sum(axis=0), self._control))
        )
        for nodes in self._nodes.values():
            self._c[nodes] = self._c[nodes].max(axis=1, keepdims=True)
        self._gains, closing = {}, np.zeros_like(sums)
        for width, nodes in self._nodes.items():
            blocks = sums[:width, nodes].transpose(1, 2, 0)
            root = absolute(0.5 * (blocks + blocks.transpose(0, 2, 1)), 0.5)
            reach = np.sqrt(self._c[nodes[:, :1, None]])
            self._gains[width] = root / np.where(reach > 0, reach, np.inf)
            closing[:width, nodes] = (root * reach).transpose(2, 0, 1)
        self.system.agreed(lambda: self._close_loops(closing))
        self.recycles = self.system.everyone.min(self._passes()) > _DEAR
        return True

    def _close_loops(self, closing: Array) -> None:
        """``closing`` has the rows of each node's block, at that node's places.

        Solves that are beyond the memory budget take turns at one solver.
        """
        system, self._solvers = self.system, []
        room = _SHARE * system.storage.budget * self.ranks.size
        stages = zip(system.solves, self._loops, self.space.solvers, self.space.places, strict=True)
        for node, loop, own, place in stages:
            rows, room = closing[:, place], room - node.solver_bytes
            if (name := node if room > 0 else loop) not in self._made:
                probe = self.ranks.random(node.output.size)
                null = np.abs(probe - own.without_nullspace(probe)) > _ROUND_OFF
                self._made[name] = loop.solver(singular=not self.ranks.any(rows[:, null]))
            self._made[name].iterations = own.iterations
            blocks = [rows[: part.width, part.place].transpose(1, 2, 0) for part in loop.parts]
            self._solvers.append(
                partial(_solved, self._made[name], loop.arrays(node.arrays, blocks))
            )

    def _gain(self, states: Array) -> Array:
        image = np.zeros_like(states)
        for width, nodes in self._nodes.items():
            image[nodes] = times(self._gains[width], states[nodes])
        return image

    def precondition(self, residual: Array) -> Array:
        space, solvers = self.space, self._solvers or []
        left, (du, dy, dp) = space.parts(residual), space.parts(whole := np.empty_like(residual))
        load = left.adjoints - space.push(self._control(left.controls))
        space.backward(space.solving(solvers, left.states + self._gain(load), dp, True))
        space.forward(None, space.solving(solvers, load + self._c * dp, dy, False))
        dp += self._gain(dy)
        du[:] = self._control(left.controls - space.pull(dp))
        return whole

    def close(self) -> None:
        super().close()
        self._solvers = None
        while self._made:
            self._made.popitem()[1].close()
