"""Global fits of data in chunks. One pass finds the labels, and a sample gives the starts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._input.columns import label
from .._input.data import Observations
from .._input.labels import (
    Family,
    Labelled,
    members_of,
    name_parameters,
    read_labels,
    without_unlabelled,
)
from .._models.rows import read_formula_rows
from .._models.sets import SetModel, SetsModel
from .._models.sources import Model
from .._native import FROM_CHUNKS, Floats, Options, Workspace
from .chunks import ChunkedModel, Rows, merge_shares, observed_in_chunks
from .record import Record, record_of
from .set_input import Given, Shape, read_parameters
from .set_starts import find_start, linear_parameters, solved_for
from .tasks import Curve, DataSet, Problem, solve


class ChunkedSets(Model):
    supply = FROM_CHUNKS

    def __init__(self, sets: Sequence[ChunkedModel], linear: bool, is_list: bool) -> None:
        self.sets, self.linear, self.is_list = sets, linear, is_list

    def attach(self, work: Workspace) -> bool:
        work.expect_sparse()
        return self.linear

    def answer(self, work: Workspace, request: int, point: Floats) -> int:
        wanted = work.wanted_sweep(len(point))
        work.give_sweep(merge_shares(*(one.sweep(point, wanted) for one in self.sets)))
        return work.next_request(point)

    def check(self, data: Observations, point: Floats, names: tuple[str, ...]) -> None:
        for one in self.sets:
            one.check(data, point, names)

    def lazy_residuals(self, point: Floats) -> Any:
        residuals = [one.lazy_residuals(point) for one in self.sets]
        return residuals if self.is_list else residuals[0]


def _labels_of(name: str, first_row: int, y: Any, sigma: Any, values: Any) -> tuple[Any, ...]:
    found = read_labels(values, (len(y),), name)
    return (dict(zip(found.labels, (first_row + found.first_rows).tolist(), strict=True)),)


def _merge_labels(*chunks: dict[str, int]) -> dict[str, int]:
    return dict(
        sorted(
            {k: v for chunk in chunks[::-1] for k, v in chunk.items()}.items(),
            key=lambda item: item[1],
        )
    )


def _find_labels(name: str, values: Any, y: Any) -> Labelled:
    column = ChunkedModel(partial(_labels_of, name), {"y": y, "sigma": None, name: values}, 0)
    found = column.reduce(dict, _merge_labels)
    return Labelled(tuple(found), np.array(list(found.values())), np.zeros(0, np.int32))


def _read(
    shape: Shape,
    places: Mapping[str, int],
    families: Mapping[str, Family],
    nan_policy: str,
    first_row: int,
    y: Any,
    sigma: Any,
    *arrays: Any,
) -> Rows:
    assert shape.program is not None
    columns = dict(zip(shape.columns, arrays, strict=False))
    given = zip(shape.labels, arrays[len(columns) :], strict=True)
    labels = {name: read_labels(values, (len(y),), name) for name, values in given}
    count = len(shape.slots)
    model, data = read_formula_rows(shape.program, columns, y, sigma, nan_policy, count, first_row)
    members = members_of(shape.slots, labels, places, families, len(y))
    return SetsModel([SetModel(model, members)]), without_unlabelled(data, labels, nan_policy)


def solve_in_chunks(
    pairs: Sequence[tuple[Given, Shape]],
    how: Curve,
    p0: Any,
    constraints: tuple[Any, ...],
    nan_policy: str,
    options: Options,
) -> Record:
    labels = [{k: _find_labels(k, v, one.y) for k, v in s.labels.items()} for one, s in pairs]
    names, families = name_parameters(zip((s.slots for _, s in pairs), labels, strict=True))
    parameters = read_parameters(names, families, p0, constraints)
    chunked, sets = [], []
    for one, shape in pairs:
        bare = shape._replace(
            labels=dict.fromkeys(shape.labels), columns=dict.fromkeys(shape.columns)
        )
        places = {slot.name: parameters.places[slot.name] for slot in shape.slots if not slot.by}
        arrays = {"y": one.y, "sigma": one.sigma}
        arrays |= {label(name): column for name, column in shape.columns.items()}
        arrays |= {f"the labels {name}": column for name, column in shape.labels.items()}
        chunked.append(
            ChunkedModel(partial(_read, bare, places, families, nan_policy), arrays, len(names))
        )
        curve = Curve(one.model, shape.columns, tuple(shape.columns))
        sets.append(DataSet(curve, shape.slots, {}, (sum(chunked[-1].lengths),)))
    models, parts = zip(*(one.sample(with_head=True) for one in chunked), strict=True)
    sample = SetsModel([model.sets[0] for model in models])
    with Workspace() as work:
        linear = sample.attach(work)
    curve = how._replace(model=None if how.is_list else pairs[0][0].model, sets=tuple(sets))
    data = observed_in_chunks(pairs[0][0].sigma, options)
    model = ChunkedSets(chunked, linear, how.is_list)
    problem = Problem(model, data, parameters, options._replace(search=-1), curve)
    start, searched = parameters.start, False
    if not linear:
        y = np.concatenate([part.y for part in parts])
        sigma = np.concatenate([np.broadcast_to(part.sigma, len(part.y)) for part in parts])
        start, searched = find_start(
            Problem(sample, Observations(y, sigma, True), parameters, options), sample
        )
        start = solved_for(
            problem, start, parameters.lacks_start() & linear_parameters(sample, parameters)
        )
    outcome = solve(problem._replace(parameters=parameters.starting_at(start)))
    return record_of(problem, outcome).with_solution(searched=searched)
