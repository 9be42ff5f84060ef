"""Tracing: a numpy function, called with symbols for its parameters, writes its own program."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .._input.columns import stack_columns
from .._input.complex_numbers import in_real_terms
from .._input.data import as_floats
from .._input.operations import BUILDERS
from .._native import NOTHING, OP, Floats, Program, iterates
from .sources import ProgramModel
from .symbols import Parameter, Recorder, Symbol, Term, Untraceable

_COMPARISONS = frozenset((OP["less"], OP["less_equal"]))
TRACE_ERROR = 1e-10  # of the model: vector maths differs from numpy's in the last bits


def traces(
    call: Callable[[Sequence[Any]], Any], point: Floats, shape: tuple[int, ...]
) -> Iterator[ProgramModel]:
    """Models that may be what call(parameters) computes.

    The function may treat symbols differently, so the caller must check a model against it at a
    point where every parameter differs from this one. Symbols that are floats show least, but an
    array made of them holds their values; so others are tried next.
    """
    for as_floats_too in (True, False):
        recorder = Recorder(point.tolist(), shape)
        if model := _record(call, recorder, recorder.symbols(as_floats_too)):
            yield model
        elif recorder.spoiled:
            return


def agrees(traced: Floats, call: Callable[[], Floats]) -> bool:
    """Whether a trace's values are those of its function."""
    try:
        expected = call()
    except Exception:  # which a fit without the trace will meet in its own way, or never
        return False
    size = abs(expected[np.isfinite(expected)]).max(initial=0)
    return bool(np.isclose(traced, expected, 0, TRACE_ERROR * size, equal_nan=True).all())


def _record(
    call: Callable[[Sequence[Any]], Any], recorder: Recorder, symbols: Sequence[Symbol]
) -> ProgramModel | None:
    try:
        result = call(symbols)
        if recorder.spoiled or type(result) not in (Term, Parameter):
            return None
        root, program = recorder.node(result), Program()  # without the copies of the columns
        program.code, program.constants = recorder.code, recorder.constants
        program = in_real_terms(program, root)
        if _COMPARISONS.intersection(program.code[::4]) and iterates(program, len(symbols)):
            recorder.refuse()
    except (Exception, Untraceable):  # a fault of its own shows again when it gets numbers
        return None
    finally:
        recorder.over = True
    return ProgramModel(
        program, stack_columns(recorder.columns, math.prod(recorder.shape)), len(symbols)
    )


def evaluate(name: str, *operands: Any) -> Any:
    """One of the core's operations as a numpy function, which a trace can follow."""
    for operand in operands:
        if isinstance(operand, Symbol) and not operand.recorder.over:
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
