"""Figures of a fit, with matplotlib: which panels there are, and where."""

from importlib import import_module
from typing import Any

import numpy as np

from .._engine.problem import Misses, Part
from .._engine.record import Record, check_data, parts_with_misses, problem_for
from .._errors import require
from .._input.options import choose
from .._native import correlation_of
from .abscissas import abscissa_for
from .images import draw_image
from .marks import Rows, literal
from .panels import Panel, spaced
from .report import describe
from .style import Style
from .views import families, nyquist, profiles

_MOST_RESULTS = 12
_MOST_SETS, _ACROSS = 12, 3  # beyond the first, some are picked


def plot(
    fit: Record,
    kind: str,
    ax: Any,
    log: str | None,
    components: bool,
    x: str | None = None,
    by: str | None = None,
    results: bool = False,
) -> Any:
    views = {
        "correlation": _correlation,
        "nyquist": nyquist,
        "family": families,
        "profile": profiles,
    }
    choose("kind", kind, ("fit", "residuals", *views))
    choose("log", log, (None, "x", "y", "xy"))
    others: dict[str, Any] = {"components": components and kind != "fit"}
    others |= {"log": log and kind != "family", "x": x, "by": by} if kind in views else {}
    for name in (name for name, is_given in others.items() if is_given):
        raise ValueError(f"a plot of the {kind} takes no {name}")
    pyplot = require("matplotlib.pyplot", "plot", "a plot")
    given = None if ax is None else list(np.ravel(np.array(ax, object)))
    if kind in views:
        figure = views[kind](pyplot, fit, given)
        for axes in given or figure.axes:
            axes.set(**{f"{axis}scale": "log" for axis in log or ""})
    else:
        figure = _of_data(pyplot, fit, kind, given, log, components, (x, by))
    if results:
        _box_of_results(fit, (given or figure.axes)[0])
    return figure


def _box_of_results(fit: Record, axes: Any) -> None:
    """They join the legend, which finds the corner that has least in it."""
    report = describe(fit, Style("parentheses"))  # whose values end with their uncertainties
    lines = [f"{r.name} = {r.shown._replace(is_short=False)}" for r in report.rows if r.value]
    lines[_MOST_RESULTS:] = ["..."] * (len(lines) > _MOST_RESULTS)
    handles, labels = axes.get_legend_handles_labels() if axes.get_legend() else ([], [])
    blank = import_module("matplotlib.patches").Patch(visible=False)
    text = literal("\n".join([*lines, f"({report.level} confidence)"]))
    title = axes.get_legend().get_title().get_text() if axes.get_legend() else None
    axes.legend([*handles, blank], [*labels, text], title=title, fontsize="small", loc="best")


def _of_data(
    pyplot: Any,
    fit: Record,
    kind: str,
    given: list[Any] | None,
    log: str | None,
    components: bool,
    columns: tuple[str | None, str | None],
) -> Any:
    if not fit.problem.in_memory:
        raise ValueError('this fit has no data in memory to plot; only "correlation" needs none')
    problem_for(fit.unrounded, "plot", with_rows=True)
    check_data(fit, with_y=False)
    sets = fit.problem.parts
    panels = []
    for part, misses in parts_with_misses(fit):
        rows = _rows(part, misses)
        x = abscissa_for(part, rows.fitted, *columns)
        panels.append(Panel(fit, part, rows, x, log or "", components))
    layout = sets[0].layout
    if len(sets) == len(layout.planes) == 1 and len(layout.shape) == 2 and not panels[0].x:
        return draw_image(pyplot, panels[0], kind, given)
    if components and not all(panel.x for panel in panels):
        raise ValueError("components can be drawn only against a single x")
    if given is None:
        return _new_figure(pyplot, fit, panels, kind)
    if len(given) not in (1, len(sets), 2 * len(sets) if kind == "fit" else 1):
        raise ValueError(f"ax has {len(given)} axes; give one, or one or a pair for each set")
    for k, panel in enumerate(panels):
        share = max(1, len(given) // len(sets))
        own = given[k * share % len(given) :][:share]
        shared = len(given) < len(sets)
        shows_fit = kind == "fit" and panel.x
        above, below = (own[0], (own[1:] or [None])[0]) if shows_fit else (None, own[-1])
        panel.draw(pyplot, above, below, k if shared else None)
    return given[0].figure


def _rows(part: Part, misses: Misses) -> Rows:
    noise, y = part.noise, np.where(part.used, part.y, np.nan)
    sigma_x = None if noise.sigma_x is None else noise.sigma_x[:, 0]
    bars = noise.error_bars(part.y)
    bars = None if bars is None else np.where(part.used, bars, np.nan)
    return Rows(y, y - misses.in_y, part.normalised(misses), bars, sigma_x)


def _new_figure(pyplot: Any, fit: Record, panels: list[Panel], kind: str) -> Any:
    chosen = spaced(len(panels), _MOST_SETS)
    across = min(_ACROSS, len(chosen))
    down = -(-len(chosen) // across)
    height = 5.2 if kind == "fit" and panels[0].x else 3.2
    size = (6.4, height) if len(chosen) == 1 else (4.2 * across, 3.8 * down)
    figure = pyplot.figure(figsize=size, layout="constrained")
    if len(chosen) < len(panels):
        figure.suptitle(f"{len(chosen)} of {len(panels)} sets")
    for place, k in zip(figure.add_gridspec(down, across), chosen, strict=False):
        above = None
        if kind == "fit" and panels[k].x:
            top, place = place.subgridspec(2, 1, height_ratios=(3, 1))
            above = figure.add_subplot(top)
            above.tick_params(labelbottom=False)
        below = figure.add_subplot(place, sharex=above)
        panels[k].draw(pyplot, above, below)
        if fit.problem.is_list:
            (above or below).set_title(f"set {k}")
    return figure


def _correlation(pyplot: Any, fit: Record, given: list[Any] | None) -> Any:
    m = len(fit.names)
    side = min(9.0, 3.2 + 0.2 * m)
    axes = given[0] if given else pyplot.subplots(figsize=(side + 1, side), layout="constrained")[1]
    correlation = correlation_of(fit.solution)
    image = axes.imshow(correlation, cmap="RdBu_r", vmin=-1, vmax=1)
    ticks = range(0, m, 1 + m // 50)
    labels = [literal(fit.names[j]) for j in ticks]
    axes.set_xticks(ticks, labels, rotation=90 if m > 8 else 0)
    axes.set_yticks(ticks, labels)
    if m <= 8:
        for (i, j), r in np.ndenumerate(correlation):
            colour = "white" if abs(r) > 0.6 else "black"
            axes.text(j, i, f"{r:.2f}", ha="center", va="center", color=colour, fontsize=9)
    axes.figure.colorbar(image, ax=axes, label="correlation", shrink=0.8)
    return axes.figure
