"""Observations as Fortran needs them, and the messages for those that it cannot use.

Fortran notices a bad number as it reads the rows, so the search for it runs only after a failure.
"""

import math
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._errors import Remark
from .._native import Floats, Mask, cholesky
from .containers import is_dask, is_masked, magnitude, mask_of
from .matching import along_axes_of
from .options import choose
from .units import conversion

FLOAT = np.dtype(np.float64)
UNIT_SIGMA: Floats = np.ones(1)
LARGE_FILE = 2**24  # elements
_ROWS_AT_A_TIME = 65536  # so that a search of the data needs little memory
_WHOLE = 1e-6  # relative: counts that were kept in single precision, or scaled and scaled back
_OMIT = 'remove that datum, or pass nan_policy="omit"'


def needs_chunks(arrays: Iterable[Any], copies_all: bool = False) -> bool:
    """Whether these are Dask arrays, or large mapped files that could not be read in place."""
    for array in arrays:
        if type(array) is not np.ndarray and array is not None:
            if is_dask(array):
                return True
            if isinstance(array, np.memmap) and array.size > LARGE_FILE:
                strided = array.ndim == 1 and not array.flags.contiguous
                if copies_all or strided or array.dtype != FLOAT:
                    return True
    return False


def as_floats(values: Any, name: str) -> Floats:
    """An aligned float64 array, with NaN for masked values. Such an array is not copied."""
    if type(values) is np.ndarray and values.dtype is FLOAT and values.flags.aligned:
        return values
    try:
        array = np.asarray(magnitude(values))
        if array.dtype.kind == "O" and hasattr(values, "isna"):  # pandas' missing values
            array = values.to_numpy(dtype=object, na_value=np.nan)
        if array.dtype.kind in "fiubO" and values is not None:
            # The view has the very dtype FLOAT, where an unpickled array has a copy of it.
            array = array.astype(FLOAT, copy=not array.flags.aligned).view(FLOAT)
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}") from None
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex; give real numbers here")
    if array.dtype != FLOAT:
        kind = "text" if array.dtype.kind == "T" else f"values of type {array.dtype}"
        kind = "None" if values is None else kind
        raise TypeError(f"{name} must hold real numbers, not {kind}")
    if is_masked(values) and mask_of(values).any():
        array = np.where(mask_of(values), np.nan, array)
    return array


def as_vector(values: Any, name: str) -> Floats:
    array = as_floats(values, name)
    if array.ndim != 1:
        if array.ndim != 2 or 1 not in array.shape:
            raise ValueError(f"{name} has shape {array.shape}; give one value for each datum")
        array = array.ravel()
    return np.ascontiguousarray(array)


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    view = array.view()
    view.setflags(write=False)
    return view


class Observations(NamedTuple):
    """y and sigma as they were read, flat. A datum that is left out has sigma = inf."""

    y: Floats
    sigma: Floats  # one value, or one for each datum
    weighted: bool = True
    covariance: Floats | None = None  # if that was given; sigma is the root of its diagonal
    first_row: int = 0  # the place of a chunk in the whole
    shape: tuple[int, ...] = ()  # of the caller's y, if that has several axes
    has_gaps: bool = False  # whether rows were masked or omitted
    remarks: tuple[Remark, ...] = ()

    def row(self, index: int) -> int:
        """The caller's number for a row."""
        return self.first_row + int(index)

    def used(self) -> Mask:
        return np.broadcast_to(self.sigma != np.inf, self.y.shape)

    def without(self, rows: Mask) -> "Observations":
        return self._replace(sigma=np.where(rows, np.inf, self.sigma))

    def check(self) -> None:
        """Raise for the first datum that cannot be used."""
        for index in np.flatnonzero(~(self.sigma >= 1e-308))[:1]:
            value = self.sigma[index]
            place = f"sigma[{self.row(index)}]" if len(self.sigma) > 1 else "sigma"
            if np.isnan(value):
                raise ValueError(f"{place} is NaN; {_OMIT}")
            cause = "which gives that datum infinite weight" if value >= 0 else "which is negative"
            raise ValueError(
                f"{place} is {value:g}, {cause}; give a positive value, or inf to leave it out"
            )
        self.check_finite("y", self.y)

    def check_counts(self) -> None:
        for index in np.flatnonzero((self.y < 0) & self.used())[:1] if len(self.y) else ():
            raise ValueError(
                f"y[{self.row(index)}] is {self.y[index]:g}, but counts cannot be negative; "
                "fit the raw counts, with any background in the model"
            )

    def fractions(self) -> tuple[Remark, ...]:
        """The warning for data that are given as counts, if any is no whole number."""
        counts = np.where(self.used() & np.isfinite(self.y), self.y, 0.0)
        return tuple(
            Remark(
                "fractional_counts",
                f"y[{self.row(index)}] is {self.y[index]:g}, which is no whole number, so the "
                "errors of counts do not apply; give the raw counts, and put any time of "
                "counting or scale into the model",
            )
            for index in np.flatnonzero(abs(counts - counts.round()) > _WHOLE * (1 + counts))[:1]
        )

    def check_finite(self, name: str, values: Floats) -> None:
        """Raise for the first value in a used row that is NaN or infinite."""
        used = self.used()
        for start in range(0, len(values), _ROWS_AT_A_TIME):
            rows = slice(start, start + _ROWS_AT_A_TIME)
            for row, *rest in np.argwhere((~np.isfinite(values[rows]).T & used[rows]).T)[:1]:
                value = values[start + row, *rest]
                place = f"{name}[{', '.join(map(str, (self.row(start + row), *rest)))}]"
                if np.isnan(value):
                    raise ValueError(f"{place} is NaN; {_OMIT}")
                raise ValueError(f"{place} is {value}; correct or remove that datum")


def checksum(values: Floats, sees_order: bool = True) -> int:
    """Of an array that is not copied, to tell later whether it was changed."""
    if len(values) <= (4096 if sees_order else 512):
        return zlib.crc32(values.data)
    bits = values.view(np.uint64)
    if not sees_order:
        return int(bits.sum())
    table = bits[: len(bits) // 1021 * 1021].reshape(-1, 1021)  # sums are faster than a CRC
    return zlib.crc32(np.concatenate([table.sum(0), table.sum(1), bits[table.size :]]).data)


def rows_of(array: NDArray[Any], n: int) -> NDArray[Any] | None:
    """A view with one row for each of n data, if the array has such an axis, last or first."""
    if array.ndim and array.shape[-1] == n and not (array.ndim == 2 and len(array) == n):
        return np.moveaxis(array, -1, 0)
    if array.ndim and len(array) == n:
        return array
    for axis in range(array.ndim - 1):  # an image, or a stack of them
        if math.prod(array.shape[axis:]) == n:
            return np.moveaxis(array.reshape(*array.shape[:axis], n), -1, 0)
    return None


def spread_over(rows: NDArray[Any], array: NDArray[Any]) -> NDArray[Any]:
    """The reverse of rows_of."""
    if rows_of(array, len(rows)) is array:
        return rows
    return np.moveaxis(rows, 0, -1).reshape(array.shape)


def image_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape, unless it is that of a single row or column."""
    return shape if len(shape) > 2 or (len(shape) == 2 and 1 not in shape) else ()


def per_datum(values: Any, y: Any, shape: tuple[int, ...], name: str) -> Any:
    """One value for each datum of an image, with any mask."""
    values = along_axes_of(values, y)
    array = as_floats(values, name)
    array = np.ma.array(array, mask=mask_of(values)) if is_masked(values) else array
    if array.shape == (math.prod(shape),):
        return array
    try:
        spread = np.broadcast_to(array, shape).ravel()
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}, which does not fit y's {shape}"
        ) from None
    if is_masked(array):
        return np.ma.array(spread, mask=np.broadcast_to(mask_of(array), shape).ravel())
    return spread


def missing_rows(arrays: Iterable[Any], n: int, omit: bool) -> Mask | None:
    """The rows that are masked, or that hold NaN if those are to be omitted."""
    missing: Any = None
    for array in arrays:
        if array is None or (type(array) is np.ndarray and not omit):
            continue
        if omit and isinstance(array, np.ndarray) and array.dtype.kind == "f":
            flags = np.isnan(np.asarray(array)) | (is_masked(array) and mask_of(array))
        elif is_masked(array):
            flags = mask_of(array)
        else:
            continue
        by_row = rows_of(flags, n)
        if by_row is not None and by_row.any():
            found = by_row.reshape(n, -1).any(axis=1)
            missing = found if missing is None else missing | found
    return None if missing is None else np.asarray(missing)


def observe(y: Any, sigma: Any, nan_policy: str, others: Iterable[Any] = ()) -> Observations:
    """Check the shapes and units of y and sigma, and leave out rows missing in them or others."""
    omit = nan_policy != "raise" and bool(choose("nan_policy", nan_policy, ("raise", "omit")))
    observed = as_floats(y, "y")
    others = tuple(others)
    is_plain = observed is y and y.ndim == 1 and not omit
    if is_plain and not any(map(is_masked, others)):  # a small fit would feel the rest
        if sigma is None:
            return Observations(np.ascontiguousarray(y), UNIT_SIGMA, False)
        if type(sigma) is np.ndarray and sigma.shape == y.shape:
            errors = as_floats(sigma, "sigma")
            return Observations(np.ascontiguousarray(y), np.ascontiguousarray(errors), True)
    shape = () if observed.ndim == 1 else image_shape(observed.shape)
    observed = observed.ravel() if shape or observed.ndim == 1 else as_vector(observed, "y")
    n = len(observed)
    errors = UNIT_SIGMA if sigma is None else as_floats(sigma, "sigma")
    correlated = errors.shape == (n, n) and n > 1
    has_unit = sigma is not None and type(sigma) not in (np.ndarray, float)
    factor = conversion(sigma, y, "sigma", 1 + correlated) if has_unit else 1.0
    if not correlated:
        if shape and errors.size > 1:
            sigma = per_datum(sigma, y, shape, "sigma")
            errors = np.asarray(sigma)
        if errors.shape not in ((), (1,), (1, 1), (n,), (n, 1)):
            raise ValueError(
                f"sigma has shape {errors.shape}, but y has {n} values; give one number, "
                f"{n} numbers, or a covariance of {n} x {n}"
            )
        errors = np.ascontiguousarray(errors).ravel()
    errors = errors if factor == 1 else factor * errors
    inputs = [y, *others] if correlated else [y, sigma, *others]
    if omit:
        inputs += [observed] if correlated else [observed, errors]
    missing = missing_rows(inputs, n, omit)
    has_gaps = missing is not None
    covariance = errors if correlated else None
    if correlated:
        errors = np.sqrt(abs(errors.diagonal()))
    errors = errors if missing is None else np.where(missing, np.inf, errors)
    return Observations(observed, errors, sigma is not None, covariance, 0, shape, has_gaps)


def correlation_root(data: Observations) -> Floats:
    """The upper Cholesky factor of the correlations. A row that is left out has none."""
    assert data.covariance is not None
    used = data.used()
    matrix = np.where(used & used[:, None], data.covariance, np.diag(1.0 * ~used))
    data.check_finite("sigma", matrix)
    data.check_finite("y", data.y)
    spread = np.where(used & (data.sigma > 0), data.sigma, 1.0)
    matrix /= np.outer(spread, spread)
    for i, j in np.argwhere(abs(matrix - matrix.T) > 1e-10)[:1]:
        raise ValueError(f"sigma[{i}, {j}] differs from sigma[{j}, {i}]; a covariance is symmetric")
    root, bad_row = cholesky(matrix)
    if bad_row is not None:
        raise ValueError(
            f"sigma is not positive definite at row {bad_row}, so it is no covariance; "
            "check that datum's variance and its correlations with the earlier ones"
        )
    return root
