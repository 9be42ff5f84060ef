"""The model at new x, or at the data, with its errors."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from .._engine.problem import Part
from .._engine.record import Record, as_given, problem_for
from .._input.data import as_floats
from .._input.labels import Slot, members_of, read_labels
from .._input.request import checked_list, for_each_set
from .._input.units import conversion
from .._models.curves import Placed
from .._models.planes import is_complex
from .derived import Propagated, allowing_for_bounds, as_estimate, from_model
from .estimate import Estimate, of_planes
from .fitted_noise import sigma_at, sigma_of_data
from .mixing import Grid, grid_for, in_rows_of


def placed_at(fit: Record, part: Part, x: Any, per: Any, plane: int) -> Placed:
    """One plane of a part's curve at x, with the fit's parameters in its slots."""
    curve, parameters = part.curve, fit.problem.parameters
    if not fit.problem.is_global:
        placed = curve.at(x, per, part.layout, plane, fit.solution.values[: len(curve.names)])
        placed.model.n_slots = len(curve.names)
        return placed
    places, families = parameters.places, parameters.families
    first = [families[s.name].first if s.by else places[s.name] for s in curve.slots]
    placed = curve.at(x, per, part.layout, plane, fit.solution.values[first])
    labels = {name: read_labels(v, placed.shape, name) for name, v in placed.labels.items()}
    for name in (name for name, index in labels.items() if (index.codes < 0).any()):
        raise ValueError(f"a label in {name} is missing; give one for each prediction")
    slots = [  # a definition may do without some families
        Slot(parameters.names[families[s.name].first]) if s.by and s.by not in labels else s
        for s in placed.slots
    ]
    members = members_of(slots, labels, places, families, math.prod(placed.shape))
    placed.model.take_members(members, len(slots))
    return placed


def as_asked(found: Propagated, placed: Placed, grid: Grid | None, x: Any) -> Propagated:
    """In the shape of x, from values on the grid that stood in for it, if one did."""
    found = found._replace(values=found.values.reshape(placed.shape))
    if grid is None:
        return found
    found = in_rows_of(grid, found)
    return found._replace(values=found.values.squeeze()) if np.isscalar(x) else found


def planes_of(part: Part, x: Any, of: str | None = None) -> Iterator[tuple[int, Part]]:
    """Each plane, with the part whose curve gives that alone."""
    is_single = of is not None and not part.layout.is_complex
    for plane in range(1 if is_single else len(part.layout.planes)):
        curve = part.curve.giving(plane, of, x)
        yield plane, part if curve is part.curve else part._replace(curve=curve)


def by_plane(part: Part, results: list[Any], join: Callable[[list[Any]], Any]) -> Any:
    """A mapping for several responses; or else what join makes of the planes."""
    is_mapping = part.layout.responses and len(results) > 1
    return dict(zip(part.layout.responses, results, strict=True)) if is_mapping else join(results)


def predict_part(
    fit: Record, part: Part, x: Any, sigma: Any = None, per: Any = None, of: str | None = None
) -> Any:
    grid, estimates = grid_for(fit, part, x, of), []
    sigmas = (
        [np.real(sigma), np.imag(sigma)] if is_complex(sigma) else [sigma] * len(part.layout.planes)
    )
    if isinstance(sigma, Mapping):
        if of is not None or sigma.keys() != part.layout.responses.keys():
            raise ValueError("a mapping for sigma must have an entry for each response")
        sigmas = [sigma[name] for name in part.layout.responses]
    for plane, own in planes_of(part, x, of):
        placed = placed_at(fit, own, x if grid is None else grid.x, per, plane)

        def at(fit: Record, placed: Placed = placed) -> Propagated:
            return from_model(fit, placed.model, part.curve.may_trace)

        is_sparse = fit.problem.is_global or fit.solution.is_grouped  # which sees to the bounds
        found = as_asked(at(fit) if is_sparse else allowing_for_bounds(fit, at)[0], placed, grid, x)
        if (noise := sigmas[plane]) is True or isinstance(noise, str):
            if part.layout.is_complex:
                raise ValueError("give the sigma of new complex data as numbers")
            noise = sigma_at(fit, part, noise, x, found.values)
        estimates.append(_with_noise(fit, part.layout.like_of(plane), found, noise))
    return by_plane(part, estimates, of_planes)


def _with_noise(fit: Record, like: Any, found: Propagated, sigma: Any) -> Estimate:
    values, root, stderr = found
    if sigma is not None:
        noise = as_floats(sigma, "sigma")
        noise = noise * conversion(sigma, like, "sigma") if like is not None else noise
        if noise.shape not in ((), values.shape) or not (noise >= 0).all():
            raise ValueError("sigma must be a positive number, or one for each prediction")
        stderr = np.hypot(stderr, fit.solution.scale * noise.ravel())
    return as_estimate(fit.solution, values, root, stderr)


def for_each_part(
    fit: Record, purpose: str, action: Callable[..., Any], x: Any, per: Any, sigma: Any = None
) -> Any:
    """action(part, x, sigma, per) for the one set, or for each of a list that has an x. With no x
    at all, that of the data is taken."""
    problem, parts = fit.problem, fit.problem.parts
    is_constant = parts[0].curve.text and not (parts[0].curve.columns or problem.is_global)
    if x is None and per is None and not is_constant:
        if not problem.in_memory:
            raise ValueError(f"this fit has no data in memory; give {purpose} an x")
        problem_for(fit.unrounded, purpose, with_rows=True)
        x, per = zip(*(part.curve.own_x(part.layout) for part in parts), strict=True)
    elif not problem.is_list:
        x, per = [x], [per]
    if not problem.is_list or sigma is None or np.isscalar(sigma):
        sigma = [sigma] * len(parts)
    lists = {"x": x, "sigma": sigma, "per": [None] * len(parts) if per is None else per}
    columns = [checked_list(name, given, len(parts)) for name, given in lists.items()]

    def of_part(part: Part, x: Any, sigma: Any, per: Any) -> Any:
        return None if x is None and problem.is_list else action(part, x, sigma, per)

    return as_given(fit, for_each_set(of_part, problem.is_list, parts, *columns))


def predict(fit: Record, x: Any, sigma: Any = None, per: Any = None, of: str | None = None) -> Any:
    if of is not None and x is None and not fit.problem.is_list:
        curve = fit.problem.parts[0].curve.giving(0, of)
        x = None if curve.columns or curve.labels else {}  # a single value needs no data
    if sigma is True and x is None and fit.problem.in_memory:
        sigma = as_given(fit, [*map(sigma_of_data, fit.problem.parts)])
    return for_each_part(fit, "predict", partial(predict_part, fit, of=of), x, per, sigma)
