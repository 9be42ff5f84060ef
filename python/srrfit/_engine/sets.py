"""Global fits: parameters by group, and several sets of data."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._input.data import Observations, as_floats, image_shape, needs_chunks, observe
from .._input.labels import (
    Labelled,
    members_of,
    name_parameters,
    read_labels,
    split_member,
    without_unlabelled,
)
from .._input.parameters import Parameters, check_count
from .._models.callbacks import for_data
from .._models.function import FunctionModel
from .._models.rows import read_formula_rows
from .._models.sets import PerDatum, SetModel, SetsModel
from .._models.trace import agrees, traces
from .._native import FROM_SOURCE, Floats, Options
from .functions import check_jacobian, function_problem
from .record import Record, record_of
from .set_chunks import solve_in_chunks
from .set_input import (
    Given,
    Shape,
    formula_curve,
    formula_shape,
    function_shape,
    named_in,
    read_parameters,
)
from .set_starts import solve_from_any_start
from .tasks import Curve, DataSet, Problem


@contextmanager
def naming_set(k: int, is_list: bool) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        if not is_list or type(error) not in (ValueError, TypeError):
            raise
        raise type(error)(f"in set {k}: {error}") from None


def solve_sets(
    given: Sequence[Given],
    how: Curve,
    p0: Any,
    constraints: tuple[Any, ...],
    nan_policy: str,
    options: Options,
) -> Record:
    """how has jac and trace, and says whether the sets came as a list."""
    known = named_in(p0, *constraints)
    shapes = []
    for k, one in enumerate(given):
        with naming_set(k, how.is_list):
            shapes.append(_shape(one, known, None if how.is_list else p0, how))
    pairs = list(zip(given, shapes, strict=True))
    if any(needs_chunks((g.y, g.sigma, *s.columns.values(), *s.labels.values())) for g, s in pairs):
        if any(one.complex_y is not None for one in given):
            raise TypeError("complex data cannot go with Dask arrays; compute them")
        if not all(shape.program for shape in shapes):
            raise TypeError("Dask arrays need the models as formulas; for a function, compute them")
        return solve_in_chunks(pairs, how, p0, constraints, nan_policy, options)
    labels = []
    for k, (one, shape) in enumerate(pairs):
        with naming_set(k, how.is_list):
            labels.append(
                {n: read_labels(v, _extent(one.y), n, one.y) for n, v in shape.labels.items()}
            )
    names, families = name_parameters(zip((s.slots for s in shapes), labels, strict=True))
    check_count(len(names), sparse=True)
    parameters = read_parameters(names, families, p0, constraints)
    read = []
    for k, (one, shape) in enumerate(pairs):
        with naming_set(k, how.is_list):
            read.append(_read_set(one, shape, labels[k], parameters, how, nan_policy))
    called, observed, sets = zip(*read, strict=True)
    data = _joined(observed, [one.sigma for one in given], how.is_list)
    if data.covariance_root is not None:
        check_count(len(names))
    curve = how._replace(model=None if how.is_list else given[0].model, sets=sets)
    if options.counts:
        data.check_counts()
    problem = Problem(SetsModel(called), data, parameters, options, curve)
    return _solve_traced(problem, called) or _solve_called(problem, called)


def _shape(given: Given, known: list[str], p0: Any, how: Curve) -> Shape:
    if how.jac is not None and (how.is_list or isinstance(given.model, str)):
        raise TypeError("jac is for a single function; formulas and lists of models take none")
    if isinstance(given.model, str):
        return formula_shape(given, known)
    if not callable(given.model):
        raise TypeError("model must be a formula or a function, or a list of them")
    return function_shape(given, p0)


def _extent(y: Any) -> tuple[int, ...]:
    return image_shape(np.shape(y)) or (int(np.prod(np.shape(y))),)


def _is_covariance(sigma: Any, n: int) -> bool:
    return n > 1 and np.shape(sigma) == (n, n)


def _read_set(
    given: Given,
    shape: Shape,
    labels: dict[str, Labelled],
    parameters: Parameters,
    how: Curve,
    nan_policy: str,
) -> tuple[SetModel, Observations, DataSet]:
    extent = _extent(given.y)
    n, sigma = int(np.prod(extent)), given.sigma
    if not n:
        raise ValueError("y is empty; give some data")
    if _is_covariance(sigma, n):  # which is applied to all the sets together
        sigma = np.where(np.diagonal(as_floats(sigma, "sigma")) == np.inf, np.inf, 1.0)
    members = members_of(shape.slots, labels, parameters.places, parameters.families, n)
    model: Any
    if shape.program is not None:
        count = len(shape.slots)
        model, data = read_formula_rows(
            shape.program, shape.columns, given.y, sigma, nan_policy, count
        )
        curve = formula_curve(given, shape)
    else:
        spread = [slot.by is not None for slot in shape.slots]
        own = extent if given.complex_y is None else extent[1:]
        jac = how.jac and PerDatum(how.jac, spread, own)
        curve = Curve(PerDatum(given.model, spread, own), given.x, (), jac, how.trace)
        first = parameters.subset(members.in_rows([0]).table()[0])
        problem, model = function_problem(
            curve, given.y, sigma, first, nan_policy, Options(), complex_y=given.complex_y
        )
        data, curve = problem.data, problem.curve._replace(model=given.model, jac=how.jac)
    data = without_unlabelled(data, labels, nan_policy)
    if how.is_list:
        data.check()
    return SetModel(model, members, extent), data, DataSet(curve, shape.slots, labels, extent)


def _joined(sets: Sequence[Observations], sigmas: Sequence[Any], is_list: bool) -> Observations:
    lengths = [len(data.y) for data in sets]
    whole = sets[0]
    if is_list:
        sigma = np.concatenate([np.broadcast_to(data.sigma, len(data.y)) for data in sets])
        whole = Observations(np.concatenate([data.y for data in sets]), sigma, whole.weighted)
    if not any(map(_is_covariance, sigmas, lengths)):
        return whole
    covariance, first = np.diag(np.broadcast_to(whole.sigma, len(whole.y)) ** 2), 0
    for sigma, n in zip(sigmas, lengths, strict=True):
        if _is_covariance(sigma, n):
            covariance[first : first + n, first : first + n] = as_floats(sigma, "sigma")
        first += n
    left_out = np.flatnonzero(~whole.used())
    covariance[left_out, left_out] = np.inf
    return observe(whole.y, covariance, "raise")._replace(shape=whole.shape)


def _solve(problem: Problem, model: SetsModel) -> Record:
    problem = problem._replace(model=for_data(model, problem.data, problem.data.kept))
    return record_of(problem, solve_from_any_start(problem, model))


@np.errstate(all="ignore")
def _solve_traced(problem: Problem, called: Sequence[SetModel]) -> Record | None:
    """None unless every function has a trace that agrees with it near the start and at the end."""
    curve, parameters = problem.curve, problem.parameters
    model = SetsModel(called)
    if model.supply == FROM_SOURCE:
        return _solve(problem, model)
    if not curve.trace or curve.jac is not None:
        return None
    traced, near_start = [], parameters.moved()
    used = np.split(problem.data.as_given().used(), model.starts[1:-1])
    for one, rows in zip(called, used, strict=True):
        found = traced_set(one, parameters.start, near_start, rows)
        if found is None:
            return None
        traced.append(found)
    try:
        fit = _solve(problem, SetsModel(traced))
    except ValueError:
        return None  # the functions will name the cause, or get by with differences
    ends = zip(traced, called, used, strict=True)
    return fit if all(_agree(a, b, fit.solution.values, rows) for a, b, rows in ends) else None


def traced_set(one: SetModel, point: Floats, other: Floats, used: Any) -> SetModel | None:
    """The set with a program that is traced at one point, and agrees with it at another."""
    if not isinstance(one.model, FunctionModel):
        return one
    first = point[one.members.in_rows([0]).table()[0]]
    for program in traces(one.model.call, first, one.shape) if one.model.kept is None else ():
        if _agree(one._replace(model=program), one, other, used):
            return one._replace(model=program)
    return None


def _agree(traced: SetModel, called: SetModel, point: Floats, used: Any) -> bool:
    return traced is called or agrees(
        traced.table(point, False)[0][used], lambda: called.table(point, False)[0][used]
    )


def _solve_called(problem: Problem, called: Sequence[SetModel]) -> Record:
    parameters = problem.parameters
    near_start = parameters.moved()
    # Two slots of one family in a formula cannot be told apart by moving the family.
    dense = any(_repeats_a_family(one) for one in problem.curve.sets) or any(
        mixes_groups(one, near_start) for one in called
    )
    if dense and problem.curve.jac is not None:
        raise ValueError(
            "the function mixes the rows of different labels, so jac cannot describe it"
        )
    if dense:
        check_count(len(parameters.names))
    fit = _solve(problem, SetsModel(called, dense))
    if (
        not dense
        and problem.curve.jac is None
        and any(mixes_groups(one, fit.solution.values) for one in called)
    ):
        check_count(len(parameters.names))
        fit = _solve(problem, SetsModel(called, dense=True))
    if problem.curve.jac is not None and isinstance(function := called[0].model, FunctionModel):
        first = called[0].members.in_rows([0]).table()[0]
        by_slots = problem._replace(parameters=parameters.subset(first))
        check_jacobian(function, by_slots, fit.solution.values[first], fit.solution.roles[first])
    return fit


def _repeats_a_family(one: DataSet) -> bool:
    return len({split_member(slot.name)[0] for slot in one.slots}) < len(one.slots)


@np.errstate(all="ignore")
def mixes_groups(one: SetModel, point: Floats) -> bool:
    """Whether moving some members of a family changes rows that have other members."""
    if not isinstance(one.model, FunctionModel):
        return False
    try:
        before = one.table(point, False)[0].copy()
        for slot in np.flatnonzero(one.members.indices >= 0):
            members = one.members.of_slot(slot)
            for parity in (0, 1):
                moved = point.copy()
                chosen = members % 2 == parity
                moved[members[chosen]] += 1e-6 * (abs(point[members]).max() or 1.0)
                change = abs(one.table(moved, False)[0] - before)
                if np.nanmax(change[~chosen], initial=0) > 1e-6 * np.nanmax(change, initial=0):
                    return True
    except Exception:  # the fit will meet it in its own way, or never
        return False
    return False
