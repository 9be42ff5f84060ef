"""Which names in a formula are columns of the data."""

import difflib
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import listing, warn
from .._native import Floats
from .containers import is_dask, is_data_array, is_masked, mask_of
from .data import as_floats, as_vector

_NUMBERED = re.compile(r"col\d+")  # a table's other names for its columns
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])\s*$")

_ALIKE = 0.75  # by difflib: one slip in four letters


def bare_name(name: str) -> str:
    """A column's name without surrounding spaces, or a unit in brackets or after a slash."""
    bare = _UNIT.sub("", name).strip() or name.strip()
    return bare.partition("/")[0].strip(" .") or bare


def match_column(name: str, columns: Iterable[Any], any_case: bool = True) -> Any | None:
    """The column that a name stands for, by the strictest reading under which there is one."""
    columns = list(columns)
    if name in columns:
        return name
    name = name.strip("`")
    wanted = name.strip().casefold()
    if not (columns := [column for column in columns if wanted in str(column).casefold()]):
        return None  # since every reading is a part of the name
    readings: list[Any] = [
        lambda text: text.strip().strip("`"),
        lambda text: _UNIT.sub("", text).strip(),
        bare_name,
    ]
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
    if type(x) is dict:
        return list(x)
    if has_columns(x):
        if hasattr(type(x), "data_vars"):
            return list(x.variables)
        if hasattr(type(x), "column_names"):  # Arrow's columns are its data
            return list(x.column_names)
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
            if key is not None and not any(is_same(x[key], target) for target in targets):
                found[name] = key
    numbered = [name for name in names if _NUMBERED.fullmatch(name) and _has(x, name)]
    return {
        name: x[name if key is None else key]
        for name, key in found.items()
        if key is not None or name in numbered
    }


def tell_of_other_cases(names: Iterable[str], keys: Sequence[Any], remedy: str = "p0") -> None:
    """For a formula that has other data too, and so may have meant a parameter."""
    for name in names:
        if (
            match_column(name, keys, any_case=False) is None
            and (key := match_column(name, keys))
            and name[0] != "`"
        ):
            warn(
                "column_in_other_case",
                f"{name!r} in the formula is taken for the column {key!r}; write it so, or if it "
                f"is a parameter give it a start in {remedy}",
            )


def tell_of_response(columns: Mapping[str, Any], in_y: Sequence[Any], is_named: bool) -> None:
    """in_y has the arrays that y is made of. A model that has them all can copy y."""
    if len(columns) < 2 and not is_named:  # y may equal a single x by design, as in a test
        return
    found = [
        next((name for name, column in columns.items() if column is y or is_same(column, y)), None)
        for y in in_y
    ]
    if None not in found:
        warn(
            "response_on_both_sides",
            f"the response {listing(found)} is on both sides of the formula, so the fit can "
            "match it with itself; solve the equation for it, in a function if need be",
        )


def _has(x: Any, name: str) -> bool:
    return isinstance(x, Mapping) and name in x


def is_same(column: Any, target: Any) -> bool:
    if is_dask(column, target):  # whose keys are the same if their contents are
        keys = [array.__dask_keys__() if is_dask(array) else None for array in (column, target)]
        return bool(keys[0] == keys[1])
    if np.shape(target) != np.shape(column):
        return False
    try:
        one, other = as_floats(column, "x"), as_floats(target, "y")
        if one.size and abs(one.item(-1) - other.item(-1)) > 0:  # which settles most, and quickly
            return False
        return bool(np.array_equal(one, other, equal_nan=True))
    except TypeError:
        return False


def transpose_hint(columns: Mapping[Any, Any]) -> str:
    """For the columns of a file that has a few long rows, each after a word."""
    first, *others = list(columns.values()) or [np.zeros(0)]
    is_wide = first.dtype.kind == "T" and len(others) > len(first)
    return "; if each row is a quantity, read it with transpose=True (--transpose)" * is_wide


def choice_of_columns(x: Any, others: Iterable[str] = ()) -> str:
    """What a message says after a name that is no column."""
    keys = column_keys(x) or ["x"]
    return f"choose from {listing(dict.fromkeys([*keys, *others]), 40)}{getattr(x, '_hint', '')}"


def label(name: Any) -> str:
    return "x" if name in ("x", None) else f"x[{name!r}]"


def as_column(values: Any, name: str) -> Floats:
    """A float64 vector, which keeps any mask."""
    vector = as_vector(values, label(name))
    return np.ma.array(vector, mask=mask_of(values).ravel()) if is_masked(values) else vector


def is_frame(x: Any) -> bool:
    """An attribute "columns" may also be an axis of xarray's, or a label in a Series."""
    is_array = isinstance(x, np.ndarray) or is_data_array(x) or getattr(x, "ndim", 2) == 1
    return not is_array and hasattr(x, "columns")


def has_columns(x: Any) -> bool:
    if hasattr(type(x), "data_vars"):  # an xarray Dataset
        return True
    return is_frame(x) or (hasattr(x, "keys") and not hasattr(x, "__array__"))


def stack_columns(columns: list[Floats], n_rows: int) -> Floats:
    """One matrix in Fortran order. A single column is not copied."""
    if len(columns) == 1:
        return np.ascontiguousarray(columns[0]).reshape(n_rows, 1)
    return np.array(columns).reshape(len(columns), n_rows).T


def near_column(name: str, keys: Iterable[str], in_use: Collection[str]) -> str | None:
    """The column for which a name is likely to be a slip."""
    word = name.casefold()
    for key in keys:
        column = bare_name(key).casefold()
        if re.fullmatch(rf"{re.escape(column)}(|0|[1-9]|_\w+|max|min|inf)", word):
            if key in in_use:  # t0 beside t, and a beside A, are parameters
                continue
            return key
        stem = column.rstrip("0123456789")
        if word == 2 * column or (
            stem and stem != column and re.fullmatch(rf"{re.escape(stem)}[1-9]\d*", word)
        ):
            return key
        if len(column) > 2 and sorted(word) == sorted(column):
            return key
        if len(word) > 1 and difflib.SequenceMatcher(None, word, column).ratio() >= _ALIKE:
            return key
    return None
