"""Intervals that do not assume a linear model, and the joint region of two parameters."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ._binding import FREE, UNDETERMINED, Floats, Status, coverage_factor
from ._data import read_only
from ._errors import warn
from ._models import FactorModel
from ._options import probability, whole_number
from ._parameters import index_of
from ._problem import Problem, progress_bar

if TYPE_CHECKING:
    from ._result import Fit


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


def _quiet(fit: Fit, purpose: str) -> Problem:
    problem = fit._problem_for(purpose)
    return problem._replace(options=problem.options._replace(progress=False))


def _with_frozen_weights(fit: Fit, problem: Problem) -> Problem:
    """A robust fit's errors are those of its final weights, and so is its profile."""
    if not problem.options.robust:
        return problem
    weights, data = fit.robust_weights, problem.data
    if weights is None:
        raise ValueError("the profile of a robust fit needs its data in memory")
    with np.errstate(divide="ignore"):
        sigma = data.sigma / np.sqrt(
            np.nan_to_num(weights if data.kept is None else weights[data.kept])
        )
    return problem._replace(
        data=data._replace(sigma=sigma), options=problem.options._replace(robust=0)
    )


def profile(fit: Fit, name: str) -> Interval:
    j = index_of(fit.names, name, "profile")
    parameters, solution = fit._problem.parameters, fit._outcome.solution
    if parameters.fixed[j] or fit.names[j] in parameters.ties:
        raise ValueError(f"{name} is fixed or tied, so it has no profile; use propagate")
    value, width = float(fit.values[j]), float(fit.uncertainty[j])
    if fit._outcome.factor is not None and not parameters.constrained:  # chi2 is a parabola
        kind = "open" if width == math.inf else "closed"
        return Interval((value - width, value + width), (kind, kind))
    limit = solution.coverage * solution.scale
    if not limit > 0:
        return Interval((value + limit, value + limit))
    if solution.roles[j] == FREE:  # priors and robust weights give each error a scale of its own
        column = int(np.isin(solution.roles[:j], (FREE, UNDETERMINED)).sum())
        limit = width / np.hypot.reduce(np.linalg.inv(solution.triangle[:-1, :-1])[column])
    problem = _with_frozen_weights(fit, _quiet(fit, "find a profile"))
    at_bound = math.isnan(width)
    if not 0 < width < math.inf:
        width = 0.01 * (abs(value) or 1.0)

    lower_at: list[float] = []

    def end(bound: float) -> tuple[float, str]:
        path = {value: solution.values}

        def excess(trial: float) -> float:
            """The root of the rise in chi2, in units of its limit; NaN where there is no fit."""
            start = path[min(path, key=lambda known: abs(known - trial))].copy()
            start[j] = trial
            outcome = problem._replace(parameters=parameters.starting_at(start, [j])).refit()
            if outcome is None:
                return math.nan
            rise = outcome.solution.chi2 - solution.chi2
            if rise < -0.01 * limit**2:
                lower_at.append(trial)
            if outcome.status != Status.CONVERGED and rise > limit**2:
                return math.nan
            if rise < 4 * limit**2:
                path[trial] = outcome.solution.values
            return math.sqrt(max(rise, 0.0)) / limit

        return _find_end(excess, value, math.copysign(width, bound - value), bound, at_bound)

    (low, low_end), (high, high_end) = (end(float(bound)) for bound in parameters.limits[1:3, j])
    if lower_at:
        warn(f"chi2 is lower at {name} = {lower_at[0]:g}; fit again from there")
    for side, kind in (("lower", low_end), ("upper", high_end)):
        if kind != "closed":
            state = "is open: chi2 never reaches its limit" if kind == "open" else "is at a bound"
            warn(f"the {side} end of the profile of {name} {state}")
    return Interval((low, high), (low_end, high_end))


def _find_end(
    excess: Callable[[float], float], value: float, step: float, bound: float, blind: bool
) -> tuple[float, str]:
    """Walk out until excess passes 1, then close in. The edge of the model's domain is a bound."""
    inside, inner = value, 0.0
    if inside != bound:  # a value on a bound, or near zero, says nothing of the units
        for _ in range(100):
            if not (abs(1e3 * step) < abs(bound - value) and blind and excess(value + step) < 1e-4):
                break
            step *= 1e3
    for attempt in range(22):
        if inside == bound:
            return bound, "bound"
        outside = min(value + step, bound) if step > 0 else max(value + step, bound)
        outer = excess(outside)
        if not outer < 1:
            break
        inside, inner = outside, outer
        step *= 1.2 if outer > 0.9 and attempt < 3 else 2.5
    else:
        return (bound, "open") if math.isinf(bound) else (bound, "bound")
    for attempt in range(200):
        share = (1 - inner) / (outer - inner) if outer < 10 and attempt % 3 < 2 else 0.5
        if inside == value and outer > 1e3:
            share = 1e-2
        trial = inside + share * (outside - inside)
        if trial in (inside, outside) or abs(outside - inside) < 1e-9 * abs(inside - value):
            break
        level = excess(trial)
        if abs(level - 1) < 1e-7:
            return trial, "closed"
        if level < 1:
            inside, inner = trial, level
        else:
            outside, outer = trial, level
    return (inside, "bound") if math.isnan(outer) else (trial, "closed")


def region(fit: Fit, name1: str, name2: str, points: int) -> Floats:
    pair = [index_of(fit.names, name, "region") for name in (name1, name2)]
    for j in pair:
        if not 0 < fit.stderr[j] < math.inf or pair[0] == pair[1]:
            raise ValueError(
                f"region needs two parameters with finite errors, unlike {fit.names[j]}"
            )
    solution, outside = fit._outcome.solution, math.log1p(-fit.confidence)
    # The quantile of chi2 with two degrees of freedom, or twice that of F(2, dof).
    rise = -2 * outside if fit.absolute_sigma else fit.dof * math.expm1(-2 * outside / fit.dof)
    first, second = solution.root[pair] * solution.scale / fit.stderr[pair, None]
    along = float(first @ second)
    across = float(np.linalg.norm(second - along * first))
    angles = np.linspace(0, 2 * math.pi, whole_number("points", points))
    unit = np.column_stack([np.cos(angles), along * np.cos(angles) + across * np.sin(angles)])
    ellipse: Floats = fit.values[pair] + math.sqrt(rise) * fit.stderr[pair] * unit
    return ellipse


@dataclass(frozen=True, eq=False)
class Simulation:
    """Refits of synthetic data. ``samples`` has a row for each, of NaN for the ``failed`` ones."""

    names: tuple[str, ...]
    samples: Floats = field(repr=False)
    failed: int
    _fit: Fit = field(repr=False)

    def interval(self, name: str, confidence: float | None = None) -> Interval:
        """The central percentiles, widened by Student's t where the scatter was estimated."""
        j, fit = index_of(self.names, name, "interval"), self._fit
        level = fit.confidence if confidence is None else probability(confidence)
        if self.failed == len(self.samples):
            raise ValueError("every refit failed, so there is no interval")
        limits = np.nanquantile(self.samples[:, j], [(1 - level) / 2, (1 + level) / 2])
        widening = coverage_factor(level, fit.dof, fit.absolute_sigma) / coverage_factor(
            level, 1, True
        )
        limits = fit.values[j] + widening * (limits - fit.values[j])
        low, high = fit._problem.parameters.limits[1:3, j]
        ends = (
            "bound" if limits[0] <= low else "closed",
            "bound" if limits[1] >= high else "closed",
        )
        return Interval(np.clip(limits, low, high), ends)


def monte_carlo(fit: Fit, n: int, seed: Any, progress: bool) -> Simulation:
    samples = np.full((whole_number("n", n), len(fit.names)), np.nan)
    solution, rng = fit._outcome.solution, np.random.default_rng(seed)
    if fit.undetermined or math.isnan(solution.scale):
        raise ValueError("monte_carlo needs a fit whose errors are finite")
    problem = _quiet(fit, "simulate data")
    if not problem.model.in_memory:
        raise ValueError("monte_carlo of a nonlinear or robust fit needs its data in memory")
    with progress_bar("simulating", " fits", n, progress) as bar:
        for sample in samples:
            outcome = _synthetic(fit, problem, rng).refit()
            bar.update()
            if outcome and outcome.status == Status.CONVERGED and not outcome.solution.null.size:
                sample[:] = outcome.solution.values
    failed = int(np.isnan(samples[:, 0]).sum())
    if failed:
        warn(
            f"{failed} of {n} refits failed; their samples are NaN, and intervals may be too narrow"
        )
    return Simulation(fit.names, read_only(samples), failed, fit)


def _synthetic(fit: Fit, problem: Problem, rng: np.random.Generator) -> Problem:
    """The problem with data, and priors, drawn about the fitted model."""
    values, scale = fit._outcome.solution.values, fit._outcome.solution.scale
    parameters = problem.parameters.starting_at(values)
    if parameters.n_priors:
        prior = np.isfinite(parameters.limits[4])
        parameters.limits[3, prior] = rng.normal(values[prior], parameters.limits[4, prior])
    if isinstance(problem.model, FactorModel):  # independent errors stay so when rotated
        triangles = problem.model.factor.triangles.copy(order="F")
        triangles[:-1, -1, 0] = rng.normal(triangles[:-1, :-1, 0] @ values, scale)
        model = FactorModel(problem.model.factor._replace(triangles=triangles))
        return problem._replace(model=model, parameters=parameters)
    data, residuals = problem.data, fit._outcome.residuals
    assert residuals is not None
    noise = scale * np.where(data.used(), data.sigma, 0.0) * rng.standard_normal(len(data.y))
    return problem._replace(data=data._replace(y=data.y - residuals + noise), parameters=parameters)
