"""Stand-ins for the parameters, which record what a numpy function does to them.

A function may keep one in a log or a cache, so once the trace is over each acts as its value.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np

from .._input.columns import stack_columns
from .._input.complex_numbers import in_real_terms
from .._input.data import FLOAT
from .._input.operations import BUILDERS
from .._native import COMPLEX_OP, OP, OPERAND_COUNTS, Floats, Program
from .sources import ProgramModel

MAX_INSTRUCTIONS = 50_000  # a function that loops over the data in Python is better called back
MAX_COLUMN_BYTES = 2**31  # of the arrays that a trace keeps, beyond its first few
_FUNCTIONS = {
    np.where: "where",
    np.sinc: "sinc",
    np.i0: "i0",
    np.real: "real",
    np.imag: "imag",
    np.angle: "angle",
}


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = np.where(condition, choice, default)
    return default


def _piecewise(x: Any, condlist: Any, funclist: Any, *args: Any, **kwargs: Any) -> Any:
    """Unlike in select, the last condition that holds is the one that counts."""
    conditions = list(condlist) if isinstance(condlist, list | tuple) else [condlist]
    pieces = [piece(x, *args, **kwargs) if callable(piece) else piece for piece in funclist]
    otherwise = pieces.pop() if len(pieces) > len(conditions) else 0.0
    return _select(conditions[::-1], pieces[::-1], otherwise)


def _in_any_shape(value: Any, *shape: Any, **options: Any) -> Any:
    """A program's rows are flat. Any other order than theirs shows when the trace is checked."""
    return value


def _recorder_of(*operands: Any) -> Recorder:
    return next(operand.recorder for operand in operands if isinstance(operand, Symbol))


def _cumsum(a: Any, axis: int | None = None) -> Any:
    if axis not in (None, 0, -1) or (axis is not None and len(a.recorder.shape) > 1):
        a.recorder.refuse()
    return a.apply("cumsum", [a])


def _convolve(a: Any, v: Any, mode: str = "full") -> Any:
    """The first that has the length of the data is the signal, and the other its kernel."""
    recorder = _recorder_of(a, v)
    n = math.prod(recorder.shape)
    f, g = (a, v) if recorder.length_of(a) == n else (v, a)
    m = recorder.length_of(g)
    if recorder.length_of(f) != n or mode not in ("full", "same") or (mode == "same" and m > n):
        recorder.refuse()
    whole = Convolution(recorder, recorder.node(f), recorder.whole(g), n + m - 1)
    centre = (min(m, n) - 1) // 2
    return whole if mode == "full" else whole[centre : centre + n]


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    recorder = _recorder_of(
        x, xp, fp, *(a for some in (xp, fp) if type(some) in (list, tuple) for a in some)
    )
    nodes = recorder.node(x), recorder.whole(xp), recorder.whole(fp)
    found: Any = Term(recorder, recorder.emit(OP["interp"], *nodes))
    found = found if left is None else np.where(x < xp[0], left, found)
    return found if right is None else np.where(x > xp[-1], right, found)


_COMPOSED: dict[Any, Callable[..., Any]] = {
    np.cumsum: _cumsum,
    np.convolve: _convolve,
    np.interp: _interp,
    np.select: _select,
    np.piecewise: _piecewise,
    np.ravel: _in_any_shape,
    np.reshape: _in_any_shape,
}


class Untraceable(BaseException):
    """The function did something to a parameter that a program cannot do. It is no Exception, so
    that the function's own handlers let it pass."""


class Recorder(Program):
    """A program that knows which arrays it has met."""

    __slots__ = ("columns", "met", "over", "point", "shape", "spoiled")

    def __init__(self, point: list[float], shape: tuple[int, ...]) -> None:
        super().__init__()
        self.point = point
        self.shape = shape
        self.columns: list[Floats] = []
        self.met: dict[int, int] = {}
        self.over = self.spoiled = False

    def symbols(self, as_floats: bool) -> Sequence[Symbol]:
        if not as_floats:
            return [Term(self, self.parameter(j)) for j in range(len(self.point))]
        symbols = list(map(Parameter, self.point))
        for j, symbol in enumerate(symbols):
            symbol.recorder, symbol.node = self, self.parameter(j)
        return symbols

    def refuse(self) -> NoReturn:
        self.spoiled = True  # which a bare "except" cannot hide
        raise Untraceable

    def node(self, operand: Any) -> int:
        kind = type(operand)
        if len(self.code) > 4 * MAX_INSTRUCTIONS:
            self.refuse()
        if (kind is Term or kind is Parameter) and operand.recorder is self:
            return operand.node  # type: ignore[no-any-return]
        if kind is float or kind is int:
            return self.constant(operand)
        if id(operand) in self.met:
            return self.met[id(operand)]
        array = operand if kind is np.ndarray else self._array_of(operand)
        if array.dtype.kind == "c":
            imaginary = self.emit(COMPLEX_OP["imaginary"], self.node(array.imag))
            return (
                self.emit(OP["add"], self.node(array.real), imaginary)
                if array.real.any()
                else imaginary
            )
        if array.dtype.kind not in "fiub":
            self.refuse()
        if array.shape != self.shape or array.ndim != 1:
            if array.size == 1 and array.ndim <= max(1, len(self.shape)):
                return self.constant(float(array.item()))
            if array.size == math.prod(self.shape) and 1 in (array.ndim, len(self.shape)):
                array = array.ravel()  # the function will reshape its result
            elif len(self.shape) < 2:
                return self.whole(array)  # of use only as part of a table or a kernel
            else:
                array = np.broadcast_to(array, self.shape).ravel()
        if len(self.columns) > 8 and len(self.columns) * array.nbytes > MAX_COLUMN_BYTES:
            self.refuse()
        if array is operand and array.dtype is FLOAT and not array.flags.writeable:
            self.met[id(operand)] = len(self.code) >> 2
        else:
            array = array.astype(FLOAT)  # a copy, since the function may reuse its array
        self.columns.append(array)
        return self.column(len(self.columns) - 1)

    def whole(self, operand: Any) -> int:
        """The node for a table or a kernel, which may have any length."""
        if isinstance(operand, Symbol):
            return self.node(operand)
        if type(operand) in (list, tuple) and any(isinstance(a, Symbol) for a in operand):
            return self.by_plane(
                self.table(np.arange(float(len(operand)))), [*map(self.node, operand)]
            )
        array = self._array_of(operand)
        if array.ndim != 1 or array.dtype.kind not in "fiub" or not array.size:
            self.refuse()
        return self.table(array.astype(FLOAT))

    def length_of(self, operand: Any) -> int:
        if not isinstance(operand, Symbol):
            return len(operand)
        node, seen = [operand.node], set[int]()
        while node:
            operation, *operands = self.code[4 * (k := node.pop()) : 4 * k + 4]
            if operation == OP["table"]:
                return operands[1]
            is_single = operation < 0 or operation in (OP["interp"], OP["convolve"])
            node += {*operands[: 1 if is_single else OPERAND_COUNTS[operation]]} - seen
            seen.update(node)
        return math.prod(self.shape)

    def variable(self, values: Floats) -> int:
        """A column of its own, even for a single value."""
        self.columns.append(np.broadcast_to(values, self.shape).ravel())
        return self.column(len(self.columns) - 1)

    def _array_of(self, operand: Any) -> Any:
        if hasattr(type(operand), "unit") or hasattr(type(operand), "units"):
            self.refuse()  # a program would drop it
        return np.asarray(operand)

    def value_of(self, node: int) -> Any:
        """At the point of the trace: one number if it is the same in every row."""
        columns, parts = stack_columns(self.columns, math.prod(self.shape)), []
        for part in ("real", "imag"):
            program = Program()
            program.code, program.constants = self.code[: 4 * node + 4], self.constants
            program = in_real_terms(program, program.emit(COMPLEX_OP[part], node))
            model = ProgramModel(program, columns, len(self.point))
            parts.append(model.table(np.array(self.point), False)[0])
        values = parts[0] + 1j * parts[1] if parts[1].any() else parts[0]
        return values[0] if (values == values[0]).all() else values.reshape(self.shape)


def _values(operands: Any) -> Any:
    if type(operands) in (list, tuple):
        return type(operands)(map(_values, operands))
    is_spent = isinstance(operands, Symbol) and operands.recorder.over
    return operands.as_number() if is_spent else operands


def _operator(name: str, plain: Callable[..., Any]) -> tuple[Callable[..., Any], ...]:
    """The method for a binary operator, and its reflection."""
    operation = OP[name]

    def forward(self: Symbol, other: Any) -> Any:
        recorder = self.recorder
        if recorder.over:
            return plain(self.as_number(), other)
        return Term(recorder, recorder.emit(operation, self.node, recorder.node(other)))

    def reflected(self: Symbol, other: Any) -> Any:
        recorder = self.recorder
        if recorder.over:
            return plain(other, self.as_number())
        return Term(recorder, recorder.emit(operation, recorder.node(other), self.node))

    return forward, reflected


def _method(name: str, plain: Callable[..., Any]) -> Callable[..., Any]:
    def method(self: Symbol, *others: Any) -> Any:
        if self.recorder.over:
            return plain(self.as_number(), *others)
        return self.apply(name, (self, *others))

    return method


def _afterwards(plain: Any) -> Callable[..., Any]:
    """A method that no program can follow."""

    def method(self: Symbol, *others: Any, **options: Any) -> Any:
        if not self.recorder.over:
            self.recorder.refuse()
        return plain(self.as_number(), *others, **options)

    return method


class Symbol:
    """A value that depends on a parameter."""

    __slots__ = ()
    __pandas_priority__ = 10_000
    recorder: Recorder
    node: int

    def as_number(self) -> Any:
        return self.recorder.value_of(self.node)

    def apply(self, name: str, operands: Sequence[Any]) -> Symbol:
        recorder = self.recorder
        n_operands, build = BUILDERS.get(name, (-1, None))
        if build is None or len(operands) != n_operands:
            recorder.refuse()
        return Term(recorder, build(recorder, *map(recorder.node, operands)))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **more: Any) -> Any:
        if self.recorder.over:
            more = {key: _values(option) for key, option in more.items()}
            return getattr(ufunc, method)(*_values(operands), **more)
        # "total += term" comes with out=(total,), and Python then binds total to the result.
        if method != "__call__" or (more and more.keys() != {"out"}):
            self.recorder.refuse()
        if ufunc.__name__ == "_lambertw" and not np.any(operands[1]):  # SciPy's principal branch
            return self.apply("lambertw", operands[:1])
        return self.apply(ufunc.__name__, operands)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if self.recorder.over:
            return function(*_values(args), **{key: _values(v) for key, v in kwargs.items()})
        if function in _COMPOSED:
            return _COMPOSED[function](*args, **kwargs)
        if kwargs:
            self.recorder.refuse()
        if function is np.clip:
            value, low, high = args
            value = value if low is None else self.apply("maximum", (value, low))
            return value if high is None else self.apply("minimum", (value, high))
        if function is np.polyval:
            total = 0.0
            for coefficient in args[0]:
                total = total * args[1] + coefficient
            return total
        return self.apply(_FUNCTIONS.get(function, ""), args)

    __add__, __radd__ = _operator("add", operator.add)
    __sub__, __rsub__ = _operator("subtract", operator.sub)
    __mul__, __rmul__ = _operator("multiply", operator.mul)
    __truediv__, __rtruediv__ = _operator("divide", operator.truediv)
    __pow__, __rpow__ = _operator("power", operator.pow)
    __lt__, __gt__ = _operator("less", operator.lt)
    __le__, __ge__ = _operator("less_equal", operator.le)
    __eq__ = _method("equal", operator.eq)
    __ne__ = _method("not_equal", operator.ne)
    __and__ = __rand__ = _method("logical_and", np.logical_and)
    __or__ = __ror__ = _method("logical_or", np.logical_or)
    __invert__ = _method("logical_not", np.logical_not)
    __pos__ = _method("positive", operator.pos)
    __abs__ = _method("abs", abs)
    __bool__, __float__, __int__, __complex__ = map(_afterwards, (bool, float, int, complex))
    __hash__, __round__ = map(_afterwards, (hash, round))
    __floor__, __ceil__, __trunc__ = map(_afterwards, (math.floor, math.ceil, int))
    __mod__, __floordiv__, __divmod__ = map(_afterwards, (np.mod, np.floor_divide, np.divmod))
    __rmod__ = _afterwards(lambda value, other: other % value)
    __rfloordiv__ = _afterwards(lambda value, other: other // value)

    def __neg__(self) -> Any:
        if self.recorder.over:
            return -self.as_number()
        return Term(self.recorder, self.recorder.emit(OP["negative"], self.node))

    real: Any = property(_method("real", np.real))
    imag: Any = property(_method("imag", np.imag))
    conj = conjugate = _method("conj", np.conj)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # numpy and pandas ask about their protocols
            if name == "__array__" and self.recorder.over:
                return np.asarray(self.as_number()).__array__
            raise AttributeError(name)
        if name in ("ravel", "flatten", "reshape") and not self.recorder.over:
            return partial(_in_any_shape, self)
        if name == "cumsum" and not self.recorder.over:
            return partial(_cumsum, self)
        return _afterwards(getattr)(self, name)

    def __repr__(self) -> str:
        return repr(self.as_number())

    def __format__(self, specification: str) -> str:
        return format(self.as_number(), specification)

    def __str__(self) -> str:
        return str(self.as_number())

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _afterwards(lambda value: value.__reduce_ex__(protocol))(self)


class Parameter(Symbol, float):
    """A float too, for the function that asks or logs it. Where C code takes its value the
    program has a constant, which the check at another point finds."""

    __slots__ = ("node", "recorder")

    def as_number(self) -> Any:
        return np.float64(float.__float__(self))

    def __float__(self) -> float:
        if not self.recorder.over:
            raise Untraceable  # but not spoiled: numpy may be making an array, as it can of Terms
        return float.__float__(self)


class Term(Symbol):
    __slots__ = ("node", "recorder")

    def __init__(self, recorder: Recorder, node: int) -> None:
        self.recorder = recorder
        self.node = node

    __iter__, __getitem__ = map(_afterwards, (iter, operator.getitem))

    def __len__(self) -> int:
        if not self.recorder.over:
            raise TypeError("a symbol has no length")  # so numpy can make an array of symbols
        return len(self.as_number())

    @property  # type: ignore[misc]
    def __class__(self) -> type:  # what isinstance falls back on
        return type(self.as_number()) if self.recorder.over else Term


class Convolution:
    """A full convolution, of which a program can take a slice as long as the data."""

    def __init__(self, recorder: Recorder, f: int, g: int, length: int) -> None:
        self.recorder, self.operands, self.length = recorder, (f, g), length

    def __getitem__(self, cut: Any) -> Term:
        recorder, rows = self.recorder, range(self.length)[cut]
        if not isinstance(rows, range) or rows.step != 1 or len(rows) != math.prod(recorder.shape):
            recorder.refuse()
        return Term(
            recorder, recorder.emit(OP["convolve"], *self.operands, recorder.constant(rows.start))
        )
