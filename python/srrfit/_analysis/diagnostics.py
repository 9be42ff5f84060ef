"""What the residuals and correlations of a fit say about it."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._engine.record import Record, check_sigma, weights_of, with_residuals
from .._engine.tasks import Curve
from .._input.containers import magnitude
from .._input.data import Observations
from .._native import TIED, Floats, Integers, compact, correlation_of, count_errors

STRONG_CORRELATION = 0.95  # the Practical Guide's threshold
DOWN_WEIGHTED = 0.5  # of a datum's weight; Huber's own limit is 1


def abscissa(fit: Record) -> tuple[str, Floats] | None:
    """The name and values of the fit's single x, if it has one."""
    return abscissa_of(fit.problem.curve, fit.problem.data) if fit.problem.in_memory else None


def abscissa_of(curve: Curve, data: Observations) -> tuple[str, Floats] | None:
    name, x = "x", curve.x
    if isinstance(x, dict) and len(x) == 1:
        ((name, x),) = x.items()
    if not isinstance(curve.model, str) and not isinstance(x, np.ndarray):
        return None
    if x is None or isinstance(x, dict):
        return None
    values: Any = np.asarray(magnitude(x)).squeeze()
    if data.kept is not None and values.shape == data.kept.shape:
        values = values[data.kept]
    if data.shape and values.ndim and data.kept is None:  # replicates, or the parts of complex data
        with suppress(ValueError):
            values = np.broadcast_to(magnitude(x), data.shape).ravel()
    if values.shape != data.y.shape or values.dtype.kind not in "fiu":
        return None
    return str(name), values.astype(float)


def standardised_residuals(fit: Record) -> tuple[Any, Floats] | None:
    """The places of the data in use, and their residuals over sigma and over the errors' scale."""
    if (residuals := weighted_residuals(fit)) is None:
        return None
    used, scale = np.flatnonzero(fit.problem.data.used()), fit.unrounded.solution.scale
    return used, residuals[used] / (scale if scale > 0 else 1.0)


@np.errstate(all="ignore")
def weighted_residuals(fit: Record) -> Floats | None:
    """The signed root of each datum's share of chi2, before any robust weight."""
    residuals, data = with_residuals(fit).outcome.residuals, fit.problem.data
    if residuals is None:
        return None
    check_sigma(fit)
    if fit.problem.options.counts:
        return np.copysign(np.sqrt(count_errors(data.y, data.y - residuals)[0]), residuals)
    return residuals / data.sigma


def correlated_pairs(fit: Record, among: Integers) -> list[tuple[int, int, float]]:
    """The strongest first. Tied parameters are correlated by design, and left out."""
    solution = fit.solution
    if len(among) < len(fit.names):
        some: Any = {key: compact(getattr(solution, key), among) for key in ("root", "null")}
        solution = solution._replace(correlation=None, values=solution.values[among], **some)
    correlation = correlation_of(solution)
    strength = np.triu(np.nan_to_num(abs(correlation)), 1)
    tied = fit.solution.roles[among] == TIED
    strength[tied] = strength[:, tied] = 0
    rows, columns = np.nonzero(strength >= STRONG_CORRELATION)
    order = np.argsort(-strength[rows, columns], kind="stable")
    rows, columns = rows[order], columns[order]
    found = among[rows], among[columns], correlation[rows, columns]
    return list(zip(*(array.tolist() for array in found), strict=True))


class Shares(NamedTuple):
    """How chi2 is shared among the sets, or among the labels of one index."""

    title: str
    labels: Sequence[str]
    chi2: Floats
    counts: Integers


def shares_of_chi2(fit: Record) -> Iterator[Shares]:
    curve, data = fit.problem.curve, fit.problem.data
    if not curve.sets or (residuals := weighted_residuals(fit)) is None:
        return
    weights, used = weights_of(fit), data.as_given().used()
    squares = np.zeros(len(used))
    terms = residuals**2 * (1 if weights is None else weights)
    squares[used] = terms[data.used()]
    ends = np.cumsum([math.prod(one.shape) for one in curve.sets])[:-1]
    sets: list[Any] = list(
        zip(curve.sets, np.split(squares, ends), np.split(used, ends), strict=True)
    )
    if curve.is_list:
        sums, counts = (np.array([part[k].sum() for part in sets]) for k in (1, 2))
        yield Shares("set", [str(k) for k in range(len(sets))], sums, counts)
    for k, (one, some, rows) in enumerate(sets):
        for name, (labels, _, codes) in one.labels.items():
            title = "group" if name.startswith("per[") and len(one.labels) == 1 else name
            sums = np.bincount(codes[rows], some[rows], len(labels)).astype(float)
            counts = np.bincount(codes[rows], minlength=len(labels))
            yield Shares(f"{title} in set {k}" if curve.is_list else title, labels, sums, counts)
