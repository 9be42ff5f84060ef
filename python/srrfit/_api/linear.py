"""Linear fits: of a design matrix, and of rows that come in batches."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, Self

import numpy as np

from .._engine.fitting import fit_sets
from .._engine.noise import Noise
from .._engine.problem import Part, Problem
from .._engine.reading import read_part
from .._engine.record import Record, record_of
from .._engine.tasks import fold, solve
from .._input.containers import is_masked, unwrapped
from .._input.data import UNIT_SIGMA, Observations
from .._input.layout import Layout
from .._input.matching import covariance_in_order_of, in_order_of
from .._input.options import fit_options
from .._input.parameters import Constraints, Parameters, checked_names
from .._input.request import Given, Request
from .._input.units import InUnit, as_fitted, conversion, scaled, unit_of, unit_text
from .._models.curves import DesignCurve, by_names
from .._models.planes import is_complex
from .._models.rows import dense_design
from .._models.sources import AbsentModel
from .._native import NOTHING, Factor, merge_factors
from .result import Fit, as_priors, conclude


def fit_linear(
    design: Any,
    y: Any,
    sigma: Any = None,
    *,
    names: Iterable[str] | None = None,
    fixed: Mapping[str, float] | None = None,
    tied: Mapping[str, str] | None = None,
    bounds: Any = None,
    priors: Mapping[str, tuple[float, float]] | Fit | None = None,
    noise: str = "normal",
    trials: Any = None,
    autocorrelation: Any = None,
    robust: str | None = None,
    absolute_sigma: bool = False,
    confidence: float = 0.95,
    nan_policy: str = "raise",
    max_cycles: int | None = None,
    progress: bool = False,
) -> Fit:
    """Fit ``design @ values`` to y by weighted least squares, as LLSQF does.

    Parameters
    ----------
    design
        N x M, in any memory order. A float64 array is read in place; a Dask array by chunks.
        For a sparse matrix of SciPy's, or a wide array of mostly zeros, cost follows the rest.
    y
        N observations.
    sigma
        Their uncertainties: one number, N numbers, or an N x N covariance. inf leaves a datum out.
        Or a formula in ``y``, ``fitted`` and the columns of a data frame.
    names
        Of the parameters; by default a data frame's columns, or p0, p1, ...

    The other keywords are those of `srrfit.fit`.
    """
    settings = fixed, tied, bounds, priors, robust, absolute_sigma, confidence, nan_policy
    return conclude(
        fit_design(
            design, y, sigma, names, *settings, max_cycles, progress, noise, trials, autocorrelation
        ),
        Fit,
    )


def fit_design(
    design: Any, y: Any, sigma: Any, names: Any, fixed: Any = None, tied: Any = None,
    bounds: Any = None, priors: Any = None, robust: str | None = None, absolute_sigma: bool = False,
    confidence: float = 0.95, nan_policy: str = "raise", max_cycles: int | None = None,
    progress: bool = False, noise: str = "normal", trials: Any = None, autocorrelation: Any = None,
) -> Record:  # fmt: skip
    options = fit_options(absolute_sigma, confidence, robust, "marquardt", max_cycles, progress)
    curve = DesignCurve(design, names)
    given = Given(
        curve, design, curve.with_y(y), sigma, None, noise, None, None, trials, autocorrelation
    )
    request = Request(
        None, Constraints(fixed, tied, bounds, as_priors(priors)), options, nan_policy
    )
    return fit_sets([given], request)


class Accumulator:
    """A linear fit of rows that come in batches, in memory that does not grow, as LLSQFVL does.

    Parameters
    ----------
    names_or_count
        The names of the parameters, or how many there are.
    """

    __module__ = "srrfit"

    def __init__(self, names_or_count: Iterable[str] | int) -> None:
        if isinstance(names_or_count, Integral):
            self._names = checked_names(None, int(names_or_count))
        else:
            self._names = checked_names(names_or_count)  # type: ignore[arg-type]
        self._factor: Factor | None = None
        self._weighted = False
        self._units: dict[str, str] = {}  # those of the first rows

    @property
    def names(self) -> tuple[str, ...]:
        return self._names

    @property
    def n_data(self) -> int:
        """The data added so far."""
        return self._factor.n_rows if self._factor else 0

    def add(
        self, design_rows: Any, y: Any, sigma: Any = None, *, nan_policy: str = "raise"
    ) -> Self:
        """Add one row or many. If they are refused, the accumulator stays as it was."""
        count = len(self._names)
        y = unwrapped(y)
        design_rows = by_names(design_rows, self._names, "design_rows")
        if np.ndim(y):
            design_rows = in_order_of(design_rows, y, "design_rows")
            sigma = covariance_in_order_of(sigma, y)
        units = {"y": unit_text(y), "design_rows": unit_text(design_rows)}
        if self._factor:
            known = {name: InUnit(self._units.get(name)) for name in units}
            if units["y"] and unit_of(sigma) is None and sigma is not None:
                power = 1 + (np.size(sigma) > np.size(y))  # a plain sigma is in the unit of its y
                sigma = scaled(sigma, conversion(y, known["y"], "y") ** power)
            y = as_fitted(y, known["y"], "y")
            design_rows = as_fitted(design_rows, known["design_rows"], "design_rows")
        if np.ndim(y) == 0:
            y = np.ma.atleast_1d(y) if is_masked(y) else y[None] if unit_of(y) else [y]
        if np.ndim(design_rows) < 2 and len(y) == 1:
            design_rows = (
                np.reshape(design_rows, (1, -1)) if is_masked(design_rows) else [design_rows]
            )
        curve = DesignCurve(
            design_rows if is_masked(design_rows) else dense_design(design_rows), None
        )
        if len(curve.names) != count:
            raise ValueError(f"design_rows has {len(curve.names)} columns for {count} parameters")
        if is_complex(y):
            raise TypeError("y is complex; add its real and its imaginary parts as two rows")
        given = Given(curve, None, y, sigma)
        part = read_part(given, {}, None, Request(nan_policy=nan_policy), None)
        if len(part.y):
            folded = fold(part, self._names, self._factor)
            if not self._factor:
                self._units = {name: unit for name, unit in units.items() if unit is not None}
            self._factor = folded
            self._weighted |= part.noise.is_given
        return self

    def merge(self, other: Accumulator) -> Self:
        """Add all the rows of another accumulator, which is left as it is."""
        if not isinstance(other, Accumulator):
            raise TypeError(f"other must be an Accumulator, not {type(other).__name__}")
        if other._names != self._names:
            raise ValueError("other has different parameters; give both the same names, in order")
        for name in self._units.keys() & other._units.keys():
            if self._units[name] != other._units[name]:
                raise ValueError(
                    f"other has {name} in '{other._units[name]}', and this accumulator in "
                    f"'{self._units[name]}'; add the rows to both in one unit"
                )
        if other._factor:
            self._units = other._units | self._units
            self._factor = merge_factors(*filter(None, (self._factor, other._factor)))
            self._weighted |= other._weighted
        return self

    def solve(
        self,
        *,
        fixed: Mapping[str, float] | None = None,
        tied: Mapping[str, str] | None = None,
        bounds: Any = None,
        priors: Mapping[str, tuple[float, float]] | Fit | None = None,
        absolute_sigma: bool = False,
        confidence: float = 0.95,
    ) -> Fit:
        """The fit of the rows so far. More can be added afterwards."""
        if self._factor is None:
            raise ValueError("the accumulator has no data; add some rows first")
        noise = Noise(Observations(NOTHING, UNIT_SIGMA, self._weighted))
        curve = DesignCurve(None, self._names, len(self._names))
        like = InUnit(self._units["y"]) if "y" in self._units else None
        problem = Problem(
            (Part(AbsentModel(), NOTHING, noise, Layout(like=like), curve),),
            Parameters(self._names, None, fixed, tied, bounds, as_priors(priors)),
            fit_options(absolute_sigma, confidence),
            factor=self._factor,
        )
        return conclude(record_of(problem, solve(problem)), Fit)

    def __repr__(self) -> str:
        return f"<Accumulator of {self.n_data} data for {len(self._names)} parameters>"

    # A pickle holds only plain values, so that later releases can read it.
    def __getstate__(self) -> dict[str, Any]:
        factor = self._factor and {
            **self._factor._asdict(),
            "triangles": np.asarray(self._factor.triangles, "<f8").tobytes("F"),
        }
        state = {"version": 1, "names": self._names, "weighted": self._weighted, "factor": factor}
        return state | ({"units": self._units} if self._units else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > 1:
            raise ValueError("this accumulator was pickled by a later srrfit; upgrade to read it")
        self._names, self._weighted, self._factor = state["names"], state["weighted"], None
        self._units = state.get("units", {})
        if factor := state["factor"]:
            size = len(self._names) + 1
            flat = np.frombuffer(factor["triangles"], "<f8").astype(float)
            self._factor = Factor(
                **{**factor, "triangles": flat.reshape(size, size, -1, order="F")}
            )
