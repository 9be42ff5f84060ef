"""A model as the caller gave it. A curve makes the rows of a part, and those of a prediction.

This module has what all curves can do, and the curves that are made of their rows.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from .._errors import warn
from .._input.columns import column_keys, is_frame, label
from .._input.containers import is_dask, is_masked, is_pandas
from .._input.data import Observations, as_floats, observe
from .._input.labels import Slot
from .._input.layout import Layout
from .._input.matching import tell_of_position
from .._input.parameters import check_count, checked_names
from .._input.request import Request
from .._input.times import Clock
from .._input.units import InUnit, as_fitted
from .._native import Floats, Sparse, stacked
from .callbacks import RowsModel
from .planes import is_complex, plane_of
from .rows import dense_design, read_design, sparse_rows, without_zeros
from .sources import DesignModel, Model


class Reading(NamedTuple):
    """What a curve needs in order to make the rows of a part."""

    y: Any  # real, with any planes along its first axis
    sigma: Any
    layout: Layout
    request: Request
    parameters: Any  # the Parameters in the slots of the first row, for trying a function
    others: Sequence[Any] = ()  # arrays whose gaps leave out rows too
    movable: Sequence[Any] = ()  # the keys of the variables that must be the model's first


class Placed(NamedTuple):
    """A curve at some x."""

    model: Model
    shape: tuple[int, ...]  # of its values
    labels: Mapping[str, Any] = {}  # by the name of the index
    slots: tuple[Slot, ...] = ()  # if it has labels


class Curve:
    """By itself, this is the curve of a loaded fit whose model could not be saved."""

    kind = "other"  # as a saved fit calls it
    names: tuple[str, ...] = ()  # of its slots
    indices: Mapping[str, str] = {}  # for each slot that is a family: the name of its labels
    labels: Mapping[str, Any] = {}  # as they were given, by that name
    x: Any = None  # as it was given; for a formula, its columns by name
    columns: tuple[str, ...] = ()  # the names in a formula that are data
    clocks: Mapping[Any, Clock] = {}  # of the columns that are times; a plain x is "x"
    text: str | None = None  # of a formula
    time: str | None = None  # the column that its rates are by
    observed: Mapping[str, int] = {}  # for a formula of several lines: each response's statement
    tables: Mapping[str, Any] = {}  # the columns that a formula takes as a whole
    signature = ""  # of a function
    units: Mapping[Any, Any] = {}  # of the variables of x that have lost theirs; a plain x is None
    may_trace = True
    may_be_sparse = False  # so that it has no limit on its parameters

    @property
    def slots(self) -> tuple[Slot, ...]:
        if not self.indices:
            return tuple(map(Slot, self.names))
        return tuple(
            Slot(name.partition("[")[0], by) if (by := self.indices.get(name)) else Slot(name)
            for name in self.names
        )

    @property
    def shown_x(self) -> Any:
        """As plots and diagnostics see it."""
        return self.x if self.text else None

    @property
    def shown_text(self) -> str:
        """The model on one line, if it has a formula or a name."""
        return self.signature

    def giving(self, plane: int, of: str | None = None, x: Any = None) -> Curve:
        """The curve of one plane, or of one definition, for use at x."""
        if of is not None:
            raise TypeError("of names a definition in a formula, and this model is no formula")
        return self

    @property
    def may_have_times(self) -> bool:
        return bool(self.clocks)

    def clocks_of_x(self) -> Mapping[Any, Clock]:
        """Those that it will have once it has been read."""
        return self.clocks

    def as_fitted(self, values: Any, key: Any, fitted: Any) -> Any:
        """New values of a variable in the unit of the fitted ones."""
        fitted = InUnit(self.units[key]) if key in self.units else fitted
        return as_fitted(values, fitted, label(key))

    def spread_over(self, y: Any, parameters: Any) -> None:
        """Lay any DataArrays in x along the axes of y that they name."""

    def variables(self, shape: tuple[int, ...]) -> dict[Any, Any]:
        """The arrays of x that have a value for each datum, by their keys. A plain x has None."""
        return {}

    def with_data(self, variables: Mapping[Any, Any], labels: Mapping[str, Any]) -> Self:
        """The curve with these in place of its own."""
        other = copy.copy(self)
        other.x, other.labels = variables, labels
        return other

    def is_linear(self, is_complex: bool) -> bool:
        """Whether it is known to be, before any data are read."""
        return False

    def read(self, reading: Reading) -> tuple[Model, Observations]:
        raise NotImplementedError

    def at(self, x: Any, per: Any, layout: Layout, plane: int, start: Floats) -> Placed:
        """One plane of the curve at a new x. start has a value for each slot."""
        raise ValueError(
            "this fit has no model to evaluate at a new x, since it came from fit_rows or its "
            "function was not saved; use propagate with a function of the parameters"
        )

    def own_x(self, layout: Layout) -> tuple[Any, Any]:
        """The data's x and per, as at takes them."""
        return self.x, None


class RowsCurve(Curve):
    may_be_sparse = True

    def __init__(self, rows: Callable[..., Any], names: tuple[str, ...], block: int | None) -> None:
        self.rows, self.names, self.block = rows, names, block

    def read(self, reading: Reading) -> tuple[Model, Observations]:
        if reading.layout.is_complex:
            raise TypeError("y is complex; give rows the real and the imaginary parts as two data")
        data = observe(reading.y, reading.sigma, reading.request.nan_policy, reading.others)
        self.model = RowsModel(self.rows, len(data.y), len(self.names), self.block)
        return self.model, data

    def at(self, x: Any, per: Any, layout: Layout, plane: int, start: Floats) -> Placed:
        if x is not None:
            return super().at(x, per, layout, plane, start)
        return Placed(self.model, layout.shape)


class DesignCurve(Curve):
    kind = "design"

    def __init__(self, design: Any, names: Any, count: int | None = None) -> None:
        self.x, self.may_be_sparse = design, hasattr(design, "tocsr")
        if names is None and is_frame(design):
            names = map(str, column_keys(design) or ())
        if count is None:
            if type(design) is not np.ndarray and not hasattr(design, "shape"):
                self.x = design = np.asarray(design) if is_complex(design) else dense_design(design)
            if len(design.shape) not in (1, 2):
                dense_design(design)  # which names the fault
            count = design.shape[1] if len(design.shape) > 1 else 1
        check_count(count, self.may_be_sparse or design is None)
        self.names = checked_names(names, count, sparse=True)

    def with_y(self, y: Any) -> Any:
        """y, made complex if the design is."""
        if not is_complex(self.x) or is_complex(y):
            return y
        design = self.x.data if self.may_be_sparse else self.x
        if is_dask(design) or np.nan_to_num(plane_of(design, 1)).any():
            warn(
                "complex_design",
                "the design is complex and y is real, so each datum counts twice, with an "
                "imaginary part that was measured as 0; if only the real part was, give "
                "design.real",
            )
            return y + 0j if hasattr(y, "dtype") else np.asarray(y, complex)
        self.x = self.x.real if self.may_be_sparse else plane_of(self.x, 0)
        return y

    def variables(self, shape: tuple[int, ...]) -> dict[Any, Any]:
        return {"design": self.x}

    def is_linear(self, is_complex: bool) -> bool:
        return True

    def with_data(self, variables: Mapping[Any, Any], labels: Mapping[str, Any]) -> Self:
        return super().with_data(variables["design"], labels)

    def read(self, reading: Reading) -> tuple[Model, Observations]:
        design, (y, sigma, layout, request, *_) = self.x, reading
        if reading.movable:
            raise TypeError("a design has no x to shift; give the model as a formula")
        if layout.is_complex:
            design = self._in_planes(layout.size)
        elif reading.parameters is None:  # the factors of chunks must all be of one kind
            design = design if is_masked(design) else dense_design(design)
        model, data = read_design(design, y, sigma, request.nan_policy, reading.others)
        # With priors the dense factor has exact correlations at any size.
        is_kept = (
            request.constraints.priors or data.covariance is not None or reading.parameters is None
        )
        return model if is_kept else without_zeros(model), data

    def _in_planes(self, n: int) -> Any:
        if self.x.shape[0] != n:
            raise ValueError(
                f"design has shape {self.x.shape}, but y has {n} values; give a row for each"
            )
        if self.may_be_sparse:
            return stacked([_listed(self.x, plane) for plane in (0, 1)])
        join = np.ma.concatenate if is_masked(self.x) else np.concatenate
        return join([plane_of(self.x, 0), plane_of(self.x, 1)])

    def at(self, x: Any, per: Any, layout: Layout, plane: int, start: Floats) -> Placed:
        count = len(self.names)
        if hasattr(x, "tocsr"):
            if x.shape[1] != count:
                raise ValueError(f"x has shape {x.shape}; give rows with {count} columns")
            rows = _listed(x, plane) if layout.is_complex else _listed(x)
            return Placed(DesignModel(rows), rows.shape[:1])
        x = by_names(x, self.names, "x")
        dense = as_floats(plane_of(x, plane) if layout.is_complex else x, "x")
        if count == 1 and dense.ndim < 2:
            dense = dense[..., None]
        if dense.shape[-1:] != (count,):
            raise ValueError(
                f"x has shape {dense.shape}; give rows of the design, with {count} columns"
            )
        return Placed(DesignModel(dense.reshape(-1, count)), dense.shape[:-1])


def by_names(rows: Any, names: tuple[str, ...], what: str) -> Any:
    """A frame of design rows, or one row as a Series, in the order of the parameters."""
    keys = list(rows.index) if is_pandas(rows, 1) else column_keys(rows) if is_frame(rows) else None
    by_text = {str(key): key for key in keys or ()}
    if by_text.keys() >= set(names):
        return rows[[by_text[name] for name in names]]
    if any(name in by_text for name in names):
        tell_of_position(what, "the parameters")
    return rows


def _listed(matrix: Any, plane: int | None = None) -> Sparse:
    rows = matrix.tocsr()
    found = sparse_rows(rows if plane is None else rows.imag if plane else rows.real, "design")
    assert found is not None
    return found


def labels_of_data(layout: Layout) -> dict[str, Any]:
    """As text, in the shape of y."""
    for name, index in layout.labels.items():
        if (index.codes < 0).any():
            raise ValueError(f"some data have no label in {name}; give x without them")
    return {
        name: np.array(index.labels)[index.codes].reshape(layout.shape)
        for name, index in layout.labels.items()
    }
