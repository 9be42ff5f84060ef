"""A report as text, Markdown, LaTeX, HTML or CSV. In each, a name stays plain text."""

import csv
import html
import io
import math
import re
import textwrap
import unicodedata
from collections.abc import Callable, Sequence

from .._analysis.notation import Written, place_for, written
from .._engine.record import Record
from .._errors import printable
from .._input.options import choose
from .report import Report, Row, describe


def render(fit: Record, format: str, full: bool = False) -> str:
    choose("format", format, tuple(FORMATS))
    return FORMATS[format](describe(fit, full or format == "csv"))


def _error(error: float) -> Written:
    if error == 0 or not math.isfinite(error):
        return Written("inf" if error == math.inf else "")
    return written(error, 0, place_for(error))


def _table(
    report: Report, number: Callable[[Written], str] = str, text: Callable[[str], str] = str
) -> list[list[str]]:
    """The header and the rows, with remarks only if there are any."""
    header = (
        "parameter",
        f"value ± {report.level} uncertainty",
        "standard error",
        "sensitivity",
        "remark",
    )
    table = [list(map(text, header))]
    for row in report.rows:
        numbers = row.shown, _error(row.stderr), _error(row.sensitivity)
        table.append(
            [text(" ".join(row.name.splitlines())), *map(number, numbers), text(row.remark)]
        )
    return table if any(row.remark for row in report.rows) else [row[:-1] for row in table]


def _one_line(text: str) -> str:
    return printable(" ".join(text.splitlines()))


def in_columns(rows: list[list[str]], left: int | None = None, rule: bool = False) -> list[str]:
    """Lines in which all the columns, or the first so many, are flush left."""
    rows = [list(map(_one_line, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows = [rows[0], *[["-" * width for width in widths]] * rule, *rows[1:]]
    sides = ["<" if left is None or k < left else ">" for k in range(len(widths))]
    return ["   ".join(map("{:{}{}}".format, row, sides, widths)).rstrip() for row in rows]


def as_text(report: Report) -> str:
    table = _table(report)
    for k in (1, 2, 3):  # line up the decimal points
        whole = [len(re.split("[.e ]", row[k])[0]) for row in table[1:]]
        widest = max(whole)
        for row, width in zip(table[1:], whole, strict=True):
            row[k] = " " * (widest - width) + row[k]
    notes = [textwrap.fill(note, 100, subsequent_indent="  ") for note in report.notes]
    lines = [*report.heading, "", *in_columns(table, rule=True), "", report.quality, *notes]
    return printable("\n".join(lines))


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|~$#!])", r"\\\1", html.escape(_one_line(text), quote=False))


def markdown_table(cells: list[list[str]]) -> str:
    """The first column, and any of remarks, are flush left."""
    sides = [":--" if k == 0 or name == "remark" else "--:" for k, name in enumerate(cells[0])]
    header, *rows = ([_markdown(cell) for cell in row] for row in cells)
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, sides, *rows])


def as_markdown(report: Report) -> str:
    return "\n\n".join(
        [
            *map(_markdown, report.heading),
            markdown_table(_table(report)),
            "\n".join(f"- {_markdown(note)}" for note in (report.quality, *report.notes)),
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
            line("p", [report.quality]),
            f"<ul>{line('li', report.notes)}</ul>\n</div>",
        ]
    )


def inert(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return "'" + text if text.lstrip()[:1] in tuple("=+-@") or text[:1] in tuple("\t\r") else text


def csv_line(cells: Sequence[object]) -> str:
    output = io.StringIO()
    csv.writer(output).writerow(cells)  # which quotes only the line ends that it writes itself
    return output.getvalue().removesuffix("\r\n")


def as_csv(report: Report) -> str:
    rows = ([inert(row.name), *row[1:5], row.remark] for row in report.rows)
    return "\n".join(map(csv_line, [Row._fields[:-1], *rows]))


_LATEX = {
    **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "]": "{]}", "*": "{*}", '"': "''"},
    **{"°": r"$^\circ$", "µ": r"$\mu$", "−": "$-$", "×": r"$\times$", "·": r"$\cdot$"},
    "±": r"$\pm$",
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


def _latex_number(number: Written) -> str:
    parts = [r"\infty" if part == "inf" else rf"\num{{{part}}}" for part in number[:2] if part]
    text = r" \pm ".join(parts)
    if number.exponent:
        text = rf"{f'({text})' if number.uncertainty else text} \times 10^{{{number.exponent}}}"
    return text and f"${text}$"


def as_latex(report: Report) -> str:
    header, *rows = _table(report, _latex_number, _latex)
    lines = [f"% {_latex(line)}" for line in report.heading + report.notes]
    lines.append("% For siunitx and booktabs; the next two lines let it compile without them.")
    lines.append(r"\providecommand{\num}[1]{#1}")
    lines.append(
        "".join(rf"\providecommand{{\{at}rule}}{{\hline}}" for at in ("top", "mid", "bottom"))
    )
    lines += [rf"\begin{{tabular}}{{{'lrrrl'[: len(header)]}}}", r"\toprule"]
    lines += [" & ".join(cell[0].upper() + cell[1:] for cell in header) + r" \\", r"\midrule"]
    lines += [" & ".join(row) + r" \\" for row in rows]
    quality = _latex(report.quality).replace("chi2", r"$\chi^2$").replace(_latex("R^2"), "$R^2$")
    quality = quality.replace("= -", "= $-$")
    lines += [
        r"\bottomrule",
        rf"\multicolumn{{{len(header)}}}{{l}}{{{quality}}} \\",
        r"\end{tabular}",
    ]
    return "\n".join(lines)


FORMATS: dict[str, Callable[[Report], str]] = {
    "text": as_text,
    "markdown": as_markdown,
    "latex": as_latex,
    "html": as_html,
    "csv": as_csv,
}
