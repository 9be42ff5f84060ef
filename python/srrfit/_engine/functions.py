"""From a Python function and its data to a solved problem: by its trace, or by calling it."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from .._errors import warn
from .._input.arguments import are_finite, check_places, numeric, protected, times_in_x
from .._input.columns import column_keys
from .._input.containers import fresh, is_dask, unit_of
from .._input.data import FLOAT, as_floats, observe
from .._input.parameters import Parameters
from .._models.callbacks import WhitenedModel, for_data
from .._models.function import FunctionModel
from .._models.handover import around_gaps, arrays_in_use, choose_form
from .._models.parts import InParts
from .._models.sources import ProgramModel
from .._models.trace import TRACE_ERROR, traces
from .._native import FREE, TIED, Floats, Options, Workspace
from .tasks import Curve, Outcome, Problem, solve, solve_in

_OF_SCATTER = 1e-4  # by which a trace may also differ from its function, at the solution
_JAC_STEPS = (1e-6, 1e-8, 1e-4, 1e-10, 1e-2)  # of the model: one suits any noise and curvature
_JAC_ERROR = 0.01  # which would show in the errors' second digit


def function_problem(
    given: Curve,
    y: Any,
    sigma: Any,
    parameters: Parameters,
    nan_policy: str,
    options: Options,
    as_scipy: bool = False,
    complex_y: Any = None,
) -> tuple[Problem, FunctionModel]:
    """as_scipy spreads a single y over the model's result, and favours x as it was given."""
    x, call = given.x, given.model
    assert callable(call)
    if complex_y is not None:
        like = complex_y if unit_of(complex_y) is not None or hasattr(complex_y, "dims") else None
        jac = given.jac and InParts(given.jac, y.shape, is_jac=True)
        parts = given._replace(model=InParts(call, y.shape, like), jac=jac)
        problem, function = function_problem(parts, y, sigma, parameters, nan_policy, options)
        curve = problem.curve._replace(model=call, jac=given.jac, like=like, part=0)
        return problem._replace(curve=curve), function
    is_plain = type(x) is type(y) is np.ndarray and x.dtype is FLOAT and x.flags.aligned
    if not (is_plain and sigma is None) and is_dask(x, y, sigma):
        raise TypeError("Dask arrays need the model as a formula; for a function, compute them")
    clocks = None
    if not is_plain:
        x, clocks = _without_times(call, x, parameters.start)
    numbers = x if is_plain else numeric(x)
    is_single = as_scipy and (y.size if is_plain else np.size(y)) == 1
    function = FunctionModel(call, protected(numbers), None if is_single else y, given.jac)
    if not is_plain:
        function = choose_form(function, x, parameters.moved, as_scipy)
    if is_single:
        y = np.ravel(y).repeat(len(function.values(parameters.start)))
        function.expect(y)
    seen = x if function.as_given else numbers
    arrays = {"x": x} if is_plain else arrays_in_use(function, seen, parameters.start)
    data = observe(y, sigma, nan_policy, arrays.values())
    if not are_finite(arrays.values()):
        check_places(arrays, data.as_given())
    if data.has_gaps:
        function = around_gaps(function, x, data, parameters.moved())
    places = numbers if function.as_given or function.kept is not None else function.x
    curve = Curve(
        call,
        places,
        (),
        given.jac,
        given.trace,
        True,
        x,
        function.as_given,
        function.like,
        clocks=clocks,
        findings={},
    )
    return Problem(for_data(function, data, data.kept), data, parameters, options, curve), function


def _without_times(function: Any, x: Any, start: Floats) -> tuple[Any, Any]:
    """x with its times as numbers, and their clocks; unless the function deals with them itself."""
    counted: Any
    clocks: Any
    try:
        counted, clocks = times_in_x(x, {})
    except ValueError as error:
        counted, clocks = error, {"": None}
    if not clocks:
        return x, None

    def takes(form: Any) -> bool:
        with suppress(Exception), np.errstate(all="ignore"):
            return as_floats(function(numeric(fresh(form)), *start), "the result") is not None
        return False

    is_readable = not isinstance(counted, ValueError)
    if takes(x if column_keys(x) else np.asarray(x)) or (
        not (is_readable and takes(counted)) and takes(x)
    ):
        return x, None
    if isinstance(counted, ValueError):
        raise counted
    return counted, clocks


def solve_function(problem: Problem, function: FunctionModel) -> tuple[Problem, Outcome]:
    """The problem that was solved in the end, and its outcome."""
    may_trace = problem.curve.trace and function.jac is None and function.kept is None
    if may_trace and len(problem.data.y) and (traced := _solve_traced(problem, function)):
        return traced
    outcome = solve(problem)
    if function.jac is not None:
        check_jacobian(function, problem, outcome.solution.values, outcome.solution.roles)
        function.forget()
    return problem, outcome


@np.errstate(all="ignore")
def _solve_traced(problem: Problem, function: FunctionModel) -> tuple[Problem, Outcome] | None:
    parameters = problem.parameters
    # The second is checked on the other side of the start, which may be at the edge of the domain.
    sign = 1
    for model in traces(function.call, parameters.start, function.shape):
        if solved := _solve_trace(problem, function, model, parameters.moved(sign=sign)):
            return solved
        sign = -sign
    return None


def _solve_trace(
    problem: Problem, function: FunctionModel, model: ProgramModel, near_start: Floats
) -> tuple[Problem, Outcome] | None:
    """None if the trace differs from the function near the start or at the end."""
    data, parameters = problem.data, problem.parameters
    problem = Problem(for_data(model, data, data.kept), *problem[1:])
    with Workspace() as work:
        residuals, linear = problem.attach(work)
        if not _agree(work, problem, function, near_start, 0.0):
            return None
        try:
            outcome = solve_in(work, problem, residuals, linear)
        except ValueError:
            return None  # the callback will name the cause, or get by with differences
        solution = outcome.solution
        allowed = _OF_SCATTER * (solution.chi2 / solution.n_data) ** 0.5
        ends = [solution.values]
        if solution.null.shape[1]:  # which a term that the trace has lost would explain
            far = parameters.starting_at(solution.values).moved(1 + abs(data.y[data.used()]).max())
            ends.append(np.where(solution.undetermined, far, solution.values))
        for point in ends:
            if not _agree(work, problem, function, point, allowed):
                return None
        return problem, outcome


def _agree(
    work: Workspace, problem: Problem, function: FunctionModel, point: Floats, allowed: float
) -> bool:
    try:
        expected = function.values(point)
    except Exception:  # which the callback will meet in its own way, or never
        return False
    if isinstance(problem.model, WhitenedModel):
        kept = problem.model.kept
        traced = problem.model.model.table(point, False)[0][kept]
        return bool(abs(traced - expected[kept]).max() <= TRACE_ERROR * abs(traced).max())
    difference, magnitude = work.compare(point, expected)
    return difference <= TRACE_ERROR * magnitude + allowed


@np.errstate(all="ignore")
def check_jacobian(function: FunctionModel, problem: Problem, point: Floats, roles: Any) -> None:
    """A wrong jac can still converge, and then gives wrong errors. Try it along one direction."""
    data = problem.data.as_given()
    used = data.used()
    values, jacobian = function.table(point, True)
    assert jacobian is not None
    free = np.isin(roles, (FREE, TIED))
    weighted = (jacobian / data.sigma[:, None])[used][:, free]
    reach = np.linalg.norm((values / data.sigma)[used]) / np.linalg.norm(weighted, axis=0)
    room = np.minimum(point - problem.parameters.limits[1], problem.parameters.limits[2] - point)
    direction = np.zeros_like(point)
    direction[free] = np.nan_to_num(reach, posinf=0) * np.linspace(0.5, 1, len(reach))
    room = np.minimum(room, np.maximum(abs(point), abs(problem.parameters.start)) + (point == 0))
    for size in _JAC_STEPS:
        step = np.minimum(size * direction, room)
        change = function.values(point + step).copy() - function.values(point - step)
        expected = 2 * weighted @ step[free]
        error = np.linalg.norm((change / data.sigma)[used] - expected)
        if not error > _JAC_ERROR * np.linalg.norm(weighted * step[free]):
            return
    warn("jac does not match the model's differences, so the result may be wrong; check jac")
