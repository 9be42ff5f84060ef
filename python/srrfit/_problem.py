"""A problem, and running Fortran's tasks on it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ._binding import (
    FREE,
    NOTHING,
    UNDETERMINED,
    Factor,
    Floats,
    Solution,
    Status,
    Workspace,
    require_room,
)
from ._data import Observations
from ._models import FactorModel, Model, Tick
from ._options import Options, Rounding
from ._parameters import Parameters


class Curve(NamedTuple):
    """The model as the caller gave it, for predictions and plots. A design has no model."""

    model: str | Callable[..., Any] | None = None
    x: Any = None
    columns: tuple[str, ...] = ()  # the names in a formula that are data
    jac: Callable[..., Any] | None = None
    trace: bool = True
    predicts: bool = True
    y_name: str = "y"
    x_name: str = ""
    source: str = ""  # where the command line found the data
    lines: Any = None  # and the line of each datum
    saved_notes: tuple[str, ...] = ()  # what the report said of the data before a fit was saved
    saved_left_out: int = 0


class Outcome(NamedTuple):
    solution: Solution
    residuals: Floats | None  # as Fortran has the data
    factor: Factor | None = None  # of all the parameters, if the model is linear
    status: int = Status.CONVERGED
    cycles: int = 0
    robust_scale: float = 1.0
    prior_unit: float = 1.0  # what stood in for sigma beside the priors
    on_kink: bool = False


class Problem(NamedTuple):
    model: Model
    data: Observations
    parameters: Parameters
    options: Options
    curve: Curve = Curve()
    linear: bool = False
    prior_unit: float | None = None  # None until a fit has settled it

    @property
    def has_rows(self) -> bool:
        return not isinstance(self.model, FactorModel)

    def attach(self, work: Workspace) -> tuple[Floats | None, bool]:
        """The array into which sweeps write the residuals, and whether the model is linear."""
        require_room("fold", len(self.parameters.names))
        residuals = np.empty(len(self.data.y)) if self.has_rows and self.model.in_memory else None
        work.set_data(self.data.y, self.data.sigma, NOTHING if residuals is None else residuals)
        return residuals, self.model.attach(work)

    def on_factor(self, factor: Factor | None) -> Problem:
        """The same problem without its rows, if its factor says all about it."""
        if factor is None or (self.options.robust and self.has_rows):
            return self
        return self._replace(model=FactorModel(factor))

    def check_enough(self, n_data: int) -> None:
        n_free = self.parameters.n_free
        if n_data + self.parameters.n_priors < n_free or n_data == 0:
            raise ValueError(
                f"y has {n_data} usable data, fewer than the {n_free} free parameters; "
                "give more data, or fix some parameters"
            )

    def explain_failure(self, point: Floats) -> ValueError:
        """Find the number that made the first sweep fail."""
        with np.errstate(all="ignore"):
            self.model.check(self.data, point, self.parameters.names)
        return ValueError(
            "the weighted data, the model or its derivatives are not finite at the start; "
            "rescale y and sigma, or start elsewhere"
        )

    def solve(self) -> Outcome:
        with Workspace() as work:
            return self.solve_in(work, *self.attach(work))

    def solve_in(self, work: Workspace, residuals: Floats | None, linear: bool) -> Outcome:
        if self.options.robust and self.data.covariance_root is not None:
            raise ValueError("robust weights need independent data; give sigma as N values")
        if residuals is not None:
            self.check_enough(len(residuals))
        outcome = (self._solve_linear if linear else self.minimise)(work, residuals)
        self.check_enough(outcome.solution.n_data)
        return outcome

    def _solve_linear(self, work: Workspace, residuals: Floats | None) -> Outcome:
        parameters = self.parameters
        require_room("solve", len(parameters.names))
        if self.options.progress:
            with progress_bar("fitting", " rows", len(self.data.y) or None) as bar:
                sound = self.model.fold(work, parameters.names, bar)
        else:
            sound = self.model.fold(work, parameters.names, None)
        if not sound:
            raise self.explain_failure(parameters.start)
        work.solve_factor(parameters, self.options)
        outcome = Outcome(work.solution(), residuals, work.factor())
        values, (lower, upper) = outcome.solution.values, parameters.limits[1:3]
        bound = parameters.bounded and not ((lower < values) & (values < upper)).all()
        if not (bound or parameters.ties or parameters.n_priors or self.options.robust):
            return outcome
        self.check_enough(outcome.solution.n_data)
        factor = outcome.factor
        start = parameters.starting_at(outcome.solution.values)
        constrained = self._replace(parameters=start, linear=True).on_factor(factor)
        with Workspace() as other:
            outcome = constrained.minimise(other, constrained.attach(other)[0])
        if residuals is not None and outcome.residuals is None:
            outcome = outcome._replace(residuals=self.evaluate(outcome.solution.values)[0])
        return outcome._replace(factor=factor)

    def _try_minimising(self, work: Workspace, residuals: Floats | None) -> Outcome | None:
        self._new_task(work)
        work.start_fit(self.parameters.start)
        self._drive(work, "fitting", None)
        status, *ending = work.finish_fit()
        if status == Status.BAD_START:
            return None
        return Outcome(work.solution(), residuals, None, status, *ending)  # type: ignore[arg-type]

    def minimise(self, work: Workspace, residuals: Floats | None) -> Outcome:
        outcome = self._try_minimising(work, residuals)
        if outcome is None:
            raise self.explain_failure(self.parameters.start)
        return outcome

    def refit(self) -> Outcome | None:
        """Fit data that are known to be sound; None if the model is not finite at the start."""
        with Workspace() as work:
            return self._try_minimising(work, self.attach(work)[0])

    def evaluate(self, values: Floats) -> tuple[Floats | None, float]:
        """The residuals and the plain chi2 at these values; chi2 is NaN if they are not finite."""
        held = Parameters(self.parameters.names)
        held.fixed[:] = 1
        held.start = values
        outcome = self._replace(parameters=held, options=Options()).refit()
        return (outcome.residuals, outcome.solution.chi2) if outcome else (None, math.nan)

    def still_gives(self, outcome: Outcome) -> bool:
        """Whether the data and the model give the residuals of an earlier fit, within rounding."""
        solution, data = outcome.solution, self.data
        residuals, chi2 = self.evaluate(solution.values)
        solved = solution.values[np.isin(solution.roles, (FREE, UNDETERMINED))]
        terms = float(abs(solution.triangle[:, :-1] * solved).max(initial=0))
        allowed = 1e-4 * math.sqrt(solution.chi2 / solution.n_data) + 1e-12 * terms
        if residuals is None or outcome.residuals is None:  # not in memory, or no longer finite
            plain = not (self.options.robust or self.parameters.n_priors)
            return abs(chi2**0.5 - solution.chi2**0.5) <= allowed if plain else chi2 >= 0
        with np.errstate(all="ignore"):
            changes = (abs(residuals - outcome.residuals) - 1e-13 * abs(data.y)) / data.sigma
        return bool(changes.max(where=data.used(), initial=0) <= allowed)

    def round(
        self, outcome: Outcome, rounding: Rounding
    ) -> tuple[bool, Floats, float, Floats | None]:
        """Whether the budget was passed, the values, their root of chi2, and any residuals."""
        linear = outcome.factor is not None and not (self.options.robust and self.has_rows)
        with Workspace() as work:
            residuals, _ = self.attach(work)
            self._new_task(work, rounding=rounding.method, robust_scale=outcome.robust_scale)
            work.start_rounding(
                outcome.solution, linear and not self.parameters.constrained, rounding
            )
            self._drive(work, "rounding", outcome.solution.root.shape[1])
            return *work.finish_rounding(len(self.parameters.names)), residuals

    def _new_task(self, work: Workspace, rounding: int = -1, robust_scale: float = 1.0) -> None:
        by_differences = self.model.derivatives == "differences"
        cheap = self.model.cheap_derivatives
        options = self.options if self.has_rows else self.options._replace(robust=0)
        m, n = len(self.parameters.names), len(self.data.y) * self.model.in_memory
        columns = 4 * bool(options.robust) + (m + 12) * by_differences
        require_room("minimise" if rounding < 0 else "round", m, n, columns)
        unscaled = not (self.data.weighted or options.absolute_sigma or self.prior_unit)
        habits = self.prior_unit or 1.0, self.linear, self.model.derivatives != "exact", unscaled
        work.new_task(
            self.parameters, options, by_differences, cheap, rounding, robust_scale, *habits
        )

    def _drive(self, work: Workspace, label: str, n_to_round: int | None) -> None:
        n_parameters = len(self.parameters.names)
        if not self.options.progress:
            _drive_quietly(self.model, work, n_parameters, None)
            return
        unit = " cycles" if n_to_round is None else " parameters"
        with progress_bar(label, unit, n_to_round) as bar:

            def tick() -> None:
                cycles, n_free = work.progress()
                done = cycles if n_to_round is None else n_to_round - n_free
                bar.update(max(0, done - bar.n))

            _drive_quietly(self.model, work, n_parameters, tick)
            tick()


@np.errstate(all="ignore")
def _drive_quietly(model: Model, work: Workspace, n_parameters: int, tick: Tick) -> None:
    """Overflow at a trial point is the solver's business, not the user's."""
    model.drive(work, n_parameters, tick)


def progress_bar(label: str, unit: str, total: int | None, shown: bool = True) -> Any:
    from tqdm.auto import tqdm  # slow to import, and seldom needed

    return tqdm(desc=label, unit=unit, total=total, disable=not shown, leave=False, miniters=0)
