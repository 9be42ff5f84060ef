"""The x of a Python function: its arrays, their gaps, and keeping them safe from it."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from .._native import Floats, Mask
from .columns import has_columns
from .data import FLOAT, Observations, as_floats, is_masked, read_only, rows_of


class NamedColumns(dict[Any, Any]):
    """A mapping's columns as arrays. A table's other names for them still work."""

    def __init__(self, columns: Mapping[Any, Any]) -> None:
        self.table = columns
        for key in columns:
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
        if hasattr(x, "iloc") and hasattr(x, "columns"):  # a data frame stays one
            return x.astype({c: float for c, kind in x.dtypes.items() if kind.kind in "fiu"})
        if isinstance(x, Mapping):
            return NamedColumns(x)
        if not (isinstance(x, list | tuple) or hasattr(x, "__array__")):
            return x
        if isinstance(x, tuple) and any(map(is_masked, x)):
            return tuple(numeric(part) for part in x)
    try:
        floats = as_floats(x, name)
    except TypeError:
        return tuple(numeric(part) for part in x) if isinstance(x, tuple) else x
    return np.ma.array(floats, mask=np.ma.getmask(x)) if is_masked(x) else floats


def arrays_in(x: Any) -> dict[str, Any]:
    """The arrays that x is made of, by the names that messages give them."""
    if isinstance(x, np.ndarray):
        return {"x": x}
    if isinstance(x, tuple):
        parts = dict(enumerate(x))
    elif isinstance(x, dict):
        parts = x
    elif hasattr(x, "iloc"):
        parts = {column: values.to_numpy() for column, values in x.items()}
    else:
        return {}
    return {f"x[{key!r}]": part for key, part in parts.items() if isinstance(part, np.ndarray)}


def protected(x: Any, kept: Mask | None) -> Any:
    """x without the rows that were removed, and read-only."""
    if isinstance(x, np.ndarray):
        x = np.asarray(x)
        if kept is not None and (rows := rows_of(x, len(kept))) is not None:
            x = x[kept] if rows is x else x[..., kept]
        return read_only(x)
    if isinstance(x, tuple):
        return tuple(protected(part, kept) for part in x)
    if isinstance(x, dict):
        x = x.copy()
        x.update({key: protected(column, kept) for key, column in x.items()})
        return x
    return x[kept] if kept is not None and hasattr(x, "iloc") else x


def has_nan(arrays: Iterable[Any]) -> bool:
    """A model can hide a NaN in x, as where() does, so x is searched before the fit."""
    return any(
        a.dtype is FLOAT and a.size and math.isnan(np.maximum.reduce(a, None)) for a in arrays
    )


@np.errstate(all="ignore")
def arrays_in_use(function: Callable[..., Any], x: Any, start: Floats) -> dict[str, Any]:
    """The arrays of x, without named columns whose gaps do not reach the model's result."""
    arrays = arrays_in(x)
    if type(x) is np.ndarray or not has_columns(x):
        return arrays
    gaps = {name: np.isnan(np.asarray(a)) for name, a in arrays.items() if has_nan([np.asarray(a)])}
    if gaps:
        with suppress(Exception):  # a model that cannot take NaN is using it
            lost = np.isnan(np.ravel(function(copy.deepcopy(x), *start)))
            return {
                name: a for name, a in arrays.items() if name not in gaps or lost[gaps[name]].all()
            }
    return arrays


def check_x(arrays: dict[str, Any], data: Observations) -> None:
    for name, array in arrays.items():
        rows = rows_of(array, len(data.y))
        if rows is not None and rows.dtype.kind == "f":
            if rows is array or rows.ndim == 1:
                data.check_finite(name, rows)
            else:
                for index, column in enumerate(rows.reshape(len(rows), -1).T):
                    data.check_finite(f"{name}[{index}]", column)
