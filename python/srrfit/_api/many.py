"""Many fits of one model: every pixel of an image, or every well of a plate."""

from __future__ import annotations

import datetime
import math
import operator
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from .._analysis.estimate import Estimate
from .._engine.batches import Results
from .._engine.many import Many
from .._engine.record import Record
from .._errors import listing, require, suggestion, warn
from .._input.data import read_only
from .._input.labels import canonical, label_text
from .._input.options import fit_options
from .._input.parameters import Constraints
from .._input.request import Given, Request
from .._native import DOUBTFUL, Floats, coverage_factor
from .._output.batch_plot import plot_batch
from .._output.batch_report import BatchTable, curve_name, render_batch
from .result import Fit, as_priors, conclude, record_in

_SAME_FIT = 0.1  # in standard errors: a refit that moves further was of other data


def _check_unchanged(fit: Record, values: Floats) -> None:
    now, stderr = fit.solution[:2]
    if (abs(now - values) > _SAME_FIT * stderr + 1e-8 * abs(now)).any():
        raise ValueError("the data were changed after the fit; fit again, or pass copies")


class Fits:
    """The immutable results of `fit_many`, with NaN for a curve that is not ``converged``.

    ``fits["tau"]`` is an Estimate of arrays. ``fits[3, 7]``, or ``fits[label]`` for a label that is
    text, is that curve's whole Fit.

    Attributes
    ----------
    names
    shape
        Of the batch.
    labels
        With by, that of each curve, in order of first appearance; otherwise None.
    values, stderr, uncertainty
        With a last axis for the parameters.
    chi2, dof, dse, converged
    """

    __module__ = "srrfit"

    def __init__(self, many: Many, results: Results) -> None:
        self._many, self.names, self.shape = many, many.parameters.names, many.curves.shape
        m, options = len(self.names), many.options
        table = read_only(results.table.reshape(*self.shape, results.table.shape[1]))
        self.converged = read_only(results.converged.reshape(self.shape))
        if not self.converged.all():
            results.table[~self.converged.ravel()] = np.nan
        self.labels = many.curves.labels
        self.values, self.stderr, self.chi2 = (
            table[..., :m],
            table[..., m : 2 * m],
            table[..., 2 * m],
        )
        self.dof = read_only(np.where(self.converged, table[..., 2 * m + 1], 0).astype(int))
        factors = np.full(self.dof.max(initial=0) + 1, np.nan)
        for dof in np.flatnonzero(np.bincount(self.dof.ravel())).tolist():
            factors[dof] = coverage_factor(options.confidence, dof, options.absolute_sigma)
        with np.errstate(all="ignore"):
            self.dse = read_only(np.where(self.dof > 0, np.sqrt(self.chi2 / self.dof), np.nan))
        widths = factors[self.dof][..., None] * self.stderr
        self.uncertainty: Floats = read_only(np.where(self.stderr == 0, 0.0, widths))

    @cached_property
    def _places(self) -> dict[str, int]:
        labels = list(enumerate(() if self.labels is None else self.labels))
        return {
            canonical(text(label) or ""): k for text in (label_text, str) for k, label in labels
        }

    def __len__(self) -> int:
        return len(self.converged)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key in self.names:
            j = self.names.index(key)
            return Estimate(self.values[..., j], self.stderr[..., j], self.uncertainty[..., j])
        if isinstance(key, str | np.datetime64 | datetime.date):
            if (key := canonical(str(key))) not in self._places:
                hint = suggestion(key, [*self.names, *self._places])
                raise KeyError(f"there is no {key!r}; {hint}")
            key = self._places[key]
        index = tuple(map(operator.index, key if isinstance(key, tuple) else (key,)))
        if len(index) != len(self.shape):
            raise IndexError(f"the batch has shape {self.shape}; give an index for each axis")
        return self._whole_fit(index)

    def _whole_fit(self, index: tuple[int, ...]) -> Fit:
        """Fitted again from its result; or if it failed from its start, which tells why."""
        values = self.values[index] if self.converged[index] else None
        place = int(np.ravel_multi_index(index, self.shape, mode="wrap")) if index else 0
        fit = conclude(self._many.fit_one(place, self._many.curves.one(place), values), Fit)
        _check_unchanged(record_in(fit), self.values[index])
        return fit

    def _record_of(self, place: int) -> Record:
        values = self.values.reshape(-1, len(self.names))[place]
        fit = self._many.fit_one(place, self._many.curves.one(place), values)
        _check_unchanged(fit, values)
        return fit

    def _of_each(self, estimate_of: Callable[[Fit], Any]) -> Any:
        """The batch keeps no covariances, so each curve's is found again from its result."""
        good = np.flatnonzero(self.converged)
        if not len(good):
            raise ValueError("no curve of this batch was fitted")
        found = [estimate_of(Fit(self._record_of(place))) for place in good.tolist()]

        def joined(each: list[Estimate]) -> Estimate:
            arrays = []
            for key in ("value", "stderr", "uncertainty"):
                some = np.array([getattr(one, key) for one in each])
                arrays.append(np.full((*self.shape, *some.shape[1:]), np.nan, some.dtype))
                arrays[-1].reshape(-1, *some.shape[1:])[good] = some
            return Estimate(*arrays)

        if isinstance(found[0], Mapping):
            return {name: joined([one[name] for one in found]) for name in found[0]}
        return joined(found)

    def propagate(self, quantity: Any) -> Estimate:
        """As `Fit.propagate`, for each curve. The axes of the batch come first."""
        estimate: Estimate = self._of_each(lambda fit: fit.propagate(quantity))
        return estimate

    def predict(self, x: Any = None, *, sigma: Any = None, of: str | None = None) -> Any:
        """As `Fit.predict`, for each curve at the same x. The axes of the batch come first."""
        if x is None and self.labels is not None:
            raise ValueError("the curves have an x each; give predict the x for them all")
        return self._of_each(lambda fit: fit.predict(x, sigma=sigma, of=of))

    def plot(self, kind: str | None = None, *, log: str | None = None) -> Any:
        """Up to twelve "curves"; or "maps" of the parameters, the default for an image."""
        return plot_batch(self._table(), self._record_of, kind, log)

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each curve, indexed by its label or its place."""
        pandas = require("pandas", "", "to_frame")
        index = self.labels
        if len(self.shape) > 1:
            index = pandas.MultiIndex.from_product(map(range, self.shape))
        return pandas.DataFrame(self._table().columns(), index)

    def _table(self) -> BatchTable:
        arrays = self.values, self.stderr, self.uncertainty, self.chi2, self.dof, self.dse
        flat = [
            a.reshape(math.prod(self.shape), *a.shape[len(self.shape) :])
            for a in (*arrays, self.converged)
        ]
        return BatchTable._make(
            [self.names, self.shape, self.labels, self._many.options.confidence, *flat]
        )

    def report(self, format: str = "text", *, full: bool = False) -> str:
        """A row for each curve, as "text", "markdown", "csv" or "json".

        A long table is abridged, except in CSV and JSON or if full is true.
        """
        notes = [f"{name} is counted {clock}." for name, clock in self._many.clocks.items()]
        return render_batch(self._table(), format, full, notes)

    def __str__(self) -> str:
        return self.report()

    def __repr__(self) -> str:
        count = self.converged.sum()
        return f"<Fits of {listing(self.names, 6)}; shape {self.shape}, {count} converged>"


def _tell_of_trouble(fits: Fits, many: Many, results: Results) -> None:
    def named(places: Any) -> str:
        names = (curve_name(fits.shape, fits.labels, place) for place in places[:3])
        return ", ".join(names) + ", ..." * (len(places) > 3)

    total, failed, parts = len(results.verdicts), np.flatnonzero(~results.converged), []
    doubtful = np.flatnonzero(results.verdicts == DOUBTFUL)
    for remark in many.remarks:
        warn(*remark)
    if not (len(failed) or len(doubtful)):
        return
    first = [*failed[:1], *doubtful[:1]][0]
    code, cause = many.trouble_of(int(first))
    if len(failed):
        parts.append(
            f"{len(failed)} of {total} curves are NaN, being dead, failed or undetermined"
            f": {named(failed)}"
            + ('; for curves with some NaN, pass nan_policy="omit"' * (many.nan_policy != "omit"))
        )
    if len(doubtful):
        parts.append(f"{len(doubtful)} of {total} fits are in doubt: {named(doubtful)}")
    told = f" (for {curve_name(fits.shape, fits.labels, first)}: {cause})" if cause else ""
    warn(code or "failed_curves", "; and ".join(parts) + told)


def conclude_many(many: Many, progress: bool | None) -> Fits:
    results = many.fit_all(progress)
    fits = Fits(many, results)
    _tell_of_trouble(fits, many, results)
    return fits


def fit_many(
    model: str | Callable[..., Any],
    x: Any,
    y: Any = None,
    p0: Any = None,
    sigma: Any = None,
    axis: int | str | tuple[int | str, ...] = -1,
    *,
    by: Any = None,
    jac: Callable[..., Any] | None = None,
    fixed: Any = None,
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
    trace: bool = True,
    search: bool | int | None = None,
    progress: bool | None = None,
) -> Fits:
    """Fit one model to each of many curves. A curve that fails is NaN, and stops no other.

    Parameters
    ----------
    x, sigma
        Each array is shared if it has the shape of a curve, and otherwise broadcasts to y. sigma
        may also be the covariance of a curve, or one for each.
    y
        The curves, in an array of any shape, which may be Dask's or memory-mapped.
    p0, fixed
        As for `srrfit.fit`, but a value may be an array with one for each curve, and p0 an array
        like ``fits.values``. A start that is NaN is searched for.
    axis
        Along which a curve lies; a tuple of them for images.
    by
        In place of axis: a label for each datum, or the name of a column of them.
    progress
        Show a progress bar; by default on a terminal, after two seconds.

    The other arguments are those of `srrfit.fit`.
    """
    options = fit_options(absolute_sigma, confidence, robust, "marquardt", None, False, search)
    request = Request(
        p0, Constraints(fixed, tied, bounds, as_priors(priors)), options, nan_policy, trace
    )
    given = Given(model, x, y, sigma, None, noise, None, jac, trials, autocorrelation)
    return conclude_many(Many(given, request, axis, by), progress)
