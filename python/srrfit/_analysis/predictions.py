"""The model at new x, with its errors."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._engine.record import Record
from .._engine.set_input import check_list
from .._engine.sets import naming_set
from .._engine.tasks import Curve, DataSet
from .._input.arguments import arrays_in
from .._input.containers import conversion
from .._input.data import as_floats
from .._input.formula import Formula
from .._models.callbacks import shaped
from .._models.parts import InParts, is_complex, part_of
from .._models.rows import sparse_rows
from .._native import Sparse
from .derived import (
    Propagated,
    allowing_for_bounds,
    as_estimate,
    from_formula,
    from_function,
    from_gradients,
)
from .estimate import Estimate, of_parts
from .mixing import grid_for, in_rows_of
from .new_x import columns_at, function_at
from .set_predictions import gradients_at


def _predict_design(fit: Record, x: Any) -> Propagated:
    if (sparse := x if isinstance(x, Sparse) else sparse_rows(x, "x")) is not None:
        if sparse.n_columns != len(fit.names):
            raise ValueError(f"x has shape {sparse.shape}; give rows with {len(fit.names)} columns")
        return from_gradients(fit.solution, sparse.times(fit.solution.values), sparse)
    if hasattr(x, "columns") and set(fit.names) <= set(x.columns):
        x = x[list(fit.names)]
    part = fit.problem.curve.part
    rows, count = as_floats(x if part is None else part_of(x, part), "x"), len(fit.names)
    if count == 1 and rows.ndim < 2:
        rows = rows[..., None]
    if rows.shape[-1:] != (count,):
        raise ValueError(f"x has shape {rows.shape}; give rows of the design, with {count} columns")
    values = np.asarray(rows @ fit.solution.values)
    return from_gradients(fit.solution, values, rows.reshape(-1, count))


def _predict_formula(fit: Record, text: str, x: Any) -> Propagated:
    return from_formula(fit, Formula(text), columns_at(fit.problem.curve, x))


def _predict_function(fit: Record, function: Callable[..., Any], x: Any) -> Propagated:
    curve, solution = fit.problem.curve, fit.solution
    single = np.isscalar(x)
    model = function_at(curve, function, x)
    if curve.jac is None:
        values, *errors = from_function(solution, model.result, curve.trace)
    else:
        values = np.array(as_floats(model.result(solution.values), "the model's result"))
        shape = values.size, len(fit.names)
        jac = curve.jac if curve.part is None else InParts(curve.jac, curve.part)
        gradients = as_floats(model.call(solution.values, jac), "jac's result")
        if gradients.shape[:-1] == values.shape:  # of an image
            gradients = gradients.reshape(-1, gradients.shape[-1])
        gradients = shaped(gradients, shape, "jac's result")
        values, *errors = from_gradients(solution, values, gradients)
    image = fit.problem.data.shape[curve.part is not None :]
    if len(image) > 1 and values.shape == (
        np.prod(image),
    ):  # from a function that flattens its result
        on_grid = any(a.shape[-len(image) :] == image for a in arrays_in(model.x).values())
        values = values.reshape(image) if on_grid else values
    return values.squeeze() if single else values, errors[0], errors[1]


def predict_set(fit: Record, one: DataSet, x: Any, sigma: Any = None, per: Any = None) -> Estimate:
    """Any of the problem's sets, perhaps with another model in the same parameters."""
    if not fit.problem.curve.sets:
        found: Estimate = predict(
            fit._replace(problem=fit.problem._replace(curve=one.curve)), x, sigma, per
        )
        return found
    if one.curve.model is None:
        raise ValueError("the function of this set was not saved; use propagate with a function")

    def of_part(curve: Curve, sigma: Any) -> Estimate:
        def at(x: Any) -> Propagated:
            gradients = gradients_at(fit, one._replace(curve=curve), x, per)
            return from_gradients(fit.solution, *gradients)

        return with_noise(fit, curve, _on_fitted_curve(fit, one, x, at), sigma)

    return _by_parts(of_part, one.curve, sigma)


def _on_fitted_curve(fit: Record, one: DataSet, x: Any, at: Callable[[Any], Propagated]) -> Any:
    if (grid := grid_for(fit, one, x)) is None:
        return at(x)
    values, *errors = in_rows_of(grid, at(grid.x))
    return values.squeeze() if np.isscalar(x) else values, *errors


def _by_parts(of_part: Callable[[Curve, Any], Estimate], curve: Curve, sigma: Any) -> Estimate:
    if curve.part is None:
        return of_part(curve, sigma)
    sigmas = (np.real(sigma), np.imag(sigma)) if is_complex(sigma) else (sigma, sigma)
    return of_parts(*(of_part(curve._replace(part=k), sigmas[k]) for k in (0, 1)))


def _predict_sets(fit: Record, x: Any, sigma: Any, per: Any) -> list[Estimate | None]:
    sets, found = fit.problem.curve.sets, []
    sigma = [sigma] * len(sets) if sigma is None or np.isscalar(sigma) else sigma
    lists = {"x": x, "sigma": sigma, "per": [None] * len(sets) if per is None else per}
    for name, given in lists.items():
        check_list(name, given, len(sets))
    for k, (one, at, noise, labels) in enumerate(zip(sets, *lists.values(), strict=True)):
        with naming_set(k, is_list=True):
            found.append(None if at is None else predict_set(fit, one, at, noise, labels))
    return found


def predict(fit: Record, x: Any, sigma: Any, per: Any = None) -> Any:
    curve = fit.problem.curve
    if curve.is_list:
        return _predict_sets(fit, x, sigma, per)
    if curve.sets:
        return predict_set(fit, curve.sets[0], x, sigma, per)
    if per is not None:
        raise TypeError("this fit has no families of parameters; leave out per")
    if not curve.predicts:
        raise ValueError(
            "this fit has no model to evaluate at a new x, since it came from fit_rows or its "
            "function was not saved; use propagate with a function of the parameters"
        )
    return _by_parts(partial(_predict_curve, fit, x), curve, sigma)


def _predict_curve(fit: Record, x: Any, curve: Curve, sigma: Any) -> Estimate:
    fit = fit._replace(problem=fit.problem._replace(curve=curve))

    def at(x: Any, fit: Record) -> Propagated:
        if curve.model is None:
            return _predict_design(fit, x)
        if isinstance(curve.model, str):
            return _predict_formula(fit, curve.model, x)
        return _predict_function(fit, curve.model, x)

    def with_errors(x: Any) -> Propagated:
        is_grouped = fit.solution.is_grouped
        return at(x, fit) if is_grouped else allowing_for_bounds(fit, partial(at, x))[0]

    values, components, stderr = _on_fitted_curve(fit, fit.problem.sets[0], x, with_errors)
    if curve.model is not None and values.ndim == 0 and np.ndim(x) == 1:  # a constant model
        values, stderr = np.full(len(x), values), stderr.repeat(len(x))
        components = np.repeat(components, len(x), axis=0)
    return with_noise(fit, curve, (values, components, stderr), sigma)


def with_noise(fit: Record, curve: Curve, found: Propagated, sigma: Any) -> Estimate:
    (values, components, stderr), solution = found, fit.solution
    if sigma is not None:
        noise = as_floats(sigma, "sigma")
        noise = noise * conversion(sigma, curve.like, "sigma") if curve.like is not None else noise
        if noise.shape not in ((), values.shape) or not (noise >= 0).all():
            raise ValueError("sigma must be a positive number, or one for each prediction")
        stderr = np.hypot(stderr, solution.scale * noise.ravel())
    return as_estimate(solution, values, components, stderr)
