"""How well a fit does beside others: R^2 and the information criteria."""

import hashlib
import math

import numpy as np

from .._engine.problem import Part
from .._engine.record import Record, Summary, check_data, weights_of
from .._native import Floats
from .diagnostics import abscissa, squares_of

_SCRAMBLER = np.uint64(0x9E3779B97F4A7C15)  # odd, and with its bits well spread


def _errors_digest(*columns: Floats) -> str:
    """Of each datum beside its errors in y and in x, in any order of the rows."""
    mixed = np.zeros(len(columns[0]), np.uint64)
    for column in columns:  # a sum of scrambled rows needs no sorting
        mixed = (mixed ^ np.ascontiguousarray(column).view(np.uint64)) * _SCRAMBLER
        mixed ^= mixed >> np.uint64(29)
    return f"{int(mixed.sum()):016x}"


def _errors_in_x(part: Part) -> Floats:
    sigma_x = part.noise.sigma_x
    in_x = np.zeros(len(part.y)) if sigma_x is None else np.sort(sigma_x, axis=1).sum(axis=1)
    return in_x[part.used]


def _digests(parts: tuple[Part, ...]) -> tuple[str, str, str]:
    """Of the data, of which datum has which errors, and of y alone.

    The order of the rows does not matter."""
    y = np.concatenate([part.y[part.used] + 0.0 for part in parts])
    sigma = np.concatenate([part.noise.widths(len(part.y)) for part in parts])
    in_x = [np.concatenate([*map(_errors_in_x, parts)])] * any(p.noise.shifted for p in parts)
    digest = hashlib.sha256(np.sort(y).tobytes() + np.sort(sigma).tobytes()).hexdigest()[:16]
    return digest, _errors_digest(y, sigma, *in_x), _errors_digest(y)


@np.errstate(all="ignore")
def summary_of(fit: Record, purpose: str) -> Summary:
    if fit.labels.summary is not None:
        return fit.labels.summary
    if not fit.problem.in_memory:
        raise ValueError(
            f"{purpose} needs the data in memory, unlike those of an Accumulator, of Dask, or of "
            "a fit that srrfit 0.1 saved"
        )
    check_data(fit)
    parts, weights, of_priors = fit.problem.parts, weights_of(fit.unrounded), 0.0
    total = sum(
        part.noise.about_means(part.y, len(part.layout.planes), weights[k] if weights else None)
        for k, part in enumerate(parts)
    )
    if fit.problem.parameters.n_priors:
        of_data = sum(float(squares.sum()) for squares in squares_of(fit.unrounded))
        of_priors = max(0.0, fit.unrounded.solution.chi2 - of_data)
    x = abscissa(fit)
    x_range = x and (float(x[1][parts[0].used].min()), float(x[1][parts[0].used].max()))
    constant, digests = sum(part.noise.constant(part.y) for part in parts), _digests(parts)
    return Summary(total, of_priors, constant, digests[0], x_range, *digests[1:])


def r_squared(fit: Record, summary: Summary) -> float:
    return (
        1 - (fit.solution.chi2 - summary.of_priors) / summary.total if summary.total else math.nan
    )


def criteria(fit: Record, summary: Summary) -> tuple[float, float]:
    """AIC and BIC. Robust weights give no likelihood."""
    problem, n = fit.problem, fit.solution.n_data
    chi2 = max(0.0, fit.solution.chi2 - summary.of_priors)
    count = n + problem.parameters.n_priors - fit.solution.dof + len(fit.outcome.noise.names)
    if problem.options.robust:
        return math.nan, math.nan
    if not (problem.options.absolute_sigma or fit.outcome.noise.has_scale):
        chi2, count = n * (1 + math.log(chi2 / n)) if chi2 / n else -math.inf, count + 1
    return summary.constant + chi2 + 2 * count, summary.constant + chi2 + math.log(n) * count
