"""The inner product that ``Control(riesz_map=...)`` asks for."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
import ufl
from firedrake.petsc import DEFAULT_DIRECT_SOLVER
from pyadjoint.enlisting import Enlist

from firedrake_ipprox.core.problem.geometry import Geometry
from firedrake_ipprox.core.problem.protocol import EvaluationError
from firedrake_ipprox.core.problem.ranks import Array, Operator, Ranks
from firedrake_ipprox.core.regularizers.proxes import Proximal, Separable

from ...evaluation.forms.templates import Compiled, Slots
from ...evaluation.graph.operators import Sparse
from ...evaluation.graph.variables import Variable, is_real, read, write
from ...evaluation.solvers.linear import Factorisation, SolverSetup
from ...evaluation.solvers.user import UserSolver
from ...upstream import internals

NODAL = "nodal L2"
#: The relative residual that a solve with the metric may leave.
_ACCURACY = 1e-8


def _requested(variable: Variable, riesz_map: Any) -> tuple[str, Any, Any, Any]:
    """The name, bilinear form (``None`` if diagonal), conditions and solver parameters."""
    space = variable.space
    if riesz_map is None or space is None:
        return NODAL, None, None, None
    name = "RieszMap" if isinstance(riesz_map, fd.RieszMap) else str(riesz_map)
    if name not in ("RieszMap", "l2", "L2", "H1"):
        if not callable(riesz_map):
            raise ValueError(
                f"Unknown riesz_map {riesz_map!r}. Use 'L2', 'H1', 'l2' or a RieszMap."
            )
        return "a callable", "unknown", None, None
    if variable.is_dual and name != "l2":
        return (NODAL, None, None, None) if name == "L2" else (name, "unknown", None, None)
    if name != "RieszMap":
        if name == "l2" or is_real(space):
            return (name if name == "l2" else NODAL), None, None, None
        riesz_map = fd.RieszMap(space, name)
    own, form, bcs, parameters = internals.riesz_inner_product(riesz_map)
    if own != space:
        raise ValueError(
            "The control's RieszMap is for another function space. Build it on the control's own."
        )
    return ("l2", None, None, None) if isinstance(form, str) else (name, form, bcs, parameters)


def fixed_by_riesz_map(variable: Variable, riesz_map: Any) -> Array:
    """The dofs that a Riesz map's boundary conditions keep every gradient from moving."""
    bcs = _requested(variable, riesz_map)[2]
    if not bcs:
        return np.zeros(variable.size, bool)
    marks = write(fd.Function(variable.space), np.ones(variable.size))
    for bc in bcs if isinstance(bcs, list | tuple) else [bcs]:
        bc.zero(marks)
    return read(marks) == 0


class _Metric:
    """A Riesz map's ``matrix``, and solves with it that are accurate whatever its solver is.

    Stationarity is measured by these solves. So the user's solver is repeated on its residual,
    and gives way to a factorisation if that does not help.
    """

    def __init__(self, variable: Variable, riesz_map: Any, prefix: str) -> None:
        _, form, bcs, parameters = _requested(variable, riesz_map)
        assembled = fd.assemble(form, bcs=bcs, mat_type="aij")
        self.variable, self.matrix = variable, Sparse(assembled.petscmat, assembled)
        self._prefix = prefix + "riesz_"
        self._factors: Factorisation | None = None
        if not parameters:
            self._factorise()
            return
        zeros = [internals.bc_with(bc, 0) for bc in Enlist(bcs or [])]
        operator = Compiled(Slots(variable.ranks, []), form, bcs=zeros)
        given = {"ksp_type": "cg", **petsctools.flatten_parameters(parameters)}
        setup, free = (
            SolverSetup(None, given, {}, prefix, True),
            ~fixed_by_riesz_map(variable, riesz_map),
        )
        self._solver = UserSolver(operator, setup, None, free, "riesz_")
        self._solver.prepare([])

    def _factorise(self) -> Factorisation:
        parameters = {"pc_type": "cholesky", "pc_factor_mat_solver_type": DEFAULT_DIRECT_SOLVER}
        self._factors = Factorisation(self.matrix.mat, parameters, self._prefix)
        if not self._factors.set_up():
            raise ValueError(
                "The control's RieszMap is singular. Add a mass term or boundary conditions."
            )
        return self._factors

    def solve(self, dual: Array) -> Array:
        if self._factors is None:
            with suppress(EvaluationError):
                primal = self._solver.solve(dual)
                error, size = self.variable.norms(self.matrix.apply(primal) - dual, dual).sum(
                    axis=1
                )
                if not error > _ACCURACY * size:
                    return primal
        return (self._factors or self._factorise()).solve(dual)


def _is_zero(part: Proximal, where: Array) -> bool:
    if not isinstance(part, Separable):
        return False
    bounded = np.isfinite(part.lower) | np.isfinite(part.upper)
    return not part.nodes.ranks.any(where & (bounded | (part.l1 > 0) | (part.quadratic > 0)))


def choose_geometry(
    variables: Sequence[Variable],
    riesz_maps: Sequence[Any],
    parts: Sequence[Proximal],
    ranks: Ranks,
    prefix: str,
    has_norms: bool,
) -> tuple[Geometry, list[str]]:
    """The geometry, and a note for each request that it does not follow.

    A prox is exact only in a diagonal metric, and one that is not entrywise only
    in the nodal weights. Elsewhere those weights stand in: the minimiser is the same.
    """
    separable = all(isinstance(part, Separable) for part in parts)
    names, weights, notes = [], [], []
    grams: list[Operator | None] = []
    inverses: list[Operator | None] = []
    for variable, riesz_map, part in zip(variables, riesz_maps, parts, strict=True):
        name, form, _, _ = _requested(variable, riesz_map)
        diagonal, gram, inverse = part.nodes.weights, None, None
        if name == "l2" and separable:
            diagonal = np.ones_like(diagonal)
        elif name == "L2" and variable.space.ufl_element().embedded_superdegree == 0:
            pass
        elif (
            isinstance(form, ufl.Form)
            and separable
            and not has_norms
            and _is_zero(part, ~fixed_by_riesz_map(variable, riesz_map))
            and not any(map(is_real, variable.space))
        ):
            metric = _Metric(variable, riesz_map, prefix)
            gram, inverse = metric.matrix.apply, metric.solve
        elif name != NODAL:
            reason = (
                "has no inner product to read"
                if form == "unknown"
                else "gives the bounds and regularizer no exact prox"
            )
            notes.append(
                f"The Riesz map ({name}) {reason}; using the {NODAL} metric, which has the "
                "same minimiser."
            )
            name = NODAL
        names.append(name)
        weights.append(diagonal)
        grams.append(gram)
        inverses.append(inverse)
    name = ", ".join(dict.fromkeys(names))
    if not any(grams):
        return Geometry(ranks, np.concatenate(weights), name), notes
    splits = np.cumsum([len(w) for w in weights])[:-1]

    def blockwise(operators: list[Operator | None], power: int) -> Operator:
        return lambda x: np.concatenate(
            [
                operator(piece) if operator else piece * w**power
                for operator, piece, w in zip(operators, np.split(x, splits), weights, strict=True)
            ]
        )

    return Geometry(
        ranks, np.concatenate(weights), name, blockwise(grams, 1), blockwise(inverses, -1)
    ), notes
