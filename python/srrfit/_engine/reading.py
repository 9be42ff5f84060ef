"""From the arguments of a fit to its problem: the stages that read the data and compile a model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from .._input.arguments import arrays_in
from .._input.columns import column_keys
from .._input.containers import is_dask, unwrapped
from .._input.data import Observations, image_shape, per_datum
from .._input.labels import (
    Family,
    Labelled,
    members_of,
    name_parameters,
    read_labels,
    without_unlabelled,
)
from .._input.layout import Layout
from .._input.matching import in_order_of
from .._input.options import choose
from .._input.parameters import (
    EarlierFit,
    Parameters,
    brought_in,
    check_count,
    named_in,
    read_parameters,
)
from .._input.request import Given, Request, Response, for_each_set
from .._input.units import unit_of
from .._models.curves import Curve, Reading
from .._models.formula_curve import formula_curve
from .._models.function import signature_of
from .._models.function_curve import FunctionCurve
from .._models.planes import is_complex, split_data
from .naming import with_y
from .noise import NOISES, CorrelatedNoise, Noise
from .noise_columns import as_shares, autocorrelated, noise_columns, with_noise_columns
from .pairing import check_origins, paired, with_clocks_of, with_times_counted
from .problem import Part, Problem
from .responses import joined, rule_of
from .sigmas import SigmaFormula, checked_sigma_x, follows_fit, with_errors_found

_UNLABELLED = np.ndarray, float, np.float64, type(None)


class Numbering(NamedTuple):
    """Where the parameters of a part's slots are among those of the fit."""

    places: Mapping[str, int]
    families: Mapping[str, Family]


def read_set(given: Given, request: Request) -> Given:
    """With a curve for its model, and with what it names in x looked up."""
    curve = given.model
    if type(given.y) is not np.ndarray:
        given = given._replace(y=unwrapped(given.y))
    if not isinstance(curve, Curve):
        is_formula = isinstance(curve, str)
        if (
            type(given.y) is not np.ndarray
            or given.y.dtype.kind not in "fi"
            or (is_formula and "=" in curve)
        ):
            given = with_y(given)
        if isinstance(earlier := request.constraints.priors, EarlierFit) and earlier.clocks:
            given = with_clocks_of(earlier, given)
        if request.constraints.tied:
            _refuse_columns_in_ties(given, request.constraints.tied)
        if is_formula:
            curve = formula_curve(
                given, named_in(request.p0, *request.constraints), request.nan_policy
            )
        else:
            curve = FunctionCurve(given, None if request.is_list else request.p0)
    if given.noise != "normal":
        check_counts(given, request)
    given = Given(curve, *given[1:])
    if not (given.trials is given.autocorrelation is None):
        given = with_noise_columns(given, request)
    if given.responses:
        return with_each_response(given)
    if given.sigma_x is not None or isinstance(given.sigma, str):
        given = with_errors_found(given, curve.variables)
    is_plain = type(given.x) is type(given.y) is np.ndarray and type(given.sigma) in _UNLABELLED
    return given if is_plain and given.sigma_x is given.per is None else paired(given)


def with_each_response(given: Given) -> Given:
    """Each has its own sigma, and all have the order of the first."""
    responses, first = dict[str, Response](), next(iter(given.responses.values())).y
    for name, (y, sigma) in given.responses.items():
        if is_complex(y) or (np.shape(y) != np.shape(first) and not is_dask(y)):
            raise ValueError(
                f"the response {name} is complex, or has another shape than the first; give it as "
                "a set of its own, in a list of models"
            )
        one = given._replace(y=in_order_of(y, first, name), sigma=sigma)
        if given.sigma_x is not None or isinstance(sigma, str):
            one = with_errors_found(one, given.model.variables)
        is_plain = responses and type(y) is np.ndarray and type(one.sigma) in _UNLABELLED
        one = one if is_plain and given.sigma_x is None else paired(one)
        responses[name] = Response(one.y, one.sigma)
    y, sigma = next(iter(responses.values()))
    return one._replace(y=y, sigma=sigma, responses=responses)


def _refuse_columns_in_ties(given: Given, tied: Any) -> None:
    own = signature_of(given.model)[0] if callable(given.model) else ()
    for name in set(brought_in(tied, own)).intersection(column_keys(given.x) or ()):
        raise ValueError(f"a tie has the column {name!r}; it may use parameters alone")


def check_counts(given: Given, request: Request) -> None:
    choose("noise", given.noise, tuple(NOISES))
    subject = f'noise="{given.noise}"'
    if request.options.robust:
        raise ValueError(f"robust weights are not for {subject}; leave out one of them")
    for name in ("sigma", "sigma_x"):
        if getattr(given, name) is not None:
            raise ValueError(f"{subject} sets the errors of counts itself; leave out {name}")
    if given.noise == "binomial" and given.trials is None:
        raise ValueError(f"{subject} needs trials, the number of tries behind each count")
    if is_complex(given.y):
        raise ValueError(f"complex data take neither {subject} nor sigma_x")


def shape_of(y: Any) -> tuple[int, ...]:
    shape = y.shape if type(y) is np.ndarray else np.shape(y)
    return shape if len(shape) == 1 else image_shape(shape) or (int(np.prod(shape)),)


def labels_in(given: Given) -> dict[str, Labelled]:
    labels = given.model.labels
    return {name: read_labels(labels[name], shape_of(given.y), name, given.y) for name in labels}


def parameters_of(
    sets: Sequence[Given], labels: Sequence[Mapping[str, Labelled]], request: Request
) -> Parameters:
    curve, families = sets[0].model, dict[str, Family]()
    names = curve.names
    if len(sets) > 1 or curve.indices or (curve.text and "[" in curve.text):
        names, families = name_parameters(zip((s.model.slots for s in sets), labels, strict=True))
    check_count(len(names), bool(families) or request.is_list or curve.may_be_sparse)
    if len(sets) > 1 or curve.may_have_times:
        check_origins(request.constraints.priors, sets)
        request = with_times_counted(request, sets)
    return read_parameters(names, families, request.p0, request.constraints)


def read_problem(sets: Sequence[Given], request: Request) -> Problem:
    """For sets that have been through read_set, and whose data are in memory."""
    labels = for_each_set(labels_in, request.is_list, sets)
    parameters = parameters_of(sets, labels, request)
    return problem_of(sets, labels, parameters, numbering_of(parameters, len(sets)), request)


def numbering_of(parameters: Parameters, n_sets: int) -> Numbering | None:
    """A single set without families needs none."""
    is_plain = n_sets == 1 and not parameters.families
    return None if is_plain else Numbering(parameters.places, parameters.families)


def problem_of(
    sets: Sequence[Given],
    labels: Sequence[Mapping[str, Labelled]],
    parameters: Parameters,
    numbering: Numbering | None,
    request: Request,
    movable: Sequence[Sequence[Any]] = (),
) -> Problem:
    common = repeat(numbering), repeat(request), repeat(parameters)
    parts = for_each_set(read_part, request.is_list, sets, labels, *common, movable or repeat(()))
    return assembled(parts, parameters, request)


def assembled(parts: list[Part], parameters: Parameters, request: Request) -> Problem:
    """If any part is counts, the errors are absolute."""
    options, names = request.options, tuple[str, ...]()
    for part in parts:
        names += part.noise.unknowns
        if part.noise.is_absolute:
            options = options._replace(absolute_sigma=True)
    if not names:
        return Problem(tuple(parts), parameters, options, request.is_list)
    if options.robust:
        raise ValueError("robust weights have no likelihood by which to fit the noise's parameters")
    names = tuple(dict.fromkeys(names))
    numbered = tuple(part._replace(noise=part.noise.numbered(names)) for part in parts)
    return Problem(numbered, parameters, options, request.is_list, unknowns=names)


def _like(y: Any) -> Any:
    """y, if it has a unit or named axes."""
    return (
        y if type(y) is not np.ndarray and (unit_of(y) is not None or hasattr(y, "dims")) else None
    )


def read_part(
    given: Given,
    labels: Mapping[str, Labelled],
    numbering: Numbering | None,
    request: Request,
    parameters: Parameters | None,
    movable: Sequence[Any] = (),
    first_row: int = 0,
) -> Part:
    """A chunk comes without parameters. movable names variables that must be the model's first,
    after those that have errors."""
    curve, y, sigma = given.model, given.y, given.sigma
    layout = Layout(shape_of(y), is_complex(y), _like(y), labels, first_row)
    if numbering is not None and not layout.size:
        raise ValueError("y is empty; give some data")
    gaps, of_noise, sigma_x = {}, {}, []
    if isinstance(sigma, SigmaFormula) and not given.responses:
        gaps = sigma.gaps(y, layout.shape) if sigma.follows_fit else {}
        sigma = np.ones(layout.shape) if sigma.follows_fit else sigma.values(y)
    if not (given.trials is given.autocorrelation is None):
        gaps |= (of_noise := noise_columns(given, layout))
    if given.sigma_x is not None:
        sigma_x = [per_datum(v, y, layout.shape, "sigma_x") for v in given.sigma_x.values()]
        movable = list(dict.fromkeys([*given.sigma_x, *movable]))
    others = [*gaps.values(), *sigma_x]
    if layout.is_complex:
        curve.spread_over(y, parameters)
        others += [] if curve.text else arrays_in(curve.x).values()
        (y, sigma), others = split_data(y, sigma, request.nan_policy, others), []
    elif given.responses:
        curve.spread_over(y, parameters)
        layout = layout._replace(responses={n: _like(one.y) for n, one in given.responses.items()})
        (y, sigma), others = joined(given.responses, layout, request.nan_policy, others), []
    members = None
    if numbering is not None:
        members = members_of(curve.slots, labels, *numbering, layout.size, len(layout.planes))
        parameters = parameters and parameters.subset(members.first_row())
    elif parameters is not None and parameters.n_brought_in:
        parameters = parameters.subset(np.arange(len(curve.names)))
    model, data = curve.read(Reading(y, sigma, layout, request, parameters, others, movable))
    model.take_members(members, len(curve.names))
    if first_row:
        data = data._replace(first_row=first_row)
    if labels:
        data = without_unlabelled(data, labels, request.nan_policy)
    if layout.size == 1 != len(data.y) and len(layout.planes) == 1:  # a single y that was spread
        layout = layout._replace(shape=data.y.shape)
    for name, values in gaps.items():
        data.check_finite(name, layout.in_every_plane(np.ma.filled(values, np.nan)))
    if request.is_list and not sigma_x:
        data.check()
    if given.trials is not None:
        data = as_shares(data, of_noise["trials"], layout)
    noise = _noise_of(given, data, layout, request, of_noise.get("autocorrelation"))
    if sigma_x:
        _add_errors_in_x(
            noise, given, data, layout, sigma_x, len(layout.responses) or model.n_sharing
        )
    return Part(model, data.y, noise, layout, curve, data.remarks + noise.remarks(data))


def _noise_of(
    given: Given, data: Observations, layout: Layout, request: Request, times: Any
) -> Noise:
    noise: Noise
    if given.autocorrelation is not None:
        noise = autocorrelated(given, data, layout, times)
    elif data.covariance is not None:
        if request.options.robust:
            raise ValueError("robust weights need independent data; give sigma as N values")
        return CorrelatedNoise(data)
    else:
        noise = NOISES[given.noise](data)
    if isinstance(given.sigma, SigmaFormula) and not given.responses:
        noise.formula = given.sigma.formula.text
    if given.sigma is not None and follows_fit(given):
        responses = given.responses
        noise.rule = (
            rule_of(responses, layout, data.sigma)
            if responses
            else given.sigma.rule(given.y, layout)
        )
        noise.sigma = np.array(np.broadcast_to(data.sigma, data.y.shape))
    return noise


def _add_errors_in_x(
    noise: Noise,
    given: Given,
    data: Observations,
    layout: Layout,
    sigma_x: list[Any],
    n_sharing: int,
) -> None:
    if not noise.is_independent:
        raise ValueError("sigma_x cannot go with a covariance as the same set's sigma")
    if layout.is_complex:
        raise ValueError('complex data take neither noise="poisson" nor sigma_x')
    if noise.unknowns:
        raise ValueError("sigma_x cannot go with a sigma that has parameters; give them values")
    if not data.weighted:
        raise ValueError("sigma_x needs sigma too, to weigh the errors in x against those in y")
    columns = [*map(layout.in_every_plane, sigma_x)] if layout.responses else sigma_x
    noise.n_sharing = n_sharing
    noise.shift(tuple(given.sigma_x), checked_sigma_x(columns, data, n_sharing), data)
