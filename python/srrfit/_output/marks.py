"""What all the figures are drawn with."""

from typing import Any, NamedTuple

import numpy as np

from .._errors import printable
from .._native import Floats

DATA, MODEL = "#1f4e79", "#d1495b"
_MOST_ERROR_BARS = 1000  # more would only hide the points


class Rows(NamedTuple):
    """The data of one set, with NaN where a datum is left out."""

    y: Floats
    fitted: Floats
    standardised: Floats
    sigma: Floats | None  # for error bars
    sigma_x: Floats | None

    def picked(self, rows: Any) -> "Rows":
        return Rows._make(None if column is None else column[rows] for column in self)

    @property
    def used(self) -> Any:
        return np.isfinite(self.standardised)


def literal(text: str) -> str:
    """matplotlib would take $ for mathematics, and hide a label that starts with _."""
    text = printable(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def points(axes: Any, x: Any, y: Floats, colour: Any, label: str, *errors: Floats | None) -> None:
    """errors are those of y, and of x."""
    crowded = len(x) > _MOST_ERROR_BARS
    style = {"markersize": 1 if crowded else 3, "elinewidth": 0.8, "rasterized": crowded}
    axes.errorbar(
        x,
        y,
        *(() if crowded else errors),
        fmt="o",
        color=colour,
        label=literal(label),
        zorder=2,
        **style,
    )
