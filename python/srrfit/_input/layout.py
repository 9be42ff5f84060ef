"""How the caller laid out a set of data, so that results can be given back in the same way."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._native import Floats
from .data import read_only
from .labels import Labelled


def as_complex(real: Any, imaginary: Any) -> Any:
    """Without the NaN that 1j times infinity would give."""
    return np.stack([real, imaginary], -1).view(complex)[..., 0][()]


class Layout(NamedTuple):
    """A fit's rows are flat and real. They come in planes, each with a row for every datum."""

    shape: tuple[int, ...] = (0,)  # of y
    is_complex: bool = False  # there is then a plane for the real parts, and one for the imaginary
    like: Any = None  # y, if it has a unit or named axes
    labels: Mapping[str, Labelled] = {}  # of the data, by the name of the index
    first_row: int = 0  # the place of a chunk in the whole
    responses: Mapping[str, Any] = {}  # if there are several, each is a plane; with its like

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def planes(self) -> tuple[str, ...]:
        """Their names. A single plane has none."""
        return ("real", "imaginary") if self.is_complex else tuple(self.responses) or ("",)

    def like_of(self, plane: int) -> Any:
        return self.responses[self.planes[plane]] if self.responses else self.like

    def in_every_plane(self, values: Any) -> Any:
        """A value for each row, from one for each datum."""
        return np.tile(values, len(self.planes))

    def as_given(self, rows: Floats) -> Any:
        """A value for each datum in the shape of y, from one for each row."""
        if self.responses:
            return dict(zip(self.responses, read_only(rows.reshape(-1, *self.shape)), strict=True))
        if self.is_complex:
            return read_only(as_complex(*rows.reshape(2, *self.shape)))
        return read_only(rows.reshape(self.shape))
