"""Tracing: a numpy function, called with symbols for its parameters, writes its own program."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._input.columns import stack_columns
from .._input.complex_numbers import in_real_terms
from .._input.data import UNIT_SIGMA, as_floats
from .._input.operations import BUILDERS
from .._input.parameters import Parameters
from .._native import NOTHING, OP, Floats, Program, Workspace, traits_of
from .function import FunctionModel
from .normal_law import following_norm
from .planes import InPlanes
from .sources import ProgramModel
from .symbols import Parameter, Recorder, Symbol, Term, Untraceable

_COMPARISONS = frozenset((OP["less"], OP["less_equal"]))
_MOST_TRIES = 200
TRACE_ERROR = 1e-10  # of the model: vector maths differs from numpy's in the last bits


class TracedModel(ProgramModel):
    """A program that may be what a function computes. The function may treat symbols differently
    from numbers, so the program counts only where it has been seen to agree."""

    function: FunctionModel

    def agrees_at(
        self,
        point: Floats,
        sigma: Floats = UNIT_SIGMA,
        allowed: float = 0.0,
        tolerance: float = TRACE_ERROR,
    ) -> bool:
        """Within the tolerance of the weighted values, and so much more."""
        try:
            expected = self.function.values(point)
        except Exception:  # which a fit without the trace will meet in its own way, or never
            return False
        with Workspace() as work:
            self.attach(work, len(point), self.members is not None, 0)
            difference, magnitude = work.compare(point, expected, sigma)
        return difference <= tolerance * magnitude + allowed


def traces_of(
    function: FunctionModel,
    parameters: Parameters,
    sigma: Floats = UNIT_SIGMA,
    tolerance: float = TRACE_ERROR,
) -> Iterator[TracedModel]:
    """The traces that are made at the start, and that agree with the function at a point nearby.

    Symbols that are floats show least, but an array made of them holds their values; so others are
    tried next. Those are checked on the other side of the start, which may be at the edge of the
    function's domain. The function's movable variables are symbols too, and the first columns.
    """
    if function.jac is not None or function.kept is not None:
        return
    arguments = function.first_arguments(parameters.start).tolist()
    for side, as_floats_too in ((1, True), (-1, False)):
        recorder = Recorder(arguments, function.shape)
        if model := _record(function, recorder, recorder.symbols(as_floats_too)):
            point = parameters.moved(sign=side)
            if model.agrees_at(point, sigma, 0.0, tolerance) or any(
                model.agrees_at(other, sigma, 0.0, tolerance)
                for other in _instead_of(point, model, parameters)
            ):
                yield model
        elif recorder.spoiled:
            return


def _instead_of(point: Floats, model: TracedModel, parameters: Parameters) -> Iterator[Floats]:
    """Where missing starts of 1 give nothing finite, other values for them that do."""

    def is_finite(values: Floats) -> bool:
        return bool(np.isfinite(model.table(values, False)[0]).all())

    lacking = parameters.lacks_start()
    if model.members is not None or not lacking.any() or is_finite(point):
        return
    dice = np.random.default_rng(0)
    for _ in range(_MOST_TRIES):
        sizes = dice.choice([1, 1, -1], len(point)) * 10 ** dice.uniform(-12, 6, len(point))
        other = np.clip(np.where(lacking, sizes, point), *parameters.limits[1:3])
        if is_finite(other):
            yield other
            return


def _call(function: FunctionModel, recorder: Recorder, symbols: Sequence[Symbol]) -> Any:
    if function.movable is None:
        return function.call(symbols)
    columns, shape, place, _ = function.movable
    variables = [Term(recorder, recorder.variable(column.reshape(shape))) for column in columns.T]
    return function.function(place(variables), *symbols)


def _record(
    function: FunctionModel, recorder: Recorder, symbols: Sequence[Symbol]
) -> TracedModel | None:
    try:
        with following_norm:
            result = _call(function, recorder, symbols)
        if recorder.spoiled or type(result) not in (Term, Parameter):
            return None
        root, program = recorder.node(result), Program()  # without the copies of the columns
        program.code, program.constants = recorder.code, recorder.constants
        program = in_real_terms(program, root)
        if (
            _COMPARISONS.intersection(program.code[::4])
            and traits_of(program, len(symbols)).iterates
        ):
            recorder.refuse()
    except (Exception, Untraceable):  # a fault of its own shows again when it gets numbers
        return None
    finally:
        recorder.over = True
    columns = stack_columns(recorder.columns, math.prod(recorder.shape))
    if isinstance(function.function, InPlanes) and program.has("cumsum", "convolve"):
        return None  # its columns are in both planes, which these would run together
    model = TracedModel(program, columns, len(symbols))
    model.function = function
    model.take_members(function.members, len(symbols))
    return model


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
