"""The sheets of xlsx, xls and ods files as rows of cells."""

import datetime
import io
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from typing import Any
from xml.etree import ElementTree

from .._errors import require
from .cells import is_number
from .rows import COMMENT, Row, trimmed
from .sources import MAX_COLUMNS, OLD_EXCEL

MAX_CELLS = 2 * 10**7
UNCALCULATED = "#FORMULA!"  # in place of a formula that has no stored value

_STATISTIC = re.compile(
    r"(?i)\b(?:SUM|SUBTOTAL|AVERAGE|MEDIAN|STDEV|VAR|MIN|MAX|COUNT|SLOPE|INTERCEPT|RSQ|CORREL)[\w.]*"
    r"\([^)]*[A-Z]\$?(\d+):\W*[A-Z]+\$?(?!\1\b)\d+"
)
_DURATION = re.compile(r"(-?)P(?:0Y)?(?:0M)?(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?")
Cells = tuple[int, list[Any], list[Any]]  # a line, its values, and any formulas of those


def _text(value: object) -> str:
    if isinstance(value, float):  # with an exponent, so that no point looks like a thousand
        return repr(value) if "e" in repr(value) else f"{value!r}e0"
    if isinstance(value, datetime.timedelta):
        hours, rest = str(abs(value) % datetime.timedelta(1)).split(":", 1)
        return f"{'-' * (value.days < 0)}{24 * abs(value).days + int(hours)}:{rest}"
    return "" if value is None else str(value).strip()


def _rows(sheet: Iterable[Cells]) -> list[Row]:
    """A row whose numbers all sum up other rows is set aside, like a comment."""
    rows, size = [], 0
    for line, values, formulas in sheet:
        if (size := size + len(values)) > MAX_CELLS or len(values) > MAX_COLUMNS:
            raise OverflowError(f"it has more cells than the limit of {MAX_CELLS:,}")
        if not (cells := trimmed([_text(value) for value in values])):
            continue
        is_aside = bool(COMMENT.match(cells[0])) and not any(map(is_number, cells))
        if any(formulas):
            pairs = zip(cells, formulas, strict=False)
            sources = [f or "" for cell, f in pairs if is_number(cell) or cell == UNCALCULATED]
            is_aside = bool(sources) and all(map(_STATISTIC.search, sources))
        rows.append(Row(line, cells, is_aside, is_typed=True))
    return rows


def _with_formulas(values: Any, formulas: Any, is_stale: bool) -> Iterator[Cells]:
    rows = [
        ([cell.value for cell in stored], [cell.data_type for cell in stored],
         [str(cell.value) if cell.data_type == "f" else None for cell in written])
        for stored, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True)
    ]  # fmt: skip
    # Some programs store 0 for every formula, and leave the work to Excel.
    is_stale = is_stale and not any(v for row in rows for v, _, f in zip(*row, strict=True) if f)
    for line, (stored, kinds, written) in enumerate(rows, 1):
        for k, formula in enumerate(written):
            if formula and (is_stale or (stored[k] is None and kinds[k] == "n")):
                stored[k] = UNCALCULATED
        yield line, stored, written


def _xlsx(raw: bytes) -> dict[str, list[Row]]:
    openpyxl = require("openpyxl", "excel", "reading an xlsx file")
    archive = zipfile.ZipFile(io.BytesIO(raw))

    def sheets(data_only: bool) -> Any:
        found = openpyxl.load_workbook(
            io.BytesIO(raw), read_only=True, data_only=data_only
        ).worksheets
        for sheet in found:
            sheet.reset_dimensions()
        return found

    def has(pattern: bytes, name: str) -> bool:
        members = (member for member in archive.namelist() if name in member)
        return any(re.search(pattern, archive.read(member)) for member in members)

    if not has(rb"<(\w+:)?f[ >]", "worksheets/"):
        return {
            s.title: _rows((k, row, []) for k, row in enumerate(s.values, 1)) for s in sheets(True)
        }
    is_stale = has(b'fullCalcOnLoad="(1|true)"', "workbook.xml")
    pairs = zip(sheets(True), sheets(False), strict=True)
    return {
        values.title: _rows(_with_formulas(values, written, is_stale)) for values, written in pairs
    }


def _xls(raw: bytes) -> dict[str, list[Row]]:
    xlrd = require("xlrd", "excel", "reading an xls file")
    book = xlrd.open_workbook(file_contents=raw, ragged_rows=True, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE and cell.value < 60:  # a time, or a few days of it
            return datetime.timedelta(milliseconds=round(cell.value * 864e5))
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    return {
        sheet.name: _rows(
            (k, list(map(value, row)), []) for k, row in enumerate(sheet.get_rows(), 1)
        )
        for sheet in book.sheets()
    }


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {key.rpartition("}")[2]: value for key, value in element.attrib.items()}


def _ods_text(element: ElementTree.Element) -> str:
    """Spaces, tabs and line breaks are elements of their own."""
    is_space = element.tag.rpartition("}")[2] in ("s", "tab", "line-break")
    inner = "".join(_ods_text(child) + (child.tail or "") for child in element)
    return " " if is_space else (element.text or "") + inner


def _ods_duration(text: str) -> Any:
    if not (found := _DURATION.fullmatch(text)):
        return text
    days, hours, minutes, seconds = map(float, found.groups("0")[1:])
    span = datetime.timedelta(days, seconds, minutes=minutes, hours=hours)
    return -span if found[1] else span


def _ods_value(cell: ElementTree.Element, given: dict[str, str]) -> Any:
    if cell.tag.endswith("covered-table-cell"):  # hidden under a merged cell
        return ""
    text = " ".join(map(_ods_text, cell.iterfind("{*}p")))
    if "value" in given and not text.startswith(("#", "Err:")):
        return float(given["value"])
    if "time-value" in given:
        return _ods_duration(given["time-value"])
    is_pending = "formula" in given and "value-type" not in given and cell.find("{*}p") is None
    return UNCALCULATED if is_pending else given.get("date-value", text)


def _ods_cells(table: ElementTree.Element) -> Iterator[Cells]:
    """Blanks are repeated to the end of the sheet, and so are counted, not made."""
    line = 1
    for row in table.iterfind(".//{*}table-row"):
        values, formulas, place = list[Any](), list[Any](), 0
        for cell in row:
            given = _attributes(cell)
            count, value = int(given.get("number-columns-repeated", 1)), _ods_value(cell, given)
            if value != "":
                blanks, count = (
                    [None] * min(place - len(values), MAX_COLUMNS),
                    min(count, MAX_COLUMNS),
                )
                values += blanks + [value] * count
                formulas += blanks + [given.get("formula")] * count
            place += count
            if len(values) > MAX_COLUMNS:
                break
        count = int(_attributes(row).get("number-rows-repeated", 1))
        if count * len(values) > MAX_CELLS // 10:
            raise OverflowError(f"it repeats a row {count:,} times, which is no table")
        yield from ((line + k, values, formulas) for k in range(count if values else 0))
        line += count


def sheet_rows(raw: bytes) -> tuple[str, dict[str, list[Row]]]:
    """The kind of workbook, and its sheets by name."""
    kind = "xls" if raw.startswith(OLD_EXCEL) else "xlsx"
    try:
        if kind == "xls":
            return kind, _xls(raw)
        archive = zipfile.ZipFile(io.BytesIO(raw)) if zipfile.is_zipfile(io.BytesIO(raw)) else None
        if archive is None or "content.xml" not in archive.namelist():
            return kind, _xlsx(raw)
        kind = "ods"
        tables = ElementTree.fromstring(archive.read("content.xml")).iterfind(
            ".//{*}spreadsheet/{*}table"
        )
        return kind, {_attributes(table)["name"]: _rows(_ods_cells(table)) for table in tables}
    except (ImportError, MemoryError):
        raise
    except zlib.error:
        raise ValueError(f"it is a damaged {kind} file; save it again") from None
    except Exception as error:  # the readers let those of zipfile and the XML parser through
        raise ValueError(f"it is not a readable {kind} file ({error}); save it again") from None
