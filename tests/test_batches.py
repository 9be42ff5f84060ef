"""fit_many gives each curve what fit gives it."""

import csv
import math

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import srrfit
from simulated import DECAY, START, decay, decay_data
from srrfit import FitWarning, fit, fit_many
from srrfit._cli import main
from srrfit._input import stacks

X = np.linspace(0, 6, 30)


def decays(rng, *shape, x=X, noise=0.02):
    truth = rng.uniform([0.2, 1.5, 0.6], [0.5, 2.5, 1.2], (*shape, 3))
    return rng.normal(decay(x, *np.moveaxis(truth, -1, 0)[..., None]), noise)


def assert_as_fit(fits, singles):
    values, stderr = (
        np.reshape([getattr(f, k) for f in singles], fits.values.shape)
        for k in ("values", "stderr")
    )
    assert fits.converged.all()
    assert not (abs(fits.values - values) > 0.01 * stderr + 1e-12).any()
    for key in ("stderr", "uncertainty", "chi2", "dse", "dof"):
        found = getattr(fits, key)
        assert_allclose(found, np.reshape([getattr(f, key) for f in singles], found.shape), 2e-3)


def untraceable(x, a, b, c):
    return a + b * np.array([math.exp(-c * t) for t in x])


@pytest.mark.parametrize("model", [DECAY, decay, untraceable], ids=["formula", "traced", "loop"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sigma": 0.02 + X / 100, "absolute_sigma": True, "confidence": 0.68},
        {"bounds": {"a": (0.35, None), "c": (0, 1)}},
        {"fixed": {"a": 0.3}},
        {"robust": "huber", "priors": {"a": (0.3, 0.1)}},
        {"tied": {"a": "b/6"}},
        {"sigma": "0.02*fitted"},
    ],
    ids=str,
)
def test_each_curve_gets_the_answer_of_fit(rng, model, options):
    y = decays(rng, 4, 9)
    fits = fit_many(model, X, y, START, **options)
    assert_as_fit(fits, [fit(model, X, one, START, **options) for one in y.reshape(-1, 30)])
    assert fits["c"].value.shape == fits.shape == (4, 9)
    assert fits[3, -2].residuals.shape == (30,)
    assert_allclose(fits[3, 7].values, fits.values[3, 7], 1e-4)


@pytest.mark.parametrize("unit", [1e-160, 1e-6, 1e9])
def test_peaks_anywhere_need_no_starts(rng, unit):
    x, model = np.linspace(0, 10, 60), "h*exp(-((x - c)/w)**2) + b"
    y = unit * rng.normal(2 * np.exp(-(((x - rng.uniform(1, 9, (60, 1))) / 0.4) ** 2)), 0.05)
    fits = fit_many(model, x, y, sigma=unit, bounds={"w": (0, None)})
    assert_as_fit(fits, [fit(model, x, one, sigma=unit, bounds={"w": (0, None)}) for one in y])


def test_spots_of_counts(rng):
    def spot(x, n, u, v, w, dark):
        return n * np.exp(-((x[0] - u) ** 2 + (x[1] - v) ** 2) / (2 * w**2)) + dark

    pixels, start = np.mgrid[:7, :7], [50, 3, 3, 1.2, 2]
    y = rng.poisson([spot(pixels, 60, *rng.uniform(2.5, 3.5, 2), 1.1, 2) for _ in range(40)])
    fits = fit_many(spot, pixels, y, start, axis=(1, 2), noise="poisson")
    assert_as_fit(fits, [fit(spot, pixels, one, start, noise="poisson") for one in y])


def test_neighbours_and_pieces_change_no_bit(rng, monkeypatch, tmp_path):
    y = decays(rng, 30, 70)
    whole, order = fit_many(DECAY, X, y, START).values, rng.permutation(30)
    assert_array_equal(fit_many(DECAY, X, y[order], START).values, whole[order])
    assert_array_equal(fit_many(DECAY, X, y[3, 5], START).values, whole[3, 5])
    monkeypatch.setattr(stacks, "_DATA_AT_A_TIME", 1000)
    np.save(tmp_path / "y.npy", np.moveaxis(y, -1, 0))
    for stack, axis in [
        (np.load(tmp_path / "y.npy", mmap_mode="r"), 0),
        (da.from_array(y, (16, 40, 7)), -1),
        (xr.DataArray(y, dims=["i", "j", "t"]).transpose("i", "t", "j"), "t"),
    ]:
        assert_array_equal(fit_many(DECAY, X, stack, START, axis=axis).values, whole)


@pytest.mark.parametrize("model", [DECAY, decay], ids=["formula", "traced"])
def test_an_x_a_sigma_and_a_start_for_each_curve(rng, model):
    x = X * rng.uniform(0.8, 1.2, (20, 1))
    y, sigma, a = (
        decays(rng, 20, x=x, noise=0.1),
        rng.uniform(1, 2, (20, 30)),
        rng.uniform(0.3, 0.4, 20),
    )
    starts = np.array(START) * rng.uniform(0.9, 1.1, (20, 3))
    singles = [
        fit(model, *row, fixed={"a": held})
        for *row, held in zip(x, y, starts, sigma, a, strict=True)
    ]
    starts[4, 2] = np.nan
    assert_as_fit(fit_many(model, x.T, y.T, starts, sigma.T, axis=0, fixed={"a": a}), singles)


def test_a_trace_that_fails_elsewhere_is_dropped(rng):
    def clipped(x, a, b, c):
        return decay(x, a, b, c) + max(0, float.__float__(b) - 2.2) ** 2 * x

    y = decays(rng, 20)
    fits = fit_many(clipped, X, y, START)
    for k in range(20):
        assert fits.chi2[k] == pytest.approx(((y[k] - clipped(X, *fits.values[k])) ** 2).sum())


def test_gaps_and_dead_curves(rng):
    y = decays(rng, 12)
    y[2], y[5], y[7, 3], y[9, 2:] = np.nan, 0, np.nan, np.nan
    for stack, policy, dead in [
        (y, "raise", [2, 5, 7, 9]),
        (y, "omit", [2, 5, 9]),
        (np.ma.masked_invalid(y), "raise", [2, 5, 9]),
    ]:
        for start in (START, None):
            with pytest.warns(FitWarning, match=f"{len(dead)} of 12 curves") as told:
                fits = fit_many(DECAY, X, stack, start, nan_policy=policy)
            assert len(told) == 1 and np.flatnonzero(~fits.converged).tolist() == dead
            assert np.isnan([fits.values[dead], fits.uncertainty[dead]]).all()
    assert fits.dof[7] == fits[7].dof == 26
    fits = fit_many(DECAY, X, y[:2], START)
    y[0] += 1
    with pytest.raises(ValueError, match="changed"):
        fits[0]


def table_of_wells(rng):
    wells = [(name, *decay_data(rng, n)) for name, n in [("B2", 12), ("A1", 40), ("C3", 7)]]
    rows = [(name, *datum) for name, x, y in wells for datum in zip(x, y, strict=True)]
    return pd.DataFrame(rows, columns=["well", "x", "y"]).sort_values("x", kind="stable")


@pytest.mark.parametrize("start", [START, None])
def test_curves_by_label(rng, start):
    table = table_of_wells(rng)
    singles = [fit(DECAY, rows.x, rows.y) for _, rows in table.groupby("well", sort=False)]
    fits = fit_many(f"y = {DECAY}", table, p0=start, by="well")
    assert_as_fit(fits, singles)
    assert_as_fit(fit_many(decay, table.x, table.y, start, by=table.well), singles)
    frame = fits.to_frame()
    assert list(frame.index) == ["B2", "A1", "C3"] and fits["A1"].n_data == 40
    assert_array_equal(frame[["c", "c_stderr"]].T, [fits["c"].value, fits["c"].stderr])


def test_by_on_the_command_line(rng, tmp_path, capsys):
    (table := table_of_wells(rng)).to_csv(tmp_path / "wells.csv", index=False)
    command = ["fit", str(tmp_path / "wells.csv"), f"y = {DECAY}", "--by", "well"]
    assert main([*command, "--format", "csv"]) == 0
    found = [float(row["c"]) for row in csv.DictReader(capsys.readouterr().out.splitlines())]
    assert_allclose(found, fit_many(DECAY, table, "y", by="well")["c"].value)
    assert main(command) == 0 and "3 of 3 fits converged" in capsys.readouterr().out
    assert main([*command, "--round", "srr"]) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": X[1:]}, "x has shape"),
        ({"sigma": -1}, "sigma must be positive"),
        ({"x": X * np.nan}, "NaN for every curve"),
        ({"p0": {"c": np.ones(4)}}, "batch has"),
        ({"p0": {"c": np.array([1, 1, -1])}, "bounds": {"c": (0, 2)}}, "for curve 2"),
        ({"model": "a[x]"}, "families"),
        ({"noise": "poisson", "sigma": 1}, "leave out sigma"),
        ({"by": [1, 2, 3]}, "one column"),
    ],
)
def test_bad_arguments(rng, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit_many(**{"model": DECAY, "x": X, "y": decays(rng, 3)} | arguments)


def test_an_empty_batch():
    assert srrfit.fit_many(DECAY, X, np.zeros((0, 30))).values.shape == (0, 3)
