"""The model of a global fit: sets of data, each with a model of a few slots for parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from .._input.data import Observations
from .._native import Floats, Matrix, Members, Workspace, as_dense, codes, stacked
from .callbacks import CallbackModel
from .function import FunctionModel
from .rows import FormulaModel
from .sources import ProgramModel


class PerDatum:
    """A function that gets arrays for some of its parameters, even where it is tried on numbers."""

    def __init__(self, function: Callable[..., Any], spread: Sequence[bool], shape: Any) -> None:
        self.function, self.spread, self.shape = function, spread, shape

    def __call__(self, x: Any, *parameters: Any) -> Any:
        pairs = zip(parameters, self.spread, strict=True)
        plain = (float, np.float64)  # and not the symbols of a trace
        return self.function(
            x, *(np.full(self.shape, p) if wide and type(p) in plain else p for p, wide in pairs)
        )


class SetModel(NamedTuple):
    """The model of one set."""

    model: ProgramModel | FunctionModel
    members: Members
    shape: tuple[int, ...] = ()  # in which a function gets its members

    def arguments(self, point: Floats) -> list[Any]:
        found = (point[self.members.of_slot(k)] for k in range(len(self.members.base)))
        return [value.reshape(self.shape) if value.ndim else value for value in found]

    def table(self, point: Floats, derivatives: bool) -> tuple[Floats, Floats | None]:
        """The derivatives are by the slots."""
        if isinstance(self.model, FunctionModel):
            return self.model.table_at(self.arguments(point), derivatives)
        with Workspace() as work:
            work.set_members(self.members)
            self.model.attach(work)
            return work.tabulate(point, derivatives, len(self.members.base))


class SetsModel(CallbackModel):
    """Fortran evaluates it if every set has a program. Otherwise Python evaluates them all."""

    def __init__(self, sets: Sequence[SetModel], dense: bool = False) -> None:
        """dense is for a function in which a member reaches the rows of other labels."""
        self.sets, self.dense = sets, dense
        self.starts = list(accumulate((len(one.members.codes) for one in sets), initial=0))
        if not all(isinstance(one.model, ProgramModel) for one in sets):
            self.supply = sets[0].model.supply if len(sets) == 1 else codes.FROM_VALUES

    def attach(self, work: Workspace) -> bool:
        if self.supply != codes.FROM_SOURCE:
            if not self.dense:
                work.set_members(self.sets[0].members if len(self.sets) == 1 else self._coloured())
            return False
        linear = True
        for k, (model, members, _) in enumerate(self.sets):
            assert isinstance(model, ProgramModel)
            work.set_members(members)
            model.prepare(work)
            linear &= work.add_set(k, len(self.sets), self.starts[k], model.program, model.columns)
        return linear

    def _coloured(self) -> Members:
        """Slots for the whole, such that parameters which share one never meet in a row."""
        meetings: dict[int, set[int]] = {}
        for one in self.sets:
            bases = one.members.base.tolist()
            for base in bases:
                meetings.setdefault(base, set()).update(bases)
        colours: dict[int, int] = {}
        for base, met in meetings.items():
            taken = {colours.get(other) for other in met}
            colours[base] = next(c for c in range(len(met)) if c not in taken)
        count = max(colours.values()) + 1
        table = np.full((self.starts[-1], count), -1, np.int32, order="F")
        for one, first, last in zip(self.sets, self.starts, self.starts[1:], strict=False):
            table[first:last, [colours[b] for b in one.members.base.tolist()]] = one.members.table()
        return Members(np.zeros(count, np.int32), np.arange(count, dtype=np.int32), table)

    def evaluate(self, point: Floats, derivatives: bool) -> tuple[Floats, Floats | None]:
        if len(self.sets) == 1:
            return self.sets[0].table(point, derivatives)
        return np.concatenate([one.table(point, False)[0] for one in self.sets]), None

    def table(self, point: Floats, derivatives: bool) -> tuple[Floats, Floats | None]:
        if not derivatives or self.supply == codes.FROM_VALUES:
            return self.evaluate(point, False)[0], None
        _, values, rows = zip(*self.blocks(point), strict=True)
        return np.concatenate(values), as_dense(stacked(rows))

    def blocks(self, point: Floats) -> Iterator[tuple[int, Floats, Matrix | None]]:
        for one, first in zip(self.sets, self.starts, strict=False):
            values, slopes = one.table(point, True)
            yield first, values, None if slopes is None else one.members.spread(slopes, len(point))

    def check(self, data: Observations, point: Floats, names: tuple[str, ...]) -> None:
        data.check()
        if len(self.sets) == 1 and isinstance(model := self.sets[0].model, FormulaModel):
            model.check_columns(data)
        super().check(data, point, names)
