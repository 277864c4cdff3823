"""Bilinear forms with a Real argument, which Firedrake does not assemble into one matrix."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.formmanipulation import split_form
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.algorithms.replace import Replacer

from firedrake_ipprox.core.problem.ranks import Ranks

from ...upstream import internals
from ..graph.operators import (
    Column,
    Factor,
    Linear,
    Sparse,
    Stacking,
    Transposed,
    from_entries,
    joined,
)
from ..graph.variables import Variable, is_real, owned_size, read, write


def has_real_argument(form: ufl.BaseForm) -> bool:
    return any(is_real(part) for a in form.arguments() for part in a.function_space())


class _Replacer(Replacer):
    """It also looks into a shape derivative, which only the form compiler expands."""

    coordinate_derivative = Replacer.reuse_if_untouched


def _replaced(form: ufl.Form, changes: dict[ufl.Argument, Any]) -> ufl.Form:
    return map_integrand_dags(_Replacer(changes), form)


class RealBlocks:
    """Assembles such a form block by block. A Real's row and column belong to rank 0."""

    def __init__(self, ranks: Ranks, form: ufl.Form, bcs: Sequence[fd.DirichletBC] = ()) -> None:
        self.ranks, spaces = ranks, [argument.function_space() for argument in form.arguments()]
        self._shape = owned_size(spaces[0]), owned_size(spaces[1])
        self._rows, self._columns = (Stacking(ranks, [*map(owned_size, s)]) for s in spaces)
        self._parts = [[Variable(ranks, part) for part in space] for space in spaces]
        self._blocks, self._square = [], spaces[0] == spaces[1]
        for (i, j), block in split_form(form):
            if isinstance(block, ufl.Form) and not block.empty():
                reals = [is_real(argument.function_space()) for argument in block.arguments()]
                changes = {
                    a: ufl.as_ufl(1.0)
                    if real
                    else fd.Argument(a.function_space(), a.number() * (not reals[0]))
                    for a, real in zip(block.arguments(), reals, strict=True)
                }
                block = expand_derivatives(_replaced(expand_derivatives(block), changes))
                if not block.empty():
                    options = {} if any(reals) else {"mat_type": "aij"}
                    self._blocks.append((i, j, reals, internals.assembler(block, **options)))
        marks = write(fd.Function(spaces[0]), np.ones(self._shape[0]))
        for bc in bcs:
            bc.zero(marks)
        self._fixed = (self._rows.start + np.flatnonzero(read(marks) == 0)) if bcs else None

    def assemble(self) -> Sparse:
        # Factorisations want every diagonal entry to be there.
        diagonal = self._rows.start + np.arange(self._shape[0] * self._square)
        triples = [(diagonal, diagonal, 0.0 * diagonal)]
        for i, j, reals, assembler in self._blocks:
            tensor = assembler.assemble()
            operator: Linear | None = None
            if all(reals):
                operator = Factor(self.ranks, tensor)
            elif reals[0]:
                operator = Transposed(Column(self.ranks, read(tensor), self._parts[1][j]))
            elif reals[1]:
                operator = Column(self.ranks, read(tensor), self._parts[0][i])
            rows, columns, values = (operator or Sparse(tensor.petscmat)).entries()
            triples.append((self._rows.of(i, rows), self._columns.of(j, columns), values))
        matrix = from_entries(self.ranks, self._shape, joined(triples))
        if self._fixed is not None:
            matrix.zeroRowsColumns(self._fixed.astype(fd.utils.IntType))
        return Sparse(matrix)
