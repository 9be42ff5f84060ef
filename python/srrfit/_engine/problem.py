"""Every fit is a list of parts, each with its model and its noise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._errors import Remark
from .._input.data import Observations
from .._input.layout import Layout
from .._input.parameters import Parameters
from .._models.curves import Curve
from .._models.sources import Model
from .._native import NOTHING, Factor, Floats, Mask, Options, Solution, Workspace, codes
from .noise import Noise

_FEWEST_TO_GROUP = 48  # parameters: with fewer, dense rows are the faster
# Of several parts, the first of these that any has is the supply of the whole.
_SUPPLIES = codes.FROM_CHUNKS, codes.FROM_VALUES, codes.FROM_DERIVATIVES, codes.FROM_FACTOR


class Misses(NamedTuple):
    """What the sweeps of a part write."""

    residuals: Floats  # with errors in x, the distances from the curve, in units of y
    shifts: Floats | None = None  # with errors in x, the residuals in each x and then in y

    @property
    def in_y(self) -> Floats:
        return self.residuals if self.shifts is None else self.shifts[:, -1]


class Part(NamedTuple):
    """One set of data. Its y is empty if the data are elsewhere, or gone."""

    model: Model
    y: Floats
    noise: Noise
    layout: Layout
    curve: Curve
    remarks: tuple[Remark, ...] = ()  # on its data

    @property
    def data(self) -> Observations:
        return Observations(self.y, self.noise.sigma, first_row=self.layout.first_row)

    @property
    def used(self) -> Mask:
        return self.noise.used(len(self.y))

    def normalised(self, misses: Misses) -> Floats:
        """Each residual by itself, in units of its noise; NaN for a datum that is left out."""
        found = misses.residuals / self.noise.sigma
        if self.noise.is_independent:
            found = self.noise.standardised(self.y, misses.residuals)
        return np.where(self.used, found, np.nan)

    def attach(
        self, work: Workspace, n_parameters: int, by_slots: bool = False, place: int = 0
    ) -> tuple[Misses, bool]:
        """Describe it to the workspace, and tell whether its model is linear."""
        residuals = np.empty(len(self.y))
        shifts = self.noise.attach(work, place, self.y, residuals)
        linear = self.model.attach(work, n_parameters, by_slots, len(self.noise.shifted))
        return Misses(residuals, shifts), linear


class Problem(NamedTuple):
    parts: tuple[Part, ...]
    parameters: Parameters
    options: Options
    is_list: bool = False  # whether the caller gave the sets as a list
    prior_unit: float = 0.0  # until a fit has found it
    factor: Factor | None = None  # of a linear model, in place of its rows
    weighed_at: Floats | None = None  # for data in chunks: the values that their sigma follows
    unknowns: tuple[str, ...] = ()  # the parameters of the noise, until a fit has found them

    @property
    def supply(self) -> int:
        if self.factor is not None:
            return codes.FROM_FACTOR
        if len(self.parts) == 1:
            return self.parts[0].model.supply
        found = {part.model.supply for part in self.parts}
        return next((supply for supply in _SUPPLIES if supply in found), codes.FROM_SOURCE)

    @property
    def by_slots(self) -> bool:
        """Whether the rows are sparse, with an entry for each slot of their model."""
        if len(self.parts) == 1:
            return self.parts[0].model.needs_slots
        return len(self.parameters.names) >= _FEWEST_TO_GROUP or any(
            part.model.needs_slots or part.model.supply > codes.FROM_CHUNKS for part in self.parts
        )

    @property
    def in_memory(self) -> bool:
        return all(len(part.y) for part in self.parts)

    @property
    def is_global(self) -> bool:
        return self.is_list or bool(self.parameters.families)

    @property
    def is_one_curve(self) -> bool:
        """Whether there is one set, with one response and no labels."""
        first = self.parts[0]
        return not (self.is_list or first.curve.indices or first.layout.responses)

    @property
    def is_weighted(self) -> bool:
        return self.parts[0].noise.is_given or self.has_absolute_noise

    @property
    def has_absolute_noise(self) -> bool:
        return any(part.noise.is_absolute for part in self.parts)

    @property
    def derivatives(self) -> str:
        found = {part.model.derivatives for part in self.parts}
        return next((kind for kind in ("differences", "supplied") if kind in found), "exact")

    def with_parts(self, **changes: list[object]) -> Problem:
        """Each keyword names a field of the parts, and lists its new values."""
        rows = zip(self.parts, *changes.values(), strict=True)
        parts = (part._replace(**dict(zip(changes, new, strict=True))) for part, *new in rows)
        return self._replace(parts=tuple(parts))

    def starting_at(self, values: Floats) -> Problem:
        """With no search."""
        options = self.options._replace(search=-1)
        return self._replace(parameters=self.parameters.starting_at(values), options=options)


class FittedNoise(NamedTuple):
    """The parameters of the noise."""

    names: tuple[str, ...] = ()
    values: Floats = NOTHING
    stderr: Floats = NOTHING
    has_scale: bool = False  # whether they set the size of the errors, in place of the DSE


class Outcome(NamedTuple):
    solution: Solution
    misses: tuple[Misses, ...] | None  # of each part, if the rows were swept in memory
    factor: Factor | None = None  # of all the parameters, if the model is linear
    status: int = codes.CONVERGED
    cycles: int = 0
    remarks: tuple[Remark, ...] = ()  # why it failed, or else warnings
    noise: FittedNoise = FittedNoise()
