"""All that describes a fit before it is made, and what comes of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._input.data import Observations
from .._input.parameters import Parameters
from .._models.sources import Model
from .._native import NOTHING, Factor, Floats, Options, Solution, Workspace, codes


class Curve(NamedTuple):
    """The model as the caller gave it, for predictions and plots. A design has no model."""

    model: str | Callable[..., Any] | None = None
    x: Any = None
    columns: tuple[str, ...] = ()  # the names in a formula that are data
    jac: Callable[..., Any] | None = None
    trace: bool = True
    predicts: bool = True


class Outcome(NamedTuple):
    solution: Solution
    residuals: Floats | None  # as Fortran has the data
    factor: Factor | None = None  # of all the parameters, if the model is linear
    status: int = codes.CONVERGED
    cycles: int = 0
    remarks: tuple[str, ...] = ()  # why it failed, or else warnings


class Problem(NamedTuple):
    model: Model
    data: Observations
    parameters: Parameters
    options: Options
    curve: Curve = Curve()
    prior_unit: float = 0.0  # until a fit has found it

    @property
    def has_rows(self) -> bool:
        return self.model.supply != codes.FROM_FACTOR

    @property
    def in_memory(self) -> bool:
        return self.model.supply != codes.FROM_CHUNKS

    def attach(self, work: Workspace) -> tuple[Floats | None, bool]:
        """The array into which sweeps write the residuals, and whether the model is linear."""
        residuals = np.empty(len(self.data.y)) if self.has_rows and self.in_memory else None
        work.set_data(self.data.y, self.data.sigma, NOTHING if residuals is None else residuals)
        return residuals, self.model.attach(work)

    @np.errstate(all="ignore")
    def name_bad_number(self) -> None:
        """Raise for the number that made the first sweep fail, if one can be found."""
        self.model.check(self.data, self.parameters.start, self.parameters.names)
