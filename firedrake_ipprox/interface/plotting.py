"""Pictures of a result. They need matplotlib: ``pip install ".[plot]"``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations
from pyadjoint.enlisting import Enlist

from ..tape.arrays import is_real
from .result import Result


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Install it with: pip install matplotlib") from error
    return pyplot


def plot_history(result: Result | Mapping[str, Any], axes: Any = None) -> Any:
    """Draw stationarity and complementarity against the step number; return the axes.

    ``result`` is one result, or several by their labels.
    """
    axes = axes or _pyplot().subplots(layout="constrained")[1]
    for label, each in ({"": result} if hasattr(result, "history") else result).items():  # type: ignore[union-attr]
        steps, colour = [record.inner for record in each.history], None
        for name, style in (("stationarity", "-"), ("complementarity", "--")):
            values = np.array([getattr(record, name) for record in each.history])
            if np.any(values > 0):
                shown = np.where(values > 0, values, np.nan)
                (line,) = axes.semilogy(steps, shown, style, color=colour, label=f"{label} {name}".strip(), lw=1.2)
                colour = line.get_color() if label else None
    axes.set(xlabel="step", title="convergence")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
    return axes


@no_annotations
def plot_field(field: Any, axes: Any = None, title: str = "") -> Any:
    """Draw a Function on a 1-D or 2-D mesh, a vector by its magnitude; return the axes."""
    pyplot, mesh = _pyplot(), field.function_space().mesh()
    from firedrake import pyplot as fields

    if mesh.comm.size > 1 or mesh.geometric_dimension > 2:
        raise ValueError(
            "Fields can be plotted only in one or two dimensions and in serial. Write them with "
            "VTKFile and open them in ParaView; plot_history always works."
        )
    axes = axes or pyplot.subplots(layout="constrained")[1]
    if field.ufl_shape:
        degree = field.ufl_element().embedded_superdegree
        field = fd.Function(fd.FunctionSpace(mesh, "DG", degree)).interpolate(fd.sqrt(fd.inner(field, field)))
        title = f"|{title}|"
    low, high = field.dat.data_ro.min(), field.dat.data_ro.max()
    colours: dict[str, Any] = {"cmap": "viridis"}
    if min(-low, high) > 0.05 * max(-low, high):
        colours = {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    points = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    if mesh.geometric_dimension == 1:
        axes.plot(points, field.dat.data_ro, "o") if mesh.topological_dimension == 0 else fields.plot(field, axes=axes)
    else:
        if mesh.topological_dimension == 0:
            drawn = axes.scatter(*points.T, c=field.dat.data_ro, **colours)
        else:
            drawn = fields.tripcolor(field, axes=axes, **colours)
        axes.figure.colorbar(drawn, ax=axes, shrink=0.8)
        axes.set_aspect("equal")
        axes.margins(0)
    axes.set_title(title)
    return axes


def plot_result(result: Result, filename: Any = None, *, constraint: int = 0) -> Any:
    """Draw the controls, one constraint's state and multiplier, and the history.

    The figure is returned, and saved if ``filename`` is given.
    """
    panels = [("control", control) for control in Enlist(result.control)]
    if result.states:
        panels.append(("state", result.states[constraint]))
        panels.append(("multiplier density", result.multiplier_densities[constraint]))
    panels = [
        (title, part)
        for title, field in panels
        if isinstance(field, fd.Function)
        for part in field.subfunctions
        if not is_real(part.function_space())
    ]
    columns = 2 if len(panels) == 3 else min(len(panels) + 1, 3)
    rows = -(-(len(panels) + 1) // columns)
    figure, grid = _pyplot().subplots(rows, columns, figsize=(4.4 * columns, 3.5 * rows), layout="constrained", squeeze=False)
    for (title, field), axes in zip(panels, grid.flat, strict=False):
        plot_field(field, axes, title)
    plot_history(result, grid.flat[len(panels)])
    for axes in grid.flat[len(panels) + 1 :]:
        axes.remove()
    if filename is not None:
        figure.savefig(filename, dpi=100)
    return figure
