"""The keywords that steer a fit or a rounding, checked and numbered as Fortran has them."""

import math
from numbers import Integral, Real

import numpy as np

from .._errors import suggestion
from .._native import METHODS, ROBUST, ROUNDINGS, Options, Rounding


def choose(argument: str, value: object, choices: tuple[str | None, ...]) -> int:
    if (value is None or isinstance(value, str)) and value in choices:
        return choices.index(value)
    hint = suggestion(value, [choice for choice in choices if choice])
    raise ValueError(f"{argument} cannot be {value!r}; {hint}")


def whole_number(argument: str, value: object, most: int = 2**31 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{argument} must be a whole number, not {value!r}")
    if not 1 <= int(value) <= most:
        raise ValueError(f"{argument} is {value}; give a number from 1 to {most}")
    return int(value)


def probability(confidence: object) -> float:
    if not isinstance(confidence, float | Real) or not 0 < float(confidence) < 1:
        raise ValueError(f"confidence is {confidence!r}; give a number between 0 and 1, as 0.95")
    return float(confidence)


def _effort(search: object) -> int:
    if isinstance(search, bool | np.bool_) or (isinstance(search, Integral) and search == 0):
        return 1 if search else -1
    return whole_number("search", search, 10_000)


def fit_options(
    absolute_sigma: bool,
    confidence: float,
    robust: str | None = None,
    method: str = "marquardt",
    max_cycles: int | None = None,
    progress: bool = False,
    search: bool | int | None = None,
) -> Options:
    return Options(
        bool(absolute_sigma),
        probability(confidence),
        0 if robust is None else choose("robust", robust, ROBUST),
        choose("method", method, METHODS),
        0 if max_cycles is None else whole_number("max_cycles", max_cycles),
        bool(progress),
        0 if search is None else _effort(search),
    )


def rounding_options(
    method: str, order: str, digit: int, drop_insignificant: bool, tolerance: float | None
) -> Rounding:
    index = choose("method", method, ROUNDINGS)
    last_first = bool(choose("order", order, ("uncertain", "last")))
    if method in ("sensitivity", "uncertainty") and (last_first or drop_insignificant):
        raise ValueError(f"order and drop_insignificant do not apply to rounding by {method}")
    if tolerance is not None:
        if method in ("sensitivity", "uncertainty"):
            raise ValueError(f'tolerance applies to "srr" and "shortest", not to "{method}"')
        if not isinstance(tolerance, Real) or not 0 < float(tolerance) < math.inf:
            raise ValueError(f"tolerance is {tolerance!r}; give a positive fraction, as 0.001")
    digit, limit = whole_number("digit", digit, 17), -1.0 if tolerance is None else float(tolerance)
    return Rounding(index, last_first, digit, bool(drop_insignificant), limit)
