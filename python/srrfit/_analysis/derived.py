"""Quantities that follow from the parameters, with their errors: Le Roy (1998), eq. 7."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._engine.record import Record
from .._errors import listing, require, warn
from .._input.arguments import arrays_in, numeric, protected
from .._input.columns import column_keys, find_columns, stack_columns
from .._input.containers import conversion, in_unit_of
from .._input.data import as_floats
from .._input.formula import Formula
from .._input.parameters import Parameters, index_of
from .._models.callbacks import shaped
from .._models.function import FunctionModel
from .._models.rows import build_program
from .._models.sources import ProgramModel
from .._models.trace import traces
from .._native import AT_BOUND, FIXED, TIED, Floats, Solution, routines
from .estimate import Estimate

Quantity = str | Callable[..., Any]
Call = Callable[[Sequence[Any]], Any]
Propagated = tuple[Floats, Floats, Floats]  # values, a root of their covariance, standard errors

_TRACE_AGREES = 1e-12  # of the terms: numpy's last bits
# Differences along the error ellipsoid, in standard errors: the usual step, and that for a curved
# quantity. Two steps agree within the third, unless the change is below the fourth of the value.
_STEP, _SHORT_STEP, _AGREEMENT, _NOISE = 1e-2, 1e-4, 1e-4, 1e-7
# Along a null vector: the step, in the values; and what counts as cancelled, or as rounding.
_NULL_STEP, _CANCELLED, _ROUNDING = 1e-4, 1e-4, 1e-14
_OFF_THE_BOUND, _VISIBLE = 1e-3, 1e-9  # of a parameter, and of a quantity: enough to show


def _from_gradients(solution: Solution, values: Floats, gradients: Floats) -> Propagated:
    return values, *routines.propagate(solution.root, solution.null, solution.scale, gradients)


def _from_formula(fit: Record, formula: Formula, columns: dict[str, Floats]) -> Propagated:
    arrays = np.broadcast_arrays(*columns.values())
    shape = arrays[0].shape if arrays else ()
    matrix = stack_columns([array.ravel() for array in arrays], int(np.prod(shape)))
    model = ProgramModel(build_program(formula, list(columns), fit.names), matrix, len(fit.names))
    values, gradients = model.table(fit.solution.values, True)
    return _from_gradients(fit.solution, values.reshape(shape), gradients)


@np.errstate(all="ignore")
def _from_function(solution: Solution, call: Call, may_trace: bool = True) -> Propagated:
    """Exact derivatives if the function can be traced, and differences if not."""
    point = solution.values

    def flat(parameters: Floats) -> Floats:
        return np.array(as_floats(call(list(parameters)), "the result")).ravel()

    result = call(list(point))
    values = np.array(as_floats(result, "the result"))
    if may_trace and isinstance(result, list | tuple) and values.ndim == 1:
        parts = [lambda p, k=k: call(p)[k] for k in range(len(values))]
        return _joined([_from_function(solution, part) for part in parts])
    for traced in traces(call, point, values.shape or (1,)) if may_trace and values.size else ():
        moved = Parameters(("",) * len(point), point).moved()
        moved = np.where(solution.roles == FIXED, point, moved)
        if _agree(traced, flat, moved) and _agree(traced, flat, point):
            return _from_gradients(solution, values, traced.table(point, True)[1])
    components = _changes_along(flat, point, solution.root * solution.scale)
    stderr = np.hypot.reduce(components, axis=1, initial=0.0)
    for direction in solution.null.T:
        moved = direction != 0
        step = direction * _NULL_STEP * (abs(point[moved] / direction[moved]).max() or 1.0)
        lone = np.where(np.arange(len(point)) == np.argmax(moved), step, 0.0)
        along, alone = (abs(flat(point + s) - flat(point - s)) for s in (step, lone))
        stderr[along > _CANCELLED * alone + _ROUNDING * abs(values.ravel())] = np.inf
    return values, components, stderr


def _agree(traced: ProgramModel, function: Callable[[Floats], Floats], point: Floats) -> bool:
    try:
        expected = function(point)
    except Exception:  # it need not be defined away from the solution
        return False
    values, gradients = traced.table(point, True)
    terms = np.nan_to_num(abs(gradients * point).sum(axis=1) + abs(expected))
    differ = (abs(values - expected) > _TRACE_AGREES * terms) | (
        np.isnan(values) != np.isnan(expected)
    )
    return not differ.any()


def _changes_along(function: Callable[[Floats], Floats], point: Floats, axes: Floats) -> Floats:
    """Central differences along the axes of the error ellipsoid, which are the terms of the
    variance. Along the parameters, those terms would cancel."""
    values = function(point)
    if not axes.size or not np.isfinite(axes).all():
        return np.full((len(values), axes.shape[1]), np.nan)

    def changes(step: float) -> Floats:
        slopes = [function(point + step * axis) - function(point - step * axis) for axis in axes.T]
        return np.column_stack(slopes) / (2 * step)

    found = changes(_STEP)
    curved = ~(abs(changes(2 * _STEP) - found).max(axis=1) <= _AGREEMENT * abs(found).max(axis=1))
    precise = abs(found).max(axis=1) < _NOISE * abs(values)  # so the differences were of noise
    if precise.any():
        found[precise] = changes(1.0)[precise]
    if (curved & ~precise).any():
        shorter, shortest = changes(_SHORT_STEP), changes(_SHORT_STEP / 2)
        settled = abs(shorter - shortest).max(axis=1) <= _AGREEMENT * abs(shorter).max(axis=1)
        found[curved & ~precise & settled] = shorter[curved & ~precise & settled]
    return found


def _joined(parts: list[Propagated]) -> Propagated:
    values, components, stderr = zip(*parts, strict=True)
    flat = np.concatenate([np.ravel(value) for value in values])
    return flat, np.concatenate(components), np.concatenate(stderr)


def _allowing_for_bounds(
    fit: Record, at: Callable[[Record], Propagated]
) -> tuple[Propagated, bool]:
    """The quantities, with NaN for the error of any that follows only parameters at their bounds;
    and whether any follows one at all."""
    values, components, stderr = at(fit)
    solution, (lower, upper) = fit.solution, fit.problem.parameters.limits[1:3]
    held = (solution.roles == AT_BOUND) | (np.isnan(solution.stderr) & (solution.roles == TIED))
    follows = np.zeros(stderr.shape, bool)
    for j in np.flatnonzero(held):
        point, others = solution.values.copy(), abs(values[np.isfinite(values)])
        size = abs(point[j]) or max(1.0, _VISIBLE * others.max(initial=0))
        inward = min(_OFF_THE_BOUND * size, (upper[j] - lower[j]) / 2)
        point[j] += inward if point[j] < upper[j] else -inward
        follows |= np.ravel(at(fit.with_solution(values=point))[0] != values)
    stderr = np.where(follows & (stderr == 0), np.nan, stderr)
    return (values, components, stderr), bool(follows.any())


def _estimate(solution: Solution, values: Floats, components: Floats, stderr: Floats) -> Estimate:
    stderr = np.where(np.isnan(values), np.nan, stderr.reshape(values.shape))
    uncertainty = np.where(np.isinf(stderr) | (stderr == 0), stderr, solution.coverage * stderr)
    if values.ndim == 0:
        return Estimate(float(values), float(stderr), float(uncertainty), _components=components)
    return Estimate(values, stderr, uncertainty, _components=components)


def _by_name(fit: Record, function: Callable[..., Any]) -> Call:
    arguments = inspect.signature(function).parameters.values()
    wanted = {
        a.name: a
        for a in arguments
        if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)
        and (a.default is a.empty or a.name in fit.names)
    }
    places = {name: index_of(fit.names, name, "quantity") for name in wanted}
    if any(a.kind == a.VAR_KEYWORD for a in arguments):
        places = {name: j for j, name in enumerate(fit.names)}
    elif not wanted and any(a.kind == a.VAR_POSITIONAL for a in arguments):
        return lambda p: function(*p)
    unnamed = [places.pop(name) for name, a in wanted.items() if a.kind == a.POSITIONAL_ONLY]
    return lambda p: function(*(p[j] for j in unnamed), **{k: p[j] for k, j in places.items()})


def _one_quantity(fit: Record, quantity: Quantity) -> Propagated:
    solution = fit.solution
    if not isinstance(quantity, str):
        if not callable(quantity):
            raise TypeError("quantity must be a formula, a function, or a list of them")
        return _from_function(solution, _by_name(fit, quantity))
    if quantity in fit.names:  # which need not look like a formula
        j = fit.names.index(quantity)
        return _from_gradients(
            solution, np.array(fit.solution.values[j]), np.eye(1, len(fit.names), j)
        )
    formula = Formula(quantity)
    for name in formula.names:
        if name != "pi":
            index_of(fit.names, name, "quantity")
    return _from_formula(fit, formula, {})


def propagate(fit: Record, quantity: Any) -> Estimate:
    if isinstance(quantity, Mapping):
        quantity = list(quantity.values())

    def at(fit: Record) -> Propagated:
        if isinstance(quantity, list | tuple) and quantity:
            return _joined([_one_quantity(fit, part) for part in quantity])
        return _one_quantity(fit, quantity)

    result, follows_a_bound = _allowing_for_bounds(fit, at)
    if follows_a_bound:
        warn(f"this error leaves out {listing(fit.at_bound)}, at a bound; see profile for that")
    return _estimate(fit.solution, *result)


def _predict_design(fit: Record, x: Any) -> Propagated:
    if hasattr(x, "columns") and set(fit.names) <= set(x.columns):
        x = x[list(fit.names)]
    rows, count = as_floats(x, "x"), len(fit.names)
    if count == 1 and rows.ndim < 2:
        rows = rows[..., None]
    if rows.shape[-1:] != (count,):
        raise ValueError(f"x has shape {rows.shape}; give rows of the design, with {count} columns")
    values = np.asarray(rows @ fit.solution.values)
    return _from_gradients(fit.solution, values, rows.reshape(-1, count))


def _predict_formula(fit: Record, text: str, x: Any) -> Propagated:
    needed = fit.problem.curve.columns
    if len(needed) == 1 and column_keys(x) is None:
        x = {needed[0]: x}
    columns = find_columns(needed, x)
    if missing := [name for name in needed if name not in columns]:
        raise ValueError(f"x needs the column {listing(missing)}; give a mapping of the columns")
    fitted = fit.problem.curve.x or {}
    arrays = {
        name: as_floats(in_unit_of(column, fitted.get(name), name), name)
        for name, column in columns.items()
    }
    try:
        np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        raise ValueError(f"the columns {listing(arrays)} of x differ in length") from None
    return _from_formula(fit, Formula(text), arrays)


def _in_units_of(x: Any, fitted: Any) -> Any:
    if isinstance(x, tuple) and isinstance(fitted, tuple) and len(x) == len(fitted):
        return tuple(map(_in_units_of, x, fitted))
    keys, known = column_keys(x), column_keys(fitted) or ()
    if keys is None or not (type(x) is dict or hasattr(type(x), "itercols")):
        return in_unit_of(x, fitted, "x")
    return {key: _in_units_of(x[key], fitted[key]) if key in known else x[key] for key in keys}


def _predict_function(fit: Record, function: Callable[..., Any], x: Any) -> Propagated:
    curve, solution = fit.problem.curve, fit.solution
    single = np.isscalar(x)
    if curve.as_given:
        model = FunctionModel(function, None, curve.like, None).with_x(x, as_given=True)
    else:
        x = numeric([x] if single else _in_units_of(x, curve.given_x))
        model = FunctionModel(function, protected(x), curve.like, None)
    if curve.jac is None:
        values, *errors = _from_function(solution, model.result, curve.trace)
    else:
        values = np.array(as_floats(model.result(solution.values), "the model's result"))
        shape = values.size, len(fit.names)
        gradients = as_floats(model.call(solution.values, curve.jac), "jac's result")
        if gradients.shape[:-1] == values.shape:  # of an image
            gradients = gradients.reshape(-1, gradients.shape[-1])
        gradients = shaped(gradients, shape, "jac's result")
        values, *errors = _from_gradients(solution, values, gradients)
    image = fit.problem.data.shape
    if image and values.shape == (np.prod(image),):  # from a function that flattens its result
        on_grid = any(a.shape[-len(image) :] == image for a in arrays_in(x).values())
        values = values.reshape(image) if on_grid else values
    return values.squeeze() if single else values, errors[0], errors[1]


def predict(fit: Record, x: Any, sigma: Any) -> Estimate:
    curve, solution = fit.problem.curve, fit.solution
    if not curve.predicts:
        raise ValueError(
            "this fit has no model to evaluate at a new x, since it came from fit_rows or its "
            "function was not saved; use propagate with a function of the parameters"
        )

    def at(fit: Record) -> Propagated:
        if curve.model is None:
            return _predict_design(fit, x)
        if isinstance(curve.model, str):
            return _predict_formula(fit, curve.model, x)
        return _predict_function(fit, curve.model, x)

    values, components, stderr = _allowing_for_bounds(fit, at)[0]
    if curve.model is not None and values.ndim == 0 and np.ndim(x) == 1:  # a constant model
        values, stderr = np.full(len(x), values), stderr.repeat(len(x))
        components = components.repeat(len(x), axis=0)
    if sigma is not None:
        noise = as_floats(sigma, "sigma")
        noise = noise * conversion(sigma, curve.like, "sigma") if curve.like is not None else noise
        if noise.shape not in ((), values.shape) or not (noise >= 0).all():
            raise ValueError("sigma must be a positive number, or one for each prediction")
        stderr = np.hypot(stderr, solution.scale * noise.ravel())
    return _estimate(solution, values, components, stderr)


def to_uncertainties(fit: Record) -> dict[str, Any]:
    """Sums of independent unit variables, which keep what a correlation matrix rounds away."""
    package = require("uncertainties", "", "to_uncertainties")
    if fit.undetermined:
        raise ValueError(f"{listing(fit.undetermined)} have infinite errors; fix one and fit again")
    solution = fit.solution
    units = [package.ufloat(0.0, 1.0) for _ in range(solution.root.shape[1])]
    rows = (solution.scale * solution.root).tolist()
    unknown = [
        name for name, error in zip(fit.names, fit.solution.stderr, strict=True) if np.isnan(error)
    ]
    return {
        name: package.ufloat(value, np.nan)
        if name in unknown
        else sum((share * unit for share, unit in zip(row, units, strict=True) if share), value)
        for name, value, row in zip(fit.names, fit.solution.values.tolist(), rows, strict=True)
    }
