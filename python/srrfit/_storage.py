"""Saving and loading fits as JSON. docs/files.md describes the format."""

from __future__ import annotations

import hashlib
import json
import math
import os
import secrets
import shutil
from contextlib import suppress
from typing import Any

import numpy as np

from ._binding import FREE, NOTHING, REDUNDANT, UNDETERMINED, Factor, Floats, Solution, Status
from ._data import UNIT_SIGMA, Observations
from ._dunham import DunhamFit
from ._formula import Formula
from ._models import FactorModel, Model
from ._options import METHODS, ROBUST, ROUNDINGS, fit_options, rounding_options
from ._parameters import Parameters, checked_names
from ._problem import Curve, Outcome, Problem
from ._report import left_out, residual_notes
from ._result import Fit, Origin

FORMAT = "srrfit"
FORMAT_VERSION = 1
_ROLES = ("free", "fixed", "tied", "at_bound", "undetermined", "redundant")
_ERRORS = ("stderr", "uncertainty", "sensitivity")
_QUALITY = ("chi2", "dse", "p_value")


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so those become the strings that float reads."""
    if isinstance(value, np.ndarray):
        return value.tolist() if np.isfinite(value).all() else _plain(value.tolist())
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return repr(float(value)) if isinstance(value, float) and not math.isfinite(value) else value


def _digest(document: dict[str, Any]) -> str:
    """Of the content, so that a tool may lay the file out anew, or write 1.0 as 1."""
    content = json.loads(json.dumps({**document, "checksum": None}), parse_int=float)
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def to_json(fit: Fit) -> str:
    problem, outcome, solution = fit._problem, fit.unrounded._outcome, fit._outcome.solution
    curve, options, parameters = problem.curve, problem.options, problem.parameters
    factor = _factor_to_save(problem, outcome)
    kind = "formula" if isinstance(curve.model, str) else "other"
    if curve.model is None and curve.predicts:
        kind = "dunham" if isinstance(fit, DunhamFit) else "design"
    document: dict[str, Any] = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "n_data": fit.n_data,
        "dof": fit.dof,
        **{name: getattr(fit, name) for name in _QUALITY},
        "parameters": [
            {
                "name": name,
                "value": float(solution.values[j]),
                **{error: float(getattr(solution, error)[j]) for error in _ERRORS},
                "role": _ROLES[solution.roles[j]],
                "bounds": parameters.limits[1:3, j],
                "prior": parameters.limits[3:, j] if parameters.limits[4, j] < math.inf else None,
                "tied_to": parameters.ties.get(name),
            }
            for j, name in enumerate(fit.names)
        ],
        "model": {
            "kind": kind,
            "formula": curve.model if kind == "formula" else None,
            "columns": curve.columns,
            "y": curve.y_name,
            "derivatives": fit.derivatives,
        },
        "options": {
            "absolute_sigma": options.absolute_sigma,
            "confidence": options.confidence,
            "robust": ROBUST[options.robust],
            "method": METHODS[options.method],
        },
        "status": Status(outcome.status).name.lower(),
        "cycles": outcome.cycles,
        "weighted": problem.data.weighted,
        "prior_unit": outcome.prior_unit,
        "on_kink": outcome.on_kink,
        "source": curve.source,
        "left_out": left_out(fit),
        "notes": [*curve.saved_notes, *residual_notes(fit)],
        "rounding": fit._origin and _rounding_entry(fit._origin),
        "scale": solution.scale,
        "coverage": solution.coverage,
        **{name: getattr(solution, name) for name in ("correlation", "triangle", "root", "null")},
        "linear_factor": factor and factor._asdict(),
    }
    document = _plain(document)
    document["checksum"] = _digest(document)
    entries = {key: json.dumps(value, allow_nan=False) for key, value in document.items()}
    listed = ",\n".join(f"    {json.dumps(entry)}" for entry in document["parameters"])
    entries["parameters"] = f"[\n{listed}\n  ]"
    return "{\n" + ",\n".join(f'  "{key}": {text}' for key, text in entries.items()) + "\n}"


def _factor_to_save(problem: Problem, outcome: Outcome) -> Factor | None:
    """Without the data, robust weights must stay as the fit left them."""
    if outcome.factor is None or not problem.options.robust:
        return outcome.factor
    if problem.parameters.n_priors:  # which that triangle already has, and would get again
        return None
    solution, size = outcome.solution, len(outcome.solution.values) + 1
    places = [*np.flatnonzero(np.isin(solution.roles, (FREE, UNDETERMINED))), size - 1]
    triangle = np.zeros((size, size))
    triangle[np.ix_(places, places)] = solution.triangle
    triangle[:, -1] += triangle[:, :-1] @ solution.values
    return outcome.factor._replace(triangles=triangle[:, :, None])


def _rounding_entry(origin: Origin) -> dict[str, Any]:
    before, rounding = origin
    return {
        "method": ROUNDINGS[rounding.method],
        "order": "last" if rounding.last_first else "uncertain",
        "digit": rounding.digit,
        "drop_insignificant": rounding.drop_insignificant,
        "tolerance": rounding.tolerance if rounding.tolerance > 0 else None,
        "unrounded": {name: getattr(before, name) for name in ("values", *_QUALITY)},
    }


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write beside the file and then replace it, so that a failure leaves the old one whole."""
    text, target = to_json(fit) + "\n", os.path.realpath(path)
    temporary = os.path.join(os.path.dirname(target), f".srrfit-{secrets.token_hex(8)}.tmp")
    try:
        if os.path.exists(target) and not (os.path.isfile(target) or os.path.isdir(target)):
            with open(path, "w", encoding="ascii") as device:  # which must not be replaced
                device.write(text)
            return
        with open(temporary, "x", encoding="ascii") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        with suppress(OSError):
            os.remove(temporary)


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that ``Fit.save`` wrote. No code in the file is run.

    It reports and propagates, predicts if its model was a formula or a design, and rounds if it
    was linear. It has no data, and so no residuals.
    """
    with open(path, "rb") as file:
        raw = file.read()
    name = os.fspath(path)
    try:
        document = json.loads(raw)
        version = document["format_version"]
        if type(version) is not int or version < 1:
            raise ValueError(f"its format_version is {version!r}")
        if version <= FORMAT_VERSION:
            if document["checksum"] != _digest(document):
                raise ValueError("its checksum does not match its contents")
            return _restore(document)
    except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).splitlines()[0]
        raise ValueError(f"{name} is damaged, or not a saved fit: {cause}") from None
    raise ValueError(
        f"{name} has format version {version}, but this srrfit reads up to {FORMAT_VERSION}; "
        "upgrade srrfit"
    )


class _LostModel(Model):
    is_lost = True


def _array(values: Any, *shape: int) -> Floats:
    """-1 in the shape is any length."""
    array = np.array(values, dtype=float, order="F")
    if array.ndim != len(shape) or any(
        n not in (-1, k) for n, k in zip(shape, array.shape, strict=True)
    ):
        raise ValueError(f"an array has the shape {array.shape}")
    return array


def _typed(value: Any, kind: type) -> Any:
    if type(value) is not kind or (isinstance(value, int) and not 0 <= value < 2**62):
        raise ValueError(f"{value!r:.40} is not a valid {kind.__name__}")
    return value


def _quality(entry: dict[str, Any]) -> dict[str, Any]:
    return {name: math.nan if entry[name] is None else float(entry[name]) for name in _QUALITY}


def _restore_solution(document: dict[str, Any]) -> Solution:
    entries = document["parameters"]
    roles = np.array([_ROLES.index(entry["role"]) for entry in entries], np.int32)
    m, solved = len(roles), int(np.isin(roles, (FREE, UNDETERMINED)).sum())
    errors: dict[str, Any] = {key: _array([e[key] for e in entries], m) for key in _ERRORS}
    solution = Solution(
        values=_array([entry["value"] for entry in entries], m),
        **errors,
        roles=roles,
        correlation=_array(document["correlation"], m, m),
        triangle=_array(document["triangle"], solved + 1, solved + 1),
        root=_array(document["root"], m, solved),
        null=_array(document["null"], m, int((roles == REDUNDANT).sum())),
        n_data=_typed(document["n_data"], int),
        dof=_typed(document["dof"], int),
        scale=float(document["scale"]),
        coverage=float(document["coverage"]),
        **_quality(document),
    )
    if not (np.isfinite(solution.values).all() and np.isfinite(solution.triangle).all()):
        raise ValueError("a value is not finite")
    return solution


def _restore_curve(document: dict[str, Any], names: tuple[str, ...]) -> Curve:
    model = document["model"]
    columns = tuple(_typed(name, str) for name in model["columns"])
    formula = _typed(model["formula"], str) if model["kind"] == "formula" else None
    if formula is not None and not set(Formula(formula).names) <= {*names, *columns, "pi"}:
        raise ValueError("its formula has a name that is neither a parameter nor a column")
    return Curve(
        formula,
        columns=columns,
        predicts=model["kind"] != "other",
        y_name=_typed(model["y"], str),
        source=_typed(document["source"], str),
        saved_notes=tuple(_typed(note, str) for note in document["notes"]),
        saved_left_out=_typed(document["left_out"], int),
    )


def _restore_factor(entry: dict[str, Any], size: int) -> Factor:
    triangles = _array(entry["triangles"], size, size, -1)
    if triangles.shape[2] not in (1, 2) or not np.isfinite(triangles).all():
        raise ValueError("its linear factor is not a triangle")
    n_rows = _typed(entry["n_rows"], int)
    return Factor(triangles, n_rows, float(entry["lightest"]), float(entry["heaviest"]))


def _restore(document: dict[str, Any]) -> Fit:
    solution, entries = _restore_solution(document), document["parameters"]
    names = checked_names([entry["name"] for entry in entries])
    parameters = Parameters(
        names,
        solution.values,
        fixed=[entry["name"] for entry in entries if entry["role"] == "fixed"],
        tied={e["name"]: e["tied_to"] for e in entries if e["role"] == "tied"},
        bounds={entry["name"]: _array(entry["bounds"], 2) for entry in entries},
        priors={entry["name"]: entry["prior"] for entry in entries if entry["prior"]},
    )
    weighted = _typed(document.get("weighted", document["p_value"] is not None), bool)
    problem = Problem(
        _LostModel(),
        Observations(NOTHING, UNIT_SIGMA, weighted),
        parameters,
        fit_options(**document["options"]),
        _restore_curve(document, names),
    )
    factor = None
    if document["linear_factor"] is not None:
        factor = _restore_factor(document["linear_factor"], len(names) + 1)
    if factor:
        problem = problem._replace(model=FactorModel(factor))
    problem.model.derivatives = _typed(document["model"]["derivatives"], str)
    status = Status[_typed(document["status"], str).upper()]
    outcome = Outcome(solution, None, factor, status, _typed(document["cycles"], int))
    outcome = outcome._replace(
        prior_unit=float(document.get("prior_unit", 1)),
        on_kink=_typed(document.get("on_kink", False), bool),
    )
    kind = DunhamFit if document["model"]["kind"] == "dunham" else Fit
    if document["rounding"] is None:
        return kind(problem, outcome)
    rounding = dict(document["rounding"])
    entry = rounding.pop("unrounded")
    before = solution._replace(values=_array(entry["values"], len(names)), **_quality(entry))
    unrounded = kind(
        problem._replace(curve=problem.curve._replace(saved_notes=())),
        outcome._replace(solution=before),
    )
    return kind(problem, outcome, Origin(unrounded, rounding_options(**rounding)))
