"""A Python function as a model: its parameters' names, and calling it safely."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from types import FunctionType
from typing import Any

import numpy as np

from .._input.arguments import arrays_in_use, check_x
from .._input.data import Observations
from .._input.parameters import check_count, checked_names
from .._native import FROM_DERIVATIVES, FROM_VALUES, Floats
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
    if p0 is None or isinstance(p0, dict | Mapping):
        if rest is not None:
            names += [name for name in p0 or () if name not in names]
            if not names:
                raise ValueError(f"the model takes *{rest}, so give p0 to tell how many there are")
            return checked_names(names)
    else:
        count = len(p0) if isinstance(p0, list | tuple) else np.size(p0)
        if rest is not None:
            names += [f"{rest}{j}" for j in range(count - len(names))]
        if count >= required - 1:  # arguments beyond p0 keep their defaults
            names = names[:count]
    check_count(len(names))
    return tuple(names)


class FunctionModel(CallbackModel):
    def __init__(
        self, function: Callable[..., Any], x: Any, n_rows: int, jac: Callable[..., Any] | None
    ) -> None:
        self.function = function
        self.jac = jac
        self.x = x
        self.shape = (n_rows,)
        self.supply = FROM_VALUES if jac is None else FROM_DERIVATIVES
        self.writes_to_x = False
        self.holds_columns = type(x) is not np.ndarray and (
            isinstance(x, dict) or hasattr(x, "iloc")
        )
        self.last: tuple[bytes, Floats] | None = None

    def call(self, parameters: Sequence[Any] | Floats, jac: Any = None) -> Any:
        """x is read-only. A function that needs to write to it gets a copy each time."""
        function = jac or self.function
        if not self.writes_to_x:
            try:
                return function(self.x.copy() if self.holds_columns else self.x, *parameters)
            except ValueError as error:
                if "read-only" not in str(error):
                    raise
                self.writes_to_x = True
        return function(copy.deepcopy(self.x), *parameters)

    def values(self, point: Floats) -> Floats:
        return shaped(self.call(point), self.shape, "the model's result for x")

    def table(self, point: Floats, derivatives: bool) -> tuple[Floats, Floats | None]:
        if self.jac is None:
            return self.values(point), None
        # The solver asks for the values at a trial point, and then again with the derivatives.
        key, last = point.tobytes(), self.last
        values = last[1] if derivatives and last and last[0] == key else self.values(point).copy()
        self.last = None if derivatives else (key, values)
        if not derivatives:
            return values, None
        return values, shaped(self.call(point, self.jac), (*self.shape, len(point)), "jac's result")

    def check(self, data: Observations, point: Floats, names: tuple[str, ...]) -> None:
        data.check()
        check_x(arrays_in_use(self.function, self.x, point), data)
        super().check(data, point, names)
