"""Other packages' arrays, known by their classes so that none has to be imported."""

import copy
import importlib
from functools import lru_cache
from typing import Any

import numpy as np

BUILT_IN = frozenset((np.ndarray, list, tuple, float, int, type(None)))
WITH_UNITS = ("astropy", "pint", "unyt")
_WITH_ARRAYS = (*WITH_UNITS, "numpy", "pandas", "polars", "xarray")


@lru_cache(maxsize=256)
def _package_of_class(kind: type) -> str:
    packages = (base.__module__.partition(".")[0] for base in kind.__mro__)
    return next((package for package in packages if package in _WITH_ARRAYS), "")


def package_of(value: object) -> str:
    """That of its class, or of the class from which a user's own is derived."""
    return _package_of_class(type(value))  # type: ignore[arg-type]


def is_data_array(values: Any) -> bool:
    return package_of(values) == "xarray" and hasattr(type(values), "get_axis_num")


def is_pandas(values: Any, ndim: int | None = None) -> bool:
    """Whether this is a Series or a DataFrame."""
    is_either = package_of(values) == "pandas" and hasattr(type(values), "iloc")
    return is_either and ndim in (None, values.ndim)


def is_dask(*arrays: Any) -> bool:
    """xarray and pint have the method too, and give None for data that are in memory."""
    for array in arrays:
        may_be = array is not None and hasattr(array, "__dask_graph__")
        if may_be and array.__dask_graph__() is not None:
            return True
    return False


def as_dask_array(values: Any) -> Any:
    """From a column or a frame of Dask's.

    Dask would optimise each column's graph apart from the others. Each would then get a shuffle of
    its own, in which equal keys come in any order, and the rows would fall apart.
    """
    dask, array = map(importlib.import_module, ("dask", "dask.array"))
    parts = values.to_delayed(optimize_graph=False)
    lengths = dask.compute(*map(dask.delayed(len), parts))
    empty = np.asarray(importlib.import_module("dask.dataframe.utils").make_meta(values))
    pieces = [
        array.from_delayed(dask.delayed(_numbers_in)(part), (n, *empty.shape[1:]), meta=empty)
        for part, n in zip(parts, lengths, strict=True)
    ]
    return array.concatenate(pieces)


def _numbers_in(partition: Any) -> Any:
    array = np.asarray(partition)
    is_nullable = array.dtype.kind == "O" and getattr(partition, "dtype", array.dtype).kind in "fiu"
    return partition.to_numpy(float, na_value=np.nan) if is_nullable else array


def is_masked(values: Any) -> bool:
    if type(values) in BUILT_IN:
        return False
    values = magnitude(values)
    return isinstance(values, np.ma.MaskedArray) or hasattr(type(values), "unmasked")


def mask_of(values: Any) -> Any:
    values = magnitude(values)
    return np.broadcast_to(values.mask, values.shape)


def quantity_in(values: Any) -> Any:
    """What a DataArray, or a Series of pint's, holds. That may have a unit."""
    if is_pandas(values, 1) and hasattr(values.dtype, "units"):
        return values.array.quantity
    return values.data if is_data_array(values) else values


def magnitude(values: Any) -> Any:
    """Without pint's wrapping, which warns when numpy takes it off."""
    if type(values) in BUILT_IN:
        return values
    inner = quantity_in(values)
    return inner.magnitude if package_of(inner) == "pint" else values


def unwrapped(values: Any) -> Any:
    """astropy's NDData as an array with its unit and mask, and its uncertainties as sigma."""
    if package_of(values) != "astropy" or isinstance(values, np.ndarray):
        return values
    if hasattr(type(values), "uncertainty_type"):
        deviations = importlib.import_module("astropy.nddata").StdDevUncertainty
        values = values if isinstance(values, deviations) else values.represent_as(deviations)
        return values.array if values.unit is None else values.quantity
    if not hasattr(type(values), "uncertainty"):
        return values
    data = np.asarray(values.data) if values.unit is None else np.asarray(values.data) * values.unit
    if values.mask is None:
        return data
    masked = importlib.import_module("astropy.utils.masked").Masked
    return masked(data, np.broadcast_to(values.mask, data.shape).astype(bool))


def fresh(x: Any) -> Any:
    """A copy of the arrays in x, for a function that may write to them."""
    if type(x) is tuple:
        return tuple(map(fresh, x))
    if type(x) is dict:
        return {key: fresh(column) for key, column in x.items()}
    return copy.deepcopy(x) if package_of(x) else x
