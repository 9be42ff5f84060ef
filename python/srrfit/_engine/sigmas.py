"""The errors of a set as the caller may give them: by name, as a formula, or for each variable."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import listing, require
from .._input.columns import (
    choice_of_columns,
    column_keys,
    find_columns,
    label,
    match_column,
    near_column,
    stack_columns,
)
from .._input.complex_numbers import in_real_terms
from .._input.containers import as_dask_array, is_dask
from .._input.data import Observations, per_datum
from .._input.formula import ROW, Formula
from .._input.labels import member_name, read_labels, split_member
from .._input.layout import Layout
from .._input.request import Given
from .._input.units import conversion, scaled
from .._models.planes import is_complex, plane_of
from .._models.sources import ProgramModel
from .._native import COMPLEX_OP, NOTHING, OP, Floats, Program
from .noise import SigmaRule

FITTED = "fitted"
_LIKE_FITTED = "fit", "model", "predicted", "calculated"
_NAMES_OF_ERRORS = "sigma", "err", "error", "errors", "yerr", "dy", "sd", "std", "uncertainty"


class _Compiled:
    """A formula of arrays, as a program with a column for each real array."""

    def __init__(
        self,
        formula: Formula,
        columns: dict[str, Any],
        y: Any,
        shape: Any,
        unknowns: Mapping[str, Any] = {},
    ) -> None:
        self.program, self.arrays, self.names = Program(), list[Floats](), list[str]()
        nodes = {}
        for name, values in columns.items():
            planes = [plane_of(values, k) for k in (0, 1)] if is_complex(values) else [values]
            re, *im = (self.column(per_datum(plane, y, shape, name)) for plane in planes)
            emit = self.program.emit
            nodes[name] = emit(OP["add"], re, emit(COMPLEX_OP["imaginary"], *im)) if im else re
        for name, labels in unknowns.items():
            nodes[name] = self.unknown(name, labels, y, shape)
        self.root = formula.emit(self.program, nodes.get)

    def parameter(self, name: str) -> int:
        self.names.append(name)
        return self.program.parameter(len(self.names) - 1)

    def unknown(self, name: str, labels: Any, y: Any, shape: Any) -> int:
        """A parameter; or a family, with one for each label."""
        if labels is None:
            return self.parameter(member_name(name) or name)
        family, by = split_member(name)
        index = read_labels(labels, shape, str(by), y)
        for row in np.flatnonzero(index.codes < 0)[:1]:
            raise ValueError(f"sigma has {name}, but row {row} has no label; give it one")
        members = [self.parameter(f"{family}[{one}]") for one in index.labels]
        return self.program.by_plane(self.column(index.codes.astype(float)), members)

    def column(self, values: Any) -> int:
        self.arrays.append(np.ma.filled(values, np.nan))
        return self.program.column(len(self.arrays) - 1)

    def plane(self, name: str) -> Program:
        return in_real_terms(self.program, self.program.emit(COMPLEX_OP[name], self.root))


def in_columns(formula: Formula, columns: dict[str, Any], y: Any, shape: tuple[int, ...]) -> Any:
    """A formula of arrays, with a value for each datum. It is NaN wherever one of them is."""
    if is_dask(*columns.values()):
        return _in_chunks(formula, columns)
    compiled = _Compiled(formula, columns, y, shape)
    matrix = stack_columns(compiled.arrays, math.prod(shape))
    names = ("real", "imag") if min(compiled.program.code[::4]) < 0 else ("real",)
    values, *more = (
        ProgramModel(compiled.plane(n), matrix, 0).table(NOTHING, False)[0] for n in names
    )
    values = values + 1j * more[0] if more and np.nan_to_num(more[0]).any() else values
    values[np.isnan(matrix).any(axis=1)] = np.nan
    return values.reshape(shape)


def _in_chunks(formula: Formula, columns: dict[str, Any]) -> Any:
    array = require("dask.array", "dask", "a Dask array")
    arrays = [
        as_dask_array(a) if hasattr(a, "to_dask_array") else array.asarray(a)
        for a in columns.values()
    ]

    def of_chunk(*some: Any) -> Any:
        return in_columns(formula, dict(zip(columns, some, strict=True)), None, some[0].shape)

    kind = complex if any(map(is_complex, arrays)) else float
    return array.map_blocks(of_chunk, *array.broadcast_arrays(*arrays), dtype=kind)


def named_column(text: str, x: Any) -> Any | None:
    key = match_column(text.strip(), column_keys(x) or ())
    return None if key is None else x[key]


def columns_for(formula: Formula, x: Any, what: str, others: dict[str, Any]) -> dict[str, Any]:
    """The data for every name in the formula. A column goes before the other of its name."""
    found = _columns_among(formula.names, x, others)
    if unknown := [name for name in formula.names if name not in found and name != "pi"]:
        choice = choice_of_columns(x, others)
        raise ValueError(f"{what} has {unknown[0]!r}, which is no column; {choice}")
    return found


def _columns_among(names: Sequence[str], x: Any, others: dict[str, Any]) -> dict[str, Any]:
    found = find_columns([name for name in names if name[-1] != "]"], x, others)
    return {name: values for name, values in others.items() if name in names} | found


def sigma_formula(text: str, x: Any, of_model: Collection[str]) -> SigmaFormula:
    """A name that is no column is a parameter of the noise, unless it looks like a slip."""
    formula, others = Formula(text), {"y": None, FITTED: None}
    columns, unknowns = _columns_among(formula.names, x, others), {}
    keys = [str(key) for key in column_keys(x) or ()]
    for name in (name for name in formula.names if name not in columns and name != "pi"):
        family, by = (name, None) if member_name(name) else split_member(name)
        near = near_column(family, [*keys, FITTED], columns)
        near = FITTED if family.casefold() in _LIKE_FITTED else near
        is_lost_column = text.strip().casefold() in _NAMES_OF_ERRORS
        if near or is_lost_column or name[0] == "`" or name == ROW or family in columns:
            raise ValueError(
                f"sigma has {name!r}, which is no column; {choice_of_columns(x, others)}"
                + f" (a parameter of the noise needs a name less like {near!r})" * bool(near)
            )
        if any(family == one.partition("[")[0] for one in of_model):
            raise ValueError(
                f"sigma has {name!r}, which is no column but a parameter of the model; give the "
                f"noise's parameter a name of its own, or use {FITTED}"
            )
        unknowns[name] = None if by is None else named_column(by, x)
        if by is not None and unknowns[name] is None:
            raise ValueError(f"sigma has {name}, but {by!r} is no column; {choice_of_columns(x)}")
    return SigmaFormula(formula, columns, unknowns)


class SigmaFormula(NamedTuple):
    """The columns have None for the data and for the fitted values, which come with the part."""

    formula: Formula
    columns: dict[str, Any]
    unknowns: Mapping[str, Any] = {}  # its parameters: None for each, or the labels of a family

    @property
    def follows_fit(self) -> bool:
        return bool(self.unknowns) or self.columns.get(FITTED, ...) is None

    def _with(self, y: Any) -> dict[str, Any]:
        """With any fitted values first, and the data standing in for them."""
        key = FITTED if self.columns.get(FITTED) is None else f"{FITTED} values"
        first = {key: y} if self.follows_fit else {}
        return first | {name: y if a is None else a for name, a in self.columns.items()}

    def values(self, y: Any) -> Any:
        columns = self._with(y) | dict.fromkeys(self.unknowns, 1.0)
        return in_columns(self.formula, columns, y, np.shape(y))

    def gaps(self, y: Any, shape: tuple[int, ...]) -> dict[str, Any]:
        """The arrays whose gaps leave out data."""
        given = {name: a for name, a in self.columns.items() if a is not None}
        return {label(n): per_datum(plane_of(a, 0), y, shape, n) for n, a in given.items()}

    def rule(self, y: Any, layout: Layout) -> SigmaRule:
        """A real formula holds for both planes of complex data. A complex one has a part each."""
        compiled = _Compiled(self.formula, self._with(y), y, layout.shape, self.unknowns)
        program, n_planes = compiled.plane("real"), len(layout.planes)
        arrays = list(map(layout.in_every_plane, compiled.arrays))
        if layout.is_complex and np.iscomplexobj(self.values(y)):
            arrays.append(np.arange(2.0).repeat(layout.size))
            which = compiled.program.column(len(arrays) - 1)
            program = in_real_terms(compiled.program, compiled.root, which)
        columns = stack_columns(arrays, n_planes * layout.size)
        return SigmaRule(program, columns, n_planes, tuple(compiled.names))


def follows_fit(given: Given) -> bool:
    """Whether the sigma of a set does, or that of any of its responses."""
    sigmas = [response.sigma for response in given.responses.values()] or [given.sigma]
    return any(isinstance(sigma, SigmaFormula) and sigma.follows_fit for sigma in sigmas)


def has_unknowns(given: Given) -> bool:
    """Whether the noise of a set has parameters."""
    sigmas = [response.sigma for response in given.responses.values()] or [given.sigma]
    is_unknown = any(isinstance(sigma, SigmaFormula) and sigma.unknowns for sigma in sigmas)
    return is_unknown or given.autocorrelation is not None


def with_errors_found(given: Given, variables: Any) -> Given:
    """With data or a SigmaFormula for sigma, and for sigma_x a mapping by the key of each variable.
    variables(shape) gives those of the model."""
    sigma = given.sigma
    if isinstance(sigma, str) and (sigma := named_column(given.sigma, given.x)) is None:
        sigma = sigma_formula(given.sigma, given.x, getattr(given.model, "names", ()))
    if given.sigma_x is None:
        return given._replace(sigma=sigma)
    known, errors = variables(np.shape(given.y)), {}
    for key, values in _by_variable(given.sigma_x, known).items():
        found = named_column(values, given.x) if isinstance(values, str) else values
        if found is None:
            raise ValueError(f"sigma_x names {values!r}, which is no column of x")
        factor = conversion(found, known[key], "sigma_x")
        errors[key] = scaled(found, factor)
    return given._replace(sigma=sigma, sigma_x=errors)


def _by_variable(sigma_x: Any, variables: Mapping[Any, Any]) -> dict[Any, Any]:
    if hasattr(sigma_x, "keys") and not hasattr(sigma_x, "dtype"):
        named = {
            name if name in variables else match_column(str(name), variables): name
            for name in column_keys(sigma_x) or ()
        }
        if not named or (None in named and None not in variables):
            raise ValueError(f"sigma_x must name columns that the model uses: {listing(variables)}")
        return {key: sigma_x[name] for key, name in named.items()}
    if len(variables) == 1:
        return dict.fromkeys(variables, sigma_x)
    if variables and list(variables) == list(range(len(variables))):  # as odrpack takes them
        is_each = isinstance(sigma_x, tuple | list | np.ndarray) and len(sigma_x) == len(variables)
        return {key: sigma_x[key] if is_each else sigma_x for key in variables}
    raise ValueError(
        f"the model has the columns {listing(variables) or 'none'}; give sigma_x by name"
    )


def checked_sigma_x(columns: list[Any], data: Observations, n_planes: int) -> Floats:
    errors = np.array([np.ma.filled(column, np.nan) for column in columns]).T
    errors[np.tile(~data.used().reshape(n_planes, -1).any(axis=0), n_planes)] = 0
    is_sound = errors.min(initial=0) >= 0 and errors.max(initial=0) < np.inf
    for row, k in () if is_sound else np.argwhere(~((errors >= 0) & (errors < np.inf)))[:1]:
        raise ValueError(
            f"sigma_x[{data.row(row)}] is {errors[row, k]:g}; give a positive value, or 0 where x "
            "is exact"
        )
    return errors
