"""The rows of a design or a formula, read from the user's arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._input.arguments import are_finite, check_places
from .._input.columns import as_column, label, stack_columns
from .._input.complex_numbers import PART, in_real_terms
from .._input.containers import is_masked
from .._input.data import Observations, as_floats, image_shape, observe, per_datum
from .._input.formula import Formula
from .._input.parameters import check_count
from .._native import Floats, Program, Sparse, as_dense, as_sparse, whiten
from .sources import DesignModel, ProgramModel, SparseModel

# A dense design is copied without its zeros where its fit would be slow, and the copy is small.
_MANY_COLUMNS, _SHARE_FILLED, _ROWS_TO_SEE = 500, 0.1, 64


def read_design(
    design: Any, y: Any, sigma: Any, nan_policy: str
) -> tuple[DesignModel, Observations]:
    if (rows := sparse_rows(design, "design")) is not None:  # for an accumulator, or a chunk
        check_count(rows.n_columns)
        design = as_dense(rows)
    shape: tuple[int, ...] = getattr(design, "shape", ())
    if len(shape) == 2:
        check_count(shape[1])  # before anything is converted
    matrix = as_floats(design, "design")
    if matrix.ndim == 1:
        matrix = matrix[:, None]
    if matrix.ndim != 2:
        raise ValueError(
            f"design has shape {matrix.shape}; give a matrix with a row for each datum"
        )
    masks = [design] if is_masked(design) and len(design) == len(matrix) else []
    data = observe(y, sigma, nan_policy, [matrix, *masks])
    if len(matrix) != data.n_given:
        raise ValueError(
            f"design has {len(matrix)} rows, but y has {data.n_given} values; give one for each"
        )
    if data.covariance_root is not None:
        matrix = matrix if data.kept is None else matrix[data.kept]
        data.check_finite("design", matrix)
        matrix = whiten(data.covariance_root, matrix)
    return DesignModel(matrix), data


def without_zeros(model: DesignModel) -> DesignModel | SparseModel:
    n, m = model.design.shape
    if not n >= m >= _MANY_COLUMNS:
        return model
    for rows in (model.design[:: n // _ROWS_TO_SEE], model.design):
        if np.count_nonzero(rows != 0) > _SHARE_FILLED * rows.size:
            return model
    return SparseModel(as_sparse(model.design))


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


def read_sparse_design(
    design: Sparse, y: Any, sigma: Any, nan_policy: str
) -> tuple[DesignModel | SparseModel, Observations]:
    n = design.shape[0]
    if n > 1 and np.shape(sigma) == (n, n):  # whitening fills the rows
        check_count(design.n_columns)
        return read_design(as_dense(design), y, sigma, nan_policy)
    sums = [design.times(np.ones(design.n_columns))] if nan_policy == "omit" else []
    data = observe(y, sigma, nan_policy, sums)
    if n != data.n_given:
        raise ValueError(f"design has {n} rows, but y has {data.n_given} values; give one for each")
    return SparseModel(design), data


def build_program(formula: Formula, columns: Sequence[str], parameters: Sequence[str]) -> Program:
    program = Program()
    places = {name: j for j, name in enumerate(parameters)}

    def node_for(name: str) -> int | None:
        if name in columns:
            return program.column(columns.index(name))
        return program.parameter(places[name]) if name in places else None

    part = node_for(PART) if PART in columns else None
    return in_real_terms(program, formula.emit(program, node_for), part)


class FormulaModel(ProgramModel):
    def __init__(
        self, program: Program, columns: dict[str, Floats], n_rows: int, n_parameters: int
    ) -> None:
        for name, column in columns.items():
            if len(column) != n_rows:
                raise ValueError(f"{label(name)} has {len(column)} values, but y has {n_rows}")
        super().__init__(program, stack_columns(list(columns.values()), n_rows), n_parameters)
        self.column_names = tuple(columns)

    def check_columns(self, data: Observations) -> None:
        for name, column in zip(self.column_names, self.columns.T, strict=True):
            data.check_finite(label(name), column)

    def check(self, data: Observations, point: Floats, names: tuple[str, ...]) -> None:
        data.check()
        self.check_columns(data)
        super().check(data, point, names)


def _column(values: Any, y: Any, shape: tuple[int, ...], name: str) -> Floats:
    if shape:
        values = per_datum(values, y, shape, label(name))
    elif values.ndim == 0 if hasattr(values, "ndim") else np.isscalar(values):
        values = np.full(np.size(y), as_floats(values, label(name)))
    return as_column(values, name)


def read_formula_rows(
    program: Program,
    columns: dict[str, Any],
    y: Any,
    sigma: Any,
    nan_policy: str,
    count: int,
    first_row: int = 0,
) -> tuple[FormulaModel, Observations]:
    shape = image_shape(y.shape if type(y) is np.ndarray else np.shape(y))
    vectors = {name: _column(values, y, shape, name) for name, values in columns.items()}
    data = observe(y, sigma, nan_policy, vectors.values())
    if first_row:
        data = data._replace(first_row=first_row)
    model = FormulaModel(
        program, {k: np.asarray(v) for k, v in vectors.items()}, data.n_given, count
    )
    if data.kept is not None:
        model.columns = np.asfortranarray(model.columns[data.kept])
    if not are_finite([model.columns]):
        check_places(dict(zip(map(label, vectors), model.columns.T, strict=True)), data)
    return model, data
