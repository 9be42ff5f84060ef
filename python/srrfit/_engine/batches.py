"""Many fits of one program, by Fortran's batch task, in pieces between which Ctrl-C is heard."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._input.parameters import Parameters
from .._native import DOUBTFUL, FAILED, PENDING, Floats, Integers, Options, Program, core
from .noise import Noise

_MARKS = 4  # in a result, after the values and their errors: chi2, dof, and two for the seeds
_SEEDS_A_ROUND, _MOST_SEEDS, _MOST_ROUNDS = 8, 48, 6
_MOMENT = 0.2  # seconds
_FEWEST, _MOST = 8, 256  # single fits in a call
_NONE: Integers = np.zeros(0, np.int64)


class Rows(NamedTuple):
    """As Fortran takes them: x and sigma have a row for each datum, or are shared."""

    x: Floats
    y: Floats
    sigma: Floats
    ends: Integers
    starts: Floats  # a row for each curve, or one for all; NaN is searched for


class Results(NamedTuple):
    table: Floats  # a row for each curve
    verdicts: Any

    @staticmethod
    def pending(n_curves: int, n_parameters: int) -> Results:
        table = np.full((n_curves, 2 * n_parameters + _MARKS), np.nan)
        return Results(table, np.full(n_curves, PENDING, np.int32))

    @property
    def converged(self) -> Any:
        return (self.verdicts != PENDING) & (self.verdicts != FAILED)


class Batch:
    """It keeps the results of its searches, from which later curves start."""

    def __init__(
        self, program: Program, parameters: Parameters, options: Options, noise: Noise
    ) -> None:
        m = len(parameters.names)
        ranges = np.zeros((2, m)) if parameters.ranges is None else parameters.ranges
        self.program, self.limits = program, (parameters.limits.T, ranges.T)
        self.options, self.noise = options, noise
        self.seeds = self.guide = Results.pending(0, m).table

    def _run(self, rows: Rows, chosen: Integers, results: Results) -> None:
        """The chosen curves singly, or else all in the lanes. The first that a search solves is
        the guide, which keeps the others on its branch."""
        may_search = len(chosen) and np.isnan(rows.starts).any()
        while may_search and not len(self.guide) and len(chosen):
            first, chosen = chosen[:1], chosen[1:]
            self._call(rows, first, self.guide, results)
            self.guide = results.table[first[results.verdicts[first] <= DOUBTFUL]]
        if len(chosen) or not may_search:
            self._call(rows, chosen, self.guide if len(chosen) else self.seeds, results)

    def _call(self, rows: Rows, chosen: Integers, seeds: Floats, results: Results) -> None:
        program, arrays = self.program, (rows.x, rows.y, rows.sigma, rows.ends)
        starts, noise = (rows.starts.T, seeds.T), self.noise
        absolute = self.options.absolute_sigma or noise.is_absolute
        core.fit_batch(
            program.code, program.constants, *arrays, *self.limits, *starts, noise.is_given,
            absolute, noise.is_absolute, self.options.search, chosen, results.table.T,
            results.verdicts,
        )  # fmt: skip

    def fit(self, rows: Rows, count: Callable[[int], Any]) -> Results:
        """count is told of the curves as they are done."""
        results = Results.pending(len(rows.ends) - 1, rows.starts.shape[1])
        pending = np.arange(len(results.verdicts))
        lacking = np.broadcast_to(np.isnan(rows.starts).any(axis=1), pending.shape)

        def left() -> Integers:
            still: Integers = pending[results.verdicts[pending] == PENDING]
            count(len(pending) - len(still))
            return still

        for _ in range(_MOST_ROUNDS if self.options.search <= 0 else 0):
            self._run(rows, _NONE, results)
            pending = left()
            unseeded = pending[lacking[pending]]
            if len(unseeded) <= _SEEDS_A_ROUND or len(self.seeds) >= _MOST_SEEDS:
                break
            chosen = unseeded[np.linspace(0, len(unseeded) - 1, _SEEDS_A_ROUND).astype(int)]
            self._run(rows, chosen, results)
            found = results.table[chosen[results.verdicts[chosen] <= DOUBTFUL]]
            self.seeds = np.concatenate([self.seeds, found])
        pending, length = left(), _FEWEST
        while len(pending):
            began, chosen, pending = time.perf_counter(), pending[:length], pending[length:]
            self._run(rows, chosen, results)
            count(len(chosen))
            pace = _MOMENT / max(time.perf_counter() - began, _MOMENT / 4)
            length = min(_MOST, max(2, int(length * pace)))
        return results
