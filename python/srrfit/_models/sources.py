"""What every model can do, and the models that Fortran evaluates by itself."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from .._input.data import Observations
from .._native import Floats, Matrix, Members, Program, Sparse, Workspace, as_dense, codes
from .whole_columns import mixes_rows, written_out

_ROWS_TO_CHECK = 8192  # at a time, so that the search for a bad number needs little memory


class Model:
    """The rows of one part. Its slots are the fit's first parameters, unless it has members."""

    supply = codes.FROM_SOURCE  # how Fortran comes by its rows
    derivatives = "exact"
    members: Members | None = None
    n_slots: int | None = None  # if that is not known, all the parameters are its slots
    mixes_rows = False  # as far as is known without trying it
    n_sharing = 1  # the runs of its rows that have one x between them

    def take_members(self, members: Members | None, n_slots: int) -> None:
        self.members, self.n_slots = members, n_slots

    def explain(self, row: int, point: Floats, where: str) -> None:
        """Raise, if it is known why the value for a row is not finite."""

    @property
    def needs_slots(self) -> bool:
        """Whether a slot stands for different parameters in different rows."""
        return self.members is not None and self.members.vary

    def attach(self, work: Workspace, n_parameters: int, by_slots: bool, n_shifted: int) -> bool:
        """Make this the model of the workspace's part, and tell whether it is linear. The first
        n_shifted of its variables have errors."""
        return False

    def answer(self, work: Workspace, request: int, point: Floats) -> int:
        """Give a task what it asks for at the point, and get its next request and point."""
        raise NotImplementedError

    def table(self, point: Floats, derivatives: bool) -> tuple[Floats, Floats | None]:
        """The values in every row, and the derivatives by the slots if wanted and to be had."""
        raise NotImplementedError

    def gradients(self, point: Floats) -> tuple[Floats, Matrix | None]:
        """The values, and any derivatives by every parameter."""
        values, slopes = self.table(point, True)
        if slopes is None or self.members is None:
            return values, slopes if slopes is None else widened(slopes, len(point))
        return values, self.members.spread(slopes, len(point))

    def variables(self) -> Floats:
        """The columns of x that can be moved."""
        raise NotImplementedError

    def moved_to(self, x: Floats) -> Self:
        """The model with these in place of its first variables."""
        raise NotImplementedError

    def forget(self) -> None:
        """Drop any results that were kept, since the data may have changed."""

    def blocks(self, point: Floats) -> Iterator[tuple[int, Floats, Matrix | None]]:
        """As gradients, some rows at a time, each time with the number of the first."""
        yield 0, *self.gradients(point)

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
                self.explain(first + int(i), point, f"for row {data.row(first + i)} {advice}")
                value = "NaN" if np.isnan(values[i]) else values[i]
                raise ValueError(f"the model gives {value} for row {data.row(first + i)} {advice}")
            if jacobian is not None:
                for i, j, value in _first_bad(jacobian, in_use):
                    raise ValueError(
                        f"the derivative by {names[j]} is {value} "
                        f"for row {data.row(first + i)} {advice}"
                    )


def widened(matrix: Floats, n_columns: int) -> Floats:
    """With zeros for the parameters that ties bring in."""
    more = n_columns - matrix.shape[1]
    return np.pad(matrix, [(0, 0), (0, more)]) if more else matrix


def _first_bad(matrix: Matrix, used: Any) -> list[tuple[int, int, float]]:
    """The row, column and value of the first entry in use that is not finite, if there is one."""
    if isinstance(matrix, Sparse):
        rows = matrix.rows
        bad = np.flatnonzero(~np.isfinite(matrix.values) & used[rows])[:1]
        return [(rows[k], matrix.columns[k], matrix.values[k]) for k in bad]
    return [(i, j, matrix[i, j]) for i, j in np.argwhere(~np.isfinite(matrix) & used[:, None])[:1]]


class DesignModel(Model):
    def __init__(self, design: Matrix) -> None:
        self.design = design

    def attach(self, work: Workspace, n_parameters: int, by_slots: bool, n_shifted: int) -> bool:
        if isinstance(self.design, Sparse):
            work.set_sparse(self.design._replace(n_columns=n_parameters))
        else:
            work.set_matrix(widened(self.design, n_parameters))
        return True

    def table(self, point: Floats, derivatives: bool) -> tuple[Floats, Floats]:
        return self.gradients(point)[0], as_dense(self.design)

    def gradients(self, point: Floats) -> tuple[Floats, Matrix]:
        if isinstance(self.design, Sparse):
            return self.design.times(point), self.design._replace(n_columns=len(point))
        return self.design @ point[: self.design.shape[1]], widened(self.design, len(point))

    def check(self, data: Observations, point: Floats, names: tuple[str, ...]) -> None:
        data.check()
        if not isinstance(self.design, Sparse):
            data.check_finite("design", self.design)
            return
        for i, j, value in _first_bad(self.design, data.used()):
            raise ValueError(f"design[{data.row(i)}, {j}] is {value}; correct or remove that datum")


class AbsentModel(Model):
    """That of a loaded fit or an accumulator, whose rows are gone."""

    supply = codes.FROM_FACTOR

    def __init__(self, derivatives: str = "exact") -> None:
        self.derivatives = derivatives

    def check(self, data: Observations, point: Floats, names: tuple[str, ...]) -> None:
        """Its rows were checked as they came."""


class ProgramModel(Model):
    n_slots: int

    def __init__(self, program: Program, columns: Floats, n_slots: int) -> None:
        self.program = program
        self.columns = columns
        self.n_slots = n_slots

    @property
    def mixes_rows(self) -> bool:  # type: ignore[override]
        return mixes_rows(self.program, self.n_slots)

    def take_members(self, members: Members | None, n_slots: int) -> None:
        self.members, self.n_slots = members, n_slots
        if members is not None and members.vary and self.mixes_rows:
            self.program, self.columns, self.members = written_out(
                self.program, self.columns, members
            )
            self.n_slots = len(self.members.base)

    def attach(self, work: Workspace, n_parameters: int, by_slots: bool, n_shifted: int) -> bool:
        program = self.program
        if by_slots:
            work.set_members(self.members or Members.plain(range(self.n_slots), len(self.columns)))
            n_parameters = self.n_slots
        elif self.members is not None:
            program = program.renumbered(self.members.base.tolist())
        return work.set_formula(program, n_parameters, self.columns, n_shifted)

    def table(self, point: Floats, derivatives: bool) -> tuple[Floats, Floats]:
        with Workspace() as work:
            self.attach(work, len(point), self.members is not None, 0)
            return work.tabulate(point, len(self.columns), self.n_slots * derivatives)

    def trajectories(self, point: Floats) -> tuple[int, float]:
        """For rate equations: how many there are, and the time at which one fails or else NaN."""
        with Workspace() as work:
            self.attach(work, len(point), self.members is not None, 0)
            work.tabulate(point, len(self.columns), 0)
            return work.trajectories()

    def variables(self) -> Floats:
        return self.columns

    def moved_to(self, x: Floats) -> Self:
        other = copy.copy(self)
        other.columns = np.asfortranarray(np.hstack([x, self.columns[:, x.shape[1] :]]))
        return other

    def blocks(self, point: Floats) -> Iterator[tuple[int, Floats, Matrix | None]]:
        length = len(self.columns) if self.mixes_rows else _ROWS_TO_CHECK
        for first in range(0, len(self.columns), length):
            rows, some = slice(first, first + length), copy.copy(self)
            some.columns = self.columns[rows]
            some.members = self.members and self.members._replace(codes=self.members.codes[rows])
            yield first, *some.gradients(point)
