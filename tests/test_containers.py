"""Data in other packages' containers, with masks, units and several axes."""

import pickle

import astropy.table
import astropy.units as u
import dask.array as da
import numpy as np
import pandas as pd
import pint
import polars as pl
import pytest
import scipy.optimize
import xarray as xr
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose, assert_array_equal

import srrfit

N = 30
T = np.linspace(0.25, 7.5, N)
RIPPLE = 0.02 * np.cos(5.0 * np.arange(N) ** 2)
GAPS = np.isin(np.arange(N), (0, 9, 10, 22))
FORMULA = "a*exp(-k*x)"
START = [2, 1]


def decay(x, a, k):
    return a * np.exp(-k * x)


Y = decay(T, 3, 0.6) + RIPPLE


def best(model, y=Y, used=..., sigma=1.0):
    """SciPy's solution for a function of the parameters alone."""

    def misfit(p):
        return ((np.asarray(model(*p)) - y) / sigma)[used].ravel()

    return scipy.optimize.least_squares(misfit, START, "3-point", ftol=1e-15, xtol=1e-15).x


PLAIN = best(lambda a, k: decay(T, a, k))
WITH_GAPS = best(lambda a, k: decay(T, a, k), used=~GAPS)
VECTORS = {
    "pandas": lambda v: pd.Series(v, index=np.arange(N)[::-1]),
    "polars": pl.Series,
    "xarray": xr.DataArray,
    "pint": lambda v: pint.Quantity(v, "s"),
    "xarray of pint": lambda v: xr.DataArray(pint.Quantity(v, "s")),
    "astropy": lambda v: v * u.s,
    "column": lambda v: astropy.table.Column(v, unit="s"),
}
MASKS = {
    "numpy": lambda v: np.ma.array(v, mask=GAPS),
    "astropy": lambda v: Masked(v, mask=GAPS),
    "quantity": lambda v: Masked(v * u.s, mask=GAPS),
    "column": lambda v: astropy.table.MaskedColumn(v, mask=GAPS),
    "pint": lambda v: pint.Quantity(np.ma.array(v, mask=GAPS), "s"),
}
TABLES = {
    "dict": dict,
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "astropy": astropy.table.Table,
    "xarray": lambda columns: xr.Dataset({name: ("row", v) for name, v in columns.items()}),
}


@pytest.mark.parametrize("model", [decay, FORMULA])
@pytest.mark.parametrize("kind", VECTORS)
def test_vectors(kind, model):
    wrap = VECTORS[kind]
    fit = srrfit.fit(model, wrap(T), wrap(Y), START, wrap(np.full(N, 0.02)))
    assert_allclose(fit.values, PLAIN, rtol=1e-7)
    assert fit.derivatives == "exact"
    assert_allclose(fit.predict(wrap(T)).value, Y - fit.residuals)
    assert "a" in fit.round().report()


@pytest.mark.parametrize("model", [decay, FORMULA])
@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize("kind", MASKS)
def test_masks(kind, place, model):
    given = [T, Y, np.ones(N)]
    given[place] = MASKS[kind](np.where(GAPS, -999, given[place]))
    if place == 2 and kind in ("quantity", "pint"):
        given[1] = Y * u.s if kind == "quantity" else pint.Quantity(Y, "s")
    fit = srrfit.fit(model, given[0], given[1], START, given[2])
    assert_allclose(fit.values, WITH_GAPS, rtol=1e-7)
    assert fit.n_data == N - GAPS.sum()


@pytest.mark.parametrize("kind", TABLES)
def test_tables_keep_their_integers_and_booleans(kind):
    def model(d, a, k):
        gain = np.array([1.0, 2.0])[np.asarray(d["run"])] * ~np.asarray(d["dark"])
        return gain * decay(np.asarray(d["t"]), a, k)

    columns = {"t": T, "run": np.arange(N) % 2, "dark": GAPS, "note": np.where(GAPS, np.nan, 1)}
    y = model(columns, 3, 0.6) + RIPPLE
    fit = srrfit.fit(model, TABLES[kind](columns), y, START)
    assert_allclose(fit.values, best(lambda a, k: model(columns, a, k), y), rtol=1e-7)
    assert_allclose(srrfit.fit("a*exp(-k*t)", TABLES[kind](columns), Y).values, PLAIN, rtol=1e-7)


@pytest.mark.parametrize("quantity", [u.Quantity, pint.Quantity])
def test_units_are_reconciled(quantity):
    y, plain = quantity(Y, "mV"), srrfit.fit(FORMULA, T, Y, START, 0.02)
    for sigma in (quantity(2e-5, "V"), quantity(4e-10 * np.eye(N), "V**2")):
        assert_allclose(srrfit.fit(FORMULA, T, y, START, sigma).chi2, plain.chi2)
    in_volts = srrfit.fit(lambda t, a, k: quantity(decay(t, a, k), "V"), T, y, [2e-3, 1])
    assert_allclose(in_volts.values, PLAIN * [1e-3, 1], rtol=1e-7)
    assert_allclose(in_volts.predict(T).value, plain.predict(T).value, rtol=1e-7)
    for model in (decay, FORMULA):
        fit = srrfit.fit(model, quantity(T, "s"), y, START)
        assert_allclose(fit.predict(quantity(1e3 * T, "ms")).value, Y - fit.residuals)
    angle = srrfit.fit(lambda t, a, b: a * np.sin(t) + b, quantity(30 * T, "deg"), Y)
    assert_allclose(angle.values, np.polyfit(np.sin(np.radians(30 * T)), Y, 1), rtol=1e-6)
    with pytest.raises(ValueError, match="sigma has the unit"):
        srrfit.fit(FORMULA, T, y, START, quantity(1.0, "s"))
    with pytest.warns(srrfit.FitWarning, match="y has none"):
        assert srrfit.fit(FORMULA, T, Y, START, quantity(0.02, "V")).chi2 == plain.chi2


def test_errors_of_temperatures_and_magnitudes_are_differences():
    chi2 = srrfit.fit(FORMULA, T, Y, START, 0.02).chi2
    pairs = (pint.Quantity(Y, "degC"), pint.Quantity(20.0, "mK")), (Y * u.ABmag, 20 * u.mmag)
    for y, sigma in pairs:
        assert_allclose(srrfit.fit(FORMULA, T, y, START, sigma).chi2, chi2)


def test_a_series_method_that_differs_from_the_arrays():
    def model(s, a, k):
        return decay(s / s.std(), a, k)

    series = pd.Series(T)
    expected = best(lambda a, k: model(series, a, k))
    assert_allclose(srrfit.curve_fit(model, series, Y, START)[0], expected, rtol=1e-7)
    with pytest.warns(srrfit.FitWarning, match="as a Series than as an array"):
        srrfit.fit(model, series, Y, START)


def test_x_as_given_is_safe_from_the_function():
    def model(s, a, k):
        s.iloc[:] = 2 * s.to_numpy()
        return decay(s / 2, a, k)

    series = pd.Series(T.copy())
    assert_allclose(srrfit.fit(model, series, Y, START).values, PLAIN, rtol=1e-7)
    assert_array_equal(series, T)


def running_sum(x, a, k):
    return np.cumsum(decay(x, a, k))


@pytest.mark.parametrize("sigma", [None, np.eye(N)])
@pytest.mark.parametrize("omits", [False, True])
def test_a_model_that_mixes_rows_sees_them_all(omits, sigma):
    y = running_sum(T, 3, 0.6) + RIPPLE
    given = np.where(GAPS, np.nan, y) if omits else np.ma.array(y, mask=GAPS)
    fit = srrfit.fit(running_sum, T, given, START, sigma, nan_policy="omit" if omits else "raise")
    assert_allclose(fit.values, best(lambda a, k: running_sum(T, a, k), y, ~GAPS), rtol=1e-7)
    assert np.isnan(fit.residuals[GAPS]).all()


def test_gaps_in_the_x_of_a_model_that_mixes_rows_are_told():
    y = running_sum(T, 3, 0.6) + RIPPLE
    with pytest.warns(srrfit.FitWarning, match="values under its mask"):
        fit = srrfit.fit(running_sum, np.ma.array(T, mask=GAPS), y, START)
    assert_allclose(fit.values, best(lambda a, k: running_sum(T, a, k), y, ~GAPS), rtol=1e-7)
    with pytest.warns(srrfit.FitWarning, match="cut from x"):
        fit = srrfit.fit(running_sum, np.where(GAPS, np.nan, T), y, START, nan_policy="omit")
    assert_allclose(fit.values, best(lambda a, k: running_sum(T[~GAPS], a, k), y[~GAPS]), rtol=1e-7)


def test_a_function_that_cannot_take_the_masked_rows_does_not_get_them():
    def model(x, a, k):
        if (x < 0).any():
            raise ValueError("negative time")
        return decay(x, a, k)

    fit = srrfit.fit(model, np.where(GAPS, -1, T), np.ma.array(Y, mask=GAPS), START)
    assert_allclose(fit.values, WITH_GAPS, rtol=1e-7)


def spot(grid, a, k):
    return decay(np.hypot(*grid), a, k)


@pytest.mark.parametrize(
    "model", ["a*exp(-k*hypot(u, v))", spot, lambda grid, a, k: spot(grid, a, k).ravel()]
)
def test_an_image(model):
    grid = np.meshgrid(T[:5], T[:6])
    x = {"u": T[:5], "v": T[:6, None]} if isinstance(model, str) else grid
    image, gaps = spot(grid, 3, 0.6) + RIPPLE.reshape(6, 5), GAPS.reshape(6, 5)
    sigma = np.linspace(1, 2, 6)[:, None]
    fit = srrfit.fit(model, x, np.ma.array(image, mask=gaps), START, sigma)
    assert_allclose(fit.values, best(lambda a, k: spot(grid, a, k), image, ~gaps, sigma), rtol=1e-7)
    assert fit.residuals.shape == fit.predict(x).stderr.shape == (6, 5)
    assert_allclose(fit.residuals[~gaps], (image - fit.predict(x).value)[~gaps], atol=1e-12)
    assert "a" in fit.round().report()


def test_the_axes_of_a_data_array_go_by_name():
    image = xr.DataArray(Y[:25].reshape(5, 5), dims=("row", "column"))
    sigma = xr.DataArray(np.linspace(1, 3, 5), dims="row")
    fit = srrfit.fit(FORMULA, T[:25].reshape(5, 5), image, START, sigma)
    flat = srrfit.fit(FORMULA, T[:25], Y[:25], START, sigma.values.repeat(5))
    assert_array_equal(fit.values, flat.values)


def test_dask_arrays_with_constants_units_and_wrappers():
    x, y = da.from_array(2 * T, 8), da.from_array(Y, 8)
    for columns, target in (({"x": x, "T": 2}, y), ({"x": x, "T": 2, "A": y}, y)):
        assert_allclose(srrfit.fit("a*exp(-k*x/T)", columns, target).values, PLAIN, rtol=1e-7)
    assert_allclose(srrfit.fit(FORMULA, T, xr.DataArray(y)).values, PLAIN, rtol=1e-7)
    fit = srrfit.fit(FORMULA, T, pint.Quantity(y, "mV"), START, pint.Quantity(1.0, "V"))
    assert_allclose(fit.chi2, srrfit.fit(FORMULA, T, Y, START, 1e3).chi2)


def test_a_table_and_its_fit_can_be_pickled(tmp_path):
    np.savetxt(tmp_path / "run.csv", np.c_[T, Y], delimiter=",", header="x,y", comments="")
    table = pickle.loads(pickle.dumps(srrfit.read_table(tmp_path / "run.csv")))
    fit = srrfit.fit(FORMULA, table, table["y"]).round()
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.report() == fit.report()
    assert copy.profile("k") == fit.profile("k")
    assert_array_equal(copy.predict(T).stderr, fit.predict(T).stderr)


@pytest.mark.parametrize(
    "options", [{"fixed": {"a": 3 * u.V}}, {"bounds": (0, [9, 9] * u.V)}, {"p0": [2, 1] * u.V}]
)
def test_the_unit_of_a_parameter_is_not_dropped_in_silence(options):
    with pytest.warns(srrfit.FitWarning, match="the unit 'V'"):
        srrfit.fit(FORMULA, T, Y * u.mV, **({"p0": START} | options))


def test_repeats_of_a_curve_and_integers_in_a_list():
    repeats = srrfit.fit(decay, T, [Y + RIPPLE, Y - RIPPLE], START)
    assert_allclose(repeats.values, PLAIN, rtol=1e-7)
    levels = srrfit.fit(lambda run, a, b: np.array([a, b])[run], [0, 1] * (N // 2), Y, START)
    assert_allclose(levels.values, [Y[::2].mean(), Y[1::2].mean()])


def test_nan_is_found_in_an_array_from_another_process():
    x = pickle.loads(pickle.dumps(np.where(GAPS, np.nan, T)))
    with pytest.raises(ValueError, match=r"x\[0\] is NaN"):
        srrfit.fit(lambda x, a, k: np.where(x > 0, decay(x, a, k), 0), x, Y, START)
