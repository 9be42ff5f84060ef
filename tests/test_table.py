"""Files as people save them."""

import datetime
import io

import numpy as np
import openpyxl
import pytest

import srrfit
from reference import data_path
from srrfit._tables.reader import Reader

T, Y = [0, 0.5, 1, 1.5, 2], [1250.5, -2.25, 3, 0.004, 12]
ROWS = list(zip(T, Y, strict=True))


def lines(form="{},{}"):
    return "".join(form.format(*row) + "\n" for row in ROWS)


def read(content, **options):
    raw = content if isinstance(content, bytes) else content.encode()
    return srrfit.read_table(io.BytesIO(raw), **options)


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
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(form):
    table = read(FORMS[form])
    assert (list(table["t"]), list(table["y"])) == (T, Y)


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
    "integers": ("t;y", "{:.0f}000000000000;{:.0f}0000000000000", ""),
}


@pytest.mark.parametrize("form", LARGE_FORMS)
def test_bulk_reading_agrees_with_reading_each_cell(tmp_path, rng, form):
    def outcome(**options):
        try:
            table = srrfit.read_table(path, **options)
            return list(table.lines), table.units, {name: list(table[name]) for name in table}
        except ValueError as error:
            return str(error)

    top, template, footer = LARGE_FORMS[form]
    rows = [template.format(*pair) for pair in rng.uniform(1, 9, (4800, 2)).tolist()]
    path = tmp_path / "large.txt"
    for middle in ("#" + rows[0], "1;2,345", "", rows[0] + "\r" + rows[1], rows[0]):
        path.write_bytes("\n".join([top, *rows[:2400], middle, *rows[2400:], footer]).encode())
        assert outcome() == outcome(table=1)  # which is read cell by cell
    reader = Reader()
    assert len(reader.read_bulk(path.read_bytes(), None, path).lines) == 4801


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
