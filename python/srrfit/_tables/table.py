"""A table as it was read, and as users see it."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import listing
from .._input.columns import match_column, transpose_hint
from .._input.data import read_only


@dataclass
class Reading:
    """All that is known of a table in a file."""

    columns: dict[str, NDArray[Any]]
    lines: NDArray[Any]
    source: str
    n_lines: int
    units: dict[str, str] = field(default_factory=dict)
    faults: dict[str, dict[int, str]] = field(default_factory=dict)  # by column and row
    ambiguities: dict[str, str] = field(default_factory=dict)
    how: str = ""
    errors: dict[str, NDArray[Any]] = field(default_factory=dict)  # that were in the cells
    numbered: dict[str, str] = field(default_factory=dict)  # the names of col1, col2, ...
    places: dict[str, int] = field(default_factory=dict)  # of the columns among a row's cells
    decimals: dict[str, str] = field(default_factory=dict)  # the mark of each column of numbers
    date_order: str | None = None

    def take_as_missing(self, number: float) -> None:
        for key in self.decimals:
            if len(rows := np.flatnonzero(self.columns[key] == number)):
                self.columns[key][rows] = np.nan
                found = dict.fromkeys(rows.tolist(), f"has {number:g}, which stands for no value")
                self.faults[key] = dict(sorted((self.faults.get(key, {}) | found).items()))

    def key(self, name: object) -> str | None:
        if not isinstance(name, str):
            return None
        found: str | None = match_column(name, self.columns)
        return self.numbered.get(name.strip("`")) if found is None else found

    def column(self, key: str, rows: Iterable[int] = (), option: str = "") -> NDArray[Any]:
        """Raises if the column is ambiguous, or has no number in one of these rows."""
        if key in self.ambiguities:
            raise ValueError(self.ambiguities[key])
        faults = self.faults.get(key, {})
        if bad := [row for row in rows if row in faults]:
            others = listing(self.lines[bad[1:]], 5)
            raise ValueError(
                f"{self.source}, line {self.lines[bad[0]]}: column {key!r} {faults[bad[0]]}"
                f"{f' (also on line {others})' if others else ''}; "
                f"correct it, or leave such rows out with {option}"
            )
        return self.columns[key]


class Table(Mapping[str, NDArray[Any]]):
    """Columns by name, or as col1, col2, ... Numbers are float64, and the rest is text.

    Attributes
    ----------
    lines
        The line of each row in the file, from 1.
    units
        From a row of units, or from the cells, by column.
    errors
        From cells such as 1.234(5), by column.
    date_order
        As it was given.
    source
        The file, and the sheet or table in it.
    """

    def __init__(self, reading: Reading, strict: bool) -> None:
        reading.columns = {name: read_only(column) for name, column in reading.columns.items()}
        self._reading = reading
        self._strict = strict
        self._hint = transpose_hint(reading.columns)
        self.lines = read_only(reading.lines)
        self.units = reading.units
        self.errors = {name: read_only(column) for name, column in reading.errors.items()}
        self.date_order = reading.date_order
        self.source = reading.source

    def __getitem__(self, name: str) -> NDArray[Any]:
        key = self._reading.key(name)
        if key is None:
            raise KeyError(
                f"there is no column {name!r}; the columns are {listing(self, 40)}{self._hint}"
            )
        rows = self._reading.faults.get(key, ()) if self._strict else ()
        return self._reading.column(key, rows, 'missing="nan"')

    def __contains__(self, name: object) -> bool:
        return self._reading.key(name) is not None

    def __iter__(self) -> Iterator[str]:
        return iter(self._reading.columns)

    def __len__(self) -> int:
        return len(self._reading.columns)

    def __repr__(self) -> str:
        return f"<Table of {len(self.lines)} rows: {listing(self)}>"
