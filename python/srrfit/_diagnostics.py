"""What the residuals and correlations of a fit say about it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ._binding import Floats

if TYPE_CHECKING:
    from ._result import Fit

STRONG_CORRELATION = 0.95  # the Practical Guide's threshold
DOWN_WEIGHTED = 0.5  # of a datum's weight; Huber's own limit is 1


class Runs(NamedTuple):
    """Wald and Wolfowitz's test of the signs of the residuals."""

    runs: int
    expected: float
    p_value: float  # of so few runs, which is what a misfit gives


def runs_test(residuals: Floats) -> Runs | None:
    positive = residuals[residuals != 0] > 0
    n, above = len(positive), int(positive.sum())
    below = n - above
    if n < 8:
        return None
    runs = 1 + int(np.count_nonzero(positive[1:] != positive[:-1]))
    if not above or not below:
        return Runs(1, (n + 1) / 2, 0.5 ** (n - 1))
    expected = 1 + 2 * above * below / n
    if n > 200:
        deviation = math.sqrt((expected - 1) * (expected - 2) / (n - 1))
        return Runs(runs, expected, math.erfc((expected - runs - 0.5) / deviation / 2**0.5) / 2)
    ways = sum(
        math.comb(above - 1, first - 1) * math.comb(below - 1, total - first - 1)
        for total in range(2, runs + 1)
        for first in (total // 2, (total + 1) // 2)
    )
    return Runs(runs, expected, ways / math.comb(n, above))


def abscissa(fit: Fit) -> tuple[str, Floats] | None:
    """The name and values of the fit's single x, if it has one."""
    curve, data = fit._problem.curve, fit._problem.data
    name, x = "x", curve.x
    if isinstance(x, dict) and len(x) == 1:
        ((name, x),) = x.items()
    if not isinstance(curve.model, str) and not isinstance(x, np.ndarray):
        return None
    if x is None or isinstance(x, dict) or not fit._problem.model.in_memory:
        return None
    values: Any = np.asarray(x).squeeze()
    if data.kept is not None and values.shape == data.kept.shape:
        values = values[data.kept]
    if values.shape != data.y.shape or values.dtype.kind not in "fiu":
        return None
    return str(name), values.astype(float)


def standardised_residuals(fit: Fit) -> tuple[Any, Floats] | None:
    """The places of the data in use, and their residuals over sigma and over the errors' scale."""
    residuals = fit._raw_residuals()
    if residuals is None:
        return None
    fit._check_sigma()
    data, scale = fit._problem.data, fit.unrounded._outcome.solution.scale
    used = np.flatnonzero(data.used())
    sigma = data.sigma[used] if len(data.sigma) > 1 else data.sigma
    return used, residuals[used] / sigma / (scale if scale > 0 else 1.0)


def correlated_pairs(fit: Fit) -> list[tuple[int, int]]:
    """The strongest first. Tied parameters are correlated by design, and left out."""
    strength = np.triu(np.nan_to_num(abs(fit.correlation)), 1)
    tied = [fit.names.index(name) for name in fit._problem.parameters.ties]
    strength[tied] = strength[:, tied] = 0
    rows, columns = np.nonzero(strength >= STRONG_CORRELATION)
    order = np.argsort(-strength[rows, columns], kind="stable")
    return list(zip(rows[order].tolist(), columns[order].tolist(), strict=True))
