"""What all the figures are drawn with."""

from typing import Any

from .._native import Floats

DATA, MODEL = "#1f4e79", "#d1495b"
_MOST_ERROR_BARS = 1000  # more would only hide the points


def literal(text: str) -> str:
    return text.replace("$", r"\$")


def points(
    axes: Any, x: Any, y: Floats, sigma: Floats | None, colour: Any = DATA, label: str = "data"
) -> None:
    crowded = len(x) > _MOST_ERROR_BARS
    axes.errorbar(
        x,
        y,
        None if crowded else sigma,
        fmt="o",
        color=colour,
        markersize=1 if crowded else 3,
        elinewidth=0.8,
        label=label,
        rasterized=crowded,
        zorder=2,
    )
