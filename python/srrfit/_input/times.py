"""Times as numbers: hh:mm:ss counts as seconds, and dates as days since the first row."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import warn
from .._native import Floats
from .containers import is_dask, is_masked, mask_of
from .matching import labelled_as

DATE_ORDERS = "dmy", "mdy"

_CLOCK = re.compile(r"(-?)(\d+):([0-5]?\d)(?::([0-5]?\d(?:[.,]\d+)?))? ?([AaPp][Mm])?")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_DATE = re.compile(
    r"(?P<a>\d{1,4}|[A-Za-z]{3,9})(?P<mark>[-/. ])(?P<b>\d{1,2}|[A-Za-z]{3,9})"
    r",?(?P=mark)(?P<c>\d{1,4})"
    r"(?:,?[ T_] *(?P<time>\d+:[\d:.,]+(?: ?[AaPp][Mm])?) ?(?P<zone>Z|UTC|[-+]\d\d(?::?\d\d)?)?)?"
)
_SECOND, _DAY = np.timedelta64(1, "s"), 86400
_HALF_A_DAY = _DAY // 2
_TICKS = {unit: 1000**k for k, unit in enumerate(("s", "ms", "us", "ns", "ps", "fs", "as"))}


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
    zone = (re.sub("[^-+0-9]", "", date["zone"] or "") or "+00").ljust(5, "0")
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


def _is_missing(value: Any) -> bool:
    """pandas' NA is neither equal nor unequal to itself."""
    return value is None or type(value).__name__ == "NAType" or np.any(value != value).item()


def _from_object(value: Any) -> Any:
    if isinstance(value, dt.time):
        return dt.timedelta(seconds=_seconds(value.replace(tzinfo=None).isoformat()))
    if _is_missing(value):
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
    if is_masked(values) and array.dtype.kind in "MmOUT":
        array = array.astype(object if array.dtype.kind in "UT" else array.dtype)
        array[mask_of(values)] = None
    if array.dtype.kind in "Mm":
        return array, order
    first = (
        next((v for v in array.flat if not _is_missing(v)), None)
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


def _in_seconds(times: Any, name: str) -> tuple[Any, Floats]:
    """The whole seconds, and their fraction or NaN. A difference of ticks could overflow."""
    kind, unit = times.dtype.kind, np.datetime_data(times.dtype)[0]
    if kind == "m" and unit in "YM":
        raise ValueError(f"{name} is in months or years, which have no fixed length; give days")
    unit = unit if unit in _TICKS else "s"
    whole, rest = np.divmod(times.astype(f"{kind}8[{unit}]").astype(np.int64), _TICKS[unit])
    return np.where(np.isnat(times), 0, whole), np.where(
        np.isnat(times), np.nan, rest / _TICKS[unit]
    )


def _first_of(times: Any) -> str:
    known = times[~np.isnat(times)]
    if not known.size:
        return "NaT"
    is_whole = _in_seconds(known[:1], "")[1][0] == 0
    return str(np.datetime_as_string(known[0], "s" if is_whole else "auto"))


def in_numbers(
    values: Any,
    name: str,
    clock: Clock | None = None,
    order: str | None = None,
    origin: str | None = None,
) -> tuple[Any, Clock | None]:
    """Times by this clock, or by a new one that starts at the origin or at the first of them.

    A mask, and any labels, stay. Anything but times stays as it is.
    """
    if (found := _as_times(values, name, clock.order if clock else order)) is None:
        return values, clock
    times, order = found
    if clock and (clock.origin is None) != (times.dtype.kind == "m"):
        raise ValueError(f"{name} was fitted {clock}; give times of that kind, or numbers")
    whole, fraction = _in_seconds(times, name)
    if times.dtype.kind == "m":
        is_fine = np.datetime_data(times.dtype)[0] in ("ms", "us", "ns")  # which is rounded once
        numbers, clock = times / _SECOND if is_fine else whole + fraction, Clock()
    else:
        clock = clock or Clock(origin or _first_of(times), order)
        start, past = _in_seconds(np.array(np.datetime64(clock.origin)), name)
        numbers = ((whole - start) + (fraction - past)) / _DAY
    if is_masked(values):
        return np.ma.array(numbers, mask=mask_of(values)), clock
    return labelled_as(numbers, values), clock


def as_dates(days: Floats, clock: Any) -> Any:
    """The reverse of in_numbers, to the millisecond."""
    ticks = np.where(np.isnan(days), np.iinfo(np.int64).min, np.round(days * (1000 * _DAY)))
    return np.datetime64(clock.origin, "ms") + ticks.astype(np.int64).astype("m8[ms]")


def origin_among(clocks: Iterable[Clock | None]) -> str | None:
    """All the dates of a set count from that of its first column of dates."""
    return next((c.origin for c in clocks if c and c.origin not in (None, "NaT")), None)


def date_order_of(x: Any) -> str | None:
    """That with which a table was read."""
    return getattr(x, "date_order", None) if isinstance(x, Mapping) else None


def columns_in_numbers(
    columns: dict[Any, Any],
    clocks: Mapping[Any, Clock],
    order: str | None = None,
    origin: str | None = None,
) -> tuple[dict[Any, Any], dict[Any, Clock]]:
    """The columns, and the clocks of those that are times."""
    counted, found = {}, dict[Any, Clock]()
    for name, values in columns.items():
        if type(values) is np.ndarray and values.dtype.kind == "f":
            counted[name], clock = values, clocks.get(name)
        else:
            origin = origin or origin_among([*clocks.values(), *found.values()])
            counted[name], clock = in_numbers(values, str(name), clocks.get(name), order, origin)
        if clock:
            found[name] = clock
    return counted, found
