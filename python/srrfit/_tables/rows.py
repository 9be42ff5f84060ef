"""From lines of text to rows of cells."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise, zip_longest
from typing import NamedTuple

import numpy as np

from .cells import is_number, is_value
from .sources import MAX_COLUMNS

SPACES = " "  # as a delimiter: any run of spaces and tabs

COMMENT = re.compile(r"\s*(?:#(?!N/A|DIV/|VALUE!|REF!|NUM!|NAME\?|NULL!|FORMULA!)#*|%+|!+|//+)")
_TRAILING_COMMENT = re.compile(r"(?<=[0-9]) +[#!][^\t;,\"]*$")
WORD = re.compile(r'"([^"]*)"|([^ \t]+(?:(?<=[0-9]) (?:±|\+/-) [0-9][^ \t]*)?)')
_TOUCHING = re.compile(r"(?:(?<=[EeDd][-+]\d\d)|(?<=\d{4})|(?<=\.\d{3}))(?=-\d*\.\d{3})")
_LONGEST_SAMPLE = 4000  # of a line, in which to look for the delimiter


class Row(NamedTuple):
    line: int
    cells: list[str]  # without empty ones at the end
    is_comment: bool = False
    text: str = ""  # for what the cells do not show: quotes, and alignment
    is_spaced: bool = False  # only spaces part its cells, so if one is absent all are in doubt
    is_typed: bool = False  # a workbook's, in which a number with a fraction has an exponent


def split_cells(line: str, delimiter: str) -> list[str]:
    if len(line) > MAX_COLUMNS:
        count = (
            len(line.split(None, MAX_COLUMNS)) if delimiter == SPACES else line.count(delimiter) + 1
        )
        if count > MAX_COLUMNS:
            raise ValueError(f"it has more columns than the limit of {MAX_COLUMNS:,}")
    if delimiter == SPACES:
        cells = [quoted or plain for quoted, plain in WORD.findall(line)]
        if "-" in line and _TOUCHING.search(line):
            cells = [part for cell in cells for part in _apart(cell)]
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return trimmed([cell.strip() for cell in cells])


def _apart(cell: str) -> list[str]:
    """Long decimals with only a minus sign between. Short ones may be a range."""
    parts = _TOUCHING.split(cell)
    return parts if all(map(is_number, parts)) else [cell]


def trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _record_at(lines: Sequence[str], index: int, delimiter: str) -> int:
    """The number of lines in a record whose quoted cells may hold line breaks, by RFC 4180."""
    rest = (lines[k] + "\n" for k in range(index, len(lines)))
    records = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        next(records)
    except csv.Error:  # the quote is a stray one
        return 1
    pair = [line.rstrip().split(delimiter) for line in lines[index : index + 2]]
    are_dittos = all(cells[-1].strip() == '"' and len(cells) == len(pair[0]) > 1 for cells in pair)
    return 1 if are_dittos else records.line_num


def _without_remark(line: str, delimiter: str) -> str:
    """A remark may follow a number. After a word, as in "Day 1 #2", it is part of the cell."""
    before = _TRAILING_COMMENT.sub("", line)
    follows_number = delimiter == SPACES or is_value(before.rpartition(delimiter)[2].strip())
    return before if follows_number else line


def _split_lines(lines: Sequence[str], numbers: Sequence[int], delimiter: str) -> Iterator[Row]:
    resume = 0
    for index, line in enumerate(lines):
        if index < resume:
            continue
        if line.count('"') % 2 and not COMMENT.match(line):
            resume = index + _record_at(lines, index, delimiter)
            line = " ".join(lines[index:resume])
        mark = None if delimiter == line[:1] == "\t" else COMMENT.match(line)
        if mark:
            line = " " * mark.end() + line[mark.end() :]
        elif "#" in line or "!" in line:
            line = _without_remark(line, delimiter)
        yield Row(
            numbers[index], split_cells(line, delimiter), bool(mark), line, delimiter == SPACES
        )


def _by_position(rows: list[Row]) -> list[Row]:
    """Aligned rows whose cells touch or are blank, cut where the columns end."""
    texts = [row.text.rstrip() for row in rows]
    is_padded = any("  " in text or text[0] == " " for text in texts)
    if len(rows) < 3 or not is_padded or any('"' in text or "\t" in text for text in texts):
        return rows
    inked, within = np.zeros((2, max(map(len, texts)) + 1), bool)
    ends = set()
    for text in texts:
        for word in WORD.finditer(text):
            inked[word.start() : word.end()] = True
            if word[0].count(".") < 2 and "-" not in word[0][1:]:  # so it is no pair that touches
                within[word.start() + 1 : word.end()] = True
            if is_number(word[0]):
                ends.add(word.end())
    gutters = np.flatnonzero(inked[:-1] & ~inked[1:]) + 1
    cuts = sorted({0, *gutters.tolist(), *(end for end in ends if not within[end])})
    cut = [trimmed([text[a:b].strip() for a, b in pairwise(cuts)]) for text in texts]
    for row, cells in zip(rows, cut, strict=True):
        for cell in cells:
            was_cut = cell and not set(cell.split()) <= set(" ".join(row.cells).split())
            holds_two = " " in cell and not is_value(cell) and is_number(cell.split()[0])
            if holds_two or (was_cut and not is_number(cell)) or (" " in cell and is_number(cell)):
                return rows
    if len(cuts) - 1 > 2 * max(len(row.cells) for row in rows):
        return rows
    return [
        row._replace(cells=cells, is_spaced=False) for row, cells in zip(rows, cut, strict=True)
    ]


def _are_aligned(rows: list[Row]) -> bool:
    """Whether the cells of each column start, end, or have their decimal points in one place."""
    places: dict[int, list[tuple[int, int, int]]] = {}
    for row in rows:
        end = 0
        for j, cell in ((j, cell) for j, cell in enumerate(row.cells) if cell):
            start = row.text.index(cell, end)
            end = start + len(cell)
            places.setdefault(j, []).append((start, end, start + len(cell.partition(".")[0])))
    return all(
        any(len(set(edges)) == 1 for edges in zip(*column, strict=True))
        for column in places.values()
    )


def _with_blanks(rows: list[Row]) -> list[Row]:
    """Rows with as many cells each can have blanks too, if those are in different columns."""
    if len({len(row.cells) for row in rows}) > 1:
        return _by_position(rows)
    cut = _by_position(rows)
    are_same = all(
        list(filter(None, new.cells)) == old.cells for new, old in zip(cut, rows, strict=True)
    )
    return cut if are_same and any("" in row.cells for row in cut) and _are_aligned(cut) else rows


def is_range(row: Row) -> bool:
    return len(row.cells) == 2 and all(map(str.isdecimal, row.cells)) and row.cells[0] in "01"


def transposed(rows: list[Row]) -> list[Row]:
    """With a row for each column of cells, numbered from 1. Titles and comments are left out."""
    lines = []
    for row in (row for row in rows if not row.is_comment):
        n_words = next((k for k, cell in enumerate(row.cells) if is_value(cell)), 0)
        is_split = row.is_spaced and n_words > 1
        lines.append(
            [" ".join(row.cells[:n_words]), *row.cells[n_words:]] if is_split else row.cells
        )
    width = max((len(cells) for cells in lines if any(map(is_value, cells))), default=0)
    kept = [cells for cells in lines if len(cells) == width or sum(map(is_value, cells)) > 1]
    columns = zip_longest(*kept, fillvalue="")
    return [Row(k, trimmed(list(cells))) for k, cells in enumerate(columns, 1)]


def text_rows(lines: Sequence[str], numbers: Sequence[int], delimiter: str) -> list[Row]:
    rows = list(_split_lines(lines, numbers, delimiter))
    if delimiter != SPACES:
        return rows

    def has_numbers(row: Row) -> bool:
        count = sum(cell.lstrip("-+.")[:1].isdigit() for cell in row.cells)
        return not row.is_comment and count > 0 and 3 * count >= len(row.cells)

    found: list[Row] = []
    for is_data, members in groupby(rows, has_numbers):
        run = list(members)
        widths = [len(row.cells) for row in run]
        # The first line may be a count, or the range of channels above a single column.
        first = widths[0] == 1 or (widths[0] == 2 and set(widths[1:]) == {1} and is_range(run[0]))
        found += run[:first] + _with_blanks(run[first:]) if is_data and run[first:] else run
    return found


def _is_regular(sample: list[str], delimiter: str) -> bool:
    """Whether most digits are in one run of lines with as many cells each, and some column is
    numbers throughout. Spaces within those cells then part nothing, unless they part numbers."""

    def n_digits(lines: list[str]) -> int:
        return sum(map(str.isdigit, "".join(lines)))

    runs = [list(run) for n, run in groupby(sample, lambda line: line.count(delimiter)) if n]
    run = max(runs, key=n_digits, default=[])
    if len(run) < 3 or 2 * n_digits(run) <= n_digits(sample):
        return False
    rows = [[cell.strip() for cell in line.split(delimiter)] for line in run[len(run) // 2 :]]
    columns = [column for column in zip(*rows, strict=True) if any(column)]
    return (
        len(columns) > 1
        and any(all(map(is_value, column)) for column in columns)
        and not any(
            not is_value(cell) and sum(map(is_number, cell.split())) > 1
            for column in columns
            for cell in column
        )
    )


def find_delimiter(lines: Sequence[str]) -> str:
    """The delimiter under which the most digits fall into numbers, the unmistakable ones first."""
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0])):
        return declared[1]
    sample = [*lines[:1000], *lines[1000 :: max(1, len(lines) // 500)]]
    sample = [line[:_LONGEST_SAMPLE] for line in sample if line.strip() and not COMMENT.match(line)]
    digits, steady = {}, {}
    for delimiter in ("\t", ";", "|", ",", SPACES):
        rows = [split_cells(line, delimiter) for line in sample if delimiter in line + SPACES]
        found = [sum(sum(map(str.isdigit, c)) for c in row if is_value(c)) for row in rows]
        widths = [len(row) for row, count in zip(rows, found, strict=True) if count]
        digits[delimiter], steady[delimiter] = sum(found), sum(a == b for a, b in pairwise(widths))
    best = max(digits.values())
    if best and digits[","] == best and any(re.search(r", *\t|\t *,", line) for line in sample):
        return ","  # which the tabs only line up
    for delimiter in "\t;|":
        if digits[delimiter] and _is_regular(sample, delimiter):
            return delimiter
        only_aligns = delimiter == "\t" and steady[SPACES] > 1.2 * steady[delimiter] + 1
        if digits[delimiter] > best / 2 and not only_aligns:
            return delimiter
    return "," if best and digits[","] == best else SPACES
