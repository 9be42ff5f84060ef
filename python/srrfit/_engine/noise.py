"""The kinds of noise: how the data of a part scatter about their model."""

from __future__ import annotations

import copy
import math
from typing import Any, NamedTuple, Self

import numpy as np

from .._errors import Remark
from .._input.data import Observations, correlation_root
from .._native import LAWS, NOTHING, Floats, Mask, Program, Workspace, count_deviances, whiten

_LOG_2PI = math.log(2 * math.pi)
_STIRLING = 100  # the count from which the series is exact, and the plain form cancels


class SigmaRule(NamedTuple):
    """A sigma that follows the fit, or has parameters. The first n_fitted columns are for the
    fitted values."""

    program: Program
    columns: Floats
    n_fitted: int
    names: tuple[str, ...] = ()  # of the parameters that the program numbers


class Noise:
    """Independent normal errors. A datum that is left out has an infinite sigma."""

    law = "normal"
    loss_name = "chi2"
    residual_kind = "standardised"
    is_absolute = False  # whether it fixes the scale of the errors
    is_independent = True
    formula = ""  # of sigma, if it had one for all its rows
    rule: SigmaRule | None = None  # which writes sigma, while the fit goes on
    sigma_x: Floats | None = None  # with a column for each variable that has errors
    shifted: tuple[Any, ...] = ()  # the keys of those variables
    n_sharing = 1  # the responses that have one x between them
    is_exact: Mask | None = None  # the rows whose y has no error, and whose sigma is only a unit

    def __init__(self, data: Observations) -> None:
        self.sigma, self.is_given = data.sigma, data.weighted

    def replacing(self, **changes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    @property
    def unknowns(self) -> tuple[str, ...]:
        """The names of its parameters, until they have been fitted."""
        return self.rule.names if self.rule else ()

    def numbered(self, names: tuple[str, ...]) -> Self:
        """With its parameters in their places among those of all the parts."""
        if self.rule is None:
            return self
        program = self.rule.program.renumbered([names.index(name) for name in self.rule.names])
        return self.replacing(rule=self.rule._replace(program=program, names=names))

    def settled(self, values: Floats) -> Self:
        """As a fit has left it, with these values of the parameters."""
        return self.replacing(rule=None)

    def in_unit_of_data(self, residuals: Floats) -> Floats:
        return residuals

    def shift(self, keys: tuple[Any, ...], sigma_x: Floats, data: Observations) -> None:
        """Take errors in x. Beside those, y need have none."""
        self.sigma_x, self.shifted = sigma_x, keys
        if not (self.sigma == 0).any():
            return
        self.is_exact = np.broadcast_to(self.sigma == 0, data.y.shape)
        for row in np.flatnonzero(self.is_exact & ~sigma_x.any(axis=1))[:1]:
            raise ValueError(
                f"row {data.row(row)} has no error in y or in x, which gives it infinite weight; "
                "give it a positive sigma or sigma_x"
            )
        unit = np.nan_to_num(data.y[data.used()].std()) or 1.0
        self.sigma = np.where(self.sigma == 0, unit, self.sigma)

    @property
    def errors_in_y(self) -> Floats:
        return self.sigma if self.is_exact is None else np.where(self.is_exact, 0.0, self.sigma)

    def remarks(self, data: Observations) -> tuple[Remark, ...]:
        """What is doubtful about these data, under this noise. Raises if they are impossible."""
        return ()

    def attach(self, work: Workspace, place: int, y: Floats, residuals: Floats) -> Floats | None:
        """Begin a part with this noise. With errors in x, give the array that gets the shifts."""
        work.set_data(y, self.sigma, residuals, LAWS.index(self.law), place)
        if self.rule is not None:
            work.set_sigma_rule(*self.rule[:3], len(self.rule.names))
        return (
            None
            if self.sigma_x is None
            else work.set_x_errors(self.sigma_x, self.n_sharing, self.is_exact)
        )

    def used(self, n_rows: int) -> Mask:
        is_used = self.sigma != np.inf
        return is_used if len(is_used) == n_rows else np.broadcast_to(is_used, n_rows)

    @np.errstate(all="ignore")
    def whitened(self, rows: Floats) -> Floats:
        """Residuals or derivatives, as they count in chi2. Rows that are left out are 0."""
        return np.where(self.sigma != np.inf, rows.T / self.sigma, 0.0).T

    def standardised(self, y: Floats, residuals: Floats) -> Floats:
        """The signed root of each datum's share of chi2, before any robust weight."""
        return self.whitened(residuals)

    def error_bars(self, y: Floats) -> Floats | None:
        return np.broadcast_to(self.errors_in_y, y.shape) if self.is_given else None

    def draw(self, means: Floats, scale: float, rng: np.random.Generator) -> Floats:
        """New data about these values of the model, which may have a row for each of many draws."""
        draws = self._unit_draws(means.shape, rng)
        draws *= scale * np.where(self.sigma != np.inf, self.errors_in_y, 0.0)
        return np.add(draws, means, out=draws)

    def _unit_draws(self, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        return rng.standard_normal(shape)

    def widths(self, n_rows: int) -> Floats:
        """For each datum in use: its standard deviation, given the data before it."""
        return np.broadcast_to(self.sigma, n_rows)[self.used(n_rows)]

    def constant(self, y: Floats) -> float:
        """-2 log likelihood, less chi2."""
        widths = self.widths(len(y))
        return len(widths) * _LOG_2PI + 2 * float(np.log(widths).sum())

    def about_means(self, y: Floats, n_planes: int, weights: Floats | None) -> float:
        """The chi2 of the best constant in each plane, with any robust weights."""
        roots, total = np.broadcast_to(1 / self.sigma, y.shape), 0.0
        roots = roots if weights is None else roots * np.sqrt(np.nan_to_num(weights))
        for values, root in zip(y.reshape(n_planes, -1), roots.reshape(n_planes, -1), strict=True):
            if (root > 0).any():
                rises, some = values[root > 0] - values[root > 0][0], root[root > 0]  # so 0 if flat
                mean = np.average(rises, weights=(some / some.max()) ** 2)
                total += float((((rises - mean) * some) ** 2).sum())
        return total


class DependentNoise(Noise):
    """Normal errors that are not independent."""

    residual_kind, is_independent = "decorrelated", False

    def about_means(self, y: Floats, n_planes: int, weights: Floats | None) -> float:
        ones, y = self.whitened(np.eye(n_planes).repeat(len(y) // n_planes, 0)), self.whitened(y)
        return float(((y - ones @ np.linalg.lstsq(ones, y)[0]) ** 2).sum())


class CorrelatedNoise(DependentNoise):
    """With a covariance."""

    def __init__(self, data: Observations) -> None:
        super().__init__(data)
        self.root = correlation_root(data)

    def attach(self, work: Workspace, place: int, y: Floats, residuals: Floats) -> None:
        super().attach(work, place, y, residuals)
        work.set_correlation(self.root)

    def whitened(self, rows: Floats) -> Floats:
        return whiten(self.root, super().whitened(rows))

    def _unit_draws(self, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        return rng.standard_normal(shape) @ self.root

    def widths(self, n_rows: int) -> Floats:
        widths: Floats = super().widths(n_rows) * self.root.diagonal()[self.used(n_rows)]
        return widths


class AutocorrelatedNoise(DependentNoise):
    """In chains of rows, one for each group. With no times, they go from one row to the next."""

    value, place = 0.0, -1  # of rho or the length; and its place, while it is unknown

    def __init__(self, data: Observations, groups: Floats, times: Floats) -> None:
        super().__init__(data)
        self.groups, self.times = groups, times

    @property
    def name(self) -> str:
        return "length" if len(self.times) else "rho"

    @property
    def unknowns(self) -> tuple[str, ...]:
        if self.name in super().unknowns and self.place < 0:
            raise ValueError(f"sigma has {self.name}, which is the autocorrelation's; rename it")
        return *super().unknowns, self.name

    def numbered(self, names: tuple[str, ...]) -> Self:
        return super().numbered(names).replacing(place=names.index(self.name))

    def settled(self, values: Floats) -> Self:
        value = float(values[self.place]) if self.place >= 0 else self.value
        return self.replacing(rule=None, value=value, place=-1)

    def attach(self, work: Workspace, place: int, y: Floats, residuals: Floats) -> None:
        super().attach(work, place, y, residuals)
        if (row := work.set_autocorrelation(self.groups, self.times, self.value, self.place)) >= 0:
            raise ValueError(
                f"row {row} has the time of another row of its group, so autocorrelation would "
                "make their errors equal; average such rows, or give autocorrelation=True"
            )

    def _along_chains(self, rows: Floats, colours: bool) -> tuple[Floats, Floats]:
        columns = np.array(rows.reshape(len(rows), -1), order="F")
        with Workspace() as work:
            self.attach(work, 0, self.groups, NOTHING)
            widths = work.use_autocorrelation(columns, colours)
        return columns.reshape(rows.shape), widths

    def whitened(self, rows: Floats) -> Floats:
        return self._along_chains(super().whitened(rows), False)[0]

    def _unit_draws(self, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        return self._along_chains(rng.standard_normal(shape).T, True)[0].T

    def widths(self, n_rows: int) -> Floats:
        shares = self._along_chains(np.zeros(n_rows), False)[1]
        widths: Floats = super().widths(n_rows) * shares[self.used(n_rows)]
        return widths


def _of_exact_means(counts: Floats) -> float:
    """-2 log likelihood of counts whose means are the counts themselves."""
    high = counts[counts >= _STIRLING]
    low, repeats = np.unique(counts[(counts > 0) & (counts < _STIRLING)], return_counts=True)
    terms = [math.lgamma(count + 1) + count - count * math.log(count) for count in low.tolist()]
    series = np.log(2 * np.pi * high) + 1 / (6 * high) - 1 / (180 * high**3)
    return float(2 * repeats @ np.array(terms) + series.sum())


class Counts(Noise):
    """Poisson's law. sigma is 1 for the data in use."""

    law, loss_name, is_absolute = "poisson", "deviance", True

    def remarks(self, data: Observations) -> tuple[Remark, ...]:
        data.check_counts()
        return data.fractions()

    @np.errstate(all="ignore")
    def standardised(self, y: Floats, residuals: Floats) -> Floats:
        roots = np.copysign(np.sqrt(count_deviances(y, y - residuals)), residuals)
        return np.where(self.used(len(y)), roots, 0.0)

    def error_bars(self, y: Floats) -> Floats:
        return np.sqrt(np.maximum(y, 0))

    def draw(self, means: Floats, scale: float, rng: np.random.Generator) -> Floats:
        return rng.poisson(np.where(self.sigma != np.inf, np.maximum(means, 0), 0)).astype(float)

    def constant(self, y: Floats) -> float:
        return _of_exact_means(y[self.used(len(y))])

    def about_means(self, y: Floats, n_planes: int, weights: Floats | None) -> float:
        pairs = zip(y.reshape(n_planes, -1), self.used(len(y)).reshape(n_planes, -1), strict=True)
        planes = [counts[used] for counts, used in pairs if used.any()]
        return float(sum(count_deviances(a, np.full(len(a), a.mean())).sum() for a in planes))


class Successes(Noise):
    """The binomial law. y is the share of successes, and sigma is one over the trials."""

    law, loss_name, is_absolute = "binomial", "deviance", True

    @property
    def trials(self) -> Floats:
        return np.round(1 / self.sigma)

    def in_unit_of_data(self, residuals: Floats) -> Floats:
        return np.where(self.sigma != np.inf, residuals * self.trials, np.nan)

    def _deviances(self, y: Floats, chances: Floats) -> Floats:
        n, used = self.trials, self.used(len(y))
        both = count_deviances(n * y, n * chances) + count_deviances(n * (1 - y), n * (1 - chances))
        return np.where(used, both, 0.0)

    @np.errstate(all="ignore")
    def standardised(self, y: Floats, residuals: Floats) -> Floats:
        return np.copysign(np.sqrt(self._deviances(y, y - residuals)), residuals)

    @np.errstate(all="ignore")
    def error_bars(self, y: Floats) -> Floats:
        return np.sqrt(y * (1 - y) * self.sigma)

    def draw(self, means: Floats, scale: float, rng: np.random.Generator) -> Floats:
        n, chances = self.trials.astype(np.int64), np.clip(np.nan_to_num(means), 0, 1)
        shares: Floats = rng.binomial(n, chances) / np.maximum(n, 1)
        return shares

    def constant(self, y: Floats) -> float:
        used = self.used(len(y))
        n = self.trials[used]
        sides = _of_exact_means(n * y[used]) + _of_exact_means(n * (1 - y[used]))
        return sides - _of_exact_means(n)

    def about_means(self, y: Floats, n_planes: int, weights: Floats | None) -> float:
        n = self.trials.reshape(n_planes, -1)
        means = np.nansum(n * y.reshape(n.shape), axis=1) / np.maximum(n.sum(axis=1), 1)
        return float(self._deviances(y, means.repeat(n.shape[1])).sum())


NOISES: dict[str, type[Noise]] = {"normal": Noise, "poisson": Counts, "binomial": Successes}
