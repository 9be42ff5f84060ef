"""Fits of designs and formulas, in memory or in chunks."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from .._errors import listing
from .._input.columns import column_keys, find_columns
from .._input.containers import unit_of
from .._input.data import needs_chunks
from .._input.formula import Formula
from .._input.options import fit_options
from .._input.parameters import Parameters, check_count, checked_names
from .._models.callbacks import for_data
from .._models.rows import build_program, read_design, read_formula_rows
from .._models.sources import Model
from .._native import CONVERGED, Options, Workspace
from .chunks import ChunkedModel, chunked_design, chunked_formula
from .record import Record, record_of
from .tasks import Curve, Problem, solve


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
    curve = Curve(text, columns, tuple(columns), like=None if unit_of(y) is None else y)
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
