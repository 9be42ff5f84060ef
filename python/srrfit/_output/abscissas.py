"""Which column of a set is drawn as x, and which tell its curves apart."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._analysis.diagnostics import abscissa_of
from .._engine.problem import Part
from .._errors import suggestion
from .._native import Floats

_FEWEST_ON_A_CURVE = 3  # points, on average, unless x is asked for


class Abscissa(NamedTuple):
    name: str
    values: Floats  # for each row
    others: dict[str, Floats]  # the model's other columns, which are constant along a curve
    series: int | None = None  # the axis of y along which a function gives several curves


def _several_curves(part: Part, fitted: Floats) -> Abscissa | None:
    """For a function that gives a row or a column of y for each of its responses."""
    x, shape = part.curve.shown_x, part.layout.shape
    if part.curve.text or len(shape) != 2 or not isinstance(x, np.ndarray) or x.ndim != 1:
        return None
    axis = 0 if len(x) == shape[1] else 1
    curves = fitted[: part.layout.size].reshape(shape)
    if len(x) != shape[1 - axis] or x.dtype.kind not in "fiu":
        return None
    if np.allclose(curves, curves.take([0], axis), 1e-9, 0, equal_nan=True) and not axis:
        return None  # they are replicates
    values = np.broadcast_to(np.expand_dims(x, axis), shape).ravel().astype(float)
    return Abscissa("x", part.layout.in_every_plane(values), {}, axis)


def abscissa_for(part: Part, fitted: Floats, x: str | None, by: str | None) -> Abscissa | None:
    """By default it is the time of rate equations, or else the column with most levels."""
    curve, layout, single = part.curve, part.layout, abscissa_of(part)
    columns = dict([single]) if single else {}
    if curve.text and not single and len(curve.x) > 1:
        own = curve.own_x(layout)[0]
        columns = {name: layout.in_every_plane(np.ravel(own[name])) for name in curve.x}
    for what, name, known in (("x", x, [*columns]), ("by", by, [*columns, *layout.labels])):
        if name is not None and name not in known:
            raise ValueError(
                f"{what} is {name!r}, which is no column of the model; {suggestion(name, known)}"
            )
    if x is not None and x == by:
        raise ValueError(f"x and by are both {x!r}; give two columns")
    if not layout.labels and (several := _several_curves(part, fitted)):
        return several
    if single:
        return Abscissa(*single, {})
    is_asked = x is not None or by is not None
    if not columns or (len(layout.shape) > 1 and not is_asked and not curve.time):
        return None
    levels = {name: len(np.unique(a[part.used])) for name, a in columns.items() if name != by}
    x = x or (curve.time if curve.time in levels else max(levels, key=levels.__getitem__))
    others = {name: values for name, values in columns.items() if name != x}
    n_curves = len(np.unique(np.column_stack([*others.values()])[part.used], axis=0))
    if not is_asked and n_curves * _FEWEST_ON_A_CURVE > layout.size:
        return None
    return Abscissa(x, columns[x], others)
