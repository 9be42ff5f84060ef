"""Figures of a global fit: a panel for each set, and a colour for each group."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._analysis.diagnostics import abscissa_of
from .._analysis.predictions import predict_set
from .._engine.record import Record
from .._engine.tasks import DataSet
from .._input.data import UNIT_SIGMA, Observations
from .._native import Floats, Integers
from .marks import DATA, MODEL, literal, points

_MOST_SETS, _MOST_GROUPS, _MOST_NAMED = 12, 100, 10  # beyond which some are picked, or not named
_ACROSS = 3


class _Rows(NamedTuple):
    """NaN where a datum is left out."""

    y: Floats
    residuals: Floats
    sigma: Floats


def plot_sets(pyplot: Any, fit: Record, kind: str, *columns: Floats) -> Any:
    data, sets = fit.problem.data, fit.problem.curve.sets
    whole = np.full((3, data.n_given), np.nan)
    whole[:, data.as_given().used()] = np.array(columns)[:, data.used()]
    parts = np.split(whole, np.cumsum([math.prod(one.shape) for one in sets])[:-1], axis=1)
    chosen = _spaced(len(sets), _MOST_SETS)
    across = min(_ACROSS, len(chosen))
    down = -(-len(chosen) // across)
    size = (6.4, 5.2) if len(chosen) == 1 else (4.2 * across, 3.8 * down)
    figure = pyplot.figure(figsize=size, layout="constrained")
    if len(chosen) < len(sets):
        figure.suptitle(f"{len(chosen)} of {len(sets)} sets")
    for place, k in zip(figure.add_gridspec(down, across), chosen, strict=False):
        top = _panel(pyplot, figure, place, fit, sets[k], _Rows(*parts[k]), kind)
        if fit.problem.curve.is_list:
            top.set_title(f"set {k}")
    return figure


def _spaced(count: int, most: int) -> Integers:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _groups(one: DataSet, used: Any) -> tuple[list[tuple[str, Integers]], int]:
    """The name and the rows of some combinations of labels, and how many there are."""
    rows = np.flatnonzero(used)
    if not one.labels:
        return [("data", rows)], 1
    codes = np.column_stack([index.codes[rows] for index in one.labels.values()])
    found, cells = np.unique(codes, axis=0, return_inverse=True)
    groups = []
    for k in _spaced(len(found), _MOST_GROUPS):
        labels = (index.labels[c] for index, c in zip(one.labels.values(), found[k], strict=True))
        groups.append((", ".join(labels), rows[cells.ravel() == k]))
    return groups, len(found)


def _panel(
    pyplot: Any, figure: Any, place: Any, fit: Record, one: DataSet, rows: _Rows, kind: str
) -> Any:
    weighted, used = fit.problem.data.weighted, np.isfinite(rows.sigma)
    single = abscissa_of(one.curve, Observations(rows.y, UNIT_SIGMA, False))
    name, x = single or ("row", np.arange(len(used), dtype=float))
    if single is None and fit.labels.lines is not None:
        name, x = "line", fit.labels.lines
    groups, count = _groups(one, used) if single else ([("data", np.flatnonzero(used))], 1)
    above = None
    if single and kind == "fit":
        grid = place.subgridspec(2, 1, height_ratios=(3, 1))
        above = figure.add_subplot(grid[0], ylabel=literal(fit.labels.y_name))
        above.tick_params(labelbottom=False)
        place = grid[1]
    below = figure.add_subplot(place, sharex=above, xlabel=literal(fit.labels.x_name or name))
    below.set_ylabel("residual / σ" if weighted else "residual")
    below.axhline(0, color="0.5", linewidth=1)
    for k, (label, some) in enumerate(groups):
        colour = f"C{k}" if count <= _MOST_NAMED else pyplot.cm.viridis(k / len(groups))
        colour = DATA if count == 1 else colour
        points(below, x[some], (rows.residuals / rows.sigma)[some], None, colour, literal(label))
        if above is not None and len(some):
            errors = rows.sigma[some] if weighted else None
            points(above, x[some], rows.y[some], errors, colour, literal(label))
            curve = _curve(fit, one, name, x[some], some[0], (rows.y - rows.residuals)[some])
            above.plot(*curve, color=MODEL if count == 1 else colour, linewidth=1.2, zorder=3)
    top = above or below
    if 1 < count <= _MOST_NAMED:
        title = ", ".join(index for index in one.labels if not index.startswith("per["))
        top.legend(frameon=False, title=literal(title), fontsize="small")
    elif count > len(groups):
        top.set_title(f"{len(groups)} of {count} groups", loc="right", fontsize="small")
    return top


def _curve(
    fit: Record, one: DataSet, name: str, x: Floats, row: int, fitted: Floats
) -> tuple[Floats, Floats]:
    grid = np.linspace(x.min(), x.max(), 300)
    labels = {key: index.labels[index.codes[row]] for key, index in one.labels.items()}
    per = {slot.name: [labels[slot.by]] * len(grid) for slot in one.slots if slot.by}
    try:
        if isinstance(one.curve.model, str):
            found = predict_set(fit, one, {name: grid, **labels})
        else:
            found = predict_set(fit, one, grid, per=per)
        return grid, np.reshape(found.value, grid.shape)
    except Exception:  # a function that works at its own x alone
        order = np.argsort(x)
        return x[order], fitted[order]
