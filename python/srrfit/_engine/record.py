"""The plain, immutable record of a finished fit, and going back from it to the data."""

from __future__ import annotations

import math
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from .._input.data import checksum
from .._native import Floats, Rounding, Solution, Sparse, codes, routines
from .chunks import lazy_residuals
from .problem import Misses, Outcome, Part, Problem
from .tasks import evaluate, round_outcome

# The data are unchanged if no residual has moved by more than the sum of these.
_OF_SCATTER = 1e-4  # far below anything that matters to the fit
_OF_TERMS = 1e-12  # of the model's terms: their rounding errors
_OF_Y = 1e-13  # likewise


class Summary(NamedTuple):
    """What the statistics of a fit need of its data."""

    total: float  # the chi2 of the best constant
    of_priors: float  # their share of the fit's chi2
    constant: float  # -2 log likelihood, less chi2, if sigma is absolute
    digest: str  # the same for fits of the same data
    x_range: tuple[float, float] | None
    errors_digest: str = ""  # the same if each datum has the same errors; 0.2 did not save it
    y_digest: str = ""  # of the data without their errors; nor this


class Labels(NamedTuple):
    """What the caller, or a saved fit, has said of the data."""

    y_name: str = "y"
    x_name: str = ""
    source: str = ""
    lines: Any = None  # of each datum, in its file
    notes: tuple[str, ...] = ()  # what the report said of them before the fit was saved
    left_out: int = 0
    summary: Summary | None = None  # as it was before the fit was saved


class Record(NamedTuple):
    problem: Problem
    outcome: Outcome
    checksums: list[tuple[int, int]]  # of each part's sigma and y, which are not copied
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
        known = self.problem.is_weighted and not self.problem.options.robust
        if self.outcome.noise.has_scale:  # which has made chi2 what it is
            return None
        if self.problem.has_absolute_noise:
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

    @property
    def rounding_order(self) -> tuple[str, ...]:
        turns, places = self.solution.turns, np.flatnonzero(self.solution.solved)
        if self.rounding is None or turns is None:
            return ()
        if codes.ROUNDINGS[self.rounding.method] == "srr":
            places = places[np.argsort(turns[places], kind="stable")]
        return tuple(self.names[j] for j in places)

    def with_solution(self, **changes: Any) -> Record:
        solution = self.solution._replace(**changes)
        return self._replace(outcome=self.outcome._replace(solution=solution))


def record_of(problem: Problem, outcome: Outcome) -> Record:
    """A sigma that has followed the fit stays from now on as the fit left it."""
    checksums, has_rule, solution = [], False, outcome.solution
    if solution.searched:  # which may have bounded the widths of lines
        is_held = (solution.roles == codes.AT_BOUND) & (solution.values == 0)
        lower, upper = problem.parameters.limits[1:3]
        lower[is_held & (upper > 0)] = 0
    for part in problem.parts:
        checksums.append((checksum(part.noise.sigma), checksum(part.y, sees_order=False)))
        has_rule |= part.noise.rule is not None
    if (has_rule or problem.unknowns) and outcome.misses:
        noises: list[object] = [part.noise.settled(outcome.noise.values) for part in problem.parts]
        problem = problem.with_parts(noise=noises)._replace(unknowns=())
    return Record(problem, outcome, checksums)


def rounded(fit: Record, rounding: Rounding, progress: bool | None) -> Record:
    problem = problem_for(fit, "round", with_rows=rounding.method == codes.SHORTEST)
    if progress is not None:
        problem = problem._replace(options=problem.options._replace(progress=progress))
    outcome = round_outcome(problem, fit.outcome, rounding)
    return fit._replace(outcome=outcome, before=fit, rounding=rounding)


def problem_for(fit: Record, purpose: str, with_rows: bool = False) -> Problem:
    """The problem, as its factor if that will do, and else after a check of its data."""
    problem, factor = fit.problem._replace(prior_unit=fit.solution.prior_unit), fit.outcome.factor
    problem = problem._replace(options=problem.options._replace(search=-1))
    has_rows = problem.supply != codes.FROM_FACTOR
    if factor and not (has_rows and (with_rows or problem.options.robust)):
        return problem._replace(factor=factor, options=problem.options._replace(robust=0))
    if not has_rows:
        raise ValueError(f"a loaded fit has no data; fit again in order to {purpose}")
    check_data(fit, with_y=False)
    for part in problem.parts:
        part.model.forget()
    if not _still_gives(problem, fit.outcome):
        raise ValueError(
            "the data or the model were changed after the fit; fit again, or pass copies"
        )
    return problem


def quiet_problem_for(fit: Record, purpose: str, with_rows: bool = False) -> Problem:
    """For many refits, none of which is to show a progress bar."""
    problem = problem_for(fit, purpose, with_rows)
    return problem._replace(options=problem.options._replace(progress=False))


def check_data(fit: Record, with_y: bool = True) -> None:
    for part, (of_sigma, of_y) in zip(fit.problem.parts, fit.checksums, strict=True):
        if checksum(part.noise.sigma) != of_sigma and part.noise.rule is None:
            raise ValueError("sigma was changed after the fit; fit again, or pass a copy")
        if with_y and checksum(part.y, sees_order=False) != of_y:
            raise ValueError("y was changed after the fit; fit again, or pass a copy")


@np.errstate(all="ignore")
def _still_gives(problem: Problem, outcome: Outcome) -> bool:
    """The data are not copied, so see that they and the model give the fit's residuals."""
    solution = outcome.solution
    misses, chi2 = evaluate(problem, solution.values)
    triangle, sizes = solution.triangle, np.append(solution.values[solution.solved], 0.0)
    terms = abs(
        triangle.values * sizes[triangle.columns]
        if isinstance(triangle, Sparse)
        else triangle * sizes
    ).max(initial=0)
    allowed = _OF_SCATTER * math.sqrt(solution.chi2 / solution.n_data) + _OF_TERMS * float(terms)
    if misses is None or outcome.misses is None:  # not in memory, or no longer finite
        plain = not (problem.options.robust or problem.parameters.n_priors)
        return bool(abs(chi2**0.5 - solution.chi2**0.5) <= allowed) if plain else chi2 >= 0
    for part, now, before in zip(problem.parts, misses, outcome.misses, strict=True):
        changes = (abs(now.residuals - before.residuals) - _OF_Y * abs(part.y)) / part.noise.sigma
        if not changes.max(where=part.used, initial=0) <= allowed:
            return False
    return True


def with_misses(fit: Record) -> Record:
    """A rounding on the factor leaves its residuals until they are asked for."""
    if fit.outcome.misses is not None or fit.unrounded.outcome.misses is None:
        return fit
    problem = problem_for(fit.unrounded, "find the residuals", with_rows=True)
    misses = evaluate(problem, fit.solution.values)[0]
    return fit._replace(outcome=fit.outcome._replace(misses=misses))


def parts_with_misses(fit: Record) -> list[tuple[Part, Misses]]:
    """None at all, if the data are not in memory."""
    misses = with_misses(fit).outcome.misses
    return [] if misses is None else list(zip(fit.problem.parts, misses, strict=True))


def as_given(fit: Record, results: list[Any]) -> Any:
    """From a result for each set."""
    return results if fit.problem.is_list else results[0]


def _residuals(fit: Record, place: int, column: int = -1) -> Any:
    """In y, or in one of the variables with errors, as the caller has the data."""
    part, misses = fit.problem.parts[place], fit.outcome.misses
    if misses is None:
        return lazy_residuals(fit.problem, part, fit.solution.values, column)
    residuals, shifts = misses[place]
    if shifts is not None and column >= 0 and part.noise.n_sharing > 1:
        shape = part.layout.shape if part.layout.responses else part.layout.shape[1:]
        return shifts[: math.prod(shape), column].reshape(shape).copy()
    residuals = part.noise.in_unit_of_data(residuals)
    return part.layout.as_given(residuals if shifts is None else shifts[:, column].copy())


def residuals_of(fit: Record) -> Any:
    if fit.problem.supply == codes.FROM_FACTOR:
        return None
    return as_given(fit, [_residuals(fit, place) for place in range(len(fit.problem.parts))])


def x_residuals_of(fit: Record) -> Any:
    """For each set: one array, one for each row of x, or a mapping by column."""
    found: list[Any] = []
    for place, part in enumerate(fit.problem.parts):
        keys = part.noise.shifted
        each = [_residuals(fit, place, column) for column in range(len(keys))]
        if len(each) > 1:
            each = [
                dict(zip(keys, each, strict=True)) if isinstance(keys[0], str) else np.stack(each)
            ]
        found.append(each[0] if each else None)
    return None if all(some is None for some in found) else as_given(fit, found)


def weights_of(fit: Record) -> list[Floats] | None:
    """The robust weights of each part's rows, with NaN for those that are left out."""
    scheme, scale = fit.problem.options.robust, fit.solution.robust_scale
    if not scheme or not (pairs := parts_with_misses(fit)):
        return None
    check_data(fit, with_y=False)
    whitened = [(part.used, part.noise.whitened(misses.residuals)) for part, misses in pairs]
    return [
        np.where(used, routines.robust_weights(scheme, scale, z), np.nan) for used, z in whitened
    ]
