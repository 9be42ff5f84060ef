"""y from the left side of a formula or from a column's name, and what a table says of a fit."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._errors import Remark, listing, suggestion, warn
from .._input.arguments import times_in_x
from .._input.columns import (
    choice_of_columns,
    column_keys,
    find_columns,
    is_frame,
    is_same,
    match_column,
)
from .._input.containers import is_dask, unwrapped
from .._input.data import as_floats
from .._input.formula import Formula, parsed, sides_of
from .._input.matching import labelled_as, on_one_grid
from .._input.request import Given, Response
from .._input.sentinels import likely_sentinel
from .._input.times import Clock, columns_in_numbers, date_order_of, in_numbers, origin_among
from .._input.units import tell_of_mixed_units, unit_of
from .._native import FUNCTIONS, located, outline, translate
from .problem import Part
from .record import Record
from .sigmas import columns_for, in_columns, named_column

IMPLICIT = "0"  # the left side of an implicit curve


def with_y(given: Given) -> Given:
    """With data for y. A single formula keeps only its right side."""
    if given.observed:
        return given
    left, model = (
        _sides(given.model, given.x) if isinstance(given.model, str) else (None, given.model)
    )
    if left is not None and given.y is not None:
        if "\n" in model.strip() and len(translate(given.model, ends_bare=True).statements) > 1:
            return _with_responses(given)  # its last line begins with a minus sign
        raise ValueError("with the argument y, give only the right-hand side of the formula")
    if left is None and isinstance(model, str) and "=" in model and outline(model)[0] > 1:
        return _with_responses(given)
    left = given.y if isinstance(given.y, str) else left
    if left is None and given.y is None:
        raise TypeError('give y, or a formula with a left side such as "signal = a + b*t"')
    text, given = given.model, given._replace(model=model)
    if left == IMPLICIT and named_column(left, given.x) is None:
        return _with_zeros(given, Formula(model).names)
    try:
        return _with_data_for(left, given)
    except ValueError:
        if isinstance(text, str) and re.fullmatch(r"d\w+ ?/ ?d\w+", left or ""):
            Formula(text, ends_bare=False)  # which says that the state has no initial value
        raise


def _sides(text: str, x: Any) -> tuple[str | None, str]:
    """The name of a column may have any character, even those that end a statement."""
    head, sign, rest = text.partition("=")
    if sign and ("#" in head or ";" in head) and named_column(head, x) is not None:
        return head.strip(), " " * len(head + sign) + rest
    return sides_of(text)


def _with_data_for(left: str | None, given: Given) -> Given:
    """left is the name of a column or a formula in columns, unless y is data already."""
    model = given.model
    if left is None:
        y, clock = _counted(unwrapped(given.y), "y", model, given.x)
        return given._replace(y=y, y_name=f"y ({clock})") if clock else given._replace(y=y)
    if (keys := column_keys(given.x)) is None:
        raise TypeError(f"y is {left!r}, so x must be a table with named columns")
    if (y := named_column(left, given.x)) is not None:
        name = column_title(given.x, match_column(left.strip(), keys))
        y, clock = _counted(unwrapped(y), name, model, given.x)
        return given._replace(y=y, y_name=f"{name} ({clock})" if clock else name)
    columns = columns_for(formula := Formula(left), given.x, "the left side", {})
    if not columns:
        raise ValueError(f"the left side uses no column; choose from {listing(keys, 40)}")
    tell_of_mixed_units(columns)
    in_y, order = tuple(columns.values()), date_order_of(given.x)
    if columns_in_numbers(columns, {}, order)[1]:
        columns = columns_in_numbers(columns, {}, order, _origin_of(model, given.x))[0]
    if is_dask(*columns.values()):
        y = in_columns(formula, columns, None, ())
    else:
        columns, grid = on_one_grid(columns)
        shape = np.broadcast_shapes(*map(np.shape, columns.values()))
        y = labelled_as(in_columns(formula, columns, None, shape), grid)
    return given._replace(y=y, y_name=left, in_y=in_y)


def _with_zeros(given: Given, names: Sequence[str]) -> Given:
    """For an implicit curve, whose equation holds exactly."""
    if given.sigma_x is None and given.sigma is None:
        raise ValueError(
            "a formula with 0 on its left is an implicit curve, whose misses are in its columns; "
            'give their errors, as sigma_x={"u": 0.1, "v": 0.1}'
        )
    columns = list(find_columns([n for n in names if "[" not in n], given.x).values())
    if not columns:
        raise ValueError(f"the implicit curve uses no column; {choice_of_columns(given.x)}")
    y = np.zeros(np.broadcast_shapes(*map(np.shape, columns))) if not is_dask(*columns) else None
    y = next(0.0 * (a != a) for a in columns if is_dask(a)) if y is None else y
    return given._replace(y=y, y_name=IMPLICIT, sigma=0.0 if given.sigma is None else given.sigma)


def observed_in(formula: Formula, x: Any) -> dict[str, int]:
    """The statement of each response, by its name. A last line with no left side is y's."""
    keys, found = column_keys(x) or (), dict[str, int]()
    for k, (kind, name, left, _, at, result, is_used) in enumerate(formula.statements):
        if result < 0:
            continue
        left = "y" if kind == "bare" else name or left
        key = match_column(left, keys, any_case=False)
        is_call = kind == "relation" and re.fullmatch(r"\w+ ?\([\w, ]*\)", left)
        is_relation = kind == "relation" and not (
            is_call and left.partition("(")[0].strip() not in FUNCTIONS
        )
        if key is not None or kind == "bare" or is_relation:
            left = left.strip("`") if key is not None else left
            found[left if left not in found else f"{left} ({k + 1})"] = k
        elif kind == "definition" and name in formula.names_in([result]):
            formula.refuse(at, f"the definitions go round in a circle: {name} -> {name}")
        elif kind in ("definition", "relation") and not is_used:
            hint = suggestion(left, map(str, keys)) if keys else ""
            hint = f"; if it is meant for a column, {hint}" if hint else ""
            warn("unused_definition", located(formula.text, at, f"nothing uses {left}{hint}"))
    return found


def _with_responses(given: Given) -> Given:
    """For a formula of several lines."""
    formula, found = parsed(given.model, given.y is not None), dict[str, Given]()
    observed = observed_in(formula, given.x)
    for name, k in observed.items():
        statement = formula.statements[k]
        if statement.kind == "bare" and given.y is None:
            raise TypeError(
                "the last line has no left side, so give y; or put a column on its left"
            )
        if statement.kind == "bare":
            found[name] = _with_data_for(given.y if isinstance(given.y, str) else None, given)
        elif statement.left == IMPLICIT:
            found[name] = _with_zeros(given, formula.names_in([statement.result], "row"))
        else:
            found[name] = _with_data_for(statement.name or statement.left, given)
    if given.y is not None:  # which may be a column that is on a left side too
        *others, last = found
        for name in (name for name in others if is_same(found[name].y, found[last].y)):
            del observed[name]
    if not observed:
        raise ValueError(
            "no statement is observed: put a column on the left of one, or give y for a last line "
            f"that has no left side; {choice_of_columns(given.x)}"
        )
    sigmas = _sigma_by_response(given.sigma, list(observed), {n: found[n].sigma for n in observed})
    first = found[next(iter(observed))]._replace(
        observed=observed, ends_bare=formula.ends_bare, sigma=sigmas[0]
    )
    if len(observed) == 1:
        return first
    responses = {n: Response(found[n].y, sigma) for n, sigma in zip(observed, sigmas, strict=True)}
    return first._replace(
        y_name=", ".join(found[n].y_name or n for n in observed), responses=responses
    )


def _sigma_by_response(sigma: Any, names: list[str], usual: dict[str, Any]) -> list[Any]:
    if not isinstance(sigma, Mapping) and not (
        is_frame(sigma) and np.shape(sigma)[1] <= len(names)
    ):
        found = list(usual.values())
    else:
        by_name = {match_column(str(key), names) or key: sigma[key] for key in sigma}
        if by_name.keys() != set(names):
            raise ValueError(
                f"sigma names {listing(by_name)}, but the responses are {listing(names)}; give one "
                "for each"
            )
        found = [by_name[name] for name in names]
    if len({one is None for one in found}) > 1:
        raise ValueError(f"give sigma for each of the responses, {listing(names)}")
    return found


def _origin_of(model: Any, x: Any) -> str | None:
    """That of the dates which the model has in x."""
    with suppress(ValueError):  # which is raised when x is read
        if isinstance(model, str):
            formula = Formula(model, ends_bare=False)
            x = find_columns(formula.names_in(max(0, s.result) for s in formula.statements), x)
        return origin_among(times_in_x(x, {})[1].values())
    return None


def _counted(y: Any, name: str, model: Any, x: Any) -> tuple[Any, Clock | None]:
    numbers, clock = in_numbers(y, name, order=date_order_of(x))
    if clock and clock.origin:
        return in_numbers(y, name, None, clock.order, _origin_of(model, x))
    return numbers, clock


def _title(name: Any, unit: Any) -> str:
    unit = "" if unit is None else f"{unit:~P}" if "pint" in type(unit).__module__ else str(unit)
    return f"{name} ({unit})" if unit and not str(name).endswith((")", "]")) else str(name)


def column_title(x: Any, key: Any) -> str:
    units = getattr(x, "units", None)
    return _title(key, units.get(key) if isinstance(units, dict) else unit_of(x[key]))


def _array_title(values: Any, table: Any, default: str) -> str:
    if isinstance(table, Mapping):
        for key in table:
            with suppress(ValueError):  # a column that cannot be read
                if table[key] is values:
                    return column_title(table, key)
    name = None if is_dask(values) else getattr(values, "name", None)
    return _title(name if name and isinstance(name, str) else default, unit_of(values))


def with_names(fit: Record, sets: Sequence[Given]) -> Record:
    """With the titles of x and y, and with a warning of any sentinels in a table."""
    for given, part in zip(sets, fit.problem.parts, strict=True):
        is_bare = type(given.x) is type(given.y) is np.ndarray and not given.y_name
        if is_bare or part.curve.kind == "design":
            continue
        y_name = given.y_name or _array_title(given.y, given.x, "y")
        if not fit.problem.is_list:
            fit = fit._replace(labels=fit.labels._replace(y_name=y_name, x_name=_x_title(given)))
        remarks = (*fit.outcome.remarks, *_sentinels(part, y_name))
        fit = fit._replace(outcome=fit.outcome._replace(remarks=remarks))
    return fit


def _x_title(given: Given) -> str:
    keys, columns = column_keys(given.x), given.model.columns
    title = "" if keys else _array_title(given.x, None, "x")
    if keys and len(columns) == 1 and (key := match_column(columns[0], keys)) is not None:
        title = column_title(given.x, key)
    for clock in given.model.clocks.values() if title else ():
        title = f"{title} ({str(clock).removeprefix('in ')})"
    return title


def _sentinels(part: Part, y_name: str) -> Iterator[Remark]:
    """In the columns of a table, and the y that goes with them."""
    if not len(part.y) or not isinstance(part.curve.x, Mapping):
        return
    columns = part.curve.x if part.curve.text else {}
    found = [(y_name, part.y, part.used)]
    if names := part.layout.responses:
        planes = (array.reshape(len(names), -1) for array in (part.y, part.used))
        found = list(zip(names, *planes, strict=True))
    for name, values, used in [*found, *((*column, found[0][2]) for column in columns.items())]:
        if np.shape(values) == used.shape and (
            number := likely_sentinel(as_floats(values, name)[used])
        ):
            yield Remark(
                "sentinel",
                f"{name} has {number:g}, far from its other values; if that stands for no value, "
                f"read the table with missing_values=[{number:g}] (--missing-value={number:g})",
            )
