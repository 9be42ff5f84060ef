"""A value with its errors."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._native import Floats, Matrix, compact


@dataclass(frozen=True, eq=False)
class Estimate:
    """A parameter, a derived quantity or a prediction: numbers, or arrays of one shape.

    Attributes
    ----------
    value
    stderr
        One standard error.
    uncertainty
        Half the width of the interval at the fit's confidence.
    """

    value: Any
    stderr: Any
    uncertainty: Any
    _components: Matrix | None = field(default=None, repr=False, kw_only=True)

    @property
    def covariance(self) -> Floats:
        """The covariance between the values, which are taken in flattened order."""
        stderr = np.ravel(self.stderr)
        if self._components is None:
            return np.diag(stderr**2)
        components = compact(self._components)
        covariance: Floats = components @ components.T
        open_ended = np.isinf(stderr)
        covariance[open_ended] = covariance[:, open_ended] = np.nan
        np.fill_diagonal(covariance, stderr**2)
        return covariance

    @property
    def correlation(self) -> Floats:
        stderr = np.ravel(self.stderr)
        stderr = np.where(stderr == 0, 1.0, stderr)
        with np.errstate(invalid="ignore"):
            correlation: Floats = self.covariance / stderr / stderr[:, None]
        np.fill_diagonal(correlation, 1.0)
        return correlation

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Estimate) and all(
            np.array_equal(getattr(self, name), getattr(other, name), equal_nan=True)
            for name in ("value", "stderr", "uncertainty")
        )
