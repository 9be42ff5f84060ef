"""An image, its model and its residuals, side by side."""

from typing import Any

import numpy as np

from .._input.arguments import arrays_in
from .._input.containers import magnitude
from .._input.matching import along_axes_of
from .marks import literal
from .panels import Panel


def _coordinates(panel: Panel) -> list[tuple[str, Any]]:
    """Down and across: a variable that changes that way alone, or else the pixels' numbers."""
    shape, x = panel.part.layout.shape, panel.part.curve.shown_x
    found: list[tuple[str, Any]] = [("row", np.arange(shape[0])), ("column", np.arange(shape[1]))]
    for name, values in (x if isinstance(x, dict) else arrays_in(x)).items():
        try:
            grid = np.broadcast_to(
                np.asarray(magnitude(along_axes_of(values, panel.part.layout.like)), float), shape
            )
        except (TypeError, ValueError):
            continue
        for axis, lines in enumerate((grid.T, grid)):
            steps = np.diff(lines[0])
            if (lines == lines[0]).all() and ((steps > 0).all() or (steps < 0).all()):
                found[axis] = str(name), lines[0]
    return found


def draw_image(pyplot: Any, panel: Panel, kind: str, given: list[Any] | None) -> Any:
    if panel.with_components:
        raise ValueError("the plot of an image takes no components")
    rows, count = panel.rows, 3 if kind == "fit" else 1
    if given is None:
        size = (4.0 * count + 0.6, 3.6)
        layout = {"sharex": True, "sharey": True, "squeeze": False, "layout": "constrained"}
        given = list(pyplot.subplots(1, count, figsize=size, **layout)[1][0])
    elif len(given) != count:
        raise ValueError(f"ax has {len(given)} axes, but this plot of an image needs {count}")
    (down_name, down), (across_name, across) = _coordinates(panel)
    both = np.array([rows.y, rows.fitted])
    both = both[both > 0] if "y" in panel.log else both
    values = {
        "norm": "log" if "y" in panel.log else None,
        "vmin": np.nanmin(both),
        "vmax": np.nanmax(both),
    }
    reach = np.nanmax(abs(rows.standardised)) or 1.0
    pictures = [
        ("data", rows.y, values),
        ("model", rows.fitted, values),
        (panel.residual_name, rows.standardised, {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}),
    ]
    for axes, (title, image, style) in zip(given, pictures[-count:], strict=True):
        mesh = axes.pcolormesh(
            across, down, image.reshape(panel.part.layout.shape), rasterized=True, **style
        )
        axes.set(
            title=title, xlabel=literal(across_name), xscale="log" if "x" in panel.log else "linear"
        )
        axes.figure.colorbar(mesh, ax=axes)
    given[0].set_ylabel(literal(down_name))
    return given[0].figure
