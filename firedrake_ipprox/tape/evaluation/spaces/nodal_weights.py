"""Positive nodal weights of a function space, and coefficients sampled at its nodes."""

from __future__ import annotations

from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyop2 import op2
from ufl.algorithms import extract_coefficients
from ufl.domain import extract_domains

from firedrake_ipprox.core.problem.ranks import Array, Ranks
from firedrake_ipprox.core.regularizers.nodes import Nodes

from ...upstream import internals
from ...upstream.types import Space
from ..graph.variables import Variable, is_real, owned_size, read
from .elements import is_continuous, is_pointwise


def nodal_weights(
    ranks: Ranks, space: Space, measure: ufl.Measure | None = None
) -> tuple[Array, bool]:
    """A weight for each owned dof, zero outside ``measure``, and whether they are lumped.

    Lumped weights, the integrals of the basis functions, make a consistent
    quadrature rule. Where some of those are not positive, as at the vertices of
    quadratic triangles, the mass matrix's diagonal is scaled to the same total.
    """
    weights, lumped = [], True
    for part in space:
        part = part.collapse() if len(space) > 1 else part
        over = ufl.dx(part.mesh()) if measure is None else measure
        side = ufl.avg if measure is not None and _is_interior(measure) else lambda f: f
        if is_real(part):
            volume = fd.assemble(fd.Function(fd.FunctionSpace(part.mesh(), "R", 0), val=1.0) * over)
            weights.append(np.full(owned_size(part), volume))
            continue
        test = fd.TestFunction(part)
        sums = None
        if is_pointwise(part):
            total = sum(test[index] if index else test for index in np.ndindex(test.ufl_shape))
            sums = read(fd.assemble(side(total) * over))
            if measure is None and part.ufl_element().embedded_superdegree <= 1:
                weights.append(sums)
                continue
        mass = side(ufl.inner(fd.TrialFunction(part), test)) * over
        if side is ufl.avg:  # Firedrake assembles no diagonal there
            diagonal = fd.assemble(mass, mat_type="aij").petscmat.getDiagonal().array_r.copy()
        else:
            diagonal = read(fd.assemble(mass, diagonal=True))
        diagonal[diagonal < 1e-22 * ranks.max(diagonal)] = 0.0
        if sums is not None and not ranks.any((diagonal > 0) & (sums < 0.1 * diagonal)):
            weights.append(np.where(diagonal > 0, sums, 0.0))
            continue
        lumped = False
        weights.append(
            diagonal if sums is None else diagonal * ranks.sum(sums) / ranks.sum(diagonal)
        )
    return np.concatenate(weights), lumped


def _is_interior(measure: ufl.Measure) -> bool:
    return hasattr(measure, "integral_type") and measure.integral_type().startswith("interior")


def sample(variable: Variable, coefficient: Any, name: str, upper: bool = False) -> Array:
    """``coefficient``, called ``name`` in errors, at the owned dofs of ``variable``.

    A scalar serves all components. Where a discontinuous coefficient has several
    values at a node, an ``upper`` bound takes the least and anything else the greatest.
    """
    space = variable.space
    real = isinstance(coefficient, fd.Function) and is_real(coefficient.function_space())
    if (real or isinstance(coefficient, fd.Constant)) and not coefficient.ufl_shape:
        coefficient = float(coefficient)
    if isinstance(coefficient, Real):
        return np.full(variable.size, float(coefficient))
    if space is None:
        raise TypeError(
            f"Cannot use {coefficient!r} as {name}: a scalar needs a number or a Constant."
        )
    if isinstance(coefficient, fd.Function) and coefficient.function_space() == space:
        return read(coefficient)
    if isinstance(coefficient, fd.Constant):
        coefficient = coefficient.values()
    if isinstance(coefficient, list | tuple | np.ndarray):
        return _sample_parts(variable, coefficient, name, upper)
    if not isinstance(coefficient, ufl.core.expr.Expr):
        raise TypeError(
            f"Cannot use {coefficient!r} as {name}. Give a number, a Function or a UFL expression."
        )
    if len(space) > 1:
        whole = isinstance(coefficient, fd.Function) and len(coefficient.function_space()) == len(
            space
        )
        parts = coefficient.subfunctions if whole else [coefficient] * len(space)
        return _sample_parts(variable, parts, name, upper)
    mesh = space.mesh()
    homes = {mesh, internals.parent_mesh(mesh), *getattr(mesh, "submesh_ancestors", ())}
    if not homes.issuperset(extract_domains(coefficient)):
        raise ValueError(
            f"Cannot use {name}: it is defined on a different mesh. Interpolate it onto the "
            "mesh of the function that it applies to."
        )
    if not coefficient.ufl_shape and space.value_shape:
        coefficient = ufl.as_tensor(np.full(space.value_shape, coefficient, dtype=object).tolist())
    if coefficient.ufl_shape != space.value_shape:
        raise ValueError(
            f"Cannot use {name}: it has shape {coefficient.ufl_shape}, but must be a scalar or "
            f"have shape {space.value_shape}."
        )
    if is_real(space):
        if any(not is_real(c.function_space()) for c in extract_coefficients(coefficient)):
            raise ValueError(f"Cannot use {name}: it varies in space, but applies to a Real.")
        return read(fd.Function(space).assign(coefficient))
    access = None
    if is_continuous(fd.Function(space)) and not all(
        map(is_continuous, extract_coefficients(coefficient))
    ):
        access = op2.MIN if upper else op2.MAX
    return read(fd.assemble(fd.interpolate(coefficient, space, access=access)))


def _sample_parts(variable: Variable, values: Any, name: str, upper: bool) -> Array:
    """One entry for each subspace, for each component, or for each owned dof."""
    space, ranks = variable.space, variable.ranks
    unbounded = np.inf if upper else -np.inf
    if not isinstance(values, np.ndarray):
        values = [unbounded if value is None else value for value in values]
    if len(space) > 1 and not ranks.any(len(values) != len(space)):
        parts = [Variable(ranks, part.collapse()) for part in space]
        return np.concatenate(
            [sample(p, v, name, upper) for p, v in zip(parts, values, strict=True)]
        )
    if (
        len(space) == 1
        and space.value_shape
        and not all(isinstance(v, Real) for v in np.ravel(np.array(values, object)))
    ):
        return sample(variable, ufl.as_tensor(values), name, upper)
    flat = np.asarray(values, dtype=float).ravel()
    if len(space) == 1 and not ranks.any(len(flat) != space.block_size):
        return np.tile(flat, variable.size // len(flat))
    if ranks.any(len(flat) != variable.size):
        raise ValueError(
            f"Cannot use {name}: its {len(flat)} entries match neither the components nor the "
            "dofs on this rank. Give a number or a Function."
        )
    return flat.copy()


class FieldNodes(Nodes):
    """The nodes of a control.

    The entries of a Cofunction are those of its density times the nodal weights. So they get
    the inverse weights, which give it the norm of that density.
    """

    def __init__(self, variable: Variable) -> None:
        self.variable, self._nodal = variable, variable.nodal
        space, self._masses, self.lumped = self._nodal.space, np.ones(variable.size), True
        if space is not None:
            self._masses, self.lumped = nodal_weights(variable.ranks, space)
        shape = () if space is None else space.value_shape if len(space) == 1 else None
        weights = 1 / self._masses if variable.is_dual else self._masses
        super().__init__(weights, shape, variable.ranks)

    def sample(self, coefficient: Any, name: str, upper: bool = False) -> Array:
        if (
            isinstance(coefficient, fd.Cofunction)
            and coefficient.function_space() == self.variable.space
        ):
            return read(coefficient)
        return sample(self._nodal, coefficient, name, upper)

    def share(self, measure: ufl.Measure | None) -> Array:
        if self.variable.space is None:
            return super().share(measure)
        return restricted_weights(self._nodal, measure) / self._masses


def measure_key(measure: Any) -> Any:
    """Equal only for measures of the same region, which their text does not always show."""
    plain = isinstance(measure, ufl.Measure) and measure.subdomain_data() is None
    return repr(measure) if plain else id(measure)


def restricted_weights(variable: Variable, measure: ufl.Measure | None) -> Array:
    """The nodal weights of ``measure``, which must cover something."""
    if measure is not None and not isinstance(
        measure, ufl.measure.Measure | ufl.measure.MeasureSum
    ):
        raise TypeError(f"measure must be a UFL measure such as dx(1) or ds, but got {measure!r}.")
    weights = nodal_weights(variable.ranks, variable.space, measure)[0]
    if not variable.ranks.any(weights > 0):
        raise ValueError(
            f"The measure {measure} covers no node of the mesh. Check its subdomain id."
        )
    return weights
