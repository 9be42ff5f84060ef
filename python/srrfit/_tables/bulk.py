"""The fast way through a large text file: its two ends show the layout, and numpy reads the rest.

Anything irregular raises ValueError, and the caller then reads the file cell by cell.
"""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .cells import SPACES

END_BYTES = 65536
_END_LINES = 300
_COMMENT_MARKS = (b"#", b"!", b"%", b"//")


class LargeText:
    """sample is the file without the n_hidden lines between its head and its tail."""

    def __init__(self, raw: bytes, path: str | None) -> None:
        """path, if the bytes are also in a file, from which numpy reads faster."""
        self.raw, self.path = raw, path
        self.head = raw[:END_BYTES].split(b"\n")[:-1][:_END_LINES]
        last_bytes = raw[-END_BYTES:].rstrip()
        self.tail = last_bytes.split(b"\n")[1:][-_END_LINES:]
        self.end = len(raw) - END_BYTES + len(last_bytes)
        self.sample = b"\n".join(self.head + self.tail)
        self.n_lines = raw.count(b"\n", 0, self.end) + 1
        self.n_hidden = self.n_lines - len(self.head) - len(self.tail)

    def columns(
        self,
        lines: NDArray[Any],
        known: Sequence[NDArray[Any]],
        delimiter: str,
        encoding: str,
        decimal: str | None,
    ) -> list[NDArray[Any]]:
        """The whole of the columns that are known on these lines of the sample."""
        first, last, n_head = int(lines[0]), int(lines[-1]), len(self.head)
        _expect(first <= n_head < last and last - first + 1 == len(lines))
        footer = self.tail[last - n_head :]
        start = sum(len(line) + 1 for line in self.head[: first - 1])
        stop = self.end - sum(len(line) + 1 for line in footer)

        def has(mark: bytes) -> bool:
            return self.raw.find(mark, start, stop) >= 0

        has_text = any(column.dtype != float for column in known)
        # Only the sample's commas are known to be decimal; one further in might mark thousands.
        has_commas = any(b"," in line for line in (self.head + self.tail)[first - 1 : last])
        decimal_commas = has_commas and delimiter != "," and not has_text
        _expect(not (has_text and any(map(has, _COMMENT_MARKS))))
        _expect(not has(b".") and decimal != "." if decimal_commas else decimal != ",")
        _expect(not has(b"\0"))  # as UTF-16 has
        source: Any = self.path
        if footer or decimal_commas or not source:
            body = self.raw[start:stop]
            source, first = io.BytesIO(body.replace(b",", b".") if decimal_commas else body), 1
        rows = np.loadtxt(
            source,
            [("", float if column.dtype == float else object) for column in known],
            delimiter=None if delimiter == SPACES else delimiter,
            skiprows=first - 1,
            comments=None,
            quotechar='"',
            encoding=encoding,
        )
        _expect(len(rows) == len(lines) + self.n_hidden)
        shown = lines - lines[0] + self.n_hidden * (lines > n_head)
        return [
            _checked(rows[name], shown, column)
            for name, column in zip(rows.dtype.names or (), known, strict=True)
        ]


def _checked(cells: NDArray[Any], shown: NDArray[Any], known: NDArray[Any]) -> NDArray[Any]:
    column = cells.astype(known.dtype)
    if known.dtype == float:
        _expect(not np.isnan(column).any())
    else:
        column = np.strings.strip(column)
    _expect(np.array_equal(column[shown], known))
    return column


def _expect(is_regular: bool) -> None:
    if not is_regular:
        raise ValueError("the file is not regular enough to read in bulk")
