"""The curves of a batch: along the axes of an array, or under the labels of a table."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from .._native import Integers
from .containers import BUILT_IN, is_dask, is_data_array, is_masked, is_pandas, magnitude, mask_of
from .data import as_floats
from .labels import label_text, read_labels
from .matching import along_axes_of, in_order_of
from .settings import by_label

Y, SIGMA = "y", "sigma"  # the keys of those; each variable of x has a tuple
_DATA_AT_A_TIME = 2**20


class Curves(NamedTuple):
    """Some curves in memory. Each array is flat: of one curve if shared, and else of them all."""

    places: Integers  # in the flattened batch
    ends: Integers
    shape: tuple[int, ...]  # of a curve
    own: dict[Any, Any]
    shared: dict[Any, Any]

    def one(self, k: int) -> dict[Any, Any]:
        rows = slice(self.ends[k], self.ends[k + 1])
        arrays = self.shared | {key: values[rows] for key, values in self.own.items()}
        return {key: a.reshape(self.shape) if a.ndim else a for key, a in arrays.items()}


def _array(values: Any, name: Any) -> Any:
    """Without units or named axes, but still lazy or masked."""
    inner = magnitude(values)
    inner = inner.data if hasattr(inner, "dims") else inner
    if is_dask(inner) or (isinstance(inner, np.ndarray) and not hasattr(inner, "unit")):
        return inner
    array = np.asarray(inner)
    array = array if array.dtype.kind in "fiubc" else as_floats(values, str(name))
    return np.ma.array(array, mask=mask_of(values)) if is_masked(values) else array


def _computed(values: Any) -> Any:
    return values.compute() if is_dask(values) else values


def _spread(array: Any, shape: tuple[int, ...]) -> Any:
    if np.ma.isMaskedArray(array):
        return np.ma.array(
            np.broadcast_to(array.data, shape), mask=np.broadcast_to(array.mask, shape)
        )
    return array if array.shape == shape else np.broadcast_to(array, shape)


def fits_into(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], whole[::-1], strict=False)
    return len(shape) <= len(whole) and all(n in (1, k) for n, k in pairs)


def _name(key: Any) -> str:
    return key if isinstance(key, str) else "x" if key[0] in (None, "x") else f"x[{key[0]!r}]"


class Stack:
    """Curves that lie along some axes of y."""

    labels: Any = None
    covariance: Any = None  # one for all the curves, or one for each

    def __init__(self, y: Any, axis: Any) -> None:
        axes = axis if isinstance(axis, tuple | list) else (axis,)
        axes = [y.get_axis_num(a) if isinstance(a, str) and hasattr(y, "dims") else a for a in axes]
        self.like, array = y, _array(y, Y)
        self.given_shape: tuple[int, ...] = tuple(array.shape)
        if np.isnan(self.given_shape).any():
            raise ValueError("y has chunks of unknown size; call compute_chunk_sizes() first")
        self.axes = normalize_axis_tuple(axes, array.ndim, "axis")
        self.own, self.shared = {Y: self._moved(array)}, dict[Any, Any]()
        split = array.ndim - len(self.axes)
        self.shape: tuple[int, ...] = self.own[Y].shape[:split]
        self.curve_shape: tuple[int, ...] = self.own[Y].shape[split:]
        if not math.prod(self.curve_shape):
            raise ValueError("the curves are empty; give some data along the axis")

    def _moved(self, array: Any) -> Any:
        return array.transpose([a for a in range(array.ndim) if a not in self.axes] + [*self.axes])

    def add(self, key: Any, values: Any) -> None:
        """An array that is shared if it has the shape of a curve."""
        if not is_pandas(self.like, 2):
            values = along_axes_of(in_order_of(values, self.like, _name(key)), self.like)
        elif is_pandas(values, 2):
            values = in_order_of(
                in_order_of(values, self.like, _name(key)).T, self.like.T, _name(key)
            ).T
        elif is_pandas(values, 1) and len(self.axes) == 1:
            along = self.like.T if self.axes == (1,) else self.like
            values = (
                values if set(values.index) != set(along.index) else in_order_of(values, along, "")
            )
        array = _array(values, _name(key))
        if array.shape == (math.prod(self.curve_shape),):
            array = array.reshape(self.curve_shape)
        if not fits_into(array.shape, self.curve_shape):
            if array.shape == self.shape:  # one value for each curve
                array = array[(..., *[None] * len(self.axes))]
            elif fits_into(array.shape, self.given_shape):
                array = self._moved(array[(None,) * (len(self.given_shape) - array.ndim)])
            else:
                raise ValueError(
                    f"{_name(key)} has shape {array.shape}, which fits neither a curve's "
                    f"{self.curve_shape} nor y's {self.given_shape}"
                )
            if math.prod(array.shape[: len(self.shape)]) != 1:
                self.own[key] = _spread(array, self.shape + self.curve_shape)
                return
            array = array.reshape(array.shape[len(self.shape) :])
        array = _computed(array)
        is_single = key == SIGMA and array.size == 1
        self.shared[key] = (
            array.reshape(()) if is_single else _spread(array, self.curve_shape).ravel()
        )

    def for_curves(self, values: Any, name: str) -> Any:
        """A setting for each curve, in their order."""
        y = self.like
        if is_data_array(y) and is_data_array(values):
            grid = y.isel({y.dims[axis]: 0 for axis in self.axes}, drop=True)
            return along_axes_of(in_order_of(values, grid, name), grid)
        if is_data_array(y) and len(self.shape) == 1:
            (axis,) = (dim for k, dim in enumerate(y.dims) if k not in self.axes)
            return _for_labels(values, y.indexes[axis], name) if axis in y.indexes else values
        if is_pandas(y, 2) and len(self.axes) == 1:
            return _for_labels(values, y.axes[1 - self.axes[0]], name)
        return values

    def is_covariance(self, sigma: Any) -> bool:
        """A shape that could be a sigma for each datum is taken as that."""
        n, shape = math.prod(self.curve_shape), np.shape(sigma)
        is_square = n > 1 and shape[-2:] == (n, n) and fits_into(shape[:-2], self.shape)
        return is_square and not (fits_into(shape, self.given_shape) or shape == self.shape)

    def add_covariance(self, matrices: Any) -> None:
        self.covariance = np.broadcast_to(matrices, self.shape + matrices.shape[-2:])

    def _tiles(self) -> Iterator[tuple[slice, ...]]:
        """Dask's own chunks, or else runs of whole rows."""
        if is_dask(self.own[Y]):
            cuts = [np.cumsum([0, *sizes]) for sizes in self.own[Y].chunks[: len(self.shape)]]
        else:
            room, cuts = max(1, _DATA_AT_A_TIME // math.prod(self.curve_shape)), []
            for length in self.shape[::-1]:
                cuts.insert(0, np.append(np.arange(0, length, max(1, room)), length))
                room //= max(1, length)
        return product(*([slice(*ends) for ends in pairwise(along.tolist())] for along in cuts))

    def _tile(self, tile: tuple[slice, ...]) -> Curves:
        places, n = np.zeros((), int), math.prod(self.curve_shape)
        for cut, length in zip(tile, self.shape, strict=True):
            places = places[..., None] * length + np.arange(cut.start, cut.stop)
        own = {key: _computed(array[tile]).ravel() for key, array in self.own.items()}
        return Curves(
            places.ravel(), n * np.arange(places.size + 1), self.curve_shape, own, self.shared
        )

    def parts(self) -> Iterator[Curves]:
        for tile in self._tiles():
            curves = self._tile(tile)
            yield from _in_runs(curves) if is_dask(self.own[Y]) else [curves]

    def one(self, place: int) -> dict[Any, Any]:
        index = np.unravel_index(place, self.shape)
        return self._tile(tuple(slice(int(k), int(k) + 1) for k in index)).one(0)

    def covariance_of(self, place: int) -> Any:
        return self.covariance[np.unravel_index(place, self.shape)]


def _in_runs(curves: Curves) -> Iterator[Curves]:
    first, ends = 0, curves.ends
    while first < len(curves.places):
        last = max(
            first + 1, int(np.searchsorted(ends, ends[first] + _DATA_AT_A_TIME, "right")) - 1
        )
        own = {key: values[ends[first] : ends[last]] for key, values in curves.own.items()}
        yield curves._replace(
            places=curves.places[first:last], ends=ends[first : last + 1] - ends[first], own=own
        )
        first = last


class Groups:
    """Curves whose rows have the same label, in order of first appearance. The data are copied."""

    curve_shape = (-1,)
    covariance: Any = None  # of all the rows; each curve has its own block

    def __init__(self, y: Any, by: Any, nan_policy: str) -> None:
        if is_dask(y, by):
            raise TypeError("by is not for Dask arrays; compute them, or stack the curves in y")
        if np.ndim(y) != 1:
            raise ValueError(f"with by, y must be one column, but it has shape {np.shape(y)}")
        self.given_shape: tuple[int, ...] = np.shape(y)
        self.like, by = y, in_order_of(by, y, "by")
        _, first_rows, codes = read_labels(by, self.given_shape, "by", y)
        for row in np.flatnonzero(codes < 0)[: nan_policy != "omit"]:
            raise ValueError(f'by[{row}] is missing; label that row, or pass nan_policy="omit"')
        self.labels = np.asarray(magnitude(by))[first_rows]
        self.shape: tuple[int, ...] = self.labels.shape
        self.order = np.argsort(codes, kind="stable")[np.count_nonzero(codes < 0) :]
        self.ends = np.append(0, np.cumsum(np.bincount(codes[codes >= 0], minlength=self.shape[0])))
        self.own, self.shared = dict[Any, Any](), dict[Any, Any]()
        self.add(Y, y)

    def add(self, key: Any, values: Any) -> None:
        array = _computed(_array(in_order_of(values, self.like, _name(key)), _name(key)))
        if not fits_into(array.shape, self.given_shape):
            raise ValueError(f"{_name(key)} has shape {array.shape}, but y has {self.given_shape}")
        if key == SIGMA and array.size == 1:
            self.shared[key] = array.reshape(())
        else:
            self.own[key] = _spread(array, self.given_shape)[self.order]

    def for_curves(self, values: Any, name: str) -> Any:
        return _for_labels(values, self.labels, name)

    def is_covariance(self, sigma: Any) -> bool:
        return self.given_shape[0] > 1 and np.shape(sigma) == self.given_shape * 2

    def add_covariance(self, matrix: Any) -> None:
        self.covariance = matrix

    def covariance_of(self, place: int) -> Any:
        rows = self.order[self.ends[place] : self.ends[place + 1]]
        return self.covariance[np.ix_(rows, rows)]

    def _all(self) -> Curves:
        return Curves(np.arange(self.shape[0]), self.ends, self.curve_shape, self.own, self.shared)

    def parts(self) -> Iterator[Curves]:
        return _in_runs(self._all())

    def one(self, place: int) -> dict[Any, Any]:
        return self._all().one(place)


def _for_labels(values: Any, labels: Any, name: str) -> Any:
    """A curve that a labelled setting leaves out gets NaN."""
    if type(values) in BUILT_IN:
        return values
    texts = [label_text(label) or "" for label in labels]
    found = by_label(values, texts, name, "the curves")
    return values if found is None else np.array([found.get(text, np.nan) for text in texts])


def by_curve(settings: Any, curves: Stack | Groups, what: str) -> tuple[Any, dict[Any, Any]]:
    """p0 or fixed with one value for each parameter; and by name or place, those that vary."""
    shape = curves.shape
    if is_pandas(settings, 2) and all(isinstance(name, str) for name in settings.columns):
        settings = dict(settings.items())
    is_nested = isinstance(settings, list) and settings and isinstance(settings[0], list | tuple)
    if is_nested or (hasattr(settings, "ndim") and settings.ndim > 1):  # with a row for each curve
        settings = list(np.moveaxis(as_floats(settings, what), -1, 0))
    if not isinstance(settings, Mapping | list | tuple):
        return settings, {}
    items = dict(settings) if isinstance(settings, Mapping) else dict(enumerate(settings))
    varying = {}
    for key, value in items.items():
        given, value = value, curves.for_curves(value, f"{what}[{key!r}]")
        is_range = what == "p0" and isinstance(settings, Mapping) and np.shape(value) == (2,)
        is_range &= value is given
        if np.ndim(value) == 0 or (is_range and (isinstance(value, tuple) or shape != (2,))):
            continue
        values = as_floats(value, what)
        if not fits_into(values.shape, shape):
            raise ValueError(f"{what}[{key!r}] has shape {values.shape}, but the batch has {shape}")
        varying[key] = np.broadcast_to(values, shape).ravel()
        finite = values[np.isfinite(values)]
        items[key] = float(finite[0]) if finite.size else 1.0
    return items if isinstance(settings, Mapping) else list(items.values()), varying
