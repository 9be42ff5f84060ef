"""Figures other than the data against x: Nyquist's, the families, and the profiles."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._analysis.diagnostics import abscissa_of
from .._analysis.predictions import predict_part
from .._analysis.profiles import chi2_along
from .._engine.record import Record, parts_with_misses
from .._native import FREE
from .marks import DATA, MODEL, literal, points

_MOST_PANELS, _ACROSS = 12, 3
_REACH, _STEPS = 1.6, 12  # of a profile on each side, in uncertainties; and its points there


def grid_of_axes(pyplot: Any, count: int, given: list[Any] | None, **shared: Any) -> list[Any]:
    if given is not None:
        if len(given) != count:
            raise ValueError(f"ax has {len(given)} axes, but this plot needs {count}")
        return given
    across = min(count, 2 if count == 4 else _ACROSS)
    down = -(-count // across)
    size = (6.4, 4.4) if count == 1 else (3.6 * across, 2.9 * down)
    layout = {"figsize": size, "squeeze": False, "layout": "constrained"}
    every = pyplot.subplots(down, across, **layout, **shared)[1].ravel()
    for spare in every[count:]:
        spare.remove()
    return list(every[:count])


def nyquist(pyplot: Any, fit: Record, given: list[Any] | None) -> Any:
    """With the imaginary part turned upward, as is usual for an impedance."""
    pairs = [pair for pair in parts_with_misses(fit) if pair[0].layout.is_complex]
    if not pairs:
        raise ValueError("a Nyquist plot needs complex data in memory")
    (axes,) = grid_of_axes(pyplot, 1, given)
    for k, (part, misses) in enumerate(pairs):
        y, x = part.layout.as_given(np.where(part.used, part.y, np.nan)).ravel(), abscissa_of(part)
        curve, is_alone = y - part.layout.as_given(misses.in_y).ravel(), len(pairs) == 1
        if x and part.curve.text and not part.layout.labels:
            ends = np.nanmin(x[1]), np.nanmax(x[1])
            grid = np.geomspace(*ends, 400) if ends[0] > 0 else np.linspace(*ends, 400)
            curves = [predict_part(fit, part, grid).value]
        else:
            order = np.argsort(x[1][: len(y)]) if x else np.arange(len(y))
            groups = np.column_stack([0 * order, *(i.codes for i in part.layout.labels.values())])
            cells = np.unique(groups[order], axis=0, return_inverse=True)[1].ravel()
            curves = [curve[order][cells == cell] for cell in range(cells.max() + 1)]
        name = "data" if is_alone else f"set {k}"
        points(axes, y.real, -y.imag, DATA if is_alone else f"C{k}", name)
        for n, one in enumerate(curves):
            label = "fit" if is_alone and not n else None
            axes.plot(one.real, -one.imag, color=MODEL if is_alone else f"C{k}", label=label)
    name = literal(fit.labels.y_name)
    axes.set(xlabel=f"Re {name}", ylabel=f"−Im {name}")
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend(frameon=False, fontsize="small")
    return axes.figure


def _places_of(labels: tuple[str, ...]) -> Any:
    """Numbers or dates, if they are all that."""
    for kind in (float, "M8"):
        try:
            return np.array(labels, kind)
        except ValueError:
            continue
    return np.array([literal(label) for label in labels])


def families(pyplot: Any, fit: Record, given: list[Any] | None) -> Any:
    found = list(fit.problem.parameters.families.items())[:_MOST_PANELS]
    if not found:
        raise ValueError("this fit has no families of parameters to plot")
    indices = {s.name: s.by for part in fit.problem.parts for s in part.curve.slots if s.by}
    every = grid_of_axes(pyplot, len(found), given)
    for axes, (name, family) in zip(every, found, strict=True):
        x, values = _places_of(family.labels), fit.solution.values[family.places]
        widths = fit.solution.uncertainty[family.places]
        points(axes, x, values, DATA, name, np.where(np.isfinite(widths), widths, np.nan))
        if x.dtype.kind != "U":
            axes.plot(np.sort(x), values[np.argsort(x)], color=DATA, linewidth=0.6)
        index = indices.get(name, "label")
        axes.set(xlabel=literal("group" if index.startswith("per[") else index))
        axes.set(ylabel=literal(name))
    return every[0].figure


def profiles(pyplot: Any, fit: Record, given: list[Any] | None) -> Any:
    """Beside the parabola that the quoted uncertainty presumes."""
    solution = (fit := fit.unrounded).solution
    chosen = np.flatnonzero((solution.roles == FREE) & np.isfinite(solution.uncertainty))
    if not len(chosen) or not solution.scale > 0 or fit.problem.options.robust:
        raise ValueError("profiles need a fit with finite errors, and without robust weights")
    every = grid_of_axes(pyplot, min(len(chosen), _MOST_PANELS), given)
    limit, steps = (solution.coverage * solution.scale) ** 2, np.linspace(0, _REACH, _STEPS + 1)
    for axes, j in zip(every, chosen.tolist(), strict=False):
        value, width = solution.values[j], solution.uncertainty[j]
        bounds = fit.problem.parameters.limits[1:3, j]
        down, up = (np.clip(value + side * width * steps, *bounds) for side in (-1, 1))
        x = np.append(down[::-1], up)
        chi2 = np.append(chi2_along(fit, j, down)[::-1], chi2_along(fit, j, up))
        axes.plot(x, chi2, color=MODEL, label="profile")
        parabola = solution.chi2 + limit * ((x - value) / width) ** 2
        axes.plot(x, parabola, "--", color=DATA, linewidth=1, label="parabola")
        level = f"{100 * fit.problem.options.confidence:.6g}% limit"
        axes.axhline(solution.chi2 + limit, color="0.5", linewidth=1, label=level)
        axes.set(xlabel=literal(fit.names[j]), ylabel=fit.problem.parts[0].noise.loss_name)
        axes.set_ylim(solution.chi2 - 0.1 * limit, solution.chi2 + 3 * limit)
        axes.locator_params(axis="x", nbins=4)
    every[0].legend(frameon=False, fontsize="small", loc="upper center")
    if len(chosen) > len(every):
        every[0].figure.suptitle(f"the first {len(every)} of {len(chosen)} parameters")
    return every[0].figure
