"""numpy's operations, in terms of those that Fortran has."""

from collections.abc import Callable

from .._native import COMPLEX_OP, OP, OPERAND_COUNTS, Program
from .formula import parsed

Builder = Callable[..., int]


def _direct(name: str) -> Builder:
    operation = (OP | COMPLEX_OP)[name]
    return lambda program, *operands: program.emit(operation, *operands)


def _as_formula(n_operands: int, text: str) -> tuple[int, Builder]:
    """The operands are a, b, c and d."""

    def build(program: Program, *operands: int) -> int:
        return parsed(text).emit(program, dict(zip("abcd", operands, strict=False)).get)

    return n_operands, build


# By numpy's names, with the number of operands.
BUILDERS: dict[str, tuple[int, Builder]] = {
    **{name: (n, _direct(name)) for name, n in zip(OP, OPERAND_COUNTS, strict=True) if n},
    **{name: (1, _direct(name)) for name in COMPLEX_OP},
    "conjugate": (1, _direct("conj")),
    "absolute": (1, _direct("abs")),
    "fabs": (1, _direct("abs")),
    "float_power": (2, _direct("power")),
    "gammaln": (1, _direct("lgamma")),
    "positive": (1, lambda p, a: a),
    "square": (1, lambda p, a: p.emit(OP["multiply"], a, a)),
    "reciprocal": _as_formula(1, "1/a"),
    "greater": (2, lambda p, a, b: p.emit(OP["less"], b, a)),
    "greater_equal": (2, lambda p, a, b: p.emit(OP["less_equal"], b, a)),
    "not_equal": _as_formula(2, "a != b"),
    "log2": _as_formula(1, "log2(a)"),
    "exp2": _as_formula(1, "exp(a*0.6931471805599453)"),
    "ndtr": _as_formula(1, "0.5*erfc(-0.7071067811865476*a)"),
    **dict.fromkeys(("radians", "deg2rad"), _as_formula(1, "deg2rad(a)")),
    **dict.fromkeys(("degrees", "rad2deg"), _as_formula(1, "rad2deg(a)")),
    **dict.fromkeys(("logical_and", "bitwise_and"), _as_formula(2, "a & b")),
    **dict.fromkeys(("logical_or", "bitwise_or"), _as_formula(2, "a | b")),
    **dict.fromkeys(("logical_not", "invert"), _as_formula(1, "a == 0")),
    **{name: _as_formula(3, f"{name}(a, b, c)") for name in ("gauss", "lorentz")},
    **{name: _as_formula(4, f"{name}(a, b, c, d)") for name in ("voigt", "pseudo_voigt", "emg")},
}
