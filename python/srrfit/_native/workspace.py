"""The Fortran side of one operation, and the arrays that it points to."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import compress
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import as_strided

from .._errors import listing
from .codes import core
from .matrices import Floats, Mask, Members, Sparse
from .routines import require_room
from .types import NOTHING, Factor, Options, Program, Rounding, Share, Solution

Ending = tuple[int, int, tuple[str, ...]]  # a task's status, its cycles and its remarks
_FLOAT, _INT32 = np.dtype(np.float64), np.dtype(np.int32)


def _lent(array: Any, kind: Any = _FLOAT) -> Any:
    """The array in the form that f2py passes on as it is.

    f2py would copy any other form for the one call, and free the copy under Fortran's pointer.
    """
    flags = array.flags
    if flags.aligned and flags.f_contiguous and (array.dtype is kind or array.dtype == kind):
        return array
    return np.array(array, kind, order="F")


class Workspace:
    """Every array that Fortran points to past a call goes through _lent, and is kept here."""

    __slots__ = ("_columns", "_data", "_elements", "_held", "_shape", "_x", "handle")

    def __init__(self) -> None:
        self.handle: int = core.open_workspace()
        self._held: list[Any] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.__del__()

    def __del__(self) -> None:
        handle, self.handle = getattr(self, "handle", 0), 0
        if handle:
            core.close_workspace(handle)

    def set_data(self, y: Floats, sigma: Floats, residuals: Floats = NOTHING) -> None:
        self._data = _lent(y), _lent(sigma), residuals
        core.set_data(self.handle, *self._data)

    @property
    def n_rows(self) -> int:
        return len(self._data[0])

    def set_matrix(self, matrix: Floats) -> None:
        """Use a matrix with any strides, in place."""
        origin = 0
        if not (matrix.flags.aligned and matrix.dtype == _FLOAT):
            matrix = _lent(matrix)
        if matrix.flags.forc:
            elements = matrix.ravel("K")
        else:
            spans = [(n - 1) * s // 8 for n, s in zip(matrix.shape, matrix.strides, strict=True)]
            origin = -sum(span for span in spans if span < 0)
            lowest = matrix[tuple(slice(None, None, -1 if span < 0 else 1) for span in spans)]
            elements = as_strided(lowest, (sum(map(abs, spans)) + 1,), (8,), writeable=False)
        self._elements = elements
        down, across = matrix.strides
        core.set_matrix(self.handle, elements, origin, down // 8, across // 8)

    def set_formula(self, program: Program, n_parameters: int, columns: Floats) -> bool:
        """Compile a program, and tell whether it is linear."""
        self._columns = columns = _lent(columns)
        code, constants = program.code, program.constants
        return bool(core.set_formula(self.handle, code, constants, n_parameters, columns))

    def shelve(self, *matrices: Sparse, first: int = 1) -> None:
        """Copy matrices to where Fortran's next call looks for them."""
        for place, matrix in enumerate(matrices, first):
            core.put_sparse(self.handle, place, *matrix)

    def shelved(self, place: int) -> Sparse:
        n_rows, n_entries, n_columns = core.sparse_shape(self.handle, place)
        ends, columns, values = core.get_sparse(self.handle, place, n_rows, n_entries)
        return Sparse(ends, columns, values, n_columns)

    def set_sparse(self, design: Sparse) -> None:
        self.shelve(design, first=0)
        core.use_design(self.handle)

    def expect_sparse(self) -> None:
        core.expect_sparse(self.handle)

    def set_members(self, members: Members) -> None:
        """Those of the next formula, or of a model that Python evaluates."""
        codes = _lent(members.codes, _INT32)
        self._held.append(codes)
        core.set_members(self.handle, members.base, members.indices, codes)

    def set_x_errors(self, y: Floats, sigma: Floats, sigma_x: Floats, residuals: Floats) -> None:
        """Those of the next formula. residuals is written to, and is in Fortran order."""
        y, sigma, sigma_x = _lent(y), _lent(sigma), _lent(sigma_x)
        self._held += y, sigma, sigma_x, residuals
        core.set_x_errors(self.handle, y, sigma, sigma_x, residuals.ravel("F"))

    def add_set(
        self, place: int, count: int, first: int, program: Program, columns: Floats
    ) -> bool:
        """As set_formula, for one of several sets, whose rows begin at first."""
        self._held.append(columns := _lent(columns))
        code, constants = program.code, program.constants
        return bool(core.add_set(self.handle, place, count, first, code, constants, columns))

    def linear_subset(self, candidates: Any) -> Mask:
        chosen: Mask = core.linear_subset(self.handle, candidates) != 0
        return chosen

    def forbid_threads(self) -> None:
        core.forbid_threads(self.handle)

    def tabulate(self, point: Floats, derivatives: bool, n_slots: int = 0) -> tuple[Floats, Floats]:
        n_derivatives = n_slots or len(point) if derivatives else 0
        values, jacobian = core.tabulate(self.handle, point, len(self._columns), n_derivatives)
        return values, jacobian

    def compare(self, point: Floats, expected: Floats) -> tuple[float, float]:
        """The weighted norms of the model's difference from expected, and of the model."""
        difference, magnitude = core.compare(self.handle, point, expected)
        return difference, magnitude

    def absorb(self, factor: Factor) -> None:
        triangles = factor.triangles
        if isinstance(triangles, tuple):
            self.shelve(*triangles)
            triangles = np.empty((0, 0, len(triangles)))
        require_room(len(triangles))
        core.absorb_factor(self.handle, triangles, *factor[1:])

    def factor(self) -> Factor | None:
        size, layers, *rest = core.factor_shape(self.handle)
        if size < 0:
            return Factor(tuple(self.shelved(1 + layer) for layer in range(layers)), *rest)
        return Factor(core.get_factor(self.handle, size, layers), *rest) if size else None

    def new_task(
        self, rounding: int, limits: Floats, supply: int, weighted: bool, options: Options
    ) -> None:
        """rounding is its method, or -1 for a fit."""
        core.new_task(self.handle, rounding, limits.T, supply, weighted, *options[:6])

    def add_tie(self, index: int, program: Program) -> None:
        core.add_tie(self.handle, index, program.code, program.constants)

    def plan_search(self, effort: int, ranges: Floats, x: Floats) -> None:
        self._x = x = _lent(x)
        core.plan_search(self.handle, effort, ranges.T, x)

    def start_fit(
        self, start: Floats, guessed: Mask, linear: bool, only_folds: bool, prior_unit: float
    ) -> None:
        core.start_fit(self.handle, start, guessed, linear, only_folds, prior_unit)

    def start_rounding(self, fit: Solution, rounding: Rounding) -> None:
        triangle = fit.triangle
        if isinstance(triangle, Sparse):
            self.shelve(triangle)
            triangle = np.empty((0, 0))
        require_room(len(triangle))
        arrays = fit.values, fit.uncertainty, fit.sensitivity, fit.roles, triangle
        quality = fit.n_data, fit.dof, fit.chi2, fit.dse, fit.p_value
        weights = fit.robust_scale, fit.prior_unit
        core.start_rounding(self.handle, *arrays, *quality, *weights, *rounding[1:])

    def next_request(self, point: Floats) -> int:
        """What the task needs, or 0 when it is done; point is set to where it needs that."""
        return int(core.next_request(self.handle, point))

    def give_values(self, values: Floats, point: Floats) -> int:
        """Answer a request when derivatives are by differences, and get the next."""
        request: int = core.give_values(self.handle, values, point)
        return request

    def give_block(self, first: int, values: Floats, derivatives: Floats | None) -> None:
        if derivatives is not None:
            self.set_matrix(derivatives)
        core.give_block(self.handle, first, values)

    def wanted_sweep(self, n_parameters: int) -> tuple[Any, ...]:
        return tuple(core.wanted_sweep(self.handle, n_parameters))

    def sweep_share(self, point: Floats, wanted: tuple[Any, ...]) -> Share:
        norms, n_rows = core.sweep_share(self.handle, point, *wanted)
        return Share(self.factor(), norms, n_rows)

    def give_sweep(self, share: Share) -> None:
        if share.factor is not None:
            self.absorb(share.factor)
        core.give_sweep(self.handle, share.norms, share.n_rows)

    def progress(self) -> int:
        return int(core.task_progress(self.handle))

    def ending(self, names: tuple[str, ...]) -> Ending:
        status, cycles, n_remarks, solved, n_null = core.task_ending(self.handle)
        self._shape = len(names), solved, n_null
        remarks = []
        for k in range(n_remarks):
            text, concerned = core.get_remark(self.handle, k, len(names))
            remarks.append(with_names(text.decode().rstrip(), compress(names, concerned)))
        return status, cycles, tuple(remarks)

    def solution(self) -> Solution:
        """After the ending of a fit."""
        m, solved, n_null = self._shape
        found = core.get_solution(self.handle, m, max(solved, 0), n_null)
        matrices = map(self.shelved, (1, 2, 3)) if solved < 0 else found[5:8]
        return Solution._make((*found[:5], None, *matrices, *found[8:], None))

    def rounded(self, fit: Solution) -> Solution:
        values, last_digits, chi2, dse, p_value = core.get_rounded(self.handle, len(fit.values))
        return fit._replace(
            values=values, last_digits=last_digits, chi2=chi2, dse=dse, p_value=p_value
        )

    def may_fail(self) -> bool:
        """Whether the point asked for is a mere try, at which the model may raise."""
        return bool(core.may_fail(self.handle))


def merge_factors(*factors: Factor) -> Factor:
    with Workspace() as work:
        for factor in factors:
            work.absorb(factor)
        return work.factor() or factors[0]


def iterates(program: Program, n_parameters: int) -> bool:
    with Workspace() as work:
        work.set_formula(program, n_parameters, np.zeros((1, 0)))
        return bool(core.formula_iterates(work.handle))


def with_names(remark: str, names: Iterable[str]) -> str:
    return remark.replace("@", listing(names), 1)
