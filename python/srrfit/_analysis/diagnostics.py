"""What the residuals and correlations of a fit say about it."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._engine.problem import Part
from .._engine.record import Record, check_data, parts_with_misses, weights_of
from .._input.containers import magnitude
from .._native import TIED, Floats, Integers, correlation_of
from .derived import narrowed

STRONG_CORRELATION = 0.95  # the Practical Guide's threshold
DOWN_WEIGHTED = 0.5  # of a datum's weight; Huber's own limit is 1


def abscissa(fit: Record) -> tuple[str, Floats] | None:
    """The name and values of the fit's single x, if it has one."""
    is_single = fit.problem.in_memory and fit.problem.is_one_curve
    return abscissa_of(fit.problem.parts[0]) if is_single else None


def abscissa_of(part: Part) -> tuple[str, Floats] | None:
    """With a value for each of the part's rows."""
    name, x, layout = "x", part.curve.shown_x, part.layout
    if isinstance(x, dict) and len(x) == 1:
        ((name, x),) = x.items()
    if x is None or isinstance(x, dict) or not (part.curve.text or isinstance(x, np.ndarray)):
        return None
    values: Any = np.asarray(magnitude(x)).squeeze()
    if len(layout.shape) > 1 and values.ndim:  # replicates
        with suppress(ValueError):
            values = np.broadcast_to(magnitude(x), layout.shape).ravel()
    if values.shape != (layout.size,) or values.dtype.kind not in "fiu":
        return None
    return str(name), layout.in_every_plane(values.astype(float))


def weighted_residuals(fit: Record) -> list[Floats]:
    """For each part, the signed root of each row's share of chi2, before any robust weight."""
    pairs = parts_with_misses(fit)
    if pairs:
        check_data(fit, with_y=False)
    return [part.noise.standardised(part.y, misses.residuals) for part, misses in pairs]


def squares_of(fit: Record) -> list[Floats]:
    """Each row's share of chi2."""
    residuals, weights = weighted_residuals(fit), weights_of(fit)
    return [
        z**2 * (1 if weights is None else np.nan_to_num(weights[k]))
        for k, z in enumerate(residuals)
    ]


def correlated_pairs(fit: Record, among: Integers) -> list[tuple[int, int, float]]:
    """The strongest first. Tied parameters are correlated by design, and left out."""
    solution = fit.solution
    if len(among) < len(fit.names):
        solution = narrowed(solution, among)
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
    problem = fit.problem
    if problem.is_one_curve or not (squares := squares_of(fit)):
        return
    if problem.is_list:
        sums, counts = [some.sum() for some in squares], [part.used.sum() for part in problem.parts]
        yield Shares("set", [str(k) for k in range(len(squares))], np.array(sums), np.array(counts))
    for k, (part, some) in enumerate(zip(problem.parts, squares, strict=True)):
        if names := list(part.layout.responses):
            sums, counts = (a.reshape(len(names), -1).sum(axis=1) for a in (some, part.used))
            yield Shares(
                f"response in set {k}" if problem.is_list else "response", names, sums, counts
            )
        for name, (labels, _, of_data) in part.layout.labels.items():
            codes = part.layout.in_every_plane(of_data)[part.used]
            title = "group" if name.startswith("per[") and len(part.layout.labels) == 1 else name
            yield Shares(
                f"{title} in set {k}" if problem.is_list else title,
                labels,
                np.bincount(codes, some[part.used], len(labels)).astype(float),
                np.bincount(codes, minlength=len(labels)),
            )
