"""The plain, immutable record of a finished fit, and going back from it to the data."""

from __future__ import annotations

import math
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from .._input.data import read_only
from .._models.parts import as_complex
from .._models.sources import FactorModel, LostModel
from .._native import Floats, Rounding, Solution, Sparse, codes, routines
from .tasks import Outcome, Problem, evaluate, round_outcome
from .x_errors import shifts_at

# The data are unchanged if no residual has moved by more than the first of the scatter, or by
# more than rounding explains: the second of the model's terms, and the third of y.
_OF_SCATTER, _OF_TERMS, _OF_Y = 1e-4, 1e-12, 1e-13


class Summary(NamedTuple):
    """What the statistics of a fit need of its data."""

    total: float  # the chi2 of the best constant
    of_priors: float  # their share of the fit's chi2
    constant: float  # -2 log likelihood, less chi2, if sigma is absolute
    digest: str  # the same for fits of the same data
    x_range: tuple[float, float] | None
    errors_digest: str = ""  # the same if each datum has the same errors; 0.2 did not save it


class Labels(NamedTuple):
    """What the caller, or a saved fit, has said of the data."""

    y_name: str = "y"
    x_name: str = ""
    source: str = ""
    lines: Any = None  # of each datum, in its file
    notes: tuple[str, ...] = ()  # what the report said of them before the fit was saved
    left_out: int = 0
    function: str = ""  # the model's signature, before the fit was saved
    summary: Summary | None = None  # likewise


class Record(NamedTuple):
    problem: Problem
    outcome: Outcome
    checksums: tuple[int, int]  # of sigma and y, which are not copied
    labels: Labels = Labels()
    before: Record | None = None  # the fit that this one was rounded from
    rounding: Rounding | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return self.problem.parameters.names

    @property
    def solution(self) -> Solution:
        return self.outcome.solution

    @property
    def unrounded(self) -> Record:
        return self.before or self

    @property
    def p_value(self) -> float | None:
        known = self.problem.data.weighted and not self.problem.options.robust
        if self.problem.options.counts:
            known = not math.isnan(self.solution.p_value)
        return self.solution.p_value if known else None

    @property
    def undetermined(self) -> tuple[str, ...]:
        return tuple(compress(self.names, self.solution.undetermined))

    @property
    def at_bound(self) -> tuple[str, ...]:
        return tuple(compress(self.names, self.solution.roles == codes.AT_BOUND))

    @property
    def text(self) -> tuple[str, ...]:
        return tuple(routines.decimal_of(value)[0] for value in self.solution.values)

    @property
    def digits(self) -> int:
        free = ~np.isin(self.solution.roles, (codes.FIXED, codes.TIED))
        return sum(routines.decimal_of(value)[1] for value in self.solution.values[free])

    def with_solution(self, **changes: Any) -> Record:
        solution = self.solution._replace(**changes)
        return self._replace(outcome=self.outcome._replace(solution=solution))


def record_of(problem: Problem, outcome: Outcome) -> Record:
    return Record(problem, outcome, (problem.data.checksum(), problem.data.y_checksum()))


def rounded(fit: Record, rounding: Rounding, progress: bool | None) -> Record:
    problem = problem_for(fit, "round", with_rows=rounding.method == codes.SHORTEST)
    if progress is not None:
        problem = problem._replace(options=problem.options._replace(progress=progress))
    outcome = round_outcome(problem, fit.outcome, rounding)
    return fit._replace(outcome=outcome, before=fit, rounding=rounding)


def problem_for(fit: Record, purpose: str, with_rows: bool = False) -> Problem:
    """The problem, as its factor if that will do, and else after a check of its data."""
    problem, factor = fit.problem._replace(prior_unit=fit.solution.prior_unit), fit.outcome.factor
    problem = problem._replace(options=problem.options._replace(search=0))
    if factor and not (problem.has_rows and (with_rows or problem.options.robust)):
        plain = problem.options._replace(robust=0)
        return problem._replace(model=FactorModel(factor), options=plain)
    if isinstance(problem.model, LostModel):
        raise ValueError(f"a loaded fit has no data; fit again in order to {purpose}")
    check_sigma(fit)
    problem.model.forget()
    if not _still_gives(problem, fit.outcome):
        raise ValueError(
            "the data or the model were changed after the fit; fit again, or pass copies"
        )
    return problem


def check_sigma(fit: Record) -> None:
    if fit.problem.data.checksum() != fit.checksums[0]:
        raise ValueError("sigma was changed after the fit; fit again, or pass a copy")


def check_data(fit: Record) -> None:
    check_sigma(fit)
    if fit.problem.data.y_checksum() != fit.checksums[1]:
        raise ValueError("y was changed after the fit; fit again, or pass a copy")


def _still_gives(problem: Problem, outcome: Outcome) -> bool:
    """The data are not copied, so see that they and the model give the fit's residuals."""
    solution, data = outcome.solution, problem.data
    residuals, chi2 = evaluate(problem, solution.values)
    triangle, sizes = solution.triangle, np.append(solution.values[solution.solved], 0.0)
    terms = abs(
        triangle.values * sizes[triangle.columns]
        if isinstance(triangle, Sparse)
        else triangle * sizes
    ).max(initial=0)
    allowed = _OF_SCATTER * math.sqrt(solution.chi2 / solution.n_data) + _OF_TERMS * float(terms)
    if residuals is None or outcome.residuals is None:  # not in memory, or no longer finite
        plain = not (problem.options.robust or problem.parameters.n_priors)
        return bool(abs(chi2**0.5 - solution.chi2**0.5) <= allowed) if plain else chi2 >= 0
    with np.errstate(all="ignore"):
        changes = (abs(residuals - outcome.residuals) - _OF_Y * abs(data.y)) / data.sigma
    return bool(changes.max(where=data.used(), initial=0) <= allowed)


def with_residuals(fit: Record) -> Record:
    """A rounding on the factor leaves its residuals until they are asked for."""
    if fit.outcome.residuals is not None or fit.unrounded.outcome.residuals is None:
        return fit
    problem = problem_for(fit.unrounded, "find the residuals", with_rows=True)
    residuals = evaluate(problem, fit.solution.values)[0]
    return fit._replace(outcome=fit.outcome._replace(residuals=residuals))


def residuals_of(fit: Record) -> Any:
    """As the caller has the data."""
    if not fit.problem.in_memory:
        return fit.problem.model.lazy_residuals(fit.solution.values)
    residuals = residuals_in_y(fit)
    return None if residuals is None else as_given(fit, residuals)


def residuals_in_y(fit: Record) -> Floats | None:
    """As Fortran has the data. With errors in x, they are from the curve at the shifted x."""
    if fit.problem.has_x_errors:
        return shifts_at(fit.problem, fit.solution.values)[0]
    return with_residuals(fit).outcome.residuals


def fitted_values(fit: Record) -> Floats:
    residuals = residuals_in_y(fit)
    assert residuals is not None
    return fit.problem.data.y - residuals


def as_given(fit: Record, values: Floats) -> Any:
    """A value for each datum, in the shape of the caller's y, or in a list of those."""
    restored, curve = read_only(fit.problem.data.restore(values)), fit.problem.curve
    if not curve.sets and curve.part is None:
        return restored
    sets, found = fit.problem.sets, []
    parts = np.split(restored.ravel(), np.cumsum([math.prod(one.shape) for one in sets])[:-1])
    for part, one in zip(parts, sets, strict=True):
        part = part.reshape(one.shape)
        found.append(part if one.curve.part is None else read_only(as_complex(*part)))
    return found if curve.is_list else found[0]


def weights_of(fit: Record) -> Floats | None:
    """The robust weights, as Fortran has the data."""
    data, scheme = fit.problem.data, fit.problem.options.robust
    if not scheme or (residuals := with_residuals(fit).outcome.residuals) is None:
        return None
    check_sigma(fit)
    standardised = np.where(data.used(), residuals / data.sigma, np.nan)
    weights = routines.robust_weights(scheme, fit.solution.robust_scale, standardised)
    weights[np.isnan(standardised)] = np.nan
    return weights
