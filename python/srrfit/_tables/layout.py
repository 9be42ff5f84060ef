"""Finding the tables among the rows of a file: their data, names and units.

A row that might be a datum stays in its table, however damaged, so that using it is an error.
"""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import groupby

from .cells import MISSING, Row, is_number

_UNIT = re.compile(
    r"[(\[].*[)\]]|[-#%°1]?|(?i:a\.? ?u\.?|arb.*|counts?|cps|bits|deg.*|sec.*|min.*|hours?|ohms?|"
    r"volts?|units?|pp[mb]|rpm|wt ?%)|(?:1|[fpnµμumckMG]?(?:s|m|g|V|A|K|Hz|Pa|J|W|N|L|l|M|mol|eV|"
    r"bar|Torr|rad|Ω|T|F|C|Å|h|°[CF]))(?:\^?-?[0-9²³])?(?:[ /·*].*)?"
)
_SUMMARY = re.compile(r"(?i)(?:grand |sub)?(?:totals?|sum|mean|average|avg|median|std|stdev):?")
_FOOTER = re.compile(
    rf"(?i).*[:=]|\D+ \D+|(?:{_SUMMARY.pattern[4:]}|n|count|min|max|sd|end|rows?)\b.*"
)
_RULE = re.compile(r"[-=_+*:| ]{3,}")
_NAME = re.compile(r'"([^"]*)"|([^\s"]+(?: ?(?:\([^()]*\)|\[[^\[\]]*\]))?)')


@dataclass
class Block:
    """One table. kinds has a letter for each column: n for numbers, t for text, - for empty."""

    kinds: str
    first: int  # places in the list of rows
    last: int
    rows: list[Row] = field(default_factory=list)
    n_sound: int = 0  # rows of just these kinds
    names: Row | None = None
    units: Row | None = None

    @property
    def is_mostly_numbers(self) -> bool:
        return self.kinds.count("n") > self.kinds.count("t")


def _kinds(row: Row) -> str:
    return "".join("n" if is_number(c) else "-" if MISSING.fullmatch(c) else "t" for c in row.cells)


class Layout:
    def __init__(self, rows: list[Row], header: int | None = None) -> None:
        """header is the line that has the names, or 0 for none, if the caller knows."""
        self.header = next((row for row in rows if row.line == header), None)
        if header and self.header is None:
            raise ValueError(f"header is {header}, but the file has no such line")
        self.finds_names = header is None
        self.rows = [row for row in rows if row.cells and row.line > (header or 0)]
        self.kinds = [_kinds(row) for row in self.rows]
        self.is_aside = [
            row.is_comment or ("n" not in kinds and all(map(_RULE.fullmatch, row.cells)))
            for row, kinds in zip(self.rows, self.kinds, strict=True)
        ]
        self.live = [k for k, aside in enumerate(self.is_aside) if not aside]

    def tables(self) -> list[Block]:
        blocks = self._grow_blocks()
        longest = max((block.n_sound for block in blocks), default=0)
        solid = max((block.n_sound for block in blocks if block.is_mostly_numbers), default=0)
        main_kinds = {block.kinds for block in blocks if block.n_sound == longest}
        # A few lines of settings can look like a table, but have more words than numbers.
        blocks = [
            block
            for block in blocks
            if (block.is_mostly_numbers and block.n_sound >= min(2, longest))
            or (2 * block.n_sound > longest and block.n_sound > solid)
            or (block.kinds in main_kinds and block.is_mostly_numbers)
        ]
        if self.header and blocks:
            blocks[0].names = self.header
            above = [row for row in self.rows[: blocks[0].first] if not row.is_comment]
            blocks[0].units = above[0] if above else None
        return blocks

    def _grow_blocks(self) -> list[Block]:
        """Start from the longest runs of rows of one kind, and take in their damaged neighbours."""
        runs = []
        for kinds, members in groupby(range(len(self.live)), lambda k: self.kinds[self.live[k]]):
            places = list(members)
            if "n" in kinds:
                runs.append((places[0], places[-1], kinds))
        commonness = Counter(self.kinds[k] for k in self.live)
        runs.sort(key=lambda run: (-commonness[run[2]] * run[2].count("n"), run[0]))
        taken = [False] * len(self.live)
        blocks = []
        for first, last, kinds in runs:
            if not taken[first]:
                first, last = (
                    self._extend(first, kinds, -1, taken),
                    self._extend(last, kinds, 1, taken),
                )
                taken[first : last + 1] = [True] * (last + 1 - first)
                blocks.append(self._block(first, last, kinds, taken))
        return sorted((block for block in blocks if block.rows), key=lambda block: block.first)

    def _fit(self, place: int, kinds: str) -> str:
        """Whether a row is a "datum" of this table, "labelled" by a word where a number should
        be, "words" alone, or "other"."""
        row, found = self.rows[self.live[place]], self.kinds[self.live[place]]
        if found == kinds:
            return "datum"
        if len(found) >= 2 * len(kinds) + (len(kinds) < 3):
            return "other"
        wanted = [k for k, kind in enumerate(kinds[: len(found)]) if kind == "n"]
        words = [k for k in wanted if found[k] == "t" and not re.match(r"\W*\d", row.cells[k])]
        if "n" not in found and (words or not wanted) and "t" in found:
            return "words"
        if words and words[0] == len(found) - len(found.lstrip("-")):
            return "labelled"
        return "datum" if 2 * len(words) <= len(wanted) else "other"

    def _extend(self, place: int, kinds: str, step: int, taken: list[bool]) -> int:
        """The furthest row of the table. Stray lines between its rows belong to it, unless they
        look like the end of one table and the start of the next."""
        reached, strays = place, list[int]()
        while 0 <= (place := place + step) < len(self.live) and not taken[place]:
            if self._starts_another(place, step, kinds):
                break
            fit = self._fit(place, kinds)
            if fit != "datum":
                strays.append(place)
                is_header = fit == "words" and len(self.kinds[self.live[place]]) >= max(
                    2, len(kinds)
                )
                if is_header or sum(self._fit(k, kinds) != "labelled" for k in strays[-3:]) > 1:
                    break
            elif not strays or self.kinds[self.live[place]] == kinds:
                reached, strays = place, []
            else:
                strays.append(place)
        return reached

    def _starts_another(self, place: int, step: int, kinds: str) -> bool:
        """Whether, beyond a gap, rows go on with another number of cells."""
        if not 0 <= place + step < len(self.live):
            return False
        before, here, after = (self.live[k] for k in (place - step, place, place + step))
        differs = len(self.kinds[here].rstrip("t")) != len(kinds.rstrip("t"))
        has_gap = abs(self.rows[here].line - self.rows[before].line) > 1
        return has_gap and differs and self.kinds[after] == self.kinds[here]

    def _is_damaged_end(self, place: int, kinds: str) -> bool:
        """Whether a row right under the table has a word for its first number, yet is no footer."""
        row, above = self.rows[self.live[place]], self.rows[self.live[place - 1]]
        is_alike = row.line == above.line + 1 and self.kinds[self.live[place]][1:] == kinds[1:]
        return is_alike and "n" in kinds[1:] and not _FOOTER.fullmatch(row.cells[0])

    def _block(self, first: int, last: int, kinds: str, taken: list[bool]) -> Block:
        while (
            last + 1 < len(taken) and not taken[last + 1] and self._is_damaged_end(last + 1, kinds)
        ):
            last += 1
            taken[last] = True
        while last > first and _SUMMARY.fullmatch(self.rows[self.live[last]].cells[0]):
            last -= 1
        block = Block(kinds, self.live[first], self.live[last])
        floor = first
        while floor > 0 and not taken[floor - 1] and first - floor < 4:
            floor -= 1
        if self.finds_names:
            while first < last and self._is_units(self.live[first]):
                first += 1
                block.first = self.live[first]
            self._find_names(block, self.live[floor - 1] + 1 if floor else 0)
            if block.names is None:
                self._look_at_top(block, first, last)
        if block.names and first and not taken[first - 1]:
            taken[first - 1] = True
            above = self.rows[self.live[first - 1]]
            if (
                above.line > (block.units or block.names).line
                and self._fit(first - 1, kinds) != "words"
            ):
                block.first = self.live[first - 1]
        for k in range(block.first, block.last + 1):
            # In a column of labels, "#3" is no comment.
            is_label = (
                kinds[0] == "t" and self.kinds[k][1:] == kinds[1:] and self.kinds[k][0] == "n"
            )
            if not self.is_aside[k] or is_label:
                block.rows.append(self.rows[k])
                block.n_sound += self.kinds[k] == kinds
        return block

    def _is_units(self, k: int) -> bool:
        """Units such as "1", "-" and "%" read like data. Only dashes, or a mix with words, tell."""
        cells = self.rows[k].cells
        tells = "t" in self.kinds[k] or set(cells) - {""} == {"-"}
        return tells and all(map(_UNIT.fullmatch, cells)) and self.kinds[k] != self.kinds[k + 1]

    def _look_at_top(self, block: Block, first: int, last: int) -> None:
        """With no names above it, a first row may be a count, or names after an empty corner."""
        top, width = self.kinds[block.first], len(block.kinds)
        if first == last or top == block.kinds:
            return
        is_corner = not self.rows[block.first].cells[0] and len(top) == width and "-" not in top[1:]
        if is_corner and block.kinds[0] == "n":
            block.names = self.rows[block.first]
        if block.names or (top == "n" and self.rows[block.first].cells[0].isdigit()):
            block.first = self.live[first + 1]

    def _find_names(self, block: Block, floor: int) -> None:
        found = []
        for k in range(block.first - 1, max(floor, block.first - 40) - 1, -1):
            names = self._as_names(k, block)
            if names and not all(map(_RULE.fullmatch, names.cells)):
                found.append(names)
            elif not self.is_aside[k] and (
                found or block.first - k > 1 + ("n" not in self.kinds[k])
            ):
                break
        found = [row for row in found if not row.is_comment] or found
        if len(found) > 1 and found[0].line - found[1].line <= 2:
            cells = [
                cell for cell, kind in zip(found[0].cells, block.kinds, strict=False) if kind == "n"
            ]
            if 3 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) >= 2 * len(cells):
                block.units = found.pop(0)
            elif "n" in _kinds(found[0]) and "n" not in _kinds(found[1]):
                found.pop(0)  # a first datum with a word in it
        if found and "t" in _kinds(found[0]):
            block.names = found[0]

    def _as_names(self, k: int, block: Block) -> Row | None:
        """The row with one cell for each column, if it can be read as their names or units."""
        row, width = self.rows[k], len(block.kinds)
        if "t" not in self.kinds[k] and set(row.cells) - {""} != {"-"}:
            return None
        if row.is_comment and self.kinds[k] == block.kinds:
            return None
        readings = [row.cells]
        if row.text:  # between spaces, a name may have spaces of its own
            readings.append([quoted or plain for quoted, plain in _NAME.findall(row.text)])
            readings.append(re.split(r"\s{2,}|\t", row.text.strip()))
            if block.kinds[0] == "t":  # row labels, or a date and a time, under one name
                readings += [["", *cells] for cells in readings]
        for cells in readings:
            if len(cells) == width and (sum(map(bool, cells)) > 1 or block.kinds.count("n") < 3):
                return row._replace(cells=cells)
        filled = sum(map(bool, row.cells))
        if not row.text and "n" not in self.kinds[k] and filled > 1:
            if block.kinds[0] == "t" and len(row.cells) == width - 1 and row.cells[0]:
                is_units = all(map(_UNIT.fullmatch, row.cells))
                return row if is_units else row._replace(cells=["", *row.cells])
            if 2 * len(row.cells) > width:  # the last columns have no names, or no data
                return row
        return None
