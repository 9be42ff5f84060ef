"""numpy's operations, in terms of those that Fortran has."""

import math
from collections.abc import Callable

from .._native import OP, OPERAND_COUNTS, Program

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
    **{name: (n, _direct(name)) for name, n in zip(OP, OPERAND_COUNTS, strict=True) if n},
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
