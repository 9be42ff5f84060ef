"""A report as text, Markdown, LaTeX, HTML or CSV. In each, a name stays plain text."""

import csv
import html
import io
import math
import re
import textwrap
import unicodedata
from collections.abc import Callable, Sequence
from decimal import Decimal

from .._engine.record import Record
from .._input.options import choose
from .report import Report, Row, describe, place_of


def render(fit: Record, format: str, full: bool = False) -> str:
    choose("format", format, tuple(FORMATS))
    return FORMATS[format](describe(fit, full or format == "csv"))


def _error_text(error: float) -> str:
    return "" if error == 0 or math.isnan(error) else f"{error:.1e}"


def _table(report: Report) -> list[list[str]]:
    """The header and the rows, with remarks only if there are any."""
    table = [["parameter", "value", f"{report.level} uncertainty", "sensitivity", "remark"]]
    for row in report.rows:
        name = " ".join(row.name.splitlines())
        errors = _error_text(row.uncertainty), _error_text(row.sensitivity)
        table.append([name, row.value, *errors, row.remark])
    return table if any(row.remark for row in report.rows) else [row[:-1] for row in table]


def as_text(report: Report) -> str:
    table = _table(report)
    whole = [len(re.split("[.e]", row[1])[0]) for row in table[1:]]
    for row, width in zip(table[1:], whole, strict=True):  # line up the decimal points
        row[1] = " " * (max(whole) - width) + row[1]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    table.insert(1, ["-" * width for width in widths])
    lines = ["   ".join(map(str.ljust, row, widths)).rstrip() for row in table]
    notes = [textwrap.fill(note, 100, subsequent_indent="  ") for note in report.notes]
    return "\n".join([*report.heading, "", *lines, "", *notes])


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|~$#!])", r"\\\1", html.escape(text, quote=False))


def as_markdown(report: Report) -> str:
    table = [[_markdown(cell) for cell in row] for row in _table(report)]
    table.insert(1, [":--", "--:", "--:", "--:", ":--"][: len(table[0])])
    return "\n\n".join(
        [
            *map(_markdown, report.heading),
            "\n".join(f"| {' | '.join(row)} |" for row in table),
            "\n".join(f"- {_markdown(note)}" for note in report.notes),
        ]
    )


def as_html(report: Report) -> str:
    def line(tag: str, cells: list[str]) -> str:
        return "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)

    header, *rows = _table(report)
    return "\n".join(
        [
            '<div class="srrfit tex2jax_ignore mathjax_ignore">',
            line("p", report.heading),
            f"<table>\n<thead><tr>{line('th', header)}</tr></thead>\n<tbody>",
            *(f"<tr>{line('td', row)}</tr>" for row in rows),
            "</tbody>\n</table>",
            f"<ul>{line('li', report.notes)}</ul>\n</div>",
        ]
    )


def _inert(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return "'" + text if text.lstrip()[:1] in tuple("=+-@") or text[:1] in tuple("\t\r") else text


def as_csv(report: Report) -> str:
    def line(cells: Sequence[object]) -> str:
        output = io.StringIO()
        csv.writer(output).writerow(cells)  # which quotes only the line ends that it writes itself
        return output.getvalue().removesuffix("\r\n")

    rows = ([_inert(row.name), *row[1:5], row.remark] for row in report.rows)
    return "\n".join(map(line, [Row._fields, *rows]))


_LATEX = {
    **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "]": "{]}", "*": "{*}", '"': "''"},
    **{"°": r"$^\circ$", "µ": r"$\mu$", "−": "$-$", "×": r"$\times$", "·": r"$\cdot$"},
}
_GREEK_CAPITALS = ("gamma", "delta", "theta", "lambda", "xi", "pi", "sigma", "upsilon", "phi")
_GREEK_CAPITALS += ("psi", "omega")  # type: ignore[assignment]


def _latex_character(character: str) -> str:
    if character in _LATEX:
        return _LATEX[character]
    name = unicodedata.name(character, "").lower().replace("lamda", "lambda")
    if character.isspace():
        return " "
    is_latin = "À" <= character <= "ÿ" and character not in "ÐðÞþ"
    if name and (character.isascii() or is_latin):
        return character
    if greek := re.fullmatch(r"greek (small|capital) letter (\w+)", name):
        case, letter = greek.groups()
        if case == "small" and "α" <= character <= "ω" and letter != "omicron":
            return f"$\\{letter}$"
        if case == "capital" and letter in _GREEK_CAPITALS:
            return f"$\\{letter.capitalize()}$"
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return (
        "".join(map(_latex_character, plain))
        if plain.isalnum()
        else f"{{[U+{ord(character):04X}]}}"
    )


def _latex(text: str) -> str:
    """Text that plain pdfLaTeX compiles."""
    return "".join(map(_latex_character, text))


def concise(value: str, uncertainty: float) -> str:
    """4138.38758(270): the uncertainty, to two digits, in units of the value's last digit."""
    number = Decimal(value)
    last = int(number.as_tuple().exponent)
    error = None
    if 0 < uncertainty < math.inf:
        error = Decimal(f"{uncertainty:.1e}")
        last = min(last, place_of(float(error)) - 1)
    leading = max(
        number.adjusted() if number else last, last if error is None else error.adjusted()
    )
    exponent = leading if leading < -3 or leading > 6 or last > 0 else 0
    text = f"{number.scaleb(-exponent):.{max(0, exponent - last)}f}"
    if error is not None:
        text += f"({error.scaleb(-last):.0f})"
    return text + (rf" \times 10^{{{exponent}}}" if exponent else "")


def as_latex(report: Report) -> str:
    lines = [f"% {_latex(line)}" for line in report.heading + report.notes]
    lines += [r"\begin{tabular}{lrl}", r"\hline"]
    lines += [rf"Parameter & Value ({_latex(report.level)} uncertainty) & \\", r"\hline"]
    for row in report.rows:
        value = concise(row.value, row.uncertainty) if row.value else r"\vdots"
        lines.append(rf"{_latex(row.name)} & ${value}$ & {_latex(row.remark)} \\")
    dse = next(note for note in report.notes if note.startswith("DSE"))
    lines += [r"\hline", rf"\multicolumn{{3}}{{l}}{{{_latex(dse)}}} \\", r"\end{tabular}"]
    return "\n".join(lines)


FORMATS: dict[str, Callable[[Report], str]] = {
    "text": as_text,
    "markdown": as_markdown,
    "latex": as_latex,
    "html": as_html,
    "csv": as_csv,
}
