r"""Inequalities under a barrier: state constraints, and bounds on the control.

Each has a slack :math:`s > 0`, a weight :math:`\omega` and a multiplier density :math:`z > 0`.
The central path is :math:`z = \nu \phi'(-s)`, or :math:`s z = \nu` for the log kernel. With the
target :math:`t = \nu \phi'(-s) s`, Newton's step for that is

.. math:: dz = t / s - z - z \frac{\phi''}{\phi'}\,ds.

As :math:`z` is an unknown of its own, the last factor stays accurate when :math:`\nu` falls.
"""

import math

import numpy as np

from ..problem.barrier import Barrier
from ..problem.block_diagonal import BlockDiagonal
from ..problem.kernels import LogKernel
from ..problem.ranks import Array
from .term import Orthant, Step, Taken

#: A trial must leave this part of each slack that the linearisation predicts.
SLACK_KEPT = 0.1
#: A dual that strays from the central path by more than this factor is cut back.
_STRAY = 1e8
#: A control that could not leave its bound counts as this part of the wanted room inside.
_LEAST_ROOM = 1e-12
#: A bound resists a step that uses more than this part of its slack.
_RESISTED = 0.25


class Inequalities(Orthant):
    """Those of ``barrier``, whose own parameter is ``nu / unit``.

    The first duals take no slack for less than ``room``, and are at least the ``known`` ones.
    """

    def __init__(self, barrier: Barrier, unit: float, room: Array, known: Array | float = 0.0):
        self.barrier, self.unit, self._room, self._known = barrier, unit, room, known
        self.split_among = barrier.ranks

    def start(self, v: Array, nu: float) -> None:
        self.v, self.slack = v, np.maximum(self.barrier.slack(v), self._least_slack())
        central = self.barrier.density(np.maximum(self.slack, self._room), nu / self.unit)
        self.dual = np.maximum(central, self._known)
        self._weigh()

    def _least_slack(self) -> Array | float:
        return 0.0

    def _weigh(self) -> None:
        self.mass = self.barrier.ranks.dot(self.barrier.weights, self.target(1.0))

    def _pair(self, a: Array, b: Array) -> float:
        """This rank's part of the weighted sum of ``a * b``."""
        return float(self.barrier.weights * a @ b)

    def _central(self, nu: float) -> Array:
        return self.barrier.density(self.slack, nu / self.unit)

    def _ratio(self) -> Array:
        kernel = self.barrier.kernel
        return self.dual * kernel.second_derivative(-self.slack) / kernel.derivative(-self.slack)

    def _slack_at(self, v: Array, move: Step) -> Array:
        return self.barrier.slack(v)

    def multiplier(self) -> Array:
        return self.barrier.multiplier(self.dual)

    def sigma(self) -> BlockDiagonal:
        return BlockDiagonal(self.barrier.total(self._ratio()))

    def intercept(self, target: Array) -> Array:
        return self.barrier.multiplier(target / self.slack)

    def step(self, target: Array, dv: Array) -> Step:
        ds = self.barrier.slack_change(dv)
        return Step(dv, ds, target / self.slack - self.dual - self._ratio() * ds)

    def merit(self, v: Array, move: Step, nu: float) -> float:
        slack, predicted = self._slack_at(v, move), self.slack + move.ds
        if np.any(slack <= SLACK_KEPT * np.abs(predicted)):
            return math.inf
        return nu / self.unit * float(self.barrier.weights @ self.barrier.kernel.value(-slack))

    def slope(self, step: Step, nu: float) -> float:
        return -self._pair(self._central(nu), step.ds)

    def advance(self, taken: Taken, nu: float) -> None:
        self.v, self.slack = taken.v, self._slack_at(taken.v, taken.move)
        dual, central = self.dual + taken.lengths.dual * taken.direction.dz, self._central(nu)
        self.dual = np.clip(dual, central / _STRAY, _STRAY * central)
        if not isinstance(self.barrier.kernel, LogKernel):  # whose mass is the same at any slacks
            self._weigh()

    def own_nu(self, nu: float) -> float:
        return 0.0 if self.on_control else nu / self.unit

    def target(self, nu: float) -> Array:
        return self._central(nu) * self.slack


class Bounds(Inequalities):
    """Inequalities on the control, whose slacks are updated and not computed anew.

    So they stay accurate when they are far smaller than the control.
    """

    on_control = True

    def inside(self, v: Array, part: float) -> Array:
        shortfall = np.maximum(part * self._room - self.barrier.slack(v), 0.0)
        return v - np.bincount(self.barrier.index, self.barrier.sign * shortfall, len(v))

    def resist(self, step: Step) -> None:
        self.dual = self.dual * np.maximum(-step.ds / (_RESISTED * self.slack), 1.0)

    def _least_slack(self) -> Array:
        return _LEAST_ROOM * self._room

    def _slack_at(self, v: Array, move: Step) -> Array:
        return self.slack + move.ds
