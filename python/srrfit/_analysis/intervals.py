"""Intervals that do not assume a linear model, and the joint region of two parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from .._engine.batches import Batch, Rows
from .._engine.record import Record, fitted_values, problem_for, weights_of
from .._engine.tasks import Problem, progress_bar, refit
from .._engine.x_errors import change_errors, shifts_at
from .._errors import warn
from .._input.data import read_only
from .._input.options import probability, whole_number
from .._input.parameters import index_of
from .._models.shifted import XErrors
from .._models.sources import FactorModel, ProgramModel
from .._native import (
    CONVERGED,
    FREE,
    Floats,
    as_sparse,
    compact,
    core,
    coverage_factor,
    profile_end,
    spreads_of,
)

_LOWER = 0.01  # of the limit: a fall in chi2 that is more than a refit's noise
_DATA_AT_A_TIME = 2**18


class Interval(tuple[float, float]):
    """(low, high). ``ends`` says of each whether it is "closed", "open" or at a "bound"."""

    ends: tuple[str, str]

    def __new__(cls, limits: Any, ends: tuple[str, str] = ("closed", "closed")) -> Self:
        interval = super().__new__(cls, map(float, limits))
        interval.ends = ends
        return interval

    def __repr__(self) -> str:
        pairs = zip(self, self.ends, strict=True)
        return (
            f"({', '.join(f'{v!r}' if end == 'closed' else f'{v!r} [{end}]' for v, end in pairs)})"
        )


def _quiet(fit: Record, purpose: str) -> Problem:
    problem = problem_for(fit, purpose)
    return problem._replace(options=problem.options._replace(progress=False))


def _with_frozen_weights(fit: Record, problem: Problem) -> Problem:
    """A robust fit's errors are those of its final weights, and so is its profile."""
    if not problem.options.robust:
        return problem
    weights, data = weights_of(fit), problem.data
    if weights is None:
        raise ValueError("the profile of a robust fit needs its data in memory")
    with np.errstate(divide="ignore"):
        sigma = data.sigma / np.sqrt(np.nan_to_num(weights))
    return problem._replace(
        data=data._replace(sigma=sigma), options=problem.options._replace(robust=0)
    )


def profile(fit: Record, name: str) -> Interval:
    j = fit.problem.parameters.index(name, "profile")
    parameters, solution = fit.problem.parameters, fit.solution
    if parameters.fixed[j] or fit.names[j] in parameters.ties:
        raise ValueError(f"{name} is fixed or tied, so it has no profile; use propagate")
    value, width = float(fit.solution.values[j]), float(fit.solution.uncertainty[j])
    unconstrained = not (parameters.ties or _has_bounds(fit.problem))
    if fit.outcome.factor is not None and unconstrained:  # chi2 is a parabola
        kind = "open" if width == math.inf else "closed"
        return Interval((value - width, value + width), (kind, kind))
    limit = solution.coverage * solution.scale
    if not limit > 0:
        return Interval((value + limit, value + limit))
    if solution.roles[j] == FREE:  # priors and robust weights give each error a scale of its own
        column = int(solution.solved[:j].sum())
        limit = width / spreads_of(solution.triangle)[column]
    problem = _with_frozen_weights(fit, _quiet(fit, "find a profile"))
    lower_at: list[float] = []

    def end(bound: float) -> tuple[float, str]:
        path = {value: solution.values}

        def excess(trial: float) -> float:
            """The root of the rise in chi2, in units of its limit; NaN where there is no fit."""
            start = path[min(path, key=lambda known: abs(known - trial))].copy()
            start[j] = trial
            outcome = refit(problem._replace(parameters=parameters.starting_at(start, [j])))
            if outcome is None:
                return math.nan
            rise = outcome.solution.chi2 - solution.chi2
            if rise < -_LOWER * limit**2:
                lower_at.append(trial)
            if outcome.status != CONVERGED and rise > limit**2:
                return math.nan
            if rise < 4 * limit**2:
                path[trial] = outcome.solution.values
            return math.sqrt(max(rise, 0.0)) / limit

        return profile_end(excess, value, width, bound)

    (low, low_end), (high, high_end) = (end(float(bound)) for bound in parameters.limits[1:3, j])
    if lower_at:
        warn(f"chi2 is lower at {name} = {lower_at[0]:g}; fit again from there")
    for side, kind in (("lower", low_end), ("upper", high_end)):
        if kind != "closed":
            state = "is open: chi2 never reaches its limit" if kind == "open" else "is at a bound"
            warn(f"the {side} end of the profile of {name} {state}")
    return Interval((low, high), (low_end, high_end))


def region(fit: Record, name1: str, name2: str, points: int) -> Floats:
    pair = [fit.problem.parameters.index(name, "region") for name in (name1, name2)]
    for j in pair:
        if not 0 < fit.solution.stderr[j] < math.inf or pair[0] == pair[1]:
            raise ValueError(
                f"region needs two parameters with finite errors, unlike {fit.names[j]}"
            )
    solution, count = fit.solution, whole_number("points", points)
    rows, errors = compact(solution.root, pair) * solution.scale, fit.problem.options[:2]
    ellipse: Floats = solution.values[pair] + core.get_region(*rows, *errors, solution.dof, count)
    return ellipse


@dataclass(frozen=True, eq=False)
class Simulation:
    """Refits of synthetic data. ``samples`` has a row for each, of NaN for the ``failed`` ones."""

    names: tuple[str, ...]
    samples: Floats = field(repr=False)
    failed: int
    _fit: Record = field(repr=False)

    def interval(self, name: str, confidence: float | None = None) -> Interval:
        """The central percentiles, widened by Student's t where the scatter was estimated."""
        j, fit = index_of(self.names, name, "interval"), self._fit
        level = fit.problem.options.confidence if confidence is None else probability(confidence)
        if self.failed == len(self.samples):
            raise ValueError("every refit failed, so there is no interval")
        limits = np.nanquantile(self.samples[:, j], [(1 - level) / 2, (1 + level) / 2])
        widening = coverage_factor(
            level, fit.solution.dof, fit.problem.options.absolute_sigma
        ) / coverage_factor(level, 1, True)
        limits = fit.solution.values[j] + widening * (limits - fit.solution.values[j])
        low, high = fit.problem.parameters.limits[1:3, j]
        ends = (
            "bound" if limits[0] <= low else "closed",
            "bound" if limits[1] >= high else "closed",
        )
        return Interval(np.clip(limits, low, high), ends)


def monte_carlo(fit: Record, n: int, seed: Any, progress: bool) -> Simulation:
    samples = np.full((whole_number("n", n), len(fit.names)), np.nan)
    solution, rng = fit.solution, np.random.default_rng(seed)
    if fit.undetermined or math.isnan(solution.scale):
        raise ValueError("monte_carlo needs a fit whose errors are finite")
    problem = _quiet(fit, "simulate data")
    if not problem.in_memory:
        raise ValueError("monte_carlo of a nonlinear or robust fit needs its data in memory")
    is_plain = not (
        problem.parameters.ties or problem.parameters.n_priors or problem.options.robust
    )
    with progress_bar("simulating", " fits", n, progress) as bar:
        if is_plain and isinstance(problem.model, FactorModel) and not _has_bounds(problem):
            root = solution.root if isinstance(solution.root, np.ndarray) else None
            errors = solution.scale * rng.standard_normal((n, solution.root.shape[1]))
            steps = (
                errors @ root.T
                if root is not None
                else list(map(as_sparse(solution.root).times, errors))
            )
            samples[:] = solution.values + steps  # which is what each refit would give
        elif (
            is_plain
            and isinstance(problem.model, ProgramModel)
            and not (problem.has_x_errors or problem.options.max_cycles or problem.options.method)
        ):
            _refit_side_by_side(fit, problem.model, rng, samples, bar.update)
        else:
            for sample in samples:
                outcome = refit(_synthetic(fit, problem, rng))
                bar.update()
                if outcome and outcome.status == CONVERGED and not outcome.solution.null.shape[1]:
                    sample[:] = outcome.solution.values
    failed = int(np.isnan(samples[:, 0]).sum())
    if failed:
        warn(
            f"{failed} of {n} refits failed; their samples are NaN, and intervals may be too narrow"
        )
    return Simulation(fit.names, read_only(samples), failed, fit)


def _has_bounds(problem: Problem) -> bool:
    return bool(np.isfinite(problem.parameters.limits[1:3]).any())


def _refit_side_by_side(
    fit: Record,
    model: ProgramModel,
    rng: np.random.Generator,
    samples: Floats,
    count: Callable[[int], Any],
) -> None:
    problem, data, values = fit.problem, fit.problem.data, fit.solution.values
    options = problem.options._replace(search=-1)
    batch = Batch(model.program, problem.parameters.starting_at(values), options, data.weighted)
    means, at_a_time = fitted_values(fit), max(1, _DATA_AT_A_TIME // len(data.y))
    for first in range(0, len(samples), at_a_time):
        some = samples[first : first + at_a_time]
        y = draw_data(fit, np.broadcast_to(means, (len(some), len(means))), rng)
        ends = len(means) * np.arange(len(some) + 1)
        results = batch.fit(Rows(model.columns, y.ravel(), data.sigma, ends, values[None]), count)
        some[:] = results.table[:, : len(values)]


def _synthetic(fit: Record, problem: Problem, rng: np.random.Generator) -> Problem:
    """The problem with data, and priors, drawn about the fitted model."""
    values, scale = fit.solution.values, fit.solution.scale
    parameters = problem.parameters.starting_at(values)
    if parameters.n_priors:
        prior = np.isfinite(parameters.limits[4])
        parameters.limits[3, prior] = rng.normal(values[prior], parameters.limits[4, prior])
    if isinstance(problem.model, FactorModel):  # independent errors stay so when rotated
        triangles = problem.model.factor.triangles
        if isinstance(triangles, tuple):  # each row's last entry is its residual
            rows = triangles[0]._replace(values=triangles[0].values.copy())
            rows.values[rows.ends[1:-1] - 1] = rng.normal(
                rows.times(np.append(values, 0))[:-1], scale
            )
            triangles = rows, *triangles[1:]
        else:
            triangles = triangles.copy(order="F")
            triangles[:-1, -1, 0] = rng.normal(triangles[:-1, :-1, 0] @ values, scale)
        factor = problem.model.factor._replace(triangles=triangles)
        return problem._replace(model=FactorModel(factor), parameters=parameters)
    data, residuals = problem.data, fit.outcome.residuals
    assert residuals is not None
    problem = problem._replace(parameters=parameters)
    if problem.has_x_errors:
        residuals, shifts = shifts_at(problem, values)
    y = draw_data(fit, data.y - residuals, rng)

    def drawn(k: int, errors: XErrors) -> XErrors:
        first = sum(math.prod(one.shape) for one in problem.sets[:k])
        x = rng.normal(errors.x - shifts[k].residuals[:, :-1], scale * errors.sigma_x)
        return errors._replace(x=np.asfortranarray(x), y=y[first : first + len(x)])

    model = change_errors(problem.model, drawn) if problem.has_x_errors else problem.model
    return problem._replace(model=model, data=data._replace(y=y))


def draw_data(fit: Record, means: Floats, rng: np.random.Generator) -> Floats:
    """About these values of the model, which may have a row for each of several sets of draws."""
    data = fit.problem.data
    if fit.problem.options.counts:
        return rng.poisson(np.where(data.used(), np.maximum(means, 0), 0)).astype(float)
    draws = rng.standard_normal(means.shape)
    draws *= fit.solution.scale * np.where(data.used(), data.sigma, 0.0)
    return np.add(draws, means, out=draws)
