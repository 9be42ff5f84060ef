"""Quantities that follow from the parameters, with their errors: Le Roy (1998), eq. 7."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._engine.record import Record
from .._errors import listing, require, warn
from .._input.data import as_floats
from .._input.formula import Formula
from .._input.labels import Family, member_name
from .._input.parameters import EarlierFit, check_count
from .._input.times import Clock
from .._models.function import FunctionModel
from .._models.rows import build_program
from .._models.sources import Model, ProgramModel
from .._models.trace import traces_of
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
    scales_of,
    slopes_along,
)
from .estimate import Estimate

Quantity = str | Callable[..., Any]
Call = Callable[[Sequence[Any]], Any]

_TRACE_AGREES = 1e-13  # of the values: numpy's last bits. A small term may have most of the error
_NULL_STEP = 1e-2  # of the values: a step along a direction that the data leave open
_CANCELLED = 1e-4  # of the effect of one parameter alone: a change along it that counts as none
_ROUNDING = 1e-12  # likewise, of the quantity
_OFF_THE_BOUND = 1e-3  # of a parameter: a move that shows whether a quantity follows it
_VISIBLE = 1e-9  # likewise, of the quantity, for a parameter that is 0


class Propagated(NamedTuple):
    values: Floats
    root: Any  # of their covariance, with a row for each
    stderr: Floats


def from_gradients(solution: Solution, values: Floats, gradients: Matrix) -> Propagated:
    root, stderr = errors.propagate(solution, gradients)
    if isinstance(root, Sparse):  # NaN for what follows only parameters at their bounds
        rows = as_sparse(gradients)
        follows = rows.rows[np.isnan(solution.stderr)[rows.columns] & (rows.values != 0)]
        stderr[follows[stderr[follows] == 0]] = np.nan
    return Propagated(values, root, stderr)


def narrowed(solution: Solution, places: Any) -> Solution:
    """With only these parameters, and dense errors for them."""
    changes = {key: getattr(solution, key)[places] for key in ("values", "stderr", "roles")}
    changes |= {key: compact(getattr(solution, key), places) for key in ("root", "null")}
    return solution._replace(correlation=None, **changes)


def in_best_form(fit: Record, model: Model, may_trace: bool = True) -> Model:
    """A function's trace, if it has one that holds at the solution and nearby."""
    if may_trace and isinstance(model, FunctionModel) and model.n_rows:
        values = fit.solution.values
        parameters = fit.problem.parameters.starting_at(values)
        for traced in traces_of(model, parameters, tolerance=_TRACE_AGREES):
            if traced.agrees_at(values, tolerance=_TRACE_AGREES):
                return traced
    return model


@np.errstate(all="ignore")
def from_model(fit: Record, model: Model, may_trace: bool = True) -> Propagated:
    """The model's values with their errors, by exact derivatives where those are to be had."""
    solution = fit.solution
    values, gradients = in_best_form(fit, model, may_trace).gradients(solution.values)
    if gradients is not None:
        return from_gradients(solution, values.copy(), gradients)
    assert isinstance(model, FunctionModel)
    if model.members is not None and (model.members.vary or solution.is_grouped):
        return from_gradients(solution, values.copy(), _slopes_by_slots(solution, model))
    return _by_differences(solution, values.copy(), lambda point: model.values(point).copy())


def _by_differences(
    solution: Solution, values: Floats, function: Callable[[Floats], Floats]
) -> Propagated:
    """Along the axes of the covariance, so that correlated terms cancel before they are rounded."""
    point = solution.values
    root = slopes_along(function, point, as_dense(solution.root) * solution.scale)
    stderr = np.hypot.reduce(root, axis=1, initial=0.0)
    for direction in as_dense(solution.null).T:
        moved = direction != 0
        step = direction * _NULL_STEP * (abs(point[moved] / direction[moved]).max() or 1.0)
        lone = np.where(np.arange(len(point)) == np.argmax(moved), step, 0.0)
        along, alone = abs(slopes_along(function, point, np.column_stack([step, lone]))).T
        stderr[along > _CANCELLED * alone + _ROUNDING * abs(values)] = np.inf
    return Propagated(values, root, stderr)


def _slopes_by_slots(solution: Solution, model: FunctionModel) -> Sparse:
    """The members of a slot move together, unless one reaches the rows of others."""
    point, scales = solution.values, scales_of(solution)
    if model.members is None or model.finds_mixed_groups(point):
        return as_sparse(slopes_along(model.values, point, np.diag(scales)) / scales)
    members, axes = model.members.table(), np.zeros((len(point), len(model.members.base)))
    axes[members, np.arange(axes.shape[1])] = scales[members]
    slopes = slopes_along(model.values, point, axes) / scales[members]
    return model.members.spread(slopes, len(point))


def _from_formula(fit: Record, formula: Formula) -> Propagated:
    names = fit.names
    if quoted := {member_name(n): n for n in formula.names if "[" in n and n not in names}:
        names = tuple(quoted.get(name, name) for name in names)
    model = ProgramModel(build_program(formula, [], names), np.empty((1, 0)), len(names))
    found = from_model(fit, model)
    return found._replace(values=found.values.reshape(()))


@np.errstate(all="ignore")
def _from_function(fit: Record, call: Call) -> Propagated:
    result = call(list(fit.solution.values))
    shape = as_floats(result, "the result").shape
    if isinstance(result, list | tuple) and len(shape) == 1 and result:
        each = [lambda p, k=k: call(p)[k] for k in range(len(result))]
        return _joined([_from_function(fit, one) for one in each])
    model = FunctionModel(lambda _, *p: call(p), None, np.empty(shape or 1), None)
    model.shape = shape or (1,)
    found = from_model(fit, model)
    return found._replace(values=found.values.reshape(shape))


def _joined(parts: list[Propagated]) -> Propagated:
    values, roots, stderr = zip(*parts, strict=True)
    flat = np.concatenate([np.ravel(value) for value in values])
    return Propagated(flat, np.concatenate(roots), np.concatenate(stderr))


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
    return Propagated(values, components, stderr), bool(follows.any())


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
        return _from_function(fit, _by_name(fit, quantity))
    if quantity in fit.names:  # which need not look like a formula
        j = fit.names.index(quantity)
        return from_gradients(
            solution, np.array(fit.solution.values[j]), np.eye(1, len(fit.names), j)
        )
    formula = Formula(quantity)
    for name in formula.names:
        if name != "pi":
            fit.problem.parameters.index(name, "quantity")
    return _from_formula(fit, formula)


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
    outcome = fit.outcome._replace(solution=narrowed(solution, used))
    return fit._replace(problem=fit.problem._replace(parameters=parameters), outcome=outcome)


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
        warn(
            "error_at_bound",
            f"this error leaves out {listing(fit.at_bound)}, at a bound; see profile for that",
        )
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


def as_prior(fit: Record) -> EarlierFit:
    """Of the parameters that it left free."""
    solution, free = fit.solution, np.flatnonzero(~np.isin(fit.solution.roles, (FIXED, TIED)))

    def root_of(places: list[int]) -> Floats:
        for j in free[places]:
            if not 0 < solution.stderr[j] < np.inf:
                raise ValueError(f"the fit in priors has no finite error for {fit.names[j]}")
        return compact(solution.root, free[places]) * solution.scale

    clocks = {key: one for part in fit.problem.parts for key, one in part.curve.clocks.items()}
    dates = {key: Clock(one.origin) for key, one in clocks.items() if one.origin}
    return EarlierFit(tuple(fit.names[j] for j in free), solution.values[free], root_of, dates)
