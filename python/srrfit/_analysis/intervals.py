"""Intervals that do not assume a linear model, and the joint region of two parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from .._engine.batches import Batch, Rows
from .._engine.problem import Misses, Part, Problem
from .._engine.record import Record, parts_with_misses, quiet_problem_for
from .._engine.tasks import find_profile, progress_bar, refit
from .._errors import warn
from .._input.data import read_only
from .._input.formula import Formula
from .._input.options import probability, whole_number
from .._input.parameters import index_of
from .._models.sources import ProgramModel
from .._native import CONVERGED, Factor, Floats, as_sparse, compact, core, coverage_factor
from .fitted_noise import dof_of_errors
from .profiles import in_terms_of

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


def profile(fit: Record, name: str) -> Interval:
    parameters = fit.problem.parameters
    is_formula = isinstance(name, str) and parameters.place_of(name) is None
    if is_formula and Formula(name).names != (name.strip(),):
        fit = in_terms_of(fit, name)
        return _interval(fit.problem, fit, len(fit.names) - 1, name)
    j = parameters.index(name, "profile")
    if parameters.fixed[j] or fit.names[j] in parameters.ties:
        raise ValueError(f"{name} is fixed or tied, so it has no profile; use propagate")
    value, width = float(fit.solution.values[j]), float(fit.solution.uncertainty[j])
    unconstrained = not (parameters.ties or _has_bounds(fit.problem))
    if fit.outcome.factor is not None and unconstrained:  # chi2 is a parabola
        kind = "open" if width == math.inf else "closed"
        return Interval((value - width, value + width), (kind, kind))
    return _interval(quiet_problem_for(fit, "find a profile"), fit, j, name)


def _interval(problem: Problem, fit: Record, j: int, name: str) -> Interval:
    if problem.options.robust and not problem.in_memory:
        raise ValueError("the profile of a robust fit needs its data in memory")
    ends, kinds, lower_at = find_profile(problem, fit.solution, j)
    if not math.isnan(lower_at):
        warn("lower_minimum", f"chi2 is lower at {name} = {lower_at:g}; fit again from there")
    for side, kind in zip(("lower", "upper"), kinds, strict=True):
        if kind != "closed":
            state = "is open: chi2 never reaches its limit" if kind == "open" else "is at a bound"
            warn("open_profile", f"the {side} end of the profile of {name} {state}")
    return Interval(ends, (kinds[0], kinds[1]))


def region(fit: Record, name1: str, name2: str, points: int) -> Floats:
    pair = [fit.problem.parameters.index(name, "region") for name in (name1, name2)]
    for j in pair:
        if not 0 < fit.solution.stderr[j] < math.inf or pair[0] == pair[1]:
            raise ValueError(
                f"region needs two parameters with finite errors, unlike {fit.names[j]}"
            )
    solution, count = fit.solution, whole_number("points", points)
    rows, errors = compact(solution.root, pair) * solution.scale, fit.problem.options[:2]
    ellipse: Floats = solution.values[pair] + core.get_region(
        *rows, *errors, dof_of_errors(fit), count
    )
    return ellipse


@dataclass(frozen=True, eq=False)
class Simulation:
    """Refits of synthetic data. ``samples`` has a row for each, with NaN if it ``failed``."""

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
            level, dof_of_errors(fit), fit.problem.options.absolute_sigma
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
    problem = quiet_problem_for(fit, "simulate data")
    if problem.factor is None and not problem.in_memory:
        raise ValueError("monte_carlo of a nonlinear or robust fit needs its data in memory")
    is_plain = not (
        problem.parameters.ties or problem.parameters.n_priors or problem.options.robust
    )
    with progress_bar("simulating", " fits", n, progress) as bar:
        if is_plain and problem.factor is not None and not _has_bounds(problem):
            root = solution.root if isinstance(solution.root, np.ndarray) else None
            errors = solution.scale * rng.standard_normal((n, solution.root.shape[1]))
            steps = (
                errors @ root.T
                if root is not None
                else list(map(as_sparse(solution.root).times, errors))
            )
            samples[:] = solution.values + steps  # which is what each refit would give
        elif is_plain and _suits_a_batch(problem):
            _refit_side_by_side(fit, rng, samples, bar.update)
        else:
            for sample in samples:
                outcome = refit(_synthetic(fit, problem, rng))
                bar.update()
                if outcome and outcome.status == CONVERGED and not outcome.solution.null.shape[1]:
                    sample[:] = outcome.solution.values
    failed = int(np.isnan(samples[:, 0]).sum())
    if failed:
        warn(
            "failed_refits",
            f"{failed} of {n} refits failed; their samples are NaN, and intervals may be too "
            "narrow",
        )
    return Simulation(fit.names, read_only(samples), failed, fit)


def _has_bounds(problem: Problem) -> bool:
    return bool(np.isfinite(problem.parameters.limits[1:3]).any())


def _suits_a_batch(problem: Problem) -> bool:
    (model, _, noise, *_), options = problem.parts[0], problem.options
    is_one_program = (
        len(problem.parts) == 1 and isinstance(model, ProgramModel) and not model.members
    )
    is_usual = problem.factor is None and not (options.max_cycles or options.method)
    is_simple = noise.is_independent and not noise.shifted and noise.law != "binomial"
    return is_one_program and is_usual and is_simple


def _refit_side_by_side(
    fit: Record, rng: np.random.Generator, samples: Floats, count: Callable[[int], Any]
) -> None:
    ((part, misses),), values = parts_with_misses(fit), fit.solution.values
    problem, model, noise = fit.problem.starting_at(values), part.model, part.noise
    assert isinstance(model, ProgramModel)
    batch = Batch(model.program, problem.parameters, problem.options, noise)
    means, at_a_time = part.y - misses.in_y, max(1, _DATA_AT_A_TIME // len(part.y))
    for first in range(0, len(samples), at_a_time):
        some = samples[first : first + at_a_time]
        y = noise.draw(np.broadcast_to(means, (len(some), len(means))), fit.solution.scale, rng)
        ends = len(means) * np.arange(len(some) + 1)
        results = batch.fit(Rows(model.columns, y.ravel(), noise.sigma, ends, values[None]), count)
        some[:] = results.table[:, : len(values)]


def _synthetic(fit: Record, problem: Problem, rng: np.random.Generator) -> Problem:
    """The problem with data, and priors, drawn about the fitted model."""
    values, scale = fit.solution.values, fit.solution.scale
    problem = problem.starting_at(values)
    if (parameters := problem.parameters).n_priors:
        prior = np.isfinite(parameters.limits[4])
        draws = rng.standard_normal(prior.sum())
        draws = draws @ parameters.joint_prior[1] if parameters.joint_prior else draws
        parameters.limits[3, prior] = values[prior] + draws * parameters.limits[4, prior]
    if problem.factor is not None:
        return problem._replace(factor=_drawn_factor(problem.factor, values, scale, rng))
    parts = [_drawn_part(part, misses, scale, rng) for part, misses in parts_with_misses(fit)]
    return problem._replace(parts=tuple(parts))


def _drawn_part(part: Part, misses: Misses, scale: float, rng: np.random.Generator) -> Part:
    part = part._replace(y=part.noise.draw(part.y - misses.in_y, scale, rng))
    if (sigma_x := part.noise.sigma_x) is None or misses.shifts is None:
        return part
    on_curve = part.model.variables()[:, : sigma_x.shape[1]] - misses.shifts[:, :-1]
    own = slice(len(sigma_x) // part.noise.n_sharing)
    x = np.tile(rng.normal(on_curve[own], scale * sigma_x[own]), (part.noise.n_sharing, 1))
    return part._replace(model=part.model.moved_to(x))


def _drawn_factor(factor: Factor, values: Floats, scale: float, rng: np.random.Generator) -> Factor:
    """Independent errors stay so when they are rotated into a triangle."""
    triangles = factor.triangles
    if isinstance(triangles, tuple):  # each row's last entry is its residual
        rows = triangles[0]._replace(values=triangles[0].values.copy())
        rows.values[rows.ends[1:-1] - 1] = rng.normal(rows.times(np.append(values, 0))[:-1], scale)
        return factor._replace(triangles=(rows, *triangles[1:]))
    triangles = triangles.copy(order="F")
    triangles[:-1, -1, 0] = rng.normal(triangles[:-1, :-1, 0] @ values, scale)
    return factor._replace(triangles=triangles)
