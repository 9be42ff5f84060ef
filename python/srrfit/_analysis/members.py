"""A formula in families of parameters, which has a value for each member."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from .._engine.record import Record
from .._input.formula import Formula
from .._input.labels import member_name, split_member
from .._input.layout import Layout
from .._models.formula_curve import FormulaCurve
from .derived import propagate
from .estimate import Estimate
from .predictions import predict_part

_INDEX = "_member"


def with_name_replaced(text: str, name: str, other: str) -> str:
    """Not where it is part of another name, of a label or of a family's member."""
    found = rf"""((?<![\w`]){re.escape(name)}(?![\w`]|\s*[(\[]))|\[[^\]]*\]"""
    return re.sub(found, lambda match: other if match[1] else match[0], text)


def _families_in(fit: Record, quantity: Any) -> dict[str, str]:
    """Each as it is written, which is by itself or with the name of its labels."""
    parameters = fit.problem.parameters
    if not (parameters.families and isinstance(quantity, str)) or quantity in parameters.places:
        return {}
    indices = {None, *(by for part in fit.problem.parts for by in part.curve.indices.values())}
    names = [n for n in Formula(quantity).names if n not in parameters.places]
    found = {name: split_member(name) for name in names if not member_name(name)}
    return {
        n: one for n, (one, by) in found.items() if one in parameters.families and by in indices
    }


def members_in(fit: Record, quantity: Any) -> tuple[str, ...]:
    """The labels for which the quantity has a value each, if any."""
    families = list(_families_in(fit, quantity).values())
    each = [fit.problem.parameters.families[name].labels for name in families]
    if any(set(labels) != set(each[0]) for labels in each):
        raise ValueError(f"the families {' and '.join(families)} differ in their labels")
    return each[0] if each else ()


def quantity_of(fit: Record, quantity: Any) -> Estimate:
    if not (labels := members_in(fit, quantity)):
        return propagate(fit, quantity)
    for name, family in _families_in(fit, quantity).items():
        quantity = with_name_replaced(quantity, name, f"{family}[{_INDEX}]")
    formula = Formula(quantity)
    for name in (name for name in formula.names if _INDEX not in name and name != "pi"):
        fit.problem.parameters.index(name, "quantity")
    curve = FormulaCurve(formula, {}, {_INDEX: labels}, {})
    part = fit.problem.parts[0]._replace(curve=curve, layout=Layout())
    estimate: Estimate = predict_part(fit, part, {_INDEX: np.array(labels)})
    return estimate
