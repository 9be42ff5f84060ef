"""The table of a batch of fits, with a row for each curve."""

from __future__ import annotations

import json
from typing import Any, NamedTuple

import numpy as np

from .._analysis.notation import written
from .._errors import printable
from .._input.labels import label_text
from .._input.options import choose
from .._native import Floats
from .formats import csv_line, in_columns, inert, markdown_table
from .storage import plain

_MOST_SHOWN, _HEAD = 30, 10


def curve_name(shape: tuple[int, ...], labels: Any, place: int) -> str:
    if labels is not None:
        if labels.dtype.kind == "f":
            return str(labels[place]).removesuffix(".0")
        return label_text(labels[place]) or ""
    index = list(map(int, np.unravel_index(place, shape)))
    return str(index[0] if len(index) == 1 else tuple(index))


class BatchTable(NamedTuple):
    names: tuple[str, ...]
    shape: tuple[int, ...]
    labels: Any
    confidence: float
    values: Floats
    stderr: Floats
    uncertainty: Floats
    chi2: Floats
    dof: Any
    dse: Floats
    converged: Any

    def columns(self) -> dict[str, Any]:
        found = {}
        for j, name in enumerate(self.names):
            found[name] = self.values[:, j]
            found[f"{name}_stderr"] = self.stderr[:, j]
            found[f"{name}_uncertainty"] = self.uncertainty[:, j]
        for key in self._fields[-4:]:
            found[f"{key} of the fit" if key in found else key] = getattr(self, key)
        return found


def _cells(table: BatchTable, k: int) -> list[str]:
    name = curve_name(table.shape, table.labels, k)
    if not table.converged[k]:
        return [name, "failed", *[""] * (len(table.names) + 1)]
    pairs = zip(table.values[k].tolist(), np.nan_to_num(table.uncertainty[k]).tolist(), strict=True)
    return [
        name,
        *(str(written(*pair)) for pair in pairs),
        str(table.dof[k]),
        f"{table.dse[k]:.4g}",
    ]


def render_batch(table: BatchTable, format: str, full: bool, notes: list[str]) -> str:
    choose("the format of a batch", format, ("text", "markdown", "csv", "json"))
    n = len(table.chi2)
    if format in ("csv", "json"):
        columns = {"curve": [curve_name(table.shape, table.labels, k) for k in range(n)]}
        columns |= {key: column.tolist() for key, column in table.columns().items()}
        rows = list(zip(*columns.values(), strict=True))
        if format == "json":
            return json.dumps(
                [plain(dict(zip(columns, row, strict=True))) for row in rows], indent=1
            )
        return "\n".join(
            map(csv_line, [list(columns), *([inert(row[0]), *row[1:]] for row in rows)])
        )
    is_cut = n > _MOST_SHOWN and not full
    cells = [["curve", *table.names, "dof", "DSE"]]
    cells += [_cells(table, k) for k in range(_HEAD if is_cut else n)]
    if is_cut:
        cells += [["...", *[""] * (len(table.names) + 2)], _cells(table, n - 1)]
    lines = (
        markdown_table(cells) if format == "markdown" else "\n".join(in_columns(cells, rule=True))
    )
    return (
        f"{lines}\n\n{table.converged.sum()} of {n} fits converged. "
        f"± is the {100 * table.confidence:.6g}% confidence interval."
        + "".join(f"\n{printable(note)}" for note in notes)
    )
