"""SciPy's losses and its covariance, for curve_fit.

A loss is least squares in the signed root of each datum's share of it, so the solver is the same.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._errors import suggestion
from .._input.data import UNIT_SIGMA, Observations
from .._input.layout import Layout
from .._input.parameters import Parameters
from .._models.callbacks import CallbackModel
from .._models.curves import Curve
from .._models.sources import DesignModel, Model
from .._native import CONVERGED, Floats, Options, covariance_of, scales_of, slopes_along
from .fitting import solve_in_memory
from .noise import Noise
from .problem import Outcome, Part, Problem
from .record import Record
from .tasks import solve

_EPS = float(np.finfo(float).eps)


def _huber(z: Floats) -> tuple[Floats, ...]:
    root = np.sqrt(np.maximum(z, 1))
    return np.where(z > 1, 2 * root - 1, z), 1 / root, np.where(z > 1, -0.5 / root**3, 0)


# Each gives rho(z) and its two derivatives.
_LOSSES: dict[str, Callable[[Floats], Any]] = {
    "huber": _huber,
    "soft_l1": lambda z: (2 * z / (1 + (1 + z) ** 0.5), (1 + z) ** -0.5, -0.5 * (1 + z) ** -1.5),
    "cauchy": lambda z: (np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2),
    "arctan": lambda z: (np.arctan(z), 1 / (1 + z**2), -2 * z / (1 + z**2) ** 2),
}


class Loss(NamedTuple):
    rho: Callable[[Floats], Any]
    scale: float

    @staticmethod
    def of(loss: Any, scale: float) -> Loss | None:
        if loss == "linear":
            return None
        if not callable(loss) and loss not in _LOSSES:
            raise ValueError(f"loss cannot be {loss!r}; {suggestion(loss, ['linear', *_LOSSES])}")
        if not 0 < abs(scale) < np.inf:
            raise ValueError(f"f_scale is {scale}; give a positive number")
        return Loss(loss if callable(loss) else _LOSSES[loss], abs(scale))

    def roots(self, misfit: Floats) -> tuple[Floats, Floats]:
        """The signed roots of the loss, and their slopes."""
        z = (misfit / self.scale) ** 2
        rho, slope, _ = self.rho(z)
        ratio = np.sqrt(np.where(z > _EPS, rho / np.maximum(z, _EPS), slope))
        return misfit * ratio, slope / ratio

    def curvature(self, misfit: Floats) -> Floats:
        z = (misfit / self.scale) ** 2
        _, slope, bend = self.rho(z)
        return np.asarray(np.maximum(slope + 2 * bend * z, _EPS))


def _misfit(part: Part, point: Floats, derivatives: bool) -> tuple[Floats, Floats | None]:
    """(model - y)/sigma in the rows that are used, and its Jacobian if the model has one."""
    values, jacobian = part.model.table(point, derivatives)
    misfit = part.noise.whitened(values - part.y)[part.used]
    if derivatives and jacobian is not None:
        return misfit, part.noise.whitened(jacobian)[part.used]
    return misfit, None


def _plain_part(model: Model, y: Floats, weighted: bool) -> Part:
    return Part(model, y, Noise(Observations(y, UNIT_SIGMA, weighted)), Layout(y.shape), Curve())


class _LossModel(CallbackModel):
    """Its data are the weighted y, so that the solver knows how large their rounding is."""

    def __init__(self, part: Part, loss: Loss) -> None:
        self.part, self.loss, self.supply = part, loss, part.model.supply
        self.y = part.noise.whitened(part.y)[part.used]
        self.n_rows = len(self.y)

    def table(self, point: Floats, derivatives: bool) -> tuple[Floats, Floats | None]:
        misfit, jacobian = _misfit(self.part, point, derivatives)
        roots, slopes = self.loss.roots(misfit)
        return self.y + roots, None if jacobian is None else slopes[:, None] * jacobian

    def check(self, data: Observations, point: Floats, names: tuple[str, ...]) -> None:
        self.part.model.check(self.part.data, point, names)


@np.errstate(all="ignore")
def solve_with_loss(problem: Problem, loss: Loss) -> Outcome:
    """A loss can have several minima, so it is minimised from the start, and from the solutions
    for least squares and for a convex loss."""
    (part,) = problem.parts

    def minimise(loss: Loss, start: Parameters) -> Outcome:
        model = _LossModel(part, loss)
        parts = (_plain_part(model, model.y, part.noise.is_given),)
        return solve(Problem(parts, start, problem.options))._replace(misses=None)

    given = problem.parameters
    others = solve_in_memory(problem, True)[1], minimise(Loss(_huber, loss.scale), given)
    best = minimise(loss, given)
    for other in others:
        found = minimise(loss, given.starting_at(other.solution.values))
        is_lower = found.solution.chi2 < best.solution.chi2 * (1 - 1e-9)
        if found.status == CONVERGED and (is_lower or best.status != CONVERGED):
            best = found
    return best


@np.errstate(all="ignore")
def linearised(fit: Record) -> tuple[Floats, Floats]:
    """The misfit and its Jacobian at the solution, for parameters on a bound too."""
    problem, point = fit.problem, fit.solution.values
    misfit, jacobian = _misfit(problem.parts[0], point, True)
    if jacobian is not None:
        return misfit, jacobian
    scales, bounds = scales_of(fit.solution), problem.parameters.limits[1:3]
    slopes = slopes_along(
        lambda at: _misfit(problem.parts[0], at, False)[0], point, np.diag(scales), bounds
    )
    return misfit, slopes / scales


def covariance_at(fit: Record, loss: Loss | None) -> Floats:
    """From the curvature of the cost, whatever the bounds; not finite if that is singular."""
    misfit, jacobian = linearised(fit)
    count, limits = len(fit.names), fit.problem.parameters.limits
    free = limits[1] < limits[2]
    if loss is not None:
        jacobian = np.sqrt(loss.curvature(misfit))[:, None] * jacobian
    dof = len(misfit) - free.sum()
    absolute = fit.problem.options.absolute_sigma
    if not np.isfinite(jacobian).all() or dof < (0 if absolute else 1):
        return np.full((count, count), np.inf)
    held = Parameters(fit.names).starting_at(np.zeros(count), np.flatnonzero(~free))
    parts = (_plain_part(DesignModel(jacobian), misfit, True),)
    inverse = covariance_of(solve(Problem(parts, held, Options(True))).solution)
    return inverse if absolute else inverse * (fit.solution.chi2 / dof)
