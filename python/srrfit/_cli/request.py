"""From the arguments of a command, and a table, to those of a fit."""

from __future__ import annotations

import re
import sys
from argparse import Namespace
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._analysis.derived import as_prior
from .._engine.naming import IMPLICIT, observed_in
from .._engine.record import Labels
from .._errors import listing, suggestion
from .._input.formula import Formula, sides_of
from .._input.options import fit_options
from .._input.parameters import Constraints, EarlierFit
from .._input.request import Given, Request, Response
from .._output.loading import read_saved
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


def _earlier_fit(priors: list[str]) -> EarlierFit | None:
    if not any(text.startswith("@") for text in priors):
        return None
    if len(priors) > 1:
        raise ValueError("a saved fit must be the only --prior")
    return as_prior(read_saved(priors[0][1:])[0].unrounded)


class ModelText(NamedTuple):
    text: str  # of a single formula, only the right side
    lefts: dict[str, str]  # the left side of each response, by its name
    names: tuple[str, ...]  # of its columns and parameters
    tables: set[str]  # those that it takes only as a whole
    observed: Mapping[str, int] = {}
    ends_bare: bool = True
    mixes_rows: bool = False  # so that it needs the rows which are left out of the fit
    time: str | None = None  # of its rates


def read_model(text: str, table: Reading) -> ModelText:
    """@FILE stands for the text in that file."""
    if text.startswith("@"):
        try:
            text = Path(text[1:]).read_text("utf-8-sig")
        except UnicodeDecodeError:
            raise ValueError(f"{text[1:]} is not text in UTF-8") from None
    left, right = sides_of(text)
    formula, observed, lefts = Formula(right, ends_bare=False), {}, {"y": left or "y"}
    if len(formula.statements) > 1:
        observed = observed_in(formula, dict.fromkeys([*table.columns, *table.numbered]))
        if not observed:
            known = listing(table.columns, 40)
            raise ValueError(f"no statement has a column on its left; the columns are {known}")
        lefts = {n: (s := formula.statements[k]).name or s.left or "y" for n, k in observed.items()}
    results = [formula.statements[k].result for k in observed.values() or (-1,)]
    tables = set(formula.names_in(results, "table")) - set(formula.names_in(results, "row"))
    mixes_rows = bool(formula.places_of(results, "cumsum", "convolve"))
    names = formula.names_in(results)
    return ModelText(right, lefts, names, tables, observed, not observed, mixes_rows, formula.time)


def _sigmas(text: str | None, names: Collection[str]) -> dict[str, str | None]:
    """One for all the responses, or NAME=VALUE for each."""
    if text is None or len(names) == 1 or not re.match(r"\s*\w+\s*=(?!=)", text):
        return dict.fromkeys(names, text)
    given = settings_in("--sigma", [text])
    for name in given.keys() - set(names):
        raise ValueError(f"--sigma names {name!r}, which is no response; {suggestion(name, names)}")
    return {name: given.get(name) for name in names}


def read_order(
    arguments: Namespace, table: Reading, model: ModelText, others: Collection[str] = ()
) -> Order:
    """What is said of the others, which are another formula's parameters, is passed over."""
    start = {name: _start(text) for name, text in settings_in("--start", arguments.start).items()}
    fixed = {
        name: number_in(text, "--fix") for name, text in settings_in("--fix", arguments.fix).items()
    }
    tied = settings_in("--tie", arguments.tie)
    bounds, earlier = _pairs("--bound", arguments.bound), _earlier_fit(arguments.prior)
    priors = {} if earlier else _pairs("--prior", arguments.prior)
    for settings in (start, fixed, tied, bounds, priors):
        for name in [name for name in settings if name.partition("[")[0] in others]:
            del settings[name]
    selection = Selection(table, arguments, earlier.clocks if earlier else {})
    sigmas, responses, columns = _sigmas(arguments.sigma, model.lefts), {}, dict[str, Any]()
    notes = []
    for name, left in model.lefts.items():
        is_implicit, key = left == IMPLICIT, table.key(left) or left
        y = (
            np.zeros(selection.rows.sum())
            if is_implicit
            else selection.evaluate(left, "the left side")
        )
        sigma, more = selection.errors(sigmas[name], "--sigma")
        if sigma is None and arguments.noise == "normal" and key in table.errors:
            sigma = table.errors[key][selection.rows]
            notes.append(f"sigma is the uncertainty in the cells of {key}.")
        if is_implicit and sigma is None and not arguments.sigma_x:
            raise ValueError("an implicit curve needs the errors of its columns; give --sigma-x")
        responses[name] = Response(y, 0.0 if is_implicit and sigma is None else sigma)
        columns |= more
    if len({response.sigma is None for response in responses.values()}) > 1:
        raise ValueError(f"give --sigma for each of {listing(responses)}, as NAME=VALUE")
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
    keys = selection.model_columns(model.names, {*start, *fixed, *tied, *bounds, *priors})
    n_chosen = selection.rows.sum()
    if model.mixes_rows and not selection.rows.all():
        responses = {n: Response(*map(selection.among_all, one)) for n, one in responses.items()}
        columns = {name: selection.among_all(values) for name, values in columns.items()}
        selection.rows[:] = True
    if model.time in keys:  # from whose first date the others count
        selection.column(keys[model.time])
    for name, key in keys.items():
        columns[name] = (
            selection.table_column(key) if name in model.tables else selection.column(key)
        )
    columns |= selection.labels(model.names) | selection.row_numbers(model.names)
    trials, chained = selection.errors(arguments.trials, "--trials")[0], arguments.autocorrelation
    if isinstance(chained, str):
        chained = selection.evaluate(chained, "--autocorrelation")
    lines = table.lines[selection.rows]
    chosen = "" if n_chosen == len(table.lines) else f" ({n_chosen} of {len(table.lines)} rows)"

    labels = Labels(
        ", ".join(_with_unit(table, left) for left in model.lefts.values()),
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
    request = Request(
        start, Constraints(fixed, tied, bounds, earlier or priors), options, nan_policy
    )
    clocks = {name: selection.clocks[key] for name, key in keys.items() if key in selection.clocks}
    (y, sigma), first = next(iter(responses.values())), next(iter(model.lefts.values()))
    given = Given(model.text, columns or None, y, sigma, sigma_x, arguments.noise)._replace(
        y_name=table.key(first) or first,
        trials=trials,
        autocorrelation=chained,
        clocks=clocks,
        observed=model.observed,
        ends_bare=model.ends_bare,
        responses=responses if len(responses) > 1 else {},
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
        .replace('noise="binomial"', "--noise binomial")
    )
