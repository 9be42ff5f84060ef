"""Complex arithmetic, written out as a program of real operations."""

from __future__ import annotations

import math
from collections.abc import Callable, MutableSequence

from .._native import COMPLEX_OP, OP, OPERAND_COUNTS, Program

PART = "1j"  # the column that has the number of each row's plane: for complex data, 0 or 1

_NAMES = {code: name for name, code in (OP | COMPLEX_OP).items()}
_MOST_PRODUCTS = 32  # as for real powers

Node = int | None  # None is zero, which saves work and shows the search what is linear
Number = tuple[Node, Node]


def in_real_terms(program: Program, result: int, part: int | None = None) -> Program:
    """The finished program. With the node of the column PART, each row has that part."""
    code = program.code[: 4 * max(result, part or 0) + 4]
    if part is None and min(code[::4]) >= 0:
        return program.finish(result)
    real = _Writer(program.constants)
    numbers: list[Number] = []
    for k in range(0, len(code), 4):
        operation, *operands = code[k : k + 4]
        count = 1 if operation < 0 else OPERAND_COUNTS[operation]
        if count:
            numbers.append(real.apply(_NAMES[operation], [numbers[j] for j in operands[:count]]))
        else:
            numbers.append((real.emit(operation, *operands), None))
    re, im = numbers[result]
    if part is not None:
        return real.finish(real.of("where", numbers[part][0], im, re))
    if im is not None:
        raise ValueError("the formula is complex, but y is not; take its abs, real, imag or angle")
    return real.finish(real.node(re))


class _Writer(Program):
    def __init__(self, constants: MutableSequence[float]) -> None:
        super().__init__()
        self.constants = constants[:]

    def node(self, a: Node) -> int:
        return self.constant(0.0) if a is None else a

    def of(self, name: str, *operands: Node) -> int:
        return self.emit(OP[name], *map(self.node, operands))

    def plus(self, a: Node, b: Node) -> Node:
        return b if a is None else a if b is None else self.of("add", a, b)

    def minus(self, a: Node, b: Node) -> Node:
        return (
            a if b is None else self.of("negative", b) if a is None else self.of("subtract", a, b)
        )

    def times(self, a: Node, b: Node) -> Node:
        return None if a is None or b is None else self.of("multiply", a, b)

    def value_of(self, a: Node) -> float | None:
        """If it is a plain constant."""
        if a is None:
            return 0.0
        operation, operand = self.code[4 * a : 4 * a + 2]
        if operation == OP["negative"] and (value := self.value_of(operand)) is not None:
            return -value
        return self.constants[operand] if operation == OP["constant"] else None

    def apply(self, name: str, operands: list[Number]) -> Number:
        if name in OP and all(im is None for _, im in operands):
            return self.of(name, *(re for re, _ in operands)), None
        method: Callable[..., Number] | None = getattr(self, f"complex_{name}", None)
        if method is None:
            raise ValueError(f"{name} is not defined for complex numbers; take their abs or a part")
        return method(*operands)

    def polar(self, size: Node, angle: Node) -> Number:
        return self.times(size, self.of("cos", angle)), self.times(size, self.of("sin", angle))

    def complex_imaginary(self, z: Number) -> Number:
        return self.minus(None, z[1]), z[0]

    def complex_real(self, z: Number) -> Number:
        return z[0], None

    def complex_imag(self, z: Number) -> Number:
        return z[1], None

    def complex_conj(self, z: Number) -> Number:
        return z[0], self.minus(None, z[1])

    def complex_abs(self, z: Number) -> Number:
        return self.of("abs", self.plus(*z)) if None in z else self.of("hypot", *z), None

    def complex_angle(self, z: Number) -> Number:
        if z[0] is None:
            return self.times(self.of("sign", z[1]), self.constant(math.pi / 2)), None
        return self.of("arctan2", z[1], z[0]), None

    def complex_negative(self, z: Number) -> Number:
        return self.complex_subtract((None, None), z)

    def complex_add(self, z: Number, w: Number) -> Number:
        return self.plus(z[0], w[0]), self.plus(z[1], w[1])

    def complex_subtract(self, z: Number, w: Number) -> Number:
        return self.minus(z[0], w[0]), self.minus(z[1], w[1])

    def complex_multiply(self, z: Number, w: Number) -> Number:
        (a, b), (c, d), times = z, w, self.times
        return self.minus(times(a, c), times(b, d)), self.plus(times(a, d), times(b, c))

    def complex_divide(self, z: Number, w: Number) -> Number:
        if w[1] is None:
            divisor = w[0]
        elif w[0] is None:
            z, divisor = (z[1], self.minus(None, z[0])), w[1]
        else:
            z = self.complex_multiply(z, self.complex_conj(w))
            divisor = self.plus(self.times(w[0], w[0]), self.times(w[1], w[1]))
        re, im = (None if part is None else self.of("divide", part, divisor) for part in z)
        return re, im

    def complex_power(self, z: Number, w: Number) -> Number:
        if w[1] is not None:
            return self.complex_exp(self.complex_multiply(w, self.complex_log(z)))
        power = self.value_of(w[0])
        if power is not None and power % 1 == 0 and abs(power) <= _MOST_PRODUCTS:
            one = result = self.constant(1.0), None
            for k in range(int(abs(power))):
                result = self.complex_multiply(result, z) if k else z  # type: ignore[assignment]
            return self.complex_divide(one, result) if power < 0 else result
        size = self.of("power", self.complex_abs(z)[0], w[0])
        return self.polar(size, self.times(w[0], self.complex_angle(z)[0]))

    def complex_sqrt(self, z: Number) -> Number:
        return self.complex_power(z, (self.constant(0.5), None))

    def complex_exp(self, z: Number) -> Number:
        return self.polar(self.of("exp", z[0]), z[1])

    def complex_log(self, z: Number) -> Number:
        return self.of("log", self.complex_abs(z)[0]), self.complex_angle(z)[0]

    def complex_log10(self, z: Number) -> Number:
        return self.complex_divide(self.complex_log(z), (self.constant(math.log(10)), None))

    def complex_sinh(self, z: Number) -> Number:
        cos, sin = self.of("cos", z[1]), self.of("sin", z[1])
        return self.times(self.of("sinh", z[0]), cos), self.times(self.of("cosh", z[0]), sin)

    def complex_cosh(self, z: Number) -> Number:
        cos, sin = self.of("cos", z[1]), self.of("sin", z[1])
        return self.times(self.of("cosh", z[0]), cos), self.times(self.of("sinh", z[0]), sin)

    def complex_tanh(self, z: Number) -> Number:
        """In a form that does not overflow, as sinh/cosh would."""
        a, b = self.of("tanh", z[0]), self.of("tan", z[1])
        return self.complex_divide((a, b), (self.constant(1.0), self.times(a, b)))

    def complex_sin(self, z: Number) -> Number:
        return self.complex_negative(
            self.complex_imaginary(self.complex_sinh(self.complex_imaginary(z)))
        )

    def complex_cos(self, z: Number) -> Number:
        return self.complex_cosh(self.complex_imaginary(z))

    def complex_tan(self, z: Number) -> Number:
        return self.complex_negative(
            self.complex_imaginary(self.complex_tanh(self.complex_imaginary(z)))
        )

    def complex_where(self, condition: Number, z: Number, w: Number) -> Number:
        holds = condition[0] if condition[1] is None else self.complex_abs(condition)[0]
        return self.of("where", holds, z[0], w[0]), self.of("where", holds, z[1], w[1])

    def complex_cumsum(self, z: Number) -> Number:
        return self.each_part("cumsum", z, ())

    def complex_integral(self, z: Number, variable: Number) -> Number:
        return self.each_part("integral", z, (), variable)

    def complex_interp(self, x: Number, xp: Number, z: Number) -> Number:
        return self.each_part("interp", z, (x, xp))

    def complex_convolve(self, z: Number, w: Number, centre: Number) -> Number:
        by_real, by_imaginary = (self.each_part("convolve", z, (), (a, None), centre) for a in w)
        return self.complex_add(by_real, self.complex_imaginary(by_imaginary))

    def each_part(self, name: str, z: Number, before: tuple[Number, ...], *after: Number) -> Number:
        """For an operation that is linear in z, and whose other operands are real."""
        if any(im is not None for _, im in (*before, *after)):
            raise ValueError(f"{name} takes a complex number only for the function that it acts on")
        first, last = ([re for re, _ in some] for some in (before, after))
        re, im = (None if a is None else self.of(name, *first, a, *last) for a in z)
        return re, im
