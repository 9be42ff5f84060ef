"""y from the left side of a formula or from a column's name, and what a table says of a fit."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._errors import Remark, listing
from .._input.arguments import times_in_x
from .._input.columns import column_keys, find_columns, match_column
from .._input.containers import is_dask, unwrapped
from .._input.data import as_floats
from .._input.formula import Formula, sides_of
from .._input.matching import labelled_as, on_one_grid
from .._input.request import Given
from .._input.sentinels import likely_sentinel
from .._input.times import Clock, columns_in_numbers, date_order_of, in_numbers, origin_among
from .._input.units import tell_of_mixed_units, unit_of
from .problem import Part
from .record import Record
from .sigmas import columns_for, in_columns, named_column


def with_y(given: Given) -> Given:
    """With data for y, and only the right side of any formula."""
    left, model = sides_of(given.model) if isinstance(given.model, str) else (None, given.model)
    if left is not None and given.y is not None:
        raise ValueError("with the argument y, give only the right-hand side of the formula")
    left = given.y if isinstance(given.y, str) else left
    if left is None and given.y is None:
        raise TypeError('give y, or a formula with a left side such as "signal = a + b*t"')
    if left is None:
        y, clock = _counted(unwrapped(given.y), "y", model, given.x)
        return given._replace(y=y, y_name=f"y ({clock})") if clock else given._replace(y=y)
    if (keys := column_keys(given.x)) is None:
        raise TypeError(f"y is {left!r}, so x must be a table with named columns")
    if (y := named_column(left, given.x)) is not None:
        name = column_title(given.x, match_column(left.strip(), keys))
        y, clock = _counted(unwrapped(y), name, model, given.x)
        return given._replace(model=model, y=y, y_name=f"{name} ({clock})" if clock else name)
    columns = columns_for(formula := Formula(left), given.x, "the left side", {})
    if not columns:
        raise ValueError(f"the left side uses no column; choose from {listing(keys, 40)}")
    tell_of_mixed_units(columns)
    in_y, order = tuple(columns.values()), date_order_of(given.x)
    if columns_in_numbers(columns, {}, order)[1]:
        columns = columns_in_numbers(columns, {}, order, _origin_of(model, given.x))[0]
    if is_dask(*columns.values()):
        y = in_columns(formula, columns, None, ())
    else:
        columns, grid = on_one_grid(columns)
        shape = np.broadcast_shapes(*map(np.shape, columns.values()))
        y = labelled_as(in_columns(formula, columns, None, shape), grid)
    return given._replace(model=model, y=y, y_name=left, in_y=in_y)


def _origin_of(model: Any, x: Any) -> str | None:
    """That of the dates which the model has in x."""
    with suppress(ValueError):  # which is raised when x is read
        if isinstance(model, str):
            x = find_columns(Formula(model).names, x)
        return origin_among(times_in_x(x, {})[1].values())
    return None


def _counted(y: Any, name: str, model: Any, x: Any) -> tuple[Any, Clock | None]:
    numbers, clock = in_numbers(y, name, order=date_order_of(x))
    if clock and clock.origin:
        return in_numbers(y, name, None, clock.order, _origin_of(model, x))
    return numbers, clock


def _title(name: Any, unit: Any) -> str:
    unit = "" if unit is None else f"{unit:~P}" if "pint" in type(unit).__module__ else str(unit)
    return f"{name} ({unit})" if unit and not str(name).endswith((")", "]")) else str(name)


def column_title(x: Any, key: Any) -> str:
    units = getattr(x, "units", None)
    return _title(key, units.get(key) if isinstance(units, dict) else unit_of(x[key]))


def _array_title(values: Any, table: Any, default: str) -> str:
    if isinstance(table, Mapping):
        for key in table:
            with suppress(ValueError):  # a column that cannot be read
                if table[key] is values:
                    return column_title(table, key)
    name = None if is_dask(values) else getattr(values, "name", None)
    return _title(name if name and isinstance(name, str) else default, unit_of(values))


def with_names(fit: Record, sets: Sequence[Given]) -> Record:
    """With the titles of x and y, and with a warning of any sentinels in a table."""
    for given, part in zip(sets, fit.problem.parts, strict=True):
        is_bare = type(given.x) is type(given.y) is np.ndarray and not given.y_name
        if is_bare or part.curve.kind == "design":
            continue
        y_name = given.y_name or _array_title(given.y, given.x, "y")
        if not fit.problem.is_list:
            fit = fit._replace(labels=fit.labels._replace(y_name=y_name, x_name=_x_title(given)))
        remarks = (*fit.outcome.remarks, *_sentinels(part, y_name))
        fit = fit._replace(outcome=fit.outcome._replace(remarks=remarks))
    return fit


def _x_title(given: Given) -> str:
    keys, columns = column_keys(given.x), given.model.columns
    title = "" if keys else _array_title(given.x, None, "x")
    if keys and len(columns) == 1 and (key := match_column(columns[0], keys)) is not None:
        title = column_title(given.x, key)
    for clock in given.model.clocks.values() if title else ():
        title = f"{title} ({str(clock).removeprefix('in ')})"
    return title


def _sentinels(part: Part, y_name: str) -> Iterator[Remark]:
    """In the columns of a table, and the y that goes with them."""
    if not len(part.y) or not isinstance(part.curve.x, Mapping):
        return
    used, columns = part.used, part.curve.x if part.curve.text else {}
    for name, values in {y_name: part.y, **columns}.items():
        if np.shape(values) == used.shape and (
            number := likely_sentinel(as_floats(values, name)[used])
        ):
            yield Remark(
                "sentinel",
                f"{name} has {number:g}, far from its other values; if that stands for no value, "
                f"read the table with missing_values=[{number:g}] (--missing-value={number:g})",
            )
