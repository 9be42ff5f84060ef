"""Formulas: parsed with ast, never evaluated by Python."""

import ast
import keyword
import math
import re
from collections.abc import Callable
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import Any, NoReturn

from .._errors import suggestion
from .._native import Program
from .operations import BUILDERS, SHAPES, Builder

MAX_LENGTH = 100_000
MAX_BRACKETS = 100
MAX_DEPTH = 1200  # operations that each take the result of the one before, as in a long sum

_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_PLAIN = ("exp", "expm1", "log", "log1p", "log10", "log2", "sqrt", "abs", "erf", "erfc", "hypot")
_RESERVED = {
    **{name: name for name in (*_PLAIN, *_CIRCULAR, "minimum", "maximum", "where")},
    **{prefix + name: "arc" + name for name in (*_CIRCULAR, "tan2") for prefix in ("arc", "a")},
    "ln": "log",
}
# These are functions only where they are called, since people name parameters after them.
_SPECIAL = ("erfcx", "gamma", "lgamma", "expit", "lambertw", "j0", "j1", "i0", "i1", "sinc", "sign")
_PARTS = ("real", "imag", "conj", "angle")
FUNCTIONS = _RESERVED | {name: name for name in (*_SPECIAL, *_PARTS, "heaviside", *SHAPES)}
_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.USub: "negative",
    ast.UAdd: "positive",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.BitAnd: "logical_and",
    ast.BitOr: "logical_or",
}
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?:j\b)?)"
    r"|(?P<name>[^\W\d]\w*(?:\[[^\[\]]+\])?|`[^`]+`)"
    r"|(?P<operator>\*\*|[<>=!]=|[-+*/^(),<>&|−×·])|(?P<other>\S)"
)
_SPELLINGS = {"^": "**", "−": "-", "×": "*", "·": "*"}
_REFUSALS = {
    ".": "attribute access is not allowed; write exp(x), not np.exp(x)",
    "[": "indexing is not allowed, but for labels as in a[run]; group terms with round brackets",
    "`": "this backtick is never closed",
    "=": "an equals sign is not allowed here",
    **dict.fromkeys("'\"", "strings are not allowed"),
}
_WIDTH = 3  # each token is given to ast in this many characters, so an offset tells the token


def has_families(text: str) -> bool:
    return "[" in text and "[" in re.sub("`[^`]*`", "", text)


def sides_of(text: str) -> tuple[str | None, str]:
    """The right side keeps its place, so that a message can point at a character."""
    for sign in re.finditer(r"`[^`]*`|\[[^\[\]]*\]|((?<![<>=!])=(?!=))", text):
        if sign[1]:
            return text[: sign.start()].strip(), " " * sign.end() + text[sign.end() :]
    return None, text


class Formula:
    """A parsed formula. names has its names, other than functions, in order of first appearance."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise ValueError(f"the formula has {len(text)} characters; the limit is {MAX_LENGTH}")
        self.text = text
        self._tokens = list(_TOKEN.finditer(text))
        if not self._tokens:
            raise ValueError("the formula is empty; give one such as 'a + b*x'")
        self._steps: list[str | float | tuple[int, Builder]] = []  # in postfix order
        self._flatten(self._parse())
        self.names = tuple(dict.fromkeys(step for step in self._steps if isinstance(step, str)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.text,)

    def emit(self, program: Program, node_for: Callable[[str], int | None]) -> int:
        """Add the formula to a program. node_for gives None for pi, unless that name is taken."""
        nodes = {name: node_for(name) for name in self.names}
        stack: list[int] = []
        for step in self._steps:
            if isinstance(step, tuple):
                n_operands, build = step
                stack[-n_operands:] = [build(program, *stack[-n_operands:])]
            elif isinstance(step, str):
                node = nodes[step]
                stack.append(program.constant(math.pi) if node is None else node)
            else:
                stack.append(program.constant(step))
        return stack[0]

    def terms(self) -> list[str]:
        """The text of each term that is added or subtracted."""
        tokens = self._tokens
        while True:
            depths = list(accumulate((t[0] == "(") - (t[0] == ")") for t in tokens))
            if len(tokens) == 1 or 0 in depths[:-1]:
                break
            tokens = tokens[1:-1]  # brackets round the whole
        cuts = [0]
        for k, (before, token) in enumerate(pairwise(tokens), 1):
            if depths[k] == 0 and token.lastgroup == "operator" and token[0][0] in "<>=!&|":
                return [self.text.strip()]
            follows_value = before.lastgroup != "operator" or before[0] == ")"
            if depths[k] == 0 and token[0] in ("+", "-", "−") and follows_value:
                cuts.append(k)
        spans = (
            self.text[tokens[a].start() : tokens[b - 1].end()] for a, b in pairwise([*cuts, 0])
        )
        return [re.sub(r"^\+ ?|(?<=^[-−]) ", "", " ".join(span.split())) for span in spans]

    def _refuse(self, token: int, cause: str) -> NoReturn:
        at = self._tokens[token].start() if token < len(self._tokens) else len(self.text)
        start = max(0, at - 50)
        shown = re.sub(r"\s", " ", self.text[start : at + 30])
        pointer = " " * (at - start) + "^"
        raise ValueError(f"in the formula at character {at + 1}: {cause}\n  {shown}\n  {pointer}")

    def _parse(self) -> ast.expr:
        """ast sees only operators and stand-ins, so any name works and no other Python gets in."""
        pieces = []
        opened: list[int] = []
        after_operand = False
        for index, token in enumerate(self._tokens):
            kind, text = token.lastgroup, token.group()
            if kind == "other":
                self._refuse(index, _REFUSALS.get(text, f"{text!r} is not allowed"))
            if kind == "name" and text != "lambda" and keyword.iskeyword(text):
                self._refuse(index, f"Python's {text!r} is not allowed")
            if kind != "operator" and after_operand:
                self._refuse(index, f"an operator such as * is missing before {text!r}")
            after_operand = kind != "operator" or text == ")"
            if text == "(":
                opened.append(index)
                if len(opened) > MAX_BRACKETS:
                    self._refuse(index, f"brackets nest deeper than the limit of {MAX_BRACKETS}")
            elif text == ")":
                if not opened:
                    self._refuse(index, "this bracket was never opened")
                opened.pop()
            pieces.append(_SPELLINGS.get(text, text).ljust(_WIDTH) if kind == "operator" else "v  ")
        if opened:
            self._refuse(opened[-1], "this bracket is never closed")
        if not after_operand:
            self._refuse(len(pieces), "it ends where a value should follow")
        try:
            return ast.parse("".join(pieces), mode="eval").body
        except SyntaxError as error:
            self._refuse(
                max(0, (error.offset or 1) - 1) // _WIDTH, "a value is missing or misplaced"
            )
        except (RecursionError, MemoryError):
            self._refuse_depth(0)

    def _refuse_depth(self, token: int) -> NoReturn:
        self._refuse(
            token, f"operations nest deeper than the limit of {MAX_DEPTH}; group the terms"
        )

    def _flatten(self, tree: ast.expr) -> None:
        """Walk without recursion, which a sum of a thousand terms would exhaust."""
        pending: list[tuple[ast.expr, int]] = [(tree, 0)]
        while pending:
            node, depth = pending.pop()
            index = node.col_offset // _WIDTH
            if depth > MAX_DEPTH:
                self._refuse_depth(index)
            if isinstance(node, ast.Name):
                if self._tokens[index].lastgroup == "number" and self._tokens[index][0][-1] == "j":
                    self._steps.append(BUILDERS["imaginary"])
                self._steps.append(self._leaf(index))
            else:
                name, operands = self._operation(node, index)
                self._steps.append(BUILDERS[name])
                pending += [(operand, depth + 1) for operand in operands]
        self._steps.reverse()

    def _leaf(self, index: int) -> str | float:
        token = self._tokens[index]
        if token[0].startswith("`"):  # which stay, so that the name is never taken for another kind
            return token[0]
        if token.lastgroup == "name":
            name, bracket, label = token.group().removesuffix("]").partition("[")
            if name in _RESERVED:
                self._refuse(index, f"{name} is a function; write {name}(...)")
            return f"{name}[{label.strip()}]" if bracket else name
        if not math.isfinite(number := float(token.group().removesuffix("j"))):
            self._refuse(index, "this number is too large")
        return number

    def _operation(self, node: ast.expr, index: int) -> tuple[str, list[ast.expr]]:
        if isinstance(node, ast.BinOp):
            return _OPERATORS[type(node.op)], [node.left, node.right]
        if isinstance(node, ast.UnaryOp):
            return _OPERATORS[type(node.op)], [node.operand]
        if isinstance(node, ast.Compare):
            if len(node.ops) > 1:
                self._refuse(index, "write a chain of comparisons as (a < x) & (x < b)")
            return _OPERATORS[type(node.ops[0])], [node.left, *node.comparators]
        if not isinstance(node, ast.Call) or node.keywords:
            self._refuse(index, "only numbers, names, operators and functions are allowed")
        if not isinstance(node.func, ast.Name) or self._tokens[index].lastgroup != "name":
            self._refuse(index, "an operator such as * is missing before the next bracket")
        name = self._tokens[index].group()
        if name not in FUNCTIONS:
            hint = suggestion({"min": "minimum", "max": "maximum"}.get(name, name), FUNCTIONS)
            if not hint.endswith("?"):
                hint = f"to multiply write {name}*(...), or {hint}"
            self._refuse(index, f"{name!r} is not a function; {hint}")
        if name == "heaviside" and len(node.args) == 1:
            return "step", node.args
        n_operands = BUILDERS[FUNCTIONS[name]][0]
        if len(node.args) != n_operands:
            self._refuse(index, f"{name} takes {n_operands} argument(s), not {len(node.args)}")
        return FUNCTIONS[name], node.args


parsed = lru_cache(maxsize=128)(Formula)  # for text that is likely to come again
