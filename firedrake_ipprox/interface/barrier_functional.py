"""The barrier subproblem's smooth part, as a reduced functional for other solvers."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np
from pyadjoint import AdjFloat, no_annotations
from pyadjoint.enlisting import Enlist
from pyadjoint.reduced_functional import AbstractReducedFunctional

from firedrake_ipprox.core.options import Options
from firedrake_ipprox.core.problem.block_diagonal import BlockDiagonal
from firedrake_ipprox.core.problem.kernels import Kernel, as_kernel
from firedrake_ipprox.core.problem.oracle import Oracle, Point
from firedrake_ipprox.core.problem.ranks import Array
from firedrake_ipprox.core.start.immovable import ROUND_OFF, pin_immovable
from firedrake_ipprox.core.terms.equalities import Equalities
from firedrake_ipprox.tape.model import Model
from firedrake_ipprox.tape.reading.script.errors import warn
from firedrake_ipprox.tape.reading.survey import unwrap


class BarrierReducedFunctional(AbstractReducedFunctional):
    r""":math:`F(u) + \nu \sum_i \omega_i \phi(H_i(u))`, or infinity unless :math:`H(u) < 0`.

    The sum runs over the nodes of all ``constraints``, with their quadrature weights
    :math:`\omega_i`. One replay, or one reverse sweep, serves :math:`F` and every
    constraint on its tape. ``nu`` may be set at any time, and each call reads the
    bounds anew.
    """

    _nu: float

    @no_annotations
    def __init__(self, rf: Any, constraints: Any, nu: float = 1.0, barrier: str | Kernel = "log"):
        self.nu, self._kernel = nu, as_kernel(barrier)
        if getattr(rf, "is_constrained", False):
            raise ValueError(
                "The script returns more than J, which only minimize takes. Tape the model, and "
                "pass its ReducedFunctional and its constraints."
            )
        # pyadjoint's ReducedFunctionalNumPy reads this name.
        self._controls = Enlist(unwrap(rf).controls)
        self._controls.listed = getattr(unwrap(rf).controls, "listed", len(self._controls) > 1)
        self._model = model = Model(rf, constraints, Options())
        penalty = model.penalty(nodal=True)
        self._problem = model.problem()
        # A value must not depend on the calls before it.
        model.scripts.manner.scripted = model.scripts.manner.cold = True
        self._warn()
        inequalities = model.barrier(self._problem, self._kernel)
        equalities = self._no_equalities()
        self._oracle = Oracle(self._problem, penalty.geometry, penalty, inequalities, equalities)
        self._point: Point | None = None
        self._pinned: Any = None
        self._differentiated: tuple[Point | None, float, Array] = (None, 0.0, np.empty(0))

    @property
    def controls(self) -> Any:
        return self._controls

    @property
    def nu(self) -> float:
        """The barrier parameter."""
        return self._nu

    @nu.setter
    def nu(self, value: float) -> None:
        if not (isinstance(value, Real) and 0 <= value < math.inf):
            raise ValueError(f"nu must be a finite number, 0 or more, but got {value!r}.")
        self._nu = float(value)

    def _no_equalities(self) -> Equalities:
        if equalities := Equalities.between(self._model.team.everyone, self._model.limits):
            raise ValueError(
                "An equality has no barrier, as it has no strictly feasible point. Give it to the "
                "solver that minimises this functional."
            )
        return equalities

    def _warn(self) -> None:
        for text in self._model.scripts.messages()[1]:
            warn(text)

    def _flatten(self, values: Any) -> Array:
        if len(Enlist(values)) != len(self._controls):
            raise ValueError(f"Expected a value for each of the {len(self._controls)} control(s).")
        return self._model.controls.flatten(Enlist(values))

    @no_annotations
    def __call__(self, values: Any) -> AdjFloat:
        oracle, x = self._oracle, self._flatten(values)
        self._point = None
        self._model.scripts.refresh()
        self._warn()
        oracle.barrier = self._model.barrier(self._problem, self._kernel)
        self._no_equalities()
        evaluated = self._problem.evaluate(x)
        self._point = self._without_immovable(oracle.point(evaluated))
        self._model.scripts.settle(self._point.values.memento)
        if not self._point.feasible:
            return AdjFloat(math.inf)
        return AdjFloat(evaluated.f + self.nu * oracle.barrier.value(self._point.slack))

    def _without_immovable(self, point: Point) -> Point:
        """Pin what touches its bound whatever the control. New bounds are probed once."""
        oracle, whole = self._oracle, self._oracle.barrier
        touching = np.abs(point.slack) <= ROUND_OFF * whole.magnitude(point.values.c)
        if not whole.ranks.any(touching):
            return point
        if self._pinned is None or whole.ranks.any(
            not np.array_equal(self._pinned[0], whole.bound)
        ):
            self._pinned = (whole.bound, pin_immovable(oracle, point)[0].barrier)
            point = oracle.point(self._problem.evaluate(point.x))
        oracle.barrier = self._pinned[1]
        return oracle.point(point.values)

    def _here(self) -> Point:
        """The point that the tape is at, which someone else may have moved."""
        x = self._flatten([control.tape_value() for control in self._controls])
        if self._point is None or self._oracle.barrier.ranks.any(x != self._point.x):
            self(self._model.controls.primal(x))
        assert self._point is not None
        if not self._point.feasible:
            raise ValueError(
                "The barrier functional has no derivative here: the last control is not strictly "
                "feasible. Evaluate it first at a control where its value is finite."
            )
        return self._point

    def _gradient(self, point: Point) -> Array:
        barrier = self._oracle.barrier
        multiplier = barrier.multiplier(barrier.density(point.slack, self.nu))
        gradient = self._oracle.gradient(point.values, 1.0, multiplier)
        self._differentiated = (point, self.nu, gradient)
        return gradient

    def _known_gradient(self, point: Point) -> Array:
        at, nu, gradient = self._differentiated
        return gradient if at is point and nu == self.nu else self._gradient(point)

    def _returned(self, dual: Array, apply_riesz: bool) -> Any:
        values = self._model.controls.dual(dual)
        for k, control in enumerate(self._controls):
            if k in self._model.controls.frozen:
                values[k] = self._model.controls.dual(0 * dual)[k]
            if apply_riesz and not isinstance(values[k], float):
                values[k] = values[k].riesz_representation(control.riesz_map or "L2")
        return self._controls.delist(values)

    @no_annotations
    def derivative(self, adj_input: float = 1.0, apply_riesz: bool = False) -> Any:
        """The derivative (dual) at the last control, or its Riesz representative (primal)."""
        return self._returned(float(adj_input) * self._gradient(self._here()), apply_riesz)

    @no_annotations
    def tlm(self, m_dot: Any) -> AdjFloat:
        """The derivative along the primal direction ``m_dot``."""
        gradient = self._known_gradient(self._here())
        return AdjFloat(self._oracle.geometry.ranks.dot(gradient, self._flatten(m_dot)))

    @no_annotations
    def hessian(
        self,
        m_dot: Any,
        hessian_input: float | None = None,
        evaluate_tlm: bool = True,
        apply_riesz: bool = False,
    ) -> Any:
        """The Hessian's action (dual) on the primal ``m_dot``, or its Riesz representative."""
        point, barrier = self._here(), self._oracle.barrier
        gradient = self._known_gradient(point)
        sigma = barrier.total(self.nu * barrier.kernel.second_derivative(-point.slack))
        action = self._problem.hessian(self._flatten(m_dot), BlockDiagonal(sigma))[0]
        return self._returned(action + float(hessian_input or 0.0) * gradient, apply_riesz)
