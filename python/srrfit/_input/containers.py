"""Other packages' arrays, known by their attributes so that none has to be imported."""

import copy
from typing import Any

import numpy as np

from .._errors import warn

_BUILT_IN = frozenset((np.ndarray, list, tuple, float, int, type(None)))
_WITH_UNITS = ("astropy", "pint", "unyt")
_WITH_ARRAYS = (*_WITH_UNITS, "numpy", "pandas", "polars", "xarray")


def _package_of(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def is_dask(*arrays: Any) -> bool:
    """xarray and pint have the method too, and give None for data that are in memory."""
    for array in arrays:
        may_be = array is not None and hasattr(array, "__dask_graph__")
        if may_be and array.__dask_graph__() is not None:
            return True
    return False


def is_masked(values: Any) -> bool:
    if type(values) in _BUILT_IN:
        return False
    values = magnitude(values)
    return isinstance(values, np.ma.MaskedArray) or hasattr(type(values), "unmasked")


def mask_of(values: Any) -> Any:
    values = magnitude(values)
    return np.broadcast_to(values.mask, values.shape)


def _quantity(values: Any) -> Any:
    """What a DataArray holds, which may have a unit."""
    return values.data if _package_of(values) == "xarray" and hasattr(values, "dtype") else values


def magnitude(values: Any) -> Any:
    """Without pint's wrapping, which warns when numpy takes it off."""
    if type(values) in _BUILT_IN:
        return values
    inner = _quantity(values)
    return inner.magnitude if _package_of(inner) == "pint" else values


def unit_of(values: Any) -> Any:
    """A unit object, the text in a DataArray's attributes, or None."""
    if type(values) in _BUILT_IN:
        return None
    inner = _quantity(values)
    if _package_of(inner) in _WITH_UNITS:
        return getattr(inner, "unit" if _package_of(inner) == "astropy" else "units", None)
    return None if inner is values else values.attrs.get("units")


def _factor(unit: Any, target: Any, power: int) -> float:
    """What converts a difference in unit to target**power."""
    if _package_of(unit) == "astropy":  # the error of a magnitude is in plain mag
        target = getattr(target, "function_unit", target) ** power
        return float(getattr(unit, "function_unit", unit).to(target))
    one, zero = np.float64(1.0), np.float64(0.0)
    step = one * unit - zero * unit  # which for degrees Celsius has another unit
    wanted = (one * target - zero * target).units ** power
    return float(np.asarray(magnitude(step.to(wanted))))


def conversion(values: Any, y: Any, name: str, power: int = 1) -> float:
    """What puts differences, such as errors, in the unit of y to a power."""
    unit, target = unit_of(values), unit_of(y)
    if isinstance(unit, str) or isinstance(target, str):  # mere labels, which cannot be converted
        if unit is None or target is None or power > 1 or str(unit) == str(target):
            return 1.0
    elif unit is None or (unit is target and power == 1):
        return 1.0
    if target is None:
        if str(unit) not in ("", "dimensionless"):
            warn(
                "unit_ignored",
                f"{name} has the unit '{unit}' and y has none; y is taken to be in the same unit",
            )
        return 1.0
    try:
        return _factor(unit, target, power)
    except Exception:  # each package has its own
        raise ValueError(
            f"{name} has the unit '{unit}', but y has the unit '{target}'; give both in one unit"
        ) from None


def in_unit_of(values: Any, other: Any, name: str) -> Any:
    """Values in the unit of other, if both have one."""
    unit, target = unit_of(values), unit_of(other)
    if unit is None or target is None or isinstance(unit, str) or isinstance(target, str):
        return values
    try:
        inner = _quantity(values)
        return getattr(inner, "quantity", inner).to(target)
    except Exception:
        raise ValueError(f"{name} has the unit '{unit}', where '{target}' is needed") from None


def along_axes_of(values: Any, y: Any) -> Any:
    """DataArrays are matched by the names of their axes, where numpy would go by their order."""
    if _package_of(values) == _package_of(y) == "xarray" and set(values.dims) <= set(y.dims):
        absent = [axis for axis in y.dims if axis not in values.dims]
        return values.expand_dims(absent).transpose(*y.dims)
    return values


def fresh(x: Any) -> Any:
    """A copy of the arrays in x, for a function that may write to them."""
    if type(x) is tuple:
        return tuple(map(fresh, x))
    if type(x) is dict:
        return {key: fresh(column) for key, column in x.items()}
    return copy.deepcopy(x) if _package_of(x) in _WITH_ARRAYS else x
