"""The model at the fit's own data."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._engine.record import Record, problem_for
from .._engine.tasks import DataSet
from .._input.containers import along_axes_of
from .._input.data import as_floats
from .._models.parts import as_complex
from .._models.sources import DesignModel, SparseModel
from .derived import from_gradients
from .estimate import Estimate
from .predictions import predict_set, with_noise


def _design(fit: Record) -> Any:
    model, data = fit.problem.model, fit.problem.data
    assert isinstance(model, DesignModel | SparseModel)
    if isinstance(model, SparseModel):
        return model.design
    design = model.design
    if data.covariance_root is not None:
        design = np.column_stack([data.restore(column).ravel() for column in design.T])
    return design if fit.problem.curve.part is None else as_complex(*np.split(design, 2))


def own_x(fit: Record, one: DataSet) -> tuple[Any, Any]:
    """x and per, as predict takes them."""
    curve, shape = one.curve, one.shape[one.curve.part is not None :]
    if curve.model is None:
        return _design(fit), None
    labels = {}
    for name, index in one.labels.items():
        if (index.codes < 0).any():
            raise ValueError(f"some data have no label in {name}; give x without them")
        labels[name] = np.array(index.labels)[index.codes[: np.prod(shape)]].reshape(shape)
    if not isinstance(curve.model, str):
        return curve.given_x, {slot.name: labels[slot.by] for slot in one.slots if slot.by} or None
    columns = {}
    for name, values in curve.x.items():
        array = as_floats(along_axes_of(values, curve.like), name)
        is_whole = array.size == np.prod(shape)
        columns[name] = array.reshape(shape) if is_whole else np.broadcast_to(array, shape)
    return columns | labels, None


def at_data(fit: Record, purpose: str, of_set: Callable[[int, DataSet, Any, Any], Any]) -> Any:
    """of_set(k, the set, x, per), for the one set or for a list of them."""
    if not len(fit.problem.data.y):
        raise ValueError(f"this fit has no data in memory; give {purpose} an x")
    problem_for(fit.unrounded, purpose, with_rows=True)
    found = [of_set(k, one, *own_x(fit, one)) for k, one in enumerate(fit.problem.sets)]
    return found if fit.problem.curve.is_list else found[0]


def predict_at_data(fit: Record, sigma: Any) -> Any:
    curve = fit.problem.curve
    if not curve.predicts and len(fit.problem.data.y):
        model: Any = problem_for(fit.unrounded, "predict", with_rows=True).model
        values, gradients = getattr(model, "model", model).table(fit.solution.values, True)
        return with_noise(fit, curve, from_gradients(fit.solution, values, gradients), sigma)

    def of_set(k: int, one: DataSet, x: Any, per: Any) -> Estimate:
        noise = sigma[k] if curve.is_list and isinstance(sigma, list | tuple) else sigma
        return predict_set(fit, one, x, noise, per)

    return at_data(fit, "predict", of_set)
