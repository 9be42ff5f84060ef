"""Predictions of a global fit, whose gradients have a few entries in each row."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._engine.record import Record
from .._engine.set_input import labels_per, slots_of
from .._engine.sets import mixes_groups, traced_set
from .._engine.tasks import DataSet
from .._errors import listing
from .._input.columns import find_columns, stack_columns
from .._input.formula import Formula
from .._input.labels import members_of, read_labels
from .._models.rows import build_program
from .._models.sets import PerDatum, SetModel
from .._models.sources import ProgramModel
from .._native import Floats, Members, Sparse, as_sparse, scales_of, slopes_along
from .new_x import columns_at, function_at


def _members(
    fit: Record, one: DataSet, given: Mapping[str, Any], shape: tuple[int, ...]
) -> Members:
    labels = {name: read_labels(values, shape, name) for name, values in given.items()}
    for name, index in labels.items():
        if (index.codes < 0).any():
            raise ValueError(f"a label in {name} is missing; give one for each prediction")
    parameters = fit.problem.parameters
    return members_of(
        one.slots, labels, parameters.places, parameters.families, int(np.prod(shape))
    )


def _indices(one: DataSet) -> list[str]:
    return list(dict.fromkeys(slot.by for slot in one.slots if slot.by))


def _formula(fit: Record, one: DataSet, x: Any) -> SetModel:
    indices = _indices(one)
    if (
        len(indices) == 1
        and not one.curve.columns
        and not hasattr(x, "keys")
        and not hasattr(x, "columns")
    ):
        x = {indices[0]: x}
    labels = find_columns(indices, x)
    if missing := [name for name in indices if name not in labels]:
        raise ValueError(f"x needs the labels {listing(missing)}; give a mapping of the columns")
    arrays = columns_at(one.curve, x)
    try:
        shape = np.broadcast_shapes(*map(np.shape, (*arrays.values(), *labels.values())))
    except ValueError:
        raise ValueError(
            f"the columns {listing([*arrays, *labels])} of x differ in length"
        ) from None
    formula = Formula(str(one.curve.model))
    slots = slots_of(formula, arrays, indices)
    columns = [np.broadcast_to(array, shape).ravel() for array in arrays.values()]
    program = build_program(formula, list(arrays), list(slots))
    model = ProgramModel(program, stack_columns(columns, int(np.prod(shape))), len(slots))
    return SetModel(model, _members(fit, one, labels, shape), shape)


def _function(fit: Record, one: DataSet, x: Any, per: Any) -> SetModel:
    named = {slot.name: slot.by for slot in one.slots if slot.by}
    given = labels_per({} if per is None else per, x)
    in_x = find_columns(_indices(one), x)
    labels = {index: given[name] for name, index in named.items() if name in given}
    labels = in_x | labels
    if missing := [name for name, index in named.items() if index not in labels]:
        raise ValueError(
            f"give the labels of {listing(missing)}, as per={{{missing[0]!r}: labels}}"
        )
    if unknown := [name for name in given if name not in named]:
        raise ValueError(f"per names {listing(unknown)}, which the fit has no family of")
    # Each family may now have labels of its own, though they shared them in the fit.
    own = {name: given.get(name, labels[index]) for name, index in named.items()}
    one = one._replace(slots=tuple(s._replace(by=s.by and s.name) for s in one.slots))
    assert callable(one.curve.model)
    model, families = function_at(one.curve, one.curve.model, x), fit.problem.parameters.families
    places = [
        families[s.name].first if s.by else fit.problem.parameters.places[s.name] for s in one.slots
    ]
    shape = np.broadcast_shapes(*map(np.shape, own.values()))
    if not shape:  # the function's result tells how many predictions there are
        shape = _result_shape(model, fit.solution.values[places])
    model.function = PerDatum(model.function, [bool(slot.by) for slot in one.slots], shape)
    return SetModel(model, _members(fit, one, own, shape), shape)


def _result_shape(model: Any, values: Floats) -> tuple[int, ...]:
    try:
        return tuple(np.shape(model.result(values)))
    except (TypeError, IndexError):  # it needs arrays
        return tuple(np.shape(model.x))


def _by_differences(fit: Record, model: SetModel) -> Sparse:
    """The members of a slot move together, unless one reaches the rows of others."""
    point, scales = fit.solution.values, scales_of(fit.solution)

    def values(at: Floats) -> Floats:
        return model.table(at, False)[0]

    if mixes_groups(model, point):
        return as_sparse(slopes_along(values, point, np.diag(scales)) / scales)
    members, axes = model.members.table(), np.zeros((len(point), len(model.members.base)))
    axes[members, np.arange(axes.shape[1])] = scales[members]
    return model.members.spread(slopes_along(values, point, axes) / scales[members], len(point))


@np.errstate(all="ignore")
def gradients_at(fit: Record, one: DataSet, x: Any, per: Any) -> tuple[Floats, Sparse]:
    """A set's model at x, and its derivatives."""
    point = fit.solution.values
    if isinstance(one.curve.model, str):
        if per is not None:
            raise TypeError("per is for functions; give a formula's labels as columns of x")
        model = _formula(fit, one, x)
    else:
        model = _function(fit, one, x, per)
        moved = fit.problem.parameters.starting_at(point).moved()
        model = (one.curve.trace and traced_set(model, point, moved, ...)) or model
    values, slopes = model.table(point, True)
    values = values.reshape(model.shape).copy()
    if slopes is None:
        return values, _by_differences(fit, model)
    return values, model.members.spread(slopes, len(point))
