"""Data larger than memory. Each chunk is swept where it lies, and only factors travel.

Dask arrays go to Dask's scheduler. Memory-mapped arrays that need converting take the same path,
one chunk after another.
"""

import math
import uuid
from collections.abc import Callable
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from .._errors import require
from .._input.columns import label
from .._input.containers import conversion, is_dask, is_masked, magnitude, mask_of
from .._input.data import UNIT_SIGMA, Observations
from .._input.parameters import check_count
from .._models.rows import read_design, read_formula_rows
from .._models.sets import SetsModel
from .._models.sources import Model
from .._native import (
    NOTHING,
    Floats,
    Options,
    Program,
    Share,
    Workspace,
    codes,
    merge_factors,
    routines,
)

Rows = tuple[Model, Observations]
Reader = Callable[..., Rows]  # of the first row's number, y, sigma and the other arrays of a chunk

_BRANCHES = 8  # of the tree in which factors merge
_MAPPED_ROWS = 2**17
_SAMPLE_ROWS = 2**16  # for a search, which takes its own subsets of these


class ChunkedModel(Model):
    supply = codes.FROM_CHUNKS

    def __init__(
        self, read: Reader, arrays: dict[str, Any], count: int, program: Program | None = None
    ) -> None:
        """arrays has y, sigma, and then the model's own."""
        self.read = read
        self.program = program
        self.n_parameters = count
        self.uses_dask = is_dask(*arrays.values())
        self.arrays, self.lengths = _aligned(arrays, self.uses_dask)

    def _map(self, job: Callable[..., Any]) -> Any:
        """job(model, data) for every chunk: delayed, or as they are asked for."""
        starts = np.cumsum([0, *self.lengths]).tolist()
        if not self.uses_dask:
            cuts = (slice(*ends) for ends in pairwise(starts))
            parts = (
                (cut.start, *(a[cut] if np.ndim(a) else a for a in self.arrays)) for cut in cuts
            )
            return (_run(self.read, job, *part) for part in parts)
        dask = require("dask", "dask", "a Dask array")

        pieces = [
            a.to_delayed().ravel() if np.ndim(a) else [a] * len(self.lengths) for a in self.arrays
        ]
        run = dask.delayed(partial(_run, self.read, job), name=f"srrfit-{uuid.uuid4().hex}")
        return [run(*part) for part in zip(starts, *pieces, strict=False)]

    def reduce(self, job: Callable[..., Any], merge: Callable[..., Any]) -> Any:
        results = self._map(job)
        if not self.uses_dask:
            return reduce(merge, results)
        dask = require("dask", "dask", "a Dask array")

        node = dask.delayed(merge, pure=False)
        while len(results) > 1:
            results = [node(*results[k : k + _BRANCHES]) for k in range(0, len(results), _BRANCHES)]
        return results[0].compute()

    def attach(self, work: Workspace) -> bool:
        if self.program is None:
            return True
        no_rows = np.zeros((1, len(self.arrays) - 2))  # the formula is there for its structure
        return work.set_formula(self.program, self.n_parameters, no_rows)

    def answer(self, work: Workspace, request: int, point: Floats) -> int:
        work.give_sweep(self.sweep(point, work.wanted_sweep(len(point))))
        return work.next_request(point)

    def sweep(self, point: Floats, wanted: tuple[Any, ...]) -> Share:
        share: Share = self.reduce(partial(_sweep, point.copy(), wanted), merge_shares)
        return share

    def sample(self, with_head: bool = False) -> tuple[Any, Observations]:
        """Rows from all over the data, the same ones each time. The head has whole groups."""
        n = sum(self.lengths)
        rows = np.sort(np.random.default_rng(0).choice(n, min(n, _SAMPLE_ROWS), replace=False))
        if with_head:
            rows = np.union1d(rows, np.arange(len(rows)))
        return self.read(0, *(np.asanyarray(a[rows]) if np.ndim(a) else a for a in self.arrays))

    def check(self, data: Observations, point: Floats, names: tuple[str, ...]) -> None:
        if found := self.reduce(partial(_faults, point, names), lambda *parts: sum(parts, ())[:1]):
            raise ValueError(*found)

    def lazy_residuals(self, point: Floats) -> Any:
        parts = self._map(partial(_residuals, np.array(point)))
        if not self.uses_dask:
            residuals, done = np.empty(sum(self.lengths)), 0
            for part in parts:
                residuals[done : done + len(part)] = part
                done += len(part)
            return residuals
        array = require("dask.array", "dask", "a Dask array")
        pairs = zip(parts, self.lengths, strict=True)
        return array.concatenate([array.from_delayed(part, (n,), float) for part, n in pairs])


def _aligned(arrays: dict[str, Any], uses_dask: bool) -> tuple[list[Any], list[int]]:
    """The arrays cut at the same rows, and the number of rows in each cut."""
    array = require("dask.array", "dask", "a Dask array") if uses_dask else None
    given = {}
    factor = conversion(arrays["sigma"], arrays["y"], "sigma")
    for name, values in arrays.items():
        values = magnitude(values)
        values = values.data if hasattr(type(values), "dims") else values  # of a DataArray
        if is_masked(values):
            values = np.ma.array(np.asarray(values), mask=mask_of(values))
        elif hasattr(values, "to_dask_array"):
            values = values.to_dask_array(lengths=True)
        elif not is_dask(values):
            values = values if values is None else np.asanyarray(values)
        elif not values.ndim:
            values = values.compute()
        elif math.isnan(values.size):
            values = values.copy().compute_chunk_sizes()
        given[name] = factor * values if name == "sigma" and factor != 1 else values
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


def _run(read: Reader, job: Callable[..., Any], first_row: int, *arrays: Any) -> Any:
    return job(*read(first_row, *arrays))


def _sweep(
    point: Floats, wanted: tuple[Any, ...], model: Model, data: Observations, into: Floats = NOTHING
) -> Share:
    routines.require_room(0 if isinstance(model, SetsModel) else len(point))
    with Workspace() as work:
        work.set_data(data.y, data.sigma, into)
        model.attach(work)
        work.forbid_threads()  # the scheduler has them
        return work.sweep_share(point, wanted)


def merge_shares(*shares: Share) -> Share:
    factors = [share.factor for share in shares if share.factor]
    parts = np.array([share.norms for share in shares])
    norms = np.concatenate([np.hypot.reduce(parts[:, :3]), parts[:, 3:].sum(axis=0)])
    return Share(merge_factors(*factors) if factors else None, norms, sum(s.n_rows for s in shares))


def _faults(point: Floats, names: tuple[str, ...], model: Model, data: Observations) -> Any:
    try:
        model.check(data, point, names)
    except ValueError as error:
        return error.args
    return ()


def _residuals(point: Floats, model: Model, data: Observations) -> Floats:
    residuals = np.empty(len(data.y))
    wanted = np.ones(len(point), np.int32), -1, 0, 1.0, 0
    _sweep(point, wanted, model, data._replace(sigma=UNIT_SIGMA), residuals)
    return residuals


def observed_in_chunks(sigma: Any, options: Options) -> Observations:
    if codes.ROBUST[options.robust] in ("huber", "bisquare"):
        raise ValueError(
            f'robust="{codes.ROBUST[options.robust]}" needs the median of all the residuals; '
            'for data in chunks use "watson"'
        )
    return Observations(NOTHING, UNIT_SIGMA, sigma is not None)


def _read_design(nan_policy: str, first_row: int, y: Any, sigma: Any, design: Any) -> Rows:
    model, data = read_design(design, y, sigma, nan_policy)
    return model, data._replace(first_row=first_row)


def chunked_design(
    design: Any, y: Any, sigma: Any, nan_policy: str, options: Options
) -> tuple[Model, Observations, int]:
    shape = getattr(design, "shape", None) or np.shape(design)
    count = shape[1] if len(shape) > 1 else 1
    check_count(count)
    arrays = {"y": y, "sigma": sigma, "design": design}
    model = ChunkedModel(partial(_read_design, nan_policy), arrays, count)
    return model, observed_in_chunks(sigma, options), count


def _read_formula(
    program: Program,
    names: list[str],
    count: int,
    nan_policy: str,
    first_row: int,
    y: Any,
    sigma: Any,
    *x: Any,
) -> Rows:
    return read_formula_rows(
        program, dict(zip(names, x, strict=True)), y, sigma, nan_policy, count, first_row
    )


def chunked_formula(
    program: Program,
    columns: dict[str, Any],
    y: Any,
    sigma: Any,
    nan_policy: str,
    count: int,
    options: Options,
) -> tuple[ChunkedModel, Observations]:
    read = partial(_read_formula, program, list(columns), count, nan_policy)
    arrays = {"y": y, "sigma": sigma, **{label(name): x for name, x in columns.items()}}
    return ChunkedModel(read, arrays, count, program), observed_in_chunks(sigma, options)
