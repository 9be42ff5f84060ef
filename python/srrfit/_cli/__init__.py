"""The srrfit command: its arguments, its help and its exit status."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from .._errors import ConvergenceError, FitWarning, printable
from .._input.times import DATE_ORDERS
from .._native import LAWS, METHODS, ROBUST, ROUNDINGS
from .._output.formats import FORMATS
from .._output.style import COLUMNS, ERROR_KINDS, NOTATIONS
from . import commands

_EXAMPLES = """\
examples:
  srrfit show decay.csv
  srrfit fit decay.csv "signal = a + b*exp(-c*t)" --sigma error --round srr
  srrfit fit decay.csv "signal = b*exp(-c*t)" --start c=0.5 --rows 1-20 --plot fit.png
  cat line.txt | srrfit fit - "col2 = a + b*col1" --format latex --save line.json
  srrfit compare decay.csv "signal = b*exp(-c*t)" "signal = a + b*exp(-c*t)" --sigma error
  srrfit predict line.json col1=7,8

exit status: 0 fitted, 1 not converged, 2 bad input"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"srrfit: {message} (see {self.prog} --help)\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version  # noqa: PLC0415 (slow to import)

        print("srrfit", version("srrfit"))
        parser.exit()


def _add_reading(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", help="text or a workbook, packed or not; - for standard input"
    )
    add = parser.add_argument_group("reading the file, where it is ambiguous").add_argument
    add("--table", type=int, metavar="N", help="which table, from 1")
    add("--sheet", metavar="NAME", help="which sheet, by name or number")
    add("--delimiter", metavar="CHARACTER", help="or comma, semicolon, tab, space")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--header", type=int, metavar="LINE", help="the line with the names; 0 for none")
    add(
        "--missing-value", action="append", default=[], metavar="-99.99", help="stands for no value"
    )
    add("--date-order", choices=DATE_ORDERS, help="in dates such as 01/02/2024")
    add("--transpose", action="store_true", help="each row is a quantity, with its name first")


def _add_fitting(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the data").add_argument
    add(
        "--sigma",
        metavar="COLUMN|NUMBER",
        help="the uncertainty of the left side; or a formula, which may use 'fitted'",
    )
    add(
        "--sigma-x",
        action="append",
        default=[],
        metavar="[t=]COLUMN|NUMBER",
        help="that of x, or of each named column",
    )
    add(
        "--noise", choices=LAWS, default="normal", help="poisson for counts, binomial for successes"
    )
    add("--trials", metavar="N", help="the tries behind each success count: a column or a number")
    add(
        "--autocorrelation",
        nargs="?",
        const=True,
        metavar="COLUMN",
        help="fit a correlation of neighbouring rows, or one that decays along this column",
    )
    add("--absolute-sigma", action="store_true", help="do not scale the errors by the DSE")
    add("--rows", metavar="1-20,25", help="use these rows of the table, counted from 1")
    add("--where", metavar="CONDITION", help='use the rows where this holds, such as "t < 5"')
    add("--omit-missing", action="store_true", help="leave out rows with an unreadable cell")
    add = parser.add_argument_group("the parameters; each of these can be repeated").add_argument
    for flag, form, meaning in [
        (
            "--start",
            "c=1|c=LOW:HIGH",
            "a start, or a range to search; it marks a name as a parameter",
        ),
        ("--fix", "a=0", "hold a parameter"),
        ("--tie", "w2=w1", "make a parameter follow a formula in the others"),
        ("--bound", "c=LOW:HIGH", "keep a parameter in a range; either end may be empty"),
        ("--prior", "a=VALUE:ERROR", "add an earlier measurement; or a saved fit, as @FILE"),
    ]:
        add(flag, action="append", default=[], metavar=form, help=meaning)
    add = parser.add_argument_group("the fit").add_argument
    add("--robust", choices=ROBUST[1:], help="give outliers less weight")
    add("--method", choices=METHODS, default=METHODS[0])
    effort = (
        "search even for parameters with a start; a number multiplies the effort, and 0 is none"
    )
    add("--search", nargs="?", type=int, const=1, metavar="EFFORT", help=effort)
    add("--max-cycles", type=int, metavar="N")
    add("--confidence", type=float, default=0.95, metavar="0.95")


def _add_result(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the result").add_argument
    add("--round", choices=ROUNDINGS, help="round the parameters")
    add("--order", choices=("uncertain", "last"), help="in which to round them")
    add("--digit", type=int, metavar="N", help="of the uncertainty, at which to round")
    add("--drop-insignificant", action="store_true", help="round as NLLSSRR does")
    add("--tolerance", type=float, metavar="FRACTION", help="by which rounding may raise the DSE")
    add("--format", choices=(*FORMATS, "json"), default="text")
    add("--notation", choices=NOTATIONS, default=NOTATIONS[0], help="parentheses gives 0.803(49)")
    add("--errors", choices=ERROR_KINDS, default=ERROR_KINDS[0], help="which go with the values")
    add("--columns", metavar="name,value", help=f"of the table, from {', '.join(COLUMNS)}")
    for flag, form, meaning in [
        ("--label", "K=$K_a$", "what the table calls a parameter"),
        ("--unit", "k=1/min", "the unit of a parameter"),
        ("--derived", "NAME=FORMULA", "a further row of the table"),
    ]:
        add(flag, action="append", default=[], metavar=form, help=meaning)
    add("--residuals", metavar="FILE", help="list the observed and calculated values, as CSV")
    add("--plot", metavar="FILE", help="draw the fit; the ending sets the format")
    add("--save", metavar="FILE", help="keep the fit, for srrfit predict or srrfit.load")


def _parser() -> argparse.ArgumentParser:
    style = argparse.RawDescriptionHelpFormatter
    parser = _Parser(
        prog="srrfit",
        description="Weighted least squares that ends in constants fit to publish.",
        epilog=_EXAMPLES,
        formatter_class=style,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    subcommands = parser.add_subparsers(required=True, metavar="COMMAND")
    made = {}
    for run in (commands.fit, commands.compare, commands.show, commands.predict):
        made[run.__name__] = command = subcommands.add_parser(
            run.__name__,
            help=run.__doc__,
            description=run.__doc__,
            epilog=_EXAMPLES,
            formatter_class=style,
            allow_abbrev=False,
        )
        command.set_defaults(run=run)
    for name in ("fit", "compare", "show"):
        _add_reading(made[name])
    formula = (
        'such as "y = a + b*exp(-c*t)"; columns go by name or as col1, col2, ..., and the other '
        "names are parameters; @FILE reads it from a file"
    )
    made["fit"].add_argument("formula", metavar="FORMULA", help=formula)
    made["compare"].add_argument("formulas", metavar="FORMULA", nargs="+", help=formula)
    _add_fitting(made["fit"])
    _add_fitting(made["compare"])
    _add_result(made["fit"])
    made["fit"].add_argument("--by", metavar="COLUMN", help="fit the rows of each label separately")
    add = made["predict"].add_argument
    add("saved", metavar="SAVED", help="a file from srrfit fit --save")
    add("columns", nargs="*", metavar="t=7,8", help="the values of each column in the formula")
    add("--of", metavar="NAME", help="give this definition or state of the formula")
    add("--sigma", type=float, help="give the errors of a new observation with this uncertainty")
    return parser


def _complain(message: object) -> None:
    first, *rest = str(message).splitlines() or [""]
    if len(rest) == 2:  # a formula above a pointer
        first += f", near {rest[0][len(rest[1]) - 1 :][:20].strip() or 'the end'!r}"
    print(f"srrfit: {printable(first)}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    parsed = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(action="always", category=FitWarning):
            warnings.showwarning = lambda message, *_, **__: _complain(f"warning: {message}")
            parsed.run(parsed)
            sys.stdout.flush()
    except ConvergenceError as error:
        _complain(error)
        return 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        _complain(f"{error.filename}: {error.strerror}" if error.filename else error)
        return 2
    except (ValueError, TypeError, ImportError) as error:
        _complain(error)
        return 2
    except MemoryError:
        _complain("there is not enough memory for this; use part of the data")
        return 2
    except KeyboardInterrupt:
        return 130
    return 0
