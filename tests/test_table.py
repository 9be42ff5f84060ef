"""Files as people save them."""

import bz2
import datetime
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

import srrfit
from reference import data_path
from srrfit._tables import reader, sources

T, Y = [0, 0.5, 1, 1.5, 2], [1250.5, -2.25, 3, 0.004, 12]
ROWS = list(zip(T, Y, strict=True))


def lines(form="{},{}"):
    return "".join(form.format(*row) + "\n" for row in ROWS)


def read(content, **options):
    raw = content if isinstance(content, bytes) else content.encode()
    return srrfit.read_table(io.BytesIO(raw), **options)


def zipped(files):
    with zipfile.ZipFile(raw := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return raw.getvalue()


def workbook(rows, kind="xlsx"):
    raw = io.BytesIO()
    if kind == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
    elif kind == "xls":
        sheet = (book := xlwt.Workbook()).add_sheet("Run")
        for i, row in enumerate(rows):
            for j, value in enumerate(row):
                form = "yyyy-mm-dd" if isinstance(value, datetime.date) else "general"
                sheet.write(i, j, value, xlwt.easyxf(num_format_str=form))
    else:
        pd.DataFrame(dict(enumerate(row)) for row in rows).to_excel(
            raw, engine="odf", index=False, header=False
        )
        return raw.getvalue()
    book.save(raw)
    return raw.getvalue()


CLEAN = "t,y\n" + lines()
FORMS = {
    "clean": CLEAN,
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "spaces and decimal commas": CLEAN.replace(",", " ").replace(".", ","),
    "aligned": "   t (s)    y (V)\n-------- --------\n" + lines("{:8} {:8}"),
    "aligned by tabs": "t\ty\n0\t\t1250.5\n0.5\t-2.25\n1\t\t3\n1.5\t0.004\n2\t\t12\n",
    "quoted": '"t","y"\n' + lines('"{}","{}"'),
    "quoted decimal commas": "t,y\n" + lines('"{}","{}"').replace(".", ","),
    "thousands": CLEAN.replace("1250.5", '"1,250.5"'),
    "thousands by points": CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
    "thousands by spaces": CLEAN.replace("1250", "1\u202f250"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("t,y", "t (µs),y [°C]").replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "title and footer": "Run 12, 3 May\n\nOperator,AB\n" + CLEAN + "\nEnd of 5 records\n",
    "total": CLEAN + "Total,1263.254\n",
    "padded title": "Results,,\n,,\n" + CLEAN.replace("\n", ",\n") + ",,\n",
    "comments": "# made 2024\n# t y\n" + lines("{} {}  # ok").replace("\n", "\n# 9 9\n", 1),
    "units": "t,y\ns,mV\n" + lines(),
    "dashes for units": "t,y\n-,-\n" + lines(),
    "dashes beside text": "run,t,y\n,-,-\n" + lines("a,{},{}"),
    "blank rows": CLEAN.replace("\n", "\n\n"),
    "fortran": "t y\n" + lines("{:.4e} {:.4e}").replace("e", "D"),
    "unicode minus": CLEAN.replace("-", "−"),
    "text and dates": "date,note,t,y\n" + lines('2024-03-01 10:00,"a, b\nc",{},{}'),
    "labels with digits": "run\tt\ty\n" + lines("run 12\t{}\t{}"),
    "case and spaces": " T ,  Y\n" + lines("{} , {}"),
    "declared": "sep=;\n" + CLEAN.replace(",", ";"),
    "empty column": "t,y,note\n" + lines("{},{},"),
    "sparse notes": "t,y,note\n" + lines().replace("3\n", "3,odd\n"),
    "row labels": ",t,y\n" + lines("7,{},{}"),
    "a remark": "t,y\nThe lid was off, and the room was cold.\n" + lines(),
    "a marker": "t y\n>>>>>Begin Spectral Data<<<<<\n" + lines("{} {}"),
    "a mark in its own cell": "#\tt\ty\n" + lines("{}\t{}"),
    "a label": "# Fields: t, y\n" + lines(),
    "spaced names over tabs": "# t y\n" + lines("{}\t{}"),
    "row names of R": '"t" "y"\n' + "".join(f'"{k}" {t} {y}\n' for k, (t, y) in enumerate(ROWS, 1)),
    "names in one cell": '"t,y"\n' + lines(),
    "a logger": "TOA5,hut\nt,y\ns,mV\n,Avg\n" + lines(),
    "pages": "t,y\n" + lines().replace("\n1,", "\n\n\fPage 2\nt,y\n1,"),
    "touching": "         t         y\n"
    + lines("{:10.3E}{:10.3E}").replace("1.250E+03", "1250.5E+0"),
    "a blank column": "     t  note       y\n"
    + lines("{:6}      {:8}").replace("0.5      ", "0.5     7", 1),
    "results beside": "t,y,,slope,2.5\n" + lines().replace("\n", ",,offset,0.1\n", 1),
    "results under": CLEAN + "\n1,252.7,mean\n0.79,557.8,SD\n",
    "percent": "t,y\n" + lines("{},{}%"),
    "units in cells": "t,y\n"
    + lines("{} s,{} mV").replace("1250.5 mV", "1250.5mV").replace("12 mV", "0.012 V"),
    "units apart": "t y\n" + lines("{} {} mV").replace("12 mV", "0.012 V"),
    "uncertainties": "t y\n" + lines("{}(1) {} ± 0.1"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode("utf-16")),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped({"run/a.csv": CLEAN, "__MACOSX/._a.csv": "x"}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(form):
    table = read(FORMS[form])
    assert (list(table["t"]), list(table["y"])) == (T, Y)


@pytest.mark.parametrize(
    ("top", "row", "names"),
    [
        ("Cooling of the block, with the lid off.", "{},{}", ["col1", "col2"]),
        ("Cooling curve", "{},{}", ["col1", "col2"]),
        ("Operator: AB", "{} {}", ["col1", "col2"]),
        ("Time of day,Depth of the probe", "{},{}", ["Time of day", "Depth of the probe"]),
        ("Flow rate Head loss", "{:9} {:9}", ["Flow rate", "Head loss"]),
        ("Flow rate Head loss", "{:<9} {:<9}", ["Flow rate", "Head loss"]),
        ("t,A,,B,\n,y,sd,y,sd", "{},{},1,2,3", ["t", "A y", "A sd", "B y", "B sd"]),
        ("t,10 mM,20 mM", "{},{},1", ["t", "10 mM", "20 mM"]),
        ("", "{},,{}", ["col1", "col3"]),
    ],
)
def test_names(top, row, names):
    assert list(read(f"{top}\n{lines(row)}")) == names


def test_labels_and_ranges_stay_text():
    table = read("well  size     y\n" + "".join(f"{k}A  0.{k}-1.{k}  {k}.5\n" for k in range(5)))
    assert (table["well"][1], table["size"][1], table["y"][1]) == ("1A", "0.1-1.1", 1.5)
    assert read("name,y\nAnn,1.5\nBo,2.5\nMax,3.5\n")["name"][-1] == "Max"


def test_uncertainties_and_units_in_cells():
    cells = "1.234(5)", "12.3(11)", "1.5(2)e-3", "(4 ± 1)e2", "2.5(1.2)", "7 +/- 2", "1.5e3(2)"
    table = read("t;y\n" + "".join(f"{k};{cell}\n" for k, cell in enumerate(cells)))
    assert list(table["y"]) == [1.234, 12.3, 1.5e-3, 400, 2.5, 7, 1500]
    assert list(table.errors["y"]) == [0.005, 1.1, 2e-4, 100, 1.2, 2, 200]
    assert read("t,y\n1,5 min\n2,1.5 h\n")["y"].tolist() == [5, 90]
    for column in ("5 mV", "6 mV", "7 mA"), ("5", "6", "7 mV"), ("5 cm2", "6 cm2", "7 m2"):
        with pytest.raises(ValueError, match=r"line 4.*unit"):
            read("t,y\n" + "".join(f"1,{cell}\n" for cell in column))["y"]


def test_missing_values():
    content = CLEAN.replace("-2.25", "-99.990").replace("1250.5", "1.5")
    np.testing.assert_equal(
        read(content, missing_values=[-99.99], missing="nan")["y"][:2], [1.5, np.nan]
    )
    with pytest.raises(ValueError, match=r"line 3.*-99\.99"):
        read(content, missing_values=-99.99)["y"]
    with pytest.warns(srrfit.FitWarning, match=r"y has -99\.99"):
        srrfit.fit("y = a + b*t", read(content))
    srrfit.fit("y = a + b*t", read(CLEAN.replace("1250.5", "99")))


def test_backticks_and_cases():
    table = read("Time h,Abs [600],A\n" + lines("{},{},1"))
    fit = srrfit.fit("`Abs [600]` = p + b*`Time h`", table)
    assert fit.predict({"Time h": 2}) == srrfit.fit("p + b*x", T, Y).predict(2)
    with pytest.raises(ValueError, match="`Time`, which is no column"):
        srrfit.fit("Abs = p + b*`Time`", table)
    with pytest.warns(srrfit.FitWarning, match="'a' in the formula is taken for the column 'A'"):
        srrfit.fit("Abs = a + b*`Time h`", table)


@pytest.mark.parametrize("kind", ["xlsx", "xls", "ods"])
def test_workbooks(kind):
    rows = [
        ["day", "t", "y"],
        *([datetime.date(2024, 1, 2 + k), *row] for k, row in enumerate(ROWS)),
    ]
    rows[1] += [None, "slope", 2.5]
    table = read(workbook([*rows, [], ["Max", 2, 1250.5]], kind))
    assert (list(table), list(table["t"]), list(table["y"])) == (["day", "t", "y"], T, Y)
    assert table["day"][1].startswith("2024-01-03")


def test_formulas_that_were_never_calculated():
    rows = [["t", "y"], *ROWS]
    assert list(read(workbook([*rows, [None, "=AVERAGE(B2:B6)"]]))["y"]) == Y
    with pytest.raises(ValueError, match="line 7: column 'y' has a formula"):
        read(workbook([*rows, ["=A6+0.5", "=B6*2"]]))["y"]
    with pytest.raises(ValueError, match="line 2: column 'z' has a formula"):
        read(workbook([["t", "y", "z"], *([*row, "=1+1"] for row in ROWS)]))["z"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: b"1.5," * 3_000_000, "line over the limit"),
        (lambda: (b"1," * 100_001 + b"\n") * 3, "more columns"),
        (lambda: bytes(range(256)) * 10, "neither text"),
        (lambda: gzip.compress(b"1,2\n" * 10**6), "expands to over"),
        (lambda: zipped({"a": "1,2\n" * 10**6}), "expands to over"),
        (lambda: zipped({"a": CLEAN, "b": CLEAN}), "zip of 2 files"),
        (lambda: gzip.compress(CLEAN.encode())[:30], "damaged"),
    ],
)
def test_limits(make, message, monkeypatch):
    monkeypatch.setattr(sources, "MAX_UNPACKED", 10**6)
    with pytest.raises(ValueError, match=message):
        read(make())


def test_no_header_and_what_a_table_knows():
    assert list(read(lines())["col2"]) == Y
    assert list(read("1,2\n" + lines(), header=1)["2"]) == Y
    table = read("Title\nname,t,y\n,s,mV\n" + lines("é,{},{}"))
    assert list(table) == ["name", "t", "y"] and table.units == {"t": "s", "y": "mV"}
    assert list(table.lines) == [4, 5, 6, 7, 8] and list(table["name"]) == ["é"] * 5
    assert srrfit.fit("a + b*col2", table, table["y"]).names == ("a", "b")


def test_a_function_gets_a_table_under_all_its_names():
    table = read("t (s),y,gappy\n" + lines("{},{},1").replace("3,1", "3,?"))
    fit = srrfit.fit(lambda x, a, b: a + b * x["t"] + 0 * x["col1"], table, Y)
    assert fit.chi2 == pytest.approx(srrfit.fit("a + b*x", T, Y).chi2)
    with pytest.raises(ValueError, match="line 4"):
        srrfit.fit(lambda x, a: a * x["gappy"], table, Y)


def test_a_name_in_another_case_does_not_steal_a_parameter():
    table = read("T,A\n" + lines())
    assert srrfit.fit("a + b*t", table, table["A"]).names == ("a", "b")
    with pytest.raises(ValueError, match="could be any of"):
        read("y (V),y (A)\n" + lines())["y"]


@pytest.mark.parametrize("row", [0, 2, 4])
@pytest.mark.parametrize(
    "damaged",
    ["{},", "{}", "{},n/a", "{},1.2.3", "{},<0.1", "{},oops", "{},1,5", "NaN,NaN", "#N/A,#N/A"],
)
@pytest.mark.parametrize("delimiter", [",", " "])
def test_a_damaged_row_is_never_dropped(row, damaged, delimiter):
    rows = lines().splitlines()
    rows[row] = damaged.format(T[row])
    content = "\n".join(["t,y", *rows]).replace(",", delimiter)
    with pytest.raises(ValueError, match=f"line {row + 2}: column 'y'.*missing="):
        read(content)["y"]
    np.testing.assert_equal(read(content, missing="nan")["y"], [*Y[:row], np.nan, *Y[row + 1 :]])


def test_a_last_row_is_a_footer_only_if_it_says_so():
    assert len(read(CLEAN + "Mean value,3\nN,5\n").lines) == 5
    with pytest.raises(ValueError, match="line 7: column 't' has 'l0'"):
        read(CLEAN + "l0,5\n")["t"]


def test_a_wider_table_after_a_gap_is_another_table():
    with pytest.raises(ValueError, match="1 on lines 2-3, 2 on lines 5-9"):
        read("a,b\n1,2\n3,4\n\n" + lines("{},{},1"))


def test_a_large_file_with_decimal_commas(rng):
    numbers = rng.normal(size=(6000, 2))
    content = "t;y\n" + "".join(f"{t!r};{y!r}\n" for t, y in numbers.tolist()).replace(".", ",")
    assert (read(content)["y"] == numbers[:, 1]).all()
    with pytest.raises(ValueError, match="line 6002"):
        read(content + "1;2.5\n")["y"]


def test_ambiguities_name_their_option():
    with pytest.raises(ValueError, match=r"1,234 in column 'y'.*decimal="):
        read("t;y\n1;1,234\n2;5,678\n")["y"]
    assert list(read("t;y\n1;1,234\n2;5,678\n", decimal=",")["y"]) == [1.234, 5.678]
    assert list(read("t;y\n1;1,234\n2;5,678\n", decimal=".")["y"]) == [1234, 5678]
    with pytest.raises(ValueError, match="two numbers or one"):
        read("y\n1,5\n2,25\n")
    assert list(read("y\n1,5\n2,25\n", decimal=",")["y"]) == [1.5, 2.25]
    with pytest.raises(ValueError, match=r"2 tables \(1 on lines 2-6, 2 on lines 9-13\).*table="):
        read(CLEAN + "\n" + CLEAN.replace("y", "z"))
    assert list(read(CLEAN + "\n" + CLEAN.replace("y", "z"), table=2)["z"]) == Y


def test_xlsx(tmp_path):
    book = openpyxl.Workbook()
    for row in [["A title"], [], [None, "when", "t", "y"]] + [
        [None, datetime.date(2024, 1, 2), *row] for row in ROWS
    ]:
        book.active.append(row)
    book.save(tmp_path / "one.xlsx")
    table = srrfit.read_table(tmp_path / "one.xlsx")
    assert list(table["y"]) == Y and list(table["col2"]) == T and table.lines[0] == 4
    book.copy_worksheet(book.active).title = "Second"
    book.save(tmp_path / "two.xlsx")
    with pytest.raises(ValueError, match="sheet="):
        srrfit.read_table(tmp_path / "two.xlsx")
    assert list(srrfit.read_table(tmp_path / "two.xlsx", sheet="second")["y"]) == Y


LARGE_FORMS = {
    "plain": ("t,y", "{},{}", ""),
    "footer": ("Run 5\n\nt,y\ns,mV", "{},{}", "Total,5\n\nEnd of data\n"),
    "dates": ("when,t,y", "2024-03-01 10:00 ,{},{}", ""),
    "quoted notes": ("t,y,note", '"{}",{},"é, b"', "End"),
    "spaces": ("# t run y", "  {} A7   {}", ""),
    "commas beside text": ("t;note;y", "1,5;a, b.;{:.0f}000000000000000000000,25", ""),
    "integers": ("t;y", "{:.0f}000000000000;{:.0f}0000000000000", ""),
}


@pytest.mark.parametrize("form", LARGE_FORMS)
def test_bulk_reading_agrees_with_reading_each_cell(tmp_path, rng, form, monkeypatch):
    def outcome(**options):
        try:
            table = srrfit.read_table(path, **options)
            return list(table.lines), table.units, {name: list(table[name]) for name in table}
        except ValueError as error:
            return str(error)

    top, template, footer = LARGE_FORMS[form]
    rows = [template.format(*pair) for pair in rng.uniform(1, 9, (4800, 2)).tolist()]
    path = tmp_path / "large.txt"
    odd = "#" + rows[0], "1;2,345", "", rows[0] + "\r" + rows[1], top, "oops", "\nA,B\n1,2\n3,4"
    for middle in (*odd, rows[0][:-18], rows[0] + ",5", rows[0]):
        path.write_bytes("\n".join([top, *rows[:2400], middle, *rows[2400:], footer]).encode())
        with monkeypatch.context() as patch:
            patch.setattr(reader, "LARGE", 10**9)
            expected = outcome(), outcome(table=2)
        assert (outcome(), outcome(table=2)) == expected
    assert len(reader.Reader().read_in_bulk(path.read_text()).lines) == 4801


@pytest.mark.parametrize("flaw", [None, "", "1,", "1,nan", "1,2,3"])
def test_large_files_read_as_small_ones_do(tmp_path, rng, flaw):
    numbers = rng.normal(size=(6000, 2))
    rows = ["t,y", *(f"{t!r},{y!r}" for t, y in numbers.tolist())]
    rows[5000:5000] = [] if flaw is None else [flaw]
    (tmp_path / "large.csv").write_text("\r\n".join(rows) + "\r\n\r\n")
    table = srrfit.read_table(tmp_path / "large.csv", missing="nan")
    assert table.lines[-1] == len(rows) and list(table.lines[np.isnan(table["y"])]) == [
        5001
    ] * bool(flaw)
    assert (table["y"][~np.isnan(table["y"])] == numbers[:, 1]).all()


@pytest.mark.parametrize(
    ("file", "options", "first", "last", "width", "name", "value"),
    [
        ("avantes_semicolon_comma.ttt", {}, 8, 1460, 5, "Wave", 299.87),
        ("oceanoptics_spanish.txt", {}, 18, 2065, 2, "col2", 133.333),
        ("chi_impedance.txt", {}, 19, 91, 5, "Freq", 99610),
        ("gamry_two_tables.DTA", {"table": 1}, 23, 409, 7, "T", 0.258333),
        ("gamry_two_tables.DTA", {"table": 2}, 449, 520, 11, "Zreal", 825.8584),
        ("netzsch_tga.txt", {}, 30, 299, 3, "Temp", 27.141),
        ("chemstation_utf16.csv", {}, 2, 1945, 2, "col1", 0.002),
        ("multiskan_kinetics.xlsx", {"sheet": 1, "table": 1}, 7, 107, 8, "Reading", 0),
        ("multiskan_kinetics.xlsx", {"sheet": 1, "table": 2}, 112, 212, 8, "col3", 0.42),
        ("fortran_d_exponents.4", {"table": 1}, 2, 65, 3, "col3", 40),
        ("fortran_d_exponents.4", {"table": 2}, 69, 133, 3, "col3", 1),
        ("fortran_d_exponents.4", {"table": 3}, 138, 200, 3, "col3", 1),
    ],
)
def test_files_from_instruments(file, options, first, last, width, name, value):
    table = srrfit.read_table(data_path("files", file), **options)
    assert list(table.lines) == list(range(first, last + 1))
    assert len(dict(table)) == width and table[name][0] == value
