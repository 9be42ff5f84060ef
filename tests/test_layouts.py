"""Files mean what their formats say, and a layout that is in doubt is told of."""

import bz2
import csv
import datetime
import decimal
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import srrfit

X, Y = [7.5, 8.5, 9.5, 10.5, 11.5, 12.5], [12.0, 25.0, 31.0, 48.0, 50.0, 67.0]


def rows(form):
    return [form.format(x=x, y=y) for x, y in zip(X, Y, strict=True)]


def read(lines, **options):
    return srrfit.read_table(io.StringIO("\n".join(lines)), **options)


LAYOUTS = {
    "a space within a tab's cell": ["x\ty\tlot", *rows("{x}\t{y}\tBatch 20231107")],
    "commas lined up by tabs": ["x,\ty", *rows("{x}\t,\t{y}")],
    "doubled tabs": ["x\ty", *rows("{x}\t\t{y}")],
    "gains under the names": ["x y z", "Gain 1 2", "Zero 0 0.5", *rows("{x} {y} 1")],
    "channels under the units": ["x,y,z", "s,V,A", "Ch 0,Ch 1,Ch 2", *rows("{x},{y},1")],
    "numbers in a header": [
        "a\t1\t2",
        "b\t3\t4",
        "**End_of_Header**",
        "x\ty\tz",
        *rows("{x}\t{y}\t1"),
    ],
    "names in even fields": [
        "# Fe 3 foils",
        f"#{'x':<12}{'dwell time':<12}y",
        *rows("{x:13}{y:13}{y:13}"),
    ],
    "a late column": ["x y mean", *rows("{x} {y}")[:2], *rows("{x} {y} 3")[2:]],
    "an early end": ["x y mean", *rows("{x} {y} 3")[:2], *rows("{x} {y}")[2:]],
    "breaks in the names": ['"x', '(s)","y', '(V)"', *rows("{x},{y}")],
    "ditto marks": ["x,y,note", *rows('{x},{y},"')],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(layout):
    table = read(LAYOUTS[layout])
    assert_array_equal([table["x"], table["y"]], [X, Y])


def test_what_is_above_the_data_is_neither_names_nor_data():
    assert list(read(["Sample heated slowly", *rows("{x} {y} 1")])) == ["col1", "col2", "col3"]
    assert list(read(["2 theta,5 s sum", *rows("{x},{y}")])) == ["2 theta", "5 s sum"]
    assert_array_equal(read(["$DATA:", "0 5", *(f"{y:5.0f}" for y in Y)])["col1"], Y)


def test_blanks_in_turn():
    lines = [f"{x:6}{y:{8 + 8 * (k % 2)}}" for k, (x, y) in enumerate(zip(X, Y, strict=True))]
    table = read([f"{'x':>6}{'up':>8}{'down':>8}", *lines], missing="nan")
    assert_array_equal(table["up"][::2], Y[::2])
    assert_array_equal(table["down"][1::2], Y[1::2])
    assert np.isnan(table["up"][1::2]).all()


@pytest.mark.parametrize(
    ("lines", "option"),
    [
        (["#L x  y", *rows("{x} {y}")] * 2, "table="),
        (["Copper foil annealed", *rows("{x} {y} 1")], "header=0"),
        (["x,y,z", "s,V,A", "0,1,2", *rows("{x},{y},0.5")], "header=3"),
        (["x,y,z", "s,V,A", "clock,probe,shunt", *rows("{x},{y},1")], "header=1"),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(lines, option):
    with pytest.warns(srrfit.FitWarning, match=option):
        read(lines)
    name, _, value = option.partition("=")
    assert len(read(lines, **{name: int(value or 2)}).lines) == len(X)


@pytest.mark.parametrize("delimiter", ",; \t")
def test_quantities_in_rows(delimiter):
    lines = ["A beam", *(delimiter.join(map(str, row)) for row in (["load", *X], ["mid sag", *Y]))]
    table = read(lines, transpose=True)
    assert_array_equal([table["load"], table["mid sag"]], [X, Y])
    with pytest.raises(ValueError, match="transpose=True"):
        srrfit.fit("sag = a + b*load", read([lines[1], lines[2].removeprefix("mid ")]))


@pytest.mark.parametrize("n", [8, 9000])
def test_whatever_the_csv_module_writes_is_read(n, rng):
    notes = ["ok", "Day 1 #2", 'a "b", c', "one\n1,2,two\nthree"]
    chosen = rng.choice(
        notes, n, p=[0.7, 0.1, 0.1, 0.1] if n < 99 else [0.997, 0.001, 0.001, 0.001]
    )
    x, y = rng.normal(size=(2, n)).round(5)
    text = io.StringIO()
    csv.writer(text).writerows([["x", "y", "note"], *zip(x, y, chosen, strict=True)])
    table = read([text.getvalue()])
    assert_array_equal([table["x"], table["y"]], [x, y])
    assert list(table["note"]) == [note.replace("\n", " ") for note in chosen]


def test_many_quoted_decimal_commas(rng):
    x, y = rng.normal(size=(2, 9000)).round(5)
    lines = [
        f'"{a}";"{b}"'.replace(".", ",").replace(";", ",") + ",v1.x"
        for a, b in zip(x, y, strict=True)
    ]
    table = read(["x,y,note", *lines])
    assert_array_equal([table["x"], table["y"]], [x, y])
    assert set(table["note"]) == {"v1.x"}


@pytest.mark.parametrize("packing", [bz2, lzma])
def test_a_damaged_stream_never_gives_half_a_table(packing):
    first, second = (packing.compress("\n".join([*rows("{x},{y}"), ""]).encode()) for _ in "12")
    assert len(srrfit.read_table(io.BytesIO(first + second)).lines) == 2 * len(X)
    for damaged in (b"?" + second[1:], second[:25] + b"?" + second[26:], second[:-9]):
        with pytest.raises(ValueError, match="damaged"):
            srrfit.read_table(io.BytesIO(first + damaged))


def test_the_decimal_context_is_not_used():
    right = str(srrfit.fit("a*x", X, np.multiply(X, 1.23456789) + 1e-8))
    with decimal.localcontext(prec=3):
        assert read(["y", "1.2345678(5)", "2.3456789(5)"])["y"][0] == 1.2345678
        assert str(srrfit.fit("a*x", X, np.multiply(X, 1.23456789) + 1e-8)) == right


def test_text_cells_and_durations_in_a_workbook():
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["run", "t", "y", "z"])
    for k in range(6):
        book.active.append([("1.1", "1.10")[k % 2], datetime.timedelta(hours=k - 2), f"{k}.5", k])
    book.save(file)
    table = srrfit.read_table(io.BytesIO(file.getvalue()))
    fit = srrfit.fit("y = a[run] + b*t", table)
    assert fit.names == ("a[1.1]", "a[1.10]", "b")
    assert_allclose(fit.values, [2.5, 2.5, 1 / 3600])


def test_opendocument_cells():
    lines = ["<table-cell><p>t</p></table-cell><table-cell><p>net<s/>rate</p></table-cell>"]
    for k, time in enumerate(["-PT1H30M", "PT0S", "P1DT2H"]):
        tag = "covered-table-cell" if k == 1 else "table-cell"
        lines.append(f'<table-cell time-value="{time}"/><{tag} value="{k}"/>')
    body = "".join(f"<table-row>{line}</table-row>" for line in lines)
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr(
            "content.xml", f'<d><spreadsheet><table name="A">{body}</table></spreadsheet></d>'
        )
    table = srrfit.read_table(io.BytesIO(file.getvalue()), missing="nan")
    assert list(table["t"]) == ["-1:30:00", "0:00:00", "26:00:00"]
    assert_array_equal(table["net rate"], [0, np.nan, 2])
