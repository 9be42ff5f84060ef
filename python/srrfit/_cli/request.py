"""From the arguments of a command, and a table, to those of a fit."""

from __future__ import annotations

import re
import sys
from argparse import Namespace
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from .._engine.record import Labels
from .._input.formula import Formula, sides_of
from .._input.options import fit_options
from .._input.parameters import Constraints
from .._input.request import Given, Request
from .._tables.cells import read_number
from .._tables.reader import spans
from .._tables.table import Reading
from .selection import Selection


class Order(NamedTuple):
    given: Given
    request: Request
    labels: Labels
    selection: Selection

    @contextmanager
    def in_terms_of_the_file(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(_by_line(str(error), self.labels.lines)) from None


def number_in(text: str, place: str) -> float:
    number = read_number(text.strip(), ".") if "," not in text else None
    if number is None:
        raise ValueError(f"{place} needs a number such as 0.5, not {text!r}")
    return number


def _start(text: str) -> float | list[float]:
    ends = [number_in(end, "--start") for end in text.split(":", 1)]
    return ends if len(ends) == 2 else ends[0]


def settings_in(flag: str, given: Iterable[str]) -> dict[str, str]:
    """Each is name=value, or several with commas between."""
    settings = {}
    for text in given:
        for part in re.split(r",(?=\s*\w+(?:\[[^\]]*\])?\s*=(?!=))", text):
            name, sign, value = (piece.strip() for piece in part.partition("="))
            if not (name and sign) or name in settings:
                raise ValueError(f"{flag} needs name=value, once for each name, not {part!r}")
            settings[name] = value
    return settings


def _pairs(flag: str, given: Iterable[str]) -> dict[str, Any]:
    pairs = {}
    for name, text in settings_in(flag, given).items():
        if text.count(":") != 1:
            raise ValueError(f"{flag} needs two numbers with a colon between, not {text!r}")
        pairs[name] = [number_in(end, flag) if end.strip() else None for end in text.split(":")]
    return pairs


def read_order(
    arguments: Namespace, table: Reading, text: str, others: Collection[str] = ()
) -> Order:
    """What is said of the others, which are another formula's parameters, is passed over."""
    left, right = sides_of(text)
    left, formula = left or "y", Formula(right)
    start = {name: _start(text) for name, text in settings_in("--start", arguments.start).items()}
    fixed = {
        name: number_in(text, "--fix") for name, text in settings_in("--fix", arguments.fix).items()
    }
    tied = settings_in("--tie", arguments.tie)
    bounds, priors = _pairs("--bound", arguments.bound), _pairs("--prior", arguments.prior)
    for settings in (start, fixed, tied, bounds, priors):
        for name in [name for name in settings if name.partition("[")[0] in others]:
            del settings[name]
    selection = Selection(table, arguments)
    y = selection.evaluate(left, "the left side")
    sigma, columns = selection.errors(arguments.sigma, "--sigma")
    y_key, notes = table.key(left) or left, []
    if sigma is None and arguments.noise == "normal" and y_key in table.errors:
        sigma = table.errors[y_key][selection.rows]
        notes.append(f"sigma is the uncertainty in the cells of {y_key}.")
    notes += [
        f"{key} is counted {clock}."
        for key, clock in selection.clocks.items()
        if key in selection.used
    ]
    sigma_x: Any = None
    if any("=" in text for text in arguments.sigma_x):
        named = settings_in("--sigma-x", arguments.sigma_x)
        sigma_x = {name: selection.errors(text, "--sigma-x")[0] for name, text in named.items()}
    elif len(arguments.sigma_x) > 1:
        raise ValueError("--sigma-x needs a name for each column, as in t=0.1")
    elif arguments.sigma_x:
        sigma_x = selection.errors(arguments.sigma_x[0], "--sigma-x")[0]
    keys = selection.model_columns(formula, {*start, *fixed, *tied, *bounds, *priors})
    columns |= {name: selection.column(key) for name, key in keys.items()}
    columns |= selection.labels(formula)
    lines = table.lines[selection.rows]
    chosen = "" if selection.rows.all() else f" ({len(lines)} of {len(table.lines)} rows)"

    labels = Labels(
        _with_unit(table, left),
        _with_unit(table, next(iter(keys.values()))) if len(keys) == 1 else "",
        f"{table.source}, lines {spans(lines)}{chosen}",
        lines,
        tuple(notes),
    )
    keywords = "absolute_sigma", "confidence", "robust", "method", "max_cycles", "search"
    options = fit_options(
        **{k: getattr(arguments, k) for k in keywords}, progress=sys.stderr.isatty()
    )
    nan_policy = "omit" if arguments.omit_missing else "raise"
    request = Request(start, Constraints(fixed, tied, bounds, priors), options, nan_policy)
    clocks = {name: selection.clocks[key] for name, key in keys.items() if key in selection.clocks}
    given = Given(
        right, columns or None, y, sigma, sigma_x, arguments.noise, y_name=y_key, clocks=clocks
    )
    return Order(given, request, labels, selection)


def _with_unit(table: Reading, name: str) -> str:
    key = table.key(name) or name
    return f"{key} ({table.units[key]})" if key in table.units else key


def _by_line(message: str, lines: Any) -> str:
    """The library counts rows from 0; a user of files knows lines."""
    message = re.sub(
        r"(?:(?<=\b[xy])|(?<=\bsigma)|(?<=\bsigma_x)|(?<=\]))\[(\d+)\]",
        lambda row: f" on line {lines[int(row[1])]}",
        message,
    )
    message = re.sub(r"\brow (\d+)", lambda row: f"line {lines[int(row[1])]}", message)
    return (
        message.replace('nan_policy="omit"', "--omit-missing")
        .replace("p0 ", "--start ")
        .replace("sigma_x", "--sigma-x")
        .replace('noise="poisson"', "--noise poisson")
    )
