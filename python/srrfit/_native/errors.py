"""What follows from the root of a solution's covariance."""

import numpy as np

from .codes import AT_BOUND, core
from .matrices import Floats, Matrix, Sparse, as_sparse
from .routines import require_room
from .types import Factor, Solution
from .workspace import Workspace


def propagate(solution: Solution, gradients: Matrix) -> tuple[Matrix, Floats]:
    """A root of the covariance of the quantities with these gradients, and their errors."""
    root, null, scale = solution.root, solution.null, solution.scale
    if isinstance(root, Sparse) or isinstance(gradients, Sparse):
        with Workspace() as work:
            work.shelve(*map(as_sparse, (root, null, gradients)))
            stderr = core.propagate_sparse(work.handle, scale, gradients.shape[0])
            return work.shelved(0), stderr
    require_room(0, len(gradients), 2 * len(root) + 2 * null.shape[1])
    components, stderr = core.propagate(root, null, scale, gradients)
    return components, stderr


def correlation_of(solution: Solution) -> Floats:
    if solution.correlation is not None:
        return solution.correlation
    require_room(0, len(solution.values), 3 * len(solution.values))
    if isinstance(solution.root, Sparse):
        with Workspace() as work:
            work.shelve(solution.root)
            correlation = core.correlate_sparse(work.handle, solution.undetermined)
    else:
        correlation = core.get_correlation(solution.root, solution.undetermined)
    return np.asarray(correlation)


def covariance_of(solution: Solution) -> Floats:
    at_bound = solution.roles == AT_BOUND
    return core.get_covariance(correlation_of(solution), solution.stderr, at_bound).T  # type: ignore[no-any-return]


def spreads_of(triangle: Matrix) -> Floats:
    """The standard errors that a triangle gives for a scale of 1."""
    layers = (triangle,) if isinstance(triangle, Sparse) else triangle[:, :, np.newaxis]
    with Workspace() as work:
        work.absorb(Factor(layers, 1, 1.0, 1.0))
        spreads: Floats = core.factor_spreads(work.handle, triangle.shape[1] - 1)
    return spreads
