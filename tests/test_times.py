"""Dates and times as the x of a fit."""

import datetime as dt
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import srrfit
from srrfit import fit
from srrfit._cli import main

DAYS, Y = np.array([0, 1.25, 2.5, 4, 15.75]), [2.1, 3.9, 6.2, 7.8, 30.1]
STAMPS = [dt.datetime(2024, 2, 27, 6) + dt.timedelta(days) for days in DAYS]
LINE = fit("a + b*x", DAYS, Y)


def table_of(cells, **options):
    rows = "".join(f'"{cell}",{y}\n' for cell, y in zip(cells, Y, strict=True))
    return srrfit.read_table(io.StringIO("when,y\n" + rows), **options)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S+02:00",
        "%Y/%m/%d %H:%M",
        "%d/%m/%y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%d.%m.%Y %H:%M:%S,0",
        "%d-%b-%Y %H:%M",
        "%B %d, %Y %H:%M",
    ],
)
def test_dates_as_text(form):
    assert_allclose(
        fit("y = a + b*when", table_of(t.strftime(form) for t in STAMPS)).values, LINE.values
    )


@pytest.mark.parametrize(
    "model", ["a + b*x", lambda x, a, b: a + b * x], ids=["formula", "function"]
)
@pytest.mark.parametrize(
    "convert",
    [
        list,
        pd.Series,
        pl.Series,
        lambda t: np.array(t, "M8[s]"),
        lambda t: pd.DatetimeIndex(t, tz="Asia/Tokyo"),
    ],
    ids=["list", "pandas", "polars", "numpy", "zoned"],
)
def test_pythons_dates(model, convert):
    found = fit(model, convert(STAMPS), Y)
    assert_allclose(found.values, LINE.values)
    assert_allclose(found.predict(convert(STAMPS[2:])).value, LINE.predict(DAYS[2:]).value)
    assert "days since 2024-02-2" in str(found) and found.plot().axes


def test_a_function_that_handles_dates_gets_them():
    def line(x, a, b):
        return a + b * ((x - x[0]) / np.timedelta64(1, "h"))

    assert fit(line, np.array(STAMPS, "M8[s]"), Y)["b"].value == pytest.approx(LINE["b"].value / 24)


def test_times_are_seconds():
    seconds = 3600 * 2 * DAYS
    clock = [f"{s // 3600:.0f}:{s // 60 % 60:02.0f}:00.0" for s in seconds]
    for x in ({"when": pd.to_timedelta(seconds, "s")}, table_of(clock)):
        assert_allclose(fit("a + b*when/7200", x, Y).values, LINE.values)
    with pytest.raises(ValueError, match="hours and minutes, or"):
        fit("y = a + b*when", table_of(text[:-5] for text in clock))
    with pytest.warns(srrfit.FitWarning, match="midnight"):
        fit("y = a + b*when", table_of(f"{hour % 24}:00:00" for hour in range(21, 26)))


def test_an_open_order_of_day_and_month(tmp_path, capsys):
    cells = [f"0{k}/02/2024" for k in range(1, 6)]
    with pytest.raises(ValueError, match="date_order"):
        fit("y = a + b*when", table_of(cells))
    found = fit("y = a + b*when", table_of(cells, date_order="mdy"))
    assert_allclose(found.values, fit("a + b*x", [0, 31, 60, 91, 121], Y).values)
    found.save(tmp_path / "fit.json")
    assert srrfit.load(tmp_path / "fit.json").predict("2024-01-12") == found.predict(10)
    assert main(["predict", str(tmp_path / "fit.json"), "when=01/12/2024"]) == 0
    assert f"{found.predict(10).value:.2f}"[:-1] in capsys.readouterr().out
