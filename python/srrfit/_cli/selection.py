"""The rows and columns of a table that a command uses."""

import re
from argparse import Namespace
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from .._engine.sigmas import FITTED, in_columns
from .._errors import listing
from .._input.columns import match_column, near_column, tell_of_other_cases, transpose_hint
from .._input.formula import ROW, Formula
from .._input.labels import member_name, split_member
from .._input.times import Clock, in_numbers, origin_among
from .._native import Floats, Mask
from .._tables.cells import read_number
from .._tables.table import Reading


def _chosen_rows(text: str | None, n: int) -> Mask:
    chosen = np.full(n, text is None)
    for part in [] if text is None else text.split(","):
        found = re.fullmatch(r"\s*(?:(\d+)|(\d*)\s*[-:]\s*(\d*))\s*", part)
        first, last = (
            (int(found[1] or found[2] or 1), int(found[1] or found[3] or n)) if found else (0, 0)
        )
        if not 1 <= first <= last <= n:
            raise ValueError(f"--rows has {part!r}; give ranges within 1-{n}, as in 1-20,25")
        chosen[first - 1 : last] = True
    return chosen


class Selection:
    """The rows and columns of a table that a fit uses."""

    def __init__(
        self, table: Reading, arguments: Namespace, earlier: Mapping[Any, Clock] = {}
    ) -> None:
        self.table, self.origin = table, origin_among(earlier.values())
        self.omits = arguments.omit_missing
        self.rows = _chosen_rows(arguments.rows, len(table.lines))
        self.used: set[str] = set()
        self.clocks: dict[str, Clock] = {}
        if arguments.where:
            holds = self.evaluate(arguments.where, "--where") != 0
            self.rows[self.rows] = holds
            self.used.clear()
        if not self.rows.any():
            raise ValueError("no row is left after --rows and --where")

    @property
    def listing(self) -> str:
        return (
            f"the columns are {listing(self.table.columns, 40)}{transpose_hint(self.table.columns)}"
        )

    def column(self, key: str) -> Floats:
        values = self.table.column(key)
        if values.dtype.kind != "f":
            values = self._times(key, values)
        if values.dtype.kind != "f":
            raise ValueError(f"column {key!r} holds text such as {str(values[0])!r}, not numbers")
        if not self.omits:
            faulty = (row for row in self.table.faults.get(key, ()) if self.rows[row])
            self.table.column(key, faulty, "--omit-missing")
        self.used.add(key)
        return values[self.rows]

    def _times(self, key: str, cells: Any) -> Any:
        try:
            origin, order = self.origin or origin_among(self.clocks.values()), self.table.date_order
            values, clock = in_numbers(cells, f"column {key!r}", None, order, origin)
        except ValueError as error:
            lines = self.table.lines
            raise ValueError(
                re.sub(r"in row (\d+)", lambda row: f"on line {lines[int(row[1])]}", str(error))
            ) from None
        self.clocks |= {key: clock} if clock else {}
        return values

    def _columns_in(self, formula: Formula, place: str, others: Collection[str]) -> dict[str, Any]:
        keys = {name: self.table.key(name) for name in formula.names if name != ROW}
        for name, key in keys.items():
            if key is None and name not in others:
                raise ValueError(f"{place} has {name!r}, which is no column; {self.listing}")
        found = {name: self.column(key) for name, key in keys.items() if key is not None}
        return found | self.row_numbers(formula.names)

    def row_numbers(self, names: Collection[str]) -> dict[str, Floats]:
        """Those of the table's rows, whichever are chosen."""
        return {ROW: np.flatnonzero(self.rows).astype(float)} if ROW in names else {}

    def among_all(self, values: Any) -> Any:
        """Values of the chosen rows as a column of the whole table, with the others masked."""
        if not isinstance(values, np.ndarray):
            return values
        column = np.ma.array(np.ones(len(self.rows), values.dtype), mask=True)
        column[self.rows] = values
        return column

    def table_column(self, key: str) -> Floats:
        """One that a formula takes as a whole, and which may be shorter than the others."""
        return self.table.column(key)

    def evaluate(self, text: str, place: str) -> Any:
        """A column, or a formula in columns."""
        if (key := self.table.key(text.strip())) is not None:
            return self.column(key)
        formula = Formula(text)
        columns = self._columns_in(formula, place, ["pi"])
        return in_columns(formula, columns, None, (int(self.rows.sum()),))

    def errors(self, text: str | None, place: str) -> tuple[Any, dict[str, Any]]:
        """A column, a number or a formula. One that the fit must find is text, with its columns."""
        if text is None or self.table.key(text) is not None:
            return text and self.evaluate(text, place), {}
        if "," not in text and (number := read_number(text.strip(), ".")) is not None:
            return number, {}
        taken, formula = set(self.used), Formula(text)
        others = [n for n in formula.names if n not in (ROW, "pi") and self.table.key(n) is None]
        if place == "--sigma" and others:
            in_use = {self.table.key(name) or "" for name in formula.names}
            known = [name for name in others if not near_column(name, self.table.columns, in_use)]
            found = text, self._columns_in(formula, place, ["pi", FITTED, *known])
            found[1].update(self.labels(others))
        else:
            found = self.evaluate(text, place), {}
        self.used = taken  # a formula may use the model's columns too
        return found

    def model_columns(self, every: Sequence[str], declared: Collection[str]) -> dict[str, str]:
        """The column for each name that is one. A likely slip is an error, not a parameter."""
        names = [
            name for name in every if name not in (*declared, ROW) and split_member(name)[1] is None
        ]
        found = {
            name: match_column(name, self.table.columns, any_case=False)
            or self.table.numbered.get(name)
            for name in names
        }
        for name, key in found.items():
            if key in self.used:
                raise ValueError(
                    f"{name!r} in the formula is the column {key!r}, which is already the left "
                    f"side or sigma; if it is a parameter, add --start {name}=1"
                )
        for name in names:
            spare = [key for key in self.table.columns if key not in (*self.used, *found.values())]
            found[name] = found[name] or (match_column(name, spare) if name != "pi" else None)
        keys = {name: key for name, key in found.items() if key is not None}
        if len(keys) > 1:
            tell_of_other_cases(keys, list(self.table.columns), "--start")
        for name in names:
            if name not in keys and name.startswith("`"):
                raise ValueError(f"the formula has {name}, which is no column; {self.listing}")
            known, in_use = (*self.table.columns, "col1"), {*self.used, *keys.values()}
            if name not in keys and (near := near_column(name, known, in_use)):
                raise ValueError(
                    f"{name!r} in the formula is close to the column {near!r}; correct it, or if "
                    f"it is a parameter add --start {name}=1; {self.listing}"
                )
        has_others = any(name == ROW or name[-1] == "]" for name in every)
        if not keys and not has_others and (len(every) > 1 or names):
            raise ValueError(f"the formula uses no column; {self.listing}")
        return keys

    def labels(self, names: Sequence[str]) -> dict[str, Any]:
        """The columns that index the formula's families."""
        found = {}
        for name in names:
            label = split_member(name)[1]
            if label is None or member_name(name):
                continue
            found[label] = self.label_column(label, f"the formula has {name}, but {label!r}")
        return found

    def label_column(self, name: str, subject: str) -> Any:
        if (key := self.table.key(name)) is None:
            raise ValueError(f"{subject} is no column; {self.listing}")
        column = self.table.column(key)
        return self.column(key) if column.dtype.kind == "f" else column[self.rows]
