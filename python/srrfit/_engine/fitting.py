"""The one path of a fit: read, compile, solve and record."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from .._errors import one_of_each
from .._input.formula import Formula
from .._input.parameters import Constraints, Parameters, check_count
from .._input.request import Given, Request, for_each_set
from .._models.function import FunctionModel
from .._models.function_curve import FunctionCurve
from .._models.handover import refuse_mixed_shifts
from .._models.planes import is_complex
from .._models.sources import Model
from .._models.trace import TracedModel, traces_of
from .._native import CONVERGED, FROM_VALUES, Floats, Options
from .chunk_reading import holder_of, is_in_chunks
from .naming import with_names
from .pairing import tell_of_units_between
from .problem import Outcome, Part, Problem
from .reading import (
    assembled,
    labels_in,
    numbering_of,
    parameters_of,
    problem_of,
    read_problem,
    read_set,
)
from .record import Record, record_of
from .sigmas import has_unknowns
from .tasks import solve

_OF_SCATTER = 1e-4  # by which a trace may also differ from its function, at the solution
# Remarks that hold for the fit that follows.
_OF_THE_SEARCH = "rival_minimum", "twin_minimum", "search_in_doubt", "far_above_sigma"


def fit_sets(given: Sequence[Given], request: Request) -> Record:
    """Fit the given sets of data together, and return the record of the finished fit."""
    sets = for_each_set(read_set, request.is_list, given, [request] * len(given))
    if request.is_list:
        tell_of_units_between(sets)
    if any(map(is_in_chunks, sets)) and not any(map(_needs_all_rows, sets)):
        problem, outcome = _solve_in_chunks(sets, request)
    else:
        problem, outcome = solve_in_memory(read_problem(sets, request), request.may_trace)
    return with_names(record_of(problem, outcome), sets)


def _needs_all_rows(given: Given) -> bool:
    """Whether its noise is of a kind that is not fitted in chunks."""
    return has_unknowns(given) or given.trials is not None


def solve_in_memory(problem: Problem, may_trace: bool) -> tuple[Problem, Outcome]:
    """The problem that was solved in the end, and its outcome."""
    if problem.parameters.n_brought_in:
        problem = _with_starts_through_ties(problem)
    for part in problem.parts:
        if isinstance(part.model, FunctionModel):
            return _solve_functions(problem, may_trace)
    return problem, solve(problem)


@np.errstate(all="ignore")
def _solve_functions(problem: Problem, may_trace: bool) -> tuple[Problem, Outcome]:
    """Each function is replaced by its trace, for as long as there is one that agrees with it near
    the start and at the solution. Otherwise it is called back."""
    parts = list(problem.parts)
    forms = [_forms_of(part, problem.parameters, may_trace) for part in parts]
    doubted: Sequence[int] = range(len(parts))
    while doubted:
        for k in doubted:
            parts[k] = Part(next(forms[k]), *parts[k][1:])
        tried = Problem(tuple(parts), *problem[1:])
        try:
            outcome = _solve_forms(tried, may_trace)
            doubted = [k for k, part in enumerate(parts) if not _holds(part, tried, outcome)]
        except ValueError:  # a function will name the cause, or get by with differences
            doubted = [k for k, part in enumerate(parts) if isinstance(part.model, TracedModel)]
            if not doubted:
                raise
    return tried, outcome


def _forms_of(part: Part, parameters: Parameters, may_trace: bool) -> Iterator[Model]:
    """The forms in which a part's model can be fitted, the fastest first."""
    model = part.model
    if isinstance(model, FunctionModel):
        if may_trace and len(part.y):
            traces = traces_of(model, parameters, part.noise.sigma)
            yield from (one for one in traces if not (part.noise.shifted and one.mixes_rows))
        if part.noise.sigma_x is not None:
            refuse_mixed_shifts(model, part.noise.sigma_x, part.noise.n_sharing, parameters.moved())
        if model.members is None or not model.finds_mixed_groups(parameters.moved()):
            yield model
        if model.jac is not None:
            raise ValueError(
                "the function mixes the rows of different labels, so jac cannot describe it"
            )
        check_count(len(parameters.names))
        model.mixes_groups = True
    yield model


def _holds(part: Part, problem: Problem, outcome: Outcome) -> bool:
    """Whether the form of a part's model is still right at the solution."""
    model, solution = part.model, outcome.solution
    if isinstance(model, FunctionModel):
        model.forget()
        return model.mixes_groups or not model.finds_mixed_groups(solution.values)
    if not isinstance(model, TracedModel):
        return True
    allowed = _OF_SCATTER * (solution.chi2 / solution.n_data) ** 0.5
    if solution.null.shape[1]:  # which a term that the trace has lost would explain
        reach = 1 + abs(part.y[part.used]).max(initial=0)
        far = problem.parameters.starting_at(solution.values).moved(reach)
        far = np.where(solution.undetermined, far, solution.values)
        if not model.agrees_at(far, part.noise.sigma, allowed):
            return False
    return model.agrees_at(solution.values, part.noise.sigma, allowed)


def _solve_forms(problem: Problem, may_trace: bool) -> Outcome:
    """A function that cannot be traced in its x may still be traced, and so searched, without the
    errors in x."""
    called = False
    for part in problem.parts:
        called |= bool(part.noise.shifted) and part.model.supply == FROM_VALUES
    if not (called and may_trace and problem.parameters.lacks_start().any()):
        return solve(problem)
    parts = []
    for part in problem.parts:
        model, noise = part.model, part.noise.replacing(sigma_x=None, shifted=())
        if isinstance(model, FunctionModel):
            model = model.with_x(model.x)
            model.movable = None
        parts.append(part._replace(model=model, noise=noise))
    return _solve_from(problem, _solve_functions(problem._replace(parts=tuple(parts)), True)[1])


def _solve_from(problem: Problem, pilot: Outcome, values: Floats | None = None) -> Outcome:
    """Start from the solution of an easier problem, and keep what its search has found."""
    outcome = solve(problem.starting_at(pilot.solution.values if values is None else values))
    if outcome.status == pilot.status == CONVERGED:
        doubts = tuple(remark for remark in pilot.remarks if remark.code in _OF_THE_SEARCH)
        outcome = outcome._replace(remarks=one_of_each(outcome.remarks + doubts))
    return outcome._replace(solution=outcome.solution._replace(searched=pilot.solution.searched))


def _solve_in_chunks(sets: Sequence[Given], request: Request) -> tuple[Problem, Outcome]:
    """Tracing, and any search, are done on a sample that fits in memory."""
    holders = for_each_set(holder_of, request.is_list, sets)
    parameters = parameters_of(sets, [holder.labels() for holder in holders], request)
    numbering, pilot = numbering_of(parameters, len(sets)), None
    fitted: Sequence[Part | None] = [None] * len(sets)
    if _needs_pilot(sets, parameters, request.options):
        samples, keys = [holder.sample() for holder in holders], [h.traced_keys for h in holders]
        quiet = request._replace(options=request.options._replace(progress=False))
        small = problem_of(samples, [*map(labels_in, samples)], parameters, numbering, quiet, keys)
        small, pilot = solve_in_memory(small, request.may_trace)
        fitted = small.parts
    pairs = zip(holders, fitted, strict=True)
    problem = assembled([h.part(p, numbering, request) for h, p in pairs], parameters, request)
    outcome = (
        _solve_from(problem, pilot, _completed(pilot, parameters)) if pilot else solve(problem)
    )
    return problem._replace(weighed_at=outcome.solution.values), outcome


def _needs_pilot(sets: Sequence[Given], parameters: Parameters, options: Options) -> bool:
    if any(isinstance(one.model, FunctionCurve) or one.sigma_x is not None for one in sets):
        return True
    are_linear = [one.model.is_linear(is_complex(one.y)) and one.noise == "normal" for one in sets]
    is_linear = all(are_linear) and not parameters.n_brought_in
    return not is_linear and bool(options.search > 0 or parameters.lacks_start().any())


def _completed(pilot: Outcome, parameters: Parameters) -> Floats:
    """Members that the sample did not determine start at the median of their family."""
    values, unknown = pilot.solution.values.copy(), pilot.solution.undetermined
    for places in (family.places for family in parameters.families.values()):
        lacking = unknown[places] & parameters.lacks_start()[places]
        if lacking.any() and not lacking.all():
            values[places][lacking] = np.median(values[places][~lacking])
    return values


def _with_starts_through_ties(problem: Problem) -> Problem:
    """The parameters that ties bring in start where they give the tied ones their own starts. A
    design gets those from its fit without the ties. A formula is searched instead."""
    parameters, curves = problem.parameters, [part.curve for part in problem.parts]
    count = len(parameters.names) - parameters.n_brought_in
    lacking = [
        name for name in parameters.names[count:] if parameters.guessed[parameters.places[name]]
    ]
    start, guessed = parameters.start.copy(), parameters.guessed.copy()
    if curves[0].kind == "design":
        own = parameters.subset(np.arange(count))
        start[:count], guessed[:count] = solve(problem._replace(parameters=own)).solution.values, 0
    is_searched = all(curve.text for curve in curves) and not problem.by_slots
    if not lacking or guessed[:count].any() or is_searched:
        return problem
    known = dict(zip(parameters.names, start.tolist(), strict=True))
    ties = {n: tie for n, tie in parameters.ties.items() if set(Formula(tie).names) & set(lacking)}
    text = " + ".join(f"where(_tie == {k}, {tie}, 0)" for k, tie in enumerate(ties.values()))
    y = np.array([known[name] for name in ties])
    held = {
        name: known[name] for name in Formula(text).names if name in known and name not in lacking
    }
    with suppress(ValueError):  # the search may yet do better
        given = Given(text, {"_tie": np.arange(len(y))}, y, abs(y) + (y == 0))
        found = fit_sets([given], Request(None, Constraints(held), Options()))
        for name, value in zip(found.names, found.solution.values, strict=True):
            start[parameters.places[name]], guessed[parameters.places[name]] = value, False
    parameters.start, parameters.guessed = np.clip(start, *parameters.limits[1:3]), guessed
    return problem
