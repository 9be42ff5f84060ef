"""Units are converted or refused. Where that cannot be done, there is a warning."""

import importlib
from collections.abc import Mapping
from contextlib import suppress
from itertools import combinations
from typing import Any

import numpy as np

from .._errors import warn
from .containers import (
    BUILT_IN,
    WITH_UNITS,
    is_data_array,
    is_masked,
    magnitude,
    mask_of,
    package_of,
    quantity_in,
)

_POWERS = 1, 2, -1, -2, 0  # of y's unit: an error, a variance, their weights, and a share of y


class InUnit:
    """Stands for data that are gone, and of which only the unit is known."""

    def __init__(self, unit: Any) -> None:
        self.unit = unit


def unit_of(values: Any) -> Any:
    """A unit object, the text in a DataArray's attributes or in a saved fit, or None."""
    if type(values) in BUILT_IN:
        return None
    inner = quantity_in(values)
    if package_of(inner) == "astropy" or isinstance(inner, InUnit):
        return getattr(inner, "unit", None)
    if package_of(inner) in WITH_UNITS:
        return getattr(inner, "units", None)
    return values.attrs.get("units") if is_data_array(values) else None


def unit_text(values: Any) -> str | None:
    return None if (unit := unit_of(values)) is None else str(unit)


def has_dimension(values: Any) -> bool:
    return unit_text(values) not in (None, "", "dimensionless")


def _factor(values: Any, target: Any, power: int) -> float:
    """What converts a difference in the unit of these values to target**power."""
    unit = unit_of(values)
    if package_of(unit) == "astropy":  # the error of a magnitude is in plain mag
        if isinstance(target, str):
            target = importlib.import_module("astropy.units").Unit(target)
        target = getattr(target, "function_unit", target) ** power
        return float(getattr(unit, "function_unit", unit).to(target))

    def step(of: Any) -> Any:  # which for degrees Celsius has another unit
        quantity = type(quantity_in(values))
        return quantity(np.float64(1), of) - quantity(np.float64(0), of)

    return float(np.asarray(magnitude(step(unit).to(step(target).units ** power))))


def conversion(values: Any, y: Any, name: str, power: int = 1) -> float:
    """What puts differences, such as errors, in the unit of y to a power."""
    unit, target = unit_of(values), unit_of(y)
    if isinstance(unit, str) or isinstance(target, str):  # mere text, which may not be converted
        if unit is None or target is None or power > 1 or str(unit) == str(target):
            return 1.0
    elif unit is None or (unit is target and power == 1):
        return 1.0
    if target is None:
        if has_dimension(values):
            warn(
                "unit_ignored",
                f"{name} has the unit '{unit}' and y has none; y is taken to be in the same unit",
            )
        return 1.0
    try:
        return _factor(values, target, power)
    except Exception:  # each package has its own
        raise ValueError(
            f"{name} has the unit '{unit}', but y has the unit '{target}'; give both in one unit"
        ) from None


def scaled(values: Any, factor: float) -> Any:
    """Without their unit if it changes, but with any mask and named axes."""
    if factor == 1:
        return values
    if is_data_array(values):
        return type(values)(factor * np.asarray(magnitude(values)), values.coords, values.dims)
    numbers = factor * np.asarray(magnitude(values))
    return np.ma.array(numbers, mask=mask_of(values)) if is_masked(values) else numbers


def for_sigma_formula(values: Any, y: Any, name: str) -> Any:
    """A column in whichever power of y's unit it can be put in."""
    unit, target = unit_text(values), unit_of(y)
    if unit is None or target is None or unit == str(target):
        return values
    for power in _POWERS:
        with suppress(Exception):
            return scaled(values, _factor(values, target, power))
    warn(
        "unit_ignored",
        f"sigma has the column {name} in '{unit}', which cannot be converted to the unit "
        f"'{target}' of y; its bare numbers are used",
    )
    return values


def _converted(values: Any, target: Any, name: str) -> Any:
    try:
        inner = quantity_in(values)
        converted = getattr(inner, "quantity", inner).to(target)
    except Exception:
        raise ValueError(
            f"{name} has the unit '{unit_of(values)}', where '{target}' is needed"
        ) from None
    return values.copy(data=converted) if is_data_array(values) else converted


def in_unit_of(values: Any, other: Any, name: str) -> Any:
    """A function's result in the unit of other. Text is no guide here, since xarray may hand the
    attributes of x on to the result."""
    unit, target = unit_of(values), unit_of(other)
    if unit is None or target is None or isinstance(unit, str) or isinstance(target, str):
        return values
    return _converted(values, target, name)


def as_fitted(values: Any, fitted: Any, name: str) -> Any:
    """New values in the unit of those that were fitted. Plain numbers are taken to be in it."""
    unit, target = unit_of(values), unit_of(fitted)
    if unit is None or str(unit) == str(target):
        return values
    if target is not None:
        return _converted(values, target, name)
    if has_dimension(values):
        warn(
            "unit_ignored",
            f"{name} has the unit '{unit}', but no unit is known for the data that were fitted; "
            "they are taken to be in the same unit",
        )
    return values


def tell_of_mixed_units(arrays: Mapping[str, Any]) -> None:
    """A model gets bare numbers, so it cannot allow for one quantity in two units."""
    with_units = [(name, a) for name, a in arrays.items() if has_dimension(a)]
    for (one, a), (other, b) in combinations(with_units, 2):
        factor = 1.0
        with suppress(Exception):
            factor = _factor(a, unit_of(b), 1)
        if abs(factor - 1) > 1e-12:
            warn(
                "mixed_units",
                f"{one} is in '{unit_of(a)}' and {other} in '{unit_of(b)}', but the model gets "
                "their bare numbers; if it adds or compares them, give both in one unit",
            )
            return
