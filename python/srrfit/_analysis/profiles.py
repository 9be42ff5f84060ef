"""Profiles of a formula in the parameters, and chi2 along the profile of a parameter."""

from __future__ import annotations

import math

import numpy as np

from .._engine.problem import Problem
from .._engine.record import Record, quiet_problem_for
from .._engine.tasks import find_profile, refit
from .._input.formula import Formula
from .._input.labels import member_name
from .._input.parameters import Parameters
from .._native import CONVERGED, Floats
from .derived import propagate
from .members import with_name_replaced

QUANTITY = "_quantity"
_BEYOND, _FAR = 0.5, 1e3  # of a side of the profile, and of the uncertainty if that side is open


def _without_ties(text: str, parameters: Parameters) -> str:
    while tied := [n for n in Formula(text).names if (member_name(n) or n) in parameters.ties]:
        tie, before = parameters.ties[member_name(tied[0]) or tied[0]], text
        if (text := with_name_replaced(text, tied[0], f"({tie})")) == before:
            raise ValueError(f"profile needs a formula without the tied {tied[0]}")
    return text


def _pivot(fit: Record, text: str) -> tuple[str, int]:
    """The free parameter that does most to the formula within its error."""
    parameters, solution, effects = fit.problem.parameters, fit.solution, {}
    for name in (name for name in Formula(text).names if name != "pi"):
        j = parameters.index(name, "profile")
        if 0 < solution.stderr[j] < math.inf and parameters.limits[4, j] == math.inf:
            step = 1e-3 * solution.stderr[j] * (np.arange(len(fit.names)) == j)
            ends = (fit.with_solution(values=solution.values + side * step) for side in (-1, 1))
            effects[name, j] = abs(np.subtract(*(propagate(end, text).value for end in ends)))
    if not any(effect > 0 for effect in effects.values()):
        raise ValueError(
            f"{text} follows no parameter that is free and without a prior, so it has no profile; "
            "use propagate"
        )
    return max(effects, key=effects.__getitem__)


def _bracket(fit: Record, problem: Problem, j: int) -> list[float]:
    """Where the formula is at an end of its profile, each parameter is within its own."""
    value, width = fit.solution.values[j], fit.solution.uncertainty[j]
    ends = find_profile(problem, fit.solution, j)[0]
    ends = np.where(np.isfinite(ends), ends, value + _FAR * width * np.array([-1, 1]))
    wider = ends + _BEYOND * (ends - value)
    wider = np.where(wider * ends > 0, wider, ends / 2)  # since zero is often a pole
    return [float(end) for end in np.clip(wider, *problem.parameters.limits[1:3, j])]


def in_terms_of(fit: Record, text: str) -> Record:
    """The same fit with the formula as its last parameter. One of the others is tied to that."""
    own, problem = fit.problem.parameters, quiet_problem_for(fit, "find a profile", with_rows=True)
    if problem.factor is not None:
        raise ValueError("the profile of a formula needs the data, which this fit has not kept")
    text = _without_ties(text, own)
    (name, j), value = _pivot(fit, text), propagate(fit, text).value
    low, high = _bracket(fit, problem, j)
    tie = f"root({with_name_replaced(text, name, '_u')} - {QUANTITY}, _u, {low!r}, {high!r})"
    start, ties = np.append(fit.solution.values, value), {**own.ties, own.names[j]: tie}
    parameters = Parameters((*own.names, QUANTITY), start, tied=ties, families=own.families)
    others = np.flatnonzero(np.arange(len(own.names)) != j)
    parameters.limits[:, others], parameters.joint_prior = own.limits[:, others], own.joint_prior
    parameters.n_brought_in = own.n_brought_in + 1
    problem = problem._replace(parameters=parameters)
    if (outcome := refit(problem)) is None or outcome.status != CONVERGED:
        raise ValueError(f"{text} turns back as {name} changes, so its profile cannot be followed")
    found = fit._replace(problem=problem, outcome=outcome)
    scale, coverage = fit.solution.scale, fit.solution.coverage
    stderr = outcome.solution.stderr * scale / (outcome.solution.scale or 1.0)
    errors = {"stderr": stderr, "uncertainty": coverage * stderr}
    return found.with_solution(scale=scale, coverage=coverage, **errors)


def chi2_along(fit: Record, j: int, values: Floats) -> Floats:
    """With one parameter at each of these values, which lead away from the fit's, and the others
    refitted. NaN where that fails."""
    problem, point = (
        quiet_problem_for(fit, "find a profile", with_rows=True),
        fit.solution.values.copy(),
    )
    found = np.full(len(values), np.nan)
    for k, point[j] in enumerate(values):
        outcome = refit(problem._replace(parameters=problem.parameters.starting_at(point, [j])))
        if outcome and outcome.status == CONVERGED:
            found[k], point[:] = outcome.solution.chi2, outcome.solution.values
    return found
