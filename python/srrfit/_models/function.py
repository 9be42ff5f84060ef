"""A Python function as a model: its parameters' names, and calling it safely."""

import copy
import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from types import FunctionType
from typing import Any

import numpy as np

from .._input.arguments import arrays_in, check_x
from .._input.containers import along_axes_of, fresh, in_unit_of, unit_of
from .._input.data import FLOAT, Observations, as_floats, image_shape
from .._input.parameters import check_count, checked_names
from .._native import FROM_DERIVATIVES, FROM_VALUES, Floats, Mask
from .callbacks import CallbackModel, shaped


def signature_of(function: Callable[..., Any]) -> tuple[list[str], int, str | None]:
    """The positional arguments, how many of them are required, and the name of any *args."""
    if type(function) is FunctionType and not function.__dict__:  # ten times as fast as inspect
        code = function.__code__
        names = list(code.co_varnames[: code.co_argcount])
        rest = None
        if code.co_flags & inspect.CO_VARARGS:
            rest = code.co_varnames[code.co_argcount + code.co_kwonlyargcount]
        return names, len(names) - len(function.__defaults__ or ()), rest
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return [], 0, "p"
    positional = [a for a in arguments if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)]
    rest = next((a.name for a in arguments if a.kind == a.VAR_POSITIONAL), None)
    return [a.name for a in positional], sum(a.default is a.empty for a in positional), rest


def parameter_names(function: Callable[..., Any], p0: Any) -> tuple[str, ...]:
    arguments, required, rest = signature_of(function)
    names = arguments[1:]
    is_list = type(p0) is list or type(p0) is tuple
    if p0 is None or (not is_list and isinstance(p0, Mapping)):
        if rest is not None:
            names += [name for name in p0 or () if name not in names]
            if not names:
                raise ValueError(f"the model takes *{rest}, so give p0 to tell how many there are")
            return checked_names(names)
    else:
        count = len(p0) if is_list else np.size(p0)
        if rest is not None:
            names += [f"{rest}{j}" for j in range(count - len(names))]
        if count >= required - 1:  # arguments beyond p0 keep their defaults
            names = names[:count]
    check_count(len(names))
    return tuple(names)


class WithMore:
    """A function, or its jac, that passes over the parameters beyond its own."""

    def __init__(self, function: Callable[..., Any], count: int, is_jac: bool = False) -> None:
        self.function, self.count, self.is_jac = function, count, is_jac
        self.__name__ = getattr(function, "__name__", "")

    def __call__(self, x: Any, *parameters: Any) -> Any:
        result = self.function(x, *parameters[: self.count])
        if not self.is_jac:
            return result
        own = np.reshape(result, (-1, self.count))
        return np.pad(own, [(0, 0), (0, len(parameters) - self.count)])


class FunctionModel(CallbackModel):
    as_given = writes_to_x = False
    kept: Mask | None = None  # the rows that x has, if it had to be cut
    calls = 0  # of the function and its jac

    def __init__(
        self, function: Callable[..., Any], x: Any, y: Any, jac: Callable[..., Any] | None
    ) -> None:
        """With no y, a result of any shape will do."""
        self.function = function
        self.jac = jac
        self.x = x
        self.supply = FROM_VALUES if jac is None else FROM_DERIVATIVES
        self.holds_columns = type(x) is not np.ndarray and (
            isinstance(x, dict) or hasattr(x, "iloc")
        )
        self.expect(y)
        if jac is not None:
            self.forget()

    def expect(self, y: Any) -> None:
        self.like = None  # y, if results must be put in its unit or on its axes
        if type(y) is np.ndarray:
            shape = y.shape
        else:
            shape = () if y is None else as_floats(y, "y").shape
            self.like = y if unit_of(y) is not None or hasattr(y, "dims") else None
        is_flat = len(shape) == 1 or y is None
        self.shape = shape if is_flat else image_shape(shape) or (math.prod(shape),)
        self.flat = (math.prod(shape),) if shape else None  # the shape that needs no work

    def forget(self) -> None:
        """With jac, the last result of each function is kept, since the solver asks again."""
        self.last_values: tuple[bytes, Any] = b"", None
        self.last_jacobian: tuple[bytes, Any] = b"", None

    def with_x(self, x: Any, as_given: bool = False, kept: Mask | None = None) -> "FunctionModel":
        other = copy.copy(self)
        other.x, other.as_given, other.kept = x, as_given, kept
        other.flat = self.flat if kept is None else None
        other.holds_columns = isinstance(x, dict) or hasattr(x, "iloc")
        other.forget()
        return other

    def call(self, parameters: Iterable[Any], jac: Any = None) -> Any:
        """Converted x is read-only. Any other, or one that is written to, is copied each time."""
        function = jac or self.function
        self.calls += 1
        parameters = (*parameters,)
        if self.as_given:
            return function(fresh(self.x), *parameters)
        if not self.writes_to_x:
            try:
                return function(self.x.copy() if self.holds_columns else self.x, *parameters)
            except ValueError as error:
                if "read-only" not in str(error):
                    raise
                self.writes_to_x = True
        return function(copy.deepcopy(self.x), *parameters)

    def result(self, parameters: Sequence[Any] | Floats) -> Any:
        result = self.call(parameters)
        if self.like is None or type(result) is np.ndarray:
            return result
        return in_unit_of(along_axes_of(result, self.like), self.like, "the model's result")

    def values(self, point: Floats) -> Floats:
        # An array takes longer to unpack than its flat iterator.
        result = self.call(point.flat) if self.like is None else self.result(point)
        if type(result) is np.ndarray and result.shape == self.flat and result.dtype is FLOAT:
            return result if result.flags.aligned else result.copy()
        return self._rows(result, (), "the model's result for x")

    def _rows(self, result: Any, more: tuple[int, ...], what: str) -> Floats:
        """With one row for each datum."""
        shape = self.shape
        if self.kept is not None:
            rows = np.full((len(self.kept), *more), np.nan)
            rows[self.kept] = shaped(result, (int(self.kept.sum()), *more), what)
            return rows
        if len(shape) == 1:
            return shaped(result, shape + more, what)
        array = as_floats(result, what)
        if not shape:
            return array.reshape(-1, *more)
        flat = (math.prod(shape), *more)
        if array.shape != flat:
            with suppress(ValueError):
                array = np.broadcast_to(array, shape + more)
        return shaped(array, flat if array.shape == flat else shape + more, what).reshape(flat)

    def table(self, point: Floats, derivatives: bool) -> tuple[Floats, Floats | None]:
        if self.jac is None:
            return self.values(point), None
        key = point.tobytes()
        if self.last_values[0] != key:
            self.last_values = key, self.values(point).copy()
        if derivatives and self.last_jacobian[0] != key:
            self.last_jacobian = b"", None  # so that two are never in memory
            jacobian = self._rows(self.call(point, self.jac), (len(point),), "jac's result")
            self.last_jacobian = key, jacobian
        return self.last_values[1], self.last_jacobian[1] if derivatives else None

    def table_at(self, arguments: Sequence[Any], derivatives: bool) -> tuple[Floats, Floats | None]:
        """The same for arguments that may be arrays, with one value for each datum."""
        values = self._rows(self.result(arguments), (), "the model's result for x")
        if self.jac is None or not derivatives:
            return values, None
        values = values.copy()  # jac may write to the same array
        return values, self._rows(self.call(arguments, self.jac), (len(arguments),), "jac's result")

    def check(self, data: Observations, point: Floats, names: tuple[str, ...]) -> None:
        data.check()
        if self.kept is None:  # NaN was looked for before the fit, and may be in an unused column
            arrays = arrays_in(self.x).items()
            check_x({k: a for k, a in arrays if a.dtype is FLOAT and np.isinf(a).any()}, data)
        super().check(data, point, names)
