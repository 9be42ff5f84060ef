"""Fits of designs and formulas, in memory or in chunks."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from .._errors import warn
from .._input.containers import is_dask
from .._input.data import needs_chunks
from .._input.formula import has_families
from .._input.options import fit_options, refuse_with_counts
from .._input.parameters import Parameters, check_count, checked_names
from .._models.callbacks import for_data
from .._models.parts import is_complex, part_of, split_design
from .._models.rows import (
    read_design,
    read_formula_rows,
    read_sparse_design,
    sparse_rows,
    without_zeros,
)
from .._models.sources import Model
from .._native import CONVERGED, Options, Workspace
from .chunks import ChunkedModel, chunked_design, chunked_formula
from .record import Record, record_of
from .set_input import Given, formula_curve, formula_shape, named_in, read_parameters
from .sets import solve_sets
from .tasks import Curve, Problem, solve


def solve_design(
    design: Any, y: Any, sigma: Any, names: Any, fixed: Any = None, tied: Any = None,
    bounds: Any = None, priors: Any = None, robust: str | None = None, absolute_sigma: bool = False,
    confidence: float = 0.95, nan_policy: str = "raise", max_cycles: int | None = None,
    progress: bool = False, noise: str = "normal",
) -> Record:  # fmt: skip
    options = fit_options(
        absolute_sigma, confidence, robust, "marquardt", max_cycles, progress, None, noise
    )
    if options.counts:
        refuse_with_counts(sigma=sigma)
    if names is None and hasattr(design, "columns"):
        names = map(str, design.columns)
    curve = Curve()
    if (
        is_complex(design)
        and not is_complex(y)
        and not (is_dask(design) or hasattr(design, "tocsr"))
    ):
        if np.nan_to_num(part_of(design, 1)).any():
            warn(
                "the design is complex and y is real, so each datum counts twice, with an "
                "imaginary part that was measured as 0; if only the real part was, give design.real"
            )
        else:
            design = part_of(design, 0)
    if is_complex(y) or is_complex(design):
        if options.counts or hasattr(design, "tocsr") or is_dask(design):
            raise TypeError('complex data take neither noise="poisson" nor a sparse or Dask design')
        design, y, sigma = split_design(design, y, sigma, nan_policy)
        curve = Curve(part=0)
    model: Model
    sparse = sparse_rows(design, "design")
    if sparse is not None:
        y, sigma = (np.asarray(a) if is_dask(a) else a for a in (y, sigma))  # smaller than it is
        model, data = read_sparse_design(sparse, y, sigma, nan_policy)
        count = sparse.n_columns
    elif needs_chunks((design, y, sigma)):
        model, data, count = chunked_design(design, y, sigma, nan_policy, options)
    else:
        model, data = read_design(design, y, sigma, nan_policy)
        count = model.design.shape[1]
        # With priors the dense factor has exact correlations at any size.
        if not priors and curve.part is None and data.covariance_root is None:
            model = without_zeros(model)
    parameters = Parameters(
        checked_names(names, count, sparse is not None), None, fixed, tied, bounds, priors
    )
    problem = Problem(model, data, parameters, options, curve)
    return record_of(problem, solve(problem))


def solve_formula(
    given: Given, p0: Any, constraints: tuple[Any, ...], nan_policy: str, options: Options
) -> Record:
    text, _, y, sigma, *_ = given
    if has_families(text):
        return solve_sets([given], Curve(), p0, constraints, nan_policy, options)
    shape = formula_shape(given, named_in(p0, *constraints))
    columns, program, names = shape.columns, shape.program, tuple(slot.name for slot in shape.slots)
    assert program is not None
    check_count(len(names))
    parameters = read_parameters(names, {}, p0, constraints)
    names = parameters.names
    model: Model
    in_chunks = needs_chunks((y, sigma)) or needs_chunks(
        columns.values(), copies_all=len(columns) > 1
    )
    if in_chunks and given.complex_y is None:
        model, data = chunked_formula(program, columns, y, sigma, nan_policy, len(names), options)
        curve = Curve(text, columns, tuple(columns))
        return _solve_chunks(Problem(model, data, parameters, options, curve), model)
    model, data = read_formula_rows(program, columns, y, sigma, nan_policy, len(names))
    problem = Problem(for_data(model, data), data, parameters, options, formula_curve(given, shape))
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
