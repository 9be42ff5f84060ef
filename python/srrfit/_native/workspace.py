"""The Fortran side of one operation, and the arrays that it points to."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import compress
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import as_strided

from .._errors import Remark, listing
from .codes import ENDS, core
from .matrices import Floats, Mask, Members, Sparse
from .routines import require_room
from .types import NOTHING, Factor, Options, Program, Rounding, Share, Solution, Sweep

_FLOAT, _INT32 = np.dtype(np.float64), np.dtype(np.int32)


class Ending(NamedTuple):
    status: int
    cycles: int
    remarks: tuple[Remark, ...]  # why the task failed, or else warnings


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

    __slots__ = ("_held", "_jacobian", "_shape", "handle")

    def __init__(self, n_parts: int = 1) -> None:
        self.handle: int = core.open_workspace(n_parts)
        self._held: list[Any] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.__del__()

    def __del__(self) -> None:
        handle, self.handle = getattr(self, "handle", 0), 0
        if handle:
            core.close_workspace(handle)

    def set_data(
        self, y: Floats, sigma: Floats, residuals: Floats = NOTHING, law: int = 0, place: int = 0
    ) -> None:
        """Begin to describe a part. The calls that set a model or a noise then add to it."""
        self._held.append(arrays := (_lent(y), _lent(sigma), residuals))
        core.set_data(self.handle, place, *arrays, law)

    def set_matrix(self, matrix: Floats, is_design: bool = True) -> None:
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
        if is_design:
            self._held.append(elements)
        else:
            self._jacobian = elements
        down, across = matrix.strides
        core.set_matrix(self.handle, elements, origin, down // 8, across // 8, is_design)

    def set_formula(
        self, program: Program, n_parameters: int, columns: Floats, n_moving: int = 0
    ) -> bool:
        """Compile a program, and tell whether it is linear."""
        self._held.append(columns := _lent(columns))
        code, constants = program.code, program.constants
        return bool(core.set_formula(self.handle, code, constants, n_parameters, columns, n_moving))

    def set_callback(self, has_derivatives: bool, x: Floats) -> None:
        self._held.append(x := _lent(x))
        core.set_callback(self.handle, has_derivatives, x)

    def send(self, *matrices: Sparse, first: int = 1) -> None:
        """Copy matrices to where Fortran's next call looks for them."""
        for place, matrix in enumerate(matrices, first):
            core.put_sparse(self.handle, place, *matrix)

    def receive(self, place: int) -> Sparse:
        n_rows, n_entries, n_columns = core.sparse_shape(self.handle, place)
        ends, columns, values = core.get_sparse(self.handle, place, n_rows, n_entries)
        return Sparse(ends, columns, values, n_columns)

    def set_sparse(self, design: Sparse) -> None:
        self.send(design, first=0)
        core.use_design(self.handle)

    def set_members(self, members: Members) -> None:
        """Those of the part's model, which is set next."""
        self._held.append(codes := _lent(members.codes, _INT32))
        core.set_members(self.handle, members.base, members.indices, codes)

    def set_correlation(self, root: Floats) -> None:
        self._held.append(root := _lent(root))
        core.set_correlation(self.handle, root)

    def set_x_errors(self, sigma_x: Floats, n_sharing: int, is_exact: Mask | None) -> Floats:
        """Returns the array to which each sweep writes the misses in every x and in y."""
        shifts = np.zeros((len(sigma_x), sigma_x.shape[1] + 1), order="F")
        self._held.append(arrays := (_lent(sigma_x), shifts))
        core.set_x_errors(self.handle, *arrays, n_sharing, () if is_exact is None else is_exact)
        return shifts

    def set_sigma_rule(self, program: Program, columns: Floats, n_fitted: int, m: int) -> None:
        """The noise has m parameters."""
        core.set_sigma_rule(self.handle, program.code, program.constants, columns, n_fitted, m)

    def set_autocorrelation(self, groups: Floats, times: Floats, value: float, place: int) -> int:
        """Gives a row whose time is that of another in its group, or -1."""
        return int(core.set_autocorrelation(self.handle, groups, times, value, place))

    def use_autocorrelation(self, columns: Floats, colours: bool) -> Floats:
        """Whiten the columns in place, or do the reverse. Gives the width of each row."""
        widths: Floats = core.use_autocorrelation(self.handle, columns, colours)
        return widths

    def fit_noise(self, families: Sequence[int]) -> None:
        core.fit_noise(self.handle, families)

    def noise(self, m: int) -> tuple[Floats, Floats]:
        """The values of its parameters, and their standard errors."""
        values, stderr = core.get_noise(self.handle, m)
        return values, stderr

    def correlate_priors(self, places: Any, root: Floats) -> None:
        core.correlate_priors(self.handle, places, root)

    def tabulate(self, point: Floats, n_rows: int, n_derivatives: int) -> tuple[Floats, Floats]:
        values, jacobian = core.tabulate(self.handle, point, n_rows, n_derivatives)
        return values, jacobian

    def trajectories(self) -> tuple[int, float]:
        """After tabulate: how many there are, and the time at which one failed or else NaN."""
        count, failed_at = core.get_trajectories(self.handle)
        return count, failed_at

    def compare(self, point: Floats, expected: Floats, sigma: Floats) -> tuple[float, float]:
        """The weighted norms of the formula's difference from expected, and of the formula."""
        difference, magnitude = core.compare(self.handle, point, expected, sigma)
        return difference, magnitude

    def absorb(self, factor: Factor) -> None:
        triangles = factor.triangles
        if isinstance(triangles, tuple):
            self.send(*triangles)
            triangles = np.empty((0, 0, len(triangles)))
        require_room(len(triangles))
        core.absorb_factor(self.handle, triangles, *factor[1:])

    def factor(self) -> Factor | None:
        size, layers, *rest = core.factor_shape(self.handle)
        if size < 0:
            return Factor(tuple(self.receive(1 + layer) for layer in range(layers)), *rest)
        return Factor(core.get_factor(self.handle, size, layers), *rest) if size else None

    def new_task(
        self, job: int, limits: Floats, supply: int, weighted: bool, counts: bool, options: Options
    ) -> None:
        core.new_task(self.handle, job, limits.T, supply, weighted, counts, *options[:5])

    def describe_chunks(self, sparse: bool, follows_fit: bool) -> None:
        core.describe_chunks(self.handle, sparse, follows_fit)

    def add_tie(self, index: int, program: Program) -> None:
        core.add_tie(self.handle, index, program.code, program.constants)

    def plan_search(self, effort: int, ranges: Floats) -> None:
        core.plan_search(self.handle, effort, ranges.T)

    def start_fit(
        self, start: Floats, guessed: Mask, linear: bool, only_folds: bool, prior_unit: float
    ) -> None:
        core.start_fit(self.handle, start, guessed, linear, only_folds, prior_unit)

    def set_solution(self, fit: Solution) -> None:
        """The fit that a rounding or a profile starts from."""
        triangle = fit.triangle
        if isinstance(triangle, Sparse):
            self.send(triangle)
            triangle = np.empty((0, 0))
        require_room(len(triangle))
        arrays = fit.values, fit.uncertainty, fit.sensitivity, fit.roles, triangle
        quality = fit.n_data, fit.dof, fit.chi2, fit.dse, fit.p_value
        scales = fit.scale, fit.coverage, fit.robust_scale, fit.prior_unit
        core.set_solution(self.handle, *arrays, *quality, *scales)

    def start_rounding(self, rounding: Rounding) -> None:
        core.start_rounding(self.handle, *rounding[1:])

    def start_profile(self, place: int) -> None:
        core.start_profile(self.handle, place)

    def profile(self) -> tuple[Floats, list[str], float]:
        """The two ends, the kind of each, and any value at which chi2 was lower than the fit's."""
        ends, kinds, lower_at = core.get_profile(self.handle)
        return ends, [ENDS[kind] for kind in kinds], lower_at

    def wanted_part(self) -> int:
        return int(core.wanted_part(self.handle))

    def shifted_x(self, shape: tuple[int, ...]) -> Floats | None:
        """Where the model is wanted, unless that is at the data's own x."""
        is_shifted, x = core.shifted_x(self.handle, *shape)
        return x if is_shifted else None

    def next_request(self, point: Floats) -> int:
        """What the task needs, or 0 when it is done; point is set to where it needs that."""
        return int(core.next_request(self.handle, point))

    def give_values(self, values: Floats, point: Floats) -> int:
        """Answer a request for values alone, and get the next."""
        request: int = core.give_values(self.handle, values, point)
        return request

    def give_block(self, first: int, values: Floats, derivatives: Floats | None) -> None:
        if derivatives is not None:
            self.set_matrix(derivatives, is_design=False)
        core.give_block(self.handle, first, values)

    def wanted_sweep(self, n_parameters: int) -> Sweep:
        *wanted, weighed_at, is_weighed = core.wanted_sweep(self.handle, n_parameters)
        return Sweep._make([*wanted, weighed_at if is_weighed else None])

    def sweep_share(self, point: Floats, wanted: Sweep) -> Share:
        weighing = (point, False) if wanted.weighed_at is None else (wanted.weighed_at, True)
        norms, n_rows = core.sweep_share(self.handle, point, *wanted[:-1], *weighing)
        return Share(self.factor(), norms, n_rows)

    def give_sweep(self, share: Share) -> None:
        if share.factor is not None:
            self.absorb(share.factor)
        core.give_sweep(self.handle, share.norms, share.n_rows, share.scattered)

    def progress(self) -> int:
        return int(core.task_progress(self.handle))

    def ending(self, names: tuple[str, ...]) -> Ending:
        status, cycles, n_remarks, solved, n_null = core.task_ending(self.handle)
        self._shape = len(names), solved, n_null
        remarks = []
        for k in range(n_remarks):
            code, text, concerned = core.get_remark(self.handle, k, len(names))
            text = with_names(text.decode().rstrip(), compress(names, concerned))
            remarks.append(Remark(code.decode().rstrip(), text))
        return Ending(status, cycles, tuple(remarks))

    def solution(self) -> Solution:
        """After the ending of a fit."""
        m, solved, n_null = self._shape
        found = core.get_solution(self.handle, m, max(solved, 0), n_null)
        matrices = map(self.receive, (1, 2, 3)) if solved < 0 else found[5:8]
        return Solution._make((*found[:5], None, *matrices, *found[8:], None, None))

    def rounded(self, fit: Solution) -> Solution:
        fields = "values", "last_digits", "turns", "chi2", "dse", "p_value"
        found = core.get_rounded(self.handle, len(fit.values))
        return fit._replace(**dict(zip(fields, found, strict=True)))

    def may_fail(self) -> bool:
        """Whether the point asked for is a mere try, at which the model may raise."""
        return bool(core.may_fail(self.handle))


def merge_factors(*factors: Factor) -> Factor:
    with Workspace() as work:
        for factor in factors:
            work.absorb(factor)
        return work.factor() or factors[0]


class Traits(NamedTuple):
    iterates: bool  # a comparison depends on an earlier one, as in a bisection
    mixes_rows: bool  # the value for a row depends on other rows


def traits_of(program: Program, n_parameters: int) -> Traits:
    with Workspace() as work:
        work.set_formula(program, n_parameters, np.zeros((1, 0)))
        return Traits(*map(bool, core.describe_formula(work.handle)))


def with_names(remark: str, names: Iterable[str]) -> str:
    return remark.replace("@", listing(names), 1)
