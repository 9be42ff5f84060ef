"""Labels, masks, units and dates mean the same in every argument."""

import functools
import json
import pickle
import sys

import astropy.units as u
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from astropy.io import fits
from astropy.nddata import CCDData, NDData, VarianceUncertainty
from numpy.testing import assert_allclose

import srrfit

DECAY, START = "a*exp(-k*t) + b", {"a": 2, "k": 1, "b": 0}
DAY = np.timedelta64(1, "D")
UNITS = pint.UnitRegistry()


def decay(t, a, k, b):
    return a * np.exp(-k * t) + b


def assert_same(fit, right):
    assert_allclose(fit.values, right.values, 1e-6, 1e-9)
    assert_allclose(fit.stderr, right.stderr, 1e-5)


def plate(rng, runs=("c", "a", "b")):
    n = int(rng.integers(12, 20))
    frame = pd.DataFrame({"run": np.repeat(runs, n), "t": rng.uniform(0, 5, n * len(runs))})
    frame["blank"] = np.repeat(rng.uniform(0, 1, len(runs)), n)
    frame["error"], frame["dt"] = rng.uniform(0.01, 0.03, (2, len(frame)))
    frame["y"] = rng.normal(decay(frame.t, 2, 0.7, frame.blank), frame.error)
    frame.index = rng.permutation(1000)[: len(frame)]
    return frame


BY_ROWS = {
    "formula": lambda c: srrfit.fit(DECAY, {"t": c("t")}, c("y"), START, c("error")),
    "function": lambda c: srrfit.fit(decay, c("t"), c("y"), START, c("error"), sigma_x=c("dt")),
    "family": lambda c: srrfit.fit(DECAY + "[run]", c(["t", "run"]), c("y"), START, c("error")),
    "per": lambda c: srrfit.fit(decay, c("t"), c("y"), START, per={"b": c("run")}),
    "left side": lambda c: srrfit.fit(
        "y - blank = a*exp(-k*t)", {k: c(k) for k in ("y", "t", "blank")}
    ),
    "rule": lambda c: srrfit.fit(DECAY, {"t": c("t"), "e": c("error")}, c("y"), START, "2*e"),
    "design": lambda c: srrfit.fit_linear(c(["t", "blank"]), c("y"), c("error")),
    "accumulator": lambda c: (
        srrfit.Accumulator(["t", "dt"]).add(c(["dt", "t"]), c("y"), c("error")).solve()
    ),
    "batch": lambda c: srrfit.fit_many(decay, c("t"), c("y"), START, c("error"), by=c("run"))["a"],
    "curve": lambda c: srrfit.fit_many(DECAY, {"t": c("t")}, c("y"), START, by=c("run"))["c"],
    "sets": lambda c: srrfit.fit([decay] * 2, [c("t")] * 2, [c("y")] * 2, START, [c("error")] * 2),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("way", BY_ROWS)
def test_the_order_of_labelled_rows_never_matters(way, seed):
    rng = np.random.default_rng(seed)
    frame = plate(rng)
    right = BY_ROWS[way](frame.__getitem__)
    found = BY_ROWS[way](
        lambda key: frame[key] if key == "y" else frame[key].sample(frac=1, random_state=rng)
    )
    if way == "batch":
        assert_allclose(found.value, right.value, 1e-6)
    else:
        assert_same(found, right)


def of_axes(x, a, k, b):
    return a * np.exp(-k * x["t"]) + b * x["z"]


BY_AXES = {
    "formula": lambda x, y, e: srrfit.fit(DECAY + "*z", x, y, START, e),
    "function": lambda x, y, e: srrfit.fit(of_axes, x, y, START, e),
    "called back": lambda x, y, e: srrfit.fit(of_axes, x, y, START, e, trace=False),
    "complex": lambda x, y, e: srrfit.fit(f"(1 + 1j)*({DECAY}*z)", x, (1 + 1j) * y, START, e),
    "sigma_x": lambda x, y, e: srrfit.fit(DECAY + "*z", x, y, START, 0.02, sigma_x={"t": e}),
    "left side": lambda x, y, e: srrfit.fit(f"2*s = {DECAY}*z", x | {"s": y}, p0=START, sigma=e),
}


@pytest.mark.parametrize("shape", [(7, 7), (9, 4)])
@pytest.mark.parametrize("way", BY_AXES)
def test_the_order_of_named_axes_and_of_their_coordinates_never_matters(way, shape, rng):
    t, z = (np.sort(rng.uniform(0, 4, n)) for n in shape)
    grid = dict(zip("tz", np.meshgrid(t, z, indexing="ij"), strict=True))
    y, errors = rng.normal(of_axes(grid, 2, 0.7, 0.3), 0.02), rng.uniform(0.01, 0.03, (len(t), 1))
    right = BY_AXES[way](grid, y, errors)
    named = xr.DataArray(y, {"t": t, "z": z})
    sigma = xr.DataArray(errors[:, 0], {"t": t}).isel(t=rng.permutation(len(t)))
    for data in (named, named.T):
        fit = BY_AXES[way]({"t": named.t[::-1], "z": named.z}, data, sigma)
        assert_same(fit, right)
        predicted = fit.predict({"t": named.t, "z": named.z}).value
        assert_allclose(
            predicted if data is named else predicted.T, right.predict(grid).value, 1e-6
        )


def test_labels_that_disagree_are_told_of(rng):
    frame = plate(rng)
    for x, y in [
        (frame.t.reset_index(drop=True), frame.y),
        ({"t": frame.t, "c": frame.blank[::-1]}, frame.y.to_numpy()),
    ]:
        with pytest.warns(srrfit.FitWarning) as caught:
            srrfit.fit("a*t + b*c" if isinstance(x, dict) else "a*x", x, y)
        assert [warning.message.code for warning in caught] == ["labels_differ"]


def test_settings_go_by_their_labels(rng):
    frame = plate(rng)
    blanks, model = frame.groupby("run").blank.first(), f"y = {DECAY}"
    right = blanks[["c", "a", "b"]].to_numpy()
    for given in (blanks, blanks.to_dict(), blanks.to_xarray()):
        assert_allclose(srrfit.fit(model + "[run]", frame, fixed={"b": given})["b"].value, right)
        batch = srrfit.fit_many(model, frame, p0=START, by="run", fixed={"b": given})
        assert_allclose(batch.values[:, 2], right)
    for setting in ({"priors": {"b": (blanks, 1e-9)}}, {"bounds": {"b": (blanks, blanks + 1e-9)}}):
        fit = srrfit.fit(
            model + "[run]", frame, p0={"a": 2, "k": 1, "b": blanks}, sigma="error", **setting
        )
        assert_allclose(fit["b"].value, right, 1e-6)
    with pytest.raises(ValueError, match="give each label once"):
        srrfit.fit(model + "[run]", frame, fixed={"b": pd.Series({"a": 1, "x": 2})})
    high = pd.Series({"k": 0.3, "b": 9, "a": 9})
    assert srrfit.fit(model, frame, p0=high / 2, bounds=(-9, high))["k"].value == 0.3


def test_a_row_is_predicted_by_its_names(rng):
    frame = plate(rng)
    row = frame[["blank", "t"]].iloc[3]
    for fit in (
        srrfit.fit_linear(frame[["t", "blank"]], frame.y),
        srrfit.fit("y = a*t + b*blank", frame),
    ):
        assert_allclose(fit.predict(row).value, fit.values @ [row.t, row.blank])


def test_maps_of_a_batch_go_by_their_axes(rng):
    t = xr.DataArray(np.linspace(0, 5, 20), dims="t")
    dark = xr.DataArray(rng.random((3, 3)), {"row": [1, 2, 3], "column": [4, 5, 6]})
    cube = dark + decay(t, 2, 0.7, 0) + rng.normal(0, 0.01, (3, 3, 20))
    batch = srrfit.fit_many(decay, t, cube, START, fixed={"b": dark.T[::-1]})
    assert_allclose(batch["b"].value, dark)


@pytest.mark.parametrize("model", ["y = a + b*t", "y - t = a + (b - 1)*t"])
def test_the_rows_of_a_dask_frame_stay_whole(model, rng):
    frame = pd.DataFrame({"t": rng.random(2000), "key": rng.integers(0, 20, 2000)})
    frame["y"] = rng.normal(1 + 2 * frame.t, 0.01)
    lazy = dd.from_pandas(frame, npartitions=4).sort_values("key")
    assert_same(srrfit.fit(model, lazy), right := srrfit.fit(model, frame))
    assert_same(srrfit.fit("a + b*x", lazy["t"], lazy["y"]), right)


@pytest.mark.parametrize("kind", [CCDData, NDData])
def test_nddata_brings_its_mask_unit_and_uncertainty(kind, rng):
    x, y = np.arange(30.0).reshape(5, 6), rng.normal(size=(5, 6))
    y[1, 2] = 900
    data = kind(y, mask=y > 500, unit="V", uncertainty=VarianceUncertainty(4e6 + 0 * y, unit="mV2"))
    fit = srrfit.fit("a + b*x", x, data, sigma=data.uncertainty, absolute_sigma=True)
    assert_same(fit, srrfit.fit("a + b*x", x[y < 500], y[y < 500], sigma=2, absolute_sigma=True))


def test_tables_of_other_kinds(rng, tmp_path):
    frame = plate(rng)[["t", "y"]]
    right = srrfit.fit("y = a + b*t", frame)
    fits.writeto(tmp_path / "t.fits", frame.to_records(index=False))
    assert_same(srrfit.fit("y = a + b*t", fits.getdata(tmp_path / "t.fits", memmap=False)), right)
    profile = xr.DataArray(frame.y.to_numpy(), {"columns": frame.t.to_numpy()})
    assert_same(srrfit.fit("a + b*x", profile["columns"], profile), right)
    frame["remark"] = pd.array([None] + ["ok"] * (len(frame) - 1), "string")
    assert_same(srrfit.fit(lambda d, a, b: a + b * d["t"], frame, "y"), right)


class Voltage(u.Quantity):
    pass


@pytest.mark.parametrize("quantity", [u.Quantity, Voltage, UNITS.Quantity])
def test_a_change_of_unit_never_matters(quantity, rng, tmp_path):
    frame = plate(rng, ["a"])
    t, y, error = (frame[key].to_numpy() for key in ("t", "y", "error"))
    right = srrfit.fit(DECAY, {"t": t}, y, START, error, absolute_sigma=True)
    table = {"t": quantity(t, "s"), "y": quantity(y, "V"), "e": quantity(1e3 * error, "mV")}
    table["v"] = table["e"] ** 2
    for sigma in ("e", "1*e", "sqrt(v)", table["e"]):
        fit = srrfit.fit(f"y = {DECAY}", table, None, START, sigma, absolute_sigma=True)
        assert_same(fit, right)
    fit.save(tmp_path / "fit.json")
    curve = srrfit.fit_many(
        f"y = {DECAY}", table, None, START, "1*e", absolute_sigma=True, by=0 * t
    )[0]
    p = right.predict(1.5, sigma=0.02)
    for one in (fit, srrfit.load(tmp_path / "fit.json"), curve):
        found = one.predict(quantity(1500.0, "ms"), sigma=quantity(20.0, "mV"))
        assert_allclose([found.value, found.stderr], [p.value, p.stderr], 1e-5)
        level, span = quantity(1e3 * p.value, "mV"), quantity([0.0, 5000.0], "ms")
        assert_allclose(one.invert(level, between=span).value, 1.5, 1e-5)
        with pytest.raises(ValueError, match="has the unit"):
            one.predict(quantity(1.0, "m"))
    ones, sums = np.ones((len(t), 1)), srrfit.Accumulator(1)
    sums = pickle.loads(pickle.dumps(sums.add(ones[:5], table["y"][:5], error[:5])))
    sums.add(ones[5:], quantity(1e3 * y[5:], "mV"), 1e3 * error[5:])
    assert_same(sums.solve(), srrfit.fit_linear(ones, y, error))
    with pytest.raises(ValueError, match="in one unit"):
        sums.merge(srrfit.Accumulator(1).add(ones, quantity(y, "mV")))


def test_units_that_cannot_be_allowed_for_are_told_of(rng):
    t, y = np.arange(9.0), rng.normal(size=9)
    for call in (
        lambda: srrfit.fit("a*(t - delay)", {"t": t * u.s, "delay": t**2 * u.ms}, y),
        lambda: srrfit.fit(["a*x"] * 2, [t, t], [y * u.V, y * u.mV]),
    ):
        with pytest.warns(srrfit.FitWarning, match="bare numbers"):
            call()
    with pytest.warns(srrfit.FitWarning, match="no unit is known"):
        srrfit.fit("a*x", t, y).predict(1 * u.ms)


@pytest.mark.parametrize("unit", ["Y", "M", "D", "h", "10s", "ms", "ns"])
def test_the_resolution_of_dates_never_matters(unit, rng):
    dates = np.arange("1700", "2021", 10, "M8[Y]").astype("M8[D]")
    days = (dates - dates[0]) / DAY
    y, gap = rng.normal(1 + 1e-4 * days), np.arange(len(days)) == 5
    masked = np.ma.array(dates.astype(f"M8[{unit}]"), mask=gap)
    right = srrfit.fit("a + b*x", days[~gap], y[~gap])
    for model in ("a + b*x", lambda x, a, b: a + b * x):
        assert_same(fit := srrfit.fit(model, masked, y), right)
        assert_allclose(fit.predict(dates[-1]).value, right.predict(days[-1]).value)
        batch = srrfit.fit_many(model, masked, np.stack([y, y]))
        assert_same(batch[1], right)
        assert "since 1700-01-01" in batch.report()
        assert "since 1700-01-01" in batch[0].report()


def test_the_dates_of_a_set_share_one_origin(rng):
    made, age = (
        np.datetime64("2024-01-01") + rng.integers(0, 300, 20) * DAY,
        rng.integers(5, 60, 20),
    )
    table = {"made": made, "tested": made + age * DAY, "y": rng.normal(1 + 2 * age)}
    right = srrfit.fit("a + b*x", age, table["y"])
    assert_same(srrfit.fit("y = a + b*(tested - made)", table), right)
    assert_same(
        srrfit.fit(lambda d, a, b: a + b * (d["tested"] - d["made"]) / 1.0, table, "y"), right
    )
    for model in ("tested = made + a", "tested - made = a + 0*y"):
        assert_allclose(srrfit.fit(model, table).values, age.mean())


def test_a_date_can_be_a_setting_or_a_label(rng):
    days = np.arange(0, 90, 3)
    dates, y = np.datetime64("2024-03-01") + days, rng.normal(np.tanh((days - 40) / 9), 0.01)
    for model in ("tanh((x - t0)/w)", lambda x, t0, w: np.tanh((x - t0) / w)):
        start = {"t0": "2024-04-05", "w": np.timedelta64(200, "h")}
        fit = srrfit.fit(model, dates, y, start, bounds={"t0": (None, pd.Timestamp("2024-04-08"))})
        assert fit["t0"].value == 38
    with pytest.raises(ValueError, match="count from different days"):
        srrfit.fit(["tanh((x - t0)/w)"] * 2, [dates, dates + DAY], [y, y], start)
    frame = pd.DataFrame({"day": pd.to_datetime(dates[days // 45]), "y": y})
    fit = srrfit.fit("y = a[day]", frame)
    assert fit.names == ("a[2024-03-01]", "a[2024-03-04]")
    assert fit.predict({"day": frame.day[0]}).value == fit["a[2024-03-01T00:00:00.000000]"].value
    assert_allclose(srrfit.fit_many("y = a", frame, by="day")[frame.day[0]].values, fit.values[0])


def test_curve_fit_tells_how_it_counts_times():
    with pytest.warns(srrfit.FitWarning, match="counted in seconds"):
        srrfit.curve_fit(lambda x, a: a * x, np.arange(4).astype("m8[ms]"), [0, 1, 2, 4])


def test_labels_stay_text(rng):
    table = {"t": np.tile(np.arange(6.0), 2), "run": np.repeat(["_A\nB", "\x1b[2J"], 6)}
    fit = srrfit.fit("a[run] + b*t", table, y := rng.normal(size=12))
    batch = srrfit.fit_many("a + b*t", table, y, by="run")
    for result in (fit, batch):
        assert "\x1b" not in result.report() + result.report("markdown")
    assert len(batch.report("markdown").split("\n\n")[0].splitlines()) == 4
    assert srrfit.fit_many("a + b*t", table, y, by=np.repeat([1.0, 2.0], 6))["2"].n_data == 6


def test_a_saved_fit_outlives_the_loss_of_negative_zeros(rng, tmp_path):
    fit = srrfit.fit(
        "a[g] + b*x", {"x": np.arange(12), "g": np.arange(12) // 4}, rng.normal(size=12)
    )
    fit.save(path := tmp_path / "fit.json")
    path.write_text(json.dumps(json.loads(path.read_text(), parse_float=lambda t: float(t) or 0)))
    assert_same(srrfit.load(path), fit)


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
def test_annotations_that_cannot_be_evaluated():
    def line(x: Unknown, a: float, b: float = 0):  # noqa: F821
        return a * x + b

    fit = srrfit.fit(functools.partial(line, b=1), np.arange(4.0), [1, 3.1, 4.9, 7])
    assert fit.names == ("a",)


def test_a_series_for_the_curves_of_a_data_array_and_one_that_is_a_column():
    t, blanks = np.arange(5.0), pd.Series([3.0, 1, 2], list("zam"))
    curves = xr.DataArray(2 * t + blanks.to_numpy()[:, None], {"run": list("zam"), "t": t})
    batch = srrfit.fit_many("a*x + b", t, curves, fixed={"b": blanks.sort_index()})
    assert_allclose(batch["b"].value, blanks)
    table = {"x": np.tile(t, 2), "run": np.arange(10) // 5, "y": np.arange(10.0)}
    with pytest.raises(ValueError, match="give each label once"):
        srrfit.fit("y = a*x + b[run]", table, fixed={"b": pd.Series(table["y"])})


def test_a_series_is_matched_with_a_data_array():
    t = np.arange(5.0)
    x, y = pd.Series(t)[::-1], pd.Series(2 * t + 1)
    for pair in ((x.to_xarray(), y), (x, y.to_xarray())):
        assert_allclose(srrfit.fit("a*x + b", *pair).values, [2, 1])
