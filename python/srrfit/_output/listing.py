"""The list of the data beside the fit: observed, calculated, and their difference."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._engine.problem import Misses, Part
from .._engine.record import Record, as_given, check_data, parts_with_misses, weights_of
from .._input.containers import magnitude
from .._input.times import as_dates
from .._native import Floats
from .formats import csv_line, inert


def _columns_of_x(part: Part) -> dict[str, Any]:
    """Those that have a value for each datum."""
    curve, layout = part.curve, part.layout
    x = curve.own_x(layout)[0] if curve.text and (curve.columns or curve.labels) else curve.shown_x
    if isinstance(x, tuple) or np.shape(x)[1:] == layout.shape:
        x = {f"x{k}": row for k, row in enumerate(x)}
    found = {}
    for name, values in (x if isinstance(x, Mapping) else {"x": x}).items():
        array = np.asarray(magnitude(values))
        pairs = zip(array.shape[::-1], layout.shape[::-1], strict=False)
        if 0 < array.ndim <= len(layout.shape) and all(a in (1, b) for a, b in pairs):
            column, clock = np.broadcast_to(array, layout.shape).ravel(), curve.clocks.get(name)
            is_date = clock and clock.origin and column.dtype.kind == "f"
            found[str(name).strip("`")] = as_dates(column, clock) if is_date else column.copy()
    for name, index in () if curve.text else layout.labels.items():
        found[name.removeprefix("per[").rstrip("]")] = np.array([*index.labels, ""])[index.codes]
    return found


def _of_part(fit: Record, part: Part, misses: Misses, weights: Floats | None) -> dict[str, Any]:
    noise, layout = part.noise, part.layout
    observed, residual = (noise.in_unit_of_data(a) for a in (part.y, misses.in_y))
    unit = 1.0 if fit.problem.is_weighted else fit.unrounded.solution.dse
    results = {
        "observed": observed,
        "calculated": observed - residual,
        "residual": residual,
        "normalised": part.normalised(misses) / unit,
    } | ({} if weights is None else {"weight": weights})
    columns = _columns_of_x(part)
    columns = {name if name not in results else f"x.{name}": a for name, a in columns.items()}
    if not layout.responses:
        return columns | {name: np.array(layout.as_given(a)).ravel() for name, a in results.items()}
    columns = {name: layout.in_every_plane(values) for name, values in columns.items()}
    results = {name: np.array(values) for name, values in results.items()}
    return columns | {"response": np.repeat(layout.planes, layout.size)} | results


@np.errstate(all="ignore")
def table_of(fit: Record) -> Any:
    if not (pairs := parts_with_misses(fit)):
        raise ValueError("this fit has no data in memory to list")
    check_data(fit)
    weights = weights_of(fit)
    tables = [_of_part(fit, *pair, weights[k] if weights else None) for k, pair in enumerate(pairs)]
    return as_given(fit, tables)


def as_csv_table(table: Mapping[str, Any]) -> str:
    def cells(column: Any) -> Any:
        kind = column.dtype.kind
        return column.tolist() if kind in "fiuc" else [inert(str(cell)) for cell in column]

    rows = zip(*map(cells, table.values()), strict=True)
    return "\n".join(map(csv_line, [[*map(inert, table)], *rows]))
