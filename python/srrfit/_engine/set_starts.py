"""Starting values for a global fit, from searches of its cells: the rows with the same members.

A few cells are searched freely, and each proposes values for the shared parameters. The proposal
that fits some of the cells best is kept. With those values held, every cell then finds its own.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._input.data import Observations
from .._input.parameters import Parameters
from .._models.function import FunctionModel
from .._models.sets import SetModel, SetsModel
from .._models.sources import ProgramModel
from .._native import (
    CONVERGED,
    Floats,
    Integers,
    Mask,
    Members,
    Options,
    Workspace,
    count_errors,
    runs_test,
)
from .tasks import Outcome, Problem, refit, solve

_PILOTS, _JUDGES = 5, 16  # cells that propose values, and cells on which proposals are compared
_ROUGH_CYCLES = 60
_ROUNDS = 3
_POOR = 1.5  # times the usual scatter: a cell that is worth searching again
_PLAIN_STRUCTURE = 1e-6  # the p-value of the runs test
_STRUCTURE = (
    "the best fit that the search found leaves plain structure in the residuals; "
    "check the model, or give starts or ranges"
)


class Cell(NamedTuple):
    one: SetModel
    first: int  # of its set's rows
    rows: Integers  # within the set
    members: Integers  # the parameter in each slot
    linear: Mask  # the slots that can be solved for


def solve_from_any_start(problem: Problem, model: SetsModel) -> Outcome:
    """The problem's own model may be this one, whitened."""
    start, searched = find_start(problem, model)
    plain = problem._replace(options=problem.options._replace(search=-1))
    outcome = solve(plain._replace(parameters=problem.parameters.starting_at(start)))
    if not searched:
        return outcome
    search = Search(problem, model)
    for _ in range(_ROUNDS):
        better = search.mended(outcome.solution.values)
        if better is None:
            break
        again = solve(plain._replace(parameters=problem.parameters.starting_at(better)))
        if again.solution.chi2 > outcome.solution.chi2 and not problem.options.robust:
            break
        outcome = again
    if outcome.status == CONVERGED and search.leaves_structure(outcome.solution.values):
        outcome = outcome._replace(remarks=(*outcome.remarks, _STRUCTURE))
    return outcome._replace(solution=outcome.solution._replace(searched=True))


def find_start(problem: Problem, model: SetsModel) -> tuple[Floats, bool]:
    """The start, and whether it took a search."""
    parameters, effort = problem.parameters, problem.options.search
    wanted = parameters.lacks_start() | (parameters.is_free() & (effort > 0))
    if not wanted.any():
        return parameters.start, False
    linear = linear_parameters(model, parameters)
    has_programs = all(isinstance(one.model, ProgramModel) for one in model.sets)
    may_search = effort > 0 or (effort == 0 and (has_programs or parameters.ranges is not None))
    if may_search and problem.data.used().any() and (wanted & ~linear).any():
        return Search(problem, model).start(), True
    if linear[parameters.is_free()].all():
        return parameters.start, False
    return solved_for(problem, parameters.start, wanted & linear), False


def linear_slots(one: SetModel, parameters: Parameters) -> Mask:
    if not isinstance(one.model, ProgramModel):
        return np.zeros(len(one.members.base), bool)
    with Workspace() as work:
        one.model.attach(work)
        lacking = parameters.lacks_start()
        slots = range(len(one.members.base))
        chosen = work.linear_subset([lacking[one.members.of_slot(k)].any() for k in slots])
        more = work.linear_subset(np.ones(len(chosen), bool))
        return more if more[chosen].all() else chosen


def linear_parameters(model: SetsModel, parameters: Parameters) -> Mask:
    linear = np.ones(len(parameters.names), bool)
    for one in model.sets:
        for slot in np.flatnonzero(~linear_slots(one, parameters)):
            linear[one.members.of_slot(slot)] = False
    return linear


def solved_for(problem: Problem, values: Floats, chosen: Mask) -> Floats:
    """With the chosen parameters fitted, and the others as they are."""
    if not chosen.any():
        return values
    held = problem.parameters.subset(np.arange(len(values))).starting_at(values, ~chosen)
    outcome = refit(problem._replace(parameters=held, options=Options(max_cycles=2, search=-1)))
    return values if outcome is None else outcome.solution.values


def _spaced(cells: Sequence[Cell], count: int) -> list[Cell]:
    places = np.linspace(0, len(cells) - 1, min(count, len(cells))).round().astype(int)
    return [cells[k] for k in places]


class Search:
    def __init__(self, problem: Problem, model: SetsModel) -> None:
        data = problem.data
        if data.covariance_root is not None:  # the search does without the correlations
            sigma = np.full(data.n_given, np.inf)
            sigma[data.as_given().used()] = np.linalg.norm(data.covariance_root, axis=0)
            data = Observations(data.restore(data.y).ravel(), sigma, True)
        if problem.options.counts:
            rough = count_errors(abs(data.y), data.y)[1]
            data = data._replace(sigma=np.where(data.used(), rough, np.inf))
        self.data = data._replace(sigma=np.broadcast_to(data.sigma, len(data.y)))
        self.model, self.parameters = model, problem.parameters
        self.counts = problem.options.counts  # whose residuals have no even signs
        self.effort, self.robust = max(0, problem.options.search), problem.options.robust
        self.wanted = self.parameters.lacks_start() | (
            self.parameters.is_free() & (self.effort > 0)
        )
        self.cells = list(self._cells())
        members = np.concatenate([cell.members for cell in self.cells])
        self.local = np.bincount(members, minlength=len(self.wanted)) == 1
        self.linear = linear_parameters(model, self.parameters)

    def _cells(self) -> Iterator[Cell]:
        for one, first in zip(self.model.sets, self.model.starts, strict=False):
            codes, linear = one.members.codes, linear_slots(one, self.parameters)
            rows = np.flatnonzero(self.data.used()[first : first + len(codes)])
            if codes.shape[1]:
                rows = rows[np.lexsort(codes[rows].T)]
            changes = np.flatnonzero((codes[rows[1:]] != codes[rows[:-1]]).any(axis=1)) + 1
            if len(rows):
                heads = one.members.in_rows(rows[[0, *changes]]).table()
                for some, members in zip(np.split(rows, changes), heads, strict=True):
                    yield Cell(one, first, some, members, linear)

    def _rows_of(self, cell: Cell) -> tuple[ProgramModel | FunctionModel, Observations]:
        model, rows = cell.one.model, cell.first + cell.rows
        if isinstance(model, ProgramModel):
            columns = np.asfortranarray(model.columns[cell.rows])
            data = Observations(self.data.y[rows], self.data.sigma[rows], True)
            return ProgramModel(model.program, columns, len(cell.members)), data
        sigma = np.full(len(cell.one.members.codes), np.inf)  # a function needs all its rows
        sigma[cell.rows] = self.data.sigma[rows]
        return model, Observations(self.data.y[cell.first : cell.first + len(sigma)], sigma, True)

    def _fit_cell(self, cell: Cell, values: Floats, held: Mask, searches: bool) -> float:
        """Fit a cell's members that are not held, in place. Give its scatter; inf for failure."""
        own = self.parameters.subset(cell.members)
        holding = held[cell.members]
        if searches:
            own.hold(holding, values[cell.members])
        else:
            own = own.starting_at(values[cell.members], holding)
        options = Options(
            search=self.effort if searches else -1, max_cycles=0 if searches else _ROUGH_CYCLES
        )
        try:
            found = solve(Problem(*self._rows_of(cell), own, options)).solution
        except ValueError:
            return math.inf
        values[cell.members] = np.where(holding, values[cell.members], found.values)
        return math.sqrt(found.chi2 / max(1, found.dof))

    def _problem(self, cells: Sequence[Cell]) -> tuple[Problem, Integers]:
        """The fit of some cells together, and the places of its parameters."""
        options = Options(max_cycles=_ROUGH_CYCLES, search=-1)
        if cells is self.cells or any(isinstance(cell.one.model, FunctionModel) for cell in cells):
            places = np.arange(len(self.wanted))
            data = self.data._replace(sigma=np.ascontiguousarray(self.data.sigma))
            return Problem(self.model, data, self.parameters.subset(places), options), places
        places = np.unique(np.concatenate([cell.members for cell in cells]))
        models, parts = zip(*map(self._rows_of, cells), strict=True)
        sets = []
        for cell, model in zip(cells, models, strict=True):
            base = np.searchsorted(places, cell.members).astype(np.int32)
            no_codes = np.empty((len(cell.rows), 0), np.int32)
            sets.append(SetModel(model, Members(base, np.full(len(base), -1), no_codes)))
        y, sigma = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
        data = Observations(y, sigma, True)
        return Problem(SetsModel(sets), data, self.parameters.subset(places), options), places

    def _settle(self, cells: Sequence[Cell], values: Floats, known: Mask, usual: float) -> None:
        """Give values to the members that are not known, a cell at a time. Where those of the cell
        before fit as well as usual, no search is needed."""
        last: Cell | None = None
        for cell in cells:
            unknown = ~known[cell.members]
            if not (unknown & ~cell.linear).any():
                continue
            is_good = False
            if last is not None and last.one is cell.one and usual > 0:
                values[cell.members[unknown]] = values[last.members[unknown]]
                is_good = self._fit_cell(cell, values, known, False) < usual * _margin(cell)
            if not is_good:
                self._fit_cell(cell, values, known, True)
            known[cell.members], last = True, cell

    def _proposals(self, judges: Sequence[Cell]) -> Iterator[Floats]:
        yield self.parameters.start.copy()
        by_set = {id(cell.one): cell for cell in judges}.values()
        pilots = _spaced(judges, _PILOTS * max(1, self.effort))
        if len(by_set) < len(judges):  # all the rows of a set, as if they had the same members
            for cell in by_set:
                used = self.data.used()[cell.first : cell.first + len(cell.one.members.codes)]
                values, pooled = self.parameters.start.copy(), cell._replace(rows=used.nonzero()[0])
                self._fit_cell(pooled, values, ~self.wanted, True)
                for slot, member in enumerate(cell.members):
                    members = np.atleast_1d(cell.one.members.of_slot(slot))
                    values[members[self.wanted[members]]] = values[member]
                yield values
        for pilot in pilots:
            values, known = self.parameters.start.copy(), ~self.wanted
            if self._fit_cell(pilot, values, known, True) < math.inf:
                known[pilot.members] = True
                self._settle(judges, values, known, 0.0)
                yield values

    def start(self) -> Floats:
        judges = self.cells if len(self.cells) <= _JUDGES else self._judges()
        problem, places = self._problem(judges)
        best, least = self.parameters.start.copy(), math.inf
        for values in self._proposals(judges):
            start = solved_for(problem, values[places], (self.wanted & self.linear)[places])
            found = refit(problem._replace(parameters=problem.parameters.starting_at(start)))
            # Of fits that are as good, one that has converged is the safer start.
            merit = found and found.solution.chi2 * (1 if found.status == CONVERGED else 1 + 1e-3)
            if found and merit is not None and merit < least:
                best, least = values, merit
                best[places] = found.solution.values
        if len(places) == len(best):
            return best
        known = ~self.wanted
        known[places] = True
        self._settle(self.cells, best, known, float(np.median(self._scatters(best, judges))))
        return solved_for(self._problem(self.cells)[0], best, self.wanted & self.linear)

    def _judges(self) -> list[Cell]:
        """Cells from all over the data, but not the poorest in rows."""
        enough = np.median([len(cell.rows) for cell in self.cells])
        return _spaced([cell for cell in self.cells if len(cell.rows) >= enough / 2], _JUDGES)

    def _residuals(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            residuals: Floats = (
                self.data.y - self.model.evaluate(values, False)[0]
            ) / self.data.sigma
        return residuals

    def _scatters(self, values: Floats, cells: Sequence[Cell]) -> Floats:
        rows = np.concatenate([cell.first + cell.rows for cell in cells])
        lengths = np.array([len(cell.rows) for cell in cells])
        sums = np.add.reduceat(self._residuals(values)[rows] ** 2, np.cumsum(lengths) - lengths)
        scatters: Floats = np.sqrt(
            sums / np.maximum(1, lengths - self.local.sum() / len(self.cells))
        )
        return scatters

    def mended(self, values: Floats) -> Floats | None:
        """With better members for the cells that fit poorly, if a search finds any."""
        drawn = self.wanted & self.local
        if not (drawn & ~self.linear).any():
            return None
        scatters = self._scatters(values, self.cells)
        usual, better = np.median(scatters), values.copy()
        for cell, scatter in zip(self.cells, scatters, strict=True):
            if len(self.cells) <= _JUDGES or not scatter < usual * min(_POOR, _margin(cell)):
                before, trial = (
                    self._fit_cell(cell, better, np.ones_like(drawn), False),
                    better.copy(),
                )
                fitted = len(cell.rows) - drawn[cell.members].sum()
                after = self._fit_cell(cell, trial, ~drawn, True) * math.sqrt(
                    max(1, fitted) / len(cell.rows)
                )
                if after < before * (1 - 1e-3):
                    better = trial
        return None if (better == values).all() else better

    def leaves_structure(self, values: Floats) -> bool:
        """Whether the residuals of each cell, in the order of its x, come in long runs."""
        residuals, rows = self._residuals(values), []
        for cell in self.cells:
            model, order = cell.one.model, cell.rows
            if isinstance(model, ProgramModel) and model.columns.shape[1] == 1:
                order = order[np.argsort(model.columns[order, 0], kind="stable")]
            rows.append(cell.first + order)
        z, sizes = (
            residuals[np.concatenate(rows)],
            (self.data.y / self.data.sigma)[self.data.used()],
        )
        tested = runs_test(z)
        is_exact = np.linalg.norm(z) < 1e-7 * np.linalg.norm(sizes)
        return (
            not self.counts and tested is not None and tested[2] < _PLAIN_STRUCTURE and not is_exact
        )


def _margin(cell: Cell) -> float:
    """How far a good cell's scatter may exceed the usual one: two standard errors."""
    return 1 + math.sqrt(2 / len(cell.rows))
