"""The terms that a model adds up, each with its errors."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from .._engine.record import Record
from .._engine.set_input import check_list
from .._engine.tasks import DataSet
from .._input.data import as_floats
from .._input.formula import Formula
from .._models.sources import ProgramModel
from .._models.trace import agrees, traces
from .._native import OP, OPERAND_COUNTS, Program
from .at_data import at_data
from .derived import as_estimate, from_gradients
from .estimate import Estimate
from .mixing import grid_for, in_rows_of
from .new_x import function_at
from .predictions import predict_set

_NOT_SPLIT = "components cannot find the terms of {}; give the model as a formula"


def _of_formula(fit: Record, one: DataSet, x: Any) -> dict[str, Estimate]:
    whole, terms = str(one.curve.model), dict[str, list[str]]()
    for term in Formula(whole).terms():
        terms.setdefault(term, []).append(term)
    # A term that is never chosen keeps the whole formula's names, and so its shape and its slots.
    models = {term: f"where(0, {whole}, {' + '.join(alike)})" for term, alike in terms.items()}
    return {
        term: predict_set(fit, one._replace(curve=one.curve._replace(model=model)), x)
        for term, model in models.items()
    }


def _of_design(fit: Record, one: DataSet, x: Any) -> dict[str, Estimate]:
    if hasattr(x, "tocsr") or fit.solution.is_grouped:
        raise ValueError(_NOT_SPLIT.format("a sparse design"))
    if hasattr(x, "columns") and set(fit.names) <= set(x.columns):
        x = x[list(fit.names)]
    predict_set(fit, one, x)  # which names any fault in x
    alone = np.eye(len(fit.names))
    return {
        name: predict_set(fit, one, np.asarray(x) * alone[j]) for j, name in enumerate(fit.names)
    }


def _added(code: list[int]) -> Iterator[tuple[int, int]]:
    """The node and the sign of each term of a program's result."""
    pending = [(len(code) // 4 - 1, 1)]
    while pending:
        node, sign = pending.pop()
        operation, first, second, _ = code[4 * node : 4 * node + 4]
        if operation in (OP["add"], OP["subtract"]):
            pending += [(second, sign if operation == OP["add"] else -sign), (first, sign)]
        else:
            yield node, sign


def _parameters_in(code: list[int]) -> list[frozenset[int]]:
    found: list[frozenset[int]] = []
    for k in range(0, len(code), 4):
        operands = code[k + 1 : k + 1 + OPERAND_COUNTS[code[k]]]
        own = frozenset([code[k + 1]] if code[k] == OP["parameter"] else ())
        found.append(own.union(*(found[node] for node in operands)))
    return found


def _of_function(fit: Record, one: DataSet, x: Any) -> dict[str, Estimate]:
    """Each term is named by its parameters."""
    if any(slot.by for slot in one.slots) or one.curve.part is not None:
        raise ValueError(_NOT_SPLIT.format("a function that is complex, or has per"))
    assert callable(one.curve.model)
    grid = grid_for(fit, one, x)
    single, x = np.isscalar(x), x if grid is None else grid.x
    function, solution = function_at(one.curve, one.curve.model, x), fit.solution
    places = [fit.problem.parameters.places[s.name] for s in one.slots] or range(len(fit.names))
    point, moved = solution.values, fit.problem.parameters.starting_at(solution.values).moved()

    def call(values: Any) -> Any:
        return function.result([values[j] for j in places])

    shape = np.shape(call(point))
    for traced in traces(call, moved, shape or (1,)):
        values = traced.table(point, False)[0]
        if agrees(values, lambda: as_floats(call(point), "the model's result").ravel()):
            break
    else:
        raise ValueError(_NOT_SPLIT.format("a function that cannot be traced"))
    code, terms = traced.program.code, dict[str, list[tuple[int, int]]]()
    used = _parameters_in(code)
    for node, sign in _added(code):
        name = ", ".join(fit.names[j] for j in sorted(used[node])) or "known"
        terms.setdefault(name, []).append((node, sign))
    found = {}
    for name, parts in terms.items():
        program = Program()
        program.code, program.constants = list(code), list(traced.program.constants)
        total = program.constant(0.0)
        for node, sign in parts:
            total = program.emit(OP["add" if sign > 0 else "subtract"], total, node)
        values, gradients = ProgramModel(program, traced.columns, len(point)).table(point, True)
        term = from_gradients(solution, values.reshape(shape), gradients)
        values, *errors = term if grid is None else in_rows_of(grid, term)
        found[name] = as_estimate(solution, values.squeeze() if single else values, *errors)
    return found


def components_of_set(fit: Record, one: DataSet, x: Any) -> dict[str, Estimate]:
    model = one.curve.model
    if model is None and (fit.problem.curve.sets or not one.curve.predicts):
        raise ValueError(_NOT_SPLIT.format("fit_rows, or of a function that was not saved"))
    split = _of_design if model is None else _of_formula if isinstance(model, str) else _of_function
    return split(fit, one, x)


def components(fit: Record, x: Any) -> Any:
    sets, of_set = fit.problem.sets, partial(components_of_set, fit)
    if x is None and fit.problem.curve.predicts:
        return at_data(fit, "components", lambda _, one, at, per: of_set(one, at))
    if not fit.problem.curve.is_list:
        return of_set(sets[0], x)
    check_list("x", x, len(sets))
    return [None if at is None else of_set(one, at) for one, at in zip(sets, x, strict=True)]
