"""Numbers as text."""

from __future__ import annotations

import math
from decimal import Decimal


def shortest_text(value: float) -> str:
    """The shortest decimal that reads back as value."""
    return repr(value + 0.0).removesuffix(".0")


def count_digits(text: str) -> int:
    """0 has no significant digit, and 1.50e-15 has two."""
    return len(text.partition("e")[0].replace(".", "").strip("-0"))


def place_of(width: float) -> int:
    """The power of ten of the first significant digit."""
    return Decimal(repr(width)).adjusted()


def text_to_place(value: float, place: int) -> str:
    """The value down to the digit for 10**place, or to as many digits as a double has."""
    if value == 0 or not math.isfinite(value):
        return shortest_text(value)
    leading = place_of(value)
    if leading - place >= 15:
        return shortest_text(value)
    if -4 <= leading <= 15 and place <= 0:
        return f"{value:.{max(-place, -leading)}f}"
    return f"{value:.{max(0, leading - place)}e}"
