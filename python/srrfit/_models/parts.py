"""Complex data as real ones, with one more axis in front: the real and the imaginary parts."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._input.containers import (
    along_axes_of,
    conversion,
    in_unit_of,
    is_dask,
    is_masked,
    magnitude,
    mask_of,
)
from .._input.data import as_floats, image_shape, observe
from .._native import Floats
from .symbols import Symbol


def is_complex(values: Any) -> bool:
    if type(values) is np.ndarray:
        return bool(values.dtype.kind == "c")
    kind = getattr(getattr(values, "dtype", None), "kind", None)
    if kind is None and (isinstance(values, list | tuple | complex) or hasattr(values, "iloc")):
        try:
            kind = np.asarray(values).dtype.kind
        except (TypeError, ValueError):  # which is named when it is read as real numbers
            return False
    return kind == "c"


def part_of(values: Any, part: int) -> Any:
    """0 is the real part. Any mask stays."""
    array = np.asarray(magnitude(values))
    chosen = array.imag if part else array.real
    return np.ma.array(chosen, mask=mask_of(values)) if is_masked(values) else chosen


def as_complex(real: Any, imaginary: Any) -> Any:
    """Without the NaN that 1j times infinity would give."""
    return np.stack([real, imaginary], -1).view(complex)[..., 0][()]


def which_part(ndim: int) -> Floats:
    """0 and 1, along the first of so many axes."""
    return np.arange(2.0).reshape(2, *[1] * (ndim - 1))


def split_data(y: Any, sigma: Any, nan_policy: str, others: Iterable[Any] = ()) -> tuple[Any, Any]:
    """A datum that is missing in either part is masked in both."""
    if is_dask(y, sigma):
        raise TypeError("complex data cannot be in Dask arrays; compute them")
    factor, sigma, others = conversion(sigma, y, "sigma"), along_axes_of(sigma, y), tuple(others)
    if np.size(y) > 1 and np.shape(sigma) == (np.size(y),) * 2:
        raise ValueError("complex data take no covariance as sigma; give a value for each datum")
    parts = []
    for part in (0, 1):
        errors = None if sigma is None else factor * part_of(sigma, part * is_complex(sigma))
        parts.append(observe(part_of(y, part), errors, nan_policy, others))
        parts[-1].check()
    shape = (2, *(image_shape(np.shape(y)) or (-1,)))
    missing = np.tile(~(parts[0].used() & parts[1].used()), 2).reshape(shape)
    values = np.reshape([data.y for data in parts], shape)
    errors = np.reshape([np.broadcast_to(data.sigma, data.y.shape) for data in parts], shape)
    return np.ma.array(
        values, mask=missing
    ) if missing.any() else values, None if sigma is None else errors


def split_design(design: Any, y: Any, sigma: Any, nan_policy: str) -> tuple[Any, Any, Any]:
    parts = [as_floats(part_of(design, part), "design") for part in (0, 1)]
    if not parts[0].ndim or len(parts[0]) != np.size(y):
        raise ValueError(
            f"design has shape {parts[0].shape}, but y has {np.size(y)} values; give a row for each"
        )
    masks = [design] if is_masked(design) else []
    return np.concatenate(parts), *split_data(y, sigma, nan_policy, [*parts, *masks])


class InParts:
    """A complex function as a real one: of one part, or of both, for data of this shape."""

    def __init__(
        self,
        function: Callable[..., Any],
        part: int | tuple[int, ...],
        like: Any = None,
        is_jac: bool = False,
    ) -> None:
        self.function, self.part, self.like, self.is_jac = function, part, like, is_jac

    def __call__(self, x: Any, *parameters: Any) -> Any:
        if isinstance(self.part, int):
            result = in_unit_of(self.function(x, *parameters), self.like, "the model's result")
            return np.imag(result) if self.part else np.real(result)
        # A family has the same members in both parts.
        result = self.function(x, *(p[0] if type(p) is np.ndarray else p for p in parameters))
        if isinstance(result, Symbol):
            return np.where(which_part(len(self.part)), result.imag, result.real)
        result = in_unit_of(along_axes_of(result, self.like), self.like, "the model's result")
        result = np.asarray(magnitude(result))
        shape = self.part[1:] + (len(parameters),) * self.is_jac
        result = (
            result.reshape(shape)
            if result.size == np.prod(shape)
            else np.broadcast_to(result, shape)
        )
        return np.stack([result.real, result.imag])
