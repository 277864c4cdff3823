"""The controls as one flat vector, with their regularizers and metric."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import Control, Tape

from firedrake_ipprox.core.problem.ranks import Array, Ranks
from firedrake_ipprox.core.regularizers.all_controls import Regularization
from firedrake_ipprox.core.regularizers.proxes import Proximal
from firedrake_ipprox.regularizers import (
    Box,
    Regularizer,
    SquaredL2Norm,
    Weighted,
    resolve,
)

from ...evaluation.graph.problem import split
from ...evaluation.graph.variables import Variable
from ...evaluation.spaces.elements import dofs_bound, is_pointwise
from ...evaluation.spaces.nodal_weights import FieldNodes
from ...upstream.types import Field, Space
from ..script.measure_block import spanning_blocks
from .riesz_maps import choose_geometry, fixed_by_riesz_map
from .shape_control import ShapeControl


def communicator(controls: Sequence[Control], tape: Tape) -> Any:
    """That of the first Function among the controls, or else on the tape."""
    for block in spanning_blocks(tape):  # this member may have no Function at all
        return block.ensemble.comm
    taped = (v.output for block in tape.get_blocks() for v in block.get_dependencies())
    for source in ([control.control for control in controls], taped):
        for value in source:
            if isinstance(value, Field):
                return value.comm
    return fd.COMM_WORLD


class Controls:
    """pyadjoint ``Control`` objects, of which those numbered in ``frozen`` must not move."""

    def __init__(self, controls: Sequence[Control], ranks: Ranks, frozen: set[int]) -> None:
        for control in controls:
            if not isinstance(control.control, Field | float):
                raise TypeError(
                    f"A control of type {type(control.control).__name__} is not supported. Use a "
                    "Function (on the 'R' space for a constant), a Cofunction or an AdjFloat. "
                    "For a mesh, use a ShapeControl."
                )
        self.controls, self.ranks, self.frozen = list(controls), ranks, frozen
        self.taped = [control.block_variable for control in controls]
        if len(set(self.taped)) < len(self.taped):
            raise ValueError("The same control is listed twice. List each once.")
        meshes = [control.mesh for control in controls if isinstance(control, ShapeControl)]
        if len(set(meshes)) < len(meshes):
            raise ValueError(
                "Two ShapeControls move the same mesh. Use one, with all the markers in boundary=."
            )
        self.variables = [Variable.like(ranks, control.control) for control in controls]
        self.start = self.flatten([control.tape_value() for control in controls])

    def flatten(self, values: Sequence[Any]) -> Array:
        return np.concatenate(
            [v.flatten(value) for v, value in zip(self.variables, values, strict=True)]
        )

    def primal(self, x: Array) -> list[Any]:
        """New Functions and AdjFloats, named like the controls."""
        values = [
            v.primal(piece)
            for v, piece in zip(self.variables, split(self.variables, x), strict=True)
        ]
        for value, control in zip(values, self.controls, strict=True):
            if isinstance(value, Field):
                value.rename(control.control.name())
        return values

    def dual(self, x: Array) -> list[Any]:
        return [
            v.dual(piece) for v, piece in zip(self.variables, split(self.variables, x), strict=True)
        ]

    def penalty(
        self,
        terms: Sequence[list[Regularizer]],
        whole: Ranks,
        prefix: str,
        nodal: bool,
        has_norms: bool,
    ) -> tuple[Regularization, list[tuple[Any, Any, Variable]], list[str]]:
        """R from each control's ``terms``, the terms that must be integrated exactly, and notes.

        Weights that are not lumped would change a quadratic cost by a fixed factor,
        so there it comes back as ``(form, coefficient, variable)`` for the smooth part.
        ``has_norms`` tells of further nonsmooth terms, which have no prox.
        """
        parts: list[Proximal] = []
        maps = [None if nodal else control.riesz_map for control in self.controls]
        loose: list[str] = []
        by_space: dict[tuple[Space, bool], FieldNodes] = {}
        smooth, starts = [], split(self.variables, self.start)
        for k, (variable, start) in enumerate(zip(self.variables, starts, strict=True)):
            if (key := (variable.space, variable.is_dual)) not in by_space:
                by_space[key] = FieldNodes(variable)
            nodes, own = by_space[key], [] if k in self.frozen else list(terms[k])
            if variable.is_dual:
                own = [
                    term.on_density(nodes, variable.primal) if isinstance(term, Weighted) else term
                    for term in own
                ]
            for term in [] if nodes.lumped else list(own):
                if (
                    isinstance(term, SquaredL2Norm)
                    and not variable.is_dual
                    and (form := _exact_square(term, nodes))
                ):
                    smooth.append((*form, variable))
                    own.remove(term)
                elif not (isinstance(term, Box) or is_pointwise(variable.space)):
                    family = variable.space.ufl_element().family()
                    raise ValueError(
                        f"{term!r} acts on nodal values, which {family} does not have. Use a "
                        "Lagrange control, or put a smooth term in the functional."
                    )
            if (
                any(isinstance(term, Box) for term in own)
                and variable.space is not None
                and not variable.is_dual
            ):
                loose += _loose_bounds(variable.space, k)
            held = fixed_by_riesz_map(variable, maps[k]) | (k in self.frozen)
            if variable.ranks.any(held):
                boxes: list[Regularizer] = [term for term in own if isinstance(term, Box)]
                start = resolve(boxes, nodes).prox(start, 1.0)
                ends = (np.where(held, start, end) for end in (-np.inf, np.inf))
                own.append(Box(*map(variable.primal, ends)))
            parts.append(resolve(own, nodes))
        geometry, notes = choose_geometry(self.variables, maps, parts, whole, prefix, has_norms)
        return Regularization(parts, geometry), smooth, loose + notes


def _loose_bounds(space: Space, number: int) -> list[str]:
    """A note if bounds on the dofs of a control do not bound the field."""
    for part in space:
        if not dofs_bound(part):
            element = part.ufl_element()
            curved = is_pointwise(part) and np.max(element.degree()) > 1
            exactly = ", between_nodes=True" if curved else ""
            return [
                f"bounds= holds only for the dofs of control {number}; in {element.family()} of "
                f"degree {element.degree()} the field can exceed them. To bound the field, add "
                f"StateConstraint(u, lower, upper{exactly})."
            ]
    return []


def _exact_square(term: SquaredL2Norm, nodes: FieldNodes) -> tuple[Any, Any] | None:
    term.sample(nodes)
    weight = fd.Constant(term.weight) if isinstance(term.weight, Real) else term.weight
    if not isinstance(weight, ufl.core.expr.Expr) or weight.ufl_shape:
        return None
    u = fd.Function(nodes.variable.space)
    return 0.5 * weight * ufl.inner(u, u) * (ufl.dx if term.measure is None else term.measure), u
