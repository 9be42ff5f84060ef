"""The only module that calls Fortran. It owns the workspaces and the arrays that they point to."""

from __future__ import annotations

import importlib
import os
from enum import IntEnum
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

if TYPE_CHECKING:
    from ._options import Options, Rounding
    from ._parameters import Parameters
    from ._program import Program

Floats = NDArray[np.float64]

_core: Any = importlib.import_module("srrfit._core")
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_core.release_threads)

KERNELS = ("baseline", "avx2", "avx512")
NOTHING: Floats = np.zeros(0)
NEEDS_DERIVATIVES = 2
FREE, FIXED, TIED, AT_BOUND, UNDETERMINED, REDUNDANT = range(6)  # the roles of parameters


class Status(IntEnum):
    CONVERGED = 0
    OUT_OF_CYCLES = 1
    STALLED = 2
    NO_EFFECT = 3
    BAD_START = 4
    RUNS_AWAY = 5
    UNSETTLED = 6


class Factor(NamedTuple):
    """The triangle of some rows; with stiff weights, a second layer has the unweighted one."""

    triangles: Floats
    n_rows: int
    lightest: float
    heaviest: float


class Solution(NamedTuple):
    values: Floats
    stderr: Floats
    uncertainty: Floats
    sensitivity: Floats
    roles: NDArray[np.int32]
    correlation: Floats
    triangle: Floats  # the factor of the solved parameters, with its steps measured from values
    root: Floats  # the covariance is scale**2 * root @ root.T
    null: Floats  # directions that the data leave open
    n_data: int
    dof: int
    chi2: float
    dse: float
    p_value: float
    scale: float
    coverage: float  # uncertainty / stderr


class Share(NamedTuple):
    """The result of a sweep over some of the rows."""

    factor: Factor | None
    norms: Floats
    n_rows: int


class Workspace:
    """The Fortran side of one operation. Arrays must be float64, aligned and contiguous."""

    __slots__ = ("_columns", "_data", "_elements", "handle")

    def __init__(self) -> None:
        self.handle: int = _core.open_workspace()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.__del__()

    def __del__(self) -> None:
        handle, self.handle = getattr(self, "handle", 0), 0
        if handle:
            _core.close_workspace(handle)

    def set_data(self, y: Floats, sigma: Floats, residuals: Floats = NOTHING) -> None:
        self._data = y, sigma, residuals
        _core.set_data(self.handle, y, sigma, residuals)

    @property
    def n_rows(self) -> int:
        return len(self._data[0])

    def set_matrix(self, matrix: Floats) -> None:
        """Use a matrix with any strides, in place."""
        origin = 0
        if matrix.flags.forc:
            elements = matrix.ravel("K")
        else:
            spans = [(n - 1) * s // 8 for n, s in zip(matrix.shape, matrix.strides, strict=True)]
            origin = -sum(span for span in spans if span < 0)
            lowest = matrix[tuple(slice(None, None, -1 if span < 0 else 1) for span in spans)]
            elements = as_strided(lowest, (sum(map(abs, spans)) + 1,), (8,), writeable=False)
        self._elements = elements
        down, across = matrix.strides
        _core.set_matrix(self.handle, elements, origin, down // 8, across // 8)

    def set_formula(self, program: Program, n_parameters: int, columns: Floats) -> bool:
        """Compile a program, and tell whether it is linear. columns is in Fortran order."""
        self._columns = columns
        code, constants = program.code, program.constants
        return bool(_core.set_formula(self.handle, code, constants, n_parameters, columns))

    def forbid_threads(self) -> None:
        _core.forbid_threads(self.handle)

    def is_linear_in(self, chosen: NDArray[np.bool_]) -> bool:
        return bool(_core.is_linear_in(self.handle, chosen))

    def tabulate(self, point: Floats, derivatives: bool) -> tuple[Floats, Floats]:
        n_derivatives = len(point) if derivatives else 0
        values, jacobian = _core.tabulate(self.handle, point, len(self._columns), n_derivatives)
        return values, jacobian

    def compare(self, point: Floats, expected: Floats) -> tuple[float, float]:
        """The weighted norms of the model's difference from expected, and of the model."""
        difference, magnitude = _core.compare(self.handle, point, expected)
        return difference, magnitude

    def absorb(self, factor: Factor) -> None:
        _core.absorb_factor(self.handle, *factor)

    def factor(self) -> Factor:
        size, layers, n_rows, lightest, heaviest = _core.factor_shape(self.handle)
        return Factor(_core.get_factor(self.handle, size, layers), n_rows, lightest, heaviest)

    def fold_rows(self, n_parameters: int, rereadable: bool, bar: Any = None) -> bool:
        """Fold the rows of a linear model into the factor, and tell whether that stayed finite."""
        done, sound = 0, True
        while sound and done < len(self._data[0]):
            done, sound = _core.fold_some_rows(self.handle, n_parameters, rereadable, done)
            if bar is not None:
                bar.update(done - bar.n)
        return bool(sound)

    def solve_factor(self, parameters: Parameters, options: Options) -> None:
        _core.solve_factor(
            self.handle,
            parameters.start,
            parameters.fixed,
            options.absolute_sigma,
            options.confidence,
        )

    def solution(self) -> Solution:
        shape = _core.solution_shape(self.handle)
        return Solution._make(_core.get_solution(self.handle, *shape[:3]) + shape[3:])

    def new_task(
        self,
        parameters: Parameters,
        options: Options,
        by_differences: bool,
        cheap_derivatives: bool,
        rounding: int = -1,
        robust_scale: float = 1.0,
        *habits: float,
    ) -> None:
        _core.new_task(
            self.handle,
            rounding,
            parameters.limits.T,
            options.method,
            options.max_cycles,
            by_differences,
            cheap_derivatives,
            options.absolute_sigma,
            options.confidence,
            options.robust,
            robust_scale,
            *habits,
        )
        for index, program in parameters.tie_programs:
            _core.add_tie(self.handle, index, program.code, program.constants)

    def start_fit(self, start: Floats) -> None:
        _core.start_fit(self.handle, start)

    def start_rounding(self, fit: Solution, linear: bool, rounding: Rounding) -> None:
        _core.start_rounding(
            self.handle,
            fit.values,
            fit.uncertainty,
            fit.sensitivity,
            fit.roles,
            fit.triangle,
            fit.n_data,
            fit.dof,
            fit.chi2,
            linear,
            *rounding[1:],
        )

    def run(self, from_factor: bool) -> bool:
        """Work on the task for a moment, and tell whether it is done."""
        return bool(_core.run_task(self.handle, from_factor))

    def next_request(self, point: Floats) -> int:
        """What the task needs, or 0 when it is done; point is set to where it needs that."""
        return int(_core.next_request(self.handle, point))

    def give_values(self, values: Floats, point: Floats) -> int:
        """Answer a request when derivatives are by differences, and get the next."""
        request: int = _core.give_values(self.handle, values, point)
        return request

    def give_block(self, first: int, values: Floats, derivatives: Floats | None) -> None:
        if derivatives is not None:
            self.set_matrix(derivatives)
        _core.give_block(self.handle, first, values)

    def wanted_sweep(self, n_parameters: int) -> tuple[Any, ...]:
        return tuple(_core.wanted_sweep(self.handle, n_parameters))

    def sweep_share(self, point: Floats, wanted: tuple[Any, ...]) -> Share:
        norms, n_rows = _core.sweep_share(self.handle, point, *wanted)
        return Share(self.factor() if wanted[1] >= 0 else None, norms, n_rows)

    def give_sweep(self, share: Share) -> None:
        if share.factor is not None:
            self.absorb(share.factor)
        _core.give_sweep(self.handle, share.norms, share.n_rows)

    def progress(self) -> tuple[int, int]:
        """The cycles so far, and the parameters now free."""
        cycles, n_free = _core.task_progress(self.handle)
        return cycles, n_free

    def finish_fit(self) -> tuple[int, int, float, float, bool]:
        status, cycles, robust_scale, prior_unit, on_kink = _core.finish_fit(self.handle)
        return status, cycles, robust_scale, prior_unit, bool(on_kink)

    def may_fail(self) -> bool:
        """Whether the point asked for is a mere try, at which the model may raise."""
        return bool(_core.may_fail(self.handle))

    def finish_rounding(self, n_parameters: int) -> tuple[bool, Floats, float]:
        over_budget, values, misfit = _core.finish_rounding(self.handle, n_parameters)
        return bool(over_budget), values, misfit


def require_room(job: str, n_parameters: int, n_rows: int = 0, columns: int = 0) -> None:
    number = 1 + ("fold", "solve", "minimise", "round").index(job)
    if not _core.has_room_for(number, n_parameters, n_rows, columns):
        raise MemoryError(f"there is not enough memory to {job} {n_parameters} parameters")


def merge_factors(*factors: Factor) -> Factor:
    require_room("fold", len(factors[0].triangles))
    with Workspace() as work:
        for factor in factors:
            work.absorb(factor)
        return work.factor()


def propagate(root: Floats, null: Floats, scale: float, gradients: Floats) -> tuple[Floats, Floats]:
    """A root of the covariance of the quantities with these gradients, and their errors."""
    require_room("fold", 0, len(gradients), 2 * len(root) + 2 * null.shape[1])
    components, stderr = _core.propagate(root, null, scale, gradients)
    return components, stderr


def cholesky(covariance: Floats) -> tuple[Floats, int | None]:
    """The upper Cholesky factor, and the first row where there is none, if any."""
    triangle = np.array(covariance, order="F")
    bad_row = _core.factor_covariance(triangle)
    return triangle, bad_row - 1 if bad_row else None


def whiten(triangle: Floats, values: Floats) -> Floats:
    columns = np.array(values.reshape(len(values), -1), order="F")
    _core.whiten_columns(triangle, columns)
    return columns.reshape(values.shape, order="F")


def robust_weights(scheme: int, scale: float, standardised: Floats) -> Floats:
    weights: Floats = _core.robust_weights(scheme, scale, standardised)
    return weights


def coverage_factor(confidence: float, dof: int, absolute_sigma: bool) -> float:
    """Student's t, or the normal factor for an absolute sigma."""
    return float(_core.coverage_factor(confidence, dof, absolute_sigma))


def chi2_tail(chi2: float, dof: int) -> float:
    return float(_core.chi2_probability(chi2, dof))


def kernel_name() -> str:
    return KERNELS[int(_core.kernel_level())]
