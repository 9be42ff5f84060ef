"""A formula as the curve of a fit."""

from __future__ import annotations

import copy
import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from .._errors import listing, suggestion
from .._input.columns import (
    choice_of_columns,
    column_keys,
    find_columns,
    stack_columns,
    tell_of_other_cases,
    tell_of_response,
)
from .._input.complex_numbers import PART
from .._input.containers import unwrapped
from .._input.data import Observations, as_floats
from .._input.formula import ROW, Formula, parsed
from .._input.labels import member_name, split_member
from .._input.layout import Layout
from .._input.matching import along_axes_of, as_columns, on_grid, on_one_grid
from .._input.request import Given
from .._input.times import Clock, columns_in_numbers, date_order_of, in_numbers
from .._input.units import tell_of_mixed_units
from .._native import Floats, Program, Statement, Workspace
from .curves import Curve, Placed, Reading, labels_of_data
from .planes import which_plane
from .rows import FormulaModel, build_program, check_columns, compiled, read_columns
from .runs import doubts_about_runs
from .sources import Model, ProgramModel
from .tables import as_table, checked_tables, is_excerpt, row_numbers, rows_and_tables
from .whole_columns import mixes_rows

# Why each operation may have no value.
_CAUSES = {
    "root": "this root has no change of sign between its limits",
    "integral": "this integral does not converge, or its integrand is not finite",
    "interp": (
        "this interpolation has no value: its table must be finite, with one fp for each xp (give "
        "runs that have a table each as a list of sets)"
    ),
    "cumsum": "this sum is not finite; it takes every row, even one that is left out",
    "convolve": "this convolution is not finite; it takes every row, even one that is left out",
    "solution": "the integration cannot begin, since an initial value or a time is not finite",
}
_FAILED = (
    "the integration failed at {} = {:.6g}, where the solution blows up or has no value, or where "
    "a switch turns on and off without end"
)


class ProgramCurve(Curve):
    """A program whose columns are the variables of x, in their order."""

    def __init__(self, program: Program, names: tuple[str, ...], keys: Iterable[Any]) -> None:
        self.compiled, self.names, self.x = program, names, dict.fromkeys(keys)

    def variables(self, shape: tuple[int, ...]) -> dict[Any, Any]:
        return dict(self.x)

    def program(self, columns: Collection[Any]) -> Program:
        return self.compiled

    def is_linear(self, is_complex: bool) -> bool:
        columns = [*self.x, *[PART] * (is_complex or len(self.observed) > 1)]
        with Workspace() as work:
            return work.set_formula(
                self.program(columns), len(self.names), np.zeros((1, len(columns)))
            )

    def diagnose(self, model: FormulaModel, row: int, point: Floats, where: str) -> None:
        """Raise, if it is known which operation has no value in that row."""

    def spread_over(self, y: Any, parameters: Any) -> None:
        self.x = {key: on_grid(values, y, str(key)) for key, values in self.x.items()}

    def read(self, reading: Reading) -> tuple[Model, Observations]:
        columns = dict.fromkeys(reading.movable) | self.x if reading.movable else self.x
        n_planes = len(reading.layout.planes)
        if n_planes > 1:
            columns = columns | {PART: which_plane(reading.y.ndim, n_planes)}
        nan_policy = reading.request.nan_policy
        columns, data = read_columns(columns, reading.y, reading.sigma, nan_policy, reading.others)
        model = FormulaModel(self.program(columns), columns, len(data.y), len(self.names))
        model.diagnose = self.diagnose
        if reading.movable and model.mixes_rows:
            raise ValueError(
                "sigma_x needs a model whose value for each datum follows that datum's x alone, "
                "which cumsum and convolve do not"
            )
        if n_planes > 1 and model.mixes_rows:
            model.program = model.program.in_planes(n_planes)
        if reading.layout.first_row:
            data = data._replace(first_row=reading.layout.first_row)
        data = check_columns(model, data)
        return model, self.with_remarks(data, columns, reading.layout)

    def with_remarks(
        self, data: Observations, columns: Mapping[str, Floats], layout: Layout
    ) -> Observations:
        """The data, with what is doubtful about the way in which the curve uses its columns."""
        return data


class FormulaCurve(ProgramCurve):
    """It gives the statements that are observed; by default the last."""

    kind = "formula"

    def __init__(
        self,
        formula: Formula,
        columns: Mapping[str, Any],
        labels: Mapping[str, Any],
        clocks: Mapping[Any, Clock],
        observed: Mapping[str, int] = {},
        tables: Mapping[str, Any] = {},
    ) -> None:
        self.formula, self.text, self.x, self.columns = formula, formula.text, columns, (*columns,)
        self.observed, self.tables, self.time = observed, tables, formula.time
        self.statements = [formula.statements[k] for k in observed.values() or (-1,)]
        names = formula.names_in(self.results) if observed else formula.names
        self.in_text = [n for n in names if n not in columns and n not in tables and n != "pi"]
        self.names, self.labels, self.clocks = tuple(self.in_text), labels, clocks
        if "[" in formula.text:
            indices = {name: split_member(name)[1] for name in self.in_text}
            self.indices = {name: by for name, by in indices.items() if by and by in labels}
            self.names = tuple(
                name if name in self.indices else member_name(name) or name for name in self.in_text
            )

    @property
    def results(self) -> list[int]:
        return [statement.result for statement in self.statements]

    @property
    def mixes_rows(self) -> bool:
        """Whether its value for a row depends on the other rows."""
        if self.formula.is_plain:
            return False
        return mixes_rows(self.program([*self.columns, PART]), len(self.names))

    @property
    def shown_text(self) -> str:
        return self.formula.shown

    def program(self, columns: Collection[Any]) -> Program:
        planes = tuple((result,) for result in self.results) if self.observed else ()
        if not self.tables:
            return compiled(self.formula, (*columns,), (*self.in_text,), planes)
        return build_program(self.formula, [*columns], self.in_text, planes, self._checked_tables())

    def read(self, reading: Reading) -> tuple[Model, Observations]:
        if "integral" not in self.formula.text:
            return super().read(reading)
        for at in self.formula.steps_in_integrals(self.results, {*self.in_text, *reading.movable}):
            self.formula.refuse(
                at,
                "this step moves with the fit, which the integral's derivatives cannot follow; "
                "make its position a limit, with an integral for each side",
            )
        return super().read(reading)

    def with_remarks(
        self, data: Observations, columns: Mapping[str, Floats], layout: Layout
    ) -> Observations:
        if self.formula.time not in columns or not (len(self.columns) > 1 or self.tables):
            return data
        found = doubts_about_runs(self.formula, self.results, columns, self.tables, layout)
        return data._replace(remarks=(*data.remarks, *found[:1]))

    def _checked_tables(self) -> dict[str, Floats]:
        return checked_tables(self.formula, self.results, self.tables)

    def giving(self, plane: int, of: str | None = None, x: Any = None) -> FormulaCurve:
        """The curve of one response, or of the definition with this name. It takes its tables from
        x if that has them all, unless they are only some rows of its own."""
        other = copy.copy(self)
        if of is not None:
            other.statements = [self._statement_for(of)]
            other.observed = {of: self.formula.statements.index(other.statements[0])}
            names = self.formula.names_in(other.results, "row")
            other.columns = tuple(n for n in names if n not in self.in_text and n != "pi")
            other.labels = {by: self.labels[by] for n, by in self.indices.items() if n in names}
            known = {*self.in_text, *self.tables, *self.x, *find_columns(names, x), ROW, "pi"}
            if unknown := [n for n in self.formula.names_in(other.results) if n not in known]:
                raise ValueError(f"{of} has {listing(unknown)}, which the fit has no value for")
        elif len(self.statements) > 1:
            other.statements = [self.statements[plane]]
        own = [name for name in self.tables if name not in self.x]
        if (
            own
            and column_keys(x)
            and len(found := find_columns(list(self.tables), x)) == len(self.tables)
        ):
            tables = {name: as_table(self._numbers(a, name), name) for name, a in found.items()}
            other.tables = self.tables if is_excerpt(tables, self.tables) else tables
        return other

    def _statement_for(self, name: str) -> Statement:
        found = {s.name.strip("`"): s for s in self.formula.statements if s.name and s.result >= 0}
        found |= {name: self.formula.statements[k] for name, k in self.observed.items()}
        if name not in found:
            hint = suggestion(name, found) if found else "it has no definitions"
            raise ValueError(f"of names {name!r}, which the formula does not define; {hint}")
        return found[name]

    def terms(self, is_complex: bool) -> dict[str, Program]:
        """A program for each term that the formula adds, in the columns that at gives."""
        formula, terms = self.formula.terms_of(self.statements[0])
        columns, tables = [*self.columns, *[PART] * is_complex], self._checked_tables()
        return {
            text: build_program(formula, columns, self.in_text, [results], tables)
            for text, results in terms.items()
        }

    def diagnose(self, model: FormulaModel, row: int, point: Floats, where: str) -> None:
        formula, tables = self.formula, self._checked_tables()
        for name, result, at in formula.places_of(self.results, *_CAUSES):
            program = build_program(formula, model.column_names, self.in_text, [[result]], tables)
            part = ProgramModel(program, model.columns, len(self.names))
            part.take_members(model.members, model.n_slots)
            if not np.isfinite(part.table(point, False)[0][row]):
                time = part.trajectories(point)[1] if name == "solution" else math.nan
                cause = _CAUSES[name] if math.isnan(time) else _FAILED.format(formula.time, time)
                formula.refuse(at, f"{cause}, {where}")

    def at(self, x: Any, per: Any, layout: Layout, plane: int, start: Floats) -> Placed:
        if per is not None:
            raise TypeError(
                "per is for functions; give a formula's labels as columns of x"
                if self.indices
                else "this fit has no families of parameters; leave out per"
            )
        given, needed = x, (*self.columns, *self.labels)
        x = as_columns(x, needed)
        if ROW in needed and len(needed) > 1 and ROW not in (column_keys(x) or ()):
            others = [name for name in needed if name != ROW]
            x = find_columns(others, x) if column_keys(x) else dict.fromkeys(others[:1], x)
            x[ROW] = row_numbers(np.broadcast_shapes(*map(np.shape, x.values())))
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
        return as_floats(self.as_fitted(unwrapped(values), name, self.x.get(name)), name)

    def own_x(self, layout: Layout) -> tuple[Any, Any]:
        columns = {}
        for name, values in self.x.items():
            array = as_floats(along_axes_of(values, layout.like), name)
            is_whole = array.size == layout.size
            shape = layout.shape
            columns[name] = array.reshape(shape) if is_whole else np.broadcast_to(array, shape)
        found = columns | labels_of_data(layout)
        return found or np.zeros(layout.size), None


def formula_curve(given: Given, known: Collection[str], nan_policy: str) -> FormulaCurve:
    """Find the formula's columns and labels in x. Known names are parameters in any case."""
    if given.per is not None:
        raise TypeError(
            "per is for functions; in a formula write a[run], where run is a column of x"
        )
    if given.jac is not None:
        raise TypeError("a formula has exact derivatives; leave out jac")
    observed, x = given.observed, given.x
    formula = parsed(given.model, given.ends_bare) if observed else parsed(given.model)
    results = [formula.statements[k].result for k in observed.values() or (-1,)]
    names, keys = formula.names_in(results) if observed else formula.names, column_keys(x)
    if formula.time and keys is None and x is not None:
        x, keys = {formula.time: x}, [formula.time]
    members = [name for name in names if name[-1] == "]"]
    plain = [name for name in names if name not in members] if members else names
    ys = [response.y for response in given.responses.values()] or [given.y]
    columns = find_columns(plain, x, known, (*ys, given.sigma, *given.in_y))
    if formula.time in names and formula.time not in columns:
        raise ValueError(
            f"the rates are by {formula.time}, which is no column; {choice_of_columns(x)}"
        )
    for name in (name for name in plain if name[0] == "`" and name not in columns):
        raise ValueError(
            f"the formula has {name}, which is no column; x has {listing(keys or ['none'], 40)}"
        )
    if keys and len(columns) > 1:
        tell_of_other_cases(columns, keys)
    if keys:
        for in_y in [(y,) for y in ys] if given.responses else [given.in_y or (given.y,)]:
            tell_of_response(columns, in_y, is_named=bool(given.y_name))
    columns, clocks = _in_numbers(columns, formula, results, given.clocks or {}, date_order_of(x))
    labels, tables = _labels_of(members, x, keys, columns) if members else {}, dict[str, Floats]()
    if not formula.is_plain:
        every = columns
        columns, tables = rows_and_tables(formula, results, every, given.y, nan_policy)
        if tables.keys() - columns.keys():
            tell_of_mixed_units(every)
    curve = FormulaCurve(formula, columns, labels, clocks, observed, tables)
    if not (columns or members or tables) and given.x is not None and len(curve.names) > 1:
        raise ValueError(
            f"the formula uses none of the data ({listing(keys or ['x'])}), so all of "
            f"{listing(curve.names)} would be parameters; use those names, or give x as named "
            "columns"
        )
    return curve


def _in_numbers(
    columns: dict[str, Any], formula: Formula, results: list[int], *clocks: Any
) -> tuple[dict[str, Any], dict[str, Clock]]:
    """Dates count from the first of the rates' time, or of a column that is no table."""
    if formula.is_plain:
        return columns_in_numbers(columns, *clocks)
    in_rows = formula.names_in(results, "row")
    order = sorted(columns, key=lambda name: (name != formula.time, name not in in_rows))
    counted, found = columns_in_numbers({name: columns[name] for name in order}, *clocks)
    return {name: counted[name] for name in columns}, found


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
