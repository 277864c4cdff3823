"""Pictures of a result. They need matplotlib: ``pip install ".[plot]"``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations
from pyadjoint.enlisting import Enlist

from firedrake_ipprox.core.problem.ranks import Array, Ranks
from firedrake_ipprox.tape.evaluation.graph.variables import is_real

from .result import Result

_PIXELS = 240


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with: pip install matplotlib"
        ) from error
    return pyplot


def plot_history(result: Result | Mapping[str, Any], axes: Any = None) -> Any:
    """Draw stationarity and complementarity against the step number; return the axes.

    ``result`` is one result, or several by their labels.
    """
    axes = axes or _pyplot().subplots(layout="constrained")[1]
    for label, each in ({"": result} if hasattr(result, "history") else result).items():
        steps, colour = [record.inner for record in each.history], None
        for name, style in (("stationarity", "-"), ("complementarity", "--")):
            values = np.array([getattr(record, name) for record in each.history])
            if np.any(values > 0):
                shown = np.where(values > 0, values, np.nan)
                (line,) = axes.semilogy(
                    steps, shown, style, color=colour, label=f"{label} {name}".strip(), lw=1.2
                )
                colour = line.get_color() if label else None
    axes.set(xlabel="step", title="convergence")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
    return axes


def _sampled(field: Any) -> tuple[list[Array], Array]:
    """A grid over the mesh, through its middle in 3-D, and the field there; NaN outside."""
    mesh = field.function_space().mesh()
    points = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    ranks, dimension = Ranks(mesh.comm), mesh.geometric_dimension
    ends = [(ranks.min(column), ranks.max(column)) for column in points.T]
    lines = [np.linspace(*end, _PIXELS + 2)[1:-1] for end in ends[:2]]
    grid = np.meshgrid(*lines, *([np.mean(end)] for end in ends[2:]), indexing="ij")
    probe = fd.PointEvaluator(
        mesh, np.reshape(grid, (dimension, -1)).T, missing_points_behaviour="ignore"
    )
    return lines, np.reshape(probe.evaluate(field), [_PIXELS] * len(lines))


@no_annotations
def plot_field(field: Any, axes: Any = None, title: str = "") -> Any:
    """Draw a Function, a vector by its magnitude, and return the axes.

    A 3-D field is cut halfway along its last coordinate. In parallel, all ranks
    must call this, and only a picture's worth of samples is exchanged.
    """
    axes = axes or _pyplot().subplots(layout="constrained")[1]
    from firedrake import pyplot as native

    mesh = field.function_space().mesh()
    if field.ufl_shape:
        space = fd.FunctionSpace(mesh, "DG", field.ufl_element().embedded_superdegree)
        field, title = fd.Function(space).interpolate(fd.sqrt(fd.inner(field, field))), f"|{title}|"
    ranks, values = Ranks(mesh.comm), field.dat.data_ro
    low, high = ranks.min(values), ranks.max(values)
    # Zero is dark on either side.
    colours: dict[str, Any] = {"cmap": "viridis_r" if -low > high else "viridis"}
    colours |= {"vmin": low, "vmax": high}
    if min(-low, high) > 0.05 * max(-low, high):
        colours = {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    axes.set_title(title)
    if mesh.topological_dimension == 0:
        points = mesh.coordinates.dat.data_ro.reshape(len(values), mesh.geometric_dimension)
        points, values = (np.concatenate(mesh.comm.allgather(each)) for each in (points, values))
        heights = values if mesh.geometric_dimension == 1 else points[:, 1]
        drawn = axes.scatter(points[:, 0], heights, c=values, **colours)
    elif mesh.geometric_dimension == 1:
        (line,), samples = _sampled(field)
        axes.plot(line, samples)
        return axes
    elif mesh.geometric_dimension == 2 and ranks.size == 1:
        drawn = native.tripcolor(field, axes=axes, **colours)
    else:
        lines, samples = _sampled(field)
        drawn = axes.pcolormesh(*lines, samples.T, **colours)
    axes.figure.colorbar(drawn, ax=axes, shrink=0.8)
    if mesh.topological_dimension:
        axes.set_aspect("equal")
        axes.margins(0)
    return axes


@no_annotations
def plot_result(result: Result, filename: Any = None, *, constraint: int = 0) -> Any:
    """Draw the controls, one constraint's state and multiplier, and the history.

    The figure is returned, and saved by rank 0 if ``filename`` is given.
    """
    panels = [("control", control) for control in Enlist(result.control)]
    if result.states:
        panels.append(("state", result.states[constraint]))
        panels.append(("multiplier density", result.multiplier_densities[constraint]))
    panels = [
        (t, f.riesz_representation() if isinstance(f, fd.Cofunction) else f) for t, f in panels
    ]
    panels = [
        (title, part)
        for title, field in panels
        if isinstance(field, fd.Function)
        for part in field.subfunctions
        if not is_real(part.function_space())
    ]
    columns = 2 if len(panels) == 3 else min(len(panels) + 1, 3)
    rows = -(-(len(panels) + 1) // columns)
    figure, grid = _pyplot().subplots(
        rows, columns, figsize=(4.4 * columns, 3.5 * rows), layout="constrained", squeeze=False
    )
    for (title, field), axes in zip(panels, grid.flat, strict=False):
        plot_field(field, axes, title)
    plot_history(result, grid.flat[len(panels)])
    for axes in grid.flat[len(panels) + 1 :]:
        axes.remove()
    if filename is not None and (panels[0][1].comm if panels else fd.COMM_WORLD).rank == 0:
        figure.savefig(filename, dpi=100)
    return figure
