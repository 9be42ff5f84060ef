"""What every model can do, and the models that Fortran evaluates by itself."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._input.data import Observations
from .._native import Factor, Floats, Matrix, Program, Sparse, Workspace, codes

_ROWS_TO_CHECK = 8192  # at a time, so that the search for a bad number needs little memory


class Model:
    supply = codes.FROM_SOURCE  # how Fortran comes by its rows

    @property
    def derivatives(self) -> str:
        kinds = {
            codes.FROM_VALUES: "differences",
            codes.FROM_DERIVATIVES: "supplied",
            codes.FROM_ROWS: "supplied",
        }
        return kinds.get(self.supply, "exact")

    def attach(self, work: Workspace) -> bool:
        """Give the workspace what it needs; tell whether that is a source of linear rows."""
        return False

    def answer(self, work: Workspace, request: int, point: Floats) -> int:
        """Give a task what it asks for at the point, and get its next request and point."""
        raise NotImplementedError

    def table(self, point: Floats, derivatives: bool) -> tuple[Floats, Floats | None]:
        """The values in every row, and the Jacobian if it is wanted and to be had."""
        raise NotImplementedError

    def forget(self) -> None:
        """Drop any results that were kept, since the data may have changed."""

    def lazy_residuals(self, point: Floats) -> Any:
        """The residuals of a model that is not in memory."""
        raise NotImplementedError

    def blocks(self, point: Floats) -> Iterator[tuple[int, Floats, Matrix | None]]:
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
                for i, j, value in _first_bad(jacobian, in_use):
                    raise ValueError(
                        f"the derivative by {names[j]} is {value} "
                        f"for row {data.row(first + i)} {advice}"
                    )


def _first_bad(matrix: Matrix, used: Any) -> list[tuple[int, int, float]]:
    """The row, column and value of the first entry in use that is not finite, if there is one."""
    if isinstance(matrix, Sparse):
        rows = matrix.rows
        bad = np.flatnonzero(~np.isfinite(matrix.values) & used[rows])[:1]
        return [(rows[k], matrix.columns[k], matrix.values[k]) for k in bad]
    return [(i, j, matrix[i, j]) for i, j in np.argwhere(~np.isfinite(matrix) & used[:, None])[:1]]


class SparseModel(Model):
    def __init__(self, design: Sparse) -> None:
        self.design = design

    def attach(self, work: Workspace) -> bool:
        work.set_sparse(self.design)
        return True

    def check(self, data: Observations, point: Floats, names: tuple[str, ...]) -> None:
        data.check()
        for i, j, value in _first_bad(self.design, data.used()):
            raise ValueError(f"design[{data.row(i)}, {j}] is {value}; correct or remove that datum")


class DesignModel(Model):
    def __init__(self, design: Floats) -> None:
        self.design = design

    def attach(self, work: Workspace) -> bool:
        work.set_matrix(self.design)
        return True

    def check(self, data: Observations, point: Floats, names: tuple[str, ...]) -> None:
        data.check()
        data.check_finite("design", self.design)


class FactorModel(Model):
    """A linear model of which only the factor is known, or needed."""

    supply = codes.FROM_FACTOR

    def __init__(self, factor: Factor) -> None:
        self.factor = factor

    def attach(self, work: Workspace) -> bool:
        work.absorb(self.factor)
        return True

    def check(self, data: Observations, point: Floats, names: tuple[str, ...]) -> None:
        """Its rows were checked as they were added."""


class LostModel(Model):
    """A loaded fit's, which has no rows. Its factor is in the outcome, if there is one."""

    def __init__(self, derivatives: str, has_factor: bool) -> None:
        self.saved_derivatives = derivatives
        self.supply = codes.FROM_FACTOR if has_factor else codes.FROM_SOURCE

    @property
    def derivatives(self) -> str:
        return self.saved_derivatives


class ProgramModel(Model):
    def __init__(self, program: Program, columns: Floats, n_parameters: int) -> None:
        self.program = program
        self.columns = columns
        self.n_parameters = n_parameters

    def prepare(self, work: Workspace) -> None:
        """Give the workspace whatever goes with its next formula."""

    def attach(self, work: Workspace) -> bool:
        self.prepare(work)
        return work.set_formula(self.program, self.n_parameters, self.columns)

    def table(self, point: Floats, derivatives: bool) -> tuple[Floats, Floats]:
        with Workspace() as work:
            self.attach(work)
            return work.tabulate(point, derivatives)

    def blocks(self, point: Floats) -> Iterator[tuple[int, Floats, Floats | None]]:
        for first in range(0, len(self.columns), _ROWS_TO_CHECK):
            columns = np.asfortranarray(self.columns[first : first + _ROWS_TO_CHECK])
            yield first, *ProgramModel(self.program, columns, len(point)).table(point, True)
