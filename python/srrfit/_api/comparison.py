"""Fits of different models to the same data, side by side."""

from __future__ import annotations

import html
import math
from dataclasses import dataclass

import numpy as np

from .._analysis.statistics import criteria, summary_of
from .._engine.record import Record, Summary
from .._errors import listing
from .._input.data import read_only
from .._native import Floats, core
from .._output.formats import in_columns
from .._output.report import model_texts
from .result import Fit, record_in


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """A table with a row for each fit, in the order given.

    Attributes
    ----------
    f, p_value
        For two fits that differ in dof: the fall in chi2 for each added parameter, over the larger
        model's chi2/dof unless sigma is absolute; and the chance of so large a fall. Else None.
    """

    models: tuple[str, ...]
    chi2: Floats
    dof: Floats
    aic: Floats
    bic: Floats
    f: float | None
    p_value: float | None
    _verdict: str

    def __repr__(self) -> str:
        rows = [["model", "chi2", "dof", "AIC", "ΔAIC", "BIC", "ΔBIC"]]
        for k, model in enumerate(self.models):
            scores = [(a[k], a[k] - a.min() if a[k] > a.min() else 0) for a in (self.aic, self.bic)]
            numbers = [f"{number:.2f}" for pair in scores for number in pair]
            rows.append([model, f"{self.chi2[k]:.6g}", str(self.dof[k]), *numbers])
        return "\n".join([*in_columns(rows, left=1, rule=True), "", self._verdict])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _nested_test(
    fits: list[Record], summaries: list[Summary]
) -> tuple[float | None, float | None, str]:
    solutions = [fit.solution for fit in fits]
    priors = [fit.problem.parameters.n_priors for fit in fits]
    if priors[0] != priors[1]:  # which are then no data that both fits share
        for k, (found, summary) in enumerate(zip(solutions, summaries, strict=True)):
            chi2, dof = max(0.0, found.chi2 - summary.of_priors), max(0, found.dof - priors[k])
            dse = math.sqrt(chi2 / dof) if dof else math.nan
            solutions[k] = found._replace(chi2=chi2, dof=dof, dse=dse)
    large, small = sorted(solutions, key=lambda solution: solution.dof)
    added, fall = small.dof - large.dof, small.chi2 - large.chi2
    if not added:
        return None, None, "The models have as many parameters, so no test applies."
    if fall < -1e-6 * large.chi2:
        text = "The larger model fits worse: it does not contain the other, or missed its minimum."
        return 0.0, 1.0, text
    ratio = max(fall, 0.0) / added
    if fits[0].problem.options.absolute_sigma:
        p_value = core.chi2_probability(ratio * added, added)
        test = f"Likelihood ratio test: chi2 falls by {fall:.4g} for {added} more"
    else:
        ratio = ratio / large.dse**2 if large.chi2 or not large.dof else math.inf if ratio else 0.0
        p_value = core.f_probability(ratio, added, large.dof)
        test = f"F test: F({added}, {large.dof}) = {ratio:.4g}"
    weak = ", and priors that are weak beside the data" * (priors[0] != priors[1])
    return ratio, p_value, f"{test}, p = {p_value:.3g}. It presumes nested models{weak}."


def _check_alike(pair: list[Record], summaries: list[Summary], k: int, fits_noise: bool) -> None:
    """Where a noise is fitted, only the data must be the same."""
    (a, b), problems = summaries, [fit.problem for fit in pair]
    is_free = fits_noise and a.y_digest and b.y_digest
    if a.y_digest != b.y_digest if is_free else a.digest != b.digest:
        raise ValueError(f"fits 0 and {k} are of different data, or differ in sigma")
    in_x = {any(part.noise.shifted for part in one.parts) for one in problems}
    laws = {frozenset(part.noise.law for part in one.parts) for one in problems}
    has_digests = a.errors_digest and b.errors_digest and not is_free
    if (a.errors_digest != b.errors_digest if has_digests else len(in_x) > 1) or len(laws) > 1:
        raise ValueError(
            f"fits 0 and {k} differ in noise or sigma_x, or in which datum has which sigma; "
            "give them the same"
        )
    if len({one.options.absolute_sigma for one in problems}) > 1 and not is_free:
        raise ValueError(f"fits 0 and {k} differ in absolute_sigma; give them the same")


def compare(*fits: Fit) -> Comparison:
    """Compare fits of the same data, as they were before any rounding. Print the result."""
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise TypeError("compare needs two or more fits, as in compare(line, parabola)")
    records = [record_in(fit).unrounded for fit in fits]
    if any(fit.problem.options.robust for fit in records):
        raise ValueError("compare is not for robust fits, whose weights differ with the model")
    summaries = [summary_of(fit, "compare") for fit in records]
    fits_noise = any(fit.outcome.noise.names for fit in records)
    for k in range(1, len(fits)):
        _check_alike([records[0], records[k]], [summaries[0], summaries[k]], k, fits_noise)
    has_test = len(fits) == 2 and not fits_noise
    f, p_value, test = _nested_test(records, summaries) if has_test else (None, None, "")
    if fits_noise:
        test = "The noise was fitted, so chi2 does not tell the fits apart, and no test applies."
    texts = ("; ".join(model_texts(fit).values()) or ", ".join(fit.names) for fit in records)
    models = tuple(text if len(text) <= 60 else text[:56] + " ..." for text in texts)
    noises = (listing(fit.outcome.noise.names, 3) for fit in records)
    models = tuple(m + f"; with {n}" * bool(n) for m, n in zip(models, noises, strict=True))
    chi2, dof = zip(*((fit.solution.chi2, fit.solution.dof) for fit in records), strict=True)
    aic, bic = zip(*map(criteria, records, summaries), strict=True)
    verdict = f"The lowest AIC or BIC marks the better model.\n{test}".strip()
    columns = [read_only(np.array(column)) for column in (chi2, dof, aic, bic)]
    return Comparison(models, columns[0], columns[1], columns[2], columns[3], f, p_value, verdict)
