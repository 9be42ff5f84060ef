"""What a report says, in any format: a table of the parameters, and notes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ._binding import AT_BOUND, FIXED, TIED
from ._decimals import place_of, text_to_place
from ._diagnostics import (
    DOWN_WEIGHTED,
    STRONG_CORRELATION,
    abscissa,
    correlated_pairs,
    runs_test,
    standardised_residuals,
)
from ._errors import listing
from ._options import ROBUST, ROUNDINGS

if TYPE_CHECKING:
    from ._result import Fit


class Row(NamedTuple):
    name: str
    value: str
    stderr: float
    uncertainty: float
    sensitivity: float
    remark: str


class Report(NamedTuple):
    heading: list[str]
    level: str  # the confidence, as "95%"
    rows: list[Row]
    notes: list[str]


def describe(fit: Fit) -> Report:
    model = fit._problem.curve.model
    heading = [f"Model: {' '.join(model.split())}"] if isinstance(model, str) else []
    if heading and len(heading[0]) > 300:
        heading = [heading[0][:296] + " ..."]
    if fit._problem.curve.source:
        heading.append(f"Data: {fit._problem.curve.source}")
    counts = f"{fit.n_data} data used"
    if unused := left_out(fit):
        counts += f" ({unused} left out)"
    if n_priors := fit._problem.parameters.n_priors:
        counts += f", {_counted(n_priors, 'prior')}"
    free = _counted(fit.n_data + n_priors - fit.dof, "free parameter")
    heading.append(f"{counts}, {free}, {_counted(fit.dof, 'degree')} of freedom")
    if fit._outcome.status:
        heading.insert(0, "NOT CONVERGED: these are the best values that the fit reached")
    notes = [*_quality(fit), *_rounding(fit), *_correlations(fit), *_residuals(fit)]
    return Report(heading, f"{100 * fit.confidence:.6g}%", list(_rows(fit)), notes)


def left_out(fit: Fit) -> int:
    data = fit._problem.data
    n_rows = len(data.y if data.kept is None else data.kept)
    return n_rows - fit.n_data if n_rows else fit._problem.curve.saved_left_out


def _counted(n: int, noun: str) -> str:
    return f"{n} {noun}{'' if n == 1 else 's'}"


def _rows(fit: Fit) -> Iterator[Row]:
    solution, undetermined = fit._outcome.solution, fit.undetermined
    columns = (array.tolist() for array in solution[:5])
    for name, text, value, *errors, role in zip(fit.names, fit.text, *columns, strict=True):
        stderr, uncertainty, sensitivity = errors
        remark = {FIXED: "fixed", AT_BOUND: "at a bound"}.get(role, "")
        if role == TIED:
            remark = f"tied to {fit._problem.parameters.ties[name]}"
        if name in undetermined:
            remark = "undetermined"
        if fit.unrounded is fit and not remark and 0 < sensitivity < math.inf:
            # Digits down to the sensitivity reproduce the data: Le Roy (1998), section III.
            text = text_to_place(value, min(place_of(sensitivity), place_of(uncertainty) - 1))
        yield Row(name, text, stderr, uncertainty, sensitivity, remark)


def _quality(fit: Fit) -> Iterator[str]:
    robust = ROBUST[fit._problem.options.robust]
    if not fit._problem.data.weighted:
        yield f"DSE = {fit.dse:.4g}, in the units of y, since no sigma was given."
    else:
        yield f"DSE = {fit.dse:.4g}; chi2 = {fit.chi2:.6g}."
        if fit.dof and fit.p_value is not None:
            verdict = ""
            if fit.p_value < 0.001:
                verdict = ": the model does not fit, or sigma is too small"
            elif fit.p_value > 0.999:
                verdict = ": sigma seems too large"
            yield f"Goodness of fit: p = {fit.p_value:.3g} for a chi2 this large{verdict}."
    coverage = fit._outcome.solution.coverage
    if fit.absolute_sigma:
        yield f"Errors take sigma as absolute, not scaled by the DSE; normal factor {coverage:.4g}."
    elif fit.dof:
        scale = "the robust scatter" if robust else "the DSE"
        yield f"Errors are scaled by {scale}; Student t factor {coverage:.4g}."
    else:
        yield "No degree of freedom is left from which to scale the errors."
    if robust:
        yield f"Robust {robust} weights are included in the DSE and the errors."
    if fit._outcome.on_kink:
        yield "The minimum is on a kink of the model, so the errors are rough; check with profile."
    if fit.at_bound:
        yield f"At a bound, and held there for the other errors: {listing(fit.at_bound)}."


def _rounding(fit: Fit) -> Iterator[str]:
    if fit._origin:
        before, rounding = fit._origin
        how = {
            "srr": "by sequential rounding and refitting",
            "shortest": "by a search for the fewest digits",
        }.get(method := ROUNDINGS[rounding.method], f"at each {method}")
        yield (
            f"Rounded {how}: {_counted(fit.digits, 'digit')}; DSE {before.dse:.4g} before, "
            f"{fit.dse:.4g} after. The errors are those of the unrounded fit."
        )


def _correlations(fit: Fit) -> Iterator[str]:
    if pairs := correlated_pairs(fit):
        shown = [
            f"{fit.names[i]} and {fit.names[j]} {fit.correlation[i, j]:+.4f}" for i, j in pairs[:6]
        ]
        more = f"; {len(pairs) - 6} more" if len(pairs) > 6 else ""
        yield f"Strongly correlated (|r| >= {STRONG_CORRELATION}): {'; '.join(shown)}{more}."


def _residuals(fit: Fit) -> Iterator[str]:
    yield from fit._problem.curve.saved_notes
    yield from residual_notes(fit)


def residual_notes(fit: Fit) -> list[str]:
    """The notes that need the data."""
    try:
        found = standardised_residuals(fit)
    except ValueError as error:
        return [f"No diagnostics of the residuals: {error}."]
    if found is None or not fit.dof or not fit.chi2:
        return []
    (used, z), data, notes = found, fit._problem.data, []
    lines = fit._problem.curve.lines

    def place(index: int) -> str:
        return f"row {data.row(index)}" if lines is None else f"line {lines[data.row(index)]}"

    x = abscissa(fit) if data.covariance_root is None else None
    if runs := runs_test(z[np.argsort(x[1][used], kind="stable")] if x else z):
        verdict = ": they have structure" if runs.p_value < 0.01 else ""
        notes.append(
            f"Runs test of the residuals by {x[0] if x else 'row'}: {_counted(runs.runs, 'run')}, "
            f"{runs.expected:.1f} expected, p = {runs.p_value:.2g}{verdict}."
        )
    largest = np.argpartition(-abs(z), min(2, len(z) - 1))[:3]
    shown = [f"{place(used[k])} {z[k]:+.3g}" for k in sorted(largest, key=lambda k: -abs(z[k]))]
    kind = "standardised" if data.covariance_root is None else "decorrelated"
    notes.append(f"Largest {kind} residuals: {'; '.join(shown)}.")
    if (weights := fit.robust_weights) is not None:
        weights = weights if data.kept is None else weights[data.kept]
        limit = 1 if ROBUST[fit._problem.options.robust] == "huber" else DOWN_WEIGHTED
        low = sorted(np.flatnonzero(weights < limit).tolist(), key=weights.__getitem__)
        named = listing((f"{place(k)} ({weights[k]:.2g})" for k in low), 30)
        notes.append(f"Down-weighted, to below {limit:g} of the weight: {named or 'none'}.")
    return notes
