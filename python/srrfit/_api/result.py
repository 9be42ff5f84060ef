"""The result of a fit, as users see it."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self, TypeVar

from .._analysis import derived, intervals, inversion, predictions, statistics
from .._analysis.components import components
from .._analysis.derived import Quantity
from .._analysis.estimate import Estimate
from .._analysis.fitted_noise import noise_of
from .._analysis.intervals import Interval, Simulation
from .._analysis.members import quantity_of
from .._engine.record import (
    Record,
    as_given,
    residuals_of,
    rounded,
    weights_of,
    with_misses,
    x_residuals_of,
)
from .._errors import ConvergenceError, listing, require, suggestion, warn
from .._input.data import read_only
from .._input.options import rounding_options
from .._native import CONVERGED, Floats, correlation_of, covariance_of, decimal_of
from .._output import plot, storage
from .._output.formats import render
from .._output.listing import table_of
from .._output.style import style_for


class Fit:
    """The immutable result of a fit. Arrays are in the order of ``names``."""

    __module__ = "srrfit"
    __slots__ = ("_record", "_unrounded")
    _design_kind = "design"  # what a saved fit calls its model, if that is linear

    def __init__(self, record: Record, unrounded: Fit | None = None) -> None:
        self._record = record
        self._unrounded = unrounded or (record.before and type(self)(record.before)) or None

    @property
    def names(self) -> tuple[str, ...]:
        return self._record.names

    @property
    def values(self) -> Floats:
        return read_only(self._record.solution.values)

    @property
    def stderr(self) -> Floats:
        """One standard error: 0 if fixed, inf if undetermined, NaN at a bound."""
        return read_only(self._record.solution.stderr)

    @property
    def uncertainty(self) -> Floats:
        """Half the width of each interval at ``confidence``."""
        return read_only(self._record.solution.uncertainty)

    @property
    def sensitivity(self) -> Floats:
        """The change in each value alone that moves the model by 0.1/M of the scatter."""
        return read_only(self._record.solution.sensitivity)

    @property
    def correlation(self) -> Floats:
        """Formed when it is first asked for."""
        correlation = correlation_of(self._record.solution)
        self._record = self._record.with_solution(correlation=correlation)
        return read_only(correlation)

    @property
    def covariance(self) -> Floats:
        return read_only(covariance_of(self._record.solution))

    @property
    def n_data(self) -> int:
        """The data that were used."""
        return self._record.solution.n_data

    @property
    def dof(self) -> int:
        return self._record.solution.dof

    @property
    def chi2(self) -> float:
        return self._record.solution.chi2

    @property
    def dse(self) -> float:
        """The dimensionless standard error, sqrt(chi2/dof)."""
        return self._record.solution.dse

    @property
    def p_value(self) -> float | None:
        """The chance of a chi2 this large; None with no sigma, robust weights or too few counts."""
        return self._record.p_value

    @property
    def r_squared(self) -> float:
        """1 - chi2 over the chi2 of the weighted mean; for counts, of the deviances."""
        return statistics.r_squared(self._record, statistics.summary_of(self._record, "r_squared"))

    @property
    def aic(self) -> float:
        """Akaike's criterion, as R's for nls. The scale is a parameter unless sigma is absolute."""
        return statistics.criteria(self._record, statistics.summary_of(self._record, "aic"))[0]

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, counted as aic is."""
        return statistics.criteria(self._record, statistics.summary_of(self._record, "bic"))[1]

    @property
    def noise(self) -> dict[str, Estimate]:
        """The parameters of the noise: those in a formula for sigma, and rho or length."""
        return noise_of(self._record)

    @property
    def confidence(self) -> float:
        return self._record.problem.options.confidence

    @property
    def absolute_sigma(self) -> bool:
        return self._record.problem.options.absolute_sigma

    @property
    def undetermined(self) -> tuple[str, ...]:
        """The parameters that the data do not determine."""
        return self._record.undetermined

    @property
    def at_bound(self) -> tuple[str, ...]:
        """The parameters that ended on a bound. The others' errors are with these held."""
        return self._record.at_bound

    @property
    def derivatives(self) -> str:
        """Where the derivatives came from: "exact", "supplied" or "differences"."""
        return self._record.problem.derivatives

    @property
    def cycles(self) -> int:
        """The steps that the solver took; 0 for a plain linear fit."""
        return self._record.outcome.cycles

    @property
    def residuals(self) -> Any:
        """Observed minus calculated, for every row; lazy for Dask, None if no rows were kept."""
        self._record = with_misses(self._record)
        return residuals_of(self._record)

    @property
    def x_residuals(self) -> Any:
        """With sigma_x, each x minus that of the nearest point of the curve; otherwise None."""
        return x_residuals_of(self._record)

    @property
    def robust_weights(self) -> Any:
        """What multiplied each datum's 1/sigma**2 in a robust fit; otherwise None."""
        weights, parts = weights_of(self._record), self._record.problem.parts
        if weights is None:
            return None
        return as_given(
            self._record, [p.layout.as_given(w) for p, w in zip(parts, weights, strict=True)]
        )

    @property
    def text(self) -> tuple[str, ...]:
        """The shortest decimal of each value; ``float(text)`` is exactly the value."""
        return self._record.text

    @property
    def digits(self) -> int:
        """The significant digits in all the values that are neither fixed nor tied."""
        return self._record.digits

    @property
    def rounding_order(self) -> tuple[str, ...]:
        """The free parameters in the order in which they were rounded; empty before rounding."""
        return self._record.rounding_order

    @property
    def unrounded(self) -> Fit:
        """The fit that this one was rounded from, or else itself."""
        return self if self._unrounded is None else self._unrounded

    def __getitem__(self, name: str) -> Estimate:
        """One parameter; or for the name of a family, all its members as arrays."""
        parameters = self._record.problem.parameters
        if isinstance(name, str) and name in parameters.families:
            return derived.family(self._record, name)
        if not isinstance(name, str) or (j := parameters.place_of(name)) is None:
            raise KeyError(f"there is no parameter {name!r}; {suggestion(name, self.names)}")
        return Estimate(*(float(array[j]) for array in self._record.solution[:3]))

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def round(
        self,
        method: str = "srr",
        *,
        order: str = "uncertain",
        digit: int = 1,
        drop_insignificant: bool = False,
        tolerance: float | None = None,
        progress: bool | None = None,
    ) -> Self:
        """Round the values to few digits that still reproduce the data.

        Parameters
        ----------
        method
            "srr" rounds one parameter at a time and refits the rest. "shortest" searches for the
            fewest digits within a budget for chi2. "sensitivity" and "uncertainty" round every
            value at that quantity, without refitting.
        order
            "uncertain" takes the largest relative uncertainty first; "last" goes last to first.
        digit
            The significant digit of the uncertainty, or the sensitivity, at which to round.
        drop_insignificant
            Round as NLLSSRR does: a value under half its uncertainty becomes 0, and the last
            parameter is rounded at its uncertainty like the others.
        tolerance
            The fraction by which the DSE may grow. By default "srr" raises chi2 by at most
            s**2 min(0.21 dof, 2 M), which keeps the DSE within 10%, and "shortest" by no more.
        progress
            Show a progress bar; by default, if the fit did.

        Returns
        -------
        Fit
            With the rounded values and their chi2 and DSE, and the errors of the original fit.
        """
        rounding = rounding_options(method, order, digit, drop_insignificant, tolerance)
        record = rounded(self._record.unrounded, rounding, progress)
        for remark in record.outcome.remarks:
            warn(*remark)
        return type(self)(record, self.unrounded)

    def predict(
        self, x: Any = None, *, sigma: Any = None, per: Any = None, of: str | None = None
    ) -> Any:
        """The model at x, which for ``fit_linear`` is rows of the design; or else at the data.

        With sigma, the errors are those of a new observation with that uncertainty. It is on the
        scale of the fit's sigma, so ``sigma=1`` suits a fit that was given none. True stands for
        the fit's own noise, and a formula may use the parameters of that.

        A formula's labels are columns of x, and a function's are in per. For a list of models,
        x is a list too, with None for a set to pass over, and so is the result.

        A formula with several responses gives a mapping of them. With of, it gives the definition
        or the state that has that name.
        """
        return predictions.predict(self._record, x, sigma, per, of)

    def components(self, x: Any = None) -> Any:
        """An Estimate of each term that the model adds, at x or else at the data.

        A formula's terms go by their text, a function's by their parameters, and a design's by
        their columns. A list of models gives a list.
        """
        return components(self._record, x)

    def invert(
        self,
        y: Any,
        sigma: Any = None,
        *,
        between: tuple[float, float] | None = None,
        group: Any = None,
    ) -> Estimate:
        """The x at which the model is y, within the range of the data or between these ends.

        With sigma, the errors include those of the new reading, as in predict. group is the label
        of the curve to use, or a mapping that has a value for each label and other column.
        """
        return inversion.invert(self._record, y, sigma, between, group)

    def propagate(
        self, quantity: Quantity | Sequence[Quantity] | Mapping[str, Quantity]
    ) -> Estimate:
        """A formula or a function of the parameters by name, or a list of them, with its errors.

        A formula that names a family has a value for each member.
        """
        return quantity_of(self._record, quantity)

    def to_dict(self) -> dict[str, float]:
        return dict(zip(self.names, self.values.tolist(), strict=True))

    def to_frame(self) -> Any:
        """A pandas DataFrame of value, stderr, uncertainty and sensitivity, indexed by name."""
        pandas, keys = require("pandas", "", "to_frame"), ("value", *storage.ERRORS)
        columns = dict(zip(keys, self._record.solution[:4], strict=True))
        return pandas.DataFrame(columns, pandas.Index(self.names, name="name"))

    def to_uncertainties(self) -> dict[str, Any]:
        """The parameters as correlated numbers of the ``uncertainties`` package, by name."""
        return derived.to_uncertainties(self._record)

    def profile(self, name: str) -> Interval:
        """(low, high), where chi2 reaches its limit with the other parameters refitted.

        name is that of a parameter, or a formula in the parameters.
        """
        return intervals.profile(self._record.unrounded, name)

    def region(self, name1: str, name2: str, *, points: int = 200) -> Floats:
        """Points on the joint confidence ellipse of two parameters, one in each row."""
        return intervals.region(self._record.unrounded, name1, name2, points)

    def monte_carlo(self, n: int, seed: Any = None, *, progress: bool = False) -> Simulation:
        """Refit n sets of synthetic data, with the fit's kind of noise."""
        return intervals.monte_carlo(self._record.unrounded, n, seed, progress)

    def report(
        self,
        format: str = "text",
        *,
        full: bool = False,
        notation: str = "plusminus",
        errors: str = "uncertainty",
        columns: Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
        derived: Mapping[str, Quantity] | None = None,
    ) -> str:
        """The result as "text", "markdown", "latex", "html" or "csv".

        Parameters
        ----------
        full
            Long families and lists of groups are abridged, except in CSV or if this is true.
        notation
            "plusminus", or "parentheses" for 0.803(49).
        errors
            What goes with each value: its "uncertainty" at the fit's confidence, or its "stderr".
        columns
            Some of "name", "value", "uncertainty", "stderr", "sensitivity", "unit" and "remark".
        labels, units
            By the name of a parameter, a family or a derived quantity. What stands between dollar
            signs is kept as mathematics.
        derived
            Further rows, each with its formula or function of the parameters.
        """
        style = style_for(self._record, notation, errors, columns, labels, units, derived)
        return render(self._record, format, full, style)

    def table(self) -> Any:
        """The columns of x, and then observed, calculated, residual, normalised and any weight.

        It is a mapping of arrays, with a row for each datum. A list of models gives a list.
        """
        return table_of(self._record)

    def plot(
        self,
        kind: str = "fit",
        *,
        ax: Any = None,
        log: str | None = None,
        components: bool = False,
        x: str | None = None,
        by: str | None = None,
        results: bool = False,
    ) -> Any:
        """A matplotlib figure of the "fit", the "residuals" or the "correlation".

        "nyquist" is for complex data, "family" draws each family against its labels, and "profile"
        draws chi2 against each parameter.

        Parameters
        ----------
        ax
            The axes to draw on. A pair takes the fit and its residuals, and an image needs three.
        log
            "x", "y" or "xy", for logarithmic axes.
        components
            Draw each added term of the model too.
        x, by
            For a formula of several columns: that which goes along the axis, and one with a curve
            for each of its levels. By default x is the column with the most levels.
        results
            Put the values in a box.
        """
        return plot.plot(self._record, kind, ax, log, components, x, by, results)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, without its data, as JSON that ``srrfit.load`` reads."""
        storage.save(storage.to_json(self._record, self._design_kind), path)

    def __str__(self) -> str:
        return self.report()

    def __repr__(self) -> str:
        texts = (decimal_of(value)[0] for value in self.values[:6])
        shown = [f"{name}={text}" for name, text in zip(self.names, texts, strict=False)]
        return f"<Fit {listing([*shown, *self.names[6:]], 6)}; dse={self.dse:.4g}>"

    def _repr_html_(self) -> str:
        return self.report("html")


AnyFit = TypeVar("AnyFit", bound=Fit)


def record_in(fit: Fit) -> Record:
    return fit._record  # noqa: SLF001


def as_priors(priors: Any) -> Any:
    """A fit stands for the values that it found, with their covariance."""
    return derived.as_prior(record_in(priors).unrounded) if isinstance(priors, Fit) else priors


def conclude(record: Record, kind: type[AnyFit]) -> AnyFit:
    """The fit, after raising or warning for whatever is wrong with it."""
    fit = kind(record)
    if record.outcome.status != CONVERGED:
        raise ConvergenceError(record.outcome.remarks[0].text, fit)
    for remark in record.outcome.remarks:
        warn(*remark)
    if record.before is None:
        record.problem.parameters.tell_of_ties_beyond_bounds(record.solution.values)
    return fit
