"""Functions whose value for one datum depends on the other rows of x.

An integration starts at the first x, and a running sum or a convolution takes every row. At other
x such a function is another model, unless a trial shows that it still passes through the fit.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._engine.problem import Part
from .._engine.record import Record
from .._errors import warn
from .._input.arguments import arrays_in
from .._input.columns import find_columns
from .._input.data import as_floats
from .._models.formula_curve import FormulaCurve
from .._models.function_curve import FunctionCurve
from .._models.handover import cut_rows
from .._native import NOTHING, Floats, Integers, Sparse
from .derived import Propagated

_OF_SCATTER = 0.05  # a change in the model by less is the noise of an integrator, or harmless
_OF_MODEL = 1e-7  # the same, for data with next to no scatter
_MIXES = "the function mixes the rows of x, as an integration, a running sum or a convolution does"


class Grid(NamedTuple):
    """Where to evaluate a function in place of the x that was asked for."""

    x: Any
    rows: Integers  # of x, for each that was asked for


def _converted(part: Part, x: Any) -> Any:
    assert isinstance(part.curve, FunctionCurve)
    return part.curve.model_at(x, part.layout, 0).x


def _values(fit: Record, part: Part, x: Any, rows: Any = None) -> Floats:
    """The function at the solution. A family has its members in these rows of the data."""
    curve, layout, places = part.curve, part.layout, fit.problem.parameters.places
    assert isinstance(curve, FunctionCurve)
    point, arguments, shape = fit.solution.values, [], layout.shape
    for name, by in curve.slots:
        if by is None:
            arguments.append(point[places[name]])
            continue
        index = layout.labels[by]
        found = point[[places[f"{name}[{label}]"] for label in index.labels]][index.codes]
        arguments.append(found.reshape(shape) if rows is None else found[rows])
    with np.errstate(all="ignore"):
        result = curve.model_at(x, layout, 0).result(arguments)
    return np.array(as_floats(result, "the model's result"))


def _allowed(fit: Record, values: Floats) -> float:
    residuals = np.concatenate(
        [values[:0].ravel(), *(m.residuals for m in fit.unrounded.outcome.misses or ())]
    )
    sizes = [abs(a[np.isfinite(a)]) for a in (values, residuals)]
    scatter = float(np.median(sizes[1])) if sizes[1].size else 0.0
    return _OF_SCATTER * scatter + _OF_MODEL * float(sizes[0].max(initial=0))


def _are_among(some: Floats, every: Floats, allowed: float) -> bool:
    """In any order, since the layout of a function's result is its own affair."""
    some, every = some[np.isfinite(some)], np.sort(every[np.isfinite(every)])
    if not (some.size and every.size):
        return True
    after = np.searchsorted(every, some).clip(max=len(every) - 1)
    nearest = np.minimum(abs(every[after] - some), abs(every[after - 1] - some))
    return bool((nearest <= allowed).all())


def _mixes_rows(fit: Record, part: Part) -> bool:
    """Whether some rows of x, by themselves, give other values than within the whole."""
    own = _converted(part, part.curve.x)
    lengths = [len(a) for a in arrays_in(own).values() if a.ndim == 1]
    n = lengths[0] if lengths else part.layout.size
    if n < 3 or not (isinstance(own, np.ndarray | tuple | dict) or hasattr(own, "iloc")):
        return False
    places = np.arange(n)
    # Uneven rows, without the first; and the first half, without the last.
    for rows in (places**2 % 5 == 1, 2 * places < n):
        try:
            whole = _values(fit, part, part.curve.x)
            some = _values(fit, part, cut_rows(own, rows), rows)
        except Exception:  # it has needs of its own, which a new x must meet too
            return False
        allowed = _allowed(fit, whole)
        if whole.shape == (n,) and some.shape == (rows.sum(),):
            if (abs(some - whole[rows]) > allowed).any():
                return True
        elif not _are_among(some, whole, allowed):
            return True
    return False


def mixes_rows(fit: Record, part: Part) -> bool:
    """It is tried once, when it first matters."""
    curve = part.curve
    if isinstance(curve, FormulaCurve):
        return curve.mixes_rows
    if not isinstance(curve, FunctionCurve) or not len(part.y):
        return False
    if curve.mixes_rows is None:
        curve.mixes_rows = _mixes_rows(fit.unrounded, part)
    return curve.mixes_rows


def _is_same(x: Any, other: Any) -> bool:
    arrays, others = arrays_in(x), arrays_in(other)
    shared = arrays.keys() & others.keys()
    return bool(shared) and all(
        np.array_equal(arrays[name], others[name], equal_nan=arrays[name].dtype.kind == "f")
        for name in shared
    )


def _single_x(x: Any) -> tuple[Floats, Callable[[Floats], Any]] | None:
    """The one vector that x holds, and how to make such an x of another."""
    if isinstance(x, dict) and len(x) == 1:
        ((name, values),) = x.items()
        return (inner := _single_x(values)) and (inner[0], lambda grid: {name: grid})
    is_vector = isinstance(x, np.ndarray) and x.ndim <= 1 and x.dtype == float
    return (np.ravel(x), lambda grid: grid) if is_vector else None


def _along_rows(values: Any, n: int, rows: Integers) -> Any:
    return np.take(values, rows, axis=values.shape.index(n))


def _grid_for_formula(part: Part, x: Any, curve: FormulaCurve) -> Grid | None:
    """Rows of the data are taken from the whole. Any other x is mixed by itself, with a warning."""
    if len(part.y) and len(part.layout.shape) == 1 and curve.columns and not curve.labels:
        own = curve.own_x(part.layout)[0]
        asked, fitted = (
            curve.at(at, None, part.layout, 0, NOTHING).model.variables() for at in (x, own)
        )
        if np.array_equal(asked, fitted, equal_nan=True):
            return None
        places = {row.tobytes(): k for k, row in enumerate(fitted)}
        rows = [places.get(row.tobytes(), -1) for row in asked]
        if len(places) == len(fitted) and min(rows, default=-1) >= 0:
            return Grid(own, np.array(rows))
    elif len(part.y) and _is_same(curve.own_x(part.layout)[0], find_columns(curve.columns, x)):
        return None
    warn(
        "mixed_rows",
        "cumsum and convolve run over the rows of the x that is given, so this is the fitted curve "
        "only if those begin, and are spaced, as the data's were",
    )
    return None


def grid_for(fit: Record, part: Part, x: Any, of: str | None = None) -> Grid | None:
    """None if the model gives the fit's curve at x as it is."""
    if isinstance(curve := part.curve if of is None else part.curve.giving(0, of, x), FormulaCurve):
        return _grid_for_formula(part, x, curve.giving(0)) if curve.mixes_rows else None
    if x is part.curve.x or not mixes_rows(fit, part):
        return None
    own, new = (_converted(part, at) for at in (part.curve.x, x))
    if _is_same(own, new):
        return None
    data, asked = _single_x(own), _single_x(new)
    if data and asked and not part.curve.indices:
        fitted, order = _values(fit, part, own), np.argsort(data[0])
        is_monotonic = (np.diff(data[0]) >= 0).all() or (np.diff(data[0]) <= 0).all()
        if len(data[0]) in fitted.shape and is_monotonic:
            places = np.searchsorted(data[0][order], asked[0]).clip(max=len(order) - 1)
            if (data[0][order[places]] == asked[0]).all():
                return Grid(own, order[places])
            return _among_the_data(fit, part, data, asked[0], fitted)
    warn(
        "mixed_rows",
        f"{_MIXES}, so at another x it may not be the curve that was fitted; "
        "predict() with no x gives the values at the data",
    )
    return None


def _among_the_data(
    fit: Record,
    part: Part,
    data: tuple[Floats, Callable[[Floats], Any]],
    asked: Floats,
    fitted: Floats,
) -> Grid:
    """The data's x and the new ones together, if the function then keeps its fitted values."""
    own, as_x = data
    grid = np.union1d(own, asked)
    if not np.isin(own, asked).all():  # a sum would pass the trial with new x beyond the last
        grid = np.union1d(grid, grid[:-1] / 2 + grid[1:] / 2)
    rows = [np.searchsorted(grid, at) for at in (own, asked)]
    if own[0] > own[-1]:
        grid, rows = grid[::-1].copy(), [len(grid) - 1 - found for found in rows]
    try:
        again = _along_rows(_values(fit, part, as_x(grid)), len(grid), rows[0])
        if not (abs(again - fitted) > _allowed(fit, fitted)).any():
            return Grid(as_x(grid), rows[1])
    except Exception:  # which is answer enough
        pass
    raise ValueError(
        f"{_MIXES}, and with other x it no longer passes through the fitted values; ask at the "
        "data's own x, or write the function so that it does not depend on their spacing or start"
    )


def in_rows_of(grid: Grid, found: Propagated) -> Propagated:
    values, components, stderr = found
    length = len(next(iter(arrays_in(grid.x).values())))
    places = _along_rows(np.arange(values.size).reshape(values.shape), length, grid.rows)
    flat = places.ravel()
    some = components.picked(flat) if isinstance(components, Sparse) else components[flat]
    return Propagated(values.ravel()[places], some, stderr[flat])
