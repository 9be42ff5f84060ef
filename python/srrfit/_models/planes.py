"""Complex data as real ones, with one more axis in front: the real plane and the imaginary."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._input.containers import is_masked, magnitude, mask_of
from .._input.data import as_floats, image_shape, observe
from .._input.matching import along_axes_of
from .._input.units import conversion, in_unit_of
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


def plane_of(values: Any, plane: int) -> Any:
    """0 is the real plane. Any mask stays."""
    array = np.asarray(magnitude(values))
    chosen = array.imag if plane else array.real
    return np.ma.array(chosen, mask=mask_of(values)) if is_masked(values) else chosen


def which_plane(ndim: int, n_planes: int = 2) -> Floats:
    """The number of each plane, along the first of so many axes."""
    return np.arange(float(n_planes)).reshape(n_planes, *[1] * (ndim - 1))


def split_data(y: Any, sigma: Any, nan_policy: str, others: Iterable[Any] = ()) -> tuple[Any, Any]:
    """A datum that is missing in either plane is masked in both. A covariance of N x N holds for
    each plane, and one of 2N x 2N has the real parts first."""
    n, others = np.size(y), tuple(others)
    covariance = None
    if n > 1 and np.shape(sigma) in ((n, n), (2 * n, 2 * n)):
        covariance, sigma = conversion(sigma, y, "sigma", 2) * _both_planes(sigma, n), None
    factor, sigma = conversion(sigma, y, "sigma"), along_axes_of(sigma, y)
    planes = []
    for plane in (0, 1):
        errors = None if sigma is None else factor * plane_of(sigma, plane * is_complex(sigma))
        planes.append(observe(plane_of(y, plane), errors, nan_policy, others))
        planes[-1].check()
    shape = (2, *(image_shape(np.shape(y)) or (-1,)))
    missing = np.tile(~(planes[0].used() & planes[1].used()), 2).reshape(shape)
    values = np.reshape([data.y for data in planes], shape)
    errors = np.reshape([np.broadcast_to(data.sigma, data.y.shape) for data in planes], shape)
    masked = np.ma.array(values, mask=missing) if missing.any() else values
    return masked, covariance if sigma is None else errors


def _both_planes(covariance: Any, n: int) -> Floats:
    if len(covariance) > n:
        return as_floats(magnitude(covariance), "a covariance of both parts")
    whole = np.zeros((2 * n, 2 * n))
    whole[:n, :n], whole[n:, n:] = (
        plane_of(covariance, k * is_complex(covariance)) for k in (0, 1)
    )
    return whole


class InPlanes:
    """A complex function as a real one: of one plane, or of both, for data of this shape."""

    def __init__(
        self,
        function: Callable[..., Any],
        plane: int | tuple[int, ...],
        like: Any = None,
        is_jac: bool = False,
    ) -> None:
        self.function, self.plane, self.like, self.is_jac = function, plane, like, is_jac

    def __call__(self, x: Any, *parameters: Any) -> Any:
        if isinstance(self.plane, int):
            result = in_unit_of(self.function(x, *parameters), self.like, "the model's result")
            return np.imag(result) if self.plane else np.real(result)
        # A family has the same members in both planes.
        result = self.function(x, *(p[0] if type(p) is np.ndarray else p for p in parameters))
        if isinstance(result, Symbol):
            return np.where(which_plane(len(self.plane)), result.imag, result.real)
        result = in_unit_of(along_axes_of(result, self.like), self.like, "the model's result")
        result = np.asarray(magnitude(result))
        shape = self.plane[1:] + (len(parameters),) * self.is_jac
        result = (
            result.reshape(shape)
            if result.size == np.prod(shape)
            else np.broadcast_to(result, shape)
        )
        return np.stack([result.real, result.imag])
