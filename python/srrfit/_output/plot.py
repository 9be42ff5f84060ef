"""Figures of a fit, with matplotlib."""

from typing import Any

import numpy as np

from .._analysis.diagnostics import abscissa
from .._analysis.predictions import predict
from .._engine.record import Record, problem_for, with_residuals
from .._errors import require
from .._input.options import choose
from .._native import Floats, correlation_of
from .marks import MODEL, literal, points
from .set_plots import plot_sets


def plot(fit: Record, kind: str) -> Any:
    choose("kind", kind, ("fit", "residuals", "correlation"))
    pyplot = require("matplotlib.pyplot", "plot", "a plot")
    if kind == "correlation":
        return _correlation(pyplot, fit)
    residuals = with_residuals(fit).outcome.residuals
    if residuals is None:
        raise ValueError('this fit has no data in memory to plot; only "correlation" needs none')
    problem = problem_for(fit.unrounded, "plot", with_rows=True)
    data, used = problem.data, problem.data.used()
    y, sigma = data.y, np.broadcast_to(data.sigma, len(used))
    if data.covariance_root is not None:
        y, residuals = data.covariance_root.T @ y, data.covariance_root.T @ residuals
        sigma = np.linalg.norm(data.covariance_root, axis=0)
    if fit.problem.curve.sets:
        return plot_sets(pyplot, fit, kind, y, residuals, sigma)
    single = abscissa(fit)
    x: Any
    label, x = single or ("row", np.arange(len(y)) if data.kept is None else data.kept.nonzero()[0])
    if single is None and fit.labels.lines is not None:
        label, x = "line", fit.labels.lines[x]
    if single and kind == "fit":
        figure, (above, below) = pyplot.subplots(
            2, sharex=True, height_ratios=(3, 1), figsize=(6.4, 5.2), layout="constrained"
        )
        _data_and_curve(above, fit, x[used], y[used], sigma[used] if data.weighted else None)
    else:
        figure, below = pyplot.subplots(figsize=(6.4, 3.2), layout="constrained")
    below.axhline(0, color=MODEL, linewidth=1)
    points(below, x[used], (residuals / sigma)[used], None)
    below.set_xlabel(literal(fit.labels.x_name or label))
    below.set_ylabel("residual / σ" if data.weighted else "residual")
    return figure


def _data_and_curve(axes: Any, fit: Record, x: Floats, y: Floats, sigma: Floats | None) -> None:
    points(axes, x, y, sigma)
    curve = fit.problem.curve
    at_data = np.unique(x)
    grid = np.union1d(np.linspace(x.min(), x.max(), 400), at_data[:: 1 + len(at_data) // 2000])
    try:
        band = predict(
            fit, {next(iter(curve.x)): grid} if isinstance(curve.x, dict) else grid, None
        )
        value, width = np.reshape(band.value, grid.shape), np.reshape(band.uncertainty, grid.shape)
    except Exception:  # a function that works at its own x alone
        used = fit.problem.data.as_given().used()
        own = curve.given_x if curve.as_given else curve.x
        band, order = predict(fit, own, None), np.argsort(x)
        grid, value, width = (
            x[order],
            *(np.ravel(a)[used][order] for a in (band.value, band.uncertainty)),
        )
    axes.plot(grid, value, color=MODEL, linewidth=1.2, label="fit", zorder=3)
    if np.isfinite(width).any():
        label = f"{100 * fit.problem.options.confidence:.6g}% confidence band"
        axes.fill_between(
            grid, value - width, value + width, color=MODEL, alpha=0.25, lw=0, label=label
        )
    axes.set_ylabel(literal(fit.labels.y_name))
    axes.legend(frameon=False, loc="upper right" if len(x) > 10**5 else "best")


def _correlation(pyplot: Any, fit: Record) -> Any:
    m = len(fit.names)
    side = min(9.0, 3.2 + 0.2 * m)
    figure, axes = pyplot.subplots(figsize=(side + 1, side), layout="constrained")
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
    figure.colorbar(image, label="correlation", shrink=0.8)
    return figure
