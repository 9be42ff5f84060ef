"""The models that Python evaluates, on request."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._input.data import FLOAT, Observations, as_floats, read_only
from .._native import Floats, Mask, Program, Workspace, codes, routines
from .sources import Model, ProgramModel


def undefined(n_rows: int, n_parameters: int) -> tuple[Floats, Floats]:
    """Values and derivatives that tell the solver that a point is outside the model's domain."""
    return np.full(n_rows, np.nan), np.broadcast_to(np.nan, (n_rows, n_parameters))


class CallbackModel(Model):
    """A model that Python evaluates for all the data at once."""

    def evaluate(self, point: Floats, derivatives: bool) -> tuple[Floats, Floats | None]:
        """As table, with the derivatives in the form that the workspace expects."""
        return self.table(point, derivatives)

    def answer(self, work: Workspace, request: int, point: Floats) -> int:
        try:
            values, jacobian = self.evaluate(point, request == codes.NEEDS_DERIVATIVES)
        except Exception:
            if not work.may_fail():
                raise
            values, jacobian = undefined(work.n_rows, len(point))
        if self.supply == codes.FROM_VALUES:
            return work.give_values(values, point)
        work.give_block(0, values, jacobian)
        return work.next_request(point)


def for_data(model: Model, data: Observations, kept: Mask | None = None) -> Model:
    """kept picks the data's rows out of the model's, if it has all the caller's."""
    return (
        model if data.covariance_root is None else WhitenedModel(model, data.covariance_root, kept)
    )


class WhitenedModel(CallbackModel):
    """Another model, for correlated data."""

    def __init__(self, model: Model, covariance_root: Floats, kept: Mask | None) -> None:
        self.kept = slice(None) if kept is None else kept
        self.model = model
        self.root = covariance_root
        self.linear = _whitened_if_linear(model, covariance_root, self.kept)
        whole = {codes.FROM_SOURCE: codes.FROM_FORMULA, codes.FROM_ROWS: codes.FROM_DERIVATIVES}
        self.supply = codes.FROM_SOURCE if self.linear else whole.get(model.supply, model.supply)

    def forget(self) -> None:
        self.model.forget()

    def attach(self, work: Workspace) -> bool:
        source = self.linear or self.model
        return isinstance(source, ProgramModel) and source.attach(work)  # its structure is of use

    def table(self, point: Floats, derivatives: bool) -> tuple[Floats, Floats | None]:
        values, jacobian = self.model.table(point, derivatives)
        wanted = jacobian[self.kept] if derivatives and jacobian is not None else None
        return routines.whiten(
            self.root, values[self.kept]
        ), wanted if wanted is None else routines.whiten(self.root, wanted)

    def check(self, data: Observations, point: Floats, names: tuple[str, ...]) -> None:
        self.model.check(
            data.as_given() if isinstance(self.kept, np.ndarray) else data, point, names
        )


def _whitened_if_linear(model: Model, root: Floats, kept: Any) -> ProgramModel | None:
    """A linear formula's columns can be whitened once and for all."""
    with Workspace() as work:
        if not (isinstance(model, ProgramModel) and model.attach(work)):
            return None
    offset, design = model.table(np.zeros(model.n_parameters), True)
    program = Program()
    total = program.column(model.n_parameters)
    for j in range(model.n_parameters):
        term = program.emit(codes.OP["multiply"], program.parameter(j), program.column(j))
        total = program.emit(codes.OP["add"], total, term)
    columns = routines.whiten(root, np.column_stack([design, offset])[kept])
    return ProgramModel(program.finish(total), columns, model.n_parameters)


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

    supply = codes.FROM_ROWS

    def __init__(self, rows: Callable[..., Any], n_rows: int, block: int | None) -> None:
        self.rows = rows
        self.n_rows = n_rows
        self.block = block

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
        p, m = read_only(point.copy()), len(point)
        length = self.block or routines.block_rows(m)
        for first in range(0, self.n_rows, length):
            n = min(length, self.n_rows - first)
            if self.block:
                yield first, *self._call(slice(first, first + n), p, (n,))
                continue
            values, jacobian = np.empty(n), np.empty((n, m))
            for i in range(n):
                values[i], jacobian[i] = self._call(first + i, p, ())
            yield first, values, jacobian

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
