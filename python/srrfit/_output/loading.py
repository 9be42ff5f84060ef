"""Reading a saved fit, with a check of everything in it."""

import json
import math
import os
from typing import Any

import numpy as np

from .._engine.noise import NOISES
from .._engine.problem import FittedNoise, Outcome, Part, Problem
from .._engine.record import Labels, Record, Summary, record_of
from .._input.data import UNIT_SIGMA, Observations
from .._input.formula import Formula
from .._input.labels import Family, Slot
from .._input.layout import Layout
from .._input.options import fit_options, rounding_options
from .._input.parameters import Parameters, checked_names
from .._input.times import DATE_ORDERS, Clock
from .._input.units import InUnit
from .._models.curves import Curve, DesignCurve
from .._models.formula_curve import FormulaCurve
from .._models.sources import AbsentModel
from .._native import NOTHING, Factor, Floats, Matrix, Solution, Sparse, as_sparse, codes
from .storage import ERRORS, FORMAT_VERSION, digest


def read_saved(path: str | os.PathLike[str]) -> tuple[Record, str]:
    """The fit in a file, and the kind of its model."""
    with open(path, "rb") as file:
        raw = file.read()
    name = os.fspath(path)
    try:
        document = json.loads(raw)
        version = document["format_version"]
        if type(version) is not int or version < 1:
            raise ValueError(f"its format_version is {version!r}")
        if version <= FORMAT_VERSION:
            if document["checksum"] != digest(document):
                raise ValueError("its checksum does not match its contents")
            return _restore(document), document["model"]["kind"]
    except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).splitlines()[0]
        raise ValueError(f"{name} is damaged, or not a saved fit: {cause}") from None
    raise ValueError(
        f"{name} has format version {version}, but this srrfit reads up to {FORMAT_VERSION}; "
        "upgrade srrfit"
    )


def _array(values: Any, *shape: int) -> Floats:
    """-1 in the shape is any length."""
    array = np.array(values, dtype=float, order="F")
    if array.ndim != len(shape) or any(
        n not in (-1, k) for n, k in zip(shape, array.shape, strict=True)
    ):
        raise ValueError(f"an array has the shape {array.shape}")
    return array


def _matrix(entry: Any, n_rows: int, n_columns: int) -> Matrix:
    if not isinstance(entry, dict):
        return _array(entry, n_rows, n_columns)
    ends, columns = _array(entry["ends"], -1), _array(entry["columns"], -1)
    values = _array(entry["values"], len(columns))
    is_whole = not (ends % 1).any() and not (columns % 1).any() and n_rows in (-1, len(ends) - 1)
    in_order = ends[0] == 0 and ends[-1] == len(values) and (np.diff(ends) >= 0).all()
    if not (is_whole and in_order and ((columns >= 0) & (columns < n_columns)).all()):
        raise ValueError("a sparse matrix has indices out of place")
    return Sparse(ends.astype(np.int64), columns.astype(np.int32), values, n_columns)


def _is_finite(matrix: Matrix) -> bool:
    return bool(np.isfinite(matrix.values if isinstance(matrix, Sparse) else matrix).all())


def _typed(value: Any, kind: type) -> Any:
    if type(value) is not kind or (isinstance(value, int) and not 0 <= value < 2**62):
        raise ValueError(f"{value!r:.40} is not a valid {kind.__name__}")
    return value


def _text_or_none(value: Any) -> str | None:
    return None if value is None else _typed(value, str)


def _check_bounds(solution: Solution, parameters: Parameters) -> None:
    """Rounding ends only because more digits come ever closer to a value within its bounds."""
    lower, upper = parameters.limits[1:3]
    is_within = (lower <= solution.values) & (solution.values <= upper)
    if not (is_within & np.isfinite(solution.values))[solution.solved].all():
        raise ValueError("a value is outside its bounds")


def _quality(entry: dict[str, Any]) -> dict[str, Any]:
    names = "chi2", "dse", "p_value"
    return {name: math.nan if entry[name] is None else float(entry[name]) for name in names}


def _restore_solution(document: dict[str, Any]) -> Solution:
    entries = document["parameters"]
    roles = np.array([codes.ROLES.index(entry["role"]) for entry in entries], np.int32)
    m, solved = len(roles), int(np.isin(roles, (codes.FREE, codes.UNDETERMINED)).sum())
    errors: dict[str, Any] = {key: _array([e[key] for e in entries], m) for key in ERRORS}
    correlation = document["correlation"]
    solution = Solution(
        values=_array([entry["value"] for entry in entries], m),
        **errors,
        roles=roles,
        correlation=None if correlation is None else _array(correlation, m, m),
        triangle=_matrix(document["triangle"], solved + 1, solved + 1),
        root=_matrix(document["root"], m, solved),
        null=_matrix(document["null"], m, int((roles == codes.REDUNDANT).sum())),
        n_data=_typed(document["n_data"], int),
        dof=_typed(document["dof"], int),
        scale=float(document["scale"]),
        coverage=float(document["coverage"]),
        **_quality(document),
        prior_unit=float(document.get("prior_unit", 1)),
        searched=_typed(document.get("searched", False), bool),
        on_kink=_typed(document.get("on_kink", False), bool),
    )
    if not (np.isfinite(solution.values).all() and _is_finite(solution.triangle)):
        raise ValueError("a value is not finite")
    if solution.n_data == 0:
        raise ValueError("it has no data")
    return solution


def _restore_families(model: dict[str, Any], names: tuple[str, ...]) -> dict[str, Family]:
    families = {}
    for name, labels in _typed(_typed(model, dict).get("families", {}), dict).items():
        members = tuple(f"{name}[{_typed(label, str)}]" for label in labels)
        families[name] = Family(names.index(members[0]), tuple(labels))
        if names[families[name].places] != members:
            raise ValueError(f"the members of {name} are not among its parameters")
    return families


def _clocks(entry: dict[str, Any]) -> dict[str, Clock]:
    clocks = {name: Clock(**clock) for name, clock in _typed(entry.get("clocks", {}), dict).items()}
    for origin, order in clocks.values():
        if order not in (None, *DATE_ORDERS) or (
            origin is not None and np.isnat(np.datetime64(_typed(origin, str)))
        ):
            raise ValueError("a column of times has no valid origin")
    return clocks


def _formula_curve(entry: dict[str, Any], indices: list[str]) -> FormulaCurve:
    columns = dict.fromkeys(_typed(name, str) for name in entry["columns"])
    formula = Formula(_typed(entry["formula"], str), _typed(entry.get("ends_bare", True), bool))
    observed = {_typed(name, str): _typed(k, int) for name, k in entry.get("observed", ())}
    if min(formula.statements[k].result for k in observed.values() or (-1,)) < 0:
        raise ValueError("a response is no statement that has a value")
    tables = {name: _array(a, -1) for name, a in _typed(entry.get("tables", {}), dict).items()}
    return FormulaCurve(formula, columns, dict.fromkeys(indices), _clocks(entry), observed, tables)


def _curve_of_set(entry: dict[str, Any], parameters: Parameters) -> Curve:
    if any(len(_typed(slot, list)) != 2 for slot in entry["slots"]):
        raise ValueError("a slot is not a name and its index")
    slots = tuple(Slot(_typed(name, str), _text_or_none(index)) for name, index in entry["slots"])
    curve = Curve()
    curve.names, curve.clocks = tuple(slot.name for slot in slots), _clocks(entry)
    curve.indices = {slot.name: slot.by for slot in slots if slot.by}
    if entry["formula"] is not None:
        curve = _formula_curve(entry, [slot.by for slot in slots if slot.by])
    known = all(s.name in (parameters.families if s.by else parameters.places) for s in slots)
    if not known or curve.slots != slots:
        raise ValueError("a set has a name that is neither a parameter nor a column")
    return curve


def _plain_curve(model: dict[str, Any], names: tuple[str, ...]) -> Curve:
    if model["kind"] == "other":
        curve = Curve()
        curve.names, curve.clocks = names, _clocks(model)
        return curve
    if model["kind"] != "formula":
        count = len(names) - _typed(model.get("brought_in", 0), int)
        return DesignCurve(None, names[:count], count)
    found = _formula_curve(model, [])
    if found.names != names[: len(found.names)]:
        raise ValueError("its formula has a name that is neither a parameter nor a column")
    return found


def _restore_parts(document: dict[str, Any], parameters: Parameters) -> tuple[Part, ...]:
    model, parts = document["model"], []
    weighted = _typed(document.get("weighted", document["p_value"] is not None), bool)
    is_global = model["kind"] == "global"
    for entry in _typed(model["sets"], list) if is_global else [model]:
        curve = (
            _curve_of_set(entry, parameters) if is_global else _plain_curve(model, parameters.names)
        )
        curve.signature = _typed(model.get("function", ""), str)
        units = _typed(entry.get("units", {"y": None, "columns": {}}), dict)
        curve.units = {name: _typed(u, str) for name, u in _typed(units["columns"], dict).items()}
        like = None if units["y"] is None else InUnit(_typed(units["y"], str))
        responses = dict.fromkeys(curve.observed) if len(curve.observed) > 1 else {}
        law = entry.get("noise", document["options"].get("noise", "normal"))
        noise = NOISES[law](Observations(NOTHING, UNIT_SIGMA, weighted))
        noise.formula = _typed(entry.get("sigma", ""), str)
        parts.append(
            Part(
                AbsentModel(_typed(model["derivatives"], str)),
                NOTHING,
                noise,
                Layout(
                    is_complex=_typed(entry.get("complex", False), bool),
                    like=like,
                    responses=responses,
                ),
                curve,
            )
        )
    return parts[0], *parts[1:]


def _restore_factor(entry: dict[str, Any], size: int) -> Factor:
    triangles: Any
    if isinstance(entry["triangles"][0], dict):
        triangles = layers = tuple(
            as_sparse(_matrix(layer, -1, size)) for layer in entry["triangles"]
        )
    else:
        triangles = _array(entry["triangles"], size, size, -1)
        layers = triangles.T
    if len(layers) not in (1, 2) or not all(map(_is_finite, layers)):
        raise ValueError("its linear factor is not a triangle")
    n_rows = _typed(entry["n_rows"], int)
    return Factor(triangles, n_rows, float(entry["lightest"]), float(entry["heaviest"]))


def _restore_summary(entry: dict[str, Any] | None) -> Summary | None:
    if entry is None:
        return None
    total, of_priors, constant = (float(entry[key]) for key in Summary._fields[:3])
    x_range = None if entry["x_range"] is None else tuple(_array(entry["x_range"], 2).tolist())
    later = (_typed(entry.get(key, ""), str) for key in ("errors_digest", "y_digest"))
    return Summary(total, of_priors, constant, _typed(entry["digest"], str), x_range, *later)


def _restore_noise(entry: dict[str, Any] | None) -> FittedNoise:
    if entry is None:
        return FittedNoise()
    names = checked_names(entry["names"], sparse=True)
    values, stderr = (_array(entry[key], len(names)) for key in ("values", "stderr"))
    return FittedNoise(names, values, stderr, _typed(entry["has_scale"], bool))


def _restore(document: dict[str, Any]) -> Record:
    solution, entries = _restore_solution(document), document["parameters"]
    names = checked_names([entry["name"] for entry in entries], sparse=True)
    parameters = Parameters(
        names,
        solution.values,
        fixed=[entry["name"] for entry in entries if entry["role"] == "fixed"],
        tied={e["name"]: e["tied_to"] for e in entries if e["role"] == "tied"},
        bounds={
            e["name"]: _array(e["bounds"], 2) for e in entries if e["bounds"] != ["-inf", "inf"]
        },
        priors={entry["name"]: entry["prior"] for entry in entries if entry["prior"]},
        families=_restore_families(document["model"], names),
    )
    _check_bounds(solution, parameters)
    parameters.n_brought_in = _typed(document["model"].get("brought_in", 0), int)
    if "prior_root" in document:
        places = np.flatnonzero(np.isfinite(parameters.limits[4]))
        root = _array(document["prior_root"], len(places), len(places))
        if not (_is_finite(root) and (root.diagonal() > 0).all()):
            raise ValueError("the correlation of its priors is not valid")
        parameters.joint_prior = places, root
    factor = None
    if document["linear_factor"] is not None:
        factor = _restore_factor(document["linear_factor"], len(names) + 1)
    options = {
        key: value for key, value in _typed(document["options"], dict).items() if key != "noise"
    }
    is_list = document["model"]["kind"] == "global" and _typed(document["model"]["is_list"], bool)
    problem = Problem(
        _restore_parts(document, parameters), parameters, fit_options(**options), is_list
    )
    labels = Labels(
        _typed(document["model"]["y"], str),
        source=_typed(document["source"], str),
        notes=tuple(_typed(note, str) for note in document["notes"]),
        left_out=_typed(document["left_out"], int),
        summary=_restore_summary(document["model"].get("data")),
    )
    status = codes.STATUSES.index(document["status"])
    outcome = Outcome(solution, None, factor, status, _typed(document["cycles"], int))
    outcome = outcome._replace(noise=_restore_noise(document.get("noise")))
    fit = record_of(problem, outcome)._replace(labels=labels)
    if document["rounding"] is None:
        return fit
    rounding = dict(document["rounding"])
    entry = rounding.pop("unrounded")
    before = fit.with_solution(values=_array(entry["values"], len(names)), **_quality(entry))
    _check_bounds(before.solution, parameters)
    before = before._replace(labels=labels._replace(notes=()))
    if entry.get("rounded_at") is not None:
        fit = fit.with_solution(last_digits=_array(entry["rounded_at"], len(names)))
    if entry.get("turns") is not None:
        fit = fit.with_solution(turns=_array(entry["turns"], len(names)).astype(int))
    return fit._replace(before=before, rounding=rounding_options(**rounding))
