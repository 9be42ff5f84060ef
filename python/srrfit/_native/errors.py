"""What follows from the root of a solution's covariance."""

from collections.abc import Callable

import numpy as np

from .codes import AT_BOUND, core
from .matrices import Floats, Matrix, Sparse, as_sparse
from .routines import require_room
from .types import Solution
from .workspace import Workspace

_OF_VALUE = 1e-4  # a step of a hundredth of this keeps half the digits of a difference
_LEAST_ERROR = 1e-13  # of a value: the errors of an exact fit are no measure of a step


def propagate(solution: Solution, gradients: Matrix) -> tuple[Matrix, Floats]:
    """A root of the covariance of the quantities with these gradients, and their errors."""
    root, null, scale = solution.root, solution.null, solution.scale
    if isinstance(root, Sparse) or isinstance(gradients, Sparse):
        with Workspace() as work:
            work.send(*map(as_sparse, (root, null, gradients)))
            stderr = core.propagate_sparse(work.handle, scale, gradients.shape[0])
            return work.receive(0), stderr
    require_room(0, len(gradients), 2 * len(root) + 2 * null.shape[1])
    components, stderr = core.propagate(root, null, scale, gradients)
    return components, stderr


def correlation_of(solution: Solution) -> Floats:
    if solution.correlation is not None:
        return solution.correlation
    require_room(0, len(solution.values), 3 * len(solution.values))
    if isinstance(solution.root, Sparse):
        with Workspace() as work:
            work.send(solution.root)
            correlation = core.correlate_sparse(work.handle, solution.undetermined)
    else:
        correlation = core.get_correlation(solution.root, solution.undetermined)
    return np.asarray(correlation)


def covariance_of(solution: Solution) -> Floats:
    at_bound = solution.roles == AT_BOUND
    return core.get_covariance(correlation_of(solution), solution.stderr, at_bound).T  # type: ignore[no-any-return]


def slopes_along(
    function: Callable[[Floats], Floats], point: Floats, axes: Floats, bounds: Floats | None = None
) -> Floats:
    """By differences, with a column for each axis. An axis is about one standard error long."""
    values = np.array(function(point))
    if not np.isfinite(axes).all():
        return np.full((len(values), axes.shape[1]), np.nan)
    if not (axes.size and values.size):
        return np.zeros((len(values), axes.shape[1]))
    lower, upper = np.full((2, len(point)), [[-np.inf], [np.inf]]) if bounds is None else bounds
    with Workspace() as work:
        core.begin_slopes(work.handle, point, axes, lower, upper, values)
        while True:
            probe, finished, tentative = core.next_slope_probe(work.handle, len(point))
            if finished:
                return np.asarray(core.get_slopes(work.handle, len(values), axes.shape[1]))
            try:
                found = function(probe).reshape(values.shape)
            except Exception:
                if not tentative:
                    raise
                found = np.full(values.shape, np.nan)
            core.tell_slopes(work.handle, found)


def scales_of(solution: Solution) -> Floats:
    """For slopes_along: each standard error, or a small part of the value where it has none."""
    values, errors = abs(solution.values), np.nan_to_num(solution.stderr, posinf=0)
    fallback = _OF_VALUE * np.where(values > 0, values, 1.0)
    usable = (errors > _LEAST_ERROR * values) & (errors > 0)
    return np.where(usable, errors, np.where(errors > 0, _LEAST_ERROR * values, fallback))
