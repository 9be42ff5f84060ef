"""From the text of a cell to a number, with any uncertainty or unit."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

_GROUP = "[ \u00a0\u202f\u2009'’]"
NUMBER = re.compile(
    r"[-+−–]?(?:(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eEdD][-+−–]?[0-9]+)?"
    r"|[0-9]*\.[0-9]+[-+][0-9]{3}"  # Fortran drops the E from an exponent of three digits
    r"|[1-9][0-9]{0,2}(?:(?:,[0-9]{3})+(?:\.[0-9]*)?|(?:\.[0-9]{3})+(?:,[0-9]*)?"
    rf"|(?:{_GROUP}[0-9]{{3}})+(?:[.,][0-9]*)?)|(?i:inf(?:inity)?))"
)
MISSING = re.compile(r"(?i)|[-+]?nan|n/?a|n\.[ad]\.|null|none|missing|[-–—?*.]+|#[a-z/0]+[!?]?")
_THOUSANDS = re.compile(r"[-+−–]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_PLAIN = str.maketrans("−–dD", "--ee", " \u00a0\u202f\u2009'’")

_PREFIXES = dict(
    zip("fpnuµμmcdhkMGT", (-15, -12, -9, -6, -6, -6, -3, -2, -1, 2, 3, 6, 9, 12), strict=True)
)
_BASES = "Hz|Pa|mol|eV|bar|Torr|rad|[Oo]hms?|Ω|Ω|Da|Bq|Gy|Sv|cal|Wh|Ah|[smgVAKJWNLlMTFCSH]"
_IN_SECONDS = {"sec": 1, "min": 60, "h": 3600, "hr": 3600, "day": 86400, "days": 86400}
_OTHERS = "%|‰|Å|° ?[CF]?|deg[CF]?|pp[mb]|rpm|dB[mA]?|psi|atm|mmHg|cps|lux|[a-z]?AU"
_UNIT = re.compile(
    rf"(?:(?P<prefix>[{''.join(_PREFIXES)}]?)(?P<base>{_BASES})|{_OTHERS}|{'|'.join(_IN_SECONDS)})"
    r"(?P<rest>(?:\^?-?[1-3²³])?(?: ?[/·*] ?[^\s\d]\S*)?)"
)
_MARKED = re.compile(
    r"\(?(?P<value>[-+−–]?[0-9.,]+(?:[eEdD][-+]?[0-9]+)?)"
    r"(?: ?\((?P<digits>[0-9]+|[0-9]*[.,][0-9]+)\)"
    r"| ?(?:±|\+/?-) ?(?P<error>[0-9.,]+(?:[eE][-+]?[0-9]+)?))?"
    r"\)?(?P<exponent>[eE][-+]?[0-9]{1,3})?(?P<space>\s?)(?P<unit>.*)"
)


class Marked(NamedTuple):
    """A number with more to it, as text."""

    value: str
    digits: str  # of the uncertainty, in brackets
    error: str  # or else after a plus or minus
    exponent: str  # of both
    unit: str


def is_number(cell: str) -> bool:
    return len(cell) < 400 and NUMBER.fullmatch(cell) is not None


def is_unit(cell: str) -> bool:
    return _UNIT.fullmatch(cell) is not None


def as_marked(cell: str) -> Marked | None:
    """None unless it has an uncertainty or a known unit. 1A and 5s are labels."""
    found = _MARKED.fullmatch(cell) if len(cell) < 100 else None
    if not found or not is_number(found["value"]) or cell.count("(") != cell.count(")"):
        return None
    marked = Marked._make(found[key] or "" for key in Marked._fields)
    is_label = marked.unit.isalpha() and len(marked.unit) == 1 and not found["space"]
    if marked.unit and (not is_unit(marked.unit) or (is_label and marked.value.isdigit())):
        return None
    return marked if marked.digits or marked.error or (marked.unit and cell[0] != "(") else None


def is_value(cell: str) -> bool:
    return is_number(cell) or as_marked(cell) is not None


def _in_base_unit(unit: str) -> tuple[str, Fraction]:
    found = _UNIT.fullmatch(unit)
    if unit in _IN_SECONDS:
        return "s", Fraction(_IN_SECONDS[unit])
    if not (found and found["base"]) or re.match(r"[-^\d²³]", found["rest"]):
        return unit, Fraction(1)
    return found["base"] + found["rest"], Fraction(10) ** _PREFIXES.get(found["prefix"], 0)


def _times(number: float, factor: Fraction) -> float:
    """The product of the decimal that was written, rounded once."""
    try:
        return float(Fraction(repr(number)) * factor)
    except (ValueError, OverflowError):  # it is not finite, or will not be
        return number * math.inf


def in_unit(number: float, unit: str, wanted: str) -> float | None:
    """None if the units are of different kinds."""
    if unit == wanted:
        return number
    (base, size), (other, wanted_size) = _in_base_unit(unit), _in_base_unit(wanted)
    return _times(number, size / wanted_size) if base == other else None


def read_marked(cell: Marked, decimal: str) -> tuple[float, float] | None:
    """The value, and its uncertainty or NaN."""
    value, error = (
        read_number(text, decimal) for text in (cell.value, cell.error or cell.digits or "0")
    )
    if value is None or error is None:
        return None
    mantissa, _, power = cell.value.lower().replace("d", "e").partition("e")
    place = int(power or 0) - len(mantissa.partition(decimal)[2]) if cell.digits.isdigit() else 0
    shift = int(cell.exponent[1:] or 0)
    value, error = (
        _times(v, Fraction(10) ** max(-999, min(999, k)))
        for v, k in ((value, shift), (error, shift + place))
    )
    return value, error if cell.digits or cell.error else float("nan")


def decimal_marks(cells: Sequence[str]) -> Counter[str]:
    """How many numbers prove each decimal mark; "?." and "?," count those like 1,234."""
    marks: Counter[str] = Counter()
    for cell in cells:
        point, comma = cell.rfind("."), cell.rfind(",")
        if point != comma and is_number(cell):
            last, other = (".", ",") if point > comma else (",", ".")
            if _THOUSANDS.fullmatch(cell):
                marks["?" + last] += 1
            else:
                marks[last if cell.count(last) == 1 else other] += 1
    return marks


def read_number(cell: str, decimal: str) -> float | None:
    if not is_number(cell):
        return None
    grouping = "," if decimal == "." else "."
    if grouping in cell:
        whole, _, fraction = cell.partition(decimal)
        groups = whole.lstrip("-+−–").split(grouping)
        leads_well = 1 <= len(groups[0]) <= 3 and groups[0][0] != "0" and groups[0].isdigit()
        if grouping in fraction or not leads_well:
            return None
        if not all(len(group) == 3 and group.isdigit() for group in groups[1:]):
            return None
        cell = cell.replace(grouping, "")
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        plain = re.sub(r"(?<=[0-9])(?=[-+])", "e", cell.translate(_PLAIN).replace(",", "."))
        return float(plain) if plain.count(".") < 2 else None
