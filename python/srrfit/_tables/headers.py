"""Which of the rows above a table have its names and units."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise, zip_longest
from typing import NamedTuple

from .cells import MISSING, is_number, is_unit
from .rows import WORD, Row

UNIT = re.compile(
    r"[(\[].*[)\]]|[-#%°1]?|(?i:a\.? ?u\.?|arb.*|counts?|cps|bits|deg.*|sec.*|min.*|hours?|ohms?|"
    r"volts?|units?|pp[mb]|rpm|wt ?%)|(?:1|[fpnµμumckMG]?(?:s|m|g|V|A|K|Hz|Pa|J|W|N|L|l|M|mol|eV|"
    r"bar|Torr|rad|Ω|T|F|C|Å|h|°[CF]))(?:\^?-?[0-9²³])?(?:[ /·*].*)?"
)
RULE = re.compile(r"[-=_+*:| ]{3,}")
_NAME = re.compile(r'"([^"]*)"|([^\s"]+(?: ?(?:\([^()]*\)|\[[^\[\]]*\]))?)')
_LABEL = re.compile(
    r"(?i)\s*(?:col(?:umn)?s?|data|(?:column )?names|fields|variables|labels)\s*[:=]"
)
_MARKER = re.compile(
    r"(?i)\W*(?:(?:begin|start|end)[\W_]+(?:\w+[\W_]+)?(?:data|header|table|spectrum)"
    r"|data\W+(?:begins?|starts?|follows?|section|block)|\[data\])\W*"
)
_LITTLE_WORD = re.compile(
    "[Tt]he|[Tt]his|These|of|and|with|was|were|is|are|has|have|been|by|for|from|that|not|on|an"
)
_WORDY = re.compile(r"at|in|to|after|before|under|[a-z]{3,}(?:ed|ly)")
_CHANNEL = re.compile(r"(?i)ch(?:an(?:nel)?)?\b|ai$")
_SURELY_PROSE, _PERHAPS_PROSE = 4, 3


class Header(NamedTuple):
    """Each has a cell for every column, or fewer."""

    names: Row | None = None
    units: Row | None = None
    is_announced: bool = False  # by a label or a marker, as the file's data
    doubt: str = ""  # of another reading that is about as likely


def _is_prose(row: Row) -> bool:
    """A sentence, a marker or a setting, which may have a cell for each column by chance."""
    words = (text := " ".join(row.cells)).split()
    little = sum(bool(_LITTLE_WORD.fullmatch(word)) for word in words)
    runs_on = row.cells[0][:1].isupper() and all(cell[:1].islower() for cell in row.cells[1:])
    if row.is_spaced and not re.search(r'\S(?:\s\s|\t)|"', row.text):
        is_sentence = little > 0
    else:
        is_sentence = text.endswith(tuple(".!?:")) and little + (len(words) > 6) > 1
        is_sentence = is_sentence or (little > 1 and runs_on and ", " in row.text)
        is_sentence = is_sentence or any(
            len(cell.split()) > 15 for cell in re.split(r"\s\s", row.text) if row.is_spaced
        )
    is_setting = "=" in row.cells or (row.cells[0].endswith(":") and not text.endswith(":"))
    return is_sentence or is_setting or bool(_MARKER.fullmatch(text))


def _signs_of_prose(row: Row, data: Sequence[Row]) -> int:
    """Points for what a sentence has more often than a row of names does."""
    words = " ".join(row.cells).split()
    if not data[0].text or len(words) < 2 or re.search(r'\S(?:\s\s|\t)+\S|"', row.text):
        return 0
    is_parted_otherwise = (
        bool(re.search(r"\S(?:\s\s|\t)+\S", data[0].text))
        if row.is_spaced
        else len(row.cells) == 1 or (", " in row.text and ", " not in data[0].text)
    )
    points = {
        "starts like one": 2 * (words[0].istitle() and all(map(str.islower, words[1:]))),
        "ends like one": 2 * bool(re.fullmatch(r"[a-z]{4,}[.!:]", words[-1])),
        "has verbs or prepositions": min(2, sum(bool(_WORDY.fullmatch(w.lower())) for w in words)),
        "is not laid out as the data are": is_parted_otherwise,
        "has symbols or units": -2 * any(re.search(r"^[^aAI]$|[_(\[/]", word) for word in words),
    }
    return sum(points.values())


def _by_pitch(row: Row, count: int) -> list[str]:
    """Names that start at even steps, as fields of one width do."""
    starts = [word.start() for word in re.finditer(r"\S+", row.text)]
    after_gaps = {word.end() for word in re.finditer(r"(?<=\S)  +(?=\S)", row.text)}
    for second in starts[1:] if after_gaps else ():
        cuts = [starts[0] + k * (second - starts[0]) for k in range(count)]
        if after_gaps <= set(cuts) <= set(starts):
            return [row.text[a:b].strip() for a, b in pairwise([*cuts, len(row.text)])]
    return []


def _over_filled_columns(row: Row, data: Sequence[Row]) -> list[str]:
    """The names in turn, where tabs were doubled to line things up."""
    columns = [any(cells) for cells in zip_longest(*(datum.cells for datum in data))]
    names = [cell for cell in row.cells if cell]
    if "\t" not in row.text or all(columns) or len(names) != sum(columns):
        return []
    return [names.pop(0) if is_filled else "" for is_filled in columns]


def _by_alignment(row: Row, data: Sequence[Row]) -> list[str]:
    """Names that each end, or each start, where their column does."""
    spans = [[word.span() for word in WORD.finditer(datum.text)] for datum in data]
    spans = [one for one in spans if len(one) == max(map(len, spans))]
    if "\t" in row.text + data[0].text:
        return []
    for side in (1, 0):
        edges = [span[side] for span in spans[0]]
        if any([span[side] for span in one] != edges for one in spans):
            continue
        cuts = [0, *edges] if side else [*edges, len(row.text)]
        parts = [row.text.ljust(cuts[-1])[a:b] for a, b in pairwise(cuts)]
        is_whole = " ".join(parts).split() == row.text.split()
        if is_whole and all(part[-side:][:1].strip() for part in parts[not parts[0].strip() :]):
            return [part.strip() for part in parts]
    return []


def _counts_rows(data: Sequence[Row]) -> bool:
    firsts = [row.cells[0] for row in data]
    return all(map(str.isdecimal, firsts)) and all(
        int(b) == int(a) + 1 for a, b in pairwise(firsts)
    )


def _readings(row: Row, kinds: str, data: Sequence[Row]) -> Iterator[list[str]]:
    """The ways to cut a row into names, the most likely first."""
    by_spaces = row.is_spaced or len(row.cells) == 1
    text = row.text if row.is_spaced else row.cells[0]
    if not row.is_spaced:
        yield _over_filled_columns(row, data)
    if row.is_comment and row.cells[0] == "L" and len(row.cells) > len(kinds):  # as SPEC writes
        yield re.split(r"\s{2,}", text.strip()[1:].strip())
    if row.is_spaced and '"' not in text:
        aligned = _by_alignment(row, data)
        # Short names line up by chance, but an index that has no name is set well apart.
        is_apart = not row.is_comment and "  " in text.strip()
        if is_apart or (len(row.cells) != len(kinds) and all(aligned)):
            yield aligned
    found = [row.cells]
    if by_spaces:  # a name may have spaces of its own
        words = [quoted or plain for quoted, plain in _NAME.findall(text)]
        is_title = not row.is_spaced and re.fullmatch(r"[A-Z][a-z]+( \w+)+", text)
        found += [words] * (not is_title) + [re.split(r"\s{2,}|\t", text.strip())]
    if not row.is_spaced and len(row.cells) == 1 and row.text.lstrip().startswith('"'):
        found.append(re.split(r"\s*[,;]\s*", text))
    if row.is_comment and not row.cells[0]:  # the mark had a cell of its own
        found.append(row.cells[1:])
    yield from found
    if row.is_spaced:
        yield _by_pitch(row, len(kinds))
    if row.is_spaced:  # units that stand apart from their numbers
        apart = [
            all(is_unit(cell) for datum in data for cell in datum.cells[j : j + 1])
            for j in range(len(kinds))
        ]
        for cells in found:
            if len(cells) == apart.count(False):
                names = iter(cells)
                yield ["" if is_apart else next(names) for is_apart in apart]
    is_quoted = data[0].text.lstrip().startswith('"') and data[0].text.count('"') < 2 * len(kinds)
    is_index = (
        kinds[0] == "t"
        or is_quoted
        or (row.is_spaced and not row.is_comment and _counts_rows(data))
    )
    if is_index and row.cells[0] and (row.is_spaced or not all(map(UNIT.fullmatch, row.cells))):
        yield from (["", *cells] for cells in (found if row.is_spaced else found[:1]))


def _without_label(row: Row) -> Row:
    if not (label := _LABEL.match(row.cells[0] if not row.is_spaced else row.text)):
        return row
    if row.is_spaced:
        text = " " * label.end() + row.text[label.end() :]
        return row._replace(cells=[a or b for a, b in WORD.findall(text)], text=text)
    first = row.cells[0][label.end() :].strip()
    return row._replace(cells=[first] * bool(first) + row.cells[1:])


def _as_names(row: Row, found: str, kinds: str, data: Sequence[Row]) -> Row | None:
    """The row with one cell for each column, if it can be read as their names or units."""
    if ("t" not in found and set(row.cells) - {""} != {"-"}) or (row.is_comment and found == kinds):
        return None
    for cells in _readings(row, kinds, data):
        if len(cells) == len(kinds) and (sum(map(bool, cells)) > 1 or kinds.count("n") < 3):
            return row._replace(cells=cells)
    is_short = not row.is_spaced and "n" not in found and sum(map(bool, row.cells)) > 1
    # The last columns have no names, or no data.
    return row if is_short and 2 * len(row.cells) > len(kinds) else None


def _has_words(row: Row) -> bool:
    return not all(is_number(cell) or MISSING.fullmatch(cell) for cell in row.cells)


def _are_units(row: Row, kinds: str) -> bool:
    cells = [cell for cell, kind in zip(row.cells, kinds, strict=False) if kind == "n"]
    return 3 * sum(bool(UNIT.fullmatch(cell)) for cell in cells) >= 2 * len(cells)


def _faults(row: Row, kinds: str) -> tuple[bool, bool]:
    """Whether it leaves columns of numbers with no name, and with the same name."""
    cells = [cell for cell, kind in zip(row.cells, kinds, strict=False) if kind == "n"]
    return "" in cells, len(set(cells) - {""}) < len(cells) - cells.count("")


def _under_groups(groups: Row, row: Row, repeats: bool) -> Row:
    """A group's name reaches over the blank cells after it, as a merged cell does."""
    cells, group = [], ""
    for above, cell in zip([*groups.cells, *[""] * len(row.cells)], row.cells, strict=False):
        group = (above or group) if cell else ""
        cells.append(f"{group} {cell}".strip() if cell and repeats else cell or above)
    return row._replace(cells=cells)


def find_header(above: Sequence[tuple[Row, str, bool]], kinds: str, data: Sequence[Row]) -> Header:
    """above has the rows from the table upwards, each with its kinds and whether it is aside."""
    found: list[Row] = []
    is_announced = False
    for passed, (given, row_kinds, is_aside) in enumerate(above, 1):
        row = _without_label(given)
        is_announced |= (row != given and not found) or bool(_MARKER.fullmatch(" ".join(row.cells)))
        is_prose = not row.cells or (_is_prose(row) and "n" not in row_kinds)
        is_prose = is_prose or (row == given and _signs_of_prose(row, data) >= _SURELY_PROSE)
        names = None if is_prose else _as_names(row, row_kinds, kinds, data)
        if names and not all(map(RULE.fullmatch, names.cells)):
            found.append(names)
        elif not is_aside and (found or passed > 1 + ("n" not in row_kinds)):
            break
    found = [row for row in found if not row.is_comment] or found

    def is_close(k: int) -> bool:
        return len(found) > k + 1 and found[k].line - found[k + 1].line <= 2

    units, last, doubt = None, found[0].line if found else 0, ""
    if is_close(1) and _are_units(found[1], kinds) and not _are_units(found[2], kinds):
        stems = [re.sub(r"\d+|(?<=\W)[A-Z]$", "", cell) for cell in found[0].cells]
        are_channels = len(set(stems[1:])) < len(stems[1:]) or any(map(_CHANNEL.match, stems))
        if are_channels or any(_faults(found[0], kinds)) or not found[0].cells[0]:
            found.pop(0)  # which says how each column was measured
        else:
            doubt = (
                f"line {found[2].line} could have the names too; if so, give header={found[2].line}"
            )
    if is_close(0) and _are_units(found[0], kinds):
        units = found.pop(0)._replace(line=last)
    elif (
        is_close(0)
        and any(map(is_number, found[0].cells))
        and not any(map(is_number, found[1].cells))
    ):
        found.pop(0)  # a first datum with a word in it
    if not (found and _has_words(found[0])):
        return Header(None, units)
    has_gaps, repeats = _faults(found[0], kinds)
    if is_close(0) and (has_gaps or repeats) and sum(map(bool, found[1].cells)) > 1:
        found[0] = _under_groups(found[1], found[0], repeats)
    if not units and _signs_of_prose(found[0], data) == _PERHAPS_PROSE:
        doubt = "they could be a sentence instead; if so, give header=0"
    doubt = doubt and f"the names were taken from line {found[0].line}, but {doubt} (--header)"
    return Header(found[0], units, is_announced, doubt)
