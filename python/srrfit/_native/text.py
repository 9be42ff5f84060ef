"""The text of a model, as Fortran's parser reads it. Places in the text are counted in bytes."""

from __future__ import annotations

from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._errors import suggestion
from .codes import FUNCTIONS, STATEMENTS, core
from .workspace import Workspace

_LIKELY_MEANT = {"min": "minimum", "max": "maximum"}


class Statement(NamedTuple):
    kind: str  # "bare", "definition", "function", "rate", "initial_value" or "relation"
    name: str  # that it defines, if any
    left: str
    right: str
    at: int  # where it begins
    result: int  # the instruction that has its value, or -1
    is_used: bool  # whether its name is on some right side


class AddedTerm(NamedTuple):
    statement: int
    result: int
    text: str  # from any sign on
    index_name: str  # for a term of a sum
    index_value: int
    is_subtracted: bool


class Translation(NamedTuple):
    code: list[list[int]]  # an operation, three operands and a place; a name's operand is its word
    values: list[float]
    words: list[str]
    statements: list[Statement]
    terms: list[AddedTerm]
    time: str | None  # the name that any rates are by


def _bytes_of(text: str) -> Any:
    return np.frombuffer(text.encode(errors="surrogatepass"), np.uint8).astype(np.int32)


def _text_of(numbers: Any) -> str:
    return bytes(numbers.astype(np.uint8)).decode(errors="surrogatepass")


def located(text: str, at: int, cause: str) -> str:
    """A message that gives the cause, and shows the place in the text."""
    with Workspace() as work:
        length = core.locate(work.handle, _bytes_of(text), at, _bytes_of(cause))
        return _text_of(core.get_message(work.handle, length))


@lru_cache(maxsize=128)
def outline(text: str) -> tuple[int, int]:
    """The number of statements, and the character of the first one's equals sign or -1."""
    numbers = _bytes_of(text)
    count, equals = core.outline(numbers)
    return count, equals if equals < 0 else len(_text_of(numbers[:equals]))


def translate(text: str, ends_bare: bool, with_terms: bool = False) -> Translation:
    """With ends_bare, there are data for a last line that has no left side."""
    numbers = _bytes_of(text)
    with Workspace() as work:
        sizes = core.read_model(work.handle, numbers, ends_bare, with_terms)
        code, values, statements, terms, ends, letters, time = core.get_model(work.handle, *sizes)
        at, unknown, length = core.model_fault(work.handle)
        cause = _text_of(core.get_message(work.handle, length)) if length else ""
    words = [_text_of(letters[a:b]) for a, b in pairwise([0, *ends.tolist()])] + [""]
    if unknown >= 0:
        hint = suggestion(_LIKELY_MEANT.get(name := words[unknown], name), FUNCTIONS)
        cause += (
            f"; {hint}" if hint.endswith("?") else f"; to multiply write {name}*(...), or {hint}"
        )
    if cause:
        raise ValueError(cause if at < 0 else located(text, at, cause))

    def span(first: int, last: int) -> str:
        return _text_of(numbers[first:last])

    return Translation(
        code.T.tolist(),
        values.tolist(),
        words,
        [
            Statement(STATEMENTS[kind], words[word], span(a, b), span(c, d), a if b else c, k, used)
            for kind, word, a, b, c, d, k, used in statements.T.tolist()
        ],
        [
            AddedTerm(statement, k, span(a, b), words[word], index, is_subtracted)
            for statement, k, a, b, word, index, is_subtracted in terms.T.tolist()
        ],
        words[time] or None,
    )
