"""Tables from files as people and instruments save them."""

import os
import re
from collections import Counter
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from .._errors import listing
from .._input.columns import match_column
from .._input.options import choose, whole_number
from .bulk import END_BYTES, LargeText
from .cells import (
    MISSING,
    SPACES,
    Row,
    decimal_marks,
    decode,
    find_delimiter,
    is_number,
    read_number,
    sheet_rows,
    split_lines,
    text_rows,
)
from .layout import Block, Layout
from .table import Reading, Table

DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "space": SPACES}


def spans(numbers: NDArray[Any]) -> str:
    """1-3, 7"""
    parts = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1) if len(numbers) else []
    return listing((f"{p[0]}-{p[-1]}" if len(p) > 1 else p[0] for p in parts), 8) or "none"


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
) -> Table:
    """Read the table in a text or xlsx file. The options settle what the file leaves ambiguous.

    Parameters
    ----------
    path
        A path, or an open file.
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
    """
    strict = not choose("missing", missing, ("raise", "nan"))
    return Table(Reader(table, delimiter, decimal, header).read(path, sheet, encoding), strict)


@dataclass
class Reader:
    table: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None
    source: str = ""

    def read(self, path: Any, sheet: str | int | None, encoding: str | None) -> Reading:
        choose("decimal", self.decimal, (None, ".", ","))
        delimiter = self.delimiter = DELIMITERS.get(self.delimiter or "", self.delimiter)
        self.table = None if self.table is None else whole_number("table", self.table)
        if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
            raise ValueError(f"delimiter must be one character, or one of {listing(DELIMITERS)}")
        if isinstance(path, str | os.PathLike):
            self.source = os.fspath(path)
            with open(path, "rb") as file:
                raw = file.read()
        else:
            self.source, raw = str(getattr(path, "name", "the input")), path.read()
            if isinstance(raw, str):
                raw, encoding = raw.encode(), "utf-8"
        source = self.source
        try:
            if raw.startswith(b"PK\x03\x04"):
                return self.read_workbook(raw, sheet)
            elif sheet is not None:
                raise ValueError("it is not an xlsx file, so it has no sheets")
            else:
                return self.read_bulk(raw, encoding, path) or self.read_text(raw, encoding)
        except ValueError as error:
            raise ValueError(f"{source}: {error}") from None

    def read_workbook(self, raw: bytes, sheet: str | int | None) -> Reading:
        sheets = sheet_rows(raw)
        if sheet is None:
            filled = [name for name, rows in sheets.items() if Layout(rows).tables()]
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
        result = self.build(self.choose(sheets[name]), len(sheets[name]))
        result.how = "xlsx"
        return result

    def read_text(self, raw: bytes, encoding: str | None) -> Reading:
        text, encoding = decode(raw, encoding)
        lines = split_lines(text.rstrip())
        delimiter = self.delimiter or find_delimiter(lines)
        if self.decimal == "," == delimiter and not self.delimiter and '"' not in text:
            delimiter = SPACES
        block = self.choose(list(text_rows(lines, delimiter)))
        one_name = block.rows[0].line > 1 and lines[block.rows[0].line - 2].strip().isidentifier()
        unsettled = delimiter == "," and not (block.names or self.delimiter or self.decimal)
        pairs = (re.fullmatch(r"-?\d+(,\d+)?", lines[row.line - 1]) for row in block.rows)
        if unsettled and one_name and all(pairs):
            raise ValueError(
                f"line {block.rows[0].line} could be two numbers or one with a decimal comma; "
                'give delimiter="," or decimal="," (--delimiter, --decimal)'
            )
        result = self.build(block, len(lines), aligned=delimiter == SPACES)
        named = {character: name for name, character in DELIMITERS.items()}
        result.how = f"{encoding} text, {named.get(delimiter, delimiter)} between cells"
        return result

    def read_bulk(self, raw: bytes, encoding: str | None, path: Any) -> Reading | None:
        """The fast way, if the file is large and its one table has no gap or fault."""
        if len(raw) < 2 * END_BYTES or self.table:
            return None
        is_file = isinstance(path, str | os.PathLike) and os.path.isfile(path)
        large = LargeText(raw, os.fspath(path) if is_file else None)
        try:
            text, encoding = decode(large.sample, encoding)
            lines = split_lines(text.rstrip())
            ends = self.read_text(large.sample, encoding)
            if ends.faults or ends.ambiguities or len(lines) + large.n_hidden != large.n_lines:
                return None
            delimiter = self.delimiter or find_delimiter(lines)
            known = list(ends.columns.values())
            columns = large.columns(ends.lines, known, delimiter, encoding, self.decimal)
        except (ValueError, OSError):  # numpy takes a name that ends in .gz at its word
            return None
        rows = np.arange(ends.lines[0], ends.lines[-1] + large.n_hidden + 1)
        result = Reading(
            dict(zip(ends.columns, columns, strict=True)), rows, ends.source, large.n_lines
        )
        result.units, result.how = ends.units, ends.how
        return result

    def choose(self, rows: list[Row]) -> Block:
        blocks = Layout(rows, self.header).tables()
        if not blocks:
            raise ValueError("there is no table of numbers in it")
        if (self.table or len(blocks)) > (len(blocks) if self.table else 1):
            places = (
                f"{k} on lines {block.rows[0].line}-{block.rows[-1].line}"
                for k, block in enumerate(blocks, 1)
            )
            raise ValueError(
                f"it has {len(blocks)} table{'s' * (len(blocks) > 1)} ({listing(places)}); "
                "choose one with table= (--table)"
            )
        if len(blocks) > 1:
            self.source += f", table {self.table}"
        return blocks[(self.table or 1) - 1]

    def build(self, block: Block, n_lines: int, aligned: bool = False) -> Reading:
        """With aligned, only spaces part the cells, so a row with one too few is all in doubt."""
        width = max(len(block.kinds), len(block.names.cells) if block.names else 0)
        has_remarks = block.kinds.endswith("t")
        misshapen = {
            k: f"is in a row of {len(row.cells)} cells, where the table has {width}"
            for k, row in enumerate(block.rows)
            if (len(row.cells) > width and not (has_remarks or _only_words(row.cells[width:])))
            or (aligned and len(row.cells) < len(block.kinds.rstrip("t")))
        }
        cells = [[_cell(row, j) for row in block.rows] for j in range(width)]
        names = {
            j: _cell(block.names, j) for j in range(width) if any(cells[j]) or _cell(block.names, j)
        }
        keys = _unique_names(list(names.values()))
        result = Reading({}, np.array([row.line for row in block.rows]), self.source, n_lines)
        marks = [decimal_marks(column) for column in cells]
        all_marks = sum(marks, Counter[str]())
        for j, key in zip(names, keys, strict=True):
            if unit := _cell(block.units, j).strip("()[] "):
                result.units[key] = unit
            filled = [cell for cell in cells[j] if not MISSING.fullmatch(cell)]
            if 2 * sum(map(is_number, filled)) < len(filled):
                result.columns[key] = np.array(cells[j], dtype=np.dtypes.StringDType())
                continue
            decimal = self.decimal or _decimal_mark(marks[j], all_marks)
            if decimal is None:
                at = next(i for i, cell in enumerate(cells[j]) if decimal_marks([cell]))
                result.ambiguities[key] = (
                    f"{self.source}, line {result.lines[at]}: {cells[j][at]} in column {key!r} "
                    'could be a thousand or a decimal; give decimal="," or "." (--decimal)'
                )
            numbers = [read_number(cell, decimal or ".") for cell in cells[j]]
            faults = {
                i: misshapen.get(i) or (f"has {cell!r}, which is no number" if cell else "is empty")
                for i, (cell, number) in enumerate(zip(cells[j], numbers, strict=True))
                if number is None or i in misshapen
            }
            column = np.array(numbers, dtype=float)
            column[list(faults)] = np.nan
            result.columns[key] = column
            if faults:
                result.faults[key] = faults
        if result.ambiguities and len(result.ambiguities) == len(result.columns):
            raise ValueError(
                next(iter(result.ambiguities.values())).removeprefix(self.source + ", ")
            )
        return result


def _cell(row: Row | None, j: int) -> str:
    return row.cells[j] if row and j < len(row.cells) else ""


def _only_words(cells: list[str]) -> bool:
    return not any(map(is_number, cells[:1]))


def _unique_names(names: list[str]) -> list[str]:
    names = [re.sub(r"(?<=\d)e0$", "", name) if is_number(name) else name for name in names]
    names = [name.lstrip("#").strip() or f"col{k}" for k, name in enumerate(names, 1)]
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name} (col{k})" for k, name in enumerate(names, 1)]


def _decimal_mark(column: Counter[str], table: Counter[str]) -> str | None:
    """What the column proves, or else the table; None if 1,234 could be read either way."""
    if column["."] or column[","]:
        return "." if column["."] >= column[","] else ","
    if column["?,"]:
        if bool(table[","]) == bool(table["."]) or column["?."]:
            return None
        return "," if table[","] else "."
    return None if column["?."] and table[","] and not table["."] else "."
