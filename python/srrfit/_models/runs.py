"""The runs of rate equations: rows that agree in all that the equations use, apart from time."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from .._errors import Remark
from .._input.formula import Formula
from .._input.labels import split_member
from .._input.layout import Layout
from .._native import Floats


def keys_of_runs(
    formula: Formula, results: Sequence[int], columns: Mapping[str, Floats], layout: Layout
) -> list[Floats]:
    """The columns and the codes of labels that tell one run from another."""
    solutions = [result for _, result, _ in formula.places_of(results, "solution")]
    names = formula.names_in(solutions, "row") if solutions else ()
    labels = [layout.labels.get(split_member(name)[1] or "") for name in names]
    keys = [columns[n][: layout.size] for n in names if n in columns and n != formula.time]
    return keys + [index.codes.astype(float) for index in labels if index]


def doubts_about_runs(
    formula: Formula,
    results: Sequence[int],
    columns: Mapping[str, Floats],
    tables: Collection[str],
    layout: Layout,
) -> list[Remark]:
    """An input may be taken for a constant of many runs, or those of many runs for one input."""
    time, found = str(formula.time), []
    t = columns[time][: layout.size]
    keys = np.column_stack([t, *(index.codes for index in layout.labels.values())])
    goes_on = (np.diff(t) > 0) & ~np.diff(keys[:, 1:], axis=0).any(axis=1)
    for name in sorted(formula.names_in_rates() & columns.keys() - {time}):
        changes = goes_on & (abs(np.diff(columns[name][: layout.size])) > 0)
        if changes.any() and len(np.unique(keys, axis=0)) == len(t):
            found.append(
                f"{name} changes as {time} goes on, but each of its values is taken for a "
                "trajectory of its own, along which it is constant; if it is an input that "
                f"varies in time, write interp({time}, {time}, {name})"
            )
    runs = keys_of_runs(formula, results, columns, layout) if time in tables else []
    if any(np.nanmin(key) < np.nanmax(key) for key in runs):
        found.append(
            f"there are several trajectories, and all of their rows make one table by {time}; if "
            "each has an input of its own, give them as a list of sets"
        )
    return [Remark("varying_input", text) for text in found]
