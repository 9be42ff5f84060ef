"""A value and its uncertainty as text. The place of a digit is its power of ten."""

import math
from decimal import Context, Decimal
from typing import NamedTuple

_PLAIN = range(-4, 7)  # the leading places that need no exponent
_MOST_DIGITS = 15  # beyond which a value is shown with all that a double has
_WIDE = Context(prec=700)


class Written(NamedTuple):
    value: str
    uncertainty: str = ""
    exponent: int = 0  # of both
    is_short: bool = False  # with the uncertainty in parentheses

    @property
    def in_parentheses(self) -> str:
        """The uncertainty in units of the value's last digit, unless it spans the point."""
        whole, _, part = self.uncertainty.partition(".")
        if not whole.isdigit():
            return self.uncertainty
        part = part.ljust(len(self.value.partition(".")[2]), "0")
        return part.lstrip("0") if whole == "0" else f"{whole}.{part}".rstrip(".")

    def __str__(self) -> str:
        power = f"e{self.exponent:+03d}" if self.exponent else ""
        if not self.uncertainty:
            return self.value + power
        if self.is_short and len(self.uncertainty.partition(".")[2]) <= len(
            self.value.partition(".")[2]
        ):
            return f"{self.value}({self.in_parentheses}){power}"
        text = f"{self.value} ± {self.uncertainty}"
        return f"({text}){power}" if power else text


def place_of(width: float) -> int:
    """That of the first significant digit."""
    return Decimal(repr(float(width))).adjusted()


def last_place_of(value: float) -> int:
    """That of the last digit of the shortest decimal."""
    return int(Decimal(repr(float(value))).normalize(_WIDE).as_tuple().exponent)


def place_for(uncertainty: float, digits: int = 2) -> int:
    """That of the last of so many significant digits, after rounding."""
    return Decimal(f"{uncertainty:.{digits - 1}e}").adjusted() - digits + 1


def written(value: float, uncertainty: float, place: int | None = None, digits: int = 2) -> Written:
    """The uncertainty to so many digits, and the value as far, or else down to the place."""
    has_error = 0 < uncertainty < math.inf
    if not math.isfinite(value):
        return Written(str(value), "" if uncertainty == 0 else f"{uncertainty:.{digits}g}")
    error_place = place_for(uncertainty, digits) if has_error else None
    if place is None:
        place = last_place_of(value) if error_place is None else error_place
    place = place if error_place is None else min(place, error_place)
    if value and place_of(value) - place >= _MOST_DIGITS:
        place = last_place_of(value)

    def cut(number: float, at: int) -> Decimal:
        exact = Decimal(repr(float(number))) if at <= last_place_of(number) else Decimal(number)
        return exact.quantize(Decimal(1).scaleb(at, _WIDE), context=_WIDE)

    numbers = [cut(value, place)]
    if error_place is not None:
        numbers.append(cut(uncertainty, error_place))
    leading = max((number.adjusted() for number in numbers if number), default=0)
    exponent = 0 if leading in _PLAIN else leading
    texts = [f"{(n or n.copy_abs()).scaleb(-exponent, _WIDE):f}" for n in numbers]
    return Written(
        texts[0], texts[1] if has_error else "" if uncertainty == 0 else str(uncertainty), exponent
    )


def text_to_place(value: float, place: int) -> str:
    """The value down to a place, or to as many digits as a double has."""
    if (
        value == 0
        or not math.isfinite(value)
        or (leading := place_of(value)) - place >= _MOST_DIGITS
    ):
        return repr(float(value)).removesuffix(".0")
    if -4 <= leading <= _MOST_DIGITS and place <= 0:
        return f"{value:.{max(-place, -leading)}f}"
    return f"{value:.{max(0, leading - place)}e}"
