"""Formulas. Fortran parses them; this says what each name is, and makes a program."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import lru_cache
from typing import Any

from .._native import OP, OPERAND_COUNTS, Program, Statement, located, outline, translate

ROW = "row()"  # the name of the column that has the numbers of the rows
_CONSTANT, _NAME, _IN_TABLE = OP["constant"], OP["parameter"], OP["table"]
_STEPS = "less", "less_equal", "heaviside", "sign"
_QUOTED_OR_COMMENT = re.compile(r"(`[^`]*`|\[[^\[\]]*\])|#.*")
_OF_THE_LANGUAGE = re.compile(
    r"[#;]|\b(?:row|sum|root|integral|interp|cumsum|convolve|deg2rad|rad2deg)\s*\("
)

NodeFor = Callable[[str], int | None]


def sides_of(text: str) -> tuple[str | None, str]:
    """Those of a single statement. The right side keeps its place, so that a message can point at
    a character. Any other text is given back whole."""
    count, equals = outline(text) if "=" in text else (1, -1)
    if count != 1 or equals < 0:
        return None, text
    return one_line(text[:equals]), re.sub(".", " ", text[: equals + 1]) + text[equals + 1 :]


def one_line(text: str) -> str:
    """Without comments and line breaks."""
    if "#" in text:
        text = _QUOTED_OR_COMMENT.sub(lambda found: found[1] or "", text)
    return re.sub(r"\s*\n\s*", " ", text).strip()


class Formula:
    """A parsed formula, whose value is that of its last line. With ends_bare false, that line may
    have a left side too. names has the names that are not defined, as they first appear."""

    def __init__(self, text: str, ends_bare: bool = True) -> None:
        self.text, self.ends_bare = text, ends_bare
        self._parsed, self._found = translate(text, ends_bare), dict[Any, Any]()
        self.statements, self.time = self._parsed.statements, self._parsed.time
        last = self.statements[-1]
        if ends_bare and last.kind != "bare":
            self.refuse(last.at, "an equals sign is not allowed here, on the last line")
        self.names = self.names_in([last.result])
        # Whether it is one formula, of the functions that srrfit 0.2 had.
        self.is_plain = len(self.statements) == 1 and not _OF_THE_LANGUAGE.search(text)

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.text, self.ends_bare)

    @property
    def has_sum(self) -> bool:
        return {"sum", "range"} <= set(self._parsed.words)

    @property
    def shown(self) -> str:
        """On one line."""
        lines = (f"{s.left} = " * bool(s.left) + one_line(s.right) for s in self.statements)
        return " ".join("; ".join(lines).split())

    def refuse(self, at: int, cause: str) -> None:
        raise ValueError(located(self.text, at, cause))

    def _under(self, results: Iterable[int]) -> list[int]:
        """The instructions that these are made from, in order."""
        code, needed = self._parsed.code, set(results)
        for k in range(max(needed), -1, -1):
            if k in needed:
                operation = code[k][0]
                needed.update(code[k][1 : 2 if operation < 0 else 1 + OPERAND_COUNTS[operation]])
        return sorted(needed - {-1})

    def names_in(self, results: Iterable[int], *kinds: str) -> tuple[str, ...]:
        """Under these instructions; or only those that are read by "row", or as a "table"."""
        if (key := (*results, *kinds)) not in self._found:
            self._found[key] = self._names_in(key[: len(key) - len(kinds)], kinds)
        return self._found[key]  # type: ignore[no-any-return]

    def _names_in(self, results: Any, kinds: tuple[str, ...]) -> tuple[str, ...]:
        wanted = [_IN_TABLE if kind == "table" else _NAME for kind in kinds or ("row", "table")]
        leaves = [row for k in self._under(results) if (row := self._parsed.code[k])[0] in wanted]
        leaves.sort(key=lambda row: row[4])
        return tuple(dict.fromkeys(self._parsed.words[row[1]] for row in leaves))

    def places_of(self, results: Iterable[int], *operations: str) -> list[tuple[str, int, int]]:
        """For each such operation under them: its name, its instruction and its place."""
        names = {OP[name]: name for name in operations}
        code = self._parsed.code
        return [
            (names[code[k][0]], k, code[k][4]) for k in self._under(results) if code[k][0] in names
        ]

    def names_in_rates(self) -> set[str]:
        """Those that the rates use, other than through an initial value or a table."""
        code, found = self._parsed.code, set[str]()
        needed = {row[2] for row in code if row[0] == OP["equation"]}
        for k in range(max(needed, default=-1), -1, -1):
            operation, *operands, _ = code[k]
            if k in needed and operation == _NAME:
                found.add(self._parsed.words[operands[0]])
            elif k in needed and operation != OP["variable"]:
                needed.update(operands[: 1 if operation < 0 else OPERAND_COUNTS[operation]])
        return found

    def steps_in_integrals(self, results: Iterable[int], names: Collection[str]) -> list[int]:
        """The places of those steps in an integrand whose position follows any of these names."""
        code, words, found = self._parsed.code, self._parsed.words, []
        for _, integral, _ in self.places_of(results, "integral"):
            integrand, variable = code[integral][1:3]
            for _, step, at in self.places_of([integrand], *_STEPS):
                under = self._under([step])
                moves = any(code[k][0] == _NAME and words[code[k][1]] in names for k in under)
                found += [at] * (moves and variable in under)
        return found

    def tables_of(self, result: int) -> tuple[str, ...]:
        """The names in the table of an interpolation or a convolution, but not in one within it."""
        code, found = self._parsed.code, dict[str, None]()
        pending, seen = code[result][2 : 4 if code[result][0] == OP["interp"] else 3], set()
        while pending:
            operation, *operands, _ = code[k := pending.pop()]
            if operation == _IN_TABLE:
                found[self._parsed.words[operands[0]]] = None
            elif k not in seen:
                seen.add(k)
                is_single = operation < 0 or operation in (OP["interp"], OP["convolve"])
                pending += operands[: 1 if is_single else OPERAND_COUNTS[operation]]
        return tuple(found)

    def emit(self, program: Program, node_for: NodeFor) -> int:
        """Add the formula to a program. node_for gives None for pi, unless that name is taken."""
        return self.emit_all(program, [self.statements[-1].result], node_for, node_for)[0]

    def emit_all(
        self, program: Program, results: Sequence[int], node_for: NodeFor, table_for: NodeFor
    ) -> list[int]:
        """The nodes for these instructions. table_for gives a name's node within a table."""
        code, values, words = self._parsed[:3]
        leaves = {
            _NAME: {name: node_for(name) for name in self.names_in(results, "row")},
            _IN_TABLE: {name: table_for(name) for name in self.names_in(results, "table")},
        }
        nodes = {-1: 0}
        for k in self._under(results):
            operation, a, b, c, _ = code[k]
            if operation == _CONSTANT:
                nodes[k] = program.constant(values[k])
            elif operation in leaves:
                node = leaves[operation][words[a]]
                nodes[k] = program.constant(math.pi) if node is None else node
            else:
                nodes[k] = program.emit(operation, nodes[a], nodes[b], nodes[c])
        return [nodes[k] for k in results]

    def terms_of(self, statement: Statement) -> tuple[Formula, dict[str, list[int]]]:
        """The formula with each term written out, and the instructions of each term by its text."""
        other = Formula(self.text, self.ends_bare)
        other._found.clear()
        other._parsed = translate(self.text, self.ends_bare, with_terms=True)
        terms = dict[str, list[int]]()
        for term in other._parsed.terms:
            if self.statements[term.statement] == statement:
                text = " ".join(one_line(term.text).split())
                if term.index_name:
                    index = rf"(?<![\w`]){re.escape(term.index_name)}(?![\w`])"
                    text = re.sub(index, str(term.index_value), text)
                    text = f"-({text})" if term.is_subtracted else text
                terms.setdefault(re.sub(r"^\+ ?|(?<=^[-−]) ", "", text), []).append(term.result)
        return other, terms or {statement.name: [statement.result]}


parsed = lru_cache(maxsize=128)(Formula)  # for text that is likely to come again
