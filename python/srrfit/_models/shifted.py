"""Models with errors in x. Their values are the stand-ins that Fortran's shifts give."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._input.data import read_only
from .._native import NOTHING, Floats, Program, Workspace, core
from .function import FunctionModel
from .sources import ProgramModel


class XErrors(NamedTuple):
    """Copies, with a row for each datum. The matrices have a column for each x with errors."""

    x: Floats
    y: Floats
    sigma: Floats
    sigma_x: Floats
    keys: tuple[Any, ...]  # of those columns; None for a plain x
    residuals: Floats = NOTHING  # if it has rows, it gets those of each x and of y


class ShiftedProgram(ProgramModel):
    """The columns with errors come first."""

    def __init__(
        self, program: Program, columns: Floats, n_parameters: int, errors: XErrors
    ) -> None:
        exact = columns[:, len(errors.keys) :]
        columns = np.asfortranarray(np.hstack([errors.x, exact]) if exact.size else errors.x)
        super().__init__(program, columns, n_parameters)
        self.errors = errors

    def prepare(self, work: Workspace) -> None:
        errors = self.errors
        work.set_x_errors(errors.y, errors.sigma, errors.sigma_x, errors.residuals)

    def blocks(self, point: Floats) -> Any:
        yield 0, *self.table(point, True)

    def with_errors(self, errors: XErrors) -> ShiftedProgram:
        return ShiftedProgram(self.program, self.columns, self.n_parameters, errors)


class ShiftedFunction(FunctionModel):
    """place makes the function's x from the columns with errors."""

    def __init__(
        self, plain: FunctionModel, place: Callable[[Sequence[Any]], Any], errors: XErrors
    ) -> None:
        self.plain, self.place, self.errors = plain, place, errors
        jac = None if plain.jac is None else self._derivatives
        super().__init__(self._stand_in, None, np.empty(plain.shape), jac)

    def at(self, x: Floats) -> FunctionModel:
        """The plain function, at these columns."""
        moved = copy.copy(self.plain)
        moved.x = self.place([read_only(column.reshape(self.shape)) for column in x.T])
        return moved

    def _shift(self, parameters: Sequence[Any]) -> tuple[Floats, Floats]:
        """The nearest x, and the stand-in with the scales of its derivatives."""
        errors, finished = self.errors, False
        x = errors.x
        with Workspace() as work:
            core.begin_shifts(work.handle, *errors[:4])
            while not finished:
                values = self.at(x).table_at(parameters, False)[0]
                x, found, finished = core.tell_shifts(work.handle, values, len(errors.keys))
        if len(errors.residuals):
            errors.residuals[:, :-1], errors.residuals[:, -1] = errors.x - x, found[:, 2]
        return x, found

    def _stand_in(self, _: None, *parameters: Any) -> Floats:
        return self._shift(parameters)[1][:, 0]

    def _derivatives(self, _: None, *parameters: Any) -> Any:
        x, found = self._shift(parameters)
        return self.at(x).table_at(parameters, True)[1] * found[:, 1:2]  # type: ignore[operator]

    def with_errors(self, errors: XErrors) -> ShiftedFunction:
        return ShiftedFunction(self.plain, self.place, errors)


Shifted = ShiftedProgram | ShiftedFunction
