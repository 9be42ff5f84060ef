"""What a report says, in any format: a table of the parameters, and notes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from .._analysis.diagnostics import (
    DOWN_WEIGHTED,
    STRONG_CORRELATION,
    abscissa,
    correlated_pairs,
    shares_of_chi2,
    standardised_residuals,
)
from .._engine.record import Record, weights_of
from .._errors import listing
from .._native import (
    AT_BOUND,
    CONVERGED,
    FIXED,
    ROBUST,
    ROUNDINGS,
    TIED,
    Mask,
    decimal_of,
    runs_test,
)

_UNLIKELY, _STRUCTURED = 0.001, 0.01  # p-values at which a report gives a verdict
_MOST_SHOWN, _HEAD = 12, 5  # of a family or a list of groups; and of one that is longer
_MOST_UNRELATED = 200  # parameters of a sparse fit without families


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


def _models(fit: Record, full: bool) -> list[str]:
    curve = fit.problem.curve
    models = {"Model": curve.model}
    if curve.is_list:
        models = {f"Model of set {k}": one.curve.model for k, one in enumerate(curve.sets)}
    lines = [
        f"{k}: {' '.join(text.split())}" for k, text in models.items() if isinstance(text, str)
    ]
    if len(lines) > _MOST_SHOWN and not full:
        lines[_HEAD:] = [f"and {len(lines) - _HEAD} more models"]
    return [line if len(line) <= 300 else line[:296] + " ..." for line in lines]


def _shown(fit: Record, full: bool) -> Mask:
    """The parameters that the table has. A long family has its first members and its last."""
    shown, families = np.ones(len(fit.names), bool), fit.problem.parameters.families
    runs = [family.places for family in families.values()]
    if not families and len(shown) > _MOST_UNRELATED and fit.solution.is_grouped:
        runs = [slice(_MOST_UNRELATED // 2, len(shown))]
    for run in () if full else runs:
        if run.stop - run.start > _MOST_SHOWN:
            shown[run.start + _HEAD : run.stop - 1] = False
    return shown


def describe(fit: Record, full: bool = False) -> Report:
    heading, shown = _models(fit, full), _shown(fit, full)
    if fit.labels.source:
        heading.append(f"Data: {fit.labels.source}")
    counts = f"{fit.solution.n_data} data used"
    if unused := left_out(fit):
        counts += f" ({unused} left out)"
    if n_priors := fit.problem.parameters.n_priors:
        counts += f", {_counted(n_priors, 'prior')}"
    free = _counted(fit.solution.n_data + n_priors - fit.solution.dof, "free parameter")
    heading.append(f"{counts}, {free}, {_counted(fit.solution.dof, 'degree')} of freedom")
    if fit.outcome.status != CONVERGED:
        heading.insert(0, "NOT CONVERGED: these are the best values that the fit reached")
    notes = [*_quality(fit), *_rounding(fit), *_correlations(fit), *_residuals(fit, full)]
    if not shown.all():
        notes.append(
            f"{(~shown).sum()} parameters are not shown; the full report and CSV have all."
        )
    return Report(
        heading, f"{100 * fit.problem.options.confidence:.6g}%", list(_rows(fit, shown)), notes
    )


def left_out(fit: Record) -> int:
    n_rows = fit.problem.data.n_given
    return n_rows - fit.solution.n_data if n_rows else fit.labels.left_out


def _counted(n: int, noun: str) -> str:
    return f"{n} {noun}{'' if n == 1 else 's'}"


def _rows(fit: Record, shown: Mask) -> Iterator[Row]:
    undetermined, places = set(fit.undetermined), np.flatnonzero(shown)
    columns = (array[places].tolist() for array in fit.solution[:5])
    for j, value, stderr, uncertainty, sensitivity, role in zip(places, *columns, strict=True):
        if j and not shown[j - 1]:
            yield Row("...", "", math.nan, math.nan, math.nan, "")
        name, text = fit.names[j], decimal_of(value)[0]
        remark = {FIXED: "fixed", AT_BOUND: "at a bound"}.get(role, "")
        if role == TIED:
            remark = f"tied to {fit.problem.parameters.ties[name]}"
        if name in undetermined:
            remark = "undetermined"
        if fit.unrounded is fit and not remark and 0 < sensitivity < math.inf:
            # Digits down to the sensitivity reproduce the data: Le Roy (1998), section III.
            text = text_to_place(value, min(place_of(sensitivity), place_of(uncertainty) - 1))
        yield Row(name, text, stderr, uncertainty, sensitivity, remark)


def _quality(fit: Record) -> Iterator[str]:
    robust = ROBUST[fit.problem.options.robust]
    if not fit.problem.data.weighted:
        yield f"DSE = {fit.solution.dse:.4g}, in the units of y, since no sigma was given."
    else:
        yield f"DSE = {fit.solution.dse:.4g}; chi2 = {fit.solution.chi2:.6g}."
        if fit.solution.dof and fit.p_value is not None:
            verdict = ""
            if fit.p_value < _UNLIKELY:
                verdict = ": the model does not fit, or sigma is too small"
            elif fit.p_value > 1 - _UNLIKELY:
                verdict = ": sigma seems too large"
            yield f"Goodness of fit: p = {fit.p_value:.3g} for a chi2 this large{verdict}."
    coverage = fit.solution.coverage
    if fit.problem.options.absolute_sigma:
        yield f"Errors take sigma as absolute, not scaled by the DSE; normal factor {coverage:.4g}."
    elif fit.solution.dof:
        scale = "the robust scatter" if robust else "the DSE"
        yield f"Errors are scaled by {scale}; Student t factor {coverage:.4g}."
    else:
        yield "No degree of freedom is left from which to scale the errors."
    if robust:
        yield f"Robust {robust} weights are included in the DSE and the errors."
    if fit.solution.searched:
        yield "Starting values were found by a search."
    if fit.solution.on_kink:
        yield "The minimum is on a kink of the model, so the errors are rough; check with profile."
    if fit.at_bound:
        yield f"At a bound, and held there for the other errors: {listing(fit.at_bound)}."


def _rounding(fit: Record) -> Iterator[str]:
    if (before := fit.before) and (rounding := fit.rounding):
        how = {
            "srr": "by sequential rounding and refitting",
            "shortest": "by a search for the fewest digits",
        }.get(method := ROUNDINGS[rounding.method], f"at each {method}")
        yield (
            f"Rounded {how}: {_counted(fit.digits, 'digit')}; DSE {before.solution.dse:.4g} "
            f"before, {fit.solution.dse:.4g} after. The errors are those of the unrounded fit."
        )


def _correlations(fit: Record) -> Iterator[str]:
    among = np.arange(len(fit.names))
    if fit.solution.is_grouped and len(among) > _MOST_UNRELATED:  # all pairs would be too many
        among = np.flatnonzero(_shown(fit, full=False))[:_MOST_UNRELATED]
    if pairs := correlated_pairs(fit, among):
        shown = [f"{fit.names[i]} and {fit.names[j]} {r:+.4f}" for i, j, r in pairs[:6]]
        scope = "" if len(among) == len(fit.names) else f", among {len(among)} of the parameters"
        more = f"; {len(pairs) - 6} more" if len(pairs) > 6 else ""
        yield f"Strongly correlated (|r| >= {STRONG_CORRELATION}){scope}: {'; '.join(shown)}{more}."


def _residuals(fit: Record, full: bool) -> Iterator[str]:
    yield from fit.labels.notes
    yield from residual_notes(fit, full)


def _shares(fit: Record, full: bool) -> Iterator[str]:
    for title, labels, chi2, counts in shares_of_chi2(fit):
        order, which = np.arange(len(labels)), ""
        if len(labels) > _MOST_SHOWN and not full:
            order = np.argsort(-chi2 / np.maximum(counts, 1), kind="stable")[:_HEAD]
            which = f", the {_HEAD} of {len(labels)} with the most for each datum"
        shown = "; ".join(f"{labels[k]}: {chi2[k]:.4g} ({counts[k]})" for k in order.tolist())
        yield f"chi2 (and data) by {title}{which}: {shown}."


def residual_notes(fit: Record, full: bool = False) -> list[str]:
    """The notes that need the data."""
    try:
        found = standardised_residuals(fit)
    except ValueError as error:
        return [f"No diagnostics of the residuals: {error}."]
    if found is None or not fit.solution.dof or not fit.solution.chi2:
        return []
    (used, z), data, notes = found, fit.problem.data, list(_shares(fit, full))
    lines = fit.labels.lines

    def place(index: int) -> str:
        if fit.problem.curve.is_list:
            starts = np.cumsum([0, *(math.prod(one.shape) for one in fit.problem.curve.sets)])
            k = np.searchsorted(starts, data.row(index), "right") - 1
            return f"set {k} row {data.row(index) - starts[k]}"
        return f"row {data.row(index)}" if lines is None else f"line {lines[data.row(index)]}"

    x = abscissa(fit) if data.covariance_root is None else None
    if tested := runs_test(z[np.argsort(x[1][used], kind="stable")] if x else z):
        runs, expected, p_value = tested
        verdict = ": they have structure" if p_value < _STRUCTURED else ""
        notes.append(
            f"Runs test of the residuals by {x[0] if x else 'row'}: {_counted(runs, 'run')}, "
            f"{expected:.1f} expected, p = {p_value:.2g}{verdict}."
        )
    largest = np.argpartition(-abs(z), min(2, len(z) - 1))[:3]
    shown = [f"{place(used[k])} {z[k]:+.3g}" for k in sorted(largest, key=lambda k: -abs(z[k]))]
    kind = "standardised" if data.covariance_root is None else "decorrelated"
    notes.append(f"Largest {kind} residuals: {'; '.join(shown)}.")
    if (weights := weights_of(fit)) is not None:
        limit = 1 if ROBUST[fit.problem.options.robust] == "huber" else DOWN_WEIGHTED
        low = sorted(np.flatnonzero(weights < limit).tolist(), key=weights.__getitem__)
        named = listing((f"{place(k)} ({weights[k]:.2g})" for k in low), 30)
        notes.append(f"Down-weighted, to below {limit:g} of the weight: {named or 'none'}.")
    return notes


def place_of(width: float) -> int:
    """The power of ten of the first significant digit."""
    return Decimal(repr(width)).adjusted()


def text_to_place(value: float, place: int) -> str:
    """The value down to the digit for 10**place, or to as many digits as a double has."""
    if value == 0 or not math.isfinite(value):
        return decimal_of(value)[0]
    leading = place_of(value)
    if leading - place >= 15:
        return decimal_of(value)[0]
    if -4 <= leading <= 15 and place <= 0:
        return f"{value:.{max(-place, -leading)}f}"
    return f"{value:.{max(0, leading - place)}e}"
