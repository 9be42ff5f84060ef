"""What the residuals and correlations of a fit say about it."""

from typing import Any

import numpy as np

from .._engine.record import Record, check_sigma, with_residuals
from .._input.containers import magnitude
from .._native import Floats

STRONG_CORRELATION = 0.95  # the Practical Guide's threshold
DOWN_WEIGHTED = 0.5  # of a datum's weight; Huber's own limit is 1


def abscissa(fit: Record) -> tuple[str, Floats] | None:
    """The name and values of the fit's single x, if it has one."""
    curve, data = fit.problem.curve, fit.problem.data
    name, x = "x", curve.x
    if isinstance(x, dict) and len(x) == 1:
        ((name, x),) = x.items()
    if not isinstance(curve.model, str) and not isinstance(x, np.ndarray):
        return None
    if x is None or isinstance(x, dict) or not fit.problem.in_memory:
        return None
    values: Any = np.asarray(magnitude(x)).squeeze()
    if data.kept is not None and values.shape == data.kept.shape:
        values = values[data.kept]
    if values.shape != data.y.shape or values.dtype.kind not in "fiu":
        return None
    return str(name), values.astype(float)


def standardised_residuals(fit: Record) -> tuple[Any, Floats] | None:
    """The places of the data in use, and their residuals over sigma and over the errors' scale."""
    residuals = with_residuals(fit).outcome.residuals
    if residuals is None:
        return None
    check_sigma(fit)
    data, scale = fit.problem.data, fit.unrounded.solution.scale
    used = np.flatnonzero(data.used())
    sigma = data.sigma[used] if len(data.sigma) > 1 else data.sigma
    return used, residuals[used] / sigma / (scale if scale > 0 else 1.0)


def correlated_pairs(fit: Record) -> list[tuple[int, int]]:
    """The strongest first. Tied parameters are correlated by design, and left out."""
    strength = np.triu(np.nan_to_num(abs(fit.solution.correlation)), 1)
    tied = [fit.names.index(name) for name in fit.problem.parameters.ties]
    strength[tied] = strength[:, tied] = 0
    rows, columns = np.nonzero(strength >= STRONG_CORRELATION)
    order = np.argsort(-strength[rows, columns], kind="stable")
    return list(zip(rows[order].tolist(), columns[order].tolist(), strict=True))
