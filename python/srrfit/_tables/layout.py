"""Finding the tables among the rows of a file: their data, names and units.

A row that might be a datum stays in its table, however damaged, so that using it is an error.
"""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import chain, groupby, pairwise

from .cells import MISSING, as_marked, is_number, read_number
from .headers import RULE, UNIT, find_header
from .rows import Row, is_range, trimmed

_SUMMARY = re.compile(r"(?i)(?:grand |sub)?(?:totals?|sum|mean|average|avg|median|std|stdev):?")
_FOOTER = re.compile(
    rf"(?i).*[:=]|\D+ \D+|(?:{_SUMMARY.pattern[4:]}|n|count|min|max|sd|end|rows?)\b.*"
)
_STATISTIC = re.compile(
    rf"(?i)(?:{_SUMMARY.pattern[4:]}|min(?:imum)?|max(?:imum)?|s\.?d\.?|se|sem|cv|%? ?rsd|n|count|"
    r"(?:st|std|standard)\.? ?(?:dev|deviation|error)\.?|variance|range|"
    r"slope|intercept|r\^?[2²]) ?[:=]?"
)
_NUMBER_IN_NAME = re.compile(r"\d+(?: +[^\W\d]|[^\W\d]{2}|θ)")  # as in 2 theta
_MOST_RESULTS = 12  # rows under a table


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
    is_announced: bool = False
    doubt: str = ""  # of another reading that is about as likely

    @property
    def is_mostly_numbers(self) -> bool:
        return self.kinds.count("n") > self.kinds.count("t")


def _kind(cell: str) -> str:
    if is_number(cell):
        return "n"
    if MISSING.fullmatch(cell):
        return "-"
    marked = as_marked(cell)
    return "t" if not marked else "n" if marked.digits or marked.error else "u"


def _kinds_of(rows: list[Row]) -> list[str]:
    """A number with a unit is a name, such as 10 mM, unless another is over or under it."""
    kinds = ["", *("".join(map(_kind, row.cells)) for row in rows), ""]
    return [
        "".join(
            kind if kind != "u" else "n" if "u" in (above[j : j + 1], below[j : j + 1]) else "t"
            for j, kind in enumerate(here)
        )
        if "u" in here
        else here
        for above, here, below in zip(kinds, kinds[1:], kinds[2:], strict=False)
    ]


def _without_asides(rows: list[Row]) -> list[Row]:
    """Past an empty column, a few labelled cells are results or notes, and not more columns."""
    if not any("" in row.cells for row in rows):
        return rows
    filled = Counter(j for row in rows for j, cell in enumerate(row.cells) if cell)
    for before, start in pairwise(sorted(filled)):
        if start == before + 1:
            continue
        beside = [row.cells[start:] for row in rows if len(row.cells) > start]
        with_numbers = sum(any(map(is_number, cells)) for cells in beside)
        is_labelled = not any(is_number(cells[0]) for cells in beside)
        n_data = sum(any(map(is_number, row.cells[:start])) for row in rows)
        is_aside = (is_labelled and (with_numbers or start > before + 3)) or with_numbers == 1
        if is_aside and with_numbers < n_data and len(beside) <= max(n_data - 1, n_data // 2):
            return [row._replace(cells=trimmed(row.cells[:start])) for row in rows]
    return rows


def _numbers_the_columns(data: list[Row]) -> bool:
    """Whether the first row counts 1, 2, 3, in columns that otherwise have fractions."""
    first, *others = (row.cells[1:] for row in data)
    counts = len(first) > 1 and all(map(str.isdecimal, first))
    counts = counts and all(int(b) == int(a) + 1 for a, b in pairwise(first))
    return counts and len(others) > 2 and not any(map(str.isdecimal, chain(*others)))


def _is_result(row: Row) -> bool:
    return any(map(_STATISTIC.fullmatch, row.cells))


def _runs_on(block: Block, more: Block) -> bool:
    """Whether it is the next page: it has the same names, and its first numbers run on; or if
    those are in no order, it follows at once."""
    if not (
        block.names
        and more.names
        and (block.names.cells, block.kinds) == (more.names.cells, more.kinds)
    ):
        return False
    goes_on = _goes_on(block.rows[-20:], more.rows[0], block.kinds)
    return more.names.line == block.rows[-1].line + 1 if goes_on is None else goes_on


def _goes_on(rows: list[Row], following: Row, kinds: str) -> bool | None:
    """Whether the first column of numbers keeps its direction; None if it has none."""
    j = kinds.index("n")
    numbers = [
        read_number(row.cells[j].replace(",", "."), ".") if j < len(row.cells) else None
        for row in (*rows, following)
    ]
    signs = [(b > a) - (b < a) for a, b in pairwise(n for n in numbers if n is not None)]
    return signs[-1] == signs[0] if len(set(signs[:-1])) == 1 and signs[0] else None


def _without_settings(blocks: list[Block]) -> list[Block]:
    """A few labelled rows between the names and the data, such as gains, hand the names on."""
    kept = blocks[:1]
    for before, block in pairwise(blocks):
        labels = [row.cells[0] for row in before.rows]
        has_names = block.names and block.names.line > before.rows[-1].line
        is_between = before.names and not has_names and before.last + 1 == block.first
        is_labelled = before.kinds[0] + block.kinds[0] == "tn" and len(set(labels)) == len(labels)
        is_short = len(labels) <= min(_MOST_RESULTS, len(block.rows))
        if is_between and is_labelled and is_short and len(before.kinds) == len(block.kinds):
            block.names, block.units = kept.pop().names, before.units
        kept.append(block)
    return kept


def _the_announced(blocks: list[Block]) -> list[Block]:
    """Lists of labelled values are passed over where the last table is announced as the data."""
    *others, last = blocks or [Block("", 0, 0)]
    are_lists = all(
        one.kinds[0] == "t"
        and (not one.is_announced or (last.kinds[0] == "n" and len(one.rows) < len(last.rows)))
        for one in others
    )
    return [last] if last.is_announced and are_lists else blocks


def _in_pages(blocks: list[Block]) -> list[Block]:
    joined: list[Block] = []
    for block in blocks:
        if first := next((one for one in joined[-3:] if _runs_on(one, block)), None):
            first.rows += block.rows
            first.n_sound += block.n_sound
        else:
            joined.append(block)
    return joined


class Layout:
    def __init__(self, rows: list[Row], header: int | None = None) -> None:
        """header is the line that has the names, or 0 for none, if the caller knows."""
        self.header = next((row for row in rows if row.line == header), None)
        if header and self.header is None:
            raise ValueError(f"header is {header}, but the file has no such line")
        self.finds_names = header is None
        rows = _without_asides([row for row in rows if row.line > (header or 0)])
        self.rows = [row for row in rows if row.cells]
        self.places = {row.line: k for k, row in enumerate(self.rows)}
        self.kinds = _kinds_of(self.rows)
        self.is_aside = [
            row.is_comment or ("n" not in kinds and all(map(RULE.fullmatch, row.cells)))
            for row, kinds in zip(self.rows, self.kinds, strict=True)
        ]
        self.live = [k for k, aside in enumerate(self.is_aside) if not aside]

    def tables(self, as_one: bool = True) -> list[Block]:
        """as_one joins the pages of a table, and keeps to one that the file calls its data."""
        blocks = _without_settings(self._grow_blocks())
        if as_one:
            blocks = _in_pages(blocks)
            for block in blocks:
                if len(scans := self._scans_in(block)) > 1:
                    block.doubt = (
                        f"it was read as one table, but on line {scans[1].rows[0].line} the data "
                        f"start again under names of their own; to read one of its {len(scans)} "
                        "tables, give table= (--table)"
                    )
        else:
            blocks = [scan for block in blocks for scan in self._scans_in(block)]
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
        if as_one:
            blocks = [b for b in blocks if not all(map(_is_result, b.rows))] or blocks
            blocks = _the_announced(blocks)
        if self.header and blocks:
            blocks[0].names = self.header
            above = [row for row in self.rows[: blocks[0].first] if not row.is_comment]
            blocks[0].units = above[0] if above else None
        return blocks

    def _scans_in(self, block: Block) -> list[Block]:
        """The table, cut wherever it starts again under names that are in a comment."""
        starts, scans = [0], [replace(block)]
        for k in range(3, len(block.rows) - 1):
            last, first = block.rows[k - 1].line, block.rows[k].line
            if (
                first - last == 1
                or _goes_on(block.rows[max(starts[-1], k - 20) : k], block.rows[k], block.kinds)
                is not False
            ):
                continue
            between = range(self.places[first] - 1, self.places[last], -1)
            above = [(self.rows[i], self.kinds[i], True) for i in between if self.is_aside[i]]
            if names := find_header(above, block.kinds, block.rows[k : k + 20]).names:
                starts.append(k)
                scans.append(replace(block, names=names if self.finds_names else block.names))
        for scan, cut in zip(scans, pairwise([*starts, None]), strict=True):
            scan.rows = block.rows[slice(*cut)]
            scan.n_sound = min(scan.n_sound, len(scan.rows))
        return scans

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
        are_names = len(wanted) > 1 and all(_NUMBER_IN_NAME.match(row.cells[k]) for k in wanted)
        if "n" not in found and (words or not wanted or are_names) and "t" in found:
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
        last = self._before_results(first, last, kinds)
        top, n_lines = self.rows[self.live[first]], self.rows[self.live[last]].line
        is_counted = kinds == "n" and is_range(top)
        is_counted = is_counted and int(top.cells[1]) - int(top.cells[0]) + 1 == n_lines - top.line
        block = Block(kinds, self.live[first], self.live[last])
        floor = first
        while floor > 0 and not taken[floor - 1] and first - floor < 4:
            floor -= 1
        if self.finds_names:
            while first < last and self._is_units(self.live[first]):
                first += 1
                block.first = self.live[first]
            self._find_names(
                block, self.live[floor - 1] + 1 if floor else 0, self.live[first : last + 1]
            )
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
        for k in range(block.first + is_counted, block.last + 1):
            # In a column of labels, "#3" is no comment.
            is_label = (
                kinds[0] == "t" and self.kinds[k][1:] == kinds[1:] and self.kinds[k][0] == "n"
            )
            if not self.is_aside[k] or is_label:
                block.rows.append(self.rows[k])
                block.n_sound += self.kinds[k] == kinds
        return block

    def _before_results(self, first: int, last: int, kinds: str) -> int:
        """The last datum. A label marks a result unless it might name a sample, as Max might."""
        rows = [self.rows[k] for k in self.live[max(first, last - _MOST_RESULTS) : last + 1]]
        end = len(rows) - 1
        while end > 0 and _is_result(rows[end]):
            end -= 1
        for k in range(end + 1, len(rows)):
            words = (j for j, cell in enumerate(rows[k].cells) if _STATISTIC.fullmatch(cell))
            is_out_of_place = any(kinds[j : j + 1] != "t" for j in words)
            follows_gap = rows[k].line > rows[k - 1].line + 1 and (
                k < 2 or rows[k - 1].line == rows[k - 2].line + 1
            )
            if is_out_of_place or follows_gap or _SUMMARY.fullmatch(rows[k].cells[0]):
                return last - (len(rows) - k)
        return last

    def _is_units(self, k: int) -> bool:
        """Units such as "1", "-" and "%" read like data. Only dashes, or a mix with words, tell."""
        cells = self.rows[k].cells
        tells = "t" in self.kinds[k] or set(cells) - {""} == {"-"}
        return tells and all(map(UNIT.fullmatch, cells)) and self.kinds[k] != self.kinds[k + 1]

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

    def _find_names(self, block: Block, floor: int, places: list[int]) -> None:
        above = range(block.first - 1, max(floor, block.first - 40) - 1, -1)
        data = [self.rows[k] for k in places[:20]]
        rows = [(self.rows[k], self.kinds[k], self.is_aside[k]) for k in above]
        header = find_header(rows, block.kinds, data)
        widest = max((self.kinds[k] for k in places), key=len)
        if not header.names and len(widest) > len(block.kinds):  # a last column may begin late
            wider = find_header(rows, widest, data)
            if wider.names and sum(self.kinds[k] == widest for k in places) > 1:
                header, block.kinds = wider, widest
        block.names, block.units, block.is_announced, block.doubt = header
        if block.units and _numbers_the_columns(data):
            block.doubt = (
                f"line {data[0].line} was read as data, but it could number the channels; if so, "
                f"give header={data[0].line} (--header) and use col1, col2, ..."
            )
