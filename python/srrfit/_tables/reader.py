"""Tables from files as people and instruments save them."""

import io
import os
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from .._errors import listing
from .._input.columns import match_column
from .._input.options import choose, whole_number
from .._input.times import DATE_ORDERS
from .bulk import LARGE, Body, Ends
from .cells import read_number
from .columns import build
from .layout import Block, Layout
from .rows import SPACES, Row, find_delimiter, text_rows, transposed
from .sources import OLD_EXCEL, ZIP, contents, decode
from .table import Reading, Table
from .workbooks import sheet_rows

_HEAD_LINES = 300, 5000  # in which to look for the start of a large table
_HOPELESS = 2 * 10**7  # characters: a longer text with no table at either end is not searched
DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "space": SPACES}


def spans(numbers: NDArray[Any]) -> str:
    """1-3, 7"""
    breaks = np.flatnonzero(np.diff(numbers) != 1)
    firsts, lasts = (
        np.append(numbers[:1], numbers[breaks + 1]),
        np.append(numbers[breaks], numbers[-1:]),
    )
    shown = [f"{a}-{b}" if b > a else str(a) for a, b in zip(firsts[:8], lasts, strict=False)]
    return listing(shown + [""] * (len(firsts) - 8), 8) or "none"


def read_table(
    path: str | os.PathLike[str] | IO[Any],
    *,
    table: int | None = None,
    sheet: str | int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    missing: str = "raise",
    missing_values: Iterable[float | str] | float | str = (),
    date_order: str | None = None,
    transpose: bool = False,
) -> Table:
    """Read the table in a text file or a workbook. The options settle what it leaves ambiguous.

    Parameters
    ----------
    path
        A path, or an open file. It may be packed by gzip, bzip2, xz or zip.
    table, sheet
        Which one, counted from 1; a sheet also by name.
    delimiter
        One character, or "comma", "semicolon", "tab" or "space".
    decimal
        "." or ",".
    encoding
        By default from a byte-order mark, or UTF-8, or else the Windows code page 1252.
    header
        The line that has the names, or 0 for none.
    missing
        For an empty or unreadable cell: "raise" when its column is used, or give "nan".
    missing_values
        Numbers or words that stand for an empty cell, such as -99.99.
    date_order
        "dmy" or "mdy", for a fit to dates such as 01/02/2024.
    transpose
        Read a quantity from each row, with its name first. What is then said of a line, in
        ``header``, ``lines`` and messages, counts the cells from the left.
    """
    strict = not choose("missing", missing, ("raise", "nan"))
    reader = Reader(table, delimiter, decimal, header, missing_values, date_order, transpose)
    return Table(reader.read(path, sheet, encoding), strict)


@dataclass
class Reader:
    table: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None
    missing_values: Any = ()
    date_order: str | None = None
    transpose: bool = False
    source: str = ""

    def _check_options(self) -> None:
        choose("decimal", self.decimal, (None, ".", ","))
        choose("date_order", self.date_order, (None, *DATE_ORDERS))
        delimiter = self.delimiter = DELIMITERS.get(self.delimiter or "", self.delimiter)
        self.table = None if self.table is None else whole_number("table", self.table)
        if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
            raise ValueError(f"delimiter must be one character, or one of {listing(DELIMITERS)}")
        given = self.missing_values
        self.missing_values = [str(v) for v in ([given] if np.isscalar(given) else given)]

    def read(self, path: Any, sheet: str | int | None, encoding: str | None) -> Reading:
        self._check_options()
        is_path = isinstance(path, str | os.PathLike)
        source = self.source = (
            os.fspath(path) if is_path else str(getattr(path, "name", "the input"))
        )
        if not is_path and isinstance(path.read(0), str):
            path, encoding = io.BytesIO(path.read().encode()), "utf-8"
        try:
            if is_path:
                with open(path, "rb") as file:
                    raw = contents(file, encoding)
            else:
                raw = contents(path, encoding)
            if raw.startswith((ZIP, OLD_EXCEL)):
                result = self.read_workbook(raw, sheet)
            elif sheet is not None:
                raise ValueError("it is not a workbook, so it has no sheets")
            else:
                text, encoding = decode(raw, encoding)
                del raw
                result = self.read_in_bulk(text) or self.read_lines(
                    dict(enumerate(text.rstrip().split("\n"), 1))
                )
                result.how = f"{encoding} text, {result.how} between cells"
        except ValueError as error:
            raise ValueError(f"{source}: {error}") from None
        result.date_order = self.date_order
        for word in self.missing_values:
            if (number := read_number(word.replace(",", "."), ".")) is not None:
                result.take_as_missing(number)
        return result

    def read_workbook(self, raw: bytes, sheet: str | int | None) -> Reading:
        kind, sheets = sheet_rows(raw)
        if sheet is None:
            filled = [
                name for name, rows in sheets.items() if len(sheets) == 1 or Layout(rows).tables()
            ]
            if len(filled) > 1:
                raise ValueError(
                    f"the sheets {listing(map(repr, filled))} all have tables; "
                    "choose one with sheet= (--sheet)"
                )
            name = (filled or list(sheets) or [""])[0]
        else:
            numbered = {str(k): name for k, name in enumerate(sheets, 1)}
            by_name = match_column(sheet, sheets) if isinstance(sheet, str) else None
            name = by_name or numbered.get(str(sheet), "")
        if name not in sheets:
            raise ValueError(f"there is no sheet {sheet!r}; it has {listing(map(repr, sheets))}")
        self.source += f", sheet {name!r}"
        block, title = self.choose(sheets[name])
        result = self._build(block, title, sheets[name][-1].line)
        result.how = kind
        return result

    def _delimiter_of(self, lines: list[str]) -> str:
        delimiter = self.delimiter or find_delimiter(lines)
        is_decimal = self.decimal == "," == delimiter and not self.delimiter
        return SPACES if is_decimal and not any('"' in line for line in lines) else delimiter

    def _build(self, block: Block, title: str, n_lines: int) -> Reading:
        n_lines = block.rows[-1].line if self.transpose else n_lines
        return build(block, self.source + title, n_lines, self.decimal, self.missing_values)

    def read_lines(self, lines: dict[int, str], delimiter: str | None = None) -> Reading:
        """Cell by cell. The lines go by their numbers."""
        texts = list(lines.values())
        delimiter = delimiter or self._delimiter_of(texts)
        block, title = self.choose(text_rows(texts, list(lines), delimiter))
        one_name = lines.get(block.rows[0].line - 1, "").strip().isidentifier()
        unsettled = delimiter == "," and not (block.names or self.delimiter or self.decimal)
        pairs = (re.fullmatch(r"-?\d+(,\d+)?", lines[row.line]) for row in block.rows)
        if unsettled and one_name and not self.transpose and all(pairs):
            raise ValueError(
                f"line {block.rows[0].line} could be two numbers or one with a decimal comma; "
                'give delimiter="," or decimal="," (--delimiter, --decimal)'
            )
        result = self._build(block, title, max(lines))
        result.how = {mark: name for name, mark in DELIMITERS.items()}.get(delimiter, delimiter)
        return result

    def read_in_bulk(self, text: str) -> Reading | None:
        """None if the text is short, or its table has no rows that numpy can read."""
        for head_lines in _HEAD_LINES if len(text) > LARGE and not self.transpose else ():
            ends = Ends(text, head_lines)
            texts = list(ends.lines.values())
            delimiter = self._delimiter_of(texts)
            head = text_rows(texts[: ends.n_head], range(1, ends.n_head + 1), delimiter)
            blocks = Layout(
                head, self.header if (self.header or 0) <= ends.n_head else None
            ).tables()
            if blocks and blocks[-1].rows[-1].line > ends.n_head - 10:
                break
        else:
            if (
                len(text) > _HOPELESS
                and not Layout(text_rows(texts, list(ends.lines), delimiter)).tables()
            ):
                raise ValueError("there is no table of numbers at its start or its end")
            return None
        if (self.header or 0) > ends.n_head:
            return None
        try:
            with warnings.catch_warnings(action="ignore"):
                sample = self._build(blocks[-1], "", 0)
            fullest = max(blocks[-1].rows[-50:], key=lambda row: len(row.cells))
            body = Body(sample, ends.lines[fullest.line], delimiter)
        except ValueError:
            return None
        result = self.read_lines(body.read(ends), delimiter)
        return result if not result.ambiguities and body.add_to(result) else None

    def choose(self, rows: list[Row]) -> tuple[Block, str]:
        """The table, and what to add to the name of its source."""
        layout = Layout(transposed(rows) if self.transpose else rows, self.header)
        blocks = layout.tables(as_one=self.table is None)
        if not blocks:
            raise ValueError("there is no table of numbers in it")
        if (self.table or len(blocks)) > (len(blocks) if self.table else 1):
            blocks = layout.tables(as_one=False)
            places = (
                f"{k} on lines {block.rows[0].line}-{block.rows[-1].line}"
                for k, block in enumerate(blocks, 1)
            )
            raise ValueError(
                f"it has {len(blocks)} table{'s' * (len(blocks) > 1)} ({listing(places)}); "
                "choose one with table= (--table)"
            )
        title = ", transposed" * self.transpose + f", table {self.table}" * (len(blocks) > 1)
        return blocks[(self.table or 1) - 1], title
