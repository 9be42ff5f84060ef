"""Axes on which no datum vanishes: dates, and logarithms with zeros among the data."""

from __future__ import annotations

from importlib import import_module
from typing import Any

import numpy as np

from .._input.times import Clock
from .._native import Floats

_GAP = 0.15  # of the span of a logarithmic axis, between zero and the lowest other x


class Across:
    """Where each x is drawn."""

    def __init__(self, x: Floats, is_log: bool, clock: Clock | None) -> None:
        self.is_log, self.shift, self.zero_at = is_log, 0.0, 0.0
        self.is_date = bool(clock and clock.origin) and not is_log
        if clock and self.is_date:
            self.shift = float(
                import_module("matplotlib.dates").date2num(np.datetime64(clock.origin))
            )
        sizes = abs(x[np.isfinite(x) & (x != 0)])
        self.least = float(sizes.min()) if sizes.size else 1.0
        self.has_negatives = bool((x < 0).any())
        if is_log and (x == 0).any() and not self.has_negatives:
            self.zero_at = self.least / max(2, (sizes.max(initial=0) / self.least) ** _GAP)

    def __call__(self, x: Floats) -> Floats:
        return np.where(x == 0, self.zero_at, x) + self.shift

    def set_up(self, axes: Any) -> None:
        if self.is_date:
            dates = import_module("matplotlib.dates")
            axes.xaxis.set_major_locator(locator := dates.AutoDateLocator())
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        elif self.is_log and self.has_negatives:
            axes.set_xscale("symlog", linthresh=self.least)
        elif self.is_log:
            axes.set_xscale("log")
        if self.zero_at:
            self._break(axes)

    def _break(self, axes: Any) -> None:
        at, limits, ticker = (
            (self.zero_at * self.least) ** 0.5,
            axes.get_xlim(),
            import_module("matplotlib.ticker"),
        )
        major, minor = (
            [tick for tick in axes.get_xticks(minor=is_minor) if 1.1 * at < tick <= limits[1]]
            for is_minor in (False, True)
        )
        axes.set_xticks([self.zero_at, *major])
        axes.set_xticks(minor, minor=True)
        axes.xaxis.set_major_formatter(lambda x, _: "0" if x == self.zero_at else f"{x:g}")
        axes.xaxis.set_minor_formatter(ticker.NullFormatter())
        style = {"ha": "center", "va": "center", "bbox": {"color": "white", "pad": 0}}
        axes.text(at, 0, "//", transform=axes.get_xaxis_transform(), **style).set_in_layout(False)


def set_log_y(axes: Any, x: Floats, y: Floats, colour: Any) -> None:
    """Data that have no logarithm are marked at the lower edge."""
    if not (positive := y[y > 0]).size:
        return
    axes.set_yscale("log")
    axes.set_ylim(low := positive.min() / 2, positive.max() * 2)  # a band may reach zero
    if (below := x[y <= 0]).size:
        style = {"color": colour, "markersize": 4, "clip_on": False, "label": "zero or below"}
        axes.plot(below, np.full(below.size, low), "v", **style)
