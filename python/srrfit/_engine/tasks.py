"""A problem, running Fortran's tasks on it, and what comes of them."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._input.data import Observations
from .._input.labels import Labelled, Slot
from .._input.parameters import Parameters
from .._models.sources import Model
from .._native import NOTHING, Ending, Factor, Floats, Options, Rounding, Solution, Workspace, codes


class Curve(NamedTuple):
    """The model as the caller gave it, for predictions and plots. A design has no model."""

    model: str | Callable[..., Any] | None = None
    x: Any = None
    columns: tuple[str, ...] = ()  # the names in a formula that are data
    jac: Callable[..., Any] | None = None
    trace: bool = True
    predicts: bool = True
    given_x: Any = None  # a function's, before it was converted
    as_given: bool = False  # whether that is the form which the function needs
    like: Any = None  # y, if it has a unit or named axes
    sets: tuple[DataSet, ...] = ()  # of a global fit, each with a curve of its own
    is_list: bool = False  # whether those were given as a list
    part: int | None = None  # for complex data, that which is predicted: 0 is the real one
    clocks: Any = None  # by the name of each column of times; a plain x is "x"
    findings: dict[str, bool] | None = None  # what has been learnt of a function by trying it


class DataSet(NamedTuple):
    curve: Curve
    slots: tuple[Slot, ...]
    labels: dict[str, Labelled]  # of its rows, by the name of the index
    shape: tuple[int, ...]  # of its y


class Outcome(NamedTuple):
    solution: Solution
    residuals: Floats | None  # as Fortran has the data
    factor: Factor | None = None  # of all the parameters, if the model is linear
    status: int = codes.CONVERGED
    cycles: int = 0
    remarks: tuple[str, ...] = ()  # why it failed, or else warnings


class Problem(NamedTuple):
    model: Model
    data: Observations
    parameters: Parameters
    options: Options
    curve: Curve = Curve()
    prior_unit: float = 0.0  # until a fit has found it
    has_x_errors: bool = False  # the model is then a stand-in, whose residuals are distances

    @property
    def sets(self) -> tuple[DataSet, ...]:
        """A plain fit has one."""
        shape = self.data.shape or (self.data.n_given,)
        return self.curve.sets or (DataSet(self.curve, (), {}, shape),)

    @property
    def is_weighted(self) -> bool:
        return self.data.weighted or self.options.counts

    @property
    def has_rows(self) -> bool:
        return self.model.supply != codes.FROM_FACTOR

    @property
    def in_memory(self) -> bool:
        return self.model.supply != codes.FROM_CHUNKS

    def attach(self, work: Workspace) -> tuple[Floats | None, bool]:
        """The array into which sweeps write the residuals, and whether the model is linear."""
        residuals = np.empty(len(self.data.y)) if self.has_rows and self.in_memory else None
        work.set_data(self.data.y, self.data.sigma, NOTHING if residuals is None else residuals)
        may_be_linear = self.parameters.are_all_in_model and not self.options.counts
        return residuals, self.model.attach(work) and may_be_linear

    @np.errstate(all="ignore")
    def name_bad_number(self) -> None:
        """Raise for the number that made the first sweep fail, if one can be found."""
        self.model.check(self.data, self.parameters.start, self.parameters.names)


def solve(problem: Problem) -> Outcome:
    with Workspace() as work:
        return solve_in(work, problem, *problem.attach(work))


def solve_in(work: Workspace, problem: Problem, residuals: Floats | None, linear: bool) -> Outcome:
    if problem.options.robust and problem.data.covariance_root is not None:
        raise ValueError("robust weights need independent data; give sigma as N values")
    if problem.options.counts:
        problem.data.check_counts()
    status, cycles, remarks = _fit(work, problem, linear)
    if status == codes.BAD_START:
        problem.name_bad_number()
    if status >= codes.BAD_START:
        raise ValueError(remarks[0])
    return Outcome(
        work.solution(), residuals, work.factor() if linear else None, status, cycles, remarks
    )


def refit(problem: Problem) -> Outcome | None:
    """Fit sound data again from the start; None if the model is not finite there."""
    with Workspace() as work:
        residuals, _ = problem.attach(work)
        status, cycles, _ = _fit(work, problem, linear=False)
        if status >= codes.BAD_START:
            return None
        return Outcome(work.solution(), residuals, None, status, cycles)


def evaluate(problem: Problem, values: Floats) -> tuple[Floats | None, float]:
    """The residuals and chi2 at these values, without robust weights; NaN if not finite."""
    held = Parameters(problem.parameters.names).starting_at(values, np.arange(len(values)))
    outcome = refit(
        problem._replace(parameters=held, options=Options(counts=problem.options.counts))
    )
    return (outcome.residuals, outcome.solution.chi2) if outcome else (None, math.nan)


def fold(model: Model, data: Observations, names: tuple[str, ...], factor: Factor | None) -> Factor:
    """The factor of linear rows that will not be read again, added to an earlier one."""
    problem = Problem(model, data, Parameters(names), Options())
    with Workspace() as work:
        if factor:
            work.absorb(factor)
        work.set_data(data.y, data.sigma)
        model.attach(work)
        status, _, remarks = _fit(work, problem, linear=True, only_folds=True)
        if status == codes.CONVERGED and (folded := work.factor()):
            return folded
    problem.name_bad_number()
    raise ValueError(remarks[0])


def round_outcome(problem: Problem, outcome: Outcome, rounding: Rounding) -> Outcome:
    """With the rounded values and their chi2, and residuals if the rows were swept."""
    with Workspace() as work:
        residuals, _ = problem.attach(work)
        if outcome.factor and problem.has_rows:
            work.absorb(outcome.factor)
        _describe(work, problem, rounding.method)
        work.start_rounding(outcome.solution, rounding)
        count = outcome.solution.root.shape[1]
        *_, remarks = _drive(work, problem, "rounding", " parameters", count)
        solution = work.rounded(outcome.solution)
    return outcome._replace(solution=solution, residuals=residuals, remarks=remarks)


def _describe(work: Workspace, problem: Problem, rounding: int = -1) -> None:
    parameters, data = problem.parameters, problem.data
    work.new_task(rounding, parameters.limits, problem.model.supply, data.weighted, problem.options)
    for index, program in parameters.tie_programs:
        work.add_tie(index, program)


def _places(problem: Problem) -> Floats:
    """The x of a function, if that is one number for each datum."""
    x = problem.curve.x
    is_plain = isinstance(x, np.ndarray) and x.shape == problem.data.y.shape and x.dtype == float
    return np.ascontiguousarray(x) if is_plain else NOTHING


def _fit(work: Workspace, problem: Problem, linear: bool, only_folds: bool = False) -> Ending:
    _describe(work, problem)
    parameters, effort = problem.parameters, problem.options.search
    if effort or parameters.ranges is not None:
        ranges = (
            np.zeros((2, len(parameters.names))) if parameters.ranges is None else parameters.ranges
        )
        work.plan_search(effort, ranges, _places(problem))
    work.start_fit(parameters.start, parameters.guessed, linear, only_folds, problem.prior_unit)
    if linear:
        return _drive(work, problem, "fitting", " rows", len(problem.data.y) or None)
    return _drive(work, problem, "fitting", " cycles", None)


def _drive(work: Workspace, problem: Problem, label: str, unit: str, total: int | None) -> Ending:
    names = problem.parameters.names
    point = np.empty(len(names))
    if (request := work.next_request(point)) or problem.options.progress:
        bar = progress_bar(label, unit, total) if problem.options.progress else None
        _answer(work, problem.model, request, point, bar)
    status, cycles, remarks = work.ending(names)
    if status == codes.OUT_OF_MEMORY:
        raise MemoryError(remarks[0])
    return status, cycles, remarks


@np.errstate(all="ignore")  # overflow at a trial point is the solver's business, not the user's
def _answer(work: Workspace, model: Model, request: int, point: Floats, bar: Any) -> None:
    answer = model.answer
    try:
        while request:
            if bar is not None:
                bar.update(max(0, work.progress() - bar.n))
            waiting = request == codes.NEEDS_TIME
            request = work.next_request(point) if waiting else answer(work, request, point)
    finally:
        if bar is not None:
            bar.close()


def progress_bar(label: str, unit: str, total: int | None, shown: bool | None = True) -> Any:
    """With None it is shown once the work has taken a while, unless the output is to a file."""
    from tqdm.auto import tqdm  # noqa: PLC0415 (slow to import, and seldom needed)

    when = {"disable": None, "delay": 2} if shown is None else {"disable": not shown}
    if sys.stderr is None:  # as under pythonw
        when = {"disable": True}
    return tqdm(desc=label, unit=unit, total=total, leave=False, miniters=0, **when)
