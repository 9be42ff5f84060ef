"""The columns that a formula takes as a whole: the table of an interpolation, or the kernel of a
convolution. They may have another length than the data."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import listing, require
from .._input.columns import label
from .._input.containers import is_dask, unwrapped
from .._input.data import as_floats
from .._input.formula import ROW, Formula
from .._native import Floats


def row_numbers(shape: tuple[int, ...]) -> Floats:
    return np.arange(float(math.prod(shape))).reshape(shape)


def as_table(values: Any, name: str) -> Floats:
    """A copy, without the gaps that pad a short column to the length of its neighbours."""
    table = np.array(
        as_floats(np.asarray(values) if is_dask(values) else unwrapped(values), label(name))
    )
    if table.ndim != 1 or not np.isnan(table[-1:]).any():
        return table
    return table[: 1 + np.flatnonzero(~np.isnan(table)).max(initial=-1)]


def rows_and_tables(
    formula: Formula, results: Sequence[int], columns: Mapping[str, Any], y: Any, nan_policy: str
) -> tuple[dict[str, Any], dict[str, Floats]]:
    """The columns that are read row by row, and those that are tables. One may be both."""
    in_rows, in_tables = (formula.names_in(results, kind) for kind in ("row", "table"))
    if not in_tables and ROW not in in_rows:
        return dict(columns), {}
    rows = {name: values for name, values in columns.items() if name in in_rows}
    tables = {name: as_table(a, name) for name, a in columns.items() if name in in_tables}
    is_wanted = ROW in in_rows and ROW not in rows
    if is_wanted and is_dask(y):
        y = y.to_dask_array(lengths=True) if hasattr(y, "to_dask_array") else y
        rows[ROW] = require("dask.array", "dask", "a Dask array").arange(len(y), chunks=y.chunks)
    elif is_wanted:
        rows[ROW] = row_numbers(np.shape(y))
    if ROW in in_tables and ROW not in tables:
        tables[ROW] = row_numbers((max(np.size(y), *map(np.size, tables.values()), 1),))
    if nan_policy == "omit":
        for _, result, _ in formula.places_of(results, "interp"):
            tables |= _without_gaps(
                {n: tables[n] for n in formula.tables_of(result) if n in tables}
            )
    return rows, tables


def _without_gaps(table: dict[str, Floats]) -> dict[str, Floats]:
    """An interpolation can do without a point."""
    if not table or ROW in table or any(values.ndim != 1 for values in table.values()):
        return table
    length = min(map(len, table.values()))
    is_whole = ~np.isnan([values[:length] for values in table.values()]).any(axis=0)
    return {name: values[:length][is_whole] for name, values in table.items()}


def is_excerpt(tables: Mapping[str, Floats], whole: Mapping[str, Floats]) -> bool:
    """As the tables are in some rows of the frame that was fitted."""
    return all(
        a.size < whole[name].size and np.isin(a[~np.isnan(a)], whole[name]).all()
        for name, a in tables.items()
    )


def checked_tables(
    formula: Formula, results: Sequence[int], tables: Mapping[str, Floats]
) -> dict[str, Floats]:
    for _, result, at in formula.places_of(results, "interp", "convolve") if tables else ():
        own = {name: tables[name] for name in formula.tables_of(result) if name in tables}
        for name, values in own.items():
            if values.ndim != 1 or not values.size:
                formula.refuse(
                    at, f"{name} has shape {values.shape}; give a single column for a table"
                )
            for k in np.flatnonzero(~np.isfinite(values))[:1]:
                formula.refuse(at, f"{name} is {values[k]} at its place {k}; this needs all of it")
        lengths = {name: len(values) for name, values in own.items() if name != ROW}
        if len(set(lengths.values())) > 1:
            shown = listing(f"{name} has {length}" for name, length in lengths.items())
            formula.refuse(at, f"the columns of this table differ in length: {shown}")
    return dict(tables)
