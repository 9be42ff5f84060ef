"""Figures of a batch: some of its curves, or a map of each parameter."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._engine.record import Record
from .._errors import require
from .._input.options import choose
from .batch_report import BatchTable, curve_name
from .marks import literal
from .panels import spaced
from .plot import plot
from .views import grid_of_axes

_MOST_CURVES = 12


def plot_batch(
    table: BatchTable, fit_of: Callable[[int], Record], kind: str | None, log: str | None
) -> Any:
    kind = kind or ("maps" if len(table.shape) == 2 else "curves")
    choose("kind", kind, ("curves", "maps"))
    pyplot = require("matplotlib.pyplot", "plot", "a plot")
    if kind == "maps":
        return _maps(pyplot, table)
    good = np.flatnonzero(table.converged)
    if not len(good):
        raise ValueError("no curve of this batch was fitted")
    chosen = good[spaced(len(good), _MOST_CURVES)].tolist()
    every = grid_of_axes(pyplot, len(chosen), None)
    for axes, place in zip(every, chosen, strict=True):
        plot(fit_of(place), "fit", axes, log, False)
        axes.set_title(literal(curve_name(table.shape, table.labels, place)), fontsize="medium")
        if axes is not every[0] and axes.get_legend():
            axes.get_legend().remove()
    if len(chosen) < len(table.converged):
        every[0].figure.suptitle(f"{len(chosen)} of {len(table.converged)} curves")
    return every[0].figure


def _maps(pyplot: Any, table: BatchTable) -> Any:
    if len(table.shape) != 2:
        raise ValueError(f"maps need a batch with two axes, and this has the shape {table.shape}")
    maps = [*zip(table.names, table.values.T, strict=True), ("DSE", table.dse)]
    every = grid_of_axes(pyplot, len(maps), None)
    for axes, (name, values) in zip(every, maps, strict=True):
        image = axes.imshow(values.reshape(table.shape))
        axes.set_title(literal(name))
        axes.figure.colorbar(image, ax=axes, shrink=0.85)
    return every[0].figure
