"""A Python function as a model: its parameters' names, and calling it safely."""

from __future__ import annotations

import copy
import inspect
import math
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from types import FunctionType
from typing import Any, NamedTuple, Self

import numpy as np

from .._input.arguments import arrays_in, check_x
from .._input.containers import fresh
from .._input.data import FLOAT, Observations, as_floats, image_shape, read_only
from .._input.matching import along_axes_of
from .._input.parameters import check_count, checked_names
from .._input.units import in_unit_of, unit_of
from .._native import FROM_DERIVATIVES, Floats, Mask, Members, Workspace
from .callbacks import CallbackModel, shaped

_NO_COLUMNS = np.empty((1, 0))
# From Python 3.14 a signature evaluates annotations, which may name what was never imported.
_LAZILY: dict[str, Any] = {}
if sys.version_info >= (3, 14):
    from annotationlib import Format

    _LAZILY["annotation_format"] = Format.FORWARDREF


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
        arguments = inspect.signature(function, **_LAZILY).parameters.values()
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


class PerDatum:
    """A function that gets arrays for some of its parameters, even where it is tried on numbers."""

    def __init__(self, function: Callable[..., Any], spread: Sequence[bool], shape: Any) -> None:
        self.function, self.spread, self.shape = function, spread, shape

    def __call__(self, x: Any, *parameters: Any) -> Any:
        pairs = zip(parameters, self.spread, strict=True)
        plain = (float, np.float64)  # and not the symbols of a trace
        return self.function(
            x, *(np.full(self.shape, p) if wide and type(p) in plain else p for p, wide in pairs)
        )


class Movable(NamedTuple):
    """The variables in a function's x that a fit shifts, or that a trace follows as symbols."""

    columns: Floats
    shape: tuple[int, ...]  # in which the function takes each
    place: Callable[[Sequence[Any]], Any]  # makes the function's x of them
    n_sharing: int = 1  # the responses along y's first axis, if they have one x between them


class FunctionModel(CallbackModel):
    as_given = writes_to_x = False
    kept: Mask | None = None  # the rows that x has, if it had to be cut
    movable: Movable | None = None
    mixes_groups = False  # whether a member reaches the rows of other labels
    n_shifted = 0
    calls = 0  # of the function and its jac

    def __init__(
        self, function: Callable[..., Any], x: Any, y: Any, jac: Callable[..., Any] | None
    ) -> None:
        """With no y, a result of any shape will do."""
        self.function = function
        self.jac = jac
        self.x = x
        self.holds_columns = type(x) is not np.ndarray and (
            isinstance(x, dict) or hasattr(x, "iloc")
        )
        self.expect(y)
        if jac is not None:
            self.supply, self.derivatives = FROM_DERIVATIVES, "supplied"
            self.forget()

    @property
    def needs_slots(self) -> bool:
        return self.members is not None and not self.mixes_groups

    def attach(self, work: Workspace, n_parameters: int, by_slots: bool, n_shifted: int) -> bool:
        if by_slots:
            members = self.members or Members.plain(range(self.n_slots or n_parameters), 0)
            if self.mixes_groups:  # so each member is moved by itself
                members = Members.plain(np.unique(members.table()), self.n_rows)
            work.set_members(members if members.vary else Members.plain(members.base, self.n_rows))
        x = self.movable.columns if self.movable else self.x
        is_known = type(x) is np.ndarray and x.shape[:1] == self.flat and x.dtype is FLOAT
        if is_known and (x.ndim == 1 or n_shifted):
            x = x[:, None] if x.ndim == 1 else x
        else:
            x = _NO_COLUMNS
        work.set_callback(self.jac is not None, x)
        self.n_shifted = n_shifted
        return False

    def answer(self, work: Workspace, request: int, point: Floats) -> int:
        x = work.shifted_x((self.n_rows, self.n_shifted)) if self.n_shifted else None
        return CallbackModel.answer(self if x is None else self.moved_to(x), work, request, point)

    @property
    def n_sharing(self) -> int:  # type: ignore[override]
        return self.movable.n_sharing if self.movable else 1

    def variables(self) -> Floats:
        assert self.movable is not None
        return self.movable.columns

    def moved_to(self, x: Floats) -> Self:
        assert self.movable is not None
        columns, shape, place, _ = self.movable
        columns = np.hstack([x, columns[:, x.shape[1] :]]) if x.shape != columns.shape else x
        other = self.with_x(place([read_only(column.reshape(shape)) for column in columns.T]))
        other.movable = self.movable._replace(columns=columns)
        return other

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
        self.n_rows = self.flat[0] if self.flat else 1

    def forget(self) -> None:
        """With jac, the last result of each function is kept, since the solver asks again."""
        self.last_values: tuple[bytes, Any] = b"", None
        self.last_jacobian: tuple[bytes, Any] = b"", None

    def with_x(self, x: Any, as_given: bool = False, kept: Mask | None = None) -> Self:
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

    def result(self, parameters: Iterable[Any]) -> Any:
        result = self.call(parameters)
        if self.like is None or type(result) is np.ndarray:
            return result
        return in_unit_of(along_axes_of(result, self.like), self.like, "the model's result")

    def arguments(self, point: Floats) -> Iterable[Any]:
        """A family's is an array, with a value for each datum."""
        if self.members is None:
            return point[: self.n_slots].flat  # which is quicker to unpack than an array
        found = (point[self.members.of_slot(k)] for k in range(len(self.members.base)))
        return [value.reshape(self.shape) if value.ndim else value for value in found]

    def first_arguments(self, point: Floats) -> Floats:
        """Those of the first row."""
        return point[: self.n_slots] if self.members is None else point[self.members.first_row()]

    def values(self, point: Floats) -> Floats:
        arguments = self.arguments(point)
        result = self.call(arguments) if self.like is None else self.result(arguments)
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
            arguments = list(self.arguments(point))
            jacobian = self._rows(self.call(arguments, self.jac), (len(arguments),), "jac's result")
            self.last_jacobian = key, jacobian
        return self.last_values[1], self.last_jacobian[1] if derivatives else None

    @np.errstate(all="ignore")
    def finds_mixed_groups(self, point: Floats) -> bool:
        """Whether moving some members of a family changes rows that have other members."""
        if self.members is None or not self.members.vary:
            return False
        try:
            before = self.values(point).copy()
            for slot in np.flatnonzero(self.members.indices >= 0):
                members = self.members.of_slot(slot)
                for parity in (0, 1):
                    moved = point.copy()
                    chosen = members % 2 == parity
                    moved[members[chosen]] += 1e-6 * (abs(point[members]).max() or 1.0)
                    change = abs(self.values(moved) - before)
                    if np.nanmax(change[~chosen], initial=0) > 1e-6 * np.nanmax(change, initial=0):
                        return True
        except Exception:  # the fit will meet it in its own way, or never
            return False
        return False

    def check(self, data: Observations, point: Floats, names: tuple[str, ...]) -> None:
        data.check()
        if self.kept is None:  # NaN was looked for before the fit, and may be in an unused column
            arrays = arrays_in(self.x).items()
            check_x({k: a for k, a in arrays if a.dtype is FLOAT and np.isinf(a).any()}, data)
        super().check(data, point, names)
