"""A sigma that is the name of a column, or a formula in columns and the fitted value."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._errors import listing
from .._input.columns import column_keys, find_columns, match_column, stack_columns
from .._input.complex_numbers import COMPLEX_OP, in_real_terms
from .._input.containers import is_dask
from .._input.data import per_datum
from .._input.formula import Formula
from .._models.parts import is_complex, part_of
from .._models.sources import ProgramModel
from .._native import NOTHING, OP, Floats, Program

FITTED = "fitted"


def in_columns(formula: Formula, columns: dict[str, Any], y: Any, shape: tuple[int, ...]) -> Any:
    """A formula of arrays, with a value for each datum. It is NaN wherever one of them is."""
    arrays: list[Floats] = []
    program = Program()

    def column(values: Any, name: str) -> int:
        arrays.append(np.ma.filled(per_datum(values, y, shape, name), np.nan))
        return program.column(len(arrays) - 1)

    def node_for(name: str) -> int | None:
        if name not in columns:
            return None
        if not is_complex(columns[name]):
            return column(columns[name], name)
        re, im = (column(part_of(columns[name], part), name) for part in (0, 1))
        return program.emit(OP["add"], re, program.emit(COMPLEX_OP["imaginary"], im))

    root = formula.emit(program, node_for)
    matrix, parts = stack_columns(arrays, int(np.prod(shape))), []
    for part in ("real", "imag") if min(program.code[::4]) < 0 else ("real",):
        model = ProgramModel(
            in_real_terms(program, program.emit(COMPLEX_OP[part], root)), matrix, 0
        )
        parts.append(model.table(NOTHING, False)[0])
    values = (
        parts[0] + 1j * parts[1] if len(parts) > 1 and np.nan_to_num(parts[1]).any() else parts[0]
    )
    values[np.isnan(matrix).any(axis=1)] = np.nan
    return values.reshape(shape)


def named_column(text: str, x: Any) -> Any | None:
    key = match_column(text.strip(), column_keys(x) or ())
    return None if key is None else x[key]


def columns_for(formula: Formula, x: Any, what: str, others: dict[str, Any]) -> dict[str, Any]:
    """The data for every name in the formula. A column goes before the other of its name."""
    found = find_columns(formula.names, x, others)
    found = {name: values for name, values in others.items() if name in formula.names} | found
    if unknown := [name for name in formula.names if name not in found and name != "pi"]:
        known = listing([*(column_keys(x) or ["x"]), *others], 40)
        raise ValueError(f"{what} has {unknown[0]!r}, which is no column; choose from {known}")
    if is_dask(*found.values()):
        raise TypeError(f"{what} as a formula is not for Dask arrays; give it as an array")
    return found


class SigmaFormula:
    def __init__(self, text: str, x: Any, y: Any) -> None:
        self.formula, self.y = Formula(text), y
        self.columns = columns_for(self.formula, x, "sigma", {"y": y, FITTED: None})
        self.follows_fit = self.columns.get(FITTED, ...) is None
        if is_dask(y):
            raise TypeError("sigma as a formula is not for Dask arrays; give it as an array")

    def at(self, fitted: Any) -> Any:
        columns = self.columns | {FITTED: fitted} if self.follows_fit else self.columns
        return in_columns(self.formula, columns, self.y, np.shape(self.y))

    def first(self) -> Any:
        """With the data for the fitted values, and a usual sigma where that gives far less."""
        sigma = self.at(self.y)
        if not self.follows_fit:
            return sigma
        size = abs(sigma)
        sound = np.isfinite(size) & (size > 0)
        usual = np.median(size[sound]) if sound.any() else 1.0
        return np.where(sound, np.maximum(size, usual / 10), usual)
