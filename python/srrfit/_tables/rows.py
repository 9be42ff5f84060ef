"""From lines of text to rows of cells."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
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


def _split_lines(lines: Sequence[str], numbers: Sequence[int], delimiter: str) -> Iterator[Row]:
    opens = re.compile(rf'(?:^|{re.escape(delimiter)}) *"(?:[^"]|"")*$')
    closes = re.compile(rf'(?:[^"]|"")*" *(?:$|{re.escape(delimiter)})')
    resume = 0
    for index, line in enumerate(lines):
        if index < resume:
            continue
        if line.count('"') % 2 and len(line) < 2000 and opens.search(line):  # a break in a cell
            later = range(index + 1, min(len(lines), index + 20))
            end = next((k for k in later if '"' in lines[k]), index)
            if end > index and closes.match(lines[end]):
                line, resume = " ".join(lines[index : end + 1]), end + 1
        mark = None if delimiter == line[:1] == "\t" else COMMENT.match(line)
        if mark:
            line = " " * mark.end() + line[mark.end() :]
        elif "#" in line or "!" in line:
            line = _TRAILING_COMMENT.sub("", line)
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
        first = len(run[0].cells) == 1  # which may be a count
        is_ragged = is_data and len({len(row.cells) for row in run[first:]}) > 1
        found += run[:first] + _by_position(run[first:]) if is_ragged else run
    return found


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
    for delimiter in "\t;|":
        only_aligns = delimiter == "\t" and steady[SPACES] > 1.2 * steady[delimiter] + 1
        if digits[delimiter] > best / 2 and not only_aligns:
            return delimiter
    return "," if best and digits[","] == best else SPACES
