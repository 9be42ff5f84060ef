"""Labelled arrays are matched by their labels, where numpy would go by position."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import warn
from .containers import BUILT_IN, is_dask, is_data_array, is_pandas, unwrapped


def along_axes_of(values: Any, y: Any) -> Any:
    """With the axes that y has, in its order, if both are DataArrays."""
    if is_data_array(values) and is_data_array(y) and set(values.dims) <= set(y.dims):
        absent = [axis for axis in y.dims if axis not in values.dims]
        return values.expand_dims(absent).transpose(*y.dims)
    return values


def tell_of_position(name: str, other: str) -> None:
    warn(
        "labels_differ",
        f"the labels of {name} are not those of {other}, so they are paired by position; give "
        "both the same labels, or pass plain arrays if their order is what you mean",
    )


def _order(labels: Any, wanted: Any, name: str, other: str) -> Any | None:
    """The places of the wanted labels in a pandas index, or None to leave things as they are."""
    if labels is wanted or len(labels) != len(wanted) or labels.equals(wanted):
        return None
    if labels.is_unique and wanted.is_unique and labels.nlevels == wanted.nlevels:
        places = labels.get_indexer(wanted)
        if (places >= 0).all():
            return places
    kinds = {getattr(index.dtype, "kind", "O") for index in (labels, wanted)}
    is_same_grid = kinds <= set("fiu") and "f" in kinds and np.allclose(labels, wanted, 1e-7, 0)
    if not is_same_grid:
        tell_of_position(name, other)
    return None


def _indexes_of(values: Any) -> Mapping[Any, Any]:
    """By the name of the axis. The rows of pandas have the name None."""
    if is_pandas(values):
        return {None: values.index}
    if is_data_array(values) or hasattr(type(values), "data_vars"):
        return {axis: values.indexes[axis] for axis in values.dims if axis in values.indexes}
    return {}


def in_order_of(values: Any, like: Any, name: str, other: str = "y") -> Any:
    """With its rows, or each of its named axes, in the order of the same labels in like."""
    if type(values) in BUILT_IN:
        return values
    values, wanted = unwrapped(values), _indexes_of(like)
    own = _indexes_of(values) if wanted else {}
    if len(own) == len(wanted) == 1 and (None in own) != (None in wanted):
        # A Series has no name for its axis, so only the same labels show it to be a DataArray's.
        ((axis, labels),), (others,) = own.items(), wanted.values()
        is_same_axis = np.ndim(values) == np.ndim(like) == 1 and set(labels) == set(others)
        wanted = {axis: others} if is_same_axis else {}
    for axis, labels in own.items():
        if axis in wanted and (order := _order(labels, wanted[axis], name, other)) is not None:
            values = values.iloc[order] if axis is None else values.isel({axis: order})
    return values


def covariance_in_order_of(sigma: Any, y: Any) -> Any:
    """A frame whose rows and columns have the same labels is matched both ways."""
    sigma = in_order_of(sigma, y, "sigma")
    if is_pandas(sigma, 2) and set(sigma.columns) == set(sigma.index) and sigma.columns.is_unique:
        return sigma[list(sigma.index)]
    return sigma


def each_in_order_of(x: Any, like: Any, name: str = "x", other: str = "y") -> Any:
    """The same for each array in a tuple or a dict."""
    if type(x) is dict:
        return {key: in_order_of(a, like, f"{name}[{key!r}]", other) for key, a in x.items()}
    if type(x) is tuple and x and type(x[0]) not in (float, int):
        return tuple(in_order_of(a, like, f"{name}[{k}]", other) for k, a in enumerate(x))
    return in_order_of(x, like, name, other)


def tell_of_disorder(arrays: Mapping[str, Any]) -> None:
    """Beside a plain y, nothing says which of two orders is that of its rows."""
    labelled = [(name, found) for name, a in arrays.items() if (found := _indexes_of(a))]
    for name, indexes in labelled[1:]:
        first, wanted = labelled[0]
        for axis in indexes.keys() & wanted.keys():
            if _order(indexes[axis], wanted[axis], name, first) is not None:
                tell_of_position(name, first)


def grid_of(arrays: Mapping[Any, Any], like: Any = None) -> Any:
    """A labelled array of zeros on which all of these lie, with its axes as in like; or None."""
    found = [a for a in arrays.values() if is_data_array(a)]
    if not found:
        return next((a for a in arrays.values() if is_pandas(a, 1)), None)
    sizes, coordinates = dict[Any, int](), dict[Any, Any]()
    for array in sorted(found, key=lambda a: -a.ndim):
        sizes |= array.sizes
        coordinates = {axis: array[axis].variable for axis in _indexes_of(array)} | coordinates
    known = list(like.dims) if is_data_array(like) else []
    axes = [axis for axis in sizes if axis not in known] + [a for a in known if a in sizes]
    return type(found[0])(np.broadcast_to(0.0, [sizes[a] for a in axes]), coordinates, axes)


def on_grid(values: Any, grid: Any, name: str, other: str = "y") -> Any:
    """In the order of the grid, and if it is a DataArray with the grid's whole shape."""
    values = along_axes_of(in_order_of(values, grid, name, other), grid)
    if not (is_data_array(values) and is_data_array(grid)) or values.dims != grid.dims:
        return values
    if is_dask(values) or values.shape == grid.shape:
        return values
    spread = values.variable.squeeze([a for a in grid.dims if values.sizes[a] != grid.sizes[a]])
    return type(values)(spread.set_dims(dict(grid.sizes)), grid.coords, attrs=values.attrs)


def on_one_grid(arrays: Mapping[Any, Any], like: Any = None) -> tuple[dict[Any, Any], Any]:
    """The arrays, matched with each other, and their grid."""
    if (grid := grid_of(arrays, like)) is None:
        return dict(arrays), None
    first = str(next(iter(arrays)))
    return {key: on_grid(a, grid, str(key), first) for key, a in arrays.items()}, grid


def labelled_as(values: Any, grid: Any) -> Any:
    """Plain values with the labels of a grid."""
    if is_data_array(grid) and values.shape == grid.shape:
        return type(grid)(values, grid.coords, grid.dims)
    is_column = is_pandas(grid, 1) and values.shape == grid.shape
    return type(grid)(values, grid.index) if is_column else values


def as_columns(x: Any, names: Any) -> Any:
    """One row of a frame, which is a Series labelled with the names of columns, as a mapping."""
    if names and is_pandas(x, 1) and x.index.is_unique and set(names) <= set(x.index):
        return dict(x.items())
    return x
