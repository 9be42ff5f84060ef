"""Quantities that follow from the parameters, with their errors: Le Roy (1998), eq. 7."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._engine.record import Record
from .._errors import listing, require, warn
from .._input.columns import stack_columns
from .._input.data import as_floats
from .._input.formula import Formula
from .._input.labels import Family, member_name
from .._input.parameters import Parameters, check_count
from .._models.rows import build_program
from .._models.sources import ProgramModel
from .._models.trace import traces
from .._native import (
    AT_BOUND,
    FIXED,
    TIED,
    Floats,
    Matrix,
    Solution,
    Sparse,
    as_dense,
    as_sparse,
    compact,
    errors,
)
from .estimate import Estimate

Quantity = str | Callable[..., Any]
Call = Callable[[Sequence[Any]], Any]
Propagated = tuple[Floats, Any, Floats]  # values, a root of their covariance, standard errors

_TRACE_AGREES = 1e-12  # of the terms: numpy's last bits
# Along a null vector: the step, in the values; and what counts as cancelled, or as rounding.
_NULL_STEP, _CANCELLED, _ROUNDING = 1e-2, 1e-4, 1e-12
_OFF_THE_BOUND, _VISIBLE = 1e-3, 1e-9  # of a parameter, and of a quantity: enough to show


def from_gradients(solution: Solution, values: Floats, gradients: Matrix) -> Propagated:
    components, stderr = errors.propagate(solution, gradients)
    if isinstance(components, Sparse):  # NaN for what follows only parameters at their bounds
        rows = as_sparse(gradients)
        follows = rows.rows[np.isnan(solution.stderr)[rows.columns] & (rows.values != 0)]
        stderr[follows[stderr[follows] == 0]] = np.nan
    return values, components, stderr


def from_formula(fit: Record, formula: Formula, columns: dict[str, Floats]) -> Propagated:
    arrays = np.broadcast_arrays(*columns.values())
    shape = arrays[0].shape if arrays else ()
    matrix = stack_columns([array.ravel() for array in arrays], int(np.prod(shape)))
    names = fit.names
    if quoted := {member_name(n): n for n in formula.names if "[" in n and n not in names}:
        names = tuple(quoted.get(name, name) for name in names)
    model = ProgramModel(build_program(formula, list(columns), names), matrix, len(names))
    values, gradients = model.table(fit.solution.values, True)
    return from_gradients(fit.solution, values.reshape(shape), gradients)


@np.errstate(all="ignore")
def from_function(solution: Solution, call: Call, may_trace: bool = True) -> Propagated:
    """Exact derivatives if the function can be traced, and differences if not."""
    point = solution.values

    def flat(parameters: Floats) -> Floats:
        return np.array(as_floats(call(list(parameters)), "the result")).ravel()

    result = call(list(point))
    values = np.array(as_floats(result, "the result"))
    if may_trace and isinstance(result, list | tuple) and values.ndim == 1:
        parts = [lambda p, k=k: call(p)[k] for k in range(len(values))]
        return _joined([from_function(solution, part) for part in parts])
    for traced in traces(call, point, values.shape or (1,)) if may_trace and values.size else ():
        moved = Parameters(("",) * len(point), point).moved()
        moved = np.where(solution.roles == FIXED, point, moved)
        if _agree(traced, flat, moved) and _agree(traced, flat, point):
            return from_gradients(solution, values, traced.table(point, True)[1])
    components = errors.slopes_along(flat, point, as_dense(solution.root) * solution.scale)
    stderr = np.hypot.reduce(components, axis=1, initial=0.0)
    for direction in as_dense(solution.null).T:
        moved = direction != 0
        step = direction * _NULL_STEP * (abs(point[moved] / direction[moved]).max() or 1.0)
        lone = np.where(np.arange(len(point)) == np.argmax(moved), step, 0.0)
        along, alone = abs(errors.slopes_along(flat, point, np.column_stack([step, lone]))).T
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


def _joined(parts: list[Propagated]) -> Propagated:
    values, components, stderr = zip(*parts, strict=True)
    flat = np.concatenate([np.ravel(value) for value in values])
    return flat, np.concatenate(components), np.concatenate(stderr)


def allowing_for_bounds(fit: Record, at: Callable[[Record], Propagated]) -> tuple[Propagated, bool]:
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


def as_estimate(solution: Solution, values: Floats, components: Matrix, stderr: Floats) -> Estimate:
    stderr = np.where(np.isnan(values), np.nan, stderr.reshape(values.shape))
    uncertainty = np.where(np.isinf(stderr) | (stderr == 0), stderr, solution.coverage * stderr)
    if values.ndim == 0:
        return Estimate(float(values), float(stderr), float(uncertainty), _components=components)
    return Estimate(values, stderr, uncertainty, _components=components)


def _arguments(fit: Record, function: Callable[..., Any]) -> tuple[dict[str, Any], list[Any], bool]:
    """The places of the parameters or families that a function takes by name, and by position;
    and whether it takes them all."""
    arguments, parameters = inspect.signature(function).parameters.values(), fit.problem.parameters
    known = {name: family.places for name, family in parameters.families.items()}
    wanted = {
        a.name: a
        for a in arguments
        if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)
        and (a.default is a.empty or a.name in parameters.places or a.name in known)
    }
    places = {name: known.get(name) or parameters.index(name, "quantity") for name in wanted}
    takes_all = any(a.kind == a.VAR_KEYWORD for a in arguments)
    if takes_all:
        places |= parameters.places
    elif not wanted and any(a.kind == a.VAR_POSITIONAL for a in arguments):
        return {}, list(range(len(fit.names))), True
    unnamed = [places.pop(name) for name, a in wanted.items() if a.kind == a.POSITIONAL_ONLY]
    return places, unnamed, takes_all


def _by_name(fit: Record, function: Callable[..., Any]) -> Call:
    named, unnamed, _ = _arguments(fit, function)

    def value(p: Sequence[Any], place: Any) -> Any:
        return np.array(p[place]) if isinstance(place, slice) else p[place]

    return lambda p: function(
        *(value(p, j) for j in unnamed), **{k: value(p, j) for k, j in named.items()}
    )


def _one_quantity(fit: Record, quantity: Quantity) -> Propagated:
    solution = fit.solution
    if not isinstance(quantity, str):
        if not callable(quantity):
            raise TypeError("quantity must be a formula, a function, or a list of them")
        return from_function(solution, _by_name(fit, quantity))
    if quantity in fit.names:  # which need not look like a formula
        j = fit.names.index(quantity)
        return from_gradients(
            solution, np.array(fit.solution.values[j]), np.eye(1, len(fit.names), j)
        )
    formula = Formula(quantity)
    for name in formula.names:
        if name != "pi":
            fit.problem.parameters.index(name, "quantity")
    return from_formula(fit, formula, {})


def _places_used(fit: Record, quantity: Any) -> Any:
    parameters = fit.problem.parameters
    if isinstance(quantity, str):
        names = [quantity] if quantity in parameters.places else Formula(quantity).names
        return [parameters.index(name, "quantity") for name in names if name != "pi"]
    if not callable(quantity):
        raise TypeError("quantity must be a formula, a function, or a list of them")
    named, unnamed, takes_all = _arguments(fit, quantity)
    every = np.arange(len(fit.names))
    return (
        every
        if takes_all
        else np.hstack([every[:0], *(every[j] for j in (*named.values(), *unnamed))])
    )


def _narrowed(fit: Record, quantities: Sequence[Any]) -> Record:
    """The fit with only the parameters that the quantities use, and dense errors for those."""
    used = np.unique(np.hstack([[0], *(_places_used(fit, q) for q in quantities)])).astype(int)
    check_count(len(used))
    solution, parameters = fit.solution, fit.problem.parameters.subset(used)
    parameters.families = {
        name: Family(int(np.searchsorted(used, family.first)), family.labels)
        for name, family in fit.problem.parameters.families.items()
    }
    changes = {key: getattr(solution, key)[used] for key in ("values", "stderr", "roles")}
    changes |= {key: compact(getattr(solution, key), used) for key in ("root", "null")}
    return fit._replace(problem=fit.problem._replace(parameters=parameters)).with_solution(
        **changes
    )


def family(fit: Record, name: str) -> Estimate:
    places, solution = fit.problem.parameters.families[name].places, fit.solution
    root = as_sparse(solution.root).picked(places)
    values, stderr, uncertainty = (array[places].copy() for array in solution[:3])
    components = root._replace(values=solution.scale * root.values)
    return Estimate(values, stderr, uncertainty, _components=components)


def propagate(fit: Record, quantity: Any) -> Estimate:
    if isinstance(quantity, Mapping):
        quantity = list(quantity.values())

    if fit.problem.parameters.families or fit.solution.is_grouped:
        fit = _narrowed(fit, quantity if isinstance(quantity, list | tuple) else [quantity])

    def at(fit: Record) -> Propagated:
        if isinstance(quantity, list | tuple) and quantity:
            return _joined([_one_quantity(fit, part) for part in quantity])
        return _one_quantity(fit, quantity)

    result, follows_a_bound = allowing_for_bounds(fit, at)
    if follows_a_bound:
        warn(f"this error leaves out {listing(fit.at_bound)}, at a bound; see profile for that")
    return as_estimate(fit.solution, *result)


def to_uncertainties(fit: Record) -> dict[str, Any]:
    """Sums of independent unit variables, which keep what a correlation matrix rounds away."""
    package = require("uncertainties", "", "to_uncertainties")
    if fit.undetermined:
        raise ValueError(f"{listing(fit.undetermined)} have infinite errors; fix one and fit again")
    solution, root = fit.solution, as_sparse(fit.solution.root)
    units = [package.ufloat(0.0, 1.0) for _ in range(solution.root.shape[1])]
    terms = [
        share * units[k]
        for k, share in zip(root.columns, (solution.scale * root.values).tolist(), strict=True)
    ]
    rows = zip(
        fit.names, solution.values.tolist(), solution.stderr, root.ends, root.ends[1:], strict=False
    )
    exact = 0 * package.ufloat(0.0, 1.0)  # the package warns of an error that is given as zero
    return {
        name: package.ufloat(value, np.nan)
        if np.isnan(error)
        else sum(terms[first:last], value + exact)
        for name, value, error, first, last in rows
    }
