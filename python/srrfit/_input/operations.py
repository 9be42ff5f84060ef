"""numpy's operations, in terms of those that Fortran has."""

import math
from collections.abc import Callable
from functools import partial

from .._native import OP, OPERAND_COUNTS, Program
from .complex_numbers import COMPLEX_OP

Builder = Callable[..., int]


def _direct(name: str) -> Builder:
    operation = (OP | COMPLEX_OP)[name]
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


def _operations(p: Program, *names: str) -> list[Builder]:
    return [partial(p.emit, OP[name]) for name in names]


def _gauss(p: Program, x: int, centre: int, sigma: int) -> int:
    minus, times, over, exp, size = _operations(p, "subtract", "multiply", "divide", "exp", "abs")
    z = over(minus(x, centre), sigma)
    bell = exp(times(p.constant(-0.5), times(z, z)))
    return over(bell, times(p.constant(math.sqrt(2 * math.pi)), size(sigma)))


def _lorentz(p: Program, x: int, centre: int, gamma: int) -> int:
    plus, minus, times, over, size = _operations(p, "add", "subtract", "multiply", "divide", "abs")
    z = over(minus(x, centre), gamma)
    bell = over(p.constant(1 / math.pi), plus(p.constant(1.0), times(z, z)))
    return over(bell, size(gamma))


def _voigt(p: Program, x: int, centre: int, sigma: int, gamma: int) -> int:
    return p.emit(OP["voigt_profile"], p.emit(OP["subtract"], x, centre), sigma, gamma)


def _pseudo_voigt(p: Program, x: int, centre: int, fwhm: int, eta: int) -> int:
    plus, minus, times = _operations(p, "add", "subtract", "multiply")
    gauss = _gauss(p, x, centre, times(fwhm, p.constant(1 / math.sqrt(8 * math.log(2)))))
    lorentz = _lorentz(p, x, centre, times(fwhm, p.constant(0.5)))
    return plus(times(eta, lorentz), times(minus(p.constant(1.0), eta), gauss))


def _emg(p: Program, x: int, centre: int, sigma: int, tau: int) -> int:
    """Each side of z = 0 has its own form, in which nothing overflows."""
    minus, times, over, size = _operations(p, "subtract", "multiply", "divide", "abs")
    exp, erfc, erfcx, sign = _operations(p, "exp", "erfc", "erfcx", "sign")
    less, where = _operations(p, "less", "where")
    half, ratio = p.constant(0.5), size(over(sigma, tau))
    u = times(sign(tau), over(minus(x, centre), size(sigma)))
    z = times(minus(ratio, u), p.constant(math.sqrt(0.5)))
    rising = times(exp(times(p.constant(-0.5), times(u, u))), erfcx(z))
    falling = times(exp(times(ratio, minus(times(half, ratio), u))), erfc(z))
    return over(times(half, where(less(z, p.constant(0.0)), falling, rising)), size(tau))


SHAPES: dict[str, tuple[int, Builder]] = {
    "gauss": (3, _gauss),
    "lorentz": (3, _lorentz),
    "voigt": (4, _voigt),
    "pseudo_voigt": (4, _pseudo_voigt),
    "emg": (4, _emg),
}

# By numpy's names, with the number of operands.
BUILDERS: dict[str, tuple[int, Builder]] = {
    **{name: (n, _direct(name)) for name, n in zip(OP, OPERAND_COUNTS, strict=True) if n},
    **{name: (1, _direct(name)) for name in COMPLEX_OP},
    "conjugate": (1, _direct("conj")),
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
    "gammaln": (1, _direct("lgamma")),
    "step": (1, lambda p, a: p.emit(OP["heaviside"], a, p.constant(0.5))),
    **SHAPES,
}
