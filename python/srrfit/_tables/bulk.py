"""The fast way through a large text: numpy reads the lines that are like those of a sample.

What is left, with its neighbours and the two ends of the text, is read cell by cell and decides
where the tables are. So a large file reads as a small one does.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .rows import SPACES
from .table import Reading

LARGE = 2**17  # characters
_BLOCK = 2**17
_TAIL_LINES, _MOST_AT_AN_END = 300, 2**19
_NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_SWAP = str.maketrans(",.", ".,")
_POINT = "\x01"  # stands for a point outside quotes, where a comma would part the cell
_BACK = str.maketrans(",." + _POINT, ".,.")
_TEXT = np.dtypes.StringDType()


class Ends:
    """The first and last lines of a text, by number, and where the rest lies."""

    def __init__(self, text: str, head_lines: int) -> None:
        self.text, self.start, end = text, 0, len(text)
        while end and text[end - 1].isspace():
            end -= 1
        self.stop, self.n_lines = end, text.count("\n", 0, end) + 1
        for k in range(head_lines):
            if k < 10 or self.start < _MOST_AT_AN_END:
                self.start = text.find("\n", self.start, end) + 1 or self.start
        for k in range(_TAIL_LINES):
            if (k < 3 or end - self.stop < _MOST_AT_AN_END) and self.stop > self.start:
                self.stop = max(self.start - 1, text.rfind("\n", self.start, self.stop))
        head, tail = text[: self.start].split("\n")[:-1], text[self.stop + 1 : end].split("\n")
        self.n_head = len(head)
        self.lines = dict(enumerate(head, 1)) | dict(enumerate(tail, self.n_lines - len(tail) + 1))

    def blocks(self) -> Iterator[str]:
        start = self.start
        while start <= self.stop:
            stop = self.text.find("\n", start + _BLOCK, self.stop)
            yield self.text[start : (stop := self.stop if stop < 0 else stop)]
            start = stop + 1


class Body:
    """The lines between the ends that are like one row of the sample."""

    def __init__(self, sample: Reading, example: str, delimiter: str) -> None:
        self.delimiter = None if delimiter == SPACES else delimiter
        self.decimals = {sample.places[key]: mark for key, mark in sample.decimals.items()}
        self.texts = {j for key, j in sample.places.items() if key not in sample.decimals}
        self.has_commas = "," in self.decimals.values()
        width = len(self._load([example], object)[0])
        self.kinds = np.dtype([("", float if j in self.decimals else object) for j in range(width)])
        self.empty = set(range(width)) - self.texts - set(self.decimals)
        if width <= max(sample.places.values()):
            raise ValueError("numpy cannot read such rows")
        between = re.escape(delimiter) if self.delimiter else r"[ \t]+"
        text = (
            rf'"[^"]*"|[^"#!%/{between}][^"#!{between}]*'
            if self.delimiter
            else r'[^"#!%/\s][^"#!\s]*'
        )
        cells = [
            f'{_NUMBER}|"{_NUMBER}"' if j in self.decimals else text if j in self.texts else ""
            for j in range(width)
        ]
        pad = " *" if self.delimiter else ""
        self.regular = re.compile(
            " *" + between.join(f"{pad}(?:{cell}){pad}" for cell in cells) + " *"
        )
        self.parts: list[tuple[NDArray[Any], list[NDArray[Any]]]] = []

    def _with_points(self, block: str) -> str:
        """Decimal commas as points, and the reverse. Between commas, only quoted cells have any."""
        if not self.has_commas or self.delimiter != ",":
            return block.translate(_SWAP) if self.has_commas else block
        pieces = block.split('"')
        if len(pieces) > 1:
            pieces[1::2] = '"'.join(pieces[1::2]).translate(_SWAP).split('"')
        pieces[::2] = '"'.join(pieces[::2]).replace(".", _POINT).split('"')
        return '"'.join(pieces)

    def _load(self, lines: list[str], kinds: Any) -> Any:
        shape: Any = 2 if kinds is object else 1
        return np.loadtxt(
            lines, kinds, delimiter=self.delimiter, comments=None, quotechar='"', ndmin=shape
        )

    def _take(self, lines: list[str], numbers: NDArray[Any]) -> bool:
        try:
            rows = self._load(lines, self.kinds) if lines[0].strip() else ()
        except ValueError:
            return False
        if len(rows) != len(lines):
            return False
        columns = [rows[name] for name in self.kinds.names or ()]  # type: ignore[call-overload]
        for j in self.texts | self.empty:
            columns[j] = np.strings.strip(columns[j].astype(_TEXT))
            if self.has_commas and any(
                mark in "".join(columns[j].tolist()) for mark in ",." + _POINT
            ):
                columns[j] = np.array([c.translate(_BACK) for c in columns[j].tolist()], _TEXT)
        if any(np.isnan(columns[j]).any() for j in self.decimals) or any(
            (columns[j] != "").any() for j in self.empty
        ):
            return False
        self.parts.append((numbers, columns))
        return True

    def read(self, ends: Ends) -> dict[int, str]:
        """The lines that are left for reading cell by cell."""
        left, first = dict(ends.lines), ends.n_head + 1
        for block in ends.blocks():
            lines = self._with_points(block).split("\n")
            numbers = np.arange(first, first := first + len(lines))
            may_comment = self.texts and re.search(r"[#!]|(?:^|\n) *(?:%|//)", block)
            if not may_comment and self._take(lines, numbers):
                continue
            is_blank = np.array([not line.strip() for line in lines])
            filled = np.flatnonzero(~is_blank)
            odd = np.array([not self.regular.fullmatch(lines[k]) for k in filled] + [True])
            odd[:-1] |= (np.cumsum([line.count('"') for line in lines]) % 2 == 1)[filled]
            odd = (odd | np.roll(odd, 1) | np.roll(odd, -1))[:-1]
            if odd.all() or not self._take([lines[k] for k in filled[~odd]], numbers[filled[~odd]]):
                odd[:] = True
            given = block.split("\n")
            left |= {int(numbers[k]): given[k] for k in filled[odd]}
        return dict(sorted(left.items()))

    def add_to(self, table: Reading) -> bool:
        """Put in the rows that lie within the table; False if they were read in another way."""
        cuts = [slice(*np.searchsorted(lines, table.lines[[0, -1]])) for lines, _ in self.parts]
        lines = np.concatenate(
            [table.lines[:0], *(part[0][cut] for part, cut in zip(self.parts, cuts, strict=True))]
        )
        decimals = {table.places[key]: mark for key, mark in table.decimals.items()}
        if not len(lines):
            return True
        if (
            decimals != self.decimals
            or set(table.places.values()) != {*self.texts, *decimals}
            or table.errors
        ):
            return False
        at = np.searchsorted(lines, table.lines) + np.arange(len(table.lines))
        is_plain = np.ones(len(lines) + len(at), bool)
        is_plain[at] = False

        def merged(plain: NDArray[Any], others: NDArray[Any]) -> NDArray[Any]:
            whole = np.empty(len(is_plain), others.dtype)
            whole[is_plain], whole[at] = plain, others
            return whole

        for key, j in table.places.items():
            plain = np.concatenate(
                [part[1][j][cut] for part, cut in zip(self.parts, cuts, strict=True)]
            )
            table.columns[key] = merged(plain, table.columns[key])
        table.lines = merged(lines, table.lines)
        table.faults = {
            key: {int(at[i]): text for i, text in faults.items()}
            for key, faults in table.faults.items()
        }
        return True
