"""How well a fit does beside others: R^2 and the information criteria."""

import hashlib
import math

import numpy as np

from .._engine.record import Record, Summary, check_data, weights_of
from .._engine.x_errors import shifts_at
from .._input.data import Observations
from .._native import Floats, count_errors, whiten
from .diagnostics import abscissa, weighted_residuals

_LOG_2PI = math.log(2 * math.pi)
_SCRAMBLER = np.uint64(0x9E3779B97F4A7C15)  # odd, and with its bits well spread
_STIRLING = 100  # the count from which the series is exact, and the plain form cancels


def _baselines(fit: Record) -> list[slice]:
    """The rows that share a mean: those of each set, and of each part of complex data."""
    found, first = [], 0
    for one in fit.problem.sets:
        parts = 1 if one.curve.part is None else 2
        for _ in range(parts):
            found.append(slice(first, first := first + math.prod(one.shape) // parts))
    return found


def _total(fit: Record) -> float:
    data, total = fit.problem.data, 0.0
    if data.covariance_root is not None:
        ones = np.zeros((data.n_given, len(baselines := _baselines(fit))))
        for k, rows in enumerate(baselines):
            ones[rows, k] = 1
        design = whiten(data.covariance_root, ones[data.as_given().used()])
        return float(((data.y - design @ np.linalg.lstsq(design, data.y)[0]) ** 2).sum())
    roots, robust = np.broadcast_to(1 / data.sigma, data.y.shape), weights_of(fit.unrounded)
    roots = roots if robust is None else roots * np.sqrt(np.nan_to_num(robust))
    for rows in _baselines(fit):
        y, root = data.y[rows][roots[rows] > 0], roots[rows][roots[rows] > 0]
        if len(y) and fit.problem.options.counts:
            total += count_errors(y, np.full(len(y), y.mean()))[0].sum()
        elif len(y):
            y = y - y[0]  # so that constant data give exactly 0
            total += (((y - np.average(y, weights=(root / root.max()) ** 2)) * root) ** 2).sum()
    return total


def _saturated(counts: Floats) -> float:
    """-2 log likelihood of counts whose means are the counts themselves."""
    high = counts[counts >= _STIRLING]
    low, repeats = np.unique(counts[(counts > 0) & (counts < _STIRLING)], return_counts=True)
    terms = [math.lgamma(y + 1) + y - y * math.log(y) for y in low.tolist()]
    series = np.log(2 * np.pi * high) + 1 / (6 * high) - 1 / (180 * high**3)
    return float(2 * repeats @ np.array(terms) + series.sum())


def _digest(data: Observations, sigma: Floats) -> str:
    """The order of the rows does not matter."""
    y = data.y[data.used()] + 0.0
    return hashlib.sha256(np.sort(y).tobytes() + np.sort(sigma).tobytes()).hexdigest()[:16]


def _errors_digest(fit: Record, sigma: Floats) -> str:
    """Of each datum beside its errors in y and in x, in any order of the rows."""
    problem, used = fit.problem, fit.problem.data.used()
    rows = [problem.data.y[used] + 0.0, sigma]
    if problem.has_x_errors:
        in_x, starts = (
            np.zeros(len(used)),
            np.cumsum([0, *(math.prod(s.shape) for s in problem.sets)]),
        )
        for k, errors in shifts_at(problem, fit.solution.values)[1].items():
            in_x[starts[k] : starts[k + 1]] = np.sort(errors.sigma_x, axis=1).sum(axis=1)
        rows.append(in_x[used])
    mixed = np.zeros(len(sigma), np.uint64)
    for row in rows:  # a sum of scrambled rows needs no sorting
        mixed = (mixed ^ np.ascontiguousarray(row).view(np.uint64)) * _SCRAMBLER
        mixed ^= mixed >> np.uint64(29)
    return f"{int(mixed.sum()):016x}"


@np.errstate(all="ignore")
def summary_of(fit: Record, purpose: str) -> Summary:
    data = fit.problem.data
    if fit.labels.summary is not None:
        return fit.labels.summary
    if not len(data.y):
        raise ValueError(
            f"{purpose} needs the data in memory, unlike those of an Accumulator, of Dask, or of "
            "a fit that srrfit 0.1 saved"
        )
    check_data(fit)
    used = data.used()
    sigma = np.broadcast_to(data.sigma, used.shape)[used]
    sigma = sigma if data.covariance_root is None else data.covariance_root.diagonal()
    constant = len(sigma) * _LOG_2PI + 2 * float(np.log(sigma).sum())
    if fit.problem.options.counts:
        constant = _saturated(data.y[used])
    of_priors = 0.0
    if fit.problem.parameters.n_priors and (z := weighted_residuals(fit.unrounded)) is not None:
        weights = weights_of(fit.unrounded)
        of_data = (z**2 if weights is None else z**2 * weights)[used].sum()
        of_priors = max(0.0, fit.unrounded.solution.chi2 - float(of_data))
    x = abscissa(fit)
    x_range = x and (float(x[1][used].min()), float(x[1][used].max()))
    digests = _digest(data, sigma), _errors_digest(fit, sigma)
    return Summary(float(_total(fit)), of_priors, constant, digests[0], x_range, digests[1])


def r_squared(fit: Record, summary: Summary) -> float:
    return (
        1 - (fit.solution.chi2 - summary.of_priors) / summary.total if summary.total else math.nan
    )


def criteria(fit: Record, summary: Summary) -> tuple[float, float]:
    """AIC and BIC. Robust weights give no likelihood."""
    problem, n = fit.problem, fit.solution.n_data
    chi2 = max(0.0, fit.solution.chi2 - summary.of_priors)
    count = n + problem.parameters.n_priors - fit.solution.dof
    if problem.options.robust:
        return math.nan, math.nan
    if not problem.options.absolute_sigma:
        chi2, count = n * (1 + math.log(chi2 / n)) if chi2 / n else -math.inf, count + 1
    return summary.constant + chi2 + 2 * count, summary.constant + chi2 + math.log(n) * count
