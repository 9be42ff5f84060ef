"""The instruction list that formulas and traced functions both become."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ._binding import Floats

# In the order of fortran/src/kernels/srrfit_operations.f90.
_LEAVES = ("constant", "parameter", "column")
_UNARY = (
    *("negative", "exp", "expm1", "log", "log1p", "log10", "sqrt", "abs"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan"),
    *("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh", "erf", "erfc"),
)
_BINARY = (
    *("add", "subtract", "multiply", "divide", "power", "arctan2", "hypot"),
    *("minimum", "maximum", "less", "less_equal", "equal"),
)
OP = {name: code for code, name in enumerate((*_LEAVES, *_UNARY, *_BINARY, "chain", "where"))}


class Program:
    """Each method adds instructions and returns the number of the one that has the result."""

    __slots__ = ("code", "constants")

    def __init__(self) -> None:
        self.code: list[int] = []
        self.constants: list[float] = []

    def emit(self, operation: int, a: int, b: int = 0, c: int = 0) -> int:
        self.code += (operation, a, b, c)
        return (len(self.code) >> 2) - 1

    def constant(self, value: float) -> int:
        self.constants.append(value)
        return self.emit(0, len(self.constants) - 1)

    def parameter(self, index: int) -> int:
        return self.emit(1, index)

    def column(self, index: int) -> int:
        return self.emit(2, index)

    def finish(self, result: int) -> Program:
        """Fortran takes the last instruction as the result."""
        if result != (len(self.code) >> 2) - 1:
            self.emit(OP["multiply"], result, self.constant(1.0))
        return self


def stack_columns(columns: list[Floats], n_rows: int) -> Floats:
    """One matrix in Fortran order. A single column is not copied."""
    if len(columns) == 1:
        return np.ascontiguousarray(columns[0]).reshape(n_rows, 1)
    return np.array(columns).reshape(len(columns), n_rows).T


Builder = Callable[..., int]


def _direct(name: str) -> Builder:
    operation = OP[name]
    return lambda program, *operands: program.emit(operation, *operands)


def _scaled(name: str, before: float = 1.0, after: float = 1.0) -> Builder:
    def build(p: Program, a: int) -> int:
        a = p.emit(OP["multiply"], a, p.constant(before))
        return p.emit(OP["multiply"], p.emit(OP[name], a) if name else a, p.constant(after))

    return build


def _is_false(p: Program, a: int) -> int:
    return p.emit(OP["equal"], a, p.constant(0.0))


def _either(p: Program, a: int, b: int) -> int:
    return _is_false(p, p.emit(OP["multiply"], _is_false(p, a), _is_false(p, b)))


def _both(p: Program, a: int, b: int) -> int:
    return _is_false(p, p.emit(OP["add"], _is_false(p, a), _is_false(p, b)))


def _logistic(p: Program, a: int) -> int:
    one = p.constant(1.0)
    falling = p.emit(OP["exp"], p.emit(OP["negative"], a))
    return p.emit(OP["divide"], one, p.emit(OP["add"], one, falling))


def _sign(p: Program, a: int) -> int:
    zero = p.constant(0.0)
    return p.emit(OP["subtract"], p.emit(OP["less"], zero, a), p.emit(OP["less"], a, zero))


# By numpy's names, with the number of operands.
BUILDERS: dict[str, tuple[int, Builder]] = {
    **{name: (1, _direct(name)) for name in _UNARY},
    **{name: (2, _direct(name)) for name in _BINARY},
    "where": (3, _direct("where")),
    "absolute": (1, _direct("abs")),
    "fabs": (1, _direct("abs")),
    "float_power": (2, _direct("power")),
    "positive": (1, lambda p, a: a),
    "square": (1, lambda p, a: p.emit(OP["multiply"], a, a)),
    "reciprocal": (1, lambda p, a: p.emit(OP["divide"], p.constant(1.0), a)),
    "greater": (2, lambda p, a, b: p.emit(OP["less"], b, a)),
    "greater_equal": (2, lambda p, a, b: p.emit(OP["less_equal"], b, a)),
    "not_equal": (2, lambda p, a, b: _is_false(p, p.emit(OP["equal"], a, b))),
    "log2": (1, _scaled("log", after=1 / math.log(2))),
    "exp2": (1, _scaled("exp", before=math.log(2))),
    **dict.fromkeys(("radians", "deg2rad"), (1, _scaled("", math.pi / 180))),
    **dict.fromkeys(("degrees", "rad2deg"), (1, _scaled("", 180 / math.pi))),
    **dict.fromkeys(("logical_and", "bitwise_and"), (2, _both)),
    **dict.fromkeys(("logical_or", "bitwise_or"), (2, _either)),
    **dict.fromkeys(("logical_not", "invert"), (1, _is_false)),
    "expit": (1, _logistic),
    "sign": (1, _sign),
}
