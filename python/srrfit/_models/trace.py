"""Tracing: a numpy function, called with symbols for its parameters, writes its own program."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from .._input.columns import stack_columns
from .._input.data import FLOAT, as_floats
from .._input.operations import BUILDERS
from .._native import NOTHING, OP, Floats, Program, iterates
from .sources import ProgramModel

MAX_INSTRUCTIONS = 50_000  # a function that loops over the data in Python is better called back
MAX_COLUMN_BYTES = 2**31  # of the arrays that a trace keeps, beyond its first few
_COMPARISONS = frozenset((OP["less"], OP["less_equal"]))
_FUNCTIONS = {np.where: "where", np.sinc: "sinc", np.i0: "i0", np.real: "positive"}


class Untraceable(TypeError):
    """The function did something to a parameter that a program cannot do."""


class Recorder(Program):
    """A program that knows which arrays it has met."""

    __slots__ = ("columns", "met", "n_rows")

    def __init__(self, n_rows: int) -> None:
        super().__init__()
        self.n_rows = n_rows
        self.columns: list[Floats] = []
        self.met: dict[int, int] = {}

    def node(self, operand: Any) -> int:
        kind = type(operand)
        if len(self.code) > 4 * MAX_INSTRUCTIONS:
            raise Untraceable
        if kind is Symbol and operand.recorder is self:
            return operand.node  # type: ignore[no-any-return]
        if kind is float or kind is int:
            return self.constant(operand)
        if id(operand) in self.met:
            return self.met[id(operand)]
        array = np.asarray(operand)
        if array.dtype.kind not in "fiub":
            raise Untraceable
        if array.shape != (self.n_rows,):
            if array.shape not in ((), (1,)):
                raise Untraceable
            return self.constant(float(array.item()))
        if len(self.columns) > 8 and len(self.columns) * array.nbytes > MAX_COLUMN_BYTES:
            raise Untraceable
        if array is operand and array.dtype is FLOAT and not array.flags.writeable:
            self.met[id(operand)] = len(self.code) >> 2
        else:
            array = array.astype(FLOAT)  # a copy, since the function may reuse its array
        self.columns.append(array)
        return self.column(len(self.columns) - 1)


def _operator(name: str) -> tuple[Callable[..., Symbol], Callable[..., Symbol]]:
    """The method for a binary operator, and its reflection."""
    operation = OP[name]

    def forward(self: Symbol, other: Any) -> Symbol:
        recorder = self.recorder
        return Symbol(recorder, recorder.emit(operation, self.node, recorder.node(other)))

    def reflected(self: Symbol, other: Any) -> Symbol:
        recorder = self.recorder
        return Symbol(recorder, recorder.emit(operation, recorder.node(other), self.node))

    return forward, reflected


def _method(name: str) -> Callable[..., Any]:
    return lambda self, *others: self.apply(name, (self, *others))


class Symbol:
    """A value that depends on a parameter."""

    __slots__ = ("node", "recorder")
    __pandas_priority__ = 10_000

    def __init__(self, recorder: Recorder, node: int) -> None:
        self.recorder = recorder
        self.node = node

    def apply(self, name: str, operands: Sequence[Any]) -> Symbol:
        recorder = self.recorder
        n_operands, build = BUILDERS.get(name, (-1, None))
        if build is None or len(operands) != n_operands:
            raise Untraceable
        return Symbol(recorder, build(recorder, *map(recorder.node, operands)))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **more: Any) -> Symbol:
        # "total += term" comes with out=(total,), and Python then binds total to the result.
        if method != "__call__" or (more and more.keys() != {"out"}):
            raise Untraceable
        if ufunc.__name__ == "_lambertw" and not np.any(operands[1]):  # SciPy's principal branch
            return self.apply("lambertw", operands[:1])
        return self.apply(ufunc.__name__, operands)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if kwargs:
            raise Untraceable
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

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise Untraceable

    __bool__ = __float__ = __int__ = __index__ = __complex__ = _refuse
    __add__, __radd__ = _operator("add")
    __sub__, __rsub__ = _operator("subtract")
    __mul__, __rmul__ = _operator("multiply")
    __truediv__, __rtruediv__ = _operator("divide")
    __pow__, __rpow__ = _operator("power")
    __lt__, __gt__ = _operator("less")
    __le__, __ge__ = _operator("less_equal")
    __eq__ = _method("equal")
    __ne__ = _method("not_equal")
    __and__ = __rand__ = _method("logical_and")
    __or__ = __ror__ = _method("logical_or")
    __invert__ = _method("logical_not")
    __pos__ = _method("positive")
    __abs__ = _method("abs")

    @property
    def real(self) -> Symbol:
        return self

    def __neg__(self) -> Symbol:
        return Symbol(self.recorder, self.recorder.emit(OP["negative"], self.node))


def trace(
    call: Callable[[Sequence[Any]], Any], n_parameters: int, n_rows: int
) -> tuple[Program, Floats] | None:
    """The program and data columns of call(parameters), or None if it cannot be traced.

    The caller must check the program against the function, which may treat symbols differently.
    """
    recorder = Recorder(n_rows)
    symbols = [Symbol(recorder, recorder.parameter(j)) for j in range(n_parameters)]
    try:
        result = call(symbols)
        if type(result) is not Symbol:
            return None
        recorder.finish(recorder.node(result))
        if _COMPARISONS.intersection(recorder.code[::4]) and iterates(recorder, n_parameters):
            return None
    except Exception:  # a fault of the function's own shows again when it is called with numbers
        return None
    columns, recorder.columns = recorder.columns, []
    return recorder, stack_columns(columns, n_rows)


def evaluate(name: str, *operands: Any) -> Any:
    """One of the core's operations as a numpy function, which a trace can follow."""
    for operand in operands:
        if isinstance(operand, Symbol):
            return operand.apply(name, operands)
    arrays = [as_floats(operand, f"an argument of {name}") for operand in operands]
    shape, program = np.broadcast_shapes(*(array.shape for array in arrays)), Program()
    columns: list[Floats] = []
    nodes = []
    for array in arrays:
        nodes.append(program.column(len(columns)) if array.ndim else program.constant(float(array)))
        columns += [np.broadcast_to(array, shape).ravel()] if array.ndim else []
    program.finish(BUILDERS[name][1](program, *nodes))
    model = ProgramModel(program, stack_columns(columns, math.prod(shape)), 0)
    return model.table(NOTHING, False)[0].reshape(shape)[()]
