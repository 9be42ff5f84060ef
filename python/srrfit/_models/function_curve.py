"""A Python function as the curve of a fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np

from .._errors import listing
from .._input.arguments import are_finite, arrays_in, check_places, numeric, protected, times_in_x
from .._input.columns import column_keys, find_columns
from .._input.containers import is_dask, is_data_array
from .._input.data import FLOAT, Observations, observe
from .._input.labels import Slot, labels_per, split_member
from .._input.layout import Layout
from .._input.matching import as_columns, grid_of
from .._input.parameters import index_of
from .._input.request import Given
from .._input.times import Clock
from .._native import Floats
from .curves import Curve, Placed, Reading, labels_of_data
from .function import FunctionModel, PerDatum, parameter_names
from .handover import (
    along_named_axes,
    around_gaps,
    arrays_in_use,
    choose_form,
    movable_in,
    parts_of,
    spread_out,
    variables_in,
    without_times,
)
from .planes import InPlanes
from .sources import Model


class FunctionCurve(Curve):
    as_given = False  # whether the function needs x in the caller's own form
    is_spread = False  # whether it needs its DataArrays in the whole shape of y
    converted_x: Any = None
    mixes_rows: bool | None = None  # once that has been tried
    rebuild: Callable[..., Any]  # makes such an x of its variables

    def __init__(self, given: Given, p0: Any) -> None:
        if not callable(given.model) or not (given.jac is None or callable(given.jac)):
            raise TypeError("model must be a formula or a function, and jac a function")
        self.function, self.jac, self.x = given.model, given.jac, given.x
        if given.per is not None:
            p0 = (
                dict.fromkeys(split_member(n)[0] for n in p0 if isinstance(n, str))
                if isinstance(p0, Mapping)
                else p0
            )
        self.names, self.clocks = parameter_names(given.model, p0), given.clocks or {}
        if given.per is not None:
            self._read_per(given.per)

    def _read_per(self, per: Any) -> None:
        by_name = labels_per(per, self.x)
        indices: dict[int, str] = {}  # parameters with the same labels read them once
        for name, labels in by_name.items():
            index_of(self.names, name, "per")
            if isinstance(labels, str):
                raise ValueError(f"per names the column {labels!r}, which x does not have")
            is_column = isinstance(per[name], str)
            indices.setdefault(id(labels), per[name] if is_column else f"per[{name!r}]")
        self.indices = {name: indices[id(labels)] for name, labels in by_name.items()}
        self.labels = {indices[id(labels)]: labels for labels in by_name.values()}

    @property
    def signature(self) -> str:  # type: ignore[override]
        name = getattr(self.function, "__name__", "")
        return f"{name if name.isidentifier() else 'f'}(x, {listing(self.names)})"

    @property
    def shown_x(self) -> Any:
        return self.converted_x

    @property
    def may_have_times(self) -> bool:
        return type(self.x) is not np.ndarray or self.x.dtype.kind != "f" or bool(self.clocks)

    def clocks_of_x(self) -> Mapping[Any, Clock]:
        return self.clocks or times_in_x(self.x, {})[1]

    def spread_over(self, y: Any, parameters: Any) -> None:
        if is_data_array(y) and y.ndim > 1 and not is_dask(y):
            call = self._wrapped(y.shape, None, None)[0]
            self.x, self.is_spread = along_named_axes(call, self.x, y, parameters.start)

    def variables(self, shape: tuple[int, ...]) -> dict[Any, Any]:
        x = self.x
        if isinstance(x, tuple):
            self.rebuild = lambda variables: tuple(variables[k] for k in range(len(variables)))
            return dict(enumerate(x))
        if (keys := column_keys(x)) is not None:
            self.rebuild = dict
            return {key: x[key] for key in keys}
        if is_dask(x) and x.ndim == 1:
            self.rebuild = lambda variables: variables[None]
            return {None: x}
        found, self.rebuild = variables_in(x if is_dask(x) else numeric(x), shape)
        return {None: x} if None in found and np.shape(x) == shape else found

    def with_data(self, variables: Mapping[Any, Any], labels: Mapping[str, Any]) -> Self:
        return super().with_data(self.rebuild(variables), labels)

    def _wrapped(self, shape: tuple[int, ...], plane: Any, like: Any) -> tuple[Any, Any]:
        """The function and its jac, as real ones that take numbers for their families too."""
        function, jac = self.function, self.jac
        if self.indices:
            spread = [name in self.indices for name in self.names]
            function, jac = PerDatum(function, spread, shape), jac and PerDatum(jac, spread, shape)
        if plane is None:
            return function, jac
        return InPlanes(function, plane, like), jac and InPlanes(jac, plane, is_jac=True)

    def read(self, reading: Reading) -> tuple[Model, Observations]:
        y, sigma, layout, request, parameters, others, movable = reading
        if layout.like is not None and not layout.is_complex:
            self.spread_over(y, parameters)
        x, call, jac = self.x, self.function, self.jac
        if self.indices or layout.is_complex:
            call, jac = self._wrapped(
                layout.shape, y.shape if layout.is_complex else None, layout.like
            )
        is_plain = type(x) is type(y) is np.ndarray and x.dtype is FLOAT and x.flags.aligned
        if not is_plain:
            x, clocks = without_times(call, x, parameters.start, self.clocks)
            self.x, self.clocks = x, clocks or self.clocks
        numbers = x if is_plain else numeric(x)
        is_single = request.as_scipy and layout.size == 1
        model = FunctionModel(call, protected(numbers), None if is_single else y, jac)
        if not is_plain:
            model = choose_form(model, x, parameters.moved, request.as_scipy)
        if is_single:
            y = np.ravel(y).repeat(len(model.values(parameters.start)))
            model.expect(y)
        seen = x if model.as_given else numbers
        arrays = {"x": x} if is_plain else arrays_in_use(model, seen, parameters.start)
        data = observe(y, sigma, request.nan_policy, [*arrays.values(), *others])
        if not are_finite(arrays.values()):
            data = check_places(arrays, data)
        if data.has_gaps:
            model = around_gaps(model, x, data, parameters.moved())
        self.as_given, self.may_trace = model.as_given, request.may_trace
        self.converted_x = numbers if model.as_given or model.kept is not None else model.x
        if movable:
            if model.as_given:
                raise TypeError("sigma_x needs a function that takes x as plain arrays")
            model = model.with_x(protected(self.converted_x))
            model.expect(y)
            model.movable = movable_in(model.x, layout.shape, movable)
        return model, data

    def model_at(self, x: Any, layout: Layout, plane: int, shape: Any = ()) -> FunctionModel:
        """It may give any number of values. Its families are arrays of this shape."""
        function, jac = self._wrapped(shape, plane if layout.is_complex else None, layout.like)
        x = as_columns(x, column_keys(self.x))
        if self.is_spread:
            x = spread_out(x, grid_of(parts_of(x), layout.like))
        if self.clocks:
            x = times_in_x(x, dict(self.clocks))[0]
        if not self.as_given:
            x = protected(numeric([x] if np.isscalar(x) else self._in_fitted_units(x)))
        model = FunctionModel(function, x, None, jac).with_x(x, self.as_given)
        model.like = layout.like
        return model

    def at(self, x: Any, per: Any, layout: Layout, plane: int, start: Floats) -> Placed:
        labels = self._labels_at(x, per)
        shape = np.broadcast_shapes(*map(np.shape, labels.values()))
        model = self.model_at(x, layout, plane, shape)
        if not shape:  # the function's result tells how many predictions there are
            try:
                shape = np.shape(model.result(start))
            except (TypeError, IndexError):
                if not labels:
                    raise
                shape = np.shape(model.x)  # it needs arrays for its families
            model = self.model_at(x, layout, plane, shape) if labels else model
        model.expect(np.empty(shape or (1,)))
        model.shape, model.like = shape or (1,), layout.like
        image = layout.shape
        if len(image) > 1 and shape == (layout.size,):  # from a function that flattens its result
            on_grid = any(a.shape[-len(image) :] == image for a in arrays_in(model.x).values())
            shape = image if on_grid else shape
        # Each family may now have labels of its own, though they shared them in the fit.
        slots = tuple(Slot(name, name if name in labels else None) for name in self.names)
        return Placed(model, () if np.isscalar(x) and shape == (1,) else shape, labels, slots)

    def _labels_at(self, x: Any, per: Any) -> dict[str, Any]:
        if per is not None and not self.indices:
            raise TypeError("this fit has no families of parameters; leave out per")
        given = labels_per({} if per is None else per, x)
        by_index = find_columns(list(self.labels), x)
        by_index |= {index: given[name] for name, index in self.indices.items() if name in given}
        if missing := [name for name, index in self.indices.items() if index not in by_index]:
            raise ValueError(
                f"give the labels of {listing(missing)}, as per={{{missing[0]!r}: labels}}"
            )
        if unknown := [name for name in given if name not in self.indices]:
            raise ValueError(f"per names {listing(unknown)}, which the fit has no family of")
        return {name: given.get(name, by_index[index]) for name, index in self.indices.items()}

    def own_x(self, layout: Layout) -> tuple[Any, Any]:
        labels = labels_of_data(layout)
        return self.x, {name: labels[index] for name, index in self.indices.items()} or None

    def _in_fitted_units(self, x: Any) -> Any:
        fitted = self.x
        if isinstance(x, tuple) and isinstance(fitted, tuple) and len(x) == len(fitted):
            return tuple(map(self.as_fitted, x, range(len(x)), fitted))
        keys, known = column_keys(x), column_keys(fitted) or ()
        if keys is None or not (type(x) is dict or hasattr(type(x), "itercols")):
            return self.as_fitted(x, None, fitted)
        return {k: self.as_fitted(x[k], k, fitted[k]) if k in known else x[k] for k in keys}
