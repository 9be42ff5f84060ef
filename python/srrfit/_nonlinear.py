"""Fits of formulas, functions and row callbacks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ._binding import FREE, TIED, Floats, Status, Workspace
from ._columns import build_program, column_keys, find_columns, read_formula_rows
from ._data import Observations, is_dask, needs_chunks, observe
from ._errors import listing, warn
from ._formula import Formula
from ._function import (
    FunctionModel,
    arrays_in_use,
    check_x,
    has_nan,
    numeric,
    parameter_names,
    protected,
)
from ._models import Model, ProgramModel, RowsModel, SomeRows, WhitenedModel
from ._options import Options, fit_options, whole_number
from ._parameters import Parameters, check_count, checked_names, labelled
from ._problem import Curve, Outcome, Problem
from ._result import Fit, conclude
from ._trace import trace as record


def fit(
    model: str | Callable[..., Any],
    x: Any,
    y: Any,
    p0: Any = None,
    sigma: Any = None,
    *,
    jac: Callable[..., Any] | None = None,
    fixed: Mapping[str, float] | Iterable[str] | None = None,
    tied: Mapping[str, str] | None = None,
    bounds: Any = None,
    priors: Mapping[str, tuple[float, float]] | None = None,
    robust: str | None = None,
    absolute_sigma: bool = False,
    confidence: float = 0.95,
    nan_policy: str = "raise",
    method: str = "marquardt",
    max_cycles: int | None = None,
    trace: bool = True,
    progress: bool = False,
) -> Fit:
    """Fit a formula or a function to y by weighted least squares.

    Parameters
    ----------
    model
        A formula such as ``"a + b*exp(-c*x)"``, or a function ``f(x, a, b, ...)`` or ``f(x, *p)``.
    x
        An array, or named columns. In a formula, the names that are not columns are parameters.
    y
        N observations.
    p0
        Starting values, in order or by name. Those left out start at 1, or from a linear solve.
    sigma
        The uncertainties: one number, N numbers, or an N x N covariance. inf leaves a datum out.
    jac
        ``jac(x, *p)`` gives a function's N x M derivatives, unweighted.
    fixed
        ``{"a": 0.35}``, or a list of names to hold at their starting values.
    tied
        ``{"w2": "w1"}``: a name or a formula in the other parameters.
    bounds
        ``{"c": (0, None)}``, or SciPy's ``(lower, upper)``.
    priors
        ``{"a": (0.3, 0.05)}``: a value with its standard error, which counts as one more datum.
    robust
        "watson", "huber" or "bisquare", to give outliers less weight.
    absolute_sigma
        Take sigma as it is, instead of scaling the errors by the DSE.
    confidence
        Of the uncertainties.
    nan_policy
        "raise", or "omit" to leave out the rows that hold NaN. Masked rows are always left out.
    method
        "marquardt", "gauss-newton", "gradient" or "grid".
    max_cycles
        A limit on the solver's steps.
    trace
        Whether to try running a numpy function in Fortran, with exact derivatives.
    progress
        Show a progress bar.

    Raises
    ------
    ConvergenceError
        If the fit does not converge. Its ``fit`` is the best point reached.
    """
    options = fit_options(absolute_sigma, confidence, robust, method, max_cycles, progress)
    p0, constraints = labelled(p0), (fixed, tied, bounds, priors)
    if isinstance(model, str):
        if jac is not None:
            raise TypeError("a formula has exact derivatives; leave out jac")
        problem = _formula_problem(model, x, y, p0, sigma, constraints, nan_policy, options)
        outcome = _solve_program(problem, None)
        assert outcome is not None
        return conclude(problem, outcome)
    if not callable(model) or not (jac is None or callable(jac)):
        raise TypeError("model must be a formula or a function, and jac a function")
    if is_dask(x, y, sigma):
        raise TypeError("Dask arrays need the model as a formula; for a function, compute them")
    parameters = Parameters(parameter_names(model, p0), p0, *constraints)
    x = numeric(x)
    arrays = arrays_in_use(model, x, parameters.start)
    data = observe(y, sigma, nan_policy, arrays.values(), remove=True)
    if data.kept is None and has_nan(arrays.values()):
        check_x(arrays, data)
    x = protected(x, data.kept)
    function = FunctionModel(model, x, len(data.y), jac)
    curve = Curve(model, x, (), jac, trace)
    if (
        trace
        and jac is None
        and len(data.y)
        and (traced := _trace(function, len(parameters.names)))
    ):
        problem = Problem(_for_data(traced, data), data, parameters, options, curve)
        if outcome := _solve_program(problem, function):
            return conclude(problem, outcome)
    problem = Problem(_for_data(function, data), data, parameters, options, curve)
    outcome = problem.solve()
    if jac is not None:
        _check_jacobian(function, problem, outcome)
    return conclude(problem, outcome)


def fit_rows(
    rows: Callable[[Any, Floats], Any],
    y: Any,
    p0: Any,
    sigma: Any = None,
    *,
    names: Iterable[str] | None = None,
    block: int | None = None,
    fixed: Mapping[str, float] | Iterable[str] | None = None,
    tied: Mapping[str, str] | None = None,
    bounds: Any = None,
    priors: Mapping[str, tuple[float, float]] | None = None,
    robust: str | None = None,
    absolute_sigma: bool = False,
    confidence: float = 0.95,
    nan_policy: str = "raise",
    method: str = "marquardt",
    max_cycles: int | None = None,
    progress: bool = False,
) -> Fit:
    """Fit a model that is computed a datum at a time, as NLLSSRR does with DYIDPJ.

    Parameters
    ----------
    rows
        ``rows(i, p)`` returns ``(y_calc, derivatives)`` for datum i. Each sweep goes from 0 to
        N - 1 with one p, and the last sweep is at the result. The Jacobian is never stored.
    names
        Of the parameters; by default the keys of p0, or p0, p1, ...
    block
        Makes i a slice of up to this many data.

    The other arguments are those of `srrfit.fit`.
    """
    options = fit_options(absolute_sigma, confidence, robust, method, max_cycles, progress)
    if not callable(rows):
        raise TypeError("rows must be a function rows(i, p) that returns (y_calc, derivatives)")
    p0 = labelled(p0)
    if p0 is None or isinstance(p0, Mapping):
        if names is None and not p0:
            raise ValueError("give p0 or names, to tell how many parameters there are")
        names = checked_names(p0 if names is None else names)
    else:
        names = checked_names(names, np.size(p0))
    parameters = Parameters(names, p0, fixed, tied, bounds, priors)
    data = observe(y, sigma, nan_policy)
    length = None if block is None else whole_number("block", block)
    model: Model = RowsModel(rows, len(data.y if data.kept is None else data.kept), length)
    if data.kept is not None:
        model = SomeRows(model, data.kept)
    problem = Problem(_for_data(model, data), data, parameters, options, Curve(predicts=False))
    return conclude(problem, problem.solve())


def _for_data(model: Model, data: Observations) -> Model:
    return model if data.covariance_root is None else WhitenedModel(model, data.covariance_root)


def _formula_problem(
    text: str,
    x: Any,
    y: Any,
    p0: Any,
    sigma: Any,
    constraints: tuple[Any, ...],
    nan_policy: str,
    options: Options,
) -> Problem:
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
        from ._chunks import chunked_formula

        model, data = chunked_formula(program, columns, y, sigma, nan_policy, len(names), options)
    else:
        model, data = read_formula_rows(program, columns, y, sigma, nan_policy, len(names))
    curve = Curve(text, columns, tuple(columns))
    return Problem(_for_data(model, data), data, parameters, options, curve)


@np.errstate(all="ignore")
def _trace(function: FunctionModel, n_parameters: int) -> ProgramModel | None:
    traced = record(function.call, n_parameters, function.shape[0])
    return None if traced is None else ProgramModel(*traced, n_parameters)


@np.errstate(all="ignore")
def _solve_program(problem: Problem, function: FunctionModel | None) -> Outcome | None:
    """Fit a formula, or the trace of a function; None if the two disagree at the start or end."""
    with Workspace() as work:
        residuals, linear = problem.attach(work)
        if function and not _agree(work, problem, function, problem.parameters.start, 0.0):
            return None
        outcome = None
        if problem.parameters.guessed and not linear:
            outcome = _from_linear_start(work, problem, residuals)
        if outcome is None:
            try:
                outcome = problem.solve_in(work, residuals, linear)
            except ValueError:
                if function is None:
                    raise
                return None  # the callback will name the cause, or get by with differences
        solution = outcome.solution
        scatter = (solution.chi2 / solution.n_data) ** 0.5
        if function and not _agree(work, problem, function, solution.values, 1e-4 * scatter):
            return None
        return outcome


def _agree(
    work: Workspace, problem: Problem, function: FunctionModel, point: Floats, allowed: float
) -> bool:
    expected = function.values(point)
    if isinstance(problem.model, WhitenedModel):
        traced = problem.model.model.table(point, False)[0]
        return bool(abs(traced - expected).max() <= 1e-10 * abs(traced).max())
    difference, magnitude = work.compare(point, expected)
    return difference <= 1e-10 * magnitude + allowed


def _from_linear_start(
    work: Workspace, problem: Problem, residuals: Floats | None
) -> Outcome | None:
    """Fit after solving for the linear parameters that p0 left out, if that ends well."""
    parameters = problem.parameters
    chosen = np.zeros(len(parameters.names), bool)
    with Workspace() as analysis:
        problem.model.compile_in(analysis)
        for j in parameters.guessed:
            chosen[j] = True
            chosen[j] = analysis.is_linear_in(chosen)
    if not chosen.any():
        return None
    held = parameters.starting_at(parameters.start, np.flatnonzero(~chosen).tolist())
    first = problem._replace(parameters=held, options=Options()).minimise(work, residuals)
    started = problem._replace(parameters=parameters.starting_at(first.solution.values))
    try:
        outcome = started.solve_in(work, residuals, False)
    except ValueError:
        return None
    return (
        outcome if outcome.status == Status.CONVERGED and not outcome.solution.null.size else None
    )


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
    for size in (1e-6, 1e-8, 1e-4, 1e-10, 1e-2):
        step = np.minimum(size * direction, room)
        change = function.values(point + step).copy() - function.values(point - step)
        expected = 2 * weighted @ step[free]
        error = np.linalg.norm((change / problem.data.sigma)[used] - expected)
        if not error > 0.01 * np.linalg.norm(weighted * step[free]):
            return
    warn("jac does not match the model's differences, so the result may be wrong; check jac")
