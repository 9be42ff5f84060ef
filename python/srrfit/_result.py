"""The result of a fit. What goes beyond reading it is in modules that are imported on first use."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from ._binding import (
    AT_BOUND,
    FIXED,
    TIED,
    Floats,
    Status,
    chi2_tail,
    robust_weights,
)
from ._data import read_only
from ._decimals import count_digits, shortest_text
from ._errors import ConvergenceError, listing, suggestion, warn
from ._estimate import Estimate
from ._options import SHORTEST, Rounding, rounding_options
from ._problem import Outcome, Problem

if TYPE_CHECKING:
    from ._intervals import Interval, Simulation

Quantity = str | Callable[..., Any]

_FAILURES: dict[int, str] = {
    Status.OUT_OF_CYCLES: "the fit did not converge in {cycles} cycles; "
    "start closer to the solution, or raise max_cycles",
    Status.STALLED: "the fit stalled where no step lowers chi2, which is not a minimum; "
    "start elsewhere, and check that the model has no jump{derivatives}",
    Status.RUNS_AWAY: "the fit did not converge: parameters grow without limit while their effects "
    "cancel; start elsewhere, bound them, or take a simpler model",
    Status.UNSETTLED: "the fit did not converge: the weights never settle; "
    "give sigma, or other robust weights",
    Status.NO_EFFECT: "no parameter has any effect on the model here ({names}); start elsewhere",
}


class Origin(NamedTuple):
    """Where a rounded fit came from."""

    fit: Fit
    rounding: Rounding


class Fit:
    """The immutable result of a fit. Arrays are in the order of ``names``."""

    __module__ = "srrfit"
    __slots__ = ("_checksum", "_origin", "_outcome", "_problem")

    def __init__(self, problem: Problem, outcome: Outcome, origin: Origin | None = None) -> None:
        self._problem = problem
        self._outcome = outcome
        self._origin = origin
        self._checksum: int = origin.fit._checksum if origin else problem.data.checksum()

    @property
    def names(self) -> tuple[str, ...]:
        return self._problem.parameters.names

    @property
    def values(self) -> Floats:
        return read_only(self._outcome.solution.values)

    @property
    def stderr(self) -> Floats:
        """One standard error: 0 if fixed, inf if undetermined, NaN at a bound."""
        return read_only(self._outcome.solution.stderr)

    @property
    def uncertainty(self) -> Floats:
        """Half the width of each interval at ``confidence``."""
        return read_only(self._outcome.solution.uncertainty)

    @property
    def sensitivity(self) -> Floats:
        """The change in each value alone that moves the model by 0.1/M of the scatter."""
        return read_only(self._outcome.solution.sensitivity)

    @property
    def correlation(self) -> Floats:
        return read_only(self._outcome.solution.correlation)

    @property
    def covariance(self) -> Floats:
        solution = self._outcome.solution
        stderr = np.where(solution.roles == AT_BOUND, 0.0, solution.stderr)
        with np.errstate(all="ignore"):
            covariance = solution.correlation * stderr * stderr[:, None]
            np.fill_diagonal(covariance, solution.stderr**2)
        return read_only(covariance)

    @property
    def n_data(self) -> int:
        """The data that were used."""
        return self._outcome.solution.n_data

    @property
    def dof(self) -> int:
        return self._outcome.solution.dof

    @property
    def chi2(self) -> float:
        return self._outcome.solution.chi2

    @property
    def dse(self) -> float:
        """The dimensionless standard error, sqrt(chi2/dof)."""
        return self._outcome.solution.dse

    @property
    def p_value(self) -> float | None:
        """The chance of a chi2 this large; None if no sigma was given, or the fit is robust."""
        known = self._problem.data.weighted and not self._problem.options.robust
        return self._outcome.solution.p_value if known else None

    @property
    def confidence(self) -> float:
        return self._problem.options.confidence

    @property
    def absolute_sigma(self) -> bool:
        return self._problem.options.absolute_sigma

    @property
    def undetermined(self) -> tuple[str, ...]:
        """The parameters that the data do not determine."""
        return self._named(self._outcome.solution.null.any(axis=1))

    @property
    def at_bound(self) -> tuple[str, ...]:
        """The parameters that ended on a bound. The others' errors are with these held."""
        return self._named(self._outcome.solution.roles == AT_BOUND)

    @property
    def derivatives(self) -> str:
        """Where the derivatives came from: "exact", "supplied" or "differences"."""
        return self._problem.model.derivatives

    @property
    def cycles(self) -> int:
        """The steps that the solver took; 0 for a plain linear fit."""
        return self._outcome.cycles

    @property
    def residuals(self) -> Any:
        """Observed minus calculated, for every row; lazy for Dask, None if no rows were kept."""
        problem = self._problem
        if not problem.model.in_memory:
            return problem.model.lazy_residuals(self.values)
        residuals = self._raw_residuals()
        return None if residuals is None else read_only(problem.data.restore(residuals))

    @property
    def robust_weights(self) -> Floats | None:
        """What multiplied each datum's 1/sigma**2 in a robust fit; otherwise None."""
        problem = self._problem
        residuals = self._raw_residuals() if problem.options.robust else None
        if residuals is None:
            return None
        self._check_sigma()
        standardised = np.where(problem.data.used(), residuals / problem.data.sigma, np.nan)
        weights = robust_weights(problem.options.robust, self._outcome.robust_scale, standardised)
        weights[np.isnan(standardised)] = np.nan
        return read_only(problem.data.restore(weights))

    @property
    def text(self) -> tuple[str, ...]:
        """The shortest decimal of each value; ``float(text)`` is exactly the value."""
        return tuple(map(shortest_text, self._outcome.solution.values.tolist()))

    @property
    def digits(self) -> int:
        """The significant digits in all the values that are neither fixed nor tied."""
        pairs = zip(self.text, self._outcome.solution.roles, strict=True)
        return sum(count_digits(text) for text, role in pairs if role not in (FIXED, TIED))

    @property
    def unrounded(self) -> Fit:
        """The fit that this one was rounded from, or else itself."""
        return self._origin.fit if self._origin else self

    def __getitem__(self, name: str) -> Estimate:
        if name not in self.names:
            raise KeyError(f"there is no parameter {name!r}; {suggestion(name, self.names)}")
        j, solution = self.names.index(name), self._outcome.solution
        return Estimate(*(float(array[j]) for array in solution[:3]))

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def round(
        self,
        method: str = "srr",
        *,
        order: str = "uncertain",
        digit: int = 1,
        drop_insignificant: bool = False,
        tolerance: float | None = None,
        progress: bool | None = None,
    ) -> Self:
        """Round the values to few digits that still reproduce the data.

        Parameters
        ----------
        method
            "srr" rounds one parameter at a time and refits the rest. "shortest" searches for the
            fewest digits within a budget for chi2. "sensitivity" and "uncertainty" round every
            value at that quantity, without refitting.
        order
            "uncertain" takes the largest relative uncertainty first; "last" goes last to first.
        digit
            The significant digit of the uncertainty, or the sensitivity, at which to round.
        drop_insignificant
            Round as NLLSSRR does: a value under half its uncertainty becomes 0, and the last
            parameter is rounded at its uncertainty like the others.
        tolerance
            The fraction by which the DSE may grow. By default "srr" raises chi2 by at most
            s**2 min(0.21 dof, 2 M), which keeps the DSE within 10%, and "shortest" by no more.
        progress
            Show a progress bar; by default, if the fit did.

        Returns
        -------
        Fit
            With the rounded values and their chi2 and DSE, and the errors of the original fit.
        """
        rounding = rounding_options(method, order, digit, drop_insignificant, tolerance)
        fit = self.unrounded
        checks_on_data = rounding.method == SHORTEST and fit._problem.has_rows
        problem = fit._problem_for("round", with_rows=checks_on_data)
        if progress is not None:
            problem = problem._replace(options=problem.options._replace(progress=progress))
        over_budget, values, misfit, residuals = problem.round(fit._outcome, rounding)
        chi2 = misfit * misfit
        solution = fit._outcome.solution._replace(
            values=values,
            chi2=chi2,
            dse=misfit / math.sqrt(fit.dof) if fit.dof else math.nan,
            p_value=chi2_tail(chi2, fit.dof),
        )
        if over_budget:
            what, before, after = (
                ("the DSE", fit.dse, solution.dse) if fit.dof else ("chi2", fit.chi2, chi2)
            )
            warn(
                f"this rounding spoils the fit: {what} is {before:.4g} before and {after:.4g} "
                "after; take more digits, or plain SRR"
            )
        outcome = fit._outcome._replace(solution=solution, residuals=residuals)
        return type(self)(fit._problem, outcome, Origin(fit, rounding))

    def predict(self, x: Any, *, sigma: Any = None) -> Estimate:
        """The model at x, which for ``fit_linear`` is rows of the design.

        With sigma, the errors are those of a new observation with that uncertainty. It is on the
        scale of the fit's sigma, so ``sigma=1`` suits a fit that was given none.
        """
        from ._derived import predict

        return predict(self, x, sigma)

    def propagate(
        self, quantity: Quantity | Sequence[Quantity] | Mapping[str, Quantity]
    ) -> Estimate:
        """A formula or a function of the parameters by name, or a list of them, with its errors."""
        from ._derived import propagate

        return propagate(self, quantity)

    def to_uncertainties(self) -> dict[str, Any]:
        """The parameters as correlated numbers of the ``uncertainties`` package, by name."""
        from ._derived import to_uncertainties

        return to_uncertainties(self)

    def profile(self, name: str) -> Interval:
        """(low, high), where chi2 reaches its limit with the other parameters refitted."""
        from ._intervals import profile

        return profile(self.unrounded, name)

    def region(self, name1: str, name2: str, *, points: int = 200) -> Floats:
        """Points on the joint confidence ellipse of two parameters, one in each row."""
        from ._intervals import region

        return region(self.unrounded, name1, name2, points)

    def monte_carlo(self, n: int, seed: Any = None, *, progress: bool = False) -> Simulation:
        """Refit n sets of synthetic data with normal errors."""
        from ._intervals import monte_carlo

        return monte_carlo(self.unrounded, n, seed, progress)

    def report(self, format: str = "text") -> str:
        """The result as "text", "markdown", "latex", "html" or "csv"."""
        from ._formats import render

        return render(self, format)

    def plot(self, kind: str = "fit") -> Any:
        """A matplotlib figure of the "fit", the "residuals" or the "correlation"."""
        from ._plot import plot

        return plot(self, kind)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, without its data, as JSON that ``srrfit.load`` reads."""
        from ._storage import save

        save(self, path)

    def __str__(self) -> str:
        return self.report()

    def __repr__(self) -> str:
        pairs = zip(self.names, self.text, strict=True)
        return f"<Fit {listing((f'{name}={text}' for name, text in pairs), 6)}; dse={self.dse:.4g}>"

    def _repr_html_(self) -> str:
        return self.report("html")

    def _named(self, mask: Any) -> tuple[str, ...]:
        return tuple(self.names[j] for j in np.flatnonzero(mask))

    def _raw_residuals(self) -> Floats | None:
        if self._outcome.residuals is None and self.unrounded._outcome.residuals is not None:
            problem = self.unrounded._problem_for("find the residuals", with_rows=True)
            self._outcome = self._outcome._replace(
                residuals=problem.evaluate(self._outcome.solution.values)[0]
            )
        return self._outcome.residuals

    def _problem_for(self, purpose: str, with_rows: bool = False) -> Problem:
        """The problem, as its factor if that will do, and else after a check of its data."""
        problem = self._problem if with_rows else self._problem.on_factor(self._outcome.factor)
        problem = problem._replace(prior_unit=self._outcome.prior_unit)
        if problem.has_rows:
            if problem.model.is_lost:
                raise ValueError(f"a loaded fit has no data; fit again in order to {purpose}")
            self._check_data()
        return problem

    def _check_sigma(self) -> None:
        if self._problem.data.checksum() != self._checksum:
            raise ValueError("sigma was changed after the fit; fit again, or pass a copy")

    def _check_data(self) -> None:
        """The data are not copied, so see that they still give the same residuals."""
        self._check_sigma()
        if not self._problem.still_gives(self._outcome):
            raise ValueError(
                "the data or the model were changed after the fit; fit again, or pass copies"
            )


def conclude(problem: Problem, outcome: Outcome) -> Fit:
    """The Fit, after raising or warning for whatever is wrong with it."""
    fit = Fit(problem, outcome)
    if outcome.status != Status.CONVERGED:
        message = _FAILURES[outcome.status].format(
            cycles=outcome.cycles,
            names=listing(fit.names),
            derivatives=" and its derivatives are right" * (fit.derivatives == "supplied"),
        )
        raise ConvergenceError(message, fit)
    if outcome.solution.null.size:
        warn(
            f"the data do not determine {listing(fit.undetermined)}, so the errors are infinite; "
            "fix or remove one of them, start elsewhere if one has no effect here, "
            "or subtract an offset from x if it is far from zero"
        )
    if outcome.solution.dof == 0 and not problem.options.absolute_sigma:
        warn(
            "there are as many parameters as data, so the errors are NaN; "
            "give more data, or sigma with absolute_sigma=True"
        )
    return fit
