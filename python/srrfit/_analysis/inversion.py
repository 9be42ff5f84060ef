"""Calibration: the x at which the model has a given value."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._engine.record import Record
from .._errors import listing
from .._input.data import as_floats
from .._input.settings import counted
from .._input.units import as_fitted
from .._models.curves import Curve
from .._models.function_curve import FunctionCurve
from .._native import Floats, as_dense
from .derived import as_estimate
from .diagnostics import abscissa
from .estimate import Estimate
from .predictions import predict
from .statistics import summary_of

_GRID = 2001  # points, evenly spaced and again in the logarithm
_MOST_HALVINGS = 200
_JUMP = 1e-3  # of a bracket's rise: what is left across neighbouring numbers is a pole or a step
_STEP = 1e-5  # of the range or of x, for the slope


def _ends_as_fitted(curve: Curve, between: Any) -> Floats:
    key = next(iter(curve.columns), None)
    fitted = curve.x if key is None else curve.x[key]
    if curve.clocks:
        between = counted(between, curve.clocks.values(), "between")
    if isinstance(between, tuple | list):
        return np.array([_ends_as_fitted(curve, end) for end in between])
    return as_floats(curve.as_fitted(between, key, fitted), "between")


def _range(fit: Record, between: Any) -> tuple[float, float]:
    part = fit.problem.parts[0]
    if not fit.problem.is_one_curve or part.layout.is_complex:
        raise ValueError("invert is not for several sets or responses, families or complex data")
    if (
        not (part.curve.text or isinstance(part.curve, FunctionCurve))
        or len(part.curve.columns) > 1
    ):
        raise ValueError("invert needs a formula or a function in a single x")
    if between is not None:
        ends = _ends_as_fitted(part.curve, between)
        if ends.shape != (2,) or not -math.inf < ends[0] < ends[1] < math.inf:
            raise ValueError(f"between must be (low, high), finite and in order, not {between!r}")
        return float(ends[0]), float(ends[1])
    known = fit.problem.in_memory or fit.labels.summary
    if not (found := known and summary_of(fit, "invert").x_range):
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
def invert(fit: Record, y: Any, sigma: Any, between: Any) -> Estimate:
    low, high = _range(fit, between)
    readings = as_floats(as_fitted(y, fit.problem.parts[0].layout.like, "y"), "y")
    if not readings.size or not np.isfinite(readings).all():
        raise ValueError("invert needs finite values of y")

    def curve(x: Floats) -> Floats:
        return np.reshape(predict(fit, x, None).value, x.shape)

    near_low = np.geomspace(low if low > 0 else 1e-9 * high, high, _GRID) if low >= 0 else high
    grid = np.union1d(np.linspace(low, high, _GRID), near_low)
    if fit.problem.in_memory and (data := abscissa(fit)):  # which resolve every fitted feature
        grid = np.union1d(grid, data[1][(low <= data[1]) & (data[1] <= high)])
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
    at_root = predict(fit, x, sigma if np.ndim(sigma) == 0 else np.ravel(sigma))
    components = as_dense(vars(at_root)["_components"]) / -slopes[:, None]
    return as_estimate(
        fit.solution, x.reshape(readings.shape), components, at_root.stderr / abs(slopes)
    )
