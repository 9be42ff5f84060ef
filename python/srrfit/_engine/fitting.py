"""From the arguments of a fit to the record of its fit."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from .._errors import listing, warn
from .._input.columns import column_keys, find_columns
from .._input.data import needs_chunks
from .._input.formula import Formula
from .._input.options import fit_options
from .._input.parameters import Parameters, check_count, checked_names
from .._models.callbacks import WhitenedModel, for_data
from .._models.function import FunctionModel
from .._models.rows import build_program, read_design, read_formula_rows
from .._models.sources import Model, ProgramModel
from .._models.trace import trace
from .._native import CONVERGED, FREE, TIED, Floats, Options, Workspace
from .chunks import ChunkedModel, chunked_design, chunked_formula
from .record import Record, record_of
from .tasks import Curve, Outcome, Problem, solve, solve_in

# A trace agrees with its function within the first of the model, and at the solution within the
# second of the scatter too: vector maths differs from numpy's in the last bits.
_OF_MODEL, _OF_SCATTER = 1e-10, 1e-4
_JAC_STEPS = (1e-6, 1e-8, 1e-4, 1e-10, 1e-2)  # of the model: one suits any noise and curvature
_JAC_ERROR = 0.01  # which would show in the errors' second digit


def solve_design(
    design: Any, y: Any, sigma: Any, names: Any, fixed: Any = None, tied: Any = None,
    bounds: Any = None, priors: Any = None, robust: str | None = None, absolute_sigma: bool = False,
    confidence: float = 0.95, nan_policy: str = "raise", max_cycles: int | None = None,
    progress: bool = False,
) -> Record:  # fmt: skip
    options = fit_options(absolute_sigma, confidence, robust, "marquardt", max_cycles, progress)
    model: Model
    if needs_chunks((design, y, sigma)):
        model, data, count = chunked_design(design, y, sigma, nan_policy, options)
    else:
        model, data = read_design(design, y, sigma, nan_policy)
        count = model.design.shape[1]
    if names is None and hasattr(design, "columns"):
        names = map(str, design.columns)
    parameters = Parameters(checked_names(names, count), None, fixed, tied, bounds, priors)
    problem = Problem(model, data, parameters, options)
    return record_of(problem, solve(problem))


def solve_formula(
    text: str,
    x: Any,
    y: Any,
    p0: Any,
    sigma: Any,
    constraints: tuple[Any, ...],
    nan_policy: str,
    options: Options,
) -> Record:
    formula = Formula(text)
    known = [name for given in (p0, *constraints) if isinstance(given, Mapping) for name in given]
    columns = find_columns(formula.names, x, known, (y, sigma))
    names = tuple(name for name in formula.names if name not in columns and name != "pi")
    if not columns and x is not None and len(names) > 1:
        raise ValueError(
            f"the formula uses none of the data ({listing(column_keys(x) or ['x'])}), so all of "
            f"{listing(names)} would be parameters; use those names, or give x as named columns"
        )
    check_count(len(names))
    parameters = Parameters(names, p0, *constraints)
    program = build_program(formula, list(columns), names)
    model: Model
    if needs_chunks((y, sigma)) or needs_chunks(columns.values(), copies_all=len(columns) > 1):
        model, data = chunked_formula(program, columns, y, sigma, nan_policy, len(names), options)
        curve = Curve(text, columns, tuple(columns))
        return _solve_chunks(Problem(model, data, parameters, options, curve), model)
    model, data = read_formula_rows(program, columns, y, sigma, nan_policy, len(names))
    curve = Curve(text, columns, tuple(columns))
    problem = Problem(for_data(model, data), data, parameters, options, curve)
    return record_of(problem, solve(problem))


def _solve_chunks(problem: Problem, model: ChunkedModel) -> Record:
    """A search, if one is due, is made on a sample that fits in memory."""
    parameters, found = problem.parameters, None
    asked = problem.options.search > 0 or parameters.guessed.any() or parameters.ranges is not None
    with Workspace() as work:
        if asked and problem.options.search >= 0 and not model.attach(work):
            with suppress(ValueError):  # the fit of the whole will name any fault
                found = solve(Problem(*model.sample(), parameters, problem.options))
    if found is None or not found.solution.searched:
        return record_of(problem, solve(problem))
    outcome = solve(problem._replace(parameters=parameters.starting_at(found.solution.values)))
    if outcome.status == found.status == CONVERGED:
        outcome = outcome._replace(remarks=tuple(dict.fromkeys(outcome.remarks + found.remarks)))
    return record_of(problem, outcome).with_solution(searched=True)


def solve_function(problem: Problem, function: FunctionModel) -> tuple[Problem, Outcome]:
    """The problem that was solved in the end, and its outcome."""
    if problem.curve.trace and function.jac is None and (traced := _solve_trace(problem, function)):
        return traced
    outcome = solve(problem)
    if function.jac is not None:
        _check_jacobian(function, problem, outcome)
    return problem, outcome


@np.errstate(all="ignore")
def _solve_trace(problem: Problem, function: FunctionModel) -> tuple[Problem, Outcome] | None:
    """None if there is no trace, or it differs from the function at the start or the end."""
    start, n_rows = problem.parameters.start, len(problem.data.y)
    if not (n_rows and (traced := trace(function.call, len(start), n_rows))):
        return None
    problem = problem._replace(model=for_data(ProgramModel(*traced, len(start)), problem.data))
    with Workspace() as work:
        residuals, linear = problem.attach(work)
        if not _agree(work, problem, function, start, 0.0):
            return None
        try:
            outcome = solve_in(work, problem, residuals, linear)
        except ValueError:
            return None  # the callback will name the cause, or get by with differences
        allowed = _OF_SCATTER * (outcome.solution.chi2 / outcome.solution.n_data) ** 0.5
        agree = _agree(work, problem, function, outcome.solution.values, allowed)
        return (problem, outcome) if agree else None


def _agree(
    work: Workspace, problem: Problem, function: FunctionModel, point: Floats, allowed: float
) -> bool:
    expected = function.values(point)
    if isinstance(problem.model, WhitenedModel):
        traced = problem.model.model.table(point, False)[0]
        return bool(abs(traced - expected).max() <= _OF_MODEL * abs(traced).max())
    difference, magnitude = work.compare(point, expected)
    return difference <= _OF_MODEL * magnitude + allowed


@np.errstate(all="ignore")
def _check_jacobian(function: FunctionModel, problem: Problem, outcome: Outcome) -> None:
    """A wrong jac can still converge, and then gives wrong errors. Try it along one direction."""
    point, used = outcome.solution.values, problem.data.used()
    values, jacobian = function.table(point, True)
    assert jacobian is not None
    free = np.isin(outcome.solution.roles, (FREE, TIED))
    weighted = (jacobian / problem.data.sigma[:, None])[used][:, free]
    reach = np.linalg.norm((values / problem.data.sigma)[used]) / np.linalg.norm(weighted, axis=0)
    room = np.minimum(point - problem.parameters.limits[1], problem.parameters.limits[2] - point)
    direction = np.zeros_like(point)
    direction[free] = np.nan_to_num(reach, posinf=0) * np.linspace(0.5, 1, len(reach))
    room = np.minimum(room, np.maximum(abs(point), abs(problem.parameters.start)) + (point == 0))
    for size in _JAC_STEPS:
        step = np.minimum(size * direction, room)
        change = function.values(point + step).copy() - function.values(point - step)
        expected = 2 * weighted @ step[free]
        error = np.linalg.norm((change / problem.data.sigma)[used] - expected)
        if not error > _JAC_ERROR * np.linalg.norm(weighted * step[free]):
            return
    warn("jac does not match the model's differences, so the result may be wrong; check jac")
