"""The sources of rows. Each knows how to answer a Fortran task until it is done."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ._binding import NEEDS_DERIVATIVES, Factor, Floats, Workspace, whiten
from ._data import FLOAT, Observations, as_floats, read_only
from ._program import OP, Program

Tick = Callable[[], None] | None


class Model:
    """By default, a model that Fortran evaluates by itself."""

    derivatives = "exact"
    cheap_derivatives = True
    in_memory = True
    threads = True  # whether Fortran may use several
    is_lost = False  # a loaded fit's

    def attach(self, work: Workspace) -> bool:
        """Give the workspace what it needs; tell whether that is a source of linear rows."""
        return False

    def compile_in(self, work: Workspace) -> None:
        """Give the workspace the model's program, for analysis."""
        self.attach(work)

    def fold(self, work: Workspace, names: tuple[str, ...], bar: Any) -> bool:
        """Reduce a linear model's rows to the workspace's factor; tell whether that is finite."""
        return work.fold_rows(len(names), rereadable=True, bar=bar)

    def drive(self, work: Workspace, n_parameters: int, tick: Tick) -> None:
        while not work.run(from_factor=isinstance(self, FactorModel)):
            if tick:
                tick()

    def table(self, point: Floats, derivatives: bool) -> tuple[Floats, Floats | None]:
        """The values in every row, and the Jacobian if it is wanted and to be had."""
        raise NotImplementedError

    def lazy_residuals(self, point: Floats) -> Any:
        """The residuals of a model that is not in memory."""
        raise NotImplementedError

    def blocks(self, point: Floats) -> Iterator[tuple[int, Floats, Floats | None]]:
        """The same by parts, each with its first row."""
        yield 0, *self.table(point, True)

    def check(self, data: Observations, point: Floats, names: tuple[str, ...]) -> None:
        """Raise for the first row that is not finite."""
        data.check()
        start = ", ".join(
            f"{name} = {value:g}" for name, value in zip(names[:8], point, strict=False)
        )
        advice = f"at the start ({start}); check that datum, or start elsewhere"
        used = data.used()
        for first, values, jacobian in self.blocks(point):
            in_use = used[first : first + len(values)]
            for i in np.flatnonzero(~np.isfinite(values) & in_use)[:1]:
                value = "NaN" if np.isnan(values[i]) else values[i]
                raise ValueError(f"the model gives {value} for row {data.row(first + i)} {advice}")
            if jacobian is not None:
                for i, j in np.argwhere(~np.isfinite(jacobian) & in_use[:, None])[:1]:
                    raise ValueError(
                        f"the derivative by {names[j]} is {jacobian[i, j]} "
                        f"for row {data.row(first + i)} {advice}"
                    )


class DesignModel(Model):
    def __init__(self, design: Floats) -> None:
        self.design = design

    def attach(self, work: Workspace) -> bool:
        work.set_matrix(self.design)
        if not self.threads:
            work.forbid_threads()
        return True

    def check(self, data: Observations, point: Floats, names: tuple[str, ...]) -> None:
        data.check()
        data.check_finite("design", self.design)


class FactorModel(Model):
    """A linear model of which only the factor is known, or needed."""

    def __init__(self, factor: Factor) -> None:
        self.factor = factor

    def attach(self, work: Workspace) -> bool:
        work.absorb(self.factor)
        return True

    def fold(self, work: Workspace, names: tuple[str, ...], bar: Any) -> bool:
        return True

    def check(self, data: Observations, point: Floats, names: tuple[str, ...]) -> None:
        """Its rows were checked as they were added."""


class ProgramModel(Model):
    def __init__(self, program: Program, columns: Floats, n_parameters: int) -> None:
        self.program = program
        self.columns = columns
        self.n_parameters = n_parameters

    def attach(self, work: Workspace) -> bool:
        linear = work.set_formula(self.program, self.n_parameters, self.columns)
        if not self.threads:
            work.forbid_threads()
        return linear

    def table(self, point: Floats, derivatives: bool) -> tuple[Floats, Floats]:
        with Workspace() as work:
            self.attach(work)
            return work.tabulate(point, derivatives)

    def blocks(self, point: Floats) -> Iterator[tuple[int, Floats, Floats | None]]:
        for first in range(0, len(self.columns), 8192):
            columns = np.asfortranarray(self.columns[first : first + 8192])
            yield first, *ProgramModel(self.program, columns, len(point)).table(point, True)


def undefined(n_rows: int, n_parameters: int) -> tuple[Floats, Floats]:
    """Values and derivatives that tell the solver that a point is outside the model's domain."""
    return np.full(n_rows, np.nan), np.broadcast_to(np.nan, (n_rows, n_parameters))


class CallbackModel(Model):
    """A model that Python evaluates for all the data at once."""

    cheap_derivatives = False

    def drive(self, work: Workspace, n_parameters: int, tick: Tick) -> None:
        point = np.empty(n_parameters)
        request = work.next_request(point)
        by_differences = self.derivatives == "differences"
        while request:
            try:
                values, jacobian = self.table(point, request == NEEDS_DERIVATIVES)
            except Exception:
                if not work.may_fail():
                    raise
                values, jacobian = undefined(work.n_rows, len(point))
            if by_differences:
                request = work.give_values(values, point)
            else:
                work.give_block(0, values, jacobian)
                request = work.next_request(point)
            if tick:
                tick()


class WhitenedModel(CallbackModel):
    """Another model, for correlated data."""

    def __init__(self, model: Model, covariance_root: Floats) -> None:
        self.model = model
        self.root = covariance_root
        self.derivatives = model.derivatives
        self.linear = _whitened_if_linear(model, covariance_root)

    def attach(self, work: Workspace) -> bool:
        return self.linear is not None and self.linear.attach(work)

    def compile_in(self, work: Workspace) -> None:
        self.model.attach(work)

    def table(self, point: Floats, derivatives: bool) -> tuple[Floats, Floats | None]:
        values, jacobian = self.model.table(point, derivatives)
        if derivatives and jacobian is not None:
            return whiten(self.root, values), whiten(self.root, jacobian)
        return whiten(self.root, values), None

    def check(self, data: Observations, point: Floats, names: tuple[str, ...]) -> None:
        self.model.check(data, point, names)


def _whitened_if_linear(model: Model, root: Floats) -> ProgramModel | None:
    """A linear formula's columns can be whitened once and for all."""
    with Workspace() as work:
        if not (isinstance(model, ProgramModel) and model.attach(work)):
            return None
    offset, design = model.table(np.zeros(model.n_parameters), True)
    program = Program()
    total = program.column(model.n_parameters)
    for j in range(model.n_parameters):
        term = program.emit(OP["multiply"], program.parameter(j), program.column(j))
        total = program.emit(OP["add"], total, term)
    columns = whiten(root, np.column_stack([design, offset]))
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

    derivatives = "supplied"

    def __init__(self, rows: Callable[..., Any], n_rows: int, block: int | None) -> None:
        self.rows = rows
        self.n_rows = n_rows
        self.block = block

    def drive(self, work: Workspace, n_parameters: int, tick: Tick) -> None:
        point = np.empty(n_parameters)
        while work.next_request(point):
            done = 0
            try:
                for first, values, jacobian in self.blocks(point):
                    work.give_block(first, values, jacobian)
                    done += len(values)
                    if tick:
                        tick()
            except Exception:
                if done == self.n_rows or not work.may_fail():
                    raise
                work.give_block(done, *undefined(self.n_rows - done, len(point)))

    def blocks(self, point: Floats) -> Iterator[tuple[int, Floats, Floats]]:
        p, m = read_only(point.copy()), len(point)
        length = self.block or 256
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


class SomeRows(CallbackModel):
    """Another model, at the rows that are kept."""

    def __init__(self, model: Model, kept: Any) -> None:
        self.model = model
        self.kept = kept
        self.derivatives = model.derivatives

    def table(self, point: Floats, derivatives: bool) -> tuple[Floats, Floats | None]:
        values, jacobian = self.model.table(point, derivatives)
        return values[self.kept], None if jacobian is None else jacobian[self.kept]
