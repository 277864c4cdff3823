"""A Krylov method on the whole KKT system, for which subclasses give the preconditioner."""

from __future__ import annotations

import math
from abc import abstractmethod

import numpy as np
from firedrake.petsc import PETSc

from firedrake_ipprox.core.linear.conjugate_residuals import ConjugateResiduals
from firedrake_ipprox.core.problem.protocol import (
    EvaluationError,
    Excess,
    KKTIteration,
    Sides,
    Sigma,
)
from firedrake_ipprox.core.problem.ranks import TINY, Array

from ..evaluation.solvers.linear import JacobianSolver
from .full_space import FullSpace
from .system import System
from .work import Work

#: A solve that ends with more than so many times its tolerance has failed.
_USELESS = 10
#: The limits on the reduction of the residual.
_TIGHTEST, _LOOSEST = 1e-13, 1e-2
#: The residual is aimed at this part of what should be just enough.
_SAFETY = 0.3
#: An estimate gets this part of a solution's digits.
_ESTIMATE = 0.5
#: The user's preconditioner may also refuse a matrix that it was not meant for.
_BREAKDOWNS = (EvaluationError, PETSc.Error)


class AllAtOnce(KKTIteration):
    """It minimises a scaled residual, and checks what that leaves of the step by rough solves."""

    #: Those of the latest step, or what a step is expected to take.
    step_iterations: int
    #: The limit for one solve.
    max_iterations: int
    #: Whether the preconditioner costs so much that a step begins with the last one's directions.
    recycles = False

    def __init__(self, system: System, work: Work) -> None:
        self.system, self.ranks, self._work = system, system.ranks, work
        #: The scaled residual that was just enough in the last solve, over its tolerance.
        self._margin = 0.0
        self._krylov: ConjugateResiduals | None = None

    @abstractmethod
    def set_up(self, sigma: Sigma, floor: Array, free: Array) -> bool:
        """Build the preconditioner for ``self.space``; false if that fails."""

    @abstractmethod
    def precondition(self, residual: Array) -> Array:
        """An approximate solution."""

    @PETSc.Log.EventDecorator("ipprox preconditioner set-up")
    def prepare(self, sigma: Sigma, floor: Array, free: Array) -> bool:
        self.space = self.system.agreed(lambda: FullSpace(self.system, sigma, free))
        self._floor = floor
        self._scale: Array | None = None
        self.step_iterations = 0
        try:
            return self.set_up(sigma, floor, free)
        except _BREAKDOWNS:
            return False

    def _preconditioned(self, residual: Array) -> Array:
        self.iterations += 1
        self.step_iterations += 1
        return self.space.admissible(self.precondition(residual))

    def _weights(self, typical: Array) -> Array:
        """Those that give all equations the unit of the objective's root.

        A ``typical`` solution shows how large each adjoint is beside its state.
        """
        space, weights = self.space, np.empty_like(typical)
        (_, *fields), own = space.parts(typical), space.parts(weights)
        own.controls[:] = (self._floor / self.system.team.share) ** -0.5
        squares = self.ranks.add([[f[place] @ f[place] for f in fields] for place in space.places])
        pivots = {}
        for solver, place, (state, adjoint) in zip(
            space.solvers, space.places, squares, strict=True
        ):
            if solver not in pivots:
                pivots[solver] = self._pivots(solver)
            ratio = (adjoint / state) ** 0.25 if state > 0 and adjoint > 0 else 1.0
            own.states[place], own.adjoints[place] = pivots[solver] / ratio, pivots[solver] * ratio
        return weights

    def _pivots(self, solver: JacobianSolver) -> Array:
        """One over the root of the diagonal, with a saddle point's Schur complement for zeros."""
        sizes = np.abs(solver.diagonal())
        if count := self.ranks.sum(zero := sizes == 0):
            probe = np.sign(self.ranks.random(len(sizes))) / np.sqrt(np.where(zero, np.inf, sizes))
            image = solver.apply(probe, False)[zero]
            sizes[zero] = self.ranks.dot(image, image) / count or 1.0
        return sizes**-0.5

    @PETSc.Log.EventDecorator("ipprox preconditioner solve")
    def solve(self, rhs: Sides[Array], tolerance: float, excess: Excess | None) -> Sides[Array]:
        try:
            return self._solve(self.space.right_hand_side(rhs), tolerance, excess)
        except _BREAKDOWNS:
            self.failed = True
            return Sides(0 * rhs.x, 0 * rhs.c)

    def _renewed(self, rhs: Array) -> tuple[ConjugateResiduals, Array]:
        """The Krylov method for this step's system, and the weights of the equations."""
        space, system = self.space, self.system
        self._krylov = self._krylov or ConjugateResiduals(system.everyone, len(rhs), system.storage)
        if self._scale is None:
            typical = self._preconditioned(rhs)
            self._scale = scale = system.agreed(lambda: self._weights(typical))
            self._krylov.renew(lambda z: scale * space.apply(z), typical, self.recycles)
        return self._krylov, self._scale

    def _solve(self, rhs: Array, tolerance: float, excess: Excess | None) -> Sides[Array]:
        space, end = self.space, self.iterations + self.max_iterations
        krylov, scale = self._renewed(rhs)
        first = krylov.begin(scale * rhs)
        if not first:
            return space.step(0 * rhs)
        wanted = _SAFETY * self._margin * tolerance / first or _LOOSEST**2
        wanted = wanted if excess else wanted**_ESTIMATE
        while True:
            goal = first * min(max(wanted, _TIGHTEST), _LOOSEST)
            left = krylov.reduce(
                lambda r: self._preconditioned(r / scale), goal, end - self.iterations
            )
            step = space.step(krylov.solution())
            if not excess:
                self.failed = not left <= _USELESS * goal
                return step
            factor = excess(step, space.errors(krylov.residual / scale))
            if math.isfinite(factor):
                self._margin = left / max(factor, TINY**0.25) / tolerance
            if not factor > 1 or not left <= goal or wanted <= _TIGHTEST:
                self.failed = not factor <= _USELESS
                return step
            wanted = _SAFETY * left / factor / first

    def close(self) -> None:
        self._krylov = None
