"""The Fortran routines that need no workspace."""

from collections.abc import Callable, Sequence

import numpy as np

from .codes import core
from .matrices import Floats, Mask

# Of the scheme, its scale and the standardised residuals.
robust_weights: Callable[[int, float, Floats], Floats] = core.robust_weights
# Student's t for a confidence and dof, or the normal factor if sigma is absolute.
coverage_factor: Callable[[float, int, bool], float] = core.coverage_factor
# Of counts and their means: each count's share of the deviance.
count_deviances: Callable[[Floats, Floats], Floats] = core.count_deviances


def require_room(n_parameters: int, n_rows: int = 0, columns: int = 0) -> None:
    """For a factor, and this many columns. A task checks for itself."""
    if not core.has_room_for(n_parameters, n_rows, columns):
        raise MemoryError("there is not enough memory for this fit")


def settle(limits: Floats, start: Floats, guessed: Mask, tied: Sequence[int]) -> tuple[str, int]:
    """Complete the limits and the start in place; any fault, with the parameter that it names."""
    fault, j = core.settle(limits.T, start, guessed, np.array(tied, np.int32))
    return fault.decode().rstrip(), j


def decimal_of(value: float) -> tuple[str, int]:
    """The shortest decimal that reads back as value, and its significant digits."""
    text, digits = core.decimal_of(value)
    return text.decode().rstrip(), digits


def cholesky(covariance: Floats) -> tuple[Floats, int | None]:
    """The upper Cholesky factor, and the first row where there is none, if any."""
    triangle = np.array(covariance, order="F")
    bad_row = core.factor_covariance(triangle)
    return triangle, bad_row - 1 if bad_row else None


def whiten(triangle: Floats, values: Floats) -> Floats:
    columns = np.array(values.reshape(len(values), -1), order="F")
    core.whiten_columns(triangle, columns)
    return columns.reshape(values.shape, order="F")


def runs_test(residuals: Floats) -> tuple[int, float, float] | None:
    """The runs of one sign, the number expected, and the chance of so few."""
    runs, expected, p_value = core.count_runs(residuals)
    return None if np.isnan(p_value) else (runs, expected, p_value)


def block_rows(n_parameters: int) -> int:
    """How many rows the core folds at a time."""
    return int(core.get_limits(n_parameters)[1])
