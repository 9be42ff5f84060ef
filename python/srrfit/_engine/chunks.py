"""Data larger than memory. Each chunk is swept where it lies, and only factors travel.

Dask arrays go to Dask's scheduler. Memory-mapped arrays that need converting take the same path,
one chunk after another.
"""

from __future__ import annotations

import math
import uuid
from collections.abc import Callable
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from .._errors import one_of_each, require
from .._input.containers import as_dask_array, is_dask, is_masked, magnitude, mask_of
from .._input.data import Observations
from .._models.sources import Model
from .._native import NOTHING, Floats, Share, Sweep, Workspace, codes, merge_factors, routines
from .problem import Misses, Part, Problem

Job = Callable[[int, dict[str, Any]], Any]  # of a chunk's first row, and of its arrays by name

_BRANCHES = 8  # of the tree in which results merge
_MAPPED_ROWS = 2**17
_SCATTERED_ROWS = 2**18  # from which a robust scale is taken: its error is then 0.2%


class Chunks:
    """Some arrays, cut at the same rows. y is among them, and any may be a single value."""

    def __init__(self, arrays: dict[str, Any]) -> None:
        self.uses_dask = is_dask(*arrays.values())
        self.names = list(arrays)
        # Columns of a frame must keep the tasks that they share; see as_dask_array.
        self.may_optimise = not any(hasattr(a, "to_dask_array") for a in arrays.values())
        self.arrays, self.lengths = _aligned(arrays, self.uses_dask)

    def map(self, job: Job) -> Any:
        """The job's result for every chunk: delayed, or as they are asked for."""
        starts, run = np.cumsum([0, *self.lengths]).tolist(), partial(_run, job, self.names)
        if not self.uses_dask:
            cuts = (slice(*ends) for ends in pairwise(starts))
            return (run(c.start, *(a[c] if np.ndim(a) else a for a in self.arrays)) for c in cuts)
        pieces = [
            a.to_delayed(self.may_optimise).ravel() if np.ndim(a) else [a] * len(self.lengths)
            for a in self.arrays
        ]
        delayed = require("dask", "dask", "a Dask array").delayed
        run = delayed(run, name=f"srrfit-{uuid.uuid4().hex}")
        return [run(*chunk) for chunk in zip(starts, *pieces, strict=False)]

    def reduce(self, job: Job, merge: Callable[..., Any]) -> Any:
        results = self.map(job)
        if not self.uses_dask:
            return reduce(merge, results)
        node = require("dask", "dask", "a Dask array").delayed(merge, pure=False)
        while len(results) > 1:
            results = [node(*results[k : k + _BRANCHES]) for k in range(0, len(results), _BRANCHES)]
        return results[0].compute()

    def joined(self, job: Job, kind: type) -> Any:
        """One array of the job's results, which have a value for each row; lazy for Dask."""
        pairs = zip(self.map(job), self.lengths, strict=True)
        if self.uses_dask:
            array = require("dask.array", "dask", "a Dask array")
            return array.concatenate([array.from_delayed(some, (n,), kind) for some, n in pairs])
        whole: Any = np.empty(sum(self.lengths), kind)
        done = 0
        for some, n in pairs:
            whole[done : (done := done + n)] = some
        return whole


def _run(job: Job, names: list[str], first_row: int, *arrays: Any) -> Any:
    return job(first_row, dict(zip(names, arrays, strict=True)))


def _aligned(arrays: dict[str, Any], uses_dask: bool) -> tuple[list[Any], list[int]]:
    """The arrays cut at the same rows, and the number of rows in each cut."""
    array = require("dask.array", "dask", "a Dask array") if uses_dask else None
    given = {}
    for name, values in arrays.items():
        values = magnitude(values)
        values = values.data if hasattr(type(values), "dims") else values  # of a DataArray
        if is_masked(values):
            values = np.ma.array(np.asarray(values), mask=mask_of(values))
        elif hasattr(values, "to_dask_array"):
            values = as_dask_array(values)
        elif not is_dask(values):
            values = values if values is None else np.asanyarray(values)
        elif not values.ndim:
            values = values.compute()
        elif math.isnan(values.size):
            values = values.copy().compute_chunk_sizes()
        given[name] = values
    n = len(given["y"]) if np.ndim(given["y"]) else 0
    if np.ndim(given["y"]) > 1:
        raise ValueError(f"y has shape {given['y'].shape}; data in chunks must be flattened first")
    for name, values in given.items():
        if name in ("y", "design") or np.ndim(values):
            wanted = (n, *values.shape[1:2]) if name == "design" else (n,)
            if values.shape != wanted or not n:
                raise ValueError(f"{name} has shape {values.shape}; give a row for each of y's {n}")
    if array is None:
        return list(given.values()), [min(_MAPPED_ROWS, n - k) for k in range(0, n, _MAPPED_ROWS)]
    lead = max(filter(is_dask, reversed(given.values())), key=lambda a: a.ndim)
    lengths = tuple(length for length in lead.chunks[0] if length)
    cut = []
    for values in given.values():
        chunks = (lengths, *np.shape(values)[1:])
        if np.ndim(values):
            lazy = is_dask(values)
            values = (
                values.rechunk(chunks) if lazy else array.from_array(values, chunks, name=False)
            )
        cut.append(values)
    return cut, list(lengths)


class ChunkedModel(Model):
    """That of a part whose data are elsewhere. read makes a part of each chunk."""

    supply = codes.FROM_CHUNKS

    def __init__(
        self, chunks: Chunks, read: Callable[..., Part], has_families: bool, follows_fit: bool
    ) -> None:
        self.chunks, self.read = chunks, read
        self.has_families, self.follows_fit = has_families, follows_fit

    @property
    def needs_slots(self) -> bool:
        return self.has_families

    def check(self, data: Observations, point: Floats, names: tuple[str, ...]) -> None:
        job = partial(_on_part, self.read, partial(_faults, point, names))
        if found := self.chunks.reduce(job, lambda *faults: sum(faults, ())[:1]):
            raise ValueError(*found)


def _on_part(read: Callable[..., Part], job: Callable[[Part], Any], *chunk: Any) -> Any:
    return job(read(*chunk))


def _faults(point: Floats, names: tuple[str, ...], part: Part) -> Any:
    try:
        part.model.check(part.data, point, names)
    except ValueError as error:
        return error.args
    return ()


def _swept(point: Floats, wanted: Sweep, by_slots: bool, part: Part) -> tuple[Share, Misses]:
    routines.require_room(0 if by_slots else len(point))
    with Workspace() as work:
        misses, _ = part.attach(work, len(point), by_slots)
        return work.sweep_share(point, wanted), misses


def _share(point: Floats, wanted: Sweep, by_slots: bool, stride: int, part: Part) -> Share:
    share, misses = _swept(point, wanted, by_slots, part)
    scattered = NOTHING
    if stride:
        rows = slice(-part.layout.first_row % stride, None, stride)
        scattered = part.noise.whitened(misses.residuals)[rows][part.used[rows]]
    return share._replace(scattered=scattered, remarks=part.remarks)


def merge_shares(*shares: Share) -> Share:
    factors = [share.factor for share in shares if share.factor]
    each = np.array([share.norms for share in shares])
    return Share(
        merge_factors(*factors) if factors else None,
        np.concatenate([np.hypot.reduce(each[:, :3]), each[:, 3:].sum(axis=0)]),
        sum(share.n_rows for share in shares),
        np.concatenate([share.scattered for share in shares]),
        one_of_each(remark for share in shares for remark in share.remarks),
    )


class ChunkSweeper:
    """It answers the task of a problem that has data in chunks. Any other part is one chunk."""

    last: Share

    def __init__(self, problem: Problem) -> None:
        self.problem, models = problem, [part.model for part in problem.parts]
        self.follows_fit = problem.weighed_at is None and any(
            model.follows_fit if isinstance(model, ChunkedModel) else part.noise.rule is not None
            for model, part in zip(models, problem.parts, strict=True)
        )
        n_rows = sum(part.layout.size for part in problem.parts)
        self.stride = 1 + n_rows // _SCATTERED_ROWS if problem.options.robust else 0

    def answer(self, work: Workspace, request: int, point: Floats) -> int:
        problem, wanted = self.problem, work.wanted_sweep(len(point))
        wanted = wanted if self.follows_fit else wanted._replace(weighed_at=problem.weighed_at)
        job = partial(_share, point.copy(), wanted, problem.by_slots, self.stride)
        shares = [
            part.model.chunks.reduce(partial(_on_part, part.model.read, job), merge_shares)
            if isinstance(part.model, ChunkedModel)
            else job(part)
            for part in problem.parts
        ]
        self.last = merge_shares(*shares) if len(shares) > 1 else shares[0]
        work.give_sweep(self.last)
        return work.next_request(point)

    def verdict(self) -> Share:
        """The last sweep, with its remarks on the data."""
        if self.last.norms[-1]:
            raise ValueError(
                "the formula for sigma is not positive at some of the fitted values; add a floor, "
                "or write abs(fitted)"
            )
        return self.last


def _in_layout(point: Floats, wanted: Sweep, by_slots: bool, column: int, part: Part) -> Any:
    misses = _swept(point, wanted, by_slots, part)[1]
    rows = misses.in_y if misses.shifts is None else misses.shifts[:, column]
    return part.layout.as_given(np.ascontiguousarray(rows))


def lazy_residuals(problem: Problem, part: Part, point: Floats, column: int = -1) -> Any:
    """In y, or in the variable with errors that has this place."""
    wanted = Sweep(np.ones(len(point), np.int32), -1, weighed_at=problem.weighed_at)
    job = partial(_in_layout, np.array(point), wanted, problem.by_slots, column)
    if not isinstance(part.model, ChunkedModel):
        return job(part)
    kind = complex if part.layout.is_complex else float
    chunks, of_chunk = part.model.chunks, partial(_on_part, part.model.read, job)
    each = {
        name: chunks.joined(partial(_entry, of_chunk, name), kind) for name in part.layout.responses
    }
    return each or chunks.joined(of_chunk, kind)


def _entry(job: Job, name: str, first_row: int, arrays: dict[str, Any]) -> Any:
    return job(first_row, arrays)[name]
