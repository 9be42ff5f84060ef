"""The rows of a design or a formula, read from the user's arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial, reduce
from itertools import chain, islice
from typing import Any

import numpy as np

from .._input.arguments import are_finite, check_places
from .._input.columns import as_column, label, stack_columns
from .._input.complex_numbers import PART, in_real_terms
from .._input.containers import is_masked
from .._input.data import Observations, as_floats, image_shape, observe, per_datum
from .._input.formula import Formula
from .._input.parameters import check_count
from .._native import OP, Floats, Program, Sparse, as_dense, as_sparse
from .sources import DesignModel, ProgramModel

# A dense design is copied without its zeros where its fit would be slow, and the copy is small.
_MANY_COLUMNS, _SHARE_FILLED, _ROWS_TO_SEE = 500, 0.1, 64


def read_design(
    design: Any, y: Any, sigma: Any, nan_policy: str, others: Sequence[Any] = ()
) -> tuple[DesignModel, Observations]:
    """A sparse design stays so."""
    matrix: Any = design if isinstance(design, Sparse) else sparse_rows(design, "design")
    if matrix is not None:
        others = [*others, *[matrix.times(np.ones(matrix.n_columns))] * (nan_policy == "omit")]
    else:
        matrix = dense_design(design)
        is_gappy = is_masked(design) and len(design) == len(matrix)
        others = [*others, matrix, design] if is_gappy else [*others, matrix]
    data = observe(y, sigma, nan_policy, others)
    if matrix.shape[0] != len(data.y):
        raise ValueError(
            f"design has {matrix.shape[0]} rows, but y has {len(data.y)} values; give one for each"
        )
    return DesignModel(matrix), data


def dense_design(design: Any) -> Floats:
    shape: tuple[int, ...] = getattr(design, "shape", ())
    if len(shape) == 2:
        check_count(shape[1])  # before anything is converted
    if (rows := sparse_rows(design, "design")) is not None:
        return as_dense(rows)
    matrix = as_floats(design, "design")
    if matrix.ndim not in (1, 2):
        raise ValueError(
            f"design has shape {matrix.shape}; give a matrix with a row for each datum"
        )
    return matrix if matrix.ndim == 2 else matrix[:, None]


def without_zeros(model: DesignModel) -> DesignModel:
    design, (n, m) = model.design, model.design.shape
    if not n >= m >= _MANY_COLUMNS or isinstance(design, Sparse):
        return model
    for rows in (design[:: n // _ROWS_TO_SEE], design):
        if np.count_nonzero(rows != 0) > _SHARE_FILLED * rows.size:
            return model
    return DesignModel(as_sparse(design))


def sparse_rows(matrix: Any, name: str) -> Sparse | None:
    """The rows of one of SciPy's sparse matrices or arrays; None for anything else."""
    if not hasattr(matrix, "tocsr"):
        return None
    if len(matrix.shape) != 2:
        raise ValueError(
            f"{name} has shape {matrix.shape}; give a matrix with a row for each datum"
        )
    rows = matrix.tocsr()
    ends, n_columns = np.asarray(rows.indptr, np.int64), rows.shape[1]
    columns, values = rows.indices[: ends[-1]], as_floats(rows.data, name)[: ends[-1]]
    in_order = len(ends) == rows.shape[0] + 1 and ends[0] == 0 and (np.diff(ends) >= 0).all()
    in_range = columns.min(initial=0) >= 0 and columns.max(initial=-1) < n_columns
    if not (in_order and in_range and len(columns) == len(values) == ends[-1]):
        raise ValueError(f"the indices of the sparse {name} are damaged; build it again")
    return Sparse(ends, columns.astype(np.int32, copy=False), values, n_columns)


def build_program(
    formula: Formula,
    columns: Sequence[str],
    parameters: Sequence[str],
    planes: Sequence[Sequence[int]] = (),
    tables: Mapping[str, Floats] = {},
) -> Program:
    """Each plane is the sum of some instructions, by default the last line's. With one plane, a
    column PART is for complex data."""
    program, planes = Program(), planes or [[formula.statements[-1].result]]
    places = {name: j for j, name in enumerate(parameters)}

    def node_for(name: str) -> int | None:
        if name in columns:
            return program.column(columns.index(name))
        return program.parameter(places[name]) if name in places else None

    def table_for(name: str) -> int | None:
        return program.table(tables[name]) if name in tables else node_for(name)

    if formula.has_sum:
        program.emit(OP["numbered"], 0)
    part = node_for(PART) if PART in columns else None
    nodes = iter(formula.emit_all(program, [*chain(*planes)], node_for, table_for))
    sums = [reduce(partial(program.emit, OP["add"]), islice(nodes, len(p))) for p in planes]
    if len(planes) == 1:
        return in_real_terms(program, sums[0], part)
    assert part is not None
    return in_real_terms(program, program.by_plane(part, sums))


# Programs are never changed once they are built, so a fit that is repeated can share one.
compiled = lru_cache(maxsize=128)(build_program)


class FormulaModel(ProgramModel):
    diagnose: Callable[[FormulaModel, int, Floats, str], None] | None = None

    def __init__(
        self, program: Program, columns: dict[str, Floats], n_rows: int, n_parameters: int
    ) -> None:
        for name, column in columns.items():
            if len(column) != n_rows:
                raise ValueError(f"{label(name)} has {len(column)} values, but y has {n_rows}")
        super().__init__(program, stack_columns(list(columns.values()), n_rows), n_parameters)
        self.column_names = tuple(columns)

    def check(self, data: Observations, point: Floats, names: tuple[str, ...]) -> None:
        data.check()
        for name, column in zip(self.column_names, self.columns.T, strict=False):
            data.check_finite(label(name), column)
        super().check(data, point, names)

    def explain(self, row: int, point: Floats, where: str) -> None:
        if self.diagnose is not None:
            self.diagnose(self, row, point, where)


def _column(values: Any, y: Any, shape: tuple[int, ...], name: str) -> Floats:
    if shape:
        values = per_datum(values, y, shape, label(name))
    elif values.ndim == 0 if hasattr(values, "ndim") else np.isscalar(values):
        values = np.full(np.size(y), as_floats(values, label(name)))
    return as_column(values, name)


def read_columns(
    columns: dict[str, Any], y: Any, sigma: Any, nan_policy: str, others: Sequence[Any]
) -> tuple[dict[str, Floats], Observations]:
    shape = image_shape(y.shape if type(y) is np.ndarray else np.shape(y))
    vectors = {name: _column(values, y, shape, name) for name, values in columns.items()}
    data = observe(y, sigma, nan_policy, [*vectors.values(), *others])
    return {name: np.asarray(vector) for name, vector in vectors.items()}, data


def check_columns(model: FormulaModel, data: Observations) -> Observations:
    if are_finite([model.columns]):
        return data
    return check_places(
        dict(zip(map(label, model.column_names), model.columns.T, strict=True)), data
    )
