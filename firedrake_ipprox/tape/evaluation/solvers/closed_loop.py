r"""The Jacobian :math:`A` of a state equation plus a matrix :math:`D` with a block for each node.

:math:`D` enters the forms, as an integral whose quadrature points are the nodes. So the user's
preconditioner sees it, whether that splits fields, assembles on coarse meshes or is matrix-free.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import firedrake as fd
import numpy as np
import ufl

from firedrake_ipprox.core.problem.ranks import Array

from ...upstream.types import Expr
from ..forms.templates import Compiled, Slots, Unreadable, nodal_measure
from ..graph.variables import Variable, is_real, part_of, read
from .direct import DirectSolver
from .equation import Equation
from .linear import JacobianSolver
from .user import UserSolver

_NAME, _ROLE = "ipprox_blocks", "feedback_"


def absolute(blocks: Array, power: float = 1.0) -> Array:
    """A ``power`` of the absolute values of some symmetric matrices."""
    if blocks.shape[1] == 1:
        return np.abs(blocks) ** power
    values, vectors = np.linalg.eigh(blocks)
    return (vectors * np.abs(values[:, None]) ** power) @ vectors.transpose(0, 2, 1)


def times(blocks: Array, vectors: Array) -> Array:
    """Each of some matrices times its vector."""
    return np.einsum("nij,nj->ni", blocks, vectors)


class Part:
    """Subspace ``index`` of a ``state``, whose entries are values at nodes."""

    def __init__(self, state: Variable, index: int) -> None:
        self.index, space = index, state.space[index]
        element, self.width = space.ufl_element(), space.block_size
        if is_real(space) or element.mapping() != "identity":
            raise Unreadable("a subspace has no values at nodes")
        self._factor, self._measure = nodal_measure(space)
        scalar = element.sub_elements[0] if element.num_sub_elements else element
        #: A row for each node, with the places of its entries in the state.
        self.place = part_of(state.space, index).reshape(-1, self.width)
        shape = (self.width, self.width)
        self.blocks = Variable(
            state.ranks, fd.TensorFunctionSpace(space.mesh(), scalar, shape=shape)
        )
        values = Slots(state.ranks, [Variable(state.ranks, fd.FunctionSpace(space.mesh(), scalar))])
        (field,) = values.holders
        test = fd.TestFunction(field.function_space())
        #: How many cells have each node.
        self.sharing = read(fd.assemble(self._over_nodes(test)))
        self._means = Compiled(values, self._over_nodes(ufl.cell_avg(field) * test))
        self._is_linear = np.max(scalar.degree()) <= 1

    def _over_nodes(self, value: Expr) -> ufl.Form:
        return self._factor * value * self._measure

    def term(self, test: Expr, blocks: fd.Function, trial: Expr) -> ufl.Form:
        left, right = (
            ufl.as_vector([each[i] if i else each for i in np.ndindex(each.ufl_shape)])
            for each in (test, trial)
        )
        return self._over_nodes(ufl.dot(left, blocks * right))

    def even(self, sums: Array) -> None:
        """Average a state's row ``sums`` over cells: those of a quadratic vanish at vertices."""
        for place in () if self._is_linear else self.place.T:
            sums[place] = self._means.vector([sums[place]]) / self.sharing


class ClosedLoop:
    """The template of ``A + D`` for an equation. ``D`` is zero but on its ``parts``."""

    def __init__(self, equation: Equation) -> None:
        self.equation, state, self.parts = equation, equation.state, list[Part]()
        for index in range(len(state.space)):
            with suppress(Unreadable):
                self.parts.append(Part(state, index))
        own = equation.slots
        slots = Slots(own.ranks, [*own.variables, *(part.blocks for part in self.parts)])
        arguments = fd.TestFunction(state.space), fd.TrialFunction(state.space)
        tests, trials = (ufl.split(a) if len(state.space) > 1 else [a] for a in arguments)
        terms = [
            part.term(tests[part.index], blocks, trials[part.index])
            for part, blocks in zip(self.parts, slots.holders[len(own.holders) :], strict=True)
        ]
        form, self._approximation = (
            form and sum(terms, slots.substitute(form, own.holders))
            for form in (equation.pivot.form, equation.approximation)
        )
        self._jacobian = Compiled(slots, form, **equation.pivot.options)

    def solver(self, singular: bool) -> JacobianSolver:
        """A new one like the equation's own, which keeps its nullspace if still ``singular``."""
        setup = self.equation.setting.setup
        if setup.direct:
            return DirectSolver(self._jacobian, setup, _ROLE)
        dropped = () if singular else ("nullspace", "transpose_nullspace")
        keywords = {k: v for k, v in setup.keywords.items() if k not in dropped}
        setup = replace(self.equation.iterative, keywords=keywords)
        solver = _Solver(self._jacobian, setup, self._approximation, self.equation.free, _ROLE)
        solver.take(self.parts)
        return solver

    def arrays(self, own: Sequence[Array], blocks: Sequence[Array]) -> list[Array]:
        """What a solver is prepared with: the equation's ``own``, and each part's ``blocks``."""
        shares = (b / p.sharing[:, None, None] for b, p in zip(blocks, self.parts, strict=True))
        return [*own, own[-1], *(share.ravel() for share in shares)]


class _Transfers(fd.TransferManager):
    """Gives a coarse node the sum of the blocks around it, where injection would pick one."""

    def inject(self, fine: fd.Function, coarse: fd.Function) -> None:
        if not fine.name().startswith(_NAME):
            super().inject(fine, coarse)
            return
        self.restrict(*(fd.Cofunction(f.function_space().dual(), f.dat) for f in (fine, coarse)))
        blocks = coarse.dat.data
        blocks[...] = absolute(blocks.reshape(-1, *coarse.ufl_shape)).reshape(blocks.shape)


class _Solver(UserSolver):
    """Relaxes the nodes at which ``D`` outweighs ``A``, before and after the user's solver.

    Their rows would take up its whole tolerance. And a block may be stiff in one direction
    alone, which a smoother that works entry by entry cannot tell.
    """

    transfers = _Transfers

    def take(self, parts: list[Part]) -> None:
        self._parts, self._first = parts, len(self.slots.holders) - len(parts)
        for holder in self.slots.holders[self._first :]:
            holder.rename(_NAME)

    def prepare(self, arrays: Sequence[Array]) -> None:
        super().prepare(arrays)
        diagonal, self._stiff = self.diagonal(), list[tuple[Array, Array]]()
        for part, shares in zip(self._parts, arrays[self._first :], strict=True):
            blocks = shares.reshape(-1, part.width, part.width) * part.sharing[:, None, None]
            own = np.einsum("nii->ni", blocks)
            rest = np.abs(diagonal[part.place] - own)
            stiff = own.sum(axis=1) > rest.sum(axis=1)
            own += rest
            self._stiff.append((part.place[stiff], np.linalg.pinv(blocks[stiff], hermitian=True)))

    def _relaxed(self, residual: Array) -> Array:
        step = np.zeros_like(residual)
        for place, inverses in self._stiff:
            step[place] = times(inverses, residual[place])
        return step

    def approximate(self, rhs: Array, transpose: bool) -> Array:
        solution = self._relaxed(rhs)
        solution += super().approximate(rhs - self.apply(solution, transpose), transpose)
        return solution + self._relaxed(rhs - self.apply(solution, transpose))
