"""What each subcommand of srrfit does."""

from __future__ import annotations

import os
import sys
from argparse import Namespace
from collections.abc import Collection
from typing import Any

import numpy as np

from .._analysis.estimate import Estimate
from .._analysis.notation import place_of, text_to_place
from .._api import comparison
from .._api.many import conclude_many
from .._api.result import Fit, conclude
from .._engine.fitting import fit_sets
from .._engine.many import Many
from .._engine.record import Record, rounded
from .._errors import ConvergenceError, listing, require
from .._input.columns import match_column
from .._input.options import rounding_options
from .._native import METHODS
from .._output.formats import in_columns
from .._output.listing import as_csv_table
from .._output.loading import read_saved
from .._output.storage import save, to_json
from .._output.style import ERROR_KINDS, NOTATIONS
from .._tables.cells import read_number
from .._tables.reader import Reader, spans
from .._tables.table import Reading
from .request import ModelText, number_in, read_model, read_order, settings_in


def _read(arguments: Namespace) -> Reading:
    reader = Reader(
        arguments.table,
        arguments.delimiter,
        arguments.decimal,
        arguments.header,
        arguments.missing_value,
        arguments.date_order,
        arguments.transpose,
    )
    file = sys.stdin.buffer if arguments.file == "-" else arguments.file
    return reader.read(file, arguments.sheet, arguments.encoding)


def _print_columns(rows: list[list[str]]) -> None:
    print(*in_columns(rows), sep="\n")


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
        if name in table.errors:
            remark = "with uncertainties"
        if name in table.faults:
            remark = f"no number on lines {spans(table.lines[list(table.faults[name])])}"
        ends = [str(column[0]), str(column[-1])]
        if name in table.ambiguities:
            remark, ends = "thousands or decimals? give --decimal", ["?", "?"]
        rows.append([number, name, table.units.get(name, ""), *ends, remark])
    _print_columns(rows)


def _check_outputs(arguments: Namespace) -> None:
    """Before the work, so that none is lost."""
    for flag in ("--plot", "--save", "--residuals"):
        path = getattr(arguments, flag[2:])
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
    table = _read(arguments)
    model = read_model(arguments.formula, table)
    if arguments.by is None:
        _deliver(_fit_one(arguments, table, model), arguments)
        return
    others = {
        "--round": arguments.round,
        "--plot": arguments.plot,
        "--save": arguments.save,
        "--residuals": arguments.residuals,
        **{f"--{key}": getattr(arguments, key) for key in ("columns", "label", "unit", "derived")},
        "--notation": arguments.notation != NOTATIONS[0],
        "--errors": arguments.errors != ERROR_KINDS[0],
        "--sigma-x": arguments.sigma_x,
        "--max-cycles": arguments.max_cycles,
        "--method": arguments.method != METHODS[0],
    }
    for flag in (flag for flag, value in others.items() if value):
        raise ValueError(f"{flag} does not go with --by; choose one curve with --where")
    order = read_order(arguments, table, model)
    by = order.selection.label_column(arguments.by, f"--by has {arguments.by!r}, which")
    with order.in_terms_of_the_file():
        many = Many(order.given, order.request, -1, by)
        print(conclude_many(many, None).report(arguments.format, full=True))


def compare(arguments: Namespace) -> None:
    """fit several formulas to one table, and compare them"""
    if len(arguments.formulas) < 2:
        raise ValueError("compare needs two or more formulas")
    table = _read(arguments)
    models = [read_model(text, table) for text in arguments.formulas]
    names = [{name.partition("[")[0] for name in model.names} for model in models]
    fits = [
        Fit(_fit_one(arguments, table, model, set().union(*names) - own))
        for model, own in zip(models, names, strict=True)
    ]
    print(comparison.compare(*fits))


def _fit_one(
    arguments: Namespace, table: Reading, model: ModelText, others: Collection[str] = ()
) -> Record:
    order = read_order(arguments, table, model, others)
    try:
        with order.in_terms_of_the_file():
            record = fit_sets([order.given], order.request)
            conclude(record := record._replace(labels=order.labels), Fit)
    except ConvergenceError as error:
        print(error.fit, end="\n\n", file=sys.stderr)
        raise
    return record


def _report(result: Fit, arguments: Namespace) -> str:
    return result.report(
        arguments.format,
        notation=arguments.notation,
        errors=arguments.errors,
        columns=arguments.columns and [name.strip() for name in arguments.columns.split(",")],
        labels=settings_in("--label", arguments.label),
        units=settings_in("--unit", arguments.unit),
        derived=settings_in("--derived", arguments.derived),
    )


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
    if arguments.residuals:
        save(as_csv_table(result.table()), arguments.residuals)
    print(to_json(record) if arguments.format == "json" else _report(result, arguments))
    if arguments.plot:
        result.plot().savefig(arguments.plot, dpi=200)


def predict(arguments: Namespace) -> None:
    """evaluate a saved fit, with uncertainties"""
    record, _ = read_saved(arguments.saved)
    result = Fit(record)
    curve = record.problem.parts[0].curve
    curve = curve.giving(0, arguments.of) if arguments.of and curve.text else curve
    needed = (*curve.columns, *curve.labels)
    if record.problem.is_list or not curve.text:
        raise ValueError(f"{arguments.saved} has no formula to evaluate; use it from Python")
    given = settings_in("predict", arguments.columns)
    columns = {}
    for name, text in given.items():
        key, parts = match_column(name, needed) or name, [part.strip() for part in text.split(",")]
        is_text = key in (*curve.labels, *curve.clocks) and any(
            read_number(part, ".") is None for part in parts
        )
        columns[key] = np.array(parts if is_text else [number_in(part, name) for part in parts])
    if columns.keys() != set(needed):
        raise ValueError(f"give values for exactly {listing(f'{name}=...' for name in needed)}")
    found = result.predict(columns, sigma=arguments.sigma, of=arguments.of)
    for name, estimate in found.items() if isinstance(found, dict) else [("value", found)]:
        _print_prediction(columns, name, estimate, result.confidence)


def _print_prediction(
    columns: dict[str, Any], name: str, estimate: Estimate, confidence: float
) -> None:
    arrays = np.broadcast_arrays(
        *columns.values(), estimate.value, estimate.stderr, estimate.uncertainty
    )
    rows = [[*columns, name, "stderr", f"{100 * confidence:.6g}% uncertainty"]]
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
