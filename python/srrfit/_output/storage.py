"""Saving fits as JSON. docs/files.md describes the format."""

import hashlib
import json
import math
import os
import secrets
import shutil
from contextlib import suppress
from typing import Any

import numpy as np

from .._engine.problem import Outcome, Part, Problem
from .._engine.record import Record
from .._input.units import unit_text
from .._models.curves import Curve
from .._models.formula_curve import FormulaCurve
from .._native import (
    METHODS,
    ROBUST,
    ROLES,
    ROUNDINGS,
    STATUSES,
    Factor,
    Rounding,
    Sparse,
    correlation_of,
)
from .report import left_out, residual_notes, summary_if_any

FORMAT = "srrfit"
FORMAT_VERSION = 3  # a fit is written in the first version that can hold it, for earlier releases
ERRORS = ("stderr", "uncertainty", "sensitivity")


def plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so those become the strings that float reads. Zeros lose their
    sign, since other programs drop it when they write a file anew."""
    if isinstance(value, Sparse):
        return plain(value._asdict())
    if isinstance(value, np.ndarray):
        value = value + 0.0 if value.dtype.kind == "f" else value
        return value.tolist() if np.isfinite(value).all() else plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value + 0.0 if math.isfinite(value) else repr(float(value))
    return value


def digest(document: dict[str, Any]) -> str:
    """Of the content, so that a tool may lay the file out anew, or write 1.0 as 1."""
    content = json.loads(json.dumps({**document, "checksum": None}), parse_int=float)
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def to_json(fit: Record, design_kind: str = "design") -> str:
    problem, outcome, solution = fit.problem, fit.unrounded.outcome, fit.solution
    options, parameters, first = problem.options, problem.parameters, problem.parts[0]
    curve = Curve() if problem.is_list else first.curve
    factor = _factor_to_save(problem, outcome)
    document: dict[str, Any] = {
        "format": FORMAT,
        "format_version": _version_for(fit, factor),
        "n_data": fit.solution.n_data,
        "dof": fit.solution.dof,
        **_quality_entry(fit),
        "parameters": [
            {
                "name": name,
                "value": float(solution.values[j]),
                **{error: float(getattr(solution, error)[j]) for error in ERRORS},
                "role": ROLES[solution.roles[j]],
                "bounds": parameters.limits[1:3, j],
                "prior": parameters.limits[3:, j] if parameters.limits[4, j] < math.inf else None,
                "tied_to": parameters.ties.get(name),
            }
            for j, name in enumerate(fit.names)
        ],
        "model": {
            "kind": design_kind if curve.kind == "design" else curve.kind,
            "formula": curve.text,
            "columns": () if problem.is_global else curve.columns,
            "y": fit.labels.y_name,
            "derivatives": problem.derivatives,
            "function": curve.signature,
            "brought_in": parameters.n_brought_in,
            "data": (summary := summary_if_any(fit)) and summary._asdict(),
        },
        "options": {
            "absolute_sigma": options.absolute_sigma,
            "confidence": options.confidence,
            "robust": ROBUST[options.robust],
            "method": METHODS[options.method],
        },
        "status": STATUSES[outcome.status],
        "cycles": outcome.cycles,
        "weighted": first.noise.is_given,
        "prior_unit": solution.prior_unit,
        "on_kink": bool(solution.on_kink),
        "searched": bool(solution.searched),
        "source": fit.labels.source,
        "left_out": left_out(fit),
        "notes": [*fit.labels.notes, *residual_notes(fit)],
        "rounding": fit.rounding and _rounding_entry(fit, fit.rounding),
        "scale": solution.scale,
        "coverage": solution.coverage,
        "correlation": None if solution.is_grouped else correlation_of(solution),
        **{name: getattr(solution, name) for name in ("triangle", "root", "null")},
        "linear_factor": factor and factor._asdict(),
    }
    if laws := {part.noise.law for part in problem.parts} - {"normal"}:
        document["options"]["noise"] = min(laws)
    if outcome.noise.names:
        document["noise"] = outcome.noise._asdict()
    if parameters.joint_prior is not None:
        document["prior_root"] = parameters.joint_prior[1]
    if problem.is_global:
        document["model"] |= _sets_entry(fit)
    else:
        document["model"] |= {"complex": True} if first.layout.is_complex else {}
        document["model"] |= {"clocks": _clocks_entry(curve)} if curve.clocks else {}
        document["model"] |= (
            _units_entry(first) | _language_entry(first.curve) | _sigma_entry(first)
        )
    document = plain(document)
    document["checksum"] = digest(document)
    entries = {key: json.dumps(value, allow_nan=False) for key, value in document.items()}
    listed = ",\n".join(f"    {json.dumps(entry)}" for entry in document["parameters"])
    entries["parameters"] = f"[\n{listed}\n  ]"
    return "{\n" + ",\n".join(f'  "{key}": {text}' for key, text in entries.items()) + "\n}"


def _version_for(fit: Record, factor: Factor | None) -> int:
    problem, first = fit.problem, fit.problem.parts[0]
    is_language = any(_language_entry(part.curve) for part in problem.parts)
    is_wide_design = first.curve.kind == "design" and problem.parameters.n_brought_in
    laws = {part.noise.law for part in problem.parts}
    is_new_noise = len(laws) > 1 or "binomial" in laws or fit.outcome.noise.names
    if is_new_noise or problem.parameters.joint_prior or is_wide_design or is_language:
        return 3
    is_sparse = fit.solution.is_grouped or (factor and isinstance(factor.triangles, tuple))
    is_new_kind = first.noise.law != "normal" or first.layout.is_complex or first.curve.clocks
    return 2 if is_sparse or is_new_kind or problem.is_global else 1


def _clocks_entry(curve: Curve) -> dict[str, Any]:
    return {str(name): clock._asdict() for name, clock in curve.clocks.items()}


def _language_entry(curve: Curve) -> dict[str, Any]:
    if not isinstance(curve, FormulaCurve) or curve.formula.is_plain:
        return {}
    tables = {name: plain(values) for name, values in curve.tables.items()}
    return {
        "observed": [*curve.observed.items()],
        "ends_bare": curve.formula.ends_bare,
        "tables": tables,
    }


def _sigma_entry(part: Part) -> dict[str, Any]:
    return {"sigma": part.noise.formula} if part.noise.formula else {}


def _units_entry(part: Part) -> dict[str, Any]:
    curve = part.curve
    columns = {name: curve.units.get(name) or unit_text(curve.x[name]) for name in curve.columns}
    columns = {name: str(unit) for name, unit in columns.items() if unit is not None}
    of_y = unit_text(part.layout.like)
    return {"units": {"y": of_y, "columns": columns}} if columns or of_y is not None else {}


def _sets_entry(fit: Record) -> dict[str, Any]:
    sets = [
        {
            "formula": part.curve.text,
            "columns": part.curve.columns,
            "slots": part.curve.slots,
            "complex": part.layout.is_complex,
            "clocks": _clocks_entry(part.curve),
            "noise": part.noise.law,
            **_units_entry(part),
            **_sigma_entry(part),
            **_language_entry(part.curve),
        }
        for part in fit.problem.parts
    ]
    families = {name: family.labels for name, family in fit.problem.parameters.families.items()}
    return {"kind": "global", "is_list": fit.problem.is_list, "sets": sets, "families": families}


def _factor_to_save(problem: Problem, outcome: Outcome) -> Factor | None:
    """Without the data, robust weights must stay as the fit left them."""
    if outcome.factor is None or not problem.options.robust:
        return outcome.factor
    if problem.parameters.n_priors:  # which that triangle already has, and would get again
        return None
    solution, size = outcome.solution, len(outcome.solution.values) + 1
    places = [*np.flatnonzero(solution.solved), size - 1]
    if isinstance(rows := solution.triangle, Sparse):
        rows = rows._replace(
            columns=np.array(places)[rows.columns], values=rows.values.copy(), n_columns=size
        )
        rows.values[rows.ends[1:] - 1] += rows.times(np.append(solution.values, 0))
        return outcome.factor._replace(triangles=(rows,))
    triangle = np.zeros((size, size))
    triangle[np.ix_(places, places)] = solution.triangle
    triangle[:, -1] += triangle[:, :-1] @ solution.values
    return outcome.factor._replace(triangles=triangle[:, :, None])


def _quality_entry(fit: Record) -> dict[str, Any]:
    return {"chi2": fit.solution.chi2, "dse": fit.solution.dse, "p_value": fit.p_value}


def _rounding_entry(fit: Record, rounding: Rounding) -> dict[str, Any]:
    before = fit.unrounded
    return {
        "method": ROUNDINGS[rounding.method],
        "order": "last" if rounding.last_first else "uncertain",
        "digit": rounding.digit,
        "drop_insignificant": rounding.drop_insignificant,
        "tolerance": rounding.tolerance if rounding.tolerance > 0 else None,
        "unrounded": {
            "values": before.solution.values,
            **_quality_entry(before),
            "rounded_at": fit.solution.last_digits,
            "turns": fit.solution.turns,
        },
    }


def save(text: str, path: str | os.PathLike[str]) -> None:
    """Write beside the file and then replace it, so that a failure leaves the old one whole."""
    text, target = text + "\n", os.path.realpath(path)
    temporary = os.path.join(os.path.dirname(target), f".srrfit-{secrets.token_hex(8)}.tmp")
    try:
        if os.path.exists(target) and not (os.path.isfile(target) or os.path.isdir(target)):
            with open(path, "w", encoding="utf-8") as device:  # which must not be replaced
                device.write(text)
            return
        with open(temporary, "x", encoding="utf-8") as file:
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
