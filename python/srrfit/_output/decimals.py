"""Numbers as text."""

import math
from decimal import Decimal

from .._native import decimal_of


def place_of(width: float) -> int:
    """The power of ten of the first significant digit."""
    return Decimal(repr(width)).adjusted()


def text_to_place(value: float, place: int) -> str:
    """The value down to the digit for 10**place, or to as many digits as a double has."""
    if value == 0 or not math.isfinite(value):
        return decimal_of(value)[0]
    leading = place_of(value)
    if leading - place >= 15:
        return decimal_of(value)[0]
    if -4 <= leading <= 15 and place <= 0:
        return f"{value:.{max(-place, -leading)}f}"
    return f"{value:.{max(0, leading - place)}e}"
