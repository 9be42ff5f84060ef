"""Which names in a formula are data, and the program that results."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from ._binding import Floats
from ._data import Observations, as_floats, as_vector, is_masked, observe
from ._errors import listing
from ._formula import Formula
from ._function import has_columns, has_nan
from ._models import ProgramModel
from ._program import Program, stack_columns

_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])\s*$")


def bare_name(name: str) -> str:
    """A column's name without surrounding spaces, or a unit in brackets or after a slash."""
    bare = _UNIT.sub("", name).strip() or name.strip()
    return bare.partition("/")[0].strip(" .") or bare


def match_column(name: str, columns: Iterable[Any], any_case: bool = True) -> Any | None:
    """The column that a name stands for, by the strictest reading under which there is one."""
    columns = list(columns)
    if name in columns:
        return name
    readings: list[Any] = [str.strip, lambda text: _UNIT.sub("", text).strip(), bare_name]
    if any_case:
        readings += [lambda text, read=read: read(text).casefold() for read in readings]
    for index, read in enumerate(readings):
        wanted = name.strip().casefold() if index > 2 else name.strip()
        found = [column for column in columns if read(str(column)) == wanted]
        if len(found) > 1:
            raise ValueError(f"{name!r} could be any of the columns {listing(map(repr, found))}")
        if found:
            return found[0]
    return None


def column_keys(x: Any) -> list[Any] | None:
    """The names of x's columns, or None if it is a plain array."""
    if type(x) is np.ndarray:
        return list(x.dtype.names) if x.dtype.names else None
    if has_columns(x):
        return list(x.columns if hasattr(x, "columns") else x.keys())
    return list(getattr(getattr(x, "dtype", None), "names", None) or ()) or None


def find_columns(
    names: Sequence[str], x: Any, parameters: Collection[Any] = (), targets: Sequence[Any] = ()
) -> dict[str, Any]:
    """The data for each name that is a column.

    A name matches in another case only if it is not known to be a parameter, and the column is
    neither taken by another name nor one of the targets, y and sigma. So in "a*exp(-k*t)", fitted
    to a column A, a stays a parameter.
    """
    keys = column_keys(x)
    if keys is None:
        return {"x": x} if "x" in names else {}
    found = {name: match_column(name, keys, any_case=False) for name in names}
    for name in names:
        if found[name] is None and name not in parameters and name != "pi":
            key = match_column(name, [key for key in keys if key not in found.values()])
            if key is not None and not any(_same(x[key], target) for target in targets):
                found[name] = key
    numbered = getattr(x, "_numbered", {})  # a table's col1, col2, ...
    return {
        name: x[name if key is None else key]
        for name, key in found.items()
        if key is not None or name in numbered
    }


def _same(column: Any, target: Any) -> bool:
    if np.shape(target) != np.shape(column) or hasattr(column, "__dask_graph__"):
        return column is target
    try:
        return bool(np.array_equal(as_floats(column, "x"), as_floats(target, "y"), equal_nan=True))
    except TypeError:
        return False


def label(name: str) -> str:
    return "x" if name == "x" else f"x[{name!r}]"


def as_column(values: Any, name: str) -> Floats:
    """A float64 vector, which keeps any mask."""
    vector = as_vector(values, label(name))
    return (
        np.ma.array(vector, mask=np.ma.getmaskarray(values).ravel())
        if is_masked(values)
        else vector
    )


def build_program(formula: Formula, columns: Sequence[str], parameters: Sequence[str]) -> Program:
    program = Program()
    places = {name: j for j, name in enumerate(parameters)}

    def node_for(name: str) -> int | None:
        if name in columns:
            return program.column(columns.index(name))
        return program.parameter(places[name]) if name in places else None

    return program.finish(formula.emit(program, node_for))


class FormulaModel(ProgramModel):
    def __init__(
        self, program: Program, columns: dict[str, Floats], n_rows: int, n_parameters: int
    ) -> None:
        for name, column in columns.items():
            if len(column) != n_rows:
                raise ValueError(f"{label(name)} has {len(column)} values, but y has {n_rows}")
        super().__init__(program, stack_columns(list(columns.values()), n_rows), n_parameters)
        self.column_names = tuple(columns)

    def check_columns(self, data: Observations) -> None:
        for name, column in zip(self.column_names, self.columns.T, strict=True):
            data.check_finite(label(name), column)

    def check(self, data: Observations, point: Floats, names: tuple[str, ...]) -> None:
        data.check()
        self.check_columns(data)
        super().check(data, point, names)


def read_formula_rows(
    program: Program,
    columns: dict[str, Any],
    y: Any,
    sigma: Any,
    nan_policy: str,
    count: int,
    first_row: int = 0,
) -> tuple[FormulaModel, Observations]:
    vectors = {
        name: as_column(np.full(np.size(y), values) if np.isscalar(values) else values, name)
        for name, values in columns.items()
    }
    data = observe(y, sigma, nan_policy, vectors.values())
    if first_row:
        data = data._replace(first_row=first_row)
    n_rows = len(data.y if data.kept is None else data.kept)
    model = FormulaModel(program, {k: np.asarray(v) for k, v in vectors.items()}, n_rows, count)
    if data.kept is not None:
        model.columns = np.asfortranarray(model.columns[data.kept])
    if has_nan([model.columns]):
        model.check_columns(data)
    return model, data
