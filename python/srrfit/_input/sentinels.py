"""Numbers that instruments write where they have no value."""

import re

import numpy as np

from .._native import Floats

_USUAL = re.compile(r"-?(?:9{2,}(?:\.9+)?|32767|32768|65535)|-9(?:\.9+)?|-99+\.25")
_ABSURD = 1e30


def likely_sentinel(values: Floats) -> float | None:
    """A usual one, far from all the other values."""
    for end in (float(values.min()), float(values.max())) if len(values) > 3 else ():
        if not (_USUAL.fullmatch(f"{end:.8g}") or _ABSURD <= abs(end) < np.inf):
            continue
        others = values[values != end]
        if len(others) < 3:
            continue
        gap, span = abs(others - end).min(), np.ptp(others)
        is_plain = end < 0 < others.min() + span / 10 or len(values) - len(others) > 1
        if gap > (1e6 if abs(end) >= _ABSURD else 1 if is_plain else 20) * span > 0:
            return end
    return None
