"""From the cells of a table to its columns, with their names, units and faults."""

import re
from collections import Counter
from collections.abc import Collection
from itertools import groupby

import numpy as np

from .._errors import warn
from .cells import (
    MISSING,
    as_marked,
    decimal_marks,
    in_unit,
    is_number,
    is_unit,
    is_value,
    read_marked,
    read_number,
)
from .layout import Block
from .rows import Row
from .table import Reading
from .workbooks import UNCALCULATED


def _cell(row: Row | None, j: int) -> str:
    return row.cells[j] if row and j < len(row.cells) else ""


def _unique_names(names: dict[int, str]) -> dict[int, str]:
    """By their numbers."""
    names = {
        k: re.sub(r"(?<=\d)e0$", "", name) if is_number(name) else name for k, name in names.items()
    }
    names = {k: name.lstrip("#").strip() or f"col{k}" for k, name in names.items()}
    counts = Counter(names.values())
    return {k: name if counts[name] == 1 else f"{name} (col{k})" for k, name in names.items()}


def _decimal_mark(column: Counter[str], table: Counter[str]) -> str | None:
    """What the column proves, or else the table; None if 1,234 could be read either way."""
    if column["."] or column[","]:
        return "." if column["."] >= column[","] else ","
    if column["?,"]:
        if bool(table[","]) == bool(table["."]) or column["?."]:
            return None
        return "," if table[","] else "."
    return None if column["?."] and table[","] and not table["."] else "."


def _misshapen(block: Block, width: int) -> dict[int, str]:
    has_remarks, least = block.kinds.endswith("t"), len(block.kinds.rstrip("t"))
    widths = [len(list(run)) for _, run in groupby(len(row.cells) for row in block.rows)]
    if block.names and len(widths) == 2 and min(widths) > 1:  # the last column covers only some
        least = min(len(row.cells) for row in block.rows)
    return {
        k: f"is in a row of {len(row.cells)} cells, where the table has {width}"
        for k, row in enumerate(block.rows)
        if (len(row.cells) > width and not has_remarks and is_number(row.cells[width]))
        or (row.is_spaced and len(row.cells) < least)
    }


def _are_labels(cells: list[str]) -> bool:
    """Whether a workbook's text cells would lose something as numbers, as 007 and 1.10 may.

    Many instruments save their readings as text, and those must remain numbers.
    """
    distinct = set(cells)
    if not all(re.fullmatch(r"[0-9]+(?:\.[0-9]+)?", cell) for cell in distinct):
        return False
    would_merge = len(set(map(float, distinct))) < len(distinct)
    return would_merge or any(re.fullmatch("0[0-9]+", cell) for cell in distinct)


def _bare(cell: str) -> str:
    return cell if is_number(cell) or not (marked := as_marked(cell)) else marked.value


def _fault(cell: str) -> str:
    if cell == UNCALCULATED:
        return "has a formula with no stored value (open the workbook and save it again)"
    return f"has {cell!r}, which is no number" if cell else "is empty"


def _add_numbers(
    result: Reading, key: str, cells: list[str], decimal: str, misshapen: dict[int, str]
) -> None:
    """Cells with units are brought to that of the header, or else of the first."""
    numbers, faults = [read_number(cell, decimal) for cell in cells], {}
    marked = {i: m for i, cell in enumerate(cells) if numbers[i] is None and (m := as_marked(cell))}
    errors, units = (
        np.full(len(cells) * bool(marked), np.nan),
        [m.unit for m in marked.values() if m.unit],
    )
    named = result.units.get(key) or "".join(re.findall(r"[(\[](.*)[)\]]$", key))
    is_usual = 2 * len(units) >= len(cells) - numbers.count(None) + len(marked)
    unit = named if is_unit(named) else units[0] if units and is_usual else ""
    for i, cell in marked.items():
        if pair := read_marked(cell, decimal):
            numbers[i], error = (in_unit(part, cell.unit or unit, unit) for part in pair)
            errors[i] = error
            if numbers[i] is None:
                usual = f"the unit {unit}" if unit else "no unit"
                faults[i] = f"has {cells[i]!r}, where the other cells have {usual}"
    faults = {
        i: misshapen.get(i) or faults.get(i) or _fault(cells[i])
        for i, number in enumerate(numbers)
        if number is None or i in misshapen
    }
    result.columns[key] = np.array(numbers, dtype=float)
    result.columns[key][list(faults)] = np.nan
    result.decimals[key] = decimal
    if faults:
        result.faults[key] = faults
    if units and unit:
        result.units[key] = unit
    if not np.isnan(errors).all():
        result.errors[key] = errors


def build(
    block: Block, source: str, n_lines: int, decimal: str | None, blanks: Collection[str]
) -> Reading:
    """blanks are further words for a missing value."""
    width = max(len(block.kinds), len(block.names.cells) if block.names else 0)
    cells = [[_cell(row, j) for row in block.rows] for j in range(width)]
    used = [j for j in range(width) if any(cells[j]) or _cell(block.names, j)]
    keys = _unique_names({j - used[0] + 1: _cell(block.names, j) for j in used})
    result = Reading({}, np.array([row.line for row in block.rows]), source, n_lines)
    result.numbered = {f"col{k}": key for k, key in keys.items()}
    result.places = dict(zip(keys.values(), used, strict=True))
    misshapen, marks = (
        _misshapen(block, width),
        [decimal_marks(list(map(_bare, column))) for column in cells],
    )
    all_marks, is_workbook = sum(marks, Counter[str]()), block.rows[0].is_typed
    for key, j in result.places.items():
        if unit := _cell(block.units, j).strip("()[] "):
            result.units[key] = unit
        filled = [cell for cell in cells[j] if not (MISSING.fullmatch(cell) or cell in blanks)]
        if 2 * sum(map(is_value, filled)) < len(filled) or (is_workbook and _are_labels(filled)):
            result.columns[key] = np.array(cells[j], dtype=np.dtypes.StringDType())
            continue
        if (mark := decimal or _decimal_mark(marks[j], all_marks)) is None:
            at = next(i for i, cell in enumerate(cells[j]) if decimal_marks([_bare(cell)]))
            result.ambiguities[key] = (
                f"{source}, line {result.lines[at]}: {cells[j][at]} in column {key!r} "
                'could be a thousand or a decimal; give decimal="," or "." (--decimal)'
            )
        has_units = (
            j + 1 < width and not _cell(block.names, j + 1) and all(map(is_unit, cells[j + 1]))
        )
        column = (
            list(map("{} {}".format, *cells[j : j + 2]))
            if has_units and block.rows[0].is_spaced
            else cells[j]
        )
        _add_numbers(result, key, column, mark or ".", misshapen)
    if result.ambiguities and len(result.ambiguities) == len(result.columns):
        raise ValueError(next(iter(result.ambiguities.values())).removeprefix(source + ", "))
    _tell_of_a_shift(block, result)
    if block.doubt:
        warn("doubtful_table", f"{source}: {block.doubt}")
    return result


def _tell_of_a_shift(block: Block, result: Reading) -> None:
    """Names that are one too few may leave out an index, or the last column."""
    names, first = block.names, next(iter(result.columns.values()))
    if (
        names
        and len(names.cells) == len(block.kinds) - 1
        and block.kinds[-1] == "n"
        and len(first) > 2
    ):
        counts = first.dtype == float and first[0] in (0, 1) and (np.diff(first[:20]) == 1).all()
        if counts and not re.match(
            r"(?i)#|(i|n|no|num|number|id|index|row|point|t|time|day|step|x)\b",
            names.cells[0] or "i",
        ):
            warn(
                "doubtful_table",
                f"{result.source}, line {names.line}: there is one name too few, and the first "
                "column counts the rows; if the names belong to the others, use col2, col3, ...",
            )
