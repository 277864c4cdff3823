"""Pictures of a result. They need matplotlib: ``pip install ".[plot]"``."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations
from pyadjoint.enlisting import Enlist

from firedrake_ipprox.core.problem.ranks import Array, Ranks
from firedrake_ipprox.tape.evaluation.graph.variables import is_real
from firedrake_ipprox.tape.reading.script.shapes import Coordinates, placed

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


def _sampled(field: Any, exactly: bool = False) -> tuple[list[Array], Array]:
    """A grid over the mesh, through its middle in 3-D, and the field there; NaN outside.

    Unless the outline is wanted ``exactly``, points near the mesh count as inside.
    """
    mesh = field.function_space().mesh()
    points = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    ranks, dimension = Ranks(mesh.comm), mesh.geometric_dimension
    ends = [(ranks.min(column), ranks.max(column)) for column in points.T]
    lines = [np.linspace(*end, _PIXELS + 2)[1:-1] for end in ends[:2]]
    grid = np.meshgrid(*lines, *([np.mean(end)] for end in ends[2:]), indexing="ij")
    points, own = np.reshape(grid, (dimension, -1)).T, mesh.tolerance
    try:
        probe = fd.PointEvaluator(mesh, points, 1e-8 if exactly else own, "ignore")
        return lines, np.reshape(probe.evaluate(field), [_PIXELS] * len(lines))
    finally:
        mesh.tolerance = own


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


def _plot_shapes(shape: Coordinates, axes: Any) -> None:
    """The first outline over the last mesh. In 3-D and in parallel, both are sampled."""
    from firedrake import pyplot as native

    mesh = shape.first.function_space().mesh()
    is_plain = mesh.geometric_dimension == mesh.topological_dimension == 2 and mesh.comm.size == 1
    ones = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1)
    for label, (colour, style) in {"last": ("C0", "solid"), "first": ("C3", "dashed")}.items():
        with placed([getattr(shape, label)]):
            outline = []
            if is_plain:
                cells = {"linewidths": 0.3, "edgecolors": "0.5", "visible": label == "last"}
                _, *outline = native.triplot(mesh, axes=axes, interior_kw=cells)
                for part in outline:
                    part.set(color=colour, linestyle=style, linewidth=1.5, label=None)
            if not outline:  # Firedrake draws only the facets that have markers
                lines, samples = _sampled(ones, exactly=True)
                _plot_outline(axes, lines, np.isfinite(samples), colour, style)
        axes.plot([], color=colour, linestyle=style, label=label)
    axes.set(title="shape", aspect="equal")
    axes.legend(fontsize="small", loc="upper right")


def _plot_outline(axes: Any, lines: list[Array], inside: Array, colour: str, style: str) -> None:
    lines = [np.pad(line, 1, "reflect", reflect_type="odd") for line in lines]
    levels = np.pad(1.0 * inside, 1)
    if len(lines) == 1:
        axes.plot(*lines, levels, color=colour, linestyle=style)
    else:
        axes.contour(*lines, levels.T, [0.5], colors=colour, linestyles=style)


@no_annotations
def plot_result(result: Result, filename: Any = None, *, constraint: int = 0) -> Any:
    """Draw the controls, one constraint's state and multiplier, and the history.

    If the control moves a mesh, its first and last shape come first, and fields are drawn on the
    last. The figure is returned, and saved by rank 0 if ``filename`` is given.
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
    drawings = [partial(_plot_shapes, shape) for shape in result.shapes]
    drawings += [partial(plot_field, field, title=title) for title, field in panels]
    drawings.append(partial(plot_history, result))
    columns = 2 if len(drawings) == 4 else min(len(drawings), 3)
    rows = -(-len(drawings) // columns)
    figure, grid = _pyplot().subplots(
        rows, columns, figsize=(4.4 * columns, 3.5 * rows), layout="constrained", squeeze=False
    )
    with placed(shape.last for shape in result.shapes):
        for draw, axes in zip(drawings, grid.flat, strict=False):
            draw(axes=axes)
    for axes in grid.flat[len(drawings) :]:
        axes.remove()
    fields = [field for _, field in panels] + [shape.first for shape in result.shapes]
    if filename is not None and (fields[0].comm if fields else fd.COMM_WORLD).rank == 0:
        figure.savefig(filename, dpi=100)
    return figure
