"""The kinds of noise: how the data of a part scatter about their model."""

from __future__ import annotations

import copy
import math
from typing import Any, NamedTuple, Self

import numpy as np

from .._errors import Remark
from .._input.data import Observations, correlation_root
from .._native import LAWS, Floats, Mask, Program, Workspace, count_deviances, whiten

_LOG_2PI = math.log(2 * math.pi)
_STIRLING = 100  # the count from which the series is exact, and the plain form cancels


class SigmaRule(NamedTuple):
    """A sigma that follows the fit. The first n_fitted columns are for the fitted values."""

    program: Program
    columns: Floats
    n_fitted: int


class Noise:
    """Independent normal errors. A datum that is left out has an infinite sigma."""

    law = "normal"
    loss_name = "chi2"
    residual_kind = "standardised"
    is_absolute = False  # whether it fixes the scale of the errors
    is_independent = True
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
            work.set_sigma_rule(*self.rule)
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


class CorrelatedNoise(Noise):
    """Normal errors with a covariance."""

    residual_kind, is_independent = "decorrelated", False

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

    def about_means(self, y: Floats, n_planes: int, weights: Floats | None) -> float:
        ones, y = self.whitened(np.eye(n_planes).repeat(len(y) // n_planes, 0)), self.whitened(y)
        return float(((y - ones @ np.linalg.lstsq(ones, y)[0]) ** 2).sum())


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
        """That of counts whose means are the counts themselves."""
        counts = y[self.used(len(y))]
        high = counts[counts >= _STIRLING]
        low, repeats = np.unique(counts[(counts > 0) & (counts < _STIRLING)], return_counts=True)
        terms = [math.lgamma(count + 1) + count - count * math.log(count) for count in low.tolist()]
        series = np.log(2 * np.pi * high) + 1 / (6 * high) - 1 / (180 * high**3)
        return float(2 * repeats @ np.array(terms) + series.sum())

    def about_means(self, y: Floats, n_planes: int, weights: Floats | None) -> float:
        pairs = zip(y.reshape(n_planes, -1), self.used(len(y)).reshape(n_planes, -1), strict=True)
        planes = [counts[used] for counts, used in pairs if used.any()]
        return float(sum(count_deviances(a, np.full(len(a), a.mean())).sum() for a in planes))


NOISES: dict[str, type[Noise]] = {"normal": Noise, "poisson": Counts}
