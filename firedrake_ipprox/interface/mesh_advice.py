"""What a user is told when the mesh, and not the model, has limited a shape."""

from __future__ import annotations

from collections.abc import Iterator

from firedrake_ipprox.core.outer.run import Run
from firedrake_ipprox.tape.evaluation.graph.problem import split
from firedrake_ipprox.tape.evaluation.spaces.cells import count_cells
from firedrake_ipprox.tape.model import Model
from firedrake_ipprox.tape.reading.constraints.mesh_quality import LeastQuality, MeshQuality

#: A quality this near its bound is on it.
_ON_THE_BOUND = 1e-3


def mesh_advice(model: Model, run: Run) -> Iterator[str]:
    """A note for each ``MeshQuality`` that is active at the last iterate."""
    assert run.iterate is not None
    pieces = split([each.variable for each in model.bounded], run.iterate.point.c)
    for number, (each, quality) in enumerate(zip(model.bounded, pieces, strict=True)):
        if not isinstance(each.constraint, MeshQuality):
            continue
        if count := count_cells(each.variable.space, quality - each.lower < _ON_THE_BOUND):
            limit = f"MeshQuality, as multiplier_densities[{number}] shows"
            if isinstance(each.constraint, LeastQuality):
                limit = "being all but flat, which MeshQuality(mesh, 0.3) would prevent"
            yield (
                f"The mesh holds the design back: {count} of its cells are limited by {limit}. "
                "To go further, remesh the last shape and run again."
            )
