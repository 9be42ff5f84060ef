"""Reading sets of data that are in chunks. Each chunk is read just as data in memory are."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._input.columns import label
from .._input.containers import is_dask, is_masked, magnitude
from .._input.data import UNIT_SIGMA, Observations, needs_chunks
from .._input.labels import Labelled, read_labels
from .._input.layout import Layout
from .._input.request import Given, Request, Response
from .._input.units import conversion
from .._models.curves import Curve
from .._models.formula_curve import FormulaCurve, ProgramCurve
from .._models.function_curve import FunctionCurve
from .._models.planes import is_complex
from .._models.sources import Model, ProgramModel
from .._native import FROM_SOURCE, NOTHING
from .chunks import ChunkedModel, Chunks
from .noise import NOISES
from .problem import Part
from .reading import Numbering, labels_in, read_part
from .sigmas import SigmaFormula, follows_fit

_SAMPLE_ROWS = 2**16  # for a search, which takes its own subsets of these
_UNTRACED = (
    "Dask arrays need a formula, or a function that can be traced and that takes all its arrays "
    "from x; for any other function, compute them"
)


def is_in_chunks(given: Given) -> bool:
    """A covariance, or a sparse design, is in memory and is larger than the data."""
    x, y, sigma = given.model.x, given.y, given.sigma
    if type(x) is type(y) is np.ndarray and (sigma is None or type(sigma) is np.ndarray):
        return False
    is_table = isinstance(x, dict | tuple)
    columns = (x.values() if isinstance(x, dict) else x) if is_table else [x]
    if isinstance(given.model, FunctionCurve):
        found = is_dask(y, sigma, *columns)
    else:
        found = needs_chunks((y, sigma, *given.model.labels.values())) or needs_chunks(
            columns, copies_all=is_table and len(x) > 1
        )
    return found and not given.model.may_be_sparse and len(getattr(sigma, "shape", ())) < 2


def _is_numeric(values: Any) -> bool:
    return getattr(getattr(values, "dtype", None), "kind", "f") in "fiubc"


class WholeSet:
    """A set in memory, beside others that are in chunks."""

    traced_keys: Sequence[Any] = ()  # the variables that a trace must follow as symbols

    def __init__(self, given: Given) -> None:
        self.given = given

    def labels(self) -> dict[str, Labelled]:
        return labels_in(self.given)

    def sample(self) -> Given:
        return self.given

    def part(self, fitted: Part | None, numbering: Numbering | None, request: Request) -> Part:
        """fitted is the part as it was in the fit of the samples, if there was one."""
        if fitted is not None and fitted.model.supply != FROM_SOURCE:
            raise TypeError(_UNTRACED)
        return fitted or read_part(self.given, self.labels(), numbering, request, None)


class ChunkedSet(WholeSet):
    """A set with all its arrays cut at the same rows."""

    def __init__(self, given: Given) -> None:
        curve = given.model
        if isinstance(curve, FormulaCurve) and curve.mixes_rows:
            raise ValueError(
                "cumsum and convolve need all the rows at once, so they cannot take Dask arrays; "
                "compute the data first"
            )
        variables = {k: v for k, v in curve.variables(np.shape(given.y)).items() if _is_numeric(v)}
        data, responses = dict[str, Any](), {}
        for name, (y, sigma) in (given.responses or {"": Response(given.y, given.sigma)}).items():
            if isinstance(sigma, SigmaFormula):
                data |= {f"the column {k}": v for k, v in sigma.columns.items() if v is not None}
                responses[name] = Response(
                    None, sigma._replace(columns=dict.fromkeys(sigma.columns))
                )
            else:
                factor = conversion(sigma, y, "sigma")
                data[f"sigma {name}".strip()] = sigma if factor == 1 else factor * magnitude(sigma)
                responses[name] = Response(None)
            data[f"y {name}".strip()] = y
        errors = given.sigma_x or {}
        self.given, self.keys = given, list(variables)
        self.chunks = Chunks(
            {"y": given.y, **data}
            | {_name_of(key): values for key, values in variables.items()}
            | {f"sigma_x of {label(key)}": values for key, values in errors.items()}
            | {f"the labels {name}": values for name, values in curve.labels.items()}
        )
        if isinstance(curve, FunctionCurve):
            self.traced_keys = self.keys = list(dict.fromkeys([*errors, *variables]))
        # Without the arrays, which must not travel with the jobs.
        self.bare = Given(
            None, None, None, None, dict.fromkeys(errors) or None, given.noise, responses=responses
        )

    def labels(self) -> dict[str, Labelled]:
        """Those of the whole, without their codes."""
        names, found = list(self.given.model.labels), {}
        merged = names and self.chunks.reduce(partial(_labels_of, names), _merge_labels)
        for name, first_rows in zip(names, merged or (), strict=True):
            rows = np.array(list(first_rows.values()))
            found[name] = Labelled(tuple(first_rows), rows, np.zeros(0, np.int32))
        return found

    def sample(self) -> Given:
        """Rows from all over the data, the same ones each time. The first have whole groups."""
        n = sum(self.chunks.lengths)
        rows = np.sort(np.random.default_rng(0).choice(n, min(n, _SAMPLE_ROWS), replace=False))
        rows = np.union1d(rows, np.arange(len(rows))) if self.given.model.labels else rows
        arrays = self.chunks.reduce(partial(_picked, rows), _concatenated)
        return _set_of(self.bare._replace(model=self.given.model), self.keys, arrays)

    def part(self, fitted: Part | None, numbering: Numbering | None, request: Request) -> Part:
        curve, keys, given = self.given.model, self.keys, self.given
        responses = dict.fromkeys(given.responses)
        layout = Layout((sum(self.chunks.lengths),), is_complex(given.y), responses=responses)
        if fitted is not None and isinstance(curve, FunctionCurve):
            curve = _traced_curve(curve, fitted.model, keys, layout)
        bare = curve.with_data(dict.fromkeys(keys), dict.fromkeys(curve.labels))
        if numbering is not None:
            places = {s.name: numbering.places[s.name] for s in curve.slots if not s.by}
            numbering = numbering._replace(places=places)
        settings = Request(options=request.options, nan_policy=request.nan_policy)
        read = partial(_part_of, self.bare._replace(model=bare), keys, numbering, settings)
        noise = NOISES[given.noise](Observations(NOTHING, UNIT_SIGMA, given.sigma is not None))
        noise.shifted = tuple(given.sigma_x or ())
        chunked = ChunkedModel(self.chunks, read, bool(curve.indices), follows_fit(given))
        return Part(chunked, NOTHING, noise, layout, given.model)


def holder_of(given: Given) -> WholeSet:
    return ChunkedSet(given) if is_in_chunks(given) else WholeSet(given)


def _traced_curve(curve: Curve, model: Model, keys: list[Any], layout: Layout) -> Curve:
    """Only a trace shows that a function treats each row by itself, and so can be given chunks."""
    if (
        not isinstance(model, ProgramModel)
        or model.mixes_rows
        or model.columns.shape[1] != len(keys) + layout.is_complex
    ):
        raise TypeError(_UNTRACED)
    traced = ProgramCurve(model.program, curve.names, keys)
    traced.indices, traced.labels = curve.indices, curve.labels
    return traced


def _name_of(key: Any) -> str:
    return "design" if key == "design" else label(key)


def _set_of(bare: Given, keys: list[Any], arrays: Mapping[str, Any]) -> Given:
    """The set with these arrays, which are named as in its chunks."""
    labels = {name: arrays[f"the labels {name}"] for name in bare.model.labels}
    curve = bare.model.with_data({key: arrays[_name_of(key)] for key in keys}, labels)
    responses = {}
    for name, (_, sigma) in bare.responses.items():
        if sigma is not None:
            sigma = sigma._replace(
                columns={k: arrays.get(f"the column {k}") for k in sigma.columns}
            )
        found = arrays.get(f"sigma {name}".strip(), sigma)
        responses[name] = Response(arrays[f"y {name}".strip()], found)
    y, sigma = next(iter(responses.values()))
    errors = bare.sigma_x and {key: arrays[f"sigma_x of {label(key)}"] for key in bare.sigma_x}
    return bare._replace(
        model=curve,
        y=y,
        sigma=sigma,
        sigma_x=errors,
        responses=responses if len(responses) > 1 else {},
    )


def _part_of(
    bare: Given,
    keys: list[Any],
    numbering: Numbering | None,
    request: Request,
    first_row: int,
    arrays: Mapping[str, Any],
) -> Part:
    given = _set_of(bare, keys, arrays)
    return read_part(given, labels_in(given), numbering, request, None, (), first_row)


def _labels_of(names: list[str], first_row: int, arrays: Mapping[str, Any]) -> list[dict[str, int]]:
    found = (read_labels(arrays[f"the labels {n}"], (len(arrays["y"]),), n) for n in names)
    return [dict(zip(f.labels, (first_row + f.first_rows).tolist(), strict=True)) for f in found]


def _merge_labels(*chunks: list[dict[str, int]]) -> list[dict[str, int]]:
    merged = []
    for pieces in zip(*chunks, strict=True):
        first_rows = {name: row for piece in pieces[::-1] for name, row in piece.items()}
        merged.append(dict(sorted(first_rows.items(), key=lambda item: item[1])))
    return merged


def _picked(rows: Any, first_row: int, arrays: Mapping[str, Any]) -> dict[str, Any]:
    own = rows[slice(*np.searchsorted(rows, [first_row, first_row + len(arrays["y"])]))] - first_row
    return {name: np.asanyarray(a)[own] if np.ndim(a) else a for name, a in arrays.items()}


def _concatenated(*chunks: dict[str, Any]) -> dict[str, Any]:
    def join(pieces: list[Any]) -> Any:
        joiner: Callable[..., Any] = (
            np.ma.concatenate if any(map(is_masked, pieces)) else np.concatenate
        )
        return joiner(pieces) if np.ndim(pieces[0]) else pieces[0]

    return {name: join([chunk[name] for chunk in chunks]) for name in chunks[0]}
