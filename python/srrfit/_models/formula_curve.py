"""A formula as the curve of a fit."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from .._errors import listing
from .._input.columns import (
    column_keys,
    find_columns,
    stack_columns,
    tell_of_other_cases,
    tell_of_response,
)
from .._input.complex_numbers import PART
from .._input.containers import unwrapped
from .._input.data import Observations, as_floats
from .._input.formula import Formula, parsed
from .._input.labels import member_name, split_member
from .._input.layout import Layout
from .._input.matching import along_axes_of, as_columns, on_grid, on_one_grid
from .._input.request import Given
from .._input.times import Clock, columns_in_numbers, date_order_of, in_numbers
from .._native import Floats, Program, Workspace
from .curves import Curve, Placed, Reading, labels_of_data
from .planes import which_plane
from .rows import FormulaModel, build_program, check_columns, compiled, read_columns
from .sources import Model, ProgramModel


class ProgramCurve(Curve):
    """A program whose columns are the variables of x, in their order."""

    def __init__(self, program: Program, names: tuple[str, ...], keys: Iterable[Any]) -> None:
        self.compiled, self.names, self.x = program, names, dict.fromkeys(keys)

    def variables(self, shape: tuple[int, ...]) -> dict[Any, Any]:
        return dict(self.x)

    def program(self, columns: Collection[Any]) -> Program:
        return self.compiled

    def is_linear(self, is_complex: bool) -> bool:
        columns = [*self.x, *[PART] * is_complex]
        with Workspace() as work:
            return work.set_formula(
                self.program(columns), len(self.names), np.zeros((1, len(columns)))
            )

    def spread_over(self, y: Any, parameters: Any) -> None:
        self.x = {key: on_grid(values, y, str(key)) for key, values in self.x.items()}

    def read(self, reading: Reading) -> tuple[Model, Observations]:
        columns = dict.fromkeys(reading.movable) | self.x if reading.movable else self.x
        if reading.layout.is_complex:
            columns = columns | {PART: which_plane(reading.y.ndim)}
        nan_policy = reading.request.nan_policy
        columns, data = read_columns(columns, reading.y, reading.sigma, nan_policy, reading.others)
        model = FormulaModel(self.program(columns), columns, len(data.y), len(self.names))
        if reading.layout.first_row:
            data = data._replace(first_row=reading.layout.first_row)
        return model, check_columns(model, data)


class FormulaCurve(ProgramCurve):
    kind = "formula"

    def __init__(
        self,
        formula: Formula,
        columns: Mapping[str, Any],
        labels: Mapping[str, Any],
        clocks: Mapping[Any, Clock],
    ) -> None:
        self.formula, self.text, self.x, self.columns = formula, formula.text, columns, (*columns,)
        self.in_text = [name for name in formula.names if name not in columns and name != "pi"]
        self.names, self.labels, self.clocks = tuple(self.in_text), labels, clocks
        if "[" in formula.text:
            indices = {name: split_member(name)[1] for name in self.in_text}
            self.indices = {name: by for name, by in indices.items() if by and by in labels}
            self.names = tuple(
                name if name in self.indices else member_name(name) or name for name in self.in_text
            )

    def program(self, columns: Collection[Any]) -> Program:
        return compiled(self.formula, (*columns,), (*self.in_text,))

    def terms(self, is_complex: bool) -> dict[str, Program]:
        """A program for each term that the formula adds, in the columns that at gives."""
        alike, columns = dict[str, list[str]](), [*self.columns, *[PART] * is_complex]
        for term in self.formula.terms():
            alike.setdefault(term, []).append(term)
        return {
            term: build_program(Formula(" + ".join(texts)), columns, self.in_text)
            for term, texts in alike.items()
        }

    def at(self, x: Any, per: Any, layout: Layout, plane: int, start: Floats) -> Placed:
        if per is not None:
            raise TypeError(
                "per is for functions; give a formula's labels as columns of x"
                if self.indices
                else "this fit has no families of parameters; leave out per"
            )
        given, needed = x, (*self.columns, *self.labels)
        x = as_columns(x, needed)
        if len(needed) == 1 and column_keys(x) is None:
            x = {needed[0]: x}
        labels = find_columns(list(self.labels), x)
        if missing := [name for name in self.labels if name not in labels]:
            raise ValueError(
                f"x needs the labels {listing(missing)}; give a mapping of the columns"
            )
        found = on_one_grid(self._columns_at(x) | labels, layout.like)[0]
        labels = {name: found[name] for name in labels}
        arrays = {name: self._numbers(found[name], name) for name in self.columns}
        try:
            shape = np.broadcast_shapes(*map(np.shape, (*arrays.values(), *labels.values())))
        except ValueError:
            raise ValueError(
                f"the columns {listing([*arrays, *labels])} of x differ in length"
            ) from None
        shape = shape if needed or np.ndim(given) != 1 else (len(given),)
        if layout.is_complex:
            arrays[PART] = np.array(float(plane))
        columns = [np.broadcast_to(array, shape).ravel() for array in arrays.values()]
        matrix = stack_columns(columns, math.prod(shape))
        model = ProgramModel(self.program(arrays), matrix, len(self.names))
        return Placed(model, shape, labels, self.slots)

    def _columns_at(self, x: Any) -> dict[str, Any]:
        if len(self.columns) == 1 and column_keys(x) is None:
            x = {self.columns[0]: x}
        columns = find_columns(self.columns, x)
        if missing := [name for name in self.columns if name not in columns]:
            raise ValueError(
                f"x needs the column {listing(missing)}; give a mapping of the columns"
            )
        return columns

    def _numbers(self, values: Any, name: str) -> Floats:
        if name in self.clocks:
            values = in_numbers(values, name, self.clocks[name])[0]
        return as_floats(self.as_fitted(unwrapped(values), name, self.x[name]), name)

    def own_x(self, layout: Layout) -> tuple[Any, Any]:
        columns = {}
        for name, values in self.x.items():
            array = as_floats(along_axes_of(values, layout.like), name)
            is_whole = array.size == layout.size
            shape = layout.shape
            columns[name] = array.reshape(shape) if is_whole else np.broadcast_to(array, shape)
        found = columns | labels_of_data(layout)
        return found or np.zeros(layout.size), None


def formula_curve(given: Given, known: Collection[str]) -> FormulaCurve:
    """Find the formula's columns and labels in x. Known names are parameters in any case."""
    if given.per is not None:
        raise TypeError(
            "per is for functions; in a formula write a[run], where run is a column of x"
        )
    if given.jac is not None:
        raise TypeError("a formula has exact derivatives; leave out jac")
    formula, keys = parsed(given.model), column_keys(given.x)
    members = [name for name in formula.names if name[-1] == "]"]
    plain = [name for name in formula.names if name not in members] if members else formula.names
    columns = find_columns(plain, given.x, known, (given.y, given.sigma, *given.in_y))
    for name in (name for name in plain if name[0] == "`" and name not in columns):
        raise ValueError(
            f"the formula has {name}, which is no column; x has {listing(keys or ['none'], 40)}"
        )
    if keys and len(columns) > 1:
        tell_of_other_cases(columns, keys)
    if keys:
        tell_of_response(columns, given.in_y or (given.y,), is_named=bool(given.y_name))
    columns, clocks = columns_in_numbers(columns, given.clocks or {}, date_order_of(given.x))
    labels = _labels_of(members, given.x, keys, columns) if members else {}
    curve = FormulaCurve(formula, columns, labels, clocks)
    if not (columns or members) and given.x is not None and len(curve.names) > 1:
        raise ValueError(
            f"the formula uses none of the data ({listing(keys or ['x'])}), so all of "
            f"{listing(curve.names)} would be parameters; use those names, or give x as named "
            "columns"
        )
    return curve


def _labels_of(members: list[str], x: Any, keys: Any, columns: Collection[str]) -> dict[str, Any]:
    indices = {name: split_member(name)[1] or "" for name in members if not member_name(name)}
    labels = find_columns(list(dict.fromkeys(indices.values())), x) if indices else {}
    for name in members:
        family, label = split_member(name)
        if family in columns or family in (keys or ["x"]):
            raise ValueError(
                f"the formula has {name}, but {family} is data, and indexing is not allowed"
            )
        if name in indices and label not in labels:
            raise ValueError(
                f"the formula has {name}, but x has no column {label!r} of labels (it has "
                f'{listing(keys or ["no names"])}); for a single member write {family}["{label}"]'
            )
    return labels
