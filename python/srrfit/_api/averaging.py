"""Averaging a quantity over models: Le Roy (1998), section VII."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._analysis.derived import Quantity
from .._analysis.estimate import Estimate
from .._input.data import read_only
from .._native import Floats
from .result import Fit


@dataclass(frozen=True, eq=False)
class ModelAverage(Estimate):
    """The average, with each model's part in it. As in eq. 11, the uncertainty is 3 stderr."""

    labels: tuple[Any, ...] = field(repr=False)
    values: Floats = field(repr=False)
    uncertainties: Floats = field(repr=False)
    dse: Floats = field(repr=False)
    weights: Floats = field(repr=False)  # eq. 12, scaled to a sum of 1

    def __str__(self) -> str:
        width = max(len("average"), *(len(str(label)) for label in self.labels))
        lines = [f"{'model':{width}}  {'value':>20}  uncertainty        DSE   weight"]
        rows = zip(
            self.labels, self.values, self.uncertainties, self.dse, self.weights, strict=True
        )
        for label, value, uncertainty, dse, weight in rows:
            lines.append(
                f"{label!s:{width}}  {value:20.12g}  {uncertainty:11.2g}  {dse:9.4g}  {weight:7.4f}"
            )
        lines.append(f"{'average':{width}}  {self.value:20.12g}  {self.uncertainty:11.2g}")
        return "\n".join(lines)


def average_models(fits: Iterable[Fit] | Mapping[Any, Fit], quantity: Quantity) -> ModelAverage:
    """Average a quantity over fits of different models to the same data (eqs. 10 to 12).

    Parameters
    ----------
    fits
        A list of fits, or a mapping from labels to fits.
    quantity
        A parameter's name, or a formula or function of the parameters.
    """
    labelled = dict(fits) if isinstance(fits, Mapping) else dict(enumerate(fits))
    if not labelled or not all(isinstance(fit, Fit) for fit in labelled.values()):
        raise ValueError("fits must hold at least one Fit, and nothing else")
    if len({fit.confidence for fit in labelled.values()}) > 1:
        raise ValueError("the fits differ in confidence; give them all the same")
    rows = []
    for label, fit in labelled.items():
        try:
            estimate = fit.propagate(quantity)
        except ValueError as error:
            raise ValueError(f"in fits[{label!r}], {error}") from None
        if np.ndim(estimate.value):
            raise ValueError("quantity must be one number; average several one at a time")
        if not (estimate.uncertainty > 0 and math.isfinite(estimate.value + fit.dse)):
            raise ValueError(f"fits[{label!r}] gives quantity no uncertainty to weigh it by")
        rows.append((estimate.value, estimate.stderr, estimate.uncertainty, fit.dse))
    values, stderr, uncertainties, dse = np.array(rows).T
    widths = uncertainties * (1 + dse)
    known = np.isfinite(widths)
    if not known.any():
        raise ValueError("none of the fits determines quantity")
    weights = (widths.min() / widths) ** 2  # eq. 12
    weights /= weights.sum()
    mean = float(weights @ values)  # eq. 10
    spread = math.sqrt(weights[known] @ ((values - mean) ** 2 + stderr**2)[known])  # eq. 11
    columns = map(read_only, (values, uncertainties, dse, weights))
    return ModelAverage(mean, spread, 3 * spread, tuple(labelled), *columns)
