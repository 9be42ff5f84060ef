"""The columns that a noise has beside sigma: trials, and the times of an autocorrelation."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._input.columns import choice_of_columns, column_keys
from .._input.containers import is_dask
from .._input.data import Observations, per_datum
from .._input.labels import read_labels
from .._input.layout import Layout
from .._input.matching import in_order_of
from .._input.request import Given, Request
from .._input.times import date_order_of, in_numbers
from .._models.formula_curve import FormulaCurve
from .._models.runs import keys_of_runs
from .._native import NOTHING, Floats
from .noise import AutocorrelatedNoise
from .sigmas import SigmaFormula, named_column


def column_for(values: Any, given: Given, what: str) -> Any:
    if isinstance(values, str):
        is_x = column_keys(given.x) is None and values in ("x", getattr(given.model, "time", "x"))
        if (found := given.x if is_x else named_column(values, given.x)) is None:
            raise ValueError(
                f"{what} names {values!r}, which is no column; {choice_of_columns(given.x)}"
            )
        values = found
    values = np.asarray(values) if is_dask(values) else values
    return in_order_of(in_numbers(values, what, None, date_order_of(given.x))[0], given.y, what)


def with_noise_columns(given: Given, request: Request) -> Given:
    """With their values. An autocorrelation is then None, True, or its times."""
    trials, chained = given.trials, given.autocorrelation
    if trials is not None and given.noise != "binomial":
        raise ValueError('trials go with noise="binomial"; give that too')
    if isinstance(chained, bool | np.bool_):
        chained = bool(chained) or None
    elif chained is not None and not isinstance(chained, str) and not np.ndim(chained):
        raise TypeError(f"autocorrelation must be True, a column's name or times, not {chained!r}")
    elif chained is not None:
        chained = column_for(chained, given, "autocorrelation")
    others = {
        f'noise="{given.noise}"': given.noise != "normal",
        "robust weights": request.options.robust,
        "sigma_x": given.sigma_x is not None,
    }
    for name in (name for name, is_given in others.items() if is_given and chained is not None):
        raise ValueError(f"autocorrelation cannot go with {name}; leave out one of them")
    trials = None if trials is None else column_for(trials, given, "trials")
    return given._replace(trials=trials, autocorrelation=chained)


def noise_columns(given: Given, layout: Layout) -> dict[str, Any]:
    """With a value for each datum."""
    found = {"trials": given.trials, "autocorrelation": given.autocorrelation}
    return {
        name: per_datum(values, given.y, layout.shape, name)
        for name, values in found.items()
        if values is not None and values is not True
    }


def _in_rows(values: Any, layout: Layout) -> Floats:
    rows: Floats = layout.in_every_plane(np.broadcast_to(np.ma.filled(values, np.nan), layout.size))
    return rows


@np.errstate(all="ignore")
def as_shares(data: Observations, trials: Any, layout: Layout) -> Observations:
    """Successes over trials. A row without trials is left out."""
    n, used = _in_rows(trials, layout), data.used()
    for row in np.flatnonzero(used & ~((n >= 0) & (n % 1 == 0)))[:1]:
        raise ValueError(f"trials is {n[row]:g} in row {data.row(row)}; give a whole number")
    for row in np.flatnonzero(used & ~((data.y >= 0) & (data.y <= n) & (data.y % 1 == 0)))[:1]:
        raise ValueError(
            f"y[{data.row(row)}] is {data.y[row]:g}, in {n[row]:g} trials; give the number of "
            "successes, not their share"
        )
    used = used & (n > 0)
    return data._replace(y=np.where(used, data.y / n, 0.0), sigma=np.where(used, 1 / n, np.inf))


def autocorrelated(
    given: Given, data: Observations, layout: Layout, times: Any
) -> AutocorrelatedNoise:
    """Each plane, each group of labels and each run of rate equations has a chain of its own."""
    if data.covariance is not None:
        raise ValueError("autocorrelation cannot go with a covariance; give sigma as N values")
    curve, keys = given.model, [index.codes.astype(float) for index in layout.labels.values()]
    for sigma in [response.sigma for response in given.responses.values()] or [given.sigma]:
        each = sigma.unknowns.values() if isinstance(sigma, SigmaFormula) else ()
        labels = [read_labels(a, layout.shape, "sigma", given.y) for a in each if a is not None]
        keys += [index.codes.astype(float) for index in labels]
    if isinstance(curve, FormulaCurve) and curve.time:
        columns = {name: np.ravel(values) for name, values in curve.own_x(layout)[0].items()}
        keys += keys_of_runs(curve.formula, curve.results, columns, layout)
    groups = np.zeros(layout.size)
    if keys:
        groups += np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
    groups = (groups + layout.size * np.arange(len(layout.planes))[:, None]).ravel()
    return AutocorrelatedNoise(data, groups, NOTHING if times is None else _in_rows(times, layout))
