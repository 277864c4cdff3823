r"""Newton's method for a state equation :math:`F(y) = 0`, by PETSc's SNES.

A state is accepted once, in every subspace,

.. math:: \|F(y)\| \le \tau \|A y\| + \epsilon \|\,|A|\,|y|\,\|,

where :math:`A` is the Jacobian. The first term is a small part of the equation's load,
and the second is what round-off leaves of the residual.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from firedrake_ipprox.core.problem.protocol import EvaluationError
from firedrake_ipprox.core.problem.ranks import Array

from ..graph.variables import Variable
from .linear import INEXACT, JacobianSolver

#: tau and epsilon. Slacks end near 1e-9 of the state, which must be known to less.
_LOAD, _ROUND_OFF = 1e-11, 4e-15
#: The same, for a residual that an exact Newton step no longer halves.
_STAGNANT_LOAD, _STAGNANT_ROUND_OFF = 1e-8, 1e-12
#: An old Jacobian is kept while each step leaves less than this part of the residual.
_CONTRACTION = 0.1
#: A solution that is zero has no size of its own, so this part of the guess stands in.
_GUESS_SHARE = 1e-4
#: A trial control that needs more is better rejected.
_MAX_JACOBIANS, _MAX_STEPS = 15, 60

_REASON = PETSc.SNES.ConvergedReason
_NAMES = {number: name for name, number in vars(_REASON).items() if name.startswith("DIVERGED")}


class Newton:
    """Solves the equations of one template, whose unknowns are like ``state``."""

    def __init__(self, state: Variable, free: Array, prefix: str) -> None:
        self._state, self._free = state, free
        self._signs = free * np.sign(state.ranks.random(state.size))
        comm, sizes = state.ranks.comm, (state.size, None)
        self._unknown = PETSc.Vec().createMPI(sizes, comm=comm)
        self._snes = snes = PETSc.SNES().create(comm=comm)
        snes.setFunction(self._function, self._unknown.duplicate())
        snes.setJacobian(self._jacobian, PETSc.Mat().createPython((sizes, sizes), self, comm=comm))
        snes.ksp.setType("preonly")
        snes.ksp.pc.setType("python")
        snes.ksp.pc.setPythonContext(self)
        parameters = {"snes_linesearch_type": "basic", "snes_max_it": _MAX_STEPS}
        petsctools.OptionsManager(parameters, prefix + "newton_").set_from_options(snes)
        snes.setConvergenceTest(self._test)

    def solve(
        self,
        residual: Callable[[Array], Array],
        arrays_at: Callable[[Array], Sequence[Array]],
        solver: JacobianSolver,
        guess: Array,
    ) -> Array:
        """The root of ``residual``. ``arrays_at`` gives the slot values for ``solver``."""
        self._residual, self._arrays_at, self._solver = residual, arrays_at, solver
        self._floor, self._best = _GUESS_SHARE * np.abs(guess), guess
        for self._lagging in (True, False)[not solver.prepared :]:
            self._error: Exception | None = None
            self._jacobians, self._renew, self._fresh = 0, not self._lagging, False
            self._unknown.array = self._best
            self._snes.solve(None, self._unknown)
            if self._error and not isinstance(self._error, EvaluationError):
                raise self._error
            if self._snes.getConvergedReason() > 0:
                return self._polished()
            if self._jacobians:
                break
        solver.discard()
        raise self._error or EvaluationError(
            f"a state solve ended with {_NAMES[self._snes.reason]}"
        )

    def _polished(self) -> Array:
        """One more step costs a factorised solver little, as its residual is at hand."""
        if not (self._solver.setup.direct and self._solver.prepared):
            return self._y
        step = self._free * self._solver.solve(self._r)
        size, scale = self._state.norms(step, self._y).sum(axis=1)
        return self._y - step if size <= _STAGNANT_LOAD * scale else self._y

    def _guarded(self, action: Callable[[], Any]) -> Any:
        """PETSc would turn an exception into one of its own, so it waits for ``solve``."""
        try:
            return None if self._error else action()
        except Exception as error:
            self._error = error
            return None

    def _function(self, snes: PETSc.SNES, unknown: PETSc.Vec, image: PETSc.Vec) -> None:
        self._y = unknown.array_r.copy()
        found = self._guarded(lambda: self._solver.consistent(self._residual(self._y)))
        self._r = np.zeros_like(self._y) if found is None else found
        image.array = self._r

    def _jacobian(self, snes: PETSc.SNES, unknown: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self._fresh = self._renew
        if self._renew:
            self._jacobians += 1
            self._guarded(lambda: self._solver.prepare(self._arrays_at(self._y)))

    def apply(self, pc: PETSc.PC, rhs: PETSc.Vec, step: PETSc.Vec) -> None:
        """The preconditioner, as PETSc calls it."""
        found = self._guarded(lambda: self._solver.solve(rhs.array_r, accuracy=INEXACT))
        step.array = 0.0 if found is None else self._free * found

    def _test(self, snes: PETSc.SNES, steps: int, norms: tuple[float, float, float]) -> int:
        size = norms[2]
        if self._error or not np.isfinite(size):
            return _REASON.DIVERGED_FUNCTION_DOMAIN
        rate = size / self._previous if steps else 0.0
        self._previous: float = size
        if not size or self._is_small(self._fresh and rate > 0.5):
            return _REASON.CONVERGED_FNORM_ABS
        if rate >= 1 and not self._jacobians:
            return _REASON.DIVERGED_DTOL  # the old Jacobian led astray; start again without it
        if not self._jacobians:
            self._best = self._y
        self._renew = self._renew and not steps or rate > _CONTRACTION
        exhausted = self._renew and self._jacobians >= _MAX_JACOBIANS
        return _REASON.DIVERGED_MAX_IT if exhausted else _REASON.CONVERGED_ITERATING

    def _is_small(self, stagnant: bool) -> bool:
        matrix = self._solver.matrix
        if matrix is None or not self._solver.prepared:
            return False
        # Random signs keep the terms of a row from cancelling, as absolute values would.
        rough = matrix.apply(self._signs * (np.abs(self._y) + self._floor))
        size, load, terms = self._state.norms(self._r, matrix.apply(self._free * self._y), rough)
        if stagnant:
            return size.sum() <= _STAGNANT_LOAD * load.sum() + _STAGNANT_ROUND_OFF * terms.sum()
        return bool(np.all(size <= _LOAD * load + _ROUND_OFF * terms))

    def close(self) -> None:
        self._snes.destroy()
