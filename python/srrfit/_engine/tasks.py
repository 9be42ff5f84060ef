"""Running Fortran's tasks on a problem: fitting, rounding, and finding a profile."""

from __future__ import annotations

import math
import sys
from typing import Any

import numpy as np

from .._errors import Remark, one_of_each
from .._input.parameters import Parameters
from .._native import Ending, Factor, Floats, Options, Rounding, Solution, Workspace, codes
from .chunks import ChunkSweeper
from .problem import FittedNoise, Misses, Outcome, Part, Problem


class Task:
    """A problem that has been described to a workspace."""

    def __init__(self, work: Workspace, problem: Problem, job: int = codes.FIT_JOB) -> None:
        self.work, self.problem, self.supply = work, problem, problem.supply
        self.misses: tuple[Misses, ...] | None = None
        self.chunks: ChunkSweeper | None = None
        parameters, parts = problem.parameters, problem.parts
        if problem.factor is not None:
            work.absorb(problem.factor)
            self.linear = True
        elif self.supply == codes.FROM_CHUNKS:
            self.chunks = ChunkSweeper(problem)
            self.linear = all(part.curve.is_linear(part.layout.is_complex) for part in parts)
            self.linear &= not any(part.noise.shifted for part in parts)
        else:
            count, by_slots = len(parameters.names), problem.by_slots
            self.linear, found = True, []
            for place, part in enumerate(parts):
                misses, is_linear = part.attach(work, count, by_slots, place)
                found.append(misses)
                self.linear &= is_linear
            self.misses = tuple(found)
        counts = problem.has_absolute_noise
        self.linear &= not (counts or parameters.n_brought_in)
        weighted = parts[0].noise.is_given
        work.new_task(job, parameters.limits, self.supply, weighted, counts, problem.options)
        for index, program in parameters.tie_programs:
            work.add_tie(index, program)
        if parameters.joint_prior is not None:
            work.correlate_priors(*parameters.joint_prior)
        if self.chunks is not None:
            work.describe_chunks(problem.by_slots, self.chunks.follows_fit)

    def fit(self, may_be_linear: bool = True, only_folds: bool = False) -> Ending:
        problem, linear = self.problem, self.linear and may_be_linear
        parameters, effort = problem.parameters, problem.options.search
        if effort or parameters.ranges is not None:
            none = np.zeros((2, len(parameters.names)))
            self.work.plan_search(effort, none if parameters.ranges is None else parameters.ranges)
        if problem.unknowns:
            families = [name.partition("[")[0] for name in problem.unknowns]
            self.work.fit_noise([families.index(family) for family in families])
        start, guessed = parameters.start, parameters.guessed
        self.work.start_fit(start, guessed, linear, only_folds, problem.prior_unit)
        if linear and problem.options.progress:
            return self.run("fitting", " rows", sum(len(p.y) for p in problem.parts) or None)
        return self.run("fitting", " cycles")

    def run(self, label: str, unit: str, total: int | None = None) -> Ending:
        """Answer the task until it is done."""
        names, work = self.problem.parameters.names, self.work
        point = np.empty(len(names))
        if (request := work.next_request(point)) or self.problem.options.progress:
            bar = progress_bar(label, unit, total) if self.problem.options.progress else None
            self._answer(request, point, bar)
        ending = work.ending(names)
        if ending.status == codes.OUT_OF_MEMORY:
            raise MemoryError(ending.remarks[0].text)
        return ending

    @np.errstate(all="ignore")  # overflow at a trial point is the solver's business
    def _answer(self, request: int, point: Floats, bar: Any) -> None:
        work, answers = self.work, [part.model.answer for part in self.problem.parts]
        answers = answers if self.chunks is None else [self.chunks.answer]
        try:
            while request:
                if bar is not None:
                    bar.update(max(0, work.progress() - bar.n))
                if request == codes.NEEDS_TIME:
                    request = work.next_request(point)
                else:
                    request = answers[len(answers) > 1 and work.wanted_part()](work, request, point)
        finally:
            if bar is not None:
                bar.close()


class Refusal(ValueError):
    """A fit that has no result, with the code of the reason."""

    def __init__(self, text: str, code: str = "") -> None:
        super().__init__(text)
        self.code = code


def solve(problem: Problem) -> Outcome:
    with Workspace(len(problem.parts)) as work:
        task = Task(work, problem)
        status, cycles, remarks = task.fit()
        if status >= codes.BAD_START:
            _refuse(problem, status, remarks[0])
        if status == codes.CONVERGED:
            for part in problem.parts if task.chunks is None else [task.chunks.verdict()]:
                remarks = one_of_each(remarks + part.remarks) if part.remarks else remarks
        solution = work.solution()
        factor = work.factor() if task.linear else None
        outcome = Outcome(solution, task.misses, factor, status, cycles, remarks)
        if not (names := problem.unknowns):
            return outcome
        has_scale = any(
            p.noise.rule and p.noise.rule.program.has("parameter") for p in problem.parts
        )
        return outcome._replace(noise=FittedNoise(names, *work.noise(len(names)), has_scale))


@np.errstate(all="ignore")
def _refuse(problem: Problem, status: int, reason: Remark) -> None:
    """Name the number that made the first sweep fail, if one can be found."""
    parameters = problem.parameters
    for place, part in enumerate(problem.parts if status == codes.BAD_START else ()):
        try:
            part.model.check(part.data, parameters.start, parameters.names)
        except ValueError as error:
            if not problem.is_list:
                raise
            raise ValueError(f"in set {place}: {error}") from None
    raise Refusal(reason.text, reason.code) if reason.code else ValueError(reason.text)


def refit(problem: Problem) -> Outcome | None:
    """Fit sound data again from the start; None if the model is not finite there."""
    with Workspace(len(problem.parts)) as work:
        task = Task(work, problem._replace(prior_unit=problem.prior_unit or 1.0))
        status, cycles, _ = task.fit(may_be_linear=False)
        if status >= codes.BAD_START:
            return None
        return Outcome(work.solution(), task.misses, None, status, cycles)


def evaluate(problem: Problem, values: Floats) -> tuple[tuple[Misses, ...] | None, float]:
    """The residuals and chi2 at these values, without robust weights; NaN if not finite."""
    held = Parameters(problem.parameters.names).starting_at(values, np.arange(len(values)))
    outcome = refit(problem._replace(parameters=held, options=Options()))
    return (outcome.misses, outcome.solution.chi2) if outcome else (None, math.nan)


def fold(part: Part, names: tuple[str, ...], factor: Factor | None) -> Factor:
    """The factor of linear rows that will not be read again, added to an earlier one."""
    problem = Problem((part,), Parameters(names), Options())
    with Workspace() as work:
        if factor:
            work.absorb(factor)
        status, _, remarks = Task(work, problem).fit(only_folds=True)
        if status != codes.CONVERGED:
            _refuse(problem, codes.BAD_START, remarks[0])
        folded = work.factor()
    assert folded is not None
    return folded


def round_outcome(problem: Problem, outcome: Outcome, rounding: Rounding) -> Outcome:
    """With the rounded values and their chi2, and residuals if the rows were swept."""
    with Workspace(len(problem.parts)) as work:
        if outcome.factor and problem.factor is None:
            work.absorb(outcome.factor)
        task = Task(work, problem, rounding.method)
        work.set_solution(outcome.solution)
        work.start_rounding(rounding)
        remarks = task.run("rounding", " parameters", outcome.solution.root.shape[1]).remarks
        solution = work.rounded(outcome.solution)
    return outcome._replace(solution=solution, misses=task.misses, remarks=remarks)


def find_profile(problem: Problem, fit: Solution, place: int) -> tuple[Floats, list[str], float]:
    """The two ends, the kind of each, and any value at which chi2 was lower than the fit's."""
    with Workspace(len(problem.parts)) as work:
        task = Task(work, problem, codes.PROFILE_JOB)
        work.set_solution(fit)
        work.start_profile(place)
        task.run("profiling", " cycles")
        return work.profile()


def progress_bar(label: str, unit: str, total: int | None, shown: bool | None = True) -> Any:
    """With None it is shown once the work has taken a while, unless the output is to a file."""
    from tqdm.auto import tqdm  # noqa: PLC0415 (slow to import, and seldom needed)

    when = {"disable": None, "delay": 2} if shown is None else {"disable": not shown}
    if sys.stderr is None:  # as under pythonw
        when = {"disable": True}
    return tqdm(desc=label, unit=unit, total=total, leave=False, miniters=0, **when)
