"""Starts, bounds, fixed values and priors that have labels, or that are dates."""

from __future__ import annotations

import datetime as dt
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import listing
from .containers import is_data_array, is_pandas
from .labels import canonical, label_text, split_member
from .matching import tell_of_position
from .times import Clock, in_numbers


def labelled(p0: Any) -> Any:
    """A pandas Series with names in its index is a mapping, whatever its order."""
    if hasattr(p0, "iloc") and all(isinstance(label, str) for label in p0.index):
        return dict(p0.items())
    return p0


def by_label(values: Any, labels: Sequence[str], name: str, what: str) -> dict[str, Any] | None:
    """The entries of a Series, a DataArray or a mapping for those of the labels that it has.

    None if it has no labels, or others than these, so that it must go by position.
    """
    if is_data_array(values) and values.ndim == 1 and values.dims[0] in values.indexes:
        values = values.to_series()
    if not (is_pandas(values, 1) or isinstance(values, Mapping)):
        return None
    given = {canonical(label_text(key) or ""): value for key, value in values.items()}
    found = {label: given[canonical(label)] for label in labels if canonical(label) in given}
    # A column of the data, whose index only counts its rows, is not a value for each label.
    index = getattr(values, "index", None)
    is_column = type(index).__name__ == "RangeIndex" and len(values) > len(labels)
    is_sound = len(given) == len(values) and not is_column
    if is_sound and found and len(found) in (len(labels), len(given)):
        return found
    if isinstance(values, Mapping) or len(values) != len(labels):
        raise ValueError(
            f"{name} has the labels {listing(values.keys(), 6)}, but {what} are "
            f"{listing(labels, 6)}; give each label once"
        )
    if found or type(values.index).__name__ != "RangeIndex":
        tell_of_position(name, what)
    return None


def by_member(setting: Any, labels: Sequence[str], name: str) -> dict[str, Any] | None:
    """A family's setting, or its pair of settings, for each member; None if it has no labels."""
    if not (isinstance(setting, tuple | list) and len(setting) == 2):
        return by_label(setting, labels, name, "the members")
    sides = [by_label(side, labels, name, "the members") for side in setting]
    if sides == [None, None]:
        return None
    for k, side in enumerate(setting):
        if sides[k] is None:
            each = side if np.ndim(side) else [side] * len(labels)
            sides[k] = dict(zip(labels, each, strict=True))
    first, second = (side or {} for side in sides)
    return {
        label: (first.get(label), second.get(label))
        for label in labels
        if label in first or label in second
    }


def bounds_by_name(bounds: Any, names: Sequence[str]) -> Any:
    """(lower, upper) as a mapping, if a side is a Series that is labelled with parameters."""
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2 and any(map(is_pandas, bounds))):
        return bounds
    families = dict.fromkeys(split_member(name)[0] for name in names)
    sides = []
    for given in bounds:
        side = labelled(given)
        if side is not given and all(key in families or key in names for key in side):
            sides.append(side)
            continue
        if side is not given:
            tell_of_position("bounds", "the parameters")
        if np.size(given) not in (1, len(names)):
            return bounds  # which is refused when it is read
        sides.append(dict(zip(names, np.broadcast_to(given, len(names)), strict=True)))
    low, high = sides

    def end(side: dict[str, Any], key: str) -> Any:
        return side.get(key, side.get(split_member(key)[0]))

    return {key: (end(low, key), end(high, key)) for key in low | high}


def _is_time(value: Any) -> bool:
    is_array = getattr(getattr(value, "dtype", None), "kind", "") in ("M", "m")
    return is_array or isinstance(value, str | dt.date | dt.time | dt.timedelta)


def _values_in(setting: Any) -> Iterable[Any]:
    if isinstance(setting, Mapping | tuple | list) or is_pandas(setting, 1):
        for value in setting.values() if isinstance(setting, Mapping) else setting:
            yield from _values_in(value)
    else:
        yield setting


def has_times(setting: Any) -> bool:
    return any(map(_is_time, _values_in(setting)))


def counted(setting: Any, clocks: Collection[Clock], name: str) -> Any:
    """With its dates and durations as numbers, counted as the data are."""
    if isinstance(setting, Mapping):
        return {key: counted(value, clocks, f"{name}[{key!r}]") for key, value in setting.items()}
    if isinstance(setting, tuple | list):
        return type(setting)(counted(value, clocks, name) for value in setting)
    if is_pandas(setting, 1):
        return type(setting)(counted(list(setting), clocks, name), setting.index)
    numbers, own = in_numbers(setting, name) if _is_time(setting) else (setting, None)
    if own is None:
        return setting
    origins = {clock.origin for clock in clocks}
    if own.origin is None:
        if None in origins and len(origins) > 1:
            raise ValueError(
                f"{name} is a duration, but the data have both days and seconds; give a number"
            )
        return numbers if None in origins else numbers / 86400
    if len(origins := origins - {None}) != 1:
        cause = "the sets count from different days" if origins else "the data have no dates"
        raise ValueError(f"{name} is a date, but {cause}; give a number")
    return in_numbers(setting, name, next(clock for clock in clocks if clock.origin))[0]
