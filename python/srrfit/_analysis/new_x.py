"""New x for a fitted model, in the form and the units that it was fitted with."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._engine.tasks import Curve
from .._errors import listing
from .._input.arguments import numeric, protected, times_in_x
from .._input.columns import column_keys, find_columns
from .._input.complex_numbers import PART
from .._input.containers import in_unit_of
from .._input.data import as_floats
from .._input.times import columns_in_numbers
from .._models.function import FunctionModel
from .._models.parts import InParts
from .._native import Floats


def columns_at(curve: Curve, x: Any) -> dict[str, Floats]:
    needed = curve.columns
    if len(needed) == 1 and column_keys(x) is None:
        x = {needed[0]: x}
    columns = find_columns(needed, x)
    if missing := [name for name in needed if name not in columns]:
        raise ValueError(f"x needs the column {listing(missing)}; give a mapping of the columns")
    fitted = curve.x or {}
    if curve.clocks:
        columns = columns_in_numbers(columns, curve.clocks)[0]
    arrays = {
        name: as_floats(in_unit_of(column, fitted.get(name), name), name)
        for name, column in columns.items()
    }
    try:
        np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        raise ValueError(f"the columns {listing(arrays)} of x differ in length") from None
    return arrays if curve.part is None else arrays | {PART: np.array(float(curve.part))}


def _in_units_of(x: Any, fitted: Any) -> Any:
    if isinstance(x, tuple) and isinstance(fitted, tuple) and len(x) == len(fitted):
        return tuple(map(_in_units_of, x, fitted))
    keys, known = column_keys(x), column_keys(fitted) or ()
    if keys is None or not (type(x) is dict or hasattr(type(x), "itercols")):
        return in_unit_of(x, fitted, "x")
    return {key: _in_units_of(x[key], fitted[key]) if key in known else x[key] for key in keys}


def function_at(curve: Curve, function: Callable[..., Any], x: Any) -> FunctionModel:
    if curve.part is not None:
        function = InParts(function, curve.part, curve.like)
    if curve.clocks:
        x = times_in_x(x, curve.clocks)[0]
    if curve.as_given:
        return FunctionModel(function, None, curve.like, None).with_x(x, as_given=True)
    x = numeric([x] if np.isscalar(x) else _in_units_of(x, curve.given_x))
    return FunctionModel(function, protected(x), curve.like, None)
