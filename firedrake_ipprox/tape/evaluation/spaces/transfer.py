"""Moving values between meshes, and saying where a dof lies."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firedrake_ipprox.core.problem.ranks import Array

from ...upstream.types import Space
from ..graph.variables import Variable, is_real, owned, owned_size, read
from .elements import shaped_space
from .nodal_weights import nodal_weights


def transfer(value: Any, target: Variable, fallback: Array) -> Array:
    """The owned entries of ``value`` on ``target``; ``fallback`` where it is not defined."""
    space = target.space
    if isinstance(value, fd.Cofunction) and target.is_dual:
        if value.function_space() == space:
            return read(value)
        source = Variable.like(target.ranks, value).nodal
        old, new = (nodal_weights(target.ranks, v.space)[0] for v in (source, target.nodal))
        return new * transfer(source.primal(read(value) / old), target.nodal, fallback / new)
    if not isinstance(value, fd.Function):
        if not target.scalar or np.size(value) != target.count:
            raise ValueError("its values have another shape")
        return owned(target.ranks, value)
    if value.function_space() == space:
        return read(value)
    if (
        space is None
        or len(space) != len(value.function_space())
        or space.value_shape != value.ufl_shape
    ):
        raise ValueError("its values have another shape")
    parts = zip(value.subfunctions, space, strict=True)
    values = np.concatenate([_part(source, part.collapse()) for source, part in parts])
    return np.where(np.isnan(values), fallback, values)


def _part(source: Any, space: Space) -> Array:
    if is_real(space):
        return read(source)
    mesh, element, through = space.mesh(), space.ufl_element(), space
    if element not in ufl.H1 and element.embedded_superdegree > 0:
        # Nodes inside the cells see one side of a jump only.
        interior = fd.FunctionSpace(mesh, "DG", element.embedded_superdegree).ufl_element()
        through = shaped_space(mesh, interior, space.value_shape)
    missing = {"allow_missing_dofs": True, "default_missing_val": np.nan}
    moved = fd.assemble(fd.interpolate(source, through, **missing))
    return read(moved if through == space else fd.assemble(fd.interpolate(moved, space)))


def locate(variable: Variable, entry: int | None) -> str:
    """Words for the place of the owned ``entry``. Collective; other ranks pass ``None``."""
    if variable.scalar:
        return f" in entry {entry}" if variable.count > 1 else ""
    words, start = "", 0
    for field, part in enumerate(variable.space):
        mesh, element = part.mesh(), part.ufl_element()
        scalar = element.sub_elements[0] if element.sub_elements else element
        nodes = fd.assemble(
            fd.interpolate(ufl.SpatialCoordinate(mesh), fd.VectorFunctionSpace(mesh, scalar))
        )
        if entry is not None and 0 <= entry - start < owned_size(part):
            node, component = divmod(entry - start, part.block_size)
            point = np.atleast_1d(nodes.dat.data_ro[node])
            words = f" at x = ({', '.join(f'{x:.6g}' for x in point)})"
            words += f", field {field}" * (len(variable.space) > 1)
            words += f", component {component}" * (part.block_size > 1)
        start += owned_size(part)
    return words
