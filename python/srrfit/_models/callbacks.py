"""The models that Python evaluates, on request."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._input.data import FLOAT, as_floats, read_only
from .._native import Floats, Workspace, codes, routines
from .sources import Model, widened


def undefined(n_rows: int, n_parameters: int) -> tuple[Floats, Floats]:
    """Values and derivatives that tell the solver that a point is outside the model's domain."""
    return np.full(n_rows, np.nan), np.broadcast_to(np.nan, (n_rows, n_parameters))


class CallbackModel(Model):
    """A model that Python evaluates for all the data at once."""

    supply, derivatives = codes.FROM_VALUES, "differences"
    n_rows = 0

    def answer(self, work: Workspace, request: int, point: Floats) -> int:
        wants_derivatives = request == codes.NEEDS_DERIVATIVES
        try:
            values, jacobian = self.table(point, wants_derivatives)
        except Exception:
            if not work.may_fail():
                raise
            values, jacobian = undefined(self.n_rows, len(point))
        if not wants_derivatives or jacobian is None:
            return work.give_values(values, point)
        work.give_block(0, values, jacobian if self.members else widened(jacobian, len(point)))
        return work.next_request(point)


def shaped(result: Any, shape: tuple[int, ...], what: str) -> Floats:
    """What a callback returned, as an array of this shape."""
    if type(result) is np.ndarray and result.shape == shape and result.dtype is FLOAT:
        return result if result.flags.aligned else result.copy()
    array = as_floats(result, what)
    if array.ndim == 0 and len(shape) == 1:
        return np.full(shape, array)
    if array.squeeze().shape != tuple(n for n in shape if n != 1):
        raise ValueError(f"{what} has shape {array.shape}, but the data need {shape}")
    return array.reshape(shape)


class RowsModel(Model):
    """A DYIDPJ-style callback. Its Jacobian is folded in as it comes, and never stored."""

    supply, derivatives = codes.FROM_ROWS, "supplied"
    n_slots: int

    def __init__(
        self, rows: Callable[..., Any], n_rows: int, n_slots: int, block: int | None
    ) -> None:
        self.rows, self.n_rows, self.n_slots, self.block = rows, n_rows, n_slots, block

    def answer(self, work: Workspace, request: int, point: Floats) -> int:
        done = 0
        try:
            for first, values, jacobian in self.blocks(point):
                work.give_block(first, values, jacobian)
                done += len(values)
        except Exception:
            if done == self.n_rows or not work.may_fail():
                raise
            work.give_block(done, *undefined(self.n_rows - done, len(point)))
        return work.next_request(point)

    def blocks(self, point: Floats) -> Iterator[tuple[int, Floats, Floats]]:
        p, m = read_only(point[: self.n_slots].copy()), self.n_slots
        length = self.block or routines.block_rows(m)
        for first in range(0, self.n_rows, length):
            n = min(length, self.n_rows - first)
            if self.block:
                values, jacobian = self._call(slice(first, first + n), p, (n,))
            else:
                values, jacobian = np.empty(n), np.empty((n, m))
                for i in range(n):
                    values[i], jacobian[i] = self._call(first + i, p, ())
            yield first, values, widened(jacobian, len(point))

    def _call(self, i: int | slice, p: Floats, shape: tuple[int, ...]) -> tuple[Any, Floats]:
        result = self.rows(i, p)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError(f"rows({i}, p) must return the pair (y_calc, derivatives)")
        value, derivatives = result
        try:
            if shape or not isinstance(value, float):
                value = shaped(value, shape, "y_calc")
            return value, shaped(derivatives, (*shape, len(p)), "derivatives")
        except (TypeError, ValueError) as error:
            raise type(error)(f"from rows({i}, p), {error}") from None

    def table(self, point: Floats, derivatives: bool) -> tuple[Floats, Floats]:
        values, jacobian = np.empty(self.n_rows), np.empty((self.n_rows, len(point)))
        for first, some_values, some_rows in self.blocks(point):
            values[first : first + len(some_values)] = some_values
            jacobian[first : first + len(some_values)] = some_rows
        return values, jacobian
