"""A report as text, Markdown, LaTeX, HTML or CSV. In each, a name stays plain text."""

import csv
import html
import io
import math
import re
import textwrap
import unicodedata
from collections.abc import Callable, Sequence
from itertools import compress

from .._analysis.notation import Written, place_for, written
from .._engine.record import Record
from .._errors import printable
from .._input.options import choose
from .report import Report, Row, describe
from .style import Style

_USUAL = Style()


def render(fit: Record, format: str, full: bool = False, style: Style = _USUAL) -> str:
    choose("format", format, tuple(FORMATS))
    report = describe(fit, style, full or format == "csv")
    if format == "csv":  # which programs read in the order of the names
        places = fit.problem.parameters.places
        report.rows.sort(key=lambda row: places.get(row.name, math.inf))
    return FORMATS[format](report)


def _error(error: float) -> Written:
    if error == 0 or not math.isfinite(error):
        return Written("inf" if error == math.inf else "")
    return written(error, 0, place_for(error))


def _columns(report: Report) -> tuple[str, ...]:
    style = report.style
    has = {
        "unit": style.units,
        "stderr": style.errors != "stderr",
        "sensitivity": True,
        "remark": any(row.remark for row in report.rows),
    }
    if style.columns:
        return style.columns + ("unit",) * bool(style.units and "unit" not in style.columns)
    return "name", "value", *(key for key, is_shown in has.items() if is_shown)


def _table(
    report: Report,
    number: Callable[[Written], str] = str,
    text: Callable[[str], str] = str,
    markup: Callable[[str], str] = str,
) -> list[list[str]]:
    """The header and the rows. markup is for the caller's own labels and units."""
    style, keys = report.style, _columns(report)
    titles = {
        "name": "parameter",
        "uncertainty": f"{report.level} uncertainty",
        "stderr": "standard error",
    }
    if not style.has_error_apart:
        error = titles[style.errors]
        titles["value"] = f"value ({error})" if style.is_short else f"value ± {error}"
    table = [[text(titles.get(key, key)) for key in keys]]
    for row in report.rows:
        own, plain = style.label_of(row.name)
        cells = {key: number(_error(getattr(row, key))) for key in Row._fields[2:5]}
        cells["name"] = markup(own) + text(" ".join(plain.splitlines()))
        cells["value"], cells["unit"] = number(row.shown), markup(style.unit_of(row.name))
        cells["remark"] = text(row.remark)
        table.append([cells[key] for key in keys])
    return table


def _is_numeric(report: Report) -> list[bool]:
    return [key not in ("name", "unit", "remark") for key in _columns(report)]


def _outside_maths(escape: Callable[[str], str]) -> Callable[[str], str]:
    """What stands between dollar signs is the caller's own mathematics."""

    def markup(text: str) -> str:
        pieces = re.split(r"(\$[^$]+\$)", _one_line(text))
        return "".join(piece if k % 2 else escape(piece) for k, piece in enumerate(pieces))

    return markup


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
    for k in compress(range(len(table[0])), _is_numeric(report)):  # line up the decimal points
        whole = [len(re.split(r"[.e ]|(?<=\d)\(", row[k])[0]) for row in table[1:]]
        widest = max(whole)
        for row, width in zip(table[1:], whole, strict=True):
            row[k] = " " * (widest - width) + row[k]
    notes = [textwrap.fill(note, 100, subsequent_indent="  ") for note in report.notes]
    lines = [*report.heading, "", *in_columns(table, rule=True), "", report.quality, *notes]
    return printable("\n".join(lines))


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|~$#!])", r"\\\1", html.escape(_one_line(text), quote=False))


def markdown_table(cells: list[list[str]], escape: Callable[[str], str] = _markdown) -> str:
    """The first column, and any of units or remarks, are flush left."""
    left = cells[0][0], "unit", "remark"
    sides = [":--" if name in left else "--:" for name in cells[0]]
    header, *rows = ([escape(cell) for cell in row] for row in cells)
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, sides, *rows])


def as_markdown(report: Report) -> str:
    return "\n\n".join(
        [
            *map(_markdown, report.heading),
            markdown_table(_table(report, str, _markdown, _outside_maths(_markdown)), str),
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
    """Values have all their digits, and errors have columns of their own, unless in parentheses."""
    style, lines = report.style, []
    keys = style.columns or Row._fields[:-1]
    keys += ("unit",) * bool(style.units and "unit" not in keys)
    for row in report.rows:
        cells = row._asdict() | {"name": inert("".join(style.label_of(row.name)))}
        cells |= {"value": row.shown} if style.is_short else {}
        cells["unit"] = inert(unit) if (unit := style.unit_of(row.name)) else ""
        lines.append([cells[key] for key in keys])
    return "\n".join(map(csv_line, [keys, *lines]))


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
    is_short = number.is_short and "±" not in str(number) and len(parts) == 2
    if is_short:
        text = f"{parts[0]}({number.in_parentheses})".replace("(inf)", r"(\infty)")
    if number.exponent:
        text = f"({text})" if number.uncertainty and not is_short else text
        text = rf"{text} \times 10^{{{number.exponent}}}"
    return text and f"${text}$"


def as_latex(report: Report) -> str:
    header, *rows = _table(report, _latex_number, _latex, _outside_maths(_latex))
    sides = "".join("r" if is_numeric else "l" for is_numeric in _is_numeric(report))
    lines = [f"% {_latex(line)}" for line in report.heading + report.notes]
    lines.append("% For siunitx and booktabs; the next two lines let it compile without them.")
    lines.append(r"\providecommand{\num}[1]{#1}")
    lines.append(
        "".join(rf"\providecommand{{\{at}rule}}{{\hline}}" for at in ("top", "mid", "bottom"))
    )
    lines += [rf"\begin{{tabular}}{{{sides}}}", r"\toprule"]
    lines += [" & ".join(cell[0].upper() + cell[1:] for cell in header) + r" \\", r"\midrule"]
    lines += [" & ".join(row) + r" \\" for row in rows]
    quality = _latex(report.quality).replace("chi2", r"$\chi^2$").replace(_latex("R^2"), "$R^2$")
    footer = _latex(report.meaning), quality.replace("= -", "= $-$")
    lines += [
        r"\bottomrule",
        *(rf"\multicolumn{{{len(header)}}}{{l}}{{{line}}} \\" for line in footer),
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
