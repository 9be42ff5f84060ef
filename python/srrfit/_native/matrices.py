"""Sparse matrices, as they pass to Fortran and back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Integers = NDArray[Any]


class Sparse(NamedTuple):
    """Compressed rows: row i has the entries from ends[i] up to ends[i + 1]."""

    ends: Integers
    columns: Integers
    values: Floats
    n_columns: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.ends) - 1, self.n_columns

    @property
    def rows(self) -> Integers:
        """The row of each entry."""
        return np.repeat(np.arange(len(self.ends) - 1), np.diff(self.ends))

    def picked(self, rows: Any) -> Sparse:
        lengths = np.diff(self.ends)[rows]
        ends = np.concatenate([[0], np.cumsum(lengths)])
        entries = np.arange(ends[-1]) + np.repeat(self.ends[:-1][rows] - ends[:-1], lengths)
        return Sparse(ends, self.columns[entries], self.values[entries], self.n_columns)

    def times(self, vector: Floats) -> Floats:
        terms = self.values * vector[self.columns]
        return np.bincount(self.rows, terms, self.shape[0]).astype(float)


Matrix = Floats | Sparse


def as_sparse(matrix: Matrix) -> Sparse:
    if isinstance(matrix, Sparse):
        return matrix
    rows, columns = np.divmod(np.flatnonzero(matrix != 0), max(1, matrix.shape[1]))
    ends = np.searchsorted(rows, np.arange(len(matrix) + 1))
    return Sparse(ends, columns.astype(np.int32), matrix[rows, columns], matrix.shape[1])


def as_dense(matrix: Matrix) -> Floats:
    if not isinstance(matrix, Sparse):
        return matrix
    full = np.zeros(matrix.shape, order="F")
    np.add.at(full, (matrix.rows, matrix.columns), matrix.values)
    return full


def compact(matrix: Matrix, rows: Any = slice(None)) -> Floats:
    """Some rows as a dense array, which may lack the columns that are empty in all of them."""
    if not isinstance(matrix, Sparse):
        return np.asarray(matrix[rows])
    some = matrix.picked(rows)
    filled, columns = np.unique(some.columns, return_inverse=True)
    return as_dense(some._replace(columns=columns, n_columns=len(filled)))


def filled_rows(matrix: Matrix) -> Mask:
    return np.asarray(np.diff(matrix.ends) if isinstance(matrix, Sparse) else matrix.any(1), bool)


def stacked(matrices: Sequence[Sparse]) -> Sparse:
    lengths = np.concatenate([[0], *(np.diff(matrix.ends) for matrix in matrices)])
    columns, values = (np.concatenate([matrix[k] for matrix in matrices]) for k in (1, 2))
    return Sparse(np.cumsum(lengths), columns, values, matrices[0].n_columns)


class Members(NamedTuple):
    """Which parameter each of a model's slots stands for, row by row.

    In row i, slot k is parameter base[k], plus codes[i, indices[k]] unless that index is -1.
    A negative code is no parameter. codes holds int32, in Fortran order.
    """

    base: Integers
    indices: Integers
    codes: Integers

    def of_slot(self, slot: Any) -> Any:
        """One parameter, or one for each row."""
        index = self.indices[slot]
        return self.base[slot] if index < 0 else self.base[slot] + self.codes[:, index]

    def table(self) -> Integers:
        """The parameter in each row and slot."""
        table = np.empty((len(self.codes), len(self.base)), np.int32, order="F")
        for slot in range(len(self.base)):
            table[:, slot] = self.of_slot(slot)
        return table

    def first_row(self) -> Integers:
        """The parameter in each slot of the first row."""
        found: Integers = self.base + np.append(self.codes[0], 0)[self.indices]
        return found

    @property
    def vary(self) -> bool:
        """Whether any slot has different parameters in different rows."""
        return bool(self.codes.shape[1])

    @staticmethod
    def plain(places: Any, n_rows: int) -> Members:
        """With the same parameter in each slot throughout."""
        base = np.array(places, np.int32)
        return Members(base, np.full(len(base), -1, np.int32), np.empty((n_rows, 0), np.int32))

    def spread(self, by_slots: Floats, n_parameters: int) -> Sparse:
        """Derivatives by the slots, as derivatives by the parameters."""
        ends = np.arange(len(by_slots) + 1) * len(self.base)
        return Sparse(ends, self.table().ravel(), by_slots.ravel(), n_parameters)
