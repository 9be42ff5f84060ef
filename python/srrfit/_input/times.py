"""Times as numbers: hh:mm:ss counts as seconds, and dates as days since the first row."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import warn
from .._native import Floats
from .containers import is_dask

DATE_ORDERS = "dmy", "mdy"

_CLOCK = re.compile(r"(-?)(\d+):([0-5]?\d)(?::([0-5]?\d(?:[.,]\d+)?))? ?([AaPp][Mm])?")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_DATE = re.compile(
    r"(?P<a>\d{1,4}|[A-Za-z]{3,9})(?P<mark>[-/. ])(?P<b>\d{1,2}|[A-Za-z]{3,9})"
    r",?(?P=mark)(?P<c>\d{1,4})"
    r"(?:,?[ T_] *(?P<time>\d+:[\d:.,]+(?: ?[AaPp][Mm])?) ?(?P<zone>Z|UTC|[-+]\d\d:?\d\d)?)?"
)
_SECOND, _DAY = np.timedelta64(1, "s"), np.timedelta64(1, "D")
_HALF_A_DAY = 43200


class Clock(NamedTuple):
    """How a column of times became numbers."""

    origin: str | None = None  # of the days, in ISO form; None for seconds
    order: str | None = None  # of day and month in its text

    def __str__(self) -> str:
        if self.origin is None:
            return "in seconds"
        return f"in days since {self.origin.removesuffix('T00:00:00').replace('T', ' ')}"


def _seconds(text: str, is_stamp: bool = False) -> float:
    found = _CLOCK.fullmatch(text)
    if not found:
        raise ValueError("is no time")
    sign, hours, minutes, seconds, half = found.groups()
    if seconds is None and not (is_stamp or half):
        raise ValueError("could be hours and minutes, or minutes and seconds; write hh:mm:ss")
    hour = int(hours) % 12 + 12 * (half[0] in "Pp") if half else int(hours)
    total = 3600 * hour + 60 * int(minutes) + float((seconds or "0").replace(",", "."))
    return -total if sign else total


def _order_of(dates: list[re.Match[str]], name: str, order: str | None) -> str | None:
    """What the dates prove, if that is not given. Those with points have the day first."""
    open_ = [d for d in dates if len(d["a"]) < 3 and d["a"].isdigit() and d["b"].isdigit()]
    if order or not open_:
        return order
    if any(int(d["b"]) > 12 for d in open_):
        return "mdy"
    if any(int(d["a"]) > 12 or d["mark"] == "." for d in open_):
        return "dmy"
    raise ValueError(
        f"{name} has {open_[0][0]}, in which the day or the month could come first; give "
        'date_order="dmy" or "mdy" to read_table (--date-order)'
    )


def _moment(date: re.Match[str], order: str | None) -> dt.datetime:
    a, b, c = date.group("a", "b", "c")
    year, month, day = c, b, a
    if len(a) == 4 and a.isdigit():
        year, day = a, c
    elif a.isalpha() or (order == "mdy" and b.isdigit()):
        month, day = a, b
    try:
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1
        century = 0 if len(year) > 2 else 2000 if int(year) < 69 else 1900
        moment = dt.datetime(century + int(year), number, int(day))
    except ValueError:
        raise ValueError("is no date") from None
    zone = re.sub("[^-+0-9]", "", date["zone"] or "") or "+0000"
    offset = int(zone[:3]) * 3600 + int(zone[0] + zone[3:]) * 60
    return moment + dt.timedelta(seconds=_seconds(date["time"] or "0:00", True) - offset)


def _from_text(cells: list[str], name: str, order: str | None) -> tuple[Any, str | None] | None:
    """None if they are no times. Empty cells are missing."""
    filled = [cell for cell in cells if cell]
    some = filled[:: 1 + len(filled) // 20]
    is_clock = 2 * sum(bool(_CLOCK.fullmatch(cell)) for cell in some) > len(some)
    if not is_clock and 2 * sum(bool(_DATE.fullmatch(cell)) for cell in some) <= len(some):
        return None
    dates = {cell: _DATE.fullmatch(cell) for cell in ([] if is_clock else filled)}
    order, found = _order_of([date for date in dates.values() if date], name, order), list[Any]()
    for row, cell in enumerate(cells):
        try:
            if not cell or cell in ("nan", "None", "<NA>", "NaT"):
                found.append(None)
            elif is_clock:
                found.append(dt.timedelta(seconds=_seconds(cell)))
            elif date := dates[cell]:
                found.append(_moment(date, order))
            else:
                raise ValueError("is no date")
        except (ValueError, OverflowError) as error:
            raise ValueError(f"{name} has {cell!r} in row {row}, which {error}") from None
    times = np.array(found, "m8[us]" if is_clock else "M8[us]")
    if is_clock and _passes_midnight(times / _SECOND):
        warn(
            "past_midnight",
            f"{name} seems to pass midnight, where its seconds start again; give it with dates",
        )
    return times, order


def _passes_midnight(seconds: Floats) -> bool:
    steps = np.diff(seconds)
    return bool((steps < -_HALF_A_DAY).any() and ((steps >= 0) | (steps < -_HALF_A_DAY)).all())


def _from_object(value: Any) -> Any:
    if isinstance(value, dt.time):
        return dt.timedelta(seconds=_seconds(value.replace(tzinfo=None).isoformat()))
    if value is None or value != value:
        return None
    return (
        value.astimezone(dt.UTC).replace(tzinfo=None) if getattr(value, "tzinfo", None) else value
    )


def _as_times(values: Any, name: str, order: str | None) -> tuple[Any, str | None] | None:
    kind = getattr(getattr(values, "dtype", None), "kind", "O")
    if kind in "fiubc" or is_dask(values) or hasattr(values, "magnitude"):
        return None
    if (
        isinstance(values, list | tuple)
        and values
        and isinstance(values[0], float | int | np.ndarray | list | tuple)
    ):
        return None
    array = np.asarray(values)
    if array.dtype.kind in "Mm":
        return array, order
    first = (
        next((v for v in array.flat if v is not None and v == v), None)
        if array.dtype.kind in "OUT"
        else None
    )
    if isinstance(first, str):
        found = _from_text([str(v).strip() for v in array.flat], name, order)
        return found and (found[0].reshape(array.shape), found[1])
    if not isinstance(first, dt.date | dt.time | dt.timedelta):
        return None
    times = np.array(
        list(map(_from_object, array.flat)), "M8[us]" if isinstance(first, dt.date) else "m8[us]"
    )
    return times.reshape(array.shape), order


def in_numbers(
    values: Any, name: str, clock: Clock | None = None, order: str | None = None
) -> tuple[Any, Clock | None]:
    """Times by this clock, or by a new one. Anything else stays as it is."""
    if (found := _as_times(values, name, clock.order if clock else order)) is None:
        return values, clock
    times, order = found
    if clock and (clock.origin is None) != (times.dtype.kind == "m"):
        raise ValueError(f"{name} was fitted {clock}; give times of that kind, or numbers")
    if times.dtype.kind == "m":
        return times / _SECOND, Clock()
    known = times[~np.isnat(times)]
    origin = np.datetime64(clock.origin if clock else known[0] if known.size else "NaT")
    text = np.datetime_as_string(origin, "s" if origin == origin.astype("M8[s]") else "auto")
    return (times - origin) / _DAY, clock or Clock(str(text), order)


def date_order_of(x: Any) -> str | None:
    """That with which a table was read."""
    return getattr(x, "date_order", None) if isinstance(x, Mapping) else None


def columns_in_numbers(
    columns: dict[Any, Any], clocks: dict[Any, Clock], order: str | None = None
) -> tuple[dict[Any, Any], dict[Any, Clock]]:
    """The columns, and the clocks of those that are times."""
    found = {
        name: in_numbers(values, str(name), clocks.get(name), order)
        for name, values in columns.items()
    }
    return {name: pair[0] for name, pair in found.items()}, {
        name: pair[1] for name, pair in found.items() if pair[1]
    }
