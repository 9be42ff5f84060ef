"""Reading the arguments of a global fit: its sets, their labels, and their parameters."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import listing
from .._input.columns import column_keys, find_columns, tell_of_other_cases, tell_of_response
from .._input.complex_numbers import PART
from .._input.containers import unit_of
from .._input.formula import Formula
from .._input.labels import Family, Slot, member_name, split_member
from .._input.parameters import Parameters, brought_in, index_of
from .._input.times import columns_in_numbers, date_order_of
from .._models.function import parameter_names
from .._models.parts import which_part
from .._models.rows import build_program
from .._native import Program
from .tasks import Curve


class Given(NamedTuple):
    """One set of data, as the caller gave it."""

    model: Any
    x: Any
    y: Any
    sigma: Any = None
    per: Any = None
    sigma_x: Any = None
    complex_y: Any = None  # if it is; y and sigma are then those of its parts
    y_name: str = ""  # if it came from x
    in_y: tuple[Any, ...] = ()  # the columns that a left side was made of
    clocks: Any = None  # of the columns that were times, if they are numbers already


class Shape(NamedTuple):
    """What a set's model is made of."""

    slots: tuple[Slot, ...]
    labels: dict[str, Any]  # by the name of the index
    columns: dict[str, Any]  # of a formula
    program: Program | None = None
    clocks: Any = None


def split_sets(models: Any, x: Any, y: Any, sigma: Any, per: Any, sigma_x: Any) -> list[Given]:
    count = len(models)
    if not count:
        raise ValueError("the list of models is empty; give one for each set of data")
    y, sigma, per, sigma_x = (
        [v] * count if v is None or np.isscalar(v) else v for v in (y, sigma, per, sigma_x)
    )
    x = [x] * count if column_keys(x) else x
    lists = {"x": x, "y": y, "sigma": sigma, "per": per, "sigma_x": sigma_x}
    for name, given in lists.items():
        check_list(name, given, count)
    if len({errors is None for errors in sigma}) > 1:
        raise ValueError(
            "sigma is None for some sets only, which leaves their weights open; give all"
        )
    return [Given(*parts) for parts in zip(models, *lists.values(), strict=True)]


def check_list(name: str, given: Any, count: int) -> None:
    is_stack = isinstance(given, np.ndarray) and given.ndim > 1
    if not (isinstance(given, list | tuple) or is_stack):
        raise TypeError(
            f"with a list of {count} models, {name} must be a list with an entry for each"
        )
    if len(given) != count:
        raise ValueError(
            f"there are {count} models, but {name} has {len(given)} entries; give one each"
        )


def named_in(*settings: Any) -> list[str]:
    """The names that are known to be parameters."""
    return [name for given in settings if isinstance(given, Mapping) for name in given]


def slots_of(
    formula: Formula, columns: Collection[str], indices: Collection[str]
) -> dict[str, Slot]:
    """The slot for each name in the formula that is no column."""
    slots = {}
    for name in formula.names:
        family, label = split_member(name)
        if name in columns or name == "pi":
            continue
        slots[name] = Slot(family, label) if label in indices else Slot(member_name(name) or name)
    return slots


def formula_shape(given: Given, known: Collection[str], compiled: bool = True) -> Shape:
    if given.per is not None:
        raise TypeError(
            "per is for functions; in a formula write a[run], where run is a column of x"
        )
    formula, keys = Formula(given.model), column_keys(given.x)
    parts = {name: split_member(name) for name in formula.names}
    families = [family for family, label in parts.values() if label is not None]
    wanted = [label for name, (_, label) in parts.items() if label and not member_name(name)]
    labels = find_columns(list(dict.fromkeys(wanted)), given.x) if wanted else {}
    plain = [name for name, (_, label) in parts.items() if label is None]
    columns = find_columns(plain, given.x, known, (given.y, given.sigma, *given.in_y))
    for name in (name for name in plain if name.startswith("`") and name not in columns):
        raise ValueError(
            f"the formula has {name}, which is no column; x has {listing(keys or ['none'], 40)}"
        )
    if keys and len(columns) > 1:
        tell_of_other_cases(columns, keys)
    if keys:
        tell_of_response(columns, given.in_y or (given.y,), is_named=bool(given.y_name))
    columns, clocks = columns_in_numbers(columns, given.clocks or {}, date_order_of(given.x))
    for name, (family, label) in parts.items():
        if label is not None and (family in columns or family in (keys or ["x"])):
            raise ValueError(
                f"the formula has {name}, but {family} is data, and indexing is not allowed"
            )
        if label is not None and label not in labels and not member_name(name):
            raise ValueError(
                f"the formula has {name}, but x has no column {label!r} of labels (it has "
                f'{listing(keys or ["no names"])}); for a single member write {family}["{label}"]'
            )
    slots = slots_of(formula, columns, labels)
    if not (columns or families) and given.x is not None and len(slots) > 1:
        raise ValueError(
            f"the formula uses none of the data ({listing(keys or ['x'])}), so all of "
            f"{listing(slots)} would be parameters; use those names, or give x as named columns"
        )
    if given.complex_y is not None:
        columns[PART] = which_part(given.y.ndim)
    program = build_program(formula, list(columns), list(slots)) if compiled else None
    return Shape(tuple(slots.values()), labels, columns, program, clocks or None)


def formula_curve(given: Given, shape: Shape) -> Curve:
    columns = {name: values for name, values in shape.columns.items() if name != PART}
    y, part = (given.y, None) if given.complex_y is None else (given.complex_y, 0)
    like = y if unit_of(y) is not None or hasattr(y, "dims") else None
    return Curve(given.model, columns, tuple(columns), like=like, part=part, clocks=shape.clocks)


def labels_per(per: Any, x: Any) -> dict[str, Any]:
    """The labels that per names or holds, by parameter."""
    if not isinstance(per, Mapping):
        raise TypeError('per must map the names of parameters to labels, as {"a": run}')
    keys = column_keys(x) or ()
    return {name: x[v] if isinstance(v, str) and v in keys else v for name, v in per.items()}


def function_shape(given: Given, p0: Any) -> Shape:
    if isinstance(p0, Mapping):
        p0 = {split_member(name)[0]: None for name in p0 if isinstance(name, str)}
    names = parameter_names(given.model, p0)
    per = labels_per({} if given.per is None else given.per, given.x)
    indices: dict[int, str] = {}  # parameters with the same labels read them once
    for name, labels in per.items():
        index_of(names, name, "per")
        if isinstance(labels, str):
            raise ValueError(f"per names the column {labels!r}, which x does not have")
        is_column = isinstance(given.per[name], str)
        indices.setdefault(id(labels), given.per[name] if is_column else f"per[{name!r}]")
    slots = tuple(Slot(name, indices[id(per[name])] if name in per else None) for name in names)
    return Shape(slots, {indices[id(labels)]: labels for labels in per.values()}, {})


def read_parameters(
    names: tuple[str, ...], families: dict[str, Family], p0: Any, constraints: tuple[Any, ...]
) -> Parameters:
    """The model's, and then those that ties bring in. Lists of starts or bounds may have one entry
    for each family, as a function has them."""
    if constraints[1] and (more := brought_in(constraints[1], {*names, *families})):
        own = list(dict.fromkeys([name.partition("[")[0] for name in names]))
        for keys in (names, own):
            if isinstance(p0, list | tuple | np.ndarray) and len(p0) == len(keys):
                p0 = dict(zip(keys, p0, strict=True))
        parameters = read_parameters(names + more, families, p0, constraints)
        parameters.are_all_in_model = False
        return parameters
    if not families:
        return Parameters(names, p0, *constraints)
    outline = list(dict.fromkeys([name.partition("[")[0] for name in names]))
    fixed, tied, bounds, priors = constraints
    if len(outline) < len(names):
        if isinstance(p0, list | tuple | np.ndarray) and len(p0) == len(outline):
            p0 = dict(zip(outline, p0, strict=True))
        if bounds is not None and not hasattr(bounds, "items"):
            sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
            if any(np.shape(side) == (len(outline),) for side in sides):
                ends = (np.broadcast_to(side, len(outline)) for side in sides)
                bounds = dict(zip(outline, zip(*ends, strict=True), strict=True))
    return Parameters(names, p0, fixed, tied, bounds, priors, families)
