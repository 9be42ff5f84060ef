"""Dunham expansions of a diatomic molecule's lines: Le Roy (1998), eq. 3."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from .._analysis.estimate import Estimate
from .._input.data import as_floats
from .._native import Floats
from .linear import fit_design
from .result import Fit, conclude

_LEVELS = ("v_upper", "j_upper", "v_lower", "j_lower")


def _design(powers: Sequence[tuple[int, int]], *levels: Any) -> Floats:
    arrays = [as_floats(numbers, name) for numbers, name in zip(levels, _LEVELS, strict=True)]
    if len({array.shape for array in arrays if array.ndim}) > 1:
        raise ValueError(f"{', '.join(_LEVELS)} differ in length; give one of each for every line")
    for array, name in zip(arrays, _LEVELS, strict=True):
        for row in np.flatnonzero(array < 0)[:1]:
            raise ValueError(f"{name}[{row}] is negative; quantum numbers start at 0")
    v_upper, j_upper, v_lower, j_lower = (a[..., None] for a in np.broadcast_arrays(*arrays))
    of_v, of_j = np.array(powers).T

    def terms(v: Floats, j: Floats) -> Any:
        return (v + 0.5) ** of_v * (j * (j + 1)) ** of_j

    design: Floats = terms(v_upper, j_upper) - terms(v_lower, j_lower)
    return design


class DunhamFit(Fit):
    """A fit whose parameters are the coefficients Y10, Y20, ..., Y01, ...; Y10_1 past nine."""

    __module__ = "srrfit.diatomic"
    __slots__ = ()
    _design_kind = "dunham"

    def predict_lines(
        self, v_upper: Any, j_upper: Any, v_lower: Any, j_lower: Any, *, sigma: Any = None
    ) -> Estimate:
        """Line positions with their uncertainties; sigma is as in ``Fit.predict``."""
        indices = [name[1:].split("_") if "_" in name else name[1:] for name in self.names]
        powers = [(int(index[0]), int(index[1])) for index in indices]
        design = _design(powers, v_upper, j_upper, v_lower, j_lower)
        lines: Estimate = self.predict(design, sigma=sigma)
        return lines


def fit_dunham(
    v_upper: Any,
    j_upper: Any,
    v_lower: Any,
    j_lower: Any,
    wavenumber: Any,
    sigma: Any = None,
    *,
    orders: Sequence[int],
    **options: Any,
) -> DunhamFit:
    """Fit lines to differences of E(v, J) = sum of Ylm (v + 1/2)**l (J(J + 1))**m.

    Parameters
    ----------
    orders
        The highest l for m = 0, 1, 2, ...; -1 skips an m. Y00 cancels, and is not a parameter.
    options
        The keywords of `srrfit.fit_linear`.
    """
    if np.ndim(orders) != 1 or not all(isinstance(top, Integral) and top >= -1 for top in orders):
        raise ValueError("orders must list the highest power of (v+1/2) for each power of J(J+1)")
    powers = [(k, m) for m, top in enumerate(orders) for k in range(top + 1) if k or m]
    if not powers:
        raise ValueError("orders leaves no parameters; [1, 0] is the simplest expansion")
    names = [f"Y{k}{m}" if max(k, m) < 10 else f"Y{k}_{m}" for k, m in powers]
    design = _design(powers, v_upper, j_upper, v_lower, j_lower)
    return conclude(fit_design(design, wavenumber, sigma, names, **options), DunhamFit)
