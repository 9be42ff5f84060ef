"""A value with its errors."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._input.layout import as_complex
from .._native import Floats, Matrix, as_sparse, compact, stacked
from .notation import written

_ARRAYS = "value", "stderr", "uncertainty"
_FORMAT = re.compile(r"(?:(?P<align>.?[<>^]))?(?P<sign>[-+ ]?)(?P<width>[1-9]\d*)?(?P<code>.*)")


def _text(value: Any, uncertainty: Any, sign: str, code: str) -> str:
    if isinstance(value, complex):
        real = _text(value.real, np.real(uncertainty), sign, code)
        return f"({real}) + ({_text(value.imag, np.imag(uncertainty), sign, code)})j"
    if not (by_digits := re.fullmatch(r"(?:(?:\.([1-9]))?u)?(S?)", code)):
        return f"{value:{sign}{code}} ± {uncertainty:{code}}"
    found = written(value, uncertainty, digits=int(by_digits[1] or 2))
    found = found._replace(is_short=bool(by_digits[2]))
    return str(found if value < 0 else found._replace(value=sign.strip("-") + found.value))


@dataclass(frozen=True, eq=False)
class Estimate:
    """A parameter, a derived quantity or a prediction: numbers, or arrays of one shape.

    It prints as ``0.803 ± 0.049``, the value and the uncertainty. A format code applies to both
    numbers, and ``.1u`` asks for one significant digit of the uncertainty. ``S`` gives
    ``0.803(49)``.

    Attributes
    ----------
    value
    stderr
        One standard error.
    uncertainty
        Half the width of the interval at the fit's confidence.
    """

    value: Any
    stderr: Any
    uncertainty: Any
    _components: Matrix | None = field(default=None, repr=False, kw_only=True)

    @property
    def _errors(self) -> Floats:
        stderr = np.ravel(self.stderr)
        return np.concatenate([stderr.real, stderr.imag]) if np.iscomplexobj(stderr) else stderr

    @property
    def covariance(self) -> Floats:
        """Between the values, in flattened order; any imaginary parts follow the real ones."""
        stderr = self._errors
        if self._components is None:
            return np.diag(stderr**2)
        components = compact(self._components)
        covariance: Floats = components @ components.T
        open_ended = np.isinf(stderr)
        covariance[open_ended] = covariance[:, open_ended] = np.nan
        np.fill_diagonal(covariance, stderr**2)
        return covariance

    @property
    def correlation(self) -> Floats:
        stderr = self._errors
        stderr = np.where(stderr == 0, 1.0, stderr)
        with np.errstate(invalid="ignore"):
            correlation: Floats = self.covariance / stderr / stderr[:, None]
        np.fill_diagonal(correlation, 1.0)
        return correlation

    def __float__(self) -> float:
        if np.size(self.value) != 1:
            raise TypeError(f"this estimate has {np.size(self.value)} values; use .value")
        return float(np.asarray(self.value).item())

    def __complex__(self) -> complex:
        return complex(np.asarray(self.value).item())

    def __format__(self, specification: str) -> str:
        return self._as_text(specification) if specification else str(self)

    def __str__(self) -> str:
        return self._as_text("")

    def _as_text(self, specification: str) -> str:
        parts: Any = _FORMAT.fullmatch(specification)
        values, widths = np.ravel(self.value), np.ravel(self.uncertainty)

        def one(k: Any) -> str:
            text = _text(values[k].item(), widths[k].item(), parts["sign"], parts["code"])
            return f"{text:{parts['align'] or '>'}{parts['width'] or ''}}"

        places = np.arange(len(values)).reshape(np.shape(self.value))
        return (
            np.array2string(places, separator=", ", formatter={"int": one})
            if places.ndim
            else one(0)
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Estimate) and all(
            np.array_equal(getattr(self, name), getattr(other, name), equal_nan=True)
            for name in _ARRAYS
        )


def of_planes(planes: list[Estimate]) -> Estimate:
    """The only one; or a complex estimate, whose errors have those of each part."""
    if len(planes) == 1:
        return planes[0]
    real, imaginary = planes
    arrays = (as_complex(getattr(real, name), getattr(imaginary, name)) for name in _ARRAYS)
    roots = [as_sparse(vars(part)["_components"]) for part in (real, imaginary)]
    return Estimate(*arrays, _components=stacked(roots))
