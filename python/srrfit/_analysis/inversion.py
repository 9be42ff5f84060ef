"""Calibration: the x at which the model has a given value."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._engine.record import Record
from .._errors import listing
from .._input.data import as_floats
from .._input.labels import label_text
from .._input.settings import counted
from .._input.units import as_fitted
from .._models.curves import Curve
from .._models.function_curve import FunctionCurve
from .._native import Floats, as_dense
from .derived import as_estimate
from .diagnostics import abscissa_of
from .estimate import Estimate
from .predictions import predict

_GRID = 2001  # points, evenly spaced and again in the logarithm
_MOST_HALVINGS = 200
_JUMP = 1e-3  # of a bracket's rise: what is left across neighbouring numbers is a pole or a step
_STEP = 1e-5  # of the range or of x, for the slope


def _ends_as_fitted(curve: Curve, key: str | None, between: Any) -> Floats:
    fitted = curve.x if key is None else curve.x[key]
    if curve.clocks:
        between = counted(between, curve.clocks.values(), "between")
    if isinstance(between, tuple | list):
        return np.array([_ends_as_fitted(curve, key, end) for end in between])
    return as_floats(curve.as_fitted(between, key, fitted), "between")


def _group_of(fit: Record, group: Any) -> tuple[str | None, dict[str, Any]]:
    """The column to solve for, if x has columns; and the labels and other columns that are held."""
    curve, layout = fit.problem.parts[0].curve, fit.problem.parts[0].layout
    if fit.problem.is_list or len(layout.planes) > 1:
        raise ValueError("invert is not for several sets or responses, or complex data")
    indices = list(dict.fromkeys(curve.indices.values()))
    if not isinstance(group, Mapping):
        group = {} if group is None else dict.fromkeys(indices or [""], group)
    held = {key if curve.text else curve.indices.get(key, key): v for key, v in group.items()}
    if missing := [name for name in indices if name not in held]:
        raise ValueError(
            f"this fit has families, so invert needs a label for {listing(missing)}; give group"
        )
    if held.keys() - {*indices, *curve.columns}:
        raise ValueError(f"group is {group!r}, but the model has no such labels or columns")
    left = [name for name in curve.columns if name not in held]
    if not (len(left) == 1 if curve.text else isinstance(curve, FunctionCurve)):
        raise ValueError(
            "invert needs a formula or a function in a single x; hold any other columns, as in "
            'group={"T": 300}'
        )
    return next(iter(left), None), held


def _x_of_group(fit: Record, key: str | None, held: dict[str, Any]) -> Floats | None:
    part = fit.problem.parts[0]
    if not fit.problem.in_memory:
        return None
    single = abscissa_of(part)
    if single is None and key is None:
        return None
    x = single[1] if single else np.ravel(part.curve.own_x(part.layout)[0][key])
    rows = part.used.copy()
    for name, index in part.layout.labels.items():
        rows &= np.array([*index.labels, None])[index.codes] == label_text(held[name])
    return x[rows if rows.any() else part.used]


def _range(fit: Record, key: str | None, data: Floats | None, between: Any) -> tuple[float, float]:
    if between is not None:
        ends = _ends_as_fitted(fit.problem.parts[0].curve, key, between)
        if ends.shape != (2,) or not -math.inf < ends[0] < ends[1] < math.inf:
            raise ValueError(f"between must be (low, high), finite and in order, not {between!r}")
        return float(ends[0]), float(ends[1])
    if data is not None:
        return float(data.min()), float(data.max())
    if not (found := fit.labels.summary and fit.labels.summary.x_range):
        raise ValueError(
            "invert knows no range of a single x for this fit; give between=(low, high)"
        )
    return found


def _roots(curve: Callable[[Floats], Floats], grid: Floats, y: Floats) -> tuple[Any, Floats]:
    """Every crossing, with the place of its y."""
    values = curve(grid)
    crossed = [np.flatnonzero(np.diff(np.sign(values - level)) ** 2 == 4) for level in y]
    which, cells = np.repeat(np.arange(len(y)), [len(c) for c in crossed]), np.concatenate(crossed)
    low, high, rise = grid[cells], grid[cells + 1], values[cells + 1] - values[cells]
    for _ in range(_MOST_HALVINGS if len(cells) else 0):
        middle = low / 2 + high / 2
        if ((middle == low) | (middle == high)).all():
            break
        is_past = (curve(middle) - y[which]) * np.sign(rise) > 0
        low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
    smooth = abs(curve(high) - curve(low)) <= _JUMP * abs(rise) if len(cells) else cells > 0
    on_grid = [np.flatnonzero(values == level) for level in y]
    exact = np.repeat(np.arange(len(y)), [len(c) for c in on_grid])
    return np.append(which[smooth], exact), np.append(low[smooth], grid[np.concatenate(on_grid)])


@np.errstate(all="ignore")
def invert(fit: Record, y: Any, sigma: Any, between: Any, group: Any = None) -> Estimate:
    key, held = _group_of(fit, group)
    data, model = _x_of_group(fit, key, held), fit.problem.parts[0].curve
    low, high = _range(fit, key, data, between)
    readings = as_floats(as_fitted(y, fit.problem.parts[0].layout.like, "y"), "y")
    if not readings.size or not np.isfinite(readings).all():
        raise ValueError("invert needs finite values of y")

    def at(x: Floats, sigma: Any = None) -> Any:
        if model.text:
            return predict(fit, {key: x, **held} if held else x, sigma)
        per = {name: [held[by]] * len(x) for name, by in model.indices.items()}
        return predict(fit, x, sigma, per or None)

    def curve(x: Floats) -> Floats:
        return np.reshape(at(x).value, x.shape)

    near_low = np.geomspace(low if low > 0 else 1e-9 * high, high, _GRID) if low >= 0 else high
    grid = np.union1d(np.linspace(low, high, _GRID), near_low)
    if data is not None:  # which resolve every fitted feature
        grid = np.union1d(grid, data[(low <= data) & (data <= high)])
    grid = grid[np.append(True, np.diff(grid) > 1e-9 * np.minimum(abs(grid[1:]), high - low))]
    which, roots = _roots(curve, grid, readings.ravel())
    place = f"between {low:g} and {high:g}" + ", the range of the data" * (between is None)
    for k in np.flatnonzero(np.bincount(which, minlength=readings.size) != 1)[:1]:
        level, found = readings.ravel()[k], sorted(roots[which == k])
        if not found:
            raise ValueError(
                f"the model is nowhere {level:g} {place}; to look further give between=(low, high)"
            )
        shown = listing((f"{x:.6g}" for x in found), 6)
        raise ValueError(
            f"the model is {level:g} at several x {place}: {shown}; "
            "choose one with between=(low, high)"
        )
    x = roots[np.argsort(which)]
    step = _STEP * np.minimum(high - low, np.maximum(abs(x), 1e-3 * (high - low) * (low <= 0)))
    ahead, behind = np.minimum(x + step, high), np.maximum(x - step, low)
    slopes = (curve(ahead) - curve(behind)) / (ahead - behind)
    at_root = at(x, sigma if np.ndim(sigma) == 0 else np.ravel(sigma))
    components = as_dense(vars(at_root)["_components"]) / -slopes[:, None]
    return as_estimate(
        fit.solution, x.reshape(readings.shape), components, at_root.stderr / abs(slopes)
    )
