"""Lets a trace follow scipy.stats.norm, whose methods turn their arguments into plain arrays.

While any trace is being made, each method is covered by one that acts on symbols, and that hands
any other call on to SciPy. Nothing is left of that afterwards.
"""

from __future__ import annotations

import math
import sys
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from .symbols import Symbol

_OF_Z: dict[str, Callable[[Any, Any], Any]] = {
    "pdf": lambda z, scale: np.exp(-0.5 * (z * z)) / (math.sqrt(2 * math.pi) * scale),
    "cdf": lambda z, scale: z.apply("ndtr", [z]),
    "sf": lambda z, scale: z.apply("ndtr", [-z]),
}


def _cover(name: str, own: Callable[..., Any]) -> Callable[..., Any]:
    def method(self: Any, x: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
        if not any(isinstance(a, Symbol) and not a.recorder.over for a in (x, loc, scale)):
            return own(self, x, loc, scale)
        return np.where(scale > 0, _OF_Z[name]((x - loc) / scale, scale), np.nan)

    return method


class _Covers:
    def __init__(self) -> None:
        self.lock, self.n_traces = threading.Lock(), 0
        self.covered: list[tuple[type, str]] = []

    def __enter__(self) -> None:
        with self.lock:
            self.n_traces += 1
            norm = getattr(sys.modules.get("scipy.stats"), "norm", None)
            if norm is None or self.covered:
                return
            self.covered = [(type(norm), name) for name in _OF_Z if name not in vars(type(norm))]
            for kind, name in self.covered:
                setattr(kind, name, _cover(name, getattr(kind, name)))

    def __exit__(self, *exception: object) -> None:
        with self.lock:
            self.n_traces -= 1
            while self.covered and not self.n_traces:
                delattr(*self.covered.pop())


following_norm = _Covers()
