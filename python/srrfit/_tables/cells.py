"""From the bytes of a file to rows of cells, and from cells to numbers."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from .._errors import require

SPACES = " "  # as a delimiter: any run of spaces and tabs

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_GROUP = "[ \u00a0\u202f\u2009'’]"
NUMBER = re.compile(
    r"[-+−–]?(?:(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eEdD][-+−–]?[0-9]+)?"
    r"|[0-9]*\.[0-9]+[-+][0-9]{3}"  # Fortran drops the E from an exponent of three digits
    r"|[1-9][0-9]{0,2}(?:(?:,[0-9]{3})+(?:\.[0-9]*)?|(?:\.[0-9]{3})+(?:,[0-9]*)?"
    rf"|(?:{_GROUP}[0-9]{{3}})+(?:[.,][0-9]*)?)|(?i:inf(?:inity)?))"
)
MISSING = re.compile(r"(?i)|[-+]?nan|n/?a|n\.[ad]\.|null|none|missing|[-–—?*.]+|#[a-z/0]+[!?]?")
_COMMENT = re.compile(r"\s*(?:#(?!N/A|DIV/|VALUE!|REF!|NUM!|NAME\?|NULL!)#*|%+|!+|//+)")
_TRAILING_COMMENT = re.compile(r"(?<=[0-9]) +[#!][^\t;,\"]*$")
_WORD = re.compile(r'"([^"]*)"|([^ \t]+)')
_THOUSANDS = re.compile(r"[-+−–]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_PLAIN = str.maketrans("−–dD", "--ee", " \u00a0\u202f\u2009'’")


class Row(NamedTuple):
    line: int
    cells: list[str]  # without empty ones at the end
    is_comment: bool = False
    text: str = ""  # kept where it may have to be split another way


def is_number(cell: str) -> bool:
    return len(cell) < 400 and NUMBER.fullmatch(cell) is not None


def decode(raw: bytes, encoding: str | None) -> tuple[str, str]:
    """The text and its encoding. Numbers read the same in every code page."""
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:4000].count(0) > len(raw[:4000]) // 4:
        encoding = "utf-16-le" if raw[1:4000:2].count(0) > raw[:4000:2].count(0) else "utf-16-be"
    for name in [encoding] if encoding else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = raw.decode(name)
        except (UnicodeError, LookupError) as error:
            if encoding:
                raise ValueError(f"it is not {name} text ({error}); give its encoding") from None
        else:
            break
    text = text.strip("\ufeff\x1a\0")
    if "\0" in text:
        raise ValueError("it is not text; save it as CSV or xlsx, or give its encoding")
    return text, name


def split_lines(text: str) -> list[str]:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").split("\n")


def split_cells(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        cells = [quoted or plain for quoted, plain in _WORD.findall(line)]
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return trimmed([cell.strip() for cell in cells])


def trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def text_rows(lines: Sequence[str], delimiter: str) -> Iterator[Row]:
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
        mark = None if delimiter == line[:1] == "\t" else _COMMENT.match(line)
        if mark:
            line = line[mark.end() :]
        elif "#" in line or "!" in line:
            line = _TRAILING_COMMENT.sub("", line)
        yield Row(index + 1, split_cells(line, delimiter), bool(mark), line * (delimiter == SPACES))


def find_delimiter(lines: Sequence[str]) -> str:
    """The delimiter under which the most digits fall into numbers, the unmistakable ones first."""
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0])):
        return declared[1]
    sample = [*lines[:1000], *lines[1000 :: max(1, len(lines) // 500)]]
    sample = [line for line in sample if line.strip() and not _COMMENT.match(line)]
    digits, steady = {}, {}
    for delimiter in ("\t", ";", "|", ",", SPACES):
        rows = [split_cells(line, delimiter) for line in sample if delimiter in line + SPACES]
        found = [sum(sum(map(str.isdigit, c)) for c in row if is_number(c)) for row in rows]
        widths = [len(row) for row, count in zip(rows, found, strict=True) if count]
        digits[delimiter], steady[delimiter] = sum(found), sum(a == b for a, b in pairwise(widths))
    best = max(digits.values())
    for delimiter in "\t;|":
        only_aligns = delimiter == "\t" and steady[SPACES] > 1.2 * steady[delimiter] + 1
        if digits[delimiter] > best / 2 and not only_aligns:
            return delimiter
    return "," if best and digits[","] == best else SPACES


def sheet_rows(raw: bytes) -> dict[str, list[Row]]:
    openpyxl = require("openpyxl", "excel", "reading an xlsx file")

    def text(value: object) -> str:
        if isinstance(value, float):  # with an exponent, so that no point looks like a thousand
            return repr(value) if "e" in repr(value) else f"{value!r}e0"
        return "" if value is None else str(value).strip()

    try:
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        sheets = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()
            cells = (trimmed([text(value) for value in row]) for row in sheet.values)
            sheets[sheet.title] = [
                Row(
                    line, row, bool(row and _COMMENT.match(row[0]) and not any(map(is_number, row)))
                )
                for line, row in enumerate(cells, 1)
            ]
    except Exception as error:  # openpyxl lets those of zipfile and the XML parser through
        raise ValueError(f"it is not a readable xlsx file ({error}); save it again") from None
    return sheets


def decimal_marks(cells: Sequence[str]) -> Counter[str]:
    """How many numbers prove each decimal mark; "?." and "?," count those like 1,234."""
    marks: Counter[str] = Counter()
    for cell in cells:
        point, comma = cell.rfind("."), cell.rfind(",")
        if point != comma and is_number(cell):
            last, other = (".", ",") if point > comma else (",", ".")
            if _THOUSANDS.fullmatch(cell):
                marks["?" + last] += 1
            else:
                marks[last if cell.count(last) == 1 else other] += 1
    return marks


def read_number(cell: str, decimal: str) -> float | None:
    if not is_number(cell):
        return None
    grouping = "," if decimal == "." else "."
    if grouping in cell:
        whole, _, fraction = cell.partition(decimal)
        groups = whole.lstrip("-+−–").split(grouping)
        leads_well = 1 <= len(groups[0]) <= 3 and groups[0][0] != "0" and groups[0].isdigit()
        if grouping in fraction or not leads_well:
            return None
        if not all(len(group) == 3 and group.isdigit() for group in groups[1:]):
            return None
        cell = cell.replace(grouping, "")
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        plain = re.sub(r"(?<=[0-9])(?=[-+])", "e", cell.translate(_PLAIN).replace(",", "."))
        return float(plain) if plain.count(".") < 2 else None
