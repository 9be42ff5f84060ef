"""What a report says, in any format: a table of the parameters, and notes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._analysis.diagnostics import (
    DOWN_WEIGHTED,
    STRONG_CORRELATION,
    abscissa,
    correlated_pairs,
    shares_of_chi2,
    weighted_residuals,
)
from .._analysis.fitted_noise import noise_of
from .._analysis.members import members_in, quantity_of
from .._analysis.notation import Written, last_place_of, place_of, text_to_place, written
from .._analysis.statistics import criteria, r_squared, summary_of
from .._engine.record import Record, Summary, weights_of
from .._errors import listing
from .._models.sources import ProgramModel
from .._native import (
    AT_BOUND,
    CONVERGED,
    FIXED,
    ROBUST,
    ROUNDINGS,
    SHORTEST,
    TIED,
    Mask,
    decimal_of,
    runs_test,
)
from .style import Style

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
    shown: Written  # which CSV does not have


class Report(NamedTuple):
    heading: list[str]
    level: str  # the confidence, as "95%"
    rows: list[Row]
    quality: str
    notes: list[str]
    style: Style
    meaning: str  # of the errors, in a line


def model_texts(fit: Record) -> dict[str, str]:
    curves = [part.curve for part in fit.problem.parts]
    models = {"Model": curves[0].shown_text}
    if fit.problem.is_list:
        models = {
            f"Model of set {k}": curve.shown_text * bool(curve.text)
            for k, curve in enumerate(curves)
        }
    return {title: " ".join(text.split()) for title, text in models.items() if text}


def _models(fit: Record, full: bool) -> list[str]:
    has_sides = fit.labels.y_name == "y" or fit.problem.parts[0].curve.observed
    left = "" if has_sides else f"{fit.labels.y_name} = "
    lines = [f"{title}: {left}{text}" for title, text in model_texts(fit).items()]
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


def _meaning(level: str, style: Style) -> str:
    if style.has_error_apart:
        return f"Uncertainties are {level} confidence intervals."
    sign = "The digits in parentheses are" if style.is_short else "± is"
    error = "one standard error" if style.errors == "stderr" else f"the {level} confidence interval"
    return f"{sign} {error}."


def describe(fit: Record, style: Style, full: bool = False) -> Report:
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
    level = f"{100 * fit.problem.options.confidence:.6g}%"
    notes = [
        *_errors(fit, level, style),
        *_noise(fit),
        *_rounding(fit),
        *_correlations(fit),
        *_residuals(fit, full),
    ]
    if not shown.all():
        notes.append(
            f"{(~shown).sum()} parameters are not shown; the full report and CSV have all."
        )
    rows = [*_rows(fit, shown, style), *_noise_rows(fit, style), *_derived_rows(fit, style)]
    return Report(heading, level, rows, _quality(fit), notes, style, _meaning(level, style))


def left_out(fit: Record) -> int:
    n_rows = sum(len(part.y) for part in fit.problem.parts) if fit.problem.in_memory else 0
    return n_rows - fit.solution.n_data if n_rows else fit.labels.left_out


def _counted(n: int, noun: str) -> str:
    return f"{n} {noun}{'' if n == 1 else 's'}"


def _written(value: float, errors: tuple[float, float], place: int | None, style: Style) -> Written:
    """errors are the standard error and the uncertainty."""
    width = errors[style.errors != "stderr"]
    found = written(value, 0.0 if math.isnan(width) else width, place)
    return found._replace(
        uncertainty="" if style.has_error_apart else found.uncertainty, is_short=style.is_short
    )


def _noise_rows(fit: Record, style: Style) -> Iterator[Row]:
    for name, found in noise_of(fit).items():
        errors = found.stderr, found.uncertainty
        shown = _written(found.value, errors, None, style)
        yield Row(name, repr(found.value), *errors, math.nan, "of the noise", shown)


def _derived_rows(fit: Record, style: Style) -> Iterator[Row]:
    for title, quantity in style.derived.items():
        found, labels = quantity_of(fit.unrounded, quantity), members_in(fit, quantity)
        if (size := np.size(found.value)) > 1 or labels:
            names = [f"{title}[{label}]" for label in labels or range(size)]
        else:
            names = [title]
        arrays = (np.ravel(a).tolist() for a in (found.value, found.stderr, found.uncertainty))
        for name, value, stderr, width in zip(names, *arrays, strict=True):
            shown = _written(value, (stderr, width), None, style)
            yield Row(name, repr(value), stderr, width, math.nan, "derived", shown)


def _rows(fit: Record, shown: Mask, style: Style) -> Iterator[Row]:
    """Those that the whole fit shares come before the families."""
    is_member = np.zeros(len(shown), bool)
    for family in fit.problem.parameters.families.values():
        is_member[family.places] = True
    undetermined, places = set(fit.undetermined), np.flatnonzero(shown)
    places = places[np.argsort(is_member[places], kind="stable")]
    columns = (array[places].tolist() for array in fit.solution[:5])
    for j, value, stderr, uncertainty, sensitivity, role in zip(places, *columns, strict=True):
        if j and not shown[j - 1]:
            yield Row("...", "", math.nan, math.nan, math.nan, "", Written(""))
        name, text = fit.names[j], decimal_of(value)[0]
        remark = {FIXED: "fixed", AT_BOUND: "at a bound"}.get(role, "")
        if role == TIED:
            remark = f"tied to {fit.problem.parameters.ties[name]}"
        if name in undetermined:
            remark = "undetermined"
        last = _rounded_place(fit, j)
        place: int | None = last
        if fit.unrounded is fit and not remark and 0 < sensitivity < math.inf:
            # Digits down to the sensitivity reproduce the data: Le Roy (1998), section III.
            text = text_to_place(value, min(place_of(sensitivity), place_of(uncertainty) - 1))
            place = None if style.is_short else place_of(sensitivity)
        elif role != FIXED and not (fit.before and role != TIED):
            place = None if 0 < uncertainty < math.inf else max(last, place_of(value) - 9)
        number = _written(value, (stderr, uncertainty), place, style)
        yield Row(name, text, stderr, uncertainty, sensitivity, remark, number)


def _rounded_place(fit: Record, j: int) -> int:
    """That of the value's last digit, which may be a zero."""
    value, digits = fit.solution.values[j], fit.solution.last_digits
    place = last_place_of(value) if math.isfinite(value) else 0
    if not fit.rounding or fit.solution.roles[j] in (FIXED, AT_BOUND):
        return place
    size = fit.solution.uncertainty[j]  # no value is rounded more coarsely
    if digits is not None and digits[j] > 0 and fit.rounding.method != SHORTEST:
        size = digits[j]
    return min(place if value else 308, place_of(size)) if 0 < size < math.inf else place


def summary_if_any(fit: Record) -> Summary | None:
    try:
        return summary_of(fit, "")
    except ValueError:
        return None


def _quality(fit: Record) -> str:
    names = dict.fromkeys(part.noise.loss_name for part in fit.problem.parts)
    solution, name = fit.solution, " + ".join(names)
    parts = [f"{name} = {solution.chi2:.6g}", f"dof = {solution.dof}", f"DSE = {solution.dse:.4g}"]
    if summary := summary_if_any(fit):
        share, aic = r_squared(fit, summary), criteria(fit, summary)[0]
        decimals = (
            min(16, max(4, 1 - place_of(1 - share))) if share < 1 else 4
        )  # two beyond the nines
        parts += [f"R^2 = {share:.{decimals}f}"] * math.isfinite(share)
        parts += [f"AIC = {aic:.2f}"] * math.isfinite(aic)
    return "; ".join(parts)


def _errors(fit: Record, level: str, style: Style) -> Iterator[str]:
    robust, solution = ROBUST[fit.problem.options.robust], fit.solution
    interval = _meaning(level, style).removesuffix(".")
    if style.errors == "stderr" and not style.has_error_apart:
        interval += f". The {level} confidence interval is"
    else:
        interval += ":"
    interval += f" {solution.coverage:.4g} standard errors"
    laws = {part.noise.law for part in fit.problem.parts}
    if laws == {"poisson"}:
        yield f"{interval}, from the Poisson likelihood of the counts."
    elif laws == {"binomial"}:
        yield f"{interval}, from the binomial likelihood of the successes."
    elif fit.outcome.noise.has_scale and not fit.problem.options.absolute_sigma:
        yield f"{interval} (Student t), with sigma as it was fitted."
    elif fit.problem.options.absolute_sigma:
        yield f"{interval}, which take sigma as absolute, not scaled by the DSE."
    elif solution.dof:
        yield f"{interval} (Student t), scaled by {'the robust scatter' if robust else 'the DSE'}."
    else:
        yield "No degree of freedom is left from which to scale the errors."
    if not fit.problem.is_weighted:
        yield "The DSE is in the units of y, since no sigma was given."
    elif solution.dof and fit.p_value is not None:
        verdict, is_known = "", fit.problem.has_absolute_noise
        if fit.p_value < _UNLIKELY:
            verdict = ": the model does not fit" + ("" if is_known else ", or sigma is too small")
        elif fit.p_value > 1 - _UNLIKELY:
            verdict = ": these may not be raw counts" if is_known else ": sigma seems too large"
        yield f"Goodness of fit: p = {fit.p_value:.3g} for a chi2 this large{verdict}."
    elif fit.problem.has_absolute_noise and not fit.outcome.noise.has_scale:
        yield "The counts are too low for the deviance to tell the goodness of fit."
    if robust:
        yield f"Robust {robust} weights are included in the DSE and the errors."
    for k, part in enumerate(fit.problem.parts):
        for name, clock in part.curve.clocks.items():
            yield f"{name}{f' of set {k}' * fit.problem.is_list} is counted {clock}."
    if fit.solution.searched:
        yield "Starting values were found by a search."
    if fit.solution.on_kink:
        yield "The minimum is on a kink of the model, so the errors are rough; check with profile."
    if fit.at_bound:
        yield f"At a bound, and held there for the other errors: {listing(fit.at_bound)}."


def _noise(fit: Record) -> Iterator[str]:
    if zeros := [name for name, estimate in noise_of(fit).items() if not estimate.value]:
        yield f"{listing(zeros)} ended at zero, so the data have no need of that part of the noise."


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


def _trajectories(fit: Record) -> Iterator[str]:
    models = [part.model for part in fit.problem.parts if isinstance(part.model, ProgramModel)]
    counts = [m.trajectories(fit.solution.values)[0] for m in models if m.program.has("solution")]
    if counts:
        noun = "trajectory" if sum(counts) == 1 else "trajectories"
        yield f"The rate equations were integrated along {sum(counts)} {noun}."


def residual_notes(fit: Record, full: bool = False) -> list[str]:
    """The notes that need the data."""
    is_shifted = any(part.noise.shifted for part in fit.problem.parts)
    shifts = ["There are errors in x, and chi2 includes the shifts."] * is_shifted
    blame = "Many starts led to this same fit, so the misfit is the model's, not the search's."
    return (
        shifts
        + list(_trajectories(fit))
        + _diagnostics(fit, full)
        + [blame] * fit.solution.is_model_at_fault
    )


def _place_of(fit: Record, index: int) -> str:
    """Of a row among those of all the parts, as the caller knows it."""
    for k, part in enumerate(fit.problem.parts):  # noqa: B007
        if index < len(part.y):
            break
        index -= len(part.y)
    plane, row = divmod(index, part.layout.size)
    place = f"row {row}" if fit.labels.lines is None else f"line {fit.labels.lines[row]}"
    return f"{f'set {k} ' * fit.problem.is_list}{place} {part.layout.planes[plane]}".rstrip()


def _diagnostics(fit: Record, full: bool) -> list[str]:
    try:
        residuals = weighted_residuals(fit)
    except ValueError as error:
        return [f"No diagnostics of the residuals: {error}."]
    if not residuals or not fit.solution.dof or not fit.solution.chi2:
        return []
    parts, notes = fit.problem.parts, list(_shares(fit, full))
    used = np.flatnonzero(np.concatenate([part.used for part in parts]))
    z = np.concatenate(residuals)[used] / (fit.unrounded.solution.scale or 1.0)
    is_plain = parts[0].noise.is_independent and len(parts[0].layout.planes) == 1
    x = abscissa(fit) if is_plain else None
    if tested := runs_test(z[np.argsort(x[1][used], kind="stable")] if x else z):
        runs, expected, p_value = tested
        verdict = ": they have structure" if p_value < _STRUCTURED else ""
        if verdict and not parts[0].noise.is_absolute and parts[0].noise.is_independent:
            verdict += ". Find a better model, or if the noise wanders, give autocorrelation"
        notes.append(
            f"Runs test of the residuals by {x[0] if x else 'row'}: {_counted(runs, 'run')}, "
            f"{expected:.1f} expected, p = {p_value:.2g}{verdict}."
        )
    largest = sorted(np.argpartition(-abs(z), min(2, len(z) - 1))[:3], key=lambda k: -abs(z[k]))
    shown = [f"{_place_of(fit, used[k])} {z[k]:+.3g}" for k in largest]
    notes.append(
        f"Largest {min(p.noise.residual_kind for p in parts)} residuals: {'; '.join(shown)}."
    )
    if each := weights_of(fit):
        weights = np.concatenate(each)
        limit = 1 if ROBUST[fit.problem.options.robust] == "huber" else DOWN_WEIGHTED
        low = sorted(np.flatnonzero(weights < limit).tolist(), key=weights.__getitem__)
        named = listing((f"{_place_of(fit, k)} ({weights[k]:.2g})" for k in low), 30)
        notes.append(f"Down-weighted, to below {limit:g} of the weight: {named or 'none'}.")
    return notes
