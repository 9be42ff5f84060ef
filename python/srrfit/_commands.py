"""What each subcommand of srrfit does."""

from __future__ import annotations

import difflib
import os
import re
import sys
from argparse import Namespace
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from . import _nonlinear
from ._binding import NOTHING, Floats
from ._cells import read_number
from ._columns import FormulaModel, bare_name, build_program, match_column
from ._data import Mask
from ._decimals import place_of, text_to_place
from ._errors import ConvergenceError, listing, require
from ._formula import Formula
from ._result import Fit
from ._storage import load, to_json
from ._table import Table, read_table, spans


def _read(arguments: Namespace) -> Table:
    names = ("table", "sheet", "delimiter", "decimal", "encoding", "header")
    file = sys.stdin.buffer if arguments.file == "-" else arguments.file
    return read_table(file, missing="nan", **{name: getattr(arguments, name) for name in names})


def _print_columns(rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("   ".join(map(str.ljust, row, widths)).rstrip())


def show(arguments: Namespace) -> None:
    """say what is read from a file"""
    table = _read(arguments)
    print(f"{table.source}: {table._reading}")
    print(f"{len(table.lines)} rows x {len(table)} columns, on lines {spans(table.lines)}")
    print(f"lines skipped: {spans(table._skipped())}\n")
    rows = [["column", "name", "unit", "first", "last", "remark"]]
    for number, name in table._numbered.items():
        column = table._columns[name]
        remark = "" if column.dtype.kind == "f" else "text"
        if name in table._faults:
            remark = f"no number on lines {spans(table.lines[list(table._faults[name])])}"
        ends = [str(column[0]), str(column[-1])]
        if name in table._ambiguities:
            remark, ends = "thousands or decimals? give --decimal", ["?", "?"]
        rows.append([number, name, table.units.get(name, ""), *ends, remark])
    _print_columns(rows)


def _number(text: str, place: str) -> float:
    number = read_number(text.strip(), ".") if "," not in text else None
    if number is None:
        raise ValueError(f"{place} needs a number such as 0.5, not {text!r}")
    return number


def _settings(flag: str, given: Iterable[str]) -> dict[str, str]:
    """Each is name=value, or several with commas between."""
    settings = {}
    for text in given:
        for part in re.split(r",(?=\s*\w+\s*=(?!=))", text):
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


def _chosen_rows(text: str | None, n: int) -> Mask:
    chosen = np.full(n, text is None)
    for part in [] if text is None else text.split(","):
        found = re.fullmatch(r"\s*(?:(\d+)|(\d*)\s*[-:]\s*(\d*))\s*", part)
        first, last = (
            (int(found[1] or found[2] or 1), int(found[1] or found[3] or n)) if found else (0, 0)
        )
        if not 1 <= first <= last <= n:
            raise ValueError(f"--rows has {part!r}; give ranges within 1-{n}, as in 1-20,25")
        chosen[first - 1 : last] = True
    return chosen


class _Selection:
    """The rows and columns of a table that a fit uses."""

    def __init__(self, table: Table, arguments: Namespace) -> None:
        self.table = table
        self.omits = arguments.omit_missing
        self.rows = _chosen_rows(arguments.rows, len(table.lines))
        self.used: set[str] = set()
        if arguments.where:
            holds = self.evaluate(arguments.where, "--where") != 0
            self.rows[self.rows] = holds
            self.used.clear()
        if not self.rows.any():
            raise ValueError("no row is left after --rows and --where")

    @property
    def listing(self) -> str:
        return f"the columns are {listing(self.table, 40)}"

    def column(self, key: str) -> Floats:
        values = self.table[key]
        if values.dtype.kind != "f":
            raise ValueError(f"column {key!r} holds text such as {str(values[0])!r}, not numbers")
        if not self.omits:
            faulty = (row for row in self.table._faults.get(key, ()) if self.rows[row])
            self.table._check(key, faulty, "--omit-missing")
        self.used.add(key)
        return values[self.rows]

    def evaluate(self, text: str, place: str) -> Floats:
        """A column, or a formula in columns."""
        if (key := self.table._key(text.strip())) is not None:
            return self.column(key)
        formula, columns = Formula(text), {}
        for name in formula.names:
            if (key := self.table._key(name)) is not None:
                columns[name] = self.column(key)
            elif name != "pi":
                raise ValueError(f"{place} has {name!r}, which is no column; {self.listing}")
        program, n = build_program(formula, list(columns), []), int(self.rows.sum())
        values = FormulaModel(program, columns, n, 0).table(NOTHING, False)[0]
        values[np.isnan(list(columns.values())).any(axis=0)] = np.nan
        return values

    def model_columns(self, formula: Formula, declared: Collection[str]) -> dict[str, str]:
        """The column for each name that is one. A likely slip is an error, not a parameter."""
        names = [name for name in formula.names if name not in declared]
        found = {
            name: match_column(name, self.table, any_case=False) or self.table._numbered.get(name)
            for name in names
        }
        for name, key in found.items():
            if key in self.used:
                raise ValueError(
                    f"{name!r} in the formula is the column {key!r}, which is already the left "
                    f"side or sigma; if it is a parameter, add --start {name}=1"
                )
        for name in names:
            spare = [key for key in self.table if key not in (*self.used, *found.values())]
            found[name] = found[name] or (match_column(name, spare) if name != "pi" else None)
        keys = {name: key for name, key in found.items() if key is not None}
        for name in names:
            if name not in keys and (near := self._near(name, {*self.used, *keys.values()})):
                raise ValueError(
                    f"{name!r} in the formula is close to the column {near!r}; correct it, or if "
                    f"it is a parameter add --start {name}=1; {self.listing}"
                )
        if not keys and (len(formula.names) > 1 or names):
            raise ValueError(f"the formula uses no column; {self.listing}")
        return keys

    def _near(self, name: str, in_use: Collection[str]) -> str | None:
        word = name.casefold()
        for key in (*self.table, "col1"):
            column = bare_name(key).casefold()
            if re.fullmatch(rf"{re.escape(column)}(|0|[1-9]|_\w+|max|min|inf)", word):
                if key in in_use:  # t0 beside t, and a beside A, are parameters
                    continue
                return key
            stem = column.rstrip("0123456789")
            if word == 2 * column or (
                stem and stem != column and re.fullmatch(rf"{re.escape(stem)}[1-9]\d*", word)
            ):
                return key
            if len(column) > 2 and sorted(word) == sorted(column):
                return key
            if len(word) > 1 and difflib.SequenceMatcher(None, word, column).ratio() >= 0.75:
                return key
        return None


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
    start, fixed = (
        {name: _number(text, flag) for name, text in _settings(flag, given).items()}
        for flag, given in (("--start", arguments.start), ("--fix", arguments.fix))
    )
    tied = _settings("--tie", arguments.tie)
    bounds, priors = _pairs("--bound", arguments.bound), _pairs("--prior", arguments.prior)
    table = _read(arguments)
    selection = _Selection(table, arguments)
    y = selection.evaluate(left, "the left side")
    sigma: Any = arguments.sigma
    if sigma is not None:
        is_number = sigma not in table and read_number(sigma, ".") is not None
        taken = set(selection.used)
        sigma = _number(sigma, "--sigma") if is_number else selection.evaluate(sigma, "--sigma")
        if arguments.sigma not in table:  # a formula for sigma may use the model's columns too
            selection.used = taken
    keys = selection.model_columns(formula, {*start, *fixed, *tied, *bounds, *priors})
    columns = {name: selection.column(key) for name, key in keys.items()}
    lines = table.lines[selection.rows]
    chosen = "" if selection.rows.all() else f" ({len(lines)} of {len(table.lines)} rows)"

    def labelled(result: Fit) -> Fit:
        curve = result._problem.curve._replace(
            y_name=_with_unit(table, left),
            x_name=_with_unit(table, next(iter(keys.values()))) if len(keys) == 1 else "",
            source=f"{table.source}, lines {spans(lines)}{chosen}",
            lines=lines,
        )
        return Fit(result._problem._replace(curve=curve), result._outcome)

    try:
        result = _nonlinear.fit(
            right,
            columns or None,
            y,
            start,
            sigma,
            fixed=fixed,
            tied=tied,
            bounds=bounds,
            priors=priors,
            robust=arguments.robust,
            absolute_sigma=arguments.absolute_sigma,
            confidence=arguments.confidence,
            nan_policy="omit" if arguments.omit_missing else "raise",
            method=arguments.method,
            max_cycles=arguments.max_cycles,
            progress=sys.stderr.isatty(),
        )
    except ConvergenceError as error:
        print(labelled(error.fit), end="\n\n", file=sys.stderr)
        raise
    except ValueError as error:
        raise ValueError(_by_line(str(error), lines)) from None
    _deliver(labelled(result), arguments)


def _with_unit(table: Table, name: str) -> str:
    key = table._key(name) or name
    return f"{key} ({table.units[key]})" if key in table.units else key


def _by_line(message: str, lines: Any) -> str:
    """The library counts rows from 0; a user of files knows lines."""
    message = re.sub(r"\[(\d+)\]", lambda row: f" on line {lines[int(row[1])]}", message)
    message = re.sub(r"\brow (\d+)", lambda row: f"line {lines[int(row[1])]}", message)
    return message.replace('nan_policy="omit"', "--omit-missing").replace("p0 ", "--start ")


def _deliver(result: Fit, arguments: Namespace) -> None:
    if arguments.round:
        result = result.round(
            arguments.round,
            order=arguments.order or "uncertain",
            digit=1 if arguments.digit is None else arguments.digit,
            drop_insignificant=arguments.drop_insignificant,
            tolerance=arguments.tolerance,
        )
    if arguments.save:
        result.save(arguments.save)
    print(to_json(result) if arguments.format == "json" else result.report(arguments.format))
    if arguments.plot:
        result.plot().savefig(arguments.plot, dpi=200)


def predict(arguments: Namespace) -> None:
    """evaluate a saved fit, with uncertainties"""
    result = load(arguments.saved)
    needed = result._problem.curve.columns
    if not isinstance(result._problem.curve.model, str):
        raise ValueError(f"{arguments.saved} has no formula to evaluate; use it from Python")
    given = _settings("predict", arguments.columns)
    columns = {
        match_column(name, needed) or name: np.array(
            [_number(part, name) for part in text.split(",")]
        )
        for name, text in given.items()
    }
    if columns.keys() != set(needed):
        raise ValueError(f"give values for exactly {listing(f'{name}=...' for name in needed)}")
    estimate = result.predict(columns, sigma=arguments.sigma)
    arrays = np.broadcast_arrays(
        *columns.values(), estimate.value, estimate.stderr, estimate.uncertainty
    )
    rows = [[*columns, "value", "stderr", f"{100 * result.confidence:.6g}% uncertainty"]]
    for *at, value, stderr, uncertainty in np.column_stack([np.ravel(a) for a in arrays]).tolist():
        text = text_to_place(value, place_of(stderr) - 3) if 0 < stderr < np.inf else repr(value)
        rows.append([*(f"{v:.15g}" for v in at), text, f"{stderr:.3g}", f"{uncertainty:.3g}"])
    _print_columns(rows)
