"""A Python function as a model: its parameters' names, its x, and calling it safely."""

from __future__ import annotations

import copy
import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from types import FunctionType
from typing import Any

import numpy as np

from ._binding import Floats
from ._data import FLOAT, Mask, Observations, as_floats, is_masked, read_only, rows_of
from ._models import CallbackModel, shaped
from ._parameters import check_count, checked_names


def signature_of(function: Callable[..., Any]) -> tuple[list[str], int, str | None]:
    """The positional arguments, how many of them are required, and the name of any *args."""
    if type(function) is FunctionType and not function.__dict__:  # ten times as fast as inspect
        code = function.__code__
        names = list(code.co_varnames[: code.co_argcount])
        rest = None
        if code.co_flags & inspect.CO_VARARGS:
            rest = code.co_varnames[code.co_argcount + code.co_kwonlyargcount]
        return names, len(names) - len(function.__defaults__ or ()), rest
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return [], 0, "p"
    positional = [a for a in arguments if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)]
    rest = next((a.name for a in arguments if a.kind == a.VAR_POSITIONAL), None)
    return [a.name for a in positional], sum(a.default is a.empty for a in positional), rest


def parameter_names(function: Callable[..., Any], p0: Any) -> tuple[str, ...]:
    arguments, required, rest = signature_of(function)
    names = arguments[1:]
    if p0 is None or isinstance(p0, dict | Mapping):
        if rest is not None:
            names += [name for name in p0 or () if name not in names]
            if not names:
                raise ValueError(f"the model takes *{rest}, so give p0 to tell how many there are")
            return checked_names(names)
    else:
        count = len(p0) if isinstance(p0, list | tuple) else np.size(p0)
        if rest is not None:
            names += [f"{rest}{j}" for j in range(count - len(names))]
        if count >= required - 1:  # arguments beyond p0 keep their defaults
            names = names[:count]
    check_count(len(names))
    return tuple(names)


def has_columns(x: Any) -> bool:
    return hasattr(x, "columns") or (hasattr(x, "keys") and not hasattr(x, "__array__"))


class NamedColumns(dict[Any, Any]):
    """A mapping's columns as arrays. A table's other names for them still work."""

    def __init__(self, columns: Mapping[Any, Any]) -> None:
        self.table = columns
        for key in columns:
            with suppress(ValueError):  # a table's damaged column, which may never be used
                self[key] = numeric(columns[key], f"x[{key!r}]")

    def __missing__(self, name: Any) -> Any:
        self.table[name]  # raises, if that is no column or a damaged one
        key = self.table._key(name) if hasattr(self.table, "_key") else None
        if key not in self:
            raise KeyError(name)
        return self[key]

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


class FunctionModel(CallbackModel):
    def __init__(
        self, function: Callable[..., Any], x: Any, n_rows: int, jac: Callable[..., Any] | None
    ) -> None:
        self.function = function
        self.jac = jac
        self.x = x
        self.shape = (n_rows,)
        self.derivatives = "differences" if jac is None else "supplied"
        self.writes_to_x = False
        self.holds_columns = type(x) is not np.ndarray and (
            isinstance(x, dict) or hasattr(x, "iloc")
        )
        self.last: tuple[bytes, Floats] | None = None

    def call(self, parameters: Sequence[Any] | Floats, jac: Any = None) -> Any:
        """x is read-only. A function that needs to write to it gets a copy each time."""
        function = jac or self.function
        if not self.writes_to_x:
            try:
                return function(self.x.copy() if self.holds_columns else self.x, *parameters)
            except ValueError as error:
                if "read-only" not in str(error):
                    raise
                self.writes_to_x = True
        return function(copy.deepcopy(self.x), *parameters)

    def values(self, point: Floats) -> Floats:
        return shaped(self.call(point), self.shape, "the model's result for x")

    def table(self, point: Floats, derivatives: bool) -> tuple[Floats, Floats | None]:
        if self.jac is None:
            return self.values(point), None
        # The solver asks for the values at a trial point, and then again with the derivatives.
        key, last = point.tobytes(), self.last
        values = last[1] if derivatives and last and last[0] == key else self.values(point).copy()
        self.last = None if derivatives else (key, values)
        if not derivatives:
            return values, None
        return values, shaped(self.call(point, self.jac), (*self.shape, len(point)), "jac's result")

    def check(self, data: Observations, point: Floats, names: tuple[str, ...]) -> None:
        data.check()
        check_x(arrays_in_use(self.function, self.x, point), data)
        super().check(data, point, names)
