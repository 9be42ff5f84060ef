"""The x of a Python function: its arrays, their gaps, and keeping them safe from it."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from .._errors import Remark
from .columns import column_keys
from .containers import is_masked, mask_of
from .data import FLOAT, Observations, as_floats, read_only, rows_of
from .times import Clock, columns_in_numbers, date_order_of, in_numbers

_SMALL = 1000
_MOST_PARTS = 100  # a longer sequence is taken for numbers, and not searched for masks


class NamedColumns(dict[Any, Any]):
    """A mapping's columns as arrays. A table's other names for them still work."""

    def __init__(self, columns: Any) -> None:
        self.table = columns
        for key in column_keys(columns) or ():
            with suppress(ValueError):  # a table's damaged column, which may never be used
                self[key] = numeric(columns[key], f"x[{key!r}]")

    def __missing__(self, name: Any) -> Any:
        column = self.table[name]  # raises, if that is no column or a damaged one
        for key in self:
            if self.table[key] is column:
                return self[key]
        raise KeyError(name)

    def copy(self) -> NamedColumns:
        return copy.copy(self)


def numeric(x: Any, name: str = "x") -> Any:
    """x with its numbers as float64 arrays. Masks stay; what is not numeric stays as it is."""
    if type(x) is not np.ndarray:
        if isinstance(x, Mapping) or hasattr(type(x), "itercols"):  # astropy's tables
            return NamedColumns(x)
        if hasattr(x, "iloc") and hasattr(x, "columns"):  # a data frame stays one
            return x.astype({c: float for c, kind in x.dtypes.items() if kind.kind in "fiu"})
        if not (isinstance(x, list | tuple) or hasattr(x, "__array__")):
            return x
        if isinstance(x, tuple | list) and len(x) < _MOST_PARTS and any(map(is_masked, x)):
            if isinstance(x, list):
                return np.ma.array([numeric(part) for part in x])
            return tuple(numeric(part) for part in x)
    try:
        floats = as_floats(x, name)
    except TypeError:
        return tuple(numeric(part) for part in x) if isinstance(x, tuple) else x
    return np.ma.array(floats, mask=mask_of(x)) if is_masked(x) else floats


def times_in_x(x: Any, clocks: dict[Any, Clock]) -> tuple[Any, dict[Any, Clock]]:
    """A function's x with any times as numbers, and their clocks."""
    if column_keys(x) is None:
        counted, clock = (
            in_numbers(x, "x", clocks.get("x"))
            if hasattr(x, "__array__") or isinstance(x, list) or clocks
            else (x, None)
        )
        return counted, {"x": clock} if clock else {}
    columns = NamedColumns(x)
    found, clocks = columns_in_numbers(columns, clocks, date_order_of(x))
    if not clocks:
        return x, {}
    columns.update(found)
    return x.assign(**{key: found[key] for key in clocks}) if hasattr(
        x, "iloc"
    ) else columns, clocks


def arrays_in(x: Any) -> dict[str, Any]:
    """The arrays that x is made of, by the names that messages give them."""
    if type(x) is np.ndarray:
        return {"x": x}
    if isinstance(x, tuple):
        parts = dict(enumerate(x))
    elif isinstance(x, dict):
        parts = x
    elif (keys := column_keys(x)) is not None:
        parts = NamedColumns(x) if isinstance(x, Mapping) else {key: x[key] for key in keys}
    else:
        return {"x": array} if isinstance(array := numeric(x), np.ndarray) else {}
    arrays = {f"x[{key!r}]": numeric(part) for key, part in parts.items()}
    return {name: array for name, array in arrays.items() if isinstance(array, np.ndarray)}


def map_arrays(change: Callable[[Any], Any], x: Any) -> Any:
    """Converted x with each of its arrays changed."""
    if isinstance(x, np.ndarray):
        return change(np.asarray(x))
    if isinstance(x, tuple):
        return tuple(map_arrays(change, part) for part in x)
    if isinstance(x, dict):
        x = x.copy()
        x.update({key: map_arrays(change, column) for key, column in x.items()})
    elif hasattr(x, "iloc") and hasattr(x, "columns") and change is not read_only:
        x = x.apply(lambda c: change(c.to_numpy()) if c.dtype == FLOAT else c)
    return x


def protected(x: Any) -> Any:
    return read_only(x) if type(x) is np.ndarray else map_arrays(read_only, x)


def has_nan(arrays: Iterable[Any]) -> bool:
    """A model can hide a NaN in x, as where() does, so x is searched before the fit."""
    for array in arrays:
        if array.dtype is FLOAT and array.size:
            plain = np.asarray(array)
            # Both find a NaN. argmax is quicker to call, but may copy the array.
            if math.isnan(plain.item(plain.argmax()) if plain.size < _SMALL else plain.max()):
                return True
    return False


def are_finite(arrays: Iterable[Any]) -> bool:
    for array in arrays:
        if array.dtype is FLOAT and array.size:
            plain = np.asarray(array)
            if plain.size < _SMALL:  # argmax is quicker to call, but may copy the array
                ends = plain.item(plain.argmin()), plain.item(plain.argmax())
            else:
                ends = plain.min(), plain.max()
            if not (math.isfinite(ends[0]) and math.isfinite(ends[1])):
                return False
    return True


def check_places(arrays: dict[str, Any], data: Observations) -> Observations:
    """Refuse NaN in the rows that are used. An infinite x may be meant, as for a plateau."""
    by_row = {name: rows_of(array, len(data.y)) for name, array in arrays.items()}
    without = {
        name: np.where(np.isinf(array), 0.0, array)
        for name, array in arrays.items()
        if array.dtype.kind == "f"
    }
    check_x(without, data)
    for name, rows in by_row.items():
        if rows is not None and name in without:
            is_infinite = np.isinf(rows).reshape(len(rows), -1).any(axis=1) & data.used()
            for row in np.flatnonzero(is_infinite)[:1]:
                text = (
                    f"{name} is infinite in row {data.row(row)}, which is fitted as the model's "
                    "limit there; if that is not meant, correct or remove the datum"
                )
                data = data._replace(remarks=(*data.remarks, Remark("infinite_x", text)))
    return data


def check_x(arrays: dict[str, Any], data: Observations) -> None:
    for name, array in arrays.items():
        rows = rows_of(array, len(data.y))
        if rows is not None and rows.dtype.kind == "f":
            if rows is array or rows.ndim == 1:
                data.check_finite(name, rows)
            else:
                for index, column in enumerate(rows.reshape(len(rows), -1).T):
                    data.check_finite(f"{name}[{index}]", column)
