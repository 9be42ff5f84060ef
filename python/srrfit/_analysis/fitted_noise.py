"""The parameters of a fit's noise, and the sigma that they give to new observations."""

from __future__ import annotations

from bisect import bisect_left
from typing import Any

import numpy as np

from .._engine.problem import Part
from .._engine.record import Record
from .._engine.sigmas import FITTED, in_columns, named_column
from .._input.columns import column_keys
from .._input.formula import Formula
from .._input.labels import member_name, read_labels, split_member
from .._native import Floats, coverage_factor
from .estimate import Estimate


def noise_of(fit: Record) -> dict[str, Estimate]:
    names, values, stderr, _ = fit.outcome.noise
    rows = zip(names, values.tolist(), stderr.tolist(), strict=True)
    return {name: Estimate(v, error, fit.solution.coverage * error) for name, v, error in rows}


def dof_of_errors(fit: Record) -> int:
    """Those of the fit's Student's t, which a noise with parameters makes fewer."""
    solution, (is_absolute, level) = fit.solution, fit.problem.options[:2]
    if is_absolute or not fit.outcome.noise.names:
        return solution.dof
    return 1 + bisect_left(
        range(1, solution.dof),
        -solution.coverage * (1 + 1e-12),
        key=lambda dof: -coverage_factor(level, dof, False),
    )


def sigma_of_data(part: Part) -> Any:
    _check_normal(part)
    return part.layout.as_given(np.array(np.broadcast_to(part.noise.errors_in_y, part.y.shape)))


def _check_normal(part: Part) -> None:
    if part.noise.is_absolute:
        raise ValueError("counts have no sigma for predict to add; use monte_carlo")


def sigma_at(fit: Record, part: Part, sigma: Any, x: Any, fitted: Floats) -> Any:
    """That of a formula, or for True of the fit's own, at x."""
    _check_normal(part)
    if sigma is True and not part.noise.formula:
        if (
            part.noise.is_given
            and len(part.y)
            and len({*part.noise.sigma.tolist()} - {np.inf}) == 1
        ):
            return part.noise.sigma.min()
        if part.noise.is_given:
            raise ValueError("the fit's sigma is no single formula; give that of the new data")
        return 1.0
    formula, columns = Formula(part.noise.formula if sigma is True else sigma), dict[str, Any]()
    known = {name: estimate.value for name, estimate in noise_of(fit).items()}
    x = x if column_keys(x) else dict.fromkeys(part.curve.columns or ["x"], x)
    for name in formula.names:
        family, by = split_member(name)
        if (key := member_name(name) or name) in known:
            columns[name] = known[key]
        elif (found := named_column(by or name, x)) is None and name in (FITTED, "y"):
            columns[name] = fitted
        elif found is None and name != "pi":
            raise ValueError(f"sigma has {name}; give x as a mapping with the column {by or name}")
        elif by is not None:
            index = read_labels(found, fitted.shape, by)
            each = np.array([*(known.get(f"{family}[{k}]", np.nan) for k in index.labels), np.nan])
            columns[name] = each[index.codes].reshape(fitted.shape)
            if np.isnan(columns[name]).any():
                raise ValueError(f"{by} has a label for which the noise has no {family}")
        elif found is not None:
            columns[name] = found
    return abs(in_columns(formula, columns, fitted, fitted.shape or (1,))).reshape(fitted.shape)
