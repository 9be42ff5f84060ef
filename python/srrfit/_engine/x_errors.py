"""Orthogonal distance regression: a problem with errors in x, from the plain fit of its data."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import listing
from .._input.arguments import numeric, protected
from .._input.columns import column_keys, match_column, stack_columns
from .._input.containers import conversion
from .._input.data import Observations, per_datum
from .._input.formula import Formula
from .._models.function import FunctionModel
from .._models.rows import FormulaModel, build_program
from .._models.sets import PerDatum, SetModel, SetsModel
from .._models.shifted import Shifted, ShiftedFunction, ShiftedProgram, XErrors
from .._models.sources import Model
from .._models.symbols import Term
from .._models.trace import TRACE_ERROR, agrees, traces
from .._native import CONVERGED, Floats
from .set_input import slots_of
from .tasks import Curve, DataSet, Outcome, Problem, solve


def solve_with_x_errors(
    plain: Problem, first: Outcome, sigma_x: Sequence[Any]
) -> tuple[Problem, Outcome]:
    """sigma_x has an entry for each set. The plain fit gives the start, unless it failed."""
    parameters = plain.parameters
    if first.status == CONVERGED or parameters.lacks_start().any():
        parameters = parameters.starting_at(first.solution.values)
    plain = plain._replace(parameters=parameters, options=plain.options._replace(search=-1))
    problem = _shifted(plain, sigma_x, parameters.start)
    outcome = solve(problem)
    if any(not isinstance(one.curve.model, str) for one in plain.sets):
        again = _shifted(plain, sigma_x, outcome.solution.values)  # which checks any trace there
        if again.model.supply != problem.model.supply:
            problem, outcome = again, solve(again)
    searched = first.solution.searched
    doubts = [text for text in first.remarks if searched and text.startswith("the search found")]
    solution = outcome.solution._replace(searched=searched)
    return problem, outcome._replace(solution=solution, remarks=(*outcome.remarks, *doubts))


def _shifted(plain: Problem, sigma_x: Sequence[Any], point: Floats) -> Problem:
    data, model = plain.data, plain.model
    if not plain.in_memory or data.covariance_root is not None:
        raise ValueError("sigma_x is not for data in chunks, nor with a covariance as sigma")
    if not data.weighted:
        raise ValueError("sigma_x needs sigma too, to weigh the errors in x against those in y")
    sigma, models, first = np.broadcast_to(data.sigma, data.y.shape), [], 0
    for k, (one, errors) in enumerate(zip(plain.sets, sigma_x, strict=True)):
        rows = slice(first, first := first + math.prod(one.shape))
        some = Observations(data.y[rows].copy(), sigma[rows].copy(), True)
        inner: Any = model.sets[k] if isinstance(model, SetsModel) else None
        own = model if inner is None else inner.model
        if errors is not None and isinstance(own, FormulaModel):
            own = _formula(own, one, plain.parameters.names, some, errors)
        elif errors is not None:
            own = _function(one, inner, point, some, errors)
        models.append(own if inner is None else inner._replace(model=own))
    shifted = SetsModel(models, model.dense) if isinstance(model, SetsModel) else models[0]  # type: ignore[arg-type]
    return plain._replace(model=shifted, has_x_errors=True)


def _errors(
    columns: Mapping[Any, Any],
    given: Mapping[Any, Any],
    sigma_x: Any,
    shape: tuple[int, ...],
    data: Observations,
) -> XErrors:
    """columns has the numbers of each x, and given has them with any units."""
    if hasattr(sigma_x, "keys") and not hasattr(sigma_x, "dtype"):
        named = {
            name if name in columns else match_column(str(name), columns): name
            for name in column_keys(sigma_x) or ()
        }
        if not named or (None in named and None not in columns):
            raise ValueError(f"sigma_x must name columns that the model uses: {listing(columns)}")
        by_key = {key: sigma_x[name] for key, name in named.items()}
    elif len(columns) == 1:
        by_key = dict.fromkeys(columns, sigma_x)
    elif list(columns) == list(range(len(columns))):  # as odrpack takes them
        is_each = isinstance(sigma_x, tuple | list | np.ndarray) and len(sigma_x) == len(columns)
        by_key = {key: sigma_x[key] if is_each else sigma_x for key in columns}
    else:
        raise ValueError(
            f"the model has the columns {listing(columns) or 'none'}; give sigma_x by name"
        )
    errors = np.empty((len(data.y), len(by_key)), order="F")
    for k, (key, values) in enumerate(by_key.items()):
        factor = conversion(values, given.get(key), "sigma_x")
        errors[:, k] = factor * (
            values
            if type(values) is float
            else np.asarray(per_datum(values, None, shape, "sigma_x"))
        )
    errors[~data.used()] = 0
    is_sound = errors.min(initial=0) >= 0 and errors.max(initial=0) < np.inf
    for row, k in () if is_sound else np.argwhere(~((errors >= 0) & (errors < np.inf)))[:1]:
        raise ValueError(
            f"sigma_x[{row}] is {errors[row, k]:g}; give a positive value, or 0 where x is exact"
        )
    x = np.array([per_datum(columns[key], None, shape, "x") for key in by_key]).T
    return XErrors(x, data.y, data.sigma, errors, tuple(by_key))


def _formula(
    model: FormulaModel, one: DataSet, names: Sequence[str], data: Observations, sigma_x: Any
) -> ShiftedProgram:
    columns = dict(zip(model.column_names, model.columns.T, strict=True))
    errors = _errors(columns, one.curve.x, sigma_x, one.shape, data)
    order, formula = list(dict.fromkeys([*errors.keys, *columns])), Formula(str(one.curve.model))
    if one.slots:
        names = list(slots_of(formula, columns, [slot.by for slot in one.slots if slot.by]))
    matrix = stack_columns([columns[name] for name in order], len(data.y))
    return ShiftedProgram(build_program(formula, order, names), matrix, len(names), errors)


def _variables(
    x: Any, shape: tuple[int, ...]
) -> tuple[dict[Any, Any], Callable[[dict[Any, Any]], Any]]:
    """The variables in a function's x, and how to make such an x of them."""

    def stacked(axis: int) -> Callable[[dict[Any, Any]], Any]:
        return lambda parts: (
            tuple(parts.values())
            if Term in map(type, parts.values())
            else np.stack([*parts.values()], axis)
        )

    if (keys := column_keys(x)) is not None:
        if isinstance(x, dict):
            return dict(x), dict
        return {key: np.asarray(x[key]) for key in keys}, getattr(x, "_constructor", dict)
    if isinstance(x, tuple):
        return dict(enumerate(x)), lambda parts: tuple(parts.values())
    if np.size(x) == math.prod(shape):
        return {None: np.reshape(x, shape)}, lambda parts: parts[None]
    for axis in (0, -1):
        if np.ndim(x) and np.moveaxis(x, axis, 0).shape[1:] == shape:
            return dict(enumerate(np.moveaxis(x, axis, 0))), stacked(axis)
    raise ValueError("sigma_x needs an x with a value for each datum, or columns of those")


@np.errstate(all="ignore")
def _function(
    one: DataSet, inner: SetModel | None, point: Floats, data: Observations, sigma_x: Any
) -> Shifted:
    curve, call, jac = one.curve, one.curve.model, one.curve.jac
    assert callable(call)
    if curve.as_given:
        raise TypeError("sigma_x needs a function that takes x as plain arrays")
    x = protected(numeric(curve.x))
    columns, rebuild = _variables(x, one.shape)
    given = {None: curve.given_x} if None in columns else curve.given_x if column_keys(x) else {}
    errors = _errors(columns, given if isinstance(given, Mapping) else {}, sigma_x, one.shape, data)
    arguments: list[Any] = list(point)
    if inner is not None:
        spread, arguments = [slot.by is not None for slot in one.slots], inner.arguments(point)
        call, jac = PerDatum(call, spread, one.shape), jac and PerDatum(jac, spread, one.shape)
    plain = FunctionModel(call, x, np.empty(one.shape) if curve.like is None else curve.like, jac)
    shifted = ShiftedFunction(
        plain, lambda moved: rebuild(columns | dict(zip(errors.keys, moved, strict=True))), errors
    )
    before = shifted.at(errors.x).table_at(arguments, False)[0].copy()
    for parity in (0, 1):  # every other x is moved, by less than any shift that matters
        stays = np.arange(len(data.y)) % 2 != parity
        moved = errors.x + 1e-3 * errors.sigma_x * ~stays[:, None]
        change = np.nan_to_num(abs(shifted.at(moved).table_at(arguments, False)[0] - before))
        allowed = max(1e-3 * change.max(), TRACE_ERROR * np.nanmax(abs(before)))
        if change[stays].max(initial=0) > allowed:
            raise ValueError(
                "sigma_x needs a function whose value for each datum follows that datum's x "
                "alone, but this one mixes its rows; if it integrates from the first x, give "
                "that one a sigma_x of 0"
            )
    return (curve.trace and jac is None and _traced(shifted, inner, point, moved, data)) or shifted


def _traced(
    shifted: ShiftedFunction,
    inner: SetModel | None,
    point: Floats,
    moved: Floats,
    data: Observations,
) -> ShiftedProgram | None:
    """With symbols for x too; None unless it agrees with the function at other x and values."""

    def call(symbols: Sequence[Any]) -> Any:
        recorder = symbols[0].recorder
        x = [
            Term(recorder, recorder.node(column.reshape(shifted.shape)))
            for column in shifted.errors.x.T
        ]
        return shifted.plain.function(shifted.place(x), *symbols)

    def values_of(model: Any) -> Floats:
        whole = model if inner is None else inner._replace(model=model)
        return whole.table(point, False)[0][data.used()]

    first = point if inner is None else point[inner.members.in_rows([0]).table()[0]]
    for program in (
        traces(call, first * (1 + 1e-3) + 1e-3 * (first == 0), shifted.shape)
        if len(moved) > 1
        else ()
    ):
        program.columns = np.array(program.columns, order="F")
        program.columns[:, : moved.shape[1]] = moved
        if agrees(values_of(program), lambda: values_of(shifted.at(moved))):
            return ShiftedProgram(program.program, program.columns, len(first), shifted.errors)
    return None


def change_errors(model: Model, change: Callable[[int, XErrors], XErrors]) -> Model:
    """The model with new errors for each of its sets that has any."""
    if not isinstance(model, SetsModel):
        return model.with_errors(change(0, model.errors)) if isinstance(model, Shifted) else model
    sets = [
        one._replace(model=one.model.with_errors(change(k, one.model.errors)))
        if isinstance(one.model, Shifted)
        else one
        for k, one in enumerate(model.sets)
    ]
    return SetsModel(sets, model.dense)


@np.errstate(all="ignore")
def shifts_at(problem: Problem, values: Floats) -> tuple[Floats, dict[int, XErrors]]:
    """The residuals in y; and by set, the errors with all their residuals."""
    found: dict[int, XErrors] = {}

    def recording(k: int, errors: XErrors) -> XErrors:
        found[k] = errors._replace(
            residuals=np.zeros((len(errors.y), len(errors.keys) + 1), order="F")
        )
        return found[k]

    model = change_errors(problem.model, recording)
    residuals = problem.data.y - model.table(values, False)[0]
    for k, errors in found.items():
        first = model.starts[k] if isinstance(model, SetsModel) else 0
        residuals[first : first + len(errors.y)] = errors.residuals[:, -1]
    return residuals, found


def x_residuals_of(problem: Problem, values: Floats) -> Any:
    """Each in the shape of y: one array, one for each row of x, or a mapping by column."""

    def of_set(errors: XErrors | None, curve: Curve, shape: tuple[int, ...]) -> Any:
        if errors is None:
            return None
        parts = errors.residuals[:, :-1].T.reshape(-1, *shape)
        if len(parts) == 1:
            return parts[0]
        return dict(zip(errors.keys, parts, strict=True)) if column_keys(curve.x) else parts

    found = shifts_at(problem, values)[1]
    sets = [of_set(found.get(k), one.curve, one.shape) for k, one in enumerate(problem.sets)]
    return sets if problem.curve.is_list else sets[0]
