"""The form in which a function gets its x, found by trying it.

Converted x is read-only float64, as fast as can be. But the function may need x as it was given,
and it needs every row, since it may convolve or count them.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._errors import warn
from .._input.arguments import arrays_in, has_nan, map_arrays, numeric, protected, times_in_x
from .._input.columns import column_keys
from .._input.containers import fresh, is_data_array, is_masked
from .._input.data import FLOAT, Observations, as_floats, per_datum, rows_of, spread_over
from .._input.matching import on_grid
from .._input.times import Clock
from .._input.units import unit_of
from .._native import Floats, Mask
from .function import FunctionModel, Movable
from .symbols import Term

_SAME = 1e-5  # of the model: float32 data differ by less from their conversion


def _result(model: FunctionModel, point: Floats) -> Floats | Exception:
    try:
        with np.errstate(all="ignore"):
            return model.values(point).copy()
    except Exception as error:
        return error


def _same(one: Floats, other: Floats | Exception, tolerance: float = _SAME) -> bool:
    if isinstance(other, Exception) or one.shape != other.shape:
        return False
    size = abs(one[np.isfinite(one)]).max(initial=0)
    return bool(np.allclose(one, other, 0, tolerance * size, equal_nan=True))


def _has_units(x: Any) -> bool:
    if isinstance(x, tuple | dict):
        return any(map(_has_units, x.values() if isinstance(x, dict) else x))
    if hasattr(type(x), "itercols"):  # astropy's tables
        return any(map(_has_units, x.itercols()))
    return not isinstance(unit_of(x), str | None)


def _only_numbers(x: Any) -> bool:
    """Whether converting x can lose nothing but the types of its numbers and its container."""
    return type(x) in (np.ndarray, tuple, list) or is_masked(x) or column_keys(x) is not None


def _needs_no_trial(x: Any) -> bool:
    if type(x) is dict:
        return all(type(column) is np.ndarray and column.dtype is FLOAT for column in x.values())
    if type(x) is list:
        return not x or isinstance(x[0], float)
    return type(x) is np.ndarray and x.dtype.kind == "f"


def choose_form(
    model: FunctionModel, given: Any, point: Callable[[], Floats], prefers_given: bool
) -> FunctionModel:
    """The model with converted x, or with x as given if that matters to the function."""
    if _needs_no_trial(given):
        return model
    at, has_units = point(), _has_units(given)
    converted = _result(model, at)
    if not isinstance(converted, Exception) and _only_numbers(given) and not has_units:
        return model
    other = model.with_x(given, as_given=True)
    result = _result(other, at)
    if isinstance(converted, Exception):
        return model if repr(result) == repr(converted) else other
    if isinstance(result, Exception) or _same(converted, result):
        return model
    if has_units:  # a unit that the function only passes on is no reason to convert its result
        other.like = None
        passed_on, other.like = _same(converted, _result(other, at)), model.like
        return model if passed_on else other
    if prefers_given:
        return other
    warn(
        "x_converted",
        f"the function gives other values for x as a {type(given).__name__} than as an array; "
        "the array was fitted, so make the conversion that you mean within the function",
    )
    return model


def arrays_in_use(model: FunctionModel, x: Any, start: Floats) -> dict[str, Any]:
    """The arrays of x, without named columns whose gaps do not reach the model's result."""
    arrays = arrays_in(x)
    if type(x) is np.ndarray or column_keys(x) is None:
        return arrays
    gaps = {name: np.isnan(np.asarray(a)) for name, a in arrays.items() if a.dtype is FLOAT}
    gaps = {name: gap.ravel() for name, gap in gaps.items() if gap.any()}
    if not gaps or isinstance(values := _result(model, start), Exception):
        return arrays  # a model that cannot take NaN is using it
    lost = np.isnan(values)
    unused = [name for name, gap in gaps.items() if len(gap) == len(lost) and not lost[gap].all()]
    return {name: array for name, array in arrays.items() if name not in unused}


def _filled(x: Any, n: int, pick: int) -> Any:
    """With the first or the last sound value of each array in its gaps."""

    def fill(array: Any) -> Any:
        rows = rows_of(array, n)
        if rows is None or array.dtype is not FLOAT:
            return array
        gaps = np.isnan(rows)
        sound = ~gaps.reshape(n, -1).any(axis=1)
        if sound.all() or not sound.any():
            return array
        return spread_over(np.where(gaps, rows[sound][pick], rows), array)

    return protected(map_arrays(fill, x))


def cut_rows(x: Any, kept: Mask) -> Any:
    if hasattr(x, "iloc") and not isinstance(x, Mapping):
        return x[kept]

    def cut(array: Any) -> Any:
        rows = rows_of(array, len(kept))
        return array if rows is None else array[kept] if rows is array else array[..., kept]

    return map_arrays(cut, x)


def _under_masks(x: Any) -> Any:
    if isinstance(x, tuple):
        return tuple(map(_under_masks, x))
    return as_floats(np.asarray(x), "x") if is_masked(x) else numeric(x)


def around_gaps(model: FunctionModel, given: Any, data: Observations, at: Floats) -> FunctionModel:
    """The model for data with rows left out. It gets every row of x if it can work with them."""
    used = data.used()
    options = [model]
    if not model.as_given and has_nan(arrays_in(model.x).values()):
        options = [model.with_x(_filled(model.x, len(used), pick)) for pick in (0, -1)]
    first, last = _result(options[0], at), None
    if not isinstance(first, Exception):
        last = first if len(options) == 1 else _result(options[1], at)
    if not isinstance(first, Exception) and not isinstance(last, Exception | None):
        if _same(first[used], last[used], 1e-12):
            return options[0]
        hidden = model.with_x(protected(_under_masks(given)))
        known = not has_nan(arrays_in(hidden.x).values())
        done = "the values under its mask were used" if known else "those rows were cut from x"
        warn(
            "gaps_in_mixed_rows",
            f"the function mixes the rows of x, which has gaps; {done}, so check that this suits",
        )
        if known:
            return hidden
    try:
        shorter = model.with_x(cut_rows(model.x, used), model.as_given, used)
    except (TypeError, ValueError, IndexError):
        return model
    return model if isinstance(_result(shorter, at), Exception) else shorter


def without_times(
    function: Any, x: Any, start: Floats, known: Mapping[Any, Clock] = {}
) -> tuple[Any, Any]:
    """x with its times as numbers, and their clocks; unless the function deals with them itself."""
    counted: Any
    clocks: Any
    try:
        counted, clocks = times_in_x(x, dict(known))
    except ValueError as error:
        counted, clocks = error, {"": None}
    if not clocks:
        return x, {}

    def takes(form: Any) -> bool:
        with suppress(Exception), np.errstate(all="ignore"):
            return as_floats(function(numeric(fresh(form)), *start), "the result") is not None
        return False

    is_readable = not isinstance(counted, ValueError)
    if takes(x if column_keys(x) else np.asarray(x)) or (
        not (is_readable and takes(counted)) and takes(x)
    ):
        return x, {}
    if isinstance(counted, ValueError):
        raise counted
    return counted, clocks


def parts_of(x: Any) -> dict[Any, Any]:
    if (keys := column_keys(x)) is not None:
        return {key: x[key] for key in keys}
    return dict(enumerate(x)) if type(x) is tuple else {None: x}


def spread_out(x: Any, grid: Any, only: Callable[[Any], bool] = is_data_array) -> Any:
    """x with its DataArrays in the whole shape of the grid."""
    parts = parts_of(x)
    if not any(map(only, parts.values())):
        return x
    parts = {key: on_grid(a, grid, "x") if only(a) else a for key, a in parts.items()}
    return tuple(parts.values()) if type(x) is tuple else parts.get(None, parts)


def along_named_axes(function: Any, x: Any, y: Any, start: Floats) -> tuple[Any, bool]:
    """x along the axes of y, and whether it had to be spread over them for that.

    A function that makes the whole of y from its axes by itself gets them as they are.
    """
    x = spread_out(x, y, lambda a: is_data_array(a) and a.ndim == y.ndim and a.dims != y.dims)
    partial = [a for a in parts_of(x).values() if is_data_array(a) and 0 < a.ndim < y.ndim]
    if not partial:
        return x, False
    for form in (numeric, fresh):
        with suppress(Exception), np.errstate(all="ignore"):
            result = function(form(x), *start)
            is_last = all(a.dims == y.dims[y.ndim - a.ndim :] for a in partial)
            if np.size(result) == y.size or is_data_array(result) or is_last:
                return x, False
            break
    return spread_out(x, y), True


def variables_in(x: Any, shape: tuple[int, ...]) -> tuple[dict[Any, Any], Callable[..., Any]]:
    """The variables in a function's x for data of this shape, and how to make such an x of them."""

    def stacked(axis: int) -> Callable[[dict[Any, Any]], Any]:
        return lambda parts: (
            tuple(parts.values())
            if Term in map(type, parts.values())
            else np.stack([*parts.values()], axis)
        )

    def table(columns: dict[Any, Any]) -> Any:
        is_frame = hasattr(x, "iloc") and Term not in map(type, columns.values())
        return type(x)(columns) if is_frame else columns

    if (keys := column_keys(x)) is not None:
        return {key: x[key] if isinstance(x, dict) else np.asarray(x[key]) for key in keys}, table
    if isinstance(x, tuple):
        return dict(enumerate(x)), lambda parts: tuple(parts.values())
    if np.size(x) == math.prod(shape):
        return {None: np.reshape(x, shape)}, lambda parts: parts[None]
    for axis in (0, -1):
        if np.ndim(x) and np.moveaxis(x, axis, 0).shape[1:] == shape:
            return dict(enumerate(np.moveaxis(x, axis, 0))), stacked(axis)
    if len(shape) > 1 and np.shape(x) == shape[1:]:
        return {None: x}, lambda parts: parts[None]
    raise ValueError("sigma_x needs an x with a value for each datum, or columns of those")


def movable_in(x: Any, shape: tuple[int, ...], keys: Sequence[Any]) -> Movable:
    """These variables of a converted x."""
    variables, rebuild = variables_in(x, shape)
    columns = np.array([per_datum(variables[key], None, shape, "x") for key in keys]).T
    is_shared = len(shape) > 1 and all(np.shape(variables[key]) == shape[1:] for key in keys)

    def place(moved: Sequence[Any]) -> Any:
        moved = [values[0] for values in moved] if is_shared else moved
        return rebuild(variables | dict(zip(keys, moved, strict=True)))

    return Movable(columns, shape, place, shape[0] if is_shared else 1)


@np.errstate(all="ignore")
def refuse_mixed_shifts(
    model: FunctionModel, sigma_x: Floats, n_sharing: int, point: Floats
) -> None:
    x = model.variables()[:, : sigma_x.shape[1]]
    before = model.moved_to(x).values(point).copy()
    for parity in (0, 1):  # every other x is moved, by less than any shift that matters
        stays = np.arange(len(x)) % (len(x) // n_sharing) % 2 != parity
        after = model.moved_to(x + 1e-3 * sigma_x * ~stays[:, None]).values(point)
        change = np.nan_to_num(abs(after - before))
        if change[stays].max(initial=0) > max(1e-3 * change.max(), 1e-10 * np.nanmax(abs(before))):
            raise ValueError(
                "sigma_x needs a function whose value for each datum follows that datum's x "
                "alone, but this one mixes its rows; if it integrates from the first x, give "
                "that one a sigma_x of 0"
            )
