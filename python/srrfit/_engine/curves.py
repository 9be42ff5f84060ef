"""The way from the arguments of a fit to its record, for every kind of model and of noise."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._input.arguments import arrays_in
from .._input.columns import column_keys
from .._input.formula import Formula
from .._input.options import refuse_with_counts
from .._input.parameters import Parameters, brought_in
from .._models.function import WithMore, parameter_names, signature_of
from .._models.parts import is_complex, split_data
from .._models.shifted import XErrors
from .._native import CONVERGED, STATUSES, Floats, Options
from .fitting import solve_formula
from .functions import function_problem, solve_function
from .naming import with_axis_names, with_sentinels_named, with_y
from .record import Record, fitted_values, record_of
from .set_input import Given, read_parameters
from .sets import naming_set, solve_sets
from .sigmas import SigmaFormula, named_column
from .tasks import Curve, solve
from .x_errors import change_errors, solve_with_x_errors

_STEADY = 1e-8  # of sigma: the values then move by as many standard errors
_MOST_RENEWALS = 200  # ten or so are usual


def solve_curves(
    given: Sequence[Given],
    how: Curve,
    p0: Any,
    constraints: tuple[Any, ...],
    nan_policy: str,
    options: Options,
) -> Record:
    """how has jac and trace, and says whether the sets came as a list."""
    sets: list[Given] = []
    formulas: dict[int, SigmaFormula] = {}
    for k, one in enumerate(given):
        if (
            type(one.y) is not np.ndarray
            or one.y.dtype.kind not in "fi"
            or (isinstance(one.model, str) and "=" in one.model)
        ):
            with naming_set(k, how.is_list):
                one = with_y(one)
        if constraints[1] and (keys := column_keys(one.x)):
            _refuse_columns_in_ties(constraints[1], keys, one.model)
        if (
            options.counts
            or isinstance(one.sigma, str)
            or one.sigma_x is not None
            or is_complex(one.y)
        ):
            with naming_set(k, how.is_list):
                one, formula = _with_plain_noise(one, nan_policy, options)
            formulas |= {k: formula} if formula else {}
        sets.append(one)
    fit = _solve_plain(sets, how, p0, constraints, nan_policy, options)
    if sets[0].sigma_x is not None or (how.is_list and any(s.sigma_x is not None for s in sets)):
        sigma_x = [one.sigma_x for one in sets]
        fit = record_of(*solve_with_x_errors(fit.problem, fit.outcome, sigma_x))
    fit = _with_consistent_sigma(fit, formulas) if formulas else fit
    is_bare = how.is_list or (
        type(sets[0].x) is type(sets[0].y) is np.ndarray and not sets[0].y_name
    )
    return fit if is_bare else with_sentinels_named(with_axis_names(fit, sets[0]))


def _refuse_columns_in_ties(tied: Any, keys: list[Any], model: Any) -> None:
    own = signature_of(model)[0] if callable(model) else ()
    for name in brought_in(tied, own):
        if name in keys:
            raise ValueError(f"a tie has the column {name!r}; it may use parameters alone")


def _by_name(errors: Any, x: Any) -> Any:
    if isinstance(errors, Mapping):
        return {key: _by_name(values, x) for key, values in errors.items()}
    if isinstance(errors, str) and (errors := named_column(name := errors, x)) is None:
        raise ValueError(f"sigma_x names {name!r}, which is no column of x")
    return errors


def _with_plain_noise(
    one: Given, nan_policy: str, options: Options
) -> tuple[Given, SigmaFormula | None]:
    """With real arrays for y and sigma; and the formula for sigma, if it follows the fit."""
    formula, sigma = None, one.sigma
    if options.counts:
        refuse_with_counts(sigma=sigma, sigma_x=one.sigma_x)
    if isinstance(sigma, str) and (sigma := named_column(one.sigma, one.x)) is None:
        formula = SigmaFormula(one.sigma, one.x, one.y)
        sigma, formula = formula.first(), formula if formula.follows_fit else None
    one = one._replace(sigma=sigma, sigma_x=_by_name(one.sigma_x, one.x))
    if is_complex(one.y):
        if options.counts or one.sigma_x is not None:
            raise ValueError('complex data take neither noise="poisson" nor sigma_x')
        others = () if isinstance(one.model, str) else arrays_in(one.x).values()
        y, sigma = split_data(one.y, sigma, nan_policy, others)
        one = one._replace(y=y, sigma=sigma, complex_y=one.y)
    return one, formula


def _solve_plain(
    sets: Sequence[Given],
    how: Curve,
    p0: Any,
    constraints: tuple[Any, ...],
    nan_policy: str,
    options: Options,
) -> Record:
    one = sets[0]
    if how.is_list or one.per is not None:
        return solve_sets(sets, how, p0, constraints, nan_policy, options)
    if isinstance(one.model, str):
        if how.jac is not None:
            raise TypeError("a formula has exact derivatives; leave out jac")
        return solve_formula(one, p0, constraints, nan_policy, options)
    if not callable(one.model) or not (how.jac is None or callable(how.jac)):
        raise TypeError("model must be a formula or a function, and jac a function")
    names = parameter_names(one.model, p0)
    parameters = read_parameters(names, {}, p0, constraints)
    curve = Curve(one.model, one.x, (), how.jac, how.trace)
    if len(parameters.names) > len(names):
        _start_through_ties(parameters, len(names))
        jac = how.jac and WithMore(how.jac, len(names), is_jac=True)
        curve = curve._replace(model=WithMore(one.model, len(names)), jac=jac)
    problem, function = function_problem(
        curve, one.y, one.sigma, parameters, nan_policy, options, complex_y=one.complex_y
    )
    return record_of(*solve_function(problem, function))


def _start_through_ties(parameters: Parameters, count: int) -> None:
    """Those beyond the first count start where they give the tied ones their starts."""
    known = dict(zip(parameters.names, parameters.start.tolist(), strict=True))
    lacking = [
        name for name in parameters.names[count:] if parameters.guessed[parameters.places[name]]
    ]
    ties = {n: tie for n, tie in parameters.ties.items() if set(Formula(tie).names) & set(lacking)}
    if not lacking or parameters.guessed[:count].any():
        return
    text = " + ".join(f"where(_tie == {k}, {tie}, 0)" for k, tie in enumerate(ties.values()))
    y = np.array([known[name] for name in ties])
    given = Given(text, {"_tie": np.arange(len(y))}, y, abs(y) + (y == 0))
    held = {
        name: known[name] for name in Formula(text).names if name in known and name not in lacking
    }
    with suppress(ValueError):  # the search may yet do better
        found = solve_formula(given, None, (held, None, None, None), "raise", Options())
        for name, value in zip(found.names, found.solution.values, strict=True):
            j = parameters.places[name]
            parameters.start[j] = np.clip(value, *parameters.limits[1:3, j])
            parameters.guessed[j] = False


def _wanted_sigma(fit: Record, formulas: Mapping[int, SigmaFormula]) -> Floats:
    data, fitted, first = fit.problem.data, fitted_values(fit), 0
    sigma = np.broadcast_to(data.sigma, data.y.shape).copy()
    for k, one in enumerate(fit.problem.sets):
        rows = slice(first, first := first + math.prod(one.shape))
        if k not in formulas:
            continue
        values, shape = fitted[rows], np.shape(formulas[k].y)
        if one.curve.part is None:
            found = formulas[k].at(values.reshape(shape)).ravel()
        else:
            re, im = values.reshape(2, *shape)
            found = formulas[k].at(re + 1j * im).ravel()
            found = np.concatenate([found.real, found.imag if is_complex(found) else found])
        sigma[rows] = np.where(data.used()[rows], found, np.inf)
    return sigma


@np.errstate(all="ignore")
def _with_consistent_sigma(fit: Record, formulas: Mapping[int, SigmaFormula]) -> Record:
    """Fit again with the sigma of the fit before, by shorter steps while those swing."""
    if fit.problem.data.covariance_root is not None:
        raise ValueError("a sigma that follows the fit cannot go with a covariance in another set")
    first, used, share, last = fit.outcome, fit.problem.data.used(), 1.0, None
    for _ in range(_MOST_RENEWALS):
        problem, wanted = fit.problem, _wanted_sigma(fit, formulas)
        sigma = np.broadcast_to(problem.data.sigma, wanted.shape).copy()
        change = np.log(wanted[used] / sigma[used])
        unsound = ~np.isfinite(change)
        change[unsound] = 0  # which the fit may yet move away from
        if abs(change).max() < _STEADY:
            for row in np.flatnonzero(used)[unsound][:1]:
                raise ValueError(
                    f"the formula for sigma gives {wanted[row]:g} for row {row}, at the fitted "
                    "value; add a floor, or write abs(fitted)"
                )
            if fit.outcome.status != CONVERGED or first.status != CONVERGED:
                return fit
            doubts = [text for text in first.remarks if text.startswith("the search found")]
            remarks = tuple(dict.fromkeys([*fit.outcome.remarks, *doubts]))
            fit = fit._replace(outcome=fit.outcome._replace(remarks=remarks))
            return fit.with_solution(searched=first.solution.searched)
        if last is not None:  # the secant along the last change
            share = min(1.0, share / max(1 - change @ last / (last @ last), 0.5))
        sigma[used] *= np.exp(share * change)
        last, ends = change, np.cumsum([0, *(math.prod(one.shape) for one in problem.sets)])

        def renewed(k: int, errors: XErrors, sigma: Floats = sigma, ends: Any = ends) -> XErrors:
            return errors._replace(sigma=sigma[ends[k] : ends[k + 1]])

        problem = problem._replace(
            model=change_errors(problem.model, renewed) if problem.has_x_errors else problem.model,
            data=problem.data._replace(sigma=sigma),
            parameters=problem.parameters.starting_at(fit.solution.values),
            options=problem.options._replace(search=-1),
        )
        fit = record_of(problem, solve(problem))
    remark = "the fit did not converge: sigma never settles; give its formula a higher floor"
    outcome = fit.outcome._replace(status=STATUSES.index("unsettled"), remarks=(remark,))
    return fit._replace(outcome=outcome)
