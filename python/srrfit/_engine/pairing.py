"""Making the arrays of a set agree with each other: in their labels, units and dates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .._input.containers import is_data_array, is_pandas
from .._input.matching import covariance_in_order_of, each_in_order_of, tell_of_disorder
from .._input.parameters import EarlierFit
from .._input.request import Given, Request
from .._input.settings import counted, has_times
from .._input.times import date_order_of
from .._input.units import for_sigma_formula, tell_of_mixed_units, unit_text
from .sigmas import SigmaFormula


def paired(given: Given) -> Given:
    """With every labelled array in the order of y. The set's curve is changed to match."""
    curve, y, sigma, sigma_x = given.model, given.y, given.sigma, given.sigma_x
    curve.x = each_in_order_of(curve.x, y)
    if curve.labels:
        curve.labels = each_in_order_of(curve.labels, y, "the labels")
    if isinstance(sigma, SigmaFormula):
        columns = each_in_order_of(sigma.columns, y)
        sigma = sigma._replace(columns={n: for_sigma_formula(a, y, n) for n, a in columns.items()})
    elif sigma is not None:
        sigma = covariance_in_order_of(sigma, y)
    if not (is_pandas(y) or is_data_array(y)):
        tell_of_disorder({**_named(curve.x), **curve.labels, "sigma": sigma})
    if curve.text and len(curve.x) > 1:
        tell_of_mixed_units(curve.x)
    return given._replace(sigma=sigma, sigma_x=each_in_order_of(sigma_x, y, "sigma_x"))


def _named(x: Any) -> dict[str, Any]:
    if type(x) is dict or (type(x) is tuple and x and type(x[0]) not in (float, int)):
        return {f"x[{key!r}]": a for key, a in (x.items() if type(x) is dict else enumerate(x))}
    return {"x": x}


def tell_of_units_between(sets: Sequence[Given]) -> None:
    """Sets that share parameters will seldom mean them in different units."""
    by_name: dict[str, dict[str, Any]] = {}
    for place, given in enumerate(sets):
        for name, values in {"y": given.y, **_named(given.model.x)}.items():
            if unit := unit_text(values):
                by_name.setdefault(name, {}).setdefault(unit, (f"{name} of set {place}", values))
    for by_unit in by_name.values():
        tell_of_mixed_units(dict(by_unit.values()))


def with_clocks_of(earlier: EarlierFit, given: Given) -> Given:
    """The values of an earlier fit hold only for dates that are counted as its own were."""
    order = date_order_of(given.x)
    clocks = {key: clock._replace(order=order) for key, clock in earlier.clocks.items()}
    return given._replace(clocks=clocks | (given.clocks or {}))


def check_origins(priors: Any, sets: Sequence[Given]) -> None:
    theirs = {c.origin for c in priors.clocks.values()} if isinstance(priors, EarlierFit) else set()
    for clock in (clock for one in sets for clock in one.model.clocks_of_x().values()):
        if theirs and clock.origin and clock.origin not in theirs:
            raise ValueError(
                f"these dates are counted {clock}, unlike those of the fit in priors; give both "
                "fits their times as numbers"
            )


def with_times_counted(request: Request, sets: Sequence[Given]) -> Request:
    """Starts, bounds, fixed values and priors that are times are counted as the data are."""
    fixed, _, bounds, priors = request.constraints
    settings = {"p0": request.p0, "fixed": fixed, "bounds": bounds, "priors": priors}
    if isinstance(fixed, list | tuple | set):  # of names
        del settings["fixed"]
    timed = {name: setting for name, setting in settings.items() if has_times(setting)}
    clocks = timed and {clock for one in sets for clock in one.model.clocks_of_x().values()}
    if not clocks:
        return request
    timed = {name: counted(setting, clocks, name) for name, setting in timed.items()}
    p0 = timed.pop("p0", request.p0)
    return request._replace(p0=p0, constraints=request.constraints._replace(**timed))
