"""What each subcommand of srrfit does."""

from __future__ import annotations

import os
import re
import sys
from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._api.result import Fit, conclude
from .._engine.fitting import solve_formula
from .._engine.record import Labels, Record, rounded
from .._errors import ConvergenceError, listing, require
from .._input.columns import match_column
from .._input.formula import Formula
from .._input.options import fit_options, rounding_options
from .._output.loading import read_saved
from .._output.report import place_of, text_to_place
from .._output.storage import to_json
from .._tables.cells import read_number
from .._tables.reader import Reader, spans
from .._tables.table import Reading
from .selection import Selection


def _read(arguments: Namespace) -> Reading:
    reader = Reader(arguments.table, arguments.delimiter, arguments.decimal, arguments.header)
    file = sys.stdin.buffer if arguments.file == "-" else arguments.file
    return reader.read(file, arguments.sheet, arguments.encoding)


def _print_columns(rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("   ".join(map(str.ljust, row, widths)).rstrip())


def show(arguments: Namespace) -> None:
    """say what is read from a file"""
    table = _read(arguments)
    print(f"{table.source}: {table.how}")
    print(f"{len(table.lines)} rows x {len(table.columns)} columns, on lines {spans(table.lines)}")
    skipped = np.setdiff1d(np.arange(1, table.n_lines + 1), table.lines, assume_unique=True)
    print(f"lines skipped: {spans(skipped)}\n")
    rows = [["column", "name", "unit", "first", "last", "remark"]]
    for number, name in table.numbered.items():
        column = table.columns[name]
        remark = "" if column.dtype.kind == "f" else "text"
        if name in table.faults:
            remark = f"no number on lines {spans(table.lines[list(table.faults[name])])}"
        ends = [str(column[0]), str(column[-1])]
        if name in table.ambiguities:
            remark, ends = "thousands or decimals? give --decimal", ["?", "?"]
        rows.append([number, name, table.units.get(name, ""), *ends, remark])
    _print_columns(rows)


def _number(text: str, place: str) -> float:
    number = read_number(text.strip(), ".") if "," not in text else None
    if number is None:
        raise ValueError(f"{place} needs a number such as 0.5, not {text!r}")
    return number


def _start(text: str) -> float | list[float]:
    ends = [_number(end, "--start") for end in text.split(":", 1)]
    return ends if len(ends) == 2 else ends[0]


def _settings(flag: str, given: Iterable[str]) -> dict[str, str]:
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
    for name, text in _settings(flag, given).items():
        if text.count(":") != 1:
            raise ValueError(f"{flag} needs two numbers with a colon between, not {text!r}")
        pairs[name] = [_number(end, flag) if end.strip() else None for end in text.split(":")]
    return pairs


def _sides(text: str) -> tuple[str, str]:
    """The right side keeps its place, so that a message can point at a character."""
    sign = re.search(r"(?<![<>=!])=(?!=)", text)
    if sign is None:
        return "y", text
    return text[: sign.start()].strip(), " " * sign.end() + text[sign.end() :]


def _check_outputs(arguments: Namespace) -> None:
    """Before the work, so that none is lost."""
    for flag, path in (("--plot", arguments.plot), ("--save", arguments.save)):
        if path is None:
            continue
        if not os.path.isdir(os.path.dirname(path) or ".") or os.path.isdir(path):
            raise ValueError(f"{flag} {path}: give a file in a folder that exists")
        if (
            os.path.exists(path)
            and os.path.exists(arguments.file)
            and os.path.samefile(path, arguments.file)
        ):
            raise ValueError(f"{flag} {path} would overwrite the data; choose another name")
    if arguments.plot:
        require("matplotlib", "plot", "--plot").use("agg")
    if not arguments.round and (
        arguments.order or arguments.digit or arguments.drop_insignificant or arguments.tolerance
    ):
        raise ValueError("--order, --digit, --drop-insignificant and --tolerance need --round")


def fit(arguments: Namespace) -> None:
    """fit a formula to the table in a file"""
    _check_outputs(arguments)
    left, right = _sides(arguments.formula)
    formula = Formula(right)
    start = {name: _start(text) for name, text in _settings("--start", arguments.start).items()}
    fixed = {
        name: _number(text, "--fix") for name, text in _settings("--fix", arguments.fix).items()
    }
    tied = _settings("--tie", arguments.tie)
    bounds, priors = _pairs("--bound", arguments.bound), _pairs("--prior", arguments.prior)
    table = _read(arguments)
    selection = Selection(table, arguments)
    y = selection.evaluate(left, "the left side")
    sigma: Any = arguments.sigma
    if sigma is not None:
        is_column = table.key(sigma) is not None
        is_number = not is_column and read_number(sigma, ".") is not None
        taken = set(selection.used)
        sigma = _number(sigma, "--sigma") if is_number else selection.evaluate(sigma, "--sigma")
        if not is_column:  # a formula for sigma may use the model's columns too
            selection.used = taken
    keys = selection.model_columns(formula, {*start, *fixed, *tied, *bounds, *priors})
    columns = {name: selection.column(key) for name, key in keys.items()}
    columns |= selection.labels(formula)
    lines = table.lines[selection.rows]
    chosen = "" if selection.rows.all() else f" ({len(lines)} of {len(table.lines)} rows)"

    labels = Labels(
        _with_unit(table, left),
        _with_unit(table, next(iter(keys.values()))) if len(keys) == 1 else "",
        f"{table.source}, lines {spans(lines)}{chosen}",
        lines,
    )
    keywords = "absolute_sigma", "confidence", "robust", "method", "max_cycles", "search"
    options = fit_options(
        **{k: getattr(arguments, k) for k in keywords}, progress=sys.stderr.isatty()
    )
    nan_policy, constraints = (
        "omit" if arguments.omit_missing else "raise",
        (fixed, tied, bounds, priors),
    )
    try:
        record = solve_formula(
            right, columns or None, y, start, sigma, constraints, nan_policy, options
        )
        record = record._replace(labels=labels)
        conclude(record, Fit)
    except ConvergenceError as error:
        print(error.fit, end="\n\n", file=sys.stderr)
        raise
    except ValueError as error:
        raise ValueError(_by_line(str(error), lines)) from None
    _deliver(record, arguments)


def _with_unit(table: Reading, name: str) -> str:
    key = table.key(name) or name
    return f"{key} ({table.units[key]})" if key in table.units else key


def _by_line(message: str, lines: Any) -> str:
    """The library counts rows from 0; a user of files knows lines."""
    message = re.sub(
        r"(?:(?<=\b[xy])|(?<=\bsigma)|(?<=\]))\[(\d+)\]",
        lambda row: f" on line {lines[int(row[1])]}",
        message,
    )
    message = re.sub(r"\brow (\d+)", lambda row: f"line {lines[int(row[1])]}", message)
    return message.replace('nan_policy="omit"', "--omit-missing").replace("p0 ", "--start ")


def _deliver(record: Record, arguments: Namespace) -> None:
    if arguments.round:
        order, digit = (
            arguments.order or "uncertain",
            1 if arguments.digit is None else arguments.digit,
        )
        rounding = rounding_options(
            arguments.round, order, digit, arguments.drop_insignificant, arguments.tolerance
        )
        record = rounded(record, rounding, None)
    result = conclude(record, Fit) if arguments.round else Fit(record)
    if arguments.save:
        result.save(arguments.save)
    print(to_json(record) if arguments.format == "json" else result.report(arguments.format))
    if arguments.plot:
        result.plot().savefig(arguments.plot, dpi=200)


def predict(arguments: Namespace) -> None:
    """evaluate a saved fit, with uncertainties"""
    record, _ = read_saved(arguments.saved)
    result = Fit(record)
    curve = record.problem.curve
    indices = [slot.by for one in curve.sets for slot in one.slots if slot.by]
    needed = tuple(
        dict.fromkeys([*(curve.sets[0].curve if curve.sets else curve).columns, *indices])
    )
    if not isinstance(record.problem.curve.model, str):
        raise ValueError(f"{arguments.saved} has no formula to evaluate; use it from Python")
    given = _settings("predict", arguments.columns)
    columns = {}
    for name, text in given.items():
        key, parts = match_column(name, needed) or name, [part.strip() for part in text.split(",")]
        is_text = key in indices and any(read_number(part, ".") is None for part in parts)
        columns[key] = np.array(parts if is_text else [_number(part, name) for part in parts])
    if columns.keys() != set(needed):
        raise ValueError(f"give values for exactly {listing(f'{name}=...' for name in needed)}")
    estimate = result.predict(columns, sigma=arguments.sigma)
    arrays = np.broadcast_arrays(
        *columns.values(), estimate.value, estimate.stderr, estimate.uncertainty
    )
    rows = [[*columns, "value", "stderr", f"{100 * result.confidence:.6g}% uncertainty"]]
    for *at, value, stderr, uncertainty in zip(
        *(np.ravel(a).tolist() for a in arrays), strict=True
    ):
        text = text_to_place(value, place_of(stderr) - 3) if 0 < stderr < np.inf else repr(value)
        rows.append(
            [
                *(v if isinstance(v, str) else f"{v:.15g}" for v in at),
                text,
                f"{stderr:.3g}",
                f"{uncertainty:.3g}",
            ]
        )
    _print_columns(rows)
